"""A state that remembers earlier times, and the M-step for the dynamics inside it."""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.fit.m_steps import (
    FreeEntries,
    ShockMoments,
    dynamics_step,
    lagged_states,
    weighted_change,
)
from pystem.solvers.statespace.posterior import Posterior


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
        free_initial: Array | None,
    ) -> tuple[Array, Array]:
        """The change to M, and the next Σ_η. A `cov` that varies in time is known.

        For `free_initial`, see `lagged_states`.
        """
        head, source = slice(self.order), self.source
        if cov.ndim == 2:
            moments = ShockMoments.of(posterior, free_initial).restricted(head, source)
            return dynamics_step(moments, cov, free_transition, free_cov)
        states, slope = (part[:, source] for part in lagged_states(posterior, free_initial))
        lagged = states[:, :, None] * states[:, None, :]
        lagged += posterior.smoother.smoothed_cov[:-1, source, source]
        return weighted_change(lagged, cov, slope[head], free_transition), cov
