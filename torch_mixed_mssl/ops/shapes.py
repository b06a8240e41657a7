"""Shape arithmetic."""

from collections.abc import Sequence

import numpy as np
from torch import Size


def broadcast_shapes(*shapes: Sequence[int]) -> Size:
    """As in torch, whose own version spends a second importing SymPy when it is first called."""
    return Size(np.broadcast_shapes(*map(tuple, shapes)))
