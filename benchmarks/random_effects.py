"""Groups, space and relatedness: the tables of docs/random-effects.md.

Run it from the repository's root, as ``python -m benchmarks.random_effects --data FOLDER``.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torch_mixed_mssl.random_effects import Groups, Spatial

from . import datasets, peers
from .common import FIRST_SEED, estimator, mean_auc, print_table, run_parts, timed
from .speed import in_new_process


def components(options: argparse.Namespace) -> None:
    """Maximum-likelihood variances beside lme4's; for a probit, by 25-point quadrature."""
    rng, n = np.random.default_rng(FIRST_SEED), 600
    a = rng.choice(30, n, p=rng.dirichlet(np.full(30, 2)))
    X = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=30)[a], "a": a})
    X = X.assign(x=(X.x - X.x.mean()) / X.x.std(ddof=0), b=rng.integers(8, size=n))
    X = X.assign(
        c=3 * a + rng.integers(3, size=n), fives=np.arange(n) // 5, pairs=np.arange(n) // 2
    )
    cases = {
        "one term": ([Groups("a")], "(1|a)"),
        "crossed": ([Groups("a"), Groups("b")], "(1|a) + (1|b)"),
        "nested": ([Groups("a"), Groups("c")], "(1|a) + (1|c)"),
        "slopes": ([Groups("a", slopes=["x"])], "(1|a) + (0 + x|a)"),
        "probit, groups of about 20": ([Groups("a")], "(1|a)"),
        "probit, groups of 5": ([Groups("fives")], "(1|fives)"),
        "probit, pairs": ([Groups("pairs")], "(1|pairs)"),
    }
    rows = []
    for case, (terms, formula) in cases.items():
        y = (X.x + X.w) / 2 + rng.normal(size=n)
        for term in terms:
            for factor in (1, *(X[slope] / 2 for slope in term.slopes)):
                y += factor * rng.normal(size=n)[X[term.column]]
        task, y = ("glmer", (y > 0) * 1) if case.startswith("probit") else ("lmer", y)
        model = estimator(random_effects=terms, unpenalized=["x", "w"], diagonal_penalty=0)
        model.fit(X[["x", "w", *(term.column for term in terms)]], y)
        ours = model.variance_table(shares=False).iloc[0]
        peer = _run_r("lme4", task, f"y ~ x + w + {formula}", X=X.assign(y=y))
        rows += [
            {
                "case": case,
                "variance of": name,
                "ours": ours[name],
                "lme4": value,
                "difference": f"{ours[name] / value - 1:+.2%}",
            }
            for name, value in peer.itertuples(index=False)
        ]
    print_table("Variance components, by maximum likelihood", rows, digits=4)


def clustered(options: argparse.Namespace) -> None:
    """20 groups of 20 rows, with 10 covariates that are constant within a group and 10 not."""
    warnings.filterwarnings("ignore", "the residuals")
    rows = []
    for num_effects in (0, 3):
        for name in ("none", "groups=", "Groups", "Groups and groups="):
            false, found = [], []
            for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
                X, Y, truth = clustered_rows(np.random.default_rng(seed), num_effects)
                model = estimator(random_effects=[Groups("group")] if "Groups" in name else None)
                columns = X if "Groups" in name else X.drop(columns="group")
                model.fit(columns, Y, groups=X.group if "groups=" in name else None)
                false.append(np.count_nonzero(model.coef_[~truth]))
                found += list(model.coef_[truth] != 0)
            rows.append(
                {
                    "true effects an outcome": num_effects,
                    "given": name,
                    "false effects": np.mean(false),
                    "most": max(false),
                    "share found": np.mean(found) if found else None,
                }
            )
    print_table(f"Clustered rows, {options.repeats} data sets", rows)


def fungi(options: argparse.Namespace) -> None:
    X, Y = datasets.fungi(options.data)
    rows = _held_out(X.reset_index(), Y, ["RESERVE"], Groups("RESERVE"))
    if peers.is_installed("Hmsc"):
        held = np.arange(len(X)) % 5 == 0
        result = _run_r("Hmsc", "hmsc", X=X.assign(group=X.index, held=held * 1), Y=Y * 1)
        auc = mean_auc(Y.to_numpy(float)[held], result.to_numpy()[:, :-1])
        rows.append({"model": "Hmsc, 1,000 iterations", "AUC": auc, "seconds": result.seconds[0]})
    print_table("Fungi, 50 species", rows)


def eucalypts(options: argparse.Namespace) -> None:
    X, Y = datasets.eucalypts(options.data)
    places = ["longitude", "latitude"]
    print_table("Eucalypts", _held_out(X.reset_index(), Y, places, Spatial(places, lonlat=True)))


