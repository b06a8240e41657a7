"""The CM step for further sites and parameters, by L-BFGS through the program itself."""

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ...ops import linalg
from ..problem import Design, FurtherSites, Problem, State, select
from .constants import MAX_LBFGS_STEPS


def gradient_step(
    problem: Problem,
    sites: FurtherSites,
    state: State,
    score: Tensor,
    information: Tensor,
    surrogates: tuple[Tensor, Tensor] | None,
) -> tuple[State, Tensor]:
    """Raise the same surrogate as the coefficient step, with the coefficients held.

    The ``surrogates`` of any factored covariances are added to it.

    Returns the state, and the size ``(K, 1, 1)`` of the step in standard errors a parameter.
    """
    assert state.further is not None
    results = []
    for member in torch.arange(len(score), device=score.device).split(1):
        sites.load(state.further[member][0])
        design = select(problem.design, member)
        own = surrogates and (surrogates[0][member], surrogates[1][member])
        found = _maximize(
            sites, design, state.offset[member], score[member], information[member], own
        )
        results.append((parameters_to_vector(sites.leaves)[None], *found))
    further, offset, shift, covariances, gain = (
        torch.cat(parts) for parts in zip(*results, strict=True)
    )
    error = (2 * gain.clamp(min=0) / further.shape[1]).sqrt().to(score.dtype)
    if problem.terms is not None and state.effects is not None:
        state = state._replace(
            effects=state.effects.with_covariances(problem.terms.factored, covariances)
        )
    return state._replace(further=further, offset=offset, intercept=state.intercept + shift), error


def _maximize(
    sites: FurtherSites,
    design: Design,
    start: Tensor,
    score: Tensor,
    information: Tensor,
    surrogates: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, ...]:
    shards, has_intercept = design.covariates.shards, design.covariates.has_intercept
    score, losses = score.double(), []

    def recentering(offset: Tensor) -> Tensor:
        # The intercept takes up the mean of any change. Otherwise the two would crawl together.
        return -design.sum(offset.detach() - start) / design.total * has_intercept

    centred_score = score - design.sum(score) / design.total * has_intercept

    def closure() -> Tensor:
        offset, log_prior, covariances = sites.evaluate()
        move = (offset - start + recentering(offset)).double()
        surrogate = (design.weights * move * (centred_score - information @ move / 2)).sum()
        if surrogates is not None:
            (count, scatter), root = surrogates, linalg.cholesky(covariances)
            spread = linalg.solve_factored(root, scatter).diagonal(0, -2, -1) / 2
            surrogate -= (count[..., None] * root.diagonal(0, -2, -1).log() + spread).sum()
        loss = -surrogate - log_prior / shards.size
        gradients = torch.autograd.grad(loss, sites.leaves, materialize_grads=True)
        for leaf, gradient in zip(sites.leaves, gradients, strict=True):
            leaf.grad = shards.sum(gradient.contiguous())
        losses.append(shards.sum(loss.detach()))
        return losses[-1]

    optimizer = torch.optim.LBFGS(
        sites.leaves, max_iter=MAX_LBFGS_STEPS, tolerance_change=1e-8, line_search_fn="strong_wolfe"
    )
    optimizer.step(closure)
    optimizer.zero_grad()
    offset, _, covariances = sites.evaluate()
    offset = offset.expand_as(start)
    gain = losses[0] - torch.stack(losses).nan_to_num(torch.inf).min()
    return offset, recentering(offset), covariances[None], gain.reshape(1, 1, 1)
