"""The sparse observation matrix through which a list of cells reads a process.

A *cell* is one point at one time. Solvers hold N cells as a flat list, in the order of time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse, sparse_rows
from pystem.parts.process import Knots, Points, Process, Scaling, is_timeless


class _Unscaled(NamedTuple):
    """A placement's `scaling`, each cell's `row` and `place` in its table, and what it scales."""

    scaling: Scaling
    row: Array
    place: Array
    basis: Array


@dataclass(frozen=True, eq=False)
class ObservationMatrix:
    """The matrix Z that takes a process's states x to N cells. Cell i is

        Σ_j basis[i, j] · weight[i] @ x[knot[i, j], time[i]].

    Attributes
    ----------
    knots
        The q knots that any of the cells reads.
    time : (N,) of int
        Each cell's row of the data; 0 if the process's states are the same at all times.
    knot : (N, J) of int
    basis : (N, J) or None
        None stands for a single knot with the coefficient 1.
    weight : (N, s)
        0 for a cell that lacks the process.
    steady
        Whether a place has the same row of Z at all times and at all parameters.
    unscaled
        None unless `basis` depends on parameters. It is then right only after `at`.
    """

    process: Process
    knots: Knots
    time: Array
    knot: Array
    basis: Array | None
    weight: Array
    steady: bool
    unscaled: _Unscaled | None = None

    @classmethod
    def of(
        cls, process: Process, points: Points, row: Array, place: Array, time: Array
    ) -> "ObservationMatrix":
        """The matrix of the cells at these `place`s among the points, and these `time`s, each (N,).

        `row` says where each cell is found in those of the points' columns that change in time.
        """
        placed = process.place(points)
        basis, steady, knot = placed.basis, placed.steady, placed.knot
        knot = _pick(knot[..., None] if basis is None else knot, row, place)
        basis = None if basis is None else _pick(basis, row, place) * (knot >= 0)
        used = np.bincount(knot.ravel() + 1, minlength=len(placed.knots) + 1)[1:] > 0
        knots, knot = placed.knots.take(np.flatnonzero(used)), np.append(used.cumsum() - 1, 0)[knot]
        time = np.zeros_like(time) if is_timeless(process) else time
        matrix = cls(process, knots, time, knot, basis, _pick(placed.weight, row, place), steady)
        if placed.scaling is None:
            return matrix
        return replace(matrix, unscaled=_Unscaled(placed.scaling, row, place, matrix.coefficients))

    @classmethod
    def of_table(
        cls, process: Process, points: Points, times: Array, instants: Array
    ) -> "ObservationMatrix":
        """The matrix of K times at each of m points, time after time.

        `times`, (K, 1) or (K, m), are rows of the data, and `instants` their values on the clock.
        """
        shape = len(times), len(points)
        row, place = np.indices(shape).reshape(2, -1)
        time = np.broadcast_to(times, shape).ravel()
        return cls.of(process, replace(points, times=instants), row, place, time)

    def __len__(self) -> int:
        return len(self.time)

    def at(self, theta: Array) -> "ObservationMatrix":
        """The matrix at these parameters of the process."""
        if self.unscaled is None:
            return self
        scaling, row, place, basis = self.unscaled
        return replace(self, basis=basis * _pick(scaling(theta).values, row, place))

    def basis_derivatives(self, theta: Array) -> Sparse:
        """The derivatives (N J, len(theta)) of the flattened `basis` in the parameters."""
        assert self.unscaled is not None
        scaling, row, place, basis = self.unscaled
        values, derivatives = scaling(theta)
        entry = _pick(np.arange(values.size).reshape(values.shape), row, place)
        entry = np.broadcast_to(entry, basis.shape).reshape(-1, 1)
        return sparse.csc_array(sparse_rows(entry, basis, values.size) @ derivatives)

    def take(self, cells: Array | slice) -> "ObservationMatrix":
        """The rows of some of the cells. All the knots are kept."""
        basis, unscaled = None if self.basis is None else self.basis[cells], self.unscaled
        if unscaled is not None:
            unscaled = _Unscaled(unscaled.scaling, *(each[cells] for each in unscaled[1:]))
        rows = self.time[cells], self.knot[cells], basis, self.weight[cells]
        return ObservationMatrix(self.process, self.knots, *rows, self.steady, unscaled)

    @property
    def coefficients(self) -> Array:
        """`basis`, (N, J), with ones in the place of None."""
        return np.ones(self.knot.shape) if self.basis is None else self.basis

    @cached_property
    def white(self) -> bool:
        """Whether the process is white noise on these cells: no two of them are correlated."""
        process = self.process
        if not (process.diagonal and process.memory_kind == "instant" and self.knot.shape[1] == 1):
            return False
        slots = (self.time * len(self.knots) + self.knot[:, 0])[self.weight[:, 0] != 0]
        return bool(np.bincount(slots).max(initial=0) <= 1)

    def entries(self, states: Array | None = None) -> tuple[Array, Array]:
        """The columns and values, each (N, s J), of Z within a time; state a at knot k is a q + k.

        With `states`, only those are included.
        """
        states = np.arange(self.weight.shape[1]) if states is None else states
        index = states[:, None] * len(self.knots) + self.knot[:, None]
        values = self.weight[:, states, None] * self.coefficients[:, None]
        shape = len(self), len(states) * self.knot.shape[1]
        return index.reshape(shape), values.reshape(shape)

    def sparse(self, times: int | None = None) -> Sparse:
        """Z, (N, s q times), for flattened states (s, q, times); without `times`, (N, s q)."""
        index, values = self.entries()
        size = self.weight.shape[1] * len(self.knots)
        if times is None:
            return sparse_rows(index, values, size)
        return sparse_rows(index * times + self.time[:, None], values, size * times)

    @cached_property
    def by_time(self) -> tuple[Array, Sparse]:
        """The U distinct times, and the cells' weights (N, U s) on the states at those times."""
        times, position = np.unique(self.time, return_inverse=True)
        states = self.weight.shape[1]
        index = position[:, None] * states + np.arange(states)
        return times, sparse_rows(index, self.weight, len(times) * states)

    @property
    def by_knot(self) -> Sparse:
        """The cells' coefficients B, (N, q), on the knots."""
        return sparse_rows(self.knot, self.coefficients, len(self.knots))

    def combine(self, table: Array, cells: Array | slice = slice(None)) -> Array:
        """B times a table (q, c) over the knots: (N, c), or the rows of some `cells`."""
        if self.basis is None:
            return np.asarray(table.take(self.knot[cells, 0], 0))
        return np.asarray(sparse_rows(self.knot[cells], self.basis[cells], len(table)) @ table)


def _pick(table: Array, row: Array, place: Array) -> Array:
    """The cells' rows (N, j) of a table (m, j), or (times, m, j) if it changes in time."""
    return np.asarray(table.take(place, 0) if table.ndim == 2 else table[row, place])
