"""What is kept of a posterior. The fields of this class are part of the saved format."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from ..infer import Posterior
from ..tables import Scaling, to_numpy

# From this many kept draws on, their own quantiles are better than a normal approximation's.
_ENOUGH_DRAWS = 1000
# Tables and plots show what is more likely than not.
LIKELY = 0.5


@dataclass(frozen=True)
class KeptPosterior:
    """A posterior on the standardised scale, in arrays whose size does not grow with the run.

    Attributes:
        inclusion, inclusion_error: ``(q, p)``, the probabilities and their standard errors.
        edges: ``(q, q)``, with 0 on the diagonal.
        weight, mean, variance: ``(2, q, p)``, each coefficient as a mixture of two normals.
        draws: Every site and what was monitored, with ``(chains, draws)`` in front, in float32.
        occurrences: ``(m, 3)``, the draw, outcome and covariate of every included effect.
        num_draws: How many draws ``occurrences`` lists, over all chains.
        candidates: ``(c,)``, the covariates that are included most often.
        correlation: ``(c, c)``, between those.
        r_hat: ``(q,)``, the larger of each outcome's two.
        effective_draws: ``(q,)``, the smaller of them. This and the next two are None in format 2.
        edge_error: ``(q, q)``, the standard errors of ``edges``.
        chain_length: How many draws of each chain were averaged.
    """

    inclusion: np.ndarray
    inclusion_error: np.ndarray
    edges: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    draws: dict[str, np.ndarray]
    occurrences: np.ndarray
    num_draws: int
    candidates: np.ndarray
    correlation: np.ndarray
    r_hat: np.ndarray
    effective_draws: np.ndarray | None = None
    edge_error: np.ndarray | None = None
    chain_length: int | None = None

    @classmethod
    def of(cls, posterior: Posterior, scaling: Scaling) -> "KeptPosterior":
        """From the posterior of the hierarchical program on data standardised by ``scaling``."""
        is_used, support = np.isfinite(scaling.x_scale), posterior.support
        none = torch.zeros_like(posterior.mean["Omega"])
        monitored, effective = posterior.monitored or {}, posterior.effective_draws or {}
        draws = {
            name: x.unflatten(0, (posterior.num_chains, -1)).float().cpu().numpy()
            for name, x in (posterior.values | monitored).items()
        }
        weight, mean, variance = (to_numpy(part) for part in posterior.marginals)
        return cls(
            to_numpy(posterior.inclusion_probability["B"].mT) * is_used,
            to_numpy(posterior.inclusion_error["B"].mT) * is_used,
            to_numpy(posterior.inclusion_probability.get("Omega", none)),
            weight,
            mean,
            variance,
            draws,
            support.occurrences.cpu().numpy(),
            support.num_draws,
            support.candidates.cpu().numpy(),
            support.correlation.float().cpu().numpy(),
            to_numpy(posterior.r_hat["B"].maximum(posterior.r_hat["Omega"])),
            to_numpy(effective["B"].minimum(effective["Omega"])),
            to_numpy(posterior.inclusion_error.get("Omega", none)),
            posterior.num_draws,
        )

    def quantile(self, level: float) -> np.ndarray:
        """``(q, p)``, of each coefficient."""
        draws = self.draws["B"]
        if self.chain_length is not None and draws.shape[0] * draws.shape[1] >= _ENOUGH_DRAWS:
            return np.quantile(np.concatenate(draws), level, axis=0).T.astype(float)
        deviation = np.sqrt(self.variance).clip(min=1e-150)
        ends = self.mean + deviation * special.ndtri(level)
        low, high = ends.min(0), ends.max(0)
        for _ in range(np.finfo(float).nmant):
            middle = (low + high) / 2
            below = (self.weight * special.ndtr((middle - self.mean) / deviation)).sum(0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def included(self, k: int) -> np.ndarray:
        """Mask ``(draws, c)`` of the candidates that each draw includes for outcome ``k``."""
        draw, outcome, covariate = self.occurrences.T
        wanted = (outcome == k) & np.isin(covariate, self.candidates)
        mask = np.zeros((self.num_draws, len(self.candidates)), dtype=bool)
        mask[draw[wanted], np.searchsorted(self.candidates, covariate[wanted])] = True
        return mask
