"""Draws around a mode."""

from .bootstrap import draw_batches

__all__ = ["draw_batches"]
