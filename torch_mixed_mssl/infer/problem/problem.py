"""A batch of problems and their state, as the steps see them.

Shapes use K problems, n rows, p covariates and q outcomes. Outcomes come before rows and
covariates, which is the fast layout for both the samplers and the products. Tensors over rows or
covariates have the data's dtype, and the small ones over pairs of outcomes are float64.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.gaussian.propagation import Sites
from ...ops.penalized.mixture import Mixture
from .community import Community, CommunityState
from .design import Design
from .factors import FactorCovariance, FactorPrior
from .terms import Effects, Terms


@dataclass(frozen=True)
class Knots:
    """The J outcomes whose bounds are linear in gaps to estimate, padded to R gaps each."""

    outcomes: Tensor  # (J,)
    lower: Tensor  # (J, n, R): multiplies the gaps to give the lower bounds; 0 where infinite
    upper: Tensor  # (J, n, R)
    used: Tensor  # (J, R): 0 in the padding
    power: Tensor  # (J, R): the log prior is power * log(gap) - rate * gap
    rate: Tensor  # (J, R)


@dataclass(frozen=True)
class Observations:
    """The latent intervals, in float64, and how they divide into points and the rest."""

    lower: Tensor  # (q, n)
    upper: Tensor  # (q, n)
    is_point: Tensor  # (q, n): 1 where they are equal, in the data's dtype
    points: Tensor  # (q, n): those values, and 0 elsewhere
    latent: Tensor  # (m,): the outcomes that are not a point in every row
    one_sided: list[bool]  # for each of those: no row has two finite bounds
    bounded: Tensor  # the outcomes that in some row are neither a point nor missing
    only_half_lines: bool  # whether all of those are one-sided
    kinds: list[int]  # equal for outcomes that are seen alike: by points, by bins or by neither
    unit_variance: Tensor | None  # (q,) mask; None if every variance is free
    knots: Knots | None
    df: float | None = None  # of Student-t residuals

    @classmethod
    def of(
        cls,
        lower: Tensor,
        upper: Tensor,
        unit_variance: Tensor | None,
        knots: Knots | None,
        design: Design,
        df: float | None,
    ) -> "Observations":
        """From bounds ``(q, n)``. All ranks divide the outcomes alike."""
        lower, upper, dtype = lower.contiguous(), upper.contiguous(), design.weights.dtype
        is_point, ends = lower == upper, lower.isfinite().int() + upper.isfinite()
        masks = torch.stack([is_point, (ends == 2) & ~is_point, ends == 1, ends == 0])
        points, bins, half_lines, missing = design.covariates.shards.sum(masks.sum(-1)) > 0
        latent, bounded = (
            (bins | half_lines | other).nonzero()[:, 0] for other in (missing, False)
        )
        kinds = points + 2 * bins
        return cls(
            *(lower, upper, is_point.to(dtype), lower.where(is_point, 0).to(dtype)),
            *(latent, (kinds[latent] == 0).tolist(), bounded, not kinds[bounded].any()),
            *(kinds.tolist(), unit_variance, knots, df),
        )

    @property
    def all_one_sided(self) -> bool:
        """Whether no value at all has two finite bounds."""
        return not any(self.kinds)

    def point_residuals(self, mean: Tensor, scale: Tensor | None = None) -> Tensor:
        """``(K, q, n)``: each point less its ``mean``, over any ``scale``; elsewhere 0."""
        residuals = self.points.addcmul(self.is_point, mean, value=-1)
        return residuals if scale is None else residuals.div_(scale)

    def bounds(self, gaps: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds ``(K or 1, q, n)`` under the gaps ``(K, J, R)``."""
        lower, upper = self.lower[None].to(dtype), self.upper[None].to(dtype)
        if self.knots is None or gaps is None:
            return lower, upper
        outcomes = self.knots.outcomes

        def moved(bound: Tensor, basis: Tensor) -> Tensor:
            old, new = bound[:, outcomes], torch.einsum("jnr,kjr->kjn", basis, gaps).to(dtype)
            full = bound.expand(len(gaps), -1, -1)
            return full.index_copy(1, outcomes, torch.where(old.isinf(), old, new))

        return moved(lower, self.knots.lower), moved(upper, self.knots.upper)


