"""Regular grids of cells, and recognising places that lie on one."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.spatial.reference_systems import continuous, wrapped

# How far from its node, in cells, a place may lie: files often round their coordinates.
_OFF_NODE = 0.05
_LEAST_FILLED = 0.02


@dataclass(frozen=True)
class Lattice:
    """Rows and columns of cells, of which the north-western one has its centre at (x, y).

    On an `angular` one, x is a longitude, and may run on past 180.
    """

    x: float
    y: float
    width: float
    height: float
    rows: int
    columns: int
    angular: bool = False

    @classmethod
    def find(
        cls, places: Array, angular: bool = False, known: Any = None, *, sparse: bool = False
    ) -> "Lattice | None":
        """The grid on which (m, 2) places lie, some of its cells perhaps left out; or None.

        `known` is the `record` of a grid that they are likely to be from. Unless `sparse`, many of
        them must be neighbours.
        """
        if known is not None and cls(*known).holds(places):
            return cls(*known)
        x, y = continuous(places[:, 0]) if angular else places[:, 0], places[:, 1]
        if (lattice := cls.through(x, y, angular)) is None:
            return None
        if len(places) < _LEAST_FILLED * lattice.size:
            return None
        cells = np.unique(lattice.cells(places))
        # Scattered places with whole-number coordinates lie on a grid too, but seldom touch.
        beside = cells[cells % lattice.columns > 0] - 1
        touching = min(np.isin(near, cells).sum() for near in (beside, cells + lattice.columns))
        return lattice if sparse or 3 * touching >= len(cells) else None

    @classmethod
    def through(cls, x: Array, y: Array, angular: bool = False) -> "Lattice | None":
        """The smallest grid with a column at each x and a row at each y, if they are regular."""
        across, up = node_positions(np.unique(x)), node_positions(np.unique(y))
        if across is None or up is None:
            return None
        width, height = float(np.ptp(x) / across[-1]), float(np.ptp(y) / up[-1])
        rows, columns = int(up[-1]) + 1, int(across[-1]) + 1
        return cls(float(x.min()), float(y.max()), width, height, rows, columns, angular)

    @property
    def record(self) -> list[Any]:
        """Plain numbers that define it, fit for a table's `attrs`."""
        return list(astuple(self))

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.rows * self.columns

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges: west, south, east and north."""
        west, north = self.x - self.width / 2, self.y + self.height / 2
        return west, north - self.rows * self.height, west + self.columns * self.width, north

    def spanning(self, corners: Array) -> "Lattice":
        """The same pattern of cells, over the box from ``corners[0]`` to ``corners[1]``."""
        edges = (corners - [self.x, self.y]) / [self.width, -self.height] + 0.5
        first, end = np.floor(edges.min(axis=0) + 1e-6), np.ceil(edges.max(axis=0) - 1e-6)
        x, y = float(self.x + first[0] * self.width), float(self.y - first[1] * self.height)
        columns, rows = (max(int(count), 1) for count in end - first)
        return replace(self, x=x, y=y, rows=rows, columns=columns)

    def require_memory(self, numbers: int) -> None:
        """Refuse a grid that is too large to hold this many numbers for each cell."""
        remedy = "Use an outline or larger cells; spacing= is in the units of the coordinates."
        require_memory(float(numbers) * self.size, f"A grid of {self.size:,} cells", remedy)

    def centres(self) -> Array:
        """The (size, 2) centres of the cells, row by row from the north."""
        x = self.x + self.width * np.arange(self.columns)
        y = self.y - self.height * np.arange(self.rows)
        return np.column_stack([np.tile(x, self.rows), y.repeat(self.columns)])

    def cells(self, places: Array) -> Array:
        """The number of the cell that holds each place, in the order of `centres`; or -1."""
        column, row = np.floor(self._positions(places) + 0.5).T
        inside = (column >= 0) & (column < self.columns) & (row >= 0) & (row < self.rows)
        return np.where(inside, row * self.columns + column, -1).astype(np.int64)

    def holds(self, places: Array) -> bool:
        """Whether every place is the centre of a cell."""
        positions = self._positions(places)
        centred = np.abs(positions - positions.round()) <= _OFF_NODE
        return bool(centred.all() and (self.cells(places) >= 0).all())

    def image(self, places: Array, values: Array) -> Array:
        """The values in their places' cells, with the northern row first and NaN elsewhere."""
        image = np.full(self.size, np.nan)
        image[self.cells(places)] = values
        return image.reshape(self.rows, self.columns)

    def _positions(self, places: Array) -> Array:
        x, middle = places[:, 0], self.x + (self.columns - 1) * self.width / 2
        x = wrapped(x, middle) if self.angular else x
        return np.column_stack([(x - self.x) / self.width, (self.y - places[:, 1]) / self.height])


def node_positions(levels: Array) -> Array | None:
    """Where sorted distinct values lie among evenly spaced nodes, from 0; None if they do not."""
    gaps = np.diff(levels)
    real = gaps[gaps > 1e-9 * (levels[-1] - levels[0])]
    if not real.size:
        return None
    step = real[real < 1.5 * real.min()].mean()
    positions = np.concatenate([[0], np.cumsum(np.round(gaps / step))])
    step = (levels[-1] - levels[0]) / positions[-1]
    if np.abs(levels - levels[0] - step * positions).max() > _OFF_NODE * step:
        return None
    return positions.astype(np.int64)
