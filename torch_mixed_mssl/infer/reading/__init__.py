"""Read a Pyro program's trace as a problem."""

from .program import Program
from .tracing import Call, Site, Substitute, contents, unwrap

__all__ = ["Call", "Program", "Site", "Substitute", "contents", "unwrap"]
