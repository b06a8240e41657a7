"""The figures of docs/posterior.md: ``python -m benchmarks.posterior --data DATA``.

The variable ``MSSL_DRAWS`` sets ``num_draws``, for a quick look, and ``MSSL_SETS`` names the real
data sets to use, with commas between them.
"""

import argparse
import dataclasses
import functools
import os
import re
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import pandas as pd
import pyro
import torch
from scipy import signal
from sklearn.metrics import average_precision_score

from torch_mixed_mssl import MCECM, ConvergenceWarning, MixedMSSL, MixedOutcomeModel
from torch_mixed_mssl.random_effects import Factors
from torch_mixed_mssl.simulation import SimulatedData

from . import datasets, peers
from . import exact_posterior as exact
from .common import DESIGNS, FIRST_SEED, estimator, mean_score, print_table, run_parts, timed
from .hidden_designs import compositional, found_and_false, hidden_factors

KINDS = ["continuous", "continuous", "binary", "binary"]
WEAK = {"AR(0.5)": 0.5, "AR(0.9)": 0.9, "genotypes": None}
NUM_WEAK = 12
FDR = 0.1
is_installed = functools.cache(peers.is_installed)  # loading susieR takes longer than a fit


SETTINGS: dict[str, Any] = (
    {"num_draws": int(os.environ["MSSL_DRAWS"])} if "MSSL_DRAWS" in os.environ else {}
)


