"""Draw the intercept, and the Gaussian effects of groups, places or relatives."""

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ..problem import Design, Effects, Problem, Term
from .chains import Chains


def draw_intercept(
    design: Design, chains: Chains, residual: Tensor, precision: Tensor, generator: Generator
) -> tuple[Chains, Tensor]:
    """New chains and their residual ``(C, q, n)``, whose rows have ``precision`` ``(C, q, q)``."""
    if not design.covariates.has_intercept:
        return chains, residual
    factor = torch.linalg.cholesky_ex(precision * design.total).L
    noise = draws.normal(factor[..., :1], generator)
    noise = torch.linalg.solve_triangular(factor.mT, noise, upper=True).to(residual.dtype)
    shift = residual @ design.weights[0].mT / design.total + noise
    return chains._replace(intercept=chains.intercept + shift), residual - shift


def draw_terms(
    problem: Problem, chains: Chains, residual: Tensor, precision: Tensor, generator: Generator
) -> tuple[Chains, Tensor]:
    """Draw each term with the intercept, and then its covariance; as :func:`draw_intercept`."""
    terms, effects, design = problem.terms, chains.effects, problem.design
    assert terms is not None
    assert effects is not None
    intercept, results = chains.intercept, []
    for t, (term, old) in enumerate(zip(terms.parts, terms.split(effects.values), strict=True)):
        residual = residual + term.basis.spread(old)
        cross = term.basis.collect(residual * design.weights).double()
        root = _root(effects.variance[:, t], effects.correlation[:, t])
        shift, values, cross = _draw_effects(
            design, term, root, cross, residual, precision, generator
        )
        if term.variance_rate is not None and (term.concentration is not None or len(root[0]) == 1):
            root = _draw_covariance(term, root, values, generator)
            root, values = _draw_mixing(term, root, values, cross, precision, generator)
        elif term.variance_rate is not None:
            root = _draw_deviations(term.variance_rate, root, values, generator)
        shift, values = shift.to(residual.dtype), values.to(residual.dtype)
        intercept, residual = intercept + shift, residual - shift - term.basis.spread(values)
        variance = root.square().sum(2)
        unit = root * variance.rsqrt()[..., None]
        results.append((values, variance[:, None], (unit @ unit.mT)[:, None]))
    values, variance, correlation = (
        torch.cat(parts, dim)
        for parts, dim in zip(zip(*results, strict=True), (2, 1, 1), strict=True)
    )
    effects = Effects(values, effects.fitted, variance, correlation)
    return chains._replace(intercept=intercept, effects=effects), residual


def term_precision(effects: Effects, t: int) -> Tensor:
    """The inverse ``(C, q, q)`` of a term's covariance across outcomes."""
    return linalg.inverse_of_factor(_root(effects.variance[:, t], effects.correlation[:, t]))


def _root(variance: Tensor, correlation: Tensor) -> Tensor:
    # A term without real variance can come within rounding of singular.
    ridge = torch.full_like(variance, 1e-10).diag_embed()
    return variance.sqrt()[..., None] * torch.linalg.cholesky_ex(correlation + ridge).L


