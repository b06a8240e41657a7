"""The site of a community's coefficients, and those of their prior."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...community import check_num_covariates
from ...distributions import CommunityEffects, CommunityPrecision
from ...ops import linalg
from ..problem import Community, CommunityCovariance, CommunityState, require_bytes
from .tracing import Dependencies, Site, beta_parameters, contents, refuse

# An iteration costs the cube of the number of ancestors' effects. Beyond this many, a phylogeny is
# approximated by its leading eigenvectors.
_MAX_FACTORS = 3000


def community_names(sites: Mapping[str, Site], depends: Dependencies) -> list[str]:
    """The latent sites that hold a community's coefficients."""
    return [n for n in depends.leaves if isinstance(contents(sites[n])[0], CommunityEffects)]


class CommunitySites:
    """Reads the latent ``CommunityEffects`` site, and translates to and from a state.

    The arguments are as for ``EffectSites``, with the covariates ``X``.

    Attributes:
        names: By the fields of ``CommunityCovariance``, the sites of those that are latent.
    """

    def __init__(
        self,
        sites: Mapping[str, Site],
        depends: Dependencies,
        claim: Callable[[str], tuple[Any, Tensor | bool]],
        offset: Tensor,
        X: Tensor,
    ) -> None:
        self.name, *others = community_names(sites, depends)
        for other in others:
            raise refuse(other, f"a program has only one community, and {self.name!r} is that")
        self._depends, self._claim, self.names = depends, claim, dict[str, str]()
        prior, mask = claim(self.name)
        fixed = prior.design, prior.traits, prior.phylogeny, prior.outcome_scale
        depends.forbid(f"the design, traits, phylogeny or units of {self.name!r}", *fixed)
        self._check(prior, mask, offset.expand(-1, len(X)), X)
        like, d = X.new_zeros((), dtype=torch.float64, layout=torch.strided), prior.design.shape[1]

        def fixed_value(value: Any) -> Tensor:
            return value.detach().to(like)

        wishart = self._latent("rows", prior.precision_matrix, CommunityPrecision)
        scale = like.new_ones(2) if wishart is None else wishart.scale
        cauchy = [
            self._latent(field, value, torch.distributions.HalfCauchy)
            for field, value in (("scale", scale), ("trait_scale", prior.trait_scale))
        ]
        uniform = self._latent("signal", prior.signal, torch.distributions.Distribution)
        if uniform is not None and [float(x) for x in beta_parameters(uniform) or ()] != [1, 1]:
            raise refuse(self.names["signal"], "as a phylogenetic signal it must be Uniform(0, 1)")
        self._traced = CommunityCovariance(
            linalg.invert(fixed_value(prior.precision_matrix)),
            fixed_value(scale),
            fixed_value(prior.trait_scale),
            like if prior.signal is None else fixed_value(prior.signal),
        )
        columns = torch.cat([fixed_value(prior.design), X.to_dense().to(like)], 1).mT
        columns, index = columns.unique(dim=0, return_inverse=True)
        ancestry = like.new_zeros(len(offset), 0)
        if prior.phylogeny is not None:
            ancestry = self._ancestry(fixed_value(prior.phylogeny), _MAX_FACTORS // d)
        self.community = Community(
            *(columns, index[:d], index[d:], fixed_value(prior.traits), ancestry),
            fixed_value(prior.outcome_scale),
            None if wishart is None else float(wishart.df),
            None if cauchy[0] is None else fixed_value(cauchy[0].scale),
            None if cauchy[1] is None else fixed_value(cauchy[1].scale),
            uniform is not None,
        )
        size = d * (prior.traits.shape[1] + ancestry.shape[1])
        needed = 8 * (4 * size**2 + len(offset) * (12 * len(columns) ** 2 + 2 * d * size))
        require_bytes(needed, like.device, f"site {self.name!r}")

    def initial(self, values: Mapping[str, Tensor], level: Tensor) -> CommunityState:
        """A batch of one at ``values``, or else at the intercepts ``level`` ``(1, q, 1)``."""
        community, traced = self.community, self._traced
        d, like = len(community.own), community.unit
        start = torch.nn.functional.pad(level.to(like), (0, d - 1))
        start = values[self.name].mT[None].to(like) if self.name in values else start
        size = (start[0, :, 0] / like).square().mean().clamp(min=1).sqrt()
        scale = torch.stack([size, size.new_full((), max(d - 1, 1) ** -0.5)])
        rows = scale[[0] + [1] * (d - 1)].square().diag()
        defaults = CommunityCovariance(
            rows, scale, torch.ones_like(traced.trait_scale), size * 0 + 0.5
        )
        fields = {}
        for field, name in self.names.items():
            fields[field] = values.get(name, getattr(defaults, field)).to(like)
            if field == "rows" and name in values:
                fields[field] = linalg.invert(fields[field])
        covariance = CommunityCovariance(*(x[None] for x in traced._replace(**fields)))
        if not linalg.cholesky(covariance.rows).isfinite().all():
            raise ValueError(f"the precision of {self.name!r} must be positive definite")
        fitted = community.spread(start).to(level)
        zeros = torch.zeros_like(fitted)
        return CommunityState(
            start, covariance, fitted, zeros, zeros, fitted, zeros, 0 * size[None]
        )

    def values(self, state: CommunityState) -> dict[str, Tensor]:
        """The latent sites, with a leading batch dimension."""
        covariance = state.covariance._replace(rows=linalg.invert(state.covariance.rows))
        found = {name: getattr(covariance, field) for field, name in self.names.items()}
        return found | {self.name: state.values.mT}

    def _latent(self, field: str, value: Tensor | None, kind: Any) -> Any:
        """The prior of the site that holds ``value``, or None if that is fixed."""
        name = self._depends.site_holding(value)
        if name is None:
            self._depends.forbid(f"a computed parameter of {self.name!r}", value)
            return None
        prior, mask = self._claim(name)
        if not isinstance(prior, kind) or mask is not True:
            raise refuse(
                name, f"in the prior of {self.name!r} it must be an unmasked {kind.__name__}"
            )
        if field != "rows":
            self._depends.forbid(
                f"the prior of {name!r}", prior.log_prob(self._depends.leaves[name].detach())
            )
        self.names[field] = name
        return prior

    def _check(
        self, prior: CommunityEffects, mask: Tensor | bool, offset: Tensor, X: Tensor
    ) -> None:
        value, design = self._depends.leaves[self.name], prior.design.detach()
        check_num_covariates(max(design.shape[1] - 1, X.shape[1]))
        shape = design.shape[1], len(offset)
        if mask is not True or value.shape != shape or len(design) != len(X):
            raise refuse(self.name, f"it must be unmasked, with shape {shape} and {len(X)} rows")
        if not (design.isfinite().all() and (design[:, 0] == 1).all()):
            raise refuse(self.name, "its design must be finite, and start with a column of ones")
        probe = torch.arange(offset.numel(), device=offset.device).view_as(offset).to(offset).cos()
        found, wanted = None, (probe @ design.to(probe)).mT
        if offset.requires_grad:
            (found,) = torch.autograd.grad(
                offset, value, probe, create_graph=True, allow_unused=True
            )
        if (
            found is None
            or self._depends.of(found)
            or (found - wanted).abs().max() > 1e-3 * wanted.abs().max()
        ):
            raise refuse(self.name, "it must be added to the offset once, as `design @ effects`")

    def _ancestry(self, phylogeny: Tensor, most: int) -> Tensor:
        values, vectors = linalg.eigh(phylogeny)
        misfit = torch.cat([phylogeny.diagonal() - 1, (phylogeny - phylogeny.mT).flatten()])
        if not misfit.abs().max() < 1e-4 or values[0] < -1e-4 * values[-1]:
            raise refuse(self.name, "its phylogeny must be a correlation matrix")
        return (vectors * values.clamp(min=0).sqrt())[:, -most:]
