"""The Kalman solver's fast paths, which are the smoothers of the papers' models.

A small state, as in the Stem model, needs no n x n matrix at each time: the data are collapsed to
its size, and the times are merged. One field that is seen whole splits by its eigenvectors into
scalar series. Either gives the likelihood and its derivatives, on which a fit spends its time.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pystem._arrays import Array
from pystem._runtime import blas_threads_for
from pystem.linalg.stacks import sandwich_diagonal, transform
from pystem.solvers.derivatives import through_cov, through_step
from pystem.solvers.exact import ExactPosterior, Problem
from pystem.solvers.kalman import KalmanSolver
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, OneStep
from pystem.solvers.statespace.field_system import ModalSmoother, SitePrecision
from pystem.solvers.statespace.noise import DensePrecision, DiagonalPrecision, Precision
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.recursions import LARGEST_MERGED_ORDER
from pystem.solvers.statespace.smoother import Smoother, StateMeans
from pystem.solvers.statespace.steady import smoother_for
from pystem.solvers.terms import Cells, Term

# These smoothers divide by the errors' variances, so those must be this share of the state's.
_LEAST_ERROR_SHARE = 1e-5
# They subtract the prior mean, which cancels too many digits once it has grown by this factor.
_MOST_GROWTH = 1e3


class StackedSolver(KalmanSolver):
    """A `KalmanSolver` that takes a fast path where there is one."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._stack = StackedState(self._cells)

    def _solve(self, problem: Problem) -> ExactPosterior:
        stack, general = self._stack, partial(super()._solve, problem)
        if stack.collapses or stack.splits:
            with blas_threads_for(len(stack.first)):
                if (factor := stack.factor(problem)) is not None:
                    return StackedPosterior(problem, stack, *factor, general)
        return general()


class StackedState:
    """The processes of a design as one state, and errors, at the n places that have data.

    Attributes
    ----------
    blocks
        Where each lasting process lies in the state, by its position in the list.
    instant
        The positions of the errors that are correlated between places.
    first
        Each place's first cell.
    collapses, splits
        Whether the state is small; and whether it is one field that is seen whole or not at all.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.gaps = cells, Gaps(cells.flags[:, cells.flags.any(axis=0)])
        self.first = np.unique(cells.place, return_index=True)[1]
        used = {i: r for i, r in enumerate(cells.matrices) if len(r.knots) and not r.white}
        self.instant = [
            i for i, reading in used.items() if reading.process.memory_kind == "instant"
        ]
        self.blocks: dict[int, slice] = {}
        size, places = 0, len(self.first)
        for i in sorted(used.keys() - set(self.instant)):
            start, size = size, size + used[i].weight.shape[1] * len(used[i].knots)
            self.blocks[i] = slice(start, size)
        steady = cells.design.timeline.regular and all(each.steady for each in used.values())
        self.collapses = steady and 0 < size <= LARGEST_MERGED_ORDER
        self.splits = (
            steady
            and len(used) == len(self.blocks) == 1
            and size == places
            and not (self.gaps.counts % places).any()
            and np.array_equal(self.design, np.eye(places))
        )

    @cached_property
    def design(self) -> Array:
        """H, (n, size)."""
        own = [self.cells.matrices[position].take(self.first) for position in self.blocks]
        return np.hstack([matrix.sparse().toarray() for matrix in own])

    def table(self, columns: Array) -> Array:
        """Columns (N, c) over the cells as (c, T, n), with 0 in the gaps."""
        table = np.zeros((columns.shape[1], *self.gaps.observed.shape))
        table[:, self.gaps.observed] = columns.T
        return table

    def factor(self, problem: Problem) -> tuple[Precision, Smoother, Array] | None:
        """The errors' precision, the smoother and M C_0; None if no fast path suits."""
        for position in self.blocks:
            radius = np.abs(np.linalg.eigvals(problem.terms[position].chain.transitions[1])).max()
            if radius > _MOST_GROWTH ** (1 / len(self.gaps.observed)):
                return None
        white = self.table(problem.white_noise()[:, None])[0]
        by_place = white.max(axis=0)
        constant = np.array_equal(white, by_place * self.gaps.observed)
        if not constant and (self.instant or not self.collapses):
            return None
        matrices = [_stacked(problem.terms[position]) for position in self.blocks]
        transition, shock_cov, first_cov, start = map(_joined, zip(*matrices, strict=True))
        least = _LEAST_ERROR_SHARE * sandwich_diagonal(self.design, first_cov + shock_cov)
        if not ((white > least) | ~self.gaps.observed).all() or np.isnan(start).any():
            return None
        precision: Precision
        if self.splits and constant and (total := np.trace(shock_cov)) > 0:
            precision = SitePrecision(by_place, self.gaps)
            modes = ModalSmoother(
                transition, shock_cov, np.trace(start) / total, precision.inverse, self.design
            )
            return precision, modes, transition @ start
        if not self.collapses:
            return None
        if self.instant:
            terms = [problem.terms[position] for position in self.instant]
            cov = sum((t.at_once(t.matrix.take(self.first)) for t in terms), np.diag(by_place))
            precision = DensePrecision(cov, self.gaps, self.design)
        else:
            precision = DiagonalPrecision(by_place if constant else white, self.gaps, self.design)
        smoother = smoother_for(transition, shock_cov, start, precision.information)
        return precision, smoother, transition @ start


