"""The program whose posterior the estimator samples: a prior with no rates to choose."""

import math
from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .community import CommunityPrior, community_design, sample_community
from .distributions import (
    Basis,
    FactorLoadings,
    GaussianEffects,
    PartialCorrelationPrecision,
    SpikeSlabNormal,
)
from .links import Binary, Link
from .model import OutcomeModel, copy_to, row_variance
from .ops import sparse
from .ops.numerics import as_tensor

_MAX_RANK = 12
# With fewer coefficients than this, many small effects cannot be told from a few large ones.
_MANY_COEFFICIENTS = 128
# A community that nobody asked for needs outcomes to learn from, and costs p^3 for each of them.
_MANY_OUTCOMES, _FEW_COVARIATES = 6, 50


class HierarchicalOutcomeModel(OutcomeModel):
    """Sparse regression of outcomes of mixed type, under a prior that learns its own scales.

    It is called as :class:`MixedOutcomeModel` is, and has all of its sites. ``B`` is the sum of
    sparse effects and of a dense part, which stays negligible unless the data needs it. The other
    sites are ``slab_scale``, ``outcome_slab_scale``, ``intercept_variance``, and those of the dense
    part, whose names start with ``dense``. docs/posterior.md explains each prior. They allow for
    the covariates' units. Sample the posterior with ``MCECM.posterior``, NUTS or SVI.

    Args:
        outcome_types: For each outcome a link, or its name.
        outcome_scale: A rough residual standard deviation on the latent scale, a number or
            ``(q,)``. It is the unit of the priors.
        information: The share of a latent value's information that its outcome keeps, a number or
            ``(q,)``. It sets the standard error of an edge. By default it is ``2 / pi`` for a
            binary outcome, and otherwise 1.
        dense: Whether ``B`` has a dense part. By default it has from 128 entries on. Where six or
            more outcomes outnumber at most 50 covariates, it is a community without traits.
        theta_prior, eta_prior: Parameters of the Beta priors on the two slab weights. The
            defaults, ``(1, p)`` and ``(1, q)``, expect about one effect and one edge an outcome.
        diagonal: Hold ``Omega`` diagonal. There is then no site ``eta``.
        unpenalized: Indices of the covariates whose prior is flat.
        df: Degrees of freedom of Student-t residuals, with a scale for each row. None is normal.
        num_factors, known_loadings: As in :class:`MixedOutcomeModel`, in units of ``outcome_scale``
            for the prior of the loadings.
        community: A :class:`CommunityPrior`, to be the dense part. ``B`` and ``intercept`` are
            still the totals, and there is no ``intercept_variance``.
    """

    _gap_rate = 1.0

    def __init__(
        self,
        outcome_types: Sequence[str | Link],
        *,
        outcome_scale: ArrayLike | Tensor = 1.0,
        information: ArrayLike | Tensor | None = None,
        dense: bool | None = None,
        theta_prior: tuple[float, float] | None = None,
        eta_prior: tuple[float, float] | None = None,
        diagonal: bool = False,
        unpenalized: Sequence[int] = (),
        df: float | None = None,
        num_factors: int = 0,
        known_loadings: ArrayLike | Tensor | None = None,
        community: CommunityPrior | None = None,
    ) -> None:
        factors = num_factors, known_loadings
        super().__init__(outcome_types, theta_prior, eta_prior, diagonal, unpenalized, df, *factors)
        self.dense, self.community = dense, community
        if information is None:
            information = [2 / math.pi if isinstance(x, Binary) else 1.0 for x in self.links]
        self.outcome_scale = _by_outcome("outcome_scale", outcome_scale, len(self.links))
        self.information = _by_outcome("information", information, len(self.links))

    def _sample_regression(self, X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        like, p, n = sparse.scalar_like(X), X.shape[1], weights.sum()
        unit, eta = (
            copy_to(self.outcome_scale, like),
            None if self.diagonal else self._sample_eta(like),
        )
        held = [not link.identifies_scale for link in self.links]
        Omega = pyro.sample(
            "Omega", precision_prior(n, unit, copy_to(self.information, like), eta, held)
        )
        center, spread = covariate_moments(X, weights)
        theta, penalized = self._sample_theta(like, p, 1), self._penalized(like, p)
        if self.community is not None or self._shares_by_itself(p):
            level, shared = self._sample_community(X, center, spread)
            entries = coefficient_prior(n, unit, spread, theta, Omega, penalized, shared)
            B = pyro.sample("B", entries)
            loc = level if self.community is not None else level - center @ B
            # As for the coefficients, a spike that is below half a standard error.
            spike = dist.Normal(loc, 0.5 * unit / (n * (p + 1)).sqrt())
            return B, pyro.sample("intercept", spike.to_event(1)), Omega
        entries = coefficient_prior(n, unit, spread, theta, Omega, penalized, self.dense)
        B = pyro.sample("B", entries)
        # At the covariates' means, the latent mean is a Student's t with 4 degrees of freedom.
        prior = dist.InverseGamma(torch.full_like(unit, 2), 8.0)
        scale = unit * pyro.sample("intercept_variance", prior.to_event(1)).sqrt()
        return B, pyro.sample("intercept", dist.Normal(-center @ B, scale).to_event(1)), Omega

    def _shares_by_itself(self, p: int) -> bool:
        """Whether there are outcomes enough to learn a covariance across the covariates.

        Known loadings are left alone: a mean shared along them could not be told from the factor.
        """
        q, is_allowed = len(self.links), self.dense is not False and self.known_loadings is None
        is_tall = q >= _MANY_OUTCOMES and len(set(self.unpenalized)) < p < q
        return is_allowed and is_tall and p <= _FEW_COVARIATES

    def _sample_community(self, X: Tensor, center: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """Its part of the intercept ``(..., q)`` and of the coefficients ``(..., p, q)``."""
        prior, rows = self.community, torch.ones_like(spread).diag()
        if prior is None:
            prior, X, rows = CommunityPrior(), (X.to_dense() - center) / spread, rows / spread
        design, unit = community_design(X, self.unpenalized), self._outcome_unit(spread)
        effects = sample_community(prior, design, self.links, unit)
        return effects[..., 0, :], community_design(rows, self.unpenalized)[:, 1:] @ effects[
            ..., 1:, :
        ]

    def _community_offset(self, X: Tensor) -> None:
        """It is in the priors of ``B`` and the intercept, so that those are the totals."""

    def _outcome_unit(self, like: Tensor) -> Tensor:
        return copy_to(self.outcome_scale, like)

    def _variance_prior(self, basis: Basis, weights: Tensor) -> Any:
        """A term is expected to add as much variance as the residual has."""
        rate = row_variance(basis, weights) / self.outcome_scale.to(weights).square()
        return dist.Exponential(rate).to_event(1)


def precision_prior(
    n: Tensor, unit: Tensor, information: Tensor, eta: Tensor | None, held: Sequence[bool]
) -> PartialCorrelationPrecision:
    """The prior of ``Omega`` for ``n`` rows. Without a slab weight ``eta``, it is diagonal."""
    if eta is None:
        return PartialCorrelationPrecision(None, unit, held)
    # The spike is 0.75 standard errors wide, or less where q of them would make Omega singular.
    spike = 0.75 * (n * information.outer(information) + 8 * len(unit)).rsqrt()
    return PartialCorrelationPrecision(SpikeSlabNormal(spike, 0.3, eta), unit, held)


def coefficient_prior(
    n: Tensor,
    unit: Tensor,
    spread: Tensor,
    theta: Tensor,
    Omega: Tensor,
    penalized: Tensor | None,
    dense: Tensor | bool | None = None,
) -> dist.TorchDistribution:
    """The prior of ``B``, after sampling its hyperparameters.

    ``unit`` ``(q,)`` and ``spread`` ``(p,)`` are the units of the outcomes and the covariates.
    ``dense`` is the dense part, or whether to sample one.
    """
    p, q, one = len(spread), len(unit), torch.ones_like(n)
    units = unit / spread[:, None]
    # Given this spike, all effects of an outcome together are below half a standard error.
    spike = 0.5 * units / (n * max(p, 1)).sqrt()
    if p == 0:
        return SpikeSlabNormal(spike, spike, theta).to_event(2)
    common = pyro.sample("slab_scale", dist.LogNormal(one * math.log(0.5), 0.7))
    own = pyro.sample("outcome_slab_scale", dist.LogNormal(0 * unit, 0.4).to_event(1))
    slab = common[..., None, None] * own[..., None, :] * units
    loc: Tensor | float = p * q >= _MANY_COEFFICIENTS if dense is None else dense
    if not isinstance(loc, Tensor):
        loc = _sample_dense(n, unit, spread, Omega) if loc else 0.0
    entries: Any = SpikeSlabNormal(spike, slab, theta, loc)
    entries = entries.expand((*entries.batch_shape[:-2], p, q))
    return (entries if penalized is None else entries.mask(penalized)).to_event(2)


def _sample_dense(n: Tensor, unit: Tensor, spread: Tensor, Omega: Tensor) -> Tensor:
    """Small effects ``(p, q)`` of all covariates, whose directions and sizes outcomes share."""
    p, q, one = len(spread), len(unit), torch.ones_like(n)
    # What they explain, over the residual variance. It is above x / n with probability 0.2 / x.
    size = pyro.sample("dense_size", dist.InverseGamma(one, 0.2 / n))
    scale, variance, loadings = (size[..., None] / p).sqrt(), unit.square(), None
    if q > 1:
        rank = min(p, q, _MAX_RANK)
        prior = FactorLoadings(one.new_full((rank,), rank**-0.5), Omega)
        loadings = pyro.sample("dense_loadings", prior)
        share = pyro.sample("dense_unshared", dist.LogNormal(one * math.log(0.05), 1.0))
        by_covariate = dist.LogNormal(torch.full_like(spread, -0.5), 0.7)
        scale = scale * pyro.sample("dense_covariate_scale", by_covariate.to_event(1))
        variance = variance * share[..., None]
    basis = Basis(p, None, torch.arange(p, device=unit.device), spread.reciprocal())
    effects = pyro.sample("dense", GaussianEffects(basis, variance, loadings=loadings, scale=scale))
    return effects / spread[:, None]


def covariate_moments(X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted means and standard deviations, each ``(p,)``. That of a constant is taken as 1."""
    shares, X = weights / weights.sum(), X.detach()
    if sparse.is_sparse(X):
        rows, columns, values = sparse.entries(X)
        zeros, parts = shares.new_zeros(X.shape[1]), shares[rows] * values
        mean = zeros.index_add(0, columns, parts)
        variance = zeros.index_add(0, columns, parts * values) - mean.square()
        resolution = 100 * torch.finfo(X.dtype).eps
    else:
        mean = shares @ X
        variance, resolution = shares @ (X - mean).square_(), (100 * torch.finfo(X.dtype).eps) ** 2
    return mean, variance.where(variance > resolution * mean.square(), 1).sqrt()


def _by_outcome(name: str, given: ArrayLike | Tensor, size: int) -> Tensor:
    value = as_tensor(given, torch.float64)
    if value.shape not in ((), (size,)) or not (value.isfinite() & (value > 0)).all():
        raise ValueError(f"{name} must be a positive number, or {size} of them; got {given!r}")
    return value.expand(size)
