"""The general linear dynamic spatio-temporal model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count
from pystem.data.inputs import as_panel, distance_of
from pystem.data.loadings import Loadings
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.errors import InputError
from pystem.models.core.fitting import FitOptions, check_method
from pystem.models.core.model import PanelModel
from pystem.models.dstm.results import DSTMResults
from pystem.parameters.means import FreeMeans
from pystem.solvers.statespace.kriging import Targets
from pystem.solvers.statespace.posterior import Posterior, condition
from pystem.solvers.statespace.system import StateSpace
from pystem.specifications.dstm import by_time
from pystem.specifications.dstm.cells import plain_cells
from pystem.specifications.dstm.checks import check_identified
from pystem.specifications.dstm.form import DSTMForm
from pystem.specifications.dstm.instrument_tables import Columns, completed, new_rows
from pystem.specifications.dstm.moments import moment_estimates, starting_values
from pystem.specifications.dstm.parameters import DSTMParameters
from pystem.specifications.dstm.targets import place_targets
from pystem.specifications.dstm.tracks import with_tracks


class DSTM(PanelModel[DSTMParameters]):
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
        panel = as_panel(endog, exog, coords)
        if cells is None and isinstance(design, pd.DataFrame):
            cells = list(design.columns)
        given = {
            "design": design,
            "transition": transition,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
            "fine_var": fine_var,
            "offset": offset,
            "basis": basis,
            "instruments": instruments,
            "cells": plain_cells(cells, panel.coord_names, panel.crs),
            "lag": as_count(lag, "lag"),
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "distance": distance,
        }
        options = by_time.read_known(given, panel)
        distance = distance_of(panel, distance, check=not isinstance(basis, Loadings))
        self._form = DSTMForm(panel, options, distance)
        if fine_var is None:
            # Decided once, so that the model has the same parameters on any other data.
            options["fine_var"] = "scalar" if self._form.fine.block.names else np.zeros(())
        super().__init__(panel, self._form.layout, self._form.state_names, options)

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
        return self._form.basis.matrix.copy()

    @property
    def cell_means(self) -> Array:
        """μ, (m,): the means that were taken out before the EOFs; 0 for any other basis."""
        return self._form.cell_means.copy()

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
        if lag is not None and as_count(lag, "lag") != self._options["lag"]:
            model = self._on(self._panel, lag=lag)
            with model.fix_params(self._fixed()):
                return model.fit(start_params, method=method, **options)
        check_method(method, "moments")
        if method != "moments":
            return super().fit(start_params, method=method, **options)
        return self._fit_moments(**options)

    def _fit_moments(
        self, cov_type: str | None = None, return_params: bool = False, **options: Any
    ) -> Any:
        # A refit passes on the settings of an iteration, which mean nothing here.
        iterative = {"maxiter", "tol", "progress", "disp", "transformed", "includes_fixed"}
        if unknown := sorted(options.keys() - iterative):
            raise TypeError(f"fit() got {unknown}, which method='moments' does not take.")
        if cov_type not in (None, "none"):
            raise InputError(
                "The information matrix gives no standard errors for moment estimates. Leave "
                "cov_type out, and use the results' bootstrap."
            )
        layout = self._layout
        free = layout.masks(self._free_mask())
        check_identified(self._form, free)
        held = layout.unflatten(self._with_fixed(layout.flatten(layout.template)))
        with self._computing(held):
            params = layout.flatten(moment_estimates(self._form, held, free))
        results = self.smooth(self._with_fixed(params), includes_fixed=True, cov_type="none")
        results.mle_settings = {"optimizer": "moments"}
        results.mle_retvals = {
            "converged": True,
            "iterations": 0,
            "llf_path": np.array([results.llf]),
            "reason": "the method of moments needs no iterations",
            "boundary": [],
        }
        return results.params if return_params else results

    def _fit(self, start_params: Any, options: FitOptions, *args: Any, **kwargs: Any) -> Any:
        check_identified(self._form, self._layout.masks(self._free_mask()))
        return super()._fit(start_params, options, *args, **kwargs)

    # What a model defines

    def _system(self, parameters: DSTMParameters) -> StateSpace:
        return self._form.system(parameters)

    def _condition(self, parameters: DSTMParameters, free: FreeMeans | None = None) -> Posterior:
        data = self._form.observations(parameters, self._observations)
        return condition(self._state_space(parameters), data, free)

    def _free_means(self, masks: Mapping[str, Array]) -> FreeMeans:
        padded = self._form.state.padded(masks["initial_mean"])
        return super()._free_means({**masks, "initial_mean": padded})

    def _start_parameters(self) -> DSTMParameters:
        return starting_values(self._form)

    def _m_step(
        self,
        parameters: DSTMParameters,
        posterior: Posterior,
        free: dict[str, Array],
        profile: bool,
    ) -> DSTMParameters:
        free_initial = self._free_means(free).initial_mean if profile else None
        return self._form.m_step(parameters, posterior, free, free_initial)

    def _gradients(self, parameters: DSTMParameters, posterior: Posterior) -> Mapping[str, Any]:
        return self._form.gradients(parameters, posterior)

    def _nugget(self, parameters: DSTMParameters) -> Array:
        return self._form.errors.noise(parameters.obs_cov).variances

    def _place_targets(self, parameters: DSTMParameters, places: Places, times: Array) -> Targets:
        return place_targets(self._form, parameters, places, times)

    def _measured(self, parameters: DSTMParameters, places: Places, targets: Targets) -> Targets:
        """With the error of a typical reference site, or of the site at that very place."""
        form = self._form
        variances = self._nugget(parameters).reshape(-1, self.k_endog).mean(axis=0)
        variances = variances / form.readings.site_gains(parameters.gains) ** 2
        nugget = variances[form.sensors.is_reference].mean()
        if form.cells_are_sites:
            picked = form.cells.coinciding(places.coords)
            nugget = np.where(picked < 0, nugget, variances[picked])
        return replace(targets, variance=targets.variance + nugget)

    def _learned_options(self) -> dict[str, Any]:
        learned: dict[str, Any] = {"initial_cov": self._layout.template.initial_cov}
        return learned if self._form.basis_is_identity else learned | {"basis": self._form.basis}

    def _description(self) -> list[tuple[str, str]]:
        form, basis = self._form, self._given_options["basis"]
        rows = [("State Series:", str(form.state.order))]
        if basis is not None:
            rule = form.basis.rule
            kind = "EOF" if form.eofs else "polynomial" if hasattr(rule, "degree") else "given"
            rows.append(("Basis:", kind))
        if not form.cells_are_sites:
            rows.append(("No. Cells:", f"{len(form.cells):,}"))
        if form.state.lag > 1:
            rows.append(("Lag:", str(form.state.lag)))
        return rows

    def _explain_singularity(self, parameters: DSTMParameters) -> str:
        return (
            "The observation errors' covariance is not positive definite. Give obs_cov positive "
            'variances; if it is "full", there may be too few times for it, so try "diagonal".'
        )

    # Following the known matrices and the tracks to other times

    def _on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        return super()._on(panel, relearn=relearn, **self._restated(panel, changes))

    def _lengthened(self, panel: Panel, **future: Any) -> Self:
        later = panel.times.window(self.nobs, len(panel.times))
        return self._on(panel, **self._joined(later, future))

    def _continued(self, panel: Panel, **future: Any) -> Self:
        joined = self._joined(panel.times, future)
        joined |= by_time.shifted(joined, self._panel.times, panel.times)
        return self._on(panel, **joined)

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """The same kind of model on new data from the same sites: a long table, or wide arrays."""
        endog, options = self._new_rows(endog, options)
        return self._on(self._panel.like(endog, exog, follows=False), relearn=True, **options)

    def _new_rows(self, data: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """New data, completed as `from_formula` does, and `options` with the tracks in them."""
        data, tracks = new_rows(data, self._panel, self._form.sensors.instruments, self._form.cells)
        return data, options | ({"track": tracks | options.get("track", {})} if tracks else {})

    def _restated(self, panel: Panel, changes: dict[str, Any]) -> dict[str, Any]:
        """`changes`, and the options that vary in time, for a model on `panel`."""
        kept = {name: value for name, value in self._options.items() if name not in changes}
        changes = by_time.shifted(kept, self._panel.times, panel.times) | changes
        if "track" in changes:
            instruments, tracks = self._options["instruments"], changes.pop("track")
            changes["instruments"] = with_tracks(
                instruments, tracks, self._form.cells, panel, keep=False
            )
        return changes

    def _joined(self, later: Any, future: dict[str, Any]) -> dict[str, Any]:
        """The options that `future` continues, from this model's first time through `later`."""
        tracks = future.pop("track", None)
        joined: dict[str, Any] = by_time.continued(self._options, self._panel, later, future)
        if tracks is not None:
            instruments = self._options["instruments"]
            joined["instruments"] = with_tracks(
                instruments, tracks, self._form.cells, self._panel, keep=True
            )
        return joined
