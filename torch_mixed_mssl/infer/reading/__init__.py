"""Read a Pyro program's trace as a problem."""

from .program import Program
from .tracing import Call

__all__ = ["Call", "Program"]
