"""statsmodels' `MLEResults`, served by a `Fit`. Each method calls down, and labels the answer."""

import copy
import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.stats import t as student
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools import eval_measures
from statsmodels.tsa.statespace.mlemodel import MLEResults

from pystem._arrays import Array, Seed, as_count, as_generator, check_alpha
from pystem._runtime import without_caches
from pystem.assess import diagnostics
from pystem.assess.folds import folds_of
from pystem.assess.verdict import verdict
from pystem.data.new_data import with_future
from pystem.data.requests import position
from pystem.errors import InputError, NotApplicableError, require_memory, warn
from pystem.families.base import IDENTITY
from pystem.fit import updating
from pystem.fit.information import confidence_limits, degrees_of_freedom
from pystem.fit.prediction import Shocks
from pystem.fit.reml import reported_llf
from pystem.fit.specification import Fit, Specification
from pystem.io.archive import FilePath
from pystem.models import hypotheses, keywords
from pystem.models.bootstrap import BootstrapResults, bootstrap
from pystem.models.cross_validation import CrossValidationResults, validate
from pystem.models.keywords import pass_over, refuse
from pystem.models.report import Report
from pystem.models.stored import StoredFit
from pystem.models.summary import TextSummary, summarize
from pystem.parallel.executors import Executor
from pystem.parameters.layout import P
from pystem.plotting import diagnostics as drawing
from pystem.plotting import maps
from pystem.plotting.canvas import choose, literal, with_units
from pystem.plotting.choropleth import with_polygons
from pystem.plotting.series import PLOTTED_INSTANTS, Band, plot_bands
from pystem.predict import draws as conditional
from pystem.predict import kriging
from pystem.predict.aggregate import AggregateQuestion, aggregate
from pystem.predict.center_of_gravity import center_of_gravity
from pystem.predict.draws import ConditionalSimulation
from pystem.predict.earlier import with_instants_between
from pystem.predict.forecast import Prediction, forecast_sites, simulate
from pystem.predict.kriging import scale_of
from pystem.predict.tables import wide

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_SITES = 3
_WALD_OPTIONS = ("invcov", "use_f", "df_constraints", "scalar")


