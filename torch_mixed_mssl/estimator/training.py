"""The training data and the Pyro program on the standardised scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..links import Link
from ..model import MixedOutcomeModel
from .record import Penalties, Prior
from .scaling import Scaling, to_numpy
from .tuning import Rates


@dataclass(frozen=True)
class TrainingData:
    """The arguments of the program, on one device."""

    X: Tensor
    Y: Tensor  # in float64 and the user's units; the links standardise it
    offset: Tensor | None
    weights: Tensor
    links: list[Link]

    @classmethod
    def of(
        cls,
        X: Tensor,
        Y: Tensor,
        links: Sequence[Link],
        offset: Tensor | None,
        weights: Tensor,
        scaling: Scaling,
    ) -> "TrainingData":
        """Bring the rest to ``X``, which is standardised already."""
        return cls(
            X,
            Y.to(X.device),
            None if offset is None else offset.to(X.device),
            weights.to(X),
            scaling.links(links),
        )

    @property
    def arguments(self) -> dict[str, Any]:
        return {"X": self.X, "Y": self.Y, "offset": self.offset, "weights": self.weights}

    def model(self, prior: Prior, rates: Rates | None = None) -> MixedOutcomeModel:
        """The program at the last rung of ``rates``, or at placeholders for a search."""
        lambda0, lambda1, xi0, xi1, diagonal = (
            (2.0, 1.0, 2.0, 1.0, 1.0)
            if rates is None
            else (
                rates.lambda0[-1],
                rates.lambda1,
                rates.xi0[-1],
                rates.xi1,
                rates.diagonal_penalty,
            )
        )
        return MixedOutcomeModel(
            self.links,
            lambda0=lambda0,
            lambda1=lambda1,
            xi0=xi0,
            xi1=xi1,
            diagonal_penalty=diagonal,
            theta_prior=prior.theta_prior,
            eta_prior=prior.eta_prior,
            diagonal=prior.diagonal,
            unpenalized=prior.unpenalized,
        )


def penalties_of(rates: Rates, scaling: Scaling) -> Penalties:
    """The last rung of ``rates``, in the units that the user's penalties have."""
    lambda0, lambda1, xi0, xi1, diagonal, unit = map(to_numpy, rates)
    pairs = np.outer(unit, unit)
    return Penalties(
        lambda0[-1, 0] * unit,
        lambda1 * unit,
        xi0[-1] / pairs,
        xi1 / pairs,
        diagonal / unit**2,
        unit * scaling.z_scale,
    )


def rates_of(penalties: Penalties, scaling: Scaling) -> Rates:
    """The inverse of :func:`penalties_of`."""
    unit = penalties.outcome_scale / scaling.z_scale
    pairs = np.outer(unit, unit)
    rates = (
        (penalties.lambda0 / unit)[None, None],
        penalties.lambda1 / unit,
        (penalties.xi0 * pairs)[None],
        penalties.xi1 * pairs,
        penalties.diagonal_penalty * unit**2,
        unit,
    )
    return Rates(*map(torch.tensor, rates))
