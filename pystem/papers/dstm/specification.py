"""The general linear dynamic spatio-temporal model, as fitting and prediction see it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count
from pystem.data.inputs import distance_of
from pystem.data.loadings import Loadings
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.recoding import relearnt_loadings
from pystem.errors import InputError
from pystem.fit.maximize import check_method
from pystem.fit.specification import Fit, FitOptions, Masks, Start
from pystem.linalg.sparse import Sparse, block_diagonal
from pystem.linalg.stacks import time_chunks
from pystem.papers.dstm import by_time
from pystem.papers.dstm.cells import plain_cells
from pystem.papers.dstm.checks import check_identified
from pystem.papers.dstm.form import DSTMForm, DSTMParameters
from pystem.papers.dstm.instrument_tables import new_rows
from pystem.papers.dstm.moments import moment_estimates, on_projections, starting_values
from pystem.papers.dstm.sensors import with_tracks
from pystem.papers.dstm.targets import (
    cell_covariates,
    cell_targets,
    fine_scale_errors,
    place_targets,
    site_targets,
)
from pystem.papers.parts import StackedPart
from pystem.papers.statespace import StateSpaceSpecification, growth_remarks, kriging_of
from pystem.solvers.statespace.draws import (
    OwnErrors,
    StateSample,
)
from pystem.solvers.statespace.kriging import StateTargets
from pystem.solvers.statespace.posterior import StatePosterior, condition
from pystem.spatial.basis import EOF, Polynomial


class DSTMSpecification(StateSpaceSpecification[DSTMParameters]):
    """The keywords are those of `DSTM`. Its `form` holds the matrices."""

    def __init__(
        self,
        panel: Panel,
        *,
        design: Any,
        basis: Any,
        transition: Any,
        state_cov: Any,
        obs_cov: Any,
        fine_var: Any,
        offset: Any,
        instruments: Any,
        cells: Any,
        lag: int,
        initial_mean: Any,
        initial_cov: Any,
        distance: str,
    ) -> None:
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
        self.form = DSTMForm(panel, options, distance)
        if fine_var is None:
            # Decided once, so that the model has the same parameters on any other data.
            options["fine_var"] = "scalar" if self.form.fine.block.names else np.zeros(())
        super().__init__(panel, self.form.layout, options, self.form.state_names)
        own_cells = self.form.cells_are_sites
        self.site_fields = ("obs_cov",) * (self.form.errors.structure != "scalar")
        self.site_fields += ("fine_var",) * own_cells
        if own_cells and self.form.basis_is_identity:
            self.site_fields += ("transition", "state_cov", "initial_mean")

    # The likelihood and its maximum

    @property
    def parts(self) -> Sequence[StackedPart]:
        return self.form.parts

    def condition(self, parameters: DSTMParameters, free: Masks | None = None) -> StatePosterior:
        data = self.form.observations(parameters, self.observations)
        return condition(self.state_space(parameters), data, self.free_means(free))

    def start_parameters(self, free: Masks) -> DSTMParameters:
        return starting_values(self.form)

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[DSTMParameters]:
        check_method(options.method, "moments")
        layout = self.layout
        free = layout.masks(layout.free(fixed))
        check_identified(self.form, free)
        if options.method != "moments":
            return super().maximize(start, fixed, options)
        held = layout.unflatten(layout.named(layout.flatten(layout.template), fixed))
        with self.computing(held):
            params = layout.flatten(moment_estimates(self.form, held, free))
        params = layout.valid(layout.named(params, fixed))
        posterior = self.posterior(params)
        report = {
            "converged": True,
            "iterations": 0,
            "llf_path": np.array([posterior.llf]),
            "reason": "the method of moments needs no iterations",
            "boundary": [],
        }
        return Fit(self, params, fixed, "none", report, {"optimizer": "moments"}).knowing(posterior)

    # Prediction

    def nugget(self, parameters: DSTMParameters) -> Array:
        return self.form.errors.noise(parameters.obs_cov).variances

    def place_targets(
        self, parameters: DSTMParameters, places: Places, times: Array
    ) -> StateTargets:
        return place_targets(self.form, parameters, places, times)

    def measured(
        self, parameters: DSTMParameters, places: Places, targets: StateTargets
    ) -> StateTargets:
        """With the error of a typical reference site, or of the site at that very place."""
        form = self.form
        variances = self.nugget(parameters).reshape(-1, len(self.panel.sites)).mean(axis=0)
        variances = variances / form.readings.site_gains(parameters.gains) ** 2
        nugget = variances[form.sensors.is_reference].mean()
        if form.cells_are_sites:
            picked = form.cells.coinciding(places.coords)
            nugget = np.where(picked < 0, nugget, variances[picked])
        return replace(targets, variance=targets.variance + nugget)

    def site_targets(self, fit: Fit[DSTMParameters], times: Array, kind: str) -> StateTargets:
        system = fit.posterior.system
        return site_targets(self.form, fit.parameters, system, times, kind != "signal")

    def place_errors(
        self,
        parameters: DSTMParameters,
        sample: StateSample,
        places: Places,
        targets: StateTargets,
        joint: bool,
    ) -> OwnErrors:
        if targets.sources is None:
            return super().place_errors(parameters, sample, places, targets, joint)
        return fine_scale_errors(sample, targets, len(places), joint)

    def source_cov(self, parameters: DSTMParameters) -> Sparse:
        form = self.form
        if form.fine.in_errors:
            gains = form.readings.site_gains(parameters.gains)
            return form.fine.cross_cov(parameters.fine_var, gains)
        varying = form.errors.dense and form.errors.varies
        return block_diagonal(parameters.obs_cov) if varying else None

    def cell_moments(
        self, fit: Fit[DSTMParameters], weights: Sparse, positions: Array, future: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """Means and variances, (times, q), of the combinations `weights`, (q, m), of the cells."""
        stop = max(int(positions.max(initial=0)) + 1, len(self.panel.times))
        if stop > len(self.panel.times) or future:
            longer = self.lengthened(self.panel.window(0, stop), **future)
            return longer.cell_moments(fit.moved_to(longer), weights, positions, {})
        form, parameters = self.form, fit.parameters
        mean, variance = np.empty((2, len(positions), weights.shape[0]))
        per_cell = 2 * len(self.state_names) + len(self.panel.exog_names)
        with fit.computing():
            for rows in time_chunks(len(positions), len(form.cells) * per_cell):
                times = positions[rows]
                targets = cell_targets(form, parameters, weights, times)
                exog = np.stack([weights @ values for values in cell_covariates(form, times)])
                if form.cells_are_sites:
                    known = form.readings.site_offsets(parameters.offsets)
                    known = np.broadcast_to(known, form.sensors.shape)[times]
                    targets = replace(targets, offset=targets.offset + known @ weights.T)
                mean[rows], variance[rows] = kriging_of(fit).predict(targets, exog, times)
        return mean, variance

    def filters_apart(self, fit: Fit[DSTMParameters], rows: slice, given: str) -> bool:
        return given == "predicted" and _by_moments(fit)

    def filtered(self, fit: Fit[DSTMParameters]) -> StatePosterior:
        return on_projections(fit.posterior, cast(Self, fit.source.spec).form.variance)

    # Following the known matrices and the tracks to other times

    def like(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        endog, tracks = new_rows(endog, self.panel, self.form.sensors.instruments, self.form.cells)
        if tracks:
            options["track"] = tracks | options.get("track", {})
        return super().like(endog, exog, options, **when)

    def widened(self, fit: Fit[DSTMParameters], panel: Panel) -> Fit[DSTMParameters]:
        if not self.form.cells_are_sites or self.given_options["cells"] is not None:
            raise InputError("It was told how each of the old sites sees the cells.")
        if not isinstance(self.given_options["basis"], str | EOF | Polynomial):
            raise InputError("It has a state, or a row of its basis, for each site.")
        return fit.moved_to(self.on(panel, basis=self.form.basis.widened(self.panel, panel)))

    def recoded_options(self, panel: Panel) -> dict[str, Any]:
        basis = self.form.basis
        on_sites = self.given_options["cells"] is None and len(basis.matrix) == len(panel.sites)
        return relearnt_loadings("basis", basis, panel if on_sites else None)

    def learned_options(self) -> dict[str, Any]:
        learned: dict[str, Any] = {"initial_cov": self.layout.template.initial_cov}
        return learned if self.form.basis_is_identity else learned | {"basis": self.form.basis}

    def on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        return super().on(panel, relearn=relearn, **self._restated(panel, changes))

    def lengthened(self, panel: Panel, **future: Any) -> Self:
        later = panel.times.window(len(self.panel.times), len(panel.times))
        return self.on(panel, **self._joined(later, future))

    def continued(self, panel: Panel, **future: Any) -> Self:
        joined = self._joined(panel.times, future)
        joined |= by_time.shifted(joined, self.panel.times, panel.times)
        return self.on(panel, **joined)

    def _restated(self, panel: Panel, changes: dict[str, Any]) -> dict[str, Any]:
        """`changes`, and the options that vary in time, for a model on `panel`."""
        kept = {name: value for name, value in self.options.items() if name not in changes}
        changes = by_time.shifted(kept, self.panel.times, panel.times) | changes
        if "track" in changes:
            instruments, tracks = self.options["instruments"], changes.pop("track")
            changes["instruments"] = with_tracks(
                instruments, tracks, self.form.cells, panel, keep=False
            )
        return changes

    def _joined(self, later: Any, future: dict[str, Any]) -> dict[str, Any]:
        """The options that `future` continues, from this model's first time through `later`."""
        tracks = future.pop("track", None)
        joined: dict[str, Any] = by_time.continued(self.options, self.panel, later, future)
        if tracks is not None:
            instruments = self.options["instruments"]
            joined["instruments"] = with_tracks(
                instruments, tracks, self.form.cells, self.panel, keep=True
            )
        return joined

    # In words

    def description(self) -> list[tuple[str, str]]:
        form, basis = self.form, self.given_options["basis"]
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

    def explain_singularity(self, parameters: DSTMParameters) -> str:
        return (
            "The observation errors' covariance is not positive definite. Give obs_cov positive "
            'variances; if it is "full", there may be too few times for it, so try "diagonal".'
        )

    def remarks(self, fit: Fit[DSTMParameters]) -> list[str]:
        notes = []
        if _by_moments(fit):
            notes.append("These are moment estimates. The bootstrap gives their standard errors.")
        if (eofs := self.form.eofs) is not None and eofs.explained_share is not None:
            share = eofs.explained_share.sum()
            notes.append(f"The EOFs explain {share:.1%} of the variance, and count as known.")
            if self.panel.exog_names:
                notes.append(
                    "So do the sites' means: a covariate that is constant in time gets far too "
                    "small a standard error."
                )
        if self._fine_scale_is_vague(fit):
            notes.append(
                "The data hardly tell fine_var from the errors' variances, and the field's "
                "intervals depend on that. Give one Instrument its known obs_cov."
            )
        return notes + growth_remarks(fit.parameters.transition)

    def _fine_scale_is_vague(self, fit: Fit[DSTMParameters]) -> bool:
        """Whether no error variance is known, and fine_var is not clearly inside its range."""
        free = fit.masks["fine_var"]
        if free.ndim or not free or not fit.masks["obs_cov"].all() or fit.cov_type == "none":
            return False
        (at,), at_zero = (
            self.layout.positions("fine_var"),
            fit.boundary[self.layout.positions("obs_cov")],
        )
        shared = at_zero.any() and len(at_zero) <= len(self.form.sensors.instruments)
        return bool(shared or not np.sqrt(fit.cov_params[at, at]) < fit.params[at] / 2)


def _by_moments(fit: Fit[DSTMParameters]) -> bool:
    return fit.source.settings.get("optimizer") == "moments"
