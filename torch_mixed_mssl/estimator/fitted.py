"""What the estimator's methods share once there is a fit."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted

from ..results import (
    PosteriorReport,
    Predictor,
    Record,
    factor_loadings,
    predictor_for,
    report,
)
from ..tables import Rows, type_name, warn
from .settings import (
    resolve_device,
    resolve_seed,
)

ROUTING = ". In cross-validation, that takes sklearn.set_config(enable_metadata_routing=True)"


class Fitted:
    """Holds the record, shows it as attributes, and reads new rows against it."""

    device: str | torch.device | None

    @property
    def factor_loadings_(self) -> pd.DataFrame:
        """Outcomes by factors, on the latent scale. The factors are principal axes."""
        check_is_fitted(self)
        return factor_loadings(self._record)

    @property
    def factor_scores_(self) -> pd.DataFrame:
        """Training rows by factors: their posterior means, and NaN in a row that was not used."""
        check_is_fitted(self)
        if self._record.factor_scores is None:
            raise AttributeError("factor_scores_ needs a fit with random_effects=[Factors()]")
        return self._record.factor_scores.copy()

    @property
    def residual_correlation_(self) -> np.ndarray:
        """``(q, q)``, of the latent residuals: what the factors and the network give together."""
        deviation = np.sqrt(self.covariance_.diagonal())
        return self.covariance_ / np.outer(deviation, deviation)

    def _adopt(self, record: Record) -> Self:
        self._record = record
        coef, intercept, self.precision_ = record.parameters(record.site_tensors())
        self.coef_: np.ndarray = coef[0] if record.outcomes.flat else coef
        self.intercept_: np.ndarray = intercept[0] if record.outcomes.flat else intercept
        self.covariance_ = record.covariance()
        self.partial_correlation_ = report.partial_correlation(self.precision_)
        self.covariate_names_ = record.covariates.contrast_names
        self.covariate_scale_ = np.nan_to_num(
            record.scaling.x_scale[record.covariates.contrasts.own], posinf=0
        )
        self.outcome_names_, self.outcome_labels_ = record.outcomes.names, record.outcomes.labels
        self.links_, self.outcome_types_ = record.links, [type_name(link) for link in record.links]
        self.penalties_, self.path_, self.seed_ = record.penalties, record.path, record.seed
        self.converged_, self.history_ = record.converged, record.history
        self.n_iter_ = (
            len(record.history["error"]) if record.posterior is None else record.posterior.num_draws
        )
        terms, names = record.terms, record.outcomes.names
        self.random_effects_ = {} if terms is None else terms.effects(names)
        self.random_effect_correlation_ = {} if terms is None else terms.correlations(names)
        self.spatial_range_ = {} if terms is None else terms.ranges()
        self.n_features_in_ = len(record.inputs.names)
        if record.inputs.named:
            self.feature_names_in_ = np.array(record.inputs.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _posterior(self, what: str, error: type[Exception] = ValueError) -> PosteriorReport:
        check_is_fitted(self)
        if self._record.posterior is None:
            raise error(f"{what} needs a model that was fitted with selection='posterior'")
        return PosteriorReport(self._record, self._record.posterior)

    def _require_mode(self, what: str, instead: str) -> None:
        check_is_fitted(self)
        if self._record.posterior is not None:
            raise ValueError(f"{what} needs a mode; under selection='posterior', use {instead}")

    def _prepare(self, *arguments: Any) -> tuple[Predictor, Rows]:
        check_is_fitted(self)
        rows = Rows.read(*arguments)
        if self._record.had_offset and rows.offset is None:
            warn(
                "the model was fitted with an offset, but none was given here, so it is taken as 0"
                + ROUTING
            )
        return predictor_for(self._record, resolve_device(self.device, rows.X)), rows

    def _seed(self, random_state: Any) -> int:
        return self.seed_ if random_state is None else resolve_seed(random_state)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0] if self._record.outcomes.flat else values
