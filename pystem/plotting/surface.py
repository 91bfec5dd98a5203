"""Values at places on one pair of axes: as an image, as points or as polygons."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.spatial.lattice import Lattice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_surface(ax: "Axes", coords: Array, values: Array, **colors: Any) -> Any:
    """Colour (m, 2) places by their values, and return the artist for a colour bar."""
    if (lattice := Lattice.find(coords)) is not None:
        west, south, east, north = lattice.bounds
        image, extent = lattice.image(coords, values)[::-1], (west, east, south, north)
        return ax.imshow(image, origin="lower", extent=extent, interpolation="nearest", **colors)
    size = float(np.clip(20_000 / len(coords), 2, 70))
    # Without an outline, the palest of a few points would vanish into the page.
    outline: dict[str, Any] = {"edgecolors": "0.3", "linewidths": 0.4 if size > 20 else 0}
    return ax.scatter(coords[:, 0], coords[:, 1], size, values, **outline, **colors)


def draw_regions(ax: "Axes", shapes: Array, values: Array, **colors: Any) -> Any:
    """Colour Shapely MultiPolygons by their values, and return the artist for a colour bar."""
    limits = colors.pop("vmin"), colors.pop("vmax")
    regions = _collection(shapes, array=values, clim=limits, edgecolors="white", **colors)
    regions.autoscale_None()
    ax.add_collection(regions)
    ax.autoscale_view()
    return regions


def draw_outline(ax: "Axes", shapes: Array) -> None:
    """The borders of Shapely MultiPolygons, on a map that keeps its extent."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=1.3, foreground="white", alpha=0.6)]  # For dark colours.
    borders = _collection(shapes, facecolors="none", edgecolors="0.15", path_effects=halo)
    ax.add_collection(borders, autolim=False)


def _collection(shapes: Array, **style: Any) -> Any:
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    def path(shape: Any) -> Path:
        # Once normalised, a hole winds against its polygon, and so stays empty.
        rings = (r for part in shape.normalize().geoms for r in (part.exterior, *part.interiors))
        return Path.make_compound_path(
            *(Path(np.array(r.coords)[:, :2], closed=True) for r in rings)
        )

    return PathCollection([path(shape) for shape in shapes], linewidths=0.5, **style)


def map_aspect(coords: Array, distance: str | None) -> float:
    """The height of a unit of y over the width of a unit of x, which makes distances look true."""
    if distance != "great_circle":
        return 1.0
    latitude = (coords[:, 1].min() + coords[:, 1].max()) / 2
    return float(1 / np.cos(np.radians(min(abs(latitude), 80))))
