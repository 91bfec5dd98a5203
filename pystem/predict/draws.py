"""Conditional simulation: joint draws given the data, and intervals for any figure of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.data.panel import Panel
from pystem.data.requests import Grid, Request, covariates
from pystem.errors import InputError, require_memory, warn
from pystem.fit.specification import Fit
from pystem.predict.kriging import scale_of
from pystem.predict.scales import Scale, check_reach
from pystem.predict.tables import cell_labels, described

# Numbers per temporary array in a batch of draws.
_BATCH = 2**22


class ConditionalSimulation:
    """Equally likely histories, given the data. Get one from the results' `simulate_conditional`.

    Each summary is a table with one row per place and the columns of `krige`, so it can be mapped.
    Its interval holds the percentiles of the draws.

    Attributes
    ----------
    values : (draws, times, places)
        NaN where a long `newdata` has no row, or a site's covariates are unknown.
    times : Index
        In ascending order.
    places : DataFrame
        The columns that identify each place.
    """

    def __init__(self, values: Array, times: pd.Index, places: pd.DataFrame) -> None:
        self.values, self.times, self.places = values, times, places

    def __repr__(self) -> str:
        return "<ConditionalSimulation: {:,} draws of {:,} times at {:,} places>".format(
            *self.values.shape
        )

    def time_mean(self, *, alpha: float = 0.05, exceed: float | None = None) -> pd.DataFrame:
        """Each place's mean over the times. `exceed` adds its probability of lying above that."""
        known = self._known_times()
        name = f"mean {self.places.attrs['response']}"
        return self._table(lambda draw: np.nansum(draw, axis=0) / known, name, alpha, exceed)

    def count_above(
        self, limit: float, *, alpha: float = 0.05, exceed: float | None = None
    ) -> pd.DataFrame:
        """Each place's number of times above `limit`. `exceed` adds the chance of more."""
        check_limit(np.nan if limit is None else limit, "limit")
        check_reach(limit, self.values[0], self.places.attrs["response"])
        none_known = 0 * self._known_times()
        name = f"times with {self.places.attrs['response']} > {limit:g}"
        return self._table(
            lambda draw: (draw > limit).sum(axis=0) + none_known, name, alpha, exceed
        )

    def summarize(
        self, statistic: Callable[[Array], Any], *, alpha: float = 0.05, exceed: float | None = None
    ) -> pd.DataFrame:
        """Any figure of one history, (times, places), such as ``lambda x: x.max(axis=0)``.

        `statistic` gives one value for each place, or a single one for the whole region.
        """
        if not callable(statistic):
            raise InputError(f"statistic must be a function of an array; got {statistic!r:.60}.")
        return self._table(
            statistic, f"statistic of {self.places.attrs['response']}", alpha, exceed
        )

    def _known_times(self) -> Array:
        known = (~np.isnan(self.values[0])).sum(axis=0)
        return np.where(known > 0, known, np.nan)

    def _table(
        self, statistic: Callable[[Array], Any], name: str, alpha: float, exceed: float | None
    ) -> pd.DataFrame:
        check_alpha(alpha)
        check_limit(exceed)
        figures = np.array([statistic(draw.copy()) for draw in self.values], dtype=float)
        if figures.shape[1:] not in ((), (len(self.places),)):
            raise InputError(
                f"statistic must give one number, or one for each of the {len(self.places):,} "
                f"places; got shape {figures.shape[1:]}. For anything else, use `values`."
            )
        table = self.places.copy() if figures.ndim == 2 else pd.DataFrame(index=[0])
        table["mean"] = figures.mean(axis=0)
        table["mean_se"] = figures.std(axis=0, ddof=1) if len(figures) > 1 else np.nan
        # Limits are values that occurred, so those of a count are whole.
        limits = np.quantile(figures, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
        table["mean_ci_lower"], table["mean_ci_upper"] = limits
        if exceed is not None:
            table["exceedance"] = np.heaviside(figures - exceed, 0.0).mean(axis=0)
        table.attrs = self.places.attrs | {
            "response": name,
            "exceed": None if exceed is None else float(exceed),
        }
        return table


@dataclass(frozen=True)
class Histories:
    """What is to be drawn: a `grid` with ascending times, and the `labels` of its places.

    `sizes`, (times, m), are the exposures or trials. `absent` flags the cells for which a long
    table has no row.
    """

    grid: Grid
    labels: pd.DataFrame
    sizes: Array
    absent: Array

    @classmethod
    def read(cls, fit: Fit[Any], newdata: Any, times: Any, scale: Scale) -> "Histories":
        """Places as `krige` takes them; the model's own sites if `newdata` is None."""
        panel = fit.panel
        if newdata is None:
            times = np.unique(panel.times.select(times))
            _require_some(len(times))
            labels = cell_labels(panel.window(0, 1)).drop(columns=panel.time_name)
            sizes = scale.site_sizes(panel.window(0, times[-1] + 1))[times]
            return cls(Grid(times), labels, sizes, np.zeros(sizes.shape, bool))
        request = Request.read(newdata, times, panel)
        _require_some(request.size)
        if request.paired:
            numbers = request.place_numbers(panel, fit.spec.place_columns)
            return cls._of_rows(request, numbers, panel, scale)
        places, times = request.places, np.unique(request.times)
        shape = (len(times), len(places))
        sizes = np.broadcast_to(scale.requested_sizes(request, panel)[: len(places)], shape)
        grid = Grid(times, places, covariates(places, times, panel))
        return cls(grid, places.labels(panel), sizes, np.zeros(shape, bool))

    @classmethod
    def _of_rows(cls, request: Request, column: Array, panel: Panel, scale: Scale) -> "Histories":
        times, row = np.unique(request.times, return_inverse=True)
        first, cells = np.unique(column, return_index=True)[1], (row, column)
        if (repeated := pd.Index(row * len(first) + column).duplicated()).any():
            raise InputError(
                f"Row {request.places.table.index[repeated.argmax()]} of newdata repeats the place "
                "and time of an earlier one. Give each place once for each time."
            )
        shape = (len(times), len(first))
        require_memory(
            np.prod(shape, dtype=float) * (3 + len(panel.exog_names)),
            f"A grid of {shape[0]:,} times by {shape[1]:,} places",
            "Simulate fewer places or times at once.",
        )
        exog, sizes = np.zeros((*shape, len(panel.exog_names))), np.full(shape, np.nan)
        exog[cells] = panel.new_covariates(request.places.table, request.times)
        sizes[cells] = scale.requested_sizes(request, panel)
        labels = request.places.labels(panel).iloc[first].reset_index(drop=True)
        rows = np.full(shape, -1)
        rows[cells] = np.arange(request.size)
        grid = Grid(times, request.places.take(first), exog, request.places.table, rows)
        return cls(grid, labels, sizes, rows < 0)


def simulate_conditional(
    fit: Fit[Any],
    newdata: Any,
    times: Any,
    count: int,
    kind: str,
    scale: str,
    rng: np.random.Generator,
    replicates: Array | None = None,
) -> ConditionalSimulation:
    """What the results' `simulate_conditional` returns. `replicates` are parameter vectors."""
    panel, report = fit.panel, scale_of(fit, scale, kind)
    wanted = Histories.read(fit, newdata, times, report)
    grid, cells, stop = wanted.grid, wanted.sizes.size, int(wanted.grid.times[-1]) + 1
    require_memory(
        (count + 10.0) * cells,
        f"A simulation with {count:,} draws of {cells:,} values",
        "Ask for fewer draws, places or times at once.",
    )
    values = np.empty((count, *wanted.sizes.shape))
    per_draw = max(len(panel.times), stop - 1) * max(len(panel.sites), len(fit.spec.state_names))
    batch = max(1, _BATCH // max(cells, per_draw))
    for source, share in shares(fit, replicates, values):
        longer, own = source.through(stop), scale_of(source, scale, kind)
        with longer.computing():
            sampler = longer.predictor.sampler(grid, report.kind)
        for part in np.split(share, range(batch, len(share), batch)):
            part[:] = own.draw(sampler(len(part), rng), wanted.sizes, rng)
    values[:, wanted.absent] = np.nan
    if newdata is None and kind == "observation":
        data = report.data(panel.window(0, stop))[grid.times]
        np.copyto(values, data, where=~np.isnan(data))
    if newdata is None and (unknown := np.isnan(values[0])).any():
        warn(
            f"{unknown.sum():,} cell(s) stay NaN, because their covariates or sizes are unknown. "
            "Pass a table of them as newdata."
        )
    places = described(wanted.labels, panel, report, None, fit.spec.distance, newdata)
    return ConditionalSimulation(values, panel.times.labels(grid.times), places)


def shares(
    fit: Fit[Any], replicates: Array | None, draws: Array
) -> Iterator[tuple[Fit[Any], Array]]:
    """The fit at each replicate's parameters, with the view of `draws` that it is to fill."""
    if replicates is None:
        yield fit, draws
        return
    for first, params in enumerate(replicates[: len(draws)]):
        yield fit.variant(params), draws[first :: len(replicates)]


def _require_some(cells: int) -> None:
    if not cells:
        raise InputError("There is nothing to simulate. Give at least one place and one time.")
