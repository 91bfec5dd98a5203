"""The instruments behind a field's sites, each with its own offset and error variance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.checks import check_full_rank
from pystem.data.columns import listing, match_labels
from pystem.data.panel import Panel
from pystem.errors import InputError


@dataclass(frozen=True, eq=False)
class Sources:
    """The sources' `names`, with the reference first, and the position in them `of_site`, (n,)."""

    names: pd.Index
    of_site: Array
    column: str | None = None

    @classmethod
    def read(cls, panel: Panel, column: str | None, reference: Any, is_point: Array) -> "Sources":
        """From a column of the sites. By default the reference is the source with most points."""
        if column is None:
            if reference is not None:
                raise InputError("reference names one of the sources, so it needs source too.")
            return cls(pd.Index(["all"]), np.zeros(len(panel.sites), int))
        labels = panel.sites if column == panel.site_name else panel.site_table.get(column)
        if labels is None or pd.isna(labels).any():
            raise InputError(
                f"source must give each site one source, but the column {column!r} is absent, "
                "blank for a site, or changes within a site. Two instruments at one place need "
                "two site names."
            )
        codes, names = pd.factorize(np.asarray(labels), sort=True)
        if reference is None:
            reference = names[np.bincount(codes, is_point).argmax()]
        if (first := match_labels([reference], names)[0]) < 0:
            raise InputError(f"reference must be one of {listing(names)}; got {reference!r}.")
        ordered = pd.Index([names[first], *np.delete(names, first)])
        return cls(ordered, ordered.get_indexer(names)[codes], column)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def indicators(self) -> Array:
        """1 where a site belongs to a source, (n, sources)."""
        return np.asarray(np.eye(len(self))[self.of_site])

    def by_site(self, values: Array | float) -> Array:
        """One value for each source, or one for all, as one for each site."""
        return np.asarray(np.broadcast_to(values, len(self))[self.of_site])

    def of_rows(self, table: pd.DataFrame) -> Array:
        """The source of each row of new data: the reference, unless a column says otherwise."""
        if self.column is None or self.column not in table.columns:
            return np.zeros(len(table), int)
        labels = table[self.column]
        positions = match_labels(labels, self.names)
        if (unknown := (positions < 0) & labels.notna().to_numpy()).any():
            raise InputError(
                f"newdata has the source {listing(labels[unknown].unique())}, but the model's are "
                f"{listing(self.names)}. Drop the column {self.column!r} to get the first of them."
            )
        return np.maximum(positions, 0)

    def require_distinct_from_covariates(self, panel: Panel, free: Array) -> None:
        """Refuse the offsets flagged in `free` if the regression holds them already."""
        seen = ~np.isnan(panel.endog).all(axis=0) @ self.indicators > 0
        if not (seen.all() and free.any()):
            return
        columns = np.broadcast_to(self.indicators[:, free], (*panel.endog.shape, free.sum()))
        names = (*panel.exog_names, *(f"offset.{name}" for name in self.names[free]))
        check_full_rank(replace(panel, exog=np.dstack([panel.exog, columns]), exog_names=names))
