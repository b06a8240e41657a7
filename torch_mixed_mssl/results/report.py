"""Tables and text that describe a fit."""

import numpy as np
import pandas as pd
import torch

from ..distributions import SpikeSlabLaplace
from ..tables import listing, type_name
from .record import Record


def partial_correlation(precision: np.ndarray) -> np.ndarray:
    """``(..., q, q)``: minus the scaled precision, with ones on the diagonal."""
    scale = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))
    scaled = -precision / (scale[..., None] * scale[..., None, :]) + 0.0
    return np.where(np.eye(precision.shape[-1], dtype=bool), 1.0, scaled)


def effect_rows(record: Record, where: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A row for each entry of the ``(q, p)`` mask, with the entries of ``(q, p)`` columns."""
    outcomes, covariates = np.nonzero(where)
    names = {
        "outcome": np.array(record.outcomes.names, dtype=object)[outcomes],
        "covariate": np.array(record.covariates.encoded_names, dtype=object)[covariates],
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
    in_slab = prior.slab_probability(sites["B"]).numpy().T.copy()
    in_slab[:, record.prior.unpenalized] = np.nan
    coef = record.scaling.coefficients(sites["B"])
    return effect_rows(
        record,
        (coef != 0) | include_zeros,
        coefficient=coef,
        standardized=standardized_coefficients(record),
        slab_probability=in_slab,
    )


def edges_table(record: Record, include_zeros: bool) -> pd.DataFrame:
    rates, sites = record.rates(), record.site_tensors()
    prior = SpikeSlabLaplace(rates["xi0"], rates["xi1"], sites.get("eta", torch.tensor(0.0)))
    precision = record.scaling.precision(sites["Omega"])
    return edge_rows(
        record,
        (precision != 0) | include_zeros,
        partial_correlation=partial_correlation(precision),
        precision=precision,
        slab_probability=prior.slab_probability(sites["Omega"]).numpy(),
    )


def sure_screening(record: Record, constant: float) -> np.ndarray:
    """The mask ``(q, p)`` of the coefficients above the paper's threshold."""
    unit = record.penalties.outcome_scale / record.scaling.z_scale
    p = len(record.sites["B"])
    threshold = constant * np.sqrt(np.log(max(p, 1)) / record.num_rows) / max(p, 1)
    return (
        np.abs(record.sites["B"] / unit) > threshold * record.sites["Omega"].diagonal() * unit**2
    ).T


def summary(record: Record, max_rows: int) -> str:
    """The outcomes, then the largest effects and the strongest edges."""
    effects, edges = effects_table(record, False), edges_table(record, False)
    (p, q), iterations = record.sites["B"].shape, len(record.history["error"])
    status = "Converged" if record.converged else "DID NOT CONVERGE"
    outcomes = pd.DataFrame(
        {
            "outcome": record.outcomes.names,
            "type": [_describe(record, k) for k in range(q)],
            "observed": record.num_observed,
            "effects": np.count_nonzero(record.sites["B"], axis=0),
            "intercept": record.scaling.parameters(record.site_tensors())[1],
            "residual_sd": np.sqrt(record.covariance().diagonal()),
            "effects_in": [
                link.effect_scale if link.identifies_scale else "latent residual SDs"
                for link in record.links
            ],
        }
    )
    rows = (
        f"{record.num_rows:.0f} effective"
        if record.weight_kind == "sampling"
        else f"{record.num_rows:g}"
    )
    sections = [
        f"MixedMSSL: {rows} rows, {p} covariates, {q} outcomes. "
        f"{status} in {iterations} iterations; seed {record.seed}.",
        f"Outcomes (outcome_types changes a type)\n{_render(outcomes)}",
        _section("Effects", effects, "standardized", p * q, max_rows),
        _section(
            "Edges",
            edges.drop(columns="precision"),
            "partial_correlation",
            q * (q - 1) // 2,
            max_rows,
        ),
    ]
    return "\n\n".join([*sections, *_notes(record)])


def _notes(record: Record) -> list[str]:
    notes = [
        "A coefficient is the change in its outcome's latent value (see effects_in) a unit of\n"
        "the covariate; marginal_effects gives it in probabilities or counts. slab_probability is\n"
        "taken at the mode, and is no inclusion probability: for those, use selection='posterior'."
    ]
    if shares := [record.outcomes.names[k] for k in record.shares]:
        notes.append(
            f"Outcomes {listing(shares)} lie between 0 and 1. If they are shares, the type\n"
            "'proportion' keeps their predictions inside that range."
        )
    return notes


def _describe(record: Record, k: int) -> str:
    name, labels = type_name(record.links[k]), record.outcomes.labels[k]
    if k in record.limited:
        return "censored, with limits for each row"
    if labels is None:
        return name
    if len(labels) == 2:
        return (
            f"{name} (1 = {labels[1]}, 0 = {labels[0]})"
            if labels != [0, 1] or labels[1] is True
            else name
        )
    return f"{name} ({' < '.join(map(str, labels))})"


def _section(title: str, table: pd.DataFrame, size: str, possible: int, max_rows: int) -> str:
    heading = f"{title}: {len(table)} of {possible} selected"
    if table.empty:
        return heading
    if len(table) > max_rows:
        heading += f"; the {max_rows} largest"
    largest = table.sort_values(size, key=np.abs, ascending=False, kind="stable").head(max_rows)
    return f"{heading}\n{_render(largest)}"


def _render(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.3g}".format, na_rep="unpenalized")
