"""Gaussian effects: the T terms of a problem, and what a state holds of them.

The terms' components lie side by side, r in all. A dense basis is rotated to have orthogonal
columns, which leaves the prior of its effects as it is.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.basis import Basis
from ...ops.coupling import Coupling, couple
from ...ops.shapes import BLOCK_ELEMENTS
from ...ops.whitening import Whitening
from .design import Design


class VariancePrior(NamedTuple):
    """Exponential, or log-normal. The second is a density of the logs, so its mode is theirs."""

    rate: Tensor  # (q,)
    center: Tensor | None = None  # (q,), of the logs
    precision: Tensor | None = None  # (q, q)

    def log_prob(self, variance: Tensor) -> Tensor:
        """Its terms ``(K, q)``, up to a constant."""
        if self.center is None:
            return -self.rate * variance
        return -(variance.log() - self.center) * self.pull(variance) / 2

    def pull(self, variance: Tensor) -> Tensor:
        """``(K, q)``: minus the slope of that in the log variances."""
        if self.center is None or self.precision is None:
            return self.rate * variance
        return (variance.log() - self.center) @ self.precision


@dataclass(frozen=True)
class Term:
    """One ``basis @ U``, and the priors of its covariance across outcomes."""

    basis: Basis
    rotation: Tensor | None  # (r, r): the site's value is this times the effects
    gram: Tensor  # (r,): the basis' weighted sums of squares
    variance_prior: VariancePrior | None  # None holds the variances
    concentration: Tensor | None  # (), of the LKJ prior; None holds the correlation
    is_factored: bool = False  # whether further sites give its covariance, in place of those two

    @classmethod
    def of(
        cls,
        basis: Basis,
        weights: Tensor,
        variance_prior: VariancePrior | None,
        concentration: Tensor | None,
        is_factored: bool,
    ) -> "Term":
        basis, rotation = basis.orthogonalized(weights)
        gram = basis.squared.collect(weights)
        return cls(basis, rotation, gram, variance_prior, concentration, is_factored)

    @property
    def is_used(self) -> Tensor:
        """Mask ``(r,)``. Components that no row has are left with rounding errors."""
        return self.gram > torch.finfo(self.gram.dtype).eps * self.gram.max()

    @cached_property
    def row_variance(self) -> Tensor:
        """``(n,)``: the prior variance of each row's effect, if its components have variance 1."""
        return self.basis.squared.spread(torch.ones_like(self.gram))

    def log_prior(self, variance: Tensor, correlation: Tensor) -> Tensor:
        """``(K, q)``, of variances ``(K, q)`` and correlations ``(K, q, q)``, up to a constant."""
        total = torch.zeros_like(variance)
        if self.variance_prior is not None:
            total = total + self.variance_prior.log_prob(variance)
        if self.concentration is not None:
            root = torch.linalg.cholesky_ex(correlation).L.diagonal(0, 1, 2)
            total = total + 2 * (self.concentration - 1) * root.log()
        return total


