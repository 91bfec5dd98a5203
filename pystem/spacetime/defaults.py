"""The parts that a user gets who names none. They are released, so they must not change."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.panel import SURVEY_VISITS, Panel
from pystem.parts import Common, Cycle, Field, Nugget, Site
from pystem.parts.catalogue import Part
from pystem.spacetime.assembly import Assembly, ModelData, named_parts
from pystem.spacetime.confounding import confounded

# Each slope that varies costs a state and two parameters.
_MOST_SLOPES = 5
_DAY = pd.Timedelta("24h")


def default_parts(data: ModelData, distance: str, learned: Mapping[str, Any]) -> dict[str, Part]:
    """The parts that these data can tell apart, by key, with a Gaussian `Nugget` last."""
    observed = data.responses.observed_by(None)
    observed = np.logical_or.reduceat(observed, data.responses.main.times.first_rows)
    observed |= not observed.any()
    noise = _noise(data)
    parts = named_parts([*noise, *_network(data, observed), *_instruments(data, observed)])
    assembly = Assembly(data, parts, distance, "auto", learned)
    if (design := assembly.design()).observed.any():
        for name, _ in confounded(design, assembly.processes):
            parts.pop(name, None)  # One that the formula adds is refused by `fit`.
    return dict(sorted(parts.items(), key=lambda item: item[1] in noise))


def _noise(data: ModelData) -> list[Part]:
    """The error of the Gaussian responses, with a variance for each source."""
    gaussian = [o.family.quadratic for o in data.families.observings]
    per = data.responses.sources.column if len(data.responses.sources) > 1 else None
    return [Nugget(per, responses=_some(data, gaussian))] if any(gaussian) else []


def _network(data: ModelData, observed: Array) -> list[Part]:
    """The parts of the signal that the layout of the data allows, most needed first."""
    times, sites = observed.any(axis=1).sum(), observed.any(axis=0).sum()
    cycles = _cycles(data.responses.panels[0])
    if times == 1:
        return [Field()]
    if sites == 1:
        return [Common("ar1"), *map(Common, cycles)]
    parts: list[Part] = [Field("ar1"), Common("ar1")]
    parts += [pattern(cycle) for cycle in cycles for pattern in (Common, Field)]
    if observed.sum() < SURVEY_VISITS * sites:
        return [*parts, Field("permanent")]
    terms = [_site_terms(panel)[:_MOST_SLOPES] for panel in data.responses.panels]
    for term in dict.fromkeys(term for own in terms for term in own):
        responses = _some(data, [term in own for own in terms])
        parts.append(Common("ar1", by=f"center({term})", responses=responses))
    return [*parts, Site("ar1"), Field("permanent"), Site("permanent")]


def _instruments(data: ModelData, observed: Array) -> list[Part]:
    """For each source with an offset: the error that its sensors share, and their own."""
    parts: list[Part] = []
    for source, name in enumerate(data.responses.source_names):
        own = observed[:, data.responses.sources.of_site == source]
        times, sites = own.any(axis=1).sum(), own.any(axis=0).sum()
        if times < 2 or not data.instruments.biased[:, source].any():
            continue
        confined = {"responses": _some(data, data.instruments.biased[:, source]), "source": name}
        parts.append(Common("ar1", **confined))
        if sites > 1 and own.sum() >= SURVEY_VISITS * sites:
            parts += [Site("ar1", **confined), Site("permanent", **confined)]
    return parts


def _some(data: ModelData, flags: Any) -> Any:
    """The flagged responses, as a part's `responses`."""
    return None if all(flags) else list(compress(data.responses.names, flags))


def _cycles(panel: Panel) -> list[Cycle]:
    """A daily cycle, for data that show a day in two steps or more, and span two days."""
    axis, step = panel.times, panel.times.step_length
    if step is None or 2 * step > _DAY:
        return []
    shows = (axis.clock[-1] * _DAY if axis.continuous else len(axis.distinct) * step) >= 2 * _DAY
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
