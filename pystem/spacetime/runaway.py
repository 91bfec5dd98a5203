"""Fits to presence data whose variances and coefficients grow together without bound.

A value of 0 or 1 tells only the sign of the linear predictor plus a logistic error. The parts can
stand in for that error, and with few values the likelihood is often highest in the limit where it
is negligible. The data then fix the coefficients' ratios to the parts' spread, but not their size.
"""

from typing import cast

import numpy as np
from scipy.special import ndtri

from pystem._arrays import Array
from pystem.families.base import LOGIT
from pystem.fit.specification import Fit
from pystem.spacetime.likelihood import posterior_of
from pystem.spacetime.prediction import SpaceTimePrediction
from pystem.spacetime.setup import SpaceTimeParameters

RUNAWAY = "the data do not fix the size of the variances and coefficients, which grow together"
# Beside a standard deviation of 5 logits, the variance of a single trial hardly shows.
_SATURATED = 25.0
# At a peak that the data fix, doubling the linear predictor loses more log-likelihood than this.
_LEAST_LOSS = 0.5
# The variance of the normal error that best mimics a logistic one.
_LOGISTIC = (15 * np.pi / 16) ** 2 / 3


def runs_away(fit: Fit[SpaceTimeParameters]) -> bool:
    """Whether the estimated variances are huge, and could as well be larger still."""
    fit, spec = fit.source, fit.source.spec
    kinds = np.where(fit.free, spec.layout.kinds(), "")
    if not fit.report or len(spec.panels) > 1 or fit.family is None or fit.family.link != LOGIT:
        return False
    if _variance(fit, kinds == "variance") <= _SATURATED:
        return False
    doubled = fit.params * np.select([kinds == "real", kinds == "variance"], [2, 4], 1)
    with fit.computing():
        return bool(
            spec.likelihood.condition(spec.layout.unflatten(doubled)).llf > fit.llf - _LEAST_LOSS
        )


def open_limits(fit: Fit[SpaceTimeParameters], alpha: float) -> Array:
    """The coefficients' intervals, (k, 2), for any variance of the parts from 0 upwards."""
    fit = fit.source
    with fit.computing():
        errors = np.sqrt(posterior_of(fit).beta_cov(fit.masks["beta"]).diagonal())
    limits = fit.parameters.beta[:, None] + np.outer(errors, ndtri([alpha / 2, 1 - alpha / 2]))
    least = limits / np.sqrt(1 + _variance(fit, True) / _LOGISTIC)
    widest = np.where(limits * [-1, 1] > 0, [-np.inf, np.inf], least)
    return np.where(fit.masks["beta"][:, None], widest, np.nan)


def _variance(fit: Fit[SpaceTimeParameters], counted: Array | bool) -> float:
    """That of the parts together, from the variances that are flagged."""
    layout = fit.spec.layout
    params = np.where((layout.kinds() == "variance") & ~np.asarray(counted), 0, fit.params)
    prediction = cast(SpaceTimePrediction, fit.spec.prediction)
    return sum(prediction.reader(Fit(fit.spec, params)).part_variances().values())
