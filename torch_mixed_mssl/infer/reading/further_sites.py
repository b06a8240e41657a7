"""Sites and parameters of a user's own that feed the latent mean, or a factored covariance."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import transform_to

from .tracing import Call, Site, log_prob, unwrap


def mean_offset(distribution: Any, include_intercept: bool) -> Tensor:
    """What a ``LatentRegression`` adds to its linear part: ``(q, n)``, or ``(q, 1)``."""
    offset = distribution.coefficients.new_zeros(1, len(distribution.links))
    for term in (distribution.offset, distribution.intercept if include_intercept else None):
        offset = offset if term is None else offset + term
    return offset.mT.to(distribution.design.dtype)


def effect_covariance(prior: Any) -> Tensor:
    """``(q, q)``, of a ``GaussianEffects`` whose rows all have one scale."""
    return prior.covariance_matrix * (1 if prior.scale is None else prior.scale.square())


class ProgramSites:
    """Evaluates the program as a function of its further sites, in unconstrained coordinates.

    Parameters are changed in place, as SVI changes them.
    """

    def __init__(
        self,
        call: Call,
        sites: Mapping[str, Site],
        leaves: Mapping[str, Tensor],
        scored: Sequence[str],
        observed: str,
        include_intercept: bool,
        factored: Sequence[str],
    ) -> None:
        self._call, self._scored, self._observed = call, scored, observed
        self._include_intercept, self._factored = include_intercept, factored
        self._held = {
            name: site["value"].detach() for name, site in sites.items() if site["type"] == "sample"
        }
        self._transforms = {
            name: transform_to(sites[name]["fn"].support) for name in leaves if name in self._held
        }
        self._leaves = dict(leaves)
        for name, transform in self._transforms.items():
            self._leaves[name] = transform.inv(self._held[name]).detach().clone().requires_grad_()
        self.leaves = list(self._leaves.values())

    def vector(self, values: Mapping[str, Tensor]) -> Tensor:
        """The ``(d,)`` vector for ``values``. Other sites start a little off their prior mean."""
        parts, generator = [], torch.Generator().manual_seed(0)
        for name, leaf in self._leaves.items():
            if name in values and name in self._transforms:
                leaf = self._transforms[name].inv(values[name].to(leaf))
            elif name in self._transforms:
                # Products of sites have a saddle point where all of them are 0.
                leaf = self._transforms[name].inv(self._held[name])
                leaf = leaf + 1e-3 * torch.randn(leaf.shape, generator=generator, device="cpu").to(
                    leaf
                )
            parts.append(leaf.detach().flatten())
        return torch.cat(parts)

    def load(self, vector: Tensor) -> None:
        """Copy a ``(d,)`` vector into the leaves."""
        parts = vector.split([leaf.numel() for leaf in self.leaves])
        with torch.no_grad():
            for leaf, part in zip(self.leaves, parts, strict=True):
                leaf.copy_(part.view_as(leaf))

    def values(self) -> dict[str, Tensor]:
        """The current values of the sample sites."""
        return {
            name: to_support(self._leaves[name]) for name, to_support in self._transforms.items()
        }

    def evaluate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The offset ``(q, n)``, the log prior, and any factored covariances, differentiable."""
        sites = self._call.trace(self._held | self.values())
        distribution = unwrap(sites[self._observed]["fn"])[0]
        offset = mean_offset(distribution, self._include_intercept)
        log_prior = sum((log_prob(sites[name]) for name in self._scored), offset.new_zeros(()))
        covariances = offset.new_zeros(len(self._factored), len(offset), len(offset)).double()
        for t, name in enumerate(self._factored):
            covariances[t] = effect_covariance(unwrap(sites[name]["fn"])[0])
        return offset.expand(-1, len(distribution.design)), log_prior, covariances
