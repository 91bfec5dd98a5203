"""Averages over rectangles and polygons, and their correlations, by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.errors import require_extra
from pystem.spatial.correlation import CorrelationLike
from pystem.spatial.distance import distances
from pystem.spatial.geometry import Geometry

# Nodes along a side of an area. Observed areas meet each other in pairs, and so get fewer.
_OBSERVED_SIDE = 8
_PREDICTED_SIDES = (16, 48)
_LEAST_POLYGON_SIDE = 24  # Their midpoint rule is of lower order.
_NODES_PER_RANGE = 6
_MOST_POLYGON_CELLS = 128
_CHUNK = 2**20
# Knots for ρ: half a percent apart, so that cubic interpolation is exact to about 1e-10.
_KNOT_SPACING = 0.005
_KNOTS = 2800


@dataclass(frozen=True, eq=False)
class Quadrature:
    """`nodes`, (N, d), and the sparse `weights`, (m, N), that average them over m places."""

    nodes: Array
    weights: Any

    @classmethod
    def of_points(cls, coords: Array) -> "Quadrature":
        """The rule for places that are points."""
        return cls(coords, sparse.csr_array(sparse.identity(len(coords))))

    @classmethod
    def joined(cls, rules: "list[Quadrature]") -> "Quadrature":
        """The rule for the places of each of the `rules` in turn."""
        weights = sparse.csr_array(sparse.block_diag([rule.weights for rule in rules]))
        return cls(np.vstack([rule.nodes for rule in rules]), weights)

    @property
    def counts(self) -> Array:
        """The number of nodes of each place, (m,). A point has one."""
        return np.asarray(np.diff(self.weights.indptr))

    def take(self, rows: Any) -> "Quadrature":
        """The rule of some of the places."""
        kept = self.weights[np.arange(self.weights.shape[0])[rows]]
        entries = (kept.data, np.arange(kept.nnz), kept.indptr)
        weights = sparse.csr_array(entries, shape=(kept.shape[0], kept.nnz))
        return Quadrature(self.nodes[kept.indices], weights)

    def average(self, function: Callable[[Array], Array], width: int = 1) -> Array:
        """The mean over each place, (m, k), of a function that gives k <= `width` values a node."""
        step, by_node = max(1, _CHUNK // width), self.weights.tocsc()
        parts = (slice(start, start + step) for start in range(0, len(self.nodes), step))
        return np.asarray(sum(by_node[:, part] @ function(self.nodes[part]) for part in parts))

    def of(self, place: int) -> tuple[Array, Array]:
        """One place's nodes and weights."""
        part = slice(*self.weights.indptr[place : place + 2])
        return self.nodes[part], self.weights.data[part]

    def correlations(self, other: "Quadrature", geometry: Geometry, range_: float) -> Array:
        """The mean correlation between each of these places and each of the others."""

        def with_other(nodes: Array) -> Array:
            return np.asarray(other.weights @ geometry.between(other.nodes, nodes, range_)).T

        return self.average(with_other, len(other.nodes))


