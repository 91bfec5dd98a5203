"""Which sites go together: blocks for the likelihood, and tiles for predictions.

Points at one place, such as its responses or instruments, are one site here and stay together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pystem._arrays import Array, as_count
from pystem.errors import InputError
from pystem.solvers.protocols import Design
from pystem.spatial.distance import unit_vectors

_GROWTH = 8
# By default a block has so many series, or more if it would then have fewer cells than this.
_SERIES, _CELLS = 40, 300
# A process with so few independent knots is common to all sites.
_COMMON = 8
# One neighbour in so many may be an anchor, if its squared weight is this many times the mean.
_ANCHORED, _HEAVY = 10, 2.0
# Tiles are blended where their distances differ by less than this share, and at most so many.
_BLEND, _MOST_BLENDED = 0.2, 5

Search = Callable[[Array, Array, int], Array]
"""Takes places, flags for the sites that are allowed, and a count; gives those sites' numbers."""


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """The block solver's settings, for ``SpaceTimeModel(solver=)``.

    The sites are split into blocks, and each block's data are taken given those of its nearest
    earlier sites only. Time is exact. Larger numbers come nearer to the exact likelihood, and the
    work for each site grows with about ``(size + neighbors)**3 / size``.

    Parameters
    ----------
    size : int, optional
        The most sites in a block. By default 40; fewer with several responses, and more where a
        site has few observations, as in a survey.
    neighbors : int, optional
        The number of earlier sites that a block is given. It has the same default.
    unit : {"site", "cell"}
        With "cell", the blocks are cut in space and time together, and `size` and `neighbors` count
        observed cells: 128 each by default. That suits an image, a sensor on a van or a field that
        moves, but not a network of stations.
    """

    size: int | None = None
    neighbors: int | None = None
    unit: str = "site"

    def __post_init__(self) -> None:
        for name in ("size", "neighbors"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_count(value, f"The {name} of Blocks"))
        if not isinstance(self.unit, str) or self.unit not in ("site", "cell"):
            raise InputError(f'The unit of Blocks must be "site" or "cell"; got {self.unit!r:.60}.')

    def __repr__(self) -> str:
        unit = "" if self.unit == "site" else f", unit={self.unit!r}"
        return f"Blocks(size={self.size}, neighbors={self.neighbors}{unit})"


class SiteBlock(NamedTuple):
    """A term of the likelihood: the points of its `members`, given those of its `neighbors`."""

    neighbors: Array
    members: Array
    level: int

    @property
    def points(self) -> Array:
        """The neighbours, and then the members."""
        return np.concatenate([self.neighbors, self.members])


