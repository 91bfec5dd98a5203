"""A slope that varies: a coefficient of the regression, plus the parts that multiply its term."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.requests import Grid
from pystem.fit.specification import Fit
from pystem.parts.catalogue import SeparablePart
from pystem.solvers.protocols import Moments
from pystem.spacetime.curves import typical_rows
from pystem.spacetime.setup import SpaceTimeParameters
from pystem.spacetime.specification import SpaceTimeSpecification


@dataclass(frozen=True, eq=False)
class Slope:
    """The change of the signal for one unit of a term: `exog` β + Σ_j by_j u_j(place, time).

    Attributes
    ----------
    exog : (k,)
        1 for the term's column of the design. It is all 0 if the formula lacks the term.
    parts, by
        The parts u by key; and how much each `by` term changes with that unit.
    """

    exog: Array
    parts: dict[str, SeparablePart]
    by: dict[str, float]

    def moments(self, fit: Fit[SpaceTimeParameters], grid: Grid) -> Moments:
        """Its means and variances on a grid, (times, m), with the error of β."""
        spec = cast(SpaceTimeSpecification, fit.spec)
        reader = spec.prediction.reader(fit)
        targets = reader.ask(grid, "signal").targets
        units = {term: np.full(len(targets.points), unit) for term, unit in self.by.items()}
        points = replace(targets.points, columns={**targets.points.columns, **units})
        exog = spec.assembly.regression.rows(spec.own, self.exog[None], np.zeros(1, int))[0]
        targets = replace(targets, points=points, exog=exog, only=tuple(self.parts))
        return reader.posterior.moments(targets, reader.beta_factor)


def varying_slopes(spec: SpaceTimeSpecification) -> dict[str, Slope]:
    """The response's slopes that vary, by the name of their column of the design, or else of `by`.

    A part belongs to a column if its `by` is that column up to a shift and a factor, as
    ``center(x)`` is x. A source's own parts are no slope of the signal.
    """
    assembly, slopes = spec.assembly, dict[str, Slope]()
    responses = assembly.responses
    panel = responses.panels[spec.own]
    for key, part in assembly.parts.items():
        if not isinstance(part, SeparablePart) or part.by is None or part.source is not None:
            continue
        if part.responses and responses.names[spec.own] not in part.responses:
            continue
        by = assembly.reader.sites.columns[part.by][..., responses.columns(spec.own)]
        by = np.broadcast_to(by, panel.endog.shape)
        known = np.isfinite(by) & np.isfinite(panel.exog).all(axis=2)
        name, exog, unit = part.by, np.zeros(len(panel.exog_names)), 1.0
        ours, theirs = (each[known] - each[known].mean(axis=0) for each in (by, panel.exog))
        for j, column in enumerate(theirs.T):
            factor = ours @ column / (column @ column or 1.0)
            if factor and np.abs(ours - factor * column).max() < 1e-8 * np.abs(ours).max():
                name, exog[j], unit = panel.exog_names[j], 1, float(factor)
        slope = slopes.setdefault(name, Slope(exog, {}, {}))
        slope.parts[key], slope.by[part.by] = part, unit
    return slopes


def with_idle_columns(spec: SpaceTimeSpecification, newdata: Any) -> pd.DataFrame:
    """New places, with a value for each covariate that they lack, on which no slope depends."""
    panel, parts = spec.panel, spec.assembly.parts.values()
    table = panel.new_table(newdata)
    needed = {panel.site_name, panel.time_name, *panel.coord_names, *table.columns}
    needed |= {name for part in parts for name in (*part.needs.factors, *part.needs.axes)}
    idle: dict[str, Any] = {} if panel.design else dict.fromkeys(panel.exog_names, 0.0)
    for coding in filter(None, [panel.design, *spec.assembly.reader.terms.values()]):
        for each in filter(None, [coding, coding.offset]):
            idle |= typical_rows(each, 1)[list(each.variables)].iloc[0].to_dict()
    return table.assign(**{name: value for name, value in idle.items() if name not in needed})
