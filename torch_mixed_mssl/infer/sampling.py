"""From a program to its ``Posterior``, with a warning if the chains fell short."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from ..ops.numerics import as_tensor, own_stream
from .posterior import (
    DEPENDENCE,
    LEARNED_PRIOR,
    MAX_ERROR,
    MAX_R_HAT,
    MIN_EFFECTIVE_DRAWS,
    PREDICTOR,
    Pilot,
    Schedule,
    Shortfall,
    Target,
    fit_pilot,
    run_chains,
    with_learned_prior,
)
from .reading import Call, Hierarchy, Program
from .results import ConvergenceWarning, Posterior
from .solving import Options, solve


def read_hierarchy(call: Call) -> Hierarchy:
    """Tracing draws nothing, but a program may, for instance to initialise a parameter."""
    device = call.like.device
    with (
        torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        return Hierarchy(call)


def pilot_of(model: Callable[..., object], arguments: Mapping[str, object]) -> Pilot:
    """A start for the chains of a program, and the units of a hierarchical prior."""
    return fit_pilot(read_hierarchy(Call(model, (), arguments)))


def prepare(
    call: Call, init: Mapping[str, Tensor], learn_prior: bool
) -> tuple[Target, dict[str, Tensor]]:
    """What to sample, and where to start."""
    hierarchy, start = read_hierarchy(call), {}
    if names := hierarchy.parameters:
        place = "where they are"
        with contextlib.suppress(ValueError):  # not every program has a mode that can be found
            mode = Program(call)
            mode.values(solve(mode.problem, mode.initial_state(), Options(0)).state)  # sets them
            hierarchy, place = read_hierarchy(call), "at the mode"
        message = (
            f"parameters {names} have no prior, so posterior() holds them {place} and leaves out "
            "their uncertainty. To draw them, make them sample sites."
        )
        warnings.warn(message, stacklevel=4)
    if learn_prior or hierarchy.roles["coefficients"] not in init:
        pilot = fit_pilot(hierarchy)
        start = pilot.values
        if learn_prior:
            model = with_learned_prior(hierarchy, pilot)
            hierarchy = read_hierarchy(dataclasses.replace(call, model=model))
    for name, value in init.items():
        if (like := hierarchy.traced_values.get(name)) is None:
            raise ValueError(f"init names {name!r}, which is not a latent site of the program")
        start[name] = value = as_tensor(value).detach().to(like)
        if value.shape != like.shape or not value.isfinite().all():
            raise ValueError(f"init[{name!r}] must be finite, with shape {tuple(like.shape)}")
    return Target.of(hierarchy), start


def sample_posterior(
    target: Target,
    start: Mapping[str, Tensor],
    schedule: Schedule,
    seed: int,
    on_sweep: Callable[[], object],
) -> Posterior:
    """Run the chains, and name what they leave by its sites."""
    generator = torch.Generator(target.origin.device).manual_seed(own_stream(seed))
    summary, diagnostics = run_chains(target, start, schedule, generator, on_sweep)
    traced, roles = target.hierarchy.traced_values, target.hierarchy.roles
    traced = {name: x for name, x in traced.items() if not name.startswith(f"{LEARNED_PRIOR}/")}
    like = traced[roles["coefficients"]]
    complaint = _complaint(target, Shortfall.of(diagnostics), summary.num_draws)
    if complaint:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=4)

    def plain(by_site: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: x.to(like, copy=True).contiguous() for name, x in by_site.items()}

    mean, included = summary.mean(), summary.included()
    return Posterior(
        {name: summary.kept(name).to(x.device) for name, x in traced.items()},
        included,
        included.new_full((len(included),), not complaint),
        plain(summary.probabilities()),
        plain(diagnostics.inclusion_error),
        {name: mean[name].to(x) for name, x in traced.items()},
        plain(diagnostics.r_hat),
        schedule.num_chains,
        seed,
        summary.marginals(),
        summary.support(),
        plain(diagnostics.effective_draws),
        summary.num_draws,
        {name: summary.kept(name) for name in (PREDICTOR, DEPENDENCE)},
        ~target.penalized[:, :-1].mT,
    )


def _complaint(target: Target, shortfall: Shortfall, num_draws: int) -> str:
    """What is imprecise and what to do about it, or nothing."""
    roles, q = target.hierarchy.roles, len(target.penalized)

    def quantity(site: str, index: int, _: float) -> str:
        if site == roles["coefficients"]:
            return f"the linear predictor of outcome {index}"
        if site in (roles.get("precision"), roles.get("loadings")):
            return f"the residual dependence of outcome {index}"
        return f"site {site!r}"

    site, index, error = shortfall.error
    kind = "covariate {} on outcome {}" if site == roles["coefficients"] else "edge {}, {}"
    faults = (
        f"R-hat is {shortfall.r_hat[2]:.2f} for {quantity(*shortfall.r_hat)} (limit {MAX_R_HAT})",
        f"{quantity(*shortfall.effective_draws)} has {shortfall.effective_draws[2]:.0f} effective "
        f"draws (limit {MIN_EFFECTIVE_DRAWS})",
        f"the probability of {kind.format(*divmod(index, q))} has a Monte Carlo error of "
        f"{error:.3f} (limit {MAX_ERROR})",
    )
    parts, ratios = [], shortfall.ratios
    if found := [fault for fault, ratio in zip(faults, ratios, strict=True) if not ratio <= 1]:
        needed = np.format_float_positional(
            2 * num_draws * min(max(ratios), 50), 1, fractional=False, trim="-"
        )
        parts.append(
            f"the chains disagree, or are too short, after {num_draws} draws each: "
            f"{'; '.join(found)}. Run them longer, with num_draws={needed} or so."
        )
        edges = target.priors.precision is not None and target.priors.precision.edges is not None
        sites = [worst[0] for worst, ratio in zip(shortfall, ratios, strict=True) if not ratio <= 1]
        if edges and roles.get("precision") in sites:
            parts[0] += " If you need no network, diagonal=True is much quicker."
    if target.rows.is_inflated:
        parts.append(
            "the row weights are too large to draw a latent value for each, so spreads are too "
            "wide. If they are survey weights, scale them to the number of rows."
        )
    return " Also, ".join(parts)
