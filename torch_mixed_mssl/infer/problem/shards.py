"""Sums over rows that are spread across processes."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch.distributed
from torch import Tensor


@dataclass(frozen=True)
class Shards:
    """The processes that share the rows. Without a group, there is only this one.

    Every decision of the optimiser follows from reduced values, so all ranks take the same steps.
    """

    group: "torch.distributed.ProcessGroup | None" = None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else torch.distributed.get_rank(self.group)

    @property
    def size(self) -> int:
        return 1 if self.group is None else torch.distributed.get_world_size(self.group)

    def sum(self, local: Tensor) -> Tensor:
        """The sum of ``local`` over all ranks."""
        if self.group is None:
            return local
        total = local.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total, group=self.group)
        return total

    def gather(self, local: Any) -> list[Any]:
        """Every rank's ``local``, in order."""
        gathered = [local] * self.size
        if self.group is not None:
            torch.distributed.all_gather_object(gathered, local, group=self.group)
        return gathered

    def join(self, local: Tensor) -> Tensor:
        """All ranks' rows, which are the last dimension of ``local``."""
        if self.group is None:
            return local
        return torch.cat([part.to(local.device) for part in self.gather(local.cpu())], -1)

    def first(self, local: Tensor) -> Tensor:
        """Rank 0's ``local``."""
        return local if self.group is None else self.gather(local.cpu())[0].to(local.device)

    def require_equal(self, describe: Callable[[], Mapping[str, object]]) -> None:
        """Raise on every rank unless all describe the same. One process has no need to."""
        if self.size == 1:
            return
        with self.failing_together():
            own = {name: _digest(value) for name, value in describe().items()}
        first, *others = self.gather(own)
        for rank, other in enumerate(others, 1):
            for name in first | other:
                if first.get(name) != other.get(name):
                    raise ValueError(
                        f"ranks 0 and {rank} disagree on {name}: {first.get(name)} and "
                        f"{other.get(name)}. Only their rows may differ."
                    )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every rank if the block, which must not communicate, raises on any."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise RuntimeError(f"rank {rank} could not start the fit. {message}")


def _digest(value: object) -> str:
    """Short text that is the same only for equal values, wherever their tensors are."""
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_digest, value))})"
    if not isinstance(value, Tensor | np.ndarray):
        return repr(value)
    array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
    if array.size <= 4:
        return str(array.squeeze().tolist())
    return f"{array.size} values with hash {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"
