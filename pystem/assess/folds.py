"""Which cells each fold of a cross-validation hides from the fit, and which it scores."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count, as_generator
from pystem.data.columns import match_labels
from pystem.data.panel import Panel
from pystem.errors import InputError

_UNITS = {"site": "sites", "time": "times", "cell": "cells", "future": "times"}
_DEFAULT_FOLDS = 10
# Origins that are spread over the record begin after this share of it.
_WARM_UP = 0.1


@dataclass(frozen=True)
class Folds:
    """A design for cross-validation.

    Attributes
    ----------
    assignment : (T, n)
        The fold that scores each cell, counted from 0; -1 for none.
    origins : (folds,) or None
        For forecasts, the first time that each fold's fit does not see.
    """

    by: str
    assignment: Array
    labels: pd.Index
    origins: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def cells(self) -> list[Array]:
        """For each fold, the positions in the flattened table of the cells that it predicts."""
        order = np.argsort(self.assignment, axis=None, kind="stable")
        return np.split(order, np.searchsorted(self.assignment.ravel()[order], range(len(self))))[
            1:
        ]

    def scored(self, fold: int) -> Array:
        """Flags, (T, n), for the cells that a fold predicts."""
        return np.asarray(self.assignment == fold)

    def hidden(self, fold: int) -> Array:
        """Flags, (T, n), for the cells that a fold's fit must not see."""
        hidden = self.scored(fold)
        if self.origins is not None:
            hidden[self.origins[fold] :] = True
        return hidden


def folds_of(
    panel: Panel, by: Any, folds: Any, horizon: Any, rng: Any, origins: Any = None
) -> Folds:
    """The design for the user's arguments, with labels matched to sites and times by name.

    Replicates go into one fold, unless `folds` has a label for each of the panel's cells.
    """
    axis = panel.times
    if len(axis.distinct) < len(axis) and np.shape(folds) != panel.endog.shape:
        merged = replace(
            panel, times=axis.distinct, endog=np.fmax.reduceat(panel.endog, axis.first_rows)
        )
        design = folds_of(merged, by, folds, horizon, rng, origins)
        return replace(
            design,
            assignment=np.where(np.isnan(panel.endog), -1, design.assignment[axis.time_numbers]),
            origins=None if design.origins is None else axis.first_rows[design.origins],
        )
    if origins is not None:
        if by != "future":
            raise InputError(f'origins applies only to by="future"; got by={by!r}. Leave it out.')
        return _chosen_origins(panel, origins, folds, horizon)
    if by == "site" and isinstance(folds, str) and folds != "all":
        if folds not in panel.site_table:
            raise InputError(
                f'folds must be a number, "all", labels, or a column that is constant at each '
                f"site: one of {list(panel.site_table)}. Got {folds!r}."
            )
        folds = panel.site_table[folds].to_numpy()
    if isinstance(folds, dict | pd.Series) and by in ("site", "time"):
        given, units = pd.Series(folds), panel.sites if by == "site" else panel.times.index
        labels = given.index
        at = match_labels(labels, units) if by == "site" else panel.times.positions(labels)
        if (unknown := (at < 0) | (at >= len(units))).any() or not given.index.is_unique:
            odd = given.index[unknown | given.index.duplicated()][0]
            raise InputError(
                f"folds must name each {by} of the model at most once; {odd!r} is unknown or "
                "repeated. For labels in the model's order, pass a list or an array."
            )
        folds = np.full(len(units), None)
        folds[at] = given.to_numpy(dtype=object)
    elif isinstance(folds, pd.DataFrame) and set(folds.columns) == set(panel.sites):
        folds = folds[panel.sites]
    return make_folds(~np.isnan(panel.endog), by, folds, horizon, rng)


def make_folds(observed: Array, by: Any, folds: Any, horizon: Any, rng: Any) -> Folds:
    """Divide the observed cells, (T, n). `folds` is a number, "all", None, or labels."""
    if not isinstance(by, str) or by not in _UNITS:
        raise InputError(f"by must be one of {', '.join(map(repr, _UNITS))}; got {by!r:.60}.")
    random = as_generator(rng)
    if by == "future":
        return _rolling_origin(observed, folds, horizon)
    if horizon is not None:
        raise InputError(f'horizon applies only to by="future"; got by={by!r}. Leave it out.')
    across = {"site": (0,), "time": (1,), "cell": ()}[by]
    present = np.asarray(observed.any(axis=across, keepdims=True))
    assignment = np.full(present.shape, -1)
    if np.ndim(folds) > 0:
        assignment[present], labels = _given(folds, present, by)
    else:
        units = int(present.sum())
        count = _count(folds, units, 2, f"{_UNITS[by]} with data")
        blocks = np.arange(units) * count // units
        # With one unit in each fold there is nothing to draw, so no seed is needed.
        shuffled = by != "time" and count < units
        assignment[present] = random.permutation(blocks) if shuffled else blocks
        labels = pd.RangeIndex(count)
    return Folds(by, np.where(observed, assignment, -1), labels)