class StackedPosterior(ExactPosterior):
    """The `Posterior` of a fast path. Its predictions are one pass of the `general` solver."""

    def __init__(
        self,
        problem: Problem,
        stack: StackedState,
        precision: Precision,
        smoother: Smoother,
        first_gain: Array,
        general: Callable[[], ExactPosterior],
    ) -> None:
        self._stack, self._precision, self._smoother = stack, precision, smoother
        self._first_gain, self._solve_generally = first_gain, general
        logdet = precision.logdets.sum() + smoother.logdets.sum()
        super().__init__(problem, problem.columns, float(logdet))

    def _whiten(self, columns: Array) -> Array:
        return columns

    def _unwhiten(self, whitened: Array) -> Array:
        return whitened

    def _project(self, whitened: Array) -> Array:
        stack = self._stack
        if not whitened.size:
            return whitened
        with blas_threads_for(len(stack.first)):
            table = stack.table(whitened)
            table -= transform(stack.design, self._smooth(table).smoothed[1:].transpose(2, 0, 1))
            return np.asarray(
                self._precision.solve(table * stack.gaps.observed)[:, stack.gaps.observed].T
            )

    def _smooth(self, table: Array) -> StateMeans:
        design = self._stack.design
        evidence = transform(design.T, self._precision.solve(table)).transpose(1, 2, 0)
        return self._smoother.run(evidence, np.zeros(evidence.shape[1:]))

    @cached_property
    def _noise_gradient(self) -> Array:
        return self._precision.gradient(self._stack.table(self.solved[:, :1])[0], self._smoother)

    def _diagonal(self) -> Array:
        diagonal = self._precision.marginal_diagonal(self._smoother)
        return np.asarray(diagonal[self._stack.gaps.observed])

    @cached_property
    def _state_gradients(self) -> tuple[Array, Array, Array]:
        """The derivatives in the first state's covariance, in the later shocks', and in M."""
        means = self._smooth(self._stack.table(self._residual[:, None])).combined(np.ones(1))
        first, later, totals = means.scores[1], means.scores[2:], self._smoother.totals
        first_cov = self._smoother.first_score_cov
        return (
            (np.outer(first, first) - first_cov) / 2,
            (later.T @ later - totals.score_cov + first_cov) / 2,
            later.T @ means.smoothed[1:-1] - totals.score_state_cov + first_cov @ self._first_gain,
        )

    def _score(self, term: Term) -> Array:
        if (block := self._stack.blocks.get(list(self._terms).index(term))) is None:
            rows = term.matrix.take(self._stack.first).sparse()
            return through_cov(term, term.cov.projected(rows, self._noise_gradient))
        first, later, moves = (matrix[block, block] for matrix in self._state_gradients)
        moves = moves.reshape(term.shape[:2] * 2).trace(0, 1, 3)
        return through_step(term, 0, first, 0 * moves) + through_step(term, 1, later, moves)

    @cached_property
    def _general(self) -> ExactPosterior:
        return self._solve_generally()

    def update(
        self, matrices: dict[Term, ObservationMatrix], times: Array, exog: Array, beta_factor: Array
    ) -> tuple[Array, Array]:
        return self._general.update(matrices, times, exog, beta_factor)

    def one_step(self) -> OneStep:
        return self._general.one_step()

    def lasting_covariances(self, known: Cells, times: Array) -> Iterator[Array]:
        return self._general.lasting_covariances(known, times)


def _stacked(term: Term) -> tuple[Array, Array, Array, Array]:
    """M and the covariances of the shocks, of the first state and of a state one step before it.

    The smoothers start from that last one. It is NaN if none leads to the first state.
    """
    transition, shock_cov, first_cov, _ = term.process.dynamics(term.theta)
    back = np.linalg.pinv(transition)
    start = back @ (first_cov - shock_cov) @ back.T
    error = np.abs(transition @ start @ transition.T + shock_cov - first_cov).max()
    if error > 1e-13 * np.abs(first_cov + shock_cov).max():
        start = np.full(start.shape, np.nan)
    cov = term.between(term.knots, term.knots)
    moves = np.kron(transition, np.eye(len(cov)))
    return moves, np.kron(shock_cov, cov), np.kron(first_cov, cov), np.kron(start, cov)


def _joined(blocks: tuple[Array, ...]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.asarray(block_diag(*blocks))
