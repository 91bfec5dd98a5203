"""A term of the formula as a function of its variables: the rows whose sums `effect` reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.columns import (
    as_pandas,
    as_table,
    finite_columns,
    listing,
    match_labels,
    require_columns,
)
from pystem.data.formula import FormulaDesign
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.parts.catalogue import Group, coded_key, factor_key
from pystem.parts.smooth import Smooth

# How many values a curve has by default: of its first variable, and of each further one.
_ALONG, _ACROSS = 101, 3
_MOST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Curve:
    """m values of `exog` β plus some `parts`, which read the `columns`, each (m,).

    Attributes
    ----------
    labels
        The values of the term's variables, with the one to plot along first.
    exog : (m, k)
        It is centred on the observed cells, unless the curve `is_slope`.
    """

    labels: pd.DataFrame
    exog: Array
    parts: tuple[str, ...] = ()
    columns: Mapping[str, Array] = field(default_factory=dict)
    is_slope: bool = False


def mean_covariates(panel: Panel) -> Array:
    """The mean, (k,), of the design over the observed cells."""
    seen = ~np.isnan(panel.endog)
    return np.asarray(np.nanmean(panel.exog[seen if seen.any() else ~seen], axis=0))


def plain_terms(panel: Panel) -> dict[str, list[int]]:
    """The design columns of each term but the intercept and the smooths, by its name."""
    design = panel.design
    terms = design.terms if design else {name: [j] for j, name in enumerate(panel.exog_names)}
    smooths = {name for term in design.smooths for name in term.free_names} if design else set()
    return {
        name: own for name, own in terms.items() if name not in {"Intercept", "const", *smooths}
    }


def variables_of(term: str, panel: Panel) -> tuple[str, ...]:
    """The columns that one of the `plain_terms` reads."""
    design = panel.design
    if design is None or term in design.variables:
        return (term,)
    if all(factor in design.variables for factor in term.split(":")):
        return tuple(term.split(":"))
    return FormulaDesign(f"0 + {term}", design.training, design.context, design.literal).variables


def curve_of_terms(panel: Panel, terms: list[str], smooths: list[Smooth], values: Any) -> Curve:
    """The sum of some `plain_terms` and smooths, at these `values` of their variables."""
    design, columns = panel.design, [j for term in terms for j in plain_terms(panel)[term]]
    read = [name for term in terms for name in variables_of(term, panel)]
    read = list(dict.fromkeys([*read, *(name for s in smooths for name in s.term.variables)]))
    columns += [panel.exog_names.index(name) for s in smooths for name in s.term.free_names]
    coded: dict[str, Array] = {}
    if design is None:
        data = pd.DataFrame(panel.exog[~np.isnan(panel.endog)], columns=panel.exog_names)
        labels = _table_of_values(data[read], values)
        exog = finite_columns(labels, read, "values")
    elif len(terms) == 1 and not smooths and terms[0] in design.codings and not _is_table(values):
        levels, exog = design.codings[terms[0]]
        name = read[0] if terms[0] in (read[0], f"C({read[0]})") else terms[0]
        rows = _positions(values, pd.Index(levels), terms[0])
        labels, exog = pd.DataFrame({name: pd.Categorical(levels, levels)[rows]}), exog[rows]
    else:
        labels = _table_of_values(design.training[read], values)
        rows = typical_rows(design, len(labels)).assign(**{n: labels[n].array for n in read})
        exog = design.matrix(rows)[:, columns]
        for smooth in smooths:
            coded |= _coded(smooth, smooth.term.matrix(rows))
    whole = np.zeros((len(labels), len(panel.exog_names)))
    whole[:, columns] = exog - mean_covariates(panel)[columns]
    return Curve(labels, whole, tuple(smooth.key for smooth in smooths), coded)


def curve_of_smooth(panel: Panel, smooth: Smooth, values: Any) -> Curve:
    """A smooth's curves; with a number as `by`, the whole slope on that number."""
    term, design = smooth.term, panel.design
    assert design is not None
    if (column := term.column) is None:  # The values are those of an expression.
        spline = term.spline
        labels = _table_of_values(pd.DataFrame({term.call.x: [spline.low, spline.high]}), values)
        x = as_floats(labels[term.call.x], "values")
    else:
        data = design.training[[column]]
        data = data.astype(float) if data[column].dtype.kind in "iu" else data
        if term.spline.period and data[column].dtype.kind == "M":
            data = data[term.arguments(design.training)[0] <= term.spline.low + term.spline.period]
        labels = _table_of_values(data, values)
        x = term.arguments(
            typical_rows(design, len(labels)).assign(**{column: labels[column].array})
        )[0]
    levels = np.arange(len(term.levels)).repeat(len(x))
    labels = labels.iloc[np.tile(np.arange(len(x)), len(term.levels))].reset_index(drop=True)
    if term.by_is_a_factor:
        labels[term.call.by] = pd.Categorical.from_codes(levels, pd.Index(term.levels))
    x, by = np.tile(x, len(term.levels)), np.eye(len(term.levels))[levels]
    exog = np.zeros((len(x), len(panel.exog_names)))
    exog[:, [panel.exog_names.index(name) for name in term.free_names]] = term.free_at(x, by)
    is_slope = term.call.by is not None and not term.by_is_a_factor
    if is_slope and term.call.by_is_a_term:
        exog[:, panel.exog_names.index(str(term.call.by).strip("`"))] = 1
    return Curve(labels, exog, (smooth.key,), _coded(smooth, term.penalised_at(x, by)), is_slope)