def sites(options: argparse.Namespace) -> None:
    """2,600 sites and 50 binary outcomes; 650 more sites are held out."""
    X, latent = _in_space(np.random.default_rng(FIRST_SEED), 3250, 50)
    Y, train, rows = (latent > 0) * 1.0, np.arange(len(X)) < 2600, []
    for selection in ("sparse", "predictive"):
        model = estimator(selection=selection, random_effects=[Spatial(["east", "north"])])
        _, seconds = timed(partial(model.fit, X[train], Y[train]))
        auc, (range_,) = (
            mean_auc(Y[~train], model.predict(X[~train])),
            model.spatial_range_.values(),
        )
        rows.append(
            {
                "model": f"Spatial, {selection}",
                "AUC": auc,
                "range (truly 0.2)": range_,
                "seconds": seconds,
            }
        )
    if peers.is_installed("glmnet"):
        covariates = X.drop(columns=["east", "north"]).to_numpy()
        scores, seconds = peers.separate_glmnet(covariates[train], Y[train], covariates[~train])
        rows.append(
            {"model": "cv.glmnet, no space", "AUC": mean_auc(Y[~train], scores), "seconds": seconds}
        )
    print_table("2,600 sites, 10 covariates, 50 binary outcomes", rows)


def scale(options: argparse.Namespace) -> None:
    """Each fit in a process of its own, whose peak memory is then the fit's."""
    cases = [("Groups", n) for n in (10_000, 100_000)]
    cases += [("Spatial", n) for n in (5_000, 50_000)]
    results = [in_new_process(_large_fit, options.threads, *case) for case in cases]
    rows = [row | {"peak GB": gigabytes} for row, gigabytes in results]
    print_table("Five continuous and five binary outcomes, 10 covariates; groups of 10", rows)


def _large_fit(kind: str, n: int) -> dict[str, object]:
    rng = np.random.default_rng(FIRST_SEED)
    if kind == "Groups":
        (X, Y), group = _regression(rng, n, 10), rng.permutation(n) // 10
        X, Y, term = (
            X.assign(group=group),
            Y + rng.normal(size=(n // 10, 10))[group],
            Groups("group"),
        )
    else:
        (X, Y), term = _in_space(rng, n, 10), Spatial(["east", "north"])
    Y[:, 5:] = Y[:, 5:] > 0
    model, seconds = timed(partial(estimator(random_effects=[term]).fit, X, Y))
    return {"term": kind, "rows": n, "seconds": seconds, "converged": model.converged_}


def _held_out(
    X: pd.DataFrame, Y: pd.DataFrame, columns: list[str], term: Groups | Spatial
) -> list[dict[str, object]]:
    """Every fifth row is held out."""
    rows, truth, held = [], Y.to_numpy(float), np.arange(len(X)) % 5 == 0
    for terms, table in ((None, X.drop(columns=columns)), ([term], X)):
        model = estimator("binary", selection="predictive", random_effects=terms)
        seconds = timed(partial(model.fit, table[~held], truth[~held]))[1]
        auc = mean_auc(truth[held], model.predict(table[held]))
        name = "no term" if terms is None else type(term).__name__
        rows.append({"model": name, "AUC": auc, "seconds": seconds})
    return rows


def clustered_rows(
    rng: np.random.Generator, num_effects: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    group, B = np.arange(400) // 20, np.zeros((4, 20))
    X = np.hstack([rng.normal(size=(20, 10))[group], rng.normal(size=(400, 10))])
    for row in B:
        sizes = rng.uniform(0.5, 1, num_effects) * rng.choice([-1, 1], num_effects)
        row[10 + rng.choice(10, num_effects, replace=False)] = sizes
    Y = X @ B.T + rng.normal(size=(20, 4))[group] + rng.normal(size=(400, 4))
    Y[:, 2:] = Y[:, 2:] > 0
    return pd.DataFrame(X).add_prefix("x").assign(group=group), Y, B != 0


def _regression(rng: np.random.Generator, n: int, q: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Ten covariates, and latent outcomes with about three effects each."""
    X, B = rng.normal(size=(n, 10)), rng.normal(0, 0.5, (10, q)) * (rng.random((10, q)) < 0.3)
    return pd.DataFrame(X).add_prefix("x"), rng.uniform(-1, 1, q) + X @ B + rng.normal(size=(n, q))


def _in_space(rng: np.random.Generator, n: int, q: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The same on the unit square, plus exponential fields of range 0.2, as sums of waves."""
    (X, latent), places, count = _regression(rng, n, q), rng.random((n, 2)), 1000
    frequencies = rng.normal(size=(2, count)) / np.abs(rng.normal(size=count)) / 0.2
    phases = rng.uniform(0, 2 * np.pi, count)
    loadings = (rng.normal(size=(count, q)) + rng.normal(size=(count, 1))) / np.sqrt(count)
    blocks = np.array_split(places, 1 + n // 2000)
    latent += np.vstack([np.cos(block @ frequencies + phases) @ loadings for block in blocks])
    return X.assign(east=places[:, 0], north=places[:, 1]), latent


def _run_r(package: str, task: str, *arguments: str, **tables: pd.DataFrame) -> pd.DataFrame:
    if not peers.is_installed(package):
        raise FileNotFoundError(f"it needs the R package {package}")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), task, folder, *arguments]
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
        return pd.read_csv(Path(folder, "result.csv"))


if __name__ == "__main__":
    parts = (components, clustered, fungi, eucalypts, sites, scale)
    run_parts(__doc__, {part.__name__: part for part in parts})