def _draw_effects(
    design: Design,
    term: Term,
    root: Tensor,
    cross: Tensor,
    residual: Tensor,
    precision: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """A shift of the intercept with the effects integrated out, the effects, and the new cross.

    Outcomes are rotated so that both the noise and the effects are independent between them.
    """
    factor = torch.linalg.cholesky_ex(precision).L
    signal, rotation = torch.linalg.eigh(factor.mT @ root @ root.mT @ factor)
    signal, there = signal.clamp(min=0)[..., None], (factor @ rotation).mT
    back = torch.linalg.solve_triangular(factor.mT, rotation, upper=True)
    variance, rotated = signal / (1 + signal * term.gram), there @ cross
    shift = torch.zeros_like(signal)
    if design.covariates.has_intercept:
        sizes = term.basis.collect(design.weights).double()
        total = design.total - (variance * sizes.square()).sum(2, keepdim=True)
        total = total.clamp(min=100 * torch.finfo(residual.dtype).eps * design.total)
        score = there @ (residual @ design.weights[0].mT).double()
        score = score - (variance * sizes * rotated).sum(2, keepdim=True)
        shift = (score / total).addcmul(total.rsqrt(), draws.normal(total, generator))
        rotated = rotated - shift * sizes
    values = (rotated * variance).addcmul_(variance.sqrt(), draws.normal(rotated, generator))
    return back @ shift, back @ values, back @ rotated


def _draw_covariance(term: Term, root: Tensor, values: Tensor, generator: Generator) -> Tensor:
    """A Metropolis step given the effects, from an inverse Wishart. It needs enough of them."""
    assert term.variance_rate is not None
    (_, q, size), steps = values.shape, torch.arange(values.shape[1], device=values.device)
    if size - 2 < q:
        return root
    halves = ((size - 2 - steps) / 2).to(root.dtype).expand(len(root), -1)
    bartlett = draws.normal(root, generator).tril(-1)
    bartlett = bartlett + (2 * draws.gamma(halves, generator)).sqrt().diag_embed()
    scatter, failed = torch.linalg.cholesky_ex(values @ values.mT)
    half = torch.linalg.solve_triangular(bartlett, scatter.mT, upper=False)
    both = torch.stack([torch.linalg.cholesky_ex(half.mT @ half).L, root])
    variance = both.square().sum(3)
    log_determinant = (both.diagonal(0, 2, 3).square() / variance).log().sum(2)
    weight = (
        _dimension(term, q) / 2 - 1
    ) * log_determinant - variance @ term.variance_rate.double()
    accepted = draws.accepts(weight[0] - weight[1], generator) & (failed == 0)
    return torch.where(accepted[:, None, None], both[0], root)


def _draw_mixing(
    term: Term, root: Tensor, values: Tensor, cross: Tensor, precision: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw the covariance with the effects following it, which is how a small variance moves.

    An LKJ correlation is that of q directions drawn uniformly in m dimensions. With exponential
    squared lengths they are scale mixtures of normals, and so the coefficients of a regression.
    """
    assert term.variance_rate is not None
    num_chains, q, size = values.shape
    m = round(_dimension(term, q))
    white = torch.linalg.solve_triangular(root, values, upper=False)
    white = torch.cat([white, draws.normal(white, generator, num_chains, m - q, size)], 1)
    variance = root.square().sum(2)
    rate = draws.gamma(torch.full_like(variance, m / 2 - 1), generator) / variance
    prior_root = (2 * (rate + term.variance_rate)).rsqrt().diag_embed()
    regression = draws.MatrixRegression.of(
        prior_root, precision, cross @ white.mT, (white * term.gram) @ white.mT
    )
    mixing = regression.restore(regression.draw(1.0, generator))
    return mixing, mixing @ white


def _draw_deviations(rate: Tensor, root: Tensor, values: Tensor, generator: Generator) -> Tensor:
    """Under a fixed correlation: a random-walk step for each outcome's standard deviation."""
    size, variance = values.shape[2], root.square().sum(2)
    coupling = linalg.inverse_of_factor(root) * (values @ values.mT)
    steps, factor = draws.normal(variance, generator) * (2 / size) ** 0.5, torch.ones_like(variance)
    for k, step in enumerate(steps.unbind(1)):
        change = (-step).expm1()
        misfit = change * ((coupling[:, k] / factor).sum(1) + change * coupling[:, k, k] / 2)
        gain = (2 - size) * step - misfit - rate[k] * variance[:, k] * (2 * step).expm1()
        factor[:, k] = (step * draws.accepts(gain, generator)).exp()
    return root * factor[..., None]


def _dimension(term: Term, q: int) -> float:
    """The degrees of freedom of the Wishart whose correlation is LKJ. For q = 1, any above 2 do."""
    return 3.0 if term.concentration is None else 2 * float(term.concentration) + q - 1
