"""The parts of the papers' models. Each fills in some matrices of one `StateSpace`, and has its EM.

They differ from `pystem.parts` in keeping the papers' parameters: a state that starts one step
before the data, shock variances in place of marginal ones, and matrices with any entries held.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.fit.m_steps import (
    FreeEntries,
    ShockMoments,
    dynamics_step,
    expected_scatter,
    lagged_states,
    weighted_change,
)
from pystem.fit.spatial_step import SpatialCov, spatial_step
from pystem.parameters.layout import Masks
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.posterior import StatePosterior
from pystem.spatial.geometry import Geometry

_EXACT_M_STEP = 50


class EMStep(NamedTuple):
    """What an M-step may move. `absorbed` flags the initial means that the next E-step estimates.

    It is None in plain EM, where no mean is profiled out.
    """

    free: Masks
    absorbed: Array | None

    @property
    def profile(self) -> bool:
        """Whether the E-step solves for β and the initial mean."""
        return self.absorbed is not None

    @property
    def scoring_steps(self) -> int:
        """How far to go in an M-step without a closed form. Plain EM solves it exactly."""
        return 1 if self.profile else _EXACT_M_STEP


class StackedPart(ABC):
    """One term of a state-space model. It reads and returns its own fields of the parameters."""

    after_beta: ClassVar[bool] = False
    """Whether in plain EM its step takes the errors about the new β."""

    @abstractmethod
    def matrices(self, parameters: Any, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of the `StateSpace` that it sets, given those that `earlier` parts set."""

    @abstractmethod
    def gradients(self, parameters: Any, posterior: StatePosterior) -> dict[str, Any]:
        """Its terms of the log-likelihood's derivative, by field of the parameters."""

    @abstractmethod
    def step(self, parameters: Any, posterior: StatePosterior, em: EMStep) -> dict[str, Any]:
        """The M-step: the next values of its fields."""


@dataclass(frozen=True)
class LaggedState:
    """The first-order form of α_t = M α_{t-lag} + η_t.

    The state stacks `depth` times, the latest first. Each holds α, of length `order`, and then
    `white` entries that are independent over time and 0 before the first observation. With several
    `lags`, M is [M_1 ... M_lags] and acts on that many consecutive times.
    """

    order: int
    white: int = 0
    lag: int = 1
    depth: int = 1
    lags: int = 1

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

    def transition(self, matrix: Array) -> Array:
        """The state's transition for M, (p, p) or (T, p, p)."""
        if self.size == self.order:
            return matrix
        whole = np.zeros((*matrix.shape[:-2], 1, 1)) + np.eye(self.size, k=-self.width)
        whole[..., : self.order, self.source] = matrix
        return whole

    def state_cov(self, cov: Array) -> Array:
        """The covariance of the state's shocks, for that of η: (p, p) or (T, p, p)."""
        if self.size == self.order:
            return cov
        whole = np.zeros((*cov.shape[:-2], self.size, self.size))
        whole[..., : self.order, : self.order] = cov
        return whole

    def initial_cov(self, cov: Array) -> Array:
        """The covariance at time 0, where each remembered α has `cov`, independently."""
        if self.size == len(cov):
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


@dataclass(frozen=True, eq=False)
class LatentState(StackedPart):
    """Latent series that the sites see through `design`, (n, size) or (T, n, size).

    Its fields are `transition`, `state_cov`, `initial_mean` and `initial_cov`. A matrix that varies
    in time is known.

    Attributes
    ----------
    tied_transition, tied_cov
        Whether that matrix is one parameter times the identity.
    sees_start
        Whether the data depend on α_0 itself, as averages over time do, and not only on M α_0.
    """

    design: Array
    state: LaggedState
    tied_transition: bool = False
    tied_cov: bool = False
    sees_start: bool = False

    def matrices(self, parameters: Any, earlier: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "design": self.design,
            "transition": self.state.transition(parameters.transition),
            "state_cov": self.state.state_cov(parameters.state_cov),
            "initial_mean": self.state.padded(parameters.initial_mean),
            "initial_cov": self.state.initial_cov(parameters.initial_cov),
        }

    def gradients(self, parameters: Any, posterior: StatePosterior) -> dict[str, Any]:
        whole, head = posterior.state_gradients, slice(self.state.order)
        return {
            "transition": whole["transition"][head, self.state.source],
            "state_cov": whole["state_cov"][head, head],
            "initial_mean": whole["initial_mean"][head],
        }

    def step(self, parameters: Any, posterior: StatePosterior, em: EMStep) -> dict[str, Any]:
        head, source, cov = slice(self.state.order), self.state.source, parameters.state_cov
        absorbed = None if self.sees_start else em.absorbed
        free = FreeEntries(em.free["transition"], self.tied_transition)
        if cov.ndim == 2:
            moments = ShockMoments.of(posterior, absorbed).restricted(head, source)
            free_cov = FreeEntries(em.free["state_cov"], self.tied_cov)
            change, cov = dynamics_step(moments, cov, free, free_cov)
        else:
            states, slope = (part[:, source] for part in lagged_states(posterior, absorbed))
            lagged = states[:, :, None] * states[:, None, :]
            lagged += posterior.smoother.smoothed_cov[:-1, source, source]
            change = weighted_change(lagged, cov, slope[head], free)
        return {
            "transition": parameters.transition + change,
            "state_cov": cov,
            "initial_mean": posterior.means.smoothed[0, : len(parameters.initial_mean)],
        }


@dataclass(frozen=True, eq=False)
class SpatialNoise(StackedPart):
    """A field that is new at each time, and a nugget: `spatial_var`, `range` and `nugget_var`.

    They are one part because their sum is the errors' covariance, and has one M-step.
    """

    geometry: Geometry
    after_beta: ClassVar[bool] = True

    def matrices(self, parameters: Any, earlier: Mapping[str, Any]) -> dict[str, Any]:
        return {"noise": DenseNoise(_spatial(parameters).matrix(self.geometry))}

    def gradients(self, parameters: Any, posterior: StatePosterior) -> dict[str, Any]:
        return _spatial(parameters).chain_rule(self.geometry, posterior.noise_gradient)

    def step(self, parameters: Any, posterior: StatePosterior, em: EMStep) -> dict[str, Any]:
        times, cov = len(posterior.weights), posterior.system.noise.matrices()
        scatter = expected_scatter(cov, posterior.noise_gradient, times) / times
        free = np.array([em.free[name] for name in SpatialCov._fields])
        found = spatial_step(self.geometry, _spatial(parameters), scatter, free, em.scoring_steps)
        return found._asdict()


def _spatial(parameters: Any) -> SpatialCov:
    return SpatialCov(parameters.spatial_var, parameters.nugget_var, parameters.range)
