"""Which cells go together, where blocks are cut in space and time at once."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from pystem._arrays import Array
from pystem.solvers.blocks.partition import Blocks, Partition, Search, nearest_by_turns
from pystem.solvers.protocols import Design
from pystem.spatial.distance import unit_vectors

_SIZE, _NEIGHBORS = 128, 128
# Beside the cells that are near in both, a share of the neighbours is found with the time axis
# shrunk, and a share with it stretched: the same places at any time, and the same times anywhere.
_OTHER_SCALES = ((1 / 100, 1 / 4), (10.0, 1 / 4))
_FIRST_REACH = 8
# For each tile of the data, so many points are tried as the centre of a tile in a gap.
_TRIED_CENTRES = 16
_GOLDEN = (5**0.5 - 1) / 2


class CellPartition(Partition):
    """The `Partition` of a `listed_design`. Its sites are cells, with time as a further axis.

    A usual step in time counts as far as the cells of a usual time would lie apart, if they were
    spread evenly. That depends on no parameter, so the likelihood is a smooth function of them.
    """

    def __init__(self, design: Design, option: Blocks) -> None:
        coords = design.points.coords
        times, counts = np.unique(np.unique(coords, axis=0)[:, -1], return_counts=True)
        self._sphere, self._speed = design.distance == "great_circle", 0.0
        if len(times) > 1:
            sides = np.sqrt(12 * np.linalg.eigvalsh(np.cov(self.embedded(coords).T)).clip(0))[::-1]
            # A region that is thinner than the spacing has fewer dimensions.
            spacings = (sides.cumprod() / np.median(counts)) ** (1 / np.arange(1, len(sides) + 1))
            self._speed = float((spacings.max() or 1.0) / np.median(np.diff(times)))
        size, neighbors = option.size or _SIZE, option.neighbors or _NEIGHBORS
        super().__init__(design, replace(option, size=size, neighbors=neighbors))

    def embedded(self, coords: Array) -> Array:
        space = unit_vectors(coords[:, :-1]) if self._sphere else coords[:, :-1]
        return np.column_stack([space, self._speed * coords[:, -1]])

    @cached_property
    def _order(self) -> Array:
        # Any first few of a golden sequence are spread evenly over the sorted cells.
        order = np.argsort(np.arange(len(self)) * _GOLDEN % 1, kind="stable")
        return np.append(self._anchors, order[~np.isin(order, self._anchors)])

    def _new_search(self, sites: int) -> Search:
        scales = [*(_OTHER_SCALES if self._speed else ()), (1.0, 1.0)]
        units = [np.append(np.ones(self._places.shape[1] - 1), scale) for scale, _ in scales]
        trees = [KDTree(self._ordered[:sites] * unit) for unit in units]

        def search(places: Array, allowed: Array, count: int) -> Array:
            found, allowed = np.arange(0), allowed[:sites].copy()
            for tree, unit, (_, share) in zip(trees, units, scales, strict=True):
                wanted = min(int(share * count), count - len(found))
                more = nearest_by_turns(tree, places * unit, allowed, wanted, _FIRST_REACH)
                found, allowed[more] = np.append(found, more), False
            return np.sort(found)

        return search

    @cached_property
    def _centres(self) -> Array:
        """Those of the data's tiles, and more in the gaps, so that a gap is seen from all sides."""
        centres, coords = self._group_centres(), self._design.points.coords
        if len(centres) < 2:
            return centres
        tree = KDTree(centres)
        spacing = np.median(tree.query(centres, 2)[0][:, 1])
        shares = qmc.Halton(coords.shape[1], scramble=False).random(_TRIED_CENTRES * len(centres))
        tried = self.embedded(coords.min(axis=0) + shares * np.ptp(coords, axis=0))
        tried = tried[tree.query(tried)[0] > spacing]
        first = np.unique(tried // (1.5 * spacing), axis=0, return_index=True)[1]
        return np.vstack([centres, tried[np.sort(first)[: len(centres)]]])
