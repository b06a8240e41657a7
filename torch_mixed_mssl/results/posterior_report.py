"""A posterior in the user's names and units: intervals, selections, sets and tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..infer import Support, credible_sets, select, select_edges, tails
from ..links import KnotLink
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
        probability = _tensor(self.kept.inclusion)
        exempt = torch.zeros_like(probability, dtype=torch.bool)
        exempt[:, self.record.prior.unpenalized] = True
        selected = select(probability, fdr, exempt).numpy()
        return self.record.covariates.contrasts.either(selected)

    def selected_edges(self, fdr: float) -> np.ndarray:
        """``(q, q)``, symmetric."""
        return select_edges(_tensor(self.kept.edges), fdr).numpy()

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
        kept, names = self.kept, self.record.covariates.encoded_names
        occurrences, candidates = _tensor(kept.occurrences), _tensor(kept.candidates)
        support = Support(occurrences, kept.num_draws, candidates, _tensor(kept.correlation))
        rows = [
            (self.record.outcomes.names[k], tuple(names[j] for j in members), reached)
            for k, members, reached in credible_sets(support, _tensor(kept.inclusion), level)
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
        errors = (
            x.max(initial=0) for x in (kept.inclusion_error, kept.edge_error) if x is not None
        )
        effective = ""
        if kept.effective_draws is not None:
            effective = f"at least {kept.effective_draws.min():.0f} effective draws, "
        return (
            f"{'Sampled' if self.record.converged else 'DID NOT CONVERGE in'} {chains} chains of "
            f"{kept.chain_length or kept.num_draws // chains} draws: R-hat at most "
            f"{kept.r_hat.max():.3f}, {effective}Monte Carlo error of a probability at most "
            f"{max(errors):.3f}"
        )

    def to_arviz(self) -> Any:
        """The kept draws as ArviZ data, labelled with the user's names."""
        record, draws, more = self.record, self.kept.draws, {}
        for name in {"linear_predictor", "residual_dependence"} & draws.keys():
            more[name] = draws[name], ["outcome", f"{name}_summary"]
        for k, (name, link) in enumerate(zip(record.outcomes.names, record.links, strict=True)):
            if isinstance(link, KnotLink) and (gaps := draws.get(f"gaps_{k}")) is not None:
                more[f"cut_points_{name}"] = np.insert(gaps.cumsum(2), 0, 0, 2), [f"cut_{name}"]
        if "phylogenetic_signal" in draws:
            more["phylogenetic_signal"] = draws["phylogenetic_signal"], []
        for layout, _ in () if record.terms is None else record.terms.parts:
            variance = draws[f"variance_{layout.name}"] * record.scaling.z_scale**2 * layout.size
            more[f"variance_{layout.name}"] = variance, ["outcome"]
            if (correlation := draws.get(f"correlation_{layout.name}")) is not None:
                more[f"correlation_{layout.name}"] = correlation, ["outcome", "other_outcome"]
        for name, value in ({} if record.terms is None else record.terms.ranges()).items():
            more[f"range_{name}"] = np.full(draws["B"].shape[:2], value), []  # the chains hold it
        sites = {name: torch.from_numpy(x) for name, x in draws.items()}
        return arviz_data(record, *record.parameters(sites), more)


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, device="cpu")
