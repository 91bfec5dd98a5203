"""Expectation propagation and Laplace's method, as solvers around any Gaussian solver.

Each replaces an observation by a Gaussian pseudo-observation of its linear predictor, and repeats
the Gaussian solver until those settle. `theta` is the processes' followed by the family's own.
See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapters 3 and 5.5.

Here the observed cells are held as flat arrays. A cell's *cavity* is the normal distribution of its
linear predictor given all the other cells.
"""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from pystem._arrays import Array
from pystem.families.base import IDENTITY, Family, Likelihood
from pystem.linalg.stacks import covariance_factor
from pystem.solvers.protocols import Moments, OneStep, Posterior, Solver
from pystem.solvers.wrappers import WrappedPosterior, WrappingSolver

# A sweep's discrepancy is the squared change that it asks for, in standard errors, over all cells.
_SETTLED, _ROUNDING, _GOOD_ENOUGH = 1e-11, 1e-6, 1e-3
_MOST_IN_SEARCH = 0.1
_MOST_SWEEPS, _REMEMBERED_SWEEPS, _LEAST_DAMPING = 150, 6, 0.1
# A pseudo-observation of no precision would lie infinitely far away.
_LEAST_PRECISION = 1e-6
_LONGEST_NEWTON_STEP = 1.5
# Laplace's sweeps that also move β. If they settle at all, they usually need half as many.
_MOST_JOINT_SWEEPS = 20
_NUDGE = 1e-4
# A search extrapolates from so many answers, by at most this multiple of their differences.
_REMEMBERED_ANSWERS, _FARTHEST_MIX = 4, 3.0


Families = tuple[Family, ...]


@dataclass(frozen=True, eq=False)
class ObservedCells:
    """The observed cells' responses, in the order of ``array[observed]``.

    `side` is -1 where the value lay below the limit `y`, 1 where above it, and else 0. `which` is
    the position of each one's family.
    """

    observed: Array
    y: Array
    size: Array
    side: Array
    which: Array

    def each(
        self, families: Families, function: Callable[[Likelihood, Array, Array, Array], Any]
    ) -> Array:
        """``function(likelihood, y, size, flags)`` for each kind of cell, as rows over all."""
        kinds: list[tuple[Likelihood, Array]] = []
        for position, family in enumerate(families):
            kinds.append((family, (own := self.which == position) & (self.side == 0)))
            for side in (-1, 1):
                if (flags := own & (self.side == side)).any():
                    kinds.append((family.beyond(side), flags))
        parts = [np.array(function(it, self.y[at], self.size[at], at)) for it, at in kinds]
        result = np.empty((*parts[0].shape[:-1], len(self.y)))
        for (_, flags), part in zip(kinds, parts, strict=True):
            result[..., flags] = part
        return result

    def tilted(self, families: Families, cavity: Moments) -> Array:
        """The rows of `Tilted`."""
        mean, variance = cavity
        return self.each(families, lambda it, y, n, at: it.tilted(y, mean[at], variance[at], n))

    def expansion(self, families: Families, x: Array) -> Array:
        """The log-density and its first three derivatives, as rows."""
        return self.each(
            families,
            lambda it, y, n, at: (it.log_density(y, x[at], n), *it.derivatives(y, x[at], n)),
        )

    def filled(self, values: Array) -> Array:
        """Flat values as (T, n), with 0 in the gaps."""
        result = np.zeros(self.observed.shape)
        result[self.observed] = values
        return result


