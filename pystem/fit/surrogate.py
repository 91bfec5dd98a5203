"""The maximum of an expensive likelihood, by way of a cheap one that is close to it.

The cheap likelihood's maximum is the start. There the exact score is computed, and the difference
between the two scores is added to the cheap likelihood as a slope. That *corrected* likelihood has
the exact one's value and score, and nearly its shape, also along flat and curved ridges. Its
maximum is the next point, so each exact run pays for many cheap steps.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.fit.em import Outcome
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.objective import Objective
from pystem.fit.options import Start
from pystem.fit.profile import EStep, ProfileLikelihood
from pystem.fit.quasi_newton import run_quasi_newton

# The most steps on each of EM's bounds, and on the cheap likelihood itself.
_STEPS_ON_BOUNDS, _STEPS = (4, 25, 25, 25), 60
# The two maxima lie some tenths of a unit of log-likelihood apart, so finer steps are lost.
_TOLERANCE, _SETTLED = 0.03, 0.1
# The cheap likelihood cannot say which of two points is the better if it differs by less than the
# first, or for two distant peaks by less than the second.
_UNSURE, _UNSURE_OF_PEAKS = 2.0, 10.0
_CORRECTED_STEPS, _MOST_CORRECTIONS = 25, 8
# Coordinates are of order 1. The correction is trusted this far, and its slope fades on that scale.
_REACH = 2.0
# A correction is taken to leave at least this share of its gain.
_LEAST_LEFT = 0.01
# Other starts: the persistences of every first and second part, and the factors on their ranges.
_RIVALS = (((0.98, 0.98), (0.1, 0.1)), ((0.98, 0.2), (2.0, 0.1)), ((0.2, 0.98), (0.1, 2.0)))


class Surrogate(NamedTuple):
    """A cheap approximation to a model's likelihood.

    Each call of `bound` gives a likelihood that is cheaper still, and smooth: EM's lower bound on
    `likelihood`, which touches it at the first parameters that it is given.
    """

    likelihood: ModelLikelihood[Any, Any]
    bound: Callable[[], ModelLikelihood[Any, Any]]


@dataclass(frozen=True)
class Guide:
    """Finds starts for the `free` parameters on a `surrogate`. Its points lie on one of the bounds.

    A method returns None where the surrogate has no value.
    """

    surrogate: Surrogate
    free: Array
    objective: Objective[Any]

    def start(self, params: Array, given: Start, exact: ModelLikelihood[Any, Any]) -> EStep | None:
        """The point for the first exact run. `params` hold the start that was `given`, if any."""
        if not isinstance(given, Mapping):
            return self.peak_or_start(params)
        return self.peak(params) if given else self.highest_peak(params, exact)

    def peak(self, params: Array) -> EStep | None:
        """A point near the maximum that is reached from `params`.

        EM is quick where few cells are missing. Otherwise steps on the likelihood itself take over.
        """
        before = 0.0
        for steps in _STEPS_ON_BOUNDS:
            if (outcome := self._run(self.surrogate.bound(), params, steps)) is None:
                return None
            params, gain = outcome.point.params, outcome.point.llf - outcome.llf_path[0]
            # Each bound leaves about the same share of the gain.
            left = gain * max(gain / before, _LEAST_LEFT) if before > gain else gain
            if outcome.converged and left < _SETTLED:
                return outcome.point
            before = gain
        outcome = self._run(self.surrogate.likelihood, params, _STEPS, _SETTLED)
        return self._at(outcome.point.params) if outcome else None

    def peak_or_start(self, params: Array) -> EStep | None:
        """The `peak`; or `params`, if they may be as near to the exact maximum."""
        if (outcome := self._run(self.surrogate.bound(), params, _STEPS)) is None:
            return None
        gain = outcome.point.llf - outcome.llf_path[0]
        if gain < _UNSURE:
            return outcome.point.likelihood.evaluate(outcome.point.likelihood.start)
        return outcome.point if gain < 10 * _UNSURE else self.peak(outcome.point.params)

    def highest_peak(self, params: Array, exact: ModelLikelihood[Any, Any]) -> EStep | None:
        """The `peak`, or a higher one from a spread of starts if a part has vanished there.

        Parts can trade their roles, as a slow and a quick one do, and a wrong choice leaves one
        idle. The `exact` likelihood decides between peaks of about one height.
        """
        if (first := self.peak(params)) is None or not _has_idle_part(first):
            return first
        peaks = [first, *filter(None, map(self.peak, self._rivals(params)))]
        heights = np.array([self._height(self.surrogate.likelihood, each) for each in peaks])
        rivals: dict[float, EStep] = {}
        for height, each in zip(heights, peaks, strict=True):
            known = any(abs(height - other) < _UNSURE / 2 for other in rivals)
            if height > heights.max() - _UNSURE_OF_PEAKS and not known:
                rivals[height] = each
        if len(best := list(rivals.values())) < 2:
            return best[0] if best else None
        return max(best, key=lambda each: self._height(exact, each))

    def _rivals(self, params: Array) -> Iterator[Array]:
        spec = self.surrogate.likelihood.spec
        lasting = np.flatnonzero(spec.estimator.persistences & self.free)
        ranges = np.flatnonzero((spec.layout.kinds() == "positive") & self.free)
        for persistences, factors in _RIVALS if len(lasting) + len(ranges) > 1 else ():
            start = params.copy()
            start[lasting] = np.resize(persistences, len(lasting)) ** (1 / spec.estimator.spacing)
            start[ranges] *= np.resize(factors, len(ranges))
            yield start

    def _height(self, model: ModelLikelihood[Any, Any], point: EStep) -> float:
        outcome = self._run(model, point.params, None)
        return -np.inf if outcome is None else outcome.point.llf

    def _at(self, params: Array) -> EStep | None:
        outcome = self._run(self.surrogate.bound(), params, None)
        return outcome.point if outcome else None

    def _run(
        self,
        model: ModelLikelihood[Any, Any],
        params: Array,
        steps: int | None,
        tol: float = _TOLERANCE,
    ) -> Outcome[EStep] | None:
        """At most so many quasi-Newton steps; with None, not even the score."""
        surface = ProfileLikelihood(model, params, self.free, True, True, self.objective)
        if (point := surface.evaluate(surface.start)) is None:
            return None
        surface.centre_on(point)
        if steps is None:
            return Outcome(point, [point.llf], False, "")
        try:
            with np.errstate(all="ignore"):
                return run_quasi_newton(surface, point, maxiter=steps, tol=tol)
        except (np.linalg.LinAlgError, ValueError):
            return None


def _has_idle_part(point: EStep) -> bool:
    """Whether a variance is near 0, or a range is so short that no two sites are correlated."""
    edges, roots = point.likelihood.near_edge(point.x), point.likelihood.coordinates.roots
    return bool((roots | (point.x < 0))[edges].any())


@dataclass(frozen=True)
class _CorrectedStep(EStep):
    """A point of the cheap likelihood, with what the correction adds to its value and its score."""

    likelihood: "CorrectedLikelihood"
    cheap: EStep
    added: tuple[float, Array]

    @property
    def llf(self) -> float:
        return self.cheap.llf + self.added[0]

    @cached_property
    def score(self) -> Array:
        return np.asarray(self.cheap.score + self.added[1])

    @cached_property
    def information(self) -> Array:
        # Towards a variance of 0 the root bends the correction too.
        bends = -np.divide(self.score, self.x, np.zeros(len(self.x)), where=self.x != 0)
        own = -np.divide(self.cheap.score, self.x, np.zeros(len(self.x)), where=self.x != 0)
        small = self.likelihood.coordinates.roots & (np.abs(self.x) < 1)
        more = np.where(small, np.maximum(bends, 0) - np.maximum(own, 0), 0)
        return np.asarray(self.cheap.information + np.diag(more) - self.likelihood.bend)


class CorrectedLikelihood(ProfileLikelihood):
    """The likelihood of the `cheap` point, with the value and the score of the `exact` one there.

    The correction is linear in a small variance, and else in the coordinates, until it levels off.
    `bend` is what it adds to the Hessian.
    """

    def __init__(self, cheap: EStep, exact: EStep, bend: Array) -> None:
        own = cheap.likelihood
        super().__init__(own.model, cheap.params, own.iterated, True, True, own.objective)
        self._cheap, self._centre = own, self._straightened(exact.x)[0]
        self._offset, self._shift = exact.llf - cheap.llf, exact.params - cheap.params
        rates = self._straightened(exact.x)[1]
        difference = exact.score - cheap.score
        self._slopes = np.divide(difference, rates, np.zeros(len(rates)), where=rates != 0)
        self.bend, self._x = bend, exact.x
        self.first = self._corrected(cheap)

    def at(self, x: Array) -> EStep:
        return self._corrected(self._cheap.at(x))

    def _straightened(self, x: Array) -> tuple[Array, Array]:
        roots, lengths = self.coordinates.roots, np.hypot(1, x)
        return np.where(roots, lengths, x), np.where(roots, x / lengths, 1.0)

    def _corrected(self, cheap: EStep) -> EStep:
        straight, rates = self._straightened(cheap.x)
        moves = np.tanh((straight - self._centre) / _REACH)
        value = self._offset + _REACH * float(self._slopes @ moves)
        steps = np.tanh((cheap.x - self._x) / _REACH)
        pull = _REACH * self.bend @ steps
        value += _REACH * float(pull @ steps) / 2
        added = value, self._slopes * rates * (1 - moves**2) + pull * (1 - steps**2)
        params = cheap.params + np.where(self.iterated, 0, self._shift)
        return _CorrectedStep(self, cheap.x, params, cheap.posterior, cheap, added)


class Finish(NamedTuple):
    """Where `run_corrected` ended, and if it converged the same point on the corrected likelihood.

    With `settled`, the point's posterior is that of its `params` as they stand, without profiling.
    """

    outcome: Outcome[EStep]
    corrected: EStep | None = None
    settled: bool = False


def run_corrected(
    likelihood: ProfileLikelihood,
    first: Callable[[], EStep],
    cheap: ProfileLikelihood,
    *,
    maxiter: int,
    tol: float,
    report: Callable[[EStep], None],
) -> Finish:
    """Go from the `first` point to the maximum of `likelihood`, while corrections of `cheap` pay.

    Each correction leaves about the same share of the gain. So the last step needs no exact score:
    it is enough that its exact likelihood rises as promised. One exact posterior is held at a time.
    """
    point, before = first(), 0.0
    path, near = [point.llf], cheap.evaluate(point.x)
    bend = np.zeros((len(point.x),) * 2)
    while near is not None and len(path) <= min(maxiter, _MOST_CORRECTIONS):
        surface = CorrectedLikelihood(near, point, bend)
        inner = run_quasi_newton(surface, surface.first, maxiter=_CORRECTED_STEPS, tol=tol / 5)
        best, promised = inner.point, inner.point.llf - point.llf
        reason = f"the maximum was reached, to an estimated {tol:g}"
        if promised < tol:
            return Finish(Outcome(point, path, inner.converged, reason), surface.first)
        share = max(promised / before, _LEAST_LEFT) if before else 1.0
        last, x = inner.converged and share * promised < tol, point.x
        del point
        reached = likelihood.evaluate(best.x, best.params if last else None)
        gain = -np.inf if reached is None else reached.llf - path[-1]
        if reached is None or gain <= 0:
            del reached
            return Finish(Outcome(likelihood.at(x), path, False, ""))
        point, before, near = reached, promised, getattr(best, "cheap", None)
        del reached
        path.append(point.llf)
        report(point)
        if last and (gain - promised) ** 2 < tol * promised:
            return Finish(Outcome(point, path, True, reason), best, settled=True)
        if last:
            point = likelihood.at(point.x)
        if gain < promised / 4:
            break
        bend = bend + _secant(point.x - x, point.score - best.score, surface.first.information)
    return Finish(Outcome(point, path, False, ""))


def _secant(step: Array, missed: Array, information: Array) -> Array:
    """The least symmetric matrix, in units of the information, that takes `step` to `missed`."""
    pull = information @ step
    if not (size := float(pull @ step)) > 0:
        return np.zeros_like(information)
    half = np.outer(missed - (missed @ step) / (2 * size) * pull, pull) / size
    return np.asarray(half + half.T)
