"""The arguments of a `NonlinearModel`, checked and turned into the filters' own terms."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pystem._arrays import Array, as_floats
from pystem.algorithms.nonlinear.system import NoiseCovariance, StateMap
from pystem.errors import InputError
from pystem.parameters.layout import covariance_matrix


@dataclass(frozen=True, eq=False)
class CovarianceRoot:
    """The covariance B B', given by B so that it need never be formed.

    Parameters
    ----------
    matrix : (p, r) array, sparse matrix or scipy LinearOperator
        B, which turns r independent standard normal draws into one of the p states.
    """

    matrix: Any


@dataclass(frozen=True, eq=False)
class Timed:
    """A function of time that is one value, or a list with one for each time."""

    name: str
    values: Any
    varies: bool = False

    def __call__(self, time: int) -> Any:
        if not self.varies:
            return self.values
        if time >= len(self.values):
            per_call = self.name in ("offset", "exposure", "trials")
            remedy = f"Pass {self.name}= with the new data" if per_call else "Give it for all times"
            raise InputError(
                f"The model's {self.name} varies in time and covers {len(self.values)} time(s), "
                f"but time {time} (counted from 0) is needed. {remedy}."
            )
        return self.values[time]


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, LinearOperator)


def taken_by(function: Any, params: Mapping[str, float]) -> dict[str, float]:
    """The parameters that a function names, or all of them if it takes any keyword."""
    if not params or not is_function(function):
        return {}
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    anything = any(each.kind is each.VAR_KEYWORD for each in arguments.values())
    return {name: value for name, value in params.items() if anything or name in arguments}


def as_map(
    name: str,
    value: Any,
    jacobian: Any,
    state: Array,
    params: Mapping[str, float],
    vectorized: bool,
) -> tuple[StateMap, int]:
    """f or h, and the length of its result. `state` is one at which it may be tried."""
    if not is_function(value):
        if jacobian is not None:
            raise InputError(f"{name}_jacobian is for a function; {name} is already a matrix.")
        return _linear_map(name, value, len(state))
    function = _bound(value, name, ("state", "time"), params)
    with np.errstate(all="ignore"):
        trial = function(state[None].copy() if vectorized else state.copy(), 0)
    if np.asarray(trial).dtype.kind not in "biuf" or not (size := int(np.size(trial))):
        raise InputError(f"{name} must return numbers, real ones; it gave {trial!r:.60}.")
    apply = partial(_batched if vectorized else _looped, name, function, size)
    if vectorized:
        # A number of rows that cannot be mistaken for another axis.
        count = min({2, 3, 4} - {size, len(state)})
        with np.errstate(all="ignore"):
            apply(np.tile(state, (count, 1)), 0)
    if jacobian is None:
        return StateMap(name, apply), size
    slopes = _bound(jacobian, f"{name}_jacobian", ("state", "time"), params)
    return StateMap(name, apply, partial(_given_jacobian, name, slopes, size)), size


def as_covariances(
    name: str, value: Any, size: int, params: Mapping[str, float]
) -> Callable[[int], NoiseCovariance]:
    """A covariance for each time. A square array is a matrix, even if there are as many times."""
    if is_function(value):
        return partial(_computed_covariance, name, _bound(value, name, ("time",), params), size)
    if not (isinstance(value, CovarianceRoot) or sparse.issparse(value)):
        value = as_floats(value, name)
        if value.ndim == 3 or (value.ndim == 2 and len(value) != size == value.shape[1]):
            return Timed(name, [as_covariance(name, each, size) for each in value], varies=True)
    return Timed(name, as_covariance(name, value, size))


def as_covariance(name: str, value: Any, size: int) -> NoiseCovariance:
    """From a variance, variances, a matrix or a `CovarianceRoot`."""
    if isinstance(value, CovarianceRoot):
        root = _operator(value.matrix, name)
        if root.ndim != 2 or root.shape[0] != size:
            raise InputError(f"The root of {name} must have {size} rows; got shape {root.shape}.")
        return NoiseCovariance(root, is_root=True)
    if sparse.issparse(value):
        if value.count_nonzero() != np.count_nonzero(value.diagonal()):
            raise InputError(
                f"{name} is sparse and not diagonal. Give it dense, or give a sparse B with "
                f"{name} = B B' as pystem.CovarianceRoot(B)."
            )
        value = value.diagonal()
    values = as_floats(value, name)
    if values.shape == (size, size) and np.count_nonzero(values) == np.count_nonzero(
        np.diag(values)
    ):
        values = values.diagonal()
    if values.shape not in ((), (size,)):
        return NoiseCovariance(covariance_matrix(values, name, size))
    if (values < 0).any():
        raise InputError(f"The variances in {name} must be 0 or more; got {values.min():g}.")
    return NoiseCovariance(np.broadcast_to(values, size).copy())


def as_cells(name: str, value: Any, sites: int) -> Timed:
    """A number, (n,) or (T, n), which may be NaN where nothing is observed."""
    values = as_floats(value, name, allow_nan=True)
    if sites == 1 and values.ndim == 1 and len(values) > 1:
        values = values[:, None]
    if values.ndim > 2 or values.shape[-1:] not in ((), (1,), (sites,)):
        raise InputError(
            f"{name} must be a number, or have shape ({sites},) or (times, {sites}); "
            f"got {values.shape}."
        )
    return Timed(name, np.broadcast_to(values, (*values.shape[:-1], sites)), values.ndim == 2)


def _operator(value: Any, name: str) -> Any:
    if sparse.issparse(value):
        return sparse.csr_array(value, dtype=float)
    return value if isinstance(value, LinearOperator) else as_floats(value, name)


def _linear_map(name: str, value: Any, order: int) -> tuple[StateMap, int]:
    matrix = _operator(1.0 if value is None else value, name)
    if matrix.shape in ((), (order,)):
        matrix = sparse.diags_array(np.broadcast_to(matrix, order), format="csr")
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != order:
        raise InputError(
            f"{name} must be a function, a number, {order} diagonal entries, or a matrix with "
            f"{order} columns (the length of initial_mean), perhaps one for each time; got shape "
            f"{matrix.shape}."
        )
    matrices = Timed(name, matrix, matrix.ndim == 3)
    return StateMap(name, partial(_times, matrices), partial(_dense, matrices)), matrix.shape[-2]


def _times(matrices: Timed, states: Array, time: int) -> Array:
    return np.asarray(matrices(time) @ states.T).T


def _dense(matrices: Timed, state: Array, time: int) -> Array:
    matrix = matrices(time)
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix @ np.eye(len(state)))


def _bound(
    function: Any, name: str, arguments: tuple[str, ...], params: Mapping[str, float]
) -> Any:
    usage = f"{name} must be a function of ({', '.join(arguments)}), and of any names in params"
    if not is_function(function):
        raise InputError(f"{usage}; got {function!r}.")
    keywords = taken_by(function, params)
    if isinstance(function, np.ufunc):
        raise InputError(f"{usage}. Write `lambda state, time: np.{function.__name__}(state)`.")
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{usage} ({error}).") from None
    except ValueError:  # A compiled function may have no signature.
        pass
    return partial(function, **keywords)


# The user's functions get copies, which they are free to change.


def _looped(name: str, function: Any, size: int, states: Array, time: int) -> Array:
    results = [np.array(function(state, time), dtype=float) for state in states.copy()]
    for result in results:
        if result.size != size:
            raise InputError(
                f"{name} must always return {size} values; at time {time} it gave {result.size}. "
                "Mark absent observations as NaN in the data."
            )
    return np.reshape(results, (len(states), size))


def _batched(name: str, function: Any, size: int, states: Array, time: int) -> Array:
    result = np.array(function(states.copy(), time), dtype=float)
    if result.shape != (len(states), size) and (size != 1 or result.shape != (len(states),)):
        raise InputError(
            f"With vectorized=True, {name} gets one state in each row, and must return one row for "
            f"each. For shape {states.shape} it gave {result.shape}."
        )
    return result.reshape(len(states), size)


def _given_jacobian(name: str, function: Any, size: int, state: Array, time: int) -> Array:
    slopes, shape = function(state.copy(), time), (size, len(state))
    slopes = np.array(slopes.toarray() if sparse.issparse(slopes) else slopes, dtype=float)
    if slopes.shape != shape and not (1 in shape and slopes.size == size * len(state)):
        raise InputError(f"{name}_jacobian must return shape {shape}; got {slopes.shape}.")
    return slopes.reshape(shape)


def _computed_covariance(name: str, function: Any, size: int, time: int) -> NoiseCovariance:
    return as_covariance(name, function(time), size)
