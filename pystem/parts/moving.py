"""A field that moves with a velocity v. It is not Markov at fixed sites, so its knots are cells.

Two cells that are h apart in space and τ in time have the correlation m(|τ|) ρ(h - v τ), with m
that of the memory (Cox and Isham, "A simple spatial-temporal model of rainfall"). In a frame that
moves along, the field is separable, so that covariance is valid for any v.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parts.memories import Cycle, Fading
from pystem.parts.patterns import Distance
from pystem.parts.process import Parameters, Points
from pystem.spatial.correlation import Correlation
from pystem.spatial.distance import EARTH_RADIUS_KM, unit_vectors

_COMPLEX_STEP = 1e-20


class Motion(NamedTuple):
    """What the data suggest of a moving field, before any fit.

    Attributes
    ----------
    names
        Those of the d coordinates.
    velocity, range, lag
        The starts of the velocity, (d,), and of the range; and the usual time between two visits.
    centre
        On the sphere, the longitude and latitude at which the velocity holds; else None.
    """

    names: Sequence[str]
    velocity: Array
    range: float
    lag: float
    centre: Array | None


def checked_velocity(velocity: Any, memory: Any) -> str | tuple[float, ...]:
    """A `Field`'s argument `velocity`, as "estimate" or as numbers, if its memory can move."""
    if not (isinstance(memory, Cycle) or memory in ("ar1", "permanent")):
        raise InputError(
            'A field with a velocity needs the memory "ar1", "permanent" or a Cycle, as in '
            f'Field("ar1", velocity="estimate"); got {memory!r}.'
        )
    if isinstance(velocity, str) and velocity == "estimate":
        return velocity
    with suppress(TypeError, ValueError):
        values = np.atleast_1d(np.asarray(velocity, dtype=float))
        if values.ndim == 1 and len(values) and np.isfinite(values).all() and velocity is not True:
            return tuple(values.tolist())
    raise InputError(
        f'velocity must be "estimate", or a number for each coordinate; got {velocity!r:.60}.'
    )


def compass(centre: Array) -> Array:
    """The unit vectors (2, 3) that point east and north at a longitude and latitude."""
    return unit_vectors(np.array([[centre[0] + 90, 0.0], [centre[0], centre[1] + 90]]))


