"""The general linear dynamic spatio-temporal model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array, as_count, check_alpha, check_limit
from pystem.data.columns import as_table
from pystem.data.from_table import row_options
from pystem.data.inputs import as_panel
from pystem.errors import InputError, NotApplicableError, require_memory
from pystem.fit.specification import Fit
from pystem.linalg.sparse import Sparse
from pystem.models.bootstrap import BootstrapResults
from pystem.models.keywords import either
from pystem.models.statespace import StateSpaceModel, StateSpaceResults
from pystem.papers.dstm.cells import read_groups
from pystem.papers.dstm.form import DSTMParameters
from pystem.papers.dstm.instrument_tables import Columns, completed
from pystem.papers.dstm.specification import DSTMSpecification
from pystem.plotting.patterns import plot_explained_variance, plot_patterns
from pystem.predict.kriging import scale_of, with_replicates
from pystem.predict.tables import described, prediction_columns
from pystem.spatial.basis import FittedBasis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOATS_PER_ROW = 16


class DSTMResults(StateSpaceResults[DSTMParameters]):
    """A `DSTM` at its estimates, or at given parameters.

    Where a known matrix varies in time, `get_forecast`, `simulate`, `field`, `append`, `extend`
    and `apply` take its values for the new times under the constructor's keyword. They take the
    new positions of moving instruments as ``track={name: table}``.
    """

    def field(
        self,
        times: Any = None,
        *,
        regions: str | Mapping[Any, Any] | None = None,
        average: str | Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
        bootstrap: BootstrapResults | None = None,
        **future: Any,
    ) -> pd.DataFrame:
        """The process on the model's cells, given all the data of all instruments.

        It is in the units of the reference instruments, and includes the regression, whose
        covariates come from the table of cells. With a `design` it is Y_t alone.

        Parameters
        ----------
        times : optional
            By default all of the sample's. Later ones are forecasts.
        regions : str or dict, optional
            Regions, whose means the result then holds in place of the cells: a column of the
            model's `cells`, or a dict like the `footprints` of an `Instrument`.
        average : optional
            An older name for `regions`.
        alpha, scale, exceed, bootstrap
            As in `krige`. A region's mean is taken on the fitted scale.

        Returns
        -------
        DataFrame
            The cell, its coordinates and the time, then `mean`, `mean_se`, `mean_ci_lower` and
            `mean_ci_upper`. The errors include the uncertainty of the state and of β.
        """
        check_alpha(alpha)
        check_limit(exceed)
        fit, panel, report = self._fit, self._fit.panel, scale_of(self._fit, scale, "signal")
        argument = "average" if regions is None else "regions"
        weights, labels = self._regions(either("regions", regions, "average", average), argument)
        positions = panel.times.select(times)
        count = len(positions) * len(labels)
        require_memory(
            _FLOATS_PER_ROW * count, f"A table of {count:,} rows", "Ask for fewer times."
        )
        moments = with_replicates(
            fit,
            self._replicates(bootstrap),
            lambda at: _spec_of(at).prediction.cell_moments(at, weights, positions, future),
        )
        values = report.distribution(moments[0].ravel(), moments[1].ravel(), np.ones(count))
        table = labels.iloc[np.tile(np.arange(len(labels)), len(positions))].reset_index(drop=True)
        table[panel.time_name] = panel.times.labels(positions).repeat(len(labels))
        table = table.assign(**prediction_columns(values, alpha, exceed))
        table = described(table, panel, report, exceed, fit.spec.distance)
        coords = list(_spec_of(self._fit).form.cells.coord_names) if average is None else []
        table.attrs |= {"site": labels.columns[0], "coords": coords}
        return table

    @property
    def explained_variance(self) -> pd.DataFrame:
        """For each EOF: its coefficient's `variance`, its `share` of all, and the `cumulative`."""
        eofs = self._eofs()
        table = pd.DataFrame({"variance": eofs.explained_variance, "share": eofs.explained_share})
        return table.assign(cumulative=table["share"].cumsum()).set_axis(
            _spec_of(self._fit).form.basis.names
        )

    def plot_eofs(self, count: int | None = None, *, ax: Any = None) -> "Figure":
        """Map the first `count` EOFs, by default up to six. `ax` holds one Axes for each."""
        eofs, shares = self._eofs(), self.explained_variance["share"]
        count = min(6, len(shares)) if count is None else as_count(count, "count")
        if count > len(shares):
            raise InputError(f"count must be from 1 to {len(shares)}; got {count}.")
        cells = _spec_of(self._fit).form.cells
        titles = [f"EOF {i}: {share:.1%} of the variance" for i, share in enumerate(shares, 1)]
        return plot_patterns(
            eofs.matrix[:, :count],
            titles[:count],
            cells.coords,
            cells.coord_names,
            cells.distance,
            ax,
        )

    def plot_explained_variance(self, *, ax: Any = None) -> "Figure":
        """Plot each EOF's share of the variance, and their running total."""
        return plot_explained_variance(self.explained_variance["share"].to_numpy(), ax)

    def _eofs(self) -> FittedBasis:
        if (eofs := _spec_of(self._fit).form.eofs) is None:
            raise NotApplicableError("This model has no EOFs. Build it with basis=pystem.EOF(p).")
        return eofs

    def _regions(self, regions: Any, argument: str) -> tuple[Sparse, pd.DataFrame]:
        """The weights, (q, m), and the identifying columns of what `field` predicts."""
        cells = _spec_of(self._fit).form.cells
        if regions is None:
            labels = cells.table.index.to_frame(index=False)
            if cells.coords is not None:
                labels[list(cells.coord_names)] = cells.coords
            return sparse.eye_array(len(cells), format="csr"), labels
        groups = cells.groups(read_groups(regions, argument), argument)
        name = regions if isinstance(regions, str) else "region"
        return cells.averages(groups, argument), pd.DataFrame({name: list(groups)})


