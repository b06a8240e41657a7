"""The sites of Gaussian effects, and those of their covariances."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ...distributions import GaussianEffects
from ...ops import linalg
from ..problem import Effects, Term, Terms, VariancePrior
from .further_sites import effect_covariance
from .tracing import Dependencies, Site, contents, is_flat, refuse


@dataclass(frozen=True)
class TermSites:
    """The names of one term's sites; None for what is not latent."""

    effects: str
    variance: str | None
    correlation: str | None


class EffectSites:
    """Reads every latent ``GaussianEffects`` site, and translates between them and ``Effects``.

    Args:
        sites, depends: The trace.
        claim: Marks a site as read, and returns its distribution and mask.
        offset: ``(q, n)`` or ``(q, 1)``, as traced.
        weights: ``(n,)``, of the rows that have an observed outcome.

    Attributes:
        kernel_sites: The latent sites that the bases depend on.
        factored: By the effects' site, a covariance with loadings or a scale that is to be learned.
    """

    def __init__(
        self,
        sites: Mapping[str, Site],
        depends: Dependencies,
        claim: Callable[[str], tuple[Any, Tensor | bool]],
        offset: Tensor,
        weights: Tensor,
    ) -> None:
        self._sites, self._depends, self._claim = sites, depends, claim
        self._priors: list[GaussianEffects] = []
        self.names: list[TermSites] = []
        self.kernel_sites: list[str] = []
        self.factored: dict[str, Tensor] = {}
        parts = [self._read_term(name, offset, weights) for name in effect_names(sites, depends)]
        self.terms = Terms(tuple(parts), weights)

    def rebased(self, sites: Mapping[str, Site]) -> "EffectSites":
        """With the bases of another trace."""
        other, parts, weights = copy.copy(self), [], self.terms.weights
        other._priors = [contents(sites[names.effects])[0] for names in self.names]
        for names, prior, term in zip(self.names, other._priors, self.terms.parts, strict=True):
            _check_finite(names.effects, prior)
            basis = prior.basis.like(weights)
            parts.append(
                Term.of(basis, weights, term.variance_prior, term.concentration, term.is_factored)
            )
        other.terms = replace(self.terms, parts=tuple(parts))
        return other

    def initial(self, values: Mapping[str, Tensor], spread: Tensor) -> Effects:
        """A batch of one at ``values``. Other variances start as shares of ``spread``, ``(q,)``."""
        effects, variances, correlations = [], [], []
        weights, identity = self.terms.weights, torch.ones_like(spread).diag()
        for names, prior, term in zip(self.names, self._priors, self.terms.parts, strict=True):
            start = values.get(names.effects, prior.mean.detach()).to(weights)
            effects.append((start if term.rotation is None else term.rotation.mT @ start).mT)
            held = effect_covariance(prior).detach()
            variance = held.diagonal()
            if names.variance is not None:
                size = (term.gram.sum() / weights.sum()).clamp(min=1e-30)
                variance = values.get(names.variance, spread / size / (1 + len(self.names)))
            correlation = linalg.correlation(held)
            if names.correlation is not None:
                correlation = values.get(names.correlation, identity)
            if not (variance > 0).all() or torch.linalg.cholesky_ex(correlation).info:
                raise ValueError(f"the covariance of {names.effects!r} must be positive definite")
            variances.append(variance.to(spread))
            correlations.append(correlation.to(spread))
        joined = torch.cat(effects, -1)[None]
        variance, correlation = torch.stack(variances)[None], torch.stack(correlations)[None]
        return Effects(joined, self.terms.spread(joined), variance, correlation)

    def values(self, effects: Effects) -> dict[str, Tensor]:
        """The latent sites, with a leading batch dimension."""
        values: dict[str | None, Tensor] = {}
        parts = zip(self.names, self.terms.parts, self.terms.split(effects.values), strict=True)
        for t, (names, term, part) in enumerate(parts):
            values[names.effects] = part.mT if term.rotation is None else term.rotation @ part.mT
            values[names.variance] = effects.variance[:, t]
            values[names.correlation] = effects.correlation[:, t]
        return {name: value for name, value in values.items() if name is not None}

    def _read_term(self, name: str, offset: Tensor, weights: Tensor) -> Term:
        prior, mask = self._claim(name)
        basis, value = prior.basis, self._depends.leaves[name]
        if mask is not True or value.shape != (basis.size, len(offset)):
            raise refuse(name, f"it must be unmasked, with shape {(basis.size, len(offset))}")
        if basis.num_rows != len(weights):
            raise refuse(name, f"its basis has {basis.num_rows} rows, the design {len(weights)}")
        for source in self._depends.of(basis.matrix, basis.multiplier):
            if source not in self.kernel_sites:
                self._claim(source)
                site = self._sites[source]
                density = site["fn"].log_prob(site["value"].detach())
                self._depends.forbid(f"the prior of {source!r}", density)
                self.kernel_sites.append(source)
        _check_finite(name, prior)
        self._check_enters_once(name, prior, offset.expand(-1, len(weights)))
        variance = variance_prior = correlation = concentration = None
        if prior.scale is not None and prior.scale.numel() > 1:
            raise refuse(name, "a mode takes one scale for all effects; put others in the basis")
        if prior.loadings is None and prior.scale is None:
            variance, variance_prior = self._read_variance(name, prior.outcome_variance, weights)
            correlation, concentration = self._read_correlation(name, prior.correlation)
        elif self._depends.of(effect_covariance(prior)):
            self.factored[name] = effect_covariance(prior)
        if correlation is not None and variance is None:
            raise refuse(correlation, f"it can be learned only with the variance of {name!r}")
        self.names.append(TermSites(name, variance, correlation))
        self._priors.append(prior)
        concentration = None if concentration is None else concentration.to(weights.device)
        priors = variance_prior, concentration, name in self.factored
        with torch.no_grad():
            return Term.of(basis.like(weights), weights, *priors)

    def _check_enters_once(self, name: str, prior: GaussianEffects, offset: Tensor) -> None:
        """The offset's derivative in the effects must be the basis, whatever the sites are."""
        found = None
        probe = torch.arange(offset.numel(), device=offset.device).view_as(offset).to(offset).cos()
        if offset.requires_grad:
            (found,) = torch.autograd.grad(
                offset, self._depends.leaves[name], probe, create_graph=True, allow_unused=True
            )
        wanted = prior.basis.like(probe).collect(probe).mT
        if (
            found is None
            or set(self._depends.of(found)).difference(self.kernel_sites)
            or (found - wanted).abs().max() > 1e-3 * wanted.abs().max()
        ):
            raise refuse(name, "it must be added to the offset once, as `basis @ effects`")

    def _read_variance(
        self, owner: str, variance: Tensor, like: Tensor
    ) -> tuple[str | None, VariancePrior | None]:
        name = self._latent_site(f"a computed variance of {owner!r}", variance)
        if name is None:
            return None, None
        prior, mask = self._claim(name)
        zeros = like.new_zeros(variance.shape, dtype=torch.float64)
        if is_flat(self._sites[name]):
            return name, VariancePrior(zeros)
        if mask is True and isinstance(prior, torch.distributions.Exponential):
            parts = [zeros + prior.rate.to(zeros)]
        elif mask is True and _is_pooled(prior):
            parts = [zeros, prior.base_dist.loc, prior.base_dist.precision_matrix]
        else:
            raise refuse(name, f"as the variance of {owner!r} it must be Exponential, or flat")
        self._depends.forbid(f"the prior of {name!r}", *parts)
        return name, VariancePrior(*(part.detach().to(zeros) for part in parts))

    def _read_correlation(
        self, owner: str, correlation: Tensor | None
    ) -> tuple[str | None, Tensor | None]:
        name = self._latent_site(f"a computed correlation of {owner!r}", correlation)
        if name is None:
            return None, None
        prior, mask = self._claim(name)
        if not isinstance(prior, dist.LKJ) or mask is not True:
            raise refuse(name, f"as the correlation of {owner!r} it must be an unmasked LKJ")
        self._depends.forbid(f"the prior of {name!r}", prior.concentration)
        if not prior.concentration > 1:
            raise refuse(name, "its concentration must be above 1, or its mode could be singular")
        return name, prior.concentration.detach().double().reshape(())

    def _latent_site(self, what: str, tensor: Tensor | None) -> str | None:
        name = self._depends.site_holding(tensor)
        if name is None:
            self._depends.forbid(what, tensor)
        return name


def _is_pooled(prior: Any) -> bool:
    """Whether it is a community's prior on variances, whose logs are jointly normal."""
    kinds = [type(x) for x in getattr(prior, "transforms", ())]
    return kinds == [torch.distributions.ExpTransform] and isinstance(
        prior.base_dist, torch.distributions.LowRankMultivariateNormal
    )


def _check_finite(name: str, prior: GaussianEffects) -> None:
    parts = prior.basis.matrix, prior.basis.multiplier
    if any(part is not None and not part.isfinite().all() for part in parts):
        raise refuse(name, "its basis has NaN or infinite values")


def effect_names(sites: Mapping[str, Site], depends: Dependencies) -> list[str]:
    """The latent sites that hold Gaussian effects."""
    return [n for n in depends.leaves if isinstance(contents(sites[n])[0], GaussianEffects)]
