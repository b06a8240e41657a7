"""Check the estimator's parameters, and put them in the form that fitting uses."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_random_state

from ..tables import Table

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Settings:
    """Penalties that are "auto" are None here, except the slabs, whose rate is then 1."""

    predictive: bool
    free_slab: bool
    lambda0: np.ndarray | None
    lambda1: float
    xi0: np.ndarray | None
    xi1: float
    diagonal_penalty: float | None
    outcome_scale: str | None
    seed: int

    @classmethod
    def of(cls, params: dict[str, Any]) -> "Settings":
        _check_choice(params, "selection", ("sparse", "predictive"))
        _check_choice(params, "outcome_scale", ("residual", "marginal", None))
        for flag in ("diagonal", "impute", "progress"):
            _check_choice(params, flag, (False, True))
        lambda0, lambda1 = _spike_and_slab(params, "lambda0", "lambda1")
        xi0, xi1 = _spike_and_slab(params, "xi0", "xi1")
        diagonal = _rates(params, "diagonal_penalty", allow_zero=True)
        return cls(
            params["selection"] == "predictive",
            _rates(params, "lambda1") is None,
            lambda0,
            lambda1,
            xi0,
            xi1,
            None if diagonal is None else float(diagonal[0]),
            params["outcome_scale"],
            resolve_seed(params["random_state"]),
        )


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
        return X.data.device if isinstance(X.data, torch.Tensor) else torch.device("cpu")
    try:
        resolved = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} is not available on this machine: {reason}") from None
    return resolved


def resolve_dtype(dtype: Any, X: torch.Tensor) -> torch.dtype:
    """The dtype asked for, or else that of ``X``."""
    if dtype is None:
        return X.dtype
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in _DTYPES:
        raise ValueError(f"dtype must be None or one of {list(_DTYPES)}, got {dtype!r}")
    return _DTYPES[name]


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    return (1 - level) / 2, (1 + level) / 2


def _check_choice(params: dict[str, Any], name: str, choices: tuple[object, ...]) -> None:
    if not any(np.ndim(params[name]) == 0 and params[name] == choice for choice in choices):
        raise ValueError(f"{name} must be one of {list(choices)}, got {params[name]!r}")


def _spike_and_slab(
    params: dict[str, Any], spike: str, slab: str
) -> tuple[np.ndarray | None, float]:
    ladder, given = _rates(params, spike, allow_ladder=True), _rates(params, slab)
    rate = 1.0 if given is None else float(given[0])
    if ladder is not None and ladder.min() <= rate:
        raise ValueError(
            f"the spike must be sharper than the slab, so {spike} must be above {slab}; "
            f"got {spike}={params[spike]} and {slab}={rate:g}"
        )
    return ladder, rate


def _rates(
    params: dict[str, Any], name: str, allow_ladder: bool = False, allow_zero: bool = False
) -> np.ndarray | None:
    value = params[name]
    if isinstance(value, str) and value == "auto":
        return None
    try:
        rates = np.asarray(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        rates = np.array(np.nan)
    in_range = np.isfinite(rates) & ((rates >= 0) if allow_zero else (rates > 0))
    if rates.ndim > allow_ladder or rates.size == 0 or not in_range.all():
        kind = f"a {'non-negative' if allow_zero else 'positive'} number"
        raise ValueError(
            f"{name} must be 'auto', {kind}{' or a ladder' * allow_ladder}; got {value!r}"
        )
    return np.atleast_1d(rates)
