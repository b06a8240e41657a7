"""The estimator's parameters, and its methods that fit."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pyro import poutine
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from ..infer import MCECM, Options, Posterior, TunedFit
from ..random_effects import Community, Factors, Groups, Related, Spatial, TermSchema
from ..results import (
    Bootstrap,
    ModelOptions,
    Predictor,
    Record,
    record_community,
    record_fit,
    record_terms,
    storage,
    with_scores,
)
from ..tables import Dataset, Limits, OutcomeTypes, Rows, Tensors, WeightKind
from . import factors, unrecorded
from .community import with_community
from .posterior import sample_posterior
from .predicting import Predicting
from .reporting import Reporting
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
from .terms import SortedTerms, standardize, warn_if_clustered

Auto = Literal["auto"]
Term = Groups | Spatial | Related | Factors | Community


class MixedMSSL(Predicting, Reporting, MultiOutputMixin, RegressorMixin, BaseEstimator):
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
        random_effects: A list of ``Groups``, ``Spatial``, ``Related``, ``Factors`` and
            ``Community``, from the module ``random_effects``. The columns of ``X`` that they name
            are no covariates.
        compositional: The counts tell only shares of each row's total, as sequencing reads do.
            Effects and edges are then those of the log abundances, taking most as unaffected.
        lambda0, lambda1: Spike and slab rates for standardised covariates. ``lambda0`` may be a
            sequence of increasing rates, of which the last gives the result.
        xi0, xi1: The same for the precision's edges.
        diagonal_penalty: Rate of the exponential prior on the precision's diagonal; 0 is flat.
        outcome_scale: What a continuous outcome is divided by before penalties apply: its
            ``"residual"`` or ``"marginal"`` standard deviation, or None for nothing.
        theta_prior, eta_prior: Beta parameters for the slab weights; ``(1, p q)`` and ``(1, q)``.
        diagonal: Fit no edges.
        unpenalized: Names or indices of covariates that are exempt from the penalty.
        df: Degrees of freedom, such as 4, of Student-t residuals with a scale for each row, so that
            outlying rows count for little. ``covariance_`` is then their scale matrix.
        weight_kind: Whether ``sample_weight`` says how often a row occurs (``"frequency"``), or
            how many it stands for (``"sampling"``), so that its scale means nothing. ``"auto"``
            is sampling if ``lambda0`` is ``"auto"`` and the weights are not all whole numbers.
        impute: Fill gaps in ``X`` with the column's median or commonest label.
        cv: Folds for ``"auto"`` penalties: their number, a scikit-learn splitter, or splits.
            The default is five, of which fewer are fitted if they hold out 5,000 rows or
            500,000 values.
        num_draws, tol, max_iter: ``MCECM``'s ``num_draws``, ``tolerance`` and ``max_iterations``.
        device: Where to compute. By default, where ``X`` is.
        dtype: ``"float32"`` or ``"float64"``. By default, float32 only if ``X`` is.
        progress: On a terminal or in a notebook, show a bar if work takes more than a few seconds.
        random_state: Seed of the folds and the latent draws.

    Attributes:
        coef_, intercept_: ``(q, p)`` and ``(q,)``, on the latent scale.
        precision_, covariance_, partial_correlation_: ``(q, q)``, of the latent residuals. The
            covariance includes any factors, and the other two are given those.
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
    random_effects: Sequence[Term] | None = None
    compositional: bool = False

    def __init__(
        self,
        outcome_types: OutcomeTypes = None,
        *,
        selection: Literal["sparse", "predictive", "posterior"] = "sparse",
        random_effects: Sequence[Term] | None = None,
        compositional: bool = False,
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
        self.compositional = compositional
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
        lenders = unrecorded.find_lenders(dataset)
        dataset = unrecorded.with_lenders_links(dataset, lenders)
        prior = read_prior(self.get_params(deep=False), dataset)
        (term, community, _), device = SortedTerms.of(self.random_effects), dataset.tensors.Y.device
        prior, traits = with_community(prior, community, dataset)
        unchecked = factors.could_hide_factors(prior, term, dataset)
        if unchecked and (residuals := factors.rough_residuals(dataset)) is not None:
            factors.warn_of_strong_factor(residuals)
            unchecked = False
        prior, fit = self._infer(dataset, prior, term, rows.groups)
        fit = unrecorded.with_lenders_gaps(fit, lenders)
        record = record_community(record_fit(dataset, prior, fit), dataset, traits, fit)
        record = record_terms(record, dataset, terms, fit)
        warn_if_clustered(record, rows, device)
        if term is not None:
            record = with_scores(Predictor(record, device), rows)
        elif unchecked:
            factors.warn_of_strong_factor(factors.fitted_residuals(record, rows, device))
        return self._adopt(record)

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
        init = record.site_tensors()
        init = init if record.community is None else record.community.parts(init)
        optimizer = self._optimizer(program, data, seed, init=init, joint=record.joint)
        draws = optimizer.bootstrap(
            **data.arguments,
            num_draws=num_draws,
            batch_size=batch_size,
            n_jobs=n_jobs,
            sampling_weights=record.weight_kind == "sampling",
        )
        return Bootstrap.of(draws, record, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters and the fit to one file, atomically and without pickle."""
        check_is_fitted(self)
        storage.save(path, self.get_params(deep=False), self._record)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: str | torch.device | None = None
    ) -> Self:
        """Read what :meth:`save` wrote. ``device`` replaces the one it was fitted on."""
        return storage.load(path, lambda params, record: cls._rebuilt(params, record, device))

    @classmethod
    def _rebuilt(cls, params: dict[str, Any], record: Record, device: Any) -> Self:
        return cls(**params | {"device": device})._adopt(record)

    def _standardize(self, rows: Rows) -> tuple[Dataset, TermSchema | None]:
        params = self.get_params(deep=False)
        check_choices(params)
        dtype, device = resolve_dtype(self.dtype), resolve_device(self.device, rows.X)
        return standardize(params, rows, resolve_weight_kind(params, rows), dtype, device)

    def _infer(
        self, dataset: Dataset, prior: ModelOptions, term: Factors | None, groups: np.ndarray | None
    ) -> tuple[ModelOptions, TunedFit | Posterior]:
        """The model with its number of factors, and a fit. A posterior takes the mode's number."""
        params = self.get_params(deep=False) | {"random_state": resolve_seed(self.random_state)}
        prior, is_mode = factors.with_factors(prior, term, dataset), self.selection != "posterior"
        if not (is_mode or prior.num_factors or self.compositional):
            return prior, sample_posterior(params, dataset, prior)
        request = read_request(params if is_mode else params | {"selection": "sparse"}, dataset)
        request = dataclasses.replace(request, learn_rank=term is not None and term.number is None)
        cv = make_splits(self.cv, groups, dataset) if request.needs_folds else None
        data = dataset.tensors
        optimizer = self._optimizer(prior.program(data.links), data, params["random_state"])
        mode = optimizer.tune(**data.arguments, selection=request, cv=cv)
        if request.learn_rank:
            prior, mode = factors.without_unused(prior, mode)
        return prior, mode if is_mode else sample_posterior(params, dataset, prior, mode.values)

    def _optimizer(self, program: Any, data: Tensors, seed: int, **options: Any) -> MCECM:
        if data.cluster_weights is not None:
            hint: Any = {"cluster_weights": data.cluster_weights}
            program = poutine.infer_config(program, lambda site: hint)
        options |= {"num_draws": self.num_draws, "tolerance": self.tol}
        return MCECM(
            program, seed=seed, max_iterations=self.max_iter, progress=self.progress, **options
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.impute)
        return tags