@dataclass(frozen=True)
class SlabGroups:
    """Which of G slab weights each entry of a matrix uses, and the Beta priors of those weights."""

    index: Tensor  # (a or 1, b or 1)
    counted: Tensor  # (a or 1, b or 1): 0 for entries outside the prior
    sizes: Tensor  # (G,)
    successes: Tensor | None  # (G,): the Beta's first parameter less 1; None if weights are fixed
    failures: Tensor | None  # (G,)


class SlabPrior(NamedTuple):
    """A spike-and-slab prior on the entries of ``(K, a, b)`` matrices. Flat entries have rate 0."""

    spike_rate: Tensor
    slab_rate: Tensor
    groups: SlabGroups

    def mixture(self, weights: Tensor) -> Mixture:
        """The prior under the slab weights ``(K, G)``."""
        return Mixture.from_weight(self.spike_rate, self.slab_rate, weights[:, self.groups.index])

    def with_rates(self, spike_rate: Tensor, slab_rate: Tensor | None = None) -> "SlabPrior":
        """This prior with other rates ``(K or 1, a or 1, b or 1)``. Flat entries stay flat."""
        counted = self.groups.counted
        slab_rate = self.slab_rate if slab_rate is None else slab_rate.to(counted) * counted
        return SlabPrior(spike_rate.to(counted) * counted, slab_rate, self.groups)

    def update_weights(
        self, weights: Tensor, values: Tensor, floor: float
    ) -> tuple[Tensor, Tensor]:
        """The CM step for the weights, and its size ``(K, 1, 1)`` in standard errors.

        A weight of 0 would never return, so each keeps the worth of ``floor`` entries.
        """
        groups = self.groups
        if groups.successes is None or groups.failures is None:
            return weights, weights.new_zeros(len(weights), 1, 1)
        in_slab = self.mixture(weights).slab_probability(values) * groups.counted
        in_slab = in_slab.sum_to_size(len(values), *groups.index.shape).flatten(1)
        count = groups.successes.expand_as(weights).index_add(1, groups.index.flatten(), in_slab)
        total = groups.successes + groups.failures + groups.sizes
        least = floor / (total + 2)
        updated = torch.where(
            total > 0, (count / total).clamp(least, 1 - least.clamp(min=1e-6)), weights
        )
        error = (updated - weights).abs() * (total / (updated + weights)).sqrt()
        return updated, error.amax(1)[:, None, None]

    def change(self, weights: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Of the log prior, summed over each row of the matrices: ``(K, a, 1)``."""
        change = self.mixture(weights).log_ratio(start, end) * self.groups.counted
        return change.sum(-1, keepdim=True)

    def log_density(self, weights: Tensor, values: Tensor) -> Tensor:
        """Log prior ``(K,)`` of the matrices and their weights, up to a constant."""
        groups = self.groups
        total = (self.mixture(weights).log_density(values) * groups.counted).double().sum((1, 2))
        if groups.successes is None or groups.failures is None:
            return total
        beta = groups.successes.xlogy(weights) + groups.failures.xlogy(1 - weights)
        return total + beta.sum(1)


class FurtherSites(Protocol):
    """What feeds the mean or a factored covariance, and has no step of its own."""

    leaves: list[Tensor]

    def load(self, vector: Tensor) -> None:
        """Copy a ``(d,)`` vector into the leaves."""

    def evaluate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The offset ``(q, n)``, the log prior, and the F factored covariances ``(F, q, q)``."""


class Problem(NamedTuple):
    design: Design
    observations: Observations
    coefficient_prior: SlabPrior  # on (q, p)
    precision_prior: SlabPrior | None  # on (q, q), counting each pair once; None if diagonal
    diagonal_rate: Tensor | None  # (K or 1, q); None holds the precision fixed
    further: FurtherSites | None = None
    shift: Tensor | None = None  # (K, q, n), added to the mean
    hold_mean: bool = False
    terms: Terms | None = None
    independent: bool = False  # a promise that the precision is diagonal, which saves work
    factors: FactorPrior | None = None  # as declared; ``solve`` takes such a problem apart
    covariance: FactorCovariance | None = None  # held, and seen only by the E step
    community: Community | None = None

    def apart(self) -> "Problem":
        """With the outcomes independent, given any factors whose loadings are known."""
        known = self.covariance if self.factors is None else self.factors.known_covariance()
        return self._replace(precision_prior=None, independent=True, factors=None, covariance=known)

    @property
    def is_plain(self) -> bool:
        """Whether the outcomes are independent and normal, with nothing else in their means."""
        others = self.terms, self.further, self.observations.df, self.community
        return self.independent and all(other is None for other in others)

    @property
    def is_separable(self) -> bool:
        """Whether the log likelihood is a sum over outcomes that share no parameter."""
        shared = self.further, self.observations.df, self.covariance
        shares_nothing = all(part is None for part in shared)
        return (
            self.independent and shares_nothing and (self.terms is None or self.terms.independent)
        )


class LatentChains(NamedTuple):
    """Latent draws ``centre + draws / unit``, which float32 can hold in this form."""

    draws: Tensor  # (K, m, chains, n)
    centre: Tensor  # (K, m, n)
    unit: Tensor  # (K, m, 1)


class State(NamedTuple):
    coefficients: Tensor  # (K, q, p)
    intercept: Tensor  # (K, q, 1)
    linear: Tensor  # (K, q, n): the design's prediction from the coefficients
    offset: Tensor  # (K, q, n), or (K, q, 1) if it is the same in all rows
    precision: Tensor  # (K, q, q); packed while a plain problem is iterated
    theta: Tensor  # (K, G)
    eta: Tensor | None  # (K, G)
    gaps: Tensor | None  # (K, J, R)
    further: Tensor | None  # (K, d), unconstrained
    chains: LatentChains | Sites | None  # what one E step leaves to the next, if anything
    effects: Effects | None = None
    loadings: Tensor | None = None  # (K, q, r); None until they have a start
    community: CommunityState | None = None

    def mean(self, problem: Problem) -> Tensor:
        """The latent mean, ``(K, q, n)``."""
        mean = self.linear + (self.intercept + self.offset)
        mean = mean if self.effects is None else mean + self.effects.fitted
        mean = mean if self.community is None else mean + self.community.fitted
        return mean if problem.shift is None else mean + problem.shift

    def without_community(self) -> tuple["State", Tensor | None]:
        """With any community as the other rows predict it, and the variance ``(K, q, n)`` left."""
        if self.community is None:
            return self, None
        offset = self.offset + self.community.cavity_mean
        return self._replace(offset=offset, community=None), self.community.cavity_variance

    def apart(self, problem: Problem) -> "State":
        """For ``problem.apart()``: with the same residual variances, and no correlations."""
        variance = linalg.invert_sparse(self.precision).diagonal(0, 1, 2)
        if problem.factors is not None and self.loadings is not None:
            variance = variance + self.loadings.square().sum(-1) * ~problem.factors.shrunk
        return self._replace(precision=variance.reciprocal().diag_embed(), chains=None)

    def is_finite(self) -> Tensor:
        """Mask ``(K, 1, 1)``. The coefficients, and any effects, show in the first row's mean."""
        parts = [self.linear[..., :1], self.intercept, self.precision, self.theta, self.gaps]
        parts += [] if self.effects is None else [self.effects.variance, self.effects.correlation]
        parts += [] if self.community is None else [self.community.values]
        flat = torch.cat([part.flatten(1) for part in parts if part is not None], 1)
        return flat.isfinite().all(1)[:, None, None]

    def with_outcomes(self, problem: Problem, mask: Tensor, other: "State") -> "State":
        """``other`` in the outcomes of ``mask`` ``(K or 1, q, 1)``, for a separable problem."""
        names = ("coefficients", "intercept", "linear", "precision")
        fields = {name: getattr(other, name).where(mask, getattr(self, name)) for name in names}
        if (
            (knots := problem.observations.knots)
            and self.gaps is not None
            and other.gaps is not None
        ):
            fields["gaps"] = other.gaps.where(mask[:, knots.outcomes], self.gaps)
        if self.effects is not None and other.effects is not None:
            fields["effects"] = self.effects.with_outcomes(mask, other.effects)
        return self._replace(**fields)
