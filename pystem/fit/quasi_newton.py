"""Quasi-Newton steps in a trust region, on the exact score and the average information.

The average information is the curvature only where the model is true. Near the maximum, the last
steps' changes of score correct it (BFGS). The trust region keeps flat directions still.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.optimize import brentq

from pystem._arrays import Array
from pystem.fit.em import LikelihoodSurface, Outcome, Point

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.5, 4.0, 1e-7
# A step that gains more than this has left the region whose curvature it measured.
_LOCAL_GAIN = 1.0
_REMEMBERED_STEPS = 6
# If rounding blocks every step while more than this is promised, the fit has failed.
_BLOCKED_GAIN = 1e-2


class CurvedPoint(Point, Protocol):
    """A point that knows its curvature."""

    @property
    def information(self) -> Array:
        """A positive semi-definite estimate of minus the Hessian of `llf` in `x`."""


P = TypeVar("P", bound=CurvedPoint)


class CurvedProblem(LikelihoodSurface[P], Protocol[P]):
    """A problem that judges the steps between its points."""

    def gain(self, start: P, end: P) -> float:
        """The rise of the log-likelihood."""


def run_quasi_newton(
    problem: CurvedProblem[P],
    point: P,
    *,
    maxiter: int,
    tol: float,
    report: Callable[[P], None] | None = None,
) -> Outcome[P]:
    """The first point from which no step of length 1 promises to add `tol` to the objective."""
    path, radius = [point.llf], _FIRST_RADIUS
    steps: list[tuple[Array, Array]] = []
    while len(point.x):
        curvature = _corrected(point.information, steps[-_REMEMBERED_STEPS:])
        remaining = _best_step(point.score, curvature, 1.0)[1]
        if remaining >= tol and len(path) > maxiter:
            reason = f"the limit of {maxiter} iterations (maxiter) was reached"
            return Outcome(point, path, False, reason)
        reached = None
        if remaining >= tol:
            reached, radius = _advance(problem, point, curvature, radius, tol)
        if reached is None and remaining < tol:
            return Outcome(point, path, True, f"the maximum was reached, to an estimated {tol:g}")
        if reached is None:
            converged = _best_step(point.score, curvature, 0.1)[1] < _BLOCKED_GAIN
            verdict = "within rounding of the maximum" if converged else "short of a maximum"
            return Outcome(point, path, converged, f"no step raises the likelihood, {verdict}")
        if reached.llf - point.llf < _LOCAL_GAIN:
            steps.append((reached.x - point.x, point.score - reached.score))
        point = reached
        path.append(point.llf)
        if report is not None:
            report(point)
    return Outcome(point, path, True, "no parameter needs iterating")


def promised_gain(point: CurvedPoint) -> float:
    """What the best step of length 1 would add to the log-likelihood, by the point's curvature."""
    return _best_step(point.score, point.information, 1.0)[1]


def _advance(
    problem: CurvedProblem[P], point: P, curvature: Array, radius: float, tol: float
) -> tuple[P | None, float]:
    """A better point, if any step finds one, and the next radius."""
    while radius > _SMALLEST_RADIUS:
        step, promised = _best_step(point.score, curvature, radius)
        reached, length = problem.evaluate(point.x + step), float(np.linalg.norm(step))
        gain = -np.inf if reached is None else problem.gain(point, reached)
        if gain < promised / 4:
            radius = length / 3
        elif gain > 0.7 * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if gain > 0:
            return reached, radius
        if promised < tol / 10:
            break
    return None, radius


def _corrected(information: Array, steps: list[tuple[Array, Array]]) -> Array:
    """The information after Powell's damped BFGS update for each (move, fall of the score)."""
    for move, fall in steps:
        expected = information @ move
        assumed, seen = move @ expected, move @ fall
        if assumed > 0:
            share = 1.0 if seen > 0.2 * assumed else 0.8 * assumed / (assumed - seen)
            fall = share * fall + (1 - share) * expected
            information = information + np.outer(fall, fall) / (move @ fall)
            information -= np.outer(expected, expected) / assumed
    return information


def _best_step(score: Array, curvature: Array, radius: float) -> tuple[Array, float]:
    """The best step within `radius` on the quadratic model, and the gain that it promises."""
    values, vectors = np.linalg.eigh(curvature)
    values, rotated = np.maximum(values, 1e-12), vectors.T @ score
    damping = 0.0
    if np.linalg.norm(rotated / values) > radius:
        most = 2 * np.linalg.norm(rotated) / radius
        damping = brentq(lambda d: 1 / np.linalg.norm(rotated / (values + d)) - 1 / radius, 0, most)
    moves = rotated / (values + damping)
    return vectors @ moves, float(moves @ (rotated - values * moves / 2))