@dataclass(frozen=True, eq=False)
class Areas:
    """m places, each a rectangle from `lower` to `upper`, (m, d), a polygon or a point.

    A point is a rectangle of no size. `polygons`, (m,), holds None for the other kinds; a
    polygon's rectangle is its bounding box.
    """

    lower: Array
    upper: Array
    polygons: Array

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def is_point(self) -> Array:
        """Flags the places without extent."""
        return np.asarray((self.lower == self.upper).all(axis=1))

    def take(self, rows: Any) -> "Areas":
        """Some of the places."""
        return Areas(self.lower[rows], self.upper[rows], self.polygons[rows])

    def keys(self) -> list[tuple[Any, ...]]:
        """A value for each place that is equal for equal places."""
        return list(zip(*self.lower.T, *self.upper.T, self.polygons, strict=True))

    def diagonals(self, distance: str) -> Array:
        """The distance across each place's rectangle, (m,)."""
        corners = zip(self.lower, self.upper, strict=True)
        return np.array([distances(a[None], b[None], distance)[0, 0] for a, b in corners])

    def quadrature(self, sides: Array | int, distance: str) -> Quadrature:
        """A rule with about `sides` nodes along each side of each area."""
        rules = [
            _rectangle_rule(lower, upper, side) if polygon is None else _polygon_rule(polygon, side)
            for lower, upper, polygon, side in zip(
                self.lower,
                self.upper,
                self.polygons,
                np.broadcast_to(sides, len(self)),
                strict=True,
            )
        ]
        nodes, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        counts = [len(part) for part, _ in rules]
        starts = np.concatenate([[0], np.cumsum(counts)])
        if distance == "great_circle":
            weights = weights * np.cos(np.radians(nodes[:, 1]))
        weights = weights / np.add.reduceat(weights, starts[:-1]).repeat(counts)
        return Quadrature(nodes, sparse.csr_array((weights, np.arange(len(nodes)), starts)))

    def quadrature_for(self, geometry: Geometry, range_: float = np.inf) -> Quadrature:
        """The rule for predictions, which is finer for areas that are wide beside the range."""
        widths = self.diagonals(geometry.distance)
        sides = np.clip(np.ceil(_NODES_PER_RANGE * widths / range_), *_PREDICTED_SIDES)
        is_polygon = [polygon is not None for polygon in self.polygons]
        sides[is_polygon] = np.maximum(sides[is_polygon], _LEAST_POLYGON_SIDE)
        if self.lower.shape[1] == 3:
            sides = np.ceil(sides ** (2 / 3))
        if isinstance(geometry, AreaGeometry):  # An observed area must be one and the same average.
            observed = set(geometry.areas.keys())
            sides[[key in observed for key in self.keys()]] = geometry.side
        return self.quadrature(sides.astype(int), geometry.distance)

    def variances(self, rule: Quadrature, geometry: Geometry, range_: float) -> Array:
        """The variance of each place's average of a field with variance 1, (m,)."""
        shapes = self.upper - self.lower
        if geometry.distance == "great_circle":
            shapes = np.column_stack([shapes, self.lower[:, 1]])
        result = np.ones(len(self))
        known: dict[Any, float] = {}  # The cells of a grid have few shapes between them.
        for place in np.flatnonzero(~self.is_point).tolist():
            nodes, weights = rule.of(place)
            key = (*shapes[place], len(nodes), self.polygons[place])
            if key not in known:
                known[key] = weights @ geometry.between(nodes, nodes, range_) @ weights
            result[place] = known[key]
        return result


class AreaGeometry(Geometry):
    """A network in which some sites are averages over `areas`. `coords` are their centres.

    The mean of ρ over two areas is linear in ρ, so it is a fixed weighted sum of ρ at a common set
    of distances. The weights are worked out once, and each new range then costs one sparse product.
    """

    def __init__(
        self, coords: Array, correlation: CorrelationLike, distance: str, areas: Areas
    ) -> None:
        super().__init__(coords, correlation, distance)
        self.areas: Areas = areas
        self.side = _OBSERVED_SIDE if self.coords.shape[1] < 3 else _OBSERVED_SIDE // 2

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coords, self.correlation, self.distance, self.areas)

    @cached_property
    def rule(self) -> Quadrature:
        """The sites' quadrature."""
        return self.areas.quadrature(self.side, self.distance)

    def matrix(self, range_: float) -> Array:
        values = self.correlation(self._table[0] / range_)
        return self._with_areas(super().matrix(range_), values)

    def log_range_slope(self, range_: float) -> Array:
        def slopes(separations: Array) -> Array:
            scaled = separations / range_
            return self.correlation.log_range_slope(scaled, self.correlation(scaled))

        return self._with_areas(slopes(self.separations), slopes(self._table[0]))

    def cross(self, new_coords: Array, range_: float) -> Array:
        def with_new(nodes: Array) -> Array:
            return self.between(nodes, new_coords, range_)

        return self.rule.average(with_new, len(new_coords)).T

    def _with_areas(self, among_points: Array, at_knots: Array) -> Array:
        _, rows, columns, weights = self._table
        matrix = among_points.copy()
        matrix[rows, columns] = matrix[columns, rows] = weights @ at_knots
        return matrix

    @cached_property
    def _table(self) -> tuple[Array, Array, Array, Any]:
        """The knots; and for each pair with an area in it, its row, column and weights on them."""
        rule, is_point = self.rule, self.areas.is_point
        widest = 2 * self._separate(rule.nodes[:1], rule.nodes).max() or 1.0
        unit = widest / np.expm1(_KNOT_SPACING * (_KNOTS - 4))
        owners = np.repeat(np.arange(len(is_point)), np.diff(rule.weights.indptr))
        rows, columns, blocks = [], [], []
        for area in np.flatnonzero(~is_point).tolist():
            nodes, weights = rule.of(area)
            partners = is_point | (np.arange(len(is_point)) >= area)
            theirs = partners[owners]
            positions = np.log1p(self._separate(nodes, rule.nodes[theirs]) / unit) / _KNOT_SPACING
            masses = np.outer(weights, rule.weights.data[theirs])
            blocks.append(_spread(positions, masses, (np.cumsum(partners) - 1)[owners[theirs]]))
            columns.append(np.flatnonzero(partners))
            rows.append(np.full(partners.sum(), area))
        knots = unit * np.expm1(_KNOT_SPACING * np.arange(_KNOTS))
        return knots, np.concatenate(rows), np.concatenate(columns), sparse.vstack(blocks, "csr")


