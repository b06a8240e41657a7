"""Coverage and width of the bootstrap's 95% intervals, and their widths beside those of NUTS."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.simulation import simulate

from .common import DESIGNS, FIRST_SEED, estimator, print_table, run_parts


def coverage(options: Namespace) -> None:
    parts, unconverged = [], 0
    for name in ("tall", "sparse"):
        for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
            data = DESIGNS[name](seed=seed)
            draws = estimator(random_state=seed).fit(data.X, data.Y).bootstrap(data.X, data.Y)
            unconverged += draws.num_unconverged
            scale, pairs = np.sqrt(data.Omega.diagonal()), np.triu_indices(len(data.Omega), 1)
            effects = draws.effects_table().assign(
                truth=data.B.T.ravel(), kind=np.repeat(data.outcome_types, len(data.B))
            )
            edges = draws.edges_table().assign(
                truth=(-data.Omega / np.outer(scale, scale))[pairs], kind="edge"
            )
            parts.append(pd.concat([effects, edges]).assign(design=name))
    table = pd.concat(parts)
    table = table.assign(
        entries=np.where(table.truth == 0, "zeros", "true"),
        coverage=table.truth.between(table.lower, table.upper),
        width=table.upper - table.lower,
    )
    summary = table.groupby(["design", "kind", "entries"], as_index=False)[
        ["coverage", "width"]
    ].mean()
    print_table(f"200 draws a data set; {unconverged} in all did not converge", summary)


def beside_nuts(options: Namespace) -> None:
    data = simulate(200, 4, 2, signal=(0.5, 1), density=0.5, seed=FIRST_SEED)
    X, Y = torch.tensor(data.X), torch.tensor(data.Y)
    model = MixedOutcomeModel(data.outcome_types, lambda0=40, lambda1=1, xi0=10, xi1=1)
    mode = MCECM(model, seed=0).fit(X, Y).values
    pyro.set_rng_seed(0)
    kernel = NUTS(model, init_strategy=init_to_value(values=mode), max_tree_depth=5)
    mcmc = MCMC(kernel, num_samples=400, warmup_steps=200, disable_progbar=True)
    mcmc.run(X, Y)
    bootstrap = MCECM(model, seed=0, init=mode).bootstrap(X, Y, num_draws=400).values
    rows = []
    for name, draws in (("bootstrap", bootstrap), ("NUTS", mcmc.get_samples())):
        tails = X.new_tensor([0.025, 0.975])
        B, Omega = (
            draws[site].quantile(tails, 0).diff(dim=0)[0].numpy() for site in ("B", "Omega")
        )
        rows.append(
            {
                "method": name,
                "true effects": B[data.B != 0].mean(),
                "zeros": B[data.B == 0].mean(),
                "edge": Omega[0, 1],
            }
        )
    print_table("Mean width of 95% intervals", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"coverage": coverage, "nuts": beside_nuts})
