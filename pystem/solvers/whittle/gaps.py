"""The gaps of a table given its other cells, by conjugate gradients.

With Q the precision of the whole table and m its gaps, these have the covariance Q_mm⁻¹, and the
observed cells' covariance has the log-determinant of the whole table's plus that of Q_mm. The same
steps that solve for the gaps' means give, from a few random signs z, the draws Q_mm^-½ z and the
estimate z' log(Q_mm) z of that log-determinant (Ubaru, Chen and Saad, "Fast estimation of
tr(f(A)) via stochastic Lanczos quadrature"). Both are exact where the gaps are independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pystem._arrays import Array

_MOST_STEPS, _ROUNDING = 200, 1e-6
# A probe is done when its squared residual has this share of its first size.
_PROBED = 1e-3


class Solved(NamedTuple):
    """For a matrix A: A⁻¹ times each target, A^-½ times each probe z, and the mean z' log(A) z."""

    solutions: Array
    draws: Array
    logdet: float


def conjugate_gradients(
    times: Callable[[Array], Array], targets: Array, probes: Array, tolerances: Array
) -> Solved:
    """Solve with a positive definite A of about unit diagonal, in single precision.

    Parameters
    ----------
    times
        Multiplies rows (c, m) by A.
    targets, probes : (c, m)
    tolerances
        Each target b belongs to a square 1 - 2 b'x + x'A x, which the solution x minimises. It is
        done when its squared residual is below this share of what is left of that square.
    """
    residuals = np.vstack([targets, probes])
    norms = np.sqrt(np.vecdot(residuals, residuals))
    tolerances = np.append(tolerances, _PROBED * norms[len(targets) :] ** 2)
    active = np.flatnonzero(norms**2 > tolerances)
    left = np.ones(len(norms))
    residuals = (residuals[active] / norms[active, None]).astype(np.float32)
    solutions, directions = np.zeros((len(norms), targets.shape[1])), residuals.copy()
    squares = np.ones(len(active), np.float32)
    steps: list[list[tuple[float, float, Array]]] = [[] for _ in probes]
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        products = times(directions)
        bends = np.vecdot(directions, products)
        if not (bends > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        lengths = squares / bends
        solutions[active] += lengths[:, None] * directions
        following = residuals - lengths[:, None] * products
        ratios = np.vecdot(following, following) / squares
        for i in np.flatnonzero(active >= len(targets)):
            unit = residuals[i] / np.sqrt(squares[i])
            steps[active[i] - len(targets)].append((lengths[i], ratios[i], unit))
        left[active] -= (active < len(targets)) * lengths * squares * norms[active] ** 2
        squares = squares * ratios
        going = squares * norms[active] ** 2 > (tolerances * np.maximum(left, _ROUNDING))[active]
        directions = (following + ratios[:, None] * directions)[going]
        active, residuals, squares = active[going], following[going], squares[going]
    draws, logdet = np.zeros(probes.shape), 0.0
    for draw, norm, own in zip(draws, norms[len(targets) :], steps, strict=True):
        values, vectors, units = _lanczos(own)
        draw[:] = (norm * vectors @ (vectors[0] / np.sqrt(values))).astype(np.float32) @ units
        logdet += norm**2 * float(vectors[0] ** 2 @ np.log(values)) / len(probes)
    return Solved((norms[:, None] * solutions)[: len(targets)], draws, logdet)


def _lanczos(steps: list[tuple[float, float, Array]]) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of A in the basis of the unit residuals, and that basis."""
    lengths, ratios = np.array([step[:2] for step in steps], dtype=float).T
    diagonal = 1 / lengths + np.append(0.0, (ratios / lengths)[:-1])
    values, vectors = eigh_tridiagonal(diagonal, -(np.sqrt(ratios) / lengths)[:-1])
    if not values[0] > 0:
        raise np.linalg.LinAlgError("not positive definite")
    return values, vectors, np.array([step[2] for step in steps])
