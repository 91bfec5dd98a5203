"""The variance of the block likelihood's score, under the model's true covariance Σ.

With Q the precision that the blocks imply, the score of β is X'Q r, and its variance X'Q Σ Q X.
That of a parameter θ_i is r' W_i r / 2 less its mean, with W_i = -∂Q/∂θ_i. Two such scores have the
covariance tr(W_i Σ W_j Σ) / 2, which (W_i r)' Σ (W_j r) / 2 estimates without bias. With one block
that is the average information.
"""

from dataclasses import replace

import numpy as np

from pystem._arrays import Array
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.stacks import symmetrized
from pystem.parts.process import positions_in_theta, split, start_of
from pystem.solvers.blocks.cell_design import AtCells, positions_of_knots
from pystem.solvers.blocks.network import Answers
from pystem.solvers.exact import ExactPosterior
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design
from pystem.solvers.remainders import Remainder
from pystem.solvers.terms import Term


def sandwich_columns(posterior: ExactPosterior) -> Answers:
    """One exact run's share of the columns Q X and W_i r, as a table (T, n, c)."""
    columns = np.hstack([posterior.solved[:, 1:], posterior.solved_derivatives()])
    return {"columns": posterior.table(columns)}


def covariance_of_sums(design: Design, theta: Array, noise_var: Array | None, flat: Array) -> Array:
    """U' Σ U, (c, c), for columns U over the observed cells, (N, c). One term is held at a time."""
    count, (time, place) = flat.shape[1], np.nonzero(design.observed)
    total = np.zeros((count, count))
    if noise_var is not None:
        total += flat.T @ (flat * noise_var[design.observed, None])
    for process, own in zip(design.processes, split(design.processes, theta), strict=True):
        term = Term(
            ObservationMatrix.of(process, design.points, time, place, time), own, design.timeline
        )
        if not len(term.knots):
            continue
        factors = term.gather(flat)
        by_knot = factors.reshape(*term.shape[:2], -1)
        if process.diagonal:
            by_knot *= np.sqrt(term.cov.values)[:, None]
        else:
            factor = _sparse_factor(term, design.points.coords.shape[1])
            for state in by_knot:
                factor.correlate_transposed(state)
        for knots in slices(len(term.knots), CHUNK // factors[:, 0].size):
            some = factors[:, knots]
            total += some.reshape(-1, count).T @ term.time_cov_times(some).reshape(-1, count)
    return symmetrized(total)


def covariance_derivatives(design: Design, theta: Array, flat: Array) -> Array:
    """The derivatives of `covariance_of_sums` in theta, (len(theta), c, c), by differences."""
    derivatives = np.zeros((len(theta), *flat.shape[1:] * 2))
    for process, positions in zip(
        design.processes, positions_in_theta(design.processes), strict=True
    ):
        alone, own = replace(design, processes=[process]), theta[positions]
        here = covariance_of_sums(alone, own, None, flat)
        # Towards 0 no parameter meets a bound.
        for position, move in zip(
            positions, np.diag(np.where(own, -1e-5 * own, 1e-8)), strict=True
        ):
            there = covariance_of_sums(alone, own + move, None, flat)
            derivatives[position] += (there - here) / move.sum()
    return derivatives


def _sparse_factor(term: Term, dimensions: int) -> Remainder:
    """A factor of the knots' covariance, by nearest neighbours if there are many."""

    def cov(rows: Array) -> Array:
        return term.between(some := term.knots.take(rows), some)

    variances = term.process.variances(term.theta, term.knots)
    # The neighbours must not depend on theta, since the factor is differenced.
    positions = positions_of_knots(term.process, start_of([term.process]), term.knots)
    timed = isinstance(term.process, AtCells) or term.process.memory_kind == "non-markov"
    return Remainder(variances, True, cov, positions[:, : None if timed else dimensions])
