"""Designs, timing and tables that the benchmarks share."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import r2_score, roc_auc_score

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.simulation import simulate

Result = TypeVar("Result")

DESIGNS = {
    "dense": partial(simulate, 200, 500, 4),
    "sparse": partial(simulate, 200, 500, 4, signal=(0.5, 1.5), density=0.01),
    "crowded": partial(simulate, 200, 500, ["continuous"] * 4, signal=(0.5, 1.5), density=0.07),
    "tall": partial(simulate, 1000, 200, 10, signal=(0.3, 1), density=0.025),
    "null": partial(simulate, 200, 500, 4, density=0),
}
# Defaults were developed on seeds below 100.
FIRST_SEED = 1000

_AUTHORS = {
    (200, "uniform"): (0.13, 40, 0.13, 40),
    (200, "disjoint"): (0.07, 23, 0.07, 23),
    (500, "uniform"): (0.09, 70, 0.09, 70),
    (500, "disjoint"): (0.09, 63, 0.09, 63),
    (800, "uniform"): (0.001, 80, 8, 80),
    (800, "disjoint"): (0.001, 80, 8, 80),
}


def estimator(*args: Any, **options: Any) -> MixedMSSL:
    """A seeded estimator that keeps quiet about the data."""
    warnings.filterwarnings("ignore", "outcomes|covariates|duplicated|the selected|column .* holds")
    return MixedMSSL(*args, **{"random_state": 0, "progress": False} | options)


def authors_setting(n: int, signal: str) -> dict[str, Any]:
    """The penalties in the scripts that made the paper's tables."""
    rates = dict(zip(("lambda1", "lambda0", "xi1", "xi0"), _AUTHORS[n, signal], strict=True))
    return rates | {"outcome_scale": "marginal"}


def timed(
    function: Callable[[], Result], clock: Callable[[], float] = time.perf_counter
) -> tuple[Result, float]:
    start = clock()
    return function(), clock() - start


def mean_auc(truth: np.ndarray, scores: np.ndarray) -> float:
    """The mean over the columns in which both classes were observed."""
    aucs = [
        roc_auc_score(y[seen], score[seen])
        for y, score, seen in zip(truth.T, scores.T, np.isfinite(truth.T), strict=True)
        if len(np.unique(y[seen])) == 2
    ]
    return float(np.mean(aucs)) if aucs else np.nan


def mean_score(truth: np.ndarray, predicted: np.ndarray) -> float:
    """The mean over outcomes of AUC for a binary one and R2 for another, on observed values."""
    scores = [
        mean_auc(y[seen, None], guess[seen, None])
        if set(y[seen]) <= {0, 1}
        else r2_score(y[seen], guess[seen])
        for y, guess, seen in zip(truth.T, predicted.T, np.isfinite(truth.T), strict=True)
    ]
    return float(np.nanmean(scores))


def print_table(
    title: str, rows: pd.DataFrame | Iterable[Mapping[str, Any]], digits: int = 3
) -> None:
    """Print a Markdown table."""
    table = pd.DataFrame(rows)

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        is_fraction = isinstance(value, float) and abs(value) < 10**digits
        return (
            f"{value:.{digits}g}"
            if is_fraction
            else f"{value:.0f}"
            if isinstance(value, float)
            else str(value)
        )

    lines = [
        table.columns,
        ["---"] * table.shape[1],
        *(map(cell, row) for row in table.itertuples(False)),
    ]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def run_parts(
    description: str | None, parts: Mapping[str, Callable[[argparse.Namespace], None]]
) -> None:
    """The command line of a benchmark that has several parts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)}; default all"
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("MSSL_DATA"),
        help="the folder that holds data/ and reference/; by default MSSL_DATA",
    )
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--repeats", type=int, default=10, help="simulated data sets a design")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    torch.set_num_threads(options.threads)
    for name in options.parts or parts:
        try:
            parts[name](options)
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: {error}")
