"""The penalised coefficients of a formula's `s(...)`, as a permanent part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.data.smooths import SmoothTerm
from pystem.parts.catalogue import Needs, Setting, coded_key
from pystem.parts.memories import PERMANENT
from pystem.parts.patterns import Levels
from pystem.parts.process import Knots, Placement, Points, Process
from pystem.parts.scaled import Rewired
from pystem.parts.separable import Reach, Separable, Variances


@dataclass(frozen=True, repr=False)
class Smooth:
    """What a smooth adds to its straight line. Each of its curves has a ``var``."""

    key: str
    term: SmoothTerm
    responses: Sequence[str] | None = None
    source = None

    def __repr__(self) -> str:
        return self.term.call.text

    @property
    def needs(self) -> Needs:
        return Needs(coded=(self.term,))

    @property
    def words(self) -> str:
        call, period = self.term.call, self.term.spline.period
        words = f"a penalised smooth of {call.x}"
        words += "" if period is None else f" with the period {period:g}"
        return words if call.by is None else f"{words}, by {call.by}"

    def process(self, name: str, setting: Setting) -> Process:
        response = setting.responses.index(self.responses[0]) if self.responses else 0
        keys = [coded_key(name, j) for j in range(len(self.term.names))]
        square = sum(np.nanmean(setting.points.columns[key] ** 2) for key in keys[:-1])
        start = setting.share * setting.variances[response] / (square if square > 0 else 1.0)
        variances = Variances(np.full(len(self.term.levels), start), self.term.levels)
        inner = Separable(name, variances, Levels(_no_codes), PERMANENT, Reach((response,)))
        return RidgeColumns(inner, keys, len(self.term.levels), response)


class RidgeColumns(Rewired):
    """Z u, with independent coefficients u for each of some `levels`, and a variance for each.

    The points' columns `keys` hold Z, and then each point's level. Only one `response` has it.
    """

    def __init__(self, inner: Process, keys: Sequence[str], levels: int, response: int) -> None:
        super().__init__(inner)
        self._keys, self._response, size = keys, response, len(keys) - 1
        numbers = np.arange(levels * size)
        self._knots = Knots(numbers[:, None].astype(float), numbers // size)

    def place(self, points: Points) -> Placement:
        columns = np.stack(np.broadcast_arrays(*(points.columns[key] for key in self._keys)), -1)
        columns, size = np.nan_to_num(columns), len(self._keys) - 1
        reached = (points.response == self._response)[:, None]
        knot = np.where(reached, size * columns[..., -1:].astype(int) + np.arange(size), -1)
        return Placement(self._knots, knot, reached.astype(float), columns[..., :-1])


def _no_codes(points: Points) -> Array:
    return np.zeros(len(points))
