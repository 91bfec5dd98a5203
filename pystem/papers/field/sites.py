"""What the field at a model's sites says of the field elsewhere, at the same time."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.papers.processes import STATE, SpatialField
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
        return self.regress_on(*places.correlations(self.geometry, range_), range_)

    def regress_on(self, cross: Array, own: Array | float, range_: float) -> tuple[Array, Array]:
        """`regress`, from the places' correlations with the sites, (m, n), and themselves."""
        factor = self.whitening(range_)
        whitened = cross @ factor
        return whitened @ factor.T, np.maximum(own - np.einsum("ij,ij->i", whitened, whitened), 0)

    def unexplained_cov(self, places: Places, range_: float) -> Array:
        """The covariance, (m, m), of what the sites leave of a field with variance 1."""
        whitened = places.correlations(self.geometry, range_)[0] @ self.whitening(range_)
        return np.asarray(places.mutual_correlations(self.geometry, range_) - whitened @ whitened.T)

    def whitening(self, range_: float) -> Array:
        """W, (n, rank), with W W' the pseudo-inverse of the sites' correlation matrix."""
        if self._whitening[0] != range_:
            values, vectors = np.linalg.eigh(self.geometry.matrix(range_))
            # A negative eigenvalue shows how exact the matrix is.
            kept = values > max(_RANK_TOLERANCE * values[-1], -10 * values[0])
            self._whitening = range_, vectors[:, kept] / np.sqrt(values[kept])
        return self._whitening[1]


@dataclass(eq=False)
class UnexplainedField(SpatialField):
    """The field at new places, less its regression on the field at the `sites` at the same time.

    Space and time separate, so it is independent of all data, and has the field's `memory`.
    """

    sites: FieldSites
    memory: Dynamics
    memory_kind = "dynamic"

    def points(self, places: Places) -> Points:
        """New places, with their loadings on the state and the share of variance that is left."""
        points = super().points(places)
        cross, own = self._with_sites(super().place(points).knots), points.columns[self.name]
        weights, left = self.sites.regress_on(cross, own, self.range)
        return replace(points, columns={self.name: left}, loadings={STATE: weights})

    def place(self, points: Points) -> Placement:
        placed = super().place(points)
        if self.name in points.columns:
            return placed
        return Placement(placed.knots.take(slice(0)), np.full(len(points), -1), 0 * placed.weight)

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        if not len(a) or not len(b):
            return np.zeros((len(a), len(b)))
        ours, theirs = (self._with_sites(k) @ self.sites.whitening(self.range) for k in (a, b))
        return np.asarray(super().cov(theta, a, b) - self.variance * ours @ theirs.T)

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        return self.memory

    def _with_sites(self, knots: Knots) -> Array:
        """The knots' correlations with the field at the sites, (q, n)."""
        cross = partial(self.geometry.cross, range_=self.range)
        if knots.rule is None:
            return cross(knots.features[:, :-1])
        return knots.rule.average(cross, len(self.geometry.coords))
