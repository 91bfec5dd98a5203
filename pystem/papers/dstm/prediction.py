"""What a DSTM predicts: its sites, combinations of its cells, and other places."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pystem._arrays import Array
from pystem.data.requests import Grid
from pystem.errors import InputError, NotApplicableError
from pystem.fit.predictor import Question
from pystem.fit.specification import Fit
from pystem.linalg.sparse import Sparse, incidence
from pystem.linalg.stacks import time_chunks
from pystem.papers.dstm.fine_scale import FINE_SCALE
from pystem.papers.dstm.form import DSTMForm, DSTMParameters
from pystem.papers.dstm.moments import on_projections
from pystem.papers.dstm.setup import DSTMSetup
from pystem.papers.prediction import StateSpacePrediction, at_new_places
from pystem.papers.processes import STATE, WhiteNoise
from pystem.papers.statespace import kernel_of
from pystem.parts.process import Points
from pystem.solvers.statespace.posterior import StateSpacePosterior


class DSTMPrediction(StateSpacePrediction[DSTMParameters]):
    """Each value also has the error of any EOFs that were interpolated to cells without data."""

    spec: DSTMSetup

    @property
    def state_size(self) -> int:
        form = self.spec.form
        return form.state.size + len(form.cells) * form.fine.in_errors

    def at_sites(self, fit: Fit[DSTMParameters], times: Array, kind: str) -> Question:
        asked, form = super().at_sites(fit, times, kind), self.spec.form
        gains = form.readings.site_gains(fit.parameters.gains)
        unsure = WhiteNoise((form.sensors.seen(np.sqrt(form.basis_errors)) * gains) ** 2, "basis")
        if not unsure.by_site.any():
            return asked
        return asked._replace(errors=[*asked.errors, (unsure, np.zeros(0))])

    def at_places(self, parameters: DSTMParameters, grid: Grid, kind: str) -> Question:
        """The process of the cell that each point lies in or at, and otherwise the basis there."""
        form, cells, (places, times, exog) = self.spec.form, self.spec.form.cells, grid.new_places()
        if places.areas is not None:
            raise NotApplicableError(
                "A DSTM predicts points. For the mean of a group of cells, use field(average=...)."
            )
        if not form.sensors.instruments and not form.cells_are_sites:
            raise NotApplicableError(
                "A design matrix says nothing about other places. Use field() for the cells, and "
                "fill_gaps or get_forecast for the sites."
            )
        if form.sensors.instruments:
            picked = cells.containing(places.coords, "newdata")
        else:
            picked = cells.coinciding(places.coords)
        points, offset, variance = self._cells(incidence(picked, len(cells)), parameters, times)
        if (between := picked < 0).any():
            known = self._known_term(parameters, times)
            if form.basis_is_identity or np.ptp(known, axis=1).any():
                reason = "has no basis" if form.basis_is_identity else "has an offset for each site"
                raise InputError(
                    f"This DSTM {reason}, so it can predict only at its sites, and {between.sum()} "
                    "row(s) of newdata lie elsewhere. Use basis=pystem.EOF(p) or "
                    "pystem.Polynomial(degree), and covariates for what differs among the sites."
                )
            new, fine = places.take(between), form.fine.by_cell(parameters.fine_var)[times]
            points.loadings[STATE][between] = form.state.padded(form.basis.at(new, form.panel))
            offset[:, between] = known[:, :1]
            variance = variance + fine.mean(axis=1, keepdims=True) * between
            if form.eofs is not None:
                offset[:, between] += form.eofs.means_at(new.coords)
                variance[:, between] += form.eofs.error_at(new.coords)
        if kind != "signal":
            variance = variance + self._error_variances(parameters, picked)
        return at_new_places(points, times, exog, variance)._replace(offset=offset)

    def cell_moments(
        self, fit: Fit[DSTMParameters], weights: Sparse, positions: Array, future: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """Means and variances, (times, q), of the combinations `weights`, (q, m), of the cells."""
        spec, form = self.spec, self.spec.form
        stop = max(int(positions.max(initial=0)) + 1, len(spec.panel.times))
        if stop > len(spec.panel.times) or future:
            longer = spec.rebuilder.with_later_times(spec.panel.window(0, stop), **future)
            prediction = DSTMPrediction(longer)
            return prediction.cell_moments(fit.moved_to(longer), weights, positions, {})
        mean, variance = np.empty((2, len(positions), weights.shape[0]))
        per_cell = 2 * len(spec.state_names) + len(spec.panel.exog_names)
        with fit.computing():
            for rows in time_chunks(len(positions), len(form.cells) * per_cell):
                times = positions[rows]
                points, offset, unsure = self._cells(weights, fit.parameters, times)
                exog = np.stack([weights @ values for values in _cell_covariates(form, times)])
                asked = at_new_places(points, times, exog, unsure)._replace(offset=offset)
                mean[rows], variance[rows] = fit.predictor.answer(asked)
        return mean, variance

    def filters_apart(self, fit: Fit[DSTMParameters], rows: slice, given: str) -> bool:
        return given == "predicted" and by_moments(fit)

    def filtered(self, fit: Fit[DSTMParameters]) -> StateSpacePosterior:
        kernel, form = kernel_of(fit.posterior), cast(DSTMSetup, fit.source.spec).form
        return replace(kernel, smoothing=on_projections(kernel.smoothing, form.variance))

    def _cells(
        self, weights: Sparse, parameters: DSTMParameters, times: Array
    ) -> tuple[Points, Array, Array]:
        """Points for `weights` (q, m) times Y_t, their known terms (K, q), and basis errors."""
        form, count = self.spec.form, weights.shape[0]
        loadings = {STATE: form.state.padded(weights @ form.cell_loadings), FINE_SCALE: weights}
        points = Points.at(np.zeros((count, 0)), len(form.panel.sites), loadings=loadings)
        offset = np.tile(weights @ form.cell_means, (len(times), 1))
        if form.cells_are_sites:
            offset += self._known_term(parameters, times) @ weights.T
        # Neighbouring cells err alike, so a mean of them is given the whole of their errors.
        return points, offset, (weights @ np.sqrt(form.basis_errors)) ** 2

    def _known_term(self, parameters: DSTMParameters, times: Array) -> Array:
        form = self.spec.form
        offsets = form.readings.site_offsets(parameters.offsets)
        return np.asarray(np.broadcast_to(offsets, form.sensors.shape)[times])

    def _error_variances(self, parameters: DSTMParameters, cells: Array) -> Array | float:
        """Those of a typical reference site, or of the site that is each of the `cells`."""
        form = self.spec.form
        variances = form.errors.noise(parameters.obs_cov).variances
        variances = variances.reshape(-1, len(form.panel.sites)).mean(axis=0)
        variances = variances / form.readings.site_gains(parameters.gains) ** 2
        typical = float(variances[form.sensors.is_reference].mean())
        return np.where(cells < 0, typical, variances[cells]) if form.cells_are_sites else typical


def by_moments(fit: Fit[DSTMParameters]) -> bool:
    """Whether the estimates come from the method of moments."""
    return fit.source.settings.get("optimizer") == "moments"


def _cell_covariates(form: DSTMForm, times: Array) -> Array:
    """The covariates that belong to the process, (len(times), m, k)."""
    panel = form.panel
    shape = (len(times), len(form.cells), len(panel.exog_names))
    if form.cells_are_sites:
        result: Array = panel.exog[times]
        return result
    if not form.sensors.instruments or not panel.exog_names:
        return np.zeros(shape)
    table = form.cells.table.iloc[np.tile(np.arange(shape[1]), len(times))]
    try:
        return panel.new_covariates(table, times.repeat(shape[1])).reshape(shape)
    except InputError as error:
        raise InputError(
            f"The field's covariates come from cells. {error} For covariates that differ by "
            "cell and time, pass a table of them to krige."
        ) from None
