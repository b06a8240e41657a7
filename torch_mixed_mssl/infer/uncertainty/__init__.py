"""What lies around a mode: draws, and the spread of Gaussian effects."""

from .bootstrap import draw_batches
from .effects import EffectPosterior, effect_posteriors

__all__ = ["EffectPosterior", "draw_batches", "effect_posteriors"]
