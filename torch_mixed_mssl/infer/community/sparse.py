"""The step for the sparse coefficients, with a community's integrated out."""

import torch
from torch import Tensor

from ...ops.penalized.mixture import Mixture
from ...ops.penalized.regression import Separate, Update, update_coefficients
from ..problem import Problem, State
from .sites import Sites
from .system import times


def sparse_step(
    problem: Problem,
    state: State,
    sites: Sites,
    score: Tensor,
    change: Tensor,
    share: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> Update:
    """For a batch of one, once the community has answered ``score`` with ``change`` ``(q, d)``.

    The curvature is what the community cannot absorb, so only an effect that stands out from those
    of the other outcomes enters the slab.
    """
    index, current, varies = (
        sites.community.covariates,
        state.coefficients,
        problem.design.varies[0],
    )
    cross, hessian = sites.hessian(index, sites.community.own), sites.hessian(index, index)
    gradient = (sites.gradient(score, index) - times(cross, change)) * varies
    # An outcome that was never recorded has no curvature at all.
    least = torch.finfo(hessian.dtype).eps ** 0.5 * (hessian.diagonal(0, 1, 2) + 1) + (1 - varies)
    hessian = hessian - cross @ sites.system.covariance @ cross.mT
    hessian = (hessian * varies * varies.mT + least.diag_embed())[:, None] / share

    def by_outcome(values: Tensor) -> Tensor:  # each is a problem of its own
        return values.expand_as(current).transpose(0, 1)

    update = update_coefficients(
        Separate(hessian, hessian.diagonal(0, 2, 3)),
        Mixture(*(by_outcome(x.double()) for x in problem.coefficient_prior.mixture(state.theta))),
        by_outcome(current.double()),
        by_outcome(gradient),
        by_outcome(may_jump),
        tolerance.double(),
    )
    coefficients, jumped, error = (x.transpose(0, 1) for x in update)
    return Update(coefficients.to(current), jumped, error / share.sqrt())
