"""Predictions and times on real data, beside one cv.glmnet fit for each outcome."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy import stats

from . import datasets, peers
from .common import estimator, mean_score, print_table, run_parts, timed

# The posterior takes far longer, and has a benchmark of its own.
METHODS = {"default": {}, "predictive": {"selection": "predictive"}}


def scores(options: Namespace) -> None:
    """The mean over five folds and all outcomes of AUC or R2."""
    methods = METHODS | {"predictive, no edges": METHODS["predictive"] | {"diagonal": True}}
    rows = []
    for name, load in datasets.PREDICTIVE.items():
        for X, Y, X_test, Y_test in datasets.folds(*load(options.data)):
            predicted = {m: estimator(**x).fit(X, Y).predict(X_test) for m, x in methods.items()}
            predicted["cv.glmnet"] = peers.separate_glmnet(X, Y, X_test)[0]
            rows.append({"data": name} | {m: mean_score(Y_test, x) for m, x in predicted.items()})
    table = pd.DataFrame(rows).groupby("data", sort=False, as_index=False).mean()
    print_table("Held-out AUC or R2", table, 4)


def times(options: Namespace) -> None:
    """On the first fold, and on one thread. Run it alone."""
    rows = []
    estimator().fit(np.eye(30), np.arange(30) / 7)  # lazy imports are not part of a fit
    for name, load in datasets.PREDICTIVE.items():
        X, Y, X_test, _ = next(datasets.folds(*load(options.data)))
        row = {"data": name, "cv.glmnet, seconds": (peer := peers.separate_glmnet(X, Y, X_test)[1])}
        for method, settings in METHODS.items():
            row[method] = timed(lambda: estimator(**settings).fit(X, Y))[1] / peer  # noqa: B023
        rows.append(row)
    print_table("Time over that of cv.glmnet", rows)


def survey(options: Namespace) -> None:
    """NHANES as it is read, under its own weights, with 40 covariates of noise added."""
    table = pd.read_csv(datasets.locate(options.data, "data/nhanes.csv"))
    weights, X, Y = table.pop("WTINT2YR"), table.iloc[:, :14], table.iloc[:, 14:]
    noise = np.random.default_rng(0).standard_normal((len(X), 40))
    X, rows = X.join(pd.DataFrame(noise).add_prefix("noise ")), []
    for kind in ("frequency", "auto"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = estimator(impute=True, weight_kind=kind).fit(X, Y, weights)
        is_noise = model.effects_table().covariate.str.startswith("noise")
        rows.append({"weight_kind": kind, "of noise": is_noise.sum(), "others": (~is_noise).sum()})
    print_table("Effects selected", rows)
    residuals = pd.DataFrame(model.residuals(X, Y), columns=Y.columns)
    checks = model.score_table(X, Y, weights)[["type", "r2", "auc"]].assign(
        **{"residual SD": residuals.std(), "skewness": stats.skew(residuals, nan_policy="omit")}
    )
    print_table("Checks", checks.reset_index())


if __name__ == "__main__":
    run_parts(__doc__, {"scores": scores, "times": times, "survey": survey})
