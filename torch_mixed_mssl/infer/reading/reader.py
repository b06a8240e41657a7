"""Work out from a trace what each site is, and refuse what the steps cannot honour."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ...distributions import (
    DiagonalPrecision,
    LatentGaussian,
    LatentRegression,
    SpikeSlabLaplace,
    SpikeSlabNormal,
    SpikeSlabPrecision,
)
from ...links import Continuous, KnotLink, columns
from ...ops import sparse
from ...ops.numerics import as_tensor
from ..problem import FactorPrior, Knots, SlabGroups, SlabPrior, require_memory
from .community_sites import CommunitySites, community_names
from .effect_sites import EffectSites, effect_names
from .further_sites import ProgramSites, mean_offset
from .tracing import Call, Dependencies, Site, beta_parameters, contents, is_flat, log_prob, refuse


class Reading:
    """The parts of one program. Nothing here communicates with other processes.

    Attributes:
        roles: Site names by role: "coefficients", and where they are latent "intercept",
            "precision", "loadings", "theta" and "eta".
        loadings: ``(q, r)`` as traced, if there are factors. The first columns are any site's.
        loading_prior: The mean and the standard deviation of that site, each in its shape.
        gap_sites: Site names of the gaps, in the order of the knots.
        placeholders: The values at which the program was traced, by site name.
        held_parameters: The parameters that take no gradient, by name.
        slab_weights: By role, the slab weights ``(G,)``: placeholders if latent, else fixed.
    """

    def __init__(self, call: Call) -> None:
        self._sites = call.trace({})
        self._depends = Dependencies(self._sites)
        self.placeholders = {name: leaf.detach() for name, leaf in self._depends.leaves.items()}
        self.held_parameters = {
            name: site["value"]
            for name, site in self._sites.items()
            if site["type"] == "param" and name not in self.placeholders
        }
        self.roles: dict[str, str] = {}
        self.gap_sites: list[str] = []
        self.slab_weights: dict[str, Tensor] = {}

        self._observed = self._find_observed()
        self._regression = regression = contents(self._sites[self._observed])[0]
        self._read = {self._observed}
        self.X = regression.design.detach()
        self.links, self.df = regression.links, regression.df
        (n, p), latent = self.X.shape, sum(not isinstance(x, Continuous) for x in self.links)
        require_memory(
            n, p, len(self.links), latent, self.X.dtype, self.X.device, sparse.num_stored(self.X)
        )
        self.row_weights = self._read_row_weights()
        self._check_design()
        self._read_priors(call)

    def _read_priors(self, call: Call) -> None:
        regression = self._regression
        self.coefficient_prior = self._read_coefficients()
        self.precision = regression.precision_matrix.detach().to(self.X.device, torch.float64)
        self.precision_prior: SlabPrior | None = None
        self.diagonal_rate: Tensor | None = None
        self.unit_variance = self._read_precision()
        self.lower, self.upper, self.knots = self._read_intervals()
        self._read_intercept()
        self._read_loadings()
        offset = mean_offset(regression, "intercept" not in self.roles)
        self.offset = offset.detach()
        if not self.offset.isfinite().all():
            raise ValueError(f"the offset of site {self._observed!r} has NaN or infinite values")
        self.effects = self._read_effects(offset)
        self.community = self._read_community(offset)
        self.further = self._read_further_sites(call, offset)

    @property
    def sites(self) -> dict[str, Site]:
        return self._sites

    def factor_prior(self) -> FactorPrior | None:
        """What the mode needs of any factors."""
        if self.loadings is None:
            return None
        loc, scale = self.loading_prior or (self.loadings[:, :0],) * 2
        shrunk = columns.unit_variance(self.links, loc)
        return FactorPrior(loc, scale, self.loadings[:, loc.shape[1] :], shrunk)

    def offset_in(self, sites: dict[str, Site]) -> Tensor:
        """What another trace has in the place of ``offset``."""
        return mean_offset(contents(sites[self._observed])[0], "intercept" not in self.roles)

    def _find_observed(self) -> str:
        found = [
            name
            for name, site in self._sites.items()
            if site["type"] == "sample"
            and isinstance(contents(site)[0], LatentRegression | LatentGaussian)
        ]
        if not found:
            raise ValueError(
                "MCECM needs an observed site whose distribution is a LatentRegression; "
                f"the program's sites are {list(self._sites)}"
            )
        name, site = found[-1], self._sites[found[-1]]
        if len(found) > 1:
            raise refuse(name, f"only one site can hold outcomes, and {found[0]!r} does")
        regression = contents(site)[0]
        if isinstance(regression, LatentGaussian):
            raise refuse(name, "use LatentRegression, which keeps the design apart from the mean")
        shape = (len(regression.design), len(regression.links))
        if site["value"].shape != shape or site["fn"].shape() != shape:
            raise refuse(
                name,
                f"its value and its distribution must have shape (n, q) = {shape}, "
                f"got {tuple(site['value'].shape)} and {tuple(site['fn'].shape())}",
            )
        return name

    def _read_row_weights(self) -> Tensor:
        site = self._sites[self._observed]
        self._depends.forbid("the row weights", site["scale"])
        weights = as_tensor(site["scale"], torch.float64).to(self.X) * as_tensor(
            contents(site)[1]
        ).to(self.X)
        if weights.shape not in ((), (1,), (len(self.X),)):
            raise refuse(
                self._observed, f"its scale and mask must have shape (n,), not {weights.shape}"
            )
        return weights.expand(len(self.X))

    def _check_design(self) -> None:
        self._depends.forbid("the design", self._regression.design)
        if self.X.dtype not in (torch.float32, torch.float64):
            raise refuse(
                self._observed, f"its design must be float32 or float64, not {self.X.dtype}"
            )
        if bad := sorted(set().union(*sparse.nonfinite_columns(self.X))):
            raise ValueError(f"X has NaN or infinite values in columns {bad[:10]}")

    def _claim(
        self, name: str, role: str | None = None, what: str = "gaps"
    ) -> tuple[Any, Tensor | bool]:
        """Mark a site as read, and return its distribution and mask."""
        site = self._sites[name]
        if site["type"] == "param":
            raise refuse(name, f"as the {role or what}, it must be a sample site with a prior")
        if name in self._read:
            raise refuse(name, "it is used in two roles")
        if not (as_tensor(site["scale"]) == 1).all():
            raise refuse(name, "its prior is scaled; only the observed site can be")
        self._read.add(name)
        if role is not None:
            self.roles[role] = name
        return contents(site)

    def _find_coefficients(self) -> str:
        coefficients = self._regression.coefficients
        name = self._depends.site_holding(coefficients)
        if name is None:
            sources = self._depends.of(coefficients) or [
                other for other, site in self._sites.items() if site["value"] is coefficients
            ]
            raise refuse(
                next(iter(sources), self._observed),
                "the coefficients must be the value of one latent SpikeSlabLaplace site, unchanged",
            )
        if coefficients.dtype != self.X.dtype:
            raise refuse(name, f"it is {coefficients.dtype}, but the design is {self.X.dtype}")
        return name

    def _read_coefficients(self) -> SlabPrior:
        name, coefficients = self._find_coefficients(), self._regression.coefficients
        prior, mask = self._claim(name, "coefficients")
        if not isinstance(prior, SpikeSlabLaplace):
            hint = "; posterior() takes this one" * isinstance(prior, SpikeSlabNormal)
            kind = type(prior).__name__
            raise refuse(name, f"its prior must be a SpikeSlabLaplace, not {kind}{hint}")
        counted = as_tensor(mask).to(self.X)
        return self._read_slab_prior(name, "theta", prior, counted, coefficients.shape, flip=True)

    def _read_precision(self) -> Tensor | None:
        """Read the prior of the precision, and return the mask of unit variances."""
        matrix = self._regression.precision_matrix
        name = next((n for n, site in self._sites.items() if site["value"] is matrix), None)
        is_latent = name in self._depends.leaves
        if not is_latent:
            self._depends.forbid("a computed precision matrix", matrix)
        if name is None:
            return None
        prior, mask = self._claim(name, "precision" if is_latent else None)
        if isinstance(prior, SpikeSlabPrecision) and mask is True:
            pairs = torch.ones_like(self.precision).triu(1)
            self.precision_prior = self._read_slab_prior(
                name, "eta", prior.entries, pairs, pairs.shape
            )
        elif not is_latent:
            self._read.remove(name)
        elif not isinstance(prior, DiagonalPrecision) or mask is not True:
            raise refuse(
                name, "its prior must be an unmasked SpikeSlabPrecision or DiagonalPrecision"
            )
        if not is_latent:
            return None
        self._depends.forbid(f"the diagonal rate of {name!r}", prior.diagonal_rate)
        self.diagonal_rate = prior.diagonal_rate.detach().to(self.precision).reshape(1, -1)
        return self._read_unit_variance(name, prior)

    def _read_unit_variance(self, name: str, prior: Any) -> Tensor | None:
        for k, (link, is_unit) in enumerate(zip(self.links, prior.unit_variance, strict=True)):
            if not (link.identifies_scale or is_unit):
                raise refuse(name, f"outcome {k} is {link!r}, so unit_variance[{k}] must be True")
        mask = torch.tensor(prior.unit_variance, device=self.X.device)
        return mask if any(prior.unit_variance) else None

    def _read_slab_prior(
        self,
        name: str,
        role: str,
        prior: SpikeSlabLaplace,
        counted: Tensor,
        shape: torch.Size,
        flip: bool = False,
    ) -> SlabPrior:
        def as_matrix(values: Tensor) -> Tensor:
            values = values.detach().reshape((1, 1, *values.shape)[-2:]).to(counted.device)
            return (values.mT if flip else values).contiguous()

        self._depends.forbid(f"the rates of {name!r}", prior.spike_rate, prior.slab_rate)
        if not ((prior.spike_rate > prior.slab_rate) & (prior.slab_rate > 0)).all():
            raise refuse(name, "its spike must be sharper than its slab, and both rates positive")
        counted, weight = as_matrix(counted), as_matrix(prior.slab_weight)
        weights, index, beta = self._read_slab_weights(name, role, prior.slab_weight, weight)
        self.slab_weights[role] = weights.to(counted)
        entries = counted.expand(shape[::-1] if flip else shape).sum_to_size(index.shape)
        sizes = counted.new_zeros(len(weights)).index_add(0, index.flatten(), entries.flatten())
        successes, failures = (None, None) if beta is None else beta.to(counted) - 1
        spike, slab = (
            as_matrix(x).to(counted) * counted for x in (prior.spike_rate, prior.slab_rate)
        )
        groups = SlabGroups(index, counted, sizes, successes, failures)
        return SlabPrior(spike[None], slab[None], groups)

    def _read_slab_weights(
        self, owner: str, role: str, original: Tensor, matrix: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The weights ``(G,)``, each entry's index among them, and their Beta ``(2, G)``."""
        sources = self._depends.of(original)
        if not sources:
            index = torch.arange(matrix.numel(), device=matrix.device).view_as(matrix)
            return matrix.flatten(), index, None
        name, weights = sources[-1], self.placeholders[sources[-1]].flatten().to(matrix)
        index = torch.searchsorted(weights, matrix).clamp(max=len(weights) - 1)
        prior, mask = self._claim(name, role)
        parameters = beta_parameters(prior)
        if parameters is None or mask is not True:
            raise refuse(name, f"as the slab weight of {owner!r} it must be an unmasked Beta")
        if len(sources) > 1 or not (weights[index] == matrix).all():
            raise refuse(
                name, f"the slab weights of {owner!r} must be entries of one site, unchanged"
            )
        self._depends.forbid(f"the prior of {name!r}", *parameters)
        shape = self.placeholders[name].shape
        beta = torch.stack([parameter.detach().expand(shape).flatten() for parameter in parameters])
        if (beta < 1).any():
            raise refuse(name, "a Beta prior with a parameter below 1 has no mode")
        return weights, index, beta

    def _read_intervals(self) -> tuple[Tensor, Tensor, Knots | None]:
        """The latent bounds ``(q, n)``, and how they depend on gaps."""
        outcomes = self._sites[self._observed]["value"].detach().double()
        columns.check_outcomes(self.links, outcomes)
        links, parts = list(self.links), []
        for k, link in enumerate(links):
            if isinstance(link, KnotLink) and (name := self._depends.site_holding(link.gaps)):
                parts.append((k, *self._read_gaps(name, link, outcomes[:, k])))
                links[k] = link.with_gaps(link.gaps.detach())
        lower, upper = columns.intervals(links, outcomes)
        self._depends.forbid("a link (other than as the gaps of a KnotLink)", lower, upper)
        invalid = ~(lower <= upper) | lower.isposinf() | upper.isneginf()
        for k in invalid.any(0).nonzero()[:, 0].tolist():
            raise refuse(
                self._observed, f"{links[k]!r} gives an empty or NaN interval in column {k}"
            )
        knots = None
        if parts:
            indices, *fields = zip(*parts, strict=True)
            pad = torch.nn.utils.rnn.pad_sequence
            padded = [
                pad([part.movedim(-1, 0) for part in field]).movedim(0, -1) for field in fields
            ]
            knots = Knots(
                torch.tensor(indices, device=lower.device), *(x.contiguous() for x in padded)
            )
        return lower.detach().mT, upper.detach().mT, knots

    def _read_gaps(self, name: str, link: KnotLink, outcome: Tensor) -> tuple[Tensor, ...]:
        """The fields of :class:`Knots` for one outcome."""
        prior, mask = self._claim(name)
        self.gap_sites.append(name)
        if not isinstance(prior, torch.distributions.Gamma) or mask is not True:
            raise refuse(name, "the prior of a link's gaps must be an unmasked Gamma")
        self._depends.forbid(f"the prior of {name!r}", prior.concentration, prior.rate)
        if (prior.concentration <= 1).any():
            raise refuse(name, "its concentration must be above 1, or a gap could close")
        used = outcome.new_ones(link.gaps.shape[-1])
        lower, upper = (
            link.basis(position) * (position.isfinite() & ~outcome.isnan())[:, None]
            for position in link.positions(outcome.nan_to_num())
        )
        return (
            lower,
            upper,
            used,
            (prior.concentration.detach() - 1) * used,
            prior.rate.detach() * used,
        )

    def _read_intercept(self) -> None:
        name = self._depends.site_holding(self._regression.intercept)
        if name is None or self._sites[name]["type"] == "param":
            return
        site = self._sites[name]
        support = contents(site)[0].support
        is_real = getattr(support, "base_constraint", support) is constraints.real
        if is_flat(site) and is_real and site["value"].shape == (len(self.links),):
            self._claim(name, "intercept")

    def _read_loadings(self) -> None:
        loadings = self._regression.loadings
        self.loadings = None if loadings is None else loadings.detach().to(self.X.device).double()
        self.loading_prior: tuple[Tensor, Tensor] | None = None
        if loadings is not None and self.df is not None:
            raise refuse(self._observed, "heavy tails (df) cannot be combined with factors")
        for name in self._depends.of(loadings):
            (prior, mask), leaf = self._claim(name, what="loadings"), self._depends.leaves[name]
            probe = torch.arange(loadings.numel(), device=leaf.device).view_as(loadings) + 1.0
            (slope,) = torch.autograd.grad(loadings, leaf, probe.to(loadings), retain_graph=True)
            if leaf.dim() != 2 or not slope.equal(probe[:, : leaf.shape[1]].to(slope)):
                raise refuse(name, "the loadings must be one site, then any fixed columns")
            if not isinstance(prior, torch.distributions.Normal) or mask is not True:
                raise refuse(name, "the prior of the loadings must be an unmasked Normal")
            self._depends.forbid(f"the prior of {name!r}", prior.loc, prior.scale)
            loc, scale = (
                x.detach().to(self.loadings).expand(leaf.shape) for x in (prior.loc, prior.scale)
            )
            self.roles["loadings"], self.loading_prior = name, (loc, scale)

    def _read_effects(self, offset: Tensor) -> EffectSites | None:
        if not effect_names(self._sites, self._depends):
            return None
        if self.df is not None:
            raise refuse(self._observed, "heavy tails (df) cannot be combined with random effects")
        seen = (self.lower.isfinite() | self.upper.isfinite()).any(0)
        claim = partial(self._claim, what="covariance of Gaussian effects")
        clusters = self._sites[self._observed]["infer"].get("cluster_weights")
        weights = self.row_weights * seen / (1 if clusters is None else clusters)
        effects = EffectSites(self._sites, self._depends, claim, offset, weights)
        effects.terms = replace(effects.terms, cluster_weights=clusters)
        return effects

    def _read_community(self, offset: Tensor) -> CommunitySites | None:
        if not community_names(self._sites, self._depends):
            return None
        if self.df is not None:
            raise refuse(self._observed, "heavy tails (df) cannot be combined with a community")
        if "intercept" in self.roles:
            raise refuse(self.roles["intercept"], "the community has the intercepts; leave it out")
        claim = partial(self._claim, what="prior of a community")
        return CommunitySites(self._sites, self._depends, claim, offset, self.X)

    def _read_further_sites(self, call: Call, offset: Tensor) -> ProgramSites | None:
        leaves = {n: leaf for n, leaf in self._depends.leaves.items() if n not in self._read}
        scored = [
            name
            for name, site in self._sites.items()
            if site["type"] == "sample" and name not in self._read and not is_flat(site)
        ]
        for name in leaves:
            distribution = contents(self._sites[name])[0]
            if isinstance(distribution, SpikeSlabLaplace | SpikeSlabPrecision | DiagonalPrecision):
                raise refuse(
                    name,
                    f"it does not feed {self._observed!r} as its coefficients or precision; "
                    "to hold a precision, condition on it",
                )
        terms = {f"site {name!r}": log_prob(self._sites[name]) for name in scored}
        factored = {} if self.effects is None else self.effects.factored
        terms |= {f"the covariance of {name!r}": x for name, x in factored.items()}
        effects = effect_names(self._sites, self._depends)
        effects += [] if self.effects is None else self.effects.kernel_sites
        effects += community_names(self._sites, self._depends)
        for what, term in (terms | {"the offset": offset}).items():
            stepped = self._read.difference(effects if term is offset else ())
            for name in stepped.intersection(self._depends.of(term)):
                raise refuse(name, f"it has a CM step of its own, so it cannot also feed {what}")
        if not leaves:
            return None
        if self.community is not None:
            raise refuse(next(iter(leaves)), "a mode takes no further sites beside a community")
        for name in leaves.keys() - set(self._depends.of(offset, *terms.values())):
            raise refuse(name, "it has no effect on the log joint that autograd can follow")
        include_intercept = "intercept" not in self.roles
        return ProgramSites(
            call, self._sites, leaves, scored, self._observed, include_intercept, list(factored)
        )
