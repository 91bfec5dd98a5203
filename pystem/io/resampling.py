"""A raster's values on other cells, or at points.

The raster's own cells are called pixels here. Each new value is a row of weights on pixels, which
are unpacked and masked first. For a new cell, a pixel's weight is the exact share of it that the
cell covers.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data.missing_codes import looks_like_code
from pystem.errors import require_extra, require_memory, warn
from pystem.io.raster_sources import Raster
from pystem.spatial.coverage import box_coverage, polygon_coverage
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import is_angular

METHODS = ("average", "sum", "mode", "nearest", "bilinear")

# A cell's corners and the middles of its sides, in order around it, and last its centre.
_OUTLINE = np.array([[-1, 0, 1, 1, 1, 0, -1, -1, 0], [-1, -1, -1, 0, 1, 1, 1, 0, 0]]).T / 2
# A cell is quartered while a side bends by more than this share of the longest one. A side that
# jumps across a projection's edge bends by a half.
_BENT, _TORN = 0.01, 0.25
_MOST_QUARTERINGS, _MOST_PIECES = 12, 2**15
# Files round their coordinates, so an edge this near to that of a pixel is the same edge.
_SAME_EDGE = 1e-3
_TILE_PIXELS, _TILE_CELLS, _VALUES_AT_ONCE = 1024, 128, 2**22


class Window(NamedTuple):
    """A rectangle of pixels, and their sparse (new values, pixels) weights."""

    rows: slice
    columns: slice
    weights: Any


def on_cells(
    raster: Raster, layers: Array, lattice: Lattice, cells: Array, crs: Any, method: str
) -> Array:
    """The raster's `layers` in some `cells` of a grid in the system `crs`: (layers, cells).

    `method` is one of METHODS. Pixels without data do not count, and a cell with no other is NaN.
    """
    lattice.require_memory(2 * len(layers))
    centres, size = lattice.centres()[cells], np.array([lattice.width, lattice.height])
    if method in ("nearest", "bilinear"):
        return at_pixels(raster, layers, raster.pixels(centres, crs), method)
    values, codes = np.full((len(layers), len(cells)), np.nan), set()
    side = _tile_side(raster, centres[:: 1 + len(cells) // 200], size, crs)
    for tile in _tiles(np.column_stack(np.divmod(cells, lattice.columns)), side):
        if windows := list(_covered(raster, centres[tile], size, crs)):
            values[:, tile], found = _combined(raster, layers, windows, method)
            codes |= found
    _warn_of_codes(raster, codes)
    return values


def at_pixels(raster: Raster, layers: Array, pixels: Array, method: str = "nearest") -> Array:
    """The raster's `layers` at (m, 2) positions from `Raster.pixels`: (layers, m).

    They are NaN outside it, and on a pixel without data.
    """
    values, codes = np.full((len(layers), len(pixels)), np.nan), set()
    inside = np.flatnonzero(raster.holds(pixels))
    centres = pixels if method == "bilinear" else np.floor(pixels) + 0.5
    for tile in _tiles(pixels[inside], _TILE_CELLS):
        # A box of one pixel around a point covers its four neighbours by the bilinear weights.
        outlines = centres[inside[tile], None] + _OUTLINE[:-1]
        windows = list(_windows(raster, outlines, np.arange(len(tile)), len(tile)))
        values[:, inside[tile]], found = _combined(raster, layers, windows, method)
        codes |= found
    if method == "bilinear":
        _warn_of_codes(raster, codes)
        values[np.isnan(at_pixels(raster, layers, pixels))] = np.nan
    return values


def _tiles(positions: Array, side: int) -> Iterator[Array]:
    """The rows of (m, 2) positions that lie in each square of this side."""
    yield from pd.DataFrame(positions // side).groupby([0, 1]).indices.values()


def _tile_side(raster: Raster, centres: Array, size: Array, crs: Any) -> int:
    """How many new cells in a row are taken together, so that few pixels are held at once."""
    extents = np.ptp(_projected(raster, centres, size, crs), axis=1).max(axis=1)
    extents = extents[np.isfinite(extents)]
    extent = np.quantile(extents, 0.9) if len(extents) else 1.0
    return int(np.clip(_TILE_PIXELS / extent, 1, _TILE_CELLS))


def _projected(raster: Raster, centres: Array, size: Array, crs: Any) -> Array:
    """The (cells, 8, 2) outlines of cells among the pixels, each in one piece."""
    points = centres[:, None] + size * _OUTLINE
    if is_angular(crs):
        points[..., 1] = points[..., 1].clip(-90, 90)
    pixels = raster.pixels(points.reshape(-1, 2), crs).reshape(points.shape)
    outlines, turn = pixels[:, :-1], raster.turn
    if turn is None:
        return outlines
    turns = np.round((outlines - pixels[:, -1:]) @ turn / (turn @ turn))
    return np.asarray(outlines - turns[..., None] * turn)


def _covered(raster: Raster, centres: Array, size: Array, crs: Any) -> Iterator[Window]:
    """The share of each pixel in each of these cells.

    Cells that the projection bends, tears or only partly reaches are taken in smaller pieces.
    """
    count, owners = len(centres), np.arange(len(centres))
    for left in range(_MOST_QUARTERINGS, -1, -1):
        outlines = _projected(raster, centres, size, crs)
        corners, following = outlines[:, ::2], np.roll(outlines[:, ::2], -1, axis=1)
        bend = np.abs(outlines[:, 1::2] - (corners + following) / 2).max(axis=(1, 2))
        last = not left or len(centres) > _MOST_PIECES
        plain = bend <= (_TORN if last else _BENT) * np.abs(following - corners).max(axis=(1, 2))
        yield from _windows(raster, outlines[plain], owners[plain], count)
        if last or not (rest := ~plain & ~np.isnan(outlines).all(axis=(1, 2))).any():
            return
        size, owners = size / 2, owners[rest].repeat(4)
        centres = (centres[rest, None] + size * _OUTLINE[:-1:2]).reshape(-1, 2)


def _windows(raster: Raster, outlines: Array, owners: Array, count: int) -> Iterator[Window]:
    """The pixels under outlines, each of which is part of one of `count` new values.

    In degrees, an outline may lie on both sides of the raster's edge, with a window on each.
    """
    turn, limit = raster.turn, raster.extent
    for shift in [np.zeros(2)] if turn is None else [np.zeros(2), turn, -turn]:
        low, high = outlines.min(axis=1) + shift, outlines.max(axis=1) + shift
        if not (met := ((high > 0) & (low < limit)).all(axis=1)).any():
            continue
        first = np.floor(low[met].min(axis=0)).clip(0).astype(int)
        end = np.minimum(np.ceil(high[met].max(axis=0)), limit).astype(int)
        columns, rows = (int(each) for each in end - first)
        require_memory(
            8.0 * rows * columns,
            f"Resampling {rows * columns:,} cells of the raster {raster.name!r} at once",
            "Use a smaller spacing, or a coarser raster.",
        )
        shares = _shares(outlines[met] + (shift - first), rows, columns)
        entries = np.ones(met.sum()), (owners[met], np.arange(met.sum()))
        weights = sparse.csr_array(entries, (count, met.sum())) @ shares
        yield Window(slice(first[1], end[1]), slice(first[0], end[0]), weights)


def _shares(outlines: Array, rows: int, columns: int) -> Any:
    """The share of each pixel of a window in each outline: sparse, (outlines, pixels)."""
    low, high = outlines.min(axis=1), outlines.max(axis=1)
    x, y = np.moveaxis(outlines - low[:, None], 2, 0)
    area = np.abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1)) / 2
    if np.allclose(area, (high - low).prod(axis=1), rtol=1e-7, atol=0):
        near = _SAME_EDGE * np.minimum(high - low, 1)
        low, high = (np.where(abs(e - e.round()) < near, e.round(), e) for e in (low, high))
        return box_coverage(low, high, rows, columns)
    # Most cells of a grid that is finer than the raster lie within one pixel.
    pixel = np.floor(low)
    within = ((high <= pixel + 1) & (pixel >= 0) & (pixel < [columns, rows])).all(axis=1)
    entries = area[within], (np.flatnonzero(within), (pixel[within] @ [1, columns]).astype(int))
    shapely = require_extra("shapely", "geo")
    shapes = np.full(len(outlines), shapely.Polygon())
    shapes[~within] = shapely.polygons(outlines[~within] * [1, -1])
    shares = polygon_coverage(shapes, rows, columns, (0, -rows, columns, 0))
    return shares + sparse.csr_array(entries, shares.shape)


def _combined(
    raster: Raster, layers: Array, windows: list[Window], method: str
) -> tuple[Array, set[float]]:
    """The (layers, new values) that `method` makes of the windows, and any codes among them."""
    weights = sparse.hstack([window.weights for window in windows], format="csr")
    if method in ("average", "mode") and is_angular(raster.crs):
        areas = np.concatenate([raster.pixel_areas(w.rows, w.columns).ravel() for w in windows])
        weights.data *= areas[weights.indices]
    if method != "sum":  # A cell with one pixel then gets exactly its value.
        weights.data /= weights.sum(axis=1).repeat(np.diff(weights.indptr))
    values, codes = np.full((len(layers), weights.shape[0]), np.nan), set()
    step = max(1, _VALUES_AT_ONCE // weights.shape[1])
    for start in range(0, len(layers), step):
        some = layers[part := slice(start, start + step)]
        stored = np.hstack([raster.read(some, w.rows, w.columns) for w in windows])
        if method not in ("mode", "nearest"):  # These leave a code as it is, for all to see.
            codes |= _codes(stored, weights.indices)
        old = raster.scale * stored + raster.offset
        if method == "mode":
            values[part] = [_commonest(weights, layer) for layer in old]
            continue
        present = np.isfinite(old.T)
        covered, total = weights @ present.astype(float), weights @ np.where(present, old.T, 0)
        np.divide(total, 1 if method == "sum" else covered, values[part].T, where=covered > 0)
    return values, codes


def _commonest(weights: Any, classes: Array) -> Array:
    """For each row of weights, the class of pixels with the most; the lowest of any that tie."""
    codes, levels = pd.factorize(classes, sort=True)
    known = np.flatnonzero(codes >= 0)
    entries = np.ones(len(known)), (known, codes[known])
    shares = (weights @ sparse.csr_array(entries, (len(classes), max(len(levels), 1)))).tocoo()
    order = np.lexsort((shares.col, -shares.data.round(6), shares.row))
    rows, first = np.unique(shares.row[order], return_index=True)
    values = np.full(weights.shape[0], np.nan)
    values[rows] = levels[shares.col[order[first]]]
    return values


def _codes(stored: Array, used: Array) -> set[float]:
    """The numbers among the `used` pixels that look like codes for no data."""
    ends = np.array([extreme.reduce(stored, axis=None) for extreme in (np.fmin, np.fmax)])
    if not looks_like_code(ends).any():
        return set()
    distinct = np.unique(stored[np.isfinite(stored)])
    return {code for code in distinct[looks_like_code(distinct)] if code in stored[:, used]}


def _warn_of_codes(raster: Raster, codes: set[float]) -> None:
    if codes:
        warn(
            f"The raster {raster.name!r} holds {min(codes):.10g}, which looks like a code for no "
            "data. It was taken as real, and mixed into the new cells. If it is a code, declare it "
            "as the file's nodata value or _FillValue."
        )
