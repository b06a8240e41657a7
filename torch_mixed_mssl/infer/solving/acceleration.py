"""What the iteration remembers in order to go faster than EM, and to notice when it should not.

Where much of the latent data is missing, as with binary outcomes, plain EM crawls. So each
iteration starts from a point extrapolated along the last move (Nesterov's momentum), unless that
move turned out to be in the wrong direction. This leaves the fixed points as they are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.penalized.glasso import Factored, factorize
from ..effects import Strides
from ..problem import Effects, Problem, State
from .constants import EDGE_DAMPING, MAX_EDGE_DAMPING, STALL, WATCHED_DIRECTIONS


class Watch(NamedTuple):
    """Notices cycles, which slowly mixing chains can cause; each ``(K, 1, 1)``."""

    best_error: Tensor
    idle: Tensor  # iterations since that error
    stalls: Tensor

    def after(self, error: Tensor, any_jump: Tensor) -> "Watch":
        stalled = (self.idle >= STALL) | (error > 5 * self.best_error.clamp(min=1))
        fresh = (error < 0.9 * self.best_error) | (any_jump & (self.stalls == 0)) | stalled
        best_error = torch.where(fresh, error, self.best_error)
        return Watch(best_error, (self.idle + 1) * ~fresh, self.stalls + stalled)

    @property
    def least_damping(self) -> Tensor:
        """Above 1 it shortens even EM's step, which chains that lag behind can make cycle."""
        return (0.05 * (2**self.stalls - 1)).clamp(max=MAX_EDGE_DAMPING).double()

    @property
    def extra_allowance(self) -> Tensor:
        """An error that will not settle further is accepted once it is within the noise."""
        return (0.3 * self.stalls).clamp(max=1.5)

    @property
    def restraint(self) -> Tensor:
        """The factor by which steps that involve Gaussian effects are shortened."""
        return 2 ** self.stalls.clamp(max=2)

    @property
    def momentum(self) -> Tensor:
        return (1.4 - 0.1 * self.stalls).clamp(0.5, 1)


class Run(NamedTuple):
    """A state, and what the accelerations remember."""

    state: State
    previous: State
    age: Tensor  # (K, q + 1, 1): iterations since a restart, for each outcome and the precision
    damping: Tensor  # (K, q, 1): 1 is plain EM
    edge_damping: Tensor  # (K, 1, 1): the same for the precision
    jumps: Tensor  # (K, q, p)
    watch: Watch
    memory: Tensor  # (K, 1, 1): the most that the chains have had, so that draws only ever grow
    noise: Tensor  # (K, 1, 1): the Monte Carlo error of the last E step
    strides: Strides | None = None  # of the covariances of Gaussian effects

    @classmethod
    def start(cls, state: State) -> "Run":
        coefficients, column = state.coefficients, torch.zeros_like(state.intercept)
        return cls(
            state,
            _moving_part(state),
            age=torch.cat([column, column[:, :1]], 1),
            damping=column.double(),
            edge_damping=column[:, :1].double() + EDGE_DAMPING,
            jumps=torch.zeros_like(coefficients, dtype=torch.uint8),
            watch=Watch(column[:, :1] + torch.inf, column[:, :1], column[:, :1]),
            memory=column[:, :1].double(),
            noise=column[:, :1].double(),
        )

    def resumed(self) -> "Run":
        """For a pass with other settings, whose errors are not comparable with the last one's."""
        watch = self.watch._replace(best_error=self.watch.best_error + torch.inf)
        return self._replace(jumps=torch.zeros_like(self.jumps), watch=watch)


