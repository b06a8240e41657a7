"""Standardise the data for fitting, and carry parameters between the two scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..links import Link, columns
from ..ops.sparse import is_sparse
from .matrix import column_moments, standardized, to_numpy


class Standardized(Link):
    """Another link, with its latent scale shifted and stretched."""

    def __init__(self, link: Link, center: float | Tensor, scale: float) -> None:
        self.link, self.center, self.scale = link, center, scale

    def observe(self, latent: Tensor) -> Tensor:
        return self.link.observe(self.center + self.scale * latent)

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.link.interval(outcome)
        return (lower - self.center) / self.scale, (upper - self.center) / self.scale

    def accepts(self, outcome: Tensor) -> Tensor:
        return self.link.accepts(outcome)

    def with_offset(self, offset: Tensor) -> tuple[Link, Tensor]:
        # The shift goes into the float64 bounds, where a large offset costs no precision.
        link, shift = self.link.with_offset(offset)
        return Standardized(link, self.center + shift, self.scale), torch.zeros_like(shift)


@dataclass(frozen=True)
class Scaling:
    """Weighted means and standard deviations: ``(p,)`` for X, and ``(q,)`` on the latent scale.

    A covariate that is left out, because it is constant or repeats another, has an infinite scale.
    Sparse covariates are not centred, so that they stay sparse.
    """

    x_center: np.ndarray
    x_scale: np.ndarray
    z_center: np.ndarray
    z_scale: np.ndarray

    @classmethod
    def learn(
        cls, X: Tensor, Y: Tensor, links: Sequence[Link], offset: Tensor | None, weights: Tensor
    ) -> "Scaling":
        x_center, x_scale = column_moments(X, weights.to(X.device))
        x_center = np.zeros_like(x_center) if is_sparse(X) else x_center
        shift = Y.new_zeros(())
        if offset is not None:
            links, shift = columns.with_offsets(links, offset)
        typical = columns.typical_values(*columns.intervals(links, Y))
        seen = weights[:, None] * typical.isfinite()
        typical = (typical - shift).nan_to_num(0.0, 0.0, 0.0)
        center = (seen * typical).sum(0) / seen.sum(0)
        scale = ((seen * (typical - center).square()).sum(0) / seen.sum(0)).sqrt()
        scale = torch.where(scale > 1e-14 * center.abs(), scale, center.abs() + (center == 0))
        free = Y.new_tensor([link.identifies_scale for link in links], dtype=torch.bool)
        # An outcome without records takes the typical units of the others.
        is_empty, units = center.isnan(), torch.stack([center, scale.log()])
        typical = units.where(free, torch.nan).nanmean(1).nan_to_num()
        center, scale = (
            center.where(~is_empty, typical[0]),
            scale.where(~is_empty, typical[1].exp()),
        )
        return cls(x_center, x_scale, center.where(free, 0).numpy(), scale.where(free, 1).numpy())

    def covariates(self, X: Tensor, dtype: torch.dtype | None, device: torch.device) -> Tensor:
        """A standardised copy of ``X``, by default in its own dtype."""
        center, scale = (torch.tensor(x, device=device) for x in (self.x_center, self.x_scale))
        return standardized(X, center, scale, dtype or X.dtype)

    def links(self, links: Sequence[Link]) -> list[Link]:
        """Links from the standardised latent scale to the user's outcomes."""
        return [
            Standardized(link, float(center), float(scale)) if link.identifies_scale else link
            for link, center, scale in zip(links, self.z_center, self.z_scale, strict=True)
        ]

    def coefficients(self, B: Tensor) -> np.ndarray:
        """Standardised ``(..., p, q)`` coefficients as ``(..., q, p)`` in the user's units."""
        return to_numpy(B.mT) * self.z_scale[:, None] / self.x_scale + 0.0  # no negative zeros

    def precision(self, Omega: Tensor) -> np.ndarray:
        """A standardised precision ``(..., q, q)`` in the user's units."""
        return to_numpy(Omega) / np.outer(self.z_scale, self.z_scale) + 0.0

    def parameters(self, values: Mapping[str, Tensor]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, intercepts and precision in the user's units, from the model's sites."""
        coef = self.coefficients(values["B"])
        intercept = self.z_center + self.z_scale * to_numpy(values["intercept"])
        return coef, intercept - coef @ self.x_center, self.precision(values["Omega"])
