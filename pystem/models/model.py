"""statsmodels' `MLEModel`, served by a `Specification`. Every model of a panel derives from it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, ClassVar, Generic, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

from pystem._arrays import Array, as_floats
from pystem.data.from_table import panel_from_table, row_options
from pystem.data.inputs import caller_names, checked
from pystem.data.panel import Panel
from pystem.errors import InputError, NotApplicableError, warn
from pystem.fit.cautions import cautions
from pystem.fit.information import natural_derivative
from pystem.fit.options import FitOptions, Start
from pystem.fit.small_sample import SmallSample
from pystem.fit.specification import Carried, Fit, Specification
from pystem.io.archive import expect_array
from pystem.models import keywords
from pystem.models.keywords import pass_over, refuse
from pystem.models.results import PanelResults
from pystem.models.stored import StoredFit
from pystem.models.summary import EndogNames
from pystem.parameters.coordinates import Coordinates
from pystem.parameters.layout import MeanFactor, P


class PanelModel(MLEModel, Generic[P]):
    """A model for a panel of sites and times, whose parameters are the frozen dataclass `P`.

    A subclass's constructor builds its specification and hands it on. It takes a `Panel` in place
    of `endog`, and keeps no state of its own.
    """

    _results_class: ClassVar[type[PanelResults[Any]]]

    def __init__(self, spec: Specification[P]) -> None:
        panel, self._spec = spec.panel, spec
        self._state_names, self._param_names = spec.state_names, spec.layout.names
        self._latest_params: Array | None = None
        super().__init__(panel.endog, k_states=len(spec.state_names))
        # statsmodels refuses covariates with three dimensions or with gaps.
        self.exog = panel.exog if panel.exog_names else None
        self.data.param_names, self.data.xnames = spec.layout.names, list(panel.exog_names)
        self.data.ynames = EndogNames(panel.sites, panel.response_name)

    @property
    def __specification__(self) -> Specification[P]:
        """The engine's view of this model, for the parts of pystem that are handed it."""
        return self._spec

    def __replace__(self, *, spec: Specification[P]) -> Self:
        """A model of this class with another specification."""
        other = copy.copy(self)
        PanelModel.__init__(other, spec)
        return other

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "ssm"}
        state["data"] = data = copy.copy(self.data)
        data.endog = data.orig_endog = state["endog"] = self._spec.panel.endog
        return state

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
            The keywords of the class; and statsmodels' `subset`, the rows to use, and
            ``missing="drop"``, which makes a gap of each row that lacks a covariate.
        """
        panel = panel_from_table(
            formula,
            data,
            site=site,
            time=time,
            coords=coords,
            context=caller_names(),
            time_step=time_step,
            **row_options(data, options),
        )
        return cls._from_panel(checked(panel), options)

    @classmethod
    def _from_panel(cls, panel: Panel, options: Mapping[str, Any]) -> Self:
        build: Callable[..., Self] = cls
        return build(panel, **options)

    @classmethod
    def __from_archive__(cls, stored: StoredFit) -> PanelResults[P]:
        """The results that gave `stored`; ValueError if its parts do not fit together."""
        return cls._from_panel(stored.panel, stored.options | stored.learned).__restore__(stored)

    def __restore__(self, stored: StoredFit) -> PanelResults[P]:
        """`__from_archive__`, once the model is built."""
        spec, order, factor = self._spec, self.k_states, None
        spec.given_options = stored.options
        if stored.carried_state is not None:
            mean, cov = stored.carried_state
            spec.carried = Carried(
                expect_array(mean, (order,), "carried_state"),
                expect_array(cov, (order, order), "carried_state"),
                stored.elapsed,
            )
        if stored.carried_root is not None:
            beta, state = stored.carried_root
            expect_array(beta, (len(stored.panel.exog_names), None), "carried_root")
            factor = MeanFactor(beta, expect_array(state, (order, beta.shape[1]), "carried_root"))
        if sorted(stored.params) != sorted(self.param_names):
            raise ValueError("its parameters are not those of its model")
        params = np.array([stored.params[name] for name in self.param_names])
        if violation := spec.layout.violation(params):
            raise ValueError(violation)
        fixed = {name: stored.params[name] for name in stored.fixed}
        origin = None if stored.origin is None else stored.origin.__fit__
        account = stored.cov_type, stored.fit_report, stored.fit_settings
        fit = Fit(spec, params, fixed, *account, origin, factor)
        if stored.cov_params is not None and list(stored.params) == list(self.param_names):
            cov, correction = expect_array(stored.cov_params, params.shape * 2, "cov_params"), None
            if arrays := stored.small_sample:
                k, q = len(arrays[0]), len(arrays[-1])
                pairs = zip(arrays, [(k, k), (q, k, k), (q, q), (q,)], strict=True)
                correction = SmallSample(*(expect_array(*pair, "small_sample") for pair in pairs))
            fit.keep_cov_params(cov, correction)
        return self._results_class(self, fit)

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """The same kind of model on new data from the same sites: a long table, or wide arrays."""
        spec = self._spec.rebuilder.with_panel(
            self._spec.rebuilder.read_panel(endog, exog, options, follows=False),
            relearn=True,
            **options,
        )
        spec.carried = None
        return self.__replace__(spec=spec)

    def _get_init_kwds(self) -> dict[str, Any]:
        return {"coords": self._spec.panel.coords, **self._spec.given_options}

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
    ) -> Any:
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
        own = {name: value for name, value in optimizer.items() if name not in keywords.FIT}
        progress = bool(disp) if progress is None and disp is not None else progress
        options = FitOptions(method, maxiter, tol, progress, callback, own)
        cov_type = self._spec.estimator.cov_type(cov_type, self._free_mask())
        if start_params is None and type(self).start_params is not PanelModel.start_params:
            start_params = self.start_params  # A user's subclass has its own.
        if start_params is None or isinstance(start_params, Mapping):
            start: Start = start_params or {}
        else:
            start = self.handle_params(start_params, transformed, includes_fixed)
        with self._spec.threads():
            fit = self._spec.estimator.maximize(start, self._fixed, options)
        for caution in cautions(fit):
            warn(caution)
        results = self._results_class(self, fit.with_cov_type(cov_type))
        return results.params if return_params else results

    @property
    def start_params(self) -> Array:
        """Starting values from the data."""
        spec, layout = self._spec, self._spec.layout
        with spec.likelihood.computing(layout.template):
            return layout.flatten(spec.estimator.start_parameters(layout.masks(self._free_mask())))

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        return_ssm: bool = False,
        **unused: Any,
    ) -> Any:
        """Results at given parameters: a vector, a dict by name, or a parameter dataclass."""
        pass_over(
            unused, keywords.SMOOTH, "transformed", "includes_fixed", "cov_type", "return_ssm"
        )
        spec, params = self._spec, self.handle_params(params, transformed, includes_fixed)
        fit = Fit(spec, params, self._fixed, spec.estimator.cov_type(cov_type, self._free_mask()))
        results = self._results_class(self, fit.with_posterior(spec.likelihood.posterior(params)))
        return results.smoother_results if return_ssm else results

    filter = smooth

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

    # The likelihood and its derivatives, under statsmodels' names and scaling

    def loglike(self, params: Any, *args: Any, **kwargs: Any) -> float:
        """The exact log-likelihood."""
        return float(self._spec.likelihood.posterior(self._read(params, *args, **kwargs)).llf)

    def loglikeobs(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""
        return self._spec.likelihood.llf_by_time_at(self._read(params, *args, **kwargs))

    def score(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The exact gradient of the log-likelihood in `params`."""
        return self._in_given_terms(self._spec.likelihood.score, params, *args, **kwargs)

    def score_obs(self, params: Any, method: str = "approx", *args: Any, **kwargs: Any) -> Array:
        """The gradient of each time's log-density, (T, parameters), by central differences."""
        return self._in_given_terms(
            lambda full: natural_derivative(
                self._spec.layout, self._spec.likelihood.llf_by_time_at, full
            ),
            params,
            *args,
            **kwargs,
        )

    def hessian(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        **unused: Any,
    ) -> Array:
        """The Hessian of the log-likelihood, divided by `nobs` as in statsmodels."""
        if not transformed:
            raise NotApplicableError("The Hessian is available for transformed parameters only.")
        full = self._read(params, True, includes_fixed, **unused)
        given = self._given_mask(params, includes_fixed)
        hessian = natural_derivative(self._spec.layout, self._spec.likelihood.score, full)[
            np.ix_(given, given)
        ]
        result: Array = (hessian + hessian.T) / (2 * self.nobs)
        return result

    def observed_information_matrix(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params, *args, **kwargs)

    def opg_information_matrix(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The mean outer product of `score_obs`."""
        scores = self.score_obs(params, "approx", *args, **kwargs)
        result: Array = scores.T @ scores / self.nobs
        return result

    # Reading a parameter vector: by name, with fixed entries, or untransformed

    def handle_params(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Array:
        """The whole, checked parameter vector, from a vector, a dict or a parameter dataclass.

        Inside `fix_params`, a vector may leave out the fixed entries.
        """
        names = self._spec.layout.names
        if is_dataclass(params):
            params = self._flatten_checked(params)
        elif isinstance(params, Mapping) or _is_named(params, names):
            params = self._spec.layout.named(
                self._with_fixed(np.full(len(names), np.nan)), dict(params)
            )
            if np.isnan(params).any():
                absent = [name for name, v in zip(names, params, strict=True) if np.isnan(v)]
                raise InputError(f"params lacks {absent}.")
        values = np.atleast_1d(as_floats(params, "params"))
        given = self._given_mask(values, includes_fixed)
        if values.shape != (given.sum(),):
            raise InputError(
                f"params must hold {given.sum()} values, in the order of param_names; "
                f"got shape {values.shape}."
            )
        full = self._with_fixed(np.zeros(len(names)))
        if transformed:
            full[given] = values
        else:
            full = Coordinates(self._spec.layout, full, given).to_params(values)
        return self._spec.layout.valid(full if includes_fixed else self._with_fixed(full))

    def transform_params(self, unconstrained: Any) -> Array:
        """The parameters at unbounded coordinates."""
        return self._all_coordinates().to_params(as_floats(unconstrained, "unconstrained"))

    def untransform_params(self, constrained: Any) -> Array:
        """The unbounded coordinates of the parameters."""
        return self._all_coordinates().to_x(
            self._spec.layout.valid(as_floats(constrained, "constrained"))
        )

    def transform_jacobian(self, unconstrained: Any, approx_centered: bool = False) -> Array:
        """The exact derivative of `transform_params`."""
        coordinates, x = self._all_coordinates(), as_floats(unconstrained, "unconstrained")
        return np.array([coordinates.pull_back(x, row) for row in np.eye(len(x))])

    def update(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Remember these parameters, and return their whole vector."""
        self._latest_params = full = self._read(params, *args, **kwargs)
        return full

    def _validate_can_fix_params(self, param_names: Any) -> None:
        self._spec.layout.check_names(param_names)

    def _read(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **unused: Any
    ) -> Array:
        """`handle_params`, passing over statsmodels' options for numerical derivatives."""
        pass_over(unused, keywords.LIKELIHOOD, "transformed", "includes_fixed")
        return self.handle_params(params, transformed, includes_fixed)

    def _in_given_terms(
        self,
        gradient: Callable[[Array], Array],
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        **unused: Any,
    ) -> Array:
        """A gradient in the whole vector (last axis), restated for the values that were passed."""
        full = self._read(params, transformed, includes_fixed, **unused)
        given, derivatives = self._given_mask(params, includes_fixed), gradient(full)
        if transformed:
            return derivatives[..., given]
        coordinates, x = Coordinates(self._spec.layout, full, given), as_floats(params, "params")
        return np.apply_along_axis(lambda row: coordinates.pull_back(x, row), -1, derivatives)

    @property
    def _fixed(self) -> dict[str, float]:
        """The values that `fix_params` holds at present."""
        return dict(self._fixed_params) if self._has_fixed_params else {}

    def _free_mask(self) -> Array:
        return self._spec.layout.free(self._fixed)

    def _given_mask(self, params: Any, includes_fixed: bool) -> Array:
        free = self._free_mask()
        whole = includes_fixed or is_dataclass(params) or len(params) == len(free)
        return np.ones(len(free), bool) if whole else free

    def _with_fixed(self, params: Array) -> Array:
        return self._spec.layout.named(params, self._fixed)

    def _flatten_checked(self, parameters: Any) -> Array:
        """Flatten a dataclass, refusing one that the vector cannot carry whole."""
        template = self._spec.layout.template
        if not isinstance(parameters, type(template)):
            raise InputError(f"params must be a {type(template).__name__}, not {parameters!r}.")
        for name, value in vars(parameters).items():
            if np.shape(value) != (shape := np.shape(getattr(template, name))):
                raise InputError(f"{name} must have shape {shape}; got {np.shape(value)}.")
        params = self._spec.layout.flatten(parameters)
        for name, value in vars(self._spec.layout.unflatten(params)).items():
            if value is not None and not np.allclose(value, getattr(parameters, name), 1e-9, 0):
                raise InputError(
                    f"The given {name} does not have the structure or the fixed value that this "
                    f"model was built with. Change the model's {name} argument."
                )
        return params

    def _all_coordinates(self) -> Coordinates:
        count = len(self._spec.layout.names)
        return Coordinates(self._spec.layout, np.zeros(count), np.ones(count, bool))

    # What statsmodels offers that does not apply

    def initialize_statespace(self, **unused: Any) -> None:
        """Nothing is built until `ssm` is used."""
        self.k_endog = self.endog.shape[1]

    @property
    def ssm(self) -> Any:
        """Does not apply, unless the model is one state-space form."""
        refuse(self, "statsmodels' dense filter", "its parts are never stacked into one state.")

    @property
    def initialization(self) -> Any:
        """The start of `ssm`."""
        return self.ssm.initialization

    @initialization.setter
    def initialization(self, value: Any) -> None:
        self.initialize_known()

    @property
    def loglikelihood_burn(self) -> int:
        """Always 0."""
        return 0

    @loglikelihood_burn.setter
    def loglikelihood_burn(self, value: int) -> None:
        refuse(self, "loglikelihood_burn", "the likelihood is exact from the start.")

    def __setitem__(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: matrices follow from arguments and parameters."""
        refuse(self, "Setting a matrix", "matrices follow from arguments and parameters.")

    def initialize_known(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: initial_cov and initial_mean set the start."""
        refuse(self, "initialize_known", "initial_cov and initial_mean set the start.")

    def initialize_stationary(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: initial_cov and initial_mean set the start."""
        refuse(self, "initialize_stationary", "initial_cov and initial_mean set the start.")

    def initialize_approximate_diffuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: initial_cov and initial_mean set the start."""
        refuse(
            self, "initialize_approximate_diffuse", "initial_cov and initial_mean set the start."
        )

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: call it on the results of fit() or smooth(params)."""
        refuse(self, "predict", "call it on the results of fit() or smooth(params).")

    def information(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: use hessian or observed_information_matrix."""
        refuse(self, "information", "use hessian or observed_information_matrix.")


def _is_named(params: Any, names: list[str]) -> bool:
    return isinstance(params, pd.Series) and bool(params.index.isin(names).all())