@dataclass(frozen=True)
class Terms:
    """All terms, as one basis."""

    parts: tuple[Term, ...]
    weights: Tensor  # (n,), under which each basis is orthogonal
    couplings: tuple[Coupling, ...] = ()
    # For each term (r, p + 1): the share of each centred covariate, and last of the intercept,
    # that lies along each component.
    spans: tuple[Tensor, ...] = ()
    independent: bool = (
        False  # whether to ignore the effects' correlations while there are no edges
    )
    # (n,): the factor of each row's weight that its whole cluster has. It multiplies the cluster's
    # log likelihood with the effects integrated out, and so plays no part in their posterior.
    cluster_weights: Tensor | None = None

    def within(self, weights: Tensor) -> Tensor:
        """The rows' ``weights`` ``(K, 1, n)`` in the posterior of the effects."""
        return weights if self.cluster_weights is None else weights / self.cluster_weights

    @cached_property
    def level_weights(self) -> Tensor:
        """``(r,)``: the weight of each component's cluster."""
        gram = torch.cat([term.gram for term in self.parts])
        if self.cluster_weights is None:
            return torch.ones_like(gram)
        rows = self.weights * self.cluster_weights
        total = torch.cat([term.basis.squared.collect(rows) for term in self.parts])
        return (total / gram).where(gram > 0, 1)

    def prepared(self, design: Design, num_outcomes: int) -> "Terms":
        """With their overlaps with each other and with the covariates of a batch of one."""
        couplings = couple([term.basis for term in self.parts], self.weights, num_outcomes)
        design = Design.of(design.covariates, self.weights[None])
        spans = tuple(_span(term, design) for term in self.parts)
        return dataclasses.replace(self, couplings=tuple(couplings), spans=spans)

    @property
    def factored(self) -> list[int]:
        """The terms whose covariance further sites give."""
        return [t for t, term in enumerate(self.parts) if term.is_factored]

    def holding(self, *, variances: bool = True, independent: bool = False) -> "Terms":
        """These terms with their correlations held, and by default their variances.

        A factored covariance cannot be held in part, and goes on being learned.
        """
        independent = independent and not self.factored
        parts = (dataclasses.replace(term, concentration=None) for term in self.parts)
        if variances:
            parts = (dataclasses.replace(term, variance_prior=None) for term in parts)
        return dataclasses.replace(self, parts=tuple(parts), independent=independent)

    @cached_property
    def in_float32(self) -> "Terms":
        """Only for its products."""
        weights = self.weights.float()
        parts = (dataclasses.replace(term, basis=term.basis.like(weights)) for term in self.parts)
        return Terms(tuple(parts), weights)

    def coupled_with(self, term: int) -> list[int]:
        """The other terms whose overlap with this one is accounted for."""
        members = next((c.members for c in self.couplings if term in c.members), ())
        return [other for other in members if other != term]

    def split(self, effects: Tensor) -> tuple[Tensor, ...]:
        """``(..., r)``, term by term."""
        return effects.split([term.basis.size for term in self.parts], -1)

    def spread(self, effects: Tensor) -> Tensor:
        """``(..., r) -> (..., n)``."""
        first, *others = (
            term.basis.spread(part)
            for term, part in zip(self.parts, self.split(effects), strict=True)
        )
        return sum(others, first)

    def collect(self, values: Tensor) -> Tensor:
        """``(..., n) -> (..., r)``."""
        return torch.cat([term.basis.collect(values) for term in self.parts], -1)

    def carry_over(self, effects: "Effects", before: "Terms") -> "Effects":
        """``effects`` of the terms ``before``, projected onto these."""
        parts = []
        for new, old, part in zip(
            self.parts, before.parts, before.split(effects.values), strict=True
        ):
            products = new.basis.collect(old.basis.spread(part) * self.weights)
            parts.append((products / new.gram).where(new.is_used, 0))
        values = torch.cat(parts, -1)
        return effects._replace(
            values=values, fitted=self.spread(values), whitening=effects.whitening.outdated()
        )

    def color(self, effects: "Effects", white: Tensor) -> Tensor:
        """Standard normals ``(K, q, r)`` as draws from the prior of ``effects``."""
        roots = torch.linalg.cholesky_ex(effects.correlation).L * effects.variance.sqrt()[..., None]
        parts = zip(roots.to(white).unbind(1), self.split(white), strict=True)
        return torch.cat([root @ part for root, part in parts], -1)


class Effects(NamedTuple):
    """The effects' posterior mean, their covariances, and where the last E step left the rows."""

    values: Tensor  # (K, q, r)
    fitted: Tensor  # (K, q, n): the values, spread over the rows
    variance: Tensor  # (K, T, q), in float64
    correlation: Tensor  # (K, T, q, q), in float64
    score: Tensor | None = None  # (K, q, n): of each row's likelihood, at the latent mean
    information: Tensor | None = None  # (K, q, n): its curvature
    cavity_variance: Tensor | None = (
        None  # (K, q, n): the variance of a row's effect, given the other rows
    )
    cavity_correlation: Tensor | None = None  # (K, q, q): the same for all rows
    retained: Tensor | None = None  # (K, q, p): the share of its information left to a coefficient
    log_normalizer: Tensor | None = None  # (K,): the log posterior's terms that no row has
    whitening: Whitening = Whitening()  # for the solves of a single dense term

    def with_covariances(self, terms: list[int], covariances: Tensor) -> "Effects":
        """With ``covariances`` ``(K, len(terms), q, q)`` for those terms."""
        variance, correlation = self.variance.clone(), self.correlation.clone()
        variance[:, terms] = covariances.diagonal(0, 2, 3)
        correlation[:, terms] = linalg.correlation(covariances)
        return self._replace(variance=variance, correlation=correlation)

    def with_outcomes(self, mask: Tensor, other: "Effects") -> "Effects":
        """``other`` in the outcomes of ``mask`` ``(K or 1, q, 1)``, which must be independent."""
        names = ("values", "fitted", "score", "information", "cavity_variance", "retained")
        pairs = {name: (getattr(other, name), getattr(self, name)) for name in names}
        fields = {
            k: y if x is None or y is None else x.where(mask, y) for k, (x, y) in pairs.items()
        }
        return self._replace(**fields, variance=other.variance.where(mask.mT, self.variance))


def _span(term: Term, design: Design) -> Tensor:
    basis, weights, p = term.basis, design.weights[0], design.mean.shape[-1]

    def picks(size: int) -> Iterator[Tensor]:
        every = torch.arange(size, device=weights.device)
        for block in every.split(max(1, BLOCK_ELEMENTS // max(size, basis.num_rows))):
            yield (block[:, None] == every).to(weights)[None]

    totals = basis.collect(weights).mT
    if p <= basis.size:
        blocks = [basis.collect(design.predict(block)[0] * weights) for block in picks(p)]
        products = (torch.cat(blocks).mT - totals * design.mean[0]) * design.varies[0]
    else:
        columns = (basis.spread(block) for block in picks(basis.size))
        products = torch.cat([design.correlate(block, design.sum(block))[0] for block in columns])
    squares = torch.cat([products.square() / design.spread[0], totals.square() / weights.sum()], 1)
    return (squares / term.gram[:, None]).where(term.is_used[:, None], 0)
