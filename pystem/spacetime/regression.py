"""The design matrix of the regression: each response's covariates, then the sources' offsets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem._runtime import without_caches
from pystem.data.checks import check_full_rank
from pystem.errors import InputError
from pystem.spacetime.instruments import Instruments
from pystem.spacetime.responses import Responses, dotted


class Regression:
    """The term X β of r responses at T times and n sites. The k entries of β have `names`."""

    def __init__(self, responses: Responses, instruments: Instruments) -> None:
        self._responses, self._instruments = responses, instruments
        named = zip(responses.names, responses.panels, strict=True)
        own = (dotted(name, column) for name, panel in named for column in panel.exog_names)
        self.names = (*own, *instruments.offset_names)
        self._ends = np.cumsum([0, *(len(panel.exog_names) for panel in responses.panels)])

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached_property
    def exog(self) -> Array:
        """X, (T, r n, k)."""
        source = self._responses.sources.of_site
        own = [self.rows(j, panel.exog, source) for j, panel in enumerate(self._responses.panels)]
        return own[0] if len(own) == 1 else np.hstack(own)

    def rows(self, response: int, exog: Array, source: Array) -> Array:
        """X, (..., m, k), for a response's own covariates at m places with these sources, (m,)."""
        if len(self._responses.panels) == 1 and not self._instruments.offset_names:
            return exog
        rows = np.zeros((*exog.shape[:-1], len(self.names)))
        rows[..., slice(*self._ends[response : response + 2])] = exog
        pair = self._instruments.pairs[response, source]
        rows[..., np.flatnonzero(pair >= 0), self._ends[-1] + pair[pair >= 0]] = 1
        return rows

    def joined(self, coefficients: Sequence[Array]) -> Array:
        """β, (k,), from the `coefficients` of each response's `roughly_calibrated` panel."""
        pairs = zip(coefficients, np.diff(self._ends), strict=True)
        own, offsets = zip(*(np.split(beta, [count]) for beta, count in pairs), strict=True)
        gains = self._instruments.rough_gains[self._instruments.biased]
        return np.concatenate([*own, np.concatenate(offsets) * gains])

    def check_full_rank(self, free: Array) -> None:
        """Raise an InputError if the data cannot tell apart the entries of β flagged in `free`."""
        responses = self._responses
        for name in compress(responses.names, responses.counts.sum(axis=1) == 0):
            raise InputError(f"The response {name!r} has no value. Leave its formula out.")
        names = tuple(compress(self.names, free))
        exog = self.exog if free.all() else self.exog[:, :, free]
        panel = replace(responses.panels[0], endog=responses.endog, exog=exog, exog_names=names)
        check_full_rank(panel)
