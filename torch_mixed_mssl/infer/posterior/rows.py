"""The rows whose latent outcomes are drawn. A row that counts w times has w copies."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.gaussian.samplers import Unlinked
from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Covariates, Design, Observations, Shards
from ..reading import Hierarchy

# A table whose weights sum to more than this many nodes, and which can have at least the second
# number for each row, is integrated by quadrature.
_MAX_NODES, _MIN_NODES = 2**14, 64


@dataclass(frozen=True)
class LatentRows:
    """N copies of the n rows. Those of one row lie together, and share its weight equally.

    Attributes:
        source: ``(N,)``, the row that each stands for; None if that is itself.
        num_nodes: How many nodes each row has, if they are those of a quadrature rule.
        is_whole: Whether each latent value counts once or not at all, which makes draws exact.
        is_inflated: Whether the weights are too large for the chains' spreads to be right.
        runs: The outcomes that are not a point in every row, for a Gibbs sweep.
        one_sided: For each outcome, whether no row has two finite bounds.
    """

    observations: Observations
    weights: Tensor  # (N,); 0 in a row without outcomes
    source: Tensor | None
    num_nodes: int | None
    is_whole: bool
    is_inflated: bool
    runs: list[Unlinked]
    one_sided: list[bool]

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
        is_whole = bool(((weights == 0) | (weights == 1) | ~has_latent).all())
        runs = [Unlinked(slice(k, k + 1)) for k in observations.latent.tolist()]
        one_sided = (lower.isinf() | upper.isinf()).all(1).tolist()
        return cls(observations, weights, source, num_nodes, is_whole, excess > 1, runs, one_sided)

    def copied(self, values: Tensor) -> Tensor:
        """``(..., n or 1) -> (..., N or 1)``."""
        if self.source is None or values.shape[-1] == 1:
            return values
        return values.index_select(-1, self.source)
