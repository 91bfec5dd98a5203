"""A DSTM at given parameters: its process on the cells, and its basis."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array, as_count, check_alpha, check_limit
from pystem.errors import InputError, NotApplicableError, require_memory
from pystem.fit.moments import spectral_radius
from pystem.models.core import new_data
from pystem.models.core.results import PanelResults
from pystem.models.prediction import krige
from pystem.plotting.patterns import plot_explained_variance, plot_patterns
from pystem.predict.scales import Scale
from pystem.solvers.statespace.kriging import Kriging
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.shared_noise import Sparse
from pystem.spatial.basis import FittedBasis
from pystem.specifications.dstm import targets as dstm_targets
from pystem.specifications.dstm.groups import read_groups
from pystem.specifications.dstm.moments import on_projections
from pystem.specifications.dstm.parameters import DSTMParameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pystem.models.assessment.bootstrap import BootstrapResults
    from pystem.models.dstm.model import DSTM

R = TypeVar("R")
_CHUNK = 2**21
_FLOATS_PER_ROW = 16


def _taking_rows(method: Callable[..., R]) -> Callable[..., R]:
    """A method of the results, whose new data are then completed as in `from_formula`."""

    @wraps(method)
    def taking(results: "DSTMResults", endog: Any, *args: Any, **options: Any) -> R:
        endog, options = results.model._new_rows(endog, options)
        return method(results, endog, *args, **options)

    return taking


class DSTMResults(PanelResults[DSTMParameters]):
    """A `DSTM` at its estimates, or at given parameters.

    Where a known matrix varies in time, `get_forecast`, `simulate`, `field`, `append`, `extend`
    and `apply` take its values for the new times under the constructor's keyword. They take the
    new positions of moving instruments as ``track={name: table}``.
    """

    model: "DSTM"

    def field(
        self,
        times: Any = None,
        *,
        average: str | Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
        bootstrap: "BootstrapResults | None" = None,
        **future: Any,
    ) -> pd.DataFrame:
        """The process on the model's cells, given all the data of all instruments.

        It is in the units of the reference instruments, and includes the regression, whose
        covariates come from the table of cells. With a `design` it is Y_t alone.

        Parameters
        ----------
        times : optional
            By default all of the sample's. Later ones are forecasts.
        average : str or dict, optional
            Regions, whose means the result then holds in place of the cells: a column of the
            model's `cells`, or a dict like the `footprints` of an `Instrument`.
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
        panel, report = (
            self.model._panel,
            Scale.of(
                self.model._panel, *self.model._count_family(self.parameters), scale, "signal"
            ),
        )
        positions, (weights, labels) = panel.times.select(times), self._regions(average)
        count = len(positions) * len(labels)
        require_memory(
            _FLOATS_PER_ROW * count, f"A table of {count:,} rows", "Ask for fewer times."
        )
        moments = krige.with_replicates(
            self,
            bootstrap,
            lambda at: cast(DSTMResults, at)._cell_moments(weights, positions, future),
        )
        values = report.distribution(moments[0].ravel(), moments[1].ravel(), np.ones(count))
        table = labels.iloc[np.tile(np.arange(len(labels)), len(positions))].reset_index(drop=True)
        table[panel.time_name] = panel.times.labels(positions).repeat(len(labels))
        table = table.assign(**krige.prediction_columns(values, alpha, exceed))
        table = krige.described(table, panel, report, exceed)
        coords = list(self.model._form.cells.coord_names) if average is None else []
        table.attrs |= {"site": labels.columns[0], "coords": coords}
        return table

    @property
    def explained_variance(self) -> pd.DataFrame:
        """For each EOF: its coefficient's `variance`, its `share` of all, and the `cumulative`."""
        eofs = self._eofs()
        table = pd.DataFrame({"variance": eofs.explained_variance, "share": eofs.explained_share})
        return table.assign(cumulative=table["share"].cumsum()).set_axis(
            self.model._form.basis.names
        )

    def plot_eofs(self, count: int | None = None, *, ax: Any = None) -> "Figure":
        """Map the first `count` EOFs, by default up to six. `ax` holds one Axes for each."""
        eofs, shares = self._eofs(), self.explained_variance["share"]
        count = min(6, len(shares)) if count is None else as_count(count, "count")
        if count > len(shares):
            raise InputError(f"count must be from 1 to {len(shares)}; got {count}.")
        cells = self.model._form.cells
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

    append = _taking_rows(new_data.append)
    extend = _taking_rows(new_data.extend)
    apply = _taking_rows(new_data.apply)

    @property
    def _by_moments(self) -> bool:
        return (self._origin or self).mle_settings.get("optimizer") == "moments"

    def _posterior_for(self, information_set: str, rows: slice) -> Posterior:
        if information_set != "predicted" or not self._by_moments:
            return self._posterior
        with self.model._computing(self.parameters):
            return on_projections(self._posterior, (self._origin or self).model._form.variance)

    def _eofs(self) -> FittedBasis:
        if (eofs := self.model._form.eofs) is None:
            raise NotApplicableError("This model has no EOFs. Build it with basis=pystem.EOF(p).")
        return eofs

    def _regions(self, average: Any) -> tuple[Sparse, pd.DataFrame]:
        """The weights, (q, m), and the identifying columns of what `field` predicts."""
        cells = self.model._form.cells
        if average is None:
            labels = cells.table.index.to_frame(index=False)
            if cells.coords is not None:
                labels[list(cells.coord_names)] = cells.coords
            return sparse.eye_array(len(cells), format="csr"), labels
        groups = cells.groups(read_groups(average, "average"), "average")
        name = average if isinstance(average, str) else "region"
        return cells.averages(groups, "average"), pd.DataFrame({name: list(groups)})

    def _cell_moments(
        self, weights: Sparse, positions: Array, future: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        if (stop := int(positions.max(initial=0)) + 1) > self.nobs or future:
            longer = self.model._lengthened(
                self.model._panel.window(0, max(stop, self.nobs)), **future
            )
            return self._moved_to(longer)._cell_moments(weights, positions, {})
        form, parameters = self.model._form, self.parameters
        mean, variance = np.empty((2, len(positions), weights.shape[0]))
        with self.model._computing(parameters):
            for rows in self._chunks(len(positions), len(form.cells)):
                times = positions[rows]
                targets = dstm_targets.cell_targets(form, parameters, weights, times)
                exog = np.stack([weights @ values for values in self._cell_covariates(times)])
                if form.cells_are_sites:
                    known = form.readings.site_offsets(parameters.offsets)
                    known = np.broadcast_to(known, form.sensors.shape)[times]
                    targets = replace(targets, offset=targets.offset + known @ weights.T)
                mean[rows], variance[rows] = self._kriging.predict(targets, exog, times)
        return mean, variance

    def _cell_covariates(self, times: Array) -> Array:
        """The covariates that belong to the process, (len(times), m, k)."""
        form, panel = self.model._form, self.model._panel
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

    def _chunks(self, times: int, targets: int) -> list[slice]:
        width = 2 * self.model.k_states + len(self.model._panel.exog_names)
        depth = max(1, _CHUNK // (targets * width))
        return [slice(start, start + depth) for start in range(0, times, depth)]

    def _site_moments(self, kind: str) -> tuple[Array, Array]:
        form, parameters, system = self.model._form, self.parameters, self._posterior.system
        gains = form.readings.site_gains(parameters.gains)[:, None]
        mean, variance = np.empty((2, *form.sensors.shape))
        with self.model._computing(parameters):
            for rows in self._chunks(*form.sensors.shape):
                times = np.arange(self.nobs)[rows]
                targets = dstm_targets.site_targets(
                    form, parameters, system, times, kind != "signal"
                )
                exog = gains * form.panel.exog[rows]
                mean[rows], variance[rows] = self._kriging.predict(targets, exog, times)
        return mean, np.where(np.isnan(mean), np.nan, variance)

    @cached_property
    def _kriging(self) -> Kriging:
        form = self.model._form
        return dstm_targets.kriging_for(form, self.parameters, self._posterior, self._mean_root)

    def _remarks(self) -> list[str]:
        form, transition, notes = self.model._form, self.parameters.transition, []
        if self._by_moments:
            notes.append("These are moment estimates. The bootstrap gives their standard errors.")
        if form.eofs is not None:
            share = self.explained_variance["cumulative"].iloc[-1]
            notes.append(f"The EOFs explain {share:.1%} of the variance, and count as known.")
            if form.panel.exog_names:
                notes.append(
                    "So do the sites' means: a covariate that is constant in time gets far too "
                    "small a standard error."
                )
        if self._fine_scale_is_vague():
            notes.append(
                "The data hardly tell fine_var from the errors' variances, and the field's "
                "intervals depend on that. Give one Instrument its known obs_cov."
            )
        if transition.ndim == 2 and (radius := spectral_radius(transition)) > 1:
            notes.append(
                f"The transition has an eigenvalue of size {radius:.4f}, so forecasts will grow."
            )
        return notes

    def _fine_scale_is_vague(self) -> bool:
        """Whether no error variance is known, and fine_var is not clearly inside its range."""
        names, form = pd.Index(self.model.param_names), self.model._form
        errors = self.model._layout.masks(self._free)["obs_cov"]
        if "fine_var" not in names[self._free] or not errors.all() or self.cov_type == "none":
            return False
        at, at_zero = names.get_loc("fine_var"), self._boundary[names.str.startswith("obs_cov")]
        shared = at_zero.any() and len(at_zero) <= len(form.sensors.instruments)
        return bool(shared or not np.asarray(self.bse)[at] < self._vector[at] / 2)
