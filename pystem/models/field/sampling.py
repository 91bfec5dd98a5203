"""`FieldModel.sample`: the Bayesian fit, by MCMC."""

from typing import TYPE_CHECKING

import numpy as np

from pystem._arrays import Array, Seed, as_count, as_generator
from pystem._runtime import blas_threads_for, progress_bar
from pystem.algorithms.bayes.priors import FieldPrior, as_prior, complete_prior, rough_fit
from pystem.algorithms.bayes.sampler import sample_field
from pystem.algorithms.bayes.target import FieldTarget
from pystem.data.inputs import require_variation
from pystem.errors import InputError, require_memory, warn
from pystem.fit.spatial_step import typical_distance
from pystem.models.field.samples import FieldSamples

if TYPE_CHECKING:
    from pystem.models.field.model import FieldModel

_FIELD_FLOATS = 2**23
_HALVINGS, _WELL_CONDITIONED = 20, 1e-6
_LARGEST_R_HAT, _SMALLEST_ESS = 1.05, 100


def sample(
    model: "FieldModel",
    draws: int = 1000,
    *,
    chains: int = 4,
    warmup: int = 300,
    prior: FieldPrior | None = None,
    field_every: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> FieldSamples:
    """Draw the parameters and the field from their posterior, which is exact for counts too.

    The field starts from u_0 = 0, whatever the model's `start`. Within `fix_params`, the range and
    the nugget may be held.

    Parameters
    ----------
    draws, chains, warmup : int
        Each chain makes `warmup` iterations that tune it and are dropped, and then `draws`.
    prior : FieldPrior, optional
    field_every : int, optional
        Keep the field at every so many draws. By default, as often as fits in 64 MB.
    rng : int or Generator, optional
    progress : bool, optional
        Whether to show a bar. By default it appears after two seconds.
    """
    draws, chains = as_count(draws, "draws", 8), as_count(chains, "chains", 1)
    warmup, (times, sites) = as_count(warmup, "warmup", 0), model._panel.endog.shape
    stride = -(-chains * draws * times * sites // _FIELD_FLOATS)
    stride = stride if field_every is None else as_count(field_every, "field_every", 1)
    require_memory(
        chains * times * sites * (draws / stride + 6 * sites),
        f"MCMC with {chains} chains on {sites:,} sites and {times:,} times",
        "Use fewer chains or sites, or a larger field_every.",
    )
    target, start = _target(model, as_prior(prior))
    rngs = as_generator(rng).spawn(chains)
    bar = progress_bar(progress, "MCMC", total=chains * (warmup + draws))
    with bar, blas_threads_for(sites), np.errstate(over="ignore", invalid="ignore"):
        drawn = sample_field(target, start, (warmup, draws, stride), rngs, bar.update)

    k, field = len(model._panel.exog_names), drawn.fields
    for chain, offsets in zip(field, drawn.beta[:, ::stride, k:], strict=True):
        chain -= (offsets @ model._sources.indicators[:, 1:].T)[:, None]
    field[..., np.isnan(model._panel.exog).any(axis=2)] = np.nan
    values = np.dstack([drawn.beta, drawn.positions[..., :1], np.exp(drawn.positions[..., 1:])])
    names, labels = _sampled_names(model), (model._panel.times.index, model._panel.sites)
    samples = FieldSamples(names, values, field, stride, drawn.acceptance, labels)
    _warn_unless_converged(samples)
    return samples


def _sampled_names(model: "FieldModel") -> list[str]:
    return [name for name in model.param_names if name not in model._fixed()]


def _target(model: "FieldModel", prior: FieldPrior) -> tuple[FieldTarget, Array]:
    """The posterior, and a position from which to look for its mode."""
    family, panel, counts = model._family, model._panel, model._counts
    seen = model._observations.gaps.observed
    if not seen.any():
        raise InputError(
            f"{panel.response_name} has no observed value, so there is nothing to fit."
        )
    y, size = np.where(seen, panel.endog, np.nan), np.ones(1) if counts is None else counts.size
    exog, link = _design(model), family.crude_link(y, size)
    beta, spread = rough_fit(link[seen], exog[seen])
    unit = 1.0 if counts is not None else spread
    if counts is None:
        require_variation(0.0 if spread <= 1e-26 * np.mean(link[seen] ** 2) else spread, panel)
    conjugate = complete_prior(prior, beta, exog[seen], unit)

    names = model.param_names[exog.shape[-1] + 2 :]
    nuggets = len(names) - 1
    medians = [prior.range_median or typical_distance(model._geometry) / 2]
    medians += [prior.nugget_median or unit / 10] * nuggets
    offset = exog @ conjugate.beta_mean
    target = FieldTarget(
        family=family,
        y=y,
        size=size,
        exog=exog,
        correlation=model._geometry.matrix,
        prior=conjugate,
        log_medians=np.log(medians),
        log_sds=np.array([prior.range_log_sd] + [prior.nugget_log_sd] * nuggets),
        nugget_of_site=model._sources.of_site if nuggets > 1 else np.zeros(len(panel.sites), int),
        expansion=np.where(seen, link - offset, 0.0),
        held=_held(model, names),
    )
    start = [min(0.5, prior.max_persistence / 2), np.log(max(spread, unit / 100) / 2)]
    return target, _usable_start(model, target, np.append(start, target.log_medians[target.free]))


def _design(model: "FieldModel") -> Array:
    """The covariates and the sources' indicators. Any values serve where nothing is observed."""
    exog = model._panel.exog
    if np.isnan(exog).any():
        exog = np.where(np.isnan(exog), np.nanmean(exog, axis=(0, 1)), exog)
    indicators = model._sources.indicators[:, 1:]
    return np.dstack([exog, np.broadcast_to(indicators, (len(exog), *indicators.shape))])


def _held(model: "FieldModel", names: list[str]) -> Array:
    """The value at which the range and each nugget is held; NaN if it is free."""
    fixed = model._fixed()
    if others := [name for name in fixed if name not in names]:
        raise InputError(
            f"sample can hold only {names}, not {others}. Give those a narrow FieldPrior instead."
        )
    held = np.array([fixed.get(name, np.nan) for name in names], dtype=float)
    if model._counts is None and (len(names) == 1 or (held <= 0).any()):
        raise InputError(
            "sample needs a nugget for Gaussian data. Build the model with one; for nearly exact "
            'data, hold it at a small value with fix_params({"nugget_var": value}).'
        )
    return held


def _usable_start(model: "FieldModel", target: FieldTarget, start: Array) -> Array:
    """The start, at a shorter range if the correlation matrix is near singular there."""
    if (pair := model._sites.coincident(np.ones(len(model._panel.sites), bool))) is not None:
        first, second = model._panel.sites[list(pair)].tolist()
        raise InputError(
            f"The sites {first!r} and {second!r} are at the same place, which sample cannot take. "
            "Merge them, or move one by a negligible distance."
        )
    for _ in range(_HALVINGS):
        if np.linalg.eigvalsh(target.correlation(target.scales(start)[0]))[0] > _WELL_CONDITIONED:
            break
        start[2:3] -= np.log(2) * target.free[0]
    if target.at(start) is None:
        raise InputError(
            "The sites' correlation matrix is singular. Use a shorter range, or a rougher "
            "correlation function."
        )
    return start


def _warn_unless_converged(samples: FieldSamples) -> None:
    r_hat, ess = samples.r_hat.fillna(np.inf), samples.ess
    if r_hat.max() > _LARGEST_R_HAT or ess.min() < _SMALLEST_ESS:
        warn(
            f"The chains may not have converged: {r_hat.idxmax()} has an R-hat of "
            f"{r_hat.max():.3f}, and {ess.idxmin()} an effective sample size of {ess.min():.0f}. "
            "Raise draws and warmup, and look at plot_trace()."
        )