@dataclass(frozen=True, eq=False)
class _Problem:
    """All that stays the same while the pseudo-observations settle."""

    solver: Solver
    cells: ObservedCells
    families: Families
    theta: Array
    beta: Array
    profile: Array | None

    def condition(self, values: Array, noise: Array, beta: Array | None = None) -> Posterior:
        """The Gaussian posterior given pseudo-observations; at this `beta` if there is one."""
        return self.solver.condition(
            self.cells.filled(values),
            self.theta,
            self.beta if beta is None else beta,
            profile=self.profile if beta is None else None,
            noise_var=self.cells.filled(noise),
        )

    @property
    def log_concave(self) -> bool:
        return all(family.log_concave for family in self.families)

    @cached_property
    def unit(self) -> Array:
        """A typical variance on the scale of each cell's link."""
        unit = np.ones(len(self.cells.y))
        for position, family in enumerate(self.families):
            if family.link == IDENTITY and (own := self.cells.which == position).any():
                unit[own] = np.var(self.cells.y[own]) or 1.0
        return unit

    def floored(self, precision: Array, slope: Array) -> Array:
        """The precision, raised until a pseudo-observation with this pull loses few digits."""
        return np.asarray(np.maximum(precision, _LEAST_PRECISION * (1 / self.unit + slope**2)))

    def slopes(self, terms: Callable[[Families], Array]) -> Array:
        """The derivatives of `terms` in the family's parameters, (parameters, cells)."""
        values, rows = np.concatenate([family.values for family in self.families]), []
        kinds = [kind for family in self.families for kind in family.kinds.values()]
        for own, kind in zip(np.eye(len(values)), kinds, strict=True):
            value = float(values @ own)
            room = min(value - 1, 2 - value) if kind == "power" else abs(value)
            step = 1e-5 * (room if kind in ("power", "positive") else max(room, 1e-3))
            back = min(step, value) if kind == "variance" else step
            ahead, behind = (terms(_at(self.families, values + h * own)) for h in (step, -back))
            rows.append((ahead - behind) / (step + back))
        return np.reshape(rows, (len(values), len(self.cells.y)))


def _at(families: Families, values: Array) -> Families:
    """The families at these parameters, which are those of each in turn."""
    pieces = np.split(values, np.cumsum([len(family.kinds) for family in families]))
    return tuple(family.at(own) for family, own in zip(families, pieces[:-1], strict=True))


class _Sweep(NamedTuple):
    """A posterior, the state that it asks for next, and the change in standard errors."""

    posterior: "ApproximatePosterior"
    target: Array
    change: Array


@dataclass(frozen=True, eq=False)
class ApproximatePosterior(WrappedPosterior, ABC):
    """A `Posterior` with the approximate likelihood. The rest is that of the pseudo-observations.

    Attributes
    ----------
    inner
        The posterior given the pseudo-observations `values`, whose errors' variances are `noise`.
    settled
        Whether they stopped changing. If not, nothing here can be trusted.
    """

    problem: _Problem
    inner: Posterior
    values: Array
    noise: Array
    settled: bool = True

    @property
    def llf(self) -> float:
        return self.inner.llf + float(self._corrections.sum())

    @cached_property
    def score(self) -> Array:
        return np.concatenate([self._process_score(), self._family_slopes().sum(axis=1)])

    @cached_property
    def information(self) -> Array:
        """The pseudo-observations' on the processes, and the cells' outer product on the family."""
        slopes = self._cavity_slopes
        return np.asarray(block_diag(self.inner.information, slopes @ slopes.T))

    @cached_property
    def cavity(self) -> Moments:
        """Each observed cell's linear predictor given all the other cells."""
        weights, precisions = self._observed
        variance = np.maximum(1 / precisions - self.noise, 0.0)
        return Moments(self.values - weights / precisions, variance)

    def one_step(self) -> OneStep:
        """That of the pseudo-observations, but with the linear predictor's own variances."""
        step, filled = self.inner.one_step(), self.problem.cells.filled
        variance = np.maximum(step.variance - filled(self.noise), 0.0)
        return step._replace(variance=variance, llf=step.llf + filled(self._corrections).sum(1))

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        observed = self.problem.cells.observed
        return self.inner.weights[observed], self.inner.precisions[observed]

    @cached_property
    def _cavity_slopes(self) -> Array:
        return self.problem.slopes(lambda at: self.problem.cells.tilted(at, self.cavity)[0])

    @property
    @abstractmethod
    def _corrections(self) -> Array:
        """What each cell adds to the pseudo-observations' log-likelihood."""

    @abstractmethod
    def _process_score(self) -> Array: ...

    @abstractmethod
    def _family_slopes(self) -> Array: ...


