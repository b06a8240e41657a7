"""Iterate the steps to a mode, at one set of penalties or along a grid of them."""

from .convergence import HISTORY_FIELDS, Solution, advance
from .iteration import Run, Settings, iterate
from .kernels import learn_kernels
from .objective import log_spike_and_slab, log_unpenalized
from .options import Options
from .path import explore, read_path, solve_grid
from .solver import solve

__all__ = [
    "HISTORY_FIELDS",
    "Options",
    "Run",
    "Settings",
    "Solution",
    "advance",
    "explore",
    "iterate",
    "learn_kernels",
    "log_spike_and_slab",
    "log_unpenalized",
    "read_path",
    "solve",
    "solve_grid",
]
