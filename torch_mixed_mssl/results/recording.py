"""From a fit on the standardised scale to the record of it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..infer import Posterior, TunedFit
from ..links import Binary, Continuous, KnotLink, Link
from ..ops.numerics import full_precision, median
from ..tables import Dataset, Scaling, listing, to_numpy, warn
from .posterior import KeptPosterior
from .record import ModelOptions, Penalties, PenaltyPath, Record


def record_fit(dataset: Dataset, prior: ModelOptions, fit: TunedFit | Posterior) -> Record:
    """All that is kept of ``fit``, which is of a ``MixedOutcomeModel`` on ``dataset.tensors``."""
    data, values = dataset.tensors, fit.mean if isinstance(fit, Posterior) else fit.values
    if prior.community is None:  # which limits the effects
        _warn_of_separation(dataset, values["B"])
    inside = (~((data.Y < 0) | (data.Y > 1)).any(0)).tolist()
    return Record(
        dataset.covariates,
        dataset.outcomes,
        [_with_gaps(link, values.get(f"gaps_{k}")) for k, link in enumerate(dataset.links)],
        dataset.limited,
        dataset.had_offset,
        dataset.indicators,
        dataset.scaling,
        prior,
        weight_kind=dataset.weight_kind,
        shares=tuple(
            k for k, link in enumerate(dataset.links) if isinstance(link, Continuous) and inside[k]
        ),
        sites={name: to_numpy(value) for name, value in values.items()},
        seed=fit.seed,
        composition=dataset.composition,
        num_rows=float(data.weights.sum(dtype=torch.float64)),
        num_observed=data.Y.isfinite().sum(0).cpu().numpy(),
        **_how_found(fit, dataset),
    )


def _how_found(fit: TunedFit | Posterior, dataset: Dataset) -> dict[str, Any]:
    """The fields in which the records of a mode and of a posterior differ."""
    scaling = dataset.scaling
    if isinstance(fit, Posterior):
        kept, converged = KeptPosterior.of(fit, scaling), bool(fit.converged.all())
        return {
            "penalties": None,
            "path": None,
            "history": {},
            "converged": converged,
            "posterior": kept,
            "joint_draws": True,
        }
    unit = to_numpy(fit.path.outcome_scale)
    return {
        "penalties": _penalties(fit, unit, scaling),
        "path": _path(fit, unit, dataset),
        "history": {name: to_numpy(value) for name, value in fit.history.items()},
        "converged": fit.converged,
        "joint": fit.joint,
    }


def _penalties(fit: TunedFit, unit: np.ndarray, scaling: Scaling) -> Penalties:
    """The inverse of ``Record.rates``. Standardised covariates all have the same rates."""
    rates, pairs = fit.penalties, np.outer(unit, unit)
    lambda0, lambda1 = (
        to_numpy(median(rates[name], 0)) * unit if len(rates[name]) else 0 * unit + unused
        for name, unused in (("lambda0", 2), ("lambda1", 1))
    )
    return Penalties(
        lambda0,
        lambda1,
        to_numpy(rates["xi0"]) / pairs,
        to_numpy(rates["xi1"]) / pairs,
        to_numpy(rates["diagonal_penalty"]) / unit**2,
        unit * scaling.z_scale,
    )


def _path(fit: TunedFit, unit: np.ndarray, dataset: Dataset) -> PenaltyPath:
    scaling = dataset.scaling
    path, is_pair = fit.path, ~np.eye(len(unit), dtype=bool) | (len(unit) == 1)
    return PenaltyPath(
        to_numpy(path.lambda0) * unit,
        dataset.covariates.contrasts.of(scaling.coefficients(path.coefficients)),
        None if path.criterion is None else to_numpy(path.criterion),
        path.selected.cpu().numpy(),
        (to_numpy(path.xi0) / np.outer(unit, unit))[:, is_pair].mean(1),
        scaling.precision(path.precision),
        None if path.precision_criterion is None else to_numpy(path.precision_criterion),
        path.precision_selected,
    )


def _with_gaps(link: Link, gaps: Tensor | None) -> Link:
    if gaps is None or not isinstance(link, KnotLink):
        return link
    return link.with_gaps(gaps.double().cpu())


@full_precision()
def _warn_of_separation(dataset: Dataset, B: Tensor) -> None:
    linear, Y = dataset.tensors.X @ B, dataset.tensors.Y
    lowest_one = linear.masked_fill(Y != 1, torch.inf).amin(0)
    margin = lowest_one - linear.masked_fill(Y != 0, -torch.inf).amax(0)
    flags = zip(dataset.outcomes.names, dataset.links, margin.tolist(), strict=True)
    if names := [
        name for name, link, gap in flags if isinstance(link, Binary) and 0 < gap < np.inf
    ]:
        warn(
            f"the selected covariates separate outcomes {listing(names)} perfectly, so only "
            "the prior limits the size of their effects"
        )
