"""Memory that is used again must never belong to an array that is still alive."""

import gc

import numpy as np
import pytest

from pystem.solvers import recycling
from pystem.solvers.recycling import recycled

SHAPE = (700, 1001)


@pytest.fixture(autouse=True)
def nothing_spare():
    gc.collect()
    recycling._spare.clear()


def test_a_block_is_used_again_once_its_array_is_gone():
    recycled(*SHAPE)
    (block,) = recycling._spare
    again, other = recycled(*SHAPE), recycled(*SHAPE)
    assert again.shape == SHAPE
    assert np.shares_memory(again, block)
    assert not np.shares_memory(other, block)


def test_only_so_much_is_kept():
    arrays = [recycled(recycling._MOST // 4) for _ in range(8)]
    del arrays
    assert 0 < sum(map(len, recycling._spare)) <= recycling._MOST


def test_a_view_keeps_its_block():
    view = recycled(*SHAPE)[5].reshape(7, -1).T
    view[:] = 3.0
    for array in [recycled(*SHAPE) for _ in range(8)]:
        array[:] = 0.0
        assert not np.shares_memory(array, view)
    assert (view == 3.0).all()
