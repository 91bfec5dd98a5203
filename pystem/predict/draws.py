"""Conditional simulation: joint draws given the data, and intervals for any figure of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.errors import InputError, require_memory
from pystem.fit.specification import Fit
from pystem.predict.earlier import reaching_back
from pystem.predict.histories import Histories, numbers_per_draw, shares
from pystem.predict.kriging import scale_of, warn_of_geometric_means
from pystem.predict.plausibility import check_means
from pystem.predict.scales import check_reach
from pystem.predict.tables import FIGURES, described, period_of, require_free

# Numbers per temporary array in a batch of draws.
_BATCH = 2**22
# The mean of fewer draws may lie far out by chance.
_ENOUGH = 30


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
        require_free(table.columns, FIGURES)
        table["mean"] = figures.mean(axis=0)
        table["mean_se"] = figures.std(axis=0, ddof=1) if len(figures) > 1 else np.nan
        # Limits are values that occurred, so those of a count are whole.
        limits = np.quantile(figures, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
        table["mean_ci_lower"], table["mean_ci_upper"] = limits
        if exceed is not None:
            table["exceedance"] = np.heaviside(figures - exceed, 0.0).mean(axis=0)
        table.attrs = self.places.attrs | {
            "response": name,
            "period": period_of(self.times),
            "exceed": None if exceed is None else float(exceed),
        }
        return table


@reaching_back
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
    wanted = Histories.read(fit, newdata, times, report, kind)
    warn_of_geometric_means(wanted.places, report)
    cells, every = wanted.sizes.size, np.arange(len(wanted))
    require_memory(
        (count + 10.0) * cells,
        f"A simulation with {count:,} draws of {cells:,} values",
        "Ask for fewer draws, places or times at once, or use aggregate, which keeps no draws.",
    )
    values, step = np.empty((count, *wanted.sizes.shape)), max(1, _BATCH // cells)
    most, stop = max(1, _BATCH // numbers_per_draw(fit, wanted.times)), int(wanted.times[-1]) + 1
    longer = fit.padded_to(stop)
    for params, share in shares(replicates, count, most):
        source = longer if params is None else fit.at_replicate(params).padded_to(stop)
        with source.computing():
            sample = source.predictor.sample(wanted.times, len(share), rng)
            draw = wanted.drawn(sample, scale_of(source, scale, kind), every, rng, joint=True)
        for start in range(0, len(share), step):
            values[share[start : start + step]] = draw(slice(start, start + step))
    if wanted.absent is not None:
        values[:, wanted.absent] = np.nan
    if count >= _ENOUGH:
        mean = values.mean(axis=0)
        check_means(fit, report, mean, np.zeros(mean.shape), wanted.sizes)
    places = described(wanted.labels, panel, report, None, fit.spec.distance, newdata)
    return ConditionalSimulation(values, panel.times.labels(wanted.times), places)
