"""Correlation functions of the scaled distance u = h / range.

To add one, write its function and slope here and give it a row in `_BUILT_IN`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from joblib import wrap_non_picklable_objects

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.spatial.distance import check_distance, chord_length
from pystem.spatial.matern import matern, matern_slope

_LOG_STEP = 1e-5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Matern:
    """The Matérn correlation with the smoothness ν.

    With u = h / range, the correlation at distance h is 2^(1-ν) u^ν K_ν(u) / Γ(ν). The distance is
    not rescaled by the smoothness, so ``Matern(0.5)`` is the exponential, ``Matern(1.5)`` is
    (1 + u) exp(-u), and a smoother field has a smaller `range` for the same reach.

    Parameters
    ----------
    smoothness : float or "estimate"
        A positive number is held fixed in a fit; 0.5, 1.5, 2.5, ... have closed forms and are
        fastest. A `Field` of a `SpaceTimeModel` can estimate it, as ``<key>.smoothness``.
    """

    smoothness: float | str

    def __post_init__(self) -> None:
        given: object = self.smoothness
        if isinstance(given, str) and given == "estimate":
            return
        if (
            isinstance(given, bool)
            or not isinstance(given, Real)
            or not 0 < float(given) < math.inf
        ):
            raise InputError(
                f"smoothness must be a positive, finite number such as 1.5; got {given!r}. "
                'A Field can also take "estimate". '
                'The limit of infinite smoothness is correlation="gaussian".'
            )
        object.__setattr__(self, "smoothness", float(given))


@dataclass(frozen=True)
class Correlation:
    """A correlation function ρ(u), matched to a kind of distance.

    Attributes
    ----------
    spec : str, Matern or callable
        What the user asked for; `resolve_correlation` rebuilds the rest from it.
    label : str
        The name of the function alone.
    function, slope : callable
        ρ(u), and -u ρ'(u) as a function of u and ρ(u). A user's function has no `slope`.
    needs_chords : bool
        Whether ρ of the great-circle distance fails to be positive definite (Gneiting, "Strictly
        and non-strictly positive definite functions on spheres").
    chordal : bool
        Whether ρ is applied to chords through the Earth in place of the distances given.
    """

    spec: str | Matern | Callable[[Array], Array]
    label: str
    function: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array] | None = None
    needs_chords: bool = False
    chordal: bool = False

    @property
    def name(self) -> str:
        """The name for summaries."""
        return f"{self.label} (chordal)" if self.chordal else self.label

    @property
    def is_custom(self) -> bool:
        """Whether this is a user's function, which nothing guarantees to be positive definite."""
        return callable(self.spec)

    def __call__(self, u: Array) -> Array:
        """ρ(u), in the shape of u."""
        return self.function(np.asarray(u, dtype=float))

    def log_range_slope(self, u: Array, value: Array) -> Array:
        """d ρ(h / range) / d log range at u = h / range, given value = ρ(u)."""
        if self.slope is not None:
            return self.slope(u, value)
        step = math.exp(_LOG_STEP)
        return np.asarray((self(u / step) - self(u * step)) / (2 * _LOG_STEP))

    def separation(self, h: Array) -> Array:
        """The distances that ρ is applied to: h itself, or the chords of the arcs h."""
        return chord_length(h) if self.chordal else h

    def __reduce__(self) -> tuple[Any, ...]:
        # The wrapper lets lambdas and local functions through pickle, and is gone on loading.
        spec = wrap_non_picklable_objects(self.spec, False) if self.is_custom else self.spec
        return resolve_correlation, (spec, "great_circle" if self.chordal else "euclidean")


CorrelationLike: TypeAlias = str | Matern | Correlation | Callable[[Array], Array]


def _exponential(u: Array) -> Array:
    return np.asarray(np.exp(-u))


def _exponential_slope(u: Array, value: Array) -> Array:
    return np.asarray(u * value)


def _gaussian(u: Array) -> Array:
    return np.asarray(np.exp(-u * u))


def _gaussian_slope(u: Array, value: Array) -> Array:
    return np.asarray(2 * u * (u * value))


def _spherical(u: Array) -> Array:
    u = np.minimum(u, 1.0)
    return np.asarray((1 - u) ** 2 * (1 + u / 2))


def _spherical_slope(u: Array, value: Array) -> Array:
    u = np.minimum(u, 1.0)
    return np.asarray(1.5 * u * (1 - u * u))


_BUILT_IN = {
    name: Correlation(name, name, function, slope, needs_chords)
    for name, function, slope, needs_chords in [
        ("exponential", _exponential, _exponential_slope, False),
        ("gaussian", _gaussian, _gaussian_slope, True),
        ("spherical", _spherical, _spherical_slope, False),
    ]
}


def resolve_correlation(correlation: CorrelationLike, distance: str) -> Correlation:
    """The `Correlation` for a name, a `Matern` or a function of u = h / range.

    A built-in function that is not positive definite in great-circle distance is applied to the
    chordal distance instead, which differs by 0.1% at 1,000 km.
    """
    check_distance(distance)
    resolved = _resolve(correlation)
    return replace(resolved, chordal=resolved.needs_chords and distance == "great_circle")


def _resolve(correlation: object) -> Correlation:
    if isinstance(correlation, Correlation):
        return correlation
    if isinstance(correlation, Matern):
        if isinstance(smoothness := correlation.smoothness, str):
            raise InputError(
                "Only a Field of a SpaceTimeModel can estimate the smoothness. Here, give a number."
            )
        return Correlation(
            correlation,
            f"Matern({smoothness:g})",
            partial(matern, smoothness=smoothness),
            partial(matern_slope, smoothness=smoothness),
            needs_chords=smoothness > 0.5,
        )
    name = correlation.lower() if isinstance(correlation, str) else None
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if name in ("matern", "matérn") or correlation is Matern:
        raise InputError(
            "The Matérn correlation needs its smoothness: pass, for example, "
            "correlation=pystem.Matern(1.5)."
        )
    if callable(correlation):
        return _from_function(correlation)
    raise InputError(
        f"correlation must be one of {list(_BUILT_IN)}, a pystem.Matern(smoothness), or a "
        f"function of the scaled distance h / range; got {correlation!r}."
    )


def _from_function(function: Callable[[Array], Array]) -> Correlation:
    checked = partial(_call_checked, function)
    probe = np.append(0.0, np.geomspace(1e-3, 1e2, 23)).reshape(4, 6)
    at_zero = checked(probe)[0, 0]
    if abs(at_zero - 1) > _ROUNDING:
        raise InputError(
            f"The correlation function must be 1 at distance 0; got {at_zero:g}. Leave the "
            "variance and the nugget out of it: the model estimates them."
        )
    name = getattr(function, "__name__", "")
    return Correlation(function, name if name.isidentifier() else "custom", checked)


def _call_checked(function: Callable[[Array], Array], u: Array) -> Array:
    expected = "The correlation function must map an array of scaled distances h / range"
    try:
        with np.errstate(all="ignore"):
            value = np.array(function(u.copy()), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{expected} to an array, but it raised {error!r}. Give it one argument, and write it "
            "with NumPy functions (np.exp, np.where)."
        ) from error
    if value.shape != u.shape:
        raise InputError(f"{expected} to the same shape; for {u.shape} it gave {value.shape}.")
    bad = ~(np.abs(value) <= 1 + _ROUNDING)
    if bad.any():
        raise InputError(
            f"{expected} to finite values within [-1, 1], with 1 at 0; at {u[bad][0]:g} it gave "
            f"{value[bad][0]:g}."
        )
    return value
