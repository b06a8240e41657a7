"""The rows whose latent outcomes are drawn. A row that counts w times has w copies."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Covariates, Design, Observations, Shards
from ..reading import Hierarchy

# A table whose weights sum to more than this many nodes, and which can have at least the second
# number for each row, is integrated by quadrature.
_MAX_NODES, _MIN_NODES = 2**14, 64


class HalfLines(NamedTuple):
    """The m outcomes of which no row has two finite bounds, or knots."""

    outcomes: Tensor  # (m,)
    bounds: Tensor  # (m, N)
    signs: Tensor  # (m, N): 1 where the latent value is above its bound, else -1


@dataclass(frozen=True)
class LatentRows:
    """N copies of the n rows. Those of one row lie together, and share its weight equally.

    Attributes:
        source: ``(N,)``, the row that each stands for; None if that is itself.
        num_nodes: How many nodes each row has, if they are those of a quadrature rule.
        is_whole: Whether each latent value counts once or not at all, which makes draws exact.
        is_inflated: Whether the weights are too large for the chains' spreads to be right.
        open: For each other outcome that has any, the copies that are not points; None for all.
    """

    observations: Observations
    weights: Tensor  # (N,); 0 in a row without outcomes
    source: Tensor | None
    num_nodes: int | None
    is_whole: bool
    is_inflated: bool
    half_lines: HalfLines | None
    open: dict[int, Tensor | None]

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "LatentRows":
        lower, upper, knots = hierarchy.lower, hierarchy.upper, hierarchy.knots
        weights = hierarchy.row_weights.double() * (lower.isfinite() | upper.isfinite()).any(0)
        if not hierarchy.row_weights.sum() > 0:
            raise ValueError("every row has weight 0, so there is nothing to fit")
        has_latent = (lower < upper).any(0) | (hierarchy.df is not None)
        n, wanted = len(weights), weights * has_latent
        # Otherwise rows are copied as far as time and memory allow.
        most = max(2 * n, min(4 * _MAX_NODES, 8 * BLOCK_ELEMENTS // max(hierarchy.X.shape[1], 1)))
        excess, num_nodes, source = float(wanted.sum()) / most, None, None
        counts = (wanted / max(excess, 1)).round().clamp(min=1)
        if wanted.sum() > _MAX_NODES >= n * _MIN_NODES and hierarchy.df is None:
            num_nodes = 2 ** ((_MAX_NODES // n).bit_length() - 1)
            counts, excess = torch.full_like(counts, num_nodes), float(wanted.max()) / num_nodes**2
        if counts.max() > 1:
            source = torch.repeat_interleave(counts.long())
            lower, upper, weights = lower[:, source], upper[:, source], (weights / counts)[source]
            has_latent = has_latent[source]
            if knots is not None:
                bases = {"lower": knots.lower[:, source], "upper": knots.upper[:, source]}
                knots = dataclasses.replace(knots, **bases)
        design = Design.of(Covariates.of(weights[:, None], False, Shards()), weights[None])
        observations = Observations.of(lower, upper, None, knots, design, hierarchy.df)
        latent, is_open = observations.latent.tolist(), lower < upper
        knotted = () if knots is None else knots.outcomes.tolist()
        bound, sign = lower.where(upper.isinf(), upper), 2 * upper.isinf().to(weights) - 1
        is_wide = (lower.isinf() | upper.isinf()).all(1).tolist()
        is_whole = bool(((weights == 0) | (weights == 1) | ~has_latent).all())
        wide = [k for k in latent if is_wide[k] and is_whole and k not in knotted]
        index = torch.tensor(wide, dtype=torch.long, device=weights.device)
        return cls(
            observations,
            weights,
            source,
            num_nodes,
            is_whole,
            excess > 1,
            HalfLines(index, bound[index], sign[index].float()) if wide else None,
            {
                k: None if is_open[k].all() else is_open[k].nonzero()[:, 0]
                for k in latent
                if k not in wide
            },
        )

    def copied(self, values: Tensor) -> Tensor:
        """``(..., n or 1) -> (..., N or 1)``."""
        if self.source is None or values.shape[-1] == 1:
            return values
        return values.index_select(-1, self.source)