class PanelResults(MLEResults, Generic[P]):
    """A model at given parameters. Inherited names keep statsmodels' meaning.

    But `nobs` counts times, so `df_resid` and the information criteria count observed cells.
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

    nobs_diffuse = k_diffuse_states = loglikelihood_burn = 0
    forecasts_error_diffuse_cov = predicted_diffuse_state_cov = None

    def __init__(self, model: Any, fit: Fit[P]) -> None:
        # MLEResults.__init__ would read every (n, n, T) array of the dense filter.
        LikelihoodModelResults.__init__(self, model, fit.params)
        self.data, self._fit = model.data, fit
        self.params, self.parameters = self._by_name(fit.params.copy()), fit.parameters
        self.nobs = self.nobs_effective = model.nobs
        self.cov_type = fit.cov_type
        self.cov_kwds = {"description": fit.spec.estimator.cov_types[fit.cov_type]}
        self.mle_retvals, self.mle_settings = fit.report, fit.settings
        self.fixed_params = list(fit.fixed)
        self.param_names = [f"{n} (fixed)" if n in fit.fixed else n for n in model.param_names]
        self.df_model = int(fit.free.sum())
        self.df_resid = fit.spec.count - self.df_model
        model.update(fit.params, includes_fixed=True)

    @property
    def __fit__(self) -> Fit[P]:
        """The engine's view of these results, for the parts of pystem that are handed them."""
        return self._fit

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def __to_archive__(self) -> StoredFit:
        """What `pystem.save` stores."""
        fit, spec, root = self._fit, self._fit.spec, self._fit.carried_factor
        return StoredFit(
            panel=spec.panel,
            options=spec.given_options,
            learned=spec.rebuilder.stored_options(),
            params=dict(zip(spec.layout.names, fit.params.tolist(), strict=True)),
            fixed=list(fit.fixed),
            cov_type=fit.cov_type,
            fit_report=fit.report,
            fit_settings=fit.settings,
            origin=None if fit.origin is None else self._of(fit.origin),
            carried_state=None if spec.carried is None else spec.carried[:2],
            elapsed=0 if spec.carried is None else spec.carried.elapsed,
            carried_root=None if root is None else (root.beta, root.initial_mean),
            cov_params=(cov := fit.expensive_cov_params),
            small_sample=list(astuple(own))
            if cov is not None and (own := fit.small_sample)
            else None,
        )

    def summary(self, alpha: float = 0.05, title: str | None = None, **unused: Any) -> TextSummary:
        """The fit in statsmodels' style. Its length does not grow with the number of sites.

        Intervals cover 1 - `alpha`. Variances and ranges get no z-test, because 0 is their bound.
        """
        pass_over(unused, keywords.SUMMARY, "alpha", "title")
        return summarize(self, self._fit, alpha, title, self._findings())

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood; after ``fit(reml=True)`` the restricted one."""
        return reported_llf(self._fit)

    @property
    def llf_obs(self) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""
        return self._fit.spec.likelihood.llf_by_time(self._fit.posterior)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Its sample size is the number of observed cells."""
        return -2 * self.llf + self.df_model * float(np.log(max(self._fit.spec.count, 1)))

    @property
    def aicc(self) -> float:
        """AIC with the correction for a small number of observed cells."""
        return float(eval_measures.aicc(self.llf, self._fit.spec.count, self.df_model))

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn criterion, for the number of observed cells."""
        return float(eval_measures.hqic(self.llf, self._fit.spec.count, self.df_model))

    # The estimates' uncertainty

    @property
    def cov_params_default(self) -> Array:
        """The covariance of the estimates; NaN for those fixed, at a boundary or unidentified."""
        return self._fit.cov_params

    @property
    def cov_params_oim(self) -> Array:
        """The covariance from the observed information."""
        return self._fit.covariance("oim")

    @property
    def cov_params_opg(self) -> Array:
        """The covariance from the outer product of the scores of each time."""
        return self._fit.covariance("opg")

    @property
    def cov_params_robust(self) -> Array:
        """The sandwich of those two."""
        return self._fit.covariance("robust")

    cov_params_approx = cov_params_oim
    cov_params_robust_oim = cov_params_robust_approx = cov_params_robust

    def cov_params(self, r_matrix: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the estimates, or of the linear combinations in `r_matrix`."""
        cov = self.cov_params_default
        if r_matrix is not None and not args and kwargs.get("cov_p") is None:
            # A parameter without a standard error spoils only the combinations that involve it.
            involved = np.atleast_2d(r_matrix).any(axis=0)
            kwargs["cov_p"] = np.where(np.outer(involved, involved), cov, np.nan_to_num(cov))
        if r_matrix is not None or args or any(value is not None for value in kwargs.values()):
            return MLEResults.cov_params(self, r_matrix, *args, **kwargs)
        names = self.model.param_names
        return pd.DataFrame(cov, names, names) if self._fit.panel.labelled else cov

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._by_name(np.sqrt(self.cov_params_default.diagonal()))

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of the estimates over their errors, by Student's t on `params_df`."""
        tails = student.sf(np.abs(self.zvalues), degrees_of_freedom(self._fit))
        return self._by_name(2 * tails)

    @property
    def params_df(self) -> Any:
        """The degrees of freedom behind `conf_int` and `pvalues`; infinite for normal quantiles.

        Only ``cov_type="satterthwaite"``, the default of `SpaceTimeModel.fit`, gives finite ones,
        and only to the regression's coefficients.
        """
        return self._by_name(degrees_of_freedom(self._fit))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals, (parameters, 2), that stay within each parameter's bounds.

        They are symmetric in the logarithm of a variance or a range, and in the inverse
        hyperbolic tangent of a correlation.
        """
        check_alpha(alpha)
        limits = confidence_limits(self._fit, alpha)
        return pd.DataFrame(limits, self.params.index) if self._fit.panel.labelled else limits

    # Tests

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """statsmodels' test of linear hypotheses, one by one, such as ``"weather.range = 300"``."""
        hypothesis = hypotheses.restrictions(self._fit, r_matrix)
        plain = self._unlabelled()
        if self._fit.small_sample and cov_p is None:
            df, use_t = degrees_of_freedom(self._fit, hypothesis[0]), use_t is not False
            plain.df_resid_inference = df if len(df) > 1 else df.item()
        return MLEResults.t_test(plain, hypothesis, cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' joint test of linear hypotheses, which are written as for `t_test`.

        Where the coefficients have finite `params_df`, it is an F test that allows for them.
        """
        hypothesis = hypotheses.restrictions(self._fit, r_matrix)
        plain, options = self._unlabelled(), dict(zip(_WALD_OPTIONS, args, strict=False), **kwargs)
        if options.get("invcov") is None:
            hypothesis = hypotheses.standardized(self._fit, hypothesis, cov_p)
            if (
                cov_p is None
                and (df := hypotheses.denominator_df(self._fit, hypothesis[0])) < np.inf
            ):
                plain.df_resid_inference, options["use_f"] = df, options.get("use_f") is not False
        return MLEResults.wald_test(plain, hypothesis, cov_p, **options)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of each term of the formula, such as all levels of a factor at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each word, one more test of all the terms whose names contain it.
        scalar : bool
            statsmodels' option, without effect: the `table` of the result holds numbers.
        """
        more = extra_constraints or [], combine_terms or []
        return hypotheses.wald_test_terms(self, self._fit, skip_single, *more)

    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[Any] | None = None,
    ) -> Any:
        """Test the difference of each two levels of a factor. See the result's `result_frame`.

        `method` names one or several of statsmodels' corrections for multiple tests.
        """
        return hypotheses.t_test_pairwise(self, self._fit, term_name, method, alpha, factor_labels)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """The likelihood-ratio test of a special case of this model, fitted to the same data.

        Returns the statistic, its chi-squared p-value and its degrees of freedom. It warns where
        that distribution does not hold, as when `restricted` has a variance at 0.
        """
        if not isinstance(restricted, PanelResults):
            raise InputError(
                "restricted must be the results of a pystem model's fit(); got "
                f"{type(restricted).__name__}."
            )
        return hypotheses.likelihood_ratio(self._fit, restricted.__fit__)

    @property
    def fvalue(self) -> float:
        """The F statistic for the hypothesis that the regression is a constant."""
        return hypotheses.regression_test(self, self._fit)[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return hypotheses.regression_test(self, self._fit)[1]

    # Prediction

    def krige(
        self,
        newdata: Any,
        *,
        times: Any = None,
        kind: str = "signal",
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
        bootstrap: BootstrapResults | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Predict at any places and times, given all the data.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        newdata : DataFrame
            Coordinates and covariates; the name of one of the model's sites can stand in for what
            is known of it. With a time column, each row gets one prediction, in the order given. A
            row with the columns ``<coordinate>_min`` and ``<coordinate>_max``, or with a polygon as
            its geometry, gets the average over that area. A model built from arrays also takes an
            array: the coordinates, then the covariates.
        times : optional
            Otherwise each row is predicted at each of these times, by default all of the sample's.
            A slice includes both ends. Times may lie after the sample, or shortly before it.
        kind : {"signal", "observation"}
            The process itself, or a new measurement of it, which adds the nugget.
        alpha : float
            The intervals cover 1 - alpha.
        scale : {"fitted", "original", "exp", "expm1", "square"}
            "original" undoes the formula's logarithm or square root, and gives the mean and
            quantiles on that scale. For a response that was transformed beforehand, name the
            inverse. The signal behind counts is the linear predictor, or with "original" the rate
            or probability.
        exceed : float, optional
            A limit on that scale. Adds the column `exceedance`, the probability of lying above it.
        bootstrap : BootstrapResults, optional
            Adds the uncertainty of the other parameters, at the cost of one kriging per replicate.

        Returns
        -------
        DataFrame
            The place and time, then `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. The
            errors include the uncertainty of the state and of β. The index is that of `newdata`,
            unless that is plain row numbers and there are several times.
        """
        fit = self._fit_for(response)
        report, replicates = scale_of(fit, scale, kind), self._replicates(bootstrap)
        return kriging.krige(fit, newdata, times, report, alpha, exceed, replicates)

    def fill_gaps(
        self,
        *,
        kind: str = "observation",
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
        bootstrap: BootstrapResults | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """The data with every gap filled, as a long table with one row per time and site.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        kind : {"observation", "signal"}
            With "observation", a gap gets what would have been measured, and an observed cell keeps
            its value with an error of 0. With "signal", every cell gets the process without its
            measurement error.
        alpha, scale, exceed, bootstrap
            As in `krige`.

        Returns
        -------
        DataFrame
            The columns of `krige`, and the flag `observed`.
        """
        fit = self._fit_for(response)
        report, replicates = scale_of(fit, scale, kind), self._replicates(bootstrap)
        return kriging.fill_gaps(fit, kind, report, alpha, exceed, replicates)

    def simulate_conditional(
        self,
        newdata: Any = None,
        draws: int = 200,
        *,
        times: Any = None,
        kind: str = "signal",
        scale: str = "fitted",
        bootstrap: BootstrapResults | None = None,
        rng: Seed = None,
    ) -> ConditionalSimulation:
        """Draw whole histories at once, jointly over places and times, given all the data.

        Each cell has the distribution that `krige` gives. Together they give the distribution of
        anything else, such as a yearly mean or the number of days above a limit.

        Parameters
        ----------
        newdata : DataFrame, optional
            Places, as in `krige`. By default the model's own sites, as in `fill_gaps`: with
            ``kind="observation"``, observed cells then keep their values.
        draws : int
        times, kind, scale
            As in `krige`.
        bootstrap : BootstrapResults, optional
            Share the draws among its replicates' parameters, to include their uncertainty.
        rng : int or Generator, optional
        """
        count, random = as_count(draws, "draws", 1), as_generator(rng)
        return conditional.simulate_conditional(
            self._fit, newdata, times, count, kind, scale, random, self._replicates(bootstrap)
        )

    def aggregate(
        self,
        newdata: Any,
        *,
        over: str | None = None,
        regions: Any = None,
        times: Any = None,
        statistic: str | float | Callable[[Array], Any] | Sequence[Any] = "mean",
        above: float | None = None,
        weights: str | None = None,
        total: bool = False,
        kind: str = "signal",
        scale: str = "original",
        exceed: float | None = None,
        alpha: float = 0.05,
        draws: int = 400,
        bootstrap: BootstrapResults | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        client: Any = None,
        progress: bool | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Figures for periods and regions, such as annual means, with their uncertainty.

        In each joint draw the response's transform is undone, each place's history is reduced over
        time, and then the places are combined. The draws include the error of β.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        newdata : DataFrame or None
            Places, as in `krige`. In a long table each place counts only at the times for which it
            has a row, and in a region by their number. None means the model's own sites.
        over : {None, "day", "week", "month", "quarter", "season", "year", "all"} or str
            The periods; None keeps each time. Weeks begin on Monday, and seasons in December,
            March, June and September. A pandas period serves too, such as "Y-SEP" for water years.
            If the data begin or end within a period, choose the `times`.
        regions : None, "all", str or polygons
            None keeps each place. In a column of `newdata`, a blank puts a place in no region.
            Polygons come from GeoPandas, Shapely or a GIS file, and a cell of a grid counts by the
            share of it that they cover.
        times, kind, scale, alpha
            As in `krige`, but a time such as "2005" stands for all the times within it.
        statistic : {"mean", "sum", "max", "count", "trend"}, float, callable or list
            A trend is the least-squares change in a year, or in one unit of times that are plain
            numbers. A float is a quantile, as in `numpy.quantile`. A function gets one place's
            values in one period, and returns a number. Those in a list share one set of draws, and
            follow each other in a table that has the further column `statistic`.
        above : float, optional
            The limit above which "count" counts the times.
        weights : str, optional
            A column of `newdata`, such as the people in each cell. By default all places of a
            region weigh the same, or the cells of a grid in degrees by their area.
        total : bool
            Give a region's weighted sum, not its weighted mean.
        exceed : float, optional
            Adds the column `exceedance`, the probability that the figure lies above this.
        draws : int
            The Monte Carlo error is the standard error over the root of this.
        bootstrap : BootstrapResults, optional
            Share the draws among its replicates' parameters, to include their uncertainty.
        rng : int or Generator, optional
            One seed gives one answer, whatever the workers.
        n_jobs, client, progress
            As in `bootstrap`.

        Returns
        -------
        DataFrame
            The place or region, the start of the period, the columns of `krige`, and `mc_se`: the
            Monte Carlo error of `mean`. Rows run through the places or regions for each period.
        """
        fit = self._fit_for(response)
        question = AggregateQuestion(
            over, regions, times, statistic, above, weights, total, kind, scale, exceed, alpha
        )
        executor = Executor(None if n_jobs == 1 else n_jobs, client, progress)
        replicates = self._replicates(bootstrap)
        table = aggregate(fit, newdata, question, draws, replicates, rng, executor)
        for finding in self._findings() if over is not None else ():
            warn(finding)
        return table

    def center_of_gravity(
        self,
        newdata: Any,
        weights: str | None = None,
        *,
        times: Any = None,
        alpha: float = 0.05,
        draws: int = 400,
        bootstrap: BootstrapResults | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        response: str | None = None,
    ) -> pd.DataFrame:
        """The mean position of the response at each time, such as that of a stock of fish.

        For each coordinate x it is Σ w y x / Σ w y over the places of `newdata`, where y is the
        signal on the original scale, and counts as 0 in a draw that is negative.

        Parameters
        ----------
        weights : str, optional
            The column w of `newdata`, such as each cell's area. By default all places weigh the
            same, or the cells of a grid in degrees by their area.
        newdata, times, alpha, draws, bootstrap, rng, n_jobs
            As in `aggregate`.
        response : str, optional
            One of a `SpaceTimeModel`'s responses.

        Returns
        -------
        DataFrame
            The `coordinate`, the time, and the figures of `aggregate`, from joint draws.
        """
        fit, replicates = self._fit_for(response), self._replicates(bootstrap)
        asked = newdata, weights, times, alpha, draws, replicates, rng
        return center_of_gravity(fit, *asked, Executor(None if n_jobs == 1 else n_jobs))

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        index: Any = None,
        exog: Any = None,
        *,
        scale: str = "fitted",
        response: str | None = None,
        bootstrap: BootstrapResults | None = None,
        **future: Any,
    ) -> Prediction:
        """Predict at the sites, within the sample or beyond it, as in statsmodels.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        start, end : int or date, optional
            The first and last time. An integer is a position, counted from 0.
        dynamic : bool, int or date
            Use no data from this time on. True means `start`, and an integer counts from it.
        information_set : {"predicted", "filtered", "smoothed"}
            Whether the state is given the data before each time, up to it, or all of them. This
            concerns the state alone: `fill_gaps` and `krige` also use the neighbours' errors.
        signal_only : bool
            Predict only the state's part, without the regression and the errors.
        index : optional
            Labels for the rows.
        exog : optional
            Covariates beyond the sample: a long table, or an array (steps, n, k). Covariates that
            are constant at each site need not be given.
        scale : str
            As in `krige`: "original" undoes a logarithm or a square root. Counts are always
            predicted as counts.
        bootstrap : BootstrapResults, optional
            For a forecast: let its errors allow for those of all the parameters, as in `krige`.
        """
        fit, replicates = self._fit_for(response), self._replicates(bootstrap)
        which = start, end, dynamic, information_set, signal_only
        return Prediction(forecast_sites(fit, *which, exog, scale, future, replicates), index)

    def get_forecast(
        self, steps: Any = 1, *, response: str | None = None, **options: Any
    ) -> Prediction:
        """Forecast the sites for `steps` times, or up to a date.

        The `options` are those of `get_prediction`, such as `exog`, `scale` and `bootstrap`.
        """
        is_count = isinstance(steps, int | float | np.number)
        end = self.nobs + as_count(steps, "steps") - 1 if is_count else steps
        forecast: Prediction = self.get_prediction(self.nobs, end, response=response, **options)
        return forecast

    def forecast(self, steps: Any = 1, **options: Any) -> Any:
        """The means of `get_forecast`, (steps, n)."""
        return self.get_forecast(steps, **options).predicted_mean

    def simulate(
        self,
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
            (p,), in place of random ones. As in statsmodels, shock t moves the state from t to t +
            1.
        anchor : "start", "end", int or date
            The first time. The state is drawn given the data before it.
        repetitions : int, optional
            The number of independent data sets.
        exog : optional
            Covariates beyond the sample, as in `get_prediction`.
        rng : int or Generator, optional
            Also taken under statsmodels' older name, `random_state`.

        Returns
        -------
        (nsimulations, n), or (nsimulations, n, repetitions)
            NaN where the covariates, the exposure or the trials are unknown.
        """
        if (older := future.pop("random_state", None)) is not None:
            if rng is not None:
                raise TypeError("random_state is statsmodels' older name for rng. Give only one.")
            rng = older
        count = as_count(1 if repetitions is None else repetitions, "repetitions")
        fit, first, panel = self._fit, self._anchor(anchor), self._fit.panel
        rows = slice(first, first + as_count(nsimulations, "nsimulations"))
        floats = 3 * nsimulations * len(panel.sites) * count
        require_memory(floats, "This simulation", "Ask for fewer repetitions.")
        if rows.stop > len(panel.times) or future:
            panel = with_future(panel, max(rows.stop - len(panel.times), 0), exog)
            fit = fit.moved_to(fit.spec.rebuilder.with_later_times(panel, **future))
        shocks = Shocks(measurement_shocks, state_shocks, initial_state)
        draws = simulate(fit, rows, count, as_generator(rng), shocks)
        panel = dataclasses.replace(panel, sites=self._simulated_columns)
        if repetitions is None:
            return wide(panel, draws[..., 0], panel.times.index[rows])
        if not panel.labelled:
            return draws
        # Several responses make pairs of the columns, which pandas 2 takes as one level only flat.
        columns = pd.MultiIndex.from_product([panel.sites.to_flat_index(), range(count)])
        return pd.DataFrame(draws.reshape(nsimulations, -1), panel.times.index[rows], columns)

    # Fitted values and residuals

    @cached_property
    def fittedvalues(self) -> Any:
        """One-step-ahead predictions, (T, n). See `smoothed_signal` for a fit to all the data."""
        return self.get_prediction().predicted_mean

    @cached_property
    def resid(self) -> Any:
        """One-step-ahead errors, (T, n); NaN in the gaps."""
        return self._fit.panel.endog - self.fittedvalues

    @property
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation, (T, n)."""
        return self.resid / self.get_prediction().se_mean

    @property
    def smoothed_signal(self) -> Any:
        """The process without measurement error at each site, given all the data, (T, n)."""
        return wide(self._fit.panel, self._signal[0])

    @property
    def smoothed_signal_se(self) -> Any:
        """The standard errors of `smoothed_signal`."""
        return wide(self._fit.panel, np.sqrt(self._signal[1]))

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

    @cached_property
    def standardized_forecasts_error(self) -> Array:
        """One-step errors, decorrelated in the order of the sites, (n, T); NaN in the gaps."""
        return diagnostics.standardized_errors(self._fit).T

    @property
    def sse(self) -> float:
        """The sum of the squared one-step errors."""
        return float(np.nansum(self.forecasts_error**2))

    @property
    def mse(self) -> float:
        """`sse` per time, as in statsmodels."""
        return self.sse / int(self.nobs)

    @property
    def mae(self) -> float:
        """The mean absolute one-step error."""
        return float(np.nanmean(np.abs(self.forecasts_error)))

    def test_serial_correlation(
        self,
        method: str | None,
        df_adjust: bool = False,
        lags: int | Sequence[int] | None = None,
    ) -> Array:
        """Ljung-Box or Box-Pierce statistics and p-values, (n, 2, lags), with the gaps closed."""
        errors, model_df = self.standardized_forecasts_error, self.df_model - 1 if df_adjust else 0
        return hypotheses.serial_correlation(errors, method, model_df, lags)

    def test_normality(self, method: str | None) -> Array:
        """Each site's Jarque-Bera statistic, p-value, skewness and kurtosis, (n, 4).

        They are those of `standardized_forecasts_error`; for counts, of `quantile_residuals`.
        """
        return hypotheses.normality(_standardized(self._fit, None, 0).T, method)

    def test_heteroskedasticity(
        self, method: str | None, alternative: str = "two-sided", use_f: bool = True
    ) -> Array:
        """Each site's variance in the last third of the times over the first's, and p, (n, 2)."""
        errors = _standardized(self._fit, None, 0).T
        return hypotheses.heteroskedasticity(errors, method, alternative, use_f)

    def check(self, *, response: str | None = None) -> pd.DataFrame:
        """Whether the fit can be trusted, as a table that prints as a verdict.

        The checks are of convergence; of estimates that ran away; of correlation that is left in
        time and in space; of the errors' tails; and of the coverage of 95% intervals by predicted
        level, season and station. One fails only if its defect is both large and beyond chance.
        Defects can cause each other, so mend one at a time. `response` names one of several.

        Returns
        -------
        DataFrame
            For each `check`: whether it is `ok`, which is missing if it could not be made; its
            `value`; the `advice`, with the code to try; and the `finding` in words.
        """
        return verdict(self._fit_for(response))

    def report(
        self,
        path: str | os.PathLike[str],
        grid: Any = None,
        limit: float | None = None,
        regions: Any = None,
        *,
        weights: str | None = None,
        units: str | None = None,
        response: str | None = None,
    ) -> None:
        """Write one HTML page, for a reader who is no statistician, that needs no network.

        It tells what was read, the verdict of `check`, the errors at held-out stations, which
        stations are suspect, and how to repeat it. A section that does not apply says why.

        Parameters
        ----------
        grid : DataFrame, optional
            Places, as in `aggregate`. They add maps and figures of the mean of each of the last
            four whole years, or else of the record.
        limit : float, optional
            A limit for that mean. It adds the chance of passing it, and the area above it.
        regions, weights : optional
            As in `aggregate`. With the people in each cell as `weights`, it counts those above.
        units : str, optional
            Those of the response, such as "µg/m³".
        response : str, optional
            One of a `SpaceTimeModel`'s responses.
        """
        fit = self._fit_for(response)
        results = self if fit is self._fit else self._of(fit)
        Report(results, grid, limit, regions, weights, units).write(path)

    def quantile_residuals(self, *, rng: Seed = 0, response: str | None = None) -> Any:
        """Each value's rank in its one-step prediction, as a normal score: (T, n), NaN in gaps.

        If the model is right they are standard normal, for counts too, and independent over time,
        though not across the sites. For Gaussian data they are `resid` over its standard deviation.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        rng : int or Generator
            A count's rank is an interval, from which a point is drawn (Dunn and Smyth, "Randomized
            quantile residuals").
        """
        fit = self._fit_for(response)
        return wide(fit.panel, diagnostics.quantile_residuals(fit, as_generator(rng)))

    def variogram(
        self, bins: Any = 15, *, max_distance: float | None = None, response: str | None = None
    ) -> pd.DataFrame:
        """The spatial variogram of the one-step residuals, and what the model expects it to be.

        The residuals are `resid`; for a `FieldModel`'s counts, each over its standard deviation.
        A `SpaceTimeModel` with a family or detection limits uses `quantile_residuals`. The first
        time with data is left out, since its errors reflect only the initial distribution.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        bins : int or array
            The number of distance classes of equal width, or their edges.
        max_distance : float, optional
            Where those classes end. By default, at the largest distance between two sites.

        Returns
        -------
        DataFrame
            One row per class that holds data, with its edges `lower` and `upper`, its mean
            `distance`, and its number of `pairs` of simultaneous observations. `empirical` is half
            their mean squared difference. `fitted` is the expectation of that very mean, so it
            includes the uncertainty of the state, and allows for the gaps and for the width of the
            class.
        """
        fit = self._fit_for(response)
        return diagnostics.variogram(fit, bins, max_distance)

    def correlogram(
        self, sites: Any = None, lags: int = 10, *, rng: Seed = 0, response: str | None = None
    ) -> pd.DataFrame:
        """The autocorrelation in time of the standardized one-step residuals.

        They are `standardized_forecasts_error`; for counts, `quantile_residuals`.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        sites : optional
            One site or several, by name. By default all are pooled.
        lags : int
            The longest lag, in time steps; in continuous time, in a site's visits.
        rng : int or Generator
            For the `quantile_residuals` of counts.

        Returns
        -------
        DataFrame
            Indexed by lag: the `autocorrelation`, the number of `pairs` of values that far apart,
            and its standard error `se` if the model is right.
        """
        fit = self._fit_for(response)
        return diagnostics.correlogram(fit, _standardized(fit, sites, rng), lags)

    # Resampling

    def bootstrap(
        self,
        B: int = 500,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        client: Any = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Simulate from the fit, blank the data's gaps, and fit again in the same way, B times.

        Each refit starts from the estimates. Covariates, fixed parameters and loadings stay as they
        are, even loadings that were derived from the data.

        Parameters
        ----------
        B : int
            The number of replicates.
        rng : int or Generator, optional
            One seed gives the same draws for any workers, and a larger B only adds to them.
        n_jobs : int, optional
            The number of local processes; -1 for one on each core. By default, this process alone.
        client : dask.distributed.Client, optional
            Run on its workers instead. Each gets the data once, and may join or die during the run.
        checkpoint : path, optional
            Finished replicates are kept in this file, and a later call takes up from there. A file
            from another fit or another `rng`, or in use by another run, is refused.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds.
        """
        count, executor = as_count(B, "B", 2), Executor(n_jobs, client, progress)
        # After append or extend, the estimates and their uncertainty are those of the first data.
        fit, name = self._fit.source, type(self.model).__name__
        return bootstrap(fit, name, count, rng, executor, checkpoint)

    def cross_validate(
        self,
        by: str = "site",
        folds: Any = None,
        *,
        horizon: int | None = None,
        origins: Any = None,
        refit: bool = True,
        exceed: float | None = None,
        scale: str = "fitted",
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool | None = None,
        response: str | None = None,
    ) -> CrossValidationResults:
        """Hide part of the data, fit the rest from scratch, and predict what was hidden; in turn.

        Each fold derives its own loadings, basis, starting values and formula coding (such as a
        spline's knots), so it learns nothing from the rows that it predicts.

        Of a `SpaceTimeModel`'s several responses, `response` names one. Only its values are held
        out, except that by="future" hides the future of all.

        Parameters
        ----------
        by : {"site", "time", "cell", "future"}
            Hold out random groups of sites, consecutive blocks of time, or random cells; or
            forecast each of the last blocks of time from the data before it alone (rolling origin).
        folds : int, "all" or labels, optional
            The number of folds, by default 10; "all" leaves out one site, time or cell at a time.
            Or the fold of each site (a dict or Series by name, an array, or the name of a column of
            the data), of each time, or of each cell, (T, n). What has the label NaN is never held
            out.
        horizon : int, optional
            With "future", the length of each block. By default the blocks fill the second half.
        origins : "spread" or list of times, optional
            With "future", spread the `folds` evenly over the whole record after its first tenth;
            or the first time of each block. The `horizon` is then 1 by default.
        refit : bool
            If False, a fold keeps this fit's parameters and coding, and estimates only the
            coefficients again. That is far quicker, and a little optimistic.
        exceed : float, optional
            A limit, on the chosen scale. The scores then judge the probabilities of passing it.
        scale, alpha
            As in `krige`. Counts are always scored as counts.
        rng : int or Generator, optional
            Draws the groups of sites or cells.
        n_jobs, client, progress
            As in `bootstrap`.
        """
        fit = self._fit_for(response)
        check_alpha(alpha)
        report = scale_of(fit, scale, "observation")
        design = folds_of(fit.panel, by, folds, horizon, rng, origins)
        executor = Executor(n_jobs, client, progress)
        return validate(fit, design, report, alpha, executor, refit=refit, exceed=exceed)

    # New data

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        *,
        replace: bool = False,
        **future: Any,
    ) -> Self:
        """Results for the old data followed by later ones.

        A site that the new data lack has a gap. A long table may bring new sites, with their
        coordinates, unless the model has parameters for each site.

        Parameters
        ----------
        endog, exog
            A long table like the original, or wide data (T', n) with covariates (T', n, k).
        refit : bool
            Whether to estimate again, starting from the present values. Loadings and other things
            that were derived from the old data are kept either way.
        fit_kwargs : dict, optional
            Keywords for that fit.
        copy_initialization : bool
            statsmodels' option, without effect: the start follows from the parameters, and is kept.
        replace : bool
            Whether the new data may overlap the old in time. A new value then replaces the old one
            for the same site and time, but a missing one does not.
        **future
            Options that vary in time, such as `exposure`. A time that lies far from all others is
            taken for mistyped, unless `time_step` confirms it by naming the data's step.
        """
        fit = updating.append(self._fit, endog, exog, replace, future)
        return self._refitted(fit.spec, fit_kwargs) if refit else self._of(fit)

    def extend(
        self,
        endog: Any,
        exog: Any = None,
        fit_kwargs: dict[str, Any] | None = None,
        *,
        replace: bool = False,
        **future: Any,
    ) -> Self:
        """Results for later data alone, with the state carried in from the old data.

        On the new times this gives what `append` does, without going through the old ones again.
        Nothing is fitted, so statsmodels' `fit_kwargs` has no effect. With `replace`, the results
        start at the new data's first time, and the present results' times are gone through again.
        """
        return self._of(updating.extend(self._fit, endog, exog, replace, future))

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        **options: Any,
    ) -> Self:
        """Results for another period at the same sites. The arguments are those of `append`."""
        panel = self._fit.spec.rebuilder.read_panel(endog, exog, options, follows=False)
        spec = self._fit.spec.rebuilder.with_panel(panel, **options)
        spec.carried = None
        return self._refitted(spec, fit_kwargs) if refit else self._of(self._fit.moved_to(spec))

    # Plots

    def plot_map(
        self,
        predictions: Any,
        columns: str | Sequence[str] = ("mean", "mean_se"),
        **options: Any,
    ) -> "Figure":
        """Map a table from `krige` or `fill_gaps`, with this model's stations.

        The arguments are those of `pystem.plot_map`. Pass ``stations=None`` to leave them out.
        Sites that have polygons, of their own or from a `Graph`, are drawn as those.
        """
        panel = self._fit.panel
        coords = list(getattr(predictions, "attrs", {}).get("coords") or panel.coord_names)[:2]
        if (drawn := with_polygons(predictions, self._fit.spec)) is not predictions:
            plain: dict[str, Any] = {
                "coords": coords or ["x", "y"],
                "distance": self._fit.spec.distance,
            }
            return maps.plot_map(drawn, columns, **(plain | options))
        if not (coords := options.pop("coords", None) or coords):
            raise InputError("The model has no coordinates. Build it with coords to draw a map.")
        about: dict[str, Any] = {"coords": coords, "distance": self._fit.spec.distance}
        if panel.coords is not None:
            stations = pd.DataFrame(panel.coords, columns=panel.coord_names).dropna()
            named = {coords} if isinstance(coords, str) else set(coords)
            about["stations"] = stations if named <= set(stations) else None
        return maps.plot_map(predictions, columns, **(about | options))

    def plot_series(
        self,
        sites: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        kind: str = "signal",
        scale: str | None = None,
        alpha: float = 0.05,
        units: str | None = None,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot a station's observations and gaps, with the smoothed signal and its band.

        `fill_gaps` gives the same numbers as a table.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        sites : optional
            One site or several, by name; each gets a panel. By default the first three.
        start, end : int or date, optional
            The first and last time to show. With dates, an integer is a position.
        kind : {"signal", "observation"}
            The signal has no measurement error, so observations may lie outside its band. With
            "observation", the band is for what would have been measured in the gaps.
        scale : str, optional
            As in `krige`. By default "fitted"; for counts "original", on which the signal is a rate
            or a probability, and the counts are divided by their exposure or trials.
        alpha : float
            The band covers 1 - alpha.
        units : str, optional
            The response's units, for the axis.
        ax : Axes or list of Axes, optional
        """
        fit = self._fit_for(response)
        fit, rows = with_instants_between(fit, self._rows(start, end), PLOTTED_INSTANTS)
        panel = fit.panel
        chosen = choose(sites, panel.sites, "sites", _DEFAULT_SITES)
        if scale is None:
            family = fit.family
            scale = "fitted" if family is None or family.link == IDENTITY else "original"
        report = scale_of(fit, scale, kind)
        table = kriging.fill_gaps(fit, kind, report, alpha, None, every_row=True)
        parts = [
            table[column].to_numpy().reshape(panel.endog.shape)
            for column in ("mean", "mean_ci_lower", "mean_ci_upper")
        ] + [_observations(fit, scale, kind)]
        bands = [
            Band(f"{panel.site_name} {panel.sites[i]}", *(part[rows, i] for part in parts))
            for i in chosen
        ]
        label = with_units(table.attrs["response"], units)
        times = panel.times.index[rows]
        estimate = "Signal" if kind == "signal" else "Filled in"
        regular = times.is_unique and not panel.times.continuous
        return plot_bands(
            times, bands, estimate=estimate, alpha=alpha, ylabel=label, ax=ax, shade_gaps=regular
        )

    def plot_variogram(
        self,
        bins: Any = 15,
        *,
        max_distance: float | None = None,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot the residuals' variogram against the fitted one. The arguments are `variogram`'s.

        Of a `SpaceTimeModel`'s several responses, `response` names one.
        """
        fit = self._fit_for(response)
        table, panel = diagnostics.variogram(fit, bins, max_distance), fit.panel
        sphere = fit.spec.distance == "great_circle"
        units = "km" if sphere else "units of " + ", ".join(map(str, panel.coord_names))
        subject = "the Pearson residuals" if fit.family is not None else panel.response_name
        subject = "the quantile residuals" if diagnostics.is_ranked(fit) else subject
        ylabel = literal(f"Semivariance of {subject}")
        xlabel = with_units("Distance", units)
        return drawing.plot_variogram(table, xlabel=xlabel, ylabel=ylabel, ax=ax)

    def plot_diagnostics(
        self,
        variable: Any = None,
        lags: int = 10,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
        truncate_endog_names: int = 24,
        auto_ylims: bool = True,
        bartlett_confint: bool = False,
        acf_kwargs: Any = None,
        *,
        sites: Any = None,
        rng: Seed = 0,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot the standardized one-step residuals: over time, against N(0, 1), and by lag.

        They are `standardized_forecasts_error`; for counts, `quantile_residuals`. If the model is
        right, they are standard normal and independent over time. Gaps stay gaps.

        Of a `SpaceTimeModel`'s several responses, `response` names one.

        Parameters
        ----------
        sites : optional
            One site or several, by name or position. By default all are pooled.
        variable : optional
            statsmodels' name for `sites`.
        lags : int
            The correlogram's longest lag.
        fig, figsize, truncate_endog_names, auto_ylims
            As in statsmodels.
        bartlett_confint, acf_kwargs
            Refused: they belong to statsmodels' correlogram, which cannot have gaps.
        rng : int or Generator
            For the `quantile_residuals` of counts.
        ax : list of four Axes, optional
        """
        fit = self._fit_for(response)
        if bartlett_confint or acf_kwargs:
            raise NotApplicableError(
                "bartlett_confint and acf_kwargs do not apply to data with gaps. For a plot of "
                "your own, take the table from correlogram()."
            )
        panel, argument = fit.panel, "variable" if sites is None else "sites"
        sites = keywords.either("sites", sites, "variable", variable)
        chosen = choose(sites, panel.sites, argument, len(panel.sites))
        name = f"{panel.site_name} {str(panel.sites[chosen[0]])[:truncate_endog_names]}"
        residuals = _standardized(fit, sites, rng)
        figure = drawing.plot_residuals(
            panel.times.index,
            residuals,
            diagnostics.correlogram(fit, residuals, lags),
            subject=name if len(chosen) == 1 else f"{len(chosen):,} sites",
            label="Quantile residual" if fit.family is not None else "Standardized residual",
            auto_ylims=auto_ylims,
            ax=fig.subplots(2, 2) if fig is not None and ax is None else ax,
        )
        if figsize is not None and fig is None and ax is None:
            figure.set_size_inches(figsize)
        return figure

    def plot_trace(self, *, ax: Any = None) -> "Figure":
        """Plot the log-likelihood at each iteration, and each gain. `ax` takes two Axes."""
        retvals = self._fit.source.report
        if "llf_path" not in retvals:
            raise NotApplicableError(
                "These results are at given parameters, so there were no iterations. Call fit()."
            )
        if len(retvals["llf_path"]) < 2:
            raise NotApplicableError(f"This fit has no iterations to plot: {retvals['reason']}.")
        return drawing.plot_trace(retvals["llf_path"], retvals["converged"], ax=ax)

    # What statsmodels offers that does not apply

    @property
    def smoother_results(self) -> Any:
        """The output of statsmodels' own smoother, for a model that is one state-space form."""
        return self.model.ssm.smooth()

    @property
    def filter_results(self) -> Any:
        """The same as `smoother_results`."""
        return self.smoother_results

    def news(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: compare get_forecast before and after append instead."""
        refuse(self, "news", "compare get_forecast before and after append instead.")

    def remove_data(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: kriging and forecasts need the data; pickles stay small."""
        refuse(self, "remove_data", "kriging and forecasts need the data; pickles stay small.")

    def __getattr__(self, name: str) -> Any:
        keywords.refuse_least_squares(self, name)
        return super().__getattribute__(name)

    # Helpers

    def _findings(self) -> list[str]:
        """What checks of the residuals add to the summary."""
        return []

    @property
    def _simulated_columns(self) -> pd.Index:
        return self._fit.panel.sites

    @cached_property
    def _signal(self) -> tuple[Array, Array]:
        return kriging.site_moments(self._fit, "signal")

    def _of(self, fit: Fit[P]) -> Self:
        """Results of this class for a fit on other data."""
        return type(self)(self.model.__replace__(spec=fit.spec), fit)

    def _refitted(self, spec: Specification[P], fit_kwargs: dict[str, Any] | None) -> Self:
        """New estimates from other data, which start from these."""
        fit = self._fit
        settings = {"start_params": fit.params, "cov_type": fit.cov_type, **fit.source.settings}
        if "optimizer" in settings:
            settings["method"] = settings.pop("optimizer")
        model = self.model.__replace__(spec=spec)
        with model.fix_params(fit.fixed):
            results: Self = model.fit(**(settings | (fit_kwargs or {})))
        return results

    def _fit_for(self, response: str | None) -> Fit[P]:
        """The fit whose predictions are for this response, of which most models have only one."""
        if response is not None:
            raise InputError(
                f"This model has no response {response!r:.60} to choose. Leave it out."
            )
        return self._fit

    def _replicates(self, bootstrap: Any) -> Array | None:
        """The parameter vectors of the argument `bootstrap`, if it was given."""
        if bootstrap is None:
            return None
        if not isinstance(bootstrap, BootstrapResults):
            raise InputError(
                f"bootstrap must be what the results' bootstrap() returned; got {bootstrap!r:.60}."
            )
        return bootstrap.__replicates__(self._fit.source, type(self.model).__name__)

    def _by_name(self, values: Array) -> Any:
        return pd.Series(values, self.model.param_names) if self._fit.panel.labelled else values

    def _unlabelled(self) -> Self:
        """statsmodels' tests need `params` as an array."""
        plain = copy.copy(self)
        plain.params = self._fit.params
        return plain

    def _anchor(self, anchor: Any) -> int:
        if anchor is None or (isinstance(anchor, str) and anchor in ("start", "end")):
            return int(self.nobs) if anchor == "end" else 0
        return position(self._fit.panel, anchor, "anchor")

    def _rows(self, start: Any, end: Any) -> slice:
        """The times from `start` to `end` of a plot."""
        panel = self._fit.panel

        def at(time: Any, name: str, last: bool = False) -> int:
            if panel.times.continuous and panel.times.clock_unit is None:
                return max(panel.times.span(time)[last], 0)
            if isinstance(panel.times.distinct.index, pd.RangeIndex) and panel.labelled:
                return max(int(panel.times.select(time)[0]), panel.times.span(time)[last])
            return position(panel, time, name, last)

        first = 0 if start is None else at(start, "start")
        stop = len(panel.times) if end is None else at(end, "end", True) + 1
        if first >= min(stop, len(panel.times)):
            raise InputError(
                f"No time lies from start={start!r} to end={end!r}. The data run from "
                f"{panel.times.describe(0)} to {panel.times.describe(len(panel.times) - 1)}."
            )
        return slice(first, stop)


def _standardized(fit: Fit[Any], sites: Any, rng: Seed) -> Array:
    """The residuals of some sites, or of all: (T, sites), with NaN in the gaps."""
    labels = fit.panel.sites
    chosen = choose(sites, labels, "sites", len(labels))
    if fit.family is not None:
        residuals = diagnostics.quantile_residuals(fit, as_generator(rng))[:, chosen]
    else:
        residuals = diagnostics.standardized_errors(fit)[:, chosen]
    if np.isnan(residuals).all():
        raise InputError("These sites have no observations, and so no residuals. Choose others.")
    return residuals


def _observations(fit: Fit[Any], scale: str, kind: str) -> Array:
    """The data on the scale of `fill_gaps`, (T, n), with NaN in the gaps."""
    panel, counts = fit.panel, scale_of(fit, scale, "observation")
    if counts.family is None or counts.family.link == IDENTITY or kind == "observation":
        return counts.data(panel)
    sizes = np.where(fit.spec.observed, counts.site_sizes(panel), np.nan)
    if scale == "fitted":
        return counts.family.crude_link(panel.endog, sizes)
    return np.asarray(counts.transform.original(panel.endog / sizes))
