"""Python values as the matrices and scalars that R Stem expects, with errors in R's letters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystem._arrays import Array, as_floats
from pystem.compat._rarray import dimnames_of, named
from pystem.compat._rlist import RList
from pystem.errors import InputError
from pystem.linalg.stacks import is_covariance

PHI_NAMES = ("beta", "sigma2eps", "sigma2omega", "theta", "G", "Sigmaeta", "m0", "C0")


def as_matrix(
    value: Any, name: str, letters: str, rows: int | None, columns: int | None, gaps: bool = False
) -> Array:
    """A fresh matrix of the given size, where None is any. `letters` names the size in errors.

    A scalar or vector is a column, as in R's as.matrix, unless only a row can fit. With `gaps`, it
    may hold NaN.
    """
    matrix = as_floats(value, name, allow_nan=True)
    if not gaps and np.isnan(matrix).any():
        raise InputError(
            f"{name} has {np.isnan(matrix).sum()} missing value(s), which R Stem does not allow. "
            "Fill them in; or, for gaps in the response, use STEM_Model or pystem.StemModel."
        )
    matrix[np.isnan(matrix)] = np.nan  # R's NA is a signalling NaN, at which NumPy would warn.
    given = matrix.shape
    if matrix.ndim < 2:
        is_row = rows in (1, None) and columns in (matrix.size, None) and (rows or columns)
        matrix = matrix.reshape((1, -1) if is_row else (-1, 1))
    if matrix.size and matrix.shape == (rows or len(matrix), columns or matrix.shape[1]):
        return matrix
    size = f", here {rows or 'any'} x {columns or 'any'}" if rows or columns else ""
    raise InputError(f"{name} must be a matrix of size {letters}{size}; got shape {given}.")


def as_named_matrix(
    value: Any, name: str, letters: str, rows: int | None, columns: int | None, gaps: bool = False
) -> Array:
    """`as_matrix`, with the names of the rows and columns that `value` has."""
    matrix, names = as_matrix(value, name, letters, rows, columns, gaps), dimnames_of(value)
    if len(names) == 1:
        names = (names[0], None) if len(matrix) == matrix.size else (None, names[0])
    return named(matrix, names)


def as_positive(value: Any, name: str) -> float:
    """A positive number, which may come as a 1 x 1 matrix."""
    number = as_floats(value, name)
    if number.size != 1 or number.item() <= 0:
        raise InputError(f"{name} must be one positive number; got {value!r}.")
    return float(number.item())


def as_within(value: Any, name: str, least: float, most: float = np.inf) -> float:
    """A number within bounds, which it may reach."""
    number = as_floats(value, name)
    if number.size != 1 or not least <= number.item() <= most:
        bounds = f"of at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be one number {bounds}; got {value!r}.")
    return float(number.item())


def as_choice(value: Any, name: str, *choices: str) -> str:
    """One of the words in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}; got {value!r}.")
    return value


def as_whole(value: Any, name: str, least: int, most: int | None = None) -> int:
    """An integer within bounds. As in R, 3.0 will do."""
    number = as_floats(value, name)
    if number.size == 1 and number.item() % 1 == 0 and least <= number.item() <= (most or np.inf):
        return int(number.item())
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} must be a whole number {bounds}; got {value!r}.")


def as_flag(value: Any, name: str) -> bool:
    """True or False; as in R, 1 and 0 will do."""
    if np.ndim(value) != 0 or value not in (True, False):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def refuse_renamed(extra: Mapping[str, Any], caller: str, **renamed: str) -> None:
    """Refuse `extra` arguments, with Stem 2.0's name for any that is Stem 1.0's."""
    for name in extra:
        if name in renamed:
            raise InputError(f"{caller} calls {name} {renamed[name]}, as Stem 2.0 does. Rename it.")
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")


def components(value: Any, name: str, required: tuple[str, ...]) -> RList:
    """`value` as a named list that has all the `required` names."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{name} must be a dict with {list(required)}; got {type(value).__name__}."
        )
    items = RList(value)
    if missing := [key for key in required if items.get(key) is None]:
        raise InputError(f"{name} lacks {missing}; it needs all of {list(required)}.")
    return items


def as_phi(value: Any, name: str, r: int, p: int) -> RList:
    """A fresh parameter list in R's shapes, in the order given."""
    phi = components(value, name, PHI_NAMES)
    sizes = {"beta": ("r x 1", r, 1), "m0": ("p x 1", p, 1)}
    sizes |= dict.fromkeys(["G", "Sigmaeta", "C0"], ("p x p", p, p))
    return RList(
        {
            key: as_named_matrix(phi[key], f"{name}${key}", *sizes[key])
            if key in sizes
            else as_positive(phi[key], f"{name}${key}")
            for key in phi
            if key in PHI_NAMES
        }
    )


def without_names(phi: RList) -> RList:
    """A parameter list of plain arrays and numbers, to compute with."""
    return RList(
        {key: np.asarray(value) if np.ndim(value) else value for key, value in phi.items()}
    )


def check_covariances(phi: RList, name: str) -> None:
    """Refuse a Σ_η or C_0 that is not a covariance matrix."""
    for key in ("Sigmaeta", "C0"):
        matrix = phi[key]
        if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max() or not is_covariance(
            matrix
        ):
            raise InputError(
                f"{name}${key} must be a covariance matrix, symmetric and positive semi-definite; "
                f"got {matrix.tolist()}."
            )
