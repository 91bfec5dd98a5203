"""Array types, and the conversion of users' arguments to them."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pystem.errors import InputError

Array: TypeAlias = NDArray[Any]
"""Doubles, unless its name or docstring says that it holds flags or positions."""

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def as_floats(value: Any, name: str, *, allow_nan: bool = False) -> Array:
    """A fresh array of doubles. Masked and pandas-missing entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers")
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif hasattr(value, "iloc"):
            value = value.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from error
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        first = tuple(int(i) for i in np.argwhere(bad)[0])
        remedy = "Mark missing values as NaN." if allow_nan else "Give finite numbers."
        raise InputError(
            f"{name} has {bad.sum()} value(s) that are not finite; the first is {array[first]} "
            f"at position {first}. {remedy}"
        )
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A user's whole number, checked."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r:.60}.")
    return int(value)


def as_generator(rng: Any) -> np.random.Generator:
    """The user's `rng` argument as a Generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number, 0 or more, a numpy Generator or None; got {rng!r:.60}."
        ) from None


def check_alpha(alpha: Any) -> None:
    """Refuse a level that gives no interval."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95%; got {alpha!r}.")


def check_limit(limit: Any, name: str = "exceed") -> None:
    """Refuse a limit that is given, but is not one finite number."""
    is_number = isinstance(limit, Real) and not isinstance(limit, bool)
    if limit is not None and not (is_number and np.isfinite(float(limit))):
        raise InputError(f"{name} must be one finite number, such as 50; got {limit!r:.60}.")


def as_shaped(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Finite numbers in this shape, give or take axes of length 1."""
    array = as_floats(value, name)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{name} must have shape {shape}; got {array.shape}.")
    return array.reshape(shape)
