"""The observation errors' covariance R, and its inverse on the sites observed at each time.

R_t⁻¹ below always means the inverse of the observed block, padded with zeros to n x n.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse, block_diagonal
from pystem.linalg.stacks import (
    covariance_factor,
    invert_covariance,
    invert_covariances,
    product,
    sandwich,
    sandwich_diagonal,
    transform,
)
from pystem.solvers.statespace.observations import GapGroup, Gaps
from pystem.solvers.statespace.smoother import Smoother


class Precision(ABC):
    """R_t⁻¹ for every time, bound to a design H of shape (n, p) or (T, n, p).

    Attributes
    ----------
    logdets : (T,)
        log det R over the observed sites.
    information : (T, p, p)
        H'R⁻¹H.
    """

    logdets: Array
    information: Array

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """R_t⁻¹ times each column, (c, T, n). The columns must hold 0 in the gaps."""

    @abstractmethod
    def marginal_diagonal(self, smoother: Smoother) -> Array:
        """The diagonal, (T, n), of the inverse covariance of all the data, state included.

        At time t it is that of R_t⁻¹ - R_t⁻¹ H P_t H' R_t⁻¹, with P_t the smoothed covariance.
        """

    def gradient(self, weights: Array, smoother: Smoother) -> Array:
        """The log-likelihood's derivative in R: by default in each cell's variance, (T, n).

        `weights`, (T, n), is R⁻¹ times the smoothed errors.
        """
        return np.asarray((weights**2 - self.marginal_diagonal(smoother)) / 2)

    @property
    def weighted_design(self) -> Array | None:
        """H'R_t⁻¹, (T, p, n), where using it is cheaper than another `solve`."""
        return None

    def sparse_inverse(self, observed: Array) -> Sparse:
        """All the R_t⁻¹ along the diagonal of one matrix, (T n, T n)."""
        units = np.eye(observed.shape[1])[:, None, :] * observed
        return block_diagonal(self.solve(units).transpose(1, 0, 2))


class Noise(Protocol):
    """Errors that are independent over time."""

    independent: ClassVar[bool] = False
    """Whether R is diagonal."""

    @property
    def variances(self) -> Array:
        """The diagonal of R, (n,) or (T, n)."""

    def matrices(self) -> Array:
        """R itself, (n, n) or (T, n, n)."""

    def during(self, times: slice) -> "Noise":
        """The noise of some of the times."""

    def colored(self, normals: Array) -> Array:
        """Errors from standard normal draws, (..., T, n)."""

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        """Invert R on the observed sites; LinAlgError if that is impossible."""


@dataclass(frozen=True)
class DiagonalNoise(Noise):
    """Independent errors, `each` with a variance: (n,) or (T, n). Its gradient is per cell."""

    each: Array
    independent: ClassVar[bool] = True

    @property
    def variances(self) -> Array:
        return self.each

    def matrices(self) -> Array:
        result: Array = self.variances[..., None] * np.eye(self.variances.shape[-1])
        return result

    def during(self, times: slice) -> Noise:
        return self if self.variances.ndim == 1 else DiagonalNoise(self.variances[times])

    def colored(self, normals: Array) -> Array:
        result: Array = normals * np.sqrt(self.variances)
        return result

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        return DiagonalPrecision(self.variances, gaps, design)


@dataclass(frozen=True)
class DenseNoise(Noise):
    """Correlated errors with `cov` (n, n) or (T, n, n). Its gradient has the same shape."""

    cov: Array

    @property
    def variances(self) -> Array:
        return self.cov.diagonal(axis1=-2, axis2=-1)

    def matrices(self) -> Array:
        return self.cov

    def during(self, times: slice) -> Noise:
        return self if self.cov.ndim == 2 else DenseNoise(self.cov[times])

    def colored(self, normals: Array) -> Array:
        return transform(covariance_factor(self.cov), normals)

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        kind = DensePrecision if self.cov.ndim == 2 else _VaryingPrecision
        return kind(self.cov, gaps, design)


