"""The derivatives of the Kalman filter's log-determinant, from one backward pass.

With N_t the smoother's information and D_t the block of Σ⁻¹ for a time's cells, log det Σ has the
gradients N_t in Q_t, D_t in R_t, 2 N_{t+1} T P_{t|t} in T_{t+1}, and 2 Σ⁻¹ Cov(y, x_t) in Z_t
(Koopman and Shephard, "Exact score for time series models in state space form").
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.solvers.derivatives import basis_gradient, through_basis, through_cov, through_step
from pystem.solvers.kalman_filter import Filter
from pystem.solvers.terms import Term


class LogdetDerivatives(NamedTuple):
    """The derivatives of log det Σ in each cell's own variance, (N,), and in each term's theta.

    The former are the `diagonal` of Σ⁻¹.
    """

    diagonal: Array
    by_term: dict[Term, Array]


def logdet_derivatives(
    run: Filter, moving: Sequence[Term], instant: Sequence[Term], first: Array, place: Array
) -> LogdetDerivatives:
    """Those of a filter whose state holds the `moving` terms, and whose errors the `instant` ones.

    `place`, (N,), numbers the cells' places, and `first` holds each place's first cell.
    """
    ranges, step = dict(zip(moving, run.observations.ranges, strict=True)), run.equation.step
    found = {term: np.zeros(len(term.theta)) for term in (*moving, *instant)}
    steady = [term for term in instant if term.matrix.steady]
    in_cov = {term: np.zeros_like(term.cov.values) for term in instant if term not in steady}
    in_basis = {t: np.zeros(t.matrix.knot.shape) for t in found if t.matrix.unscaled is not None}
    diagonal, by_place = np.empty(len(place)), np.zeros((len(first) if steady else 0,) * 2)
    # The gradients in Q and T are summed for as long as the time step stays the same.
    in_shock, in_diagonal = np.zeros((run.observations.size,) * 2), np.zeros(run.observations.size)
    in_mixing = {term: np.zeros(term.shape[:1] * 2) for term in moving if term.shape[0] > 1}

    def settle(number: int) -> None:
        for term, own in ranges.items():
            in_transition = 2 * in_mixing.get(term, in_diagonal[own].sum())
            found[term] += through_step(term, number, in_shock[own, own], in_transition)
        for total in (in_shock, in_diagonal, *in_mixing.values()):
            total.fill(0.0)

    for time, cells, smoothed in run.backward():
        in_diagonal += np.vecdot(smoothed.ahead, smoothed.filtered)
        for term, total in in_mixing.items():
            ahead, filtered = smoothed.ahead[ranges[term]], smoothed.filtered[ranges[term]]
            total += ahead.reshape(len(total), -1) @ filtered.reshape(len(total), -1).T
        if time + 1 < len(step) and step[time] != step[time + 1]:
            settle(step[time + 1])
        in_shock += smoothed.information
        diagonal[cells] = smoothed.precision.diagonal()
        if steady:
            by_place[place[cells, None], place[cells]] += smoothed.precision
        for term, total in in_cov.items():
            now = term.matrix.take(cells)
            weighted = smoothed.precision * (now.weight * now.weight.T)
            total += term.cov.projected(now.by_knot, weighted)
            if term in in_basis:
                in_basis[term][cells] = basis_gradient(term, now, weighted)
        for term in ranges.keys() & in_basis:
            rows = run.state_precision(time, smoothed, ranges[term]).reshape(-1, *term.shape[:2])
            rows = np.einsum("ia,iaq->iq", term.matrix.weight[cells], rows)
            in_basis[term][cells] = np.take_along_axis(rows, term.matrix.knot[cells], 1)
    settle(0)
    in_cov |= {t: t.cov.projected(t.matrix.take(first).sparse(), by_place) for t in steady}
    for term, gradient in in_cov.items():
        found[term] += through_cov(term, gradient)
    for term, gradient in in_basis.items():
        found[term] += 2 * through_basis(term, gradient)
    return LogdetDerivatives(diagonal, found)
