"""The dense solver: a Cholesky factor L of the covariance Σ of the N observed cells.

It takes N³ operations whatever the processes are, so it also serves those that are not Markov.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg.blas import dsyr, dtrmm, dtrsm
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from pystem._arrays import Array
from pystem.linalg.chunks import CHUNK, slices
from pystem.parts.process import positions_in_theta, start_of
from pystem.solvers.derivatives import (
    basis_gradient,
    cov_derivatives_times,
    through_basis,
    through_cov,
)
from pystem.solvers.dynamics import MarkovChain
from pystem.solvers.exact import ExactPosterior, ExactSolver, Problem
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import OneStep
from pystem.solvers.terms import Cells, Term

# A pivot below this share of its cell's variance is a singular matrix that happened to pass.
_SINGULAR = 1e-14
# Rows that are transposed at once, and the fewest cells for which a block is worth its overhead.
_TILE, _SMALLEST_BLOCK = 128, 100


class DenseSolver(ExactSolver):
    """A `Solver` for data that leave most of the table of times by sites empty, as a survey does.

    It keeps the last prior covariance, since other families condition often on one `theta`.
    """

    name = "dense"
    _last: tuple[Array, list[Term], Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last": None}

    def _terms(self, theta: Array) -> list[Term]:
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = None
            terms, cov = super()._terms(theta), np.zeros((len(self._cells),) * 2)
            for term in terms:
                for cells, block in [] if term.matrix.white else _diagonal_blocks(term):
                    own = block.matrix
                    cov[cells, cells] += (
                        block.in_space(own, own) if _is_plain(block) else block.covariance(own, own)
                    )
            self._last = np.array(theta), terms, cov
        return self._last[1]

    def _solve(self, problem: Problem) -> ExactPosterior:
        assert self._last is not None
        return DensePosterior(problem, self._last[2].copy())


class DensePosterior(ExactPosterior):
    """The dense solver's `Posterior`, with W = L⁻¹. `cov`, Σ less white noise, is overwritten."""

    def __init__(self, problem: Problem, cov: Array) -> None:
        variances = cov.diagonal() + problem.white_noise()
        np.fill_diagonal(cov, variances)
        self._lower, failed = dpotrf(cov.T, lower=1, overwrite_a=1)
        pivots = self._lower.diagonal()
        if failed or not (pivots**2 > _SINGULAR * variances).all():
            raise np.linalg.LinAlgError("not positive definite")
        whitened = self._whiten(problem.columns.copy())
        super().__init__(problem, whitened, 2 * float(np.log(pivots).sum()))

    def _whiten(self, columns: Array) -> Array:
        return np.asarray(dtrsm(1.0, self._lower, columns, lower=1)) if columns.size else columns

    def _unwhiten(self, whitened: Array) -> Array:
        if not whitened.size:
            return whitened
        return np.ascontiguousarray(dtrsm(1.0, self._lower, whitened, lower=1, trans_a=1))

    @cached_property
    def _whitener(self) -> Array:
        """L⁻¹, (N, N)."""
        return np.asarray(dtrtri(self._lower, lower=1)[0]) if self._lower.size else self._lower

    def _inverse_blocks(self, groups: Sequence[Array]) -> Iterator[Array]:
        return (own.T @ own for own in (self._whitener[:, cells] for cells in groups))

    def _diagonal(self) -> Array:
        return np.asarray(np.vecdot(self._whitener.T, self._whitener.T))

    @cached_property
    def score(self) -> Array:
        # Twice the likelihood's gradient in Σ, w w' - Σ⁻¹, which is too large to keep.
        lower, weights = dlauum(self._whitener, lower=1)[0], self.solved[:, 0]
        self._gradient = gradient = dsyr(-1.0, weights, lower=1, a=lower, overwrite_a=1).T
        gradient *= -1
        for rows in slices(len(gradient), _TILE):
            gradient[rows, rows] += np.triu(gradient[rows, rows], 1).T
            gradient[rows.stop :, rows] = gradient[rows, rows.stop :].T
        score = super().score
        del self._gradient
        return score

    @cached_property
    def _blocks(self) -> dict[Term, list[tuple[slice, Term]]]:
        return {term: _diagonal_blocks(term) for term in self._terms}

    def _derivatives(self, solved: Array) -> tuple[Array, Array]:
        positions = positions_in_theta([term.process for term in self._terms])
        count = len(start_of(self._cells.design.processes))
        products = np.zeros((count, *solved.shape))
        for term, own in zip(self._terms, positions, strict=True):
            for cells, block in self._blocks[term]:
                for position, product in cov_derivatives_times([block], solved[cells]):
                    products[own[position], cells] += product
        self._moved = products[:, :, 0]
        return products[:, :, 0], solved.T @ products

    def _score(self, term: Term) -> Array:
        pairs = self._blocks[term]
        return np.asarray(
            np.sum([self._block_score(block, self._gradient[at, at]) for at, block in pairs], 0)
        )

    @staticmethod
    def _block_score(term: Term, in_cov: Array) -> Array:
        """The derivatives of `llf` in a term's theta, from twice its gradient in the cells' Σ."""
        cells = term.matrix
        product = in_cov if _is_plain(term) else term.in_time(cells, cells)
        if product is not in_cov:
            product *= in_cov
        knot = cells.knot[:, 0]
        if cells.basis is None and not term.process.diagonal and len(knot) == len(term.knots):
            order = np.argsort(knot)  # Each cell has a knot of its own.
            ordered = (
                product if (np.diff(knot) > 0).all() else product.take(order, 0).take(order, 1)
            )
            score = through_cov(term, ordered)
        else:
            score = through_cov(term, term.cov.projected(cells.by_knot, product).T)
        if cells.unscaled is not None:
            score += 2 * through_basis(term, basis_gradient(term, cells, product))
        if term.moves and term.chain_derivatives:
            times, loading = cells.by_time
            np.multiply(term.in_space(cells, cells), in_cov, out=product)
            gradient = loading.T @ (loading.T @ product).T
            in_time = partial(MarkovChain.cov, ours=times, theirs=times)
            for position, change in term.chain_derivatives.items():
                score[position] += np.vdot(gradient, term.chain.derivative(in_time, change))
        return score / 2

    def update(
        self, matrices: dict[Term, ObservationMatrix], times: Array, exog: Array, beta_factor: Array
    ) -> tuple[Array, Array]:
        covs = {term: term.between(own.knots, term.knots) for term, own in matrices.items()}
        mean, change = np.empty(len(times)), np.empty(len(times))
        for rows in slices(len(times), CHUNK // max(1, len(self._cells))):
            cross = np.zeros((rows.stop - rows.start, len(self._cells)))
            for term, matrix in matrices.items():
                if covs[term].any():
                    cross += term.covariance(matrix.take(rows), term.matrix, covs[term])
            kriged = cross @ self.solved
            spread = (exog[rows] - kriged[:, 1:]) @ beta_factor
            if cross.size:
                cross = dtrmm(1.0, self._whitener, cross.T, lower=1, overwrite_b=1).T
            mean[rows] = kriged[:, 0]
            change[rows] = np.vecdot(spread, spread) - np.vecdot(cross, cross)
        return mean, change

    def one_step(self) -> OneStep:
        known, errors = self._known_cells(), self._projected[:, 0]
        pairs = self._read_known(known)
        mean = sum((term.mean(matrix) for term, matrix in pairs), known.exog @ self.beta)
        variance = sum((term.variances(matrix) for term, matrix in pairs), np.zeros(len(known)))
        for cells, whitened in self._with_past(known, np.arange(len(known.flags))):
            mean[cells] += whitened @ errors[: whitened.shape[1]]
            variance[cells] -= np.vecdot(whitened, whitened)
        return self._one_step(known, mean, variance, errors, 1 / self._lower.diagonal())

    def lasting_covariances(self, known: Cells, times: Array) -> Iterator[Array]:
        lasting = self._lasting(known)
        for cells, whitened in self._with_past(known, times):
            now = {term: own.take(cells) for term, own in lasting.items()}
            yield sum(
                (term.covariance(own, own) for term, own in now.items()), -whitened @ whitened.T
            )

    def _lasting(self, known: Cells) -> dict[Term, ObservationMatrix]:
        """The known cells' observation matrix for each term that is not new at each time."""
        pairs = self._read_known(known)
        return {term: own for term, own in pairs if term.process.memory_kind != "instant"}

    def _with_past(self, known: Cells, times: Array) -> Iterator[tuple[slice, Array]]:
        """For each time, the slice of its m cells in `known`, and an (m, e) matrix W.

        The e observations before that time have residuals r with covariance LL'. W is the cells'
        covariance with L⁻¹r, so given that past their mean is W L⁻¹r and their covariance is
        smaller by WW'.
        """
        lasting = self._lasting(known)
        covs = {term: term.between(own.knots, term.knots) for term, own in lasting.items()}
        for time in times:
            cells, past = slice(*known.bounds[time : time + 2]), slice(self._cells.bounds[time])
            cross = np.zeros((cells.stop - cells.start, past.stop))
            for term, own in lasting.items():
                cross += term.covariance(own.take(cells), term.matrix.take(past), covs[term])
            # The cells are in the order of time, so the past's factor is the leading block.
            yield cells, cross @ self._whitener[past, past].T


def _diagonal_blocks(term: Term) -> list[tuple[slice, Term]]:
    """Runs of cells between which the term has no covariance, each with the term on its own knots.

    A field that is new at each time is split if its places change too, as in a survey. The
    covariances between the places of different times are then never computed.
    """
    matrix, count = term.matrix, len(term.matrix)
    moving_places = matrix.basis is None and 0 < count <= 2 * len(term.knots)
    if term.process.memory_kind != "instant" or not moving_places:
        return [(slice(0, count), term)]
    blocks, start = [], 0
    for stop in [*(np.flatnonzero(np.diff(matrix.time)) + 1).tolist(), count]:
        if stop - start >= _SMALLEST_BLOCK or stop == count:
            own = matrix.take(cells := slice(start, start := stop))
            used, knot = np.unique(own.knot, return_inverse=True)
            own = replace(own, knots=matrix.knots.take(used), knot=knot.reshape(-1, 1))
            blocks.append((cells, Term(own, term.theta, term.timeline)))
    return blocks


def _is_plain(term: Term) -> bool:
    """Whether the term's `in_time` is 1 for all pairs of its cells."""
    matrix = term.matrix
    return not term.moves and bool(
        (matrix.weight == 1).all() and (matrix.time == matrix.time[:1]).all()
    )
