"""EM's M-step for Markov processes on a regular grid of times.

The derivative of the expected complete-data log-likelihood is the score. One scoring step on it,
with the information of the complete data, is the exact M-step for a variance, and converges like it
for the rest (Lange, "A gradient algorithm locally equivalent to the EM algorithm").
"""

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parts.process import Points, Process
from pystem.solvers.protocols import Design


def require_complete_data(design: Design) -> None:
    """Refuse a model for which `complete_information` is not that of its complete data."""
    reason = None if design.timeline.regular else "times that are irregular or repeated"
    for process in design.processes:
        if process.memory_kind == "non-markov":
            reason = f"the part {process.name!r}, which moves"
        elif process.place(design.points).scaling is not None:
            reason = f"the part {process.name!r}, whose variance has a formula"
    if reason:
        raise InputError(
            f'method="em" has no step for {reason}. Leave method out, for quasi-Newton steps.'
        )


def complete_information(process: Process, theta: Array, points: Points, times: int) -> Array:
    """The information on a process's parameters, if all its states were seen at all times."""
    knots, size = process.place(points).knots, len(theta)
    in_space, trace = np.zeros((size, size)), np.zeros(size)
    if process.diagonal:
        variances = np.maximum(process.variances(theta, knots), 1e-150)
        for j, change in process.variance_derivatives(theta, knots).items():
            in_space[j, j], trace[j] = ((change / variances) ** 2).sum(), (change / variances).sum()
    elif len(knots):
        derivatives = process.cov_derivatives(theta, knots)
        changes = np.array([derivatives.get(j, np.zeros((len(knots),) * 2)) for j in range(size)])
        in_space, trace, _ = _traces(process.cov(theta, knots, knots), changes)

    dynamics, moves = process.dynamics(theta), process.dynamics_derivatives(theta)
    transitions, shocks, firsts, means = (
        np.array([moves[j][i] if j in moves else 0 * value for j in range(size)])
        for i, value in enumerate(dynamics)
    )
    first, first_trace, first_rank = _traces(dynamics.first_cov, firsts)
    later, later_trace, later_rank = _traces(dynamics.shock_cov, shocks)
    state, scatter = dynamics.first_cov + np.outer(*[dynamics.first_mean] * 2), 0.0
    for _ in range(times - 1):
        scatter = scatter + state
        state = dynamics.transition @ state @ dynamics.transition.T + dynamics.shock_cov
    weighted = _inverse(dynamics.shock_cov) @ transitions @ (scatter + 0 * state)
    in_time = (first + (times - 1) * later) / 2 + np.einsum("iab,jab->ij", transitions, weighted)
    in_time += means @ _inverse(dynamics.first_cov) @ means.T

    mixed = np.outer(trace, first_trace + (times - 1) * later_trace) / 2
    draws = first_rank + (times - 1) * later_rank
    return np.asarray(draws * in_space / 2 + len(knots) * in_time + mixed + mixed.T)


def _inverse(cov: Array) -> Array:
    """The inverse on the directions that have any variance."""
    return np.linalg.pinv(cov, 1e-13, hermitian=True)


def _traces(cov: Array, derivatives: Array) -> tuple[Array, Array, float]:
    """With A_i = cov⁻¹ derivatives[i]: the traces of A_i A_j and of A_i, and the rank of `cov`."""
    inverse = _inverse(cov)
    ratios = inverse @ derivatives
    products = np.einsum("iab,jba->ij", ratios, ratios)
    return products, np.einsum("iaa->i", ratios), float((inverse * cov).sum())
