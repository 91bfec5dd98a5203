"""The second step of an aggregate: the places' figures become those of regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.errors import InputError
from pystem.io.regions import Regions, cell_areas, is_polygons
from pystem.predict.aggregate_times import Periods
from pystem.predict.histories import Histories

# Small regions are drawn together up to this many places, which costs less than a call for each.
_PACKED = 128


class Piece(NamedTuple):
    """Consecutive rows of a result, and the places that are drawn together for them."""

    rows: slice
    places: Array


@dataclass(frozen=True, eq=False)
class Combination:
    """Weighted sums of m places' figures in P periods, for the r regions that `labels` identify.

    Attributes
    ----------
    shares : (r, m) sparse
    weights : (P, m)
        0 where a place has no time in a period.
    divisors : (P, r)
        What turns a sum into a mean; 1 for totals.
    covered : (P, r)
        The number of a period's times at which a region has a place.
    """

    labels: pd.DataFrame
    shares: Any
    weights: Array
    divisors: Array
    covered: Array

    @classmethod
    def of(
        cls,
        histories: Histories,
        periods: Periods,
        regions: Any,
        weights: Any,
        total: bool,
        crs: Any,
        grid: Any,
        additive: bool,
    ) -> "Combination":
        """From the arguments of `aggregate`. `crs` and `grid` are as in `Regions.of`.

        A place that has only some of its region's times counts by their share, as the addresses of
        a person who moves do. An `additive` figure, such as a sum over time, holds that already.
        """
        places = histories.places
        coords = histories.panel.coords if places is None else places.coords
        labels, shares = _regions(histories, regions, coords, crs, grid)
        counts = periods.counts(histories.absent, len(histories))
        if weights is not None:
            factors = _weights(histories, periods, weights, shares.sum(axis=0) > 0)
        else:
            factors = np.ones(1) if total or coords is None else cell_areas(coords, crs, grid)
        if histories.absent is None:
            factors = np.broadcast_to(factors, counts.shape)
            sums, unit = np.array([shares @ row for row in factors]), np.ones(1)
            covered = np.diff(periods.bounds)[:, None] * (shares.sum(axis=1) > 0)
        else:
            empty_times = np.array([shares @ row == 0 for row in ~histories.absent])
            covered = periods.counts(empty_times, len(labels))
            sums = np.array([shares @ row for row in factors * counts])
            factors = factors * (counts > 0 if additive else counts)
            sums, unit = (
                (sums / covered.clip(1), np.ones(1)) if additive else (sums, covered.clip(1))
            )
        present = covered > 0
        if not total and (empty := (present & (sums == 0)).any(axis=0)).any():
            where = f" in {listing(labels.iloc[empty, 0])}" if labels.shape[1] else ""
            raise InputError(
                f"The weights {weights!r} are all 0{where}, so there is no weighted mean. Leave "
                "out such regions, or the weights."
            )
        return cls(labels, shares, factors, np.where(total | ~present, unit, sums), covered)

    def pieces(self, wider: int = 1) -> Iterator[Piece]:
        """Each region with its places, or several small ones; `wider` times as many as usual."""
        bounds, start = self.shares.indptr, 0
        while start < len(self.labels):
            stop = max(
                start + 1, int(bounds.searchsorted(bounds[start] + wider * _PACKED, "right")) - 1
            )
            places = np.unique(self.shares.indices[bounds[start] : bounds[stop]])
            yield Piece(slice(start, stop), places)
            start = stop

    def combine(self, piece: Piece, figures: Array) -> Array:
        """The figures (count, P, places) of a piece's places as those of its regions."""
        shares = self.shares[piece.rows][:, piece.places].toarray()
        sums = (figures * self.weights[:, piece.places]) @ shares.T
        return np.asarray(sums / self.divisors[:, piece.rows])


def _regions(
    histories: Histories, regions: Any, coords: Array | None, crs: Any, grid: Any
) -> tuple[pd.DataFrame, Any]:
    """The regions' labels, and the share of each place in each."""
    table, named = histories.table, regions if isinstance(regions, str) else None
    if named == "all":
        return pd.DataFrame(index=range(1)), sparse.csr_array(np.ones((1, len(histories))))
    if named is not None and named in table:
        codes, levels = pd.factorize(table[named].iloc[histories.rows[0]], sort=True)
        if not len(levels):
            raise InputError(f"The column {named!r} is empty, so no place lies in any region.")
        inside = np.flatnonzero(codes >= 0)
        entries = np.ones(len(inside)), (codes[inside], inside)
        return pd.DataFrame({named: levels}), sparse.csr_array(entries, (len(levels), len(codes)))
    if coords is None or not is_polygons(regions):
        raise InputError(
            'regions must be None, "all", polygons, or one of the columns of newdata, '
            f"{listing(table.columns)}; got {regions!r:.60}."
        )
    found = Regions.of(regions, coords, crs, grid)
    return found.labels, found.shares


def _weights(histories: Histories, periods: Periods, name: Any, used: Array) -> Array:
    """Each place's weight, (1, m); or from a long table its mean in each period, (P, m)."""
    table, rows = histories.table, histories.rows
    if not (isinstance(name, str) and name in table):
        raise InputError(
            f"weights must be one of the columns of newdata, {listing(table.columns)}; got "
            f"{name!r:.60}."
        )
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    values = np.where(used, values[rows], 0.0)
    for flags, fault, remedy in (
        (~np.isfinite(values), "absent or not a number", "Use 0 where a place is not to count."),
        (values < 0, "negative", "If that is a code for no data, replace it with 0."),
    ):
        if len(bad := np.unique(rows[flags])):
            raise InputError(
                f"The weight {name!r} is {fault} in {len(bad):,} row(s) of newdata; row "
                f"{table.index[bad[0]]} has {table[name].iloc[bad[0]]}. {remedy}"
            )
    if len(rows) == 1:
        return values
    if histories.absent is not None:
        values[histories.absent] = 0
    counts = periods.counts(histories.absent, len(histories))
    return np.asarray(np.add.reduceat(values, periods.bounds[:-1], axis=0) / counts.clip(1))
