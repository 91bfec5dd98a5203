"""Sparse matrices that pick cells, or that hold one block for each time."""

from typing import Any

import numpy as np
from scipy import sparse

from pystem._arrays import Array

Sparse = Any
"""A `scipy.sparse.csr_array`."""


def incidence(cells: Array, count: int) -> Sparse:
    """Rows that pick one of `count` cells each; an empty row where the cell is -1."""
    picked = cells >= 0
    entries = np.ones(picked.sum()), (np.flatnonzero(picked), cells[picked])
    return sparse.csr_array(entries, shape=(len(cells), count))


def block_diagonal(blocks: Array) -> Sparse:
    """One sparse matrix with a stack, (T, n, m), along its diagonal."""
    return spread_over_time(sparse.csr_array(blocks.reshape(-1, blocks.shape[-1])), len(blocks))


def spread_over_time(stacked: Sparse, times: int) -> Sparse:
    """Give each time's rows of `stacked`, (T n, m), columns of their own: (T n, T m)."""
    rows, columns = stacked.shape
    time = np.repeat(np.arange(rows) // (rows // times), np.diff(stacked.indptr))
    entries = stacked.data, stacked.indices + time * columns, stacked.indptr
    return sparse.csr_array(entries, shape=(rows, times * columns))


def sparse_rows(index: Array, weight: Array, width: int) -> Sparse:
    """The matrix (N, width) whose row i has ``weight[i]`` in the columns ``index[i]``, each (N, J).

    The weights of a column that a row names twice are added.
    """
    if not width:
        return sparse.csr_array((len(index), 0))
    starts = np.arange(len(index) + 1) * index.shape[1]
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), (len(index), width))
