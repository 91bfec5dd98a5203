"""R's Newton search for (logtheta, logb), and a safeguarded one for when that breaks down."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from pystem._arrays import Array
from pystem.compat._covariance import EXPONENTIAL, ScaledCovariance
from pystem.linalg.stacks import invert_covariance

_MOST_STEPS = 49
_MOST_GRID_MOVES = 29
_SMALL_DETERMINANT = 1e-3
_GRID = np.log(np.linspace(0.01, 10, 10))
_TIED = 1e-11
_LONGEST_SAFE_STEP = 1.0
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class SpatialMisfit:
    """q = n log det Γ + tr(Γ⁻¹ W / σ²_ω), as a function of (logtheta, logb)."""

    gamma: ScaledCovariance
    scaled_scatter: Array
    n: int

    def __call__(self, point: Array) -> float:
        try:
            inverse, logdet = invert_covariance(self.gamma(point))
        except LinAlgError:
            return np.inf
        return self.n * logdet + float(np.vdot(inverse, self.scaled_scatter))

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """Gradient and Hessian. As in R, Γ's own derivatives are always the exponential's."""
        theta, b = np.exp(point)
        scaled = theta * self.gamma.dist
        slope = -EXPONENTIAL.log_range_slope(scaled, EXPONENTIAL(scaled))
        inverse = invert_covariance(self.gamma(point))[0]
        weighted = inverse @ self.scaled_scatter @ inverse
        # dq = tr(first dΓ), and d²q = tr(first d²Γ) + tr(second dΓ Γ⁻¹ dΓ).
        first, second = self.n * inverse - weighted, 2 * weighted - self.n * inverse
        gradient = np.array([np.vdot(first, slope), b * np.trace(first)])
        turned = slope @ inverse
        in_theta = np.vdot(first, slope * (1 - scaled)) + np.vdot(second, turned @ slope)
        mixed = b * np.vdot(second, turned)
        in_b = gradient[1] + b * b * np.vdot(second, inverse)
        return gradient, np.array([[in_theta, mixed], [mixed, in_b]])

    def best_nearby(self, point: Array) -> Array:
        """The minimum on a grid from 0.01 to 10 times the current θ and b."""
        logthetas, logbs = point[:, None] + _GRID
        misfits = np.column_stack([self._along_b(logtheta, logbs) for logtheta in logthetas])
        # Where θ is so large that it has no effect, R meets exact ties and takes the first. The
        # eigenvalues' rounding would break them, so the contenders are evaluated directly.
        least = misfits.min()
        rows, columns = np.nonzero(misfits <= least + _TIED * (abs(least) + self.n))
        contenders = np.column_stack([logthetas[columns], logbs[rows]])
        best: Array = contenders[0] if len(contenders) == 1 else min(contenders, key=self)
        return best

    def _along_b(self, logtheta: float, logbs: Array) -> Array:
        if self.gamma.is_custom:
            return np.array([self(np.array([logtheta, logb])) for logb in logbs])
        # b only shifts the eigenvalues, so one decomposition serves every b.
        values, vectors = np.linalg.eigh(self.gamma(np.array([logtheta, -np.inf])))
        spread = np.einsum("ij,ij->j", vectors, self.scaled_scatter @ vectors)
        shifted = values + np.exp(logbs)[:, None]
        misfits = (self.n * np.log(shifted) + spread / shifted).sum(axis=1)
        return np.where(np.isnan(misfits), np.inf, misfits)


Step = Callable[[SpatialMisfit, Array], tuple[Array, Array]]


def search(misfit: SpatialMisfit, point: Array, precision: float, step: Step) -> tuple[Array, int]:
    """Where the steps stop, and their number."""
    for count in range(1, _MOST_STEPS + 1):
        start, move = step(misfit, point)
        point = start + move
        if np.linalg.norm(move) < precision * np.linalg.norm(start):
            return point, count
    return point, _MOST_STEPS


def r_step(misfit: SpatialMisfit, point: Array) -> tuple[Array, Array]:
    """The point that R steps from, and its full Newton step; LinAlgError where R stops."""
    gradient, hessian = misfit.derivatives(point)
    for _ in range(_MOST_GRID_MOVES):
        if not np.linalg.det(hessian) <= _SMALL_DETERMINANT:
            break
        point = misfit.best_nearby(point)
        gradient, hessian = misfit.derivatives(point)
    if not np.linalg.cond(hessian, 1) < 1 / np.finfo(float).eps:
        raise LinAlgError("the Hessian for theta and sigma2eps is singular")
    return point, -np.linalg.solve(hessian, gradient)


def safe_step(misfit: SpatialMisfit, point: Array) -> tuple[Array, Array]:
    """A Newton step turned downhill, bounded, and halved until it lowers the misfit."""
    gradient, hessian = misfit.derivatives(point)
    if np.linalg.det(hessian) <= _SMALL_DETERMINANT:
        point = min(point, misfit.best_nearby(point), key=misfit)
        gradient, hessian = misfit.derivatives(point)
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    floor = np.maximum(np.abs(slopes) / _LONGEST_SAFE_STEP, _SMALL_DETERMINANT)
    move = -axes @ (slopes / np.maximum(np.abs(curvatures), floor))
    level = misfit(point)
    for _ in range(_MOST_HALVINGS):
        if misfit(point + move) < level:
            return point, move
        move /= 2
    return point, np.zeros(2)
