"""The offsets and gains by which other kinds of instrument differ from the reference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.parts.process import Parameters
from pystem.solvers.gains import GainSolver
from pystem.solvers.protocols import Design, Solver
from pystem.spacetime.option import ModelOption
from pystem.spacetime.responses import Responses, dotted


class Instruments(ModelOption):
    """The options `source`, `reference` and `gain`: a source reads offset + gain · signal.

    Attributes
    ----------
    biased : (r, sources)
        Flags the pairs of a response and a source that have an offset, and with `gain` a gain.
    pairs : (r, sources)
        The number of each such pair; -1 for the others.
    offset_names, gain_names
        The parameters' names, by pair. The offsets end β.
    """

    def __init__(self, responses: Responses, gain: str | None, learned: Mapping[str, Any]) -> None:
        if not isinstance(gain, str | None) or gain not in (None, "estimate"):
            raise InputError(
                f'gain must be "estimate" or None; got {gain!r:.60}. For a known gain, pass '
                '"estimate" and hold gain.<source> with fix_params.'
            )
        if gain is not None and not responses.source_names:
            raise InputError("A gain belongs to a kind of instrument, so it needs source too.")
        self.responses, self._gain, names = responses, gain, responses.sources.names
        # For each response: the first source that measures it, and those that do not.
        if (without_offset := learned.get("without_offset")) is None:
            measured = responses.counts > 0
            measured |= ~measured.any(axis=1, keepdims=True)  # Blank data serve for simulation.
            plain = ~measured | (measured.cumsum(axis=1) == 1)
            without_offset = [[str(name) for name in names[row]] for row in plain]
        self._without_offset = without_offset
        self.biased = biased = np.array([~names.astype(str).isin(own) for own in without_offset])
        self.pairs = np.where(biased, biased.cumsum().reshape(biased.shape) - 1, -1)
        words = [(responses.names[j], responses.source_names[i]) for j, i in np.argwhere(biased)]
        self.offset_names = tuple(dotted("offset", *pair) for pair in words)
        self.gain_names = tuple(dotted("gain", *pair) for pair in words if gain)

    @property
    def keywords(self) -> dict[str, Any]:
        if not self.responses.source_names:
            return {}
        column, names = self.responses.sources.column, self.responses.sources.names
        return {"source": column, "reference": names.tolist()[0], "gain": self._gain}

    @property
    def learned(self) -> dict[str, Any]:
        return {"without_offset": self._without_offset}

    @property
    def parameters(self) -> Sequence[Parameters]:
        gains = self.rough_gains[self.biased][: len(self.gain_names)]
        return [Parameters(self.gain_names, "positive", gains, gains)]

    def wrap(self, solver: Solver, design: Design, learned: Mapping[str, Any]) -> Solver:
        if not self.gain_names:
            return solver
        if not solver.exact:
            raise InputError(
                "A gain needs an exact solver. Leave solver out; or estimate the gain on a "
                "part of the network, divide that source's readings by it, and leave gain out."
            )
        groups = self.pairs[:, self.responses.sources.of_site].ravel()
        return GainSolver(solver, design, groups, len(self.gain_names), self.responses.offset)

    def held_in_folds(self) -> dict[str, float]:
        unseen = self.responses.counts[self.biased] == 0
        held = [(self.offset_names, 0.0), (self.gain_names, 1.0)]
        return {n: v for names, v in held for n, no in zip(names, unseen, strict=False) if no}

    def summary_rows(self) -> list[tuple[str, str]]:
        return [("Reference:", name) for name in self.responses.source_names[:1]]

    def gains(self, values: Array) -> Array:
        """The gain of each response and source, (r, sources), from the `parameters`' values."""
        gains = np.ones(self.biased.shape)
        if self.gain_names:
            gains[self.biased] = values
        return gains

    @cached_property
    def rough_gains(self) -> Array:
        """The spread of each source's values over that of the reference's, (r, sources)."""
        responses, spreads = self.responses, np.zeros(self.biased.shape)
        for j, i in np.argwhere(responses.counts > 1) if self.gain_names else ():
            spreads[j, i] = np.nanstd(responses.panels[j].endog[:, responses.sources.of_site == i])
        anchors = np.where(self.biased, 0, spreads).max(axis=1, keepdims=True)
        known = self.biased & (spreads > 0) & (anchors > 0)
        return np.asarray(np.divide(spreads, anchors, out=np.ones(known.shape), where=known))

    def roughly_calibrated(self, response: int) -> Panel:
        """A response's panel over its `rough_gains`, with a covariate for each of its offsets."""
        panel, sources = self.responses.panels[response], self.responses.sources
        if not (own := sources.indicators[:, self.biased[response]]).size:
            return panel
        exog = np.dstack([panel.exog, np.broadcast_to(own, (len(panel.times), *own.shape))])
        gains = self.rough_gains[response, sources.of_site]
        return replace(panel, endog=panel.endog / gains, exog=exog)
