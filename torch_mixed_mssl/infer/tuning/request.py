"""What is asked of tuning, and the units in which it is answered."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, SlabPrior


@dataclass(frozen=True)
class Request:
    """Penalties for standardised covariates and outcomes over ``unit``. None is to be chosen.

    Attributes:
        lambda0, xi0: Paths, whose last penalties are the result.
        unit: One for each outcome. None is its residual standard deviation.
        outcome_names: For warnings, which otherwise give the outcomes' indices.
        learn_rank: Whether to leave the loadings of factors that the data does not need at 0.
    """

    selection: str = "sparse"
    lambda0: Sequence[float] | None = None
    lambda1: float | None = None
    xi0: Sequence[float] | None = None
    xi1: float | None = None
    diagonal_penalty: float | None = None
    unit: Sequence[float] | None = None
    outcome_names: Sequence[str] | None = None
    learn_rank: bool = False

    def __post_init__(self) -> None:
        if self.selection not in ("sparse", "predictive"):
            raise ValueError(
                f"selection must be one of ['sparse', 'predictive'], got {self.selection!r}"
            )

    @property
    def predictive(self) -> bool:
        return self.selection == "predictive"

    @property
    def needs_folds(self) -> bool:
        return self.lambda0 is None or (self.predictive and self.xi0 is None)


class Pattern(NamedTuple):
    """What multiplies a common rate in each entry of a prior; each ``(1, a or 1, b or 1)``."""

    spike: Tensor
    slab: Tensor

    @classmethod
    def of_coefficients(cls, problem: Problem) -> "Pattern":
        """The program's own ratios, times each covariate's standard deviation."""
        design = problem.design
        scale = (design.spread / design.total).sqrt().where(design.varies > 0, 1)
        # Rates that are the same for all covariates keep every step's priors small.
        scale = torch.ones_like(design.total) if ((scale - 1).abs() < 1e-4).all() else scale
        return cls(*(ratio * scale for ratio in _ratios(problem.coefficient_prior)))

    @classmethod
    def of_edges(cls, prior: SlabPrior) -> "Pattern":
        """The program's own ratios, on both sides of the diagonal."""
        return cls(*(ratio * ratio.mT for ratio in _ratios(prior)))

    def rates(self, spike: Tensor, slab: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's two rates. Whatever the ratios, a spike stays sharper than its slab."""
        slab = slab * self.slab
        return (spike * self.spike).maximum(slab * (1 + 1e-6)), slab


def _ratios(prior: SlabPrior) -> list[Tensor]:
    """Each of the two rates over its median, and 1 in the entries that are not penalised."""
    rates = (prior.spike_rate, prior.slab_rate)
    return [(x / x.where(x > 0, torch.nan).nanmedian()).where(x > 0, 1) for x in rates]
