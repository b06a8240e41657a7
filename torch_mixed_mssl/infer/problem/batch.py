"""Select and join the members of a batch of problems.

Whatever varies by member lives in (nested) named tuples of tensors, whose first dimension is the
batch, or 1 if it is shared. Any other object is the same for all members and passes through.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def select(tree: Tree, members: Tensor) -> Tree:
    """The given members, in that order; shared tensors stay shared."""
    return _map(lambda leaf: leaf if len(leaf) == 1 else leaf.index_select(0, members), tree)


def first(tree: Tree, size: int = 1) -> Tree:
    """A batch of only the first members."""
    return _map(lambda leaf: leaf[:size], tree)


def repeat(tree: Tree, size: int) -> Tree:
    """Give shared tensors a full batch dimension, without copying."""
    return _map(
        lambda leaf: leaf if len(leaf) == size else leaf.expand(size, *leaf.shape[1:]), tree
    )


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join full batches. A field that any of them lacks is None in the result."""
    return trees[0] if len(trees) == 1 else _map(lambda *leaves: torch.cat(leaves), *trees)


def choose(mask: Tensor, chosen: Tree, others: Tree) -> Tree:
    """From two full batches, ``chosen`` for the members in ``mask`` ``(K,)``."""
    return _map(lambda x, y: x.where(mask.view(-1, *[1] * (x.dim() - 1)), y), chosen, others)


def _map(function: Callable[..., Tensor], *trees: Any) -> Any:
    if any(tree is None for tree in trees):
        return None
    if isinstance(trees[0], Tensor):
        return function(*trees)
    if hasattr(trees[0], "_fields"):
        return type(trees[0])(*(_map(function, *fields) for fields in zip(*trees, strict=True)))
    return trees[0]
