"""Check the estimator's parameters, and put them in the form that fitting uses."""

import numbers
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_random_state

from ..infer import Request
from ..results import ModelOptions
from ..tables import Dataset, Rows, Table, WeightKind

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def check_choices(params: dict[str, Any]) -> None:
    """Refuse a value that a parameter with a few choices does not have."""
    _check_choice(params, "selection", ("sparse", "predictive", "posterior"))
    _check_choice(params, "weight_kind", ("auto", "frequency", "sampling"))
    _check_choice(params, "outcome_scale", ("residual", "marginal", None))
    for flag in ("compositional", "diagonal", "impute", "progress"):
        _check_choice(params, flag, (False, True))


def read_prior(params: dict[str, Any], dataset: Dataset) -> ModelOptions:
    """The model's arguments other than its rates."""
    df = None if params["df"] == np.inf else params["df"]
    diagonal = bool(params["diagonal"])
    return ModelOptions(
        params["theta_prior"], params["eta_prior"], diagonal, dataset.unpenalized, df
    )


def read_request(params: dict[str, Any], dataset: Dataset) -> Request:
    """What the estimator's parameters ask of tuning, on the scale of ``dataset.tensors``."""
    diagonal, spread = _rates(params, "diagonal_penalty", allow_zero=True), dataset.scaling.z_scale
    units = {"residual": None, "marginal": [1.0] * len(spread), None: (1 / spread).tolist()}
    return Request(
        params["selection"],
        *_spike_and_slab(params, "lambda0", "lambda1"),
        *_spike_and_slab(params, "xi0", "xi1"),
        None if diagonal is None else diagonal[0],
        units[params["outcome_scale"]],
        dataset.outcomes.names,
    )


def resolve_weight_kind(params: dict[str, Any], rows: Rows) -> WeightKind:
    """Given penalties are meant for the weights as they are."""
    if params["weight_kind"] != "auto":
        return params["weight_kind"]
    return rows.weight_kind() if has_automatic_penalties(params) else "frequency"


def has_automatic_penalties(params: dict[str, Any]) -> bool:
    """Whether the coefficients' spike is tuned or learned, and not given."""
    return _rates(params, "lambda0", allow_path=True) is None


def resolve_seed(random_state: Any) -> int:
    """An integer seed. None gives a fresh one, without touching NumPy's global state."""
    if isinstance(random_state, numbers.Integral):
        if not 0 <= int(random_state) < 2**32:
            raise ValueError(f"random_state must be between 0 and 2**32 - 1, got {random_state}")
        return int(random_state)
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return int(check_random_state(random_state).randint(2**31))


def resolve_device(device: Any, X: Table) -> torch.device:
    """The device asked for, or else the one that ``X`` is on."""
    if device is None:
        return X.device or torch.device("cpu")
    try:
        resolved = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} is not available on this machine: {reason}") from None
    return resolved


def resolve_dtype(dtype: Any) -> torch.dtype | None:
    """The dtype asked for, if any."""
    if dtype is None:
        return None
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in _DTYPES:
        raise ValueError(f"dtype must be None or one of {list(_DTYPES)}, got {dtype!r}")
    return _DTYPES[name]


def _check_choice(params: dict[str, Any], name: str, choices: tuple[object, ...]) -> None:
    if not any(np.ndim(params[name]) == 0 and params[name] == choice for choice in choices):
        raise ValueError(f"{name} must be one of {list(choices)}, got {params[name]!r}")


def _spike_and_slab(
    params: dict[str, Any], spike: str, slab: str
) -> tuple[list[float] | None, float | None]:
    path, given = _rates(params, spike, allow_path=True), _rates(params, slab)
    rate = 1.0 if given is None else given[0]
    if path is not None and min(path) <= rate:
        raise ValueError(
            f"the spike must be sharper than the slab, so {spike} must be above {slab}; "
            f"got {spike}={params[spike]} and {slab}={rate:g}"
        )
    return path, None if given is None else rate


def _rates(
    params: dict[str, Any], name: str, allow_path: bool = False, allow_zero: bool = False
) -> list[float] | None:
    value = params[name]
    if isinstance(value, str) and value == "auto":
        return None
    try:
        rates = np.asarray(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        rates = np.array(np.nan)
    in_range = np.isfinite(rates) & ((rates >= 0) if allow_zero else (rates > 0))
    if rates.ndim > allow_path or rates.size == 0 or not in_range.all():
        kind = f"a {'non-negative' if allow_zero else 'positive'} number"
        raise ValueError(
            f"{name} must be 'auto', {kind}{' or a sequence of them' * allow_path}; got {value!r}"
        )
    return np.atleast_1d(rates).tolist()
