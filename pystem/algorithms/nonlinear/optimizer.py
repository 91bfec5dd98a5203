"""The maximum of a log-likelihood that has no derivatives, and the covariance of its estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3

from pystem._arrays import Array
from pystem.linalg.inverse import determined_inverse

# The next three are in standard errors, or near enough: see `_widths`.
_GRADIENT_STEP = 1e-4
_HESSIAN_STEP = 0.02
_FLAT_SLOPE = 1e-3
_FLAT_CURVATURE = 1e-5
_SADDLE_CURVATURE = 1e-3
_MOST_RESCALINGS = 6
_FIRST_SHRINKAGE = 10


def maximize(
    height: Callable[[Array], float],
    point: Array,
    llf: float,
    lower: Array,
    upper: Array,
    maxiter: int,
) -> tuple[Array, float, bool, int, Array, Array]:
    """Climb by L-BFGS-B from `point`, at height `llf`, in units that are measured afresh.

    Returns the point and its height, whether it converged, the iterations, flags for the
    parameters that are inside their limits, and their covariance.
    """
    iterations, converged = 0, False
    # The first climb keeps each sign: beyond 0 lie negative variances, and mirror-image peaks.
    box = (
        np.where(point > 0, np.maximum(lower, point / _FIRST_SHRINKAGE), lower),
        np.where(point < 0, np.minimum(upper, point / _FIRST_SHRINKAGE), upper),
    )
    for _ in range(_MOST_RESCALINGS):
        widths = _widths(height, point, llf, lower, upper)
        found, box = _climb(height, point, llf, widths, box, maxiter - iterations), (lower, upper)
        point, llf = np.clip(point + found.x * widths, lower, upper), llf - found.fun
        iterations += found.nit
        room = np.where(found.jac > 0, point - lower, upper - point) / widths
        converged = bool(-found.fun < 1e-4 and np.minimum(np.abs(found.jac), room).max() < 0.02)
        inside = np.minimum(point - lower, upper - point) > 2 * _HESSIAN_STEP * widths
        information = _information(height, point, widths, inside) if converged else None
        if information is not None:
            # The slope is level at a saddle too, as where a parameter's sign has no effect.
            values, vectors = np.linalg.eigh(information)
            move = vectors[:, 0] * np.sign(vectors[:, 0].sum() or 1) * widths
            for side in (0.5, -0.5) if values[0] < -_SADDLE_CURVATURE else ():
                other = np.clip(point + side * move, lower, upper)
                if (reached := height(other)) > llf + 1e-4:
                    point, llf, converged, information = other, reached, False, None
                    break
        if converged or iterations >= maxiter:
            break

    if information is None:
        information = _information(height, point, widths, inside)
    curved = information.diagonal() > _FLAT_CURVATURE
    known, inverse = determined_inverse(information, curved, _FLAT_CURVATURE)
    cov = np.where(np.outer(known, known), inverse * np.outer(widths, widths), np.nan)
    return point, llf, converged, iterations, inside, cov


def _widths(
    height: Callable[[Array], float], point: Array, llf: float, lower: Array, upper: Array
) -> Array:
    """For each parameter, a move that bends the log-likelihood about as one standard error does."""
    widths = np.where(point == 0, 0.1, np.abs(point) / 10)
    for i, unit in enumerate(np.eye(len(point))):
        sign, room = max((1, upper[i] - point[i]), (-1, point[i] - lower[i]), key=lambda x: x[1])
        for _ in range(12):
            widths[i] = min(widths[i], room / 2)
            near, far = (height(point + sign * k * widths[i] * unit) for k in (1, 2))
            bend = abs(llf - 2 * near + far) if np.isfinite([near, far]).all() else 100.0
            if 0.25 < bend < 4 or (bend < 4 and widths[i] == room / 2):
                break
            widths[i] /= np.clip(np.sqrt(bend), 0.03, 30)
    return widths


def _climb(
    height: Callable[[Array], float],
    point: Array,
    llf: float,
    widths: Array,
    limits: tuple[Array, Array],
    maxiter: int,
) -> Any:
    def loss(x: Array) -> float:
        # Where the model breaks down, a finite wall lets the line search back off.
        return min(llf - height(point + x * widths), 1e3 + abs(llf))

    return minimize(
        loss,
        np.zeros(len(point)),
        method="L-BFGS-B",
        bounds=((np.array(limits) - point) / widths).T,
        options={"maxiter": maxiter, "eps": _GRADIENT_STEP, "gtol": _FLAT_SLOPE, "ftol": 1e-12},
    )


def _information(
    height: Callable[[Array], float], point: Array, widths: Array, inside: Array
) -> Array:
    """Minus the Hessian, in units of the `widths`; 0 for the parameters that are not `inside`."""
    moves, information = np.diag(widths)[inside], np.zeros((len(point), len(point)))
    if inside.any():
        with np.errstate(invalid="ignore"):
            hessian = approx_hess3(
                np.zeros(len(moves)), lambda x: height(point + x @ moves), _HESSIAN_STEP
            )
        information[np.ix_(inside, inside)] = -np.where(np.isfinite(hessian), hessian, 0)
    return information
