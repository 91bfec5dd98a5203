"""The derivatives of a term's mean μ and covariance C = Z (K ⊗ S) Z' in its parameters.

A parameter can act through the knots' covariance S, through the dynamics behind K, and through the
coefficients in Z. A solver finds the gradient of its likelihood in those arrays, at a cost that
does not grow with the number of parameters. The functions `through_*` then apply the chain rule.
Each returns one number for each entry of the term's own `theta`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pystem._arrays import Array
from pystem.linalg.chunks import slices
from pystem.linalg.sparse import sparse_rows
from pystem.linalg.stacks import product
from pystem.parts.process import positions_in_theta
from pystem.solvers.dynamics import MarkovChain
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.terms import Term, over_knots

# So many doubles, and a few arrays like them, stay in the processor's cache.
_CACHED = 2**17


def through_cov(term: Term, gradient: Array) -> Array:
    """The derivatives of a number whose `gradient` in S has the shape of ``term.cov.values``."""
    result = np.zeros(len(term.theta))
    for position, derivative in term.cov_derivatives.items():
        result[position] = np.vdot(gradient, derivative)
    return result


def through_step(term: Term, step: int, in_shock: Array, in_transition: Array) -> Array:
    """The derivatives of a number, from its gradients in the matrices of one kind of time step.

    `in_shock`, (s q, s q), is the gradient in the shocks' covariance Q ⊗ S, and `in_transition`,
    (s, s), that in A. `step` numbers the pairs of A and Q as `MarkovChain` does.
    """
    in_shock = term.cov.restricted(in_shock.reshape(term.shape[:2] * 2).swapaxes(1, 2))
    result = through_cov(term, np.tensordot(term.chain.shocks[step], in_shock))
    in_time = np.tensordot(in_shock, term.cov.values, term.cov.values.ndim)
    for position, change in term.chain_derivatives.items():
        products = in_time * change.shocks[step] + in_transition * change.transitions[step]
        result[position] += products.sum()
    return result


def through_basis(term: Term, gradient: Array) -> Array:
    """The derivatives of a number whose `gradient` in ``term.matrix.basis`` is (N, J)."""
    return np.asarray(gradient.ravel() @ term.matrix.basis_derivatives(term.theta))


def basis_gradient(term: Term, cells: ObservationMatrix, in_space: Array) -> Array:
    """Half the gradient (N, J) in the cells' basis B, from the gradient (N, N) in B S B'."""
    spread = term.cov.times(cells.by_knot.T @ in_space)
    return np.asarray(spread[cells.knot, np.arange(len(cells))[:, None]])


def quadratic_basis_gradient(term: Term, columns: Array) -> Array:
    """Half the gradient (N, J) in the basis of Σ a' C a, over the columns a of an array (N, c)."""
    total, times = np.zeros(term.matrix.knot.shape), np.arange(term.shape[2])
    for some in slices(columns.shape[1], 8 * _CACHED // term.loading.shape[1]):
        read = _by_entry(term.matrix, term.smooth(columns[:, some], times))
        total += np.vecdot(read, columns[:, None, some])
    return total


def quadratic_derivatives(term: Term, columns: Array) -> Array:
    """The derivatives of Σ a' C a at a fixed Z, over the columns a of an array (N, c).

    That sum is Σ_t r_t' (Q_t ⊗ S) r_t, with r_t = A_{t+1}' r_{t+1} + (Z' a)_t. So one pass from the
    last time on, a few times at once, gives all the derivatives.
    """
    (count, knots, times), cov = term.shape, term.cov
    runs = slices(times, _CACHED // (count * knots * columns.shape[1]))[::-1]
    pieces = _gathered(term, columns, runs)
    if not term.moves:
        return through_cov(term, sum(map(cov.outer_sum, pieces), np.zeros(())))
    chain, changes = term.chain, term.chain_derivatives
    result, in_cov = np.zeros(len(term.theta)), np.zeros(())
    for run, piece in zip(runs, chain.backward_sums(list(changes.values()), pieces), strict=True):
        step, (sums, *moved) = chain.step[run], piece.swapaxes(0, 1)
        scaled = product(chain.shock_factors[step].mT, sums.reshape(len(sums), count, -1))
        in_cov = in_cov + cov.outer_sum(scaled.reshape(sums.shape))
        if changes:
            own = _dots(spread := cov.times(sums), sums)
        for (position, change), derivative in zip(changes.items(), moved, strict=True):
            result[position] += np.vdot(change.shocks[step], own)
            result[position] += 2 * np.vdot(chain.shocks[step], _dots(spread, derivative))
    return result + through_cov(term, in_cov)


def cov_derivatives_times(terms: Sequence[Term], columns: Array) -> Iterator[tuple[int, Array]]:
    """Pairs of a position j in the terms' joined theta, and a summand of (∂Σ/∂θ_j) times columns.

    Σ is the sum of the terms' C, and `columns` is (N, c). A position comes once for each way in
    which its parameter acts.
    """
    for term, positions in _with_positions(terms):
        gathered = term.gather(columns)
        states = term.time_cov_times(gathered)
        for i, values in term.cov_derivatives.items():
            yield positions[i], term.scatter(over_knots(term.cov.with_values(values), states))
        for i, change in term.chain_derivatives.items() if term.moves else ():
            moved = term.chain.derivative(partial(MarkovChain.cov_times, states=gathered), change)
            yield positions[i], term.scatter(over_knots(term.cov, moved))
        if term.matrix.unscaled is not None and len(term.knots):
            read = _by_entry(term.matrix, over_knots(term.cov, states))
            for i, change_in in _matrix_derivatives(term):
                moved = change_in.sparse(term.shape[2]).T @ columns
                moved = term.time_cov_times(moved.reshape(gathered.shape))
                direct = np.einsum("ij,ijc->ic", change_in.coefficients, read)
                yield positions[i], direct + term.scatter(over_knots(term.cov, moved))


def mean_derivatives(terms: Sequence[Term]) -> dict[int, Array]:
    """∂μ/∂θ_j, (N,), of the terms' summed mean, by the position j of each θ that can move it."""
    found: dict[int, Array] = {}
    for term, positions in _with_positions(terms):
        if not term.moves:
            continue
        chain, has_mean, mean = term.chain, term.chain.start.any(), partial(term.mean, term.matrix)
        own = [
            (i, chain.derivative(mean, change))
            for i, change in term.chain_derivatives.items()
            if has_mean or change.start.any()
        ]
        if has_mean and term.matrix.unscaled is not None:
            own += [(i, term.mean(change)) for i, change in _matrix_derivatives(term)]
        for i, derivative in own:
            found[positions[i]] = found.get(positions[i], 0) + derivative
    return found


def _with_positions(terms: Sequence[Term]) -> Iterator[tuple[Term, list[int]]]:
    positions = positions_in_theta([term.process for term in terms])
    return zip(terms, (each.tolist() for each in positions), strict=True)


def _matrix_derivatives(term: Term) -> Iterator[tuple[int, ObservationMatrix]]:
    """∂Z for each position in the term's theta at which it is not 0."""
    derivatives = term.matrix.basis_derivatives(term.theta)
    for position in np.flatnonzero(np.diff(derivatives.indptr)).tolist():
        basis = derivatives[:, position : position + 1].toarray().reshape(term.matrix.knot.shape)
        yield position, replace(term.matrix, basis=basis, unscaled=None)


def _by_entry(cells: ObservationMatrix, states: Array) -> Array:
    """What each cell reads of the states at each of its knots, before the basis: (N, J, c)."""
    own = states[:, cells.knot, cells.time[:, None]]
    return np.asarray(np.einsum("ia,aijc->ijc", cells.weight, own))


def _gathered(term: Term, columns: Array, runs: Sequence[slice]) -> Iterator[Array]:
    """Z' times columns (N, c) for each run of times, as (times, 1, s, q, c)."""
    (count, knots, _), time, (index, values) = term.shape, term.matrix.time, term.matrix.entries()
    for run in runs:
        cells, size = slice(*np.searchsorted(time, [run.start, run.stop])), count * knots
        state = (time[cells, None] - run.start) * size + index[cells]
        reads = sparse_rows(state, values[cells], (run.stop - run.start) * size)
        yield (reads.T @ columns[cells]).reshape(-1, 1, count, knots, columns.shape[1])


def _dots(left: Array, right: Array) -> Array:
    """Each time's inner products (times, s, s) of two arrays of states (times, s, q, c)."""
    left, right = (x.reshape(*x.shape[:2], -1) for x in (left, right))
    return np.asarray(np.vecdot(left[:, :, None], right[:, None]))
