"""The Kalman solver, whose cost is linear in the number of times.

Only the processes that move are in the state. Those that are new at each time are errors of the
observations. Together they give the cells a covariance Σ₀. Permanent processes are coefficients of
columns B with a prior covariance K, so that Σ = Σ₀ + B K B'. K is never inverted, and may be 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem._runtime import blas_threads_for, keep_heap
from pystem.solvers import dynamics as in_time
from pystem.solvers.exact import ExactPosterior, ExactSolver, Problem, positions_of
from pystem.solvers.kalman_filter import Filter, Observations, Smoothed
from pystem.solvers.protocols import Design, OneStep
from pystem.solvers.recycling import recycled
from pystem.solvers.terms import CHUNK, Cells, ObservationMatrix, PivotedFactor, Term, slices

# An error variance below this share of a cell's own is rounding, and Σ₀ is singular.
_SINGULAR = 1e-14
# Below this share of the permanent variance, the correction for B would cancel too many digits.
_SWAMPED = 1e-8


class KalmanSolver(ExactSolver):
    """A `Solver` for data that fill much of a table of times by sites."""

    name = "kalman"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._arrangement = Arrangement(self._cells, self._cells.matrices, stacked=False)

    def _solve(self, problem: Problem) -> ExactPosterior:
        keep_heap()
        cells = self._cells
        with blas_threads_for(self._arrangement.observations.size):
            try:
                return KalmanPosterior(problem, self._arrangement)
            except np.linalg.LinAlgError:
                if not self._arrangement.permanent:
                    raise
            # Σ may be regular though Σ₀ is not, as for a walk from 0 that is seen without error.
            return KalmanPosterior(problem, Arrangement(cells, cells.matrices, stacked=True))


class Arrangement:
    """Where the solver puts each process, by its position in the list.

    With `stacked`, the permanent processes are in the state too.

    Attributes
    ----------
    moving, instant
        Those in the state, and the errors that are not independent from cell to cell.
    permanent
        How the columns B read each permanent process. Processes that are constant at a place
        share one indicator for each place, if that takes fewer columns than their knots.
    first, place
        Each place's first cell, and each cell's number among the places that have one.
    """

    def __init__(self, cells: Cells, matrices: Sequence[ObservationMatrix], stacked: bool) -> None:
        self._cells = cells
        spans: dict[str, dict[int, ObservationMatrix]] = {
            "dynamic": {},
            "instant": {},
            "permanent": {},
        }
        for position, reading in enumerate(matrices):
            if len(reading.knots) and not reading.white:
                span = reading.process.memory_kind
                spans["dynamic" if stacked and span == "permanent" else span][position] = reading
        self.moving, self.instant = list(spans["dynamic"]), list(spans["instant"])
        self.observations = Observations(list(spans["dynamic"].values()), cells.bounds)
        self.steady = all(matrices[i].steady for i in self.moving + self.instant)
        _, self.first, self.place = np.unique(cells.place, return_index=True, return_inverse=True)
        self._arrange_columns(spans["permanent"])

    def _arrange_columns(self, matrices: dict[int, ObservationMatrix]) -> None:
        shared = {i: reading for i, reading in matrices.items() if reading.steady}
        if sum(len(reading.knots) for reading in shared.values()) <= len(self.first):
            shared = {}
        self.width = len(self.first) if shared else 0
        self._entries = [(self.place, np.ones(len(self.place)))] if shared else []
        own = {i: (0, r.knot[self.first], r.weight[self.first]) for i, r in shared.items()}
        for position, reading in matrices.items():
            if position not in shared:
                count = len(reading.knots)
                own[position] = self.width, np.arange(count), np.ones((count, 1))
                self._entries.append((self.width + reading.knot, reading.weight[:, 0]))
                self.width += count
        self.permanent = {}
        for position, (start, knot, weight) in own.items():
            around = start, self.width - start - len(knot)
            self.permanent[position] = replace(
                matrices[position],
                time=np.zeros(self.width, int),
                knot=np.pad(knot, around),
                weight=np.pad(weight, (around, (0, 0))),
            )

    def beside(self, columns: Array) -> Array:
        """B, and then these columns (N, c)."""
        joined = recycled(len(columns), self.width + columns.shape[1])
        joined[:, : self.width], joined[:, self.width :] = 0.0, columns
        for column, weight in self._entries:
            joined[np.arange(len(columns)), column] = weight
        return joined

    def filter(self, terms: Sequence[Term], noise: Array) -> Filter:
        """The factor of Σ₀, given the variance of each cell's independent error."""
        instant = [terms[position] for position in self.instant]
        changing = [term for term in instant if not term.matrix.steady]
        steady = [t.at_once(t.matrix.take(self.first)) for t in instant if t.matrix.steady]
        shared = sum(steady[1:], steady[0]) if steady else None

        def add_errors(cov: Array, cells: slice) -> None:
            cov.reshape(-1)[:: len(cov) + 1] += noise[cells]
            if shared is not None:
                cov += shared.take(self.place[cells], 0).take(self.place[cells], 1)
            for term in changing:
                cov += term.at_once(term.matrix.take(cells))

        table = self._cells.table(noise, -1.0)
        repeats = np.append(False, (table[1:] == table[:-1]).all(axis=1) & self.steady)
        moving = [terms[position] for position in self.moving]
        result = Filter(moving, self.observations, add_errors, repeats)
        states = result.first.diagonal() + result.shock.diagonal()
        scale = np.vecdot(self.observations.weight**2, states[self.observations.index]) + noise
        scale = sum((term.variances(term.matrix) for term in instant), scale) * _SINGULAR
        for position in self.permanent:
            scale += _SWAMPED * terms[position].variances(terms[position].matrix)
        if not (result.scales**2 * scale < 1).all():
            raise np.linalg.LinAlgError("not positive definite")
        return result