class Partition:
    """The sites that have data, numbered from a coarse cover of the region to the finest detail.

    The anchors come first, and are among every block's neighbours. They say the most about the
    `common` processes, as the highest stations do about a slope on altitude that varies in time.
    """

    def __init__(self, design: Design, option: Blocks) -> None:
        self._sphere = design.distance == "great_circle"
        self._everywhere = self.embedded(design.points.coords)
        self._seen = seen = np.flatnonzero(design.observed.any(axis=0))
        places, site = np.unique(self._everywhere[seen], axis=0, return_inverse=True)
        usual = round(len(places) * max(_SERIES / len(seen), _CELLS / design.observed.sum()))
        self.size, self.neighbors = option.size or usual, option.neighbors or usual
        self._ends = [min(self.size + self.neighbors, len(places))]
        while self._ends[-1] < len(places):
            self._ends.append(min(_GROWTH * self._ends[-1], len(places)))
        self._places, self._site, self._design = places, site.ravel(), design
        self._searches: dict[int, Search] = {}
        self._tiles: dict[int, Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_searches": {}}

    @cached_property
    def common(self) -> dict[str, Array]:
        """For each process that all sites share, each site's sum of its cells' squared weights."""
        design, found = self._design, {}
        for process in design.processes:
            knots, _, weight, *_ = process.place(design.points)
            if process.independent and len(knots) <= _COMMON:
                squares = np.where(design.observed, np.vecdot(weight, weight), 0).sum(axis=0)
                found[process.name] = np.bincount(self._site, squares[self._seen])
        return found

    @cached_property
    def _anchors(self) -> Array:
        shares = [squares / squares.mean() for squares in self.common.values() if squares.any()]
        heaviness = np.max([np.zeros(len(self)), *shares], axis=0)
        heaviest = np.argsort(-heaviness, kind="stable")[: self.neighbors // _ANCHORED]
        return np.asarray(heaviest[heaviness[heaviest] > _HEAVY])

    def embedded(self, coords: Array) -> Array:
        """The places in a space whose Euclidean distance orders them as the design's does."""
        return unit_vectors(coords) if self._sphere else coords

    def __len__(self) -> int:
        return len(self._places)

    @cached_property
    def _order(self) -> Array:
        order = _maximin(self._places, self._ends[max(0, len(self._ends) - 2)])
        return np.append(self._anchors, order[~np.isin(order, self._anchors)])

    @cached_property
    def _ordered(self) -> Array:
        return np.asarray(self._places[self._order])

    @cached_property
    def _points(self) -> list[Array]:
        rank = np.argsort(self._order)[self._site]
        return np.split(self._seen[np.argsort(rank, kind="stable")], np.bincount(rank).cumsum())

    @property
    def typical(self) -> Array:
        """The points of a sample of sites that is as large as a block with its neighbours."""
        sites = np.linspace(0, len(self) - 1, self._ends[0]).round()
        return np.asarray(self._seen[np.isin(self._site, sites)])

    def points(self, sites: Array) -> Array:
        """The points at these sites."""
        return np.concatenate([self._seen[:0], *(self._points[site] for site in sites)])

    @cached_property
    def blocks(self) -> list[SiteBlock]:
        """The likelihood's terms. A point without data is a member of its nearest site's block."""
        places, owner = self._ordered, np.zeros(len(self), int)
        found = [(np.arange(0), np.arange(self._ends[0]), 0)]
        anchors, earlier = np.arange(len(self._anchors)), np.arange(len(self)) < self._ends[0]
        earlier[anchors] = False
        for level, (start, stop) in enumerate(zip(self._ends, self._ends[1:], strict=False), 1):
            for members in _compact(np.arange(start, stop), places, self.size):
                near = self._search(stop)(places[members], earlier, self.neighbors - len(anchors))
                owner[members], earlier[members] = len(found), True
                found.append((np.append(anchors, near), members, level))
        empty = np.setdiff1d(np.arange(len(self._everywhere)), self._seen)
        adopted = owner[KDTree(places).query(self._everywhere[empty])[1]]
        return [
            SiteBlock(
                self.points(near), np.union1d(self.points(members), empty[adopted == i]), level
            )
            for i, (near, members, level) in enumerate(found)
        ]

    def cover(self, count: int) -> Array:
        """The points of so many sites that are spread over the region, and of the anchors."""
        first = _maximin(self._ordered, min(count, len(self)))[:count]
        return self.points(np.union1d(first, np.arange(len(self._anchors))))

    def around(self, coords: Array, count: int) -> Array:
        """The points of about `count` sites near these places, and of coarser ones around them."""
        places = self.embedded(coords)
        return self._with_coarse(self._search(len(self))(places, np.ones(len(self), bool), count))

    def tile(self, number: int) -> Array:
        """The points that predict the places nearest to one of the tiles' centres."""
        if len(self._centres) == 1:
            return self.points(np.arange(len(self)))
        if number not in self._tiles:
            others = self._owners != number
            members = np.flatnonzero(~others)
            places = np.vstack([self._centres[number], self._ordered[members]])
            halo = self._search(len(self))(places, others, self.neighbors)
            self._tiles[number] = self._with_coarse(np.union1d(members, halo))
        return self._tiles[number]

    def shares(self, coords: Array) -> tuple[Array, Array]:
        """The tiles (m, j) that predict these places, nearest first, and their weights (m, j).

        The weights are continuous in space, so a map has no seams.
        """
        count = min(_MOST_BLENDED, len(self._centres))
        apart, tiles = KDTree(self._centres).query(self.embedded(coords), range(1, count + 1))
        behind, reach = apart - apart[:, :1], _BLEND * apart[:, :2].mean(axis=1, keepdims=True)
        if count < len(self._centres):  # A tile's weight is 0 before another takes its place.
            reach = np.minimum(reach, behind[:, -1:])
        weights = np.maximum(1 - behind / np.maximum(reach, 1e-300), 0) ** 2
        return tiles, weights / weights.sum(axis=1, keepdims=True)

    def _search(self, sites: int) -> Search:
        """The search for neighbours among so many of the first sites."""
        if sites not in self._searches:
            self._searches[sites] = self._new_search(sites)
        return self._searches[sites]

    def _new_search(self, sites: int) -> Search:
        return partial(nearest_by_turns, KDTree(self._ordered[:sites]))

    @cached_property
    def _centres(self) -> Array:
        return self._group_centres()

    def _group_centres(self) -> Array:
        size = self.size if len(self._ends) > 1 else len(self)
        groups = _compact(np.arange(len(self)), self._ordered, size)
        return np.array([self._ordered[group].mean(axis=0) for group in groups])

    @cached_property
    def _owners(self) -> Array:
        """Each site's nearest centre."""
        return np.asarray(KDTree(self._centres).query(self._ordered)[1])

    def _with_coarse(self, sites: Array) -> Array:
        """The points of these sites, the first few of all, and each level's nearest; in order."""
        wanted = np.zeros(len(self), bool)
        wanted[sites] = wanted[: len(self._anchors) + self.neighbors // 4] = True
        for end in self._ends[:-1]:
            wanted[self._search(end)(self._ordered[sites], ~wanted, self.neighbors // 10)] = True
        return self.points(np.flatnonzero(wanted))


def _maximin(places: Array, count: int) -> Array:
    """An order in which each of the first `count` places is the farthest from those before it."""
    tree, gaps = KDTree(places), np.full(len(places), np.inf)
    order = [int(tree.query(places.mean(axis=0))[1])]
    while len(order) < count:
        last = order[-1]
        near = np.asarray(tree.query_ball_point(places[last], gaps[last], return_sorted=False))
        gaps[near] = np.minimum(gaps[near], np.linalg.norm(places[near] - places[last], axis=1))
        gaps[last] = -1
        order.append(int(gaps.argmax()))
    return np.append(order, np.setdiff1d(np.arange(len(places)), order))


def _compact(sites: Array, places: Array, size: int) -> Iterator[Array]:
    """The fewest groups of at most `size` sites, by cuts across the widest axis."""
    if (groups := -(-len(sites) // size)) == 1:
        yield sites
        return
    along = places[sites, np.ptp(places[sites], axis=0).argmax()]
    cut = len(sites) * (groups // 2) // groups
    for side in np.split(sites[np.argsort(along, kind="stable")], [cut]):
        yield from _compact(side, places, size)


def nearest_by_turns(
    tree: KDTree, places: Array, allowed: Array, count: int, first: int | None = None
) -> Array:
    """`count` of the tree's allowed sites: each place's nearest, then its second, and so on.

    Taking turns serves a lone place as well as those in a cluster. By default every place looks far
    enough to take part. It is much quicker if each looks at its `first` few sites, and further only
    while too few are found; a place amid sites that are not allowed then has no turn.
    """
    reach, least = first or 2 * count + len(places), 0 if first else min(count, 3)
    while True:
        reach = min(reach, tree.n)
        apart, sites = tree.query(places, range(1, max(1, reach) + 1))
        usable = allowed[sites]
        turns = np.cumsum(usable, axis=1)
        found = sites[usable][np.lexsort((apart[usable], turns[usable]))]
        found = found[np.sort(np.unique(found, return_index=True)[1])]
        if reach == tree.n or (len(found) >= count and turns[:, -1].min() >= least):
            return np.sort(found[:count])
        reach = 2 * reach + (0 if first else len(places))