def fit(
    X: np.ndarray, Y: np.ndarray, kinds: Any = None, seed: int = 0, **options: Any
) -> MixedMSSL:
    """Outcomes are binary or continuous, as for the peers. ``converged_`` is reported instead."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    kinds = kinds or ["binary" if set(y[np.isfinite(y)]) <= {0, 1} else "continuous" for y in Y.T]
    return estimator(kinds, selection="posterior", random_state=seed, **SETTINGS, **options).fit(
        X, Y
    )


def diagnostics(models: list[MixedMSSL]) -> dict[str, str]:
    """How many fits converged, and the median and the largest of their worst R-hats."""
    r_hats = [float(re.findall(r"R-hat at most ([\d.]+)", x.summary())[0]) for x in models]
    return {
        "converged": f"{sum(x.converged_ for x in models)} of {len(models)}",
        "R-hat": f"{np.median(r_hats):.2f}; {max(r_hats):.2f}",
    }


def susie(X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, float]:
    """Inclusion probabilities ``(q, p)`` from one susieR fit an outcome, and their seconds."""
    if not is_installed("susieR"):
        raise FileNotFoundError("it needs the R package susieR")
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("susie.R")
        np.savetxt(folder / "X.csv", X, delimiter=",")
        np.savetxt(folder / "Y.csv", Y, delimiter=",")
        command = ["env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", "Rscript", script, name]
        subprocess.run(command, check=True, capture_output=True)
        seconds = float(np.loadtxt(folder / "seconds.csv"))
        return np.loadtxt(folder / "pip.csv", delimiter=",").T, seconds


def autoregressive(rng: np.random.Generator, correlation: float) -> np.ndarray:
    innovations = rng.standard_normal((300, 200))
    innovations[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], innovations)


def outcomes(rng: np.random.Generator, X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    lags = np.abs(np.arange(4)[:, None] - np.arange(4))
    Y = rng.uniform(-1, 1, 4) + X @ coef.T + rng.multivariate_normal([0] * 4, 0.5**lags, len(X))
    Y[:, 2:] = Y[:, 2:] > 0
    return Y


def weak_data(name: str, folder: Path | None, count: int) -> Iterator[tuple[np.ndarray, ...]]:
    """X, Y and the coefficients ``(q, p)``: five an outcome, from N(0, 0.35**2)."""
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        rng = np.random.default_rng(seed)
        if (correlation := WEAK[name]) is None:
            table = pd.read_csv(datasets.locate(folder, "data/genotypes.csv"))
            X = table.loc[:, table.nunique() > 1].T.drop_duplicates().T.to_numpy(float)
            X = X[:, ~np.triu(np.abs(np.corrcoef(X.T)) > 1 - 1e-9, 1).any(0)]
        else:
            X = autoregressive(rng, correlation)
        X, coef = (X - X.mean(0)) / X.std(0), np.zeros((4, X.shape[1]))
        for row in coef:
            row[rng.choice(len(row), 5, replace=False)] = rng.normal(0, 0.35, 5)
        yield X, outcomes(rng, X, coef), coef


def pairs(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """200 rows of 30 outcomes with 10 disjoint edges, and the mask ``(30, 30)`` of those."""
    rng, true = np.random.default_rng(seed), np.zeros((30, 30), dtype=bool)
    first, second = rng.permutation(30)[:20].reshape(2, 10)
    true[first, second] = true[second, first] = True
    z = rng.multivariate_normal(np.zeros(30), np.linalg.inv(np.eye(30) + 0.45 * true), 200)
    seen = {"count": np.floor(np.exp(z + 2)), "ordinal": np.digitize(z, [-1.2, -0.4, 0.4, 1.2])}
    seen["binary"] = (z > 0) * 1.0
    return seen.get(kind, z), true


def enumerated(options: argparse.Namespace) -> None:
    rows = []
    for kind in ("continuous", "binary"):
        errors = []
        for seed in range(FIRST_SEED, FIRST_SEED + 3):
            rng = np.random.default_rng(seed)
            X = autoregressive(rng, 0.8)[:60, :2]
            y, grid, priors = (
                0.4 * X[:, 0] + rng.normal(size=60),
                exact.axis(3, 0.03, 40),
                [(30, 1, 0.3)] * 2,
            )
            if kind == "binary":
                y, axes = (y > 0) * 1.0, [grid, grid, exact.axis(2, 2, 12)]
                wanted = exact.integrate(exact.probit(X, y), axes, [*priors, None])[0][:2]
            else:
                wanted = exact.integrate(exact.gaussian(X, y, 1.0), [grid] * 2, priors)[0]
            model = MixedOutcomeModel([kind], lambda0=30, lambda1=1, xi0=2, xi1=1, diagonal=True)
            model = pyro.condition(model, {"theta": torch.tensor(0.3, dtype=torch.float64)})
            draws = MCECM(model, seed=0, progress=False).posterior(
                torch.tensor(X), torch.tensor(y)[:, None]
            )
            errors.append(np.abs(draws.inclusion_probability["B"][:, 0].numpy() - wanted).max())
        rows.append({"outcome": kind, "largest error": max(errors)})
    print_table("Inclusion probabilities against quadrature, 3 data sets", rows)


def weak(options: argparse.Namespace) -> None:
    rows = []
    for name in WEAK:
        parts, holds, models = [], [], []
        for X, Y, coef in weak_data(name, options.data, NUM_WEAK):
            model = fit(X, Y)
            parts.append(
                [coef != 0, model.inclusion_probability_, susie(X, Y)[0], model.selected(FDR)]
            )
            truth = pd.DataFrame(coef != 0, model.outcome_names_, model.covariate_names_)
            sets = model.credible_sets().itertuples()
            holds += [truth.loc[row.outcome, list(row.covariates)].any() for row in sets]
            models.append(model)
        true, ours, theirs, selected = (np.ravel(part) for part in zip(*parts, strict=True))
        rows.append(
            {
                "design": name,
                "average precision": average_precision_score(true, ours),
                "susieR": average_precision_score(true, theirs),
                "above 0.95": int((ours > 0.95).sum()),
                "true among them": true[ours > 0.95].mean(),
                "false at fdr=0.1": 1 - true[selected].mean(),
                "credible sets": len(holds),
                "hold an effect": np.mean(holds),
            }
            | diagnostics(models)
        )
        print(rows[-1], flush=True)
    print_table(f"Weak designs, {NUM_WEAK} data sets pooled", rows)


def twins(options: argparse.Namespace) -> None:
    shares, together = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
        rng = np.random.default_rng(seed)
        X, coef = autoregressive(rng, 0.5), np.zeros((4, 200))
        X[:, 1] = 0.999 * X[:, 0] + np.sqrt(1 - 0.999**2) * rng.normal(size=len(X))
        coef[0, 0] = 0.5
        model = fit(X, outcomes(rng, X, coef))
        shares.append(model.inclusion_probability_[0, :2])
        pair = set(model.covariate_names_[:2])
        together.append(any(pair == set(members) for members in model.credible_sets().covariates))
    row = {
        "data sets": len(shares),
        "share a set": sum(together),
        "lowest probability": np.min(shares),
        "highest": np.max(shares),
        "mean sum": np.sum(shares, 1).mean(),
    }
    print_table("Twins with correlation 0.999", [row])


def designs(options: argparse.Namespace) -> None:
    rows, seeds = [], range(FIRST_SEED, FIRST_SEED + options.repeats)
    for name in ("sparse", "tall", "diagonal", "null"):
        covered, is_binary, edges, counts, models = [], [], [], [], []
        for seed in seeds:
            data = diagonal(seed) if name == "diagonal" else DESIGNS[name](seed=seed)
            model, coef = fit(data.X, data.Y), data.B.T
            lower, upper = model.credible_interval(0.95)
            covered += list(((lower <= coef) & (coef <= upper))[coef != 0])
            is_binary += list(np.nonzero(coef)[0] >= len(coef) / 2)
            pairs = np.triu_indices(len(coef), 1)
            edges.append([data.Omega[pairs] != 0, model.selected_edges(FDR)[pairs]])
            counts.append(found_and_false(model.selected(FDR), coef))
            models.append(model)
        true, selected = (np.ravel(part) for part in zip(*edges, strict=True))
        cover = pd.Series(covered, dtype=float).groupby(np.array(is_binary, dtype=bool)).mean()
        rows.append(
            {
                "design": name,
                "coverage, continuous": cover.get(False),
                "coverage, binary": cover.get(True),
                "effects selected": np.sum(counts),
                "false effects": np.sum(counts, 0)[1],
                "edges selected": selected.sum(),
                "false edges": (selected & ~true).sum(),
                "true edges found": selected[true].mean() if true.any() else None,
            }
            | diagnostics(models)
        )
        print(rows[-1], flush=True)
    print_table(f"Intervals at 95% and selection at fdr={FDR}, {len(seeds)} data sets", rows)


def diagonal(seed: int) -> SimulatedData:
    """The tall design, with independent residuals."""
    data, rng = DESIGNS["tall"](seed=seed), np.random.default_rng([seed, 1])
    Y = data.intercept + data.X @ data.B + rng.normal(size=data.Y.shape)
    Y[:, 5:] = Y[:, 5:] > 0
    return dataclasses.replace(data, Y=Y, Omega=np.eye(10))


def edges(options: argparse.Namespace) -> None:
    rows = []
    for kind in ("continuous", "count", "ordinal", "binary"):
        data = [pairs(kind, seed) for seed in range(FIRST_SEED, FIRST_SEED + options.repeats)]
        models = [fit(None, Y, kind) for Y, _ in data]
        selected = np.array([model.selected_edges(FDR) for model in models])
        true = np.array([mask for _, mask in data])
        rows.append(
            {"link": kind, "found": selected[true].mean(), "false": 1 - true[selected].mean()}
            | diagnostics(models)
        )
        print(rows[-1], flush=True)
    print_table(f"Pairs at fdr={FDR}, {options.repeats} data sets", rows)


def hidden(options: argparse.Namespace) -> None:
    rows, factors = [], {"random_effects": [Factors()]}
    for name, design, settings in (
        ("two factors", hidden_factors, factors),
        ("no factor", functools.partial(hidden_factors, rank=0), factors),
        ("compositional", compositional, {"kinds": "count", "compositional": True}),
    ):
        counts, models = [], []
        for data in map(design, range(FIRST_SEED, FIRST_SEED + options.repeats)):
            models.append(model := fit(data.X, data.Y, **settings))
            network = found_and_false(np.triu(model.selected_edges(FDR)), data.precision)
            rank = model.factor_loadings_.shape[1] if settings is factors else 0
            effects = found_and_false(model.selected(FDR), data.coef)
            counts.append([*network, rank == data.loadings.shape[1], *effects])
        names = "edges of 10", "false edges", "right number of factors", "effects", "false effects"
        means = dict(zip(names, np.mean(counts, 0), strict=True))
        rows.append({"design": name} | means | diagnostics(models))
        print(rows[-1], counts, flush=True)
    print_table(f"Hidden factors and compositions at fdr={FDR}, {options.repeats} data sets", rows)


def real_sets(options: argparse.Namespace) -> Iterator[tuple[str, datasets.Frames]]:
    for name in os.environ.get("MSSL_SETS", ",".join(datasets.PREDICTIVE)).split(","):
        yield name, datasets.PREDICTIVE[name](options.data)


def scores(options: argparse.Namespace) -> None:
    for name, frames in real_sets(options):
        folds = [(fit(X, Y), Xt, Yt) for X, Y, Xt, Yt in datasets.folds(*frames)]
        score = np.mean([mean_score(Yt, model.predict(Xt)) for model, Xt, Yt in folds])
        checks = diagnostics([model for model, *_ in folds])
        print(f"{name}: held-out AUC or R2 {score:.4f}", checks, flush=True)


def convergence(options: argparse.Namespace) -> None:
    """On whole data sets with two seeds. ArviZ judges the linear predictor of 20 rows, the
    coefficients and the residual correlations; so this also runs on a checkout of a release."""
    if not is_installed("glmnet"):
        raise FileNotFoundError("it needs the R package glmnet")
    rows = []
    for name, frames in real_sets(options):
        X, Y = (frame.to_numpy(float) for frame in frames)
        (model, seconds), (other, _) = (
            timed(functools.partial(fit, X, Y, seed=seed), time.process_time) for seed in (0, 1)
        )
        draws = model.to_arviz().posterior
        linear = (
            draws["coef"].to_numpy() @ X[:: len(X) // 20].T
            + draws["intercept"].to_numpy()[..., None]
        )
        covariance = np.linalg.inv(draws["precision"].to_numpy())
        scale = np.sqrt(covariance.diagonal(0, 2, 3))
        correlation = (covariance / scale[..., None] / scale[..., None, :])[
            ..., *np.triu_indices(Y.shape[1], 1)
        ]
        both = arviz.convert_to_dataset({"linear": linear, "correlation": correlation})
        r_hat, effective = arviz.rhat(both), arviz.ess(both)
        least = min(float(x.min()) for x in effective.values())
        rows.append(
            {
                "data": name,
                "converged": int(model.converged_) + int(other.converged_),
                "R-hat, predictors": float(r_hat["linear"].max()),
                "R-hat, correlations": float(r_hat["correlation"].max()),
                "least effective draws": least,
                "effects differ by": np.abs(
                    model.inclusion_probability_ - other.inclusion_probability_
                ).max(),
                "edges differ by": np.abs(model.edge_probability_ - other.edge_probability_).max(),
                "CPU seconds": seconds,
                "effective draws a second": least / seconds,
                "time over cv.glmnet's": seconds
                / peers.run_peer("glmnet", X, Y, 1, 3600).cpu_seconds,
            }
        )
        print(
            rows[-1], *(x.summary().splitlines()[0] for x in (model, other)), sep="\n", flush=True
        )
    print_table("Convergence on real data", rows, 4)


def timing(options: argparse.Namespace) -> None:
    fit(*next(weak_data("AR(0.5)", None, 1))[:2])  # so that no row pays for loading code
    rows = [
        {"design": name, "ours": timed(functools.partial(fit, X, Y))[1], "susieR": susie(X, Y)[1]}
        for name in WEAK
        for X, Y, _ in weak_data(name, options.data, 3)
    ]
    table = pd.DataFrame(rows).groupby("design", sort=False, as_index=False).mean()
    print_table("Seconds for one fit", table.assign(ratio=table.ours / table.susieR), digits=2)


if __name__ == "__main__":
    parts = (enumerated, weak, twins, designs, edges, hidden, scores, convergence, timing)
    run_parts(__doc__, {part.__name__: part for part in parts})
