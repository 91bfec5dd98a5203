"""Latent series that follow a vector autoregression: their matrices, derivatives and M-step."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pystem._arrays import Array
from pystem.papers.m_steps import (
    EMStep,
    FreeEntries,
    ShockMoments,
    dynamics_step,
    lagged_states,
    weighted_change,
)
from pystem.solvers.statespace.noise import Noise
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace


class LatentParameters(Protocol):
    """The parameters that `StemModel`, `NeighborhoodModel` and `DSTM` have in common."""

    @property
    def beta(self) -> Array: ...
    @property
    def transition(self) -> Array: ...
    @property
    def state_cov(self) -> Array: ...
    @property
    def initial_mean(self) -> Array: ...
    @property
    def initial_cov(self) -> Array: ...


class Ties(NamedTuple):
    """Whether the transition, and the shocks' covariance, is one parameter times the identity."""

    transition: bool = False
    state_cov: bool = False


@dataclass(frozen=True)
class LatentAutoregression:
    """α_t = M α_{t-lag} + η_t, in the first-order (companion) form that the smoother takes.

    The state holds `depth` times, the latest first. Each has α, of length `order`, and then `white`
    entries that are independent over time and 0 before the first observation. With several `lags`,
    M is [M_1 ... M_lags] and acts on that many consecutive times. A matrix that varies in time is
    known. With `sees_start` the data depend on α_0 itself, as averages over time do, and not only
    on M α_0.
    """

    order: int
    white: int = 0
    lag: int = 1
    depth: int = 1
    lags: int = 1
    ties: Ties = Ties()  # noqa: RUF009 (it is immutable)
    sees_start: bool = False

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
        """Where the state before t holds what M acts on."""
        start = (self.lag - 1) * self.width
        return slice(start, start + self.lags * self.order)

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

    def system(self, parameters: LatentParameters, design: Array, noise: Noise) -> StateSpace:
        """The state-space form in which sites see the state through `design`, with `noise`.

        Where `initial_cov` is that of one α, each remembered α has it, independently.
        """
        matrix, cov, start = parameters.transition, parameters.state_cov, parameters.initial_cov
        if self.size > self.order:
            matrix = np.zeros((*matrix.shape[:-2], 1, 1)) + np.eye(self.size, k=-self.width)
            matrix[..., : self.order, self.source] = parameters.transition
            cov = np.zeros((*cov.shape[:-2], self.size, self.size))
            cov[..., : self.order, : self.order] = parameters.state_cov
        if self.size > len(start):
            start = np.kron(np.eye(self.depth), np.pad(start, (0, self.white)))
        mean = self.padded(parameters.initial_mean)
        return StateSpace(design, noise, matrix, cov, mean, start, parameters.beta)

    def gradients(self, smoothing: Smoothing) -> dict[str, Array | float]:
        """The log-likelihood's derivatives in `transition`, `state_cov` and `initial_mean`."""
        whole, head = smoothing.state_gradients, slice(self.order)
        return {
            "transition": whole.transition[head, self.source],
            "state_cov": whole.state_cov[head, head],
            "initial_mean": whole.initial_mean[head],
        }

    def m_step(self, parameters: LatentParameters, em: EMStep) -> tuple[Array, Array, Array]:
        """EM's next `transition`, `state_cov` and `initial_mean`."""
        head, source, cov = slice(self.order), self.source, parameters.state_cov
        smoothing, absorbed = em.states, None if self.sees_start else em.absorbed
        free = FreeEntries(em.free["transition"], self.ties.transition)
        if cov.ndim == 2:
            moments = ShockMoments.of(smoothing, absorbed).restricted(head, source)
            free_cov = FreeEntries(em.free["state_cov"], self.ties.state_cov)
            change, cov = dynamics_step(moments, cov, free, free_cov)
        else:
            states, gradient = (part[:, source] for part in lagged_states(smoothing, absorbed))
            lagged = states[:, :, None] * states[:, None, :]
            lagged += smoothing.smoother.smoothed_cov[:-1, source, source]
            change = weighted_change(lagged, cov, gradient[head], free)
        mean = smoothing.means.smoothed[0, : len(parameters.initial_mean)]
        return parameters.transition + change, cov, mean


def spectral_radius(transition: Array) -> float:
    """The size of the largest eigenvalue. The process is stable if it is below 1."""
    return float(np.abs(np.linalg.eigvals(transition)).max())


def growth_remarks(transition: Array) -> list[str]:
    """A note for the summary, if a constant transition is explosive."""
    if transition.ndim == 3 or (radius := spectral_radius(transition)) <= 1:
        return []
    return [f"The transition has an eigenvalue of size {radius:.4f}, so forecasts will grow."]
