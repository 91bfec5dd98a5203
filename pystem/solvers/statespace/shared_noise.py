"""Errors that share sources, such as the fine-scale variation of a cell that two sensors see.

All T n errors have one sparse covariance, in the order of `endog.ravel()`. It splits
into small blocks (a pixel and the stations within it), so no n x n matrix is formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.stacks import covariance_root, invert_covariances, sandwich_diagonal
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.kriging import Kriging, Targets
from pystem.solvers.statespace.noise import DenseNoise, Noise, Precision
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.posterior import Posterior

Sparse = Any
"""A `scipy.sparse.csr_array`."""


@dataclass(frozen=True)
class SharedNoise:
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
            errors[:, members] = (covariance_root(blocks) @ flat[:, members, None])[..., 0]
        return errors.reshape(normals.shape)

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        return SharedPrecision(self, gaps, design)

    def cov(self, cells: Any = slice(None)) -> Sparse:
        """The covariance of some of the T n errors."""
        return self.shared[cells][:, cells] + sparse.diags_array(self.own.ravel()[cells])


class SharedPrecision:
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

    def gradient(self, weights: Array, state_cov: Array) -> Array:
        explained = sandwich_diagonal(self._weighted, state_cov)
        result: Array = (
            weights**2 + explained - self.inverse.diagonal().reshape(weights.shape)
        ) / 2
        return result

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


@dataclass(frozen=True)
class SharedTargets(Targets):
    """Targets whose e* is `sources`, sparse (times m, sources), times the errors' sources."""

    sources: Sparse = None


class SharedKriging(Kriging):
    """Kriging of `SharedTargets`. `cross_cov`, (sources, T n), links the sources to the errors."""

    def __init__(self, posterior: Posterior, mean_root: MeanRoot, cross_cov: Sparse) -> None:
        super().__init__(posterior, mean_root)
        self._given, self._cross_cov = posterior, cross_cov

    def predict(self, targets: Targets, exog: Array, times: Array) -> tuple[Array, Array]:
        if not isinstance(targets, SharedTargets):
            return super().predict(targets, exog, times)
        # Regress e* on the observed errors, which are the data less their trend and the state's
        # part. What remains is a target with an independent error.
        cross_cov = targets.sources @ self._cross_cov
        slopes = cross_cov @ self._inverse
        system, data = self._given.system, self._given.data
        shape = (len(times), cross_cov.shape[0] // len(times))
        used = np.unique(slopes.indices)
        at, slopes_used = np.divmod(used, data.endog.shape[1]), slopes[:, used]

        def explained(cells: Array, *tail: int) -> Array:
            values = np.broadcast_to(cells, (*data.endog.shape, *tail))[at]
            return np.reshape(slopes_used @ values, (*shape, *tail))

        independent = replace(
            targets,
            design=targets.design - explained(system.design, system.order),
            variance=targets.variance - (slopes * cross_cov).sum(axis=1).reshape(shape),
            offset=targets.offset + explained(data.endog) - explained(np.asarray(system.offset)),
        )
        return super().predict(independent, exog - explained(data.exog, exog.shape[-1]), times)

    @cached_property
    def _inverse(self) -> Sparse:
        precision, noise = self._given.precision, self._given.system.noise
        observed = self._given.data.gaps.observed
        if isinstance(precision, SharedPrecision):
            return precision.inverse
        if isinstance(noise, DenseNoise):
            units = np.eye(observed.shape[1])[:, None, :] * observed
            return block_diagonal(precision.solve(units).transpose(1, 0, 2))
        return sparse.diags_array(precision.solve(observed[None] * 1.0).ravel(), format="csr")


def block_diagonal(blocks: Array) -> Sparse:
    """One sparse matrix with a stack, (T, n, m), along its diagonal."""
    return spread_over_time(sparse.csr_array(blocks.reshape(-1, blocks.shape[-1])), len(blocks))


def spread_over_time(stacked: Sparse, times: int) -> Sparse:
    """Give each time's rows of `stacked`, (T n, m), columns of their own: (T n, T m)."""
    rows, columns = stacked.shape
    time = np.repeat(np.arange(rows) // (rows // times), np.diff(stacked.indptr))
    entries = stacked.data, stacked.indices + time * columns, stacked.indptr
    return sparse.csr_array(entries, shape=(rows, times * columns))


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
