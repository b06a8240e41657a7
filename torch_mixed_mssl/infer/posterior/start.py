"""Where the chains start, and the warm-up's shortcuts. None of this is a step of the sampler."""

import math
from collections.abc import Mapping

import torch
from torch import Generator, Tensor
from torch.distributions import transform_to

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from .further import retarget
from .regressions import Regressions
from .state import ChainState, Target

_SETTLING_DRAWS = 16


def start_chains(
    target: Target, start: Mapping[str, Tensor], has_effects: Tensor, generator: Generator
) -> tuple[Target, ChainState]:
    """Chains at ``start``, of which those in the mask ``(C, 1, 1)`` keep its effects."""
    hierarchy, like, size = target.hierarchy, target.origin, len(has_effects)
    roles, values = hierarchy.roles, {}
    for name, value in (hierarchy.traced_values | dict(start)).items():
        value = value.to(like).expand(size, *value.shape)
        if name not in start and name in (*hierarchy.further_sites, *hierarchy.scale_sites):
            to_site = transform_to(hierarchy.site_prior(name).support)
            free = to_site.inv(value)
            value = to_site(
                free
                + draws.normal(free, generator) * (0.1 if name in hierarchy.further_sites else 0.5)
            )
        values[name] = value.clone(memory_format=torch.contiguous_format)

    B = values.pop(roles["coefficients"]).mT
    intercept = (
        values.pop(roles["intercept"]) + B @ like
        if "intercept" in roles
        else B.new_zeros(B.shape[:2])
    )
    precision = target.priors.traced_precision.repeat(size, 1, 1)
    precision = values.pop(roles["precision"]) if "precision" in roles else precision
    if torch.linalg.cholesky_ex(precision).info.any():
        raise ValueError(f"init[{roles.get('precision')!r}] is not positive definite")
    for role in {"theta", "eta"} & roles.keys():
        if roles[role] not in start:  # so that the first sweep does not fill up with noise
            values[roles[role]].fill_(1 / (2 + B.shape[2 if role == "theta" else 1]))
    gaps = None
    if hierarchy.knots is not None:
        gaps = torch.ones_like(hierarchy.knots.used).repeat(size, 1, 1)
        for row, name in zip(gaps.unbind(1), hierarchy.gap_sites, strict=True):
            row[:, : len(hierarchy.traced_values[name])] = values.pop(name)
    effects = [values.pop(term.prior.site).mT.contiguous() for term in target.terms]
    effects = [
        x if term.rotation is None else x @ term.rotation
        for x, term in zip(effects, target.terms, strict=True)
    ]
    coefficients = torch.cat([B, intercept[..., None]], 2)
    coefficients *= target.penalized | target.always_in
    loadings = None if hierarchy.loadings is None else hierarchy.loadings.repeat(size, 1, 1)
    if loadings is not None and "loadings" in roles:
        loadings[..., : target.num_factors] = values.pop(roles["loadings"])
    community = None
    if (shared := target.priors.community) is not None:
        community = values.pop(roles["community"]).mT.contiguous()
        if roles["community"] not in start:
            community.zero_()[..., 0] = intercept - target.priors.coefficients.intercept_loc
        if shared.precision_site and shared.precision_site not in start:
            # Together the slopes explain what the noise does. More would separate binary outcomes.
            d = community.shape[2]
            values[shared.precision_site] = torch.full_like(community[:, 0], d).diag_embed()
            for site in shared.scale.sites:
                values[site.name] *= 1 if site.name in start else d ** (-0.5 / site.power)
    state = ChainState(coefficients, precision, loadings, gaps, effects, community, values, like)
    if hierarchy.further_sites:
        traced = hierarchy.traced_values
        given = {n: x[0].to(traced[n]).view_as(traced[n]) for n, x in state.values(target).items()}
        target = retarget(target, state, hierarchy.call.trace(given))
    # A slab that is far too narrow for the start's effects would erase them in the first sweep.
    for _ in range(_SETTLING_DRAWS):
        parts = Regressions.split(target, state, None, generator)
        parts.draw_hyperparameters(generator)
    coefficients[..., :-1] *= has_effects
    mean = state.mean(target)
    state.residual = mean.clamp(*target.rows.observations.bounds(gaps, mean.dtype)) - mean
    return target, state


def likely_pairs(target: Target, residual: Tensor, precision: Tensor) -> Tensor:
    """Mask ``(C, q, p + 1)`` of covariates that matter beside their closest relative, with that.

    Close covariates with opposite effects explain nothing singly, so a chain is slow to try them.
    """
    gram, squares = target.design.gram, target.design.diagonal
    if gram is None:
        return torch.zeros_like(target.penalized)
    closeness = (gram.square() / squares).nan_to_num(0.0, 0.0)
    partner = (closeness - 2 * squares.diag()).argmax(1)
    products, score = gram.gather(1, partner[:, None])[:, 0], target.design.collect(residual)
    slope = (products / squares[partner]).nan_to_num(0.0, 0.0, 0.0)
    noise = linalg.invert(precision).diagonal(0, 1, 2)[..., None] * (squares - slope * products)
    z_squared = ((score - slope * score[..., partner]).square() / noise).nan_to_num(0.0, 0.0)
    best, first = z_squared.max(2, True)
    pairs = torch.zeros_like(score, dtype=torch.bool).scatter(
        2, torch.cat([first, partner[first]], 2), True
    )
    return pairs & (best > 2 * math.log(len(squares))) & target.penalized


def clear_effects(target: Target, start: Mapping[str, Tensor], precision: Tensor) -> Tensor:
    """Mask ``(q, p + 1)`` of the effects of ``start`` that are beyond a standard error."""
    values = start[target.hierarchy.roles["coefficients"]].mT.to(precision)
    squares = torch.nn.functional.pad(values, (0, 1)).square() * target.design.diagonal
    return (squares * precision[0].diagonal()[:, None] > 1) & target.penalized


def rough_precision(
    old: Tensor, scatter: Tensor, count: float, unit_variance: Tensor, has_edges: Tensor
) -> Tensor:
    """An estimate ``(C, q, q)``: diagonal, or in the chains of a mask ``(C, 1, 1)`` full."""
    squares = scatter.diagonal(0, 1, 2) + old.diagonal(0, 1, 2).reciprocal()
    variance = (squares / (count + 1)).masked_fill(unit_variance, 1)
    scale = (variance / squares).sqrt()[..., None] * has_edges
    shared = scatter * scale * scale.mT * count / (count + 2 * scatter.shape[1])
    return linalg.invert(variance.diag_embed() + shared.tril(-1) + shared.triu(1))
