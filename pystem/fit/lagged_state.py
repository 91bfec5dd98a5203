"""A state that remembers earlier times, and the M-step for the dynamics inside it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.fit.m_steps import (
    ShockMoments,
    covariance_step,
    expected_scatter,
    transition_change,
)
from pystem.solvers.statespace.posterior import Posterior


class FreeEntries(NamedTuple):
    """Flags, (p, p), for a matrix's estimated entries. If `tied`, they are one parameter."""

    flags: Array
    tied: bool = False


@dataclass(frozen=True)
class LaggedState:
    """The first-order form of α_t = M α_{t-lag} + η_t.

    The state stacks `depth` times, the latest first. Each holds α, of length `order`, and then
    `white` entries that are independent over time and 0 before the first observation.
    """

    order: int
    white: int = 0
    lag: int = 1
    depth: int = 1

    @property
    def width(self) -> int:
        """The length of one time's part of the state."""
        return self.order + self.white

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.width * self.depth

    @property
    def source(self) -> slice:
        """Where the state before t holds α_{t-lag}."""
        return slice((self.lag - 1) * self.width, (self.lag - 1) * self.width + self.order)

    def transition(self, matrix: Array) -> Array:
        """The state's transition for M, (p, p) or (T, p, p)."""
        if self.size == self.order:
            return matrix
        whole = np.zeros((*matrix.shape[:-2], 1, 1)) + np.eye(self.size, k=-self.width)
        whole[..., : self.order, self.source] = matrix
        return whole

    def state_cov(self, cov: Array, white_variances: Array) -> Array:
        """The covariance of the state's shocks. Either argument may have time first."""
        if self.size == self.order:
            return cov
        times = np.broadcast_shapes(cov.shape[:-2], white_variances.shape[:-1])
        whole = np.zeros((*times, self.size, self.size))
        whole[..., : self.order, : self.order] = cov
        white = np.arange(self.order, self.width)
        whole[..., white, white] = white_variances
        return whole

    def initial_cov(self, cov: Array) -> Array:
        """The covariance at time 0, where each remembered α has `cov`, independently."""
        if self.size == self.order:
            return cov
        return np.kron(np.eye(self.depth), np.pad(cov, (0, self.white)))

    def padded(self, values: Array) -> Array:
        """Values for the first entries of the state (last axis), with zeros for the others."""
        if values.shape[-1] == self.size:
            return values
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, self.size - values.shape[-1])])

    def design(self, loadings: Array, windows: Array) -> Array:
        """Rows that average `loadings`, (..., n, width), over the last `windows`, (n,), times."""
        if self.depth == 1:
            return loadings
        shares = (np.arange(self.depth) < windows[:, None]) / windows[:, None]
        spread: Array = shares[:, :, None] * loadings[..., None, :]
        return spread.reshape(*loadings.shape[:-1], self.size)

    def gradients(self, posterior: Posterior) -> dict[str, Array]:
        """The log-likelihood's derivatives in β, M, Σ_η and the initial mean."""
        whole, head = posterior.state_gradients, slice(self.order)
        return {
            "beta": whole["beta"],
            "transition": whole["transition"][head, self.source],
            "state_cov": whole["state_cov"][head, head],
            "initial_mean": whole["initial_mean"][head],
        }

    def white_gradient(self, posterior: Posterior) -> Array:
        """The derivative in the variance of each white entry."""
        return posterior.state_gradients["state_cov"].diagonal()[self.order : self.width]

    def step(
        self,
        posterior: Posterior,
        cov: Array,
        free_transition: FreeEntries,
        free_cov: FreeEntries,
        absorbed: Array,
    ) -> tuple[Array, Array]:
        """The change to M, and the next Σ_η. A `cov` that varies in time is known.

        `absorbed` is the part of the state's initial mean that the next E-step estimates again;
        see `ShockMoments.of`.
        """
        gradients, head = self.gradients(posterior), slice(self.order)
        states = posterior.means.smoothed[:-1, self.source].copy()
        states[0] -= absorbed[self.source]
        slope = gradients["transition"]
        slope = slope - np.outer(posterior.means.scores[1, head], absorbed[self.source])
        smoother, block = posterior.smoother, (self.source, self.source)
        if cov.ndim == 3:
            spread = smoother.smoothed_cov[:-1, *block]
            lagged = spread + states[:, :, None] * states[:, None, :]
            return _weighted_change(lagged, cov, slope, free_transition), cov
        moments = ShockMoments(
            count=len(states),
            lagged=states.T @ states + smoother.total("smoothed_cov", slice(-1))[block],
            cross=cov @ slope,
            shocks=expected_scatter(cov, gradients["state_cov"], len(states)),
        )
        return structured_step(moments, cov, free_transition, free_cov)


def structured_step(
    moments: ShockMoments, cov: Array, free_transition: FreeEntries, free_cov: FreeEntries
) -> tuple[Array, Array]:
    """The change to M that fits `moments` best when shocks have `cov`, and then the best Σ_η."""
    if not free_transition.flags.any():
        change = np.zeros(cov.shape)
    elif free_transition.tied:
        slope = np.linalg.solve(cov, moments.cross)
        change = _weighted_change(moments.lagged[None], cov[None], slope, free_transition)
    else:
        change = transition_change(moments, cov, free_transition.flags)
    target = moments.scatter(change) / moments.count
    if free_cov.tied:
        target = np.eye(len(target)) * target.diagonal().mean()
    return change, covariance_step(cov, target, free_cov.flags)


def _weighted_change(lagged: Array, covs: Array, slope: Array, free: FreeEntries) -> Array:
    """Generalised least squares for M, from each time's E[α α'] and Σ_η, both (T, p, p)."""
    change = np.zeros(slope.shape)
    if not free.flags.any():
        return change
    rows, columns = np.nonzero(free.flags)
    weights = np.linalg.inv(covs)
    if len(rows) <= len(slope):
        curvature = (weights[:, rows[:, None], rows] * lagged[:, columns[:, None], columns]).sum(0)
    else:
        whole = np.tensordot(weights, lagged, axes=(0, 0))
        curvature = whole[rows[:, None], rows, columns[:, None], columns]
    if free.tied:
        change[rows, columns] = slope[rows, columns].sum() / curvature.sum()
    else:
        change[rows, columns] = np.linalg.solve(curvature, slope[rows, columns])
    return change
