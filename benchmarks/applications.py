"""Real data: five-fold figures beside separate fits, and what is selected."""

from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

from torch_mixed_mssl import MCECM
from torch_mixed_mssl.distributions import (
    Basis,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
    SpikeSlabPrecision,
)

from . import datasets
from .baselines import count_regressions, separate_lasso
from .common import estimator, mean_auc, print_table, run_parts

# The markers that the paper takes as the gold standard.
CKD_MARKERS = {
    "Albumin", "Hemoglobin", "Packed Cell Volume", "Red Blood Cell Count", "Serum Creatinine",
    "Blood Glucose Random", "Blood Urea", "Sodium", "White Blood Cell Count", "Hypertension",
}  # fmt: skip
METHODS: dict[str, Callable[..., np.ndarray]] = {
    "predictive": lambda X, Y, new: estimator(selection="predictive").fit(X, Y).predict(new),
    "predictive, no edges": lambda X, Y, new: (
        estimator(selection="predictive", diagonal=True).fit(X, Y).predict(new)
    ),
    "sparse": lambda X, Y, new: estimator().fit(X, Y).predict(new),
    "separate lassos": lambda X, Y, new: separate_lasso(X, Y, new)[1],
}


def cross_validate(title: str, X: pd.DataFrame, Y: pd.DataFrame) -> None:
    rows = []
    for X_train, Y_train, X_test, Y_test in datasets.folds(X, Y):
        for method, predict in METHODS.items():
            predicted, row = predict(X_train, Y_train, X_test), {"method": method}
            for name, truth, guess in zip(Y, Y_test.T, predicted.T, strict=True):
                if Y[name].nunique() == 2:
                    row[f"{name} AUC"] = mean_auc(truth[:, None], guess[:, None])
                else:
                    row[f"{name} RMSE"] = np.sqrt(np.nanmean((truth - guess) ** 2))
            rows.append(row)
    print_table(title, pd.DataFrame(rows).groupby("method", sort=False, as_index=False).mean(), 4)


def ckd(options: Namespace) -> None:
    X, Y = datasets.ckd(options.data)
    cross_validate("CKD", X, Y)
    for selection in ("sparse", "predictive"):
        chosen = set(estimator(selection=selection).fit(X, Y).effects_table().covariate)
        print(f"\n{selection}, of the ten: {sorted(chosen & CKD_MARKERS)}")
        print(f"and others: {sorted(chosen - CKD_MARKERS)}")


def crc(options: Namespace) -> None:
    for complete in (True, False):
        X, Y = datasets.crc(options.data, complete)
        cross_validate(f"CRC, {len(X)} rows", X, Y)
        print(f"\n{estimator().fit(X, Y).summary(max_rows=6)}")


def with_study_effects(X: Tensor, Y: Tensor, study: Tensor) -> None:
    """CRC's model with a random intercept for each study, of a learned variance; BMI is scaled."""
    p, q = X.shape[1], Y.shape[1]
    theta = pyro.sample("theta", dist.Beta(X.new_ones(()), p * q))
    B = pyro.sample("B", SpikeSlabLaplace(60.0, 1.0, theta).expand((p, q)).to_event(2))
    intercept = pyro.sample("intercept", dist.Normal(X.new_zeros(q), 1).mask(False).to_event(1))
    Omega = pyro.sample(
        "Omega", SpikeSlabPrecision(20.0, 1.0, X.new_tensor(0.5), 1.0, [True, True, False])
    )
    studies = Basis.groups(study)
    variance = pyro.sample("variance", dist.Exponential(X.new_ones(q)).to_event(1))
    effect = pyro.sample("effect", GaussianEffects(studies, variance))
    links = ["binary", "binary", "continuous"]
    with pyro.plate("rows", len(X)):
        pyro.sample(
            "Y",
            LatentRegression(X, B, Omega, links, intercept=intercept, offset=studies @ effect),
            obs=Y,
        )


def crc_by_study(options: Namespace) -> None:
    X, Y = datasets.crc(options.data, complete=False)
    study, names = pd.factorize(X.index)
    Y = Y.assign(bmi=stats.zscore(Y.bmi, nan_policy="omit"))
    arguments = map(torch.tensor, (stats.zscore(X.to_numpy()), Y.to_numpy(), study))
    fit = MCECM(with_study_effects, seed=0, progress=False).fit(*arguments)
    effects = pd.DataFrame(fit.values["effect"].numpy().round(2), names, Y.columns)
    taxa = fit.values["B"].count_nonzero(0).tolist()
    title = f"CRC study effects; converged: {fit.converged}; taxa: {taxa}"
    print_table(title, effects.reset_index(names="study"))


def birds(options: Namespace) -> None:
    X, Y = datasets.birds(options.data)
    rows = []
    for X_train, Y_train, X_test, Y_test in datasets.folds(X, Y):
        for selection in ("predictive", "sparse"):
            fit, conditional = estimator(selection=selection).fit(X_train, Y_train), Y_test.copy()
            for start in range(5):
                given = Y_test.copy()
                given[:, start::5] = np.nan
                conditional[:, start::5] = fit.predict(X_test, given=given)[:, start::5]
            marginal = mean_auc(Y_test, fit.predict(X_test))
            rows.append(
                (selection, marginal, mean_auc(Y_test, conditional), len(fit.edges_table()))
            )
        rows.append(
            (
                "separate lassos",
                mean_auc(Y_test, separate_lasso(X_train, Y_train, X_test)[1]),
                None,
                None,
            )
        )
    table = pd.DataFrame(rows, columns=["method", "AUC", "conditional AUC", "edges"])
    print_table("Birds", table.groupby("method", sort=False, as_index=False).mean())
    edges = estimator().fit(X, Y).edges_table().sort_values("partial_correlation", ascending=False)
    print_table(
        f"{len(edges)} edges, {(edges.partial_correlation > 0).sum()} positive", edges.head(5)
    )


def counts(title: str, X: pd.DataFrame, Y: pd.DataFrame) -> None:
    rows = []
    for X_train, Y_train, X_test, Y_test in datasets.folds(X, Y):
        row = {}
        for name, diagonal in (("ours", False), ("ours, no edges", True)):
            fit = estimator("count", selection="predictive", diagonal=diagonal).fit(
                X_train, Y_train
            )
            row[name] = fit.log_likelihood(X_test, Y_test).mean()
        for suffix, ridge in (("", 0.0), (", ridge", 10.0)):
            pairs = zip(Y_train.T, Y_test.T, strict=True)
            scores = sum(
                count_regressions(X_train, y, X_test, y_test, ridge) for y, y_test in pairs
            )
            row |= dict(
                zip((f"Poisson{suffix}", f"negative binomial{suffix}"), scores, strict=True)
            )
        rows.append(row)
    print_table(f"{title}: held-out log likelihood a row", [pd.DataFrame(rows).mean()], 4)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "ckd": ckd,
            "crc": crc,
            "crc-study": crc_by_study,
            "birds": birds,
            "mites": lambda options: counts("Mites", *datasets.mites(options.data)),
            "rand": lambda options: counts("RAND", *datasets.rand_health()),
        },
    )
