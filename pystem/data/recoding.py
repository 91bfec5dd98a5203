"""A formula's coding, such as a spline's knots or a mean, learnt again without held-out rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.formula import FormulaDesign
from pystem.data.loadings import Loadings
from pystem.data.panel import Panel
from pystem.errors import InputError


@dataclass(frozen=True)
class Training:
    """What a fold is fitted to. The whole fit's response is `shift + factor * panel.endog`."""

    panel: Panel
    shift: float = 0.0
    factor: float = 1.0


def training_rows(panel: Panel) -> Array:
    """The row of the formula's training table behind each observed cell, (T, n); -1 for none.

    A panel keeps no such record, so rows and cells are matched by their coded values.
    """
    rows, seen = np.full(panel.endog.shape, -1), ~np.isnan(panel.endog)
    if (design := panel.design) is not None:
        coded = _keys(design.response(design.training), design.training_matrix())
        rows[seen] = coded.get_indexer(_keys(panel.endog[seen], panel.exog[seen]))
    return rows


def without(panel: Panel, rows: Array, hidden: Array, wanted: Array) -> Training:
    """The panel less its `hidden` cells, coded by the others. The `wanted` keep covariates."""
    hidden = hidden | _lags_of_hidden(panel, hidden, wanted)
    blanked = panel.with_endog(np.where(hidden, np.nan, panel.endog))
    kept = (rows >= 0) & ~hidden
    if panel.design is None or (rows[hidden] < 0).all() or not kept.any():
        return Training(blanked)
    old = panel.design
    design = FormulaDesign(old.formula, old.training.iloc[rows[kept]], old.context, old.literal)
    response, matrix = design.response(design.training), design.training_matrix()
    same_covariates = _same(matrix, panel.exog[kept])
    if same_covariates and _same(response, panel.endog[kept]):
        return Training(blanked)
    if (rows[~np.isnan(panel.endog)] < 0).any():
        raise InputError(
            f"The formula {old.formula!r} learns from its rows, and those that were appended "
            "cannot be coded again. Build the model from the whole table."
        )
    endog = np.full(panel.endog.shape, np.nan)
    endog[kept] = response
    recoded = replace(panel, endog=endog, design=design)
    if not same_covariates:
        exog = np.full((*endog.shape, len(design.names)), np.nan)
        exog[kept], exog[wanted] = matrix, _held_out(design, old.training.iloc[rows[wanted]])
        recoded = replace(recoded, exog=exog, exog_names=design.names)
    return Training(recoded, *_line(response, panel.endog[kept], panel.response_name))


def _lags_of_hidden(panel: Panel, hidden: Array, wanted: Array) -> Array:
    """Flags the cells, (T, n), that have a held-out response among their covariates."""
    flags = np.zeros_like(hidden)
    for name, (column, steps) in panel.lags.items():
        if panel.design is None or column not in panel.design.response_variables:
            continue
        flags |= (
            pd.DataFrame(hidden & ~np.isnan(panel.endog)).shift(steps, fill_value=False).to_numpy()
        )
        if (flags & wanted).any():
            raise InputError(
                f"The covariate {name} of a held-out value is held out too, so it would leak into "
                f"the prediction. Score forecasts of at most {steps} step(s), or let a part with a "
                "memory take the place of the lag."
            )
    return flags


def relearnt_loadings(name: str, loadings: Loadings, panel: Panel | None) -> dict[str, Loadings]:
    """The option `name` for a fold, if the loadings come from a formula; otherwise nothing.

    They are coded again by the sites that have data in `panel`. Without one they stay as they are.
    """
    if not isinstance(old := loadings.rule, FormulaDesign):
        return {}
    if panel is None:
        return {name: loadings}
    known = ~np.isnan(panel.endog).all(axis=0)
    # `append` may have added sites since the formula was learnt.
    sites = old.training if len(old.training) == known.size else panel.site_table
    design = FormulaDesign(old.formula, sites[known], old.context)
    if _same(design.training_matrix(), loadings.matrix[known]):
        return {name: loadings}
    return {name: Loadings(_held_out(design, sites), design.names, design)}


def _held_out(design: FormulaDesign, table: pd.DataFrame) -> Array:
    try:
        return design.matrix(table)
    except InputError as error:
        raise InputError(
            "The coding learnt without the held-out rows does not apply to them. Give a spline its "
            "lower_bound and upper_bound, and choose folds that leave each level some data. "
            f"{error}"
        ) from None


def _line(own: Array, whole: Array, name: str) -> tuple[float, float]:
    """The shift and factor that turn a fold's response into that of the whole fit."""
    if _same(own, whole):
        return 0.0, 1.0
    factor, shift = np.polyfit(own, whole, 1)
    if not np.allclose(shift + factor * own, whole, 0, 1e-9 * np.abs(whole).max()):
        raise InputError(
            f"The response {name!r} depends on other rows by more than a shift and a factor, so "
            "the held-out values would leak into it. Use a transform of each value alone."
        )
    return float(shift), float(factor)


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0)


def _keys(response: Array, matrix: Array) -> pd.MultiIndex:
    """Each row's values, to 9 digits since rounding differs by machine, and which repeat it is."""
    mantissas, exponents = np.frexp(np.column_stack([response, matrix]))
    values = pd.DataFrame(np.ldexp(mantissas.round(9), exponents) + 0.0)
    hashes = pd.util.hash_pandas_object(values, index=False)
    return pd.MultiIndex.from_arrays([hashes, hashes.groupby(hashes).cumcount()])
