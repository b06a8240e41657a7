"""Hidden factors: their prior, and the residual covariance that they are part of."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops import factors, linalg
from ...ops.gaussian.propagation import Structure


@dataclass(frozen=True)
class FactorCovariance:
    """A residual covariance for the E step, while the state's precision is diagonal.

    Attributes:
        structure: Its loadings are in the outcomes' units.
        variance_ratio: ``(q, 1)``, each variance given the factors, times the state's precision.
    """

    structure: Structure
    variance_ratio: Tensor


@dataclass(frozen=True)
class FactorPrior:
    """All in float64. ``ops.factors`` says how loadings and precision make up the covariance."""

    loc: Tensor  # (q, r), of the loadings that are learned
    scale: Tensor  # (q, r)
    known: Tensor  # (q, m), the other loadings
    shrunk: Tensor  # (q,) mask of the outcomes whose total variance stays 1

    def log_prior(self, loadings: Tensor) -> Tensor:
        """``(..., q)``, of the first columns, up to a constant."""
        rank = loadings.shape[-1]
        return ((loadings - self.loc[:, :rank]) / self.scale[:, :rank]).square().sum(-1) / -2

    def with_known(self, loadings: Tensor) -> Tensor:
        """``(..., q, r) -> (..., q, r + m)``."""
        return torch.cat([loadings, self.known.expand(*loadings.shape[:-1], -1)], -1)

    def total_covariance(self, precision: Tensor, loadings: Tensor) -> Tensor:
        """``(K, q, q)``."""
        covariance = linalg.invert(precision)
        return factors.total_covariance(covariance, self.with_known(loadings), self.shrunk)

    def known_covariance(self) -> FactorCovariance | None:
        """With only the known loadings, if there are any."""
        if not self.known.numel():
            return None
        shrinkage = factors.shrinkage(self.known, self.shrunk)
        return FactorCovariance(Structure(shrinkage * self.known), shrinkage.square())
