"""A `FieldModel`'s starting values, score and M-step, in terms of its parameters."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import require_variation
from pystem.errors import InputError
from pystem.fit.field_means import mean_roots
from pystem.fit.field_steps import (
    Dynamics,
    FieldScore,
    dynamics_step,
    field_start,
    gradient_step,
)
from pystem.fit.starts import regression_fit
from pystem.models.field.parameters import FieldParameters
from pystem.solvers.statespace.field_system import LEAST_ERROR_SHARE
from pystem.solvers.statespace.posterior import Posterior

if TYPE_CHECKING:
    from pystem.models.field.model import FieldModel

_EXACT_M_STEP = 50


def start(model: "FieldModel") -> FieldParameters:
    """From a regression of the data, on the scale of the link."""
    data, template, sources = model._on_link_scale(), model._layout.template, model._sources
    beta, residuals, variance = regression_fit(data)
    _require_mixed_outcomes(model)
    require_variation(variance, model._panel)
    free = model._layout.masks(model._free_mask())
    sources.require_distinct_from_covariates(model._panel, free["offsets"])
    observed = data.gaps.observed
    counts = observed.sum(axis=0) @ sources.indicators
    levels = residuals.sum(axis=0) @ sources.indicators / np.maximum(counts, 1)
    centred = residuals - levels[sources.of_site] * observed
    dynamics, nugget = field_start(
        model._geometry, centred if centred.any() else residuals, observed
    )
    if "nugget_var" in (block.field for block in model._layout.blocks):
        template = replace(template, nugget_var=template.nugget_var + nugget)
    offsets = np.where(counts > 0, levels - levels[0], 0.0)
    return replace(template, beta=beta, offsets=offsets, **dynamics._asdict())


def gradients(model: "FieldModel", at: FieldParameters, posterior: Posterior) -> dict[str, Any]:
    """The log-likelihood's derivative in each field of the parameters."""
    score = FieldScore.of(posterior)
    dynamics = score.chain_rule(model._geometry, _dynamics(at), model._stationary)
    nugget = _by_nugget(model, at, score.noise)
    if model._counts is None:
        floored = np.asarray(at.nugget_var) < LEAST_ERROR_SHARE * at.innovation_var
        lifted = LEAST_ERROR_SHARE * float(np.sum(nugget * floored))
        dynamics = dynamics._replace(innovation_var=dynamics.innovation_var + lifted)
        nugget = nugget * ~floored
    return dynamics._asdict() | {
        "beta": np.tensordot(posterior.weights, posterior.data.exog),
        "offsets": posterior.weights.sum(axis=0) @ model._sources.indicators,
        "nugget_var": nugget,
    }


def m_step(
    model: "FieldModel",
    at: FieldParameters,
    posterior: Posterior,
    free: dict[str, Array],
    profile: bool,
) -> FieldParameters:
    """The next parameters. In plain EM, which has no `profile`, β takes a step too."""
    score, current = FieldScore.of(posterior), _dynamics(at)
    flags = np.array([free[name] for name in Dynamics._fields])
    sites, geometry = model._sites.distinct
    steps = 1 if profile else _EXACT_M_STEP
    try:
        dynamics = dynamics_step(
            posterior, score, geometry, sites, current, flags, model._stationary, steps
        )
    except np.linalg.LinAlgError:
        slopes = score.chain_rule(model._geometry, current, model._stationary)
        dynamics = gradient_step(current, slopes, flags, posterior.data.count)
    counts = _by_nugget(model, at, posterior.data.gaps.observed)
    change = 2 * np.square(at.nugget_var) * _by_nugget(model, at, score.noise)
    nugget = at.nugget_var + free["nugget_var"] * change / np.maximum(counts, 1)
    beta = at.beta if profile else posterior.with_beta_step(free["beta"]).system.beta
    offsets = _offset_step(model, at, posterior, free["offsets"], free["beta"] & profile)
    return replace(at, beta=beta, offsets=offsets, nugget_var=nugget, **dynamics._asdict())


def _offset_step(
    model: "FieldModel", at: FieldParameters, posterior: Posterior, free: Array, profiled: Array
) -> Array:
    """Generalised least squares, allowing for the change that the next E-step makes in β."""
    offsets = at.offsets.copy()
    if free.any():
        indicators = model._sources.indicators[:, free]
        root = mean_roots(posterior, profiled, indicators)[1]
        offsets[free] += root @ (root.T @ (posterior.weights.sum(axis=0) @ indicators))
    return offsets


def _dynamics(at: FieldParameters) -> Dynamics:
    return Dynamics(at.persistence, at.innovation_var, at.range)


def _by_nugget(model: "FieldModel", at: FieldParameters, cells: Array) -> Array:
    """Totals over the cells that share each error variance."""
    totals = cells.sum(axis=0) @ model._sources.indicators
    return np.asarray(totals if np.ndim(at.nugget_var) else totals.sum())


def _require_mixed_outcomes(model: "FieldModel") -> None:
    if (counts := model._counts) is None:
        return
    values = counts.data.endog
    if not values.any() or (values == counts.family.most(counts.size)).all():
        what = "equals its number of trials" if values.any() else "is 0"
        raise InputError(
            f"Every count in {model._panel.response_name} {what}, so no rate can be estimated. "
            "Check the response column."
        )
