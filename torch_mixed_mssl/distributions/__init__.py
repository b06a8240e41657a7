"""Pyro distributions for sparse latent Gaussian regression."""

from ..ops.basis import Basis
from .constraints import UnitVariancePrecision, UnitVarianceTransform
from .effects import LKJ, GaussianEffects
from .latent import LatentGaussian, LatentRegression
from .precision import DiagonalPrecision, SpikeSlabPrecision
from .spike_slab import SpikeSlabLaplace
from .truncated_normal import TruncatedNormal

__all__ = [
    "LKJ",
    "Basis",
    "DiagonalPrecision",
    "GaussianEffects",
    "LatentGaussian",
    "LatentRegression",
    "SpikeSlabLaplace",
    "SpikeSlabPrecision",
    "TruncatedNormal",
    "UnitVariancePrecision",
    "UnitVarianceTransform",
]
