"""One iteration of a problem with a community, whose outcomes are independent.

Expectation propagation has no objective for the safeguard to check. When an update turns back on
the last move, momentum restarts instead; and if there was none to blame, updates are shortened.
"""

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import CommunityCovariance, Problem, State, concatenate, select
from ..steps import DAMPING_DECAY, community_step, evaluate
from .acceleration import extrapolate
from .constants import MAX_JUMPS, RECOVERY
from .iteration import Progress, Run, Settings, tolerance_at
from .safeguard import Checkpoint


def iterate_community(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    """As ``iterate``, one member at a time."""
    if not problem.independent:
        raise ValueError(
            "with a community, edges are fitted after the means; use fit(), not step()"
        )
    members = torch.arange(len(run.age), device=run.age.device).split(1)
    results = [_iterate(select(problem, k), select(run, k), settings) for k in members]
    return concatenate([run for run, _ in results]), concatenate([x for _, x in results])


def _iterate(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    ahead = _extrapolate(problem, run.state, run.previous, run.age)
    point = evaluate(problem, ahead, settings.sampling, run.caution)
    tolerance, share = tolerance_at(problem, point, settings), 1 / (1 + run.caution[0, 0, 0])
    may_jump, prior = run.jumps < MAX_JUMPS, problem.coefficient_prior
    state, jumped, mean_error = community_step(problem, point, share, may_jump, tolerance)
    theta, theta_error = prior.update_weights(
        state.theta, state.coefficients, settings.weight_floor
    )
    state, sizes, effect_error = state._replace(theta=theta), None, 0 * mean_error
    if point.integral is not None:
        state, sizes, effect_error = point.integral.finish(state, run.step_sizes, run.caution)
    errors = torch.cat([mean_error, effect_error, 0 * mean_error], -1).to(tolerance)
    has_jumped = jumped.any((1, 2), keepdim=True)
    has_turned = _has_turned(run.previous, run.state, ahead, state)
    size, before = (x.square().sum((1, 2), keepdim=True) for x in (errors, run.errors))
    is_cycling = has_turned & (size > RECOVERY * before) & (run.age[:, :1] <= 1) & ~has_jumped
    caution = torch.where(is_cycling, run.caution + RECOVERY, DAMPING_DECAY * run.caution)
    run = run._replace(
        state=state,
        previous=run.state._replace(chains=None),
        checkpoint=Checkpoint(run.state._replace(chains=None)),
        age=(run.age + 1).masked_fill(has_turned | has_jumped, 0),
        caution=caution,
        jumps=run.jumps + jumped,
        errors=errors,
        step_sizes=sizes,
    )
    error = errors.amax((1, 2), keepdim=True).maximum(theta_error.to(errors))
    return run, Progress(error, tolerance, (error <= tolerance) & ~has_jumped & state.is_finite())


def _has_turned(previous: State, last: State, ahead: State, new: State) -> Tensor:
    """Whether the update from ``ahead`` to ``new`` goes against the move to ``last``."""
    assert new.community is not None
    root, weight = new.community.information.sqrt(), new.linear.shape[1] ** 0.5

    def position(state: State) -> Tensor:  # roughly in standard errors
        assert state.community is not None
        rows, _, trait_scale, signal = state.community.covariance
        parts = [
            root * (state.linear + state.community.fitted),
            weight * rows.diagonal(0, 1, 2).log(),
            weight * signal,
            trait_scale.log().nan_to_num(neginf=0.0),
        ]
        return torch.cat([part.flatten() for part in parts])

    return (position(last) - position(previous)) @ (position(new) - position(ahead)) < 0


def _extrapolate(problem: Problem, state: State, previous: State, age: Tensor) -> State:
    """With the momentum of ``extrapolate``, which is here the same for all outcomes."""
    now, before = state.community, previous.community
    assert now is not None
    assert before is not None
    weight = (-(age - 1).clamp(min=0) / (age + 2))[0, 0, 0]
    new, old = now.covariance, before.covariance
    rows = new.rows.lerp(old.rows, weight.double())
    covariance = CommunityCovariance(
        rows.where(linalg.cholesky(rows - new.rows / 2).isfinite().all(), new.rows),
        new.scale * (old.scale / new.scale) ** weight,
        new.trait_scale * (old.trait_scale / new.trait_scale).nan_to_num(1.0) ** weight,
        new.signal.lerp(old.signal, weight.double()).clamp(0 * new.signal, (1 + new.signal) / 2),
    )
    fields = {
        name: getattr(now, name).lerp(getattr(before, name), weight.to(getattr(now, name)))
        for name in ("values", "fitted", "score", "cavity_mean")
    }
    state = extrapolate(problem, state, previous, age)
    return state._replace(community=now._replace(covariance=covariance, **fields))
