"""A design restated as a flat list of cells: one row, and a point for each place at each time.

Blocks of those points are blocks in space and time together. A point's time is its last coordinate.
A process that changes in time gets one knot for each of its own knots and times, and so becomes a
plain covariance between cells, which the dense solver factors.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from pystem._arrays import Array
from pystem.parts.process import Knots, Placement, Points, Process, is_timeless, split, start_of
from pystem.parts.scaled import Rewired
from pystem.solvers.dynamics import MarkovChain, Timeline
from pystem.solvers.protocols import Design, Targets

ROW = " row"
"""The column of the flat points that holds each one's row of the data."""

# Up to so many times, the covariance of all their pairs is kept for the last parameters.
_TABULATED = 1500
_SAMPLED_KNOTS = 400


def unlistable(design: Design) -> list[str]:
    """The names of the processes that have a mean, or whose points read several states."""
    found, processes = [], design.processes
    for process, theta in zip(processes, split(processes, start_of(processes)), strict=True):
        if process.memory_kind == "dynamic":
            steps = [process.dynamics(theta), *process.dynamics_derivatives(theta).values()]
            has_mean = any(each.first_mean.any() for each in steps)
            if has_mean or process.place(design.points).weight[..., 1:].any():
                found.append(process.name)
    return found


def listed_design(design: Design) -> Design:
    """The design of 1 row by N points whose cells are the observed ones, in the order of time."""
    time, place = np.nonzero(design.observed)
    return Design(
        [AtCells(process, design.timeline) for process in design.processes],
        _listed_points(design.points, design.timeline, time, place, time),
        np.ones((1, len(time)), bool),
        design.exog[design.observed][None],
        design.distance,
    )


def listed_targets(targets: Targets, timeline: Timeline) -> Targets:
    """Targets of K times by m places as 1 by K m, time after time."""
    shape = len(targets.times), len(targets.points)
    row, place = np.indices(shape).reshape(2, -1)
    time = np.broadcast_to(targets.times, shape).ravel()
    exog = np.broadcast_to(targets.exog, (*shape, targets.exog.shape[-1]))
    points = _listed_points(targets.points, timeline, row, place, time)
    return Targets(points, np.zeros((1, 1), int), exog[row, place][None], targets.only)


def _listed_points(
    points: Points, timeline: Timeline, row: Array, place: Array, time: Array
) -> Points:
    """A point for each cell. `row` says where it is found in the columns that change in time."""
    columns = {k: v[row, place] if v.ndim == 2 else v[place] for k, v in points.columns.items()}
    listed = replace(points, columns={}, times=np.zeros((1, 1))).take(place)
    coords = np.column_stack([listed.coords, timeline.at(time)])
    return replace(listed, coords=coords, columns=columns | {ROW: time})