def _count(folds: Any, units: int, least: int, what: str) -> int:
    if units < least:
        raise InputError(f"Cross-validation needs {least} or more {what}; there are {units}.")
    if folds is None:
        return min(_DEFAULT_FOLDS, units)
    if isinstance(folds, str) and folds == "all":
        return units
    count = as_count(folds, 'folds (unless it is "all", or labels)', least)
    if count > units:
        raise InputError(
            f'folds={count} exceeds the {units} {what}. Ask for fewer, or for folds="all".'
        )
    return count


def _given(folds: Any, present: Array, by: str) -> tuple[Array, pd.Index]:
    shape = present.shape if by == "cell" else (present.size,)
    if np.shape(folds) != shape:
        raise InputError(
            f"folds must hold one label for each {by}, so have shape {shape}; "
            f"got {np.shape(folds)}."
        )
    codes, labels = pd.factorize(np.asarray(folds, dtype=object).reshape(present.shape)[present])
    if len(labels) == 0 or (len(labels) == 1 and (codes == 0).all()):
        raise InputError(
            "folds must leave data both to fit and to predict. Give two labels or more, or NaN "
            f"for the {_UNITS[by]} that are never held out."
        )
    return codes, pd.Index(labels.tolist())


def _rolling_origin(observed: Array, folds: Any, horizon: Any) -> Folds:
    if np.ndim(folds) > 0:
        raise InputError('With by="future", folds must be the number of origins, not labels.')
    times = np.flatnonzero(observed.any(axis=1))
    end, span = (times[-1] + 1, times[-1] + 1 - times[0]) if len(times) else (0, 0)
    if horizon is None:
        count = _count(folds, span // 2, 1, "times in the second half of the data")
        steps = span // 2 // count
    else:
        steps = as_count(horizon, "horizon", 1)
        # A number of folds that the user chose may reach back into the first half.
        chosen = folds is not None and not isinstance(folds, str)
        room = (span - 2) // steps if chosen or 2 * steps > span else span // 2 // steps
        count = _count(folds, max(room, 0), 1, f"blocks of {steps} times with data before them")
    return _forecasts(observed, end - steps * np.arange(count, 0, -1), steps)


def _chosen_origins(panel: Panel, origins: Any, folds: Any, horizon: Any) -> Folds:
    """Origins at the user's times, or spread evenly over all but the start of the record."""
    observed = ~np.isnan(panel.endog)
    steps = 1 if horizon is None else as_count(horizon, "horizon", 1)
    first, last = np.flatnonzero(observed.any(axis=1))[[0, -1]]
    if isinstance(origins, str) and origins == "spread":
        earliest = first + max(2, round(_WARM_UP * (last + 1 - first)))
        possible = np.arange(last + 1 - steps, earliest - 1, -steps)
        count = _count(folds, len(possible), 1, f"blocks of {steps} times with data before them")
        chosen = possible[np.linspace(0, len(possible) - 1, count).round().astype(int)]
        return _forecasts(observed, chosen[::-1], steps)
    if np.ndim(origins) != 1 or not len(origins) or folds is not None:
        raise InputError(
            'origins must be "spread", or else a list of times, without folds; got '
            f"{origins!r:.60}."
        )
    chosen = np.unique(panel.times.earlier_rows(origins))
    if chosen[0] <= first or chosen[-1] > last or (np.diff(chosen) < steps).any():
        raise InputError(
            f"origins must lie after {panel.times.describe(first)} and no later than "
            f"{panel.times.describe(last)}, and at least the horizon of {steps} step(s) apart."
        )
    if not len(design := _forecasts(observed, chosen, steps)):
        raise InputError("No data lie within the horizon of any of the origins.")
    return design


def _forecasts(observed: Array, origins: Array, steps: int) -> Folds:
    """The design that scores so many times from each origin on. One without data is dropped."""
    origins = origins[[observed[first : first + steps].any() for first in origins]]
    assignment = np.full(observed.shape, -1)
    for fold, first in enumerate(origins):
        assignment[first : first + steps] = fold
    return Folds("future", np.where(observed, assignment, -1), pd.RangeIndex(len(origins)), origins)
