"""The posterior mean of a sparse linear regression, by vector approximate message passing.

A mode search commits to one support at a time, and with few rows for each effect it can miss one
that fits far better. Message passing (Rangan, Schniter and Fletcher's VAMP) averages over supports.
It is exact only for large random designs, so its answer is a place to start from, and no more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_MAX_ITERATIONS = 100
_STEP = 0.7
# Stop when the means move by less than this many posterior standard deviations.
_TOLERANCE = 0.01
_LEAST_NOISE_SHARE = 1e-8


class SparseEstimate(NamedTuple):
    coefficients: Tensor  # (m, p): posterior means, or 0 where an effect is more likely absent
    intercept: Tensor  # (m, 1)
    error: Tensor  # (m, 1): the standard deviation expected of a new row's residual


class _Message(NamedTuple):
    """Independent normals, with one variance for all coefficients of an outcome."""

    mean: Tensor  # (m, p)
    variance: Tensor  # (m, 1)


class _Prior(NamedTuple):
    """A share of the coefficients is normal about 0, and the rest are 0; each ``(m, 1)``."""

    share: Tensor
    variance: Tensor


class _Rotated(NamedTuple):
    """The regression in a basis of ``r`` orthogonal rows, and what lies outside their span."""

    rows: Tensor  # (r, p)
    power: Tensor  # (r,): their squared lengths
    targets: Tensor  # (m, r)
    leftover: Tensor  # (m, 1): the sum of squares outside
    leftover_rank: int

    @classmethod
    def of(cls, X: Tensor, targets: Tensor) -> "_Rotated":
        """From centred data, by way of the smaller of the two Gram matrices."""
        n, p = X.shape
        # In float32, eigh can fail to converge where many eigenvalues are alike.
        power, vectors = torch.linalg.eigh((X @ X.mT if n <= p else X.mT @ X).double())
        kept = power > 100 * torch.finfo(X.dtype).eps * power[-1]
        power, vectors = power[kept].to(X), vectors[:, kept].to(X)
        if n <= p:
            rows, rotated = vectors.mT @ X, targets @ vectors
        else:
            rows, rotated = (vectors * power.sqrt()).mT, targets @ X @ vectors / power.sqrt()
        leftover = (targets - rotated / power @ rows @ X.mT).square().sum(-1, keepdim=True)
        return cls(rows, power, rotated, leftover, max(n - 1 - len(power), 0))


def estimate_sparse(X: Tensor, targets: Tensor, weights: Tensor) -> SparseEstimate:
    """Regress each target on ``X``, learning its sparsity, its effects' size and its noise.

    Args:
        X: ``(n, p)``, with columns of about variance 1.
        targets: ``(m, n)``.
        weights: ``(n,)``, not negative.

    Returns:
        The estimate. It is not finite for a target that the weighted rows say nothing about.
    """
    used = weights > 0
    X, targets, weights = X[used], targets[:, used], weights[used] / weights[used].mean()
    centre, level = weights @ X / len(X), targets @ weights[:, None] / len(X)
    root = weights.sqrt()
    targets = (targets - level) * root
    data = _Rotated.of(X.sub_(centre).mul_(root[:, None]), targets)
    (n, p), total = X.shape, targets.square().mean(-1, keepdim=True)
    del X

    # Most of the variance starts out as signal, in as many effects as the rows could resolve.
    noise, spread = 0.1 * total, 0.9 * total / p
    share = torch.full_like(total, min(0.3 * n / p, 0.5))
    prior = _Prior(share, spread / share)
    from_prior = posterior = _Message(targets.new_zeros(len(targets), p), spread)
    for _ in range(_MAX_ITERATIONS):
        residual = data.targets - from_prior.mean @ data.rows.mT
        spread, noise = _split_variance(data, residual, from_prior.variance, noise)
        from_prior = from_prior._replace(variance=spread)
        noise = noise.maximum(_LEAST_NOISE_SHARE * total)
        from_data, previous = _data_message(data, residual, from_prior, noise), posterior.mean
        for _ in range(2):
            posterior, likely, prior = _posterior(from_data, prior)
        from_prior = _prior_message(from_data, posterior, from_prior)
        move = (posterior.mean - previous).square().mean(-1, keepdim=True)
        if not (move > _TOLERANCE**2 * posterior.variance).any():
            break
    coefficients, error = posterior.mean * likely, (noise + p * posterior.variance).sqrt()
    return SparseEstimate(coefficients, level - coefficients @ centre[:, None], error)


def _split_variance(
    data: _Rotated, residual: Tensor, spread: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Fixed-point steps towards the likeliest variances ``power * spread + noise``."""
    for _ in range(3):
        precision = (data.power * spread + noise).reciprocal()
        seen = (residual * precision).square()
        spread = spread * (seen @ data.power / (precision @ data.power))[:, None]
        noise = (noise.square() * seen.sum(-1, True) + data.leftover) / (
            noise * precision.sum(-1, True) + data.leftover_rank
        )
    return spread, noise


def _data_message(data: _Rotated, residual: Tensor, given: _Message, noise: Tensor) -> _Message:
    """What the rows say of each coefficient, if the others are as ``given``."""
    variance = data.power * given.variance + noise
    information = (data.power / variance).sum(-1, keepdim=True) / data.rows.shape[1]
    unexplained = (1 / information - given.variance).maximum(1e-5 * given.variance)
    return _Message(given.mean + residual / variance @ data.rows / information, unexplained)


def _posterior(data: _Message, prior: _Prior) -> tuple[_Message, Tensor, _Prior]:
    """The posterior's moments, which effects are likely, and the prior after an EM step."""
    shrinkage = prior.variance / (prior.variance + data.variance)
    log_odds = prior.share.logit() - (prior.variance / data.variance).log1p() / 2
    probability = log_odds.addcmul(data.mean.square(), shrinkage / (2 * data.variance)).sigmoid()
    size, uncertainty = shrinkage * data.mean, shrinkage * data.variance
    variance = probability * uncertainty.addcmul(1 - probability, size.square())
    share = probability.mean(-1, keepdim=True)
    square = (probability * size.square()).mean(-1, keepdim=True) / share + uncertainty
    updated = _Prior(share.clamp(0.5 / data.mean.shape[-1], 0.9), square)
    return _Message(probability * size, variance.mean(-1, True)), probability > 0.5, updated


def _prior_message(data: _Message, posterior: _Message, previous: _Message) -> _Message:
    """The posterior with the data's message divided out, damped towards the ``previous`` one."""
    kept = (posterior.variance / data.variance).clamp(1e-6, 0.95)
    mean, variance = posterior.mean - kept * data.mean, kept * data.variance
    return _Message(
        previous.mean.lerp(mean / (1 - kept), _STEP),
        previous.variance.lerp(variance / (1 - kept), _STEP),
    )