class DiagonalPrecision(Precision):
    """Independent errors."""

    def __init__(self, variances: Array, gaps: Gaps, design: Array) -> None:
        by_site = variances.ndim == 1
        variances = np.where(gaps.ever_observed if by_site else gaps.observed, variances, 1.0)
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("an observation variance is not positive")
        self._design, self._constant = design, by_site and gaps.complete
        if self._constant:
            self._inverse = np.broadcast_to(1 / variances, gaps.observed.shape)
        else:
            self._inverse = gaps.indicator * (1 / variances)
        logs = np.log(variances)
        self.logdets = gaps.indicator @ logs if by_site else logs.sum(axis=1)
        self.information = self._collapse()

    def _collapse(self) -> Array:
        design, (times, _) = self._design, self._inverse.shape
        order = design.shape[-1]
        if design.ndim == 2 and (self._constant or (self._inverse == self._inverse[0]).all()):
            return np.broadcast_to((design.T * self._inverse[0]) @ design, (times, order, order))
        if design.ndim == 2 and order < times:
            squares = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
            return np.reshape(self._inverse @ squares, (times, order, order))
        return product(design.mT * self._inverse[:, None, :], design)

    def solve(self, columns: Array) -> Array:
        result: Array = columns * self._inverse
        return result

    def marginal_diagonal(self, smoother: Smoother) -> Array:
        signal = smoother.variances(self._design, "smoothed", slice(1, None))
        return np.asarray(self._inverse - signal * self._inverse**2)

    def sparse_inverse(self, observed: Array) -> Sparse:
        return sparse.diags_array(self._inverse.ravel(), format="csr")


class _VaryingPrecision(Precision):
    def __init__(self, covs: Array, gaps: Gaps, design: Array) -> None:
        both = gaps.observed[:, :, None] & gaps.observed[:, None, :]
        inverses, self.logdets = invert_covariances(np.where(both, covs, np.eye(both.shape[1])))
        self._inverses = inverses * both
        self._weighted_design = self._inverses @ design
        self.information = design.mT @ self._weighted_design

    def solve(self, columns: Array) -> Array:
        return transform(self._inverses, columns)

    def marginal_diagonal(self, smoother: Smoother) -> Array:
        explained = sandwich_diagonal(self._weighted_design, smoother.smoothed_cov[1:])
        return np.asarray(self._inverses.diagonal(0, 1, 2) - explained)

    def gradient(self, weights: Array, smoother: Smoother) -> Array:
        state_cov = smoother.smoothed_cov[1:]
        squares = weights[:, :, None] * weights[:, None, :]
        result: Array = (squares + sandwich(self._weighted_design, state_cov) - self._inverses) / 2
        return result


