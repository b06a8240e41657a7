"""Markov chains for the whole posterior. docs/posterior.md says which posterior that is."""

from .tally import Marginals, Schedule, Summary, Support, sample

__all__ = ["Marginals", "Schedule", "Summary", "Support", "sample"]
