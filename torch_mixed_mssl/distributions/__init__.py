"""Pyro distributions for sparse latent Gaussian regression."""

from .constraints import UnitVariancePrecision, UnitVarianceTransform
from .latent import LatentGaussian, LatentRegression
from .precision import DiagonalPrecision, SpikeSlabPrecision
from .spike_slab import SpikeSlabLaplace
from .truncated_normal import TruncatedNormal

__all__ = [
    "DiagonalPrecision",
    "LatentGaussian",
    "LatentRegression",
    "SpikeSlabLaplace",
    "SpikeSlabPrecision",
    "TruncatedNormal",
    "UnitVariancePrecision",
    "UnitVarianceTransform",
]
