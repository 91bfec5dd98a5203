"""How a part remembers: its dynamics in time, with a variance of 1."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parts.process import Dynamics, MemoryKind, Parameters
from pystem.parts.storable import Storable


@dataclass(frozen=True)
class Cycle(Storable, tag="cycle"):
    """A memory that swings with a given period, and whose amplitude and phase drift.

    The correlation after τ steps is ``persistence**τ * cos(2π τ / period)``.

    Parameters
    ----------
    period : float, str or timedelta
        In time steps, or a duration such as ``"24h"`` or ``"365.25D"``. At least two steps.
        In continuous time a number counts days, or the times' own unit.
    """

    period: Any

    def __post_init__(self) -> None:
        if isinstance(self.period, Real) and not isinstance(self.period, bool):
            valid = bool(np.isfinite(float(self.period)))
        else:
            try:
                valid = not isinstance(self.period, bool) and pd.notna(pd.Timedelta(self.period))
            except (TypeError, ValueError):
                valid = False
        if not valid:
            raise InputError(
                'The period of a Cycle must be a number of time steps, or a duration such as "24h" '
                f'or "365.25D"; got {self.period!r}.'
            )

    def steps(self, step: pd.Timedelta | None, continuous: bool = False) -> float:
        """The period in time steps of this length. In `continuous` time it may be a short one."""
        if isinstance(self.period, Real):
            steps = float(self.period)
        elif step is None:
            raise InputError(
                f"the period {self.period!r} is a duration, but the times are not dates. "
                "Give it as a number of steps."
            )
        else:
            steps = float(pd.Timedelta(self.period) / step)
        if continuous and steps <= 0:
            raise InputError(f"the period of a cycle must be positive; got {self.period!r}.")
        if steps < 2 and not continuous:
            raise InputError(
                f"a cycle needs a period of two time steps or more, and {self.period!r} is "
                f"{steps:.3g}. The data cannot show a faster one."
            )
        return steps


class Memory(Protocol):
    """The dynamics of a separable part, whose first state is the one that is seen."""

    @property
    def memory_kind(self) -> MemoryKind:
        """Whether it is new at each time, moves, or never changes."""

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        """Its entries of theta, named without the part's key."""

    @property
    def states(self) -> int:
        """The number of states."""

    def dynamics(self, theta: Array, step: float) -> Dynamics:
        """The transition and the shocks' covariance over a time step, and the first states' law."""

    def derivatives(self, theta: Array, step: float) -> list[Dynamics]:
        """The derivative of `dynamics` in each of its parameters."""


@dataclass(frozen=True)
class Fixed:
    """A memory of one state and no parameter.

    The shocks of a dynamic one have the variance `shock_var` for each unit of time.
    """

    memory_kind: MemoryKind
    transition: float
    shock_var: float
    first_var: float
    parameters: tuple[Parameters, ...] = ()
    states: int = 1

    def dynamics(self, theta: Array, step: float) -> Dynamics:
        shock_var = self.shock_var * (step if self.memory_kind == "dynamic" else 1.0)
        matrices = np.array([self.transition, shock_var, self.first_var]).reshape(3, 1, 1)
        return Dynamics(matrices[0], matrices[1], matrices[2], np.zeros(1))

    def derivatives(self, theta: Array, step: float) -> list[Dynamics]:
        return []


INSTANT = Fixed("instant", 0.0, 1.0, 1.0)
PERMANENT = Fixed("permanent", 1.0, 0.0, 1.0)
WALK = Fixed("dynamic", 1.0, 1.0, 0.0)
NON_MARKOV = Fixed("non-markov", 1.0, 0.0, 1.0)
"""The memory of a part whose pattern spans time too, with ``points.times`` among its features."""


class Fading:
    """A stationary autoregression, or with a `period` a damped rotation of two states.

    Over a step Δ the states shrink by ``persistence**Δ``, and turn by 2π Δ / period. A negative
    persistence has a meaning for whole steps only.
    """

    memory_kind: MemoryKind = "dynamic"

    def __init__(self, start: float, period: float | None = None) -> None:
        self._period, self.states = period, 1 if period is None else 2
        self.parameters = (Parameters(("persistence",), "correlation", np.array([start])),)

    def dynamics(self, theta: Array, step: float) -> Dynamics:
        kept, identity = theta[0] ** step, np.eye(self.states)
        shock_cov = (1 - kept) * (1 + kept) * identity
        return Dynamics(kept * self._rotation(step), shock_cov, identity, np.zeros(self.states))

    def derivatives(self, theta: Array, step: float) -> list[Dynamics]:
        change, identity = step * theta[0] ** (step - 1), np.eye(self.states)
        transition, shock_cov = change * self._rotation(step), -2 * theta[0] ** step * change
        return [Dynamics(transition, shock_cov * identity, 0 * identity, np.zeros(self.states))]

    def autocorrelation(self, theta: Array, lags: Array) -> tuple[Array, Array]:
        """The first state's correlation over lags of any shape, and its derivative in theta."""
        swing = 1.0 if self._period is None else np.cos(2 * np.pi * lags / self._period)
        kept, change = self._kept(theta[0], lags)
        return kept * swing, change * swing

    @staticmethod
    def _kept(value: float, lags: Array) -> tuple[Array, Array]:
        return value**lags, lags * value ** np.maximum(lags - 1, 0)

    def _rotation(self, step: float) -> Array:
        if self._period is None:
            return np.ones((1, 1))
        angle = 2 * np.pi * step / self._period
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


class ContinuousFading(Fading):
    """`Fading` in continuous time: over a step Δ the states shrink by exp(-Δ / timescale)."""

    def __init__(self, start: float, period: float | None = None) -> None:
        super().__init__(start, period)
        self.parameters = (Parameters(("timescale",), "positive", np.array([start]), start),)

    def dynamics(self, theta: Array, step: float) -> Dynamics:
        rate, identity = step / theta[0], np.eye(self.states)
        transition, shock_var = np.exp(-rate) * self._rotation(step), -np.expm1(-2 * rate)
        return Dynamics(transition, shock_var * identity, identity, np.zeros(self.states))

    def derivatives(self, theta: Array, step: float) -> list[Dynamics]:
        (kept, change), identity = self._kept(theta[0], np.asarray(step)), np.eye(self.states)
        transition, shock_cov = change * self._rotation(step), -2 * kept * change * identity
        return [Dynamics(transition, shock_cov, 0 * identity, np.zeros(self.states))]

    @staticmethod
    def _kept(value: float, lags: Array) -> tuple[Array, Array]:
        kept = np.exp(-lags / value)
        return kept, kept * lags / value / value
