"""The real data sets, prepared by the protocol in docs/benchmarks.md."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

Frames = tuple[pd.DataFrame, pd.DataFrame]


def locate(folder: Path | None, name: str) -> Path:
    if folder is None or not (folder / name).exists():
        raise FileNotFoundError(f"it needs {name} in the folder given by --data")
    return folder / name


def reference(folder: Path | None, name: str) -> np.ndarray:
    return np.loadtxt(locate(folder, f"reference/{name}.csv"), delimiter=",")


def ckd(folder: Path | None) -> Frames:
    table = pd.read_csv(locate(folder, "data/ckd.csv"))
    Y = pd.DataFrame(
        {
            "ckd": table.pop("Class").eq("ckd").astype(float),
            "gravity": table.pop("Specific Gravity"),
        }
    )
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            table[name] = column.fillna(column.median())
        else:
            table[name] = column.fillna(column.mode()[0]).ne(column.mode()[0]).astype(float)
    return table, Y


def crc(folder: Path | None, complete: bool = True) -> Frames:
    table = pd.read_csv(locate(folder, "data/crc.csv"), index_col="study")
    table = table.dropna(subset=["diabetes", "bmi"]) if complete else table
    X = np.log10(table.iloc[:, 7:].div(table["reads"], axis=0) + 1e-5)
    return X, table[["crc", "diabetes", "bmi"]].assign(crc=table["crc"].eq("CRC")).astype(float)


def birds(folder: Path | None, num_species: int = 50) -> Frames:
    table = pd.read_csv(locate(folder, "data/swiss_birds.csv"), index_col=0)
    present = table.iloc[:, 4:] > 0
    commonest = present.sum().sort_values(ascending=False, kind="stable").index[:num_species]
    return table.iloc[:, :4].astype(float), present[commonest].astype(float)


def mites(folder: Path | None) -> Frames:
    table = pd.read_csv(locate(folder, "data/mites.csv"))
    return pd.get_dummies(table.iloc[:, :5], drop_first=True, dtype=float), table.iloc[:, 5:]


def rand_health() -> Frames:
    """Visits to a doctor in the RAND Health Insurance Experiment, as statsmodels ships them."""
    from statsmodels.datasets import randhie

    table = randhie.load_pandas().data
    return table.drop(columns="mdvis"), table[["mdvis"]]


def folds(X: pd.DataFrame, Y: pd.DataFrame) -> Iterator[tuple[np.ndarray, ...]]:
    """Training X and Y, then held-out X and Y. Row i is in fold i mod 5."""
    for fold in range(5):
        held = np.arange(len(X)) % 5 == fold
        yield tuple(part.to_numpy(float)[rows] for rows in (~held, held) for part in (X, Y))
