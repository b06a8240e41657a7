"""What a fit leaves behind. These classes and their fields are the saved format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..community import CommunityPrior
from ..links import Link, columns
from ..model import MixedOutcomeModel
from ..ops import factors, linalg
from ..random_effects import FittedTerms
from ..tables import (
    Composition,
    CovariateSchema,
    OutcomeSchema,
    Rows,
    Scaling,
    Table,
    Tensors,
    WeightKind,
    listing,
)
from .community import FittedCommunity
from .posterior import LIKELY, KeptPosterior

_SPREAD = {"Omega", "loadings"}  # the sites of the residual covariance


@dataclass(frozen=True)
class Penalties:
    """The priors of the final fit, for standardised covariates and outcomes over ``outcome_scale``.

    Attributes:
        lambda0, lambda1: ``(q,)``, for each outcome's coefficients.
        xi0, xi1: ``(q, q)``, for the precision off its diagonal.
        diagonal_penalty: ``(q,)``.
        outcome_scale: ``(q,)``, in the units of each outcome's latent scale.
    """

    lambda0: np.ndarray
    lambda1: np.ndarray
    xi0: np.ndarray
    xi1: np.ndarray
    diagonal_penalty: np.ndarray
    outcome_scale: np.ndarray


@dataclass(frozen=True)
class PenaltyPath:
    """The fits at R values of ``lambda0`` and S of ``xi0``, from the densest to the sparsest.

    Attributes:
        lambda0: ``(R, q)``, in the units of :class:`Penalties`.
        coef: ``(R, q, p)``, in the user's units.
        criterion: ``(R, q)``, each outcome's held-out log likelihood a row, above that of a
            model without covariates. None if ``lambda0`` was given.
        selected: ``(q,)``, the index of each outcome's chosen value.
        xi0: ``(S,)``, the mean over pairs of outcomes.
        precision: ``(S, q, q)``, in the user's units.
        precision_criterion: ``(S,)``, the joint held-out log likelihood a row, above that of
            the last value. None unless ``xi0`` was chosen for prediction.
        precision_selected: The index of the chosen value.
    """

    lambda0: np.ndarray
    coef: np.ndarray
    criterion: np.ndarray | None
    selected: np.ndarray
    xi0: np.ndarray
    precision: np.ndarray
    precision_criterion: np.ndarray | None
    precision_selected: int


@dataclass(frozen=True)
class ModelOptions:
    """The model's arguments other than its links and rates."""

    theta_prior: tuple[float, float] | None
    eta_prior: tuple[float, float] | None
    diagonal: bool
    unpenalized: list[int]
    df: float | None = None
    num_factors: int = 0
    known_loadings: np.ndarray | None = None
    community: CommunityPrior | None = None

    def program(
        self, links: Sequence[Link], rates: Mapping[str, Any] | None = None
    ) -> MixedOutcomeModel:
        """The Pyro program at ``rates``, or at placeholders for ``MCECM.tune``."""
        rates = rates or {"lambda0": 2.0, "lambda1": 1.0, "xi0": 2.0, "xi1": 1.0}
        return MixedOutcomeModel(links, **rates, **vars(self))


Prior = ModelOptions  # its name in the pickles and files of earlier releases


