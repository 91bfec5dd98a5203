"""The panels of a model's responses, side by side, as the columns that a solver sees."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem._runtime import without_caches
from pystem.data.area_columns import read_areas
from pystem.data.formula_text import columns_read
from pystem.data.panel import Panel
from pystem.data.sources import Sources
from pystem.errors import InputError


def response_names(formulas: Sequence[Any], columns: Iterable[Any]) -> list[str]:
    """The name of each formula's response: the first column that it reads. A single one has ""."""
    if len(formulas) == 1:
        return [""]
    if not formulas or not all(isinstance(text, str) and "~" in text for text in formulas):
        raise InputError(
            'A list of formulas must hold one text for each response, as in ["pm10 ~ altitude", '
            f'"pm25 ~ 1"]; got {formulas!r:.80}.'
        )
    names, known = [], set(columns)
    for text in formulas:
        read = columns_read(text.partition("~")[0]) or [text.partition("~")[0].strip()]
        names.append(next((name for name in read if name in known), read[0]))
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two formulas have the response {repeated[0]!r}. Each response is named by its "
            "column, so give each a column of its own."
        )
    return names


def by_response(option: Any, names: Sequence[str], what: str, default: Any = None) -> list[Any]:
    """An option for each response, from one value for all or from a dict by name."""
    if not isinstance(option, Mapping):
        return [option] * len(names)
    if unknown := [name for name in option if name not in names]:
        have = f"The responses are {list(names)}." if names[0] else "The model has one response."
        raise InputError(f"{what} names {unknown[0]!r}, which is no response. {have}")
    return [option.get(name, default) for name in names]


def aligned(other: Panel, panel: Panel) -> Panel:
    """Another response's panel on the sites and times of `panel`, with gaps where it has none."""
    if len(new := panel.sites.difference(other.sites, sort=False)):
        other = other.with_sites(panel.site_table.loc[new])
    return other.on_times(panel.times)


def dotted(*words: str) -> str:
    """A parameter's name from the words that are not empty, such as "gain.pm10.sensor"."""
    return ".".join(filter(None, words))


class Responses:
    """r `panels` with the same T times and n sites. Column j n + i is response j at site i.

    Attributes
    ----------
    names
        Those of the responses. A single response has the name "".
    main
        The panel whose other columns the parts read. In a forecast, only it has their future.
    sources, source_names
        The kind of instrument at each site; and their names, which are none without `source`.
    """

    def __init__(
        self,
        panels: Mapping[str, Panel],
        main: int = 0,
        source: str | None = None,
        reference: Any = None,
    ) -> None:
        self.names, self.panels = tuple(panels), tuple(panels.values())
        self.main = first = self.panels[main]
        areas = None
        if first.coords is not None:
            areas = read_areas(first.site_table, first.coord_names, first.coords)
        is_point = np.ones(len(first.sites)) if areas is None else areas.is_point
        self.sources = Sources.read(first, source, reference, is_point)
        self.source_names = () if source is None else tuple(map(str, self.sources.names))

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def chosen(self, response: int | None) -> int:
        """The number of a response; for None, an InputError that asks the user to choose one."""
        if response is None:
            first = self.names[0]
            raise InputError(
                f"This model has the responses {list(self.names)}. Choose one, with "
                f"response={first!r} or with the results' for_response({first!r})."
            )
        return response

    def columns(self, response: int) -> slice:
        """The n columns of the response with this number."""
        sites = len(self.panels[0].sites)
        return slice(response * sites, (response + 1) * sites)

    @cached_property
    def endog(self) -> Array:
        """The responses, (T, r n)."""
        return np.hstack([panel.endog for panel in self.panels])

    @property
    def offset(self) -> Array:
        """The formulas' `offset` terms, (T, r n)."""
        return np.hstack([panel.offset for panel in self.panels])

    @cached_property
    def counts(self) -> Array:
        """The number of observations of each response by each source, (r, sources)."""
        by_site = [(~np.isnan(panel.endog)).sum(axis=0) for panel in self.panels]
        return np.asarray(by_site @ self.sources.indicators)

    def observed_by(self, responses: Sequence[str] | None, source: Any = None) -> Array:
        """Flags, (T, n), where any of these responses is observed by this source; None is any."""
        named = zip(self.names, self.panels, strict=True)
        panels = [p for name, p in named if responses is None or name in responses]
        flags = np.any([~np.isnan(panel.endog) for panel in panels or self.panels], axis=0)
        if source is not None and str(source) in self.source_names:
            flags &= self.sources.of_site == self.source_names.index(str(source))
        return np.asarray(flags)