class AtCells(Rewired):
    """The process `inner`, as the points of a `listed_design` read it.

    Unless it is timeless, a knot's last feature is its row of the data. The covariance of two knots
    is then the inner one, times that of the first state at their two times.
    """

    def __init__(self, inner: Process, timeline: Timeline) -> None:
        super().__init__(inner)
        self._timeline, self._timed = timeline, not is_timeless(inner)
        self._tables: tuple[bytes, dict[int | None, Array]] = b"", {}
        self._moves = inner.memory_kind == "dynamic"
        if self._moves:
            self.memory_kind, self.independent, self.diagonal = "non-markov", False, False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": (b"", {})}

    def place(self, points: Points) -> Placement:
        coords, rows = points.coords, points.columns[ROW]
        placed = self.inner.place(replace(points, coords=coords[:, :-1], times=coords[None, :, -1]))
        if not self._timed:
            return placed
        count = int(rows.max(initial=0)) + 1
        key = placed.knot * count + (rows if placed.basis is None else rows[:, None])
        knot = np.full(key.shape, -1)
        knot[key >= 0], distinct = pd.factorize(key[key >= 0])
        knots = placed.knots.take(distinct // count)
        knots = replace(knots, features=np.column_stack([knots.features, distinct % count]))
        return placed._replace(knots=knots, knot=knot, weight=placed.weight[..., :1])

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        if not self._timed:
            return self.inner.cov(theta, a, b)
        cov = self.inner.cov(theta, ours := _untimed(a), ours if a is b else _untimed(b))
        cov *= self._in_time(theta, _rows(a), _rows(b))
        return cov

    def variances(self, theta: Array, knots: Knots) -> Array:
        variances = self.inner.variances(theta, _untimed(knots) if self._timed else knots)
        if not self._moves:
            return variances
        rows = _rows(knots)
        if rows.max(initial=0) < self._timeline.count <= _TABULATED:
            return np.asarray(variances * self._table(theta, None).diagonal()[rows])
        chain = self._chain(theta, int(rows.max(initial=0)) + 1)
        return np.asarray(variances * chain.marginals[1][rows, 0, 0])

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        if not self._timed:
            return self.inner.cov_derivatives(theta, knots)
        rows, untimed = _rows(knots), _untimed(knots)
        in_time = self._in_time(theta, rows, rows)
        found = {i: own * in_time for i, own in self.inner.cov_derivatives(theta, untimed).items()}
        if self._moves and (positions := self.inner.dynamics_derivatives(theta)):
            in_space = self.inner.cov(theta, untimed, untimed)
            for i in positions:
                moved = self._in_time(theta, rows, rows, i) * in_space
                found[i] = found[i] + moved if i in found else moved
        return found

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return self.inner.variance_derivatives(theta, _untimed(knots) if self._timed else knots)

    def positions(self, theta: Array, knots: Knots) -> Array:
        """Coordinates (q, f) in which the knots that are near are the most strongly correlated."""
        if not self._timed:
            return knots.features
        untimed, rows = _untimed(knots), _rows(knots)
        some = untimed.take(np.linspace(0, len(knots) - 1, _SAMPLED_KNOTS).astype(int))
        times = np.unique(rows)[:_SAMPLED_KNOTS]
        clock = self._timeline.at(times)[:, None]
        in_space = _decay_rate(some.features, self.inner.cov(theta, some, some))
        in_time = _decay_rate(clock, self._in_time(theta, times, times))
        return np.column_stack([in_space * untimed.features, in_time * self._timeline.at(rows)])

    def _in_time(self, theta: Array, ours: Array, theirs: Array, by: int | None = None) -> Array:
        """The first state's covariances between two lists of rows, or their derivative `by`."""
        if not self._moves:
            return np.equal.outer(ours, theirs)
        last = int(max(ours.max(initial=0), theirs.max(initial=0)))
        if last < self._timeline.count <= _TABULATED:
            return np.asarray(self._table(theta, by).take(ours, 0).take(theirs, 1))
        (first, ours), (second, theirs) = (
            np.unique(x, return_inverse=True) for x in (ours, theirs)
        )
        return np.asarray(self._between(theta, first, second, by).take(ours, 0).take(theirs, 1))

    def _table(self, theta: Array, by: int | None) -> Array:
        """`_between` for all the data's rows."""
        key, tables = self._tables
        if key != theta.tobytes():
            key, tables = self._tables = theta.tobytes(), {}
        if by not in tables:
            rows = np.arange(self._timeline.count)
            tables[by] = self._between(theta, rows, rows, by)
        return tables[by]

    def _between(self, theta: Array, ours: Array, theirs: Array, by: int | None) -> Array:
        """`_in_time` for two lists of distinct, increasing rows."""
        count = int(max(ours.max(initial=0), theirs.max(initial=0))) + 1
        chain, cov = self._chain(theta, count), partial(MarkovChain.cov, ours=ours, theirs=theirs)
        whole = cov(chain) if by is None else chain.derivative(cov, self._chain(theta, count, by))
        return np.ascontiguousarray(whole[:: len(chain.start), :: len(chain.start)])

    def _chain(self, theta: Array, count: int, by: int | None = None) -> MarkovChain:
        """The dynamics over the first `count` rows, or their derivative in one parameter."""
        lengths, step = self._timeline.steps(count)
        if by is None:
            return MarkovChain.of([self.inner.dynamics(theta, each) for each in lengths], step)
        changes = [self.inner.dynamics_derivatives(theta, each)[by] for each in lengths]
        return MarkovChain.of(changes, step, 0.0)


def positions_of_knots(process: Process, theta: Array, knots: Knots) -> Array:
    """Coordinates (q, f) by which to look for the neighbours of a process's knots."""
    return process.positions(theta, knots) if isinstance(process, AtCells) else knots.features


def _untimed(knots: Knots) -> Knots:
    return Knots(knots.features[:, :-1], knots.kind, knots.rule)


def _rows(knots: Knots) -> Array:
    return knots.features[:, -1].astype(int)


def _decay_rate(features: Array, cov: Array) -> float:
    """Minus the logarithm of the correlation for a unit of distance, among the nearest pairs."""
    apart, deviations = pdist(features), np.sqrt(cov.diagonal() * 1.0) + 1e-150
    correlation = (cov / np.outer(deviations, deviations))[np.triu_indices(len(cov), 1)]
    near = np.flatnonzero(apart)[np.argsort(apart[apart > 0])[: len(cov)]]
    decay = -np.log(np.clip(np.abs(correlation[near]), 1e-20, 1 - 1e-6))
    return float(np.median(decay / apart[near])) if len(near) else 1.0
