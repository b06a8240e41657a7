"""What the chains sample, and where they are.

Shapes use C chains, q outcomes, p covariates and N rows, counting copies. All is float64.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...links import columns as links
from ...ops import linalg
from ...ops.basis import Basis
from ...ops.factors import shrinkage
from ...ops.shapes import BLOCK_ELEMENTS
from ..reading import Hierarchy, Priors, TermPrior
from .columns import CovariateBasis, DesignColumns, RowBasis
from .rows import LatentRows


class GaussianTerm(NamedTuple):
    """A term's prior, and its place in the latent mean."""

    prior: TermPrior
    columns: RowBasis | CovariateBasis
    overlap: Tensor | None  # (r, p + 1): an orthogonal basis' products with the design, if small

    @property
    def rotation(self) -> Tensor | None:
        return self.columns.rotation if isinstance(self.columns, RowBasis) else None


@dataclass(frozen=True)
class Target:
    """The posterior of all sites but the further ones, given those."""

    hierarchy: Hierarchy
    rows: LatentRows
    design: DesignColumns
    origin: Tensor  # (p,): the chains' intercept is the latent mean at these covariates
    priors: Priors
    terms: tuple[GaussianTerm, ...]
    penalized: Tensor  # (q, p + 1) mask: entries with a spike and a slab
    always_in: Tensor  # (q, p + 1) mask: the intercept and flat entries. The rest stay at 0.
    is_unscaled: Tensor  # (q,) mask: the links that do not identify the scale

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Target":
        priors, rows = hierarchy.priors(), LatentRows.of(hierarchy)
        prior, has_intercept = priors.coefficients, "intercept" in hierarchy.roles
        X, origin = hierarchy.X.double(), prior.origin
        X = X if X.layout is torch.strided else X.to_sparse_coo()
        X = X if rows.source is None else X.index_select(0, rows.source)
        if has_intercept and prior.intercept_scale is None:
            origin = (X.t() @ rows.weights[:, None])[:, 0] / rows.weights.sum()
        design = DesignColumns(X, origin, has_intercept, rows.weights)
        penalized = torch.nn.functional.pad(prior.penalized.mT, (0, 1))
        always_in = ~penalized & (design.diagonal > 0)
        masks = penalized, always_in, links.unit_variance(hierarchy.links, origin)
        return cls(hierarchy, rows, design, origin, priors, (), *masks).under(priors)

    @property
    def num_factors(self) -> int:
        """How many columns of the loadings are latent."""
        prior = self.hierarchy.loading_prior
        return 0 if prior is None else prior[0].shape[1]

    @property
    def has_free_diagonal(self) -> bool:
        """Whether some conditional variance is latent, with a prior apart from the edges'."""
        prior = self.priors.precision
        if prior is None or "precision" not in self.hierarchy.roles:
            return False
        is_apart = prior.edges is None or prior.outcome_scale is not None
        return (is_apart or len(self.penalized) == 1) and not prior.unit_variance.all()

    @property
    def is_diagonal(self) -> bool:
        """Whether the residuals are independent between outcomes, which spares much work."""
        prior = self.priors.precision
        return prior is not None and prior.edges is None and self.hierarchy.loadings is None

    def compact(self, precision: Tensor) -> Tensor:
        """The residuals' precision ``(C, q, q)``; or if that is diagonal, ``(C, q, 1)``."""
        return linalg.diagonal(precision) if self.is_diagonal else precision

    def covariance(self, precision: Tensor) -> Tensor:
        """Its inverse, ``(C, q, q)``."""
        if self.is_diagonal:
            return precision.diagonal(0, 1, 2).reciprocal().diag_embed()
        return linalg.invert(precision)

    def under(self, priors: Priors) -> "Target":
        """With the priors of another trace."""
        olds = self.terms or [None] * len(priors.terms)
        terms = (
            old._replace(prior=new)
            if old and _same(old.prior.basis, new.basis)
            else self._term(new)
            for old, new in zip(olds, priors.terms, strict=True)
        )
        return dataclasses.replace(self, priors=priors, terms=tuple(terms))

    def _term(self, prior: TermPrior) -> GaussianTerm:
        basis, design, source = prior.basis, self.design, self.rows.source
        if prior.on_coefficients:
            return GaussianTerm(prior, CovariateBasis(basis, design), None)
        if source is not None:
            index = source if basis.index is None else basis.index[source]
            multiplier = None if basis.multiplier is None else basis.multiplier[source]
            basis = Basis(basis.size, basis.matrix, index, multiplier)
        columns = RowBasis(basis, design.weights, may_rotate=len(prior.scale.base) == 1)
        size, overlap = len(design.diagonal), None
        if columns.is_orthogonal and basis.size * size <= BLOCK_ELEMENTS:
            every = torch.arange(size, device=design.weights.device)
            blocks = every.split(BLOCK_ELEMENTS // len(design.weights) + 1)
            overlap = torch.cat([columns.collect(design.take(block)) for block in blocks]).mT
        return GaussianTerm(prior, columns, overlap)


@dataclass
class ChainState:
    """The steps update it in place."""

    coefficients: Tensor  # (C, q, p + 1): the total, and last the intercept
    precision: Tensor  # (C, q, q), given any factors
    loadings: Tensor | None  # (C, q, r): the latent columns, and then the known ones
    gaps: Tensor | None  # (C, J, R)
    effects: list[Tensor]  # (C, q, r), by term
    community: Tensor | None  # (C, q, d)
    sites: dict[str, Tensor]  # all other latent sites, with the chains in front
    residual: Tensor  # (C, q, N): the latent outcomes less their mean

    def mean(self, target: Target, outcomes: slice | Tensor = slice(None)) -> Tensor:
        """The latent mean, ``(C, q, N)`` for all outcomes."""
        mean = target.design.spread(self.coefficients[:, outcomes])
        mean += target.rows.copied(target.priors.offset[outcomes])
        for term, effects in zip(target.terms, self.effects, strict=True):
            if not term.prior.on_coefficients:
                mean += term.columns.spread(effects[:, outcomes])
        return mean

    def total_precision(self, target: Target) -> Tensor:
        """``(C, q, q)``, of the residuals, with any factors integrated out."""
        if self.loadings is None:
            return self.precision
        pushed, shrink = (
            self.precision @ self.loadings,
            shrinkage(self.loadings, target.is_unscaled),
        )
        inner = torch.ones_like(pushed[0, 0]).diag() + self.loadings.mT @ pushed
        half = torch.linalg.solve_triangular(linalg.cholesky(inner), pushed.mT, upper=False)
        return self.precision.baddbmm(half.mT, half, alpha=-1) / (shrink * shrink.mT)

    def tied_loadings(self, target: Target) -> Tensor | None:
        """``(C, q, m)``: standardised loadings, whose columns are distributed as residuals are."""
        priors = (term.prior.loading_prior for term in target.terms)
        columns = [
            self.sites[prior.site] / prior.scale.at(self.sites)[:, None]
            for prior in priors
            if prior is not None and prior.precision is None
        ]
        return torch.cat(columns, 2) if columns else None

    def values(self, target: Target) -> dict[str, Tensor]:
        """Every latent sample site, as the program has it, with the chains in front."""
        hierarchy, B = target.hierarchy, self.coefficients[..., :-1]
        by_role = {
            "coefficients": B.mT,
            "intercept": self.coefficients[..., -1] - B @ target.origin,
            "precision": self.precision,
        }
        if self.loadings is not None:
            by_role["loadings"] = self.loadings[..., : target.num_factors]
        if self.community is not None:
            by_role["community"] = self.community.mT
        roles = hierarchy.roles
        values = self.sites | {roles[role]: x for role, x in by_role.items() if role in roles}
        if self.gaps is not None:
            for name, gaps in zip(hierarchy.gap_sites, self.gaps.unbind(1), strict=True):
                values[name] = gaps[:, : len(hierarchy.placeholders[name])]
        for term, effects in zip(target.terms, self.effects, strict=True):
            rotation = term.rotation
            values[term.prior.site] = effects.mT if rotation is None else rotation @ effects.mT
        return values


def _same(old: Basis, new: Basis) -> bool:
    pairs = ((old.matrix, new.matrix), (old.multiplier, new.multiplier))
    return all(a is None or b is None or torch.equal(a, b) for a, b in pairs)
