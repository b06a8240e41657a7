"""Fit the user's data: encode it, standardise it, choose penalties, and run ``MCECM``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..infer import MCECM, Fit, Path
from ..infer.problem import require_memory
from ..infer.progress import progress_bar
from ..infer.reading import Call
from ..infer.solving import Options
from ..infer.tuning import Folds, Request, Tuner, Tuning, make_splits
from ..links import Binary, KnotLink, Link, columns
from ..results import PenaltyPath, Prior, Record
from ..tables import (
    CovariateSchema,
    OutcomeSchema,
    Rows,
    Scaling,
    diagnose,
    find_column,
    listing,
    repeated_columns,
    to_numpy,
    warn,
)
from .settings import Settings, resolve_device, resolve_dtype
from .training import TrainingData, penalties_of

# Fits that only serve to compare penalties can be rough.
_SEARCH_DRAWS = 8
_SEARCH_TOLERANCE = 0.1
_SEARCH_ITERATIONS = 100


def fit_record(params: dict[str, Any], rows: Rows) -> Record:
    """Fit ``rows`` under the estimator's parameters."""
    settings, device = Settings.of(params), resolve_device(params["device"], rows.X)
    options = Options(
        settings.seed, "gibbs", params["num_draws"], params["tol"], params["max_iter"]
    )
    every, (rows, kept) = rows, rows.informative()
    assert rows.y is not None
    (n, p), q = rows.X.shape, rows.y.shape[1]
    require_memory(n, p, q, 0, torch.float32, device)

    outcomes, links = OutcomeSchema.learn(rows.y, params["outcome_types"])
    Y, offset, weights = outcomes.encode(rows.y), rows.offsets(outcomes), torch.tensor(rows.weights)
    columns.check_outcomes(rows.links(outcomes, links), Y, outcomes.names)
    diagnose(outcomes, Y)
    links = list(columns.adapt(links, Y, offset))
    row_links = rows.links(outcomes, links)
    covariates = CovariateSchema.learn(every.X, every.weights * kept, params["impute"])
    prior = Prior(
        params["theta_prior"],
        params["eta_prior"],
        bool(params["diagonal"]),
        _unpenalized(params["unpenalized"], covariates),
    )

    X = covariates.encode(rows.X)
    dtype = resolve_dtype(params["dtype"], X)
    searches = settings.lambda0 is None or (settings.predictive and settings.xi0 is None)
    splits = (
        make_splits(params["cv"], every.groups, Y.numpy(), kept, settings.seed) if searches else []
    )
    require_memory(n, X.shape[1], q, 0, dtype, device, batch=1 + len(splits))
    indicators = _indicator_columns(X)
    scaling = Scaling.learn(X, Y, row_links, offset, weights)
    X = scaling.covariates(X, dtype, device)
    scaling = _leave_out_redundant(X, scaling, covariates.encoded_names, prior.unpenalized)
    data = TrainingData.of(X, Y, row_links, offset, weights, scaling)

    with progress_bar("Choosing penalties", "iterations", None, params["progress"]) as bar:
        call = Call(data.model(prior), (), data.arguments)
        request, folds = _request(settings, scaling, device), Folds.of(splits, data.weights)
        kinds = [type(link) for link in links]
        quick = dataclasses.replace(
            options,
            num_draws=_SEARCH_DRAWS,
            tolerance=_SEARCH_TOLERANCE,
            max_iterations=_SEARCH_ITERATIONS,
        )
        tuning = Tuner(call, request, folds, kinds, quick, bar.update).tune()
    fit, grid = _final_fit(data, prior, tuning, options, params)
    _warn_of_separation(data, fit, outcomes.names)

    return Record(
        covariates,
        outcomes,
        [_with_fitted_gaps(link, fit.values.get(f"gaps_{k}")) for k, link in enumerate(links)],
        sorted(outcomes.position(key, "limits") for key in rows.limits),
        offset is not None and bool(offset.any()),
        indicators,
        scaling,
        prior,
        penalties_of(tuning.rates, scaling),
        _path(tuning, fit, grid, scaling),
        {name: to_numpy(value) for name, value in fit.values.items()},
        {name: to_numpy(value) for name, value in fit.history.items()},
        fit.converged,
        settings.seed,
        float(weights.sum()),
        Y.isfinite().sum(0).numpy(),
    )


def _unpenalized(keys: Any, covariates: CovariateSchema) -> list[int]:
    if keys is None:
        return []
    keys = [keys] if np.ndim(keys) == 0 else list(keys)
    if len(keys) == len(covariates.names) and all(isinstance(k, bool | np.bool_) for k in keys):
        keys = [name for name, flag in zip(covariates.names, keys, strict=True) if flag]
    chosen = [
        find_column(key, covariates.names, f"unpenalized names {key!r}, which is not in X")
        for key in keys
    ]
    return np.flatnonzero(np.isin(covariates.sources, chosen)).tolist()


