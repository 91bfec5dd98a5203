"""The modelling quality indicator as the user sees it."""

import re
from typing import TYPE_CHECKING, Any

import pandas as pd

from pystem.assess import quality
from pystem.errors import InputError, warn
from pystem.plotting.quality import plot_means, plot_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRANSFORMED = re.compile(r"(?!(exp|expm1|square)\().*\b(log\w*|sqrt|boxcox)\(")
_YEAR = pd.Timedelta(days=366)


class QualityIndicator:
    """FAIRMODE's modelling quality indicator. Get one from a cross-validation's `mqi`.

    It is a technical check, and no proof of compliance with any law.

    Attributes
    ----------
    by_site : DataFrame
        Each site's `mqi`, its `observed` and `predicted` means, the `count` of pairs, and whether
        it has the 75% of the times that it needs to be `counted`. `bias` and, in the short term,
        `centered_rmse` are in the unit of `mqi`; `cause` says what dominates the latter.
    percentile_90 : float
        The 90th percentile of `mqi` over the counted sites.
    ok : bool
        Whether that is at most 1. With fewer than ten counted sites, all must be.
    constants : dict
        Those that were used.
    """

    def __init__(
        self, predictions: pd.DataFrame, pollutant: Any, term: str, constants: Any, year: Any
    ) -> None:
        used, names = quality.constants_of(pollutant, term, constants), predictions.attrs
        if _TRANSFORMED.match(names["response"]):
            raise InputError(
                f"The indicator needs concentrations, and these scores are of {names['response']}. "
                'Run cross_validate with scale="original".'
            )
        table = _in_year(predictions, names["time"], year)
        times = _dates(table[names["time"]]).drop_duplicates().sort_values()
        if term == "long":
            _check_span(times)
        elif constants is None:
            _check_step(times, quality.PERIODS[quality.pollutant_key(pollutant)], pollutant)
        pairs = table[table["mean"].notna() & ~table.get("below_limit", table["mean"].isna())]
        self.by_site = quality.indicators(pairs, pairs[names["site"]], len(times), used, term)
        self._counted = counted = self.by_site[self.by_site["counted"]]
        if counted.empty:
            raise InputError(
                f"No site has a reading and a prediction at {quality.LEAST_SHARE:.0%} of the "
                f"{len(times):,} times, which the indicator needs. Choose a year=, or fit a "
                "period in which the stations ran."
            )
        self.percentile_90 = quality.percentile_90(counted["mqi"].to_numpy())
        few = len(counted) < quality.FEW_STATIONS
        self.ok = bool((counted["mqi"].max() if few else self.percentile_90) <= 1)
        self.constants, self._used, self._term = used._asdict(), used, term
        self._title = f"{pollutant}, {term} term: 90th percentile {self.percentile_90:.2f}"

    def __repr__(self) -> str:
        passed, verdict = int((self._counted["mqi"] <= 1).sum()), "met" if self.ok else "not met"
        return (
            f"<MQI of {self._title}; {passed} of {len(self._counted)} sites are at most 1; "
            f"the objective is {verdict}>"
        )

    def plot(self, ax: Any = None) -> "Figure":
        """The target plot of the counted sites; in the long term, their means. Shaded ones pass."""
        if self._term == "short":
            return plot_target(self._counted, self._title, ax)
        return plot_means(self._counted, self._used.allowed, self._title, ax)


def _dates(times: pd.Series) -> pd.Series:
    return times.dt.start_time if isinstance(times.dtype, pd.PeriodDtype) else times


def _in_year(table: pd.DataFrame, time: str, year: Any) -> pd.DataFrame:
    if year is None:
        return table
    if (times := _dates(table[time])).dtype.kind != "M":
        raise InputError(f"year needs dates, and {time!r} holds numbers. Leave it out.")
    if year not in (years := sorted(set(times.dt.year.tolist()))):
        raise InputError(f"year must be one of {years}; got {year!r:.60}.")
    return table[times.dt.year == year]


def _check_span(times: pd.Series) -> None:
    if times.dtype.kind != "M":
        return
    if (span := times.max() - times.min()) >= _YEAR:
        raise InputError("The long-term indicator is that of one year. Choose it with year=.")
    if span < quality.LEAST_SHARE * _YEAR:
        warn(
            f"The long-term constants are for a year's mean, and these data span {span.days} days."
        )


def _check_step(times: pd.Series, period: str, pollutant: Any) -> None:
    """Times that are plain numbers are taken on trust. A day may be an hour longer or shorter."""
    if (
        times.dtype.kind == "M"
        and abs((step := times.diff().min()) / pd.Timedelta(period) - 1) > 0.1
    ):
        raise InputError(
            f"The short-term constants of {pollutant} are for a value every {period}, and these "
            f'data have one every {step}. Average the data, use term="long", or pass constants=.'
        )
