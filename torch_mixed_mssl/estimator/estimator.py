"""The estimator's interface. The work is done by the layers below it."""

import os
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ..infer import MCECM, Options, Posterior, TunedFit
from ..model import MixedOutcomeModel
from ..random_effects import Groups, Related, Spatial, TermSchema
from ..results import (
    Bootstrap,
    PosteriorReport,
    Predictor,
    Prior,
    Record,
    checks,
    record_fit,
    record_terms,
    report,
    storage,
    summary,
    tails,
    variance_table,
)
from ..tables import Dataset, Limits, OutcomeTypes, Rows, WeightKind, type_name, warn
from .posterior import sample_posterior
from .settings import (
    check_choices,
    read_prior,
    read_request,
    resolve_device,
    resolve_dtype,
    resolve_seed,
    resolve_weight_kind,
)
from .splits import make_splits
from .terms import standardize, warn_if_clustered

Auto = Literal["auto"]
_ROUTING = ". In cross-validation, that takes sklearn.set_config(enable_metadata_routing=True)"


class MixedMSSL(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse joint regression of continuous, binary, ordinal, count and censored outcomes.

    ``X`` is ``(n, p)`` and ``y`` is ``(n, q)`` or ``(n,)``: arrays, tensors, or pandas or polars
    frames. ``X`` may be sparse, or None for no covariates, and NaN in ``y`` is a missing outcome.
    Results are NumPy arrays in the user's units, without the outcome dimension if ``y`` had none.

    Methods that take rows also take ``offset``, ``(n,)`` or ``(n, q)``, which is added to the
    latent mean (for a count, it is the log exposure); and ``limits``, a dict from an outcome to
    its ``(lower, upper)`` censoring limits, each None, a number or ``(n,)``, or else a frame with
    columns such as ``("toxin", "lower")``.

    Args:
        outcome_types: A name (``"continuous"``, ``"binary"``, ``"ordinal"``, ``"count"``,
            ``"proportion"``) or a link for all outcomes, a list of them, or a dict by column. The
            rest are inferred.
        selection: What ``"auto"`` penalties aim at: the true structure (``"sparse"``) or held-out
            likelihood (``"predictive"``). ``"posterior"`` learns the prior and averages over
            models: the estimates are then posterior means, ``num_draws`` is the length of each
            chain, and there are no ``penalties_`` and no ``path_``.
        random_effects: A list of ``Groups``, ``Spatial`` and ``Related``, from the module
            ``random_effects``. They name columns of ``X``, which are then no covariates.
        lambda0, lambda1: Spike and slab rates for standardised covariates. ``lambda0`` may be a
            ladder, whose last rung is then the result.
        xi0, xi1: The same for the precision's edges.
        diagonal_penalty: Rate of the exponential prior on the precision's diagonal; 0 is flat.
        outcome_scale: What a continuous outcome is divided by before penalties apply: its
            ``"residual"`` or ``"marginal"`` standard deviation, or None for nothing.
        theta_prior, eta_prior: Beta parameters for the slab weights; ``(1, p q)`` and ``(1, q)``.
        diagonal: Fit no edges.
        unpenalized: Names or indices of covariates that are exempt from the penalty.
        df: Degrees of freedom, such as 4, of Student-t residuals with a scale for each row, so that
            stray rows count for little. ``covariance_`` is then their scale matrix.
        weight_kind: Whether ``sample_weight`` says how often a row occurs (``"frequency"``), or
            how many it stands for (``"sampling"``), so that its scale means nothing. ``"auto"``
            is sampling if ``lambda0`` is ``"auto"`` and the weights are not all whole numbers.
        impute: Fill gaps in ``X`` with the column's median or commonest label.
        cv: Folds for ``"auto"`` penalties: their number, a scikit-learn splitter, or splits.
            The default is five, of which fewer are fitted if they hold out 5,000 rows.
        num_draws, tol, max_iter: ``MCECM``'s ``num_draws``, ``tolerance`` and ``max_iterations``.
        device: Where to compute. By default, where ``X`` is.
        dtype: ``"float32"`` or ``"float64"``. By default, float32 only if ``X`` is.
        progress: On a terminal or in a notebook, show a bar if work takes more than a few seconds.
        random_state: Seed of the folds and the latent draws.

    Attributes:
        coef_, intercept_: ``(q, p)`` and ``(q,)``, on the latent scale.
        precision_, covariance_, partial_correlation_: ``(q, q)``, of the latent residuals.
        covariate_names_: The ``p`` columns of ``coef_``, after categories are encoded.
        covariate_scale_: ``(p,)``, their standard deviations; 0 for one that was left out.
        outcome_names_, outcome_types_, outcome_labels_, links_: Lists of length ``q``. Labels are
            in the order of their levels, and None for an outcome without levels.
        random_effects_: By term, a frame of levels by outcomes: the effects' posterior means.
        random_effect_correlation_: By term, a frame of its correlations between outcomes.
        spatial_range_: By spatial term, its range.
        penalties_: The :class:`Penalties` of the final fit.
        path_: The :class:`PenaltyPath` that led to them.
        converged_, n_iter_, history_: Of the final fit; see ``Fit``.
        seed_: The ``random_state`` that repeats this fit.
    """

    # With metadata routing on, whatever belongs to a row follows it without being asked for.
    __metadata_request__fit = dict.fromkeys(("sample_weight", "offset", "limits", "groups"), True)
    __metadata_request__score = dict.fromkeys(("sample_weight", "offset", "limits"), True)
    __metadata_request__predict = dict.fromkeys(("offset", "limits"), True)
    # A pickle from before these parameters existed takes them from here.
    weight_kind: Auto | WeightKind = "auto"
    df: float | None = None
    random_effects: Sequence[Groups | Spatial | Related] | None = None

    def __init__(
        self,
        outcome_types: OutcomeTypes = None,
        *,
        selection: Literal["sparse", "predictive", "posterior"] = "sparse",
        random_effects: Sequence[Groups | Spatial | Related] | None = None,
        lambda0: Auto | ArrayLike = "auto",
        lambda1: Auto | float = "auto",
        xi0: Auto | ArrayLike = "auto",
        xi1: Auto | float = "auto",
        diagonal_penalty: Auto | float = "auto",
        outcome_scale: Literal["residual", "marginal"] | None = "residual",
        theta_prior: tuple[float, float] | None = None,
        eta_prior: tuple[float, float] | None = None,
        diagonal: bool = False,
        unpenalized: Sequence[str | int] | None = None,
        df: float | None = None,
        weight_kind: Auto | WeightKind = "auto",
        impute: bool = False,
        cv: Any = None,
        num_draws: int | None = None,
        tol: float = Options.tolerance,
        max_iter: int = Options.max_iterations,
        device: str | torch.device | None = None,
        dtype: Any = None,
        progress: bool = True,
        random_state: Any = None,
    ) -> None:
        self.outcome_types = outcome_types
        self.selection = selection
        self.random_effects = random_effects
        self.lambda0 = lambda0
        self.lambda1 = lambda1
        self.xi0 = xi0
        self.xi1 = xi1
        self.diagonal_penalty = diagonal_penalty
        self.outcome_scale = outcome_scale
        self.theta_prior = theta_prior
        self.eta_prior = eta_prior
        self.diagonal = diagonal
        self.unpenalized = unpenalized
        self.df = df
        self.weight_kind = weight_kind
        self.impute = impute
        self.cv = cv
        self.num_draws = num_draws
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.dtype = dtype
        self.progress = progress
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        limits: Limits | None = None,
        groups: Any = None,
    ) -> Self:
        """Choose the penalties that are ``"auto"``, and find the mode.

        ``sample_weight`` is ``(n,)``; see ``weight_kind``. Rows that share a value of ``groups``
        ``(n,)`` stay in one fold; to model what they share, see ``random_effects``.
        """
        rows = Rows.read(X, y, sample_weight, offset, limits, groups)
        dataset, terms = self._standardize(rows)
        prior = read_prior(self.get_params(deep=False), dataset)
        fit = self._infer(dataset, prior, rows.groups)
        record = record_terms(record_fit(dataset, prior, fit), dataset, terms, fit)
        warn_if_clustered(record, rows, dataset.tensors.Y.device)
        return self._adopt(record)

    def predict(
        self, X: Any, *, given: Any = None, offset: Any = None, limits: Limits | None = None
    ) -> np.ndarray:
        """The expected outcomes ``(n, q)``: a probability for a binary one.

        An ordinal outcome gives its expected level, counted from 0 unless it has three or more
        labels that are numbers.
        ``given`` is like ``y``; its entries that are not NaN are conditioned on, and come back
        as they are. If it is a frame, it may leave out whole columns.
        """
        predictor, rows = self._prepare(X, given, None, offset, limits)
        return self._shaped(np.hstack(predictor.expect(predictor.mean, rows)))

    def predict_probabilities(
        self, X: Any, *, given: Any = None, offset: Any = None, limits: Limits | None = None
    ) -> dict[str, pd.DataFrame]:
        """For each binary and ordinal outcome, an ``(n, levels)`` frame with a column a label."""
        predictor, rows = self._prepare(X, given, None, offset, limits)
        results = predictor.expect(predictor.probabilities, rows)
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
        results = predictor.expect(predictor.probabilities, rows)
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

        They take the fitted parameters as known.
        """
        predictor, rows = self._prepare(X, None, None, offset, limits)
        lower, upper = (self._shaped(predictor.quantiles(rows, tail)) for tail in tails(level))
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
            warn(f"the model was fitted with limits, but none were given here{_ROUTING}")
        truth = self._record.outcomes.encode(rows.y, codes=False).numpy()
        predicted = np.hstack(predictor.expect(predictor.mean, rows.without_outcomes()))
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

        It is a slope for a numeric covariate, and the change from 0 (or the reference label) to 1
        for an indicator. For a binary outcome, that is a risk difference.
        """
        predictor, rows = self._prepare(X, None, sample_weight, offset, limits)
        effects = predictor.marginal_effects(rows)
        return report.effect_rows(self._record, self._record.support(), marginal_effect=effects)

    def bootstrap(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        num_draws: int = 200,
        offset: Any = None,
        limits: Limits | None = None,
        batch_size: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> Bootstrap:
        """Approximate posterior draws for the training data, at the fitted penalties.

        ``batch_size`` and ``n_jobs`` are as in ``MCECM.bootstrap``. The default seed is ``seed_``.
        """
        self._require_mode("bootstrap", "credible_interval")
        predictor, rows = self._prepare(X, y, sample_weight, offset, limits)
        record, seed = self._record, self._seed(random_state)
        data = record.tensors(rows, resolve_dtype(self.dtype), predictor.device)
        program = record.prior.program(data.links, record.rates())
        optimizer = self._optimizer(program, seed, init=record.site_tensors(), joint=record.joint)
        draws = optimizer.bootstrap(
            **data.arguments,
            num_draws=num_draws,
            batch_size=batch_size,
            n_jobs=n_jobs,
            sampling_weights=record.weight_kind == "sampling",
        )
        return Bootstrap.of(draws, record, seed)

    @property
    def inclusion_probability_(self) -> np.ndarray:
        """``(q, p)``, the posterior probability of each effect. Needs ``selection="posterior"``."""
        return self._shaped(
            self._posterior("inclusion_probability_", AttributeError).kept.inclusion.T
        ).T.copy()

    @property
    def edge_probability_(self) -> np.ndarray:
        """``(q, q)``, likewise for each edge."""
        return self._posterior("edge_probability_", AttributeError).kept.edges.copy()

    def selected(self, fdr: float = 0.1) -> np.ndarray:
        """``(q, p)`` booleans: the most effects of which at most ``fdr`` are expected false."""
        return self._shaped(self._posterior("selected").selected(fdr).T).T

    def selected_edges(self, fdr: float = 0.1) -> np.ndarray:
        """``(q, q)`` booleans, likewise."""
        return self._posterior("selected_edges").selected_edges(fdr)

    def credible_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper posterior limits of the coefficients, each shaped as ``coef_``."""
        lower, upper = self._posterior("credible_interval").interval(level)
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
        """A row for each selected effect: coefficient, standardised size and slab probability."""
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
        return self.coef_ * report.sure_screening(self._record, constant).reshape(self.coef_.shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters and the fit to one file, atomically and without pickle."""
        check_is_fitted(self)
        storage.save(path, self.get_params(deep=False), self._record)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: str | torch.device | None = None
    ) -> Self:
        """Read what :meth:`save` wrote. ``device`` replaces the one it was fitted on."""
        params, record = storage.load(path)
        params["device"] = device
        return cls(**params)._adopt(record)

    def _standardize(self, rows: Rows) -> tuple[Dataset, TermSchema | None]:
        params = self.get_params(deep=False)
        check_choices(params)
        dtype, device = resolve_dtype(self.dtype), resolve_device(self.device, rows.X)
        return standardize(params, rows, resolve_weight_kind(params, rows), dtype, device)

    def _infer(
        self, dataset: Dataset, prior: Prior, groups: np.ndarray | None
    ) -> TunedFit | Posterior:
        params = self.get_params(deep=False)
        if self.selection == "posterior":
            return sample_posterior(params, dataset, prior)
        request, program = read_request(params, dataset), prior.program(dataset.tensors.links)
        cv = make_splits(self.cv, groups, dataset) if request.needs_folds else None
        optimizer = self._optimizer(program, resolve_seed(self.random_state))
        return optimizer.tune(**dataset.tensors.arguments, selection=request, cv=cv)

    def _optimizer(self, program: MixedOutcomeModel, seed: int, **options: Any) -> MCECM:
        options |= {"num_draws": self.num_draws, "tolerance": self.tol}
        return MCECM(
            program, seed=seed, max_iterations=self.max_iter, progress=self.progress, **options
        )

    def _adopt(self, record: Record) -> Self:
        self._record = record
        coef, intercept, self.precision_ = record.scaling.parameters(record.site_tensors())
        self.coef_: np.ndarray = coef[0] if record.outcomes.flat else coef
        self.intercept_: np.ndarray = intercept[0] if record.outcomes.flat else intercept
        self.covariance_ = record.covariance()
        self.partial_correlation_ = report.partial_correlation(self.precision_)
        self.covariate_names_ = record.covariates.encoded_names
        self.covariate_scale_ = np.nan_to_num(record.scaling.x_scale, posinf=0)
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
                + _ROUTING
            )
        return Predictor(self._record, resolve_device(self.device, rows.X)), rows

    def _seed(self, random_state: Any) -> int:
        return self.seed_ if random_state is None else resolve_seed(random_state)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0] if self._record.outcomes.flat else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.impute)
        return tags