def remember(
    problem: Problem,
    run: Run,
    ahead: State,
    new: State,
    jumped: Tensor,
    error: Tensor,
    momentum: bool,
) -> Run:
    """The run after an iteration that went from ``ahead`` to ``new``."""
    outcome_jumped, age, edge_damping = jumped.any(-1, keepdim=True), run.age, run.edge_damping
    watch = run.watch.after(error, outcome_jumped.any(1, keepdim=True))
    least_damping = watch.least_damping
    if momentum or problem.diagonal_rate is not None:
        opposed, reversed_ = _turns(problem, run, ahead, new)
        restart = opposed | reversed_ | torch.nn.functional.pad(outcome_jumped, (0, 0, 0, 1))
        # A precision that reverses without momentum has overshot by its own step.
        zigzag = reversed_[:, -1:] & (age[:, -1:] < 2)
        edge_damping = (edge_damping * torch.where(zigzag, 1.6, 0.93)).clamp(EDGE_DAMPING, 1)
        age, edge_damping = (age + 1).masked_fill(restart, 0), edge_damping.maximum(least_damping)
    return run._replace(
        state=new,
        previous=_moving_part(run.state),
        age=age,
        damping=run.damping.maximum(least_damping.clamp(max=1)),
        edge_damping=edge_damping,
        jumps=run.jumps + jumped,
        watch=watch,
    )


def extrapolate(problem: Problem, run: Run, momentum: bool) -> tuple[State, Factored | None]:
    """Where the next iteration starts, and its precision factored unless that is held."""
    state, previous, factored = run.state, run.previous, None
    if not momentum:
        return state, None if problem.diagonal_rate is None else factorize(state.precision)
    weights = -(run.age - 1).clamp(min=0) / (run.age + 2) * run.watch.momentum
    weight = weights[:, :-1]
    if problem.diagonal_rate is not None:
        precision = torch.lerp(state.precision, previous.precision, weights[:, -1:].double())
        # A precision that halves in one move, in any direction, is no trend to follow.
        kept = max(0.5, 1 - WATCHED_DIRECTIONS / precision.shape[-1])
        safe = torch.linalg.cholesky_ex(precision - state.precision * kept).info == 0
        precision = torch.where(safe[:, None, None], precision, state.precision)
        factored = factorize(precision, problem.observations.unit_variance)
        state = state._replace(precision=factored.precision)
    gaps, knots = state.gaps, problem.observations.knots
    if knots is not None and gaps is not None and previous.gaps is not None:
        gaps = torch.lerp(gaps, previous.gaps, weight[:, knots.outcomes].double()).maximum(gaps / 2)
    ahead = state._replace(
        coefficients=torch.lerp(state.coefficients, previous.coefficients, weight),
        intercept=torch.lerp(state.intercept, previous.intercept, weight),
        linear=torch.lerp(state.linear, previous.linear, weight),
        gaps=gaps,
        effects=_effects_ahead(state.effects, previous.effects, weight),
    )
    return ahead, factored


def _effects_ahead(
    effects: Effects | None, before: Effects | None, weight: Tensor
) -> Effects | None:
    """They must keep up with the coefficients, whose moves they largely offset."""
    if effects is None or before is None:
        return effects
    return effects._replace(
        score=effects.score
        if effects.score is None or before.score is None
        else torch.lerp(effects.score, before.score, weight),
        values=torch.lerp(effects.values, before.values, weight),
        fitted=torch.lerp(effects.fitted, before.fitted, weight),
    )


def _moving_part(state: State) -> State:
    return state._replace(chains=None)


def _turns(problem: Problem, run: Run, ahead: State, new: State) -> Tensor:
    """Whether the move opposes the step within it, and the move before: ``(2, K, q + 1, 1)``."""
    design, scale = problem.design, new.precision.diagonal(0, 1, 2)[..., None]

    def agreement(field: str) -> Tensor:
        before, old, start, end = (getattr(s, field) for s in (run.previous, run.state, ahead, new))
        return torch.stack([end - start, old - before]) * (end - old)

    slopes = (agreement("coefficients") * design.spread).sum(-1, keepdim=True) / design.total
    pairs = (agreement("precision") / (scale * scale.mT)).sum((-2, -1), keepdim=True)
    return torch.cat([slopes + agreement("intercept"), pairs], 2) < 0
