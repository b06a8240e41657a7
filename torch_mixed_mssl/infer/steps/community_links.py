"""Newton's steps for knots and residual scales, with a community's coefficients integrated out.

Both move the rows' bounds against their means, which the coefficients largely follow. A step that
held them, as EM's does, would crawl for a rare or a mostly censored outcome.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...links import columns
from ...ops import linalg
from ..community import Sites
from ..problem import Knots, Problem, State
from .constants import TRUSTED_CHANGE
from .e_step import expected_scatter
from .evaluation import Evaluation
from .knot_step import Bins


class LinkStep(NamedTuple):
    state: State
    force: Tensor  # (q, n): what the step adds to the rows' scores
    error: Tensor  # (q, 1), in standard errors


def link_step(
    problem: Problem,
    point: Evaluation,
    state: State,
    sites: Sites,
    score: Tensor,
    move: Tensor,
    share: Tensor,
) -> LinkStep:
    """This ``share`` of a step, for a batch of one.

    Since the E step the rows' means have made a ``move``, and have the ``score``; both ``(q, n)``.
    """
    step = LinkStep(state, torch.zeros_like(score), torch.zeros_like(score[:, :1]))
    if (knots := problem.observations.knots) is not None:
        step = _gap_step(problem, knots, point, step, sites, score, share)
    if problem.diagonal_rate is not None:
        step = _scale_step(
            problem, problem.diagonal_rate.mT, point, step, sites, score, move, share
        )
    return step


def _gap_step(
    problem: Problem,
    knots: Knots,
    point: Evaluation,
    start: LinkStep,
    sites: Sites,
    score: Tensor,
    share: Tensor,
) -> LinkStep:
    assert start.state.gaps is not None
    gaps, outcomes = start.state.gaps[0], knots.outcomes
    bins = Bins.of(problem, knots, point.state, point.expectations)
    gradient = bins._replace(score=score[outcomes] * sites.weights[None]).gradient[0]
    gradient = (gradient + knots.power / gaps - knots.rate) * knots.used
    bend = bins.widening[0] * (bins.width[0].pow(-2) + sites.information[outcomes] / 4)
    forces = bins.middle * sites.information[outcomes, :, None]
    hessian = (bins.middle * sites.weights.mT).mT @ forces - sites.absorbed(outcomes, forces)
    hessian = hessian + (bins.span * bend[..., None]).mT @ bins.span
    hessian = hessian + (knots.power.clamp(min=0.1) / gaps.square()).diag_embed()
    step = linalg.solve(hessian, gradient[..., None])[..., 0]
    error = (step * gradient).sum(1, True).abs().sqrt()
    step = share * step / ((step / gaps).abs().amax(1, True) / TRUSTED_CHANGE).clamp(min=1)
    return LinkStep(
        start.state._replace(gaps=(gaps + step)[None]),
        start.force.index_add(0, outcomes, (forces @ step[..., None])[..., 0]),
        start.error.index_copy(0, outcomes, error),
    )


def _scale_step(
    problem: Problem,
    rate: Tensor,
    point: Evaluation,
    start: LinkStep,
    sites: Sites,
    score: Tensor,
    move: Tensor,
    share: Tensor,
) -> LinkStep:
    """In the log of each residual standard deviation."""
    observations, expectations, weights = problem.observations, point.expectations, sites.weights
    precision = start.state.precision[0].diagonal()[:, None]
    scatter = expected_scatter(problem, expectations, expectations.residual)[0].diagonal()[:, None]
    gradient = weights.sum() * (scatter * precision - 1) + 2 * rate * precision
    # A row's likelihood is about a function of its bound's distance over the scale.
    lower, upper = observations.lower, observations.upper
    distance = point.state.mean(problem)[0] - columns.typical_values(lower, upper)
    distance = distance.nan_to_num(0.0, 0.0, 0.0)
    force = sites.information * distance - score
    gradient = gradient + (force * move * weights).sum(1, True)
    if observations.unit_variance is not None:
        gradient = gradient * ~observations.unit_variance[:, None]
    curvature = (force * distance * weights).sum(1, True) + 4 * rate * precision
    curvature = curvature - sites.absorbed(slice(None), force[..., None])[..., 0]
    # Far from the optimum that may be no curvature at all.
    seen = (lower.isfinite() & upper.isfinite()) * expectations.observed_share[0]
    curvature = curvature.maximum((seen * weights).sum(1, True) + 1 + gradient.abs())
    step = share * (gradient / curvature).clamp(-TRUSTED_CHANGE, TRUSTED_CHANGE)
    return LinkStep(
        start.state._replace(precision=(precision * (-2 * step).exp()).mT.diag_embed()),
        start.force + force * step,
        start.error.maximum(gradient.abs() * curvature.rsqrt()),
    )
