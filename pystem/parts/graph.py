"""The part whose sites are correlated along their borders."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parts.autoregression import AR
from pystem.parts.catalogue import SeparablePart, Setting
from pystem.parts.memories import Cycle
from pystem.parts.neighbors import Neighbors
from pystem.parts.patterns import Pattern
from pystem.parts.process import Knots, Parameters, Points

# Approximations take a knot's features for coordinates, so its node's number must count for little.
_NODE_UNIT = 2.0**-24


@dataclass(frozen=True, repr=False)
class Graph(SeparablePart, tag="graph_part"):
    """A part that is correlated along borders, as districts are. It needs no coordinates.

    With W the table of neighbours and D their counts, its precision is (1 - ρ) I + ρ (D - W)
    (Leroux, Lei and Breslow, "Estimation of disease rates in small areas"). ρ is ``dependence``:
    near 0 the sites are independent. ``var`` is the geometric mean of the sites' variances.

    Parameters
    ----------
    neighbors : table, dict, polygons or their file
        Two columns with pairs of sites, each pair both ways; a square table of 0 and 1 with the
        sites' names; a dict of each site's neighbours; or polygons, which are neighbours if they
        touch, and whose index or a column names the sites. A site without neighbours is paired with
        itself. Sites of the graph that have no data can be predicted.
    memory, by, responses, source : optional
        As in `Field`.
    """

    neighbors: Any
    memory: str | Cycle | AR | None = "permanent"
    _: KW_ONLY
    by: str | None = None

    pattern_words = "correlated along borders"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "neighbors", Neighbors.read(self.neighbors))

    def pattern(self, setting: Setting) -> Pattern:
        if not len(self.neighbors.pairs):
            raise InputError("no two sites are neighbours. For independent sites, use Site.")
        return Leroux(self.neighbors, 1 - 0.5 ** (1 + setting.twins))


class Leroux:
    """The `Pattern` of a `Graph`."""

    independent = False

    def __init__(self, neighbors: Neighbors, start: float) -> None:
        self._key, self._layout = neighbors.key, neighbors.layout
        self._eigenvalues, self._eigenvectors = neighbors.spectrum
        self.parameters = (Parameters(("dependence",), "share", np.array([start])),)

    def features(self, points: Points) -> Array:
        nodes = points.columns[self._key]
        return np.column_stack([self._layout[nodes.astype(int)], _NODE_UNIT * nodes])

    def correlation(self, theta: Array, a: Knots, b: Knots) -> Array:
        return np.asarray(self._vectors(a) * self._spectrum(theta[0])[0] @ self._vectors(b).T)

    def diagonal(self, theta: Array, knots: Knots) -> Array:
        return np.asarray(self._vectors(knots) ** 2 @ self._spectrum(theta[0])[0])

    def derivatives(self, theta: Array, knots: Knots, correlation: Array) -> list[Array]:
        vectors = self._vectors(knots)
        return [vectors * self._spectrum(theta[0])[1] @ vectors.T]

    def canonical(self, theta: Array) -> Array:
        return theta

    def _vectors(self, knots: Knots) -> Array:
        return np.asarray(self._eigenvectors[(knots.features[:, 2] / _NODE_UNIT).astype(int)])

    def _spectrum(self, dependence: float) -> tuple[Array, Array]:
        """The eigenvalues (q,) of the scaled covariance, and their derivatives in ρ."""
        plain = 1 / (1 - dependence + dependence * self._eigenvalues)
        change = (1 - self._eigenvalues) * plain**2
        variances, changes = (self._eigenvectors**2 @ np.column_stack([plain, change])).T
        scale = np.exp(np.log(variances).mean())
        return plain / scale, (change - plain * (changes / variances).mean()) / scale
