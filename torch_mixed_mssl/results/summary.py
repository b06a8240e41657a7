"""Text that describes a fit."""

import numpy as np
import pandas as pd

from ..links import Reads
from ..tables import listing, type_name
from .posterior_report import PosteriorReport
from .record import Record
from .report import edges_table, effects_table
from .terms import summary_sections


def summary(record: Record, max_rows: int) -> str:
    """The outcomes, then the largest effects and the strongest edges."""
    p, q = len(record.covariates.contrasts.own), len(record.outcomes.names)
    if record.posterior is None:
        effects, edges = effects_table(record, False), edges_table(record, False)
        status = "Converged" if record.converged else "DID NOT CONVERGE"
        status += f" in {len(record.history['error'])} iterations"
    else:
        report = PosteriorReport(record, record.posterior)
        effects, edges, status = (
            report.effects_table(False),
            report.edges_table(False),
            report.status(),
        )
    unit = "SDs" if record.prior.df is None else "scales"
    coding = record.scaling if _lists_first_label(record) else record
    outcomes = pd.DataFrame(
        {
            "outcome": record.outcomes.names,
            "type": [_describe(record, k) for k in range(q)],
            "observed": record.num_observed,
            "effects": record.support().sum(1),
            "intercept": coding.parameters(record.site_tensors())[1],
            "residual_sd": np.sqrt(record.residual_variance()),
            "effects_in": [
                link.effect_scale
                if link.identifies_scale or isinstance(link, Reads)
                else f"latent residual {unit}"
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
        f"MixedMSSL: {rows} rows, {p} covariates, {q} outcomes. {status}; seed {record.seed}.",
        f"Outcomes (outcome_types changes a type)\n{_render(outcomes)}",
        *summary_sections(record),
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
        "A coefficient is the change in its outcome's latent value (see effects_in) for one unit\n"
        "of the covariate; marginal_effects gives it in probabilities or counts.",
        "slab_probability is taken at the mode, and is no inclusion probability. For those, use\n"
        "selection='posterior'."
        if record.posterior is None
        else "Estimates are posterior means, with 95% intervals. What is listed is likelier\n"
        "than not; selected(fdr=) and credible_sets() give other choices.",
    ]
    if _lists_first_label(record):
        notes.append(
            "A label's coefficient is its difference from the labels that are not listed, and the\n"
            "intercept is theirs. coef_ and intercept_ refer to each category's first label."
        )
    if shares := [record.outcomes.names[k] for k in record.shares]:
        notes.append(
            f"Outcomes {listing(shares)} lie between 0 and 1. If they are shares, the type\n"
            "'proportion' keeps their predictions inside that range."
        )
    return notes


def _lists_first_label(record: Record) -> bool:
    return bool(record.support()[:, record.covariates.contrasts.references].any())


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
