"""The parts that a user gets who names none. They are released, so they must not change."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem.data.panel import Panel
from pystem.parts import Common, Cycle, Field, Nugget, Site
from pystem.parts.catalogue import Part
from pystem.specifications.spacetime.assembly import Assembly, named_parts
from pystem.specifications.spacetime.confounding import confounded
from pystem.specifications.spacetime.observing import Observing

# Each slope that varies costs a state and two parameters.
_MOST_SLOPES = 5
# With fewer visits to the average place the data are a survey, whose places are no stations.
_SURVEY_VISITS = 1.5
_DAY = pd.Timedelta("24h")


def default_parts(
    panel: Panel, distance: str, learned: Mapping[str, Any], observing: Observing
) -> dict[str, Part]:
    """The parts that these data can tell apart, by key, with a Gaussian `Nugget` last."""
    noise = Nugget() if observing.family.quadratic else None
    parts = named_parts(_candidates(panel, noise))
    assembly = Assembly(panel, parts, distance, "auto", learned, observing)
    if (design := assembly.design()).observed.any():
        for name, _ in confounded(design, assembly.processes):
            del parts[name]
    return dict(sorted(parts.items(), key=lambda item: item[1] is noise))


def _candidates(panel: Panel, noise: Nugget | None) -> list[Part]:
    """The parts that the layout of the data allows, most needed first."""
    observed = ~np.isnan(panel.endog)
    if not observed.any():
        observed = ~observed
    times, sites = observed.any(axis=1).sum(), observed.any(axis=0).sum()
    parts: list[Part] = [] if noise is None else [noise]
    if times == 1:
        return [*parts, Field()]
    if sites == 1:
        return [*parts, Common("ar1"), *(Common(cycle) for cycle in _cycles(panel))]
    parts += [Field("ar1"), Common("ar1")]
    parts += [pattern(cycle) for cycle in _cycles(panel) for pattern in (Common, Field)]
    if observed.sum() < _SURVEY_VISITS * sites:
        return [*parts, Field("permanent")]
    parts += [Common("ar1", by=f"center({term})") for term in _site_terms(panel)[:_MOST_SLOPES]]
    return [*parts, Site("ar1"), Field("permanent"), Site("permanent")]


def _cycles(panel: Panel) -> list[Cycle]:
    """A daily cycle, for data that show a day in two steps or more, and span two days."""
    step = panel.times.step_length
    shows = step is not None and 2 * step <= _DAY and len(panel.times) * step >= 2 * _DAY
    return [Cycle("24h")] if shows else []


def _site_terms(panel: Panel) -> list[str]:
    """The numeric terms of the regression that differ between sites, and are constant at each."""
    terms = []
    for name, values in zip(panel.exog_names, np.moveaxis(panel.exog, -1, 0), strict=True):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        constant = np.array_equal(low, high, equal_nan=True)
        if not constant or not np.fmin.reduce(low) < np.fmax.reduce(low):
            continue
        if name in panel.site_table:
            terms.append(name if name.isidentifier() else f"`{name}`")
        elif panel.design is not None and not set(name) & set("[:"):
            terms.append(name)
    return terms
