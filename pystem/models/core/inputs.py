"""The first steps of every model's constructor."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.checks import check_full_rank
from pystem.data.from_arrays import panel_from_arrays
from pystem.data.panel import Panel
from pystem.errors import InputError, users_frame
from pystem.solvers.statespace.observations import Observations
from pystem.spatial.distance import check_coords, check_distance
from pystem.spatial.geometry import Geometry


def as_panel(endog: Any, exog: Any, coords: Any) -> Panel:
    """The constructor's data arguments as a panel. Our own code passes one ready made."""
    return endog if isinstance(endog, Panel) else checked(panel_from_arrays(endog, exog, coords))


def checked(panel: Panel) -> Panel:
    """A user's panel, unless its covariates are collinear. A blank one serves for simulation."""
    if not np.isnan(panel.endog).all():
        check_full_rank(panel)
    return panel


def caller_names() -> Mapping[str, Any]:
    """The variables of the nearest caller outside pystem, for use in formulas."""
    frame, _ = users_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def geometry_of(panel: Panel, correlation: Any, distance: str) -> Geometry:
    """The sites' geometry."""
    if isinstance(correlation, Geometry):
        if np.array_equal(correlation.coords, panel.coords):  # type: ignore[arg-type]
            return correlation
        correlation, distance = correlation.correlation, correlation.distance
    if panel.coords is None:
        raise InputError("coords is required: one row of coordinates for each site.")
    return Geometry(panel.coords, correlation, distance_of(panel, distance))


def distance_of(panel: Panel, distance: str, *, check: bool = True) -> str:
    """The distance to use. A geographic reference system in the data overrides a plane."""
    check_distance(distance)
    if panel.distance == "euclidean" and distance == "great_circle":
        raise InputError(
            f'distance="great_circle" needs degrees, but the data are projected ({panel.crs}). '
            "Leave distance out."
        )
    if panel.coords is not None and check:
        check_coords(panel.coords, panel.distance or distance, panel.coord_names)
    return panel.distance or distance


def regression_fit(data: Observations) -> tuple[Array, Array, float]:
    """Least-squares β, its residuals (T, n; 0 in the gaps) and their mean square.

    The mean square sets the scale of every variance. It is 0 for data that X β fits exactly.
    """
    beta: Array = np.zeros(data.exog.shape[-1])
    try:
        beta = data.least_squares(beta, np.ones(len(beta), bool))
    except np.linalg.LinAlgError:  # A short piece of data, to be smoothed but not fitted.
        flat = data.exog.reshape(data.endog.size, -1)
        beta = np.linalg.lstsq(flat, data.endog.ravel())[0]
    residuals = data.endog - data.regression(beta)
    squares = float(np.vdot(residuals, residuals))
    exact = squares <= 1e-26 * float(np.vdot(data.endog, data.endog))
    return beta, residuals, 0.0 if exact else squares / data.count


def require_variation(variance: float, panel: Panel) -> None:
    """Refuse to estimate variances from data that have none."""
    if variance == 0:
        raise InputError(
            f"{panel.response_name} is constant, or an exact function of the covariates, so there "
            "is no variation to model. Check the response column."
        )
