"""FAIRMODE's modelling quality indicator: held-out errors in units of the readings' uncertainty.

With a station's readings O, its predictions M, and the uncertainty U(O) of a reading,

    short term: RMSE / (√(1 + b²) √mean U(O)²),
    long term:  |mean M - mean O| / (√(1 + b²) U(mean O)).
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError

LEAST_SHARE = 0.75
"""A station counts if it has this share of the times."""

FEW_STATIONS = 10
"""With fewer stations than this, every one must pass."""


class Uncertainty(NamedTuple):
    """The constants of the indicator, in the units of the readings.

    U rises in a line from `at_zero` to `at_limit` at the `limit`, and is proportional to the
    reading above that. `ratio` is b, a model's allowed uncertainty over that of a measurement.
    """

    limit: float
    at_limit: float
    at_zero: float
    ratio: float

    def allowed(self, readings: Array) -> Array:
        """√(1 + b²) U of each reading."""
        share = np.maximum(readings, 0) / self.limit
        below = self.at_zero + share * (self.at_limit - self.at_zero)
        return np.asarray(
            np.hypot(1, self.ratio) * np.where(share > 1, share * self.at_limit, below)
        )


# In µg/m³. docs/checking.md names the sources.
CONSTANTS = {
    ("pm10", "short"): Uncertainty(45, 0.25 * 45, 4, 2.2),
    ("pm25", "short"): Uncertainty(25, 0.25 * 25, 3, 2.5),
    ("no2", "short"): Uncertainty(200, 0.15 * 200, 3, 3.2),
    ("o3", "short"): Uncertainty(120, 0.15 * 120, 10, 2.2),
    ("pm10", "long"): Uncertainty(20, 4, 4, 1.3),
    ("pm25", "long"): Uncertainty(10, 3, 3, 1.7),
    ("no2", "long"): Uncertainty(20, 6, 6, 1.4),
}
PERIODS = {"pm10": "24h", "pm25": "24h", "no2": "1h", "o3": "24h"}
"""The time step of the readings that the short-term constants are for."""


def pollutant_key(pollutant: Any) -> str:
    """A name such as "PM2.5", as `CONSTANTS` spells it."""
    return "".join(filter(str.isalnum, str(pollutant).lower()))


def constants_of(pollutant: Any, term: Any, given: Any) -> Uncertainty:
    """The built-in constants, with any that the user gave in their place."""
    if not isinstance(term, str) or term not in ("short", "long"):
        raise InputError(f'term must be "short" or "long"; got {term!r:.60}.')
    names, given = Uncertainty._fields, {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        name in names and isinstance(value, Real) and 0 <= float(value) < np.inf
        for name, value in given.items()
    ):
        raise InputError(
            f"constants must be a dict of numbers of 0 or more, for any of {list(names)}; got "
            f"{given!r:.80}."
        )
    known = CONSTANTS.get((pollutant_key(pollutant), term))
    if len(values := ({} if known is None else known._asdict()) | dict(given)) < len(names):
        raise InputError(
            f"There are no {term}-term constants for {pollutant!r:.60}, only for "
            f"{[name for name, own in CONSTANTS if own == term]}. Pass all the constants=."
        )
    if not (constants := Uncertainty(**values)).limit or not constants.at_limit:
        raise InputError("The constants limit and at_limit must be above 0.")
    return constants


def indicators(
    pairs: pd.DataFrame, sites: pd.Series, times: int, constants: Uncertainty, term: str
) -> pd.DataFrame:
    """Each site's figures, from the columns `actual` and `mean` of a record of so many times.

    `bias` and `centered_rmse` are in the unit of `mqi`. In the short term it is their hypotenuse.
    """
    actual, predicted = pairs["actual"], pairs["mean"]
    cells = pd.DataFrame({"observed": actual, "predicted": predicted, "error": predicted - actual})
    groups = cells.assign(allowed=constants.allowed(actual.to_numpy()) ** 2).groupby(
        sites, observed=True
    )
    means, spreads, count = groups.mean(), groups.std(ddof=0), groups.size()
    table = means[["observed", "predicted"]].assign(count=count)
    if term == "long":
        bias = means["error"] / constants.allowed(means["observed"].to_numpy())
        table = table.assign(mqi=bias.abs(), bias=bias)
    else:
        bias, centered = (each["error"] / np.sqrt(means["allowed"]) for each in (means, spreads))
        # The centred error's square is (σ_M - σ_O)², plus a share from poor correlation.
        amplitude = 2 * (spreads["predicted"] - spreads["observed"]) ** 2 > spreads["error"] ** 2
        cause = np.where(amplitude, "amplitude", "correlation")
        table = table.assign(
            mqi=np.hypot(bias, centered), bias=bias, centered_rmse=centered, cause=cause
        )
    return table.assign(counted=count >= LEAST_SHARE * times)


def percentile_90(values: Array) -> float:
    """v_k + (0.9 N - k) (v_{k+1} - v_k), for k = ⌊0.9 N⌋ and the N sorted values counted from 1."""
    return float(np.interp(0.9 * len(values), np.arange(1, len(values) + 1), np.sort(values)))
