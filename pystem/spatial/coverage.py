"""The exact share of each cell of a grid that a polygon covers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.errors import require_extra


def polygon_coverage(shapes: Array, rows: int, columns: int, bounds: Sequence[float]) -> Any:
    """The share of each cell's area in each Shapely polygon: sparse, (polygons, cells).

    The grid has the `bounds` west, south, east and north. Its cells are numbered row by row from
    the north-west. The shares come from exactextract, in single precision.
    """
    exactextract, shapely = require_extra("exactextract", "geo"), require_extra("shapely", "geo")
    filled = np.flatnonzero(~shapely.is_empty(shapes))

    # As WKB, a polygon passes several times faster than through exactextract's own sources.
    class Polygon(exactextract.Feature):  # type: ignore[name-defined,misc]
        def __init__(self, wkb: bytes) -> None:
            exactextract.Feature.__init__(self)
            self.wkb = wkb

        def geometry(self) -> bytes:
            return self.wkb

        def fields(self) -> list[str]:
            return []

    class Polygons(exactextract.FeatureSource):  # type: ignore[name-defined,misc]
        def __iter__(self) -> Iterator[Polygon]:
            return map(Polygon, shapely.to_wkb(shapes[filled]))

        def count(self) -> int:
            return len(filled)

        def srs_wkt(self) -> None:
            return None

    blank = np.broadcast_to(np.int8(0), (rows, columns))
    grid = exactextract.raster.NumPyRasterSource(blank, *bounds)
    found = exactextract.exact_extract(grid, Polygons(), ["cell_id", "coverage"])
    cells, shares = ([each["properties"][k] for each in found] for k in ("cell_id", "coverage"))
    polygon = filled.repeat([len(each) for each in cells])
    entries = np.concatenate([[], *shares]), (polygon, np.concatenate([[], *cells]).astype(int))
    return sparse.csr_array(entries, (len(shapes), rows * columns))


def box_coverage(low: Array, high: Array, rows: int, columns: int) -> Any:
    """`polygon_coverage` for upright boxes, whose (boxes, 2) corners are a column and a row.

    A share is then the product of two overlaps.
    """
    sides = []
    for start, end, size in zip(low.T, high.T, (columns, rows), strict=True):
        start, end = start.clip(0, size)[:, None], end.clip(0, size)[:, None]
        lines = np.floor(start) + np.arange((np.ceil(end) - np.floor(start)).max(initial=1))
        overlap = (np.minimum(end, lines + 1) - np.maximum(start, lines)).clip(0)
        sides.append((overlap, lines.clip(max=size - 1).astype(int)))
    (across, column), (down, row) = sides
    shares = down[:, :, None] * across[:, None, :]
    cells = columns * row[:, :, None] + column[:, None, :]
    starts = np.arange(len(low) + 1) * down.shape[1] * across.shape[1]
    matrix = sparse.csr_array((shares.ravel(), cells.ravel(), starts), (len(low), rows * columns))
    matrix.eliminate_zeros()
    return matrix