class DSTM(StateSpaceModel[DSTMParameters]):
    """A linear Gaussian process on cells, seen at sites by one or more instruments.

    ::

        z_t = a_t + X_t β + H_t Y_t + ε_t     ε_t ~ N(0, R_t)
        Y_t = μ + Φ α_t + v_t                 v_t ~ N(0, diag(fine_var))
        α_t = M_t α_{t-1} + η_t               η_t ~ N(0, Q_t),  α_0 ~ N(m_0, C_0)

    Without a basis, Y_t = α_t. A known matrix that varies in time has time as its first axis, and
    may run on beyond the data, for forecasts. A Series or DataFrame whose labels are the sites or
    the cells is aligned by them.

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    coords : (n, d), optional
    design : (n, m) or (T, n, m), optional
        H. By default each site is a cell.
    basis : optional
        Φ: ``pystem.EOF(p)``, ``pystem.Polynomial(degree)``, an (m, p) array, or a formula over the
        cells' columns. EOFs are those of the regression's residuals, whose means are μ.
    transition, state_cov : {"full", "diagonal", "scalar"}, (p, p) or (T, p, p)
        The structure of M and of Q to be estimated, or known values. Entry t leads into time t.
    obs_cov : {"scalar", "diagonal", "full"} or known values
        R. Known values are a variance, (n,) or (T, n) variances, or (n, n) or (T, n, n) matrices.
        With instruments, "scalar" is one variance for each.
    fine_var : {"scalar", "diagonal"}, float, (m,) or (T, m), optional
        The variance of v_t. By default it is 0, and R takes up what the basis leaves out. With
        instruments and a basis the default is "scalar", if the data can tell it from R and no
        instrument averages over time.
    offset : float, (n,), (T, 1) or (T, n), optional
        a_t.
    instruments : dict of Instrument, optional
        The sources of the data, by name, in place of `design`. Each reads its own offset plus its
        gain times X_t β + H_t Y_t.
    cells : DataFrame, list or (m, d), optional
        With `instruments` or `design`: a table indexed by the cells' names, with their coordinates
        and covariates; or only the names; or only the coordinates.
    lag : int
        Makes the dynamics α_t = M α_{t-lag} + η_t, for direct forecasts that far ahead.
    initial_mean, initial_cov : float or array, optional
        m_0 and C_0. By default m_0 is estimated, and C_0 takes its scale from the data.
    distance : {"euclidean", "great_circle"}
        For carrying a basis to other places, and for finding a point's cell.

    References
    ----------
    Wikle, Zammit-Mangion and Cressie, "Spatio-Temporal Statistics with R", appendix C.
    Kolbjørnsen and Storvik, "Hierarchical dynamical spatio-temporal models".
    """

    _results_class = DSTMResults
    _spec: DSTMSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        coords: Any = None,
        design: Any = None,
        basis: Any = None,
        transition: Any = "full",
        state_cov: Any = "full",
        obs_cov: Any = "scalar",
        fine_var: Any = None,
        offset: Any = None,
        instruments: Any = None,
        cells: Any = None,
        lag: int = 1,
        initial_mean: Any = None,
        initial_cov: Any = None,
        distance: str = "euclidean",
    ) -> None:
        spec = DSTMSpecification(
            as_panel(endog, exog, coords),
            design=design,
            basis=basis,
            transition=transition,
            state_cov=state_cov,
            obs_cov=obs_cov,
            fine_var=fine_var,
            offset=offset,
            instruments=instruments,
            cells=cells,
            lag=lag,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            distance=distance,
        )
        super().__init__(spec)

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
        source: str | None = None,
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
            ``site=None`` and no instruments, each distinct place is a site.
        coords : list of str, optional
            The coordinate columns. Sites with footprints may leave them blank, and also any
            covariate that is a plain term of the formula: they get the mean of their cells' values.
        time_step : optional
            The spacing of the times, such as ``"1h"`` or 5. By default it is inferred.
        source : str, optional
            The column that names each row's instrument, so that `instruments` need list no sites.
        **options
            The keywords of the class.
        """
        if source is not None or options.get("instruments") is not None:
            if site is None:
                raise InputError(
                    "With instruments, site must name a column: sites that move or average cells "
                    "are not identified by their coordinates."
                )
            if (rows := row_options(data, dict(options))["subset"]) is not None:
                data, options["subset"] = as_table(data, "data")[rows], None
            names = [coords] if isinstance(coords, str) else [] if coords is None else list(coords)
            columns = Columns(formula, site, time, names, source)
            data, located, options["instruments"] = completed(data, columns, options)
            coords = located or None
        return super().from_formula(
            formula, data, site=site, time=time, coords=coords, time_step=time_step, **options
        )

    @property
    def basis(self) -> Array:
        """Φ, (m, p); the identity if the model has no basis."""
        return self._spec.form.basis.matrix.copy()

    @property
    def cell_means(self) -> Array:
        """μ, (m,): the means that were taken out before the EOFs; 0 for any other basis."""
        return self._spec.form.cell_means.copy()

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        lag: int | None = None,
        **options: Any,
    ) -> Any:
        """Estimate the parameters, and return `DSTMResults`.

        Parameters
        ----------
        start_params : optional
            A vector, a `DSTMParameters`, or a dict of some parameters by name. By default the
            moment estimates.
        method : str
            ``"em"``, ``"plain_em"`` or one of statsmodels' optimisers, for maximum likelihood; or
            ``"moments"``, which needs no iterations.
        lag : int, optional
            Fit this model with that `lag`. The results' `fittedvalues`, and their forecasts up to
            `lag` steps, are then direct forecasts from `lag` steps before.
        **options
            `maxiter`, `tol`, `progress`, `cov_type` and the others of `StemModel.fit`.
        """
        spec = self._spec
        if lag is not None and as_count(lag, "lag") != spec.options["lag"]:
            model = self.__replace__(spec=spec.rebuilder.with_panel(spec.panel, lag=lag))
            with model.fix_params(self._fixed):
                return model.fit(start_params, method=method, **options)
        if method != "moments":
            return super().fit(start_params, method=method, **options)
        if options.pop("cov_type", None) not in (None, "none"):
            raise InputError(
                "The information matrix gives no standard errors for moment estimates. Leave "
                "cov_type out, and use the results' bootstrap."
            )
        # A refit passes on the settings of an iteration, which mean nothing here.
        idle = {"maxiter", "tol", "progress", "disp", "transformed", "includes_fixed"}
        if unknown := sorted(options.keys() - idle - {"return_params"}):
            raise TypeError(f"fit() got {unknown}, which method='moments' does not take.")
        plain = options.get("return_params", False)
        return super().fit({}, method=method, cov_type="none", return_params=plain)


def _spec_of(fit: Fit[DSTMParameters]) -> DSTMSpecification:
    return cast(DSTMSpecification, fit.spec)
