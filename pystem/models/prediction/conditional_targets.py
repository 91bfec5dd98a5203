"""What a conditional simulation draws: a grid of times and places, or the model's own sites."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.requests import Request, covariates
from pystem.errors import InputError, require_memory
from pystem.linalg.stacks import product
from pystem.models.prediction.gap_filling import cell_labels, site_moments, site_targets
from pystem.predict.scales import Scale
from pystem.solvers.statespace import conditional
from pystem.solvers.statespace.conditional import (
    OwnErrors,
    PartErrors,
    SpatialErrors,
    UnrelatedErrors,
    VaryingErrors,
)
from pystem.solvers.statespace.noise import DiagonalNoise
from pystem.solvers.statespace.shared_noise import SharedKriging, SharedTargets

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel
    from pystem.models.core.results import PanelResults


@dataclass(frozen=True)
class Grid:
    """Ascending time positions by m places. `places` is None for the model's own sites.

    Attributes
    ----------
    exog : (m, k) or (times, m, k), or None for the sites
    sizes : (times, m)
        The exposures or trials of counts.
    absent : (times, m)
        Flags the cells for which a long table has no row.
    """

    times: Array
    labels: pd.DataFrame
    places: Places | None
    exog: Array | None
    sizes: Array
    absent: Array

    @classmethod
    def read(cls, newdata: Any, times: Any, model: "PanelModel[Any]", scale: Scale) -> "Grid":
        """Interpret the arguments of `simulate_conditional`."""
        panel = model._panel
        if newdata is None:
            return cls._of_sites(np.unique(panel.times.select(times)), panel, scale)
        request = Request.read(newdata, times, panel)
        _require_some(request.size)
        if request.paired:
            return cls._of_rows(
                request, request.place_numbers(panel, model.state_names), panel, scale
            )
        places, times = request.places, np.unique(request.times)
        shape = (len(times), len(places))
        sizes = np.broadcast_to(scale.requested_sizes(request, panel)[: len(places)], shape)
        exog = covariates(places, times, panel)
        return cls(times, places.labels(panel), places, exog, sizes, np.zeros(shape, bool))

    @classmethod
    def _of_sites(cls, times: Array, panel: Panel, scale: Scale) -> "Grid":
        _require_some(len(times))
        labels = cell_labels(panel.window(0, 1)).drop(columns=panel.time_name)
        sizes = scale.site_sizes(panel.window(0, times[-1] + 1))[times]
        return cls(times, labels, None, None, sizes, np.zeros(sizes.shape, bool))

    @classmethod
    def _of_rows(cls, request: Request, column: Array, panel: Panel, scale: Scale) -> "Grid":
        times, row = np.unique(request.times, return_inverse=True)
        first, cells = np.unique(column, return_index=True)[1], (row, column)
        if (repeated := pd.Index(row * len(first) + column).duplicated()).any():
            raise InputError(
                f"Row {request.places.table.index[repeated.argmax()]} of newdata repeats the place "
                "and time of an earlier one. Give each place once for each time."
            )
        shape = (len(times), len(first))
        require_memory(
            np.prod(shape, dtype=float) * (3 + len(panel.exog_names)),
            f"A grid of {shape[0]:,} times by {shape[1]:,} places",
            "Simulate fewer places or times at once.",
        )
        exog, sizes = np.zeros((*shape, len(panel.exog_names))), np.full(shape, np.nan)
        exog[cells] = panel.new_covariates(request.places.table, request.times)
        sizes[cells] = scale.requested_sizes(request, panel)
        labels = request.places.labels(panel).iloc[first].reset_index(drop=True)
        return cls(times, labels, request.places.take(first), exog, sizes, np.isnan(sizes))


class Sampler:
    """Draws of a grid given the data, on the engine's scale, at one set of parameters."""

    def __init__(self, results: "PanelResults[Any]", grid: Grid, kind: str) -> None:
        self._results = results = results._through(int(grid.times[-1]) + 1)
        self._times, self._shape = grid.times, grid.sizes.shape
        self._own: list[OwnErrors] = []
        with results.model._computing(results.parameters):
            if grid.places is None or grid.exog is None:
                self._aim_at_sites(kind)
            else:
                self._aim_at_places(grid.places, grid.exog, kind)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, times, m)."""
        results, targets = self._results, self._targets
        offset_root = results._kriging._offset_root
        shared = conditional.draw_shared(
            results._posterior, results._mean_root, offset_root, count, rng
        )
        draws = product(targets.design, shared.states[self._times]) + self._exog @ shared.beta
        if offset_root is not None:
            sites = targets.offset_sites
            draws += shared.offsets if sites is None else shared.offsets[sites]
        for errors in self._own:
            draws += errors.draw(shared.weights, rng)
        return np.asarray(np.moveaxis(draws, -1, 0) + self._mean)

    def _aim_at_sites(self, kind: str) -> None:
        results, times = self._results, self._times
        posterior, panel = results._posterior, results.model._panel
        nugget = np.broadcast_to(results.model._nugget(results.parameters), panel.endog.shape)
        self._targets = targets = site_targets(posterior.system, nugget, times, kind)
        self._exog, self._mean = _site_design(results)[times], site_moments(results, kind)[0][times]

        def covariances(row: int) -> tuple[Array, Array]:
            cov = conditional.noise_at(posterior, times[row])
            cov = cov - np.diag(nugget[times[row]]) if kind == "signal" else cov
            return cov, cov

        if not np.any(targets.variance):
            return
        if targets.cross_cov is not None:
            self._own.append(SpatialErrors(posterior, times, targets.cross_cov, targets.cross_cov))
        elif isinstance(posterior.system.noise, DiagonalNoise):
            self._own.append(PartErrors(posterior, times, np.asarray(targets.variance)))
        else:
            self._own.append(VaryingErrors(posterior, times, covariances))

    def _aim_at_places(self, places: Places, exog: Array, kind: str) -> None:
        results, times = self._results, self._times
        model, parameters = results.model, results.parameters
        require_memory(
            5.0 * len(places) ** 2,
            f"A joint simulation of {len(places):,} places",
            "Use a coarser grid. For figures that concern one place each, simulate it in parts.",
        )
        self._targets = signal = model._place_targets(parameters, places, times)
        if kind == "observation":
            self._targets = model._measured(parameters, places, signal)
            self._add_unrelated(np.subtract(self._targets.variance, signal.variance))
        self._exog, self._mean = exog, results._kriging.predict(self._targets, exog, times)[0]
        cov = model._place_covariance(parameters, places)
        if isinstance(signal, SharedTargets):
            self._add_fine_scale(signal)
        elif signal.cross_cov is not None and cov is not None:
            self._own.append(SpatialErrors(results._posterior, times, signal.cross_cov, cov))
        else:
            assert signal.cross_cov is None, "correlated targets need _place_covariance"
            self._add_unrelated(signal.variance, cov, model._place_persistence(parameters))

    def _add_unrelated(
        self, variance: Array | float, cov: Array | None = None, persistence: float = 0.0
    ) -> None:
        if np.any(variance):
            root = None if cov is None else conditional.correlation_root(cov)
            memory = np.append(0.0, persistence ** np.diff(self._times))
            self._own.append(UnrelatedErrors(np.broadcast_to(variance, self._shape), root, memory))

    def _add_fine_scale(self, targets: SharedTargets) -> None:
        """Points have the term of the cell that they lie in, or else one of their own."""
        kriging, posterior = self._results._kriging, self._results._posterior
        assert isinstance(kriging, SharedKriging)
        count, sites = self._shape[1], posterior.weights.shape[1]
        variance = np.broadcast_to(targets.variance, self._shape)

        def covariances(row: int) -> tuple[Array, Array]:
            sources, start = targets.sources[row * count :][:count], self._times[row] * sites
            same = ((sources @ sources.T).toarray() != 0) | np.eye(count, dtype=bool)
            cross_cov = (sources @ kriging._cross_cov)[:, start : start + sites]
            return cross_cov.toarray(), same * variance[row]

        self._own.append(VaryingErrors(posterior, self._times, covariances))


def _site_design(results: "PanelResults[Any]") -> Array:
    """The trend's derivative in β, (T, n, k), which holds any gain of a site's instrument."""
    system, exog = results._posterior.system, results.model._panel.exog
    design = np.empty(exog.shape)
    for column, unit in enumerate(np.eye(exog.shape[-1])):
        design[..., column] = replace(system, beta=unit, offset=0.0).trend(exog)
    return design


def _require_some(cells: int) -> None:
    if not cells:
        raise InputError("There is nothing to simulate. Give at least one place and one time.")
