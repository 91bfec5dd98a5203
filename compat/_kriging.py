"""`Stem.Kriging`: R's spatial prediction at one time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_matrix, as_named_matrix, as_whole
from pystem.compat._covariance import CovSpat, ScaledCovariance, Sigmastar_exp
from pystem.compat._model import (
    AnyModel,
    Model,
    checked_copy,
    covariates_by_time,
    fitted_phi,
    loadings_of,
    spelling_of,
)
from pystem.compat._rarray import dimnames_of, named
from pystem.compat._rlist import RList, dotted_keywords
from pystem.errors import warn

_CHUNK_CELLS = 2**20


@dotted_keywords
def Kriging(
    StemModel: Model,
    coord_newlocations: Any,
    covariates_newlocations: Any,
    K_newlocations: Any,
    time_point: int,
    cov_spat: CovSpat = Sigmastar_exp,
) -> RList:
    """R's ``Stem.Kriging``: predictions at m new sites, from `phi_hat` and `y_smoothed`.

    Parameters
    ----------
    StemModel : Model
        A fitted model.
    coord_newlocations, covariates_newlocations, K_newlocations : (m, 2), (m, r) and (m, p)
    time_point : int
        Counts from 1.
    cov_spat : callable
        The covariance among the data sites. As in R, that with the new sites is always exponential.

    Returns
    -------
    RList
        `time_point`, and `data_newlocations` with `coordinates`, `covariates`, `K`, the predictions
        `z` (m, 1) and their `se_pred` (m,). As in R, `se_pred` takes the state and β as known;
        ``to_native(fit).krige`` does not.
    """
    model = checked_copy(StemModel)
    phi = fitted_phi(StemModel, "Stem.Kriging")
    new = coord_newlocations, covariates_newlocations, K_newlocations
    covariance = partial(ScaledCovariance, cov_spat=cov_spat)
    return krige(model, phi, StemModel.estimates.y_smoothed, new, time_point, covariance)


def krige(
    model: AnyModel,
    phi: RList,
    states: Any,
    new: tuple[Any, Any, Any],
    time_point: int,
    covariance: Callable[[Array], ScaledCovariance],
) -> RList:
    """Either version's kriging result, from the sites that are observed at `time_point`.

    `new` holds the new sites' coordinates, covariates and loadings. `covariance` gives Γ for the
    coordinates of any sites.
    """
    data, p, letter = model.data, model.skeleton.p, spelling_of(model).loadings
    places = as_named_matrix(new[0], "coord_newlocations", "m x 2", None, 2)
    m = len(places)
    covariates = as_named_matrix(new[1], "covariates_newlocations", "m x r", m, data.r)
    loadings = as_named_matrix(new[2], f"{letter}_newlocations", "m x p", m, p)
    time = as_whole(time_point, "time_point (which counts from 1)", 1, data.n) - 1
    state = as_matrix(states, "y.smoothed", "n x p", data.n, p)[time]

    beta = np.asarray(phi.beta)[:, 0]
    errors = data.z[time] - covariates_by_time(model)[time] @ beta - loadings_of(model) @ state
    field, se = np.zeros(m), np.full(m, np.sqrt(phi.sigma2omega))
    if (seen := ~np.isnan(errors)).any():
        gamma = covariance(data.coordinates[seen])
        field, se = _krige_errors(errors[seen], gamma, np.asarray(places), phi)
    z = covariates @ beta + loadings @ state + field
    # R names the new coordinates after those of the data.
    (rows, given), fitted = dimnames_of(places), dimnames_of(data.coordinates)[1]
    places = named(places, (rows, given if fitted is None else fitted))
    sites = {"coordinates": places, "covariates": covariates, letter: loadings}
    return RList(
        {"data.newlocations": {**sites, "z": z[:, None], "se.pred": se}, "time.point": time + 1}
    )


def _krige_errors(
    errors: Array, gamma: ScaledCovariance, places: Array, phi: RList
) -> tuple[Array, Array]:
    precision = gamma.checked_precision(phi)
    field, variance = np.empty((2, len(places)))
    step = max(1, _CHUNK_CELLS // len(errors))
    for start in range(0, len(places), step):
        rows = slice(start, start + step)
        cross_cov = phi.sigma2omega * gamma.cross(places[rows], phi.theta)
        weights = cross_cov @ precision
        field[rows] = weights @ errors
        variance[rows] = phi.sigma2omega - np.einsum("ij,ij->i", weights, cross_cov)
    negative = (variance < 0) & gamma.is_custom
    if negative.any():
        warn(
            f"se_pred is NaN at {negative.sum()} new site(s), as in R: the covariance with them is "
            "exponential whatever cov_spat is, and the mismatch makes their variance negative."
        )
    return field, np.where(negative, np.nan, np.sqrt(np.maximum(variance, 0.0)))
