"""What a DSTM predicts (sites, cells, other places), in terms of the state and the errors."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.errors import InputError, NotApplicableError
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.kriging import Kriging, Targets
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.shared_noise import (
    SharedKriging,
    SharedTargets,
    Sparse,
    block_diagonal,
)
from pystem.solvers.statespace.system import StateSpace
from pystem.specifications.dstm.form import DSTMForm
from pystem.specifications.dstm.parameters import DSTMParameters
from pystem.specifications.dstm.sensors import incidence


def kriging_for(
    form: DSTMForm, parameters: DSTMParameters, posterior: Posterior, mean_root: MeanRoot
) -> Kriging:
    """The routine that takes this module's targets."""
    noise = posterior.system.noise
    if form.fine.in_errors:
        gains = form.readings.site_gains(parameters.gains)
        return SharedKriging(posterior, mean_root, form.fine.cross_cov(parameters.fine_var, gains))
    if isinstance(noise, DenseNoise) and noise.cov.ndim == 3:
        return SharedKriging(posterior, mean_root, block_diagonal(noise.cov))
    return Kriging(posterior, mean_root)


def site_targets(
    form: DSTMForm, parameters: DSTMParameters, system: StateSpace, times: Array, measured: bool
) -> Targets:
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
        return SharedTargets(design, variance, offset=offset, sources=sources)
    if not (measured and isinstance(noise, DenseNoise)):
        return Targets(design, variance, offset=offset)
    if noise.cov.ndim == 2:
        return Targets(design, variance, noise.cov, offset)
    return SharedTargets(
        design, variance, offset=offset, sources=incidence(rows, shape[0] * shape[1])
    )


def cell_targets(
    form: DSTMForm, parameters: DSTMParameters, weights: Sparse, times: Array
) -> Targets:
    """The combinations `weights`, sparse (q, m), of Y_t."""
    design = form.state.padded(weights @ form.cell_loadings)
    offset = weights @ form.cell_means
    # Neighbouring cells err alike, so a mean of them is given the whole of their errors.
    unsure = (weights @ np.sqrt(form.basis_errors)) ** 2
    if not form.fine.in_errors:
        return Targets(design, unsure, offset=offset)
    variance = unsure + form.fine.by_cell(parameters.fine_var)[times] @ weights.power(2).T
    sources = sparse.kron(incidence(times, form.sensors.shape[0]), weights, format="csr")
    return SharedTargets(design, variance, offset=offset, sources=sources)


def place_targets(
    form: DSTMForm, parameters: DSTMParameters, places: Places, times: Array
) -> Targets:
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
    targets: Targets,
    places: Places,
    rows: Array,
    times: Array,
) -> Targets:
    """`targets`, whose flagged `rows` get the basis at `places` and their own fine-scale term."""
    design, offset = targets.design.copy(), np.array(targets.offset)
    design[rows] = form.state.padded(form.basis.at(places, form.panel))
    own = form.fine.by_cell(parameters.fine_var)[times].mean(axis=1, keepdims=True) * rows
    if form.eofs is not None:
        offset[:, rows] += form.eofs.means_at(places.coords)
        own[:, rows] += form.eofs.error_at(places.coords)
    return replace(targets, design=design, offset=offset, variance=targets.variance + own)
