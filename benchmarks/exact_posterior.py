"""Inclusion probabilities by quadrature, on problems small enough for it. It shares no code with
the sampler, and the tests use it too."""

from collections.abc import Callable

import numpy as np
from scipy import special

LogLikelihood = Callable[[np.ndarray], np.ndarray]


def log_mixture(value: np.ndarray, spike: float, slab: float, weight: float) -> np.ndarray:
    """The log heights of the weighted spike and slab: ``(2, ...)``."""
    parts = ((1 - weight, spike), (weight, slab))
    return np.stack([np.log(share * rate / 2) - rate * np.abs(value) for share, rate in parts])


def axis(reach: float, finest: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Midpoints and widths of cells on ``(-reach, reach)`` that are narrowest at 0."""
    steps = np.linspace(-1, 1, 2 * size + 1) * np.arcsinh(reach / finest)
    return finest * np.sinh((steps[1:] + steps[:-1]) / 2), np.diff(finest * np.sinh(steps))


def integrate(
    log_likelihood: LogLikelihood,
    axes: list[tuple[np.ndarray, np.ndarray]],
    priors: list[tuple[float, float, float] | None],
) -> tuple[np.ndarray, np.ndarray]:
    """The slab probability and the mean of each of d parameters, each ``(d,)``.

    ``log_likelihood`` maps ``(m, d)`` to ``(m,)``. A prior is the spike's rate, the slab's rate and
    its weight, or None if it is flat; the probability is then 1.
    """
    points, widths = (
        np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, len(axes))
        for parts in zip(*axes, strict=True)
    )
    blocks = np.array_split(points, len(points) // 4096 + 1)
    log_mass = np.concatenate([log_likelihood(block) for block in blocks]) + np.log(widths).sum(1)
    in_slab = np.ones_like(points)
    for j, prior in enumerate(priors):
        if prior is not None:
            spike, slab = log_mixture(points[:, j], *prior)
            log_mass += np.logaddexp(spike, slab)
            in_slab[:, j] = special.expit(slab - spike)
    mass = special.softmax(log_mass)
    return mass @ in_slab, mass @ points


def probit(X: np.ndarray, y: np.ndarray, weights: np.ndarray | float = 1.0) -> LogLikelihood:
    """Of the coefficients and then the intercept."""
    return lambda at: (
        special.log_ndtr((2 * y - 1) * (at[:, :-1] @ X.T + at[:, -1:])) * weights
    ).sum(1)


def gaussian(X: np.ndarray, y: np.ndarray, rate: float) -> LogLikelihood:
    """Of the coefficients, with a flat intercept and an exponential precision integrated out."""
    X, y = X - X.mean(0), y - y.mean()
    return lambda at: -(len(y) + 1) / 2 * np.log(((y - at @ X.T) ** 2).sum(1) / 2 + rate)


def mixed_pair(x: np.ndarray, Y: np.ndarray, correlation: float) -> LogLikelihood:
    """Of the two slopes of a continuous and a binary outcome, without intercepts."""

    def log_likelihood(at: np.ndarray) -> np.ndarray:
        residual = Y[:, 0] - at[:, :1] * x
        given = (at[:, 1:] * x + correlation * residual) / np.sqrt(1 - correlation**2)
        return (special.log_ndtr((2 * Y[:, 1] - 1) * given) - residual**2 / 2).sum(1)

    return log_likelihood


def binary_edge(Y: np.ndarray, rate: float) -> LogLikelihood:
    """Of the precision between two binary outcomes with mean 0, and the prior of its diagonal."""
    agree = (Y[:, 0] == Y[:, 1]).sum()

    def log_likelihood(at: np.ndarray) -> np.ndarray:
        diagonal = (1 + np.sqrt(1 + 4 * at[:, 0] ** 2)) / 2
        same = 0.5 + np.arcsin(-at[:, 0] / diagonal) / np.pi
        return agree * np.log(same) + (len(Y) - agree) * np.log1p(-same) - 2 * rate * diagonal

    return log_likelihood
