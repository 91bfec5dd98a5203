"""`verify` for a Stem 2.0 fit. R's path cannot be copied, so it checks what the estimates imply."""

import importlib.util
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pystem
from pystem._arrays import Array
from pystem.compat._arguments import without_names
from pystem.compat._comparison import comparison_table
from pystem.compat._covariance import CovSpat, Sigmastar_exp, are_degrees, log_point
from pystem.compat._model import (
    STEM_Model,
    checked_as,
    checked_estimates,
    covariates_by_time,
    loadings_of,
)
from pystem.compat._r_session import call, cov_spat_for_r
from pystem.compat._rlist import RList
from pystem.compat._stem2.control import STEM_control
from pystem.compat._stem2.elastic_net import ElasticNet
from pystem.compat._stem2.estimation import estimate
from pystem.compat._stem2.native import NativeForm
from pystem.compat._stem2.options import Options
from pystem.errors import PystemError
from pystem.spatial.distance import EARTH_RADIUS_KM, distances

_RADII_KM = (EARTH_RADIUS_KM, 6371.0, 6378.137)
_UNITS = {"metres": 1.0, "kilometres": 1e-3}
_FACTORS = {1: "the log-likelihood", 4: "four times the log-likelihood"}
_FACTORS |= {-2: "minus twice the log-likelihood"}

_FIT_IN_R = """function(arguments, options, cov.spat) {
  suppressMessages(library(Stem))
  if (!is.null(cov.spat)) {
    options$cov.spat <- function(d, logb, logtheta, dist) cov.spat(d, logb, logtheta, dist)
  }
  arguments$z[is.na(arguments$z)] <- NA
  model <- do.call(STEM_Model, arguments)
  capture.output(fit <- suppressWarnings(do.call(STEM_Estimation, c(list(model), options))))
  fit$estimates
}"""


class Metric(NamedTuple):
    """One reading of R's `distance`: its matrix (d, d), and its size over that of ours."""

    distance: str
    words: str
    matrix: Array
    scale: float


class Check(NamedTuple):
    """The comparison under the conventions that fit best, and those conventions in words."""

    table: pd.DataFrame
    conventions: str
    options: Options
    phi: RList
    """R's estimates, with θ in the unit that is used here."""


def fit_in_r(
    model: STEM_Model, options: Options, settings: dict[str, Any], cov_spat: CovSpat
) -> RList:
    """The `estimates` of live Stem 2.0. `settings` are further arguments under R's names."""
    given = {k.replace("flag_", "flag.").rstrip("_"): v for k, v in asdict(options).items()}
    given["penalize"] = np.array(options.penalize) if options.is_penalised else None
    arguments = {key: model.data[key] for key in ("z", "covariates", "coordinates")}
    own = None if cov_spat is Sigmastar_exp else cov_spat_for_r(cov_spat)
    fit = checked_as(STEM_Model, model)
    fit.estimates = call(_FIT_IN_R, {**arguments, **model.skeleton}, given | settings, own)
    return checked_estimates(fit, "verify")


def check(model: STEM_Model, theirs: RList, options: Options, cov_spat: CovSpat) -> Check:
    """R's `loglik` and `y.smoothed` against ours at R's `phi.hat`, under each open convention."""
    found = []
    for metric in _metrics(np.asarray(model.data.coordinates), options):
        chosen = replace(options, distance=metric.distance)
        phi = RList(theirs.phi_hat, theta=theirs.phi_hat.theta * metric.scale)
        llf, states = _smoothed(model, without_names(theirs.phi_hat), metric, options, cov_spat)
        penalty = 0.0
        if options.is_penalised:
            form = NativeForm(model, chosen, cov_spat)
            penalty = ElasticNet(form, form.parameters(phi)).value()
        for words, loglik in _logliks(llf, np.isfinite(model.data.z).sum(), penalty):
            pairs: dict[str, Any] = {"loglik": (loglik, theirs.loglik)}
            pairs |= {"y.smoothed": (states, theirs.y_smoothed)} if options.latent else {}
            said = f"loglik is {words}" + f"; distances are {metric.words}" * options.spatial
            found.append(Check(comparison_table(pairs), said, chosen, phi))
    return min(found, key=lambda each: each.table["relative_difference"].sum())


