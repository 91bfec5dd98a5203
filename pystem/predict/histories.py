"""The places and times at which a fit is to be drawn, and its draws there on a reported scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.censoring import censoring
from pystem.data.known import site_numbers
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.requests import Grid, Request, covariates, is_static
from pystem.errors import InputError, require_memory, warn
from pystem.fit.predictor import Draws
from pystem.fit.specification import Fit
from pystem.predict.kriging import read_request
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels
from pystem.predict.unknown import UnknownInputs

# A censored value that stays on the wrong side after so many draws is put at its limit.
_TRIES = 30


@dataclass(frozen=True, eq=False)
class Histories:
    """K ascending time positions at m places, which `labels` identify.

    Attributes
    ----------
    places
        None for the model's own sites.
    table
        The user's rows, or those of the sites' table.
    rows : (K, m) or (1, m)
        The row of `table` behind each cell. An absent cell has another row of its place.
    sizes : (K, m)
        The exposures or trials.
    exog : (rows of `table`, k)
        None if the covariates are the sites' own, or must be computed for each time.
    absent : (K, m)
        Flags the cells without a row in a long table, or without covariates; None if all have them.
    kept : (K, m)
        Observations that stand in place of draws, and NaN elsewhere.
    limits : (2, K, m)
        The limits above and below which censored values are known to lie, and else infinities.
    """

    panel: Panel
    times: Array
    labels: pd.DataFrame
    places: Places | None
    table: pd.DataFrame
    rows: Array
    sizes: Array
    exog: Array | None = None
    absent: Array | None = None
    kept: Array | None = None
    limits: Array | None = None

    @classmethod
    def read(
        cls,
        fit: Fit[Any],
        newdata: Any,
        times: Any,
        scale: Scale,
        kind: str,
        apart: tuple[str, ...] = (),
    ) -> "Histories":
        """Places as `krige` takes them; the model's own sites if `newdata` is None.

        Rows of a long table that differ in a column of `apart` belong to different places.
        """
        panel = fit.panel
        if newdata is None:
            return cls._of_sites(fit, np.unique(panel.times.select(times)), scale, kind)
        request = read_request(fit, newdata, times)
        _require_some(request.size)
        if request.paired:
            numbers = request.place_numbers(panel, [*fit.spec.prediction.place_columns, *apart])
            return cls._of_rows(request, numbers, panel, scale)
        places, times = request.places, np.unique(request.times)
        # Only a fitted site's exposure or trials can change in time.
        asked = times if (site_numbers(places.table, panel) >= 0).any() else times[:1]
        sizes = scale.requested_sizes(Request(places, asked, False), panel).reshape(len(asked), -1)
        sizes = np.broadcast_to(sizes, (len(times), len(places)))
        exog = covariates(places, times, panel) if is_static(places, panel) else None
        rows = np.arange(len(places))[None]
        return cls(panel, times, places.labels(panel), places, places.table, rows, sizes, exog)

    @classmethod
    def _of_sites(cls, fit: Fit[Any], times: Array, scale: Scale, kind: str) -> "Histories":
        _require_some(len(times))
        longer = fit.padded_to(int(times[-1]) + 1)
        panel, unknown = longer.panel, UnknownInputs.of(longer, scale)
        labels = cell_labels(panel.window(0, 1)).drop(columns=panel.time_name)
        table = labels.assign(**{k: v.array for k, v in panel.site_table.items()})
        sizes, rows = scale.site_sizes(panel)[times], np.arange(len(labels))[None]
        lacking = unknown.cells() & np.isin(np.arange(len(panel.times)), times)[:, None]
        if (absent := lacking[times]).any():
            warn(
                f"{absent.sum():,} cell(s) have no draws, and count in no figure, because "
                f"{unknown.describe(lacking)}. Pass a table of all cells as newdata."
            )
        found = cls(fit.panel, times, labels, None, table, rows, sizes)
        if kind == "observation":
            data, sides = scale.data(panel)[times], censoring(panel)[times]
            limits = np.array([np.where(sides == side, data, -side * np.inf) for side in (1, -1)])
            found = replace(found, kept=np.where(sides, np.nan, data), limits=limits)
        return replace(found, absent=absent) if absent.any() else found

    @classmethod
    def _of_rows(cls, request: Request, column: Array, panel: Panel, scale: Scale) -> "Histories":
        times, row = np.unique(request.times, return_inverse=True)
        first, table = np.unique(column, return_index=True)[1], request.places.table
        if (repeated := pd.Index(row * len(first) + column).duplicated()).any():
            raise InputError(
                f"Row {table.index[repeated.argmax()]} of newdata repeats the place and time of an "
                "earlier one. Give each place once for each time."
            )
        require_memory(
            3.0 * len(times) * len(first),
            f"A grid of {len(times):,} times by {len(first):,} places",
            "Ask for fewer places or times at once.",
        )
        rows, absent = np.tile(first, (len(times), 1)), np.ones((len(times), len(first)), bool)
        rows[row, column], absent[row, column] = np.arange(request.size), False
        places = request.places.take(first)
        labels = places.labels(panel).reset_index(drop=True)
        sizes = scale.requested_sizes(request, panel)[rows]
        exog, flags = panel.new_covariates(table, request.times), absent if absent.any() else None
        return cls(panel, times, labels, places, table, rows, sizes, exog, flags)

    def __len__(self) -> int:
        return len(self.labels)

    def drawn(
        self, sample: Draws, scale: Scale, columns: Array, rng: np.random.Generator, joint: bool
    ) -> Callable[[slice], Array]:
        """A function that gives some of the sample's draws, (draws, K, len(columns)), on a scale.

        For `joint`, see `Draws.at`. What it gives in absent cells has no meaning.
        """
        linear = sample.at(self.grid(columns), scale.kind, rng, joint=joint)
        sizes = self.sizes[:, columns]

        def draw(some: slice) -> Array:
            values = linear(some) if self.places is not None else linear(some)[:, :, columns]
            if joint or scale.family is None:
                return scale.draw(values, sizes, rng)
            seed, reported = rng.integers(2**63), np.empty(values.shape[:3])
            for place in range(len(columns)):
                own = np.random.default_rng(seed)
                reported[..., place] = scale.draw(values[:, :, place], sizes[:, place], own)
            return reported

        if self.kept is None or self.limits is None:
            return draw
        kept, (low, high) = self.kept[:, columns], self.limits[..., columns]

        def as_observed(some: slice) -> Array:
            values = draw(some)
            # A further call has the same signal, and new measurement errors.
            for _ in range(_TRIES):
                if not (wrong := (values < low) | (values > high)).any():
                    break
                values[wrong] = draw(some)[wrong]
            return np.where(np.isnan(kept), values.clip(low, high), kept)

        return as_observed

    def grid(self, columns: Array) -> Grid:
        """The times by some of the places; by all, if they are the model's own sites."""
        if self.places is None:
            return Grid(self.times)
        places, rows = self.places.take(columns), self.rows[:, columns]
        if self.exog is None:
            return Grid(self.times, places, covariates(places, self.times, self.panel))
        if len(rows) == 1:
            return Grid(self.times, places, self.exog[rows[0]])
        return Grid(self.times, places, self.exog[rows], self.table, rows)


def shares(replicates: Array | None, count: int, most: int) -> Iterator[tuple[Array | None, range]]:
    """`count` draws in batches of at most `most`, each with its replicate's parameters, if any."""
    sources: list[Array | None] = [None] if replicates is None else list(replicates[:count])
    for first, params in enumerate(sources):
        share = range(first, count, len(sources))
        for start in range(0, len(share), most):
            yield params, share[start : start + most]


def numbers_per_draw(fit: Fit[Any], times: Array) -> int:
    """About how many numbers one draw of a process at the fit's own sites takes."""
    length = max(len(fit.panel.times), int(times[-1]) + 1)
    sites = len(fit.panel.sites)
    if (
        fit.spec.description.solver_approximation
    ):  # Only some tiles' draws are held at a time, at the wanted times.
        length, sites = len(times), min(sites, 1500)
    return length * max(sites, fit.spec.prediction.state_size)


def _require_some(cells: int) -> None:
    if not cells:
        raise InputError("There is nothing to simulate. Give at least one place and one time.")
