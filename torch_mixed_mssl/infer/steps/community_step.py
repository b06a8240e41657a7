"""One update of a community, by expectation propagation, for a batch of one.

The E step gives each row's likelihood a quadratic site. The posterior of the coefficients is then
normal, and all else takes its step with them integrated out: the sparse coefficients, the links'
parameters and the community's own prior.
"""

import torch
from torch import Tensor

from ..community import Sites, covariance_step, log_hyperprior, sparse_step, times
from ..problem import CommunityCovariance, CommunityErrors, CommunityState, Problem, State
from .coefficient_step import CoefficientStep
from .community_links import link_step
from .constants import SITE_SHARE
from .effect_step import Integral
from .evaluation import Evaluation


def community_step(
    problem: Problem, point: Evaluation, share: Tensor, may_jump: Tensor, tolerance: Tensor
) -> CoefficientStep:
    """Take this ``share`` ``()`` of each update."""
    start, integral, community = point.state, point.integral, problem.community
    old, weights = start.community, problem.design.weights[0].double()
    assert community is not None
    assert old is not None
    own, values, covariance = community.own, old.values[0], old.covariance.member()
    score, information = _update_sites(old, point, SITE_SHARE * share)
    retained = None if integral is None else integral.retained[0]
    sites = Sites.of(community, covariance, weights, information, retained)

    slope = sites.gradient(score, own) + times(sites.hessian(own, own), values)  # at 0
    change = sites.system.mean(slope).values - values
    error = (change.abs() * sites.system.covariance.diagonal(0, 1, 2).rsqrt()).amax(1, True)
    error, shift, jumped = error / (SITE_SHARE * share), start.coefficients[0].double(), may_jump
    if len(community.covariates):
        update = sparse_step(problem, start, sites, score, change, share, may_jump, tolerance)
        shift, jumped = update.coefficients[0] - shift, update.jumped
        error = error.maximum(update.error[0])
    mean = sites.system.mean(slope - times(sites.hessian(own, community.covariates), shift))
    state, change, move = _moved(problem, start, sites, integral, mean.values - values, shift)
    score = score - information * move

    state, force, link_error = link_step(problem, point, state, sites, score, move, share)
    response = sites.response(force)
    values = values + change + response
    score = score + force - information * community.spread(response)

    updated, prior_error = covariance_step(community, covariance, sites.system, mean, share)
    copies = (weights if problem.terms is None else problem.terms.within(weights)).clamp(max=1)
    fitted, variance = community.spread(values), sites.cavity_variance(copies)
    errors = sites.covariance, *sites.system.trait_effects(covariance, mean)
    new = CommunityState(
        values[None],
        CommunityCovariance(*(x[None] for x in updated)),
        fitted[None].to(old.fitted),
        score[None].to(old.fitted),
        information[None].to(old.fitted),
        (fitted - variance * copies * score)[None].to(old.fitted),
        variance[None].to(old.fitted),
        (sites.system.log_prior(mean) + log_hyperprior(community, covariance))[None],
        CommunityErrors(*(x[None] for x in errors)),
    )
    error = error.maximum(link_error).maximum(prior_error)
    error = error.clamp(min=float(old.errors is None))  # the cavities are yet to be tried
    return CoefficientStep(state._replace(community=new), jumped, error[None].to(tolerance))


def _update_sites(old: CommunityState, point: Evaluation, share: Tensor) -> tuple[Tensor, Tensor]:
    """Their score and curvature ``(q, n)``, from each row's likelihood under its cavity."""
    variance, score = old.cavity_variance[0].double(), point.expectations.score[0].double()
    observed = point.expectations.observed_share[0]
    curvature = observed * point.state.precision[0].diagonal()[:, None]
    information = curvature / (1 - curvature * variance).clamp(min=torch.finfo(observed.dtype).eps)
    score = score + information * (old.cavity_mean[0] + variance * score - old.fitted[0])
    if old.errors is None:  # there were no sites yet
        return score, information
    before = old.score[0].double(), old.information[0].double()
    return before[0].lerp(score, share), before[1].lerp(information, share)


def _moved(
    problem: Problem,
    state: State,
    sites: Sites,
    integral: Integral | None,
    change: Tensor,
    shift: Tensor,
) -> tuple[State, Tensor, Tensor]:
    """After a ``change`` of the community and a ``shift`` of the sparse coefficients.

    Gaussian effects follow. The steps knew only roughly how, so an outcome whose curvature along
    them proves larger stops at the maximum. Returns the change made, and the rows' move ``(q, n)``.
    """
    community, effects = sites.community, state.effects
    step = torch.zeros_like(sites.marginal[..., 0]).index_add_(1, community.own, change)
    step = step.index_add_(1, community.covariates, shift)
    move, coefficients = step @ community.columns, state.coefficients + shift.to(state.coefficients)
    if integral is not None and effects is not None and effects.score is not None:
        pushed = integral.system.rows.times(move[None].to(effects.score))
        effects = effects._replace(score=effects.score - pushed)
        after = integral.system.settle(effects, integral.reduction)[0]
        move = move + (after.fitted - effects.fitted)[0]
        assumed = (step * times(sites.marginal, step)).sum(1, True)
        met = (pushed[0] * move * sites.weights).sum(1, True)
        is_long = (met > assumed) & (met > torch.finfo(pushed.dtype).eps ** 0.5)
        length = (assumed / met).where(is_long, 1).to(pushed)
        fields = {
            name: getattr(state.effects, name).lerp(getattr(after, name), length)
            for name in ("values", "fitted", "score")
        }
        effects, change, move = after._replace(**fields), change * length, move * length
        coefficients = state.coefficients.lerp(coefficients, length) * (coefficients != 0)
    linear = problem.design.predict(coefficients)
    return state._replace(coefficients=coefficients, linear=linear, effects=effects), change, move
