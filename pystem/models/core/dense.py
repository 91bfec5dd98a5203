"""The bridge to statsmodels' own filter, which runs only when something asks for its output."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.errors import require_memory
from pystem.solvers.statespace.system import StateSpace

# How many (size, size, T) arrays its filter and smoother hold between them.
_DENSE_ARRAYS = 8


def dense_filter(panel: Panel, order: int) -> Any:
    """An empty statsmodels representation, bound to the data."""
    times, sites = panel.endog.shape
    require_memory(
        _DENSE_ARRAYS * times * (sites**2 + order**2),
        f"statsmodels' dense filter for {sites:,} sites and {times:,} times",
        "The summary, kriging, forecasts, residuals and smoothed states do not need it.",
    )
    # Its steady-state shortcut would cost the agreement with our smoother several digits.
    ssm = SimulationSmoother(sites, order, nobs=times, tolerance=0)
    ssm.bind(np.asfortranarray(panel.endog.T))
    return ssm


def fill(ssm: Any, system: StateSpace, panel: Panel) -> None:
    """Write the system into statsmodels' matrices. Its first state is our y_1."""
    transition, state_cov = (
        matrices if matrices.ndim == 2 else matrices[0]
        for matrices in (system.transition, system.state_cov)
    )
    ssm["obs_intercept"] = np.nan_to_num(system.trend(panel.exog)).T
    ssm["design"] = _time_last(system.design)
    ssm["obs_cov"] = _time_last(system.noise.matrices())
    ssm["transition"] = _time_last(_leaving(system.transition))
    ssm["selection"] = np.eye(system.order)
    ssm["state_cov"] = _time_last(_leaving(system.state_cov))
    ssm.initialize_known(
        transition @ system.initial_mean, transition @ system.initial_cov @ transition.T + state_cov
    )


def _time_last(matrices: Array) -> Array:
    return np.array(np.moveaxis(matrices, 0, -1) if matrices.ndim == 3 else matrices[..., None])


def _leaving(matrices: Array) -> Array:
    """Ours lead into a time and statsmodels' out of it; the last one is used twice."""
    return matrices if matrices.ndim == 2 else np.concatenate([matrices[1:], matrices[-1:]])
