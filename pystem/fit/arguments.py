"""Arguments that several models take, read in one way and refused in the same words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pystem._arrays import Array, as_floats
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import Family, OutOfRangeError
from pystem.parameters.layout import Block, covariance_block, scalar_block, transition_block

_STRUCTURES = ("scalar", "diagonal", "full")
_FAMILY_OF_SIZE = {"exposure": "poisson", "trials": "binomial"}


def declare_transition(option: Any, names: Sequence[str], variances: Array) -> tuple[Array, Block]:
    """The template and block for `transition`: a structure's name, or a known matrix."""
    if _is_scalar(option, "transition"):
        return scalar_block("transition", "real", len(names))
    return transition_block(option, names, np.sqrt(variances))


def declare_state_cov(option: Any, names: Sequence[str], variances: Array) -> tuple[Array, Block]:
    """The template and block for `state_cov`: a structure's name, or a known matrix."""
    if _is_scalar(option, "state_cov"):
        return scalar_block("state_cov", "variance", len(names), float(variances.mean()))
    return covariance_block(option, "state_cov", names, variances)


def _is_scalar(option: Any, name: str) -> bool:
    if isinstance(option, str) and option not in _STRUCTURES:
        raise InputError(
            f'{name} must be "scalar", "diagonal", "full" or values to hold fixed; got {option!r}.'
        )
    return isinstance(option, str) and option == "scalar"


def known_initial_mean(option: Any, order: int) -> Array:
    """`initial_mean` as a vector. None gives 0."""
    values = as_floats(0.0 if option is None else option, "initial_mean")
    if values.shape not in ((), (order,)):
        raise InputError(
            f"initial_mean must be None, a number, or one for each of the {order} states; got "
            f"shape {values.shape}."
        )
    return np.full(order, values)


def given_sizes(family: Family, **sizes: Any) -> dict[str, Any]:
    """Those of `exposure` and `trials` that were given, if they suit the family."""
    if unknown := sorted(sizes.keys() - _FAMILY_OF_SIZE.keys()):
        raise TypeError(f"Unexpected keyword arguments: {unknown}.")
    given = {name: value for name, value in sizes.items() if value is not None}
    for name in given:
        if name != family.size_name:
            raise InputError(
                f'{name} belongs to family="{_FAMILY_OF_SIZE[name]}", but the family is '
                f'"{family.name}". Change the family, or leave {name} out.'
            )
    return given


def checked_sizes(panel: Panel, family: Family) -> Array:
    """Each cell's exposure or trials, (T, n), unless the family cannot give the panel's data."""
    size = panel.extras.get(family.size_name, np.ones(panel.endog.shape))
    try:
        family.check(panel.endog, size, panel.response_name)
    except OutOfRangeError as error:
        raise error.naming(panel.describe_cell(*error.position)) from None
    return size
