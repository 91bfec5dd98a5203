"""Large arrays in memory that earlier ones have left.

New pages must be faulted in and cleared, which takes a fifth of a Kalman filter's time.
"""

import weakref
from collections import deque
from contextlib import suppress
from math import prod

import numpy as np

from pystem._arrays import Array

# In doubles: the least block that is worth keeping, and the most that is kept in all.
_LEAST, _MOST = 2**17, 2**25
_spare: deque[Array] = deque()


def recycled(*shape: int) -> Array:
    """An array of doubles with arbitrary contents, like ``np.empty``."""
    if not _LEAST <= (size := prod(map(int, shape))) <= _MOST // 2:
        return np.empty(shape)
    block = _take(size)
    # Every view keeps this array alive, and not merely the block behind it.
    array = np.frombuffer(block.data, count=size)
    weakref.finalize(array, _leave, block).atexit = False
    return array.reshape(shape)


def _take(size: int) -> Array:
    with suppress(IndexError):  # Another thread may take the last one.
        for _ in range(len(_spare)):
            if size <= len(block := _spare.popleft()) <= 2 * size:
                return block
            _spare.append(block)
    return np.empty(size + size // 8)


def _leave(block: Array) -> None:
    _spare.append(block)
    with suppress(IndexError):
        while sum(map(len, _spare.copy())) > _MOST:
            _spare.popleft()
