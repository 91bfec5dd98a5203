"""A regression for the logarithm of a factor on variances, as the `Factors` of a `Scaled` process.

The logarithm is η = D γ. A process is multiplied by exp(η / 2), and its variance thus by exp(η).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse, sparse_rows
from pystem.parts.process import Factors, Parameters, Points

# Far beyond any estimate. It keeps a wild step of a search finite.
_LARGEST_LOG = 100.0


class VarianceTerm(NamedTuple):
    """Some columns of D, for the points of one `response`.

    Attributes
    ----------
    columns
        The keys of their values in `Points.columns`. Without any, the term is an effect for each
        level, whose number is under the key `levels`; or the site's, if that is an array of the
        level of each fitted site. A level of -1 is new.
    parameters
        The coefficients; and then, if they are shrunken, their standard deviation τ.
    shared
        Whether it is the same at all sites at one time.
    """

    response: int
    columns: tuple[str, ...]
    parameters: tuple[Parameters, ...]
    shared: bool
    levels: Any = None

    def design(self, points: Points, shape: tuple[int, ...]) -> Sparse:
        """Its columns for the flattened cells of this shape. That of τ flags the new levels."""
        own, count = points.response == self.response, len(self.parameters[0].names)
        width = count + len(self.parameters) - 1
        if self.columns:
            values = [np.broadcast_to(points.columns[key] * own, shape) for key in self.columns]
            index = np.broadcast_to(np.arange(count), (values[0].size, count))
            return sparse_rows(index, np.nan_to_num(np.stack(values, -1)).reshape(-1, count), width)
        level = np.broadcast_to(self._level(points), shape).reshape(-1, 1).astype(int)
        ones = np.broadcast_to(own * 1.0, shape).reshape(-1, 1)
        return sparse_rows(np.where(level < 0, count, level), ones, width)

    def shape(self, points: Points) -> tuple[int, ...]:
        """(m,), or (times, m) if it changes in time."""
        arrays = [points.columns[key] for key in self.columns] or [self._level(points)]
        return np.broadcast_shapes(*(each.shape for each in arrays))

    def _level(self, points: Points) -> Array:
        if isinstance(self.levels, str):
            return points.columns[self.levels]
        return np.asarray(np.append(self.levels, -1)[np.minimum(points.site, len(self.levels))])


class LogVariance:
    """The factors exp(η / 2) of points, for η the sum of the `terms`.

    A new level's effect is unknown. It gets τ² / 2, so that the variance is its mean over the
    levels that might come.
    """

    def __init__(self, terms: Sequence[VarianceTerm]) -> None:
        self.terms = terms
        self.parameters = [block for term in terms for block in term.parameters]
        self._spreads = np.array([b.kind != "real" for b in self.parameters for _ in b.names])
        # Several processes, and each derivative, ask for the same points and parameters in turn.
        self._last: tuple[Points, Sparse, tuple[int, ...], bytes, Factors] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def design(self, points: Points) -> tuple[Sparse, tuple[int, ...]]:
        """D, with a column for each parameter, and the shape of the cells that are its rows."""
        shape = np.broadcast_shapes(*(term.shape(points) for term in self.terms))
        return sparse.hstack([term.design(points, shape) for term in self.terms], "csr"), shape

    def __call__(self, points: Points, own: Array) -> Factors:
        if (last := self._last) is None or last[0] is not points:
            design, shape = self.design(points)
        elif last[3] == own.tobytes():
            return last[4]
        else:
            design, shape = last[1:3]
        logs = design @ np.where(self._spreads, own**2 / 2, own)
        values = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG) / 2)
        slopes = design.data * np.where(self._spreads, own, 1.0)[design.indices]
        slopes *= np.repeat(values / 2, np.diff(design.indptr))
        derivatives = sparse.csr_array((slopes, design.indices, design.indptr), design.shape)
        factors = Factors(values.reshape(*shape, 1), derivatives)
        self._last = points, design, shape, own.tobytes(), factors
        return factors
