"""The field model's whole path as a function of independent standard normals.

The log-likelihood of each cell's linear predictor is split into a quadratic and a remainder. Under
the quadratic, the path u and the coefficients β are jointly normal, with a block tridiagonal
precision that β borders. Its banded Cholesky factor maps normals z to (u, β), and

    p(parameters, z | y)  ∝  prior · exp(log_evidence) · N(z; 0, I) · exp(remainder).

For Gaussian data the remainder is 0, and `log_evidence` is the exact likelihood. The Kalman
smoother gives the same moments, but not this map and its transpose, which the sampler needs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pystem._arrays import Array


@dataclass(frozen=True)
class CellQuadratic:
    """The log-likelihood `evidence` η - `curvature` η² / 2 of each cell, (T, n)."""

    evidence: Array
    curvature: Array

    def at(self, predictor: Array) -> float:
        """Its sum over the cells."""
        return float(np.vdot(predictor, self.evidence - self.curvature * predictor / 2))

    def blurred(self, nugget: float) -> tuple["CellQuadratic", float]:
        """The same for η less an independent normal term, and the constant that this leaves."""
        growth = 1 + nugget * self.curvature
        constant = np.sum(nugget * self.evidence**2 / growth - np.log(growth)) / 2
        return CellQuadratic(self.evidence / growth, self.curvature / growth), float(constant)


class WhitenedField:
    """The normal posterior of (u, β), with u_0 = 0 and a prior mean of 0 for β.

    Parameters
    ----------
    quadratic : CellQuadratic
    exog : (T, n, k)
    persistence : float
    innovation, coefficients : (matrix, float)
        The prior precision of an innovation and of β, each with its log-determinant.
    nugget : float
        The variance of an independent term in the linear predictor. If it is positive, z holds a
        second normal for each cell.

    Attributes
    ----------
    log_evidence : float
        The logarithm of the prior mean of exp(quadratic).
    size : int
        The length of z.
    """

    def __init__(
        self,
        quadratic: CellQuadratic,
        exog: Array,
        persistence: float,
        innovation: tuple[Array, float],
        coefficients: tuple[Array, float],
        nugget: float = 0.0,
    ) -> None:
        self._shape, self._cells = exog.shape[:2], quadratic.evidence.size
        self._exog, self._nugget = exog.reshape(self._cells, -1), nugget
        self._kept = 1 / (1 + nugget * quadratic.curvature.ravel()) if nugget else np.ones(1)
        signal, constant = quadratic.blurred(nugget) if nugget else (quadratic, 0.0)
        self._evidence = signal.evidence.ravel()
        self._factor = _banded_factor(innovation[0], persistence, signal.curvature)

        weighted = self._exog * signal.curvature.reshape(-1, 1)
        solved = self._solve(np.column_stack([self._evidence, weighted]), "N")
        self._border = solved[:, 1:]
        corner = coefficients[0] + weighted.T @ self._exog - self._border.T @ self._border
        self._corner = np.linalg.cholesky(corner)
        self._inverse_corner = np.linalg.inv(self._corner)
        rest = self._evidence @ self._exog - solved[:, 0] @ self._border
        self._centre = np.concatenate([solved[:, 0], self._inverse_corner @ rest])

        logdet = 2 * (np.log(self._factor[0]).sum() + np.log(self._corner.diagonal()).sum())
        logdet -= len(exog) * innovation[1] + coefficients[1]
        self.log_evidence = constant + float(self._centre @ self._centre - logdet) / 2
        self.size = len(self._centre) + (self._cells if nugget else 0)

    def color(self, normals: Array) -> tuple[Array, Array, Array]:
        """β, the field x = G β + u, and the linear predictor: (k,), (T, n) and (T, n)."""
        white = self._centre + normals[: len(self._centre)]
        beta = white[self._cells :] @ self._inverse_corner
        path = self._solve((white[: self._cells] - self._border @ beta)[:, None], "T")[:, 0]
        predictor = field = path + self._exog @ beta
        if self._nugget:
            own = np.sqrt(self._nugget * self._kept) * normals[len(white) :]
            predictor = self._kept * field + self._nugget * self._evidence + own
        return beta, field.reshape(self._shape), predictor.reshape(self._shape)

    def whiten(self, beta: Array, field: Array, predictor: Array) -> Array:
        """The inverse of `color`."""
        path = field.ravel() - self._exog @ beta
        white = blas.dtbmv(len(self._factor) - 1, self._factor, path, lower=1, trans=1)
        normals = np.concatenate([white + self._border @ beta, beta @ self._corner]) - self._centre
        if not self._nugget:
            return np.asarray(normals)
        own = predictor.ravel() - self._kept * field.ravel() - self._nugget * self._evidence
        return np.concatenate([normals, own / np.sqrt(self._nugget * self._kept)])

    def pull_back(self, slope: Array) -> Array:
        """The gradient in z of a function whose gradient in the linear predictor is `slope`."""
        by_field = slope.ravel() * self._kept
        by_path = self._solve(by_field[:, None], "N")[:, 0]
        parts = [by_path, self._inverse_corner @ (by_field @ self._exog - by_path @ self._border)]
        if self._nugget:
            parts.append(np.sqrt(self._nugget * self._kept) * slope.ravel())
        return np.concatenate(parts)

    def _solve(self, columns: Array, transposed: str) -> Array:
        solved: Array = lapack.dtbtrs(self._factor, columns, uplo="L", trans=transposed)[0]
        return solved


def _banded_factor(precision: Array, persistence: float, curvature: Array) -> Array:
    """The lower Cholesky factor of u's posterior precision, in LAPACK's band storage (2n, T n)."""
    times, sites = curvature.shape
    column = np.arange(sites)[:, None]
    rows, zero = column + np.arange(2 * sites), np.zeros_like(precision)
    usual = np.vstack([(1 + persistence**2) * precision, -persistence * precision, zero])
    band = np.empty((times, sites, 2 * sites))
    band[:-1], band[-1] = usual[rows, column], np.vstack([precision, zero, zero])[rows, column]
    band[..., 0] += curvature
    factor, failed = lapack.dpbtrf(band.reshape(times * sites, -1).T, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return np.asarray(factor)
