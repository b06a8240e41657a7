"""A program as a problem, and the translation between its sites and the optimiser's state."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from ...links import columns
from ...ops.numerics import as_tensor
from ...ops.penalized.glasso import factorize
from ..problem import Covariates, Design, Observations, Problem, Shards, State
from .kernel_sites import KernelSites
from .reader import Reading
from .tracing import Call, refuse


class Program:
    """One call of a Pyro program, ready to be solved.

    Attributes:
        problem: A batch of one.
        roles: Site names by role, as in :class:`Reading`.
        effect_sites: The sites of the Gaussian effects, if there are any.
        kernel_position: ``(d,)``, the unconstrained values of any sites that their bases depend
            on. The problem holds them there, which at first is at ``init``.
    """

    def __init__(
        self, call: Call, shards: Shards | None = None, init: Mapping[str, Tensor] | None = None
    ) -> None:
        shards, device = shards or Shards(), call.like.device
        # Tracing draws nothing, but a program may, for instance to initialise a parameter.
        with (
            shards.failing_together(),
            torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type),
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            self._reading = reading = Reading(call)
        shards.require_equal(lambda: _describe(reading))
        self.roles, self.effect_sites = reading.roles, reading.effects
        if reading.effects is not None and shards.size > 1:
            name = reading.effects.names[0].effects
            raise refuse(name, "Gaussian effects need all rows in one process, not a process group")
        if reading.community is not None and shards.size > 1:
            raise refuse(reading.community.name, "it needs all rows in one process")
        with torch.no_grad():
            covariates = Covariates.of(reading.X, "intercept" in self.roles, shards)
            design = Design.of(covariates, reading.row_weights[None])
        if not design.total > 0:
            raise ValueError("every row has weight 0, so there is nothing to fit")
        terms = None
        if reading.effects is not None:
            with torch.no_grad():
                terms = reading.effects.terms.prepared(design, len(reading.links))
        self.problem = Problem(
            design,
            Observations.of(
                reading.lower,
                reading.upper,
                reading.unit_variance,
                reading.knots,
                design,
                reading.df,
            ),
            reading.coefficient_prior,
            reading.precision_prior,
            reading.diagonal_rate,
            reading.further,
            terms=terms,
            independent=reading.precision_prior is None and not reading.precision.tril(-1).any(),
            factors=reading.factor_prior(),
            community=None if reading.community is None else reading.community.community,
        )
        self._placeholders = reading.placeholders
        self.kernel_position: Tensor | None = None
        if reading.effects is not None and (names := reading.effects.kernel_sites):
            effects = {term.effects for term in reading.effects.names}
            held = {name: x for name, x in self._placeholders.items() if name not in effects}
            self._kernels = KernelSites(call, reading.sites, names, held)
            self._move_kernels(self._kernels.position(init or {}))

    def with_kernels(self, position: Tensor) -> tuple["Program", Tensor]:
        """A copy at another ``kernel_position``, and the log prior of that."""
        other = copy.copy(self)
        return other, other._move_kernels(position)

    @torch.no_grad()
    def _move_kernels(self, position: Tensor) -> Tensor:
        assert self.effect_sites is not None
        reading, (sites, log_prior) = self._reading, self._kernels.trace(position)
        if not reading.offset_in(sites).allclose(reading.offset):
            raise refuse(
                self._kernels.names[0], "it feeds a basis, so it cannot also feed the offset"
            )
        self.kernel_position, self.effect_sites = position, self.effect_sites.rebased(sites)
        terms = self.effect_sites.terms.prepared(self.problem.design, len(reading.links))
        self.problem = self.problem._replace(terms=terms)
        self._placeholders = {
            name: sites[name]["value"].detach() if sites[name]["type"] == "sample" else like
            for name, like in self._placeholders.items()
        }
        return log_prior

    @torch.no_grad()
    def initial_state(self, values: Mapping[str, Tensor] | None = None) -> State:
        """A batch of one at ``values``. Other sites start from a model without covariates."""
        reading, design = self._reading, self.problem.design
        shards = design.covariates.shards
        with shards.failing_together():
            values = self._checked(values or {})
        shards.require_equal(lambda: {f"init[{name!r}]": x for name, x in values.items()})
        given = {role: values[name] for role, name in self.roles.items() if name in values}
        offset, further = reading.offset[None], None
        if reading.further is not None:
            # Parameters are often initialised at random, so all ranks take those of the first.
            further = shards.first(reading.further.vector(values))[None]
            reading.further.load(further[0])
            offset, log_prior, covariances = reading.further.evaluate()
            shards.require_equal(lambda: {"the priors of further sites": f"{log_prior:.6g}"})
            offset = offset[None]

        shape = (1, len(reading.links), reading.X.shape[1])
        coefficients = design.mean.new_zeros(shape)
        if "coefficients" in given:
            coefficients = given["coefficients"].mT[None].contiguous()
        linear = design.predict(coefficients)
        intercept, variance = self._marginal_moments(linear + offset)
        if "intercept" in given:
            intercept = (given["intercept"] + coefficients @ design.covariates.center)[..., None]

        precision = reading.precision[None]
        if "precision" in self.roles:
            precision = given.get("precision", variance[0].reciprocal().diag()).double()[None]
            factored = factorize(precision, reading.unit_variance)
            if not factored.valid.all():
                raise ValueError(f"init[{self.roles['precision']!r}] is not positive definite")
            precision = factored.precision

        weights = {}
        for role, fixed in reading.slab_weights.items():
            start = torch.full_like(fixed, 0.5) if role in self.roles else fixed
            weights[role] = given.get(role, start).to(fixed).reshape(1, -1)
        theta, eta, gaps = weights["theta"], weights.get("eta"), self._initial_gaps(values)
        state = State(
            coefficients, intercept, linear, offset, precision, theta, eta, gaps, further, None
        )
        if reading.community is not None:
            community = reading.community.initial(values, intercept)
            state = state._replace(intercept=0 * intercept, community=community)
        if "loadings" in given:
            state = state._replace(loadings=given["loadings"].double()[None])
        if self.effect_sites is None:
            return state
        noise = precision[0].diagonal().reciprocal()
        effects = self.effect_sites.initial(values, noise)
        if terms := self.effect_sites.terms.factored:
            effects = effects.with_covariances(terms, covariances[None])
        return state._replace(effects=effects)

    @torch.no_grad()
    def values(self, state: State) -> dict[str, Tensor]:
        """Every latent sample site, with a leading batch dimension."""
        reading, center = self._reading, self.problem.design.covariates.center
        by_role = {
            "coefficients": state.coefficients.mT,
            "intercept": state.intercept[..., 0] - state.coefficients @ center,
            "precision": state.precision,
            "theta": state.theta,
            "eta": state.eta,
            "loadings": state.loadings,
        }
        values = {name: by_role[role] for role, name in self.roles.items()}
        if state.gaps is not None:
            for name, gaps in zip(reading.gap_sites, state.gaps.unbind(1), strict=True):
                values[name] = gaps[:, : len(reading.placeholders[name])]
        if reading.further is not None and state.further is not None:
            members = []
            for vector in state.further:
                reading.further.load(vector)
                members.append({k: value.clone() for k, value in reading.further.values().items()})
            values |= {name: torch.stack([m[name] for m in members]) for name in members[0]}
        if reading.community is not None and state.community is not None:
            values |= reading.community.values(state.community)
        batch = len(state.coefficients)
        if self.effect_sites is not None and state.effects is not None:
            values |= self.effect_sites.values(state.effects)
            for name in self.effect_sites.kernel_sites:
                values[name] = self._placeholders[name].expand(
                    batch, *self._placeholders[name].shape
                )
        return {
            name: like.new_empty(batch, *like.shape).copy_(value.reshape(batch, *like.shape))
            for name, like in self._placeholders.items()
            if (value := values.get(name)) is not None
        }

    def _checked(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        checked = {}
        for name, value in values.items():
            like = self._placeholders.get(name)
            if like is None:
                raise ValueError(f"init names {name!r}, which is not a latent site of the program")
            checked[name] = value = as_tensor(value).detach().to(like)
            if value.shape != like.shape or not value.isfinite().all():
                raise ValueError(f"init[{name!r}] must be finite, with shape {tuple(like.shape)}")
        return checked

    def _marginal_moments(self, known_mean: Tensor) -> tuple[Tensor, Tensor]:
        """A rough intercept ``(1, q, 1)`` and variance ``(1, q)``, from the bounds alone."""
        design, observations = self.problem.design, self.problem.observations
        typical = columns.typical_values(observations.lower, observations.upper)
        seen = typical.isfinite()
        typical = torch.where(seen, typical - known_mean, 0)
        count = design.sum(seen[None].double()).clamp(min=1e-30)
        has_level = design.covariates.has_intercept or self.problem.community is not None
        mean = design.sum(typical) / count * has_level
        variance = design.sum((typical - mean).square() * seen) / count
        variance = torch.where(variance > 1e-20 * mean.square(), variance, 1)
        return mean.to(known_mean.dtype), variance[..., 0]

    def _initial_gaps(self, values: Mapping[str, Tensor]) -> Tensor | None:
        knots = self.problem.observations.knots
        if knots is None:
            return None
        gaps = torch.ones_like(knots.used)
        for row, name in zip(gaps, self._reading.gap_sites, strict=True):
            start = values.get(name, self._reading.placeholders[name])
            row[: len(start)] = start
        return gaps[None]


def _describe(reading: Reading) -> dict[str, object]:
    """All that the ranks must have in common: everything but their rows."""
    description: dict[str, object] = {"the dtype": reading.X.dtype, "df": reading.df}
    description |= {f"site {name!r}": tuple(x.shape) for name, x in reading.placeholders.items()}
    for k, link in enumerate(reading.links):
        settings = [getattr(link, name, None) for name in ("anchors", "gaps")]
        description[f"link {k} (adapt it once, and give it to every rank)"] = repr(link), *settings
    priors = {"coefficients": reading.coefficient_prior, "precision": reading.precision_prior}
    for role, prior in priors.items():
        if prior is not None:
            description[f"the spike rate of the {role}"] = prior.spike_rate
            description[f"the slab rate of the {role}"] = prior.slab_rate
            description[f"the slab weights of the {role}"] = tuple(vars(prior.groups).values())
    description |= {f"the slab weight {role}": x for role, x in reading.slab_weights.items()}
    description |= {f"parameter {name!r}": x for name, x in reading.held_parameters.items()}
    return description | {
        "the loadings": (reading.loadings, reading.loading_prior),
        "the diagonal penalty": reading.diagonal_rate,
        "the precision": (reading.precision, reading.unit_variance),
        "the priors of the gaps": reading.knots and (reading.knots.power, reading.knots.rate),
    }
