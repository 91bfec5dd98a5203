"""`STEM_Signal`, `STEM_Complete` and `STEM_Kriging`, from a fit's `phi.hat` and `y.smoothed`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_matrix, refuse_renamed
from pystem.compat._covariance import CovSpat, Sigmastar_exp, check_degrees, log_point
from pystem.compat._kriging import krige
from pystem.compat._model import (
    STEM_Model,
    checked_as,
    checked_estimates,
    covariates_by_time,
    loadings_of,
)
from pystem.compat._rarray import dimnames_of, named
from pystem.compat._rlist import RList, dotted_keywords
from pystem.compat._stem2.options import Options, warn_of_changes
from pystem.errors import InputError


def STEM_Signal(StemModel: STEM_Model) -> Array:
    """Stem 2.0's ``STEM_Signal``: X_t β + A ŷ_t (n, d), with the smoothed states and z's names."""
    model, estimates, _ = _unpacked(StemModel, "STEM_Signal")
    return named(_signal(model, estimates), dimnames_of(model.data.z))


@dotted_keywords
def STEM_Complete(
    StemModel: STEM_Model, distance: str = "euclidean", cov_spat: CovSpat = Sigmastar_exp
) -> Array:
    """Stem 2.0's ``STEM_Complete``: z (n, d), with each gap at its mean given all the data.

    That is the signal, plus Σ_e[m, o] Σ_e[o, o]⁻¹ times the residuals of the sites o that are
    observed at the same time. `distance` and `cov_spat` must be those of the fit.
    """
    model, estimates, options = _unpacked(StemModel, "STEM_Complete")
    gamma = replace(options, distance=distance).covariance(model.data.coordinates, cov_spat)
    warn_of_changes(StemModel, distance, cov_spat)
    z, signal = np.array(model.data.z), _signal(model, estimates)
    cov = gamma(log_point(estimates.phi_hat))
    for t in np.flatnonzero(np.isnan(z).any(axis=1)):
        seen = ~np.isnan(z[t])
        weights = np.linalg.solve(cov[np.ix_(seen, seen)], (z[t] - signal[t])[seen])
        z[t, ~seen] = signal[t, ~seen] + cov[np.ix_(~seen, seen)] @ weights
    return named(z, dimnames_of(model.data.z))


@dotted_keywords
def STEM_Kriging(
    StemModel: STEM_Model,
    coord_newlocations: Any,
    covariates_newlocations: Any,
    A_newlocations: Any = None,
    time_point: Any = None,
    cov_spat: CovSpat = Sigmastar_exp,
    distance: str = "euclidean",
    **old: Any,
) -> RList:
    """Stem 2.0's ``STEM_Kriging``: predictions at m new sites, at one time counted from 1.

    The arguments and the result are those of `Stem.Kriging`, with `A` for `K`, and all but the last
    two are required. The spatial error is kriged from the sites that are observed at that time.
    `distance` must be that of the fit.
    """
    refuse_renamed(old, "STEM_Kriging", K_newlocations="A_newlocations")
    if A_newlocations is None or time_point is None:
        raise InputError("STEM_Kriging needs A_newlocations, m x p, and time_point.")
    model, estimates, options = _unpacked(StemModel, "STEM_Kriging")
    if distance == "geo":
        places = as_matrix(coord_newlocations, "coord_newlocations", "m x 2", None, 2)
        check_degrees(places, "coord_newlocations")
    covariance = partial(replace(options, distance=distance).covariance, cov_spat=cov_spat)
    new = coord_newlocations, covariates_newlocations, A_newlocations
    found = krige(model, estimates.phi_hat, estimates.y_smoothed, new, time_point, covariance)
    warn_of_changes(StemModel, distance, cov_spat)
    return found


def _unpacked(fit: STEM_Model, caller: str) -> tuple[STEM_Model, RList, Options]:
    """Checked copies. Without the latent part the states are 0, so that no loadings count."""
    model, estimates = checked_as(STEM_Model, fit), checked_estimates(fit, caller)
    options = Options.of(fit)
    estimates.y_smoothed *= options.latent
    return model, estimates, options


def _signal(model: STEM_Model, estimates: RList) -> Array:
    trend = covariates_by_time(model) @ np.asarray(estimates.phi_hat.beta)[:, 0]
    return np.asarray(trend + estimates.y_smoothed @ loadings_of(model).T)