def curve_of_levels(
    groups: Mapping[str, Group], levels: pd.Index, exog: Array, by: Mapping[str, float], values: Any
) -> Curve:
    """`exog` β plus permanent `groups` of one column, at its `levels` and these values of `by`."""
    column = next(iter(groups.values())).column
    order = levels.astype(str).argsort() if levels.dtype.kind == "O" else levels.argsort()
    codes = order[_positions(values, levels[order], column)]
    columns = {term: np.full(len(codes), value) for term, value in by.items()}
    columns[factor_key(column)] = codes.astype(float)
    labels = pd.DataFrame({column: pd.Categorical(levels[codes], levels[order])})
    return Curve(labels, np.tile(exog, (len(codes), 1)), tuple(groups), columns, bool(by))


def typical_rows(design: FormulaDesign, count: int) -> pd.DataFrame:
    """A row of the training table that has every covariate, `count` times."""
    complete = design.training.dropna(subset=list(design.variables))
    return complete.iloc[np.zeros(count, int)].reset_index(drop=True)


def _coded(smooth: Smooth, matrix: Array) -> dict[str, Array]:
    return {coded_key(smooth.key, j): column for j, column in enumerate(matrix.T)}


def _is_table(values: Any) -> bool:
    return isinstance(as_pandas(values), pd.DataFrame | Mapping)


def _positions(values: Any, levels: pd.Index, what: str) -> Array:
    if values is None:
        return np.arange(len(levels))
    wanted = pd.Series(np.atleast_1d(np.asarray(values, object)).ravel())
    if ((found := match_labels(wanted, levels)) < 0).any():
        raise InputError(
            f"{what} has the levels {listing(levels)}, and not {listing(wanted[found < 0])}."
        )
    return found


def _table_of_values(data: pd.DataFrame, values: Any) -> pd.DataFrame:
    """The user's `values` of the columns of `data`, or by default a grid that spans them."""
    if _is_table(values):
        table = as_table(values, "values")
        require_columns(table, list(data), "values")
        return table[list(data)].reset_index(drop=True)
    names = sorted(data, key=lambda name: data[name].dtype.kind not in "iufM")
    if values is not None and np.ndim(values) > 1:
        raise InputError(f"values must be a list of {names[0]!r}, or a table with {names}.")
    axes = [
        _spanning(data[name].dropna(), _ACROSS if i else _ALONG) for i, name in enumerate(names)
    ]
    if values is not None:
        axes[0] = pd.Index(values if np.ndim(values) else [values])
        if data[names[0]].dtype.kind == "M":
            axes[0] = pd.to_datetime(axes[0])
    grid = pd.MultiIndex.from_product(axes[::-1], names=names[::-1]).to_frame(index=False)
    return grid[names]


def _spanning(column: pd.Series, count: int) -> pd.Index:
    """Up to `count` numbers or dates across a column; or all of its labels."""
    distinct = pd.Index(column.unique()).sort_values()
    is_number = column.dtype.kind in "iuf"
    if is_number and count == _ACROSS:
        return pd.Index(column.quantile([0.1, 0.5, 0.9], "nearest").unique())
    if column.dtype.kind == "f" or (is_number and len(distinct) > _MOST_LEVELS):
        return pd.Index(np.linspace(distinct[0], distinct[-1], count))
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return distinct[np.unique(np.linspace(0, len(distinct) - 1, count).round().astype(int))]
    return distinct
