"""What the Whittle likelihood needs of processes: their matrices over the sites, and variograms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parts.process import Dynamics, Placement, Process, positions_in_theta, start_of
from pystem.solvers.protocols import Design
from pystem.solvers.whittle.covariance import Products

# Each column is filled and solved like the data.
_MOST_COLUMNS = 100
_FORGOTTEN, _COMPLEX_STEP = 1e-30, 1e-20


class UnstatedError(InputError):
    """The Whittle likelihood cannot state this model. The message says why."""


class _Placed(NamedTuple):
    """A process, the `rows` of `Products.terms` for its parameters, and the state that is read."""

    process: Process
    rows: Array
    placement: Placement
    state: int


class Spectra:
    """The processes of a design, in the terms of `Products`. It raises `UnstatedError`.

    A process must be permanent, or else be stationary or a walk, and be read alike at all times.

    Attributes
    ----------
    columns : (T, n, q)
        Z, through which the permanent processes are read whose weights change in time.
    peaks
        The frequencies at which any spectrum has a peak, at the starting values.
    """

    def __init__(self, design: Design) -> None:
        if not design.timeline.regular:
            raise UnstatedError("the times are not evenly spaced")
        self._times = len(design.observed)
        self._steady: list[_Placed] = []
        self._changing: list[_Placed] = []
        columns, peaks = [np.zeros((*design.observed.shape, 0))], {0.0}
        for process, at in zip(design.processes, positions_in_theta(design.processes), strict=True):
            if process.memory_kind == "non-markov":
                raise UnstatedError(f"the part {process.name!r} is not a product of space and time")
            placement, theta = process.place(design.points), start_of([process])
            if not len(placement.knots):
                continue
            if all(knot.ndim == 1 and w.ndim == 2 for knot, w in placement.summands(theta)):
                states = np.flatnonzero(placement.weight.any(axis=0))
                transition = _stationary(process, len(states)).transition
                peaks |= set(np.abs(np.angle(np.linalg.eigvals(transition))).tolist())
                self._steady.append(_Placed(process, 1 + at, placement, states[0]))
            elif (
                process.memory_kind == "permanent"
                and placement.scaling is None
                and len(placement.knots) <= _MOST_COLUMNS
            ):
                own = _loadings(placement, 0)
                columns.append(np.broadcast_to(own, (*design.observed.shape, own.shape[-1])))
                self._changing.append(_Placed(process, 1 + at, placement, 0))
            else:
                raise UnstatedError(f"a site's share of the part {process.name!r} changes in time")
        if not self._steady:
            raise UnstatedError("every part's weights change in time")
        self.columns, self.peaks = np.concatenate(columns, axis=2), sorted(peaks)

    def products(self, theta: Array) -> Products:
        """The covariance of the processes that are not read through `columns`."""
        spatial: list[Array] = []
        series: list[Array] = []
        entries = []
        for placed in self._steady:
            process, own = placed.process, theta[placed.rows - 1]
            first_matrix, first_series = len(spatial), len(series)
            for row, matrix in _over_sites(placed, own):
                entries.append((row, len(spatial), first_series))
                spatial.append(matrix)
            dynamics = process.dynamics(own)
            series.append(_moments(dynamics, placed.state, self._times))
            for position, change in process.dynamics_derivatives(own).items():
                entries.append((placed.rows[position], first_matrix, len(series)))
                pairs = zip(dynamics, change, strict=True)
                moved = Dynamics(*(x + _COMPLEX_STEP * 1j * dx for x, dx in pairs))
                series.append(_moments(moved, placed.state, self._times).imag / _COMPLEX_STEP)
        terms = np.zeros((1 + len(theta), len(spatial), len(series)))
        terms[tuple(np.transpose(entries))] = 1.0
        variograms, variances = np.stack(series, axis=1)
        return Products(np.array(spatial), variograms, variances, terms)

    def priors(self, theta: Array) -> Array:
        """The covariance of the coefficients of `columns`, and its derivatives: (1 + p, q, q)."""
        priors, stop = np.zeros((1 + len(theta), *self.columns.shape[2:] * 2)), 0
        for placed in self._changing:
            block = slice(stop, stop := stop + len(placed.placement.knots))
            for row, cov in _over_knots(placed, theta[placed.rows - 1]):
                priors[row, block, block] = cov
        return priors


def _over_knots(placed: _Placed, theta: Array) -> list[tuple[int, Array]]:
    """The knots' covariance and then its derivatives, each with its row of `Products.terms`."""
    process, knots = placed.process, placed.placement.knots
    if process.diagonal:
        cov = np.diag(process.variances(theta, knots))
        changes = {i: np.diag(d) for i, d in process.variance_derivatives(theta, knots).items()}
    else:
        cov, changes = process.cov(theta, knots, knots), dict(process.cov_derivatives(theta, knots))
    return [(0, cov), *((placed.rows[i], change) for i, change in changes.items())]


