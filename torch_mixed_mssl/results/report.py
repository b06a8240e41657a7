"""Tables and text that describe a fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..distributions import SpikeSlabLaplace
from .record import Record


def partial_correlation(precision: np.ndarray) -> np.ndarray:
    """``(..., q, q)``: minus the scaled precision, with ones on the diagonal."""
    scale = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))
    scaled = -precision / (scale[..., None] * scale[..., None, :]) + 0.0
    return np.where(np.eye(precision.shape[-1], dtype=bool), 1.0, scaled)


def effect_rows(record: Record, where: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A row for each entry of the ``(q, p)`` mask, with the entries of ``(q, p)`` columns.

    A category's first label has a row only if it has an effect, as it has no column in ``coef_``.
    """
    contrasts, where = record.covariates.contrasts, where.copy()
    where[:, contrasts.references] &= record.support()[:, contrasts.references]
    order, names = contrasts.order, np.array(record.covariates.encoded_names, dtype=object)
    ordered = {name: values[:, order] for name, values in columns.items()}
    return named_rows(record, names[order], where[:, order], ordered)


def named_rows(
    record: Record, covariates: ArrayLike, where: np.ndarray, columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Likewise, for arrays whose second dimension runs through these ``covariates``."""
    k, j = np.nonzero(where)
    names = {
        "outcome": np.array(record.outcomes.names, dtype=object)[k],
        "covariate": np.array(covariates, dtype=object)[j],
    }
    return pd.DataFrame(names | {name: values[where] for name, values in columns.items()})


def edge_rows(record: Record, where: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A row for each entry above the diagonal of the ``(q, q)`` mask, likewise."""
    pairs, names = np.nonzero(np.triu(where, 1)), np.array(record.outcomes.names, dtype=object)
    ends = {"outcome_1": names[pairs[0]], "outcome_2": names[pairs[1]]}
    return pd.DataFrame(ends | {name: values[pairs] for name, values in columns.items()})


def standardized_coefficients(record: Record) -> np.ndarray:
    """``(q, p)``: residual standard deviations of the latent outcome for one of the covariate."""
    noise = np.sqrt(record.covariance().diagonal()) / record.scaling.z_scale
    return (record.sites["B"] / noise).T


def effects_table(record: Record, include_zeros: bool) -> pd.DataFrame:
    rates, sites = record.rates(), record.site_tensors()
    prior = SpikeSlabLaplace(rates["lambda0"], rates["lambda1"], sites["theta"])
    sparse = sites["B"] if record.community is None else record.community.parts(sites)["B"]
    in_slab = prior.slab_probability(sparse).numpy().T.copy()
    in_slab[:, record.prior.unpenalized] = np.nan
    coef = record.scaling.coefficients(sites["B"])
    return effect_rows(
        record,
        (coef != 0) | include_zeros,
        coefficient=coef,
        standardized=standardized_coefficients(record),
        **({} if record.community is None else {"specific": record.scaling.coefficients(sparse)}),
        slab_probability=in_slab,
    )


def edges_table(record: Record, include_zeros: bool) -> pd.DataFrame:
    rates, sites = record.rates(), record.site_tensors()
    prior = SpikeSlabLaplace(rates["xi0"], rates["xi1"], sites.get("eta", 0.0))
    precision = record.scaling.precision(sites["Omega"])
    return edge_rows(
        record,
        (precision != 0) | include_zeros,
        partial_correlation=partial_correlation(precision),
        precision=precision,
        slab_probability=prior.slab_probability(sites["Omega"]).numpy(),
    )


def sure_screening(record: Record, constant: float) -> np.ndarray:
    """The coefficients ``(q, p)``, with 0 below the paper's threshold."""
    assert record.penalties is not None
    unit = record.penalties.outcome_scale / record.scaling.z_scale
    p = len(record.sites["B"])
    threshold = constant * np.sqrt(np.log(max(p, 1)) / record.num_rows) / max(p, 1)
    kept = np.abs(record.sites["B"] / unit) > threshold * record.sites["Omega"].diagonal() * unit**2
    coef = record.scaling.coefficients(record.site_tensors()["B"])
    return record.covariates.contrasts.of(coef * kept.T)


def arviz_data(
    record: Record,
    coef: np.ndarray,
    intercept: np.ndarray,
    precision: np.ndarray,
    more: dict[str, Any] | None = None,
) -> Any:
    """Draws with ``(chains, draws)`` in front, as ArviZ 0.x or 1.x holds them.

    ``more`` has further draws by name, each with the names of its other dimensions.
    """
    import arviz

    outcomes, covariates = record.outcomes.names, record.covariates.contrast_names
    labels = {
        "coords": {"outcome": outcomes, "other_outcome": outcomes, "covariate": covariates},
        "dims": {
            "coef": ["outcome", "covariate"],
            "intercept": ["outcome"],
            "precision": ["outcome", "other_outcome"],
            **{name: dims for name, (_, dims) in (more or {}).items()},
        },
    }
    groups = {"posterior": {"coef": coef, "intercept": intercept, "precision": precision}}
    groups["posterior"] |= {name: draws for name, (draws, _) in (more or {}).items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
