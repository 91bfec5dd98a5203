"""The Kalman solver, whose cost is linear in the number of times.

Only the processes that move are in the filter's state. Those that are new at each time are errors
of the observations. Together they give the cells a covariance Σ₀, which the filter factors.
Permanent processes are coefficients of columns B with a prior covariance K, so that

    Σ = Σ₀ + B K B',        Σ⁻¹ = Σ₀⁻¹ - A A',        A = Σ₀⁻¹ B R (I + R' B' Σ₀⁻¹ B R)^(-1/2),

where R R' = K. So K is never inverted, and a variance may be 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem._runtime import blas_threads_for, keep_heap
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.operators import PivotedFactor
from pystem.parts.process import Process, is_timeless
from pystem.solvers.derivatives import (
    quadratic_basis_gradient,
    quadratic_derivatives,
    through_basis,
    through_cov,
)
from pystem.solvers.exact import ExactPosterior, ExactSolver, Problem, positions_of
from pystem.solvers.kalman_filter import Filter, Observations, Smoothed, StateEquation
from pystem.solvers.kalman_inverse import series_precisions
from pystem.solvers.kalman_score import LogdetDerivatives, logdet_derivatives
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, OneStep
from pystem.solvers.recycling import recycled
from pystem.solvers.terms import Cells, Term

# An error variance below this share of a cell's own is rounding, and Σ₀ is singular.
_SINGULAR = 1e-14
# Below this share of the permanent variance, the correction for B would cancel too many digits.
_SWAMPED = 1e-8
# With more times than this, a matrix of all their pairs is not formed.
_LONGEST_SERIES = 5000
# So many permanent knots cost little as columns of B.
_FEW_KNOTS = 200


class KalmanSolver(ExactSolver):
    """A `Solver` for data that fill much of a table of times by sites."""

    name = "kalman"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._arrangement = Arrangement(self._cells, self._cells.matrices)

    def _solve(self, problem: Problem) -> ExactPosterior:
        keep_heap()
        arrangement, matrices = self._arrangement, [term.matrix for term in problem.terms]
        if any(matrix.unscaled is not None for matrix in matrices):
            arrangement = Arrangement(self._cells, matrices)
        with blas_threads_for(arrangement.observations.size):
            try:
                return KalmanPosterior(problem, arrangement)
            except np.linalg.LinAlgError:
                if not arrangement.permanent:
                    raise
            # Σ may be regular though Σ₀ is not, as for a walk from 0 that is seen without error.
            return KalmanPosterior(problem, Arrangement(self._cells, matrices, all_in_state=True))


def is_passing(process: Process, knot: Array, time: Array) -> bool:
    """Whether a permanent process has many independent knots, each read at a single time.

    The data then cannot tell it from one that is new at each time. `knot` and `time` are those of
    the cells that have it, (N,).
    """
    if process.memory_kind != "permanent" or not process.diagonal:
        return False
    last = np.zeros(knot.max(initial=0) + 1, int)
    last[knot] = time
    return len(last) > _FEW_KNOTS and np.array_equal(last[knot], time)


class Arrangement:
    """Where the solver puts each process: in the state, in the errors, or in the columns B.

    With `all_in_state`, the permanent processes are in the state too, and B has no column.
    Otherwise one that `is_passing` is among the errors, unless all must be `lasting`.

    Attributes
    ----------
    moving, instant
        The positions, in the list of processes, of those in the state and of the errors that are
        not white noise. `passing` are those of the errors that are permanent.
    permanent
        How B's `width` coefficients read each permanent process, by its position. Processes that
        are constant at a place share one indicator for each place, if that takes fewer columns
        than their knots.
    first, place
        Each place's first cell, and each cell's number among the places that have one.
    """

    def __init__(
        self,
        cells: Cells,
        matrices: Sequence[ObservationMatrix],
        all_in_state: bool = False,
        lasting: bool = False,
    ) -> None:
        self._cells = cells
        used = {i: each for i, each in enumerate(matrices) if len(each.knots) and not each.white}
        permanent = {i: m for i, m in used.items() if is_timeless(m.process) and not all_in_state}
        self.passing = []
        for i, each in [] if lasting else list(permanent.items()):
            has = each.weight[:, 0] != 0
            if each.basis is None and is_passing(each.process, each.knot[has, 0], cells.time[has]):
                self.passing.append(i)
                del permanent[i]
        self.instant = [i for i, each in used.items() if each.process.memory_kind == "instant"]
        self.instant += self.passing
        self.moving = [i for i in used if i not in permanent and i not in self.instant]
        self.observations = Observations([matrices[i] for i in self.moving], cells.bounds)
        self.steady = all(matrices[i].steady for i in self.moving + self.instant)
        _, self.first, self.place = np.unique(cells.place, return_index=True, return_inverse=True)
        self._arrange_columns(permanent)

    def _arrange_columns(self, matrices: dict[int, ObservationMatrix]) -> None:
        shared = {i: matrix for i, matrix in matrices.items() if matrix.steady}
        if sum(len(matrix.knots) for matrix in shared.values()) <= len(self.first):
            shared = {}
        self.width = len(self.first) if shared else 0
        self._entries = [(self.place, np.ones(len(self.place)))] if shared else []
        own = {i: (0, matrix.take(self.first)) for i, matrix in shared.items()}
        for position, matrix in matrices.items():
            if position not in shared:
                knots = np.arange(len(matrix.knots))[:, None]
                rows = 0 * knots[:, 0], knots, None, np.ones(knots.shape)
                own[position] = (
                    self.width,
                    ObservationMatrix(matrix.process, matrix.knots, *rows, True),
                )
                index, values = matrix.entries()
                self._entries += zip(self.width + index.T, values.T, strict=True)
                self.width += len(knots)
        self.permanent = {}
        for position, (start, matrix) in own.items():
            row = np.arange(self.width) - start
            inside = (row >= 0) & (row < len(matrix))
            matrix = matrix.take(row * inside)
            self.permanent[position] = replace(matrix, weight=matrix.weight * inside[:, None])

    def design_matrix(self, residual: Array, exog: Array) -> Array:
        """The columns that are filtered, (N, width + 1 + k): B, the residual and the covariates."""
        joined = recycled(len(exog), self.width + 1 + exog.shape[1])
        joined[:, : self.width] = 0.0
        joined[:, self.width], joined[:, self.width + 1 :] = residual, exog
        for column, weight in self._entries:
            joined[np.arange(len(exog)), column] += weight
        return joined

    def filter(self, terms: Sequence[Term], noise: Array) -> Filter:
        """The filter that factors Σ₀, given the variance (N,) of each cell's white noise.

        It raises LinAlgError if Σ₀ is singular, or so small beside B K B' that digits would cancel.
        """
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
        step = self._cells.design.timeline.steps(len(table))[1]
        equation = StateEquation([t.chain for t in moving], [t.cov.dense() for t in moving], step)
        result = Filter(equation, self.observations, add_errors, repeats)
        states = equation.into(0).shock.diagonal() + equation.into(1).shock.diagonal()
        scale = np.vecdot(self.observations.weight**2, states[self.observations.index]) + noise
        scale = sum((term.variances(term.matrix) for term in instant), scale) * _SINGULAR
        for position in self.permanent:
            scale += _SWAMPED * terms[position].variances(terms[position].matrix)
        if not (result.scales**2 * scale < 1).all():
            raise np.linalg.LinAlgError("not positive definite")
        return result


class KalmanPosterior(ExactPosterior):
    """The `Posterior` of the Kalman solver. It whitens by Σ₀, and then corrects for B."""

    def __init__(self, problem: Problem, arrangement: Arrangement) -> None:
        terms, width = problem.terms, arrangement.width
        self._arrangement = arrangement
        self._moving = [terms[position] for position in arrangement.moving]
        self._permanent = {terms[i]: matrix for i, matrix in arrangement.permanent.items()}
        self._filter = arrangement.filter(terms, problem.white_noise())
        whitened = self._filter.whiten(
            arrangement.design_matrix(problem.residual, problem.cells.exog), with_mean=width
        )
        self._basis = whitened[:, :width]
        self._basis_gram = self._basis.T @ self._basis
        priors = (term.at_once(matrix) for term, matrix in self._permanent.items())
        self._prior = PivotedFactor(sum(priors, np.zeros((width, width))))
        factor = self._prior.factor
        lower = np.linalg.cholesky(np.eye(factor.shape[1]) + factor.T @ self._basis_gram @ factor)
        # Factors of the posterior covariances of z, and of B's coefficients R z.
        self._shrink = (
            solve_triangular(lower, np.eye(len(lower)), lower=True).T if factor.size else lower
        )
        self._spread = factor @ self._shrink
        logdet = 2 * (np.log(lower.diagonal()).sum() - np.log(self._filter.scales).sum())
        super().__init__(problem, np.ascontiguousarray(whitened[:, width:]), float(logdet))

    def _whiten(self, columns: Array) -> Array:
        with blas_threads_for(self._filter.observations.size):
            return self._filter.whiten(columns)

    def _unwhiten(self, whitened: Array) -> Array:
        with blas_threads_for(self._filter.observations.size):
            return self._filter.unwhiten(whitened)

    def _project(self, whitened: Array) -> Array:
        if not self._spread.size:
            return whitened
        coefficients = self._spread @ (self._spread.T @ (self._basis.T @ whitened))
        return np.asarray(whitened - self._basis @ coefficients)

    @cached_property
    def _unwhitened(self) -> Array:
        """The columns [A, Σ⁻¹ r, Σ⁻¹ X], which share one backward pass."""
        rank = self._spread.shape[1]
        columns = recycled(self.count, rank + self._projected.shape[1])
        np.matmul(self._basis, self._spread, out=columns[:, :rank])
        columns[:, rank:] = self._projected
        return self._unwhiten(columns)

    @property
    def _correction(self) -> Array:
        """The columns A, (N, rank of K), for which Σ⁻¹ = Σ₀⁻¹ - A A'."""
        return self._unwhitened[:, : self._spread.shape[1]]

    @cached_property
    def solved(self) -> Array:
        return self._unwhitened[:, self._spread.shape[1] :].copy()

    @cached_property
    def _logdet_derivatives(self) -> LogdetDerivatives:
        arrangement = self._arrangement
        instant = [self._terms[position] for position in arrangement.instant]
        places = arrangement.first, arrangement.place
        with blas_threads_for(self._filter.observations.size):
            return logdet_derivatives(self._filter, self._moving, instant, *places)

    def _diagonal(self) -> Array:
        correction = np.vecdot(self._correction, self._correction)
        return np.asarray(self._logdet_derivatives.diagonal - correction)

    def _inverse_blocks(self, groups: Sequence[Array]) -> Iterator[Array]:
        time, times, size = self._cells.time, len(self._cells.flags), self._filter.observations.size
        if not all(np.diff(time[cells]).all() for cells in groups) or times > _LONGEST_SERIES:
            yield from super()._inverse_blocks(groups)
            return
        for some in slices(len(groups), 8 * CHUNK // (times * (times + 2 * size))):
            series = np.full((len(groups[some]), times), -1)
            for row, cells in zip(series, groups[some], strict=True):
                row[time[cells]] = cells
            with blas_threads_for(size):
                blocks = series_precisions(self._filter, series)
            for block, cells in zip(blocks, groups[some], strict=True):
                correction = self._correction[cells]
                yield block[np.ix_(time[cells], time[cells])] - correction @ correction.T

    def _score(self, term: Term) -> Array:
        # The score is (a' ∂Σ a - tr Σ⁻¹ ∂Σ) / 2, with a = Σ⁻¹ r.
        cells, scaled = term.matrix, term.matrix.unscaled is not None
        if term in self._permanent:
            columns, explained = self.solved[:, :1], self._basis_gram @ self._spread
            rows, gram = self._permanent[term].sparse(), self._basis_gram - explained @ explained.T
            traces = through_cov(term, term.cov.projected(rows, gram))
            if scaled:
                solved = self.solve_flat(cells.sparse() @ term.cov.dense())
                own = np.take_along_axis(solved, cells.knot, 1)
                traces += 2 * through_basis(term, cells.weight * own)
        else:  # The trace's share in A A' has the form of the first summand.
            columns = self._unwhitened[:, : self._spread.shape[1] + 1]
            traces = self._logdet_derivatives.by_term[term]
        squares = quadratic_derivatives(term, columns)
        if scaled:
            squares += 2 * through_basis(term, quadratic_basis_gradient(term, columns))
        return np.asarray((squares - traces) / 2)

    def update(
        self, matrices: dict[Term, ObservationMatrix], times: Array, exog: Array, beta_factor: Array
    ) -> tuple[Array, Array]:
        if any(self._outlasts(self._terms[i], matrices, times) for i in self._arrangement.passing):
            return self._lasting.update(matrices, times, exog, beta_factor)
        # Three kinds of columns are kriged: the data, and what is unknown of β and of B's factors.
        known = np.column_stack([self.solved[:, 0], self.solved[:, 1:] @ beta_factor])
        columns = np.hstack([known, self._correction])
        whitened = np.column_stack([self._projected[:, 0], self._projected[:, 1:] @ beta_factor])
        factors = np.hstack([self._prior.factor.T @ (self._basis.T @ whitened), -self._shrink])
        ranges = dict(zip(self._moving, self._filter.observations.ranges, strict=True))
        targets = TargetLoadings(matrices, ranges, self._permanent, self._prior)
        used, made = targets.used, None
        mean, change = np.empty(len(times)), np.empty(len(times))
        groups, last = positions_of(times), len(self._cells.flags) - 1
        with blas_threads_for(
            max(self._filter.observations.size, len(times) // max(1, len(groups)))
        ):
            for time, cells, smoothed, states, prior in self._smoothed(list(groups), columns):
                rows = groups[time]
                if (key := (targets.key(rows), max(0, time - last))) != made:
                    made, moving = key, targets.moving(rows, min(time, last), time)
                    loadings = targets.permanent(rows)
                    lasting, explained = loadings @ factors, np.vecdot(loadings, loadings)
                kriged = moving @ states[used]
                kriged += lasting
                filtered = smoothed.filtered[used]
                gained = (prior[used] - filtered)[:, used] + filtered @ smoothed.later @ filtered.T
                reduction = np.vecdot(moving @ gained, moving) + explained
                if time <= last and (errors := targets.errors(rows, cells)) is not None:
                    both = self._filter.state_precision(time, smoothed, used).T
                    reduction += np.vecdot(2 * moving @ both + errors @ smoothed.precision, errors)
                    kriged += errors @ columns[cells]
                kriged[:, 1 : known.shape[1]] -= exog[rows] @ beta_factor
                mean[rows] = kriged[:, 0]
                change[rows] = np.vecdot(kriged[:, 1:], kriged[:, 1:]) - reduction
        return mean, change

    def _outlasts(self, term: Term, matrices: dict[Term, ObservationMatrix], times: Array) -> bool:
        """Whether a target reads one of a passing term's knots at another time than the data do."""
        if (asked := matrices.get(term)) is None or not len(asked.knots):
            return False
        has, when = term.matrix.weight[:, 0] != 0, np.zeros(len(term.knots), int)
        when[term.matrix.knot[has, 0]] = self._cells.time[has]
        linked, knot = term.between(asked.knots, term.knots) != 0, asked.knot[:, 0]
        seen = linked.any(axis=1)[knot] & (asked.weight[:, 0] != 0)
        return bool((when[linked.argmax(axis=1)][knot] != times)[seen].any())

    @cached_property
    def _lasting(self) -> "KalmanPosterior":
        """This posterior with all permanent terms in B, which is slower but reaches any time."""
        matrices = [term.matrix for term in self._terms]
        return KalmanPosterior(self._problem, Arrangement(self._cells, matrices, lasting=True))

    def _smoothed(
        self, times: list[int], columns: Array
    ) -> Iterator[tuple[int, slice, Smoothed, Array, Array]]:
        """What kriging needs at each of the increasing `times`, from the last one on.

        That is the time, the slice of its cells, the backward pass there, Cov(states, cells) times
        the `columns`, (p, c), and the states' prior covariance (p, p). A forecast gets those of the
        data's last time.
        """
        within = np.minimum(times, len(self._cells.flags) - 1)
        distinct, size = np.unique(within), self._filter.observations.size
        passes, pending = self._filter.backward(), list(zip(times, within, strict=True))
        made, prior = None, np.zeros((size, size))
        for some in reversed(slices(len(distinct), 8 * CHUNK // max(1, size * columns.shape[1]))):
            batch = distinct[some]
            states = np.empty((len(batch), size, columns.shape[1]))
            for term, own in zip(self._moving, self._filter.observations.ranges, strict=True):
                smooth = term.smooth(columns, batch if term.moves else 0 * batch)
                states[:, own] = smooth.reshape(-1, *smooth.shape[2:]).swapaxes(0, 1)
            marginals = [term.chain.marginals[1][batch] for term in self._moving]
            for row in reversed(range(len(batch))):
                _, cells, smoothed = next(step for step in passes if step[0] == batch[row])
                now = np.concatenate([[], *(cov[row].ravel() for cov in marginals)])
                rounding = 1e-14 * np.abs(now) + 1e-15 * np.abs(now).max(initial=0)
                if made is None or (np.abs(now - made) > rounding).any():
                    made, prior = now, self._filter.equation.joined(cov[row] for cov in marginals)
                while pending and pending[-1][1] == batch[row]:
                    yield pending.pop()[0], cells, smoothed, states[row], prior

    def one_step(self) -> OneStep:
        known = self._known_cells()
        mean, variance = known.exog @ self.beta, np.zeros(len(known))
        for term, matrix in self._read_known(known):
            if term.process.memory_kind == "instant":
                variance += term.variances(matrix)
        with blas_threads_for(self._filter.observations.size):
            run, reads = self._forward(known)
            residual = self._problem.residual + self._cells.exog @ self._combination[1:]
            errors = run.whiten(residual[:, None], with_mean=0)[:, 0]
            steps = zip(reads.each(), run.predictions(errors), strict=True)
            for (_, cells, z), (states, cov) in steps:
                mean[cells] += z @ states
                own = np.take_along_axis(z @ cov, reads.index[cells], axis=1)
                variance[cells] += np.vecdot(own, reads.weight[cells])
        return self._one_step(known, mean, variance, errors, run.scales)

    def lasting_covariances(self, known: Cells, times: Array) -> Iterator[Array]:
        (run, reads), asked = self._forward(known), set(times.tolist())
        steps = zip(reads.each(), run.predictions(np.zeros(self.count)), strict=True)
        return (z @ (z @ cov).T for (time, _, z), (_, cov) in steps if time in asked)

    def _forward(self, known: Cells) -> tuple[Filter, Observations]:
        """A filter with the permanent terms in its state too, and how the known cells read it."""
        observed, pairs = np.flatnonzero(self._cells.flags[known.flags]), self._read_known(known)
        terms = [Term(own.take(observed), term.theta, term.timeline) for term, own in pairs]
        arrangement = Arrangement(self._cells, [term.matrix for term in terms], all_in_state=True)
        run = arrangement.filter(terms, replace(self._problem, terms=terms).white_noise())
        return run, Observations([pairs[i][1] for i in arrangement.moving], known.bounds)


class TargetLoadings:
    """How a flat list of targets depends on the filter's states, on K's factors and on the errors.

    `matrices` are the targets' observation matrices. `moving` says where each term lies in the
    state, `permanent` is as in `Arrangement`, and `prior` is the factor of K.
    """

    def __init__(
        self,
        matrices: dict[Term, ObservationMatrix],
        moving: dict[Term, slice],
        permanent: dict[Term, ObservationMatrix],
        prior: PivotedFactor,
    ) -> None:
        self._matrices = {t: r for t, r in matrices.items() if len(r.knots) and len(t.knots)}
        self._moving, self._permanent, self._instant = {}, {}, {}
        self._rank = prior.factor.shape[1]
        used = [np.zeros(0, int)]
        for term, matrix in self._matrices.items():
            if term in moving:
                weights = term.interpolation(matrix.knots)[0]
                knots = np.flatnonzero(weights.any(axis=0))
                self._moving[term] = weights[:, knots]
                states = np.arange(term.shape[0])[:, None] * len(term.knots) + knots
                used.append(moving[term].start + states.ravel())
            elif (cross := term.between(matrix.knots, term.knots)).any():
                if (columns := permanent.get(term)) is None:
                    self._instant[term] = cross
                else:
                    self._permanent[term] = prior.whiten(_read(columns, cross.T, slice(None)).T)
        self.used = np.concatenate(used)
        """The filter's states that any target depends on."""

    def key(self, rows: Array) -> bytes:
        """Bytes that are equal for lists of targets whose observation matrices are."""
        matrices = [self._matrices[term] for term in (*self._moving, *self._permanent)]
        arrays = [x for each in matrices for x in (each.knot, each.basis, each.weight)]
        return b"".join([b"%d" % len(rows), *(x[rows].tobytes() for x in arrays if x is not None)])

    def moving(self, rows: Array, time: int, own_time: int) -> Array:
        """The weights of targets at `own_time` on the `used` states at an earlier `time`."""
        parts, span = [np.zeros((len(rows), 0))], np.array([time, own_time])
        for term, weights in self._moving.items():
            weight = self._matrices[term].weight[rows]
            if own_time > time:
                weight = weight @ term.chain_for(span).at(span).transitions[1]
            product = weight[:, :, None] * self._matrices[term].combine(weights, rows)[:, None]
            parts.append(product.reshape(len(rows), -1))
        return np.hstack(parts)

    def permanent(self, rows: Array) -> Array:
        """The covariances (len(rows), rank) of some targets with K's standard normal factors."""
        return sum(
            (_read(self._matrices[term], table, rows) for term, table in self._permanent.items()),
            np.zeros((len(rows), self._rank)),
        )

    def errors(self, rows: Array, cells: slice) -> Array | None:
        """The covariances of some targets with the errors of their own time's cells, or None."""
        crosses = [
            _read(self._matrices[t], _read(t.matrix, cross.T, cells).T, rows)
            for t, cross in self._instant.items()
        ]
        return sum(crosses[1:], crosses[0]) if crosses else None


def _read(matrix: ObservationMatrix, table: Array, cells: Array | slice) -> Array:
    """Some cells' rows of Z times a table (q, c), for a process with one state at each knot."""
    return np.asarray(matrix.combine(table, cells) * matrix.weight[cells])
