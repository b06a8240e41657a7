"""What is unknown of the Gaussian effects in n new rows: normal errors with mean 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.basis import Basis


@dataclass(frozen=True)
class KnownEffects:
    """The error of one term's posterior mean at a mode, in r independent components.

    Attributes:
        covariance: ``(r, q, q)``.
        exposed: ``(r, q)``, the share of each variance that other terms' errors do not offset.
        is_known: ``(n,)``, the rows in which they do offset it: those that all terms know.
    """

    basis: Basis
    covariance: Tensor
    exposed: Tensor
    is_known: Tensor

    def spread(self, diagonal: bool) -> Tensor:
        """Each row's covariance ``(n, q * q)``, or only its diagonal ``(n, q)``."""
        basis, covariance, share = self._in_use()
        offset = basis.squared @ _entries(covariance * share[..., None] * share[:, None], diagonal)
        if self.is_known.all():
            return offset
        return offset.where(self.is_known[:, None], basis.squared @ _entries(covariance, diagonal))

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """``(count, n, q)``. Rows that share a level share its draw."""
        basis, covariance, share = self._in_use()
        draws = draw_normals(covariance, count, generator).movedim(2, 0)
        return (basis @ (draws * share)).where(self.is_known[:, None], basis @ draws)

    def _in_use(self) -> tuple[Basis, Tensor, Tensor]:
        """Of groups, only the levels that these rows have."""
        basis = self.basis
        if basis.matrix is not None or basis.index is None:
            return basis, self.covariance, self.exposed.sqrt()
        used, index = basis.index.unique(return_inverse=True)
        basis = Basis.groups(index, len(used), basis.multiplier)
        return basis, self.covariance[used], self.exposed[used].sqrt()


@dataclass(frozen=True)
class NewEffects:
    """The part of one term of which the training rows say nothing, as at a new level.

    Attributes:
        level: ``(n,)``, equal in the rows that share an effect.
        factor: ``(S, n)``, each row's multiplier of it, for S draws of the parameters.
        covariance: ``(S, q, q)``, of an effect under its prior.
    """

    level: Tensor
    factor: Tensor
    covariance: Tensor

    def spread(self, diagonal: bool) -> Tensor:
        """As for :class:`KnownEffects`, with the S draws in front."""
        return self.factor.square()[..., None] * _entries(self.covariance, diagonal)[:, None]

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """``(count, n, q)``, where S is 1 or ``count``."""
        levels, index = self.level.unique(return_inverse=True)
        draws = draw_normals(
            self.covariance, len(levels) * count // len(self.covariance), generator
        )
        return self.factor[..., None] * draws.mT.reshape(count, len(levels), -1)[:, index]

    def take(self, draws: Tensor | slice) -> "NewEffects":
        return NewEffects(self.level, self.factor[draws], self.covariance[draws])

    def pooled(self) -> "NewEffects":
        factor = self.factor.square().mean(0, True).sqrt()
        return NewEffects(self.level, factor, self.covariance.mean(0, True))


def _entries(covariance: Tensor, diagonal: bool) -> Tensor:
    return covariance.diagonal(0, -2, -1) if diagonal else covariance.flatten(-2)


def draw_normals(covariance: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """``(r, q, q) -> (r, q, count)``. The covariances may be singular."""
    scale = covariance.diagonal(0, 1, 2).sqrt()[..., None]
    values, vectors = torch.linalg.eigh((covariance / (scale * scale.mT)).nan_to_num())
    noise = covariance.new_empty(*covariance.shape[:2], count).normal_(generator=generator)
    return (scale * vectors * values.clamp(min=0).sqrt()[:, None]) @ noise