@dataclass
class ApproximationSearch:
    """What an approximation remembers over a run of nearby parameters.

    It then starts from its `recent` answers, and stops once the discrepancy is below `least`, or is
    this `share` of the one that the new parameters caused. That is several times faster, but
    depends on the order of the calls. `best` has the highest likelihood, its data and its state.
    """

    share: float = 1e-3
    least: float = _SETTLED
    recent: list[tuple[Array, Array]] = field(default_factory=list)
    best: tuple[float, Array, Array] | None = None


class Approximation(WrappingSolver, ABC):
    """A `Solver` for data of a `family`, whose linear predictor `inner` describes.

    `observed` flags the cells with data. `size`, `side` and `which` broadcast to it; see
    `ObservedCells`. With several families, `theta` ends with the parameters of each in turn. A cell
    whose error is among the processes has the Gaussian family and an infinite `size`.

    Attributes
    ----------
    start
        A `best_start`, from which it starts whenever its data begin with the same values.
    search
        None, unless the parameters of one call are near those of the last.
    """

    words: ClassVar[str]
    needs_derivatives: ClassVar[bool] = False

    def __init__(
        self,
        inner: Solver,
        family: Family | Sequence[Family],
        observed: Array,
        size: Array | float = 1.0,
        side: Array | int = 0,
        which: Array | int = 0,
    ) -> None:
        super().__init__(inner)
        self.observed, self.exact = observed, False
        self.families = tuple(family) if isinstance(family, Sequence) else (family,)
        self._known = [np.broadcast_to(it, observed.shape)[observed] for it in (size, side, which)]
        self.start: Mapping[str, Any] | None = None
        self.search: ApproximationSearch | None = None

    def best_start(self) -> dict[str, Any] | None:
        """The state at the highest likelihood of a search, in plain values that can be stored."""
        if self.search is None or self.search.best is None:
            return None
        _, y, state = self.search.best
        return {"digest": self._digest(y), "state": state}

    def for_search(self, share: float = 1e-3, least: float = _SETTLED) -> Self:
        """A copy for a run of nearby parameters. See `ApproximationSearch`."""
        other = copy.copy(self)
        other.search = ApproximationSearch(share, least)
        return other

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> ApproximatePosterior:
        """The posterior given the responses. In a search, LinAlgError unless it settles."""
        if noise_var is not None:
            raise ValueError("An approximation cannot stand inside another.")
        shared, own = np.split(theta, [len(theta) - sum(len(it.kinds) for it in self.families)])
        cells = ObservedCells(self.observed, values[self.observed], *self._known)
        problem = _Problem(self.inner, cells, _at(self.families, own), shared, beta, profile)
        search = self.search
        with np.errstate(all="ignore"):
            recent = search.recent if search else []
            start = self._foreseen(theta, recent) if recent else self._first(problem)
            sweep = self._settle(problem, start)
        if search:
            if not sweep.posterior.settled:
                raise np.linalg.LinAlgError(f"{self.words} did not settle")
            search.recent = [*recent, (theta.copy(), sweep.target)][-_REMEMBERED_ANSWERS:]
            if search.best is None or sweep.posterior.llf > search.best[0]:
                search.best = sweep.posterior.llf, cells.y, sweep.target
        return sweep.posterior

    def _digest(self, y: Array) -> int:
        words = " ".join([self.words, *(family.name for family in self.families)])
        return zlib.crc32(words.encode() + y.tobytes())

    def _first(self, problem: _Problem) -> Array:
        state, given = self._start(problem), self.start
        if given is not None:
            count = given["state"].shape[1]
            if given["digest"] == self._digest(problem.cells.y[:count]):
                state[:, :count] = given["state"]
        return state

    def _foreseen(self, theta: Array, recent: list[tuple[Array, Array]]) -> Array:
        """The state at `theta`, if it is linear in the parameters through the recent answers."""
        thetas, states = (np.array(part) for part in zip(*recent, strict=True))
        scale = np.maximum(np.abs(thetas).max(axis=0), np.abs(theta)) + 1e-300
        moves = (thetas[:-1] - thetas[-1]) / scale
        mix = np.linalg.lstsq(moves.T, (theta - thetas[-1]) / scale, rcond=1e-3)[0]
        mix *= np.abs(mix).max(initial=0) <= _FARTHEST_MIX
        return self._guarded(
            states[-1] + np.tensordot(mix, states[:-1] - states[-1], 1), states[-1]
        )

    def _settle(self, problem: _Problem, state: Array, most: int | None = None) -> _Sweep:
        """Damped sweeps, sped up by Anderson's mix of the latest ones whose changes cancel best.

        The mix can stick where the changes are small but not 0, as when a cell is about to become
        an outlier. Plain sweeps pass such a place, so they take over until there is progress again.
        """
        tolerance, damping, least, mark = _SETTLED, 1.0, np.inf, np.inf
        history: list[tuple[Array, Array, Array]] = []
        best, stalled = None, 0
        for count in range(min(most or _MOST_SWEEPS, _MOST_SWEEPS)):
            sweep = self._sweep(problem, state)
            discrepancy = float(np.vdot(sweep.change, sweep.change))
            if self.search and count == 0:
                share, floor = self.search.share, self.search.least
                tolerance = max(min(share * discrepancy, _MOST_IN_SEARCH), floor)
            if discrepancy <= tolerance:
                return sweep
            if discrepancy < least:
                best, least = sweep, discrepancy
            mark, stalled = (discrepancy, 0) if discrepancy < mark / 2 else (mark, stalled + 1)
            if not np.isfinite(discrepancy) or (stalled >= 8 and least < _ROUNDING):
                break
            if len(history) == 1:  # After a plain sweep, a change that turns back was too long.
                ratio = np.vdot(sweep.change, history[0][2]) / np.vdot(history[0][2], history[0][2])
                damping = float(np.clip(damping / max(1 - ratio, 0.7), _LEAST_DAMPING, 1))
            # The mix also needs each cell's change to be small enough to be linear.
            if stalled >= 3 or discrepancy > 0.01 * len(problem.cells.y):
                history = []
            history = [*history, (state, sweep.target, sweep.change)][-_REMEMBERED_SWEEPS:]
            plain = state + damping * (sweep.target - state)
            state = self._guarded(_mixed(history, damping), plain)
        else:  # Cut short, it may have been far from its best.
            least = least if most is None else np.inf
        if best is None:
            raise np.linalg.LinAlgError(f"{self.words} has no finite answer")
        settled = least < max(tolerance, _GOOD_ENOUGH)
        return best._replace(posterior=replace(best.posterior, settled=settled))

    @abstractmethod
    def _start(self, problem: _Problem) -> Array:
        """A first state, (2, cells), from each cell alone."""

    @abstractmethod
    def _sweep(self, problem: _Problem, state: Array) -> _Sweep: ...

    @abstractmethod
    def _guarded(self, mixed: Array, plain: Array) -> Array:
        """The extrapolated state, with the `plain` one for the cells where it is wild."""


