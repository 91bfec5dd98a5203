"""Large networks, drawn from a known model by code that shares nothing with the solvers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

from pystem._arrays import Array
from pystem.parts import Field, Nugget

KEYS: dict[str, Any] = {"site": "station", "time": "day", "coords": ["x", "y"]}
FORMULA = "value ~ altitude"
# About the estimates of the default parts on the German data.
DEFAULT = {
    "Intercept": 3.0,
    "altitude": -0.85,
    "field_ar1.var": 0.15,
    "field_ar1.range": 460.0,
    "field_ar1.persistence": 0.5,
    "common_ar1.var": 0.04,
    "common_ar1.persistence": 0.85,
    "common_ar1_center_altitude.var": 0.2,
    "common_ar1_center_altitude.persistence": 0.8,
    "site_ar1.var": 0.009,
    "site_ar1.persistence": 0.98,
    "field_permanent.var": 0.04,
    "field_permanent.range": 400.0,
    "site_permanent.var": 0.007,
    "nugget.var": 0.017,
}
FIELD_PARTS = [Field("ar1"), Nugget()]
PERSISTENT_FIELD = {
    "Intercept": 3.0,
    "altitude": -0.85,
    "field_ar1.var": 1.0,
    "field_ar1.range": 150.0,
    "field_ar1.persistence": 0.8,
    "nugget.var": 0.05,
}


class Network:
    """Stations in a square of 1,000 km, with an altitude in km, and one of 20 makes."""

    def __init__(self, sites: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.stations = pd.DataFrame(rng.uniform(0, 1000, (sites, 2)), columns=["x", "y"]).assign(
            station=np.arange(sites),
            altitude=rng.gamma(1.5, 0.23, sites),
            make=rng.integers(20, size=sites),
        )

    def draw(self, truth: dict[str, float], days: int, count: int, rng: Any) -> Array:
        """Values (days, sites, count). The names in `truth` say which parts there are."""
        altitude = self.stations["altitude"].to_numpy()[:, None]
        values = np.zeros((days, len(altitude), count))
        values += truth["Intercept"] + truth["altitude"] * altitude
        for key in [name[:-4] for name in truth if name.endswith(".var")]:
            knots = {"common": 1, "group": 20}.get(key.split("_")[0], len(altitude))
            states = rng.standard_normal((1 if "permanent" in key else days, knots, count))
            if persistence := truth.get(f"{key}.persistence"):
                for day in range(1, days):
                    states[day] *= np.sqrt(1 - persistence**2)
                    states[day] += persistence * states[day - 1]
            if key.startswith("field"):
                cov = cdist(*[self.stations[["x", "y"]] / truth[f"{key}.range"]] * 2)
                root = cholesky(np.exp(np.negative(cov, cov), cov).T, lower=True, overwrite_a=True)
                states = np.tensordot(root, states, (1, 1)).swapaxes(0, 1)
            elif key.startswith("group"):
                states = states[:, self.stations["make"]]
            by = altitude - altitude.mean() if key.endswith("altitude") else 1.0
            values += np.sqrt(truth[f"{key}.var"]) * by * states
        return values

    def table(
        self, truth: dict[str, float], days: int, held_out: int = 0, seed: int = 0
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows to fit, with a tenth missing, and all the rows of the stations held out."""
        rng = np.random.default_rng([1, seed])
        rows = pd.DataFrame({"day": np.arange(days)}).merge(self.stations, how="cross")
        rows["value"] = self.draw(truth, days, 1, rng).ravel()
        hidden = rows["station"] >= len(self.stations) - held_out
        return rows[~hidden & (rng.random(len(rows)) >= 0.1)], rows[hidden]


def scores(results: Any, hidden: pd.DataFrame) -> list[str]:
    """The RMSE of the held-out values, and the share that their 95% intervals cover."""
    table, values = results.krige(hidden, kind="observation"), hidden["value"].to_numpy()
    covered = (table["mean_ci_lower"] <= values) & (values <= table["mean_ci_upper"])
    return [f"{np.sqrt(np.mean((table['mean'] - values) ** 2)):.4f}", f"{covered.mean():.1%}"]
