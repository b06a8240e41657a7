"""What is kept of a posterior. The fields of this class are part of the saved format."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from ..infer import Posterior
from ..tables import Scaling, to_numpy

_BISECTIONS = 40
# Tables and plots show what is more likely than not.
LIKELY = 0.5


@dataclass(frozen=True)
class KeptPosterior:
    """A posterior on the standardised scale, in arrays whose size does not grow with the run.

    Attributes:
        inclusion, inclusion_error: ``(q, p)``, the probabilities and their standard errors.
        edges: ``(q, q)``, with 0 on the diagonal.
        weight, mean, variance: ``(2, q, p)``, each coefficient as a mixture of two normals.
        draws: Every site, with ``(chains, draws)`` in front, in float32.
        occurrences: ``(m, 3)``, the draw, outcome and covariate of every included effect.
        num_draws: How many draws ``occurrences`` lists, over all chains.
        candidates: ``(c,)``, the covariates that are included most often.
        correlation: ``(c, c)``, between those.
        r_hat: ``(q,)``, the larger of each outcome's two.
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

    @classmethod
    def of(cls, posterior: Posterior, scaling: Scaling) -> "KeptPosterior":
        """From the posterior of a ``MixedOutcomeModel`` on data standardised by ``scaling``."""
        is_used, support = np.isfinite(scaling.x_scale), posterior.support
        edges = posterior.inclusion_probability.get("Omega", 0 * posterior.mean["Omega"].abs())
        weight, mean, variance = (to_numpy(part) for part in posterior.marginals)
        return cls(
            to_numpy(posterior.inclusion_probability["B"].mT) * is_used,
            to_numpy(posterior.inclusion_error["B"].mT) * is_used,
            to_numpy(edges),
            weight,
            mean,
            variance,
            {name: x.astype(np.float32) for name, x in posterior.by_chain().items()},
            support.occurrences.cpu().numpy(),
            support.num_draws,
            support.candidates.cpu().numpy(),
            support.correlation.float().cpu().numpy(),
            to_numpy(torch.stack(list(posterior.r_hat.values())).amax(0)),
        )

    def quantile(self, level: float) -> np.ndarray:
        """``(q, p)``, of each coefficient."""
        deviation = np.sqrt(self.variance).clip(min=1e-150)
        ends = self.mean + deviation * special.ndtri(level)
        low, high = ends.min(0), ends.max(0)
        for _ in range(_BISECTIONS):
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
