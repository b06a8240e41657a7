"""How well the default settings recover simulated truths."""

from argparse import Namespace

import numpy as np
import pandas as pd
from scipy import stats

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
    run_parts(__doc__, {"designs": designs, "counts": negative_binomial})
