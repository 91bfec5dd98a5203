"""How each site sees the cells: H, from a design matrix or from instruments described by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.linalg.sparse import Sparse, incidence, spread_over_time
from pystem.specifications.dstm.cells import Cells
from pystem.specifications.dstm.groups import Groups
from pystem.specifications.dstm.instruments import Instrument, is_reference
from pystem.specifications.dstm.tracks import visited_cells


@dataclass(frozen=True, eq=False)
class Sensors:
    """H, and the instrument behind each site, if there are any.

    Attributes
    ----------
    weights : sparse (n, m), or (T n, m) if they vary in time
    owners : (n,) or None
        Each site's position in `instruments`.
    located : (T, n) or None
        Where sites move, flags for the times at which their position is known.
    """

    weights: Sparse
    shape: tuple[int, int]
    instruments: Mapping[str, Instrument] = field(default_factory=dict)
    owners: Array | None = None
    located: Array | None = None

    @classmethod
    def of_design(cls, design: Any, cells: Cells, panel: Panel) -> "Sensors":
        """A user's H, (n, m) or (T, n, m); the identity for None."""
        times, sites = panel.endog.shape
        if design is None:
            return cls(sparse.eye_array(sites, format="csr"), (times, sites))
        if design.ndim not in (2, 3) or design.shape[-2:] != (sites, len(cells)):
            raise InputError(
                f"design must have a row for each site and a column for each cell: shape "
                f"{(sites, len(cells))}, or {(times, sites, len(cells))}; got {design.shape}."
            )
        return cls(sparse.csr_array(design.reshape(-1, len(cells))), (times, sites))

    @classmethod
    def of_instruments(cls, instruments: Any, cells: Cells, panel: Panel) -> "Sensors":
        """H from the instruments' points, tracks and groups of cells."""
        check_instruments(instruments)
        instruments = dict(instruments)
        footprints = footprints_of(instruments, cells)
        listed = {name: footprints.get(name, one.sites) for name, one in instruments.items()}
        owners = _owners(listed, panel)
        times, sites = shape = panel.endog.shape
        fixed, visited = [], np.full(shape, -1)
        for number, (name, instrument) in enumerate(instruments.items()):
            own = np.flatnonzero(owners == number)
            if instrument.track is None:
                fixed.append(_fixed_weights(name, footprints.get(name), own, cells, panel))
            else:
                visited[:, own] = visited_cells(name, instrument.track, own, cells, panel)
        weights = sum(fixed, sparse.csr_array((sites, len(cells))))
        if len(fixed) == len(instruments):
            return cls(weights, (times, sites), instruments, owners)
        stacked = _repeated(weights, times) + incidence(visited.ravel(), len(cells))
        located = np.diff(stacked.indptr).reshape(shape) > 0
        return cls(stacked, (times, sites), instruments, owners, located)

    @property
    def varies(self) -> bool:
        """Whether the weights differ from time to time."""
        return bool(self.weights.shape[0] != self.shape[1])

    @cached_property
    def windows(self) -> Array:
        """The number of times that each site averages, (n,)."""
        return self.by_site([one.window for one in self.instruments.values()], 1)

    @cached_property
    def is_reference(self) -> Array:
        """Flags the sites whose offset and gain are known, (n,)."""
        return self.by_site([is_reference(one) for one in self.instruments.values()], True)

    @cached_property
    def over_time(self) -> Sparse:
        """All times' weights along a diagonal, (T n, T m)."""
        stacked = self.weights if self.varies else _repeated(self.weights, self.shape[0])
        return spread_over_time(stacked, self.shape[0])

    @cached_property
    def covers(self) -> Sparse:
        """`over_time` with 1 in place of each weight."""
        return (self.over_time != 0).astype(float)

    def by_site(self, values: Any, default: Any) -> Array:
        """One value for each instrument as one for each site; `default` without instruments."""
        if self.owners is None:
            return np.full(self.shape[1], default)
        result: Array = np.asarray(values)[self.owners]
        return result

    def seen(self, values: Array) -> Array:
        """H times values on the cells, (m, ...): (n, ...), or (T, n, ...) if H varies."""
        result: Array = self.weights @ values
        return result.reshape(*self.shape, *values.shape[1:]) if self.varies else result

    def on_cells(self, values: Array) -> Array:
        """The mean of the readings, (T, n), that cover each cell: (T, m), NaN where none does."""
        covers, observed = self.covers.T, ~np.isnan(values.ravel())
        with np.errstate(invalid="ignore"):
            means = covers @ np.where(observed, values.ravel(), 0.0) / (covers @ observed)
        return np.reshape(means, (len(values), -1))

    def share_cells(self, observed: Array | None = None) -> bool:
        """Whether two sites see one cell at the same time, among the `observed` (T, n) if given."""
        covers = self.weights != 0 if observed is None and not self.varies else self.covers
        counted = np.ones(covers.shape[0]) if observed is None else observed.ravel() * 1.0
        return bool((covers.T @ counted > 1).any())


