"""How ``Factors`` and compositions enter a fit, and the warning for when factors should have."""

import dataclasses
import numbers

import numpy as np
import torch
from scipy import special, stats

from ..infer import TunedFit
from ..ops.factors import explained, further_factors, noise_eigenvalue
from ..random_effects import Factors
from ..results import ModelOptions, Predictor, Record, checks
from ..tables import Dataset, Rows, to_numpy, warn

# The most factors that are learned. A sweep's cost grows as the square of their number.
_MAX_FACTORS = 20
# Of the check for a strong factor: the rows that it uses, and the least outcomes that it needs.
_CHECKED_ROWS, _LEAST_OUTCOMES = 2000, 8
# Coarse outcomes blur a chain of edges, so that factors add up to a tenth to what it explains.
_LEAST_GAIN = 1.15


def with_factors(prior: ModelOptions, term: Factors | None, dataset: Dataset) -> ModelOptions:
    """With room for the term's loadings, and with those of a composition's depth."""
    (n, q), known = dataset.tensors.Y.shape, None
    if dataset.composition is not None:
        known = dataset.composition.depth_loadings(dataset.links, dataset.scaling.z_scale)
    if prior.df is not None and (term is not None or known is not None):
        raise ValueError("heavy tails (df) cannot be combined with Factors or compositional=True")
    number = 0 if term is None else term.number
    if number is None:
        # Beyond Ledermann's bound, there are more loadings than covariances.
        number = max(min(_MAX_FACTORS, int(q + (1 - (8 * q + 1) ** 0.5) / 2), n - 2), 0)
    elif (
        isinstance(number, bool) or not isinstance(number, numbers.Integral) or not 0 <= number < q
    ):
        raise ValueError(
            f"Factors takes None or a whole number below that of the {q} outcomes, got {number!r}"
        )
    return dataclasses.replace(prior, num_factors=int(number), known_loadings=known)


def without_unused(prior: ModelOptions, fit: TunedFit) -> tuple[ModelOptions, TunedFit]:
    """Without the factors whose loadings were left at 0."""
    values = fit.values
    loadings = values.pop("loadings", values["B"].mT[:, :0])
    if rank := int(loadings.any(0).sum()):
        values["loadings"] = loadings[:, :rank]
    return dataclasses.replace(prior, num_factors=rank), dataclasses.replace(fit, _values=values)


def rough_residuals(dataset: Dataset) -> np.ndarray | None:
    """``(n, q)``: the outcomes' normal scores less their least-squares fit, if that will do."""
    data = dataset.tensors
    step = 1 + len(data.Y) // _CHECKED_ROWS
    if data.bases or data.X.layout != torch.strided or 4 * step * data.X.shape[1] > len(data.Y):
        return None
    Y, parts = to_numpy(data.Y[::step]), [data.X, torch.ones_like(data.Y[:, :1])]
    parts += [] if data.offset is None else [data.offset.mean(1, True)]
    if (composition := dataset.composition) is not None and data.offset is not None:
        Y = Y.copy()
        Y[:, composition.outcomes] = to_numpy(composition.residuals(data.Y, data.offset)[::step])
    X, ranks = (
        np.hstack([to_numpy(x[::step]) for x in parts]),
        stats.rankdata(Y, axis=0, nan_policy="omit"),
    )
    scores = special.ndtri(ranks / (1 + np.isfinite(Y).sum(0)))
    scores = np.nan_to_num(scores - np.nansum(scores, 0) / np.isfinite(Y).sum(0).clip(min=1))
    return (scores - X @ np.linalg.lstsq(X, scores, rcond=None)[0]) * np.isfinite(Y)


def fitted_residuals(record: Record, rows: Rows, device: torch.device) -> np.ndarray:
    """``(n, q)``: the quantile residuals of some training rows."""
    rows, _ = rows.informative("sampling")
    rows = rows.take(slice(None, None, 1 + len(rows) // _CHECKED_ROWS))
    return checks.quantile_residuals(Predictor(record, device), rows, record.seed)


def could_hide_factors(prior: ModelOptions, term: Factors | None, dataset: Dataset) -> bool:
    """Whether a network is fitted that a factor would fill with false edges."""
    return term is None and not prior.diagonal and len(dataset.links) >= _LEAST_OUTCOMES


def warn_of_strong_factor(residuals: np.ndarray) -> None:
    """If ``(n, q)`` residuals share a factor, twice the size of noise, that a few edges miss."""
    values = torch.from_numpy(np.nan_to_num(residuals)).float()
    (n, q), values = values.shape, values / values.norm(dim=0).clamp(min=1e-6)
    correlation = (values.mT @ values).fill_diagonal_(1)
    loadings, count = further_factors(correlation, n, 3, edges=True)
    alone, both = (explained(correlation, loadings[:, :r], n, edges=True) for r in (0, count))
    variance = 1 + float(loadings[:, 0].square().sum())
    if both > _LEAST_GAIN * alone and variance > 2 * noise_eigenvalue(n, q):
        warn(
            f"the outcomes' residuals share a strong factor, with {variance / q:.0%} of their "
            "variance. The network will show it as many false edges, and the fit may be slow. Pass "
            "random_effects=[Factors()], from torch_mixed_mssl.random_effects."
        )
