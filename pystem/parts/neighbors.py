"""Which sites border on each other, read from pairs, a square table or polygons."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from scipy.sparse.csgraph import laplacian, shortest_path

from pystem._arrays import Array
from pystem.data.columns import as_pandas, listing, match_labels
from pystem.errors import InputError, require_extra, require_memory, warn
from pystem.io.regions import is_polygons, read_polygons
from pystem.parts.storable import Storable

# Borders that are nearer than this share of the whole map's width are one line, rounded twice.
_SNAP = 1e-7
_FORMS = "a table of pairs of sites, a square table of 0 and 1, or polygons"


@dataclass(frozen=True, repr=False, eq=False)
class Neighbors(Storable, tag="neighbors"):
    """An undirected graph of q nodes.

    Attributes
    ----------
    labels
        A row for each node. One of its columns holds the names of the sites.
    pairs : (borders, 2) of int
        The rows of the two nodes of each border.
    polygons
        For nodes that are polygons: their "geometry" and its "crs", both as text. Else None.
    """

    labels: pd.DataFrame
    pairs: Array
    polygons: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        pairs, count = np.asarray(self.pairs), len(self.labels)
        is_sound = pairs.dtype.kind == "i" and pairs.shape[1:] == (2,)
        if not is_sound or ((pairs < 0) | (pairs >= count)).any():
            raise InputError("The pairs of a graph must be numbers of its nodes.")

    def __repr__(self) -> str:
        return f"<{len(self.labels):,} sites with {len(self.pairs):,} borders>"

    @classmethod
    def read(cls, given: Any) -> "Neighbors":
        """From the argument `neighbors` of a `Graph`."""
        if isinstance(given, Neighbors):
            return given
        if isinstance(given, str | os.PathLike) and not is_polygons(os.fspath(given)):
            raise InputError(f"neighbors must be {_FORMS}; got {given!r}. Read a table first.")
        if is_polygons(given):
            return _from_polygons(read_polygons(given))
        if isinstance(given, Mapping):
            pairs = [(site, other) for site, own in given.items() for other in [site, *own]]
            return _from_pairs(pd.DataFrame(pairs, columns=[0, 1]))
        given = as_pandas(given.toarray() if issparse(given) else given)
        is_table = isinstance(given, pd.DataFrame | np.ndarray | list | tuple) and len(given)
        table = pd.DataFrame(given if is_table else [])
        if table.shape[1] == len(table) + 1 > 2:  # The names are a column, as in a file.
            table = table.set_index(table.columns[0])
        if table.shape[1] == len(table) > 2:
            return _from_square(table)
        if table.shape[1] != 2:
            raise InputError(f"neighbors must be {_FORMS}; got the shape {table.shape}.")
        is_square = table.shape == (2, 2) and set(table.index) == set(table.columns) != {0, 1}
        return _from_square(table) if is_square else _from_pairs(table)

    def nodes_of(self, sites: pd.Index, column: str) -> "Nodes":
        """The nodes' names: the `labels` that are called `column`, or that have the `sites`."""
        names = [column] if column in self.labels else list(self.labels)
        unique = [name for name in names if not self.labels[name].duplicated().any()]
        if not unique:
            raise InputError(
                f"no column of the polygons names each one once; {listing(names)} has repeats. "
                "Merge each site's polygons first, as GeoPandas' dissolve does."
            )
        found = {name: match_labels(sites, self.labels[name]) for name in unique}
        best = max(found, key=lambda name: (found[name] >= 0).sum())
        whole = [name for name in found if name != "" and (found[name] >= 0).all()]
        if any(not np.array_equal(found[name], found[best]) for name in whole):
            raise InputError(
                f"the polygons' columns {listing(whole)} could each name the sites. Call the right "
                f"one {column!r}."
            )
        return Nodes(pd.Index(self.labels[best]), column)

    @cached_property
    def key(self) -> str:
        """Where `Points.columns` keeps the sites' nodes. Equal `labels` give equal nodes."""
        rows = pd.util.hash_pandas_object(self.labels.astype(str)).to_numpy()
        return f"nodes of graph {rows.sum():x}"

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues (q,) and eigenvectors (q, q) of D - W; see `Graph`."""
        values, vectors = np.linalg.eigh(laplacian(self._adjacency()))
        return np.where(values < 1e-10, 0.0, values), vectors

    @cached_property
    def layout(self) -> Array:
        """Coordinates (q, 2) whose distances are about the numbers of borders between the nodes.

        They tell the block solver which sites are near, and enter no covariance.
        """
        steps = shortest_path(self._adjacency(), unweighted=True)
        squares = np.minimum(steps, 2 + steps[np.isfinite(steps)].max()) ** 2
        centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
        values, vectors = np.linalg.eigh(-centred / 2)
        axes = (vectors * np.sqrt(np.maximum(values, 0)))[:, [-1, -min(2, len(values))]]
        # Two sites with the same neighbours would share one place.
        return np.asarray(axes + 0.1 * np.random.default_rng(0).random(axes.shape))

    def _adjacency(self) -> Array:
        count = len(self.labels)
        require_memory(6.0 * count**2, f"A graph of {count:,} sites", "Use a Field in its place.")
        matrix = np.zeros((count, count))
        matrix[tuple(self.pairs.T)] = matrix[tuple(self.pairs.T[::-1])] = 1
        return matrix


@dataclass(frozen=True, eq=False)
class Nodes:
    """The `labels` of a graph's nodes, as the site `column` has them."""

    labels: pd.Index
    column: str

    def numbers(self, sites: Any) -> Array:
        """The node of each of these sites."""
        if ((nodes := match_labels(sites, self.labels)) < 0).any():
            raise InputError(
                f"the graph lacks {self.column} {listing(sites[nodes < 0].unique())}. It has "
                f"{listing(self.labels)}. Pair a site that has no neighbours with itself."
            )
        return nodes.astype(float)


