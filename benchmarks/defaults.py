"""How well the default settings recover simulated truths."""

import itertools
from argparse import Namespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

from torch_mixed_mssl import MCECM
from torch_mixed_mssl.distributions import LatentRegression, SpikeSlabLaplace, SpikeSlabPrecision
from torch_mixed_mssl.metrics import edge_metrics, support_metrics
from torch_mixed_mssl.simulation import simulate

from .common import DESIGNS, FIRST_SEED, estimator, mean_auc, print_table, run_parts


def designs(options: Namespace) -> None:
    rows = []
    for name, design in DESIGNS.items():
        for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
            data = design(seed=seed, n_test=1000)
            fit = estimator(random_state=seed).fit(data.X, data.Y)
            predicted, binary = fit.predict(data.X_test), np.equal(data.outcome_types, "binary")
            rows.append(
                {
                    "design": name,
                    "MCC of B": support_metrics(data.B.T, fit.coef_).mcc,
                    "MCC of Omega": edge_metrics(data.Omega, fit.precision_).mcc,
                    "test RMSE": np.sqrt(np.mean((predicted - data.Y_test)[:, ~binary] ** 2)),
                    "test AUC": mean_auc(data.Y_test[:, binary], predicted[:, binary]),
                    "effects selected": np.count_nonzero(fit.coef_),
                }
            )
    print_table("Defaults", pd.DataFrame(rows).groupby("design", sort=False, as_index=False).mean())


def by_hand(X: Tensor, Y: Tensor, kinds: list[str]) -> None:
    p, q = X.shape[1], len(kinds)
    share = pyro.sample("share", dist.Beta(X.new_ones(()), p * q))
    slopes = pyro.sample("slopes", SpikeSlabLaplace(2.0, 1.0, share).expand([p, q]).to_event(2))
    level = pyro.sample("level", dist.Normal(X.new_zeros(q), 1).mask(False).to_event(1))
    unit = [kind == "binary" for kind in kinds]
    network = pyro.sample("network", SpikeSlabPrecision(2.0, 1.0, X.new_tensor(0.5), 1.0, unit))
    with pyro.plate("cases", len(X)):
        pyro.sample("seen", LatentRegression(X, slopes, network, kinds, intercept=level), obs=Y)


def own_program(options: Namespace) -> None:
    """``tune`` on a program written by hand, also with columns in units from 0.01 to 100."""
    rows = []
    for name, decades in itertools.product(("sparse", "tall", "null"), (0, 2)):
        for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
            data, rng = DESIGNS[name](seed=seed), np.random.default_rng(seed)
            X, Y = (x * 10 ** rng.uniform(-decades, decades, x.shape[1]) for x in (data.X, data.Y))
            Y = np.where(np.equal(data.outcome_types, "binary"), data.Y, Y)
            optimizer = MCECM(by_hand, seed=seed, progress=False)
            B = optimizer.tune(torch.tensor(X), torch.tensor(Y), data.outcome_types).values[
                "slopes"
            ]
            rows.append((name, decades > 0, support_metrics(data.B, B).mcc, int(B.count_nonzero())))
    table = pd.DataFrame(rows, columns=["design", "mixed units", "MCC of B", "effects selected"])
    print_table(
        "By hand", table.groupby(["design", "mixed units"], sort=False).mean().reset_index()
    )


def negative_binomial(options: Namespace) -> None:
    """Counts that no link generated: negative-binomial margins on the latent Gaussian."""
    scores = []
    for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
        data = simulate(600, 100, ["continuous"] * 6, signal=(0.3, 1), density=0.03, seed=seed)
        mean, Y = data.intercept + data.X @ data.B, data.Y.copy()
        counts = stats.nbinom(2, 2 / (2 + np.exp(1 + mean))).ppf(stats.norm.cdf(Y - mean))
        Y[:, 2:4], Y[:, 4:] = Y[:, 2:4] > 0, counts[:, 4:]
        fit = estimator({4: "count", 5: "count"}, random_state=seed).fit(data.X, Y)
        scores.append(support_metrics(data.B.T, fit.coef_).mcc)
    print_table(
        "Negative-binomial counts", [{"mean MCC of B": np.mean(scores), "least": min(scores)}]
    )


if __name__ == "__main__":
    run_parts(__doc__, {"designs": designs, "program": own_program, "counts": negative_binomial})
