"""Coordinate reference systems: reading one, moving points between two, and doubting one."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError, require_extra, warn
from pystem.spatial.distance import axis_named

DEGREES = "EPSG:4326"
_MOST_STRETCH = 0.1
_SLACK_DEGREES = 5
# No grid on Earth reaches this many kilometres from its origin.
_MOST_KM = 10_000
_FAR_IN_DIAMETERS = 10


def reference_system(crs: Any) -> Any:
    """A pyproj CRS from anything that pyproj understands."""
    pyproj = require_extra("pyproj", "geo")
    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"crs={crs!r:.80} is not a coordinate reference system. Give one such as 'EPSG:4326'."
        ) from error
    # Methods such as to_2d fail on pyproj's own subclasses.
    return system if type(system) is pyproj.CRS else pyproj.CRS(system.srs)


def system_name(crs: Any) -> str:
    """The text by which a system is recorded: its code if it has one, and else its definition."""
    system = reference_system(crs)
    code = system.to_authority()
    known = code and reference_system(":".join(code)).name == system.name
    return ":".join(code) if known else str(system.to_wkt())


def implied_system(
    crs: Any, names: Sequence[Any], distance: str | None = None, points: Array | None = None
) -> Any:
    """`crs`; or without one, WGS 84 for great circles, or for `points` named as degrees."""
    degrees = [axis_named(str(name)) for name in names] == ["longitude", "latitude"]
    degrees = degrees and (points is None or not (np.abs(points) > [360, 90]).any())
    return DEGREES if crs is None and (degrees or distance == "great_circle") else crs


def own_system(own: Any, given: Any) -> Any:
    """The system that data have, or else the one `given` for them. The two must not differ."""
    if own is None or given is None:
        return given if own is None else own
    if not reference_system(own).equals(reference_system(given), ignore_axis_order=True):
        raise InputError(
            f"The coordinates are in {reference_system(own).name}. Leave crs= out: it names their "
            "system, and does not reproject them."
        )
    return own


def is_angular(crs: Any) -> bool:
    """Whether coordinates in this system, if there is one, are longitudes and latitudes."""
    return crs is not None and (crs == DEGREES or bool(reference_system(crs).is_geographic))


def unit_length(crs: Any) -> float:
    """The metres in one unit of a projected system, or the radians in one of an angular one."""
    return float(reference_system(crs).axis_info[0].unit_conversion_factor)


def in_unit(crs: Any, metres: float) -> Any:
    """The same projection, with coordinates in a unit of this many metres."""
    system = reference_system(crs)
    if not system.is_projected or np.isclose(unit_length(system), metres, rtol=1e-9):
        return system
    definition = system.to_2d().to_json_dict()
    projected = definition.get("source_crs", definition)
    name = {1.0: "metre", 1000.0: "kilometre"}.get(metres, f"{metres:g} metre")
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    projected["name"] += f" ({name})"
    projected.pop("id", None)  # The code stands for the other unit.
    return reference_system(definition)


def transformed(points: Array, source: Any, target: Any) -> Array:
    """(m, 2) eastings and northings in another system; infinite where it does not reach."""
    transformer = _transformer(reference_system(source), reference_system(target))
    if transformer is None:
        return points
    # pyproj would take arrays of one point for two numbers.
    return np.column_stack(transformer.transform(*(points.T if len(points) != 1 else points[0])))


@lru_cache(maxsize=16)
def _transformer(source: Any, target: Any) -> Any:
    pyproj = require_extra("pyproj", "geo")
    if source == target:
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"Coordinates cannot be taken from the reference system {source.name!r} to "
            f"{target.name!r}. Give both a system that is tied to the Earth."
        ) from error


def continuous(longitudes: Array) -> Array:
    """Longitudes that run on past 180 (or below 0), if the places lie on both sides of it."""
    levels = np.unique(longitudes)
    gaps = np.diff(levels)
    if not gaps.size or gaps.max() <= max(90, 360 - np.ptp(levels)):
        return longitudes
    moved = longitudes + 360 * (longitudes <= levels[gaps.argmax()])
    return np.asarray(moved - 360 * (moved.max() > 360))


def wrapped(longitudes: Array, middle: float) -> Array:
    """The same meridians, numbered within 180 degrees of `middle`."""
    return np.asarray(longitudes - 360 * np.round((longitudes - middle) / 360))


def check_system(points: Array, crs: Any, *, refuse: bool = False) -> None:
    """Warn if the points seem not to be in this system, as with kilometres for metres.

    With `refuse`, points that cannot be in it are an error.
    """
    system, points = reference_system(crs), points[np.isfinite(points).all(axis=1), :2]
    if not len(points) or points.shape[1] < 2 or system.geodetic_crs is None:
        return
    name = crs if isinstance(crs, str) and len(crs) < 80 else system.name
    middle = np.sort(points, axis=0)[len(points) // 2]
    (lon, lat), enlarged = _from_greenwich(np.outer([1, 1000], middle), system)
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        message = (
            f"Coordinates such as {middle.tolist()} cannot be in {name}. Name the system that "
            "they are in; naming one does not reproject them."
        )
        if refuse:
            raise InputError(message)
        warn(message)
    elif system.is_projected:
        # A false origin is put where the system is not used, so that no coordinate is near 0.
        shifted = any(p.unit_category == "linear" and p.value for p in projection(system).params)
        tiny = shifted and np.abs(points).max() * unit_length(system) < _MOST_KM
        if not _is_used_at(system, lon, lat) or (
            tiny and np.isfinite(enlarged).all() and _is_used_at(system, *enlarged)
        ):
            warn(
                f"In {name} the places lie at longitude {lon:.1f}, latitude {lat:.1f}, outside "
                f"that system's area. Check it, and its unit, the {system.axis_info[0].unit_name}."
            )


def check_distances(points: Array, crs: Any) -> None:
    """Warn if a projection stretches the distances among these points."""
    system, points = reference_system(crs), points[np.isfinite(points).all(axis=1), :2]
    if not system.is_projected or not len(points):
        return
    remedy = 'Convert them with to_crs("EPSG:4326") to use great-circle distances.'
    if "Pseudo Mercator" in projection(system).method_name:
        stretches = "stretches distances away from the equator"
        warn(f"The points are in Web Mercator, which {stretches}. {remedy}")
        return
    pyproj = require_extra("pyproj", "geo")
    lon, lat = transformed(np.median(points, axis=0)[None], system, system.geodetic_crs)[0]
    try:
        factors = pyproj.Proj(system).get_factors(lon, lat)
    except pyproj.exceptions.ProjError:  # A few projections have no formula for it.
        return
    stretch = max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1))
    if _MOST_STRETCH < stretch < np.inf:
        warn(
            f"The points are in a projection ({projection(system).method_name}) that distorts "
            f"the distances among them by {stretch:.0%}. {remedy}"
        )


def check_near(places: Array, sites: Array, names: Sequence[Any]) -> None:
    """Warn if all places are so far from the sites that their order or unit must be wrong."""
    if not len(places):
        return
    angular = sites.shape[1] == 2 and bool((np.abs(sites) <= [360, 90]).all())
    if angular:
        sites = np.column_stack([continuous(sites[:, 0]), sites[:, 1]])
    low, high = sites.min(axis=0), sites.max(axis=0)

    def beyond(points: Array) -> Array:
        if angular and np.abs(points).max() <= 360:
            points = np.column_stack([wrapped(points[:, 0], (low[0] + high[0]) / 2), points[:, 1]])
        return np.asarray(np.maximum(low - points, points - high).max(axis=1))

    diameter, nearest = np.linalg.norm(high - low), beyond(places).min()
    where = (
        f"the first place is at {places[0].tolist()}, and the sites lie from {low.tolist()} to "
        f"{high.tolist()}"
    )
    swapped = places[:, [1, 0, 2][: len(names)]] if len(names) > 1 else places
    if 0 < diameter / 2 < nearest and np.median(beyond(swapped)) < diameter / 10:
        warn(f"{names[0]!r} and {names[1]!r} seem to be swapped: {where}. Check their order.")
    elif 0 < _FAR_IN_DIAMETERS * diameter < nearest:
        warn(
            f"Every place is far from the sites: {where}. Check the units and the order of "
            f"{list(names)}."
        )


def projection(system: Any) -> Any:
    """A projected system's conversion, without the heights or the datum shift tied to it."""
    plain = system.to_2d()
    return (plain.source_crs if plain.is_bound else plain).coordinate_operation


def _from_greenwich(points: Array, system: Any) -> Array:
    """Points as degrees from Greenwich. A system's own angles may be grads, or start at Ferro."""
    own, meridian = system.geodetic_crs, system.prime_meridian
    angles = transformed(points, system, own) * np.degrees(unit_length(own))
    shift = np.degrees(meridian.longitude * meridian.unit_conversion_factor) if meridian else 0.0
    return np.asarray(angles.round(9) + np.array([shift, 0]))


def _is_used_at(system: Any, lon: float, lat: float) -> bool:
    if (area := system.area_of_use) is None:
        return True
    width = (area.east - area.west) % 360 or 360
    inside = (lon - area.west + _SLACK_DEGREES) % 360 <= width + 2 * _SLACK_DEGREES
    return bool(inside and area.south - _SLACK_DEGREES <= lat <= area.north + _SLACK_DEGREES)
