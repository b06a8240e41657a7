"""Arrays, tensors, sparse matrices and data frames, behind one interface."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ..ops.sparse import entries, is_sparse


@dataclass(frozen=True)
class Table:
    """Two-dimensional data, not yet interpreted and never written to.

    Attributes:
        data: A data frame, or a numeric array, tensor or sparse matrix.
        names: The column names, if the user gave any.
        index: The pandas row index, if there is one.
        flat: Whether the user's data had one dimension.
        device: That of the user's tensor, if it was one.
    """

    data: Any
    names: list[str] | None
    index: Any
    flat: bool
    device: torch.device | None = None

    @classmethod
    def read(cls, data: Any, what: str) -> "Table":
        """Wrap ``data``; ``what`` names it in errors."""
        data = pd.DataFrame(data) if type(data) is dict else data
        index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
        if type(data).__module__.partition(".")[0] == "polars":
            data = _from_polars(data)
        if isinstance(data, pd.Series):
            names = [str(data.name)] if data.name not in (None, "") else None
            return cls(data.to_frame(), names, index, flat=True)
        if isinstance(data, pd.DataFrame):
            names = [str(name) for name in data.columns]
            if repeated := sorted(set(pd.Index(names)[pd.Index(names).duplicated()])):
                raise ValueError(f"{what} has more than one column named {listing(repeated)}")
            _warn_if_unsplit(names, what)
            _check_sparse_fill(data, names, what)
            return cls(data, names, index, flat=False)
        device = data.device if isinstance(data, Tensor) else None
        data = _as_matrix(data, what)
        flat = data.ndim == 1
        data = data.reshape(-1, 1) if flat else data
        if isinstance(data, np.ndarray) and data.dtype.kind not in "biuf":
            data = pd.DataFrame(data).infer_objects()
        return cls(data, None, None, flat, device)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[0], self.data.shape[1]

    @property
    def labels(self) -> pd.Index:
        """What the user calls each row: its pandas label, or else its position."""
        return pd.RangeIndex(self.shape[0]) if self.index is None else self.index

    @property
    def is_sparse(self) -> bool:
        """Whether it is a sparse matrix, or a frame whose columns all leave out their zeros."""
        if not isinstance(self.data, pd.DataFrame):
            return sparse.issparse(self.data)
        kinds = set(self.data.dtypes)
        return bool(kinds) and all(
            isinstance(x, pd.SparseDtype) and x.fill_value == 0 for x in kinds
        )

    @property
    def num_stored(self) -> int:
        """How many entries take memory."""
        return self.as_sparse().nnz if self.is_sparse else self.shape[0] * self.shape[1]

    def as_sparse(self) -> Any:
        """The data as a SciPy matrix in COO format, if it :attr:`is_sparse`."""
        return self.data.tocoo() if sparse.issparse(self.data) else self.data.sparse.to_coo()

    def rows(self, selection: slice | np.ndarray) -> "Table":
        """Some of the rows."""
        is_frame = isinstance(self.data, pd.DataFrame)
        data = self.data.iloc[selection] if is_frame else self.data[selection]
        return Table(data, self.names, self.labels[selection], self.flat, self.device)

    def take_columns(self, selection: list[int]) -> "Table":
        """Some of the columns."""
        is_frame = isinstance(self.data, pd.DataFrame)
        data = self.data.iloc[:, selection] if is_frame else self.data[:, selection]
        names = None if self.names is None else [self.names[j] for j in selection]
        return Table(data, names, self.index, False, self.device)

    def columns(self) -> list[pd.Series]:
        """The columns, on the CPU."""
        data = self.data
        if not isinstance(data, pd.DataFrame):
            data = data.toarray() if sparse.issparse(data) else data
            data = pd.DataFrame(data.cpu().numpy() if isinstance(data, Tensor) else data)
        return [column for _, column in data.set_axis(self.labels).items()]

    def matched(self, names: Sequence[str], what: str) -> "Table":
        """The named columns of a data frame, in that order."""
        place = {name: index for index, name in enumerate(self.names or [])}
        if absent := [name for name in names if name not in place]:
            raise ValueError(f"{what} lacks columns that were there in fit: {listing(absent)}")
        if self.names == list(names):
            return self
        return Table(self.data.iloc[:, [place[n] for n in names]], list(names), self.index, False)


def check_aligned(**tables: Table | None) -> None:
    """Refuse tables whose numbers of rows, or whose pandas indexes, differ."""
    given = {name: table for name, table in tables.items() if table is not None}
    if len({table.shape[0] for table in given.values()}) > 1:
        counts = ", ".join(f"{name} has {table.shape[0]}" for name, table in given.items())
        raise ValueError(f"Found inconsistent numbers of samples (rows): {counts}")
    indexed = [(name, table.index) for name, table in given.items() if table.index is not None]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"the row indexes of {indexed[0][0]} and {name} disagree. Align them, or call "
                "reset_index(drop=True) on both if the rows do match by position."
            )


def find_column(key: object, names: Sequence[str], complaint: str) -> int:
    """The index of the column that a name or an index stands for."""
    if str(key) in names:
        return names.index(str(key))
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return int(key)
    raise ValueError(f"{complaint}; the columns are {listing(names)}")


def listing(items: Sequence[object], most: int = 30) -> str:
    """Items for a message, cut short if they are many."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def in_rows(labels: pd.Index, mask: Any) -> str:
    """Where ``mask`` ``(n,)`` holds, for a message: ``in row 7 and 2 more``."""
    found = labels[np.asarray(mask, dtype=bool)]
    return f"in row {found[:1].tolist()[0]!r}" + f" and {len(found) - 1} more" * (len(found) > 1)


