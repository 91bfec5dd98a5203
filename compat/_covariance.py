"""R's spatial covariance Σ_e = σ²_ω Γ(logb, logtheta), with b = σ²_ε / σ²_ω."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_choice
from pystem.compat._rlist import RList
from pystem.errors import InputError
from pystem.linalg.stacks import invert_covariance
from pystem.spatial.correlation import resolve_correlation
from pystem.spatial.geometry import Geometry

CovSpat: TypeAlias = Callable[..., Any]
EXPONENTIAL = resolve_correlation("exponential", "euclidean")
# For each of R's distances: the library's, and how many of R's units make one of the library's.
# Stem 2.0 does not state the unit of "geo". Its example's θ = 1e-5 suggests metres.
DISTANCES = {"euclidean": ("euclidean", 1.0), "geo": ("great_circle", 1000.0)}


def are_degrees(coordinates: Array) -> bool:
    """Whether the two columns can be longitudes and latitudes."""
    return bool((np.abs(np.asarray(coordinates)) <= (360, 90)).all())


def check_degrees(coordinates: Array, name: str) -> None:
    """Refuse coordinates that ``distance="geo"`` cannot take."""
    if not are_degrees(coordinates):
        raise InputError(
            f'With distance="geo", {name} must hold the longitude and then the latitude, in '
            f"degrees; they reach {np.abs(np.asarray(coordinates)).max(axis=0).tolist()}."
        )


def Sigmastar_exp(d: int, logb: float, logtheta: float, dist: Any) -> Array:
    """R's ``Sigmastar.exp``: exp(logb) I + exp(-exp(logtheta) dist), for distances (d, d)."""
    dist = np.asarray(dist, dtype=float)
    if dist.shape != (d, d):
        raise InputError(f"dist must be a d x d matrix, here {d} x {d}; got shape {dist.shape}.")
    gamma = EXPONENTIAL(np.exp(logtheta) * dist)
    gamma.flat[:: len(gamma) + 1] += np.exp(logb)
    return gamma


def log_point(phi: RList) -> Array:
    """(logtheta, logb), the coordinates in which R searches."""
    return np.log([phi.theta, phi.sigma2eps / phi.sigma2omega])


class ScaledCovariance:
    """Γ between the sites as a function of (logtheta, logb), from a `cov.spat` function.

    `distance` is R's word. Unless `spatial`, Γ is (1 + b) I, and no two places are correlated.
    """

    def __init__(
        self,
        coordinates: Array,
        cov_spat: CovSpat = Sigmastar_exp,
        distance: str = "euclidean",
        spatial: bool = True,
    ) -> None:
        if not callable(cov_spat):
            raise InputError(
                "cov_spat must be a function of (d, logb, logtheta, dist), like Sigmastar_exp; "
                f"got {cov_spat!r}."
            )
        kind, self.unit = DISTANCES[as_choice(distance, "distance", *DISTANCES)]
        if distance == "geo":
            check_degrees(coordinates, "coordinates")
        self.geometry = Geometry(np.asarray(coordinates), EXPONENTIAL, kind)
        self.dist, self.spatial = self.geometry.separations * self.unit, spatial
        self.is_custom = cov_spat is not Sigmastar_exp
        self._cov_spat = cov_spat

    def __call__(self, point: Array) -> Array:
        logtheta, logb = point
        if not self.spatial:
            return np.asarray((1 + np.exp(logb)) * np.eye(len(self.dist)))
        gamma = np.asarray(self._cov_spat(len(self.dist), logb, logtheta, self.dist), dtype=float)
        if gamma.shape != self.dist.shape:
            raise InputError(
                f"cov_spat must return a d x d matrix, {self.dist.shape}; got shape {gamma.shape}."
            )
        return gamma

    def cross(self, places: Array, theta: float) -> Array:
        """The exponential correlations (m, d) of m places with the sites."""
        return self.geometry.cross(places, 1 / (theta * self.unit)) * self.spatial

    def checked_precision(self, phi: RList) -> Array:
        """Σ_e⁻¹ at parameters that the user gave."""
        try:
            return invert_covariance(phi.sigma2omega * self(log_point(phi)))[0]
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The spatial covariance is not positive definite at theta = {phi.theta:g}, "
                f"sigma2eps = {phi.sigma2eps:g} and sigma2omega = {phi.sigma2omega:g}. "
                "Raise sigma2eps, or check cov_spat if you passed one."
            ) from error
