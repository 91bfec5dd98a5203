"""A fitted model's state-space form, as the arguments of a `NonlinearModel`."""

from typing import Any, cast

import numpy as np
import pandas as pd

from pystem.errors import InputError
from pystem.families.catalogue import as_family
from pystem.fit.specification import Fit
from pystem.models.nonlinear.form import FittedTimes
from pystem.models.statespace import StateSpaceResults
from pystem.papers.statespace import StateSpaceSpecification, smoothing_of
from pystem.solvers.statespace.noise import Noise
from pystem.solvers.statespace.system import StateSpace

# The most axes that each argument has when it is constant. So has a square `obs_cov`.
_CONSTANT_AXES = {"transition": 2, "state_cov": 2, "observation": 2} | dict.fromkeys(
    ("obs_cov", "offset", "exposure", "trials"), 1
)


def fitted_arguments(
    results: Any, anchor: str, changes: dict[str, Any]
) -> tuple[dict[str, Any], FittedTimes]:
    """See `NonlinearModel.from_results`."""
    if not isinstance(results, StateSpaceResults):
        raise InputError(
            f"results must come from a pystem model's fit(), in state-space form; got {results!r}."
        )
    if anchor not in ("start", "end"):
        raise InputError(f'anchor must be "start" or "end"; got {anchor!r}.')
    fit, later = results.__fit__, anchor == "end"
    system = cast(StateSpaceSpecification[Any], fit.spec).state_space(fit.parameters)
    mean, cov = system.initial_mean, system.initial_cov
    if later:
        mean, cov = smoothing_of(fit).last_state
    fitted = {
        "transition": _carried(system.transition, 2, later),
        "state_cov": _carried(system.state_cov, 2, later),
        "initial_mean": pd.Series(mean, results.model.state_names),
        "initial_cov": cov,
    }
    if "observation" not in changes:
        fitted |= _observations(fit, system, later, changes.get("family"))
    dated = {name for name in fitted if _varies(name, fitted[name])}
    times, first = fit.panel.times, results.nobs if later else 0
    calendar = FittedTimes(
        times.window(first, first + 1), frozenset({"initial_mean"} if later else dated)
    )
    return fitted | changes, calendar.without(changes if fit.panel.labelled else fitted)


def _varies(name: str, value: Any) -> bool:
    if name == "obs_cov" and value.shape == value.shape[:1] * 2:
        return False
    return name in _CONSTANT_AXES and np.ndim(value) > _CONSTANT_AXES[name]


def _observations(fit: Fit[Any], system: StateSpace, later: bool, family: Any) -> dict[str, Any]:
    """The fit's sites and h, and its errors unless `family` is another than the fit's."""
    panel = fit.panel
    fitted = {
        "observation": _carried(system.design, 2, later),
        "offset": _carried(
            system.trend(cast(StateSpaceSpecification[Any], fit.spec).exog), 1, later
        ),
        "sites": panel.sites if panel.labelled else None,
    }
    own = fit.family
    if family is not None and as_family(family) != as_family(own or "gaussian"):
        return fitted
    if own is None:
        return fitted | {"obs_cov": _errors(system.noise, later)}
    size = own.size_name
    sizes = _carried(panel.extras.get(size, 1.0), 1, later)
    return fitted | {
        "family": own.name,
        "nugget_var": fit.spec.prediction.link_nugget(fit.parameters),
        size: sizes,
    }


def _errors(noise: Noise, later: bool) -> Any:
    if noise.independent:
        variances = _carried(noise.variances, 1, later)
        # As many rows of variances as there are sites would be read as one matrix.
        if variances.ndim == 1 or len(variances) != variances.shape[1]:
            return variances
    return _carried(noise.matrices(), 2, later)


def _carried(values: Any, dimensions: int, later: bool) -> Any:
    """One value if it is constant in time. Otherwise all of them, or none for later times."""
    if np.ndim(values) <= dimensions:
        return values
    known = np.fmax.reduce(values)
    if ((values == known) | np.isnan(values)).all():
        return known
    return values[:0] if later else values