class Moving(Distance):
    """The `Pattern` of a moving field: `Distance` in the moving frame, times the memory's m(|τ|).

    Its theta holds the parameters of `Distance`, the velocity unless that is `fixed`, and those of
    the `memory`, which is None for a field that never fades. On the sphere the frame is a rotation
    of the globe that gives the motion's centre the velocity, and distances are chords.
    """

    def __init__(
        self,
        function: Correlation,
        axes: dict[str, float],
        anisotropic: bool,
        free: bool,
        motion: Motion,
        fixed: Sequence[float] | None,
        memory: Fading | None,
    ) -> None:
        super().__init__(function, "euclidean", range_ := motion.range, axes, anisotropic, free)
        if anisotropic and motion.centre is not None:
            raise InputError(
                "on the sphere a field cannot be anisotropic and move. Project the sites."
            )
        if fixed is not None and len(fixed) != len(motion.names):
            raise InputError(
                f"velocity must have a number for each of {list(motion.names)}; got {fixed}."
            )
        self._motion, self._fixed, self._memory = motion, fixed, memory
        self._own = sum(len(block.names) for block in self.parameters)
        self._fading = self._own + len(motion.names) * (fixed is None)
        if fixed is None:
            names = tuple(f"velocity.{name}" for name in motion.names)
            self.parameters += (Parameters(names, "real", motion.velocity, range_ / motion.lag),)
        self.parameters += () if memory is None else memory.parameters
        # Among the features a lag counts about as a range. A power of 2 keeps whole lags whole.
        unit = 1.0 if motion.centre is None else np.radians(EARTH_RADIUS_KM)
        self._pace = 2.0 ** np.round(np.log2(range_ / unit / motion.lag))

    def features(self, points: Points) -> Array:
        columns = np.broadcast_arrays(*super().features(points).T, self._pace * points.times)
        return np.stack(columns, axis=-1)

    def canonical(self, theta: Array) -> Array:
        return np.append(super().canonical(theta[: self._own]), theta[self._own :])

    def _between(self, theta: Array, a: Array, b: Array) -> list[Array]:
        ours, theirs = (self._at_rest(self._velocity(theta), each) for each in (a, b))
        (values,) = super()._between(theta[: self._own], ours, theirs)
        values *= self._in_time(theta, a, b)[0]
        return [values]

    def _derivatives(self, theta: Array, known: Array | None, a: Array, b: Array) -> list[Array]:
        own, velocity = theta[: self._own], self._velocity(theta)
        ours, theirs = self._at_rest(velocity, a), self._at_rest(velocity, b)
        (in_space,) = super()._between(own, ours, theirs)
        found = super()._derivatives(own, in_space, ours, theirs)
        if self._fixed is None:
            # With s the scaled distance in space, ρ depends on the range and on v only through s,
            # so ∂ρ/∂v = -range (∂ρ/∂range) ∂ log s / ∂v. At s = 0 it is taken as 0.
            steps = self._steps(own, ours, theirs)
            squares = np.sum(np.square(steps), axis=0)
            slope = np.divide(-own[0] * found[0], squares, out=0 * squares, where=squares > 0)
            for nudged in velocity + _COMPLEX_STEP * 1j * np.eye(len(velocity)):
                moves = (self._at_rest(nudged, each).imag / _COMPLEX_STEP for each in (a, b))
                pairs = zip(steps, self._steps(own, *moves), strict=True)
                found.append(slope * sum(step * change for step, change in pairs))
        kept, *changes = self._in_time(theta, a, b, derivative=True)
        return [each * kept for each in found] + [in_space * each for each in changes]

    def _velocity(self, theta: Array) -> Array:
        return theta[self._own : self._fading] if self._fixed is None else np.array(self._fixed)

    def _at_rest(self, velocity: Array, features: Array) -> Array:
        """The features of `Distance` for cells: where each was at the time 0, and its axes."""
        count, times = len(velocity), features[:, -1:] / self._pace
        if (centre := self._motion.centre) is None:
            places = features[:, :count] - times * velocity
        else:
            east, north = compass(centre)
            turns = times * (velocity[1] * east - velocity[0] * north) / EARTH_RADIUS_KM
            places = EARTH_RADIUS_KM * _rotated(unit_vectors(features[:, :count]), turns)
        return np.column_stack([places, features[:, count:-1]])

    def _steps(self, theta: Array, a: Array, b: Array) -> list[Array]:
        """The scaled differences (len(a), len(b)) along each axis of space."""
        count = a.shape[1] - len(self._axes)
        ours, theirs = (self._scaled(theta, each).T[:count] for each in (a, b))
        return [np.subtract.outer(x, y) for x, y in zip(ours, theirs, strict=True)]

    def _in_time(self, theta: Array, a: Array, b: Array, derivative: bool = False) -> list[Array]:
        """m(|τ|) for all pairs of cells, and then its `derivative` if it has a parameter."""
        if self._memory is None:
            return [np.ones(())]
        (ours, row), (theirs, column) = (np.unique(x[:, -1], return_inverse=True) for x in (a, b))
        lags = np.abs(np.subtract.outer(ours, theirs)) / self._pace
        found = self._memory.autocorrelation(theta[self._fading :], lags)[: 1 + derivative]
        return [each.take(row, 0).take(column, 1) for each in found]


def _rotated(points: Array, turns: Array) -> Array:
    """Points (m, 3), each turned about its vector in `turns` by that vector's length."""
    angles = np.sqrt((turns * turns).sum(axis=1, keepdims=True)) / np.pi
    across = np.cross(turns, points)
    bent = np.sinc(angles / 2) ** 2 / 2 * np.cross(turns, across)
    return np.asarray(points + np.sinc(angles) * across + bent)
