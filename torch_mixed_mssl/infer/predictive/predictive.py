"""The predictive distribution, as its user sees it."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...links import columns
from .latent import LatentMixture
from .marginal import OutcomeMixture, conditionals, marginals, tails

# The log likelihood of more outcomes varies so much between draws that a few take all the weight.
_MOST_WEIGHTED_OUTCOMES = 10


class Predictive:
    """The distribution of the outcomes in n new rows. ``MCECM.predictive`` makes one.

    Under a mode the parameters are taken as known, and Gaussian effects are integrated out. Under
    draws it is the mixture over them. A row with given entries is conditioned on its own, and they
    come back as they are. With more than 10 outcomes, that and :meth:`log_prob` use the normal
    distribution that has the mixture's latent mean and covariance.

    Results are on the device and in the dtype of the program's design.
    """

    def __init__(
        self, latent: LatentMixture, given: Tensor | None = None, dtype: torch.dtype = torch.float64
    ) -> None:
        self._latent, self._given, self._dtype = latent, given, dtype

    @property
    def mean(self) -> Tensor:
        """``(n, q)``: a probability for a binary outcome, and a mean level for an ordinal one."""
        return self._stack([outcome.mean() for outcome in self.marginals])

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper limits, each ``(n, q)``, that hold an outcome with at least ``level``."""
        lower, upper = (self._stack([x.quantile(p) for x in self.marginals]) for p in tails(level))
        return lower, upper

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """``(*sample_shape, n, q)``, from ``generator`` or else from torch's global one.

        The rows of one sample share a draw of the parameters, and the effects of their levels.
        Rows with given entries are independent of the others.
        """
        count, given, shape = math.prod(sample_shape), self._given, self._latent.loc.shape[1:]
        if count == 0:
            return self._latent.loc.new_empty(*sample_shape, *shape, dtype=self._dtype)
        samples = self._latent.sample(count, generator)
        if given is not None:
            conditioned = self._joint.sample_given(given, self._weights, count, generator)
            samples = samples.where(given.isnan().all(1, True), conditioned)
        return samples.reshape(*sample_shape, *shape).to(self._dtype)

    def log_prob(self, Y: Tensor) -> Tensor:
        """``(n,)``: for each row of ``Y`` ``(n, q)``, of the entries that are not NaN or given."""
        Y, given = self._checked(Y), self._given
        if given is None:
            result = self._joint.log_likelihoods(Y).logsumexp(0) - math.log(len(self._joint))
        else:
            result = self._joint.log_likelihoods(Y.where(given.isnan(), given)).logsumexp(0)
            result = result - self._log_likelihoods_given.logsumexp(0)
        return result.to(self._dtype)

    def residuals(self, Y: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """Randomised quantile residuals ``(n, q)``, which are standard normal under a right model.

        Each is the normal score of a uniform draw between ``P(Y < y)`` and ``P(Y <= y)``. They are
        NaN where ``Y`` is, and where an entry is given.
        """
        Y = self._checked(Y)
        uniform = torch.empty_like(Y).uniform_(generator=generator)
        parts = zip(self.marginals, Y.mT, uniform.mT, strict=True)
        return self._stack([outcome.residuals(*rest) for outcome, *rest in parts])

    @cached_property
    def marginals(self) -> list[OutcomeMixture]:
        """Internal: each outcome by itself."""
        if self._given is None:
            return marginals(self._latent)
        return conditionals(self._joint, self._given, self._weights)

    def __repr__(self) -> str:
        draws, rows, outcomes = self._latent.loc.shape
        return f"Predictive({rows=}, {outcomes=}, {draws=})"

    @cached_property
    def _joint(self) -> LatentMixture:
        latent = self._latent
        return latent if len(latent.links) <= _MOST_WEIGHTED_OUTCOMES else latent.pooled()

    @cached_property
    def _log_likelihoods_given(self) -> Tensor:
        assert self._given is not None
        return self._joint.log_likelihoods(self._given)

    @property
    def _weights(self) -> Tensor:
        """``(S, n)``: each row's given entries update the draws' probabilities."""
        is_single = len(self._joint) == 1
        return (self._joint.loc[..., 0] if is_single else self._log_likelihoods_given).softmax(0)

    def _checked(self, Y: Tensor) -> Tensor:
        loc = self._latent.loc
        if not isinstance(Y, Tensor) or Y.shape != loc.shape[1:]:
            found = tuple(Y.shape) if isinstance(Y, Tensor) else type(Y).__name__
            raise ValueError(f"Y must be a tensor of shape {tuple(loc.shape[1:])}, got {found}")
        Y = Y.detach().to(loc)
        columns.check_outcomes(self._latent.take(slice(1)).links, Y)
        return Y

    def _stack(self, outcomes: list[Tensor]) -> Tensor:
        return torch.stack(outcomes, 1).to(self._dtype)
