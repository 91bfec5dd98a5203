"""EM's M-steps for a transition matrix and for covariance matrices. Any entry may be held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import (
    invert_covariance,
    is_covariance,
    is_diagonal,
    sandwich,
    symmetrized,
)
from pystem.parameters.layout import Masks
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import during

_MOST_HALVINGS = 30
_EXACT_M_STEP = 50


class EMStep(NamedTuple):
    """What an M-step is given.

    Attributes
    ----------
    states, errors
        The E-step, for the updates of the dynamics and of the errors. In plain EM `errors` has
        already taken β's step; otherwise the two are the same.
    free
        For each field of the parameters, flags for the entries that may move.
    absorbed
        Flags the initial means that the next E-step estimates again; None in plain EM.
    """

    states: Smoothing
    errors: Smoothing
    free: Masks
    absorbed: Array | None

    @property
    def scoring_steps(self) -> int:
        """The number of scoring steps in an update that has no closed form. Plain EM solves it."""
        return _EXACT_M_STEP if self.absorbed is None else 1


class FreeEntries(NamedTuple):
    """Flags, (p, p), for a matrix's estimated entries. If `tied`, they are one parameter."""

    flags: Array
    tied: bool = False


@dataclass(frozen=True)
class ShockMoments:
    """Sums over t = 1..T of second moments given all data, for a constant M and Σ_η.

    They are moments of the shocks η_t = y_t - M y_{t-1}, not of y_t, so nothing cancels as Σ_η
    goes to 0.

    Attributes
    ----------
    lagged, cross, shocks : (p, p)
        The sums of y_{t-1} y_{t-1}', of η_t y_{t-1}' and of η_t η_t'.
    """

    count: int
    lagged: Array
    cross: Array
    shocks: Array

    @classmethod
    def of(cls, smoothing: Smoothing, free_initial: Array | None = None) -> "ShockMoments":
        """The moments under `smoothing`. For `free_initial`, see `lagged_states`."""
        states, derivative = lagged_states(smoothing, free_initial)
        cov = during(smoothing.system.state_cov, 0)
        return cls(
            count=len(states),
            lagged=states.T @ states + smoothing.smoother.totals.lagged_state_cov,
            cross=cov @ derivative,
            shocks=expected_scatter(cov, smoothing.state_gradients.state_cov, len(states)),
        )

    def restricted(self, targets: Array | slice, sources: Array | slice) -> "ShockMoments":
        """The moments for the rows `targets` and the columns `sources` of M."""
        return ShockMoments(
            self.count,
            self.lagged[sources][:, sources],
            self.cross[targets][:, sources],
            self.shocks[targets][:, targets],
        )

    def scatter(self, change: Array) -> Array:
        """The sum of η_t η_t' once `change` is added to M."""
        overlap = change @ self.cross.T
        return symmetrized(self.shocks - overlap - overlap.T + sandwich(change, self.lagged))


def lagged_states(smoothing: Smoothing, free_initial: Array | None) -> tuple[Array, Array]:
    """The smoothed y_{t-1} for t = 1..T, (T, p), and the log-likelihood's derivative in M.

    `free_initial` flags the initial means that the next E-step will estimate again. M m_0 then
    counts as the parameter: m_0 itself grows without bound as M nears 0, and would pin M there.
    """
    states, derivative = smoothing.means.smoothed[:-1], smoothing.state_gradients.transition
    if free_initial is None:
        return states, derivative
    absorbed = np.where(free_initial, smoothing.system.initial_mean, 0.0)
    states = np.vstack([states[0] - absorbed, states[1:]])
    return states, derivative - np.outer(smoothing.means.scores[1], absorbed)


def expected_scatter(cov: Array, gradient: Array, count: int) -> Array:
    """The sum of E[e e' | data] over `count` draws e ~ N(0, cov), from d llf / d cov.

    This is Fisher's identity read backwards. It covers the errors at missing cells too.
    """
    result: Array = count * cov + 2 * (cov @ gradient @ cov)
    return result


