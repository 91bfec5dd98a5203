"""What a DSTM predicts (sites, cells, other places), in terms of the state and the errors."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.errors import InputError, NotApplicableError
from pystem.linalg.sparse import Sparse, incidence
from pystem.linalg.stacks import covariance_factor
from pystem.papers.dstm.form import DSTMForm, DSTMParameters
from pystem.solvers.statespace.draws import OwnErrors, StateSample
from pystem.solvers.statespace.kriging import StateTargets
from pystem.solvers.statespace.system import StateSpace

_MOST_KEPT = 2**23


def site_targets(
    form: DSTMForm, parameters: DSTMParameters, system: StateSpace, times: Array, measured: bool
) -> StateTargets:
    """Each site's reading without its error or, if `measured`, with one."""
    shape, noise = form.sensors.shape, system.noise
    variance = np.broadcast_to(noise.variances, shape)[times]
    if not measured:
        variance = (
            variance
            - np.broadcast_to(form.errors.noise(parameters.obs_cov).variances, shape)[times]
        )
    unsure = form.sensors.seen(np.sqrt(form.basis_errors)) * form.readings.site_gains(
        parameters.gains
    )
    variance = variance + np.broadcast_to(unsure**2, shape)[times]
    design = system.design if system.design.ndim == 2 else system.design[times]
    offset = np.broadcast_to(system.offset, shape)[times]
    rows = (times[:, None] * shape[1] + np.arange(shape[1])).ravel()
    if form.fine.in_errors:
        gains = np.tile(form.readings.site_gains(parameters.gains), len(times))
        sources = sparse.diags_array(gains) @ form.sensors.over_time[rows]
        return StateTargets(design, variance, offset=offset, sources=sources)
    if not (measured and form.errors.dense):
        return StateTargets(design, variance, offset=offset)
    if noise.constant_cov is not None:
        return StateTargets(design, variance, noise.constant_cov, offset)
    return StateTargets(
        design, variance, offset=offset, sources=incidence(rows, shape[0] * shape[1])
    )


def cell_targets(
    form: DSTMForm, parameters: DSTMParameters, weights: Sparse, times: Array
) -> StateTargets:
    """The combinations `weights`, sparse (q, m), of Y_t."""
    design = form.state.padded(weights @ form.cell_loadings)
    offset = weights @ form.cell_means
    # Neighbouring cells err alike, so a mean of them is given the whole of their errors.
    unsure = (weights @ np.sqrt(form.basis_errors)) ** 2
    if not form.fine.in_errors:
        return StateTargets(design, unsure, offset=offset)
    variance = unsure + form.fine.by_cell(parameters.fine_var)[times] @ weights.power(2).T
    sources = sparse.kron(incidence(times, form.sensors.shape[0]), weights, format="csr")
    return StateTargets(design, variance, offset=offset, sources=sources)


def place_targets(
    form: DSTMForm, parameters: DSTMParameters, places: Places, times: Array
) -> StateTargets:
    """The process at points: that of the cell they lie in or at, and otherwise the basis there."""
    cells = form.cells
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
        return cell_targets(form, parameters, incidence(picked, len(cells)), times)
    picked = cells.coinciding(places.coords)
    targets = cell_targets(form, parameters, incidence(picked, len(cells)), times)
    known = np.broadcast_to(form.readings.site_offsets(parameters.offsets), form.sensors.shape)[
        times
    ]
    targets = replace(targets, offset=targets.offset + known[:, picked])
    if not (between := picked < 0).any():
        return targets
    if form.basis_is_identity or np.ptp(known, axis=1).any():
        reason = "has no basis" if form.basis_is_identity else "has an offset for each site"
        raise InputError(
            f"This DSTM {reason}, so it can predict only at its sites, and {between.sum()} row(s) "
            "of newdata lie elsewhere. Use basis=pystem.EOF(p) or pystem.Polynomial(degree), and "
            "covariates for what differs among the sites."
        )
    return _with_basis(form, parameters, targets, places.take(between), between, times)


def _with_basis(
    form: DSTMForm,
    parameters: DSTMParameters,
    targets: StateTargets,
    places: Places,
    rows: Array,
    times: Array,
) -> StateTargets:
    """`targets`, whose flagged `rows` get the basis at `places` and their own fine-scale term."""
    design, offset = targets.design.copy(), np.array(targets.offset)
    design[rows] = form.state.padded(form.basis.at(places, form.panel))
    own = form.fine.by_cell(parameters.fine_var)[times].mean(axis=1, keepdims=True) * rows
    if form.eofs is not None:
        offset[:, rows] += form.eofs.means_at(places.coords)
        own[:, rows] += form.eofs.error_at(places.coords)
    return replace(targets, design=design, offset=offset, variance=targets.variance + own)


def fine_scale_errors(
    sample: StateSample, targets: StateTargets, count: int, joint: bool
) -> OwnErrors:
    """For `count` points: the term of the cell that each lies in, or else one of its own."""
    times, sites = sample.weights.shape[1:]
    variance = np.broadcast_to(targets.variance, (times, count))
    kept = int(_MOST_KEPT // (sites * min(sites, count) + 3 * count))

    @lru_cache(kept)
    def terms(row: int) -> tuple[Array, Array, Array, Array, Array]:
        """Each point's term; their deviations; and those that sites see, with slopes and a root."""
        sources, start = targets.sources[row * count : (row + 1) * count], sample.times[row] * sites
        cells = -1 - np.arange(count)
        np.put(cells, *sources.nonzero())
        _, first, term = np.unique(cells, return_index=True, return_inverse=True)
        cross_cov = (sources[first] @ sample.kriging.source_cov)[:, start : start + sites]
        seen, left = np.unique(cross_cov.nonzero()[0]), variance[row, first]
        cross_cov = cross_cov[seen].toarray()
        cov = np.diag(left[seen]) - sample.explained(cross_cov, row)
        left[seen] = 0 if joint else np.maximum(cov.diagonal(), 0)
        return term, np.sqrt(left), seen, cross_cov, covariance_factor(cov) if joint else cov[:0]

    def draw(some: slice, rng: np.random.Generator) -> Array:
        weights = sample.weights[some]
        draws = np.empty((len(weights), times, count))
        for row in range(times):
            term, deviations, seen, cross_cov, root = terms(row)
            normals = rng.standard_normal((len(weights), len(deviations) if joint else 1))
            values = normals * deviations
            values[:, seen] += weights[:, row] @ cross_cov.T
            if joint:
                values[:, seen] += normals[:, seen] @ root.T
            draws[:, row] = values[:, term]
        return draws

    return draw


def cell_covariates(form: DSTMForm, times: Array) -> Array:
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
