"""Hidden factors in a record: their loadings in a fixed rotation, and each row's scores."""

import dataclasses

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..links import columns
from ..ops import factors, graphs, linalg
from ..ops.gaussian.propagation import Structure, propagate
from ..tables import Rows
from .posterior import LIKELY
from .prediction import Chunk, Predictor
from .record import Record


def factor_loadings(record: Record) -> pd.DataFrame:
    """Outcomes by factors, on each outcome's latent scale."""
    loadings = record.loadings() @ _rotation(record) * record.scaling.z_scale[:, None]
    outcomes = pd.Index(record.outcomes.names, name="outcome")
    return pd.DataFrame(loadings, outcomes, _names(loadings.shape[1]))


def with_scores(predictor: Predictor, rows: Rows) -> Record:
    """The predictor's record, with the posterior mean of the factors in its training ``rows``."""
    record, device = predictor.record, predictor.device
    scores = np.full((len(rows), record.prior.num_factors), np.nan)
    if scores.size:
        (structure, scale), (used, kept) = (
            _structure(record, device),
            rows.informative(record.weight_kind),
        )

        Y, start = predictor.outcomes(used), 0

        def posterior_mean(chunk: Chunk) -> Tensor:
            nonlocal start
            start += len(chunk.rows)
            bounds = columns.intervals(chunk.latent.links, Y[start - len(chunk.rows) : start])
            # A posterior's knots differ by draw, as its means do.
            lower, upper = ((x - chunk.latent.loc).mean(0) / scale for x in bounds)
            return propagate(lower, upper, structure, None, 1e-3, False)[0].factors

        scores[kept] = predictor.gather(posterior_mean, used)[:, : scores.shape[1]] @ _rotation(
            record
        )
    frame = pd.DataFrame(scores, rows.labels, _names(scores.shape[1]))
    return dataclasses.replace(record, factor_scores=frame)


def _rotation(record: Record) -> np.ndarray:
    """``(r, r)``, to the principal axes of the loadings in residual standard deviations."""
    deviation = np.sqrt(record.covariance().diagonal()) / record.scaling.z_scale
    loadings = record.loadings() / deviation[:, None]
    axes = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    turned = loadings @ axes
    largest = np.take_along_axis(turned, np.abs(turned).argmax(0)[None], 0)
    return axes * np.where(largest < 0, -1, 1)


def _structure(record: Record, device: torch.device) -> tuple[Structure, Tensor]:
    """The residual covariance, for outcomes over their ``(q,)`` deviations given the factors."""
    sites = {
        name: torch.tensor(record.sites[name], device=device) for name in ("Omega", "loadings")
    }
    loadings, covariance = sites["loadings"], linalg.invert_sparse(sites["Omega"])
    if record.prior.known_loadings is not None:
        loadings = torch.cat([loadings, loadings.new_tensor(record.prior.known_loadings)], 1)
    edges = sites["Omega"] != 0
    if record.posterior is not None:
        edges = torch.tensor(record.posterior.edges > LIKELY, device=device)
    blocks, deviation = graphs.components(edges), covariance.diagonal().sqrt()
    among = linalg.correlation(covariance).fill_diagonal_(0)
    shrinkage = factors.shrinkage(loadings, columns.unit_variance(record.links, loadings))[:, 0]
    correlations = [among[index[..., None], index[:, None]] for index in blocks]
    scale = deviation * shrinkage * deviation.new_tensor(record.scaling.z_scale)
    return Structure(loadings / deviation[:, None], blocks, correlations), scale


def _names(count: int) -> list[str]:
    return [f"factor {j + 1}" for j in range(count)]
