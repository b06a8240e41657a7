"""Estimate the memory of a fit, and refuse one that cannot have it."""

import os
from pathlib import Path

import torch

from .design import keeps_gram

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_CHAIN_ELEMENTS = 2**22


def num_chains_for(num_latent_values: int) -> int:
    """Many chains save operations on small data, and few save memory on large."""
    return next((c for c in (16, 8) if c * num_latent_values <= _CHAIN_ELEMENTS), 4)


def bytes_per_member(n: int, p: int, q: int, num_latent: int, size: int, chains: int) -> int:
    """Peak bytes for each problem of a batch, from the tensors that an iteration holds at once."""
    gram = p * p if keeps_gram(1, n, p, size) else min(p, 2 * n) * (n + min(p, 2 * n))
    return size * (n * (12 * q + 8 * num_latent * chains) + 20 * p * q + 2 * gram) + 8 * 30 * q * q


def require_memory(
    n: int,
    p: int,
    q: int,
    num_latent: int,
    dtype: torch.dtype,
    device: torch.device,
    batch: int = 1,
) -> None:
    """Raise a ``MemoryError`` if a batch of fits cannot fit on ``device``."""
    member = bytes_per_member(n, p, q, num_latent, dtype.itemsize, num_chains_for(n * num_latent))
    needed = n * p * dtype.itemsize + batch * member
    require_bytes(needed, device, f"a fit with n={n:,}, p={p:,} and q={q:,}")


def require_bytes(needed: int, device: torch.device, what: str) -> None:
    """Raise a ``MemoryError`` that gives the estimate, if ``device`` has less memory than that."""
    capacity = _capacity(device)
    if capacity is not None and needed > capacity:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, but {device} has "
            f"{capacity / 1e9:,.1f} GB. Use float32, less data, or several processes."
        )


def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return None
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical
