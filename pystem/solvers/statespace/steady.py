"""The smoother for constant dynamics, with a large state or a long record.

While the same sites are observed, the covariances settle to a steady state, usually within tens of
steps. Once they change by no more than rounding, one matrix stands for the rest of that stretch, so
a long record costs little more than its means, in time and in memory.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pystem._arrays import Array
from pystem.linalg.stacks import sandwich, sandwich_diagonal, symmetrized
from pystem.solvers.statespace.recursions import LARGEST_MERGED_ORDER
from pystem.solvers.statespace.smoother import Smoother, StateMeans

# On the scale of correlations. One step's own rounding error is a few times smaller.
_SETTLED = 2e-14
_SMALLEST_STEADY_ORDER = 4
_USUAL_STEPS = 40
_SHORTEST_DOUBLED = 32
# A weight that leaves no trace, even between states in very different units.
_FORGOTTEN = 1e-60


def smoother_for(
    transition: Array, state_cov: Array, initial_cov: Array, information: Array
) -> Smoother:
    """The faster smoother for these matrices. The arguments are those of `Smoother`."""
    parts, order = (transition, state_cov, initial_cov, information), information.shape[-1]
    if transition.ndim == state_cov.ndim == 2 and information.ndim == 3:
        if order > LARGEST_MERGED_ORDER:
            return SteadySmoother(*parts)
        # The general smoother takes about as long as this many unsettled steps (measured).
        budget = len(information) * (12 + order**2) / 700
        worthwhile = order >= _SMALLEST_STEADY_ORDER and budget > _USUAL_STEPS
        if worthwhile and budget > _USUAL_STEPS * len(_stretch_ends(information)):
            with suppress(_UnsettledError):
                return SteadySmoother(*parts, most_steps=budget)
    return Smoother(*parts)


class _UnsettledError(Exception):
    """The covariances still change after the steps that were allowed."""


@dataclass(frozen=True)
class _Runs:
    """A series of matrices in which `matrices[i]` holds from `edges[i]` up to `edges[i + 1]`."""

    matrices: list[Array]
    edges: list[int]

    def during(self, times: slice) -> Array:
        which = self.which[times]
        return np.array([self.matrices[i] for i in which]).reshape(-1, *self.matrices[0].shape)

    def total(self, times: slice) -> Array:
        counts = np.bincount(self.which[times])
        terms = (counts[i] * self.matrices[i] for i in np.flatnonzero(counts))
        return sum(terms, np.zeros(self.matrices[0].shape))

    @cached_property
    def which(self) -> Array:
        return np.repeat(np.arange(len(self.matrices)), np.diff(self.edges))


class SteadySmoother(Smoother):
    """A `Smoother` that steps through time. Its (T, p, p) attributes are formed on first use."""

    def __init__(
        self,
        transition: Array,
        state_cov: Array,
        initial_cov: Array,
        information: Array,
        most_steps: float = np.inf,
    ) -> None:
        self.transition = np.broadcast_to(transition, information.shape)
        self._matrix, self._state_cov, self._initial_cov = transition, state_cov, initial_cov
        self.logdets = np.zeros(len(information) + 1)
        # States after the last one that is observed, such as lags, need no part in the inverse.
        seen = int(np.flatnonzero(information.diagonal(0, 1, 2).any(axis=0)).max(initial=0)) + 1
        blank = np.zeros((seen, seen))
        steps, edges = [(blank, np.eye(len(transition))[:, :seen], initial_cov)], [0, 1]
        cov = self._advance(initial_cov)
        for stop in _stretch_ends(information):
            block = information[stop - 1, :seen, :seen].copy()
            while (t := edges[-1]) <= stop:
                if len(steps) > most_steps:
                    raise _UnsettledError
                retained, filtered, logdet = _assimilate(cov, block)
                cov, before = self._advance(filtered), cov
                edges.append(stop + 1 if t == stop or _settled(cov, before) else t + 1)
                steps.append((block, retained, filtered))
                self.logdets[t : edges[-1]] = logdet
        self._seen = seen
        self._blocks, self._retained_columns, self._filtered = (
            _Runs(list(matrices), edges) for matrices in zip(*steps, strict=True)
        )

    def run(self, evidence: Array, initial_mean: Array) -> StateMeans:
        # Each series is a row here, so that a whole run takes one matrix product.
        evidence = np.concatenate([np.zeros((1, *initial_mean.T.shape)), evidence.mT])
        matrix, seen, count = self._matrix, self._seen, len(evidence)
        predicted, scores = (np.zeros((count + 1, *evidence.shape[1:])) for _ in range(2))
        filtered, smoothed = np.empty(evidence.shape), np.empty(evidence.shape)
        predicted[0] = initial_mean.T
        for _, retained, cov, start, stop in self._steps():
            run = slice(start, stop)
            filtered[run] = _rows_times(evidence[run], cov.T)
            _recur(predicted[start : stop + 1], filtered[run], retained.T, matrix.T)
            filtered[run] += _rows_times(predicted[run], retained.T)
        for block, retained, cov, start, stop in self._steps(-1):
            run = slice(start, stop)
            evidence[run, :, :seen] -= _rows_times(predicted[run, :, :seen], block)
            _recur(scores[start : stop + 1][::-1], evidence[run][::-1], matrix, retained)
            pulls = _rows_times(scores[start + 1 : stop + 1], matrix)
            smoothed[run] = filtered[run] + _rows_times(pulls, cov)
        return StateMeans(predicted[:-1].mT, filtered.mT, smoothed.mT, scores[:-1].mT)

    def during(self, name: str, times: slice) -> Array:
        runs = self._runs(name)
        return super().during(name, times) if runs is None else runs.during(times)

    def total(self, name: str, times: slice = slice(None)) -> Array:
        runs = self._runs(name)
        return super().total(name, times) if runs is None else runs.total(times)

    def variances(self, design: Array, given: str, rows: slice | Array) -> Array:
        runs = self._runs(f"{given}_cov")
        if runs is None or design.ndim > 2:
            return super().variances(design, given, rows)
        distinct, which = np.unique(runs.which[rows], return_inverse=True)
        found = [sandwich_diagonal(design, runs.matrices[i]) for i in distinct]
        result: Array = np.reshape(found, (-1, len(design)))[which]
        return result

    @cached_property
    def predicted_cov(self) -> Array:  # type: ignore[override]
        return self.during("predicted_cov", slice(None))

    @cached_property
    def filtered_cov(self) -> Array:  # type: ignore[override]
        return symmetrized(self.during("filtered_cov", slice(None)))

    @cached_property
    def score_cov(self) -> Array:
        return self.during("score_cov", slice(None))

    @cached_property
    def score_state_cov(self) -> Array:
        return self.during("score_state_cov", slice(None))

    @cached_property
    def smoothed_cov(self) -> Array:
        return self.during("smoothed_cov", slice(None))

    @cached_property
    def _gain(self) -> Array:  # type: ignore[override]
        result: Array = self._matrix @ self.filtered_cov[:-1]
        return result

    def _runs(self, name: str) -> _Runs | None:
        if name in ("score_cov", "score_state_cov", "smoothed_cov"):
            return self._backward[name]
        if name == "predicted_cov":
            return self._predicted
        return self._filtered if name == "filtered_cov" else None

    @cached_property
    def _predicted(self) -> _Runs:
        following = [self._advance(cov) for cov in self._filtered.matrices]
        edges = [0, *(edge + 1 for edge in self._filtered.edges[:-1]), len(self.logdets)]
        return _Runs([self._initial_cov, *following], edges)

    @cached_property
    def _backward(self) -> dict[str, _Runs]:
        matrix, seen = self._matrix, self._seen
        steps, edges, later = [], [len(self.logdets)], np.zeros(matrix.shape)
        for block, retained, cov, start, _ in self._steps(-1):
            own, gain = block @ retained[:seen, :seen], matrix @ cov
            carry = matrix.copy()
            carry[:, :seen] = matrix @ retained[:, :seen]
            while (t := edges[-1] - 1) >= start:
                score_cov, mixed = sandwich(carry.T, later), later @ gain
                score_cov[:seen, :seen] += own
                steps.append((score_cov, mixed, symmetrized(cov - gain.T @ mixed)))
                # The last time has no successor, and so no entry in score_state_cov to share.
                settled = t > start and len(steps) > 1 and _settled(score_cov, later)
                edges.append(start if settled else t)
                later = score_cov
        scores, mixtures, smoothed = (list(series) for series in zip(*steps[::-1], strict=True))
        return {
            "score_cov": _Runs(scores, edges[::-1]),
            "score_state_cov": _Runs(mixtures[:-1], edges[:0:-1]),
            "smoothed_cov": _Runs(smoothed, edges[::-1]),
        }

    def _steps(self, direction: int = 1) -> Iterator[tuple[Array, Array, Array, int, int]]:
        """Each run's information block, (I + P J)⁻¹ and filtered covariance, and its times."""
        edges, identity = self._filtered.edges, np.eye(len(self._matrix))
        for i in range(len(edges) - 1)[::direction]:
            retained = identity.copy()
            retained[:, : self._seen] = self._retained_columns.matrices[i]
            block, cov = self._blocks.matrices[i], self._filtered.matrices[i]
            yield block, retained, cov, edges[i], edges[i + 1]

    def _advance(self, filtered: Array) -> Array:
        return symmetrized(sandwich(self._matrix, filtered) + self._state_cov)


