"""Sums over rows that are spread across processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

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
