"""The training data and the Pyro program on the standardised scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..infer.tuning import Rates
from ..links import Link
from ..model import MixedOutcomeModel
from ..results import Penalties, Prior
from ..tables import Scaling, to_numpy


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

    def model(self, prior: Prior, rates: dict[str, Tensor] | None = None) -> MixedOutcomeModel:
        """The program at ``rates``, or at placeholders for a search."""
        given: dict[str, Any] = rates or {"lambda0": 2.0, "lambda1": 1.0, "xi0": 2.0, "xi1": 1.0}
        return MixedOutcomeModel(
            self.links,
            **given,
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