def transition_change(moments: ShockMoments, state_cov: Array, free: Array) -> Array:
    """The best change to the entries of M flagged in `free`.

    This is Theorem 1 of Dewar and Kadirkamanathan, "A canonical space-time state space model:
    state and parameter estimation". Its matrix is indexed out of the Kronecker product, which is
    never built.
    """
    change = np.zeros(free.shape)
    if free.all():
        return np.linalg.solve(moments.lagged, moments.cross.T).T
    rows, columns = np.nonzero(free)
    active = free.any(axis=1)
    if not is_diagonal(state_cov):
        noisy = active | (state_cov.diagonal() > 0)
        weight = np.zeros(state_cov.shape)
        weight[np.ix_(noisy, noisy)] = np.linalg.inv(state_cov[np.ix_(noisy, noisy)])
        system = weight[np.ix_(rows, rows)] * moments.lagged[np.ix_(columns, columns)]
        change[rows, columns] = np.linalg.solve(system, (weight @ moments.cross)[rows, columns])
    elif len(rows) == active.sum():
        change[rows, columns] = moments.cross[rows, columns] / moments.lagged[columns, columns]
    else:
        for row in np.flatnonzero(active):
            used = free[row]
            block = moments.lagged[np.ix_(used, used)]
            change[row, used] = np.linalg.solve(block, moments.cross[row, used])
    return change


def covariance_step(cov: Array, target: Array, free: Array) -> Array:
    """Move the `free` entries of `cov` to fit the mean scatter matrix `target`.

    Exact for a full or a diagonal matrix; otherwise one scoring step, which never does worse.
    """
    if free.all() or not free.any() or (is_diagonal(free) and is_diagonal(cov)):
        return np.where(free, target, cov)
    precision, _ = invert_covariance(cov)
    rows, columns = np.nonzero(np.tril(free))
    system = (
        precision[np.ix_(rows, rows)] * precision[np.ix_(columns, columns)]
        + precision[np.ix_(rows, columns)] * precision[np.ix_(columns, rows)]
    )
    half = np.zeros(cov.shape)
    half[rows, columns] = np.linalg.solve(system, sandwich(precision, target - cov)[rows, columns])
    step, misfit = half + half.T, _misfit(cov, target)
    for _ in range(_MOST_HALVINGS):
        candidate: Array = cov + step
        if is_covariance(candidate) and _misfit(candidate, target) <= misfit:
            return candidate
        step = step / 2
    return cov


def dynamics_step(
    moments: ShockMoments, cov: Array, free_transition: FreeEntries, free_cov: FreeEntries
) -> tuple[Array, Array]:
    """The change to M that fits `moments` best when shocks have `cov`, and then the best Σ_η."""
    if not free_transition.flags.any():
        change = np.zeros(moments.cross.shape)
    elif free_transition.tied:
        derivative = np.linalg.solve(cov, moments.cross)
        change = weighted_change(moments.lagged[None], cov[None], derivative, free_transition)
    else:
        change = transition_change(moments, cov, free_transition.flags)
    target = moments.scatter(change) / moments.count
    if free_cov.tied:
        target = np.eye(len(target)) * target.diagonal().mean()
    return change, covariance_step(cov, target, free_cov.flags)


def weighted_change(lagged: Array, covs: Array, derivative: Array, free: FreeEntries) -> Array:
    """Generalised least squares for M, from each time's E[α α'] and Σ_η, both (T, p, p)."""
    change = np.zeros(derivative.shape)
    if not free.flags.any():
        return change
    rows, columns = np.nonzero(free.flags)
    weights = np.linalg.inv(covs)
    if len(rows) <= len(derivative):
        curvature = (weights[:, rows[:, None], rows] * lagged[:, columns[:, None], columns]).sum(0)
    else:
        whole = np.tensordot(weights, lagged, axes=(0, 0))
        curvature = whole[rows[:, None], rows, columns[:, None], columns]
    if free.tied:
        change[rows, columns] = derivative[rows, columns].sum() / curvature.sum()
    else:
        change[rows, columns] = np.linalg.solve(curvature, derivative[rows, columns])
    return change


def _misfit(cov: Array, target: Array) -> float:
    try:
        precision, logdet = invert_covariance(cov)
    except np.linalg.LinAlgError:
        return np.inf
    return logdet + float(np.vdot(precision, target))
