"""Distances between sites, on a plane or on the Earth."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import cosdg, sindg

from pystem._arrays import Array
from pystem.errors import InputError, warn

EARTH_RADIUS_KM = 6371.0088
DISTANCES = ("euclidean", "great_circle")

# Outside these chords of the unit sphere, the arcsine of a chord loses digits.
_SHORT_CHORD, _LONG_CHORD = 1e-4, 1.999
_REMEMBERED = 1024
_LONGITUDE_WORDS = {"lon", "long", "lng", "longitude", "longitudes"}
_LATITUDE_WORDS = {"lat", "latitude", "latitudes"}


def distances(a: Array, b: Array, distance: str) -> Array:
    """Distances (len(a), len(b)) between two sets of points, one point to a row.

    Euclidean distances are in the units of the coordinates. Great-circle distances take longitude
    and latitude in degrees, and are in kilometres.
    """
    check_distance(distance)
    if distance == "great_circle":
        a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
        if a is b and len(a) <= _REMEMBERED:
            return _remembered(a.tobytes()).copy()
        return _great_circle(a, b)
    return np.asarray(cdist(a, b))


def chord_length(arc: Array) -> Array:
    """The straight line through the Earth between the ends of a great-circle arc, both in km."""
    diameter = 2 * EARTH_RADIUS_KM
    return np.asarray(diameter * np.sin(arc / diameter))


def coincident_pair(distance_matrix: Array) -> tuple[int, int] | None:
    """Positions of the first two sites that lie at one point, or None if all are apart."""
    pairs = np.argwhere(np.triu(distance_matrix == 0, k=1))
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) else None


def check_distance(distance: str) -> None:
    """Refuse an unknown kind of distance."""
    if not isinstance(distance, str) or distance not in DISTANCES:
        raise InputError(
            'distance must be "euclidean" or "great_circle" (longitude, then latitude, in '
            f"degrees); got {distance!r}."
        )


def check_coords(coords: Array, distance: str, names: Sequence[object] | None = None) -> None:
    """Refuse coordinates (n, dimensions) that do not suit the distance.

    `names` are the coordinates' column names, where they have any. Degrees that are about to be
    taken for a plane give a warning.
    """
    check_distance(distance)
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        raise InputError(
            f"coords must have one row per site and 1 to 3 columns; got shape {coords.shape}."
        )
    labels = [] if names is None else [str(name) for name in names]
    axes = [axis_named(label) for label in labels]
    if distance == "great_circle":
        _check_degrees(coords, labels, axes)
    elif {"longitude", "latitude"} <= set(axes) and np.all(np.abs(coords[:, :2]) <= 360):
        warn(
            f"The coordinates {labels} look like degrees, which Euclidean distance takes for a "
            'plane. Pass distance="great_circle", with the longitude first, or project them.'
        )


def axis_named(label: str) -> str | None:
    """The word "longitude" or "latitude", if a column is named as one of them."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)}
    if words & _LATITUDE_WORDS:
        return "latitude"
    return "longitude" if words & _LONGITUDE_WORDS else None


def _check_degrees(coords: Array, labels: list[str], axes: list[str | None]) -> None:
    if coords.shape[1] != 2:
        raise InputError(
            'distance="great_circle" needs two coordinates, longitude and then latitude; '
            f"got {coords.shape[1]}."
        )
    if axes == ["latitude", "longitude"]:
        raise InputError(
            f'distance="great_circle" takes the longitude first; got {labels}. '
            f"Pass coords={labels[::-1]}."
        )
    first, second = np.abs(coords).max(axis=0, initial=0.0)
    if first > 360 or second > 90:
        remedy = (
            "The columns seem to be swapped: put the longitude first."
            if first <= 90 and second <= 360
            else 'For projected coordinates use distance="euclidean".'
        )
        raise InputError(
            'distance="great_circle" needs longitudes within ±360 and latitudes within ±90 '
            f"degrees; coords reach {first:g} and {second:g}. {remedy}"
        )


@lru_cache(4)
def _remembered(points: bytes) -> Array:
    """The distances within one set. A likelihood asks again for each field and each derivative."""
    return _great_circle(own := np.frombuffer(points).reshape(-1, 2), own)


def _great_circle(a: Array, b: Array) -> Array:
    chords: Array = cdist(unit_vectors(a), unit_vectors(b))
    delicate = np.flatnonzero((chords < _SHORT_CHORD) | (chords > _LONG_CHORD))
    chords.flat[delicate] = 0.0
    chords *= 0.5
    half_angles: Array = np.arcsin(chords, out=chords)
    rows, columns = np.unravel_index(delicate, chords.shape)
    half_angles.flat[delicate] = _half_angles(a[rows], b[columns])
    half_angles *= 2 * EARTH_RADIUS_KM
    return half_angles


def unit_vectors(points: Array) -> Array:
    """Longitudes and latitudes in degrees as points (n, 3) on the unit sphere."""
    longitude, latitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _half_angles(a: Array, b: Array) -> Array:
    """Half the angle between paired points, from the haversines of it and of its supplement."""
    half_longitude, half_latitude = np.abs(a - b).T / 2
    rings = cosdg(a[:, 1]) * cosdg(b[:, 1])
    near = sindg(half_latitude) ** 2 + rings * sindg(half_longitude) ** 2
    far = sindg((a[:, 1] + b[:, 1]) / 2) ** 2 + rings * cosdg(half_longitude) ** 2
    return np.asarray(np.arctan2(np.sqrt(near), np.sqrt(far)))
