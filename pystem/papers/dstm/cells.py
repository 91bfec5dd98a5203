"""A DSTM's cells, and named groups of them: footprints of instruments, or regions of a mean."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array, as_floats
from pystem.data.columns import as_pandas, finite_columns, listing, require_columns
from pystem.data.ecosystem import at_model_coordinates, is_geographic
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.linalg.sparse import Sparse
from pystem.spatial.distance import distances

_CHUNK = 2**20
_SAME_PLACE = 1e-7
# A point more than this many typical spacings from every cell is a mistake.
_FARTHEST = 2.0
Groups = dict[Any, dict[Any, float]]
"""For each group, its cells and their shares, which sum to 1."""


def plain_cells(option: Any, names: Sequence[str], crs: str | None) -> Any:
    """A copy of the `cells` argument, with coordinate columns in place of any geometry."""
    if not is_geographic(option):
        return copy(option)
    if not names:
        return pd.DataFrame(option.drop(columns=option.geometry.name))
    return at_model_coordinates(option.set_geometry(option.representative_point()), names, crs)


@dataclass(frozen=True, eq=False)
class CellTable:
    """`table` is indexed by the cells' names, and holds their covariates. `coords` is (m, d)."""

    table: pd.DataFrame
    coords: Array | None
    coord_names: tuple[str, ...]
    distance: str

    @classmethod
    def of_sites(cls, panel: Panel, distance: str) -> "CellTable":
        """One cell for each site."""
        table = panel.site_table.reindex(panel.sites)
        return cls(table, panel.coords, panel.coord_names, distance)

    @classmethod
    def read(cls, option: Any, names: tuple[str, ...], distance: str) -> "CellTable":
        """A table indexed by name, a list of names, or an (m, d) array of coordinates.

        `names` are those of the sites' coordinates, if they have any.
        """
        if option is None:
            raise InputError(
                "instruments need cells, the places on which the process lives. Pass a table with "
                "a row for each, such as a grid, that has the sites' coordinate columns."
            )
        if isinstance(option := as_pandas(option), pd.DataFrame):
            table = option.reset_index() if option.index.nlevels > 1 else option.copy()
            names = names or tuple(name for name in ("x", "y", "z") if name in table)
        elif np.ndim(option) == 1:
            table, names = pd.DataFrame(index=pd.Index(option)), ()
        else:
            coords = as_floats(option, "cells")
            names = names or ("x", "y", "z")[: coords.shape[-1] if coords.ndim else 0]
            if coords.shape[1:] != (len(names),):
                raise InputError(
                    "cells must be a table indexed by the cells' names, a list of names, or an "
                    f"array with one row of coordinates, like the sites', for each; got shape "
                    f"{coords.shape}."
                )
            table = pd.DataFrame(coords, columns=list(names))
        if not table.index.is_unique or not len(table):
            twice = listing(table.index[table.index.duplicated()].unique())
            raise InputError(
                "cells must list at least one cell, and each under a name of its own."
                + (f" Its index repeats {twice}." if twice else "")
            )
        places = finite_columns(table, names, "the cells' coordinates") if names else None
        return cls(table.rename_axis(table.index.name or "cell"), places, names, distance)

    def __len__(self) -> int:
        return len(self.table.index)

    def positions(self, names: Any, owner: str) -> Array:
        """Where the named cells are. `owner` begins the message about unknown ones."""
        names = pd.Index(names)
        positions: Array = self.table.index.get_indexer(names)
        if (positions < 0).any():
            raise InputError(
                f"{owner} names the cell(s) {listing(names[positions < 0].unique())}, which are "
                f"not in the index of cells. That holds {listing(self.table.index)}."
            )
        return positions

    def groups(self, option: Groups | str, owner: str) -> Groups:
        """Groups as they are given, or one for each value in the column of that name."""
        if isinstance(option, str):
            require_columns(self.table, [option], f"the groups of cells of {owner}")
            members = self.table.groupby(self.table[option], observed=True).groups
            if not members:
                raise InputError(f"{owner} names the column {option!r} of cells, which is blank.")
            return self.groups(read_groups(members, owner), owner)
        return option

    def averages(self, groups: Groups, owner: str) -> Sparse:
        """One row of weights for each group, (len(groups), m)."""
        rows = np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])
        columns = self.positions([cell for group in groups.values() for cell in group], owner)
        shares = [share for group in groups.values() for share in group.values()]
        return sparse.csr_array((shares, (rows, columns)), shape=(len(groups), len(self)))

    def containing(self, points: Array, owner: str) -> Array:
        """The cell nearest to each point, (m, d). One far outside them all is refused."""
        if self.coords is None:
            raise InputError(
                f"{owner} is placed by its coordinates, but the cells have none. Give cells the "
                "coordinate columns, or name each site's cell in footprints."
            )
        nearest, apart = self._nearest(points)
        spacing = self._extent / len(self) ** (1 / self.coords.shape[1])
        if len(self) > 1 and (far := apart > _FARTHEST * spacing).any():
            raise InputError(
                f"{owner} has {far.sum()} point(s) far outside the cells; the first, at "
                f"{points[far.argmax()].tolist()}, is {apart[far.argmax()]:.4g} from the nearest. "
                "Check the order and units of the coordinates, or add cells there."
            )
        return nearest

    def coinciding(self, points: Array) -> Array:
        """The cell that lies at each point, or -1."""
        nearest, apart = self._nearest(points)
        return np.where(apart <= _SAME_PLACE * self._extent, nearest, -1)

    def as_panel(self, panel: Panel, values: Array) -> Panel:
        """A response, (T, m), on the cells, from which a basis can be learned."""
        return replace(
            panel,
            endog=values,
            sites=self.table.index,
            site_name=str(self.table.index.name),
            site_table=self.table,
            coords=self.coords,
            coord_names=self.coord_names,
        )

    @property
    def _extent(self) -> float:
        assert self.coords is not None
        return float(distances(self.coords[:1], self.coords, self.distance).max())

    def _nearest(self, points: Array) -> tuple[Array, Array]:
        assert self.coords is not None
        nearest, apart = np.empty(len(points), int), np.empty(len(points))
        step = max(1, _CHUNK // len(self))
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            between = distances(points[rows], self.coords, self.distance)
            nearest[rows], apart[rows] = between.argmin(axis=1), between.min(axis=1)
        return nearest, apart


def read_groups(option: Any, argument: str) -> Groups | str:
    """The user's groups as plain values; a column's name stays as it is."""
    if isinstance(option, str):
        return option
    if not isinstance(option, Mapping) or not option:
        raise InputError(
            f"{argument} must be the name of a column of cells, or a dict that gives each name its "
            f'cells, as in {{"north": [0, 1, 2]}}; got {type(option).__name__}.'
        )
    return {
        listed([name])[0]: _shares(cells, f"{name!r} in {argument}")
        for name, cells in option.items()
    }


def listed(names: Any) -> list[Any]:
    """One name or several, as a list of plain values."""
    each = names if pd.api.types.is_list_like(names) else [names]
    return [name.tolist() if hasattr(name, "tolist") else name for name in each]


def _shares(cells: Any, owner: str) -> dict[Any, float]:
    weighted = isinstance(cells, pd.Series) and cells.dtype.kind == "f"
    if isinstance(cells, Mapping) or weighted:
        weights = dict(zip(listed(cells.keys()), dict(cells).values(), strict=True))
    else:
        names = listed(cells)
        if any(isinstance(name, bool | list) for name in names):
            raise InputError(
                f"{owner} must list the cells' names. For a mask, use cells.index[mask]."
            )
        weights = dict.fromkeys(names, 1.0)
    values = as_floats(list(weights.values()), f"The weights of {owner}")
    if (values < 0).any() or not values.sum() > 0:
        raise InputError(
            f"{owner} needs at least one cell, and weights that are 0 or more and not all 0."
        )
    shares = zip(weights, (values / values.sum()).tolist(), strict=True)
    return {cell: share for cell, share in shares if share}
