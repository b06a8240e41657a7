"""What the other rows say of a row's effect, and what the row then says itself.

Without its own outcomes, a row's effect is normal: the cavity. Its covariance adds to that of the
row's residuals. The E step takes one precision for all rows, so it gets the typical sum, and each
row's bounds are scaled by how far its own variances differ from that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Problem, State


class RowInformation(NamedTuple):
    """The curvature of row i's log likelihood: ``correlation``, scaled to ``diagonal[..., i]``."""

    diagonal: Tensor  # (K, q, n)
    correlation: Tensor | None = None  # (K, q, q) in float64; None is the identity
    root: Tensor | None = None  # of the diagonal, with a correlation

    def times(self, move: Tensor) -> Tensor:
        """How far the score falls when the latent mean makes this ``move``, ``(K, q, n)``."""
        if self.correlation is None or self.root is None:
            return self.diagonal * move
        return torch.bmm(self.correlation.to(move), self.root * move).mul_(self.root)

    def mixed(self, before: Tensor, share: Tensor) -> "RowInformation":
        """Only this ``share`` of the way from the diagonal ``before``."""
        diagonal = before.lerp(self.diagonal, share)
        return self._replace(diagonal=diagonal, root=None if self.root is None else diagonal.sqrt())

    def scaled(self, diagonal: Tensor) -> Tensor:
        """``(K, q, q)``: the correlation, scaled to a ``diagonal`` ``(K, q, 1)``."""
        if self.correlation is None:
            return diagonal[..., 0].double().diag_embed()
        return self.correlation * (diagonal * diagonal.mT).double().sqrt()


class Cavity(NamedTuple):
    """Row i's latent covariance is ``widened``, with its scales times ``stretch[..., i]``."""

    residual: Tensor  # (K, q, q): the covariance of the residuals alone
    widened: Tensor  # (K, q, q)
    stretch: Tensor  # (K, q, n)
    kept: Tensor  # (K, q, q): the entries of the effects' covariance that it includes
    alone: Tensor | None = None  # (K, q, n): the cavity's variances, if it is diagonal

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Cavity":
        effects, residual = state.effects, linalg.invert(state.precision)
        assert effects is not None
        # An outcome without edges is kept apart, which spares it the sampler. Once joined it stays
        # so, or the E step would switch back and forth as an edge comes and goes.
        joined = state.precision.count_nonzero(-1)[..., None] > 1
        if effects.cavity_correlation is not None and not problem.independent:
            joined = joined | (effects.cavity_correlation.count_nonzero(-1)[..., None] > 1)
        kept = (joined & joined.mT) | torch.ones_like(joined[..., 0]).diag_embed()
        if effects.cavity_variance is None or effects.cavity_correlation is None:
            return cls(residual, residual, torch.ones_like(effects.fitted), kept)
        alone = effects.cavity_variance if problem.independent else None
        typical = effects.cavity_variance.mean(-1, keepdim=True).double()
        added = effects.cavity_correlation * (typical * typical.mT).sqrt() * kept
        own = residual.diagonal(0, 1, 2)[..., None]
        square = (effects.cavity_variance + own.to(effects.cavity_variance)).div_(
            (own + typical).to(effects.cavity_variance)
        )
        return cls(residual, residual + added, square.sqrt_(), kept, alone)

    def leave_out(self, state: State, copies: Tensor) -> State:
        """The state to predict each row from, without ``copies`` ``(K, 1, n)`` of its outcomes."""
        effects = state.effects
        assert effects is not None
        if effects.score is not None:
            effects = effects._replace(
                fitted=effects.fitted.addcmul(copies, self.times(effects.score), value=-1)
            )
        return state._replace(effects=effects, precision=linalg.invert(self.widened))

    def times(self, score: Tensor) -> Tensor:
        """The product of each row's cavity covariance with ``score``, ``(K, q, n)``."""
        if self.alone is not None:
            return self.alone * score
        total = torch.bmm(self.widened.to(score), self.stretch * score).mul_(self.stretch)
        return total.baddbmm_(self.residual.to(score), score, alpha=-1)

    def information(
        self, share: Tensor, observed: Tensor, weights: Tensor, is_joint: bool
    ) -> tuple[RowInformation, Tensor]:
        """The rows' own curvature, and its mean ``(K, q, q)``, from the widened E step's.

        Args:
            share: ``(K, q, n)``, of the information in each latent value, given the others.
            observed: ``(K, q, q)``, the mean curvature.
            weights: ``(K, 1, n)``, which sum to 1.
            is_joint: Whether to keep the correlation between outcomes.
        """
        precision, widened = linalg.invert(self.residual), linalg.invert(self.widened)
        narrow, wide = (x.diagonal(0, 1, 2)[..., None] for x in (precision, widened))
        if self.alone is not None:
            added = self.alone * narrow.to(share)
        else:
            # On average, the rows know less than if their other latent values were given.
            typical = observed.diagonal(0, 1, 2)[..., None] / wide
            excess = share @ weights.mT / typical.clamp(min=1e-12)
            share = share / excess.clamp(min=1).to(share)
            added = self.stretch.square().mul_((narrow / wide).to(share)).sub_(1).clamp_(min=0)
        rows = RowInformation(share / added.addcmul_(share, added, value=-1).add_(1))
        rows.diagonal.mul_(narrow.to(share))
        mean = rows.diagonal @ weights.mT
        if is_joint:
            # As if each latent value were seen with independent noise that leaves this mean. The E
            # step's own curvature would do in theory, but wide cavities magnify its error.
            noise = (1 / mean.double().clamp(min=1e-12 * narrow) - 1 / narrow).clamp(min=0)
            curvature = linalg.invert(self.residual + noise[..., 0].diag_embed())
            rows = RowInformation(
                rows.diagonal, linalg.correlation(curvature), rows.diagonal.sqrt()
            )
        return rows, rows.scaled(mean)

    def marginal_information(self, share: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
        """``(K, q, q)``: the mean curvature with the effects unknown; arguments as above."""
        root = (share * weights).sqrt()
        scaled = root / self.stretch
        return observed * ((scaled @ scaled.mT) / (root @ root.mT)).nan_to_num(1.0)