def _indicator_columns(X: Tensor) -> np.ndarray:
    indicators = (X.amin(0) == 0) & (X.amax(0) == 1)
    candidates = X[:, indicators]
    indicators[indicators.clone()] = ((candidates == 0) | (candidates == 1)).all(0)
    return indicators.cpu().numpy()


def _leave_out_redundant(
    X: Tensor, scaling: Scaling, names: Sequence[str], preferred: Sequence[int]
) -> Scaling:
    """Zero the columns of the standardised ``X`` that repeat another, and say what is left out."""
    if constant := [names[j] for j in np.flatnonzero(np.isinf(scaling.x_scale)).tolist()]:
        warn(f"covariates {listing(constant)} are constant, so their coefficients are 0")
    copies = repeated_columns(X, preferred)
    if not copies:
        return scaling
    pairs = listing([(names[j], names[i]) for j, i in sorted(copies.items())])
    warn(
        f"duplicated covariates: in each of {pairs} the first repeats the second, and is left at 0"
    )
    X[:, list(copies)] = 0
    x_scale = scaling.x_scale.copy()
    x_scale[list(copies)] = np.inf
    return dataclasses.replace(scaling, x_scale=x_scale)


def _request(settings: Settings, scaling: Scaling, device: torch.device) -> Request:
    units = {"residual": None, "marginal": np.ones_like(scaling.z_scale), None: 1 / scaling.z_scale}
    unit = units[settings.outcome_scale]
    lambda0, xi0, column = (
        None if x is None else torch.tensor(x, device=device)
        for x in (settings.lambda0, settings.xi0, None if unit is None else unit[:, None])
    )
    return Request(
        lambda0,
        settings.lambda1,
        xi0,
        settings.xi1,
        settings.diagonal_penalty,
        column,
        settings.predictive,
        settings.free_slab,
    )


def _final_fit(
    data: TrainingData, prior: Prior, tuning: Tuning, options: Options, params: dict[str, Any]
) -> tuple[Fit, Path | None]:
    rates = tuning.rates
    optimizer = MCECM(
        data.model(
            prior,
            {
                "lambda0": rates.lambda0[-1],
                "lambda1": rates.lambda1,
                "xi0": rates.xi0[-1],
                "xi1": rates.xi1,
                "diagonal_penalty": rates.diagonal_penalty,
            },
        ),
        seed=options.seed,
        init=tuning.start,
        num_draws=options.num_draws,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
        progress=params["progress"],
    )
    xi0 = None if prior.diagonal else rates.xi0
    if len(rates.lambda0) == 1 and (xi0 is None or len(xi0) == 1):
        return optimizer.fit(**data.arguments), None
    grid = optimizer.path(lambda0=rates.lambda0, xi0=xi0, **data.arguments)
    return grid.last, grid


def _path(tuning: Tuning, fit: Fit, grid: Path | None, scaling: Scaling) -> PenaltyPath:
    rates, search, edges = tuning.rates, tuning.coefficients, tuning.edges
    values = (
        {name: x[None, None] for name, x in fit.values.items()} if grid is None else grid.values
    )
    lambda0, B, criterion = rates.lambda0[:, 0], values["B"][:, -1], None
    selected = np.full(len(rates.unit), len(B) - 1)
    if search is not None:
        lambda0 = torch.stack([rung.spike_rate[0, :, 0] for rung in search.rungs])
        B = torch.stack([rung.state.coefficients[0].mT for rung in search.rungs])
        criterion, selected = search.criterion, search.selected.cpu().numpy()
    Omega = values["Omega"][-1] if edges is None else edges.precisions
    xi0 = rates.xi0[-len(Omega) :] if edges is None else edges.spike_rates
    pairs = 1 - torch.eye(len(rates.unit)).to(xi0) * (len(rates.unit) > 1)
    return PenaltyPath(
        to_numpy(lambda0 * rates.unit),
        scaling.coefficients(B),
        None if criterion is None else to_numpy(criterion),
        selected,
        to_numpy((xi0 / rates.unit.outer(rates.unit) * pairs).sum((1, 2)) / pairs.sum()),
        scaling.precision(Omega),
        None if edges is None or edges.criterion is None else to_numpy(edges.criterion),
        len(Omega) - 1 if edges is None else edges.selected,
    )


def _with_fitted_gaps(link: Link, gaps: Tensor | None) -> Link:
    if gaps is None or not isinstance(link, KnotLink):
        return link
    return link.with_gaps(gaps.double().cpu())


def _warn_of_separation(data: TrainingData, fit: Fit, names: Sequence[str]) -> None:
    linear = data.X @ fit.values["B"]
    separated = []
    for name, link, score, column in zip(names, data.links, linear.mT, data.Y.mT, strict=True):
        ones, zeros = score[column == 1], score[column == 0]
        if isinstance(link, Binary) and len(ones) and len(zeros) and ones.min() > zeros.max():
            separated.append(name)
    if separated:
        warn(
            f"the selected covariates separate outcomes {listing(separated)} perfectly, so only "
            "the prior limits the size of their effects"
        )