class DensePrecision(Precision):
    """One covariance for all times, inverted once.

    With P = R⁻¹ and m the missing sites of a time, R_t⁻¹ = P - P[:, m] P[m, m]⁻¹ P[m, :], and the
    log-determinant grows by log det P[m, m]. Where most sites are missing, the observed block of R
    is the smaller matrix, and is inverted instead.
    """

    def __init__(self, cov: Array, gaps: Gaps, design: Array) -> None:
        self._gaps, self._design = gaps, design
        self.inverse, logdet = invert_covariance(cov)
        self.logdets = logdet * gaps.mostly_observed
        self._blocks: list[tuple[GapGroup, Array]] = []
        for group in gaps.groups:
            source = cov if group.lists_observed else self.inverse
            blocks, logdets = invert_covariances(source.take(group.entries))
            self.logdets[group.times] += logdets[group.pattern]
            self._blocks.append((group, blocks))
        self.information = product(self.weighted_design, design)

    @cached_property
    def weighted_design(self) -> Array:
        """H'R_t⁻¹, (T, p, n)."""
        design, observed = self._design, self._gaps.observed
        if design.ndim == 2 and self._gaps.complete:
            return np.broadcast_to(design.T @ self.inverse, (len(observed), *design.T.shape))
        if design.ndim == 3:
            return self.solve(design.transpose(2, 0, 1) * observed).transpose(1, 0, 2)
        # The correction cancels whatever stands in the gaps, so one product serves all times.
        columns, solved = (
            np.repeat(rows[:, None, :], len(observed), axis=1)
            for rows in (design.T, design.T @ self.inverse)
        )
        return self._corrected(columns, solved).transpose(1, 0, 2)

    def solve(self, columns: Array) -> Array:
        solved = self._times_inverse(columns)
        return solved if self._gaps.complete else self._corrected(columns, solved)

    def _corrected(self, columns: Array, solved: Array) -> Array:
        """Turn `solved` from P times the columns into R_t⁻¹ times them, in place."""
        # Minus the conditional mean of the missing errors, which stands in for them.
        stand_ins = np.zeros(columns.shape)
        for group, blocks in self._blocks:
            if not group.lists_observed:
                _apply(group, blocks, solved, stand_ins)
        solved -= self._times_inverse(stand_ins)
        solved *= self._gaps.indicator
        for group, blocks in self._blocks:
            if group.lists_observed:
                _apply(group, blocks, columns, solved)
        return solved

    def marginal_diagonal(self, smoother: Smoother) -> Array:
        result: Array = self._gaps.mostly_observed[:, None] * self.inverse.diagonal()
        for group, blocks in self._blocks:
            if group.lists_observed:
                result.ravel()[group.cells] = blocks.diagonal(0, 1, 2)[group.pattern]
            else:
                rows = self.inverse[group.sites]
                result[group.times] -= (rows * (blocks @ rows)).sum(axis=1)[group.pattern]
        result -= sandwich_diagonal(self.weighted_design.mT, smoother.smoothed_cov[1:])
        return np.asarray(result * self._gaps.indicator)

    def explained(self, cross_cov: Array, times: Array) -> Array:
        """c'R_t⁻¹c for each row c of `cross_cov`, (m, n), at each of `times`: (len(times), m)."""
        weighted = cross_cov @ self.inverse
        complete = np.einsum("ij,ij->i", weighted, cross_cov)
        result: Array = self._gaps.mostly_observed[times, None] * complete
        for row, time in enumerate(times):
            if time in self._block_of_time:
                sites, block, lists_observed = self._block_of_time[time]
                if lists_observed:
                    result[row] = sandwich_diagonal(cross_cov[:, sites], block)
                else:
                    result[row] -= sandwich_diagonal(weighted[:, sites], block)
        return result

    def gradient(self, weights: Array, smoother: Smoother) -> Array:
        state_cov = smoother.smoothed_cov[1:]
        sites = weights.shape[1]
        total = weights.T @ weights - self._sum_of_inverses()
        if self._design.ndim == 2 and self._gaps.complete:
            total += sandwich(self.weighted_design[0].T, state_cov.sum(axis=0))
        else:
            spread = product(state_cov, self.weighted_design).reshape(-1, sites)
            total += self.weighted_design.reshape(-1, sites).T @ spread
        result: Array = total / 2
        return result

    @cached_property
    def _block_of_time(self) -> dict[int, tuple[Array, Array, bool]]:
        return {
            time: (group.sites[pattern], blocks[pattern], group.lists_observed)
            for group, blocks in self._blocks
            for time, pattern in zip(group.times, group.pattern, strict=True)
        }

    def _times_inverse(self, columns: Array) -> Array:
        return np.reshape(columns.reshape(-1, len(self.inverse)) @ self.inverse, columns.shape)

    def _sum_of_inverses(self) -> Array:
        total: Array = self._gaps.mostly_observed.sum() * self.inverse
        if not self._blocks:
            return total
        removed = np.zeros(total.shape)
        for group, blocks in self._blocks:
            counted = blocks * np.bincount(group.pattern)[:, None, None]
            target = total if group.lists_observed else removed
            np.add.at(target.ravel(), group.entries.ravel(), counted.ravel())
        total -= self.inverse @ removed @ self.inverse
        return total


def _apply(group: GapGroup, blocks: Array, columns: Array, out: Array) -> None:
    """Multiply the group's cells of `columns`, (c, T, n), by each time's block, into `out`."""
    per_time = blocks if len(blocks) in (1, len(group.times)) else blocks[group.pattern]
    listed = columns.reshape(len(columns), -1).take(group.cells, axis=1).transpose(1, 0, 2)
    out.reshape(len(out), -1)[:, group.cells] = product(listed, per_time).transpose(1, 0, 2)