def _mixed(history: list[tuple[Array, Array, Array]], damping: float) -> Array:
    states, targets, changes = (np.array(part) for part in zip(*history, strict=True))
    moved = states + damping * (targets - states)
    turns = (changes[:-1] - changes[-1]).reshape(len(changes) - 1, changes[0].size)
    mix = np.linalg.lstsq(turns @ turns.T, -turns @ changes[-1].ravel(), rcond=1e-12)[0]
    return np.asarray(moved[-1] + np.tensordot(mix, moved[:-1] - moved[-1], 1))


@dataclass(frozen=True, eq=False)
class _Propagated(ApproximatePosterior):
    @cached_property
    def tilted(self) -> Array:
        return self.problem.cells.tilted(self.problem.families, self.cavity)

    @property
    def _corrections(self) -> Array:
        weights, precisions = self._observed
        pseudo = (np.log(precisions / (2 * np.pi)) - weights**2 / precisions) / 2
        return np.asarray(self.tilted[0] - pseudo)

    def _process_score(self) -> Array:
        score = self.inner.score
        if self.problem.log_concave:
            return score
        # An outlier asks for a negative precision, which no solver takes. The score's slope
        # towards a larger one tells, to first order, what that leaves out.
        weights, precisions = self._observed
        noise = 1 / (1 / self.noise + _NUDGE * np.maximum(precisions + self.tilted[2], 0))
        nudged = self.problem.condition(
            self.values + (noise - self.noise) * weights, noise, self.beta
        )
        return np.asarray(score + (score - nudged.score) / _NUDGE)

    def _family_slopes(self) -> Array:
        return self._cavity_slopes


