"""What all models share: statsmodels' interface, served by our own smoother."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pystem._arrays import Array
from pystem._runtime import blas_threads_for
from pystem.data.archive import expect_array
from pystem.data.from_table import panel_from_table
from pystem.data.inputs import caller_names, checked, own_copies
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.models.core import dense, derivatives
from pystem.models.core.definition import ModelDefinition
from pystem.models.core.fitting import FitOptions, check_estimable, maximize
from pystem.models.core.information import check_cov_type
from pystem.models.core.inherited import refused
from pystem.models.stored import StoredFit
from pystem.parameters.layout import Layout, P
from pystem.parameters.means import FreeMeans, MeanRoot
from pystem.solvers.statespace.observations import Observations
from pystem.solvers.statespace.posterior import Posterior, condition
from pystem.solvers.statespace.system import StateSpace

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults

_OWN_START = "the start is set by the initial_cov argument and the initial_mean parameters."


class PanelModel(ModelDefinition[P]):
    """A model for a panel of sites and times, whose parameters are the frozen dataclass `P`.

    A subclass takes a `Panel` in place of `endog`, and supplies the methods of `ModelDefinition`.
    Fields of `P` named `beta` and `initial_mean` are solved for exactly in each E-step.
    """

    _results_class: ClassVar[type["PanelResults[Any]"]]
    _elapsed = 0

    def __init__(
        self, panel: Panel, layout: Layout[P], state_names: Sequence[str], options: dict[str, Any]
    ) -> None:
        options = own_copies(options)
        self._panel, self._layout, self._options = panel, layout, options
        # As the user gave them, even where `_options` holds what was learned from other data.
        self._given_options = options
        self._state_names, self._param_names = list(state_names), layout.names
        self._latest_params: Array | None = None
        # Set by `extend`: the mean and covariance with which the state arrives from earlier data.
        self._carried_state: tuple[Array, Array] | None = None
        super().__init__(panel.endog, k_states=len(state_names))
        # statsmodels refuses covariates with three dimensions or with gaps.
        self.exog = panel.exog if panel.exog_names else None
        self.data.param_names, self.data.xnames = layout.names, list(panel.exog_names)
        self.data.ynames = [str(site) for site in panel.sites]

    # Building

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        site: str | None,
        time: str,
        coords: Sequence[str] | None = None,
        time_step: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a long table, with one row per site and time.

        Parameters
        ----------
        formula : str
            Such as ``"np.log1p(pm10) ~ altitude_m"``. It may use `np` and the caller's names.
        data : DataFrame
            Rows may come in any order. Absent rows and NaN responses are gaps.
        site, time : str
            The columns that name the site and give the time: dates, periods or integers. With
            ``site=None``, the coordinates tell the sites apart.
        coords : list of str
            The coordinate columns.
        time_step : optional
            The spacing of the times, such as ``"1h"`` or 5. By default it is inferred.
        **options
            The keywords of the class.
        """
        panel = panel_from_table(
            formula,
            data,
            site=site,
            time=time,
            coords=coords,
            context=caller_names(),
            time_step=time_step,
        )
        return cls._from_panel(checked(panel), options)

    @classmethod
    def _from_panel(cls, panel: Panel, options: Mapping[str, Any]) -> Self:
        build: Callable[..., Self] = cls
        return build(panel, **options)

    @classmethod
    def __from_archive__(cls, stored: StoredFit) -> "PanelResults[P]":
        """The results that gave `stored`; ValueError if its parts do not fit together."""
        model = cls._from_panel(stored.panel, stored.options | stored.learned)
        model._given_options, model._elapsed, order = stored.options, stored.elapsed, model.k_states
        if stored.carried_state is not None:
            mean, cov = stored.carried_state
            model._carried_state = (
                expect_array(mean, (order,), "carried_state"),
                expect_array(cov, (order, order), "carried_state"),
            )
        if sorted(stored.params) != sorted(model.param_names):
            raise ValueError("its parameters are not those of its model")
        params = np.array([stored.params[name] for name in model.param_names])
        if violation := model._layout.violation(params):
            raise ValueError(violation)
        results = cls._results_class(model, params, stored.cov_type)
        results._hold({name: stored.params[name] for name in stored.fixed})
        results.mle_retvals, results.mle_settings = stored.fit_report, stored.fit_settings
        results._origin = stored.origin
        if stored.carried_root is not None:
            beta, state = stored.carried_root
            expect_array(beta, (len(stored.panel.exog_names), None), "carried_root")
            expect_array(state, (order, beta.shape[1]), "carried_root")
            results._carried_root = MeanRoot(beta, state)
        return results

    def _on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        """This model on other data. With `relearn`, data-derived options are derived afresh."""
        options = self._given_options if relearn else self._options | self._learned_options()
        model = self._from_panel(panel, options | changes)
        model._given_options = self._given_options | changes
        if self._carried_state is not None and panel.times.labels(0) == self._panel.times.labels(0):
            model._carried_state = self._carried_state
        return model

    def _lengthened(self, panel: Panel, **future: Any) -> Self:
        """This model on its own times and later ones. `future` continues time-varying options."""
        if future:
            raise TypeError(f"Unexpected keyword arguments: {sorted(future)}.")
        return self._on(panel)

    def _continued(self, panel: Panel, **future: Any) -> Self:
        """This model on the later times alone."""
        return self._lengthened(panel, **future)

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """The same kind of model on new data from the same sites: a long table, or wide arrays."""
        panel = self._panel.like(endog, exog, follows=False)
        return self._from_panel(panel, self._given_options | options)

    def _get_init_kwds(self) -> dict[str, Any]:
        return {"coords": self._panel.coords, **self._given_options}

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        maxiter: int = 500,
        tol: float = 1e-6,
        progress: bool | None = None,
        disp: Any = None,
        cov_type: str | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        callback: Callable[[Array], Any] | None = None,
        return_params: bool = False,
        **optimizer: Any,
    ) -> "PanelResults[P]":
        """Find the maximum-likelihood estimates.

        Parameters
        ----------
        start_params : optional
            A vector, a parameter dataclass, or a dict of some parameters by name. By default they
            come from the data.
        method : str
            ``"em"`` is ECME, accelerated by SQUAREM and finished on the exact score.
            ``"plain_em"`` is the papers' EM, which can need thousands of iterations. Any of
            statsmodels' optimisers (``"lbfgs"``, ``"nm"``, ...) also works, with its keywords.
        maxiter : int
            A fit that is cut short warns, and has ``mle_retvals["converged"]`` false.
        tol : float
            Stop when about this much log-likelihood is left to gain.
        progress, disp : bool, optional
            Whether to show a progress bar. By default a terminal or notebook gets one after 2 s.
        cov_type : {"oim", "opg", "robust", "none"}
            The source of the standard errors; by default the observed information.
        callback : callable, optional
            Called with the parameter vector after each iteration.
        transformed, includes_fixed, return_params : bool
            As in statsmodels.
        """
        options = FitOptions.read(method, maxiter, tol, progress, disp, callback, optimizer)
        results = self._fit(start_params, options, cov_type, transformed, includes_fixed)
        return results.params if return_params else results

    def _fit(
        self,
        start_params: Any,
        options: FitOptions,
        cov_type: str | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
    ) -> "PanelResults[P]":
        cov_type = check_cov_type(cov_type)
        with self._threads():
            check_estimable(self)
            if start_params is None or isinstance(start_params, Mapping):
                start = self._valid(self._named(self._automatic_start(), start_params or {}))
            else:
                start = self.handle_params(start_params, transformed, includes_fixed)
            point, retvals = maximize(self, self._with_fixed(start), options)
        # Not the fit's last E-step: smoothing afresh gives the bits that a loaded copy will.
        results = self._results_class(self, point.params, cov_type)
        results.mle_retvals = retvals
        results.mle_settings = {
            "optimizer": options.method,
            "maxiter": options.maxiter,
            "tol": options.tol,
            **options.optimizer,
        }
        return results

    @property
    def start_params(self) -> Array:
        """Starting values from the data."""
        with self._computing(self._layout.template):
            return self._layout.flatten(self._start_parameters())

    def _automatic_start(self) -> Array:
        return self._layout.repaired(self._with_fixed(self.start_params), self._free_mask())

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        return_ssm: bool = False,
        **unused: Any,
    ) -> "PanelResults[P]":
        """Results at given parameters: a vector, a dict by name, or a parameter dataclass."""
        params = self.handle_params(params, transformed, includes_fixed)
        results = self._results_class(
            self, params, check_cov_type(cov_type), self._posterior(params)
        )
        return results.smoother_results if return_ssm else results

    filter = smooth

    # The likelihood

    def loglike(self, params: Any, *args: Any, **kwargs: Any) -> float:
        """The exact log-likelihood."""
        return self._posterior(self._read(params, *args, **kwargs)).llf

    def loglikeobs(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""
        return self._llf_by_time(self._read(params, *args, **kwargs))

    score = derivatives.score
    score_obs = derivatives.score_obs
    hessian = derivatives.hessian
    observed_information_matrix = derivatives.observed_information_matrix
    opg_information_matrix = derivatives.opg_information_matrix

    def simulate(
        self,
        params: Any,
        nsimulations: int,
        *args: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Simulate at given parameters. See the results' `simulate`."""
        return self.smooth(params, transformed, includes_fixed).simulate(
            nsimulations, *args, **kwargs
        )

    @cached_property
    def _observations(self) -> Observations:
        return Observations(self._panel.endog, self._panel.exog)

    def _state_space(self, parameters: P) -> StateSpace:
        system = self._system(parameters)
        if self._carried_state is None:
            return system
        mean, cov = self._carried_state
        return replace(system, initial_mean=mean, initial_cov=cov)

    def _condition(self, parameters: P, free: FreeMeans | None = None) -> Posterior:
        return condition(self._state_space(parameters), self._observations, free)

    def _free_means(self, masks: Mapping[str, Array]) -> FreeMeans:
        held = np.zeros(self.k_states, bool)
        initial = masks.get("initial_mean", held) if self._carried_state is None else held
        return FreeMeans(masks["beta"], initial)

    def _posterior(self, params: Array, free: FreeMeans | None = None) -> Posterior:
        parameters = self._layout.unflatten(params)
        with self._computing(parameters):
            return self._condition(parameters, free)

    def _llf_by_time(self, params: Array) -> Array:
        return self._posterior(params).llf_by_time

    def _score(self, params: Array) -> Array:
        with self._threads():
            gradients = self._gradients(self._layout.unflatten(params), self._posterior(params))
        return self._layout.flatten_gradient(gradients)

    def _threads(self) -> Any:
        return blas_threads_for(max(self.k_endog, self.k_states))

    @contextmanager
    def _computing(self, parameters: P) -> Iterator[None]:
        try:
            with self._threads():
                yield
        except np.linalg.LinAlgError:
            raise InputError(self._explain_singularity(parameters)) from None

    # statsmodels' dense representation, filled on demand

    def initialize_statespace(self, **unused: Any) -> None:
        """Nothing is built until `ssm` is used."""
        self.k_endog = self.endog.shape[1]

    @cached_property
    def ssm(self) -> Any:
        """statsmodels' own filter, at the latest parameters. Slow, and independent of ours."""
        return self._dense(
            self.start_params if self._latest_params is None else self._latest_params
        )

    def _dense(self, params: Array) -> Any:
        ssm = dense.dense_filter(self._panel, self.k_states)
        dense.fill(ssm, self._state_space(self._layout.unflatten(params)), self._panel)
        return ssm

    def update(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Set the parameters of `ssm`, and return their whole vector."""
        self._latest_params = full = self._read(params, *args, **kwargs)
        if "ssm" in vars(self):
            dense.fill(self.ssm, self._state_space(self._layout.unflatten(full)), self._panel)
        return full

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("ssm", "_observations")}
        state["data"] = data = copy.copy(self.data)
        data.endog = data.orig_endog = state["endog"] = self._panel.endog
        return state

    __setitem__ = refused("Setting a matrix", "matrices follow from arguments and parameters.")
    initialize_known = refused("initialize_known", _OWN_START)
    initialize_stationary = refused("initialize_stationary", _OWN_START)
    initialize_approximate_diffuse = refused("initialize_approximate_diffuse", _OWN_START)
    initialization = property(lambda self: self.ssm.initialization, initialize_known)
    loglikelihood_burn = property(
        lambda self: 0, refused("loglikelihood_burn", "the likelihood is exact from the start.")
    )
    predict = refused("predict", "call it on the results of fit() or smooth(params).")
    information = refused("information", "use hessian or observed_information_matrix.")
