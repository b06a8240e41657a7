"""A program's priors as the Markov chains see them: float64, and in the shapes of its sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...ops.basis import Basis


@dataclass(frozen=True)
class ScaleSite:
    """A positive site, with any prior, of which one parameter is a power."""

    name: str
    power: float
    shape: tuple[int, ...]  # in which it broadcasts against that parameter
    prior: Any  # a distribution of its single entries


@dataclass(frozen=True)
class Scale:
    """A positive parameter: ``base`` times the powers of ``sites``."""

    base: Tensor
    sites: tuple[ScaleSite, ...] = ()

    def at(self, values: Mapping[str, Tensor]) -> Tensor:
        """Its value, with the chains or 1 in front."""
        result = self.base[None]
        for site in self.sites:
            value = values[site.name]
            result = result * value.view(len(value), *site.shape).pow(site.power)
        return result


@dataclass(frozen=True)
class SlabWeight:
    """The slab weights of a matrix: fixed, or entries of a Beta site."""

    fixed: Tensor  # (a or 1, b or 1)
    site: str | None = None
    index: Tensor | None = None  # (a or 1, b or 1), into the G entries of the site
    concentration: Tensor | None = None  # (2, G)

    def at(self, values: Mapping[str, Tensor]) -> Tensor:
        """``(C or 1, a or 1, b or 1)``."""
        if self.site is None:
            return self.fixed[None]
        weights = values[self.site]
        return weights.view(len(weights), -1)[:, self.index]


@dataclass(frozen=True)
class SpikeSlab:
    """A mixture of two normals, given by their scales, or of two Laplaces, by their rates."""

    is_laplace: bool
    spike: Tensor  # (a or 1, b or 1)
    slab: Scale
    weight: SlabWeight


@dataclass(frozen=True)
class CoefficientPrior:
    """Of the coefficients and the intercept."""

    entries: SpikeSlab
    loc: Tensor  # (p or 1, q or 1), without any Gaussian terms
    penalized: Tensor  # (p, q) mask; the others are flat
    origin: Tensor  # (p,): the covariates at which the intercept's prior is stated
    intercept_loc: Tensor  # (q,)
    intercept_scale: Scale | None  # (q,); None is flat


@dataclass(frozen=True)
class PrecisionPrior:
    """Of the precision. With a ``diagonal_rate`` it is stated for the matrix's entries, and
    otherwise as in ``PartialCorrelationPrecision``."""

    edges: SpikeSlab | None  # symmetric; None holds the matrix diagonal
    unit_variance: Tensor  # (q,) mask
    diagonal_rate: Tensor | None = None  # (q,)
    outcome_scale: Tensor | None = None  # (q,)
    log_spread: float = 1.0
    max_inflation: float = 1.0


@dataclass(frozen=True)
class LoadingPrior:
    """Of a ``FactorLoadings`` site."""

    site: str
    scale: Scale  # (m,)
    precision: Tensor | None  # (q, q); None is the residuals'


@dataclass(frozen=True)
class TermPrior:
    """Of a ``GaussianEffects`` site, whose arguments these fields follow."""

    site: str
    basis: Basis
    on_coefficients: bool  # whether the basis spreads the effects over covariates, and not rows
    variance: Scale  # (q,)
    scale: Scale  # (r or 1,)
    correlation: Tensor | None  # (q, q), as traced
    loadings: Tensor | None  # (q, m), as traced
    loading_prior: LoadingPrior | None  # None holds the loadings
    correlation_site: str | None  # None holds the correlation
    concentration: float  # of that site's LKJ


@dataclass(frozen=True)
class SharedPrior:
    """Of a ``CommunityEffects`` site, whose arguments most of these fields follow."""

    directions: Tensor  # (d, p + 1): what each of its rows adds to the coefficients and intercept
    outcome_scale: Tensor  # (q,)
    traits: Tensor  # (q, m)
    trait_scale: Scale  # (m,)
    precision: Tensor  # (d, d), as traced
    precision_site: str | None  # None holds the precision
    df: float  # of that site's Wishart
    scale: Scale  # (2,), likewise
    phylogeny: Tensor | None  # (q, q)
    signal: Tensor  # (), as traced
    signal_site: str | None  # None holds the signal
    signal_concentration: Tensor  # (2,), of that site's Beta


@dataclass(frozen=True)
class Priors:
    """All that a trace says, given the values of any further sites."""

    coefficients: CoefficientPrior
    precision: PrecisionPrior | None
    traced_precision: Tensor  # (q, q), at which it stays unless it is latent
    terms: tuple[TermPrior, ...]
    offset: Tensor  # (q, n or 1), without the terms
    community: SharedPrior | None
