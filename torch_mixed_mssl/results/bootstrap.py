"""Bootstrap draws in the user's units, with their summaries."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..infer import Draws, tails
from ..tables import to_numpy
from .record import Record
from .report import arviz_data, edge_rows, named_rows, partial_correlation


@dataclass(frozen=True)
class Bootstrap:
    """Approximate posterior draws, in the user's units.

    Attributes:
        coef: ``(draws, q, p)``. Coefficients that were not selected are jittered about 0.
        intercept: ``(draws, q)``.
        precision: ``(draws, q, q)``.
        selected: ``(draws, q, p)``, which coefficients each draw selected.
        converged: ``(draws,)``. Draws that did not converge are kept, and marked here.
        values: The draws by site name, as ``Predictive`` takes them for a ``MixedOutcomeModel``
            with the estimator's ``links_``, called on the unscaled covariate matrix.
        seed: The seed that repeats the draws.
    """

    coef: np.ndarray = field(repr=False)
    intercept: np.ndarray = field(repr=False)
    precision: np.ndarray = field(repr=False)
    selected: np.ndarray = field(repr=False)
    converged: np.ndarray = field(repr=False)
    values: dict[str, torch.Tensor] = field(repr=False)
    seed: int
    _record: Record = field(repr=False)

    @classmethod
    def of(cls, draws: Draws, record: Record, seed: int) -> "Bootstrap":
        """From draws on the standardised scale of ``record``."""
        if record.community is not None:
            draws = replace(draws, values=record.community.totals(draws.values))
        coef, intercept, precision = record.parameters(draws.values)
        arrays = {name: to_numpy(value) for name, value in draws.values.items() if name != "B"}
        arrays |= {"B": coef.swapaxes(1, 2), "intercept": intercept, "Omega": precision}
        for layout in [] if record.terms is None else record.terms.schema.layouts:
            arrays[f"effects_{layout.name}"] *= record.scaling.z_scale
            arrays[f"variance_{layout.name}"] *= record.scaling.z_scale**2
        if "loadings" in arrays:
            arrays["loadings"] *= record.scaling.z_scale[:, None]
        values = {name: torch.from_numpy(array) for name, array in arrays.items()}
        selected, converged = draws.selected.mT.cpu().numpy(), draws.converged.cpu().numpy()
        selected = record.covariates.contrasts.either(selected)
        return cls(coef, intercept, precision, selected, converged, values, seed, record)

    @property
    def num_unconverged(self) -> int:
        """How many draws did not converge."""
        return int((~self.converged).sum())

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper percentile limits of the coefficients, each ``(q, p)``."""
        return _limits(self.coef, level)

    def effects_table(self, level: float = 0.95) -> pd.DataFrame:
        """For each entry of ``coef_``: the estimate, its interval and its selection frequency."""
        record, (lower, upper) = self._record, self.interval(level)
        estimate, frequency = record.parameters(record.site_tensors())[0], self.selected.mean(0)
        columns = {"coefficient": estimate, "lower": lower, "upper": upper}
        every = np.ones(estimate.shape, dtype=bool)
        names = record.covariates.contrast_names
        return named_rows(record, names, every, columns | {"selection_frequency": frequency})

    def edges_table(self, level: float = 0.95) -> pd.DataFrame:
        """The same for the partial correlation of every pair of outcomes."""
        estimate = partial_correlation(self._record.sites["Omega"])
        lower, upper = _limits(partial_correlation(self.precision), level)
        return edge_rows(
            self._record,
            np.ones(estimate.shape, dtype=bool),
            partial_correlation=estimate,
            lower=lower,
            upper=upper,
            selection_frequency=(self.precision != 0).mean(0),
        )

    def to_arviz(self) -> Any:
        """The draws as one chain of ArviZ data, labelled with the user's names. Needs ArviZ."""
        return arviz_data(self._record, self.coef[None], self.intercept[None], self.precision[None])


def _limits(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.quantile(draws, tails(level), axis=0)
    return lower, upper
