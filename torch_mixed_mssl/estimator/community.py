"""How ``Community`` enters a fit, and what is kept of it."""

import dataclasses
from typing import Any

import numpy as np
import torch

from ..community import CommunityPrior, trait_matrix
from ..infer import Posterior, TunedFit, community_units
from ..random_effects import Community, Traits, read_phylogeny, read_traits
from ..results import FittedCommunity, ModelOptions, Record
from ..tables import Dataset, to_numpy

# Of a posterior, for the traits' effects. Each is a normal, so few are enough.
_NUM_DRAWS = 200


def split_community(terms: Any) -> tuple[Community | None, list[Any]]:
    """The estimator's ``random_effects`` as any ``Community``, and the other terms."""
    terms = [] if terms is None else list(terms) if isinstance(terms, list | tuple) else [terms]
    found = [term for term in terms if isinstance(term, Community)]
    if len(found) > 1:
        raise ValueError("random_effects holds Community more than once; one takes all traits")
    return next(iter(found), None), [term for term in terms if not isinstance(term, Community)]


def with_community(
    prior: ModelOptions, term: Community | None, dataset: Dataset
) -> tuple[ModelOptions, Traits]:
    """The model with the term's traits and phylogeny, in the outcomes' residual units."""
    data, outcomes = dataset.tensors, dataset.outcomes
    traits = Traits.none(len(outcomes.names))
    if term is None:
        return prior, traits
    if len(outcomes.names) < 2:
        raise ValueError("Community shares strength between outcomes, but y has only one")
    if prior.df is not None:
        raise ValueError("heavy tails (df) cannot be combined with Community")
    traits = traits if term.traits is None else read_traits(term.traits, outcomes)
    phylogeny = None if term.phylogeny is None else read_phylogeny(term.phylogeny, outcomes.names)
    unit = np.ones(len(outcomes.names))
    if any(link.identifies_scale for link in data.links):
        pilot = dataclasses.replace(prior, diagonal=True, community=CommunityPrior(traits.matrix))
        unit = to_numpy(community_units(pilot.program(data.links), data.arguments))
        # An outcome without records is taken to be as noisy as the others of its kind.
        is_free = np.array([link.identifies_scale for link in data.links])
        is_seen = data.Y.isfinite().any(0).cpu().numpy()
        if (is_free & is_seen).any():
            unit[is_free & ~is_seen] = np.exp(np.log(unit[is_free & is_seen]).mean())
    community = CommunityPrior(traits.matrix, phylogeny, unit)
    return dataclasses.replace(prior, community=community), traits


def record_community(
    record: Record, dataset: Dataset, traits: Traits, fit: TunedFit | Posterior
) -> Record:
    """``record`` with the traits' effects, and with a mode's coefficients as totals."""
    if record.prior.community is None:
        return record
    p, contrasts = len(record.sites["B"]), record.covariates.contrasts
    columns = np.setdiff1d(np.arange(p), record.prior.unpenalized)
    # From the intercept and the standardised slopes to the intercept and the columns of coef_.
    slopes = contrasts.of(np.eye(p) / record.scaling.x_scale)[columns].T
    is_shown = slopes.any(1)
    rows = np.pad(slopes[is_shown], ((1, 0), (1, 0)))
    rows[0, 0] = 1
    names = ["(intercept)", *np.array(record.covariates.contrast_names)[is_shown].tolist()]
    specific = covariance = None
    if isinstance(fit, Posterior):
        effects, variances = _drawn_effects(record.prior.community, dataset, traits, rows, fit)
    else:
        assert fit._community_errors is not None
        covariance, mean, spread = map(to_numpy, fit._community_errors)
        specific, own = record.sites["B"], _padded(traits, len(mean))
        effects = (own @ mean @ rows.T)[None]
        spread = np.einsum("ca,aibj,cb->cij", own, spread, own, optimize=True)
        variances = ((rows @ spread) * rows).sum(-1)[None]
    fitted = FittedCommunity(
        columns, traits.names, names, effects, np.sqrt(variances), specific, covariance
    )
    record = dataclasses.replace(record, community=fitted)
    if isinstance(fit, Posterior):
        return record
    sites = {name: to_numpy(x) for name, x in fitted.totals(record.site_tensors()).items()}
    return dataclasses.replace(record, sites=sites)


def _padded(traits: Traits, size: int) -> np.ndarray:
    """Their contrasts ``(c, size)``, after the means of the types of outcome."""
    return np.pad(traits.contrasts, ((0, 0), (size - traits.matrix.shape[1], 0)))


def _drawn_effects(
    prior: CommunityPrior, dataset: Dataset, traits: Traits, rows: np.ndarray, fit: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances ``(S, c, k)``, by generalised least squares on each draw's slopes."""
    step = 1 + (len(fit.values["community"]) - 1) // _NUM_DRAWS
    draws = {name: to_numpy(x[::step]) for name, x in fit.values.items()}
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    features = trait_matrix(prior, dataset.tensors.links, like).numpy()
    coefficients = (draws["community"] / np.asarray(prior.outcome_scale)).swapaxes(1, 2)
    variance = np.ones((1, len(features), 1))
    if prior.phylogeny is not None:  # along the tree's eigenvectors, the outcomes are independent
        values, vectors = np.linalg.eigh(np.asarray(prior.phylogeny))
        features, coefficients = vectors.T @ features, vectors.T @ coefficients
        variance = 1 + draws["phylogenetic_signal"][:, None, None] * (
            values.clip(min=0)[:, None] - 1
        )
    weighted = (features / variance.clip(min=np.finfo(np.float32).eps)).swapaxes(1, 2)
    penalty = np.eye(features.shape[1]) / draws["trait_scale"][:, None] ** 2
    spread, own = np.linalg.inv(weighted @ features + penalty), _padded(traits, features.shape[1])
    by_trait = ((own @ spread) * own).sum(-1)
    by_covariate = ((rows @ np.linalg.inv(draws["community_precision"])) * rows).sum(-1)
    effects = own @ spread @ weighted @ coefficients @ rows.T
    return effects, by_trait[..., None] * by_covariate[:, None]
