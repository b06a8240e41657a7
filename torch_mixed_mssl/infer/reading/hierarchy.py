"""Read a program for the Markov chains, which unlike the mode can draw its hyperparameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ...distributions import (
    CommunityEffects,
    CommunityPrecision,
    DiagonalPrecision,
    FactorLoadings,
    PartialCorrelationPrecision,
    SpikeSlabLaplace,
    SpikeSlabNormal,
    SpikeSlabPrecision,
)
from ...ops.basis import Basis
from ...ops.numerics import as_tensor
from .effect_sites import effect_names
from .further_sites import mean_offset
from .priors import (
    CoefficientPrior,
    LoadingPrior,
    PrecisionPrior,
    Priors,
    Scale,
    ScaleSite,
    SharedPrior,
    SlabWeight,
    SpikeSlab,
    TermPrior,
)
from .reader import Reading
from .tracing import Call, Site, beta_parameters, contents, is_flat, log_prob, refuse

Sites = Mapping[str, Site]
_PRECISIONS = (SpikeSlabPrecision, DiagonalPrecision, PartialCorrelationPrecision)


class Hierarchy(Reading):
    """Which sites have a step of their own. The rest are further sites, whatever they feed.

    Attributes:
        further_sites: Those sites, by name.
        scale_sites: The sites of which a standard deviation or a variance is a power.
        traced_values: Every latent sample site, at the value of the first trace.
        parameters: The names of any ``pyro.param`` that takes a gradient.
    """

    def _read_priors(self, call: Call) -> None:
        self.call, sites, depends = call, self._sites, self._depends
        self.parameters = [name for name in depends.leaves if sites[name]["type"] == "param"]
        self.traced_values = {
            name: x for name, x in self.placeholders.items() if name not in self.parameters
        }
        self.outcomes = sites[self._observed]["value"]
        self.lower, self.upper, self.knots = self._read_intervals()
        self._parents = {
            name: set(depends.of(log_prob(site))) - {name}
            for name, site in sites.items()
            if site["type"] == "sample" and name != self._observed
        }
        self._scales: dict[tuple[str, str], list[ScaleSite]] = {}
        self._weights: dict[str, tuple[str, Tensor]] = {}
        self._parts: dict[tuple[str, str], str] = {}  # of a term, the sites that have a step
        self._find_intercept()
        self._read_loadings()
        self._offset = mean_offset(self._regression, "intercept" not in self.roles)
        if not self._offset.isfinite().all():
            raise ValueError(f"the offset of site {self._observed!r} has NaN or infinite values")
        self._in_offset = set(depends.of(self._offset))
        self._find_mixtures()
        self._terms = {name: self._find_term(name) for name in effect_names(sites, depends)}
        for name in depends.leaves:
            if isinstance(self._prior(name), CommunityEffects):
                self._find_community(name)
        if "intercept" in self.roles and not is_flat(sites[self.roles["intercept"]]):
            self._find_scale(self.roles["intercept"], "scale")
        for name in [*self.gap_sites, *filter(None, [self.roles.get("loadings")])]:
            self._require_children(name)
        self.further_sites = [
            name for name in depends.leaves if name not in {*self._read, *self.parameters}
        ]
        for name in self.further_sites:
            if isinstance(self._prior(name), (SpikeSlabLaplace, *_PRECISIONS)):
                raise refuse(name, f"it does not feed {self._observed!r} as it is")
        self.scale_sites = [site.name for found in self._scales.values() for site in found]
        moving = set(self.further_sites)
        self._scored = [
            name
            for name, parents in self._parents.items()
            if moving & {name, *parents} and not is_flat(sites[name])
        ]
        for name in moving - self._in_offset - {n for x in self._parents.values() for n in x}:
            if is_flat(sites[name]):
                raise refuse(name, "it has no effect on the log joint that autograd can follow")

    def site_prior(self, name: str) -> Any:
        """The distribution of a latent site, as it was first traced."""
        return self._sites[name]["fn"]

    def log_prior(self, sites: Sites) -> Tensor:
        """The terms of the log joint, other than the likelihood, that further sites feed."""
        return sum(log_prob(sites[name]).to(self.X.device) for name in self._scored) + self._zero

    def total_offset(self, sites: Sites) -> Tensor:
        """``(q, n or 1)``, with the terms."""
        regression = self._prior(self._observed, sites)
        return mean_offset(regression, "intercept" not in self.roles).double()

    @torch.no_grad()
    def priors(self, sites: Sites | None = None) -> Priors:
        """From a trace of the program, by default the first."""
        sites = sites or self._sites
        terms = tuple(self._term_prior(name, sites) for name in self._terms)
        offset = self.total_offset(sites).detach()
        loc = self._matrix(getattr(self._prior(self.roles["coefficients"], sites), "loc", 0.0))
        for term in terms:
            spread = term.basis @ self._number(sites[term.site]["value"])
            loc, offset = (
                (loc - spread, offset) if term.on_coefficients else (loc, offset - spread.mT)
            )
        coefficients, community = self._coefficient_prior(sites, loc), None
        if (name := self.roles.get("community")) is not None:
            community = self._shared_prior(name, sites)
            added = community.directions.mT @ self._number(sites[name]["value"])
            coefficients = dataclasses.replace(
                coefficients,
                loc=loc - added[:-1],
                intercept_loc=coefficients.intercept_loc - added[-1],
            )
        return Priors(
            coefficients,
            self._precision_prior(sites),
            self._number(self._prior(self._observed, sites).precision_matrix),
            terms,
            offset,
            community,
        )

    # Which site is what

    def _find_intercept(self) -> None:
        """A flat or normal one has a step. Its mean may be a fixed combination of coefficients."""
        self._read_intercept()
        name, self._origin = self._depends.site_holding(self._regression.intercept), None
        if name is None or name in self.parameters or "intercept" in self.roles:
            return
        prior, mask = contents(self._sites[name])
        is_plain = mask is True and self._sites[name]["value"].shape == (len(self.links),)
        if (
            not isinstance(prior, torch.distributions.Normal)
            or not is_plain
            or self._children(name)
        ):
            return
        self._claim(name, "intercept")
        coefficients = self._find_coefficients()
        if coefficients in self._parents[name]:
            probe = 2 + _probe(prior.loc)
            slope = self._slope(prior.loc, coefficients, probe)
            self._origin = None if slope is None else -slope[:, 0] / probe[0]
            if self._origin is None or not _close(slope, -self._origin.outer(probe)):
                raise refuse(name, f"its mean must be fixed, or less `x @ {coefficients}`")
            if coefficients in self._depends.of(prior.scale):
                raise refuse(name, f"its scale cannot depend on {coefficients!r}")

    def _find_mixtures(self) -> None:
        name = self._find_coefficients()
        prior, _ = self._claim(name, "coefficients")
        if not isinstance(prior, SpikeSlabLaplace | SpikeSlabNormal):
            kind = type(prior).__name__
            raise refuse(
                name, f"its prior must be a SpikeSlabLaplace or SpikeSlabNormal, not {kind}"
            )
        self._require_children(name, self.roles.get("intercept"))
        self._find_weight(name, prior, "theta")
        if isinstance(prior, SpikeSlabNormal):
            self._find_scale(name, "slab_scale")

        matrix = self._regression.precision_matrix
        held = self._precision_site = self._depends.site_holding(matrix)
        if held is None:
            self._depends.forbid("a computed precision matrix", matrix)
            for other, site in self._sites.items():  # a matrix that is held still tells of its eta
                if site["value"] is matrix and isinstance(self._prior(other), SpikeSlabPrecision):
                    self._precision_site = other
                    self._find_weight(other, self._prior(other).entries, "eta")
            return
        prior, mask = self._claim(held, "precision")
        if not isinstance(prior, _PRECISIONS) or mask is not True:
            names = ", ".join(kind.__name__ for kind in _PRECISIONS)
            raise refuse(held, f"its prior must be unmasked, and one of {names}")
        self._read_unit_variance(held, prior)
        tied = [
            child
            for child in self._children(held)
            if isinstance(self._prior(child), FactorLoadings)
            and self._prior(child).precision_matrix is matrix
            and held not in self._depends.of(self._prior(child).scale)
        ]
        self._require_children(held, *tied)
        if (entries := getattr(prior, "entries", None)) is not None:
            if isinstance(entries, SpikeSlabNormal) and entries.loc.any():
                raise refuse(held, "its partial correlations must be centred at 0")
            self._find_weight(held, entries, "eta")

    def _find_term(self, name: str) -> bool:
        """Claim a term and the sites of its covariance. Returns whether it is on coefficients."""
        prior, mask = self._claim(name, what="Gaussian effects")
        owner, (n, p), q = self.roles["coefficients"], self.X.shape, len(self.links)
        on_coefficients = name in self._parents[owner]
        if mask is not True or self.placeholders[name].shape != (prior.basis.size, q):
            raise refuse(name, f"it must be unmasked, with shape {(prior.basis.size, q)}")
        if prior.basis.num_rows != (p if on_coefficients else n):
            raise refuse(name, f"its basis has {prior.basis.num_rows} rows, the design {n} x {p}")
        parts = (prior.basis.matrix, prior.basis.multiplier)
        if any(x is not None and not x.isfinite().all() for x in parts):
            raise refuse(name, "its basis has NaN or infinite values")
        fed = (
            self._prior(owner).loc.expand(p, q) if on_coefficients else self._offset.mT.expand(n, q)
        )
        probe = _probe(fed)
        slope = self._slope(fed, name, probe, allowed=self._depends.of(*parts))
        if slope is None or not _close(slope, prior.basis.like(probe).collect(probe.mT).mT):
            raise refuse(name, "it must be added to the offset once, as `basis @ effects`")
        if on_coefficients:
            self._require_children(name, owner)
        elif self._children(name):
            self._require_children(name)

        self._find_scale(name, "outcome_variance")
        self._find_scale(name, "scale")
        loadings = self._own_site(name, prior, prior.loadings)
        if loadings is not None and isinstance(self._prior(loadings), FactorLoadings):
            self._parts[name, "loadings"] = loadings
            self._claim(loadings)
            self._find_scale(loadings, "scale")
        # The correlation's step draws it together with variances that are exponential.
        variance = self._depends.site_holding(prior.outcome_variance)
        correlation = self._own_site(name, prior, prior.correlation)
        if (
            correlation is not None
            and variance in self._read
            and isinstance(self._prior(correlation), dist.LKJ)
            and isinstance(self._prior(variance), torch.distributions.Exponential)
        ):
            self._parts[name, "correlation"] = correlation
            self._claim(correlation)
        return on_coefficients

    def _find_community(self, name: str) -> None:
        """Its first row is the intercept's mean, and the others those of penalised coefficients."""
        owner, intercept = self.roles["coefficients"], self.roles.get("intercept")
        wrong = refuse(
            name,
            "posterior() needs one community, in the means of the intercept and of the penalised "
            "coefficients, as HierarchicalOutcomeModel has it",
        )
        if "community" in self.roles or intercept is None or name not in self._parents[intercept]:
            raise wrong
        (prior, mask), (p, q) = self._claim(name, "community"), self.placeholders[owner].shape
        self._require_children(name, owner, intercept)
        rows = as_tensor(contents(self._sites[owner])[1]).to(self.X.device).expand(p, q).any(1)
        rows = torch.nn.functional.pad(rows, (0, 1), value=True).nonzero()[:, 0].roll(1)
        loc = as_tensor(getattr(self._prior(owner), "loc", 0.0)).to(self.X.device).expand(p, q)
        fed = torch.cat([loc, self._prior(intercept).loc.expand(1, q)])
        probe = _probe(fed)
        size, slope = (self._slope(fed, name, x) for x in (torch.ones_like(fed), probe))
        if mask is not True or size is None or size.shape != (len(rows), q):
            raise wrong
        if not (_close(slope, size[:, :1] * probe[rows]) and _close(size[0], size.new_ones(()))):
            raise wrong
        self._directions = self._zero.new_zeros(len(rows), p + 1).scatter_(
            1, rows[:, None], self._number(size[:, :1])
        )
        self._find_scale(name, "trait_scale")
        precision = self._own_site(name, prior, prior.precision_matrix)
        if precision is not None and isinstance(self._prior(precision), CommunityPrecision):
            self._parts[name, "precision"] = precision
            self._claim(precision)
            self._find_scale(precision, "scale")
        signal = self._own_site(name, prior, prior.signal)
        if signal is not None and beta_parameters(self._prior(signal)) is not None:
            self._parts[name, "signal"] = signal
            self._claim(signal)

    def _find_weight(self, owner: str, entries: Any, role: str) -> None:
        sources, weight = self._depends.of(entries.slab_weight), self._matrix(entries.slab_weight)
        if len(sources) != 1 or beta_parameters(self._prior(sources[0])) is None:
            return
        known = self._number(self.placeholders[sources[0]]).flatten()
        index = torch.searchsorted(known, weight.contiguous()).clamp(max=len(known) - 1)
        is_entry = (known[index] - weight).abs().max() < torch.finfo(torch.float32).eps
        if is_entry and self._feeds_only(sources[0], owner, entries, entries.slab_weight):
            self._claim(sources[0], role)
            self._weights[owner] = sources[0], index

    def _find_scale(self, owner: str, attribute: str) -> None:
        """Claim the sites of which a parameter is a power, as a second trace confirms."""
        prior, found = self._prior(owner), self._scales.setdefault((owner, attribute), [])
        parameter, rank = getattr(prior, attribute), 2 if attribute == "slab_scale" else 1
        for name in self._depends.of(parameter):
            own, value = self._prior(name), self.placeholders[name]
            if (
                not self._feeds_only(name, owner, prior, parameter)
                or own.event_shape
                or own.support not in (constraints.positive, constraints.nonnegative)
            ):
                continue
            change = torch.linspace(0.5, 1.0, value.numel(), device=value.device).view_as(value)
            moved = self.call.trace(self.traced_values | {name: value * change.to(value).exp()})
            ratio = self._number(getattr(self._prior(owner, moved), attribute) / parameter).log()
            power = round(float(ratio.flatten()[0]) / 0.5, 3)
            for shape in (value.shape, (*value.shape, 1)):
                wanted = self._number(change).view((1,) * (rank - len(shape)) + tuple(shape))
                sizes = zip(wanted.shape[::-1], (1, 1, *ratio.shape)[::-1], strict=False)
                fits = wanted.dim() == rank and all(a in (1, b) for a, b in sizes)
                if power and fits and _close(ratio, power * wanted):
                    found.append(ScaleSite(name, power, tuple(wanted.shape), own))
                    self._claim(name)
                    break

    def _own_site(self, owner: str, prior: Any, parameter: Tensor | None) -> str | None:
        name = self._depends.site_holding(parameter)
        return name if name and self._feeds_only(name, owner, prior, parameter) else None

    def _feeds_only(self, name: str, owner: str, prior: Any, parameter: Any) -> bool:
        """Whether a site with a plain prior feeds one parameter of ``owner`` and nothing else."""
        if name in {*self._read, *self.parameters, *self._in_offset}:
            return False
        outer = self._prior(owner)
        others = [x for d in (prior, outer) for x in vars(d).values() if x is not parameter]
        return (
            self._children(name) == {owner}
            and name not in self._depends.of(*others)
            and contents(self._sites[name])[1] is True
            and not is_flat(self._sites[name])
            and bool((as_tensor(self._sites[name]["scale"]) == 1).all())
        )

    def _children(self, name: str) -> set[str]:
        return {child for child, parents in self._parents.items() if name in parents}

    def _require_children(self, name: str, *allowed: str | None) -> None:
        fed = [f"site {child!r}" for child in sorted(self._children(name).difference(allowed))]
        for what in fed + ["the offset"] * (name in self._in_offset):
            raise refuse(name, f"it has a step of its own, so it cannot also feed {what}")

    def _slope(self, output: Tensor, name: str, probe: Tensor, allowed: Any = ()) -> Tensor | None:
        """The gradient of ``(probe * output).sum()``, unless it depends on other sites."""
        if not output.requires_grad:
            return None
        leaf = self._depends.leaves[name]
        (slope,) = torch.autograd.grad(output, leaf, probe, create_graph=True, allow_unused=True)
        return None if slope is None or set(self._depends.of(slope)) - set(allowed) else slope

    # What a trace says of their priors

    def _coefficient_prior(self, sites: Sites, loc: Tensor) -> CoefficientPrior:
        name, (_, p), q = self.roles["coefficients"], self.X.shape, len(self.links)
        prior, mask = contents(sites[name])
        origin, center, scale = self._zero.expand(p), self._zero.expand(q), None
        if (intercept := self.roles.get("intercept")) and not is_flat(sites[intercept]):
            origin = origin if self._origin is None else self._number(self._origin)
            center = self._number(self._prior(intercept, sites).loc)
            center = center + origin @ self._number(sites[name]["value"])
            scale = self._scale(intercept, "scale", sites)
        penalized = as_tensor(mask).to(self.X.device).expand(p, q)
        entries = self._spike_slab(name, prior, sites)
        return CoefficientPrior(entries, loc, penalized, origin, center, scale)

    def _precision_prior(self, sites: Sites) -> PrecisionPrior | None:
        if (name := self._precision_site) is None:
            return None
        prior, edges = self._prior(name, sites), None
        if getattr(prior, "entries", None) is not None:
            edges = _mirrored(self._spike_slab(name, prior.entries, sites), len(self.links))
        held = torch.tensor(prior.unit_variance, device=self.X.device)
        if not isinstance(prior, PartialCorrelationPrecision):
            return PrecisionPrior(edges, held, self._number(prior.diagonal_rate))
        scale = self._number(prior.outcome_scale)
        return PrecisionPrior(edges, held, None, scale, prior.log_spread, prior.max_inflation)

    def _term_prior(self, name: str, sites: Sites) -> TermPrior:
        prior, loading_prior = self._prior(name, sites), None
        if loadings := self._parts.get((name, "loadings")):
            matrix = self._prior(loadings, sites).precision_matrix
            is_tied = self.roles.get("precision") in self._parents[loadings]
            scale = self._scale(loadings, "scale", sites)
            loading_prior = LoadingPrior(loadings, scale, None if is_tied else self._number(matrix))
        correlation, basis = self._parts.get((name, "correlation")), prior.basis
        matrix, multiplier = (
            x if x is None else self._number(x) for x in (basis.matrix, basis.multiplier)
        )
        return TermPrior(
            name,
            Basis(basis.size, matrix, basis.index, multiplier).like(self._zero),
            self._terms[name],
            self._scale(name, "outcome_variance", sites),
            self._scale(name, "scale", sites),
            None if prior.correlation is None else self._number(prior.correlation),
            None if prior.loadings is None else self._number(prior.loadings),
            loading_prior,
            correlation,
            float(self._prior(correlation, sites).concentration) if correlation else 1.0,
        )

    def _shared_prior(self, name: str, sites: Sites) -> SharedPrior:
        prior, one = self._prior(name, sites), self._zero + 1
        precision, signal = (self._parts.get((name, part)) for part in ("precision", "signal"))
        beta = beta_parameters(self._prior(signal, sites)) if signal else None
        return SharedPrior(
            self._directions,
            self._number(prior.outcome_scale),
            self._number(prior.traits),
            self._scale(name, "trait_scale", sites),
            self._number(prior.precision_matrix),
            precision,
            self._prior(precision, sites).df if precision else 0.0,
            self._scale(precision, "scale", sites) if precision else Scale(one),
            None if prior.phylogeny is None else self._number(prior.phylogeny),
            self._zero if prior.signal is None else self._number(prior.signal),
            signal,
            torch.stack([self._number(x) for x in beta or (one, one)]),
        )

    def _spike_slab(self, owner: str, entries: Any, sites: Sites) -> SpikeSlab:
        weight = SlabWeight(self._matrix(entries.slab_weight))
        if owner in self._weights:
            name, index = self._weights[owner]
            shape, beta = self.placeholders[name].shape, beta_parameters(self._prior(name, sites))
            counts = torch.stack([self._number(x).expand(shape).flatten() for x in beta or ()])
            weight = SlabWeight(weight.fixed, name, index, counts)
        if isinstance(entries, SpikeSlabLaplace):
            spike, slab = self._matrix(entries.spike_rate), self._matrix(entries.slab_rate)
            if not ((spike > slab) & (slab > 0)).all():
                raise refuse(
                    owner, "its spike must be sharper than its slab, and both rates positive"
                )
            return SpikeSlab(True, spike, Scale(slab), weight)
        found = self._scales.get((owner, "slab_scale"), [])
        slab_scale = self._divided(self._matrix(entries.slab_scale), found, sites)
        return SpikeSlab(False, self._matrix(entries.spike_scale), slab_scale, weight)

    def _scale(self, owner: str, attribute: str, sites: Sites) -> Scale:
        parameter = getattr(self._prior(owner, sites), attribute)
        value = self._number(1.0 if parameter is None else parameter).reshape(-1)
        return self._divided(value, self._scales[owner, attribute], sites)

    def _divided(self, value: Tensor, found: list[ScaleSite], sites: Sites) -> Scale:
        for site in found:
            value = value / self._number(sites[site.name]["value"]).view(site.shape) ** site.power
        current = (dataclasses.replace(x, prior=self._prior(x.name, sites)) for x in found)
        return Scale(value, tuple(current))

    def _prior(self, name: str | None, sites: Sites | None = None) -> Any:
        site = (sites or self._sites)[name or ""]
        return contents(site)[0] if site["type"] == "sample" else None

    @property
    def _zero(self) -> Tensor:
        return self.row_weights.new_zeros((), dtype=torch.float64)

    def _number(self, value: Tensor | float) -> Tensor:
        return as_tensor(value, torch.float64).detach().to(self.X.device)

    def _matrix(self, value: Tensor | float) -> Tensor:
        number = self._number(value)
        return number.reshape((1, 1, *number.shape)[-2:])


def _mirrored(prior: SpikeSlab, size: int) -> SpikeSlab:
    """Only the entries above the diagonal are declared."""

    def mirror(matrix: Tensor) -> Tensor:
        full = matrix.expand(size, size)
        return full.triu() + full.triu(1).mT

    index = prior.weight.index
    weight = dataclasses.replace(
        prior.weight,
        fixed=mirror(prior.weight.fixed),
        index=index if index is None else mirror(index),
    )
    return SpikeSlab(prior.is_laplace, mirror(prior.spike), Scale(mirror(prior.slab.base)), weight)


def _probe(like: Tensor) -> Tensor:
    return torch.arange(like.numel(), device=like.device).view(like.shape).to(like.dtype).cos()


def _close(found: Any, wanted: Tensor) -> bool:
    return not found.numel() or bool((found - wanted).abs().max() <= 1e-3 * wanted.abs().max())
