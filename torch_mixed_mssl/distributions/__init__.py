"""Pyro distributions for sparse latent Gaussian regression."""

from ..ops.basis import Basis
from .community import CommunityEffects, CommunityPrecision
from .constraints import UnitVariancePrecision, UnitVarianceTransform
from .effects import LKJ, FactorLoadings, GaussianEffects
from .latent import LatentGaussian, LatentRegression
from .partial_correlation import PartialCorrelationPrecision
from .precision import DiagonalPrecision, SpikeSlabPrecision
from .spike_slab import SpikeSlabLaplace
from .spike_slab_normal import SpikeSlabNormal
from .truncated_normal import TruncatedNormal

__all__ = [
    "LKJ",
    "Basis",
    "CommunityEffects",
    "CommunityPrecision",
    "DiagonalPrecision",
    "FactorLoadings",
    "GaussianEffects",
    "LatentGaussian",
    "LatentRegression",
    "PartialCorrelationPrecision",
    "SpikeSlabLaplace",
    "SpikeSlabNormal",
    "SpikeSlabPrecision",
    "TruncatedNormal",
    "UnitVariancePrecision",
    "UnitVarianceTransform",
]
