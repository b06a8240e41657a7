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
    return table.iloc[:, :4].astype(float), _commonest(table.iloc[:, 4:] > 0, num_species)


def fungi(folder: Path | None, num_species: int = 50) -> Frames:
    """The rows are indexed by their reserve."""
    table = pd.read_csv(locate(folder, "data/fungi.csv"), index_col="RESERVE")
    return table.iloc[:, :6].astype(float), _commonest(table.iloc[:, 7:] > 0, num_species)


def eucalypts(folder: Path | None) -> Frames:
    """The rows are indexed by their latitude and longitude."""
    table = pd.read_csv(locate(folder, "data/eucalypts.csv"), index_col=[0, 1])
    return _split(table, 7)


def emotions(folder: Path | None) -> Frames:
    return _split(pd.read_csv(locate(folder, "data/emotions.csv")), 72)


def cell_cycle(folder: Path | None) -> Frames:
    return _split(pd.read_csv(locate(folder, "data/cell_cycle.csv")), 106)


def nhanes(folder: Path | None) -> Frames:
    """The rows are indexed by their survey weight."""
    table = pd.read_csv(locate(folder, "data/nhanes.csv"), index_col="WTINT2YR")
    X, Y = table.iloc[:, :14], table.iloc[:, 14:].replace({"No": 0, "Yes": 1}).astype(float)
    X = X.fillna(X.median(numeric_only=True)).fillna(X.mode().iloc[0])
    return pd.get_dummies(X, drop_first=True, dtype=float), Y


def _split(table: pd.DataFrame, num_covariates: int) -> Frames:
    table = table.astype(float)
    return table.iloc[:, :num_covariates], table.iloc[:, num_covariates:]


def _commonest(present: pd.DataFrame, count: int) -> pd.DataFrame:
    order = present.sum().sort_values(ascending=False, kind="stable").index
    return present[order[:count]].astype(float)


def mites(folder: Path | None) -> Frames:
    table = pd.read_csv(locate(folder, "data/mites.csv"))
    return pd.get_dummies(table.iloc[:, :5], drop_first=True, dtype=float), table.iloc[:, 5:]


def medical(folder: Path | None) -> Frames:
    return _split(pd.read_csv(locate(folder, "data/medical.csv")), 1449)


def butterfly_atlas(folder: Path | None) -> Frames:
    """The rows are indexed by their coordinates."""
    return _split(pd.read_csv(locate(folder, "data/butterfly_atlas.csv"), index_col=[0, 1]), 4)


def beetles(folder: Path | None) -> Frames:
    return _split(pd.read_csv(locate(folder, "data/beetles.csv")), 17)


def soil_microbes(folder: Path | None) -> Frames:
    return _split(pd.read_csv(locate(folder, "data/soil_microbes.csv"), index_col="Region"), 3)


def cow_microbes(folder: Path | None) -> Frames:
    """The rows are indexed by their depth."""
    table = pd.read_csv(locate(folder, "data/cow_microbes.csv"), index_col="reads")
    X = pd.get_dummies(table[["site", "time"]].astype(str), drop_first=True, dtype=float)
    return X, table.iloc[:, 2:].astype(float)


def norberg(folder: Path | None, taxon: str, split: str = "interpolation") -> tuple[Frames, Frames]:
    """The training rows and the test rows, indexed by their coordinates."""
    table = pd.read_csv(locate(folder, f"data/norberg_{taxon}.csv"), index_col=["coord1", "coord2"])
    table = table[table.split == split]
    X, Y, train = table.filter(regex="^x"), table.filter(regex="^y"), table.role == "train"
    X = pd.concat([X, X.pow(2).add_suffix(" squared")], axis=1)
    Y = Y.loc[:, Y[train].nunique() == 2].astype(float)
    return (X[train], Y[train]), (X[~train], Y[~train])


def first_fold(X: pd.DataFrame, Y: pd.DataFrame) -> tuple[Frames, Frames]:
    """The training rows and the held-out rows of fold 0."""
    held = np.arange(len(X)) % 5 == 0
    return (X[~held], Y[~held]), (X[held], Y[held])


def rand_health() -> Frames:
    """Visits to a doctor in the RAND Health Insurance Experiment, as statsmodels ships them."""
    from statsmodels.datasets import randhie

    table = randhie.load_pandas().data
    return table.drop(columns="mdvis"), table[["mdvis"]]


# The sets on which predictions are scored by AUC or R2.
PREDICTIVE = {
    "CKD": ckd,
    "CRC": crc,
    "birds": birds,
    "emotions": emotions,
    "cell cycle": cell_cycle,
    "eucalypts": eucalypts,
    "NHANES": nhanes,
    "fungi": fungi,
}


def folds(X: pd.DataFrame, Y: pd.DataFrame) -> Iterator[tuple[np.ndarray, ...]]:
    """Training X and Y, then held-out X and Y. Row i is in fold i mod 5."""
    for fold in range(5):
        held = np.arange(len(X)) % 5 == fold
        yield tuple(part.to_numpy(float)[rows] for rows in (~held, held) for part in (X, Y))
