"""Processes that are another one, read in a different way."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from scipy import sparse

from pystem._arrays import Array
from pystem.parts.process import (
    Dynamics,
    Factors,
    Knots,
    Parameters,
    Placement,
    Points,
    Process,
    size_of,
)


class Rewired:
    """A `Process` with the states of `inner`. A subclass's `place` says how points read them.

    Its theta is that of `inner`, and then any further `parameters`.
    """

    def __init__(self, inner: Process, parameters: Sequence[Parameters] = ()) -> None:
        self.inner, self._size = inner, size_of(inner)
        self.name, self.memory_kind = inner.name, inner.memory_kind
        self.measurement, self.independent = inner.measurement, inner.independent
        self.diagonal = inner.diagonal
        self.parameters: Sequence[Parameters] = [*inner.parameters, *parameters]

    def place(self, points: Points) -> Placement:
        return self.inner.place(points)

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        return self.inner.cov(theta[: self._size], a, b)

    def variances(self, theta: Array, knots: Knots) -> Array:
        return self.inner.variances(theta[: self._size], knots)

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return self.inner.cov_derivatives(theta[: self._size], knots)

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return self.inner.variance_derivatives(theta[: self._size], knots)

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        return self.inner.dynamics(theta[: self._size], step)

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        return self.inner.dynamics_derivatives(theta[: self._size], step)

    def canonical(self, theta: Array) -> Array:
        theta = theta.copy()
        theta[: self._size] = self.inner.canonical(theta[: self._size])
        return theta


class Scaled(Rewired):
    """The process `inner`, times a factor in each cell that has `parameters` of its own.

    ``factors(points, own)`` returns the `Factors` of the points at the values `own` of those
    parameters, with derivatives in them alone. Several processes that are given the same
    `parameters` share them, so one factor can scale the noise and all that changes in time.
    """

    def __init__(
        self,
        inner: Process,
        parameters: Sequence[Parameters],
        factors: Callable[[Points, Array], Factors],
    ) -> None:
        super().__init__(inner, parameters)
        self._factors = factors

    def place(self, points: Points) -> Placement:
        placed = self.inner.place(points)
        if placed.scaling is not None:
            raise ValueError(f"The weights of {self.name!r} already have parameters.")
        return placed._replace(scaling=partial(self._scaling, points))

    def _scaling(self, points: Points, theta: Array) -> Factors:
        values, derivatives = self._factors(points, theta[self._size :])
        blocks = [sparse.csr_array((values.size, self._size)), sparse.csr_array(derivatives)]
        return Factors(values, sparse.hstack(blocks, "csr"))
