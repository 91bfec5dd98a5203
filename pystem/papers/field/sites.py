"""What the field at a model's sites says of the field elsewhere, at the same time."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.papers.processes import FIELD, STATE, SpatialField
from pystem.parts.process import Dynamics, Knots, Placement, Points
from pystem.spatial.areas import AreaGeometry
from pystem.spatial.distance import coincident_pair
from pystem.spatial.geometry import Geometry

# A combination of sites with less than this share of the largest variance is a constant.
_RANK_TOLERANCE = 1e-12


class FieldSites:
    """The sites of a `geometry`, of which some may share a place and so a value of the field."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self._whitening = geometry, (np.nan, np.empty(0))
        self.areas = geometry.areas
        self.is_point = (
            np.ones(len(geometry.coords), bool) if self.areas is None else self.areas.is_point
        )

    @cached_property
    def _same_place(self) -> Array:
        """For each site, the first one at its place."""
        if self.areas is None:
            return np.asarray((self.geometry.separations == 0).argmax(axis=1))
        first: dict[object, int] = {}
        return np.array([first.setdefault(key, i) for i, key in enumerate(self.areas.keys())])

    @cached_property
    def distinct(self) -> tuple[Array, Geometry]:
        """One site for each place, and the geometry of those."""
        sites, whole = np.unique(self._same_place), self.geometry
        if len(sites) == len(whole.coords):
            return sites, whole
        parts = (whole.coords[sites], whole.correlation, whole.distance)
        if self.areas is None:
            return sites, Geometry(*parts)
        return sites, AreaGeometry(*parts, self.areas.take(sites))

    def coincident(self, flags: Array) -> tuple[int, int] | None:
        """Two of the flagged sites that are at one place, if there are any."""
        sites = np.flatnonzero(flags)
        places = self._same_place[sites]
        pair = coincident_pair(places[:, None] - places)
        return None if pair is None else (int(sites[pair[0]]), int(sites[pair[1]]))

    def regress(self, places: Places, range_: float) -> tuple[Array, Array]:
        """Each place's weights on the sites, (m, n), and the share of variance left, (m,)."""
        points = UnexplainedField(self, range_).points(places)
        return points.loadings[STATE], points.columns[FIELD]

    def whitening(self, range_: float) -> Array:
        """W, (n, rank), with W W' the pseudo-inverse of the sites' correlation matrix."""
        if self._whitening[0] != range_:
            values, vectors = np.linalg.eigh(self.geometry.matrix(range_))
            # A negative eigenvalue shows how exact the matrix is.
            kept = values > max(_RANK_TOLERANCE * values[-1], -10 * values[0])
            self._whitening = range_, vectors[:, kept] / np.sqrt(values[kept])
        return self._whitening[1]


class UnexplainedField(SpatialField):
    """The field at new places, less its regression on the field at the `sites` at the same time.

    Space and time separate, so it is independent of all data, and has the field's `memory`.
    """

    def __init__(self, sites: FieldSites, range_: float, memory: Dynamics | None = None) -> None:
        super().__init__(sites.geometry, range_, 1.0)
        self.sites, self.memory = sites, memory
        self.memory_kind = "instant" if memory is None else "dynamic"

    def points(self, places: Places) -> Points:
        """New places, with their loadings on the state and the share of variance that is left."""
        points = super().points(places)
        whitened = self._whitened(super().place(points).knots)
        left = np.maximum(points.columns[FIELD] - np.vecdot(whitened, whitened), 0)
        weights = whitened @ self.sites.whitening(self.range).T
        return replace(points, columns={FIELD: left}, loadings={STATE: weights})

    def place(self, points: Points) -> Placement:
        placed = super().place(points)
        if self.name in points.columns:
            return placed
        return Placement(placed.knots.take(slice(0)), np.full(len(points), -1), 0 * placed.weight)

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        if not len(a) or not len(b):
            return np.zeros((len(a), len(b)))
        ours = self._whitened(a)
        explained = ours @ (ours if b is a else self._whitened(b)).T
        return np.asarray(super().cov(theta, a, b) - explained)

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        return self.memory or super().dynamics(theta, step)

    def _whitened(self, knots: Knots) -> Array:
        """The knots' correlations with the field at the sites, (q, n), times its `whitening`."""
        cross, sites = partial(self.geometry.cross, range_=self.range), len(self.geometry.coords)
        found = (
            cross(knots.features[:, :-1])
            if knots.rule is None
            else knots.rule.average(cross, sites)
        )
        return np.asarray(found @ self.sites.whitening(self.range))