def _repeated(weights: Sparse, times: int) -> Sparse:
    return weights[np.tile(np.arange(weights.shape[0]), times)]


def footprints_of(instruments: Mapping[str, Instrument], cells: Cells) -> dict[str, Groups]:
    """The cells of each site, for the instruments that have footprints."""
    return {
        name: cells.groups(one.footprints, f"Instrument {name!r}")
        for name, one in instruments.items()
        if one.footprints is not None
    }


def check_instruments(instruments: Any) -> None:
    """Refuse anything but a dict of named instruments with a reference among them."""
    described = isinstance(instruments, Mapping) and all(
        isinstance(name, str) and isinstance(one, Instrument) for name, one in instruments.items()
    )
    if not described or not instruments:
        raise InputError(
            'instruments must be a dict such as {"ground": pystem.Instrument(...), ...}; '
            f"got {instruments!r}."
        )
    if not any(is_reference(one) for one in instruments.values()):
        raise InputError(
            "No instrument is a reference, so the level or the scale of the process cannot be told "
            "from the offsets and gains. Give one of them a known offset and gain, such as 0 and 1."
        )


def _owners(listed: Mapping[str, Any], panel: Panel) -> Array:
    """Each site's position among the instruments, of which `listed` has the sites' names."""
    owners, names = np.full(len(panel.sites), -1), list(listed)
    for number, (name, sites) in enumerate(listed.items()):
        if sites is None:
            raise InputError(
                f"Instrument {name!r} has no sites. Give it sites or footprints, or give "
                "from_formula the column that names each row's instrument, as source=."
            )
        own = panel.sites.isin(list(sites))
        if not own.any():
            raise InputError(
                f"None of the sites of instrument {name!r} is in the data, whose sites are "
                f"{listing(panel.sites)}."
            )
        if (taken := own & (owners >= 0)).any():
            raise InputError(
                f"The site(s) {listing(panel.sites[taken])} belong to both {name!r} and "
                f"{names[owners[taken][0]]!r}. Give each instrument's sites names of their own."
            )
        owners[own] = number
    if (owners < 0).any():
        raise InputError(
            f"The site(s) {listing(panel.sites[owners < 0])} belong to no instrument. Add them to "
            "one, or drop their data."
        )
    return owners


def _fixed_weights(
    name: str, footprints: Groups | None, sites: Array, cells: Cells, panel: Panel
) -> Sparse:
    """The rows of H, (n, m), for one instrument's sites; the others' are empty."""
    owner, labels = f"Instrument {name!r}", panel.sites[sites]
    if footprints is not None:
        averages = cells.averages({label: footprints[label] for label in labels}, owner)
        return incidence(sites, len(panel.sites)).T.tocsr() @ averages
    picked = np.full(len(panel.sites), -1)
    if panel.coords is not None and cells.coords is not None:
        picked[sites] = cells.containing(panel.coords[sites], owner)
    else:
        picked[sites] = cells.positions(labels, f"{owner}, without coordinates to go by,")
    return incidence(picked, len(cells))