class ExpectationPropagation(Approximation):
    """Each pseudo-observation gives its cell the mean and variance that the true one would.

    The state is their precisions, and those times their values.
    """

    words = "expectation propagation"

    def _start(self, problem: _Problem) -> Array:
        value, width = problem.cells.each(problem.families, lambda it, y, n, _: it.focus(y, n))
        variance = np.where(problem.cells.side, problem.unit, width**2)
        return np.array([np.ones(len(value)), value]) / np.maximum(variance, 1e-14 * problem.unit)

    def _sweep(self, problem: _Problem, state: Array) -> _Sweep:
        values, noise = state[1] / state[0], 1 / state[0]
        posterior = _Propagated(problem, problem.condition(values, noise), values, noise)
        (mean, variance), (_, slope, curvature) = posterior.cavity, posterior.tilted
        wanted = problem.floored(-curvature, slope)
        precision = 1 / np.maximum(1 / wanted - variance, 1e-14 * problem.unit)
        target = np.array([precision, precision * (mean + slope / wanted)])
        present = 1 / (variance + noise)
        reach = np.minimum(1 / np.maximum(present, wanted), np.maximum(variance, problem.unit / 10))
        change = [(slope - (values - mean) * present) * np.sqrt(reach), (wanted - present) * reach]
        return _Sweep(posterior, target, np.array(change))

    def _guarded(self, mixed: Array, plain: Array) -> Array:
        return np.where((mixed[0] > plain[0] / 5) & (mixed[0] < 5 * plain[0]), mixed, plain)


