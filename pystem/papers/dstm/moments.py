"""A DSTM's estimates by the method of moments, which are also where EM starts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import require_variation
from pystem.errors import InputError, warn
from pystem.linalg.stacks import is_covariance
from pystem.papers.dstm.form import DSTMForm, DSTMParameters
from pystem.papers.dstm.projection import Projection, match_moments
from pystem.papers.latent import spectral_radius
from pystem.papers.m_steps import FreeEntries
from pystem.papers.starts import regression_fit
from pystem.solvers.statespace.noise import DiagonalNoise
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.smoothing import Smoothing, smooth

# Error variances as shares of the data's variance. Without a basis the method takes the data for
# exact, and the filter needs a positive variance; EM must start well away from 0.
_NEARLY_EXACT = 1e-8
_LEAST_START = 0.01
_UNSPLIT_START = 0.1
_PAIRS_PER_COEFFICIENT = 3
_LARGEST_START_RADIUS = 0.99


def moment_estimates(
    form: DSTMForm, held: DSTMParameters, free: Mapping[str, Array]
) -> DSTMParameters:
    """The estimates of what is flagged in `free`; the rest is as in `held`. Warns of weak ones."""
    _require_plain(form, held, free)
    estimates, projection = _matched(form, held, free, _NEARLY_EXACT)
    lag, order = form.state.lag, form.state.order
    pairs, unknowns = projection.pairs(lag), int(free["transition"].sum(axis=-1).max())
    unknowns = max(unknowns, order if free["state_cov"].all() else 1)
    if pairs < _PAIRS_PER_COEFFICIENT * unknowns:
        singular = " They do not determine it, so the smallest transition that fits is returned."
        warn(
            f"Too few times: there are {pairs} pairs {lag} step(s) apart, for the dynamics of "
            f"{order} series.{singular if pairs <= unknowns else ''} Use more times, or a smaller "
            "basis.",
        )
    if (radius := _largest_radius(form, estimates, free, projection)) >= 1:
        warn(
            f"The transition is unstable: the data give it an eigenvalue of size {radius:.4f}, and "
            "the method of moments holds only for a stationary process. Remove any trend with "
            'covariates, or use a smaller basis or method="em".',
        )
    return estimates


def _largest_radius(
    form: DSTMForm, estimates: DSTMParameters, free: Mapping[str, Array], projection: Projection
) -> float:
    """The spectral radius of M by the plain formula or by least squares, whichever is larger.

    The estimate itself shows nothing: covariances that some process has always give a stable M.
    """
    lag, flags = form.state.lag, _entries(form, free, "transition")
    held = estimates.transition, _mean_over_time(estimates.state_cov)
    none = FreeEntries(np.zeros(flags.flags.shape, bool))
    later = projection.lagged_products(lag)
    return max(
        spectral_radius(
            match_moments(projection.lagged_products(0, dropped), later, *held, flags, none)[0]
        )
        for dropped in (0, lag)
    )


def on_projections(smoothing: Smoothing, variance: float) -> Smoothing:
    """`smoothing`, with the state taken to be the data's projection, as the moments take it.

    At a time with gaps the projection can be wild, so the errors keep their variances there.
    """
    system, observed = smoothing.system, smoothing.data.gaps.observed
    complete = observed[:, observed.any(axis=0)].all(axis=1, keepdims=True)
    variances = np.where(complete, _NEARLY_EXACT * variance, system.noise.variances)
    noise = DiagonalNoise(np.broadcast_to(variances, observed.shape))
    return smooth(system, smoothing.data, noise=noise)


def starting_values(form: DSTMForm) -> DSTMParameters:
    """The moment estimates, moved inside their bounds where they are at or near one."""
    layout, variances = form.layout, form.series_variances
    free = layout.masks(np.ones(len(layout.names), bool))
    offsets, gains = form.readings.rough
    held = replace(layout.template, offsets=offsets, gains=gains)
    spare_sites = len(form.panel.sites) > form.state.order
    start = _matched(form, held, free, _LEAST_START if spare_sites else _UNSPLIT_START)[0]
    if free["transition"].any() and (radius := spectral_radius(start.transition)) > 1:
        start = replace(start, transition=start.transition * _LARGEST_START_RADIUS / radius)
    if free["state_cov"].any():
        least = _LEAST_START * np.where(
            np.diagonal(start.state_cov) > 1e-6 * variances, np.diagonal(start.state_cov), variances
        )
        if not is_covariance(start.state_cov - np.diag(least)):
            start = replace(start, state_cov=start.state_cov + np.diag(least))
    return start


def _matched(
    form: DSTMForm, held: DSTMParameters, free: Mapping[str, Array], least_share: float
) -> tuple[DSTMParameters, Projection]:
    require_variation(form.variance, form.panel)
    exog, sensors = form.panel.exog, form.sensors
    values = form.readings.calibrated(held.offsets, held.gains)
    beta = np.where(free["beta"], 0.0, held.beta)
    beta[free["beta"]] = regression_fit(
        SmootherData(values - exog @ beta, exog[..., free["beta"]])
    )[0]
    anomalies = values - exog @ beta - sensors.seen(form.cell_means)
    projection = Projection.of(anomalies, sensors.seen(form.basis.matrix))
    if form.state.lag >= len(values):
        raise InputError(
            f"lag={form.state.lag} needs more than that many times; there are {len(values)}."
        )
    free_transition, free_cov = (_entries(form, free, f) for f in ("transition", "state_cov"))
    transition, state_cov = match_moments(
        *projection.covariances(form.state.lag),
        _mean_over_time(held.transition),
        _mean_over_time(held.state_cov),
        free_transition,
        free_cov,
    )
    estimates = replace(
        held,
        beta=beta,
        transition=transition if free_transition.flags.any() else held.transition,
        state_cov=state_cov if free_cov.flags.any() else held.state_cov,
        **_split_left_out(form, held, free, projection.left_out, least_share * form.variance),
    )
    return estimates, projection


def _split_left_out(
    form: DSTMForm, held: DSTMParameters, free: Mapping[str, Array], left_out: Array, least: float
) -> dict[str, Any]:
    """Share what the basis leaves at each site, (n,), between the errors and the fine scale."""
    left_out = np.where(np.isnan(left_out), np.nanmean(left_out), left_out)
    gains, sites = form.readings.site_gains(held.gains), len(left_out)
    fine_var = held.fine_var
    if free["fine_var"].any():
        known = form.errors.noise(held.obs_cov).variances.reshape(-1, sites).mean(axis=0) / gains**2
        groups = form.error_groups(free["obs_cov"])
        spare = (
            left_out / 2 if groups is None else np.where(groups < 0, left_out - known, left_out / 2)
        )
        reach = form.fine.at_sites(1.0, np.ones(sites)).reshape(-1, sites).mean(axis=0)
        pooled = max(float(spare @ reach / (reach @ reach)), least)
        own_cells = np.ndim(fine_var) and form.cells_are_sites
        fine_var = np.where(
            free["fine_var"], np.maximum(spare, least) if own_cells else pooled, fine_var
        )
    fine_part = form.fine.at_sites(fine_var, np.ones(sites)).reshape(-1, sites).mean(axis=0)
    obs_cov = form.errors.start(gains**2 * np.maximum(left_out - fine_part, least))
    return {"fine_var": fine_var, "obs_cov": np.where(free["obs_cov"], obs_cov, held.obs_cov)}


def _entries(form: DSTMForm, free: Mapping[str, Array], field: str) -> FreeEntries:
    flags, tied = form.free_entries(free, field)
    return FreeEntries(flags if flags.ndim == 2 else flags[0], tied)


def _mean_over_time(matrices: Array) -> Array:
    return matrices if matrices.ndim == 2 else np.asarray(matrices.mean(axis=0))


def _require_plain(form: DSTMForm, held: DSTMParameters, free: Mapping[str, Array]) -> None:
    obstacles = {
        "an instrument's offset or gain is unknown": free["offsets"].any() or free["gains"].any(),
        "an instrument averages over time": form.sensors.windows.max() > 1,
        "the transition varies in time": held.transition.ndim == 3,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f'method="moments" does not apply where {obstacle}. Use method="em".')
