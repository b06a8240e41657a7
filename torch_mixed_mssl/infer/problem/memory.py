"""Estimate the memory of a fit, and refuse one that cannot have it."""

import os
from pathlib import Path

import torch

from ...ops.shapes import BLOCK_ELEMENTS
from ...ops.sparse import num_stored
from .problem import Problem

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def num_chains_for(num_latent_values: int) -> int:
    """Many chains save operations on small data, and few save memory on large."""
    return 8 if 8 * num_latent_values <= BLOCK_ELEMENTS else 4


def bytes_per_member(n: int, p: int, q: int, num_latent: int, size: int, chains: int) -> int:
    """Peak bytes for each problem of a batch, from the tensors that an iteration holds at once."""
    gram = min(p * p, 8 * BLOCK_ELEMENTS)
    return size * (12 * n * q + 20 * p * q + 2 * gram) + 32 * n * num_latent * chains + 240 * q * q


def require_memory(
    n: int,
    p: int,
    q: int,
    num_latent: int,
    dtype: torch.dtype,
    device: torch.device,
    stored: int,
    batch: int = 1,
) -> None:
    """Raise a ``MemoryError`` unless ``device`` holds the ``stored`` entries of X and the fits."""
    member = bytes_per_member(n, p, q, num_latent, dtype.itemsize, num_chains_for(n * num_latent))
    needed = stored * dtype.itemsize + batch * member
    require_bytes(needed, device, f"a fit with n={n:,}, p={p:,} and q={q:,}")


def require_room_for_batch(problem: Problem, batch: int) -> None:
    """The same, for ``batch`` members like ``problem``."""
    (q, n), covariates = problem.observations.lower.shape, problem.design.covariates
    like, num_latent = covariates.center, len(problem.observations.latent)
    with covariates.shards.failing_together():
        stored = num_stored(covariates.columns)
        require_memory(n, len(like), q, num_latent, like.dtype, like.device, stored, batch)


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
