"""What is kept of a community. The fields of its class are part of the saved format."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ..infer import KnownCommunity, tails
from ..tables import Scaling


@dataclass(frozen=True)
class FittedCommunity:
    """For d coefficients of each outcome: its intercept, and the slopes of ``columns``.

    Attributes:
        columns: ``(d - 1,)``, of the covariate matrix.
        traits, covariates: The names of the c traits and k covariates whose effects are reported.
            The first covariate is the intercept.
        effects, deviations: ``(S, c, k)``, their posterior as an even mixture of S normals.
        specific: ``(p, q)``, the sparse part of ``B``. Like the next, only for a mode.
        covariance: ``(q, d, d)``, of the coefficients on the standardised scale.
    """

    columns: np.ndarray
    traits: list[str]
    covariates: list[str]
    effects: np.ndarray
    deviations: np.ndarray
    specific: np.ndarray | None
    covariance: np.ndarray | None

    def errors(self, X: Tensor, scaling: Scaling) -> list[KnownCommunity]:
        """What a mode leaves unknown in the rows of ``X``, all in the user's units."""
        if self.covariance is None:
            return []
        design = scaling.covariates(X.to_dense(), None, X.device)[:, self.columns.tolist()]
        covariance = design.new_tensor(self.covariance * scaling.z_scale[:, None, None] ** 2)
        return [KnownCommunity(torch.nn.functional.pad(design, (1, 0), value=1.0), covariance)]

    def table(self, level: float, include_intercept: bool) -> pd.DataFrame:
        """A row for each trait and covariate."""
        lower, upper = (self._quantile(tail) for tail in tails(level))
        trait, covariate = np.indices(lower.shape)
        columns = {
            "trait": np.array(self.traits, dtype=object)[trait],
            "covariate": np.array(self.covariates, dtype=object)[covariate],
            "effect": self.effects.mean(0),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame({k: x[(covariate > 0) | include_intercept] for k, x in columns.items()})

    def description(self, signal: np.ndarray | None) -> str:
        """A line for the summary."""
        table, parts = self.table(0.95, False), ["outcomes share intercepts and slopes"]
        if len(table):
            clear = ((table.lower > 0) | (table.upper < 0)).sum()
            parts.append(f"{clear} of {len(table)} effects of traits have 95% intervals without 0")
        parts += [] if signal is None else [f"phylogenetic signal {signal:.2f}"]
        return f"community: {'; '.join(parts)}"

    def _quantile(self, level: float) -> np.ndarray:
        deviations = self.deviations.clip(min=np.finfo(float).tiny ** 0.5)
        ends = self.effects + self.deviations * special.ndtri(level)
        low, high = ends.min(0), ends.max(0)
        for _ in range(np.finfo(np.float32).nmant):
            middle = (low + high) / 2
            below = special.ndtr((middle - self.effects) / deviations).mean(0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def totals(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The sites of a mode's program, with ``B`` and ``intercept`` as the outcomes' totals."""
        shared, total = values["community"], values["B"].clone()
        total[..., self.columns.tolist(), :] += shared[..., 1:, :]
        return values | {"B": total, "intercept": shared[..., 0, :]}

    def parts(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inverse of :meth:`totals`, at the mode."""
        kept = {name: value for name, value in values.items() if name != "intercept"}
        return kept | {"B": torch.tensor(self.specific, device="cpu")}
