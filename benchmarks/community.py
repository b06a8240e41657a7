"""Community on Norberg's benchmark and on few fungi, beside Hmsc; and on simulated surveys.

python -m benchmarks.community [norberg spatial fungi simulated] --data DATA
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from benchmarks import datasets
from benchmarks.common import FIRST_SEED, estimator, mean_auc, print_table, run_parts, timed
from benchmarks.peers import is_installed
from torch_mixed_mssl.random_effects import Community, Factors, Spatial

TAXA = ("birds", "butterflies", "vegetation")
POSTERIOR: dict[str, Any] = {"selection": "posterior", "diagonal": True}
Split = tuple[datasets.Frames, datasets.Frames]


def scores(Y: pd.DataFrame, chances: np.ndarray, seconds: float) -> dict[str, str]:
    truth, chances = Y.to_numpy(), chances.clip(1e-12, 1 - 1e-12)
    loss = -np.log(np.where(truth > 0, chances, 1 - chances)).mean()
    return {
        "AUC": f"{mean_auc(truth, chances):.4f}",
        "log loss": f"{loss:.4f}",
        "seconds": f"{seconds:.1f}",
    }


def ours(split: Split, *terms: Any, **options: Any) -> dict[str, str]:
    (X, Y), (X_test, Y_test) = split
    model = estimator(random_effects=list(terms), **options)
    _, seconds = timed(partial(model.fit, X, Y), time.process_time)
    return scores(Y_test, model.predict(X_test), seconds) | {"converged": str(model.converged_)}


def hmsc(
    split: Split, traits: pd.DataFrame | None = None, tree: Path | None = None
) -> dict[str, str]:
    """500 iterations on one thread, of which the last half predict."""
    if not is_installed("Hmsc"):
        return {}
    (X, Y), (X_test, Y_test) = split
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, table in {"X": X, "Y": Y, "X_test": X_test}.items():
            table.to_csv(folder / f"{file}.csv", index=False)
        if traits is not None and tree is not None:
            traits.loc[Y.columns].to_csv(folder / "traits.csv")
            shutil.copy(tree, folder / "tree.nwk")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), name, "500"]
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
        chances = np.loadtxt(folder / "P.csv", delimiter=",")
        return scores(Y_test, chances, float(np.loadtxt(folder / "seconds.csv")))


def norberg_splits(folder: Path | None) -> Iterator[tuple[str, Split]]:
    for kind in ("interpolation", "extrapolation"):
        for taxon in TAXA:
            yield f"{taxon}, {kind}", datasets.norberg(folder, taxon, kind)


def norberg(options: argparse.Namespace) -> None:
    methods = {
        "diagonal": lambda split: ours(split, Community(), diagonal=True),
        "Factors": lambda split: ours(split, Community(), Factors()),
        "default": lambda split: ours(split, Community()),
        "posterior": lambda split: ours(split, Community(), **POSTERIOR),
        "Hmsc": hmsc,
    }
    rows = [
        {"data": name, "method": method} | run(split)
        for name, split in norberg_splits(options.data)
        for method, run in methods.items()
    ]
    print_table("Norberg's benchmark", rows)


def spatial(options: argparse.Namespace) -> None:
    rows = []
    for taxon in TAXA[:2]:
        train, test = (
            (X.reset_index(), Y.reset_index(drop=True))
            for X, Y in datasets.norberg(options.data, taxon)
        )
        terms = Community(), Spatial(["coord1", "coord2"])
        rows.append({"data": taxon} | ours((train, test), *terms, diagonal=True))
    print_table("Norberg's benchmark with a spatial term, under interpolation", rows)


def few_fungi(folder: Path | None) -> tuple[Split, pd.DataFrame, Path]:
    """Every eighth log trains, on the species seen there."""
    X, Y = datasets.fungi(folder, 215)
    train = np.arange(len(X)) % 8 == 0
    Y = Y.loc[:, Y[train].any()]
    traits = pd.read_csv(datasets.locate(folder, "data/fungi_traits.csv"), index_col=0)
    tree = datasets.locate(folder, "data/fungi_tree.nwk")
    return ((X[train], Y[train]), (X[~train], Y[~train])), traits, tree


def fungi(options: argparse.Namespace) -> None:
    split, traits, tree = few_fungi(options.data)
    results = {
        "Community()": ours(split, Community(), diagonal=True),
        "with traits": ours(split, Community(traits), diagonal=True),
        "and the tree": ours(split, Community(traits, tree), diagonal=True),
        "and the network": ours(split, Community(traits, tree)),
        "Hmsc": hmsc(split),
        "Hmsc with traits and the tree": hmsc(split, traits, tree),
    }
    print_table("Few fungi", [{"method": name} | row for name, row in results.items()])


class Survey(NamedTuple):
    X: pd.DataFrame
    Y: pd.DataFrame
    traits: pd.DataFrame  # "size" has effects; "color" follows the tree, and has none
    phylogeny: pd.DataFrame
    effects: np.ndarray  # (traits, covariates)
    slopes: np.ndarray  # (species, covariates)


def survey(seed: int, signal: float, num_species: int = 100, num_sites: int = 200) -> Survey:
    """Presences under three covariates, on a random ultrametric tree."""
    generator, q = np.random.default_rng(seed), num_species
    height = squareform(
        hierarchy.cophenet(hierarchy.linkage(generator.normal(size=(q, 2)), "average"))
    )
    phylogeny = 1 - height / height.max()
    traits = np.c_[
        generator.normal(size=q), np.linalg.cholesky(phylogeny) @ generator.normal(size=q)
    ]
    effects = np.array([[0.3, -0.15, 0], [0, 0, 0]])
    root = np.linalg.cholesky(signal * phylogeny + (1 - signal) * np.eye(q))
    own = root @ generator.normal(size=(q, 4)) * [0.6, 0.4, 0.4, 0.4] + [-0.8, 0.3, 0, -0.2]
    slopes, X = own[:, 1:] + traits @ effects, generator.normal(size=(num_sites, 3))
    Y = own[:, 0] + X @ slopes.T + generator.normal(size=(num_sites, q)) > 0
    names = [f"species {k}" for k in range(q)]
    return Survey(
        pd.DataFrame(X, columns=["heat", "rain", "soil"]),
        pd.DataFrame(Y * 1.0, columns=names),
        pd.DataFrame(traits, names, ["size", "color"]),
        pd.DataFrame(phylogeny, names, names),
        effects,
        slopes,
    )


def best_guess(data: Survey, signal: float, hidden: int) -> np.ndarray:
    """The first species' expected slopes, given the others' true ones and every parameter."""
    mean = data.traits.to_numpy() @ data.effects + [0.3, 0, -0.2]
    covariance = signal * data.phylogeny.to_numpy() + (1 - signal) * np.eye(len(mean))
    weights = np.linalg.solve(covariance[hidden:, hidden:], covariance[hidden:, :hidden])
    return mean[:hidden] + weights.T @ (data.slopes - mean)[hidden:]


def recovery(seed: int, signal: float, **options: Any) -> dict[str, float]:
    data, hidden = survey(seed, signal), 10
    model = estimator(random_effects=[Community(data.traits, data.phylogeny)], **options)
    table, truth = model.fit(data.X, data.Y).trait_effects_table(), data.effects.ravel()
    is_covered = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
    error, Y = abs(model.phylogenetic_signal_ - signal), data.Y.copy()
    Y.iloc[:, :hidden] = np.nan
    guesses = model.fit(data.X, Y).coef_[:hidden], best_guess(data, signal, hidden)
    found, best = (np.corrcoef(x.ravel(), data.slopes[:hidden].ravel())[0, 1] for x in guesses)
    model.set_params(random_effects=[Community(data.traits)]).fit(data.X, data.Y)
    treeless = model.trait_effects_table().query("trait == 'color'")
    return {
        "covered": is_covered.mean(),
        "covered, if not 0": is_covered[truth != 0].mean(),
        "signal: mean error": error,
        "within 0.2": error <= 0.2,
        "idle trait declared": not is_covered[table.trait == "color"].all(),
        "without the tree": (treeless.lower * treeless.upper > 0).any(),
        "unrecorded: correlation": found,
        "best possible": best,
    }


def simulated(options: argparse.Namespace) -> None:
    seeds, rows = range(FIRST_SEED, FIRST_SEED + options.repeats), []
    for signal in (0.0, 0.5, 0.9):
        results = pd.DataFrame([recovery(seed, signal, diagonal=True) for seed in seeds])
        rows.append({"signal": signal} | results.mean().to_dict())
    print_table("100 species at 200 sites, with 95% intervals", rows)


if __name__ == "__main__":
    parts = (norberg, spatial, fungi, simulated)
    run_parts(__doc__, {part.__name__: part for part in parts})
