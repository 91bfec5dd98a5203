"""Conditional simulation as the user sees it: possible histories, and intervals from them."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_generator, check_alpha, check_limit
from pystem.errors import InputError, require_memory, warn
from pystem.models.prediction.conditional_targets import Grid, Sampler
from pystem.models.prediction.krige import checked_bootstrap, described
from pystem.predict.scales import Scale, check_reach

if TYPE_CHECKING:
    from pystem.models.assessment.bootstrap import BootstrapResults
    from pystem.models.core.results import PanelResults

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


def simulate_conditional(
    results: "PanelResults[Any]",
    newdata: Any = None,
    draws: int = 200,
    *,
    times: Any = None,
    kind: str = "signal",
    scale: str = "fitted",
    bootstrap: "BootstrapResults | None" = None,
    rng: Seed = None,
) -> ConditionalSimulation:
    """Draw whole histories at once, jointly over places and times, given all the data.

    Each cell has the distribution that `krige` gives. Together they give the distribution of
    anything else, such as a yearly mean or the number of days above a limit.

    Parameters
    ----------
    newdata : DataFrame, optional
        Places, as in `krige`. By default the model's own sites, as in `fill_gaps`: with
        ``kind="observation"``, observed cells then keep their values.
    draws : int
    times, kind, scale
        As in `krige`.
    bootstrap : BootstrapResults, optional
        Share the draws among its replicates' parameters, to include their uncertainty.
    rng : int or Generator, optional
    """
    count, random = as_count(draws, "draws", 1), as_generator(rng)
    panel, report = (
        results.model._panel,
        Scale.of(
            results.model._panel, *results.model._count_family(results.parameters), scale, kind
        ),
    )
    grid = Grid.read(newdata, times, results.model, report)
    cells = grid.sizes.size
    require_memory(
        (count + 10.0) * cells,
        f"A simulation with {count:,} draws of {cells:,} values",
        "Ask for fewer draws, places or times at once.",
    )
    values = np.empty((count, *grid.sizes.shape))
    per_draw = max(results.nobs, grid.times[-1]) * max(len(panel.sites), results.model.k_states)
    batch = max(1, _BATCH // max(cells, per_draw))
    for source, share in _shares(results, bootstrap, values):
        sampler, own = (
            Sampler(source, grid, report.kind),
            Scale.of(
                source.model._panel, *source.model._count_family(source.parameters), scale, kind
            ),
        )
        for part in np.split(share, range(batch, len(share), batch)):
            part[:] = own.draw(sampler.draw(len(part), random), grid.sizes, random)
    values[:, grid.absent] = np.nan
    if newdata is None and kind == "observation":
        data = report.data(panel.window(0, grid.times[-1] + 1))[grid.times]
        np.copyto(values, data, where=~np.isnan(data))
    if newdata is None and (unknown := np.isnan(values[0])).any():
        warn(
            f"{unknown.sum():,} cell(s) stay NaN, because their covariates or sizes are unknown. "
            "Pass a table of them as newdata."
        )
    places = described(grid.labels, panel, report)
    return ConditionalSimulation(values, panel.times.labels(grid.times), places)


def _shares(
    results: "PanelResults[Any]", bootstrap: Any, values: Array
) -> Iterator[tuple["PanelResults[Any]", Array]]:
    """Each set of parameters, with the view of `values` that it is to fill."""
    if bootstrap is None:
        return iter([(results, values)])
    variants, count = checked_bootstrap(bootstrap)._variants(results), len(bootstrap._vectors)
    shares = [values[first::count] for first in range(min(count, len(values)))]
    return ((next(variants), share) for share in shares)