@dataclass(frozen=True, eq=False, kw_only=True)
class LaplacePosterior(ApproximatePosterior):
    """Laplace's expansion about `point`.

    Its determinant moves with the mode, at the rate `skew`. Adding the series noise · skew to the
    pseudo-observations makes β the likelihood's maximum, and moves predictions from the mode to
    the mean, to first order.
    """

    point: Array
    skew: Array

    @cached_property
    def _skew_weights(self) -> Array:
        cells = self.problem.cells
        solved = self.inner.solve(cells.filled(self.noise * self.skew)[..., None])
        return np.asarray(solved[cells.observed, 0])

    @cached_property
    def mode(self) -> Array:
        """Where Newton's step from `point` ends."""
        return np.asarray(self.values - self.noise * (self.skew + self._mode_weights))

    @cached_property
    def variances(self) -> Array:
        """Those of the cells' linear predictors."""
        return np.asarray(self.cavity.variance * self.noise / (self.cavity.variance + self.noise))

    @property
    def _mode_weights(self) -> Array:
        return np.asarray(self._observed[0] - self._skew_weights)

    @cached_property
    def _corrections(self) -> Array:
        density = self.problem.cells.expansion(self.problem.families, self.mode)[0]
        pseudo = -(np.log(2 * np.pi * self.noise) + self.noise * self._mode_weights**2) / 2
        without_series = self.noise * self.skew * (self._observed[0] - self._skew_weights / 2)
        return np.asarray(density - pseudo + without_series + self.skew * (self.mode - self.point))

    def _process_score(self) -> Array:
        """The score at the plain pseudo-observations, plus its slope along the series."""
        series = self.noise * self.skew
        ahead, behind = (
            self.problem.condition(self.values + (nudge - 1) * series, self.noise, self.beta).score
            for nudge in (_NUDGE, -_NUDGE)
        )
        return np.asarray((ahead + behind) / 2 + (ahead - behind) / (2 * _NUDGE))

    def _family_slopes(self) -> Array:
        shift = self.noise * (self.skew - self._skew_weights)

        def terms(families: Families) -> Array:
            density, first, second, _ = self.problem.cells.expansion(families, self.mode)
            return np.asarray(density + shift * first + self.variances * second / 2)

        return self.problem.slopes(terms)


class Laplace(Approximation):
    """Each log-density is expanded about the posterior mode. The state is that, and the skew."""

    words, needs_derivatives = "Laplace's approximation", True

    def _start(self, problem: _Problem) -> Array:
        point = problem.cells.each(problem.families, lambda it, y, n, _: it.focus(y, n))[0]
        return np.array([point, np.zeros(len(point))])

    def _settle(self, problem: _Problem, state: Array, most: int | None = None) -> _Sweep:
        """With sparse counts under a wide prior, sweeps that move β swing from side to side.

        Then β is optimised by quasi-Newton steps, and the mode is found at each fixed β.
        """
        settle, free = super()._settle, problem.profile
        if free is None or not free.any():
            return settle(problem, state, most)
        if (sweep := settle(problem, state, _MOST_JOINT_SWEEPS)).posterior.settled:
            return sweep
        beta, state = sweep.posterior.beta, sweep.target
        factor = np.zeros((len(beta), free.sum()))
        factor[free] = covariance_factor(sweep.posterior.beta_cov(free)[np.ix_(free, free)])

        def loss(move: Array) -> tuple[float, Array]:
            nonlocal state
            found = settle(replace(problem, beta=beta + factor @ move, profile=None), state, most)
            state = found.target
            return -found.posterior.llf, -found.posterior.beta_score @ factor

        loss(minimize(loss, np.zeros(free.sum()), jac=True, method="BFGS", tol=1e-5).x)
        sweep = self._sweep(problem, state)
        settled = bool(np.vdot(sweep.change, sweep.change) < _GOOD_ENOUGH)
        return sweep._replace(posterior=replace(sweep.posterior, settled=settled))

    def _sweep(self, problem: _Problem, state: Array) -> _Sweep:
        point, skew = state
        _, first, second, third = problem.cells.expansion(problem.families, point)
        noise = 1 / problem.floored(-second, first)
        values = point + noise * (first + skew)
        gaussian = problem.condition(values, noise)
        posterior = LaplacePosterior(problem, gaussian, values, noise, point=point, skew=skew)
        step, wanted = posterior.mode - point, posterior.variances * third / 2
        step_limited = step.clip(-_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
        change = [step / np.sqrt(np.minimum(noise, 100)), wanted - skew]
        return _Sweep(posterior, np.array([point + step_limited, wanted]), np.array(change))

    def _guarded(self, mixed: Array, plain: Array) -> Array:
        return np.where(np.abs(mixed[0] - plain[0]) < _LONGEST_NEWTON_STEP, mixed, plain)


APPROXIMATIONS = {"ep": ExpectationPropagation, "laplace": Laplace}
