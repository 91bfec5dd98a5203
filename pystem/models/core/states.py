"""The state's moments in statsmodels' shapes."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.linalg.stacks import sandwich
from pystem.solvers.statespace.posterior import Posterior


def state_moments(posterior: Posterior, given: str) -> tuple[Array, Array]:
    """Means (T, p) and covariances (T, p, p): "filtered", "smoothed", or T + 1 "predicted"."""
    means = getattr(posterior.means, given)[1:]
    covs = getattr(posterior.smoother, f"{given}_cov")[1:]
    if given != "predicted":
        return means, covs
    transition, state_cov = posterior.smoother.transition[-1], posterior.system.state_cov
    last_cov = sandwich(transition, posterior.smoother.filtered_cov[-1])
    last_cov += state_cov if state_cov.ndim == 2 else state_cov[-1]
    last_mean = transition @ posterior.means.filtered[-1]
    return np.vstack([means, last_mean]), np.concatenate([covs, last_cov[None]])


def time_last(given: str, part: int) -> Any:
    """A property for the means (part 0) or covariances (part 1), with time as the last axis."""

    def moments(results: Any) -> Array:
        return np.moveaxis(state_moments(results._posterior, given)[part], 0, -1)

    shape = ("p", "p, p")[part] + (", T + 1" if given == "predicted" else ", T")
    return property(moments, doc=f"The {given} state's {('mean', 'covariance')[part]}, ({shape}).")


def state_tables(posterior: Posterior, panel: Panel, names: list[str]) -> SimpleNamespace:
    """statsmodels' `states`: all the moments, time first and labelled if the data were."""
    tables: dict[str, Any] = {}
    for given in ("predicted", "filtered", "smoothed"):
        means, covs = state_moments(posterior, given)
        if panel.labelled:
            index = panel.times.window(0, len(means)).index
            pairs = pd.MultiIndex.from_product([index, names]).swaplevel()
            means = pd.DataFrame(means, index, names)
            covs = pd.DataFrame(covs.reshape(len(pairs), -1), pairs, names)
        tables |= {given: means, f"{given}_cov": covs}
    return SimpleNamespace(**tables)