def _over_sites(placed: _Placed, theta: Array) -> Iterator[tuple[int, Array]]:
    """As `_over_knots`, for H S H', where the sites read the knots through H."""
    placement, matrices = placed.placement, _over_knots(placed, theta)
    if placement.basis is None and placement.scaling is None:
        knot, weight = placement.knot, placement.weight[:, placed.state]
        pairs, scale = knot[:, None] * len(placement.knots) + knot, np.outer(weight, weight)
        yield from ((row, cov.take(pairs, mode="clip") * scale) for row, cov in matrices)
        return
    factors = None if placement.scaling is None else placement.scaling(theta)
    loadings = _loadings(placement, placed.state, 1.0 if factors is None else factors.values)
    yield from ((row, loadings @ cov @ loadings.T) for row, cov in matrices)
    if factors is not None:
        cross = matrices[0][1] @ loadings.T
        for row, change in zip(placed.rows, factors.derivatives.toarray().T, strict=True):
            if change.any():
                moved = _loadings(placement, placed.state, change.reshape(factors.values.shape))
                yield row, (half := moved @ cross) + half.T


def _loadings(placement: Placement, state: int, factors: Array | float = 1.0) -> Array:
    """The points' weights on one state of each knot, (n, q) or (T, n, q), with these factors."""
    knot = placement.knot[..., None] if placement.basis is None else placement.knot
    basis = 1.0 if placement.basis is None else placement.basis
    knot, weights = np.broadcast_arrays(knot, basis * factors * placement.weight[..., state, None])
    size, cells = len(placement.knots), knot[..., 0].size
    slots = np.maximum(knot, 0).reshape(cells, -1) + size * np.arange(cells)[:, None]
    sums = np.bincount(slots.ravel(), np.where(knot >= 0, weights, 0.0).ravel(), cells * size)
    return sums.reshape(*knot.shape[:-1], size)


def _stationary(process: Process, states_read: int) -> Dynamics:
    """Its dynamics at the starting values, unless its changes have no steady distribution."""
    theta = start_of([process])
    transition, shock_cov, first_cov, _ = dynamics = process.dynamics(theta)
    means = [each.first_mean for each in (dynamics, *process.dynamics_derivatives(theta).values())]
    walks = np.array_equal(transition, np.eye(len(transition)))
    if (
        states_read != 1
        or np.any(means)
        or not (walks or np.allclose(transition @ first_cov @ transition.T + shock_cov, first_cov))
    ):
        raise UnstatedError(f"the part {process.name!r} is not one stationary series at each site")
    return dynamics


def _moments(dynamics: Dynamics, state: int, times: int) -> Array:
    """A state's variogram and its variances, (2, T), if it is stationary or a walk."""
    transition, shock_cov, first_cov, _ = dynamics
    moments = np.full((2, times), first_cov[state, state])
    if (transition == np.eye(len(transition))).all():
        growth = shock_cov[state, state] * np.arange(times)
        return np.array([growth / 2, moments[1] + growth])
    # Column τ becomes the covariance of the states with ours τ steps earlier.
    lagged = first_cov[:, state, None]
    while lagged.shape[1] < times and (lagged.shape[1] < 2 or abs(transition).max() > _FORGOTTEN):
        lagged = np.concatenate([lagged, transition @ lagged], axis=1)
        transition = transition @ transition
    moments[0, : lagged.shape[1]] -= lagged[state, :times]
    return moments
