"""From a fit with a community to its record, with the posterior of the traits' effects."""

import dataclasses

import numpy as np
import torch

from ..community import trait_matrix
from ..infer import Posterior, TunedFit
from ..random_effects import Traits
from ..tables import Dataset, to_numpy
from .community import FittedCommunity
from .record import Record

# The normals whose mixture is an effect's posterior: draws, or for a mode values of its scale.
_NUM_COMPONENTS = 200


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
    by_covariate = np.pad(slopes[is_shown], ((1, 0), (1, 0)))
    by_covariate[0, 0] = 1
    names = ["(intercept)", *np.array(record.covariates.contrast_names)[is_shown].tolist()]
    num_means = len(record.sites["trait_scale"]) - traits.matrix.shape[1]
    by_trait = np.pad(traits.contrasts, ((0, 0), (num_means, 0)))
    if isinstance(fit, Posterior):
        effects = _from_draws(record, dataset, fit, by_trait, by_covariate)
        return dataclasses.replace(
            record, community=FittedCommunity(columns, traits.names, names, *effects, None, None)
        )
    assert fit._community_errors is not None
    covariance, mean, spread = map(to_numpy, fit._community_errors)
    parts = np.zeros((2, _NUM_COMPONENTS, len(by_trait), len(by_covariate)))
    for c, contrast in enumerate(by_trait):
        parts[:, :, c] = _over_scales(record, mean, spread, contrast, by_covariate)
    fitted = FittedCommunity(
        columns, traits.names, names, parts[0], parts[1], record.sites["B"], covariance
    )
    sites = {name: to_numpy(x) for name, x in fitted.totals(record.site_tensors()).items()}
    return dataclasses.replace(record, community=fitted, sites=sites)


def _over_scales(
    record: Record, mean: np.ndarray, spread: np.ndarray, contrast: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations ``(S, k)`` of one trait's effects, at quantiles of their prior's scale.

    That scale rests on only d effects, so its mode alone would overstate what is known.
    """
    used = np.flatnonzero(contrast)
    scale, size = record.sites["trait_scale"][used], mean[used].size
    covariance = np.linalg.inv(record.sites["community_precision"])
    root = np.kron(np.diag(scale), np.linalg.cholesky(covariance))
    whitening = np.linalg.inv(root)
    block = spread[used][:, :, used].reshape(size, size)
    # Along these axes the prior is standard normal, and the data has this information and score.
    kept, axes = np.linalg.eigh(whitening @ block @ whitening.T)
    information, score = (1 / kept - 1).clip(min=0), axes.T @ whitening @ mean[used].ravel() / kept
    factors = np.geomspace(1e-3, 1e3, 2 * _NUM_COMPONENTS)[:, None]
    variances = 1 / (information + factors**-2)
    log_density = (score**2 * variances + np.log(variances / factors**2)).sum(1) / 2
    log_density -= np.log(factors * scale + 1 / (factors * scale)).sum(1)  # half-Cauchy
    mass = np.exp(log_density - log_density.max()).cumsum()
    levels = (np.arange(_NUM_COMPONENTS) + 0.5) / _NUM_COMPONENTS
    variances = variances[mass.searchsorted(levels * mass[-1])]
    onto = np.kron(contrast[used], rows) @ root @ axes
    return (variances * score) @ onto.T, np.sqrt(variances @ np.square(onto).T)


def _from_draws(
    record: Record, dataset: Dataset, fit: Posterior, contrasts: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations ``(S, c, k)``, by generalised least squares on each draw's slopes."""
    prior, step = record.prior.community, 1 + (len(fit.converged) - 1) // _NUM_COMPONENTS
    assert prior is not None
    draws = {name: to_numpy(x[::step]) for name, x in fit.values.items()}
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    traits = trait_matrix(prior, dataset.tensors.links, like).numpy()
    coefficients = (draws["community"] / np.asarray(prior.outcome_scale)).swapaxes(1, 2)
    variance = np.ones((1, len(traits), 1))
    if prior.phylogeny is not None:  # along the tree's eigenvectors, the outcomes are independent
        values, vectors = np.linalg.eigh(np.asarray(prior.phylogeny))
        traits, coefficients = vectors.T @ traits, vectors.T @ coefficients
        variance = 1 + draws["phylogenetic_signal"][:, None, None] * (values[:, None] - 1)
    weighted = (traits / variance.clip(min=np.finfo(np.float32).eps)).swapaxes(1, 2)
    penalty = np.eye(traits.shape[1]) / draws["trait_scale"][:, None] ** 2
    spread = contrasts @ np.linalg.inv(weighted @ traits + penalty)
    by_trait = (spread * contrasts).sum(-1)
    by_covariate = ((rows @ np.linalg.inv(draws["community_precision"])) * rows).sum(-1)
    effects = spread @ weighted @ coefficients @ rows.T
    return effects, np.sqrt(by_trait[..., None] * by_covariate[:, None])
