"""The EM loop. No step that lowers the likelihood is ever taken.

The accelerated loop runs SQUAREM (Varadhan and Roland, "Simple and globally convergent methods for
accelerating the convergence of any EM algorithm"). A small EM gain does not show that the maximum
is near, least of all towards a boundary, so the loop finishes with quasi-Newton steps on the exact
score, preconditioned by the EM step (QN2 of Jamshidian and Jennrich, "Acceleration of the EM
algorithm by using quasi-Newton methods").
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pystem._arrays import Array

_HANDOVER_GAIN = 1.0
_MOST_SQUAREM_CYCLES = 12
_MOST_HALVINGS = 25
_LONGEST_MOVE = 2.0
_STEPS_PER_CONFIRMATION = 8
# If rounding blocks every step while more than this is promised, the fit has failed.
_BLOCKED_GAIN = 1e-3


class Point(Protocol):
    """The result of an E-step at `x`, a vector of unbounded, unit-free coordinates."""

    @property
    def x(self) -> Array: ...

    @property
    def llf(self) -> float: ...

    @property
    def em_step(self) -> Array:
        """The change to `x` that the M-step makes."""

    @property
    def score(self) -> Array:
        """The derivative of `llf` in `x`."""


P = TypeVar("P", bound=Point)
P_co = TypeVar("P_co", bound=Point, covariant=True)


class LikelihoodSurface(Protocol[P_co]):
    """A likelihood to maximise."""

    @property
    def size(self) -> int:
        """The number of observations."""

    def evaluate(self, x: Array) -> P_co | None:
        """Run the E-step; None where `x` is not a valid model."""


@dataclass(frozen=True)
class Outcome(Generic[P]):
    """Where the loop stopped and why. `llf_path` begins at the start."""

    point: P
    llf_path: list[float]
    converged: bool
    reason: str


def run_em(
    problem: LikelihoodSurface[P],
    start: P,
    *,
    maxiter: int,
    tol: float,
    accelerate: bool = True,
    stop: Callable[[P, P], str | None] | None = None,
    report: Callable[[P], None] | None = None,
) -> Outcome[P]:
    """The last point of EM, once the log-likelihood left to gain is estimated to be below `tol`.

    `stop` replaces that rule: given the last two points, it returns the reason to stop, or None.
    `report` is called after each iteration.
    """
    point, path = start, [start.llf]
    if not len(start.x):
        return Outcome(point, path, True, "no parameter needs iterating")
    steps = (_accelerated if accelerate else _plain)(problem, start)
    del start  # Each point holds a smoother's output.
    for _ in range(maxiter):
        previous = point
        point, remaining = next(steps)
        if point is previous:
            converged = remaining < max(tol, _BLOCKED_GAIN)
            verdict = "within rounding of the maximum" if converged else "short of a maximum"
            return Outcome(point, path, converged, f"no step raises the likelihood, {verdict}")
        path.append(point.llf)
        if report is not None:
            report(point)
        if stop is not None and (reason := stop(previous, point)):
            return Outcome(point, path, True, reason)
        if stop is None and remaining < tol:
            return Outcome(point, path, True, f"the maximum was reached, to an estimated {tol:g}")
    return Outcome(point, path, False, f"the limit of {maxiter} iterations (maxiter) was reached")


# Each scheme yields its next point (the same one if stuck) and the gain that it thinks remains.


def _plain(problem: LikelihoodSurface[P], point: P) -> Iterator[tuple[P, float]]:
    last_gain = np.nan
    while True:
        reached = _em_update(problem, point)
        gain = reached.llf - point.llf
        if reached is point:
            yield point, float(point.score @ point.em_step)
        # EM's gains shrink geometrically, so the rest of them sum to this (Aitken).
        remaining = gain / (1 - gain / last_gain) if gain < last_gain else np.inf
        point, last_gain = reached, gain
        yield point, remaining


def _accelerated(problem: LikelihoodSurface[P], point: P) -> Iterator[tuple[P, float]]:
    longest = 4.0
    for _ in range(_MOST_SQUAREM_CYCLES):
        llf = point.llf
        point, longest = _squarem_cycle(problem, point, longest)
        if point.llf > llf:
            yield point, np.inf
        if point.llf - llf < _HANDOVER_GAIN:
            break
    finish = _quasi_newton(problem, point)
    del point  # It holds a smoother's output.
    yield from finish


def _em_update(problem: LikelihoodSurface[P], point: P) -> P:
    """The EM step, shortened if an inexact M-step overshoots; `point` if that does not help."""
    for halvings in range(4):
        candidate = problem.evaluate(point.x + point.em_step / 2**halvings)
        if candidate is not None and candidate.llf > point.llf:
            return candidate
    return point


def _squarem_cycle(problem: LikelihoodSurface[P], point: P, longest: float) -> tuple[P, float]:
    once = _em_update(problem, point)
    if once is point:
        return point, longest
    first = once.x - point.x
    bend = once.em_step - first
    length = float(np.sqrt(first @ first / max(bend @ bend, 1e-300)))
    length = min(max(length, 1.0), longest)
    leap = problem.evaluate(point.x + 2 * length * first + length**2 * bend)
    if leap is not None and leap.llf > once.llf:
        return leap, 4 * longest if length == longest else longest
    # A leap that overshoots in the fast directions is often repaired by one more step.
    if leap is not None and (settled := _em_update(problem, leap)).llf > once.llf:
        return settled, longest
    return _em_update(problem, once), max(longest / 4, 4.0)


class _Correction:
    """The sum of m p' + p m' over moves m and their partners p. The matrix could be n x n."""

    def __init__(self) -> None:
        self.moves: list[Array] = []
        self.partners: list[Array] = []

    def times(self, vector: Array) -> Array:
        if not self.moves:
            return np.zeros(len(vector))
        moves, partners = np.array(self.moves), np.array(self.partners)
        result: Array = (partners @ vector) @ moves + (moves @ vector) @ partners
        return result


def _quasi_newton(problem: LikelihoodSurface[P], point: P) -> Iterator[tuple[P, float]]:
    def preconditioned(at: P) -> Array:
        # The second term reaches directions in which EM cannot move, such as M when Σ_η = 0.
        step: Array = at.em_step + at.score * (0.01 / problem.size)
        return step

    # The inverse Hessian is EM's own, plus this correction for the missing information.
    correction = _Correction()
    promised_before, prospects = np.inf, []
    while True:
        direction = preconditioned(point) + correction.times(point.score)
        if correction.moves and np.abs(direction).max() > 10 * _LONGEST_MOVE:
            # It has blown up along a flat coordinate, and would shrink the step in all the others.
            correction = _Correction()
            continue
        reached = _line_search(problem, point, direction)
        if reached is point and correction.moves:
            promised_before = min(promised_before, abs(float(point.score @ direction)))
            correction = _Correction()
            continue
        if reached is point and not point.score @ direction > 0:
            # On a curved ridge a whole EM step can gain although it sets out downhill.
            direction = point.score / problem.size
            reached = _line_search(problem, point, direction)
        if reached is point:
            yield point, min(promised_before, abs(float(point.score @ direction)))
            continue
        move, turn = reached.x - point.x, point.score - reached.score
        curvature = move @ turn
        if curvature > 0:
            expected = preconditioned(point) - preconditioned(reached) + correction.times(turn)
            weight = 1 + turn @ expected / curvature
            correction.moves.append(move)
            correction.partners.append((weight * move / 2 - expected) / curvature)
        gain, point = reached.llf - point.llf, reached
        onward = preconditioned(point) + correction.times(point.score)
        promised = abs(float(point.score @ onward))
        promised_before = promised
        # A long finish means a flat ridge, where one small step proves little.
        prospects.append(max(gain, promised))
        yield point, max(prospects[-1 - len(prospects) // _STEPS_PER_CONFIRMATION :])


def _line_search(problem: LikelihoodSurface[P], point: P, direction: Array) -> P:
    slope = float(point.score @ direction)
    if not slope > 0:
        return point
    longest = _LONGEST_MOVE / np.abs(direction).max()
    length = min(1.0, longest)
    for _ in range(_MOST_HALVINGS):
        best = problem.evaluate(point.x + length * direction)
        if best is not None and best.llf > point.llf + 1e-4 * length * slope:
            break
        if length * slope < 1e-15 * abs(point.llf):
            return point
        # The top of the parabola through what is known, within safe bounds.
        shortfall = np.inf if best is None else length * slope - (best.llf - point.llf)
        length *= min(max(length * slope / (2 * shortfall), 0.1), 0.5)
    else:
        return point
    # Where the slope has hardly changed, the step was far too short.
    while 1 <= length < longest / 4 and best.score @ direction > 0.9 * slope:
        length *= 4
        further = problem.evaluate(point.x + length * direction)
        if further is None or further.llf <= best.llf:
            break
        best = further
    return best
