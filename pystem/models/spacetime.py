"""The model that is put together from parts."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import pandas as pd

from pystem._arrays import as_count, check_alpha
from pystem.assess.outliers import outliers
from pystem.data.columns import as_table
from pystem.data.inputs import panel_of_arrays, panel_of_table, with_site_columns
from pystem.models.keywords import NoAttributeError
from pystem.models.model import PanelModel
from pystem.models.results import PanelResults
from pystem.models.statespace import StateSpaceResults
from pystem.parallel.executors import Executor
from pystem.plotting.canvas import choose
from pystem.plotting.components import plot_components
from pystem.plotting.series import Band
from pystem.predict import components
from pystem.predict.kriging import scale_of
from pystem.specifications.spacetime.assembly import named_parts
from pystem.specifications.spacetime.observing import CELL_OPTIONS, cell_options
from pystem.specifications.spacetime.points import names_needed
from pystem.specifications.spacetime.specification import (
    SpaceTimeParameters,
    SpaceTimeSpecification,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SpaceTimeResults(PanelResults[SpaceTimeParameters]):
    """A `SpaceTimeModel` at its estimates, or at given parameters."""

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in vars(StateSpaceResults):
            raise NoAttributeError(
                f"{name} does not apply to a SpaceTimeModel, whose parts are never stacked into "
                "one state. components() gives each part, and plot_components() draws them."
            )
        return super().__getattr__(name)

    @property
    def variance_shares(self) -> pd.Series:
        """Each part's share of the variance that the regression leaves, over the observed cells."""
        variances = pd.Series(self._fit.predictor.part_variances(), name="share")
        return (variances / variances.sum()).rename_axis("part")

    def components(
        self, newdata: Any = None, *, times: Any = None, alpha: float = 0.05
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
        return components.components(self._fit, newdata, times, alpha)

    def outliers(self, count: int = 20, *, scale: str = "fitted") -> pd.DataFrame:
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
        report, count = scale_of(self._fit, scale, "observation"), as_count(count, "count")
        spec = cast(SpaceTimeSpecification, self._fit.spec)
        return outliers(self._fit, spec.left_out(self._fit), report, count)

    def plot_components(
        self,
        site: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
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
        panel, rows = self._fit.panel, self._rows(start, end)
        name = panel.sites[choose(site, panel.sites, "site", 1)[0]]
        times = panel.times.index[rows]
        table = self.components(times=times, alpha=alpha)
        bands = [
            Band(key, *part[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T)
            for key, part in table[table[panel.site_name] == name].groupby(
                "component", observed=True
            )
        ]
        title = f"The components of {panel.response_name} at {panel.site_name} {name}"
        return plot_components(times, bands, self.variance_shares, title, ax)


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
        "gaussian", "student_t", "poisson", "negative_binomial", "binomial", "gamma" or "tweedie".
        The sum above is the mean of the first two, the logit for "binomial", and else the
        logarithm of the mean. Only Gaussian data have a `Nugget` by default.
    approximation : {"ep", "laplace"}
        Of the likelihood of other than Gaussian data: expectation propagation, or Laplace's method.
    exposure, trials : broadcasts to (T, n), optional
        What multiplies the mean under a logarithmic link, and the binomial's trials; 1 by default.
    below_limit : broadcasts to (T, n), optional
        True where the response holds a detection limit that the value lay below. It is for the
        Gaussian, Student and gamma families.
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
        areas: Any = None,
    ) -> None:
        cells = cell_options(family, below_limit, exposure=exposure, trials=trials)
        panel = with_site_columns(panel_of_arrays(endog, exog, coords, cells), areas, None)[0]
        super().__init__(
            SpaceTimeSpecification(
                panel,
                parts=parts,
                distance=distance,
                solver=solver,
                family=family,
                approximation=approximation,
            )
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        site: str | None = None,
        time: str | None = None,
        coords: Sequence[str] | None = None,
        time_step: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a long table, with one row per site and time.

        Parameters
        ----------
        formula : str
            Such as ``"np.log1p(pm10) ~ altitude_m"``. It may use `np` and the caller's names, and
            have ``offset(...)`` terms, whose coefficient is 1.
        data : DataFrame
            Rows may come in any order. Absent rows and NaN responses are gaps.
        site : str, optional
            The column that names the site. Without it, each distinct place is a site.
        time : str, optional
            The column of dates, periods or integers. Without it, all rows are at one time.
        coords : list of str
            The coordinate columns.
        time_step : optional
            The spacing of the times, such as ``"1h"`` or 5. By default it is inferred.
        **options
            The keywords of the class. `exposure`, `trials` and `below_limit` name columns.
        """
        table, parts = as_table(data, "data"), options.get("parts")
        needed = [] if parts is None else names_needed(named_parts(parts))
        keep = [name for name in needed if name in table.columns]
        layout = {"site": site, "time": time, "time_step": time_step, "keep": keep, "offsets": True}
        given = {name: options.pop(name, None) for name in CELL_OPTIONS}
        cells = cell_options(options.get("family", "gaussian"), **given)
        return cls._from_panel(panel_of_table(formula, table, coords, cells, **layout), options)

    @classmethod
    def _from_panel(cls, panel: Any, options: Mapping[str, Any]) -> Self:
        if "learned" not in options:
            return super()._from_panel(panel, options)
        model = cls.__new__(cls)  # A stored fit has options that the constructor does not offer.
        PanelModel.__init__(model, SpaceTimeSpecification(panel, **options))
        return model

    @property
    def family(self) -> str:
        """The name of the observations' distribution."""
        return self._spec.observing.family.name

    @property
    def parts(self) -> dict[str, Any]:
        """The parts in use, by key. Change this copy and pass it as `parts` to build on it."""
        return dict(self._spec.parts)

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "quasi_newton",
        maxiter: int = 500,
        tol: float | None = None,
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
            ``"quasi_newton"`` climbs on the exact score and the average information. ``"em"`` and
            the other methods of `StemModel.fit` reach the same maximum more slowly.
        maxiter : int
            A fit that is cut short warns, and has ``mle_retvals["converged"]`` false.
        tol : float, optional
            Stop when about this much log-likelihood is left to gain. By default that is 1e-4, or
            0.1 with the block solver.
        n_jobs, client : optional
            For the block solver: a number of processes (-1 for one on each core), or a
            ``dask.distributed.Client``. They also serve the results' standard errors and
            predictions. No number depends on them.
        **options
            `progress`, `callback` and the others of `StemModel.fit`. The default `cov_type`,
            "average", gives β the errors of generalised least squares, and the rest those of the
            average of the observed and the expected information. With another family or
            `below_limit`, the default is "oim", the observed information.
        """
        solver = self._spec.assembly.gaussian_solver
        solver.executor = Executor(n_jobs, client, options.get("progress"))
        tol = solver.tolerance if tol is None else tol
        return super().fit(start_params, method=method, maxiter=maxiter, tol=tol, **options)
