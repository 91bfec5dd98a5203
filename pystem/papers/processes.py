"""The processes to which a paper's model maps its parameters, for predictions and draws.

Their matrices are known, so `theta` is empty. Points are either the model's own sites, by their
numbers, or new places, which bring their loadings or variances under the process's name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.errors import NotApplicableError
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import sandwich
from pystem.parts.memories import INSTANT
from pystem.parts.process import Dynamics, Knots, MemoryKind, Parameters, Placement, Points
from pystem.solvers.statespace.system import StateSpace
from pystem.spatial.geometry import Geometry

STATE, ERRORS, FIELD = "state", "errors", "field"


class KnownProcess:
    """What a `Process` without parameters has. By default it is new at each time.

    Its knots are numbered in their first feature, and are then independent with a variance of 1.
    """

    name: str
    parameters: Sequence[Parameters] = ()
    memory_kind: MemoryKind = "instant"
    measurement = False
    independent = diagonal = True

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        return np.asarray((a.features == b.features.T) * self.variances(theta, b))

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.ones(len(knots))

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        return INSTANT.dynamics(theta, step)

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return {}

    variance_derivatives = cov_derivatives

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        return {}

    def canonical(self, theta: Array) -> Array:
        return theta


@dataclass(eq=False)
class LatentState(KnownProcess):
    """One knot, which carries the whole state y_t of a `system`."""

    system: StateSpace
    name = STATE
    memory_kind: MemoryKind = "dynamic"

    def place(self, points: Points) -> Placement:
        loadings = points.loadings.get(self.name)
        if loadings is None:
            loadings = _at_sites(self.system.design, points, dimensions=2)
        return Placement(_numbered(np.zeros(1)), np.zeros(len(points), int), loadings)

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        transition, cov = self.system.transition, self.system.state_cov
        if max(transition.ndim, cov.ndim) > 2:
            raise NotApplicableError("Only the smoother takes matrices that vary in time.")
        first_cov = sandwich(transition, self.system.initial_cov) + cov
        return Dynamics(transition, cov, first_cov, transition @ self.system.initial_mean)


@dataclass(eq=False)
class WhiteNoise(KnownProcess):
    """An independent error of each cell. `by_site` has the sites' variances, (n,) or (T, n)."""

    by_site: Array
    name: str = ERRORS
    measurement = True

    def place(self, points: Points) -> Placement:
        variances = points.columns.get(self.name)
        if variances is None:
            variances = _at_sites(self.by_site, points, dimensions=1)
        weight = np.sqrt(variances)[..., None]
        return Placement(_numbered(points.site), np.arange(len(points)), weight)


@dataclass(eq=False)
class CorrelatedErrors(KnownProcess):
    """Measurement errors whose covariance between the sites is `matrix`, (n, n)."""

    matrix: Array
    name = ERRORS
    measurement = True
    independent = diagonal = False

    def place(self, points: Points) -> Placement:
        count = len(points)
        return Placement(_numbered(points.site), np.arange(count), np.ones((count, 1)))

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        return np.asarray(self.matrix[a.features.astype(int), b.features.T.astype(int)])

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.asarray(self.matrix.diagonal()[knots.features[:, 0].astype(int)])


@dataclass(eq=False)
class SharedErrors(KnownProcess):
    """Sums of q independent terms that are new at each time, such as the cells of a footprint.

    The n `sites` read them through a sparse `matrix`: (n, q), or (T n, q) if it varies in time.
    `deviations`, (q,) or (T, q), are the terms' standard deviations.
    """

    name: str
    matrix: Sparse
    sites: int
    deviations: Array
    measurement: bool = False

    def __post_init__(self) -> None:
        self.diagonal = not self.measurement  # No draws are kept of a diagonal measurement error.

    def place(self, points: Points) -> Placement:
        rows: Sparse = points.loadings.get(self.name)
        cells, times = np.arange(len(points)), points.times.astype(int)
        if rows is None:
            cells = points.site + (self.sites * times if self.matrix.shape[0] > self.sites else 0)
            rows = self.matrix[cells.ravel()]
        counts = np.diff(rows.indptr).reshape(*cells.shape, 1)
        filled = np.arange(counts.max(initial=1)) < counts
        knot, basis = np.full(filled.shape, -1), np.zeros(filled.shape)
        used, knot[filled] = np.unique(rows.indices, return_inverse=True)
        basis[filled], term = rows.data, np.append(used, 0)[knot]
        scale = self.deviations[(term,) if self.deviations.ndim == 1 else (times[..., None], term)]
        return Placement(_numbered(used), knot, np.ones((len(points), 1)), basis * scale)


@dataclass(eq=False)
class SpatialField(KnownProcess):
    """A field with the covariance ``variance · ρ(h / range)``, at points or averaged over areas.

    A knot's features are its coordinates, and last its variance as a share of `variance`.
    """

    geometry: Geometry
    range: float
    variance: float
    name = FIELD
    independent = diagonal = False

    def points(self, places: Places) -> Points:
        """New places, with the quadrature and the variance of each area."""
        rule, shares = None, np.ones(len(places))
        if places.areas is not None:
            rule = places.areas.quadrature_for(self.geometry, self.range)
            shares = places.areas.variances(rule, self.geometry, self.range)
        first = len(self.geometry.coords)
        return Points.at(places.coords, first, columns={self.name: shares}, rule=rule)

    def place(self, points: Points) -> Placement:
        count = len(points)
        shares = points.columns.get(self.name, np.ones(count))
        knots = Knots(np.column_stack([points.coords, shares]), np.zeros(count, int), points.rule)
        return Placement(knots, np.arange(count), np.ones((count, 1)))

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        def with_b(coords: Array) -> Array:
            return self.geometry.between(coords, b.features[:, :-1], self.range)

        if b.rule is None:
            found = with_b(a.features[:, :-1]) if a.rule is None else a.rule.average(with_b, len(b))
        elif a.rule is None:
            return self.cov(theta, b, a).T
        else:
            found = a.rule.correlations(b.rule, self.geometry, self.range)
        found *= self.variance
        return found

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.asarray(self.variance * knots.features[:, -1])


def _numbered(numbers: Array) -> Knots:
    return Knots(numbers[:, None] * 1.0, np.zeros(len(numbers), int))


def _at_sites(table: Array, points: Points, dimensions: int) -> Array:
    """The points' rows of a table over the sites. With a further axis, it varies in time."""
    if table.ndim > dimensions:
        return np.asarray(table[points.times.astype(int), points.site])
    # The smoothers know their own design by its identity, and skip the product with it.
    return table if np.array_equal(points.site, np.arange(len(table))) else table[points.site]
