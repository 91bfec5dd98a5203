"""Errors that share sources, such as the fine-scale variation of a cell that two sensors see.

All T n errors have one sparse covariance, in the order of `endog.ravel()`. It splits
into small blocks (a pixel and the stations within it), so no n x n matrix is formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import covariance_factor, invert_covariances, sandwich_diagonal
from pystem.solvers.statespace.noise import Noise, Precision
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.smoother import Smoother


@dataclass(frozen=True)
class SharedNoise(Noise):
    """Independent errors of variance `own`, (T, n), plus errors with covariance `shared`.

    That is (T n, T n), and links no two times. The gradient is that in `own`.
    """

    own: Array
    shared: Sparse

    @cached_property
    def variances(self) -> Array:
        result: Array = self.own + self.shared.diagonal().reshape(self.own.shape)
        return result

    def matrices(self) -> Array:
        (times, sites), entries = self.own.shape, self.cov().tocoo()
        covs = np.zeros((times * sites, sites))
        covs[entries.row, entries.col % sites] = entries.data
        return covs.reshape(times, sites, sites)

    def during(self, times: slice) -> Noise:
        rows = np.arange(self.own.size).reshape(self.own.shape)[times].ravel()
        return SharedNoise(self.own[times], self.shared[rows][:, rows])

    def colored(self, normals: Array) -> Array:
        flat = normals.reshape(-1, self.own.size)
        errors = np.empty(flat.shape)
        for members, blocks in _blocks(self.cov()):
            errors[:, members] = (covariance_factor(blocks) @ flat[:, members, None])[..., 0]
        return errors.reshape(normals.shape)

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        return SharedPrecision(self, gaps, design)

    def cov(self, cells: Any = slice(None)) -> Sparse:
        """The covariance of some of the T n errors."""
        return self.shared[cells][:, cells] + sparse.diags_array(self.own.ravel()[cells])


class SharedPrecision(Precision):
    """`inverse`, (T n, T n), is that of the observed errors' covariance, with 0 in the gaps."""

    def __init__(self, noise: SharedNoise, gaps: Gaps, design: Array) -> None:
        (times, sites), seen = noise.own.shape, np.flatnonzero(gaps.observed)
        self.logdets = np.zeros(times)
        values, rows, columns = [np.zeros(0)], [seen[:0]], [seen[:0]]
        for members, blocks in _blocks(noise.cov(seen)):
            cells = seen[members]
            inverses, logdets = invert_covariances(blocks)
            self.logdets += np.bincount(cells[:, 0] // sites, logdets, times)
            values.append(inverses.ravel())
            rows.append(np.repeat(cells, cells.shape[1]))
            columns.append(np.tile(cells, cells.shape[1]).ravel())
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        self.inverse = sparse.csr_array(entries, shape=(times * sites,) * 2)
        designs = np.broadcast_to(design, (times, sites, design.shape[-1]))
        self._weighted = (self.inverse @ designs.reshape(times * sites, -1)).reshape(designs.shape)
        self.information = design.mT @ self._weighted

    def solve(self, columns: Array) -> Array:
        flat = columns.reshape(len(columns), self.inverse.shape[0])
        return np.reshape((self.inverse @ flat.T).T, columns.shape)

    def marginal_diagonal(self, smoother: Smoother) -> Array:
        explained = sandwich_diagonal(self._weighted, smoother.smoothed_cov[1:])
        return np.asarray(self.inverse.diagonal().reshape(explained.shape) - explained)

    def sparse_inverse(self, observed: Array) -> Sparse:
        return self.inverse

    def gradient_toward(self, change: Sparse, weights: Array, state_cov: Array) -> float:
        """The derivative as a multiple of `change`, (T n, T n), is added to the covariance."""
        flat = self._weighted.reshape(weights.size, -1)
        reach = self._weighted.mT @ (change @ flat).reshape(self._weighted.shape)
        squares = weights.ravel() @ (change @ weights.ravel()) + np.vdot(reach, state_cov)
        return float(squares - (self.inverse * change).sum()) / 2

    def gradient_along(self, loadings: Sparse, weights: Array, state_cov: Array) -> Array:
        """The derivative, (T, m), in the variances of sources with `loadings`, (T n, T m)."""
        times, order = state_cov.shape[:2]
        reach = (loadings.T @ self._weighted.reshape(-1, order)).reshape(times, -1, order)
        own = (loadings.T @ weights.ravel()) ** 2 - (loadings * (self.inverse @ loadings)).sum(0)
        result: Array = (own.reshape(times, -1) + sandwich_diagonal(reach, state_cov)) / 2
        return result


def _blocks(cov: Sparse) -> Iterator[tuple[Array, Array]]:
    """For each size s of the independent blocks: their members, (B, s), and values, (B, s, s)."""
    if not cov.shape[0]:
        return
    labels = connected_components(cov, directed=False)[1]
    counts, entries = np.bincount(labels), cov.tocoo()
    require_memory(
        8 * float(counts.astype(float) @ counts),
        f"The fine-scale term, which links up to {counts.max():,} observations of one time,",
        "Set fine_var=0, or give the sites groups of cells that overlap less.",
    )
    sizes, by_block = counts[labels], np.argsort(labels, kind="stable")
    place = np.empty(len(labels), int)
    for size in np.unique(counts):
        members = by_block[sizes[by_block] == size]
        place[members] = np.arange(len(members))
        inside = sizes[entries.row] == size
        blocks = np.zeros((len(members), size))
        blocks[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        yield members.reshape(-1, size), blocks.reshape(-1, size, size)
