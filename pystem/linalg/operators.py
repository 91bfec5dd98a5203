"""Covariance matrices that know their structure: diagonal, dense, or of low rank.

A solver asks such an operator for products and for gradients, and each structure does no more work
than it must. A process's covariance over space and time is the Kronecker product of one of these
with its covariance in time, which `pystem.solvers.terms.Term` applies without forming it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import covariance_factor

# A variable that the others explain up to this share of its variance adds nothing to them.
_EXPLAINED = 1e-12


class CovarianceOperator(Protocol):
    """A symmetric matrix S, (q, q), of which only the entries that can differ from 0 are held.

    A gradient in S is needed at those entries only, so it has the shape of `values` too.
    """

    @property
    def values(self) -> Array:
        """The entries that are held: (q, q), or (q,) for a diagonal."""

    def with_values(self, values: Array) -> "CovarianceOperator":
        """A matrix of the same structure with other entries, such as a derivative of S."""

    def dense(self) -> Array:
        """S as an array (q, q)."""

    def times(self, columns: Array) -> Array:
        """S times columns (..., q, c)."""

    def factor(self, pivoted: bool = True) -> "CovarianceOperator":
        """R, (q, rank), with R R' = S. Unless `pivoted`, it is square and lower triangular."""

    def kriging_weights(self, cross: Array) -> Array:
        """``cross @ S⁻¹``, (m, q), for the covariances `cross` of m others. S may be singular."""

    def restricted(self, matrices: Array) -> Array:
        """The entries of matrices (..., q, q) at the positions of `values`."""

    def outer_sum(self, columns: Array) -> Array:
        """Σ x x' over all the columns x of an array (..., q, c), at the positions of `values`."""

    def projected(self, rows: Sparse, matrix: Array) -> Array:
        """B' M B at the positions of `values`, for sparse `rows` B, (N, q), and a symmetric M."""


@dataclass(frozen=True, eq=False)
class DiagonalCovariance:
    """The `CovarianceOperator` of uncorrelated variables, whose variances are `values`, (q,)."""

    values: Array

    def with_values(self, values: Array) -> "DiagonalCovariance":
        return DiagonalCovariance(values)

    def dense(self) -> Array:
        return np.diag(self.values)

    def times(self, columns: Array) -> Array:
        return np.asarray(self.values[:, None] * columns)

    def factor(self, pivoted: bool = True) -> "DiagonalCovariance":
        return DiagonalCovariance(np.sqrt(self.values))

    def kriging_weights(self, cross: Array) -> Array:
        return np.divide(cross, self.values, out=np.zeros_like(cross), where=self.values > 0)

    def restricted(self, matrices: Array) -> Array:
        return matrices.diagonal(axis1=-2, axis2=-1)

    def outer_sum(self, columns: Array) -> Array:
        return np.asarray(np.vecdot(columns, columns).reshape(-1, len(self.values)).sum(axis=0))

    def projected(self, rows: Sparse, matrix: Array) -> Array:
        row = np.arange(len(matrix)).repeat(np.diff(rows.indptr))
        own = (rows.T @ matrix)[rows.indices, row] * rows.data
        return np.bincount(rows.indices, own, len(self.values))


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """The `CovarianceOperator` with no known zeros, whose entries are `values`, (q, q)."""

    values: Array

    def with_values(self, values: Array) -> "DenseCovariance":
        return DenseCovariance(values)

    def dense(self) -> Array:
        return self.values

    def times(self, columns: Array) -> Array:
        return np.asarray(self.values @ columns)

    def factor(self, pivoted: bool = True) -> "DenseCovariance":
        return DenseCovariance(self._low_rank.factor if pivoted else covariance_factor(self.values))

    def kriging_weights(self, cross: Array) -> Array:
        return self._low_rank.weights(self._low_rank.whiten(cross))

    def restricted(self, matrices: Array) -> Array:
        return matrices

    def outer_sum(self, columns: Array) -> Array:
        rows = np.moveaxis(columns, -2, 0).reshape(len(self.values), -1)
        return np.asarray(rows @ rows.T)

    def projected(self, rows: Sparse, matrix: Array) -> Array:
        return np.asarray(rows.T @ (rows.T @ matrix).T)

    @cached_property
    def _low_rank(self) -> "PivotedFactor":
        return PivotedFactor(self.values)


class PivotedFactor:
    """The low-rank form R R' of a covariance (q, q) that may be singular, by pivoted Cholesky.

    The q variables are then R z, for `rank` independent standard normals z. A variable adds no
    column if the others explain it up to rounding, which is judged against `variances`. By default
    those are the covariance's own diagonal.

    Attributes
    ----------
    factor : (q, rank)
        R.
    pivots : (rank,) of int
        The variables that determine all the others.
    """

    def __init__(self, cov: Array, variances: Array | None = None) -> None:
        scale = np.sqrt(cov.diagonal() if variances is None else variances)
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        factor, order, rank = np.zeros((len(cov), 0)), np.arange(1, len(cov) + 1), 0
        if scale.any():
            scaled = cov * np.outer(inverse, inverse)
            factor, order, rank, _ = lapack.dpstrf(scaled.T, _EXPLAINED, lower=1, overwrite_a=1)
        self.pivots = order[:rank] - 1
        self.factor = np.empty((len(cov), rank))
        self.factor[order - 1] = np.tril(factor[:, :rank]) * scale[order - 1, None]
        self._triangle = self.factor[self.pivots]

    def whiten(self, cross: Array) -> Array:
        """The covariances (m, rank) with z of m values that have `cross`, (m, q), with R z."""
        return self._solve(cross[:, self.pivots], "N")

    def weights(self, loadings: Array) -> Array:
        """Weights W, (m, q), on the variables, for which W R equals `loadings`, (m, rank)."""
        weights = np.zeros((len(loadings), len(self.factor)))
        weights[:, self.pivots] = self._solve(loadings, "T")
        return weights

    def _solve(self, rows: Array, trans: str) -> Array:
        if not rows.size:
            return rows
        solved = solve_triangular(self._triangle, rows.T, trans, lower=True, check_finite=False)
        return np.asarray(solved.T)
