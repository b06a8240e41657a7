"""A posterior in the user's names and units: intervals, selections, sets and tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..infer import tails
from . import inclusion
from .posterior import LIKELY, KeptPosterior
from .record import Record
from .report import (
    arviz_data,
    edge_rows,
    effect_rows,
    partial_correlation,
    standardized_coefficients,
)


@dataclass(frozen=True)
class PosteriorReport:
    """Reads the posterior that a record keeps."""

    record: Record
    kept: KeptPosterior

    def selected(self, fdr: float) -> np.ndarray:
        """``(q, p)``. Unpenalised covariates are in, and do not count towards the rate."""
        probability, exempt = self.kept.inclusion.copy(), self.record.prior.unpenalized
        probability[:, exempt] = 0
        selected = inclusion.select(probability, fdr)
        selected[:, exempt] = self.kept.inclusion[:, exempt] > 0
        return self.record.covariates.contrasts.either(selected)

    def selected_edges(self, fdr: float) -> np.ndarray:
        """``(q, q)``, symmetric."""
        selected = inclusion.select(np.triu(self.kept.edges, 1), fdr)
        return selected | selected.T

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper limits of the coefficients, each ``(q, p)``."""
        lower, upper = (
            self.record.scaling.coefficients(torch.from_numpy(self.kept.quantile(tail).T))
            for tail in tails(level)
        )
        return lower, upper

    def contrast_inclusion(self) -> np.ndarray:
        """Shaped as ``coef_``. A contrast has an effect if either of its two labels has one."""
        kept, contrasts = self.kept, self.record.covariates.contrasts
        own, reference = contrasts.pairs(kept.inclusion)
        both, pairs = own * reference, np.stack([contrasts.own, contrasts.reference])
        is_listed = np.isin(pairs, kept.candidates).all(0)
        places = np.searchsorted(kept.candidates, pairs[:, is_listed])
        for k in range(len(own) * bool(is_listed.any())):
            both[k, is_listed] = kept.included(k)[:, places].all(1).mean(0)
        return (own + reference - both).clip(np.maximum(own, reference), 1)

    def contrast_interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Limits shaped as ``coef_``. Those of a difference between labels come from the draws."""
        record, contrasts = self.record, self.record.covariates.contrasts
        limits, is_pair = (
            np.stack(self.interval(level))[..., contrasts.own],
            contrasts.reference >= 0,
        )
        if is_pair.any():
            draws = contrasts.of(
                record.scaling.coefficients(torch.from_numpy(self.kept.draws["B"]))
            )
            limits[..., is_pair] = np.quantile(draws[..., is_pair], tails(level), axis=(0, 1))
        return limits[0], limits[1]

    def credible_sets(self, level: float) -> pd.DataFrame:
        """A row a set: its outcome, its covariates from the likeliest down, and its probability."""
        tails(level)
        kept, names, rows = self.kept, self.record.covariates.encoded_names, []
        for k, outcome in enumerate(self.record.outcomes.names):
            probability = kept.inclusion[k, kept.candidates]
            sets = inclusion.credible_sets(kept.included(k), probability, kept.correlation, level)
            rows += [
                (outcome, tuple(names[j] for j in kept.candidates[members]), reached)
                for members, reached in sets
            ]
        table = pd.DataFrame(rows, columns=["outcome", "covariates", "probability"])
        return table.astype({"probability": float})

    def effects_table(self, include_zeros: bool, level: float = 0.95) -> pd.DataFrame:
        record, (lower, upper) = self.record, self.interval(level)
        return effect_rows(
            record,
            (self.kept.inclusion > LIKELY) | include_zeros,
            coefficient=record.scaling.coefficients(record.site_tensors()["B"]),
            standardized=standardized_coefficients(record),
            inclusion_probability=self.kept.inclusion,
            lower=lower,
            upper=upper,
        )

    def edges_table(self, include_zeros: bool, level: float = 0.95) -> pd.DataFrame:
        precision = self.record.scaling.precision(self.record.site_tensors()["Omega"])
        draws = partial_correlation(self.kept.draws["Omega"].astype(float))
        lower, upper = np.quantile(draws, tails(level), axis=(0, 1))
        return edge_rows(
            self.record,
            (self.kept.edges > LIKELY) | include_zeros,
            partial_correlation=partial_correlation(precision),
            precision=precision,
            edge_probability=self.kept.edges,
            lower=lower,
            upper=upper,
        )

    def status(self) -> str:
        """A sentence on the run, for the summary."""
        kept, chains = self.kept, len(self.kept.draws["B"])
        return (
            f"{'Sampled' if self.record.converged else 'DID NOT CONVERGE in'} {chains} chains of "
            f"{kept.num_draws // chains} draws: R-hat at most {kept.r_hat.max():.2f}, Monte Carlo "
            f"error of a probability at most {kept.inclusion_error.max(initial=0):.2f}"
        )

    def to_arviz(self) -> Any:
        """The kept draws as ArviZ data, labelled with the user's names."""
        sites = {name: torch.from_numpy(x) for name, x in self.kept.draws.items()}
        return arviz_data(self.record, *self.record.parameters(sites))
