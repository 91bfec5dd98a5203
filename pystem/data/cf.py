"""The CF conventions for NetCDF: missing values, and which variables locate a Dataset."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pystem.errors import InputError, require_extra, warn
from pystem.spatial.reference_systems import (
    DEGREES,
    in_unit,
    reference_system,
)

# What NetCDF leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
}
_ENCODINGS = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# NetCDF 3 has no unsigned types, so the attribute _Unsigned says how to read the bits.
_SIGNS = {"true": "u", "false": "i"}
_METRES = {
    **dict.fromkeys(["m", "metre", "meter"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometer"], 1000.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us_survey_foot", "us_survey_feet"], 1200 / 3937),
}
FALSE_ORIGIN = ("false_easting", "false_northing")


class Horizontal(NamedTuple):
    """The variables of a Dataset's eastings and northings, and what it says of them.

    `unit` is in metres. It can be known where the system `crs` is not.
    """

    names: tuple[str, str]
    crs: Any = None
    unit: float | None = None


def with_missing_values(name: Any, variable: Any) -> Any:
    """An xarray Variable with NaN for all that CF calls missing.

    xarray itself reads neither the format's default fill nor a valid range.
    """
    if variable.dtype.kind not in "iuf":
        return variable
    if _ENCODINGS & set(variable.attrs):  # It was opened without decoding.
        xarray = require_extra("xarray", "geo")
        variable = xarray.decode_cf(xarray.Dataset({"raw": variable}), decode_times=False)
        variable = variable["raw"].variable
    about, encoding, values = variable.attrs, variable.encoding, variable.values
    stored = np.dtype(encoding.get("dtype", float))
    packed = (values - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1.0)
    if stored.kind in "iu" and {"scale_factor", "add_offset"} & set(encoding):
        packed = packed.round()
    missing = np.zeros(values.shape, bool)
    # xarray gives every variable of floats the fill value NaN, whatever it holds.
    if stored.kind == "f" or encoding.get("_FillValue") is None:
        missing = packed == _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    limits = [*np.ravel(about.get("valid_range", [])), None, None][:2]
    outside = np.zeros(values.shape, bool)
    for key, limit, beyond in zip(("min", "max"), limits, (np.less, np.greater), strict=True):
        if (limit := np.asarray(about.get(f"valid_{key}", limit))).dtype.kind in "iuf":
            # Limits are in the stored type. Floats beside stored integers mean unpacked values.
            unpacked = limit.dtype.kind == "f" and stored.kind != "f"
            if limit.dtype.kind in "iu" and (sign := _SIGNS.get(str(encoding.get("_Unsigned")))):
                limit = limit.astype(stored).view(f"{sign}{stored.itemsize}")
            outside |= beyond(values if unpacked else packed, limit.astype(float)) & ~missing
    if outside.any():
        warn(
            f"{outside.sum():,} value(s) of {name!r}, such as {values[outside][0]:g}, lie outside "
            "the valid range in its attributes, and are taken as missing."
        )
    missing |= outside
    return variable.copy(data=np.where(missing, np.nan, values)) if missing.any() else variable


def horizontal(
    dataset: Any, coords: Sequence[str] = (), *, axes: bool = False, guess: bool = False
) -> Horizontal | None:
    """Where a Dataset lies: by degrees, or by a projection's coordinates and a grid mapping.

    One that has both gives the pair named in `coords`, and else its degrees. With `axes`, only
    the axes of a grid count. With `guess`, names such as "lon" are enough to mean degrees.
    """
    variables = {str(k): v for k, v in dataset.variables.items() if not axes or k in dataset.dims}
    mapping, pairs = _grid_mapping(dataset, ()), {}
    roles = {k: _role(k, v.attrs, guess or bool(mapping)) for k, v in variables.items()}
    for kind in ("degrees", "projected"):
        x, y = ([name for name, role in roles.items() if role == (kind, axis)] for axis in "XY")
        if x and y:
            first = [next((name for name in found if name in coords), found[0]) for found in (x, y)]
            pairs[kind] = first[0], first[1]
    named = [kind for kind, pair in pairs.items() if set(pair) == set(coords)]
    if not pairs:
        return None
    mapping = _grid_mapping(dataset, pairs[kind := [*named, *pairs][0]])
    if kind == "degrees":
        system = mapping and _system(mapping, None)
        plain = system and system.is_geographic and not system.is_derived
        return Horizontal(pairs[kind], system if plain else DEGREES)
    units = str(variables[pairs[kind][0]].attrs.get("units", "")).strip()
    unit = _length(units)
    system = mapping and _system(mapping, unit)
    if system and system.is_projected and units and unit is None:
        warn(
            f"The unit {units!r} of {pairs[kind][0]!r} is no length that pystem knows, so the "
            "Dataset's grid mapping is not used. Convert the coordinates to m or km."
        )
        system = None
    return Horizontal(pairs[kind], system, unit)


def _role(name: str, about: dict[str, Any], guess: bool) -> tuple[str, str] | None:
    """Whether a variable holds degrees or a projection's coordinate, and along which axis."""
    units, standard = (str(about.get(k, "")).strip() for k in ("units", "standard_name"))
    if name.lower().endswith(("bnds", "bounds")):
        return None
    for axis, angle, side in (("X", "longitude", "east"), ("Y", "latitude", "north")):
        if standard in (f"projection_{axis.lower()}_coordinate", f"grid_{angle}"):
            return "projected", axis
        if standard == angle or re.fullmatch(f"degrees?[_ ]?({side}|{side[0]})", units.lower()):
            return "degrees", axis
        if guess and name.lower() in (angle, angle[:3]):
            return "degrees", axis
        if about.get("axis") == axis or name.lower() in (axis.lower(), f"{side}ing"):
            return "projected", axis
    return None


def _length(units: str) -> float | None:
    """The metres in a unit such as "km", or "1000 metre" as pyproj writes it."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?)?\s*(\w+?)s?", units.lower())
    return float(match[1] or 1) * _METRES[match[2]] if match and match[2] in _METRES else None


def _grid_mapping(dataset: Any, coords: Sequence[str]) -> dict[str, Any] | None:
    """The attributes of the variable that the others name as their mapping, or of any such.

    CF's long form, as in "wgs: lat lon osgb: x y", ties each mapping to its `coords`.
    """
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    found = {name: v.attrs for name, v in dataset.variables.items() if keys & set(v.attrs)}
    for variable in dataset.data_vars.values():
        text = str((variable.encoding | variable.attrs).get("grid_mapping")).strip()
        names = re.split(r"(\S+?)\s*:", text)[1:]
        tied = [
            n for n, its in zip(names[::2], names[1::2], strict=True) if {*coords} <= {*its.split()}
        ]
        if (named := [*tied, *names, text][0]) in found:
            return dict(found[named])
    return next((dict(attributes) for attributes in found.values()), None)


def _system(mapping: dict[str, Any], unit: float | None) -> Any:
    """The system of coordinates in this unit. pyproj takes CF's false origin to be in metres."""
    pyproj = require_extra("pyproj", "geo")
    origin = {key: float(mapping[key]) * (unit or 1) for key in FALSE_ORIGIN if key in mapping}
    try:
        system = pyproj.CRS.from_cf(mapping | origin)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        lacks = "it lacks " * isinstance(error, KeyError)
        raise InputError(
            f"The Dataset's grid mapping cannot be read: {lacks}{error!s:.200}. Give that "
            "variable the attribute crs_wkt, or drop it."
        ) from error
    return reference_system(system) if unit is None else in_unit(system, unit)
