"""A nonlinear state-space model, its data and beliefs about its state, as the filters see them.

    y_t = f_t(y_{t-1}) + η_t,    x_t = a_t + h_t(y_t),    z_t | x_t Gaussian, Poisson or binomial

Time counts from 0 for the first observation. Sets of states have one state to a row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem.algorithms.nonlinear.counts import Density
from pystem.errors import InputError, require_memory
from pystem.linalg.stacks import covariance_factor, sandwich_diagonal

_EPSILON = float(np.finfo(float).eps)
_ROOT_2PI = float(np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    """Variances (p,), a matrix (p, p), or, with `is_root`, any operator B that stands for B B'."""

    values: Any
    is_root: bool = False

    @property
    def is_diagonal(self) -> bool:
        return bool(self.values.ndim == 1)

    @cached_property
    def matrix(self) -> Array:
        if self.is_root:
            return np.asarray(self.values @ (self.values.T @ np.eye(self.values.shape[0])))
        return np.asarray(np.diag(self.values) if self.is_diagonal else self.values)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws with mean 0, (count, p)."""
        if self.is_diagonal:
            return np.asarray(rng.standard_normal((count, len(self.values))) * np.sqrt(self.values))
        return np.asarray(self._root @ rng.standard_normal((self._root.shape[1], count))).T

    def factor(self, entries: Array) -> Array:
        """Deviations, or the Cholesky factor, of these entries; LinAlgError if it is singular."""
        key = entries.tobytes()
        if key not in self._latest:
            if self.is_diagonal:
                factor = pivots = np.sqrt(self.values[entries])
                floor: Any = 0.0
            else:
                block = self.matrix[np.ix_(entries, entries)]
                factor = np.linalg.cholesky(block)
                pivots, floor = factor.diagonal(), 1e-7 * np.sqrt(block.diagonal())
            if not (pivots > floor).all():
                raise np.linalg.LinAlgError("not positive definite")
            self._latest.clear()
            self._latest[key] = factor
        return self._latest[key]

    @cached_property
    def _latest(self) -> dict[bytes, Array]:
        return {}

    @cached_property
    def _root(self) -> Any:
        return self.values if self.is_root else covariance_factor(self.values)


def whitened(factor: Array, rows: Array) -> Array:
    """Each of `rows`, (..., m), divided by a `NoiseCovariance.factor`."""
    if factor.ndim == 1:
        return np.asarray(rows / factor)
    return np.asarray(solve_triangular(factor, rows.T, lower=True, check_finite=False).T)


@dataclass(frozen=True)
class StateMap:
    """f or h. `apply` takes states (count, p) and a time; `derivative` one state and a time."""

    name: str
    apply: Callable[[Array, int], Array]
    derivative: Callable[[Array, int], Array] | None = None

    def jacobian(self, state: Array, time: int, deviations: Array) -> Array:
        """The given Jacobian, or central differences on the scale of the state's uncertainty."""
        if self.derivative is not None:
            return self.derivative(state, time)
        # The step balances the rounding of the state against curvature over one deviation.
        spans = np.maximum(deviations, 1e-4 * np.abs(state))
        steps = np.cbrt(_EPSILON * np.maximum(np.abs(state), spans) * spans**2)
        steps = (state + steps) - state
        moves = np.diag(steps)
        images = self.apply(state + np.concatenate([moves, -moves]), time)
        above, below = images[: len(state)], images[len(state) :]
        # A state that is known exactly needs no derivative.
        return np.asarray((above - below).T / np.where(steps > 0, 2 * steps, 1.0))

    def finite(self, values: Array, time: int) -> Array:
        """`values`, unless the function or its Jacobian has broken down."""
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.name} gave NaN or infinity at time {time}. It must be defined for every "
                "state that the filter may try: model a positive quantity by its logarithm, and "
                "check that the dynamics do not explode."
            )
        return values


@dataclass(frozen=True)
class NonlinearSystem:
    """The hidden process and h. The initial state lies one step before the first observation."""

    transition: StateMap
    observation: StateMap
    state_cov: Callable[[int], NoiseCovariance]
    initial_mean: Array
    initial_cov: NoiseCovariance

    def initial_draws(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.initial_mean + self.initial_cov.draw(count, rng))

    def advanced(self, states: Array, time: int) -> Array:
        """f_t of each state."""
        return self.transition.finite(self.transition.apply(states, time), time)

    def predictors(self, states: Array, reading: "ObservedValues") -> Array:
        """What each state predicts for the reading's values, (count, m)."""
        signals = self.observation.apply(states, reading.time)
        return self.observation.finite(reading.predictors(signals), reading.time)


