"""What lies around a mode: draws, and the spread of Gaussian effects."""

from .bootstrap import draw_batches
from .effects import effect_doubts, log_evidence

__all__ = ["draw_batches", "effect_doubts", "log_evidence"]
