"""The estimator's methods that describe a fit."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..results import (
    report,
    summary,
    variance_table,
)
from .fitted import Fitted


class Reporting(Fitted):
    """Tables and text, and what only a posterior has."""

    @property
    def inclusion_probability_(self) -> np.ndarray:
        """``(q, p)``, the posterior probability of each effect. Needs ``selection="posterior"``."""
        posterior = self._posterior("inclusion_probability_", AttributeError)
        return self._shaped(posterior.contrast_inclusion().T).T

    @property
    def edge_probability_(self) -> np.ndarray:
        """``(q, q)``, likewise for each edge."""
        return self._posterior("edge_probability_", AttributeError).kept.edges.copy()

    @property
    def phylogenetic_signal_(self) -> float:
        """From 0 to 1: the share of the slopes' variance, given the traits, that is inherited."""
        check_is_fitted(self)
        if "phylogenetic_signal" not in self._record.sites:
            raise AttributeError("phylogenetic_signal_ needs a fit with Community(phylogeny=...)")
        return float(self._record.sites["phylogenetic_signal"])

    def trait_effects_table(
        self, level: float = 0.95, include_intercept: bool = False
    ) -> pd.DataFrame:
        """A row for each trait and covariate: ``effect``, and its ``lower`` and ``upper`` limits.

        An effect is the change in an outcome's slope for one unit of the trait, or for a label
        against the first. Slopes are in residual standard deviations for one unit of the covariate.
        The covariate ``"(intercept)"`` is the latent mean at the covariates' means.
        """
        check_is_fitted(self)
        if self._record.community is None:
            raise ValueError("trait_effects_table needs a fit with Community(traits=...)")
        return self._record.community.table(level, include_intercept)

    def selected(self, fdr: float = 0.1) -> np.ndarray:
        """``(q, p)`` booleans: the most effects of which at most ``fdr`` are expected false."""
        return self._shaped(self._posterior("selected").selected(fdr).T).T

    def selected_edges(self, fdr: float = 0.1) -> np.ndarray:
        """``(q, q)`` booleans, likewise."""
        return self._posterior("selected_edges").selected_edges(fdr)

    def credible_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper posterior limits of the coefficients, each shaped as ``coef_``."""
        lower, upper = self._posterior("credible_interval").contrast_interval(level)
        return self._shaped(lower.T).T, self._shaped(upper.T).T

    def credible_sets(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each set of correlated covariates that holds an effect with ``level``."""
        return self._posterior("credible_sets").credible_sets(level)

    def to_arviz(self) -> Any:
        """The posterior's kept draws as ArviZ data, with the user's names. Needs ArviZ."""
        return self._posterior("to_arviz").to_arviz()

    def summary(self, max_rows: int = 20) -> str:
        """Text to print: the outcomes, and at most ``max_rows`` effects and edges."""
        check_is_fitted(self)
        return summary(self._record, max_rows)

    def effects_table(self, include_zeros: bool = False) -> pd.DataFrame:
        """A row for each selected effect: coefficient, standardised size and slab probability.

        With automatic penalties any label of a category can have a row, which gives its difference
        from the labels that have no effect. With ``Community`` every coefficient has a row, and
        ``specific`` is its sparse part, to which the slab probability refers.
        """
        check_is_fitted(self)
        if self._record.posterior is not None:
            return self._posterior("effects_table").effects_table(include_zeros)
        return report.effects_table(self._record, include_zeros)

    def edges_table(self, include_zeros: bool = False) -> pd.DataFrame:
        """A row for each selected edge: its partial correlation, precision and slab probability."""
        check_is_fitted(self)
        if self._record.posterior is not None:
            return self._posterior("edges_table").edges_table(include_zeros)
        return report.edges_table(self._record, include_zeros)

    def variance_table(self, shares: bool = True) -> pd.DataFrame:
        """A row for each outcome: what its latent variance over the training rows comes from.

        The columns are ``"covariates"``, each term of ``random_effects``, and ``"residual"``. They
        hold shares that sum to 1, or without ``shares`` the variances.
        """
        check_is_fitted(self)
        return variance_table(self._record, shares)

    def sure_screening(self, constant: float = 1.0) -> np.ndarray:
        """``coef_`` with zeros below the paper's sure-screening threshold.

        On the scale of the penalties, that is ``constant * sqrt(log(p) / n) / p * omega_kk``.
        """
        self._require_mode("sure_screening", "selected")
        return report.sure_screening(self._record, constant).reshape(self.coef_.shape)
