"""statsmodels' states and `ssm`, for the models that are one state-space form."""

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from pystem._arrays import Array, as_shaped, check_alpha
from pystem.errors import InputError, NotApplicableError, require_memory
from pystem.fit.specification import Specification
from pystem.models.model import PanelModel
from pystem.models.results import PanelResults
from pystem.papers.statespace import StateSpaceSpecification, smoothing_of
from pystem.parameters.layout import P
from pystem.plotting.canvas import choose
from pystem.plotting.series import Band, plot_bands
from pystem.solvers.statespace.system import StateSpace, during

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How many (size, size, T) arrays statsmodels' filter and smoother hold between them.
_DENSE_ARRAYS = 8
_DEFAULT_STATES = 6


class StateSpaceModel(PanelModel[P]):
    """A `PanelModel` whose specification is a `StateSpaceSpecification`."""

    @cached_property
    def ssm(self) -> Any:
        """statsmodels' own filter, at the latest parameters. Slow, and independent of ours."""
        latest = self._latest_params
        return _dense_filter(self._spec, self.start_params if latest is None else latest)

    def update(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Set the parameters of `ssm`, and return their whole vector."""
        full = super().update(params, *args, **kwargs)
        if "ssm" in vars(self):
            _fill(self.ssm, self._spec, full)
        return full


def _from_dense_filter(name: str) -> Any:
    doc = "From statsmodels' dense filter, which runs on first use."
    return property(lambda results: getattr(results.smoother_results, name), doc=doc)


class StateSpaceResults(PanelResults[P]):
    """The results of a `StateSpaceModel`."""

    @property
    def predicted_state(self) -> Array:
        """The predicted state's mean, (p, T + 1)."""
        return self._state("predicted", 0)

    @property
    def predicted_state_cov(self) -> Array:
        """The predicted state's covariance, (p, p, T + 1)."""
        return self._state("predicted", 1)

    @property
    def filtered_state(self) -> Array:
        """The filtered state's mean, (p, T)."""
        return self._state("filtered", 0)

    @property
    def filtered_state_cov(self) -> Array:
        """The filtered state's covariance, (p, p, T)."""
        return self._state("filtered", 1)

    @property
    def smoothed_state(self) -> Array:
        """The smoothed state's mean, (p, T)."""
        return self._state("smoothed", 0)

    @property
    def smoothed_state_cov(self) -> Array:
        """The smoothed state's covariance, (p, p, T)."""
        return self._state("smoothed", 1)

    @cached_property
    def states(self) -> Any:
        """The predicted, filtered and smoothed states and their covariances, time first."""
        panel, names = self._fit.panel, self.model.state_names
        tables: dict[str, Any] = {}
        for given in ("predicted", "filtered", "smoothed"):
            means, covs = smoothing_of(self._fit).state_moments(given)
            if panel.labelled:
                index = panel.times.window(0, len(means)).index
                pairs = pd.MultiIndex.from_product([index, names]).swaplevel()
                means = pd.DataFrame(means, index, names)
                covs = pd.DataFrame(covs.reshape(len(pairs), -1), pairs, names)
            tables |= {given: means, f"{given}_cov": covs}
        return SimpleNamespace(**tables)

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        anchor: Any = None,
    ) -> Array:
        """The sites' response, (steps + 1, n), to a shock to the state.

        `impulse` is the position or name of a latent series, or a vector of shocks.
        `orthogonalized` scales it by the Cholesky factor of the state covariance. `anchor` is the
        time at which it arrives, which matters only if the matrices vary in time.
        """
        system: StateSpace = smoothing_of(self._fit).system
        names = self.model.state_names
        if isinstance(impulse, str | int | np.integer):
            if impulse not in names and impulse not in range(len(names)):
                raise InputError(
                    f"impulse must be one of {names}, or its position; got {impulse!r}."
                )
            impulse = np.eye(len(names))[
                names.index(impulse) if isinstance(impulse, str) else impulse
            ]
        shock, first = as_shaped(impulse, "impulse", (system.order,)), self._anchor(anchor)
        if max(system.transition.ndim, system.design.ndim) == 3 and first + steps >= self.nobs:
            raise InputError(
                "The matrices vary in time, so the response must end within the sample."
            )
        responses = system.responses(shock, first, steps, orthogonalized)
        return responses.cumsum(axis=0) if cumulative else responses

    def plot_states(
        self,
        states: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Plot the latent series given all the data, as in `states.smoothed`, with their bands.

        Parameters
        ----------
        states : optional
            One or several of `model.state_names`, or their positions. By default the first six.
        start, end, alpha, ax
            As in `plot_series`.
        """
        check_alpha(alpha)
        model, smoothing = self.model, smoothing_of(self._fit)
        chosen = choose(states, model.state_names, "states", _DEFAULT_STATES)
        rows = self._rows(start, end)
        means = smoothing.means.smoothed[1:][rows, chosen]
        picks = (np.arange(model.k_states) == np.array(chosen)[:, None]).astype(float)
        variances = smoothing.smoother.variances(picks, "smoothed", slice(1, model.nobs + 1))[rows]
        margins = ndtri(1 - alpha / 2) * np.sqrt(np.maximum(variances, 0))
        bands = [
            Band(f"Latent series: {model.state_names[i]}", mean, mean - margin, mean + margin)
            for i, mean, margin in zip(chosen, means.T, margins.T, strict=True)
        ]
        times = self._fit.panel.times.index[rows]
        return plot_bands(times, bands, estimate="Smoothed", alpha=alpha, ylabel="State", ax=ax)

    @cached_property
    def smoother_results(self) -> Any:
        """The output of statsmodels' own smoother, which runs on first use."""
        with self._fit.spec.threads():
            output = _dense_filter(self._fit.spec, self._fit.params).smooth()
        # Its gaps hold zeros, which would pass for data.
        output.standardized_forecasts_error[:] = self.standardized_forecasts_error
        return output

    smoothed_state_autocov = _from_dense_filter("smoothed_state_autocov")
    scaled_smoothed_estimator = _from_dense_filter("scaled_smoothed_estimator")
    scaled_smoothed_estimator_cov = _from_dense_filter("scaled_smoothed_estimator_cov")
    smoothing_error = _from_dense_filter("smoothing_error")
    smoothed_state_disturbance = _from_dense_filter("smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _from_dense_filter("smoothed_state_disturbance_cov")
    smoothed_measurement_disturbance = _from_dense_filter("smoothed_measurement_disturbance")
    smoothed_measurement_disturbance_cov = _from_dense_filter(
        "smoothed_measurement_disturbance_cov"
    )

    def _state(self, given: str, moment: int) -> Array:
        return np.asarray(np.moveaxis(smoothing_of(self._fit).state_moments(given)[moment], 0, -1))


def _dense_filter(spec: Specification[P], params: Array) -> Any:
    """statsmodels' representation at these parameters, bound to the data."""
    if (family := spec.prediction.family(spec.layout.unflatten(params))) is not None:
        raise NotApplicableError(
            f"statsmodels' dense filter is for Gaussian data, and these are {family.name} counts. "
            "The summary, kriging, forecasts, residuals and smoothed states do not need it."
        )
    panel, order = spec.panel, len(spec.state_names)
    times, sites = panel.endog.shape
    require_memory(
        _DENSE_ARRAYS * times * (sites**2 + order**2),
        f"statsmodels' dense filter for {sites:,} sites and {times:,} times",
        "The summary, kriging, forecasts, residuals and smoothed states do not need it.",
    )
    # Its steady-state shortcut would cost the agreement with our smoother several digits.
    ssm = SimulationSmoother(sites, order, nobs=times, tolerance=0)
    ssm.bind(np.asfortranarray(panel.endog.T))
    _fill(ssm, spec, params)
    return ssm


def _fill(ssm: Any, spec: Specification[P], params: Array) -> None:
    """Write the system into statsmodels' matrices. Its first state is our y_1."""
    model = cast(StateSpaceSpecification[P], spec)
    system = model.state_space(spec.layout.unflatten(params))
    transition, state_cov = during(system.transition, 0), during(system.state_cov, 0)
    ssm["obs_intercept"] = np.nan_to_num(system.trend(model.exog)).T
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
