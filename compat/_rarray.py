"""R's matrices and vectors with names: NumPy arrays that carry `dimnames`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pystem._arrays import Array

Dimnames: TypeAlias = tuple[pd.Index | None, ...]


class RArray(np.ndarray[Any, Any]):
    """A NumPy array with R's names: `dimnames` holds a pandas Index, or None, for each axis.

    Copies and arithmetic keep the names, as in R. Slices and reshaped arrays have none.
    """

    dimnames: Dimnames

    def __array_finalize__(self, source: object) -> None:
        self.dimnames = (None,) * self.ndim

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array is self:
            return self
        plain = array.view(np.ndarray)
        if context and context[0].signature is None and plain.shape == self.shape:
            return named(plain, self.dimnames)
        return plain[()] if return_scalar or not plain.ndim else plain

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return named, (np.asarray(self), self.dimnames)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Any:
        return self.copy()

    def copy(self, order: Any = "C") -> Any:
        return named(np.array(self, order=order), self.dimnames)


def named(array: Array, dimnames: Sequence[pd.Index | None]) -> Array:
    """A view of `array` with these names; the plain array if there are none."""
    if all(names is None for names in dimnames):
        return np.asarray(array)
    view = array.view(RArray)
    view.dimnames = tuple(dimnames)
    return view


def dimnames_of(value: Any) -> Dimnames:
    """The names along each axis. pandas' own numbering of rows or columns is no name."""
    if isinstance(value, RArray):
        return value.dimnames
    if not isinstance(value, pd.DataFrame | pd.Series):
        return (None,) * np.ndim(value)
    return tuple(None if is_numbering(axis) else _flat(axis) for axis in value.axes)


def is_numbering(axis: pd.Index) -> bool:
    """Whether the labels only count, from 0 or from 1."""
    return axis.dtype.kind in "iu" and any(
        axis.equals(pd.RangeIndex(first, first + len(axis))) for first in (0, 1)
    )


def _flat(axis: pd.Index) -> pd.Index:
    if axis.nlevels == 1:
        return axis.rename(None)
    levels = (axis.get_level_values(level).astype(str) for level in range(axis.nlevels))
    return pd.Index([".".join(map(str, labels)) for labels in zip(*levels, strict=True)])