@dataclass(frozen=True)
class ObservedValues:
    """The m values observed at one time, which are independent given their predictors.

    Gaussian values are whitened by `factor`, so that their family has unit precision.

    Attributes
    ----------
    sites, values, sizes : (m,)
    offset : (n,)
        a_t at all the sites.
    """

    time: int
    sites: Array
    values: Array
    sizes: Array
    offset: Array
    family: Density
    factor: Array | None = None

    def selected(self, rows: Array) -> Array:
        """The observed entries of `rows`, (..., n), on the scale of `values`."""
        chosen = rows[..., self.sites]
        return chosen if self.factor is None else whitened(self.factor, chosen)

    def predictors(self, signals: Array) -> Array:
        return self.selected(signals + self.offset)

    def log_density(self, predictors: Array) -> Array:
        """log p(z_t | x_t) for each row of `predictors`."""
        if self.factor is not None:
            errors = self.values - predictors
            return np.asarray(self.constant - np.einsum("...i,...i", errors, errors) / 2)
        kernel = self.family.log_kernel(self.values, predictors, self.sizes)
        return np.asarray(kernel.sum(axis=-1) + self.constant)

    def derivatives(self, predictors: Array) -> tuple[Array, Array | float]:
        """The first and second derivatives of `log_density` in each of the predictors."""
        if self.factor is not None:
            return self.values - predictors, -1.0
        return self.family.derivatives(self.values, predictors, self.sizes)[:2]

    @cached_property
    def constant(self) -> float:
        """The part of the log-density that no predictor changes."""
        if self.factor is None:
            return float(self.family.log_constant(self.values, self.sizes).sum())
        pivots = self.factor if self.factor.ndim == 1 else self.factor.diagonal()
        return -float(np.log(_ROOT_2PI * pivots).sum())


@dataclass(frozen=True)
class NormalBelief:
    """A belief about the state, and the log-density of the reading that led to it."""

    mean: Array
    cov: Array
    llf: float = 0.0

    ess = np.nan

    @property
    def deviations(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.cov.diagonal(), 0)))

    def covariance(self) -> Array:
        return self.cov.copy()

    def weighted_samples(self) -> tuple[None, None]:
        return None, None

    def moments(self, observation: StateMap, reading: ObservedValues) -> list[Array]:
        """The mean and standard error of the state, and then of the signal."""
        slopes = observation.jacobian(self.mean, reading.time, self.deviations)
        signal = observation.apply(self.mean[None], reading.time)[0] + reading.offset
        spread = np.sqrt(np.maximum(sandwich_diagonal(slopes, self.cov), 0))
        return [self.mean.copy(), self.deviations, signal, spread]


@dataclass(frozen=True)
class Cloud:
    """A belief held as `samples`, (count, p), with `weights` that sum to 1, or None if equal."""

    samples: Array
    weights: Array | None = None
    llf: float = 0.0

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return len(self.samples) if self.weights is None else 1 / float(self.weights @ self.weights)

    def centred(self, values: Array) -> tuple[Array, Array]:
        """The mean of `values`, (count, q), and B such that B'B is their covariance."""
        if self.weights is None:
            mean = values.mean(axis=0)
            return mean, (values - mean) / np.sqrt(len(values) - 1)
        mean = self.weights @ values
        return mean, (values - mean) * np.sqrt(self.weights)[:, None]

    def covariance(self) -> Array:
        order = self.samples.shape[1]
        require_memory(order**2, f"The covariance of {order:,} states", "Use se or samples.")
        root = self.centred(self.samples)[1]
        return np.asarray(root.T @ root)

    def weighted_samples(self) -> tuple[Array, Array]:
        count = len(self.samples)
        return self.samples, np.full(count, 1 / count) if self.weights is None else self.weights

    def moments(self, observation: StateMap, reading: ObservedValues) -> list[Array]:
        """The mean and standard error of the state, and then of the signal."""
        mean, root = self.centred(self.samples)
        signal, spread = self.centred(observation.apply(self.samples, reading.time))
        se, signal_se = (np.sqrt(np.einsum("ij,ij->j", each, each)) for each in (root, spread))
        return [mean, se, signal + reading.offset, signal_se]


Belief = TypeVar("Belief")


class FilterMethod(Protocol[Belief]):
    """A way of filtering. A step leaves the belief that it was given unchanged."""

    has_covariances: ClassVar[bool]
    """Whether each belief holds its covariance, which a run then keeps."""

    def start(self, system: NonlinearSystem, rng: np.random.Generator) -> Belief:
        """The belief before any data."""

    def step(
        self,
        system: NonlinearSystem,
        belief: Belief,
        reading: ObservedValues,
        rng: np.random.Generator,
    ) -> Belief:
        """Predict the next state, and take in its reading."""

    def smooth(
        self, system: NonlinearSystem, beliefs: Sequence[Belief], rng: np.random.Generator
    ) -> Iterator[NormalBelief | Cloud]:
        """The beliefs given all the data, from the last time back to the first."""

    def floats(self, system: NonlinearSystem, sites: int) -> float:
        """About how many numbers one belief holds."""


def run_steps(
    method: FilterMethod[Any],
    system: NonlinearSystem,
    belief: Any,
    readings: Iterable[ObservedValues],
    rng: np.random.Generator,
) -> Iterator[Any]:
    """The belief after each reading, going on from `belief`, or with None from the start."""
    belief = method.start(system, rng) if belief is None else belief
    for reading in readings:
        belief = method.step(system, belief, reading, rng)
        yield belief