@dataclass(frozen=True)
class Record:
    """A fitted model. Here p counts the covariate matrix's columns, which ``coef_`` may not.

    Attributes:
        links: With their estimated knots.
        limited: The outcomes that had censoring limits for each row.
        indicators: ``(p,)``, which columns of the covariate matrix hold only 0 and 1.
        sites: The mode, by site name, on the standardised scale.
        num_rows: The sum of the row weights.
        num_observed: ``(q,)``, the rows in which each outcome was seen.
        joint: ``MCECM``'s option of that name.
        shares: The continuous outcomes whose values all lie between 0 and 1.
        posterior: If there is one, ``sites`` is its mean, and there are no penalties and no path.
        covariate_variance: ``(q,)``, of the linear predictor over the training rows.
        rate_factor: ``(p, q)``, on both rates of each coefficient, where random effects need one.
        joint_draws: Whether the posterior's draws of all sites fit together. Before version 3 of
            the saved format, those of the terms' effects were for another basis.
        factor_scores: Training rows by factors, if the fit had ``Factors``.
        community: With one, the sites ``B`` and ``intercept`` are totals that include it.
    """

    covariates: CovariateSchema
    outcomes: OutcomeSchema
    links: list[Link]
    limited: list[int]
    had_offset: bool
    indicators: np.ndarray
    scaling: Scaling
    prior: ModelOptions
    penalties: Penalties | None
    path: PenaltyPath | None
    sites: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    converged: bool
    seed: int
    num_rows: float
    num_observed: np.ndarray
    joint: bool = True
    weight_kind: WeightKind = "frequency"
    shares: tuple[int, ...] = ()
    posterior: KeptPosterior | None = None
    covariate_variance: np.ndarray | None = None
    terms: FittedTerms | None = None
    rate_factor: np.ndarray | None = None
    joint_draws: bool = False
    composition: Composition | None = None
    factor_scores: pd.DataFrame | None = None
    community: FittedCommunity | None = None

    @property
    def inputs(self) -> CovariateSchema:
        """The user's columns: the covariates, and any that random effects take."""
        return self.covariates if self.terms is None else self.terms.schema.inputs

    def match(self, X: Table) -> Table:
        """New data's columns in the order of ``fit``."""
        return self.covariates.match(X) if self.terms is None else self.terms.schema.match(X)

    def encode_covariates(self, X: Table) -> torch.Tensor:
        """The covariate matrix ``(n, p)`` of columns that have been matched."""
        return self.covariates.encode(X if self.terms is None else self.terms.schema.covariates(X))

    def site_tensors(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(value, device="cpu") for name, value in self.sites.items()}

    def parameters(
        self, values: Mapping[str, torch.Tensor]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As ``coef_``, ``intercept_`` and ``precision_``, from sites with any batch dimensions."""
        coef, intercept, precision = self.scaling.parameters(values)
        contrasts = self.covariates.contrasts
        return contrasts.of(coef), intercept + coef[..., contrasts.references].sum(-1), precision

    def support(self) -> np.ndarray:
        """Mask ``(q, p)`` of the effects to show: those of a mode, or the likely ones."""
        return (
            self.sites["B"].T != 0 if self.posterior is None else self.posterior.inclusion > LIKELY
        )

    def rates(self) -> dict[str, torch.Tensor]:
        """The penalties on the standardised scale, as ``MixedOutcomeModel`` takes them."""
        penalties = self.penalties
        assert penalties is not None
        unit = penalties.outcome_scale / self.scaling.z_scale
        pairs, factor = np.outer(unit, unit), 1 if self.rate_factor is None else self.rate_factor
        rates = {
            "lambda0": penalties.lambda0 / unit * factor,
            "lambda1": penalties.lambda1 / unit * factor,
            "xi0": penalties.xi0 * pairs,
            "xi1": penalties.xi1 * pairs,
            "diagonal_penalty": penalties.diagonal_penalty * unit**2,
        }
        return {name: torch.from_numpy(rate) for name, rate in rates.items()}

    def encode_outcomes(
        self, rows: Rows, what: str = "y", partial: bool = False
    ) -> tuple[torch.Tensor, list[Link]]:
        """The checked outcomes ``(n, q)`` of new rows, and the links with those rows' limits."""
        if rows.y is None:
            raise ValueError(f"{what} must be given")
        schema = self.outcomes
        Y, links = schema.encode(rows.y, what, partial), rows.links(schema, self.links)
        limited = {schema.position(key, "limits") for key in rows.limits}
        lacking = [k for k in self.limited if k not in limited and Y[:, k].isfinite().any()]
        if lacking:
            names = listing([schema.names[k] for k in lacking])
            raise ValueError(f"outcomes {names} were fitted with limits; pass those of these rows")
        columns.check_outcomes(links, Y, schema.names, rows.labels)
        return Y, links

    def offsets(self, rows: Rows) -> torch.Tensor | None:
        """``(n, q)``. In a composition, with the depths that any ``rows.y`` suggests."""
        if self.composition is None:
            return rows.offsets(self.outcomes)
        Y = None if rows.y is None else self.encode_outcomes(rows, partial=True)[0]
        return self.composition.offsets(rows, self.outcomes, Y)

    def tensors(self, rows: Rows, dtype: torch.dtype | None, device: torch.device) -> Tensors:
        """The program's arguments for those of ``rows`` that carry information."""
        rows, _ = rows.informative(self.weight_kind)
        table = self.match(rows.X)
        X = self.encode_covariates(table)
        X, offset = self.scaling.covariates(X, dtype, device), self.offsets(rows)
        data = Tensors.of(X, *self.encode_outcomes(rows), rows, offset, self.scaling)
        if self.terms is None:
            return data
        if self.weight_kind == "sampling":
            data = self.terms.schema.with_sampling_weights(data, table, by_cluster=True)
        return replace(data, bases=self.terms.schema.bases(table, data.weights))

    def covariance(self) -> np.ndarray:
        """``(q, q)`` in the user's units, inverted on the scale where that is well conditioned."""
        sites = {x: torch.tensor(self.sites[x], device="cpu") for x in self.sites.keys() & _SPREAD}
        total = self.covariance_of(sites).numpy()
        return (total + total.T) / 2 * np.outer(self.scaling.z_scale, self.scaling.z_scale)

    def covariance_of(self, sites: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """``(..., q, q)`` on the standardised scale: with any factors, but without a depth."""
        covariance = linalg.invert_sparse(sites["Omega"])
        if "loadings" not in sites:
            return covariance
        held = columns.unit_variance(self.links, covariance)
        return factors.total_covariance(covariance, sites["loadings"], held)

    def loadings(self) -> np.ndarray:
        """``(q, r)`` on the standardised scale, as they enter that covariance."""
        if "loadings" not in self.sites:
            return np.zeros((len(self.links), 0))
        site = torch.tensor(self.sites["loadings"], device="cpu")
        return (site * factors.shrinkage(site, columns.unit_variance(self.links, site))).numpy()

    def residual_variance(self) -> np.ndarray:
        """``(q,)``. Under a t, it is more than the diagonal of the scale matrix."""
        df = self.prior.df
        return self.covariance().diagonal() * (1 if df is None else df / (df - 2))
