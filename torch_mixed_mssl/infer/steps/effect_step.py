"""The E step with Gaussian effects, and how they answer the steps that follow it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.penalized.lasso import largest
from ..effects import Cavity, Doubt, Strides, System, covariance_step, retained_information
from ..problem import Design, Problem, State
from .coefficient_step import CoefficientStep
from .constants import LEAK, MAX_ATTEMPTS, MAX_OVERSHOOT
from .e_step import Expectations, Sampling, e_step


class Integral(NamedTuple):
    """The effects' posterior in one iteration."""

    system: System
    retained: Tensor  # (K, q, p + 1), as from retained_information
    slack: Tensor  # (K, q, q), likewise
    reduction: Tensor  # (K, q, 1): the share of the effects' error that a solve may leave
    restraint: Tensor  # (K, 1, 1): the factor by which the coefficients' steps are shortened
    absorbed: Tensor  # (K, q, q): what the effects' uncertainty adds to Cov[z - mean | y]
    log_leverage: Tensor  # (K,): the rows' part in the normaliser of their cavities
    error: Tensor  # (K, 1, 1): how far the posterior moved, in its standard deviations

    def lead(
        self, problem: Problem, state: State, attempt: Callable[[Tensor], CoefficientStep]
    ) -> CoefficientStep:
        """Take a step from ``state`` with the curvature that the effects leave, and move them too.

        Effects also change how the covariates overlap, which the step does not know. So if the
        curvature along it proves much larger, it is taken again with more.
        """
        design, rows, effects = problem.design, self.system.rows, state.effects
        assert effects is not None
        assert effects.score is not None
        retained, mean = (self.retained * self.restraint).clamp(max=1), state.mean(problem)
        lift = (self.slack @ design.sum(effects.score).double() / self.restraint).to(mean)
        lift *= design.covariates.has_intercept
        dims = (2,) if rows.correlation is None else (1, 2)
        for _ in range(MAX_ATTEMPTS):
            step = attempt(retained)
            step = step._replace(state=step.state._replace(intercept=step.state.intercept + lift))
            move = step.state.mean(problem) - mean
            pushed = rows.times(move)
            moved = effects._replace(score=effects.score - pushed)
            moved, _ = self.system.settle(moved, self.reduction)
            own = _surrogate_move(design, state, step.state, retained.sqrt())
            assumed = design.sum(own * rows.times(own)).sum(dims, True)
            met = design.sum(pushed * (move + moved.fitted - effects.fitted)).sum(dims, True)
            # Along a step that is far within its standard error, rounding hides the curvature.
            overshot = (met > MAX_OVERSHOOT * assumed) & (met > torch.finfo(met.dtype).eps ** 0.5)
            if not overshot.any():
                break
            retained = (retained * (met / assumed).where(overshot, 1)).clamp(max=1)
        return step._replace(state=step.state._replace(effects=moved))

    def finish(self, state: State, strides: Strides | None) -> tuple[State, Strides, Tensor]:
        """The state with new covariances of effects, their steps, and the error ``(K, 1, 1)``."""
        effects = state.effects
        assert effects is not None
        normalizer = self.log_leverage + self.system.log_prior(effects)
        for t, term in enumerate(self.system.terms.parts):
            normalizer += term.log_prior(effects.variance[:, t], effects.correlation[:, t])
        effects, strides, error = covariance_step(self.system, effects, strides)
        state = state._replace(effects=effects._replace(log_normalizer=normalizer))
        return state, strides, self.error.maximum(error).to(state.linear.dtype)