class Traces(NamedTuple):
    """The diagonal of Σ₀⁻¹, and the derivative of log det Σ₀ in each term's parameters."""

    diagonal: Array
    slopes: dict[Term, Array]


class KalmanPosterior(ExactPosterior):
    """The `Posterior` of the Kalman solver. It whitens by Σ₀, and then corrects for B."""

    def __init__(self, problem: Problem, arrangement: Arrangement) -> None:
        terms, width = problem.terms, arrangement.width
        self._arrangement = arrangement
        self._moving = [terms[position] for position in arrangement.moving]
        self._permanent = {terms[i]: reading for i, reading in arrangement.permanent.items()}
        self._filter = arrangement.filter(terms, problem.white_noise())
        whitened = self._filter.whiten(arrangement.beside(problem.columns))
        self._basis = whitened[:, :width]
        self._basis_gram = self._basis.T @ self._basis
        priors = (term.at_once(reading) for term, reading in self._permanent.items())
        self._prior = PivotedFactor(sum(priors, np.zeros((width, width))))
        root = self._prior.factor
        lower = np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ self._basis_gram @ root)
        # The posterior covariances of the prior's factors, and of B's coefficients, by their roots.
        self._shrink = (
            solve_triangular(lower, np.eye(len(lower)), lower=True).T if root.size else lower
        )
        self._spread = root @ self._shrink
        logdet = 2 * (np.log(lower.diagonal()).sum() - np.log(self._filter.scales).sum())
        super().__init__(problem, np.ascontiguousarray(whitened[:, width:]), float(logdet))

    def _whiten(self, columns: Array) -> Array:
        with blas_threads_for(len(self._filter.first)):
            return self._filter.whiten(columns)

    def _unwhiten(self, whitened: Array) -> Array:
        with blas_threads_for(len(self._filter.first)):
            return self._filter.unwhiten(whitened)

    def _project(self, whitened: Array) -> Array:
        if not self._spread.size:
            return whitened
        coefficients = self._spread @ (self._spread.T @ (self._basis.T @ whitened))
        return np.asarray(whitened - self._basis @ coefficients)

    @cached_property
    def _unwhitened(self) -> Array:
        """`_correction` and then `solved`, which share one pass."""
        rank = self._spread.shape[1]
        columns = recycled(self.count, rank + self._projected.shape[1])
        np.matmul(self._basis, self._spread, out=columns[:, :rank])
        columns[:, rank:] = self._projected
        return self._unwhiten(columns)

    @property
    def _correction(self) -> Array:
        """Columns A for which Σ⁻¹ = Σ₀⁻¹ - A A'."""
        return self._unwhitened[:, : self._spread.shape[1]]

    @cached_property
    def solved(self) -> Array:
        return self._unwhitened[:, self._spread.shape[1] :].copy()

    @cached_property
    def _traces(self) -> Traces:
        arrangement = self._arrangement
        instant = [self._terms[position] for position in arrangement.instant]
        steady = [term for term in instant if term.matrix.steady]
        changing = {term: np.zeros_like(term.cov) for term in instant if term not in steady}
        diagonal = np.empty(len(self._cells))
        by_place = np.zeros((len(arrangement.first) if steady else 0,) * 2)

        def visit(cells: slice, precision: Array) -> None:
            diagonal[cells] = precision.diagonal()
            if steady:
                by_place[arrangement.place[cells, None], arrangement.place[cells]] += precision
            for term, total in changing.items():
                total += term.matrix.take(cells).collect(precision)

        with blas_threads_for(len(self._filter.first)):
            gradients = self._filter.traces(visit)
        slopes = {term: term.chain(gradient) for term, gradient in gradients.items()}
        changing |= {t: t.matrix.take(arrangement.first).collect(by_place) for t in steady}
        slopes |= {term: term.chain_cov(gradient) for term, gradient in changing.items()}
        return Traces(diagonal, slopes)

    def _diagonal(self) -> Array:
        return np.asarray(self._traces.diagonal - np.vecdot(self._correction, self._correction))

    def _score(self, term: Term) -> Array:
        if term in self._permanent:
            explained = self._basis_gram @ self._spread
            gram = self._permanent[term].collect(self._basis_gram - explained @ explained.T)
            return np.asarray(
                (term.square_derivatives(self.solved[:, :1]) - term.chain_cov(gram)) / 2
            )
        squares = term.square_derivatives(self._unwhitened[:, : self._spread.shape[1] + 1])
        return np.asarray((squares - self._traces.slopes[term]) / 2)

    def update(
        self, matrices: dict[Term, ObservationMatrix], times: Array, exog: Array, beta_factor: Array
    ) -> tuple[Array, Array]:
        # Three kinds of columns are kriged: the data, and what is unknown of β and of B's factors.
        known = np.column_stack([self.solved[:, 0], self.solved[:, 1:] @ beta_factor])
        columns = np.hstack([known, self._correction])
        whitened = np.column_stack([self._projected[:, 0], self._projected[:, 1:] @ beta_factor])
        factors = np.hstack([self._prior.factor.T @ (self._basis.T @ whitened), -self._shrink])
        blocks = dict(zip(self._moving, self._arrangement.observations.blocks, strict=True))
        features = Features(matrices, blocks, self._permanent, self._prior)
        used, made = features.used, None
        mean, change = np.empty(len(times)), np.empty(len(times))
        groups, last = positions_of(times), len(self._cells.flags) - 1
        with blas_threads_for(max(len(self._filter.first), len(times) // max(1, len(groups)))):
            for time, cells, smoothed, states, prior in self._smoothed(list(groups), columns):
                rows = groups[time]
                if (key := (features.key(rows), max(0, time - last))) != made:
                    made, moving = key, features.moving(rows, key[1])
                    loadings = features.permanent(rows)
                    lasting, explained = loadings @ factors, np.vecdot(loadings, loadings)
                kriged = moving @ states[used]
                kriged += lasting
                filtered = smoothed.filtered[used]
                gained = (prior[used] - filtered)[:, used] + filtered @ smoothed.later @ filtered.T
                reduction = np.vecdot(moving @ gained, moving) + explained
                if time <= last and (errors := features.errors(rows, cells)) is not None:
                    whitener, gain = self._filter.step(time)
                    both = gain[:, used].T @ whitener - filtered @ smoothed.cross.T
                    reduction += np.vecdot(2 * moving @ both + errors @ smoothed.precision, errors)
                    kriged += errors @ columns[cells]
                kriged[:, 1 : known.shape[1]] -= exog[rows] @ beta_factor
                mean[rows] = kriged[:, 0]
                change[rows] = np.vecdot(kriged[:, 1:], kriged[:, 1:]) - reduction
        return mean, change

    def _smoothed(
        self, times: list[int], columns: Array
    ) -> Iterator[tuple[int, slice, Smoothed, Array, Array]]:
        """From the last of the times on: the backward pass, the kriged states and their prior.

        A forecast gets those of the data's last time.
        """
        within = np.minimum(times, len(self._cells.flags) - 1)
        distinct, size = np.unique(within), len(self._filter.first)
        passes, pending = self._filter.backward(), list(zip(times, within, strict=True))
        made, prior = None, self._filter.first
        for some in reversed(slices(len(distinct), 8 * CHUNK // max(1, size * columns.shape[1]))):
            batch = distinct[some]
            states = np.empty((len(batch), size, columns.shape[1]))
            for term, block in zip(
                self._moving, self._arrangement.observations.blocks, strict=True
            ):
                smooth = term.smooth(columns, batch if term.moves else 0 * batch)
                states[:, block] = smooth.reshape(-1, *smooth.shape[2:]).swapaxes(0, 1)
            marginals = [in_time.marginals(term.dynamics, batch) for term in self._moving]
            for row in reversed(range(len(batch))):
                _, cells, smoothed = next(step for step in passes if step[0] == batch[row])
                now = np.concatenate([[], *(cov[row].ravel() for cov in marginals)])
                if made is None or not np.allclose(
                    now, made, 1e-14, 1e-15 * np.abs(now).max(initial=0)
                ):
                    made, prior = now, self._filter.stack(cov[row] for cov in marginals)
                while pending and pending[-1][1] == batch[row]:
                    yield pending.pop()[0], cells, smoothed, states[row], prior

    def one_step(self) -> OneStep:
        known = self._known_cells()
        mean, variance = known.exog @ self.beta, np.zeros(len(known))
        for term, reading in zip(self._terms, known.matrices, strict=True):
            mean += term.mean(reading)
            if term.process.memory_kind == "instant":
                variance += term.variances(reading)
        with blas_threads_for(len(self._filter.first)):
            run, reads = self._forward(known)
            errors = run.whiten(self._residual[:, None].copy())
            steps = zip(reads.each(), run.predictions(errors), strict=True)
            for (_, cells, z), (states, cov) in steps:
                mean[cells] += (z @ states)[:, 0]
                own = np.take_along_axis(z @ cov, reads.index[cells], axis=1)
                variance[cells] += np.vecdot(own, reads.weight[cells])
        return self._one_step(known, mean, variance, errors[:, 0], run.scales)

    def lasting_covariances(self, known: Cells, times: Array) -> Iterator[Array]:
        (run, reads), asked = self._forward(known), set(times.tolist())
        steps = zip(reads.each(), run.predictions(np.zeros((self.count, 0))), strict=True)
        return (z @ (z @ cov).T for (time, _, z), (_, cov) in steps if time in asked)

    def _forward(self, known: Cells) -> tuple[Filter, Observations]:
        """A filter with the permanent terms in its state too, and how the known cells read it."""
        observed = np.flatnonzero(self._cells.flags[known.flags])
        matrices = [reading.take(observed) for reading in known.matrices]
        pairs = zip(matrices, self._terms, strict=True)
        terms = [Term(reading, term.theta, len(known.flags)) for reading, term in pairs]
        arrangement = Arrangement(self._cells, matrices, stacked=True)
        run = arrangement.filter(terms, self._problem._replace(terms=terms).white_noise())
        return run, Observations([known.matrices[i] for i in arrangement.moving], known.bounds)


class Features:
    """How a flat list of targets depends on what the Kalman solver estimates."""

    def __init__(
        self,
        matrices: dict[Term, ObservationMatrix],
        moving: dict[Term, slice],
        permanent: dict[Term, ObservationMatrix],
        prior: PivotedFactor,
    ) -> None:
        self._readings = {t: r for t, r in matrices.items() if len(r.knots) and len(t.knots)}
        self._moving, self._permanent, self._instant = {}, {}, {}
        self._rank = prior.factor.shape[1]
        used = [np.zeros(0, int)]
        for term, reading in self._readings.items():
            if term in moving:
                weights = term.interpolation(reading.knots)[0]
                knots = np.flatnonzero(weights.any(axis=0))
                self._moving[term] = weights[:, knots]
                states = np.arange(term.shape[0])[:, None] * len(term.knots) + knots
                used.append(moving[term].start + states.ravel())
            elif (cross := term.between(reading.knots, term.knots)).any():
                if (columns := permanent.get(term)) is None:
                    self._instant[term] = cross
                else:
                    cross = cross[:, columns.knot] * columns.weight[:, 0]
                    self._permanent[term] = prior.whiten(cross)
        self.used = np.concatenate(used)
        """The stacked states that any target depends on."""

    def key(self, rows: Array) -> bytes:
        """Equal for lists of targets that have the same knots and weights."""
        matrices = [self._readings[term] for term in (*self._moving, *self._permanent)]
        parts = [x[rows].tobytes() for reading in matrices for x in (reading.knot, reading.weight)]
        return b"".join([b"%d" % len(rows), *parts])

    def moving(self, rows: Array, ahead: int) -> Array:
        """The targets' weights on the `used` states of `ahead` steps before them."""
        parts = [np.zeros((len(rows), 0))]
        for term, weights in self._moving.items():
            reading = self._readings[term]
            weight = reading.weight[rows] @ np.linalg.matrix_power(term.dynamics.transition, ahead)
            product = weight[:, :, None] * weights[reading.knot[rows], None]
            parts.append(product.reshape(len(rows), -1))
        return np.hstack(parts)

    def permanent(self, rows: Array) -> Array:
        """The targets' loadings on the factors of K."""
        return sum(
            (self._rows(term, table, rows) for term, table in self._permanent.items()),
            np.zeros((len(rows), self._rank)),
        )

    def errors(self, rows: Array, cells: slice) -> Array | None:
        """The targets' covariances with the errors of their own time's cells, if they have any."""
        crosses = [
            self._rows(t, cross[:, t.matrix.knot[cells]] * t.matrix.weight[cells, 0], rows)
            for t, cross in self._instant.items()
        ]
        return sum(crosses[1:], crosses[0]) if crosses else None

    def _rows(self, term: Term, table: Array, rows: Array) -> Array:
        reading = self._readings[term]
        return np.asarray(table[reading.knot[rows]] * reading.weight[rows])
