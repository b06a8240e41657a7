"""What the optimiser returns."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .posterior import CredibleSet, Marginals, Support, credible_sets, select, select_edges
from .problem import CommunityErrors
from .tuning import TuningPath
from .uncertainty import EffectPosterior


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met the stopping rule."""


@dataclass(frozen=True)
class Fit:
    """A mode of the posterior.

    Attributes:
        converged: Whether the stopping rule was met.
        history: ``(num_iterations,)`` tensors: the largest violation of optimality in standard
            errors (``"error"``), the ``"tolerance"`` it was held to, and the non-zero entries of
            the coefficients and above the precision's diagonal (``"num_effects"``,
            ``"num_edges"``).
        seed: The seed that repeats this fit.
    """

    _values: dict[str, Tensor] = field(repr=False)
    converged: bool
    history: dict[str, Tensor] = field(repr=False)
    seed: int
    # What prediction needs of the training rows, by site of Gaussian effects.
    _effect_posteriors: dict[str, EffectPosterior] | None = field(
        default=None, repr=False, kw_only=True
    )
    _community_errors: CommunityErrors | None = field(default=None, repr=False, kw_only=True)

    @property
    def values(self) -> dict[str, Tensor]:
        """Every latent sample site, by name. Copies, since SVI overwrites its start."""
        return {name: value.clone() for name, value in self._values.items()}

    @property
    def num_iterations(self) -> int:
        """The number of iterations that were run."""
        return len(self.history["error"])


@dataclass(frozen=True)
class TunedFit(Fit):
    """A :class:`Fit` at the penalties that ``MCECM.tune`` chose.

    Attributes:
        penalties: In the program's units: ``lambda0`` and ``lambda1`` ``(p, q)``, ``xi0`` and
            ``xi1`` ``(q, q)``, and ``diagonal_penalty`` ``(q,)``.
        joint: The ``joint`` with which ``MCECM`` repeats this fit at those penalties.
        path: The :class:`TuningPath` that led to them.
    """

    penalties: dict[str, Tensor] = field(repr=False)
    joint: bool
    path: TuningPath = field(repr=False)


@dataclass(frozen=True)
class Path:
    """Modes over a grid of spike rates. ``path[i, j]`` is the :class:`Fit` at one grid point.

    Attributes:
        lambda0, xi0: The two penalty paths, of lengths I and J.
        values: Every latent sample site, with ``(I, J)`` in front of its shape.
        log_posterior: ``(I, J)``, each under its own spikes and up to one shared constant.
        converged: ``(I, J)``.
    """

    lambda0: Tensor
    xi0: Tensor
    values: dict[str, Tensor] = field(repr=False)
    log_posterior: Tensor = field(repr=False)
    converged: Tensor = field(repr=False)
    _fits: list[list[Fit]] = field(repr=False)

    def __getitem__(self, index: tuple[int, int]) -> Fit:
        return self._fits[index[0]][index[1]]

    @property
    def last(self) -> Fit:
        """The fit at the last value of both paths, which the paper reports."""
        return self[-1, -1]


@dataclass(frozen=True)
class Draws:
    """Bootstrap draws.

    Attributes:
        values: Every latent sample site, with the draws in front; ``Predictive`` accepts it.
        selected: ``(draws, p, q)``, which coefficients left the centre of their jittered prior.
        converged: ``(draws,)``. Draws that did not converge are kept, and marked here.
    """

    values: dict[str, Tensor] = field(repr=False)
    selected: Tensor = field(repr=False)
    converged: Tensor = field(repr=False)

    def by_chain(self) -> dict[str, np.ndarray]:
        """The values as arrays with ``(chain, draw)`` in front, as ArviZ takes them."""
        return {name: value[None].cpu().numpy() for name, value in self.values.items()}


class _Selection(Tensor):
    """``Posterior.selected``: a mask of the draws' effects, and the method of the same name."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    posterior: "Posterior"

    def __call__(self, fdr: float = 0.1) -> dict[str, Tensor]:
        (effects, probability), *edges = self.posterior.inclusion_probability.items()
        selected = {effects: select(probability, fdr, self.posterior.unpenalized)}
        return selected | {name: select_edges(x, fdr) for name, x in edges}

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


@functools.cache
def _selection_class(base: type) -> type:
    return type("Tensor", (_Selection, base), {})


@dataclass(frozen=True)
class Posterior(Draws):
    """Draws from Markov chains, and averages over more draws than are kept.

    ``values`` has the kept draws, one chain after another. ``converged`` says whether the run
    has, repeated for each. ``selected(fdr=0.1)`` gives, by site, a mask of the most entries
    of which at most that share is expected to be false. Without a call, ``selected`` is the mask
    ``(draws, p, q)`` of the coefficients that each kept draw includes.

    Attributes:
        inclusion_probability: By site, the probability that each entry is in the slab: ``(p, q)``
            for the coefficients and, if it has a slab, ``(q, q)`` for the precision.
        inclusion_error: Their Monte Carlo standard errors, likewise.
        mean: The posterior mean of every latent site. The precision is the inverse of the mean
            covariance, and so keeps its unit variances. Loadings are aligned by rotation.
        r_hat, effective_draws: Rank-normalised, by site. For the coefficients and the precision
            they are ``(q,)``: the worst of what is ``monitored`` for each outcome. Gaps, the
            variances of terms and further sites have theirs entry by entry.
        monitored: For the kept draws, ``"linear_predictor"`` ``(draws, q, 5)``, in four rows and
            as its spread; and ``"residual_dependence"`` ``(draws, q, m)``, the logarithms of the
            variance and of the variance inflation, and the sum of the correlations. With factors
            those of the total covariance follow. Last are any correlations with the next outcomes.
        num_draws: The sweeps of each chain that were averaged.
        unpenalized: Mask ``(p, q)`` of the coefficients whose prior is flat.
        seed: The seed that repeats the run.
    """

    inclusion_probability: dict[str, Tensor] = field(repr=False)
    inclusion_error: dict[str, Tensor] = field(repr=False)
    mean: dict[str, Tensor] = field(repr=False)
    r_hat: dict[str, Tensor] = field(repr=False)
    num_chains: int
    seed: int
    marginals: Marginals = field(repr=False)
    support: Support = field(repr=False)
    effective_draws: dict[str, Tensor] | None = field(default=None, repr=False)
    num_draws: int | None = None
    monitored: dict[str, Tensor] | None = field(default=None, repr=False)
    unpenalized: Tensor | None = field(default=None, repr=False)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "selected":
            value = value.detach()  # its own class may be a device's
            base: type = type(value)
            value.__class__, value.posterior = _selection_class(base), self
        return value

    def credible_sets(self, level: float = 0.95) -> list[CredibleSet]:
        """Disjoint sets of correlated covariates, each of which holds an effect with ``level``."""
        probability = next(iter(self.inclusion_probability.values()))
        return credible_sets(self.support, probability.mT, level)

    def by_chain(self) -> dict[str, np.ndarray]:
        """The values as arrays with ``(chain, draw)`` in front, as ArviZ takes them."""
        return {
            name: value.unflatten(0, (self.num_chains, -1)).cpu().numpy()
            for name, value in self.values.items()
        }
