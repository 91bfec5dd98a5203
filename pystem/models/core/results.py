"""What all results share. Each quantity is computed on first use, from our own smoother."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tsa.statespace.mlemodel import MLEResults

from pystem._arrays import Array
from pystem.models import summary as summaries
from pystem.models.assessment import bootstrap as bootstrapping
from pystem.models.assessment import cross_validation, diagnostics, plots
from pystem.models.core import estimates, new_data, residuals, simulation, states
from pystem.models.core.information import DESCRIPTIONS, params_covariance
from pystem.models.core.inherited import refused
from pystem.models.prediction import conditional, gap_filling
from pystem.models.prediction import forecast as prediction
from pystem.models.prediction import krige as kriging
from pystem.models.stored import StoredFit
from pystem.parameters.layout import P
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.kriging import Kriging
from pystem.solvers.statespace.posterior import Posterior
from pystem.spatial.geometry import Geometry

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel


def _from_dense_filter(name: str) -> Any:
    doc = "From statsmodels' dense filter, which runs on first use."
    return property(lambda results: getattr(results.smoother_results, name), doc=doc)


def _covariance_of_type(cov_type: str) -> Any:
    return property(lambda results: results._covariance(cov_type), doc=DESCRIPTIONS[cov_type])


class PanelResults(MLEResults, Generic[P]):
    """A model at given parameters. Inherited names keep statsmodels' meaning, except BIC.

    Results are pandas objects if the data were, and arrays otherwise.

    Attributes
    ----------
    params
        All parameters, in the order of `param_names`.
    parameters
        The same in their natural shapes, as a frozen dataclass.
    mle_retvals : dict
        After a fit: `converged`, `iterations`, `llf_path`, `reason` (in words), and `boundary`
        (the parameters that are at one).
    """

    model: "PanelModel[P]"
    nobs_diffuse = k_diffuse_states = loglikelihood_burn = 0

    def __init__(
        self,
        model: "PanelModel[P]",
        params: Array,
        cov_type: str = "oim",
        posterior: Posterior | None = None,
    ) -> None:
        # MLEResults.__init__ would read every (n, n, T) array of the dense filter.
        LikelihoodModelResults.__init__(self, model, params)
        self.data, self._vector = model.data, params
        self.params = self._by_name(params.copy())
        self.parameters: P = model._layout.unflatten(params)
        self.nobs = self.nobs_effective = model.nobs
        self.cov_type, self.cov_kwds = cov_type, {"description": DESCRIPTIONS[cov_type]}
        self.mle_retvals: dict[str, Any] = {}
        self.mle_settings: dict[str, Any] = {}
        self._hold(model._fixed())
        # The results whose estimates these are, if they were carried over to other data.
        self._origin: Self | None = None
        self._carried_root: MeanRoot | None = None
        if posterior is not None:
            self._posterior = posterior
        model.update(params, includes_fixed=True)

    def _hold(self, fixed: dict[str, float]) -> None:
        names = self.model.param_names
        self._fixed, self.fixed_params = fixed, list(fixed)
        self._free = np.array([name not in fixed for name in names], dtype=bool)
        self.param_names = [f"{name} (fixed)" if name in fixed else name for name in names]
        self.df_model = int(self._free.sum())
        self.df_resid = self.nobs - self.df_model

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be computed again, except the costly covariance."""
        cached = {
            name
            for cls in type(self).__mro__
            for name, member in vars(cls).items()
            if isinstance(member, cached_property)
        }
        return {k: v for k, v in vars(self).items() if k not in cached - {"cov_params_default"}}

    def __to_archive__(self) -> StoredFit:
        """What `pystem.save` stores."""
        model, root = self.model, self._carried_root
        learned = model._options | model._learned_options()
        if isinstance(geometry := learned.get("correlation"), Geometry):  # It only saves time.
            learned |= {"correlation": geometry.correlation, "distance": geometry.distance}
        return StoredFit(
            panel=model._panel,
            options=model._given_options,
            learned=learned,
            params=dict(zip(model.param_names, self._vector.tolist(), strict=True)),
            fixed=list(self._fixed),
            cov_type=self.cov_type,
            fit_report=self.mle_retvals,
            fit_settings=self.mle_settings,
            origin=self._origin,
            carried_state=model._carried_state,
            elapsed=model._elapsed,
            carried_root=None if root is None else (root.beta, root.initial_mean),
        )

    summary = summaries.summary
    krige = kriging.krige
    fill_gaps = gap_filling.fill_gaps
    get_prediction = prediction.get_prediction
    get_forecast = prediction.get_forecast
    forecast = prediction.forecast
    simulate = simulation.simulate
    impulse_responses = simulation.impulse_responses
    append = new_data.append
    extend = new_data.extend
    apply = new_data.apply
    bootstrap = bootstrapping.bootstrap
    cross_validate = cross_validation.cross_validate
    simulate_conditional = conditional.simulate_conditional
    variogram = diagnostics.variogram
    quantile_residuals = diagnostics.quantile_residuals
    correlogram = diagnostics.correlogram
    plot_map = plots.plot_map
    plot_series = plots.plot_series
    plot_states = plots.plot_states
    plot_variogram = plots.plot_variogram
    plot_diagnostics = plots.plot_diagnostics
    plot_trace = plots.plot_trace

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._posterior.llf

    @property
    def llf_obs(self) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""
        return self._posterior.llf_by_time

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Its sample size is the number of observed cells."""
        return -2 * self.llf + self.df_model * float(np.log(max(self._cells, 1)))

    # The estimates' uncertainty

    @cached_property
    def cov_params_default(self) -> Array:
        """The covariance of the estimates; NaN for those fixed, at a boundary or unidentified."""
        if self._origin is not None:
            return self._origin.cov_params_default
        return self._covariance(self.cov_type)

    cov_params_oim = cov_params_approx = _covariance_of_type("oim")
    cov_params_opg = _covariance_of_type("opg")
    cov_params_robust = cov_params_robust_oim = _covariance_of_type("robust")
    cov_params_robust_approx = cov_params_robust

    cov_params = estimates.cov_params
    t_test = estimates.t_test
    wald_test = estimates.wald_test
    bse = property(estimates.bse)
    pvalues = property(estimates.pvalues)
    conf_int = estimates.conf_int
    # States, fitted values and residuals

    predicted_state = states.time_last("predicted", 0)
    predicted_state_cov = states.time_last("predicted", 1)
    filtered_state = states.time_last("filtered", 0)
    filtered_state_cov = states.time_last("filtered", 1)
    smoothed_state = states.time_last("smoothed", 0)
    smoothed_state_cov = states.time_last("smoothed", 1)

    @cached_property
    def fittedvalues(self) -> Any:
        """One-step-ahead predictions, (T, n). See `smoothed_signal` for a fit to all the data."""
        return self.get_prediction().predicted_mean

    @cached_property
    def resid(self) -> Any:
        """One-step-ahead errors, (T, n); NaN in the gaps."""
        return self.model._panel.endog - self.fittedvalues

    @property
    def smoothed_signal(self) -> Any:
        """The process without measurement error at each site, given all the data, (T, n)."""
        return prediction.wide(self.model._panel, self._signal[0])

    @property
    def smoothed_signal_se(self) -> Any:
        """The standard errors of `smoothed_signal`."""
        return prediction.wide(self.model._panel, np.sqrt(self._signal[1]))

    @property
    def forecasts(self) -> Array:
        """`fittedvalues` with time last."""
        return np.asarray(self.fittedvalues).T

    @property
    def forecasts_error(self) -> Array:
        """`resid` with time last."""
        return np.asarray(self.resid).T

    @property
    def forecasts_error_cov(self) -> Array:
        """The covariances of the one-step errors, (n, n, T)."""
        return np.moveaxis(self.get_prediction().var_pred_mean, 0, -1)

    standardized_forecasts_error = cached_property(residuals.standardized_forecasts_error)
    sse = property(residuals.sse)
    mse = property(residuals.mse)
    mae = property(residuals.mae)
    test_serial_correlation = residuals.serial_correlation

    @cached_property
    def states(self) -> Any:
        """The predicted, filtered and smoothed states and their covariances, time first."""
        return states.state_tables(self._posterior, self.model._panel, self.model.state_names)

    # What only statsmodels' dense filter gives

    @cached_property
    def smoother_results(self) -> Any:
        """The output of statsmodels' own smoother, which runs on first use."""
        with self.model._threads():
            output = self.model._dense(self._vector).smooth()
        # Its gaps hold zeros, which the inherited residual tests would count as data.
        output.standardized_forecasts_error[:] = self.standardized_forecasts_error
        return output

    filter_results = property(lambda self: self.smoother_results)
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
    forecasts_error_diffuse_cov = predicted_diffuse_state_cov = None

    news = refused("news", "compare get_forecast before and after append instead.")
    remove_data = refused("remove_data", "kriging and forecasts need the data; pickles stay small.")
    wald_test_terms = refused("wald_test_terms", "give wald_test the parameters' names instead.")
    t_test_pairwise = refused("t_test_pairwise", "give t_test the parameters' names instead.")

    # The engine's view of these results

    def _remarks(self) -> list[str]:
        """The model's own notes under the summary."""
        return []

    def _site_moments(self, kind: str) -> tuple[Array, Array] | None:
        """Means and variances at the sites, for a model whose signal is not its state-space's."""
        return None

    def _posterior_for(self, information_set: str, rows: slice) -> Posterior:
        """The posterior from which `get_prediction` reads these times."""
        return self._posterior

    @cached_property
    def _posterior(self) -> Posterior:
        return self.model._posterior(self._vector)

    @property
    def _cells(self) -> int:
        return self.model._observations.count

    @property
    def _boundary(self) -> Array:
        retvals = (self._origin or self).mle_retvals
        return np.isin(self.model.param_names, retvals.get("boundary", []))

    @cached_property
    def _mean_root(self) -> MeanRoot:
        if self._carried_root is not None:
            return self._carried_root
        if self._origin is not None:
            return self._origin._mean_root
        if self._posterior.mean_root.beta.shape[1] > 0:
            return self._posterior.mean_root
        free = self.model._free_means(self.model._layout.masks(self._free))
        return self.model._posterior(self._vector, free).mean_root

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._posterior, self._mean_root)

    @cached_property
    def _signal(self) -> tuple[Array, Array]:
        return gap_filling.site_moments(self, "signal")

    def _covariance(self, cov_type: str) -> Array:
        source = self._origin or self
        with source.model._computing(self.parameters):
            return params_covariance(
                source.model, self._vector, self._free, self._boundary, cov_type
            )

    def _moved_to(self, model: "PanelModel[P]", mean_root: MeanRoot | None = None) -> Self:
        """These estimates, and their uncertainty, for a model on other data."""
        moved = type(self)(model, self._vector, self.cov_type)
        moved._hold(self._fixed)
        moved._origin = self._origin or self
        moved._carried_root = mean_root or self._carried_root
        return moved

    def _through(self, stop: int) -> Self:
        """These results with blank times added, if needed, up to position `stop`."""
        if stop <= self.nobs:
            return self
        return self._moved_to(self.model._lengthened(self.model._panel.window(0, stop)))

    def _refit(self, model: "PanelModel[P]", **options: Any) -> Any:
        """Fit a model like this one as this was fitted, by default starting from these values."""
        settings = dict(self.mle_settings or (self._origin or self).mle_settings)
        if settings:
            settings["method"] = settings.pop("optimizer")
        defaults = {"start_params": self._vector, "cov_type": self.cov_type, **settings}
        with model.fix_params(self._fixed):
            return model.fit(**(defaults | options))

    def _by_name(self, values: Array) -> Any:
        return pd.Series(values, self.model.param_names) if self.model._panel.labelled else values
