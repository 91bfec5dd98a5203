"""The `Posterior` of a model in state-space form, whose every answer comes from the smoother.

The model's first process is the state y_t. The others are new at each time and make up the errors
e_t, or else no observed cell reads them. A target at time t is then

    x'β + k'y_t + e*,      with Cov(e*, e_t) = c.

Given the data its mean is x'β + k'ŷ_t + c'R_t⁻¹ê_t, and its variance Var(e*) - c'R_t⁻¹c + u'P_t u,
where u = k - H'R_t⁻¹c and P_t is the smoothed covariance of the state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.sparse import Sparse, incidence, sparse_rows, spread_over_time
from pystem.linalg.stacks import covariance_factor, product, sandwich, symmetrized, transform
from pystem.parameters.layout import FreeMeans
from pystem.parts.process import Placement, Process
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, Moments, OneStep, Targets
from pystem.solvers.sampling import KnotSample, draw_at_knots, draw_prior
from pystem.solvers.statespace.noise import DensePrecision
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace
from pystem.solvers.terms import Cells, Term, wanted

_NO_THETA = np.zeros(0)


class Parametrization(Protocol):
    """A model at its parameters `theta`, from which a `StateSpace` was made."""

    def design(self, system: StateSpace) -> Design:
        """The same model as processes without parameters. The first is the state, on one knot."""

    def score(self, smoothing: Smoothing) -> Array:
        """The log-likelihood's derivative in `theta`, from those in the system's matrices."""

    def information(self, smoothing: Smoothing) -> Array:
        """Minus the second derivatives in `theta`, or their average with their expectation."""


class _Linear(NamedTuple):
    """Targets at K times and m places, in the symbols of this module's docstring.

    Attributes
    ----------
    loadings : (m, p) or (K, m, p)
        k.
    variance : broadcasts to (K, m)
        Var(e*).
    cross
        c: None if it is 0, (m, n) if it is the same at all times, or sparse (K m, T n).
    """

    loadings: Array
    variance: Array
    cross: Sparse


@dataclass(frozen=True, eq=False)
class StateSpacePosterior:
    """A `Posterior` whose answers come from one pass of the smoother.

    Targets lie within its T times, since matrices that vary are not known beyond them.
    Those of `covariance` share their times. A `beta_factor` may have p further rows, for the error
    of the state's initial mean.

    Attributes
    ----------
    noise_var : (T, n) or None
        The variance of a further error that the `smoothing` allowed for.
    state_given
        With "predicted", "filtered" or "smoothed", `moments` and `covariance` are statsmodels': the
        state is given the data before, up to or beyond each time, and all else keeps its prior.
    """

    smoothing: Smoothing
    model: Parametrization
    noise_var: Array | None = None
    state_given: str | None = None
    _series: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def llf(self) -> float:
        return self.smoothing.llf

    @property
    def beta(self) -> Array:
        return self.smoothing.system.beta

    @property
    def beta_score(self) -> Array:
        return np.tensordot(self.weights, self.smoothing.data.exog)

    def beta_cov(self, free: Array) -> Array:
        flags = FreeMeans(free, np.zeros(self.smoothing.system.order, bool))
        factor = self.smoothing.with_estimated_means(flags).mean_cov_factor.beta
        return np.asarray(factor @ factor.T)

    @cached_property
    def score(self) -> Array:
        return self.model.score(self.smoothing)

    @cached_property
    def information(self) -> Array:
        return self.model.information(self.smoothing)

    @property
    def weights(self) -> Array:
        return self.smoothing.weights

    @cached_property
    def precisions(self) -> Array:
        return self.smoothing.precision.marginal_diagonal(self.smoothing.smoother)

    def solve(self, columns: Array) -> Array:
        tables = np.where(self.smoothing.data.gaps.observed, np.moveaxis(columns, -1, 0), 0.0)
        return np.moveaxis(self.smoothing.run(np.ascontiguousarray(tables))[1], 0, -1)

    def one_step(self) -> OneStep:
        smoothing, system = self.smoothing, self.smoothing.system
        mean = system.offset + self.design.exog @ self.beta
        mean = mean + transform(system.design, smoothing.means.predicted[1:])
        errors = np.where(self.design.observed, smoothing.data.endog - mean, np.nan)
        further = np.zeros(mean.shape) if self.noise_var is None else self.noise_var
        variance = np.empty(mean.shape)
        for t, cov in enumerate(self.one_step_covariances(np.arange(len(mean)))):
            cov, seen = cov + np.diag(further[t]), self.design.observed[t]
            factor, variance[t] = np.linalg.cholesky(cov[np.ix_(seen, seen)]), cov.diagonal()
            if seen.any():
                errors[t, seen] = solve_triangular(factor, errors[t, seen], lower=True)
        return OneStep(mean, variance, errors, smoothing.llf_by_time)

    def one_step_covariances(self, times: Array) -> Iterator[Array]:
        for time in times:
            known = np.isfinite(self.design.exog[time]).all(axis=1)
            cov = self.smoothing.forecast_covariances(slice(time, time + 1))[0]
            yield np.where(np.outer(known, known), cov, np.nan)

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        count, places = len(targets.times), len(targets.points)
        mean, variance = np.empty((2, count, places))
        if targets.times.shape[1] > 1:
            for one in slices(places, 1):
                mean[:, one], variance[:, one] = self.moments(targets.take(one), beta_factor)
            return Moments(mean, variance)
        per_cell = 2 * self.smoothing.system.order + len(self.beta)
        for rows in slices(count, 2 * CHUNK // max(1, places * per_cell)):
            by_time = targets.exog.ndim == 3 and len(targets.exog) > 1
            exog = targets.exog[rows] if by_time else targets.exog
            some = Targets(targets.points.during(rows), targets.times[rows], exog, targets.only)
            linear, times = self._linear(some), some.times[:, 0]
            values = self._values(some, linear, beta_factor)
            loadings, explained = self._given_errors(linear, times)
            left = self.smoothing.smoother.variances(loadings, self._given, times + 1)
            left += np.einsum("tmf,tmf->tm", values[..., 1:], values[..., 1:])
            # At a station without a nugget the variance is 0, give or take rounding.
            mean[rows], variance[rows] = (
                values[..., 0],
                (linear.variance - explained + left).clip(0),
            )
        return Moments(mean, variance)

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        (count, width), places = targets.times.shape, len(targets.points)
        if width > 1 or (self.state_given and count > 1):
            raise NotImplementedError("The smoother's covariances are for times that places share.")
        linear, times, size = self._linear(targets), targets.times[:, 0], count * places
        spread = self._values(targets, linear, beta_factor)[..., 1:].reshape(size, -1)
        cov, smoother = spread @ spread.T, self.smoothing.smoother
        for term in wanted(self._others, targets):
            cov += term.covariance(cells := term.matrix_of(targets), cells)
        if linear.cross is not None:
            cross = self._over_time(linear.cross, times)
            cov -= (cross @ self._inverse @ cross.T).toarray()
        loadings = self._given_errors(linear, times)[0]
        loadings = np.broadcast_to(loadings, (count, *loadings.shape[-2:]))
        if count == 1:
            cov += sandwich(loadings[0], smoother.at(f"{self._given}_cov", times[0] + 1))
        else:  # The smoother multiplies its evidence by the covariance of all the states.
            by_target = np.zeros((len(self.weights), loadings.shape[2], count, places))
            by_target[times, :, np.arange(count)] = loadings.mT
            evidence = by_target.reshape(len(by_target), -1, size)
            states = smoother.run(evidence, np.zeros(evidence.shape[1:])).smoothed[times + 1]
            cov += (loadings @ states).reshape(size, size)
        return symmetrized(cov).reshape(count, places, count, places)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> KnotSample:
        smoothing, system, design = self.smoothing, self.smoothing.system, self.design
        times = np.arange(len(design.observed)) if times is None else times
        factor = np.zeros((len(self.beta), 0)) if beta_factor is None else beta_factor
        beta, start = np.split(
            factor @ rng.standard_normal((factor.shape[1], count)), [len(self.beta)]
        )
        states = np.empty((count, len(times), system.order))
        first, later = covariance_factor(system.initial_cov), covariance_factor(system.state_cov)

        def weights(draws: slice, errors: Array) -> Array:
            """Σ⁻¹ times the data less a draw from the prior. The state's share is drawn here."""
            shocks = rng.standard_normal(
                (len(design.observed) + 1, system.order, len(states[draws]))
            )
            paths = first @ shocks[0] + (start[:, draws] if len(start) else 0)
            paths = system.propagate(paths, later @ shocks[1:])[1:]
            drawn = product(system.design, paths) + smoothing.data.exog @ beta[:, draws]
            drawn[design.observed] += errors
            if self.noise_var is not None:
                drawn += np.sqrt(self.noise_var)[..., None] * rng.standard_normal(drawn.shape)
            means, solved = smoothing.run(np.moveaxis(drawn, -1, 0) * design.observed)
            paths += smoothing.means.smoothed[1:, :, None] - means.smoothed[1:]
            states[draws] = np.moveaxis(paths[times], -1, 0)
            return np.asarray((self.weights - solved)[:, design.observed].T)

        others = Cells(replace(design, processes=design.processes[1:]), design.observed)
        prior = partial(draw_prior, rng=rng)
        found = draw_at_knots(others.terms(_NO_THETA), weights, times, count, prior)
        return KnotSample(found, self.beta + beta.T, times, {design.processes[0]: states})

    @cached_property
    def design(self) -> Design:
        """The model's processes, and its sites as their points."""
        return self.model.design(self.smoothing.system)

    @property
    def _given(self) -> str:
        return self.state_given or "smoothed"

    @cached_property
    def _others(self) -> list[Term]:
        """The processes after the state, as the sites see them at the first time."""
        design = self.design
        points, first = design.points.during([0]), np.zeros((1, 1), int)
        matrices = (
            ObservationMatrix.of_table(p, points, first, first) for p in design.processes[1:]
        )
        return [Term(matrix, _NO_THETA, design.timeline) for matrix in matrices]

    @cached_property
    def _inverse(self) -> Sparse:
        return self.smoothing.precision.sparse_inverse(self.design.observed)

    def _linear(self, targets: Targets) -> _Linear:
        """What the targets read of the state, and what they share with the errors."""
        state, times = self.design.processes[0], targets.times[:, 0]
        points, variance, crosses = replace(targets.points, times=targets.times), np.zeros(()), []
        for term in wanted(self._others, targets):
            if not len((placed := term.process.place(points)).knots):
                continue
            knot, weight = _entries(placed)
            own = np.vecdot(term.process.variances(_NO_THETA, placed.knots)[knot], weight**2)
            if term.moves:
                own = own * term.chain.marginals[1][times, 0]
            elif self.state_given is None and term.process.independent:
                crosses.append(self._shared_terms(term.process, placed, times))
            elif self.state_given is None:
                # Correlated errors are read one knot to a place, in the order of the places.
                crosses.append(term.between(placed.knots, term.knots))
            variance = variance + own
        if len(crosses) > 1:
            crosses = [sum(self._over_time(cross, times) for cross in crosses)]
        loadings = np.zeros((len(points), self.smoothing.system.order))
        if targets.only is None or state.name in targets.only:
            loadings = state.place(points).weight
        return _Linear(loadings, variance, crosses[0] if crosses else None)

    def _shared_terms(self, process: Process, placed: Placement, times: Array) -> Sparse:
        """The covariances, (K m, T n), of targets and errors that are sums of independent knots."""
        if process not in self._read_by_sites:
            sites, every = process.place(self.design.points), np.arange(len(self.weights))
            variances = np.tile(process.variances(_NO_THETA, sites.knots), len(every))
            rows = self._over_time(_rows(sites, len(sites.knots)), every, len(self.weights[0]))
            matrix = (rows @ sparse.diags_array(variances)).T.tocsr()
            self._read_by_sites[process] = pd.Index(sites.knots.features[:, 0]), matrix
        numbers, matrix = self._read_by_sites[process]
        same = incidence(numbers.get_indexer(placed.knots.features[:, 0]), len(numbers))
        rows = _rows(placed, len(placed.knots)) @ same
        return self._over_time(rows, times, placed.weight.shape[-2]) @ matrix

    @cached_property
    def _read_by_sites(self) -> dict[Process, tuple[pd.Index, Sparse]]:
        """By process: its knots' numbers, and their covariances (T q, T n) with the errors."""
        return {}

    def _over_time(self, rows: Sparse, times: Array, places: int | None = None) -> Sparse:
        """Rows (m, q), or (K m, q) for m `places`, in their own times' columns: (K m, T q)."""
        when = incidence(times, len(self.weights))
        if places is None and sparse.issparse(rows):
            return rows
        if places in (None, rows.shape[0]):
            return sparse.kron(when, rows, format="csr")
        return spread_over_time(rows, len(times)) @ sparse.kron(
            when, sparse.eye_array(rows.shape[1])
        )

    def _values(self, targets: Targets, linear: _Linear, factor: Array | None) -> Array:
        """The targets' means, then their change along each column of `factor`: (K, m, 1 + f)."""
        factor = np.zeros((len(self.beta), 0)) if factor is None else factor
        if (key := factor.tobytes()) not in self._series:
            states = getattr(self.smoothing.means, self._given)[..., None]
            weights = self.weights[..., None]
            if factor.size:
                moved, solved = self.smoothing.effects(factor)
                states = np.dstack([states, -getattr(moved, self._given)])
                weights = np.dstack([weights, -np.moveaxis(solved, 0, -1)])
            self._series[key] = states, weights
        (states, weights), times = self._series[key], targets.times[:, 0]
        values = product(linear.loadings, states[times + 1])
        values += targets.exog @ np.column_stack([self.beta, factor[: len(self.beta)]])
        if sparse.issparse(linear.cross):
            values += (linear.cross @ weights.reshape(-1, weights.shape[2])).reshape(values.shape)
        elif linear.cross is not None:
            values += np.tensordot(weights[times], linear.cross, (1, 1)).mT
        return values

    def _given_errors(self, linear: _Linear, times: Array) -> tuple[Array, Array | float]:
        """The targets' u and c'R_t⁻¹c."""
        (loadings, _, cross), precision = linear, self.smoothing.precision
        if cross is None:
            return loadings, 0.0
        if isinstance(precision, DensePrecision) and not sparse.issparse(cross):
            moved = cross @ precision.weighted_design[times].mT
            return loadings - moved, precision.explained(cross, times)
        cross, design = self._over_time(cross, times), self.smoothing.system.design
        weights, shape = cross @ self._inverse, (len(times), loadings.shape[-2])
        time, site = np.divmod(used := np.unique(weights.indices), len(self.weights[0]))
        moved = weights[:, used] @ (design[site] if design.ndim == 2 else design[time, site])
        return loadings - moved.reshape(*shape, -1), (weights * cross).sum(axis=1).reshape(shape)


def _entries(placed: Placement) -> tuple[Array, Array]:
    """The knots that points read, and the weights of their one state: each (..., m, J)."""
    knot = placed.knot[..., None] if placed.basis is None else placed.knot
    weight = placed.weight * (knot >= 0) * (1.0 if placed.basis is None else placed.basis)
    return np.broadcast_to(knot.clip(0), weight.shape), weight


def _rows(placed: Placement, width: int) -> Sparse:
    """`_entries` as a matrix: (m, width), or (K m, width) if they vary in time."""
    knot, weight = (each.reshape(-1, each.shape[-1]) for each in _entries(placed))
    rows = sparse_rows(knot, weight, width).copy()
    rows.eliminate_zeros()
    return rows