def integrate(
    problem: Problem, state: State, sampling: Sampling, restraint: Tensor
) -> tuple[State, Expectations, Integral | None]:
    """The E step, and the state with its chains and the posterior mean of any effects.

    The expectations' score is that of the marginal likelihood. Their curvature, and so their
    ``covariance``, takes the effects as known. ``restraint`` ``(K, 1, 1)`` shortens steps.
    """
    terms, effects, design = problem.terms, state.effects, problem.design
    if terms is None or effects is None:
        expectations = e_step(problem, state, sampling)
        return state._replace(chains=expectations.chains), expectations, None

    cavity, copies = Cavity.of(problem, state), design.weights.clamp(max=1)
    apart = cavity.leave_out(state, copies)
    assert apart.effects is not None
    widened = e_step(problem, apart, sampling, cavity.stretch)
    observed = apart.precision - apart.precision @ widened.covariance @ apart.precision
    is_joint = len(observed[0]) > 1 and not (terms.independent and problem.independent)
    curvature = widened.observed_share.to(copies), observed, design.weights / design.total
    rows, information = cavity.information(*curvature, is_joint)
    # That score holds where the row has drawn its own effect to; carry it to the posterior mean.
    score = widened.score / cavity.stretch
    score += rows.times(cavity.times(score).add_(apart.effects.fitted).sub_(effects.fitted))

    undamped = score
    if effects.score is not None and effects.information is not None and (restraint > 1).any():
        # Rows of one level that all say the same would otherwise each make up for all the others.
        share = restraint.reciprocal()
        score, rows = effects.score.lerp(score, share), rows.mixed(effects.information, share)

    system = System.of(terms, effects, design.weights, rows, sampling.rough)
    retained, slack = retained_information(system)
    reduction = _reduction(retained, slack, design.sum(rows.diagonal))
    settled, distance = system.settle(effects._replace(score=score), reduction)
    assert settled.score is not None
    doubt, covariance = Doubt.of(system, cavity.kept), cavity.residual
    is_latent, residual, lost = len(problem.observations.latent) > 0, settled.score, 0 * covariance
    if problem.diagonal_rate is not None:  # only the precision's step reads these
        # A score that lags the precision would feed each change of it back as a residual.
        residual = torch.bmm(covariance.to(score), residual + (undamped - score))
        lost = doubt.absorbed(system) / design.total  # exact if every latent value is seen
        if is_latent:
            marginal = (
                cavity.marginal_information(*curvature) - doubt.unremoved(system) / design.total
            )
            lost = (information - marginal).where(cavity.kept, lost)
    own = state.precision.diagonal(0, 1, 2)[..., None].float()
    expectations = widened._replace(
        residual=residual,
        score=settled.score,
        observed_share=rows.diagonal.float() / own,
        covariance=(covariance - covariance @ information @ covariance) * is_latent,
    )
    # The mean moves whenever the cavities do, except at first, when they are yet to be found.
    freedom = system.total_freedom.diagonal(0, 1, 2)[..., None].sum_to_size(distance.shape)
    error = largest(distance / freedom.clamp(min=1).sqrt()).clamp(min=float(effects.doubt is None))
    log_leverage = design.sum(doubt.ratio.log1p()).double().sum((1, 2)) / 2
    integral = Integral(
        system,
        retained,
        slack,
        reduction,
        restraint,
        covariance @ lost @ covariance,
        log_leverage,
        error,
    )
    settled = settled._replace(
        information=rows.diagonal,
        doubt=doubt.variance,
        doubt_correlation=doubt.correlation,
        retained=retained[..., :-1],
    )
    return state._replace(chains=widened.chains, effects=settled), expectations, integral


def _surrogate_move(design: Design, before: State, after: State, unit: Tensor) -> Tensor:
    """``(K, q, n)``: the move of the mean, with each coefficient's part scaled by its ``unit``."""
    change = after.coefficients - before.coefficients
    level = after.intercept - before.intercept + (change * design.mean).sum(-1, keepdim=True)
    change = change * unit[..., :-1]
    level = level * unit[..., -1:] - (change * design.mean).sum(-1, keepdim=True)
    return design.predict(change) + level + (after.offset - before.offset)


def _reduction(retained: Tensor, slack: Tensor, information: Tensor) -> Tensor:
    """A step magnifies what a solve leaves in the score, the more so where outcomes move together.

    ``information`` ``(K, q, 1)`` is the rows' total on each intercept.
    """
    together = (slack.abs() @ information.double()).to(retained)
    return LEAK * (retained.amin(-1, keepdim=True).reciprocal() + together).rsqrt()
