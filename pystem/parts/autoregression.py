"""The memory `AR(order)`."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parameters.autoregression import from_partials, to_partials
from pystem.parts.process import Dynamics, MemoryKind, Parameters
from pystem.parts.storable import Storable

_HIGHEST_ORDER = 60
_NUDGE = 1e-20


@dataclass(frozen=True)
class AR(Storable, tag="autoregression"):
    """A memory that is a stationary autoregression, u(t) = Σ ar.j · u(t - j) + shock.

    The part's ``var`` is that of u, and not of the shock. ``AR(1)`` is "ar1" with another name for
    its parameter. It needs a regular time step.

    Parameters
    ----------
    order : int
        The number of coefficients, ``ar.1`` and so on. Each costs a state at every site.
    """

    order: int

    def __post_init__(self) -> None:
        given: object = self.order
        is_whole = isinstance(given, Integral) and not isinstance(given, bool)
        if not is_whole or not 1 <= self.order <= _HIGHEST_ORDER:
            raise InputError(
                f"The order of AR must be a whole number from 1 to {_HIGHEST_ORDER}; got {given!r}."
            )
        object.__setattr__(self, "order", int(self.order))


class Autoregression:
    """The `Memory` of `AR`, whose states are the last `order` values, the newest first."""

    memory_kind: MemoryKind = "dynamic"

    def __init__(self, order: int, persistence: float) -> None:
        self.states, names = order, tuple(f"ar.{j + 1}" for j in range(order))
        self.parameters = (Parameters(names, "autoregression", persistence * np.eye(order)[0]),)

    def dynamics(self, theta: Array, step: float) -> Dynamics:
        if step != int(step):
            raise InputError("AR has no meaning between whole time steps.")
        partials, order = to_partials(theta), self.states
        correlations = np.ones(1, theta.dtype)
        for lag in range(1, order):
            latest = from_partials(partials[:lag]) @ correlations[::-1]
            correlations = np.append(correlations, latest)
        stationary = correlations[np.abs(np.arange(order)[:, None] - np.arange(order))]
        one_step = np.vstack([theta, np.eye(order)[:-1]])
        transition, shock_cov = np.eye(order, dtype=theta.dtype), 0 * stationary
        for _ in range(int(step)):
            transition, shock_cov = one_step @ transition, one_step @ shock_cov @ one_step.T
            shock_cov[0, 0] += np.prod(1 - partials**2)
        return Dynamics(transition, shock_cov, stationary, np.zeros(order))

    def derivatives(self, theta: Array, step: float) -> list[Dynamics]:
        nudged = (self.dynamics(row, step) for row in theta + 1j * _NUDGE * np.eye(self.states))
        return [Dynamics(*(np.imag(matrix) / _NUDGE for matrix in each)) for each in nudged]
