"""The model that is put together from parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from itertools import compress
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from pystem._arrays import Seed, as_count, as_generator, check_alpha
from pystem.assess.outliers import outliers
from pystem.data.columns import listing, located_table
from pystem.data.formula_text import columns_of_smooths
from pystem.data.from_table import row_options
from pystem.data.inputs import panel_of_arrays, panel_of_table, with_site_columns
from pystem.errors import InputError, NotApplicableError, warn
from pystem.families.catalogue import FAMILIES, as_family
from pystem.fit.small_sample import SATTERTHWAITE
from pystem.fit.specification import Fit
from pystem.models.bootstrap import BootstrapResults
from pystem.models.effects import Effects
from pystem.models.keywords import NoAttributeError
from pystem.models.model import PanelModel
from pystem.models.network import NetworkResults
from pystem.models.results import PanelResults
from pystem.models.statespace import StateSpaceResults
from pystem.parallel.executors import Executor
from pystem.plotting.canvas import choose
from pystem.plotting.components import plot_components
from pystem.plotting.effects import plot_effects
from pystem.plotting.series import PLOTTED_INSTANTS, Band
from pystem.predict import components, responses
from pystem.predict.draws import ConditionalSimulation
from pystem.predict.earlier import with_instants_between
from pystem.predict.kriging import scale_of
from pystem.spacetime.assembly import named_parts
from pystem.spacetime.confounding import require_exogenous
from pystem.spacetime.delta.specification import DeltaSpecification, specification_of
from pystem.spacetime.dispersion import dispersion_columns
from pystem.spacetime.measurement_se import error_columns
from pystem.spacetime.motion import warn_of_open_velocities
from pystem.spacetime.objectives import objective_keywords
from pystem.spacetime.observing import CELL_OPTIONS, cell_options
from pystem.spacetime.points import names_needed, naming
from pystem.spacetime.responses import by_response, response_names
from pystem.spacetime.setup import SpaceTimeParameters
from pystem.spacetime.specification import SpaceTimeSpecification

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _spec_of(fit: Fit[SpaceTimeParameters]) -> SpaceTimeSpecification:
    return cast(SpaceTimeSpecification, fit.spec)


class SpaceTimeResults(NetworkResults):
    """A `SpaceTimeModel` at its estimates, or at given parameters.

    With several responses, a method that predicts or plots needs `response`, and attributes such
    as `resid` come from `for_response`.
    """

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in vars(StateSpaceResults):
            raise NoAttributeError(
                f"{name} does not apply to a SpaceTimeModel, whose parts are never stacked into "
                "one state. components() gives each part, and plot_components() draws them."
            )
        return super().__getattr__(name)

    def for_response(self, response: str | None) -> Self:
        """These results, with all predictions, residuals and plots turned to one of the responses.

        They share the parameters and the likelihood, and still use the data of all responses.
        """
        if response is None:
            self._spec.assembly.responses.chosen(self._spec.response)
            return self
        fit, spec = self._fit, self._spec.viewing(response)
        if spec.response == self._spec.response:
            return self
        if response not in self._views:
            self._views[response] = self._of(replace(fit, spec=spec).with_posterior(fit.posterior))
        return self._views[response]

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
        response: str | Sequence[str] | None = None,
    ) -> ConditionalSimulation:
        """Draw whole histories at once, jointly over places, times and responses, given the data.

        `response` is one name or a list; by default all. With several, the result has each place
        once for each response in turn, and its `places` have the column `response`. The other
        arguments are those of `StemResults.simulate_conditional`.
        """
        if isinstance(response, str) or (response is None and self._spec.response is not None):
            view = self.for_response(response)
            return PanelResults.simulate_conditional(
                view,
                newdata,
                draws,
                times=times,
                kind=kind,
                scale=scale,
                bootstrap=bootstrap,
                rng=rng,
            )
        known = self._spec.assembly.responses.names
        names = list(dict.fromkeys(known if response is None else response))
        if not names:
            raise InputError(f"response must name at least one of {list(known)}.")
        fits = [self.for_response(name).__fit__ for name in names]
        views = dict(zip(map(known.index, names), fits, strict=True))
        wanted = newdata, times, as_count(draws, "draws", 1), kind, scale, as_generator(rng)
        return responses.simulate_jointly(views, names, *wanted, self._replicates(bootstrap))

    def simulate(
        self, nsimulations: int, *args: Any, response: str | None = None, **options: Any
    ) -> Any:
        """Draw new data from the model, without gaps. See `StemResults.simulate`.

        Without `response` all are drawn jointly, and the columns are pairs of response and site.
        """
        if response is not None:
            return self.for_response(response).simulate(nsimulations, *args, **options)
        if self._spec.response is None and options.get("exog") is not None:
            options["exog_of_all"] = options["exog"]
        return super().simulate(nsimulations, *args, **options)

    @wraps(PanelResults.plot_map)
    def plot_map(self, *args: Any, response: str | None = None, **options: Any) -> "Figure":
        # The table of predictions already is for one response, and the stations are those of all.
        return PanelResults.plot_map(
            self.for_response(response) if response else self, *args, **options
        )

    @wraps(PanelResults.bootstrap)
    def bootstrap(self, *args: Any, **options: Any) -> BootstrapResults:
        whole = self._fit.source
        whole = replace(whole, spec=_spec_of(whole).viewing(None))
        return PanelResults.bootstrap(self._of(whole), *args, **options)

    def calibrated(
        self, *, alpha: float = 0.05, scale: str = "fitted", response: str | None = None
    ) -> pd.DataFrame:
        """Each observation as the reference would have read it, as a long table.

        The source's offset and gain are undone, and the parts that belong to the source are taken
        out, such as a sensor's own bias and drift. The reading keeps its measurement error; for
        the signal without it, and in the gaps too, use ``fill_gaps(kind="signal")``.

        Parameters
        ----------
        alpha, scale
            As in `krige`.

        Returns
        -------
        DataFrame
            The site, its coordinates, the time and the source; the `reading`; and the columns of
            `krige`. The errors are those of the correction, and include the gain's.
        """
        check_alpha(alpha)
        fit, sources = self._fit_for(response), self._spec.assembly.responses.sources
        if sources.column is None:
            raise NotApplicableError("There is nothing to calibrate. Build the model with source=.")
        if fit.family is not None and fit.family.least > -np.inf:
            raise NotApplicableError(
                f"{fit.family.name} data cannot be corrected one by one. For the reference's "
                'scale, use fill_gaps(kind="signal", scale="original").'
            )
        labels = pd.Series(sources.names[sources.of_site], name=sources.column)
        moments = _spec_of(fit).prediction.calibrated(fit)
        return responses.calibrated(fit, moments, labels, scale_of(fit, scale, "signal"), alpha)

    @property
    def variance_shares(self) -> Any:
        """Each part's share of the variance that the regression leaves, over the observed cells.

        It is a Series, or with several responses a table that has a column for each.
        """
        if self._spec.response is None or isinstance(self._spec, DeltaSpecification):
            names = self._spec.assembly.responses.names
            return pd.DataFrame({name: self.for_response(name).variance_shares for name in names})
        reader = self._spec.prediction.reader(self._fit)
        variances = pd.Series(reader.part_variances(), name="share")
        return (variances / variances.sum()).rename_axis("part")

    def components(
        self,
        newdata: Any = None,
        *,
        times: Any = None,
        alpha: float = 0.05,
        response: str | None = None,
    ) -> pd.DataFrame:
        """The regression and each part, given all the data, on the fitted scale.

        For Gaussian data the components of an observed cell add up to its value.

        Parameters
        ----------
        newdata, times : optional
            Places and times, as in `krige`. By default, every site at every time. Measurement
            error is left out of the components of `newdata`.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            The columns of `krige`, and `component`: "regression", or a part's key. The errors
            include that of β. They are correlated, so they do not add up to the signal's.
        """
        check_alpha(alpha)
        return components.components(self._fit_for(response), newdata, times, alpha)

    def effect(
        self,
        term: str,
        values: Any = None,
        scale: str = "fitted",
        *,
        times: Any = None,
        alpha: float = 0.05,
        response: str | None = None,
    ) -> pd.DataFrame:
        """What one term adds to the signal across its values, or a slope that varies, with errors.

        Parameters
        ----------
        term : str
            A term of the formula, such as "s(depth)" or "C(gear)"; a column, for the sum of the
            terms that read it alone; or the key of a permanent `Group`, or of a part with `by`.
        values : optional
            A list of values of the term's variable, or a table with its variables. By default they
            span the data. For a slope that varies, a table of places; by default the sites.
        scale : str
            On the "fitted" scale an effect has the mean 0 over the data. On another of `krige`'s,
            it is the signal with the other terms at their means, and with no part or offset.
        times : optional
            For a slope that varies, as in `krige`.
        alpha : float
            The intervals cover 1 - alpha, at each value alone.
        response : str, optional
            Which of several.

        Returns
        -------
        DataFrame
            The values, or the places and times, and the figures of `krige`. If parts multiply the
            term, they are the whole slope for one unit of it: its coefficient plus all those parts.
            A list as `values` then gives the line of the coefficient alone.
        """
        check_alpha(alpha)
        return Effects(self._fit_for(response)).table(term, values, times, scale, alpha)

    def plot_effects(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        scale: str = "fitted",
        alpha: float = 0.05,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot the `effect` of some `terms`, by default of all, each in a panel.

        A slope that varies has a panel beside that of its term, under the key of one of its parts.
        It is a series if it is common to all sites, and otherwise a map at the last time.
        """
        check_alpha(alpha)
        fit = self._fit_for(response)
        tables = list(Effects(fit).panels(terms, scale, alpha))
        return plot_effects(tables, self.plot_map if fit.panel.coord_names else None, ax)

    def outliers(
        self, count: int = 20, *, scale: str = "fitted", response: str | None = None
    ) -> pd.DataFrame:
        """The observations that are least probable given all the others, the worst first.

        Use it with ``family="student_t"``, where an outlier does not make its neighbours suspect.

        Parameters
        ----------
        count : int
            How many to list.
        scale : str
            As in `krige`.

        Returns
        -------
        DataFrame
            The site, its coordinates and the time; the `actual` value; the `expected` one, which is
            the median of its prediction; and the two-sided `p_value` of the difference.
        """
        fit = self._fit_for(response)
        report, count = scale_of(fit, scale, "observation"), as_count(count, "count")
        return outliers(fit, _spec_of(fit).prediction.left_out(fit), report, count)

    def plot_components(
        self,
        site: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot one site's `components` over time, beside the `variance_shares`.

        Parameters
        ----------
        site : optional
            Its name. By default the first.
        start, end, alpha
            As in `plot_series`.
        ax : list of Axes, optional
            One for the regression, one for each part, and one for the shares.
        """
        view = self.for_response(response)
        fit, rows = with_instants_between(view.__fit__, self._rows(start, end), PLOTTED_INSTANTS)
        panel = fit.panel
        name = panel.sites[choose(site, panel.sites, "site", 1)[0]]
        times = panel.times.index[rows].unique()
        check_alpha(alpha)
        table = components.components(fit, None, times, alpha)
        bands = [
            Band(key, *part[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T)
            for key, part in table[table[panel.site_name] == name].groupby(
                "component", observed=True
            )
        ]
        title = f"The components of {panel.response_name} at {panel.site_name} {name}"
        return plot_components(times, bands, view.variance_shares, title, ax)

    @property
    def _spec(self) -> SpaceTimeSpecification:
        return _spec_of(self._fit)

    def _fit_for(self, response: str | None) -> Fit[SpaceTimeParameters]:
        return self.for_response(response).__fit__

    @cached_property
    def _views(self) -> dict[str | None, Self]:
        return {}

    @property
    def _simulated_columns(self) -> pd.Index:
        names, sites = self._spec.assembly.responses.names, self._fit.panel.sites
        if self._spec.response is not None:
            return sites
        return pd.MultiIndex.from_product([names, sites], names=["response", sites.name])


class SpaceTimeModel(PanelModel[SpaceTimeParameters]):
    """A regression plus independent parts, each with a pattern in space and a memory in time.

    ::

        y(s, t) = x(s, t)'β + Σ_j by_j(s, t) u_j(s, t)

    Its default parts let a station differ from its neighbours for long, so that intervals hold for
    annual means and for the effects of a site's covariates, and not only for single days.

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    coords : (n, d)
    parts : dict or list, optional
        Parts from `pystem.parts`. A dict's keys name their parameters, as in ``weather.range``; in
        a list each has a key such as ``field_ar1``. The default for a network has a fading and a
        permanent `Field`, the same two `Site` parts, a fading `Common` series, a fading common
        slope for each of the first five numeric covariates that are constant at a site, a daily
        cycle for sub-daily data, and a `Nugget`. What the data cannot tell apart is left out.
    distance : {"euclidean", "great_circle"}
        Great circles take longitude and latitude, and give kilometres.
    solver : {"auto", "kalman", "dense", "blocks"} or Blocks
        By default the quicker exact solver, unless that would be slow or too large. Blocks are
        approximate in space, and their time and memory are linear in the number of sites.
    family : str
        "gaussian", "student_t", "poisson", "negative_binomial", "binomial", "gamma", "tweedie",
        "tobit", "delta_gamma" or "delta_lognormal". The sum above is the mean of the first two and
        of Tobit's latent value, the logit for "binomial", and else the logarithm of the mean. A
        delta model has two such sums: "presence", a logit, and "positive", for the amounts.
        Only Gaussian data have a `Nugget` by default.
    approximation : {"ep", "laplace"}
        Of the likelihood of other than Gaussian data: expectation propagation, or Laplace's method.
    exposure, trials : broadcasts to (T, n), optional
        What multiplies the mean under a logarithmic link, and the binomial's trials; 1 by default.
    below_limit, above_limit : broadcasts to (T, n), optional
        True where the response holds a limit that the value lay below, or above. They are for the
        Gaussian, Student, gamma and Tobit families.
    source : (n,), optional
        The kind of instrument at each site. Each but the `reference` has an ``offset.<source>``.
        The default parts give each source its own noise variance, and each but the reference a
        fading `Common` error and two `Site` parts: a sensor's own drift and bias.
    reference : optional
        The source whose scale the signal has. By default the one with the most point sites.
    gain : {None, "estimate"}
        Whether each other source also has a ``gain.<source>``, and so reads its offset plus its
        gain times the whole sum above. All variances are then on the reference's scale.
    dispformula : str, optional
        With `from_formula`: terms that add up to the logarithm of a factor on the variance, as in
        ``"~ s(station) + s(date.dt.month, cyclic=12)"``. A term that is the same at all sites
        scales every part that changes in time; any other scales the `Nugget` and the `Site` parts
        that change in time. The parameters' names begin with ``disp.``.
    measurement_se : str, optional
        With `from_formula`: the column of each reading's known standard error, on the fitted
        scale. Its square is added to the nugget. With several responses, this and `dispformula`
        may be dicts by response.
    areas : optional
        For sites that are averages over areas, as in `FieldModel`.
    """

    _results_class = SpaceTimeResults
    _spec: SpaceTimeSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        coords: Any = None,
        parts: Any = None,
        distance: str = "euclidean",
        solver: Any = "auto",
        family: str = "gaussian",
        approximation: str = "ep",
        exposure: Any = None,
        trials: Any = None,
        below_limit: Any = None,
        above_limit: Any = None,
        source: Any = None,
        reference: Any = None,
        gain: str | None = None,
        areas: Any = None,
        dispformula: Any = None,
        measurement_se: Any = None,
    ) -> None:
        flags = {"below_limit": below_limit, "above_limit": above_limit}
        cells = cell_options(family, exposure=exposure, trials=trials, **flags)
        panel = panel_of_arrays(endog, exog, coords, cells)
        panel, column = with_site_columns(panel, areas, source)
        super().__init__(
            specification_of(
                panel,
                parts=parts,
                distance=distance,
                solver=solver,
                family=family,
                approximation=approximation,
                source=column,
                reference=reference,
                gain=gain,
                dispformula=dispformula,
                measurement_se=measurement_se,
            )
        )

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        *,
        site: str | None = None,
        time: str | None = None,
        coords: Sequence[str] | None = None,
        time_step: Any = None,
        duplicates: str | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a long table, with one row per site and time.

        Parameters
        ----------
        formula : str or list of str
            Such as ``"np.log1p(pm10) ~ altitude_m"``. It may use `np` and the caller's names, and
            have smooths ``s(x, k=10, cyclic=None, by=None)``, and
            ``offset(...)`` terms, whose coefficient is 1. A list gives several responses,
            each named by its column. Every part then has a variance for each and correlations
            between them, unless its `responses` confine it.
        data : DataFrame
            Rows may come in any order. Absent rows and NaN responses are gaps.
        site : str, optional
            The column that names the site. Without it, each distinct place is a site.
        time : str, optional
            The column of dates, periods or integers. Without it, all rows are at one time.
        coords : list of str
            The coordinate columns.
        time_step : optional
            The spacing of the times, such as ``"1h"`` or 5. By default it is inferred. With
            ``"continuous"`` the readings may be at any instants. A fading memory then has a
            ``timescale``, in days or the times' own unit, in place of its ``persistence``.
        duplicates : {None, "keep"}
            Whether a site may have several readings at one time. They share every part but the
            `Nugget`, and may differ in their covariates.
        **options
            The keywords of the class. `source`, `exposure`, `trials` and the two limits name
            columns. The last four, and `family`, may be dicts with an entry for each response.
            As in statsmodels, `subset` chooses rows, and ``missing="drop"`` makes a gap of each
            row that lacks a covariate.
        """
        (table, coords), parts = located_table(data, coords), options.get("parts")
        needed = [] if parts is None else names_needed(named_parts(parts))
        needed += dispersion_columns(options.get("dispformula"))
        needed += error_columns(options.get("measurement_se"))
        keep = [name for name in needed if name in table.columns]
        layout = {"site": site, "time": time, "time_step": time_step, "keep": keep, "offsets": True}
        layout |= {"duplicates": duplicates} | row_options(data, options)
        formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
        names = response_names(formulas, table.columns)
        if len(names) > 1:  # The parts of any response may be read from any panel.
            keep += [name for own in formulas for name in columns_of_smooths(own) if name in table]
        families = by_response(options.get("family", "gaussian"), names, "family", "gaussian")
        options_given = {key: options.pop(key, None) for key in CELL_OPTIONS}
        given = {key: by_response(value, names, key) for key, value in options_given.items()}
        sizes = [as_family(each, FAMILIES).size_name for each in families]
        for key in set(sizes) & given.keys():  # One column serves the families that take it.
            if not isinstance(options_given[key], Mapping):
                given[key] = [options_given[key] if size == key else None for size in sizes]
        panels: Any = []
        for j, (name, own) in enumerate(zip(names, formulas, strict=True)):
            with naming(name, "For the response"):
                cells = cell_options(families[j], **{key: each[j] for key, each in given.items()})
                panels.append(panel_of_table(own, table, coords, cells, **layout))
        if len(panels) > 1:
            columns = options.pop("areas", None), options.get("source")
            panels, sources = zip(*(with_site_columns(p, *columns) for p in panels), strict=True)
            others = dict(zip(names, [None, *panels[1:]], strict=True))
            options |= {"source": sources[0], "responses": others}
        return cls._from_panel(panels[0], options)

    @classmethod
    def _from_panel(cls, panel: Any, options: Mapping[str, Any]) -> Self:
        if not options.keys() & {"learned", "responses"}:
            return super()._from_panel(panel, options)
        model = cls.__new__(cls)  # The constructor does not offer those options.
        PanelModel.__init__(model, specification_of(panel, **options))
        return model

    @property
    def responses(self) -> list[str]:
        """The names of the responses, if there are several; otherwise empty."""
        return list(self._spec.responses or ())

    @property
    def sources(self) -> list[Any]:
        """The kinds of instrument, with the reference first; empty without `source`."""
        sources = self._spec.assembly.responses.sources
        return [] if sources.column is None else list(sources.names)

    @property
    def family(self) -> str | dict[str, str]:
        """The name of the observations' distribution; by response, if theirs differ."""
        if isinstance(self._spec, DeltaSpecification):
            return self._spec.family.name
        names = [family.name for family in self._spec.assembly.families.families]
        return names[0] if len(set(names)) == 1 else dict(zip(self.responses, names, strict=True))

    @property
    def parts(self) -> dict[str, Any]:
        """The parts in use, by key. Change this copy and pass it as `parts` to build on it."""
        return dict(self._spec.options["parts"])

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "quasi_newton",
        maxiter: int = 500,
        tol: float | None = None,
        reml: bool = False,
        priors: str | None = None,
        n_jobs: int | None = None,
        client: Any = None,
        **options: Any,
    ) -> Any:
        """Find the maximum-likelihood estimates.

        Parameters
        ----------
        start_params : optional
            A vector, or a dict of some parameters by name. By default they come from the data.
        method : str
            ``"quasi_newton"`` starts at the maximum of the Whittle likelihood, where there is one,
            and finishes on the exact score. ``"whittle"`` stops at that start, which is far
            quicker; so does a fit on blocks, unless `tol` is below 0.1. ``"em"`` and the other
            methods of `StemModel.fit` reach the exact maximum slowly.
        maxiter : int
            A fit that is cut short warns, and has ``mle_retvals["converged"]`` false.
        tol : float, optional
            Stop when about this much log-likelihood is left to gain; with Student's t, whose score
            is approximate, 100 times as much, up to 0.1. By default that is 1e-4, or 0.1 with the
            block solver.
        reml : bool
            Maximise the restricted likelihood, in which β is integrated out, and report that as
            `llf`. It removes the variances' bias. With a family it is approximate.
        priors : {None, "weak"}
            Weak priors on the parts' variances and ranges keep a fit to few or binary data finite.
        n_jobs, client : optional
            For the block solver: a number of processes (-1 for one on each core), or a
            ``dask.distributed.Client``. They also serve the results' standard errors and
            predictions. No number depends on them.
        **options
            `progress`, `callback` and the others of `StemModel.fit`. The default `cov_type`,
            "satterthwaite", allows for the estimated variances in the coefficients' errors, tests
            and intervals, and in predictions; see the results' `params_df`. "average", which
            `smooth` uses, takes the variances as known. With either, the other parameters' errors
            come from the average of the observed and the expected information, or with another
            family or censored values from the observed one.
        """
        panels = dict(zip(self.responses or [""], self._spec.panels, strict=True))
        require_exogenous(panels, list(compress(self.param_names, self._free_mask())))
        solver = self._spec.assembly.gaussian_solver
        solver.executor = Executor(n_jobs, client, options.get("progress"))
        tol = solver.tolerance if tol is None else tol
        options |= objective_keywords(reml, priors)
        if options.get("cov_type") is None:
            options["cov_type"] = SATTERTHWAITE
        results = super().fit(start_params, method=method, maxiter=maxiter, tol=tol, **options)
        gains = self._spec.assembly.instruments.gain_names
        if gains and not options.get("return_params") and results.cov_type != "none":
            fit, names = results.__fit__, self.param_names
            unknown = compress(names, fit.free & np.isnan(fit.cov_params.diagonal()))
            if open_ := [
                name for name in (*unknown, *self._spec.description.vague(fit)) if name in gains
            ]:
                warn(
                    f"The data do not determine {listing(open_)}. A gain needs a signal that "
                    "varies, and that its source shares with the reference. Add sensors near "
                    "reference sites, hold the gain with fix_params, or leave gain out."
                )
        if not options.get("return_params"):
            warn_of_open_velocities(results.__fit__, self._spec.assembly.motion)
        return results
