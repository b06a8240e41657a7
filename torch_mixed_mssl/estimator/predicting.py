"""The estimator's methods that take new rows."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from ..results import (
    checks,
    report,
)
from ..tables import Limits, warn
from .fitted import ROUTING, Fitted
from .settings import (
    resolve_seed,
)


class Predicting(Fitted):
    """Predictions, and scores of them."""

    def predict(
        self, X: Any, *, given: Any = None, offset: Any = None, limits: Limits | None = None
    ) -> np.ndarray:
        """The expected outcomes ``(n, q)``: a probability for a binary one.

        An ordinal outcome gives its expected level, counted from 0 unless it has three or more
        labels that are numbers.
        ``given`` is like ``y``; its entries that are not NaN are conditioned on, and come back
        as they are. If it is a frame, it may leave out whole columns.

        The counts of a composition come as shares of the row's total, or as parts of the total
        whose log is the ``offset``.
        """
        predictor, rows = self._prepare(X, given, None, offset, limits)
        return self._shaped(predictor.means(rows))

    def predict_probabilities(
        self, X: Any, *, given: Any = None, offset: Any = None, limits: Limits | None = None
    ) -> dict[str, pd.DataFrame]:
        """For each binary and ordinal outcome, an ``(n, levels)`` frame with a column a label."""
        predictor, rows = self._prepare(X, given, None, offset, limits)
        results = predictor.probabilities(rows)
        return {
            name: pd.DataFrame(result, index=rows.X.index, columns=labels)
            for name, labels, result in zip(
                self.outcome_names_, self.outcome_labels_, results, strict=True
            )
            if labels is not None
        }

    def predict_labels(
        self, X: Any, *, given: Any = None, offset: Any = None, limits: Limits | None = None
    ) -> pd.DataFrame:
        """An ``(n, q)`` frame: each outcome's likeliest label, or else its mean."""
        predictor, rows = self._prepare(X, given, None, offset, limits)
        results = predictor.probabilities(rows)
        columns = {
            name: result[:, 0] if labels is None else [labels[code] for code in result.argmax(1)]
            for name, labels, result in zip(
                self.outcome_names_, self.outcome_labels_, results, strict=True
            )
        }
        return pd.DataFrame(columns, index=rows.X.index)

    def predict_interval(
        self, X: Any, level: float = 0.95, *, offset: Any = None, limits: Limits | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper limits, each ``(n, q)``, that hold a new outcome with at least ``level``.

        A mode takes its parameters as known, and a posterior averages over its draws of them.
        """
        predictor, rows = self._prepare(X, None, None, offset, limits)
        lower, upper = map(self._shaped, predictor.interval(rows, level))
        return lower, upper

    def sample(
        self,
        X: Any,
        num_draws: int = 1,
        *,
        offset: Any = None,
        limits: Limits | None = None,
        random_state: Any = None,
    ) -> np.ndarray:
        """Simulate the outcomes jointly: ``(num_draws, n, q)``, on the scale of :meth:`predict`."""
        if num_draws < 1:
            raise ValueError(f"num_draws must be at least 1, got {num_draws}")
        predictor, rows = self._prepare(X, None, None, offset, limits)
        return self._shaped(predictor.sample(rows, num_draws, resolve_seed(random_state)))

    def log_likelihood(
        self, X: Any, y: Any, *, offset: Any = None, limits: Limits | None = None
    ) -> np.ndarray:
        """The joint log likelihood ``(n,)`` of each row's observed outcomes."""
        predictor, rows = self._prepare(X, y, None, offset, limits)
        return predictor.log_likelihood(rows)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        limits: Limits | None = None,
    ) -> float:
        """The R² of :meth:`predict` on the observed values, averaged over outcomes."""
        predictor, rows = self._prepare(X, y, sample_weight, offset, limits)
        if rows.y is None:
            raise ValueError("score needs y")
        if self._record.limited and not rows.limits:
            warn(f"the model was fitted with limits, but none were given here{ROUTING}")
        truth = self._record.outcomes.encode(rows.y, codes=False).numpy()
        predicted = predictor.means(predictor.for_scoring(rows))
        scores = [
            r2_score(actual[seen], expected[seen], sample_weight=rows.weights[seen])
            for actual, expected, seen in zip(
                truth.T, predicted.T, np.isfinite(truth.T), strict=True
            )
            if seen.sum() > 1
        ]
        return float(np.mean(scores))

    def score_table(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        limits: Limits | None = None,
    ) -> pd.DataFrame:
        """A row for each outcome, with the scores that suit its type and its mean log likelihood.

        A binary outcome has ``auc``, ``brier`` and ``accuracy``. The others have ``r2`` and
        ``rmse``, and an ordinal one ``accuracy`` as well.
        """
        return checks.score_table(*self._prepare(X, y, sample_weight, offset, limits))

    def residuals(
        self,
        X: Any,
        y: Any,
        *,
        offset: Any = None,
        limits: Limits | None = None,
        random_state: Any = None,
    ) -> np.ndarray:
        """Randomised quantile residuals ``(n, q)``: standard normal if the model is right.

        They are NaN where ``y`` is. The default seed is ``seed_``.
        """
        predictor, rows = self._prepare(X, y, None, offset, limits)
        return self._shaped(checks.quantile_residuals(predictor, rows, self._seed(random_state)))

    def marginal_effects(
        self, X: Any, sample_weight: Any = None, *, offset: Any = None, limits: Limits | None = None
    ) -> pd.DataFrame:
        """For each selected effect, its average effect on the expected outcome over these rows.

        It is a slope for a numeric covariate, and the change from 0 to 1 for an indicator. A label
        is compared with those that have no effect. For a binary outcome, that is a risk difference.
        """
        predictor, rows = self._prepare(X, None, sample_weight, offset, limits)
        effects = predictor.marginal_effects(rows)
        return report.effect_rows(self._record, self._record.support(), marginal_effect=effects)
