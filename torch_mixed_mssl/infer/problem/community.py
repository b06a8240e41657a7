"""A community's intercepts and slopes: their prior, and what a state holds of them.

An outcome has d of them, and their mean is a regression on m traits. All that is not over rows is
in float64.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Community:
    """The phylogeny is ``ancestry @ ancestry.T``, with a diagonal that is filled up to 1."""

    columns: Tensor  # (u, n): the distinct ones of its design and of the covariates
    own: Tensor  # (d,): which of them are its design
    covariates: Tensor  # (p,)
    traits: Tensor  # (q, m)
    ancestry: Tensor  # (q, r); r is 0 without a phylogeny
    unit: Tensor  # (q,)
    df: float | None  # of the Wishart prior; None holds the covariance
    scale_prior: Tensor | None  # (2,), the scales of half-Cauchy priors; None holds
    trait_prior: Tensor | None  # (m,), likewise
    learns_signal: bool

    def holding(self) -> "Community":
        """With every parameter of the prior held."""
        return dataclasses.replace(
            self, df=None, scale_prior=None, trait_prior=None, learns_signal=False
        )

    def without_phylogeny(self) -> "Community":
        return dataclasses.replace(self, ancestry=self.ancestry[:, :0], learns_signal=False)

    def spread(self, values: Tensor) -> Tensor:
        """``(..., d) -> (..., n)``."""
        return values @ self.columns[self.own]

    def loadings(self, covariance: "CommunityCovariance") -> tuple[Tensor, Tensor]:
        """For one member, ``(q, m + r)`` and ``(q, 1)``: the factors of G, and the rest."""
        signal = covariance.signal.clamp(min=torch.finfo(self.unit.dtype).eps ** 0.5)
        ancestry = self.ancestry * signal.sqrt()  # at 0 its gradient could not be read off
        rest = (1 - ancestry.square().sum(1, True)).clamp(min=0)
        return torch.cat([self.traits * covariance.trait_scale, ancestry], 1), rest

    def color(self, covariance: "CommunityCovariance", white: Tensor) -> Tensor:
        """Standard normals ``(K, q + m + r, d)`` as draws ``(K, q, d)`` from one member's prior."""
        loadings, rest = self.loadings(covariance)
        own, shared = white.split(list(loadings.shape), 1)
        root = torch.linalg.cholesky_ex(covariance.rows).L
        return (own * rest.sqrt() + loadings @ shared) @ root.mT * self.unit[:, None]


class CommunityCovariance(NamedTuple):
    """The parameters of the prior, for one member or with the batch in front."""

    rows: Tensor  # (d, d): V
    scale: Tensor  # (2,)
    trait_scale: Tensor  # (m,)
    signal: Tensor  # ()

    def member(self) -> "CommunityCovariance":
        """The first of a batch."""
        return CommunityCovariance(*(x[0] for x in self))


class CommunityErrors(NamedTuple):
    """What a mode leaves unknown, for one member or with the batch in front."""

    covariance: Tensor  # (q, d, d): of each outcome's coefficients, given any other effects
    trait_mean: Tensor  # (m, d): of the traits' effects, in the outcomes' units
    trait_covariance: Tensor  # (m, d, m, d)


class CommunityState(NamedTuple):
    """The posterior mean, and the sites and cavities of expectation propagation."""

    values: Tensor  # (K, q, d)
    covariance: CommunityCovariance
    fitted: Tensor  # (K, q, n): the values, spread over the rows
    score: Tensor  # (K, q, n): the slope of each site at the latent mean
    information: Tensor  # (K, q, n): its curvature
    cavity_mean: Tensor  # (K, q, n): of a row's part of ``fitted``, given the other rows
    cavity_variance: Tensor  # (K, q, n)
    log_normalizer: Tensor  # (K,): the log posterior's terms that no row has
    errors: CommunityErrors | None = None

    def moved(self, community: Community, change: Tensor) -> "CommunityState":
        """With ``change`` ``(K, q, d)`` added to the values, and the sites moved along."""
        shift = community.spread(change).to(self.fitted)
        return self._replace(
            values=self.values + change,
            fitted=self.fitted + shift,
            cavity_mean=self.cavity_mean + shift,
        )
