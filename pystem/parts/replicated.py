"""A process on rows of which some have the same time, as those of replicates do."""

from collections.abc import Mapping

import numpy as np

from pystem._arrays import Array
from pystem.parts.process import Dynamics, Process
from pystem.parts.scaled import Rewired


class Replicated(Rewired):
    """A process whose states stay as they are over a time step of 0, whatever its memory.

    So one that is new at each time becomes a Markov chain, whose transition is 1 or 0.
    """

    def __init__(self, inner: Process) -> None:
        super().__init__(inner)
        self.memory_kind = "dynamic"

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        dynamics = self.inner.dynamics(theta, step or 1.0)
        return dynamics if step else _held(dynamics, 1.0)

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        found = self.inner.dynamics_derivatives(theta, step or 1.0)
        return found if step else {position: _held(each, 0.0) for position, each in found.items()}


def _held(dynamics: Dynamics, diagonal: float) -> Dynamics:
    identity = np.eye(len(dynamics.transition))
    return dynamics._replace(transition=diagonal * identity, shock_cov=0 * identity)
