"""Random effects in a record, and the tables that read them."""

import dataclasses

import numpy as np
import pandas as pd

from ..infer import Posterior, TunedFit
from ..random_effects import FittedTerms, TermSchema
from ..tables import Dataset, to_numpy
from .record import Record


def record_terms(
    record: Record,
    dataset: Dataset,
    schema: TermSchema | None,
    fit: TunedFit | Posterior,
) -> Record:
    """``record`` with what explains its variance: the covariates, and the terms of ``schema``."""
    data = dataset.tensors
    values = {name: value.to(data.weights) for name, value in record.site_tensors().items()}
    linear, shares = (data.X @ values["B"]).double(), (data.weights / data.weights.sum()).double()
    variance = to_numpy(shares @ (linear - shares @ linear).square()) * record.scaling.z_scale**2
    record = dataclasses.replace(record, covariate_variance=variance)
    if schema is None:
        return record
    terms = FittedTerms.of(schema, fit, record.scaling.z_scale)
    record = dataclasses.replace(
        record, terms=terms, sites=record.sites | terms.sites(record.scaling.z_scale)
    )
    if isinstance(fit, Posterior):
        return record
    factor = to_numpy(fit.penalties["lambda1"]) / record.rates()["lambda1"].numpy()
    return dataclasses.replace(record, rate_factor=factor)


def variance_table(record: Record, shares: bool) -> pd.DataFrame:
    if record.covariate_variance is None:
        raise ValueError("this model is from a release without variance_table; fit it again")
    parts = {} if record.terms is None else record.terms.variances()
    shared = np.square(record.loadings()).sum(1) * record.scaling.z_scale**2
    parts |= {} if record.factor_scores is None else {"factors": shared}
    table = pd.DataFrame(
        {
            "covariates": record.covariate_variance,
            **parts,
            "residual": record.residual_variance() - shared,
        },
        pd.Index(record.outcomes.names, name="outcome"),
    )
    return table.div(table.sum(axis=1), axis=0) if shares else table


def summary_sections(record: Record) -> list[str]:
    """What the summary says of the terms, if there are any."""
    if record.terms is None and record.factor_scores is None and record.community is None:
        return []
    lines = ["Random effects"]
    if record.community is not None:
        lines.append(record.community.description(record.sites.get("phylogenetic_signal")))
    if record.factor_scores is not None:
        lines.append(f"factors: {record.prior.num_factors}; the edges are those that they leave")
    for layout, term in [] if record.terms is None else record.terms.parts:
        line = f"{layout.name}: {layout.description}"
        if len(term.prior) > 1:
            pairs = np.triu(term.correlation, 1)
            k, other = np.unravel_index(np.abs(pairs).argmax(), pairs.shape)
            names = record.outcomes.names
            line += (
                f"; strongest correlation {pairs[k, other]:.2f}, of {names[k]} and {names[other]}"
            )
        lines.append(line)
    shares = variance_table(record, True).rename_axis(None)
    table = shares.to_string(float_format="{:.2f}".format)
    return ["\n".join(lines), f"Shares of the latent variance\n{table}"]
