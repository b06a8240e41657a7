"""Hidden factors and compositions: simulated designs, microbes beside PlnPCA, surveys, scale."""

import contextlib
import importlib.util
import io
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.random_effects import Factors

from . import datasets
from .common import FIRST_SEED, estimator, mean_auc, print_table, run_parts, timed
from .hidden_designs import Truth, compositional, found_and_false, hidden_factors
from .scale import measure

cpu_timed = partial(timed, clock=time.process_time)


def recovery(truth: Truth, model: MixedMSSL) -> dict[str, float]:
    effects, edges = model.coef_, model.precision_
    if model.selection == "posterior":
        effects, edges = model.selected(0.1), model.selected_edges(0.1)
    counts = found_and_false(effects, truth.coef)
    counts += found_and_false(np.triu(edges, 1), truth.precision)
    names = "effects found", "false effects", "edges found", "false edges"
    return dict(zip(names, counts, strict=True)) | {
        "true effects": np.count_nonzero(truth.coef),
        "right rank": model.factor_loadings_.shape[1] == truth.loadings.shape[1],
        "converged": model.converged_,
    }


def _repeated(options: Namespace, design: Callable[[int], Truth], **settings: Any) -> dict:
    truths = map(design, range(FIRST_SEED, FIRST_SEED + options.repeats))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the outcomes' residuals share")
        rows = [recovery(x, estimator(**settings).fit(x.X, x.Y)) for x in truths]
    return pd.DataFrame(rows).mean().to_dict()


def _designs(options: Namespace, fits: dict[str, dict[str, Any]]) -> None:
    rows = [
        {"factors": rank, "fit": name}
        | _repeated(options, partial(hidden_factors, rank=rank), **settings)
        for rank in (2, 0)
        for name, settings in fits.items()
    ]
    print_table("Ten edges among 30 outcomes", rows)


def hidden(options: Namespace) -> None:
    _designs(options, {"default": {}, "Factors": {"random_effects": [Factors()]}})


def posterior(options: Namespace) -> None:
    _designs(options, {"posterior": {"random_effects": [Factors()], "selection": "posterior"}})


def compositions(options: Namespace) -> None:
    designs = {
        "plain": compositional,
        "depth tenfold by treatment": partial(compositional, depth_ratio=10),
        "half of the counts 0": partial(compositional, log_depth=4.7),
    }
    rows = [
        {"design": name} | _repeated(options, design, outcome_types="count", compositional=True)
        for name, design in designs.items()
    ]
    print_table("Four effects and ten edges among 31 taxa", rows)


def _errors(truth: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    return {
        "RMSE of log(1 + count)": np.sqrt(np.mean((np.log1p(truth) - np.log1p(expected)) ** 2)),
        "Poisson deviance": 2 * special.kl_div(truth, expected).mean(),
        "mean absolute error": np.abs(truth - expected).mean(),
    }


def _pln_means(loc: np.ndarray, components: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """One row's expected counts, at the mode of its factors given the counts that are not NaN."""
    known = np.isfinite(counts)

    def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
        log_rate = (loc + components @ factors)[known].clip(max=50)
        value = np.exp(log_rate).sum() - counts[known] @ log_rate + factors @ factors / 2
        return value, (np.exp(log_rate) - counts[known]) @ components[known] + factors

    mode = optimize.minimize(loss, np.zeros(components.shape[1]), jac=True).x
    return np.exp(loc + components @ mode)


def _pln(
    X: np.ndarray, Y: np.ndarray, X_test: np.ndarray, given: np.ndarray, log_total: np.ndarray
) -> tuple[np.ndarray, float]:
    from pyPLNmodels import PlnPCA

    def fit() -> Any:
        torch.manual_seed(0)
        offsets = np.log(Y.sum(1, keepdims=True)).repeat(Y.shape[1], 1)
        return PlnPCA(Y, exog=X, offsets=offsets, rank=5).fit()

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model, seconds = cpu_timed(fit)
    coef, components = model.coef.double().numpy(), model.components.double().numpy()
    loc = np.c_[np.ones(len(X_test)), X_test] @ coef + log_total[:, None]
    means = [_pln_means(row, components, known) for row, known in zip(loc, given, strict=True)]
    return np.array(means), seconds


def microbes(options: Namespace) -> None:
    """Fold 0 is held out. A fifth of its entries are predicted from the rest, and the total."""
    rows = []
    estimator().fit(np.eye(30), np.arange(30) / 7)  # lazy imports are not part of a fit
    for name, load in {"soil": datasets.soil_microbes, "cow": datasets.cow_microbes}.items():
        X, Y, X_test, Y_test = next(datasets.folds(*load(options.data)))
        X, X_test = ((x - X.mean(0)) / X.std(0) for x in (X, X_test))
        Y, Y_test = Y[:, Y.any(0)], Y_test[:, Y.any(0)]
        is_hidden = np.add.outer(*map(np.arange, Y_test.shape)) % 5 == 0
        given, log_total = np.where(is_hidden, np.nan, Y_test), np.log(Y_test.sum(1))
        model = estimator("count", compositional=True, random_effects=[Factors()])
        seconds = cpu_timed(partial(model.fit, X, Y))[1]
        results = {"ours": (model.predict(X_test, offset=log_total, given=given), seconds)}
        if importlib.util.find_spec("pyPLNmodels"):
            results["PlnPCA"] = _pln(X, Y, X_test, given, log_total)
        rows += [
            {"data": name, "fit": fit, "CPU seconds": seconds}
            | _errors(Y_test[is_hidden], expected[is_hidden])
            for fit, (expected, seconds) in results.items()
        ]
        rows[-len(results)] |= {
            "rank": model.factor_scores_.shape[1],
            "converged": model.converged_,
        }
    print_table("Microbes", rows)


def surveys(options: Namespace) -> None:
    """Conditional AUC is that of every fifth species, given the others."""
    splits = {
        "215 fungi": datasets.first_fold(*datasets.fungi(options.data, 215)),
        "Norberg's birds": datasets.norberg(options.data, "birds"),
    }
    rows = []
    warnings.filterwarnings("ignore", "the outcomes' residuals share")
    for name, (training, (X, Y)) in splits.items():
        is_hidden, truth = np.arange(Y.shape[1]) % 5 == 0, Y.to_numpy()
        given = Y.mask(np.broadcast_to(is_hidden, Y.shape))
        for selection in ("sparse", "predictive"):
            for terms in (None, [Factors()]):
                model = estimator("binary", selection=selection, random_effects=terms)
                seconds = cpu_timed(partial(model.fit, *training))[1]
                conditional = model.predict(X, given=given)[:, is_hidden]
                rows.append({"data": name, "selection": selection, "Factors": bool(terms)})
                rows[-1] |= {"AUC": mean_auc(truth, model.predict(X)), "CPU seconds": seconds}
                rows[-1] |= {"conditional AUC": mean_auc(truth[:, is_hidden], conditional)}
    print_table("Surveys", rows)


def scale(options: Namespace) -> None:
    rows = [{"q": q} | measure("with_factors", 2000, q, 5) for q in (200, 2000)]
    print_table("2,000 rows of binary outcomes with five factors", rows)


if __name__ == "__main__":
    parts = (hidden, posterior, compositions, microbes, surveys, scale)
    run_parts(__doc__, {part.__name__: part for part in parts})
