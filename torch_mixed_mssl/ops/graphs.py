"""Graphs on q nodes, given as symmetric ``(q, q)`` matrices."""

import torch
from torch import Tensor


def components(adjacent: Tensor) -> list[Tensor]:
    """A mask's connected components of two nodes or more, as indices ``(count, size)`` by size."""
    members: dict[int, list[int]] = {}
    for k, other in adjacent.triu(1).nonzero().tolist():
        first, second = members.setdefault(k, [k]), members.setdefault(other, [other])
        if first is not second:
            first += second
            members.update(dict.fromkeys(second, first))
    by_size: dict[int, list[list[int]]] = {}
    for k, group in members.items():
        if k == group[0]:
            by_size.setdefault(len(group), []).append(sorted(group))
    return [torch.tensor(groups, device=adjacent.device) for groups in by_size.values()]


def spanning_forest(weights: Tensor) -> Tensor:
    """Mask of the heaviest forest among the positive ``weights``, by Boruvka's algorithm."""
    size = len(weights)
    tree = nodes = torch.arange(size, device=weights.device)
    chosen = torch.zeros_like(weights, dtype=torch.bool)
    for _ in range(size.bit_length()):
        weights = weights * (tree[:, None] != tree)
        best, partner = weights.max(1)
        heaviest = torch.zeros_like(best).scatter_reduce(0, tree, best, "amax")
        leads = (best == heaviest[tree]) & (best > 0)
        if not leads.any():
            break
        chosen[nodes[leads], partner[leads]] = True
        # Each tree points to the one that it joins. Of two that choose each other, the first stays.
        parent = nodes.index_put((tree[leads],), tree[partner[leads]])
        parent = parent.where((parent[parent] != nodes) | (parent < nodes), nodes)
        for _ in range(size.bit_length()):
            parent = parent[parent]
        tree = parent[tree]
    return chosen | chosen.mT