def _spread(positions: Array, masses: Array, groups: Array) -> Any:
    """Share each mass among its four nearest knots (Lagrange), and total each group's columns."""
    first = np.maximum(positions.astype(int) - 1, 0)
    s = positions - first
    cells, count = (first + groups * _KNOTS).ravel(), (groups[-1] + 1) * _KNOTS
    early, late = masses * s * (s - 1), masses * (s - 2) * (s - 3)
    shares = (late * (1 - s) / 6, late * s / 2, early * (3 - s) / 2, early * (s - 2) / 6)
    total = np.zeros(count)
    for shift, share in enumerate(shares):
        total[shift:] += np.bincount(cells, share.ravel(), count)[: count - shift]
    return sparse.csr_array(total.reshape(-1, _KNOTS))


@cache
def _unit_rule(sides: tuple[int, ...]) -> tuple[Array, Array]:
    """The Gauss-Legendre product rule on the unit cube."""
    axes = [np.polynomial.legendre.leggauss(side) for side in sides]
    nodes, weights = (
        np.stack(np.meshgrid(*parts, indexing="ij"), axis=-1).reshape(-1, len(sides))
        for parts in zip(*axes, strict=True)
    )
    return (nodes + 1) / 2, weights.prod(axis=1)


def _rectangle_rule(lower: Array, upper: Array, side: int) -> tuple[Array, Array]:
    extended = upper > lower
    # A line can afford, and needs, more nodes along its one side.
    count = int(side) * (4 if extended.sum() == 1 else 1)
    nodes, weights = _unit_rule(tuple(count if wide else 1 for wide in extended))
    return lower + nodes * (upper - lower), weights


def _polygon_rule(polygon: Any, side: int) -> tuple[Array, Array]:
    """The centroids and areas of the pieces into which a square grid cuts the polygon."""
    shapely = require_extra("shapely", "geo")
    lower, upper = np.reshape(polygon.bounds, (2, 2))
    cells = np.round((upper - lower) * side / np.sqrt(polygon.area)).clip(1, _MOST_POLYGON_CELLS)
    x, y = (np.linspace(a, b, int(n) + 1) for a, b, n in zip(lower, upper, cells, strict=True))
    pieces = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    shapely.prepare(polygon)
    pieces = pieces[shapely.intersects(polygon, pieces)]
    cut = ~shapely.contains(polygon, pieces)
    pieces[cut] = shapely.intersection(pieces[cut], polygon)
    pieces = pieces[shapely.area(pieces) > 0]
    return shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)