def distance_to_maximum(model: STEM_Model, best: Check, cov_spat: CovSpat) -> tuple[float, str]:
    """How far R's log-likelihood lies below the maximum within θ's limits, and a note on it."""
    options, control = replace(best.options, lambda_=0.0), STEM_control(em_tol_loglik=1e-7)
    model = checked_as(STEM_Model, model)
    model.skeleton.phi = best.phi
    try:
        form = NativeForm(model, options, cov_spat)
        at_r = form.model.loglike(form.parameters(best.phi))
        top = estimate(model, options, control, cov_spat)
    except PystemError as error:
        return np.nan, f"The maximum could not be found: {error}"
    shortfall = max(float(top.loglik - at_r), 0.0)
    peak = "the maximum" if top.convergence_par.converged else "the highest value found"
    text = (
        f"R stops {shortfall:.4g} short of {peak}: the log-likelihood is {at_r:.4f} at its "
        f"estimates, against {top.loglik:.4f} after STEM_Fit from there with a tight control."
    )
    if best.options.is_penalised:
        text += " That maximum has no penalty, so this is mostly the price of R's."
    if "ellipsoid" in best.conventions:
        text += " Both figures are on the sphere."
    return shortfall, text


def _metrics(coordinates: Array, options: Options) -> Iterator[Metric]:
    if options.distance == "euclidean":
        yield Metric("euclidean", "Euclidean", distances(coordinates, coordinates, "euclidean"), 1)
    if not are_degrees(coordinates):
        return
    ours = 1000 * distances(coordinates, coordinates, "great_circle")
    earths = {f"a sphere of radius {km} km": km / EARTH_RADIUS_KM for km in _RADII_KM}
    for unit, size in _UNITS.items():
        for earth, ratio in earths.items():
            yield Metric("geo", f"in {unit}, on {earth}", ours * ratio * size, ratio * size)
        if importlib.util.find_spec("pyproj"):
            words = f"in {unit}, on the WGS 84 ellipsoid"
            yield Metric("geo", words, _geodesics(coordinates) * size, size)


def _geodesics(coordinates: Array) -> Array:
    from pyproj import Geod

    d = len(coordinates)
    starts, ends = np.repeat(coordinates, d, axis=0).T, np.tile(coordinates, (d, 1)).T
    lengths = np.reshape(Geod(ellps="WGS84").inv(*starts, *ends)[2], (d, d))
    return np.asarray((lengths + lengths.T) / 2)


def _smoothed(
    model: STEM_Model, phi: RList, metric: Metric, options: Options, cov_spat: CovSpat
) -> tuple[float, Array]:
    """The log-likelihood and the smoothed states (n, p). A `DSTM` takes any Σ_e."""
    (logtheta, logb), d = log_point(phi), model.data.d
    gamma = (1 + np.exp(logb)) * np.eye(d)
    if options.spatial:
        gamma = np.asarray(cov_spat(d, logb, logtheta, metric.matrix))
    with warnings.catch_warnings(action="ignore"):  # They are advice on a fit, and none is made.
        results = pystem.DSTM(
            np.asarray(model.data.z),
            covariates_by_time(model),
            design=loadings_of(model) * options.latent,
            transition=phi.G,
            state_cov=phi.Sigmaeta,
            obs_cov=phi.sigma2omega * gamma,
            initial_mean=phi.m0[:, 0],
            initial_cov=phi.C0,
        ).smooth(phi.beta[:, 0])
    return results.llf, results.smoothed_state.T


def _logliks(llf: float, count: int, penalty: float) -> Iterator[tuple[str, float]]:
    """Each way in which R might report the log-likelihood of `count` values."""
    constants = {"": 0.0, ", without its 2π constant": count * np.log(2 * np.pi) / 2}
    penalties = {"": 0.0} | ({", less the penalty": penalty} if penalty else {})
    for factor, name in _FACTORS.items():
        for without, constant in constants.items():
            for less, amount in penalties.items():
                yield name + without + less, factor * (llf + constant - amount)
