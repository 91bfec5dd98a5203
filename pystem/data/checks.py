"""Checks that a model makes of its panel before fitting."""

import re

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory

_COLLINEAR = 1e-7
_ROUNDING = 1e-13
_COPIES = 5


def check_full_rank(panel: Panel) -> None:
    """Refuse covariates that are collinear on the observed cells, and name them.

    Columns are centred and scaled first, so neither units nor a distant origin matter.
    """
    names, observed = np.array(panel.exog_names), ~np.isnan(panel.endog)
    if not len(names):
        return
    require_memory(
        _COPIES * observed.sum() * len(names),
        f"A regression of {observed.sum():,} values on {len(names):,} covariates",
        "For an effect of each site or level, use the part Site or Group in place of a factor.",
    )
    design = np.ascontiguousarray(panel.exog[observed].T)
    if design.shape[1] < len(names):
        raise InputError(
            f"There are {design.shape[1]} observed values for {len(names)} regression "
            "coefficients. Use more data or fewer covariates."
        )
    size = np.abs(design).max(axis=1)
    if (size == 0).any():
        raise InputError(
            f"The covariate {listing(names[size == 0])} is 0 wherever the response is observed, so "
            "its coefficient cannot be estimated. Leave it out."
        )
    if (involved := _dependent_columns(design / size[:, None])).any():
        raise InputError(
            f"The covariates {listing(names[involved])} are collinear where the response is "
            f"observed, so their coefficients cannot be told apart. {_remedy(names[involved])}"
        )


def _remedy(collinear: Array) -> str:
    """The columns of a cubic spline add up to 1, and none of them can be left out alone."""
    for name in collinear:
        if (spline := re.search(r"\b(cr|cc|cs)\(", name)) and "constraints" not in name:
            return f"Give {spline[1]}() the argument constraints='center'."
        if "include_intercept=True" in name:
            return "Leave out the spline's include_intercept."
    return "Leave one of them out."


def _dependent_columns(columns: Array) -> Array:
    """Flags for the (k, cells) columns, each at most 1 in size, that some combination cancels."""
    means = columns.mean(axis=1)
    centred = columns - means[:, None]
    spread = np.sqrt(np.einsum("kc,kc->k", centred, centred) / columns.shape[1])
    constant = spread < _ROUNDING
    centred[constant], spread[constant] = 0, 1
    scaled = centred.T / (spread * np.sqrt(columns.shape[1]))
    _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    # Each of these combinations is constant. One may stand for the intercept; no more, and not 0.
    flat = directions[singular < max(_COLLINEAR, 1e-15 / spread.min())]
    offsets = means / spread
    levels = flat @ offsets
    if np.linalg.norm(levels) > _COLLINEAR * np.linalg.norm(np.abs(flat) @ np.abs(offsets)):
        flat = np.linalg.svd(levels[None])[2][1:] @ flat
    # Beside a distant origin the intercept's weight dwarfs the others, so it is judged apart.
    weights = np.abs(flat).max(axis=0, initial=0)
    largest = np.where(constant, weights.max(), weights[~constant].max(initial=0))
    return np.asarray(weights > np.maximum(1e-6 * largest, _ROUNDING))