def _from_pairs(table: pd.DataFrame) -> Neighbors:
    """A site beside itself, or beside a blank, is a node without that border."""
    first, second = (table.iloc[:, j].convert_dtypes() for j in (0, 1))
    names = pd.Index(list(first.dropna().unique()))
    others = second[(match_labels(second, names) < 0) & second.notna()].unique()
    names = pd.Index([*names, *others])
    ends = np.column_stack([match_labels(first, names), match_labels(second, names)])
    return _from_ends(names, ends[(ends >= 0).all(axis=1)])


def _from_square(table: pd.DataFrame) -> Neighbors:
    if isinstance(table.index, pd.RangeIndex) and set(table.index) != set(table.columns):
        table = table.set_axis(table.columns)
    names = table.index
    columns = match_labels(table.columns, names) if names.is_unique else np.array([-1])
    if (columns < 0).any() or len(set(columns)) < len(names):
        raise InputError(
            "A square table of neighbors needs each site's name once in its rows and once in its "
            f"columns, but they are {listing(names)} and {listing(table.columns)}."
        )
    if not (is_flag := ((table == 0) | (table == 1)).to_numpy(bool)).all():
        row, column = np.argwhere(~is_flag)[0]
        raise InputError(
            f"A square table of neighbors must hold 0 and 1, but has {table.iloc[row, column]} for "
            f"{listing(names[[row, columns[column]]])}. For weights, pass table > 0."
        )
    rows, others = np.nonzero(table.to_numpy(float))
    return _from_ends(names, np.column_stack([rows, columns[others]]))


def _from_ends(names: pd.Index, ends: Array) -> Neighbors:
    """From ordered pairs of nodes. All of them may be given one way only, but not just some."""
    ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    pairs, first, counts = np.unique(np.sort(ends), axis=0, return_index=True, return_counts=True)
    if (single := counts == 1).any():
        one, other = names[ends[first[single][0]]].tolist()
        words = f"{one!r} has the neighbour {other!r}, but {other!r} does not have {one!r}"
        if not single.all():
            raise InputError(
                f"In neighbors, {words} ({single.sum():,} pair(s) in all are given one way only). "
                "Give every pair both ways, or drop it."
            )
        warn(f"Every pair of neighbors is given one way only: {words}. They count both ways.")
    return Neighbors(pd.DataFrame({"label": names.to_numpy()}), pairs.astype(np.int64))


def _from_polygons(layer: Any) -> Neighbors:
    """Polygons are neighbours if they share a point. Any of their columns may name the sites."""
    shapely = require_extra("shapely", "geo")
    shapes = shapely.make_valid(layer.geometry.to_numpy())
    snap = _SNAP * np.ptp(layer.total_bounds.reshape(2, 2), axis=0).max()
    ends = shapely.STRtree(shapes).query(shapes, "dwithin", snap).T
    labels = pd.DataFrame(layer.drop(columns=layer.active_geometry_name)).rename(columns=str)
    labels = labels[[name for name, column in labels.items() if column.dtype.kind in "iufO"]]
    # The name "" marks the rows' numbers, which serve only if no column does.
    index = layer.index.name or ("" if isinstance(layer.index, pd.RangeIndex) else "index")
    if index not in labels and layer.index.nlevels == 1:
        labels = labels.assign(**{str(index): layer.index})
    crs = layer.crs.to_string() if layer.crs and not layer.crs.is_engineering else ""
    text = shapely.to_wkt(layer.geometry.to_numpy(), rounding_precision=-1)
    polygons = pd.DataFrame({"geometry": text, "crs": crs})
    pairs = ends[ends[:, 0] < ends[:, 1]].astype(np.int64)
    return Neighbors(labels.reset_index(drop=True), pairs, polygons)
