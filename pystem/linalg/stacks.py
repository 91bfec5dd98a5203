"""Linear algebra on stacks of matrices, (..., p, q), and on single covariance matrices."""

import numpy as np
from scipy.linalg import lapack

from pystem._arrays import Array
from pystem._runtime import blas_threads_for

# From this order on, a LAPACK call per matrix beats NumPy's loop over the stack.
_LARGE_ORDER = 24
_CHUNK = 2**21


def product(left: Array, right: Array) -> Array:
    """``left @ right``. With an inner size of one, broadcasting is several times as fast."""
    result: Array = left * right if left.shape[-1] == 1 else left @ right
    return result


def last_axis_times(left: Array, right: Array) -> Array:
    """Sums over the last axes of two arrays, as one matrix product: (*left's others, *right's)."""
    return np.tensordot(left, right, (-1, -1))


def sandwich(outer: Array, inner: Array) -> Array:
    """``outer @ inner @ outer'``."""
    return product(product(outer, inner), outer.mT)


def sandwich_diagonal(outer: Array, inner: Array) -> Array:
    """The diagonals of ``outer @ inner @ outer'``, without forming it."""
    if outer.ndim == 2 and inner.ndim == 3 and 1 < outer.shape[1] < len(inner):
        # One matrix product, and no (T, n, p) temporary.
        used = np.flatnonzero(outer.any(axis=0))
        squares = (outer[:, used, None] * outer[:, None, used]).reshape(len(outer), -1)
        return np.asarray(inner[:, used[:, None], used].reshape(len(inner), -1) @ squares.T)
    result: Array = np.einsum("...ij,...ij->...i", product(outer, inner), outer)
    return result


def transform(matrices: Array, vectors: Array) -> Array:
    """Each row of `vectors`, (T, q), times one (p, q) matrix or its own of (T, p, q)."""
    if matrices.ndim == 2:
        result: Array = vectors @ matrices.T
        return result
    return product(matrices, vectors[..., None])[..., 0]


def symmetrized(matrices: Array) -> Array:
    """The matrices without the asymmetry that rounding leaves."""
    return matrices if matrices.shape[-1] == 1 else (matrices + matrices.mT) / 2


def inverse(matrices: Array) -> Array:
    """The inverse of each matrix."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def invert_covariance(cov: Array) -> tuple[Array, float]:
    """Inverse and log-determinant of one matrix; LinAlgError unless it is positive definite."""
    factor, failed = lapack.dpotrf(cov.T, lower=True, clean=True)
    pivots = factor.diagonal()
    # A pivot at rounding level is a singular matrix that happened to pass.
    if failed or not (pivots * pivots > 1e-14 * cov.diagonal()).all():
        raise np.linalg.LinAlgError("not positive definite")
    logdet = 2 * float(np.log(pivots).sum())
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    full = np.add(lower, lower.T, order="C")
    full.flat[:: len(full) + 1] /= 2
    return full, logdet


def invert_covariances(covs: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants of a stack, (count, p, p), of positive definite matrices."""
    if covs.shape[-1] < _LARGE_ORDER:
        pivots = np.linalg.cholesky(covs).diagonal(axis1=1, axis2=2)
        return inverse(covs), 2 * np.log(pivots).sum(axis=1)
    inverses, logdets = np.empty(covs.shape), np.empty(len(covs))
    with blas_threads_for(covs.shape[-1]):
        for i, cov in enumerate(covs):
            inverses[i], logdets[i] = invert_covariance(cov)
    return inverses, logdets


def covariance_factor(cov: Array) -> Array:
    """Lower-triangular L with L L' = cov, for matrices that may be singular."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(cov)
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        return np.asarray(np.linalg.qr(root.mT, mode="r")).mT


def is_covariance(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive semi-definite, up to rounding and in any units."""
    variances = matrix.diagonal()
    if (variances < 0).any() or matrix[variances == 0].any():
        return False
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > -1e-10)


def is_diagonal(matrix: Array) -> bool:
    """Whether every entry off the diagonal is zero."""
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def time_chunks(times: int, floats_per_time: int) -> list[slice]:
    """Consecutive times, in runs whose temporary arrays stay near 16 MB."""
    depth = max(1, _CHUNK // max(floats_per_time, 1))
    return [slice(start, min(start + depth, times)) for start in range(0, times, depth)]
