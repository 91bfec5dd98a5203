"""Known matrices: how they are read, and how those that vary follow a model to other times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.inputs import in_order
from pystem.data.panel import Panel
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError

# The most axes that each argument has when it is constant.
CONSTANT_AXES = {
    "design": 2,
    "transition": 2,
    "state_cov": 2,
    "obs_cov": 1,
    "offset": 1,
    "fine_var": 1,
}


@dataclass(frozen=True, eq=False)
class ByTime:
    """`values` has one entry for each time from the model's first on. It may outlast the data."""

    values: Array


def read_known(options: Mapping[str, Any], panel: Panel) -> dict[str, Any]:
    """The options, with pandas objects put in the model's order and known matrices read."""
    ordered = _in_model_order(options, options, panel.sites)
    return ordered | {name: _read(ordered[name], name, panel) for name in CONSTANT_AXES}


def _read(option: Any, name: str, panel: Panel) -> Any:
    """A structure's name, None, a constant array or a `ByTime`."""
    if option is None or isinstance(option, str):
        return option
    if not isinstance(option, ByTime):
        values = as_floats(_in_time_order(option, name, panel.times), name)
        square = name == "obs_cov" and values.shape == (len(panel.sites),) * 2
        if values.ndim <= CONSTANT_AXES[name] or square:
            return values
        option = ByTime(values)
    if len(option.values) < len(panel.times):
        raise InputError(
            f"{name} has shape {option.values.shape}, so it varies in time, but it covers only "
            f"{len(option.values)} of the {len(panel.times)} times up to "
            f"{panel.times.describe(len(panel.times) - 1)}. Give it an entry for every time, with "
            f"time as the first axis. For later times, pass {name}= to the forecast or to append."
        )
    return option


def during(option: Any, times: int) -> Any:
    """The values of the first `times` times, or the constant."""
    return option.values[:times] if isinstance(option, ByTime) else option


def shifted(options: Mapping[str, Any], old: TimeAxis, new: TimeAxis) -> dict[str, ByTime]:
    """The options that vary in time, restated for a model whose times are `new`."""
    varying = {name: value for name, value in options.items() if isinstance(value, ByTime)}
    if not varying:
        return {}
    try:
        start = int(old.positions(new.labels(0))[0])
    except InputError:  # Times of another kind, or off the grid.
        start = -1
    if start < 0:
        raise InputError(
            f"{sorted(varying)} vary in time and are unknown at {new.describe(0)}. Pass their "
            "values for the new times, under the same keywords."
        )
    return {name: ByTime(value.values[start:]) for name, value in varying.items()}


def continued(
    options: Mapping[str, Any], panel: Panel, later: TimeAxis, future: Mapping[str, Any]
) -> dict[str, ByTime]:
    """The options named in `future`, from the start of `panel` through the `later` times."""
    if unknown := sorted(future.keys() - CONSTANT_AXES.keys()):
        raise TypeError(f"Unexpected keyword arguments: {unknown}.")
    joined = {}
    for name, given in _in_model_order(future, options, panel.sites).items():
        if not isinstance(old := options[name], ByTime):
            raise InputError(
                f"{name} does not vary in time in this model, so it has no later values. Leave it "
                f"out, or build the model with a {name} that has time as its first axis."
            )
        values = as_floats(_in_time_order(given, name, later), name)
        shape = (len(later), *old.values.shape[1:])
        if values.shape not in (shape, shape[1:]):
            raise InputError(
                f"{name} for the {len(later)} later time(s) must have shape {shape}, or "
                f"{shape[1:]} if it is the same at each; got {values.shape}."
            )
        earlier = old.values[: len(panel.times)]
        joined[name] = ByTime(np.concatenate([earlier, np.broadcast_to(values, shape)]))
    return joined


def _in_model_order(
    given: Mapping[str, Any], options: Mapping[str, Any], sites: pd.Index
) -> dict[str, Any]:
    """`given`, sorted wherever labels name the sites, cells or states of a model with `options`."""
    cells, basis = options["cells"], options["basis"]
    if cells is None:
        cells = sites if options["design"] is None else None
    elif isinstance(cells, pd.DataFrame):
        cells = cells.index
    elif np.ndim(cells) != 1:
        cells = None
    states = cells if basis is None else getattr(basis, "columns", None)
    axes = {
        "design": (sites, cells),
        "obs_cov": (sites, sites),
        "offset": (None, sites),
        "fine_var": (None, cells),
    } | dict.fromkeys(("transition", "state_cov", "initial_mean", "initial_cov"), (states, states))
    return {
        name: in_order(value, *axes[name]) if name in axes else value
        for name, value in given.items()
    }


def _in_time_order(option: Any, name: str, times: TimeAxis) -> Any:
    """A pandas object that is indexed by time, from the first of `times` on."""
    if not isinstance(getattr(option, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        return option
    positions = times.positions(option.index)
    order = np.argsort(positions)[(positions < 0).sum() :]
    if not np.array_equal(positions[order], np.arange(len(order))):
        raise InputError(
            f"{name} is indexed by time, so it needs exactly one row for every time from "
            f"{times.describe(0)} on, in steps of {times.step_text}."
        )
    return pd.DataFrame(option).iloc[order]
