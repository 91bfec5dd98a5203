"""statsmodels' `simulate` and `impulse_responses`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_floats, as_generator
from pystem.errors import InputError, require_memory
from pystem.linalg.stacks import covariance_root, product
from pystem.models.prediction.forecast import position, wide

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults


def simulate(
    results: "PanelResults[Any]",
    nsimulations: int,
    measurement_shocks: Any = None,
    state_shocks: Any = None,
    initial_state: Any = None,
    anchor: Any = None,
    repetitions: int | None = None,
    exog: Any = None,
    *,
    rng: Seed = None,
    **future: Any,
) -> Any:
    """Draw new data from the model, without gaps.

    Parameters
    ----------
    nsimulations : int
        The number of times.
    measurement_shocks, state_shocks, initial_state : optional
        Errors (nsimulations, n), state shocks (nsimulations, p) and the state at the first time
        (p,), in place of random ones. As in statsmodels, shock t moves the state from t to t + 1.
    anchor : "start", "end", int or date
        The first time. The state is drawn given the data before it.
    repetitions : int, optional
        The number of independent data sets.
    exog : optional
        Covariates beyond the sample, as in `get_prediction`.
    rng : int or Generator, optional

    Returns
    -------
    (nsimulations, n), or (nsimulations, n, repetitions)
        NaN where the covariates, the exposure or the trials are unknown.
    """
    count = as_count(1 if repetitions is None else repetitions, "repetitions")
    first, panel = _anchor(results, anchor), results.model._panel
    stop, sites = first + as_count(nsimulations, "nsimulations"), len(panel.sites)
    require_memory(
        3 * nsimulations * sites * count, "This simulation", "Ask for fewer repetitions."
    )
    if stop > len(panel.times) or future:
        panel = panel.future(max(stop - len(panel.times), 0), exog)
        results = results._moved_to(results.model._lengthened(panel, **future))
    posterior, rng = results._posterior, as_generator(rng)
    system, rows = posterior.system, slice(first, stop)

    normals = rng.standard_normal((nsimulations, system.order, count))
    state = covariance_root(posterior.smoother.at("predicted_cov", first + 1)) @ normals[0]
    state += posterior.means.predicted[first + 1, :, None]
    shocks = covariance_root(_during(system.state_cov, slice(first + 1, stop))) @ normals[1:]
    errors = system.noise.during(rows).colored(rng.standard_normal((count, nsimulations, sites)))
    if initial_state is not None:
        state[:] = _given(initial_state, "initial_state", (system.order,))[:, None]
    if state_shocks is not None:
        shocks[:] = _given(state_shocks, "state_shocks", (nsimulations, system.order))[:-1, :, None]
    if measurement_shocks is not None:
        errors[:] = _given(measurement_shocks, "measurement_shocks", (nsimulations, sites))

    draws = product(_during(system.design, rows), system.propagate(state, shocks, first + 1))
    draws += system.trend(panel.exog)[rows, :, None] + np.moveaxis(errors, 0, -1)
    draws = results.model._observe(draws, rows, rng)
    if repetitions is None:
        return wide(panel, draws[..., 0], panel.times.index[rows])
    if not panel.labelled:
        return draws
    columns = pd.MultiIndex.from_product([panel.sites, range(count)])
    return pd.DataFrame(draws.reshape(nsimulations, -1), panel.times.index[rows], columns)


def impulse_responses(
    results: "PanelResults[Any]",
    steps: int = 1,
    impulse: Any = 0,
    orthogonalized: bool = False,
    cumulative: bool = False,
    anchor: Any = None,
) -> Array:
    """The sites' response, (steps + 1, n), to a shock to the state.

    `impulse` is the position or name of a latent series, or a vector of shocks. `orthogonalized`
    scales it by the Cholesky factor of the state covariance. `anchor` is the time at which it
    arrives, which matters only if the matrices vary in time.
    """
    system, names = results._posterior.system, results.model.state_names
    if isinstance(impulse, str | int | np.integer):
        if impulse not in names and impulse not in range(len(names)):
            raise InputError(f"impulse must be one of {names}, or its position; got {impulse!r}.")
        impulse = np.eye(len(names))[names.index(impulse) if isinstance(impulse, str) else impulse]
    shock, first = _given(impulse, "impulse", (system.order,)), _anchor(results, anchor)
    if max(system.transition.ndim, system.design.ndim) == 3 and first + steps >= results.nobs:
        raise InputError("The matrices vary in time, so the response must end within the sample.")
    if orthogonalized:
        cov = system.state_cov if system.state_cov.ndim == 2 else system.state_cov[first]
        shock = covariance_root(cov) @ shock
    states = system.propagate(shock[:, None], np.zeros((steps, system.order, 1)), first + 1)
    responses = product(_during(system.design, slice(first, first + steps + 1)), states)[..., 0]
    return responses.cumsum(axis=0) if cumulative else responses


def _anchor(results: "PanelResults[Any]", anchor: Any) -> int:
    if anchor is None or (isinstance(anchor, str) and anchor in ("start", "end")):
        return int(results.nobs) if anchor == "end" else 0
    return position(results.model._panel, anchor, "anchor")


def _during(matrices: Array, rows: slice) -> Array:
    return matrices if matrices.ndim == 2 else matrices[rows]


def _given(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = as_floats(value, name)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{name} must have shape {shape}; got {array.shape}.")
    return array.reshape(shape)
