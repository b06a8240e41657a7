"""The saved format: a NumPy ``.npz`` archive of arrays and one JSON document, without pickle.

docs/api.md describes it. A change to a saved class needs a new version and a migration here.
Versions 2 and 3 added fields and parameters, which an older file takes at their defaults, and
version 3 renamed one class.
"""

import inspect
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from sklearn import model_selection

from ..community import CommunityPrior
from ..links import Link
from ..random_effects import SAVED_CLASSES
from ..tables import Composition, CovariateSchema, OutcomeSchema, Scaling, as_label
from .archive import Archive, check_record
from .community import FittedCommunity
from .posterior import KeptPosterior
from .record import ModelOptions, Penalties, PenaltyPath, Record

FORMAT, VERSION = "torch_mixed_mssl.MixedMSSL", 3
_MAX_DEPTH = 32  # a real document has about 8
_Model = TypeVar("_Model")
_RECORDS = {
    kind.__name__: kind
    for kind in (
        CommunityPrior,
        Composition,
        CovariateSchema,
        FittedCommunity,
        KeptPosterior,
        OutcomeSchema,
        Penalties,
        PenaltyPath,
        ModelOptions,
        Record,
        Scaling,
        *SAVED_CLASSES,
    )
} | {"Prior": ModelOptions}


def save(path: str | os.PathLike[str], params: dict[str, Any], record: Record) -> None:
    """Write a new file beside ``path`` and rename it, so a failure leaves the old one."""
    arrays: dict[str, np.ndarray] = {}
    encoded = {}
    for name, value in params.items():
        try:
            encoded[name] = _encode(value, arrays)
        except TypeError as error:
            raise TypeError(
                f"cannot save {name}: {error}. Change it with set_params first."
            ) from None
    document = {
        "format": FORMAT,
        "version": VERSION,
        "params": encoded,
        "record": _encode(record, arrays),
    }
    arrays["document"] = np.frombuffer(json.dumps(document).encode(), dtype=np.uint8)
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: its folder does not exist")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], build: Callable[[dict[str, Any], Record], _Model]) -> _Model:
    """What ``build`` makes of the estimator's parameters and its fit."""
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            document = json.loads(archive.document())
            if document["format"] != FORMAT:
                raise ValueError(f"its format is {document['format']!r:.100}")
            if type(version := document["version"]) is not int or version < 1:
                raise ValueError(f"its version is {version!r:.100}")
            if version <= VERSION:
                params = {name: _decode(x, archive) for name, x in document["params"].items()}
                return build(params, check_record(_decode(document["record"], archive), archive))
        except (MemoryError, _UnknownLinkError):
            raise
        except Exception as error:  # a file from elsewhere can upset any line that reads it
            reason = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise ValueError(
                f"{path} is truncated, damaged or not a saved MixedMSSL: {reason!s:.500}"
            ) from None
    raise ValueError(
        f"{path} has format version {version}, which is newer than this release reads "
        f"(up to {VERSION}); upgrade torch_mixed_mssl"
    )


class _UnknownLinkError(ValueError):
    """The file is sound, but names a class of its user's that has not been defined."""


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for ``value``, in which anything but a scalar or a list is ``{tag: content}``."""

    def fields(mapping: Mapping[str, Any]) -> dict[str, Any]:
        return {name: _encode(item, arrays) for name, item in mapping.items()}

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor):
        return {"tensor": _encode(value.detach().cpu().numpy(), arrays)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays[key := f"array_{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, pd.Categorical):
        levels = [as_label(label) for label in value.categories]
        return {"categorical": _encode([value.codes, levels, bool(value.ordered)], arrays)}
    if isinstance(value, pd.DataFrame):
        labels = [[as_label(label) for label in axis] for axis in value.axes]
        if not all(dtype.kind in "iuf" for dtype in value.dtypes):
            return {"table": _encode([[_cells(x) for _, x in value.items()], *labels], arrays)}
        return {"frame": _encode([value.to_numpy(float), *labels], arrays)}
    if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    if isinstance(value, Link):
        return {"link": [_link_name(type(value)), fields(vars(value))]}
    name = type(value).__name__
    if _RECORDS.get(name) is type(value):
        return {"record": [name, fields(vars(value))]}
    if getattr(model_selection, name, None) is type(value) and hasattr(value, "split"):
        settings = vars(value) | getattr(value, "cvargs", {})
        arguments = inspect.signature(type(value)).parameters
        return {
            "splitter": [name, fields({argument: settings[argument] for argument in arguments})]
        }
    if isinstance(value, np.random.RandomState):
        return {"random_state": _encode(value.get_state(), arrays)}
    if isinstance(value, torch.device | torch.dtype | np.dtype) or value in (
        np.float32,
        np.float64,
    ):
        return getattr(value, "__name__", str(value)).removeprefix("torch.")
    raise TypeError(f"a {name} has no saved form")


def _cells(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    return [None if pd.isna(value) else as_label(value) for value in column]


def _decode(value: Any, archive: Archive, depth: int = 0) -> Any:
    def inner(item: Any) -> Any:
        return _decode(item, archive, depth + 1)

    if depth > _MAX_DEPTH:
        raise ValueError(f"its document is nested more than {_MAX_DEPTH} deep")
    if isinstance(value, list):
        return [inner(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    match tag:
        case "array":
            return archive.array(content)
        case "tensor":
            return torch.from_numpy(inner(content))
        case "frame":
            values, index, columns = inner(content)
            if not isinstance(values, np.ndarray) or values.shape != (len(index), len(columns)):
                raise ValueError("a frame has other values than one for each pair of its labels")
            return pd.DataFrame(values, index, columns)
        case "categorical":
            return pd.Categorical.from_codes(*inner(content))
        case "table":
            cells, index, columns = inner(content)
            if not all(isinstance(column, list | pd.Categorical) for column in cells):
                raise ValueError("a table has a column that is no list")
            return pd.DataFrame(dict(enumerate(cells)), index).set_axis(columns, axis=1)
        case "tuple":
            return tuple(inner(content))
        case "dict":
            return dict(inner(content))
        case "random_state":
            random_state = np.random.RandomState()
            random_state.set_state(inner(content))
            return random_state
    name, fields = content[0], {key: inner(item) for key, item in content[1].items()}
    if tag == "link":
        link = object.__new__(_find_link(name))
        vars(link).update(fields)
        return link
    if tag == "splitter" and hasattr(splitter := getattr(model_selection, name), "split"):
        return splitter(**fields)
    return _RECORDS[name](**fields)


def _link_name(kind: type) -> str:
    """Built-in links go by class name, so that they can move between modules."""
    is_built_in = kind.__module__.startswith(Link.__module__.partition(".")[0] + ".")
    return kind.__name__ if is_built_in else f"{kind.__module__}.{kind.__qualname__}"


def _find_link(name: str) -> type[Link]:
    """A link class that is already defined. Nothing is imported on a file's say-so."""
    kinds = list(_subclasses(Link))
    matches = [kind for kind in kinds if _link_name(kind) == name] or [
        kind for kind in kinds if "." in _link_name(kind) and name.endswith(f".{kind.__name__}")
    ]
    if not matches:
        raise _UnknownLinkError(
            f"this model uses the link class {name}; define or import it before loading"
        )
    return matches[-1]


def _subclasses(kind: Any) -> Iterator[type[Link]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
