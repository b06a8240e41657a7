"""Keep a caller's global settings from changing what a computation gives."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor where it is, and anything else on the CPU, whatever torch's default device."""
    device = value.device if isinstance(value, Tensor) else "cpu"
    return torch.as_tensor(value, dtype=dtype, device=device)


def own_stream(seed: int) -> int:
    """A seed whose numbers are not those of ``seed``, with which the data may have been drawn."""
    return int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """``cumsum``, which on CUDA has no deterministic form. If one is asked for, this doubles."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    size, step = values.shape[dim], 1
    while step < size:
        later = values.narrow(dim, step, size - step) + values.narrow(dim, 0, size - step)
        values, step = torch.cat([values.narrow(dim, 0, step), later], dim), 2 * step
    return values


def median(values: Tensor, dim: int) -> Tensor:
    """Likewise, ``median`` along a dimension that is not empty."""
    return values.sort(dim).values.select(dim, (values.shape[dim] - 1) // 2)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 products off, and afterwards put both back as they were.

    Their rounding is above the tolerance of a fit, which would then never converge.
    """
    kinds = {"cpu", "cuda", getattr(torch.accelerator.current_accelerator(), "type", "cpu")}
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, kinds):
            torch.set_autocast_enabled(kind, False)
            stack.callback(torch.set_autocast_enabled, kind, True)
        stack.enter_context(_EXACT_PRODUCTS)
        yield


class _ExactProducts:
    """The setting belongs to the process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
            found = [(backend, backend.fp32_precision) for backend in backends]
            if all(precision in ("none", "ieee") for _, precision in found):
                return
            for backend, precision in found:
                self._restore.callback(setattr, backend, "fp32_precision", precision)
            # Torch has an older switch too, which it refuses to read if the two were mixed.
            with suppress(RuntimeError):
                older = torch.get_float32_matmul_precision()
                self._restore.callback(torch.set_float32_matmul_precision, older)
                torch.set_float32_matmul_precision("highest")
            for backend in backends:
                backend.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


_EXACT_PRODUCTS = _ExactProducts()
