"""Numbers that stand for a missing value, such as -999."""

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import ArrayLike

from pystem._arrays import Array
from pystem.errors import warn

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999]
_USUAL = [*_NINES, *(-n for n in _NINES), -888, -8888, -777, -7777, -32767, -32768, 32767]
_FILL_VALUE = 1e19
MANY_VALUES = 20


def looks_like_code(values: Array) -> Array:
    """Flags for the distinct values that are a usual code and lie far outside the others."""
    usual = among(values, _USUAL) | (np.abs(values) >= _FILL_VALUE)
    others = values[~usual & ~np.isnan(values)]
    if not len(others):
        return np.asarray(usual & (values <= -999))
    # The better the range of the others is known, the less room a code gets outside it.
    low, high = others.min(), others.max()
    reach = max(high - low, abs(low) / 2, abs(high) / 2)
    known = len(others) >= MANY_VALUES
    below = values < (low - reach * (0.25 if known else 1) if low < 0 else 0)
    # A count or a percentage is often 99 by chance.
    room = np.where(values >= 999, 0.5 if known else 4, 4 if known else np.inf)
    return np.asarray(usual & (below | ((values - high) / room > reach)))


def among(values: Array, codes: Collection[float]) -> Array:
    """Equal to a code, though one of them may have passed through single precision."""
    exact = np.array(list(codes), dtype=float)
    return np.isin(values, np.append(exact, exact.clip(-3e38, 3e38).astype(np.float32)))


def warn_of_codes(
    values: Array, name: str, where: Callable[[int], str], valid: ArrayLike = ()
) -> None:
    """Warn if a column seems to hold a code. `where` describes a row; `valid` values are real."""
    ends = np.array(
        [np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)]
    )
    if not (among(ends, _USUAL) | (np.abs(ends) >= _FILL_VALUE)).any():
        return
    real = np.unique(np.asarray(valid, dtype=float))
    distinct = np.union1d(values[np.isfinite(values)], real)
    if len(codes := distinct[looks_like_code(distinct) & ~among(distinct, real.tolist())]):
        rows = np.flatnonzero(values == codes[0])
        warn(
            f"{name!r} is {codes[0]:.10g} at {where(int(rows[0]))} ({len(rows)} cell(s) in all), "
            "which looks like a code for a missing value. It was taken as real. Replace it by NaN "
            "if the value is missing."
        )
