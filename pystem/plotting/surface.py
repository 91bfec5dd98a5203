"""Values at places on one pair of axes: an image if the places lie on a grid, else points."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.data.lattice import Lattice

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


def map_aspect(coords: Array, distance: str | None) -> float:
    """The height of a unit of y over the width of a unit of x, which makes distances look true."""
    if distance != "great_circle":
        return 1.0
    latitude = (coords[:, 1].min() + coords[:, 1].max()) / 2
    return float(1 / np.cos(np.radians(min(abs(latitude), 80))))
