"""The Kalman filter's recursions in time, with few array operations.

Two successive steps of each recursion compose into one step of the same form (Särkkä and
García-Fernández, "Temporal parallelization of Bayesian smoothers"). Merging neighbours halves the
series, so T steps take about log2(T) rounds of array operations. Large matrices are stepped through
one by one instead: there the arithmetic dominates, and merging would triple it. The means of a
small state are one banded triangular system, which LAPACK solves in a single call.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from pystem._arrays import Array
from pystem.linalg.stacks import inverse, product, sandwich, symmetrized

LARGEST_MERGED_ORDER = 12
_SHORTEST_MERGED_SERIES = 4
# LAPACK takes the series one by one, so for many of them merging wins.
_MOST_BANDED_SERIES = 16
# Up to here a loop over Python floats costs less than a round of array operations.
_LONGEST_SCALAR_LOOP = 1000


def accumulate(
    first: Array,
    factors: Array,
    terms: Array,
    act: Callable[[Array, Array], Array] = product,
) -> Array:
    """The series x_0 = first, x_{t+1} = act(factors[t], x_t) + terms[t], of length T + 1.

    `act` is `product` for means and `sandwich` for covariances.
    """
    steps, order = len(terms), factors.shape[-1]
    small = factors.ndim == terms.ndim == 3 and order <= LARGEST_MERGED_ORDER
    if small and 0 < terms.shape[-1] <= _MOST_BANDED_SERIES and (act is product or order == 1):
        return _solve_banded(first, factors if act is product else factors**2, terms)
    series = np.empty((steps + 1, *terms.shape[1:]))
    if steps < _SHORTEST_MERGED_SERIES or order > LARGEST_MERGED_ORDER:
        series[0] = first
        for t in range(steps):
            np.add(act(factors[t], series[t]), terms[t], out=series[t + 1])
        return series
    early, late = slice(0, steps - 1, 2), slice(1, steps, 2)
    merged_terms = act(factors[late], terms[early]) + terms[late]
    series[::2] = accumulate(first, product(factors[late], factors[early]), merged_terms, act)
    series[1::2] = act(factors[::2], series[:-1:2]) + terms[::2]
    return series


def _solve_banded(first: Array, factors: Array, terms: Array) -> Array:
    steps, order, count = terms.shape
    rows, columns = np.divmod(np.arange(order * order), order)
    band = np.zeros((steps + 1, order, 2 * order))
    band[:-1, columns, order + rows - columns] = -factors.reshape(steps, order * order)
    sides = np.empty((count, steps + 1, order)).transpose(1, 2, 0)
    sides[0], sides[1:] = first, terms
    solved, _ = lapack.dtbtrs(
        band.reshape(-1, 2 * order).T, sides.reshape(-1, count), "L", "N", "U", overwrite_b=True
    )
    return np.ascontiguousarray(solved).reshape(sides.shape)


def filter_covariances(
    initial_cov: Array, transition: Array, state_cov: Array, information: Array
) -> tuple[Array, Array, Array, Array]:
    """Run the Riccati recursion P_{t+1} = M_t (I + P_t J_t)⁻¹ P_t M_t' + Q_t from P_0.

    `transition` and `state_cov` have T entries and `information` has T + 1. Returns, for each of
    the T + 1 times, the predicted covariance P, the filtered one, the weight (I + P J)⁻¹ that the
    filter leaves on its prediction, and log det(I + P J).
    """
    order = information.shape[-1]
    if order > LARGEST_MERGED_ORDER and information.ndim == 3:
        return _step_through(initial_cov, transition, state_cov, information)
    predicted = symmetrized(_predict(initial_cov, transition, state_cov, information[:-1]))
    growth = _growth(predicted, information)
    logdets = np.log(growth[..., 0, 0]) if order == 1 else np.linalg.slogdet(growth)[1]
    retained = inverse(growth)
    return predicted, symmetrized(product(retained, predicted)), retained, logdets


def _growth(cov: Array, information: Array) -> Array:
    order = cov.shape[-1]
    return product(cov, information) + (1.0 if order == 1 else np.eye(order))


def _advance(cov: Array, transition: Array, state_cov: Array, information: Array) -> Array:
    filtered = product(inverse(_growth(cov, information)), cov)
    result: Array = sandwich(transition, filtered) + state_cov
    return result


def _predict(first: Array, transition: Array, state_cov: Array, information: Array) -> Array:
    steps = len(information)
    if information.shape[1:] == (1, 1) and steps <= _LONGEST_SCALAR_LOOP:
        return _predict_scalar(first, transition, state_cov, information)
    covs = np.empty((steps + 1, *information.shape[1:]))
    if steps < _SHORTEST_MERGED_SERIES:
        covs[0] = first
        for t in range(steps):
            covs[t + 1] = _advance(covs[t], transition[t], state_cov[t], information[t])
        return covs
    early, late = slice(0, steps - 1, 2), slice(1, steps, 2)
    retained = inverse(_growth(state_cov[early], information[late]))
    carried = product(retained, transition[early])
    covs[::2] = _predict(
        first,
        product(transition[late], carried),
        sandwich(transition[late], product(retained, state_cov[early])) + state_cov[late],
        product(transition[early].mT, product(information[late], carried)) + information[early],
    )
    covs[1::2] = _advance(covs[:-1:2], transition[::2], state_cov[::2], information[::2])
    return covs


def _predict_scalar(first: Array, transition: Array, state_cov: Array, information: Array) -> Array:
    variances = [variance := first.item()]
    steps = (part.ravel().tolist() for part in (transition**2, state_cov, information))
    for square, shock, gained in zip(*steps, strict=True):
        variances.append(variance := square * variance / (1 + variance * gained) + shock)
    return np.array(variances)[:, None, None]


def _step_through(
    cov: Array, transition: Array, state_cov: Array, information: Array
) -> tuple[Array, Array, Array, Array]:
    predicted, filtered, retained = (np.empty(information.shape) for _ in range(3))
    pivots = np.empty(information.shape[:2])
    identity = np.eye(len(cov))
    for t in range(len(information)):
        predicted[t] = cov
        factor, order, _ = lapack.dgetrf(cov @ information[t] + identity)
        pivots[t] = factor.diagonal()
        retained[t] = lapack.dgetri(factor, order, overwrite_lu=True)[0]
        filtered[t] = symmetrized(retained[t] @ cov)
        if t < len(transition):
            cov = sandwich(transition[t], filtered[t]) + state_cov[t]
    return predicted, filtered, retained, np.log(np.abs(pivots)).sum(axis=1)
