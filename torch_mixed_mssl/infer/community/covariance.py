"""The step for the parameters of a community's prior, with its coefficients integrated out.

Twice the gradient in a log variance is the effects' sum of squares less their degrees of freedom.
Multiplying the variance by the ratio of the two (MacKay, 1992) is far quicker than EM. Variances
are at their mode on the log scale, so the data makes them small but never quite 0.
"""

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Community, CommunityCovariance
from .system import Mean, System


def covariance_step(
    community: Community, covariance: CommunityCovariance, system: System, mean: Mean, share: Tensor
) -> tuple[CommunityCovariance, Tensor]:
    """This ``share`` of a step for one member, and the error before it, in standard errors."""
    rows, scale, trait_scale, signal = covariance
    errors, m = [0 * signal], len(trait_scale)
    if community.trait_prior is not None:
        squares = mean.factors[:m].square().sum(1)
        freedom = system.factor_freedom[:m].diagonal(0, 1, 2).sum(1)
        growth, error = _scale_step(squares, freedom, trait_scale / community.trait_prior)
        trait_scale, errors = trait_scale * growth**share, [*errors, error]
    if community.df is not None:
        rows, scale, error = _rows_step(community, community.df, covariance, system, mean, share)
        errors.append(error)
    if community.learns_signal:
        step, growth, error = _signal_step(community, covariance, rows, system, mean, share)
        rows, scale = rows * growth, scale * (1 if community.scale_prior is None else growth.sqrt())
        signal, errors = signal + step, [*errors, error]
    return CommunityCovariance(rows, scale, trait_scale, signal), torch.stack(errors).amax()


def log_hyperprior(community: Community, covariance: CommunityCovariance) -> Tensor:
    """The log prior of one member's parameters, on the log scale and up to a constant."""
    total, (rows, scale, trait_scale, _) = 0 * covariance.signal, covariance
    for value, prior in ((scale, community.scale_prior), (trait_scale, community.trait_prior)):
        if prior is not None:
            total = total + (value.log() - (value / prior).square().log1p()).sum()
    if community.df is None:
        return total
    root, expected = linalg.cholesky(rows), scale @ _groups(rows)
    misfit = expected.square() * linalg.inverse_of_factor(root).diagonal() / 2
    return total + community.df * ((expected / root.diagonal()).log() - misfit).sum()


def _scale_step(squares: Tensor, freedom: Tensor, relative: Tensor) -> tuple[Tensor, Tensor]:
    """Factors for standard deviations at ``relative`` times their half-Cauchy's, and the error."""
    up, down = squares + 1, freedom + 2 / (1 + relative.pow(-2))
    return (up / down).sqrt(), ((up - down).abs() / (up + down).sqrt()).amax()


def _signal_step(
    community: Community,
    covariance: CommunityCovariance,
    rows: Tensor,
    system: System,
    mean: Mean,
    share: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's step after ``V`` has moved to ``rows``; a further factor for ``V``; and the error.

    Much of what is inherited may be common to all outcomes, so more signal needs a larger ``V``.
    The curvature is the average of the observed and the expected one (Gilmour et al., 1995).
    """
    ancestry, signal, m = community.ancestry, covariance.signal, community.traits.shape[1]
    inherited = ancestry.square().sum(1, True)
    # The derivatives of the prior covariance in the signal and in the log of V, times the score.
    by_signal = ancestry @ (ancestry.mT @ mean.score) - inherited * mean.score
    by_size = system.loadings @ mean.factors + system.rest * mean.score
    # The ancestors' degrees of freedom are proportional to the signal that the system has.
    freedom = system.factor_freedom[m:].diagonal(0, 1, 2).sum()
    trace = freedom * inherited.sum() / system.loadings[:, m:].square().sum()
    trace = trace - (inherited * system.precision_blocks.diagonal(0, 1, 2)).sum()
    gradient, pull = (
        ((mean.score * by_signal).sum() - trace) / 2,
        system.precision_times(by_signal) / 2,
    )
    curvature, response = (pull * by_signal).sum() + 1, 0 * signal
    error = ((signal + gradient / curvature).clamp(0, 1) - signal).abs() * curvature.sqrt()
    if community.df is not None:
        root = linalg.cholesky(covariance.rows)
        whitening = root.mT @ linalg.inverse_of_factor(root)
        moved = by_size @ whitening @ (rows - covariance.rows) @ whitening.mT
        gradient = gradient - (pull * moved).sum()
        cross = (pull * by_size).sum()
        response = -cross / ((by_size * system.precision_times(by_size)).sum() / 2 + 1)
        curvature = curvature + response * cross
    # Towards either end the curvature grows fast, so a step goes only part of the way there.
    lowest = -signal.minimum(0.75 * signal + 0.01)
    step = (share * gradient / curvature).clamp(lowest, 0.75 * (1 - signal))
    return step, (response * step).exp(), error


def _rows_step(
    community: Community,
    df: float,
    covariance: CommunityCovariance,
    system: System,
    mean: Mean,
    share: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """``V``, the scale of its prior, and the error."""
    root, scale, groups = (
        linalg.cholesky(covariance.rows),
        covariance.scale,
        _groups(covariance.rows),
    )
    squares = mean.factors.mT @ mean.factors + mean.score.mT @ (system.rest * mean.score)
    freedom = system.factor_freedom.sum(0) + (system.rest[..., None] * system.precision_blocks).sum(
        0
    )
    identity, error = torch.ones_like(root[0]).diag(), 0 * covariance.signal
    if (prior := community.scale_prior) is not None:
        # The two move together first. Where the data is weak, each would else hold the other back.
        count = groups @ freedom.diagonal()
        excess = torch.linalg.solve_triangular(
            root, root @ (squares - freedom), upper=False, left=False
        )
        shown = (count + groups @ excess.diagonal()).maximum((count + 1) / 4 - 1)
        growth, error = _scale_step(shown, count, scale / prior)
        growth = growth.where(groups.any(1), 1) ** share
        by_row = (growth @ groups)[:, None]
        scale, root, squares = scale * growth, root * by_row, squares / (by_row * by_row.mT)
    expected = torch.linalg.solve_triangular(root, (scale @ groups).diag(), upper=False)
    squares, freedom = squares + df * expected @ expected.mT, freedom + df * identity
    whitening = linalg.matrix_function(freedom, torch.rsqrt)
    ratio = whitening @ squares @ whitening
    error = error.maximum(((ratio - identity).abs() * (freedom.diagonal() / 2).sqrt()).amax())
    rows = root @ identity.lerp(ratio, share) @ root.mT
    if prior is not None:
        misfit = scale.square() * (groups @ linalg.invert(rows).diagonal())
        up, down = df * groups.sum(1) + 1, df * misfit + 2 / (1 + (prior / scale).square())
        scale = scale * (up / down).sqrt() ** share
    return (rows + rows.mT) / 2, scale, error


def _groups(rows: Tensor) -> Tensor:
    """Indicators ``(2, d)`` of the intercept and of the slopes."""
    first = torch.ones_like(rows[0]).diag()[0]
    return torch.stack([first, 1 - first])
