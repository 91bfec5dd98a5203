"""The taper that keeps an ensemble's chance correlations from acting at a distance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pystem._arrays import Array, as_floats
from pystem.errors import InputError
from pystem.spatial.distance import EARTH_RADIUS_KM, check_coords, chord_length, unit_vectors

Reach = list[tuple[Array | slice, Array | float]]
"""For each observation, the positions that it may change, and the taper at each."""


@dataclass(frozen=True, eq=False)
class Localization:
    """How far an observation reaches in an `EnsembleKalmanFilter`.

    Covariances are multiplied by Gaspari and Cohn's taper, which falls from 1 to 0 at `radius`.

    Parameters
    ----------
    radius : float
        In the units of the distance.
    state_coords : (p, d)
        The place of each entry of the state.
    obs_coords : (n, d), optional
        The place of each observation. By default they are the state's.
    distance : {"euclidean", "great_circle"}
    period : float or (d,), optional
        The length of a Euclidean domain that wraps round; 0 for an axis that does not.
    """

    radius: float
    state_coords: Any
    obs_coords: Any = None
    distance: str = "euclidean"
    period: Any = None

    def __post_init__(self) -> None:
        if not (isinstance(self.radius, int | float | np.number) and 0 < self.radius < np.inf):
            raise InputError(f"radius must be a finite number above 0; got {self.radius!r}.")


def reaches(taper: Localization, order: int, sites: int) -> tuple[Reach, Reach]:
    """Each observation's reach among the states, and among the observations."""
    states = _tree(taper, taper.state_coords, "state_coords", order)
    same = taper.obs_coords is None and sites == order
    observations = states if same else _tree(taper, taper.obs_coords, "obs_coords", sites)
    if observations.m != states.m:
        raise InputError("state_coords and obs_coords must have the same number of columns.")
    among_states = _reach(taper, observations, states)
    return among_states, among_states if same else _reach(taper, observations, observations)


def _tree(taper: Localization, coords: Any, name: str, count: int) -> Any:
    points = np.zeros(0) if coords is None else as_floats(coords, name)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or len(points) != count:
        got = "None" if coords is None else f"shape {np.shape(coords)}"
        raise InputError(f"{name} must have {count} rows, one place in each; got {got}.")
    check_coords(points, taper.distance, getattr(coords, "columns", None))
    if taper.period is None:
        on_sphere = taper.distance == "great_circle"
        return KDTree(EARTH_RADIUS_KM * unit_vectors(points) if on_sphere else points)
    period = as_floats(taper.period, "period")
    if taper.distance != "euclidean" or period.size not in (1, points.shape[1]) or period.min() < 0:
        raise InputError(
            "period must be a length, or one for each axis, and needs Euclidean distance; "
            f"got {taper.period!r}."
        )
    lengths = np.where(period > 0, period, 1.0)
    # The second remainder catches a tiny negative coordinate that rounds up to the period.
    return KDTree(np.where(period > 0, points % lengths % lengths, points), boxsize=period)


def _reach(taper: Localization, sources: Any, targets: Any) -> Reach:
    radius = float(taper.radius)
    if taper.distance == "great_circle":
        radius = float(chord_length(np.minimum(radius, np.pi * EARTH_RADIUS_KM)))
    pairs = sources.sparse_distance_matrix(targets, radius, output_type="ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    cuts = np.searchsorted(pairs["i"], np.arange(1, sources.n))
    tapers = np.split(gaspari_cohn(pairs["v"] / radius), cuts)
    return list(zip(np.split(pairs["j"].copy(), cuts), tapers, strict=True))


def gaspari_cohn(distances: Array) -> Array:
    """A correlation function that resembles a Gaussian, and is 0 from a distance of 1 on."""
    r = 2 * np.minimum(distances, 1.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * np.maximum(r, 1))
    return np.asarray(np.where(r <= 1, near, far))
