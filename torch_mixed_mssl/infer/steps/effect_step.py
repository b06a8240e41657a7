"""The E step with Gaussian effects, and how they answer the steps that follow it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..effects import (
    Cavity,
    LeaveOneOut,
    StepSizes,
    System,
    covariance_gradients,
    covariance_step,
    retained_information,
)
from ..problem import Design, Problem, State
from .coefficient_step import CoefficientStep
from .e_step import Expectations, Sampling, e_step


class EffectGradients(NamedTuple):
    correlation: Tensor  # (K, T, q, q)
    log_variance: Tensor  # (K, T, q)
    values: Tensor  # (K, q, r): once the rows were updated, and before the effects followed
    move: Tensor  # (K, q, r): with which they did


class Integral(NamedTuple):
    """The effects' posterior in one iteration."""

    system: System
    retained: Tensor  # (K, q, p + 1), as from retained_information
    slack: Tensor  # (K, q, q), likewise
    reduction: Tensor  # (K, q, 1): the share of the effects' error that a solve may leave
    log_leverage: Tensor  # (K,): the rows' part in the normaliser of their cavities
    gradients: EffectGradients
    error: Tensor  # (K, q, 1): how far the posterior moved, in its standard deviations

    def follow(
        self,
        problem: Problem,
        state: State,
        step: CoefficientStep,
        caution: Tensor,
        tolerance: Tensor,
    ) -> CoefficientStep:
        """Move the effects along with a ``step`` from ``state``, which counted on ``retained``.

        Effects also change how the covariates overlap, which the step does not know. So an outcome
        whose curvature along it proves larger stops at the maximum, unless a coefficient jumped.
        """
        design, rows, effects = problem.design, self.system.rows, step.state.effects
        assert effects is not None
        assert effects.score is not None
        lift = self.slack @ design.sum(effects.score).double() * design.covariates.has_intercept
        end = step.state._replace(
            intercept=step.state.intercept + (lift / (1 + caution)).to(step.state.intercept)
        )
        start = state.mean(problem)
        move = end.mean(problem) - start
        pushed = rows.times(move)
        moved = self.system.settle(effects._replace(score=effects.score - pushed), self.reduction)[
            0
        ]

        own = _surrogate_move(design, state, end, self.retained.sqrt())
        assumed = design.sum(own * rows.times(own))
        met = design.sum(pushed * (move + moved.fitted - effects.fitted))
        # Along a step that is far within its standard error, rounding hides the curvature.
        is_long = (met > assumed) & (met > torch.finfo(met.dtype).eps ** 0.5)
        share = (assumed / met).where(is_long & ~step.jumped.any(-1, True), 1)
        end = _part_way(state, end, share, "coefficients", "intercept", "linear")
        # A coefficient that the step took to 0 must get there, once it is within the tolerance.
        known = design.spread * self.retained[..., :-1] * design.sum(rows.diagonal) / design.total
        is_left = (step.state.coefficients == 0) & (
            end.coefficients.square() * known < tolerance**2
        )
        rest = end.coefficients * is_left
        end = end._replace(
            coefficients=end.coefficients - rest, linear=end.linear - design.predict(rest)
        )
        moved = _part_way(effects, moved, share, "values", "fitted")
        score = effects.score - rows.times(end._replace(effects=moved).mean(problem) - start)
        return step._replace(state=end._replace(effects=moved._replace(score=score)))

    def finish(
        self, state: State, sizes: StepSizes | None, caution: Tensor
    ) -> tuple[State, StepSizes, Tensor]:
        """The state with new covariances of effects, and the error ``(K, q, 1)``."""
        effects = state.effects
        assert effects is not None
        normalizer = self.log_leverage + self.system.log_prior(effects)
        effects, sizes, error = covariance_step(self.system, effects, sizes, caution)
        state = state._replace(effects=effects._replace(log_normalizer=normalizer))
        return state, sizes, self.error.maximum(error)


def integrate(
    problem: Problem, state: State, sampling: Sampling, caution: Tensor
) -> tuple[State, Expectations, Integral | None]:
    """The E step, and the state with its chains and the posterior mean of any effects.

    The expectations' score is that of the marginal likelihood. Their curvature, and so their
    ``covariance``, takes the effects as known. ``caution`` damps the rows' updates.
    """
    terms, effects, design = problem.terms, state.effects, problem.design
    if terms is None or effects is None:
        expectations = e_step(problem, state, sampling)
        return state._replace(chains=expectations.chains), expectations, None

    within = terms.within(design.weights)
    cavity, copies = Cavity.of(problem, state), within.clamp(max=1)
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

    undamped, share = score, (1 + caution).reciprocal().to(score)
    if effects.score is not None and effects.information is not None:
        # Rows of one level that all say the same would otherwise each make up for all the others.
        score, rows = effects.score.lerp(score, share), rows.mixed(effects.information, share)

    system = System.of(terms, effects, within, rows, sampling.rough)
    retained, slack = retained_information(system)
    slack = slack / system.cluster_weight
    reduction = _reduction(retained, slack, design.sum(rows.diagonal))
    effects = effects._replace(score=score)
    settled, distance = system.settle(effects, reduction)
    assert settled.score is not None
    left_out, covariance = LeaveOneOut.of(system, cavity.kept), cavity.residual
    is_latent, residual, lost = len(problem.observations.latent) > 0, settled.score, 0 * covariance
    if problem.diagonal_rate is not None:  # only the precision's step reads these
        # A score that lags the precision would feed each change of it back as a residual.
        residual = torch.bmm(covariance.to(score), residual + (undamped - score))
        # This is exact if every latent value is seen.
        lost = left_out.absorbed(system) * system.cluster_weight / design.total
        if is_latent:
            marginal = (
                cavity.marginal_information(*curvature) - left_out.unremoved(system) / design.total
            )
            lost = (information - marginal).where(cavity.kept, lost)
    own = state.precision.diagonal(0, 1, 2)[..., None].float()
    expectations = widened._replace(
        residual=residual,
        score=settled.score,
        observed_share=rows.diagonal.float() / own,
        covariance=(covariance - covariance @ information @ covariance) * is_latent,
        absorbed=covariance @ lost @ covariance,
    )
    # The mean moves whenever the cavities do, except at first, when they are yet to be found.
    freedom = system.total_freedom.diagonal(0, 1, 2)[..., None].sum_to_size(distance.shape)
    error = distance / freedom.clamp(min=1).sqrt() * (1 + caution)
    error = error.clamp(min=float(effects.cavity_variance is None))
    log_leverage = design.sum(left_out.ratio.log1p()).double().sum((1, 2)) / 2
    integral = Integral(
        system,
        retained,
        slack,
        reduction,
        log_leverage,
        EffectGradients(
            *covariance_gradients(system, settled),
            system.gradient(effects) / system.scale * terms.level_weights,
            settled.values - effects.values,
        ),
        error,
    )
    before = left_out.variance if effects.cavity_variance is None else effects.cavity_variance
    settled = settled._replace(
        information=rows.diagonal,
        cavity_variance=before.lerp(left_out.variance, share),
        cavity_correlation=left_out.correlation,
        retained=retained[..., :-1],
    )
    return state._replace(chains=widened.chains, effects=settled), expectations, integral


def _part_way(start: Any, end: Any, share: Tensor, *fields: str) -> Any:
    return end._replace(**{x: getattr(start, x).lerp(getattr(end, x), share) for x in fields})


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
    return (retained.amin(-1, keepdim=True).reciprocal() + together).rsqrt()