def warn(message: str) -> None:
    """Warn about the user's data, pointing at the user's line of code."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _warn_if_unsplit(names: Sequence[str], what: str) -> None:
    for separator in ";\t|":
        if len(names) == 1 and names[0].count(separator) > 1:
            warn(
                f"{what} has one column, named {names[0]!r}. If that is a file's whole header, "
                f"read it again with sep={separator!r} and perhaps decimal=','."
            )


def _check_sparse_fill(frame: pd.DataFrame, names: Sequence[str], what: str) -> None:
    """pandas 3.0 gives a sparse matrix's zeros back as NaN, and then none of them is stored."""
    if not any(isinstance(kind, pd.SparseDtype) for kind in set(frame.dtypes)):
        return
    arrays = {name: column.array for name, (_, column) in zip(names, frame.items(), strict=True)}
    gappy = {
        name: array
        for name, array in arrays.items()
        if isinstance(array.dtype, pd.SparseDtype) and pd.isna(array.fill_value)
    }
    suspects = [name for name, array in gappy.items() if array.npoints < len(array)]
    if not suspects or any((array.sp_values == 0).any() for array in gappy.values()):
        return
    message = (
        f"the sparse columns {listing(suspects, 5)} of {what} are NaN wherever nothing is stored, "
        "as DataFrame.sparse.from_spmatrix leaves them in pandas 3.0. If those entries are zeros, "
        f"pass {what}.fillna(0) or the SciPy matrix; if they are missing, make the columns dense."
    )
    if what == "X":
        raise ValueError(message)
    warn(message)


def _as_matrix(data: Any, what: str) -> Any:
    if isinstance(data, Tensor):
        data = data.detach().float() if data.dtype == torch.bfloat16 else data.detach()
        if is_sparse(data) and data.dim() == 2 and data.dense_dim() == 0:
            rows, columns, values = (part.cpu().numpy() for part in entries(data))
            data = sparse.csr_array((values, (rows, columns)), data.shape)
        elif is_sparse(data):
            data = data.to_dense()
    elif sparse.issparse(data):
        data = sparse.csr_array(data)
    elif np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    else:
        array = np.asarray(data)
        # NumPy would turn the numbers and NaNs in a list with text into text.
        data = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
    if data.ndim not in (1, 2):
        raise ValueError(f"{what} must have one or two dimensions, got shape {tuple(data.shape)}")
    if data.is_complex() if isinstance(data, Tensor) else data.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in {what}")
    return data


def _from_polars(data: Any) -> Any:
    """Column by column, since ``to_pandas`` needs pyarrow."""
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    kind = type(data.dtype).__name__
    if kind == "Enum":
        categories = data.dtype.categories.to_list()
        return pd.Series(pd.Categorical(data.to_list(), categories, ordered=True), name=data.name)
    return pd.Series(
        data.to_numpy(), name=data.name, dtype="category" if kind == "Categorical" else None
    )
