"""Problems and independent references that several test modules use."""

import os
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from scipy import optimize
from torch.distributions import transform_to

from torch_mixed_mssl import MixedOutcomeModel
from torch_mixed_mssl.infer.reading.program import Program
from torch_mixed_mssl.infer.reading.tracing import Call
from torch_mixed_mssl.simulation import simulate

ROOT = Path(__file__).parents[1]
PENALTIES = {"lambda0": 25.0, "lambda1": 1.0, "xi0": 8.0, "xi1": 1.0}
MIXED = ["continuous", "binary", "binary"]


def shared(folder):
    """A folder of real data or reference results, which the repository does not carry."""
    path = Path(os.environ.get("MSSL_DATA", ROOT.parent / "shared")) / folder
    if not path.is_dir():
        pytest.skip(f"needs {folder}/ in the folder that MSSL_DATA names")
    return path


def small_data(kinds=MIXED, n=200, p=5, seed=0, density=0.35):
    return simulate(n, p, kinds, signal=(0.5, 1.0), density=density, seed=seed)


def small_problem(kinds=MIXED, device="cpu", dtype=torch.float64, penalties=None, **design):
    data = small_data(kinds, **design)
    model = MixedOutcomeModel(kinds, **PENALTIES | (penalties or {}))
    return model, *(torch.tensor(x, device=device, dtype=dtype) for x in (data.X, data.Y))


def read(model, *args, **kwargs):
    return Program(Call(model, args, kwargs))


def log_joint(model, values, *args, **kwargs):
    conditioned = pyro.poutine.condition(model, data=values)
    return pyro.poutine.trace(conditioned).get_trace(*args, **kwargs).log_prob_sum()


def direct_search_gain(model, values, *args, **kwargs):
    """How far L-BFGS-B raises the program's own log joint from ``values``.

    Coefficients are split into positive and negative parts, so that zeros are free to move.
    """
    sites = pyro.poutine.trace(pyro.poutine.condition(model, data=values)).get_trace(
        *args, **kwargs
    )
    transforms = {name: transform_to(sites.nodes[name]["fn"].support) for name in values}
    free = {name: transforms[name].inv(value) for name, value in values.items()}
    free |= {"B": values["B"].clamp(min=0), "-B": (-values["B"]).clamp(min=0)}
    sizes = [part.numel() for part in free.values()]

    def loss(vector):
        vector = torch.tensor(vector, requires_grad=True)
        parts = {n: x.view_as(free[n]) for n, x in zip(free, vector.split(sizes), strict=True)}
        positive, negative = parts["B"], parts.pop("-B")
        point = {name: transforms[name](part) for name, part in parts.items()}
        point["B"] = positive - negative
        prior = sites.nodes["B"]["fn"]
        # The nudge gives a part that is 0 the slope of the penalty on its own side.
        split_penalty = prior.log_prob(positive + negative + 1e-300) - prior.log_prob(point["B"])
        total = -log_joint(model, point, *args, **kwargs) - split_penalty
        return total.item(), torch.autograd.grad(total, vector)[0].numpy()

    start = torch.cat([part.flatten() for part in free.values()]).numpy()
    bounds = [(0 if n in ("B", "-B") else None, None) for n in free for _ in range(free[n].numel())]
    result = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 40})
    return loss(start)[0] - result.fun


def random_covariance(size, seed, strength=1.0):
    rng = np.random.default_rng(seed)
    loadings = strength * rng.standard_normal((size, 2))
    return loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, size))
