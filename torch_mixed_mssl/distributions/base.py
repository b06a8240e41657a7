"""The base class of this package's distributions."""

import copy
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Size, Tensor

from ..ops.shapes import broadcast_shapes


class BaseDistribution(TorchDistribution):
    """A distribution whose parameters are stored as given, and broadcast only when used.

    ``expand`` therefore keeps both the type and the very tensors that the program passed in,
    which is how ``MCECM`` tells which site feeds which argument.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        batch_shape = Size(batch_shape)
        if broadcast_shapes(self.batch_shape, batch_shape) != batch_shape:
            raise ValueError(f"cannot expand batch shape {self.batch_shape} to {batch_shape}")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        return expanded

    def _full(self, result: Tensor) -> Tensor:
        """Broadcast a result with one entry for each batch member to the batch shape."""
        return result.expand(broadcast_shapes(result.shape, self.batch_shape))

    def _check(self, value: Tensor) -> None:
        if self._validate_args:
            self._validate_sample(value)


def as_tensors(*values: Tensor | float) -> tuple[Tensor, ...]:
    """Turn numbers into tensors like the first tensor given, without broadcasting."""
    like = next((value for value in values if isinstance(value, Tensor)), torch.zeros(()))
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    return tuple(
        value
        if isinstance(value, Tensor) and value.is_floating_point()
        else torch.as_tensor(value, dtype=dtype, device=like.device)
        for value in values
    )


def widened(like: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
    """The parameters in the dtype of ``like``, where that is the more precise one."""
    return tuple(x.to(torch.promote_types(x.dtype, like.dtype)) for x in parameters)
