"""Shape arithmetic, and the sizes in which large work is done."""

from collections.abc import Sequence

import numpy as np
from torch import Size

# Work that would need more elements than this at once is done in blocks, to bound its memory.
BLOCK_ELEMENTS = 2**22
# Long chains of elementwise operations run fastest on a CPU while their tensors stay in its cache.
CACHE_ELEMENTS = 2**16


def keep_temporaries_mapped() -> None:
    """Spare an iteration's temporaries their page faults, which can be a quarter of its time.

    glibc returns freed memory to the system until it has seen a larger block freed, up to 32 MB.
    This block is never touched, and other allocators ignore it.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


def broadcast_shapes(*shapes: Sequence[int]) -> Size:
    """As in torch, whose own version spends a second importing SymPy when it is first called."""
    return Size(np.broadcast_shapes(*map(tuple, shapes)))
