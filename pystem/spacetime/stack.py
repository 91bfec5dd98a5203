"""The panels of a model's responses side by side, with the offsets and gains of their sources."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.area_columns import read_areas
from pystem.data.checks import check_full_rank
from pystem.data.formula_text import columns_read
from pystem.data.panel import Panel
from pystem.data.sources import Sources
from pystem.errors import InputError
from pystem.families.base import IDENTITY, Family
from pystem.families.catalogue import FAMILIES, as_family
from pystem.parameters.layout import Block
from pystem.solvers.gains import GainSolver
from pystem.solvers.protocols import Design, Moments, Solver
from pystem.spacetime.observing import Observing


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
    start = int(other.times.positions(panel.times.labels(0))[0])
    same = start == 0 and len(other.times) == len(panel.times)
    return other if same else other.window(start, start + len(panel.times))


class Stack:
    """r `panels` with the same T times and n sites, as the r n columns that a solver sees.

    Column j n + i is response j at site i. The design holds each response's own covariates in turn,
    and then an indicator for each offset. A single response has the name "".

    Attributes
    ----------
    main
        The panel whose other columns the parts read. In a forecast, only it has their future.
    biased : (r, sources)
        Flags the pairs of a response and a source that have an offset, and with `gain` a gain.
    without_offset
        The other pairs, by name: for each response the first source that measures it, and those
        that do not. By default they are found from the data.
    observings
        How each response is observed. Theta ends with their parameters, or with the gains.
    """

    def __init__(
        self,
        panels: Mapping[str, Panel],
        family: Any = "gaussian",
        approximation: str = "ep",
        source: str | None = None,
        reference: Any = None,
        gain: str | None = None,
        without_offset: Sequence[Sequence[str]] | None = None,
        main: int = 0,
    ) -> None:
        if not isinstance(gain, str | None) or gain not in (None, "estimate"):
            raise InputError(
                f'gain must be "estimate" or None; got {gain!r:.60}. For a known gain, pass '
                '"estimate" and hold gain.<source> with fix_params.'
            )
        if gain is not None and source is None:
            raise InputError("A gain belongs to a kind of instrument, so it needs source too.")
        self.names, self.panels, self._gain = tuple(panels), tuple(panels.values()), gain
        self.main = first = self.panels[main]
        assert first.coords is not None
        areas = read_areas(first.site_table, first.coord_names, first.coords)
        is_point = np.ones(len(first.sites)) if areas is None else areas.is_point
        self.sources = Sources.read(first, source, reference, is_point)
        self.source_names = () if source is None else tuple(map(str, self.sources.names))
        if without_offset is None:
            measured = self.counts > 0
            measured |= ~measured.any(axis=1, keepdims=True)  # Blank data serve for simulation.
            plain = ~measured | (measured.cumsum(axis=1) == 1)
            without_offset = [[str(name) for name in self.sources.names[row]] for row in plain]
        self.without_offset = without_offset
        labels = self.sources.names.astype(str)
        self.biased = np.array([~labels.isin(names) for names in without_offset])
        families = by_response(family, self.names, "family", "gaussian")
        gaussian = all(as_family(each, FAMILIES).quadratic for each in families)
        if gain and (not gaussian or any("below_limit" in panel.extras for panel in self.panels)):
            raise InputError(
                "A gain is for Gaussian data without detection limits. Under a logarithmic link, "
                "a source's offset already is a factor: leave gain out."
            )
        self.observings = [
            Observing.read(self._evened(j), each, approximation) for j, each in enumerate(families)
        ]
        self.approximation = next(filter(None, (o.approximation for o in self.observings)), None)
        plain = any(each.approximation is None for each in self.observings)
        if plain and self.approximation is not None and self.approximation.needs_derivatives:
            raise InputError('A Gaussian response beside other families needs approximation="ep".')

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("endog", "exog")}

    def chosen(self, response: int | None) -> int:
        """The number of a response, which the user must have chosen."""
        if response is None:
            first = self.names[0]
            raise InputError(
                f"This model has the responses {list(self.names)}. Choose one, with "
                f"response={first!r} or with the results' for_response({first!r})."
            )
        return response

    def columns(self, response: int) -> slice:
        """A response's columns."""
        sites = len(self.panels[0].sites)
        return slice(response * sites, (response + 1) * sites)

    # The data

    @cached_property
    def endog(self) -> Array:
        """The responses, (T, r n)."""
        return np.hstack([panel.endog for panel in self.panels])

    @property
    def values(self) -> Array:
        """What the solver of `around` conditions on, (T, r n)."""
        return self.endog if self.approximation or self.gain_names else self.endog - self.offset

    @property
    def offset(self) -> Array:
        """The formulas' `offset` terms, (T, r n)."""
        return np.hstack([panel.offset for panel in self.panels])

    @cached_property
    def exog(self) -> Array:
        """The design, (T, r n, k)."""
        own = [self.design(j, p.exog, self.sources.of_site) for j, p in enumerate(self.panels)]
        return own[0] if len(own) == 1 else np.hstack(own)

    def design(self, response: int, exog: Array, source: Array) -> Array:
        """A response's covariates (..., m, its k) at places with these sources, in the design."""
        if len(self.panels) == 1 and not self.biased.any():
            return exog
        design = np.zeros((*exog.shape[:-1], len(self.exog_names)))
        design[..., self._coefficients[response]] = exog
        pair = self.pairs[response, source]
        design[..., np.flatnonzero(pair >= 0), self._coefficients[-1].stop + pair[pair >= 0]] = 1
        return design

    @cached_property
    def counts(self) -> Array:
        """The number of observations of each response by each source, (r, sources)."""
        by_site = [(~np.isnan(panel.endog)).sum(axis=0) for panel in self.panels]
        return np.asarray(by_site @ self.sources.indicators)

    def observed_by(self, responses: Sequence[str] | None, source: Any = None) -> Array:
        """Flags, (T, n), where any of these responses is observed by this source; None is any."""
        panels = [p for name, p in self._items if responses is None or name in responses]
        flags = np.any([~np.isnan(panel.endog) for panel in panels or self.panels], axis=0)
        if source is not None and str(source) in self.source_names:
            flags &= self.sources.of_site == self.source_names.index(str(source))
        return np.asarray(flags)

    # The likelihood

    def around(self, solver: Solver, design: Design, start: Mapping[str, Any] | None) -> Solver:
        """The solver for these data, from that for Gaussian ones without gains."""
        if count := len(self.gain_names):
            if not solver.exact:
                raise InputError(
                    "A gain needs an exact solver. Leave solver out; or estimate the gain on a "
                    "part of the network, divide that source's readings by it, and leave gain out."
                )
            groups = self.pairs[:, self.sources.of_site].ravel()
            return GainSolver(solver, design, groups, count, self.offset)
        if self.approximation is None:
            return solver
        pairs = zip(self.observings, self.panels, strict=True)
        sizes = np.hstack([observing.sizes(panel) for observing, panel in pairs])
        below = np.hstack([panel.below_limit for panel in self.panels])
        families = [observing.family for observing in self.observings]
        known = sizes, self.offset, below, design.points.response
        return self.approximation(solver, families, design.observed, *known).starting_from(start)

    def left_out(self, posterior: Any, theta: Array, response: int) -> Moments:
        """A response's linear predictor in each observed cell, given all the other cells."""
        seen = ~np.isnan(self.endog)
        own = np.nonzero(seen)[1] // len(self.panels[0].sites) == response
        if self.approximation is not None:
            return Moments(*(each[own] for each in posterior.cavity))
        gains = np.broadcast_to(self.gains(theta)[:, self.sources.of_site].ravel(), seen.shape)[
            seen
        ]
        variance = 1 / posterior.precisions[seen]
        mean = self.endog[seen] - gains * posterior.weights[seen] * variance
        return Moments(mean[own], (gains**2 * variance)[own])

    # Parameters

    @cached_property
    def exog_names(self) -> tuple[str, ...]:
        """The names of β."""
        own = (_name(name, column) for name, panel in self._items for column in panel.exog_names)
        return (*own, *self._pair_names("offset"))

    @cached_property
    def pairs(self) -> Array:
        """The number of each pair that is `biased`, (r, sources); -1 for the others."""
        return np.where(self.biased, self.biased.cumsum().reshape(self.biased.shape) - 1, -1)

    @property
    def gain_names(self) -> tuple[str, ...]:
        """The names of the gains, with which theta ends."""
        return () if self._gain is None else self._pair_names("gain")

    def gains(self, theta: Array) -> Array:
        """The gain of each response and source, (r, sources)."""
        gains = np.ones(self.biased.shape)
        if self.gain_names:
            gains[self.biased] = theta[-len(self.gain_names) :]
        return gains

    def family(self, theta: Array, response: int) -> Family | None:
        """A response's family at the parameters that end `theta`; None if it is Gaussian."""
        later = sum(len(each.family.kinds) for each in self.observings[response + 1 :])
        return self.observings[response].at(theta[: len(theta) - later])

    def blocks(self, first: int) -> tuple[list[Block], Array]:
        """Those of the entries that end theta from `first` on, and their starting values."""
        blocks: list[Block] = []
        for name, observing in zip(self.names, self.observings, strict=True):
            own = observing.blocks(first + len(blocks))
            blocks += [replace(block, names=(_name(name, *block.names),)) for block in own]
        gains = self._rough_gains[self.biased][: len(self.gain_names)]
        blocks.append(
            Block("theta", "positive", self.gain_names, (first + np.arange(len(gains)),), gains)
        )
        return blocks, np.concatenate([*(each.family.values for each in self.observings), gains])

    def held_without_data(self) -> dict[str, float]:
        """Neutral values for the offsets and gains of the sources that have no observation."""
        unseen = self.counts[self.biased] == 0
        held = [(self._pair_names("offset"), 0.0), (self.gain_names, 1.0)]
        return {n: v for names, v in held for n, no in zip(names, unseen, strict=False) if no}

    def check_full_rank(self, free: Array) -> None:
        """Refuse the entries of β flagged in `free` if the data cannot tell them apart."""
        for name in compress(self.names, self.counts.sum(axis=1) == 0):
            raise InputError(f"The response {name!r} has no value. Leave its formula out.")
        names = tuple(np.array(self.exog_names, object)[free])
        exog = self.exog if free.all() else self.exog[:, :, free]
        check_full_rank(replace(self.panels[0], endog=self.endog, exog=exog, exog_names=names))

    # Starting values

    @property
    def beta(self) -> Array:
        """That of the regressions without parts."""
        pairs = zip(self.observings, self.panels, strict=True)
        own, offsets = zip(*(np.split(o.beta, [len(p.exog_names)]) for o, p in pairs), strict=True)
        return np.concatenate([*own, np.concatenate(offsets) * self._rough_gains[self.biased]])

    def correlations(self) -> Array:
        """Those of the regressions' residuals, (r, r), shrunk; 0 where no cell has both."""
        errors, seen = np.zeros((2, len(self.panels), self.panels[0].endog.size))
        for j, observing in enumerate(self.observings if len(self.panels) > 1 else ()):
            if observing.family.link == IDENTITY:
                panel = self._evened(j)
                residuals = (panel.endog - panel.offset - panel.exog @ observing.beta).ravel()
                errors[j], seen[j] = np.nan_to_num(residuals), ~np.isnan(residuals)
        squares = errors**2 @ seen.T
        matrix = errors @ errors.T / np.maximum(np.sqrt(squares * squares.T), 1e-300)
        np.fill_diagonal(matrix, 0.0)
        # Pairs from different cells need not make a correlation matrix.
        return np.asarray(
            np.eye(len(matrix)) + 0.9 * matrix / max(1, -np.linalg.eigvalsh(matrix)[0])
        )

    @cached_property
    def _rough_gains(self) -> Array:
        """The spread of each source's values over that of the reference's, (r, sources)."""
        spreads = np.zeros(self.biased.shape)
        for j, source in np.argwhere(self.counts > 1) if self.gain_names else ():
            spreads[j, source] = np.nanstd(self.panels[j].endog[:, self.sources.of_site == source])
        anchors = np.where(self.biased, 0, spreads).max(axis=1, keepdims=True)
        known = self.biased & (spreads > 0) & (anchors > 0)
        return np.asarray(np.divide(spreads, anchors, out=np.ones(known.shape), where=known))

    def _evened(self, response: int) -> Panel:
        """A response's panel without its rough gains, and with its offsets as covariates."""
        panel, own = self.panels[response], self.sources.indicators[:, self.biased[response]]
        if not own.size:
            return panel
        exog = np.dstack([panel.exog, np.broadcast_to(own, (len(panel.times), *own.shape))])
        gains = self._rough_gains[response, self.sources.of_site]
        return replace(panel, endog=panel.endog / gains, exog=exog)

    @property
    def _items(self) -> list[tuple[str, Panel]]:
        return list(zip(self.names, self.panels, strict=True))

    @cached_property
    def _coefficients(self) -> list[slice]:
        ends = np.cumsum([0, *(len(panel.exog_names) for panel in self.panels)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def _pair_names(self, word: str) -> tuple[str, ...]:
        pairs = np.argwhere(self.biased)
        return tuple(_name(word, self.names[j], self.source_names[source]) for j, source in pairs)


def _name(*words: str) -> str:
    return ".".join(filter(None, words))