def _stretch_ends(information: Array) -> list[int]:
    """The last time, counted from 1, of each stretch with constant information."""
    if information.strides[0] == 0:
        return [len(information)]
    changes = (information[1:] != information[:-1]).any(axis=(1, 2))
    return [*(np.flatnonzero(changes) + 1).tolist(), len(information)]


def _assimilate(cov: Array, block: Array) -> tuple[Array, Array, float]:
    """For J = diag(block, 0): the leading columns of (I + P J)⁻¹, the filtered P, and log det.

    The filtered P is not symmetrised. As it stands, the columns of precisely observed states keep
    their relative accuracy, and the evidence that multiplies them is huge.
    """
    seen = len(block)
    growth = cov[:, :seen] @ block
    factor, order, _ = lapack.dgetrf(growth[:seen] + np.eye(seen))
    logdet = float(np.log(np.abs(factor.diagonal())).sum())
    leading = lapack.dgetri(factor, order, overwrite_lu=True)[0]
    retained = np.vstack([leading, -growth[seen:] @ leading])
    filtered = retained @ cov[:seen]
    filtered[seen:] += cov[seen:]
    return retained, filtered.T, logdet


def _settled(cov: Array, before: Array) -> bool:
    deviations = np.sqrt(_SETTLED * np.abs(cov.diagonal()))
    return bool((np.abs(cov - before) <= deviations[:, None] * deviations).all())


def _rows_times(rows: Array, matrix: Array) -> Array:
    """`rows`, (T, series, p), times one matrix."""
    return np.reshape(rows.reshape(-1, len(matrix)) @ matrix, (*rows.shape[:2], matrix.shape[1]))


def _recur(series: Array, terms: Array, first: Array, second: Array) -> None:
    """Fill in series[t + 1] = (series[t] @ first + terms[t]) @ second."""
    if len(terms) < _SHORTEST_DOUBLED:
        for t, term in enumerate(terms):
            series[t + 1] = (series[t] @ first + term) @ second
        return
    # Each round doubles the number of earlier terms that every entry has taken in.
    sums, power, span = np.concatenate([series[:1], _rows_times(terms, second)]), first @ second, 1
    while span < len(sums) and np.abs(power).max() > _FORGOTTEN:
        sums[span:] += _rows_times(sums[:-span], power)
        power, span = power @ power, 2 * span
    series[:] = sums
