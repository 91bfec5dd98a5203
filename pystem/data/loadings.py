"""How the latent series load on the sites, and on any other place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystem._arrays import Array, as_floats
from pystem.data.columns import finite_columns
from pystem.data.formula import FormulaDesign
from pystem.data.inputs import caller_names
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.errors import InputError
from pystem.spatial.basis import EOF, FittedBasis, Polynomial, fit_basis


@dataclass(frozen=True, eq=False)
class Loadings:
    """The (n, p) `matrix` of the sites, the series' `names`, and the `rule` behind them, if any."""

    matrix: Array
    names: tuple[str, ...]
    rule: FormulaDesign | FittedBasis | None = None

    @property
    def eofs(self) -> FittedBasis | None:
        """The rule, if it is a basis of EOFs."""
        rule = self.rule
        return rule if isinstance(rule, FittedBasis) and rule.site_means is not None else None

    def at(self, places: Places, panel: Panel) -> Array:
        """The loadings of new places, (m, p)."""
        if isinstance(self.rule, FittedBasis):
            return places.average(self.rule.at, self.rule.distance)
        if self.rule is not None:
            finite = self.rule.matrix(places.table)
            return _finite(finite, self.rule, places.table.index, "row")
        if set(self.names) <= set(places.table.columns):
            return finite_columns(places.table, self.names, "the loadings")
        if (self.matrix == self.matrix[0]).all():
            return np.broadcast_to(self.matrix[0], (len(places), len(self.names)))
        separation, nearest = KDTree(panel.coords).query(places.coords)
        if separation.any():
            raise InputError(
                "The loadings were given as an array, which says nothing about new places. Add "
                f"their loadings to newdata as the columns {list(self.names)}, or build the model "
                "with a formula or pystem.EOF(p) as loadings."
            )
        result: Array = self.matrix[nearest]
        return result

    def widened(self, panel: Panel, wider: Panel) -> "Loadings":
        """These loadings of `panel`, with rows for the further sites that `wider` has."""
        old, rule = panel.sites.get_indexer(wider.sites), self.rule
        new, matrix = old < 0, self.matrix[old]
        coords = np.empty((len(old), 0)) if wider.coords is None else wider.coords
        matrix[new] = self.at(Places(wider.site_table[new], coords[new]), panel)
        if isinstance(rule, FittedBasis) and rule.site_means is not None:
            means = rule.site_means[old]
            means[new] = rule.means_at(coords[new])
            flags = new if rule.interpolated is None else new | rule.interpolated[old]
            rule = replace(rule, matrix=matrix, coords=coords, site_means=means, interpolated=flags)
        return Loadings(matrix, self.names, rule)


def resolve_loadings(option: Any, panel: Panel, distance: str, name: str = "loadings") -> Loadings:
    """Interpret None (one common factor), a formula, a basis or an (n, p) array."""
    if isinstance(option, Loadings):
        return option
    if option is None:
        return Loadings(np.ones((len(panel.sites), 1)), ("factor",))
    if isinstance(option, EOF | Polynomial):
        basis = fit_basis(option, panel.endog, panel.coords, distance)
        prefix = "eof" if isinstance(option, EOF) else "poly"
        return Loadings(basis.matrix, _numbered(prefix, basis.matrix), basis)
    loadings = (
        _from_formula(option, panel) if isinstance(option, str) else _given(option, panel, name)
    )
    norms = np.linalg.norm(loadings.matrix, axis=0)
    if not len(norms) or not norms.all():
        raise InputError(f"{name} needs at least one column, and none that is all zeros.")
    return loadings


def _from_formula(formula: str, panel: Panel) -> Loadings:
    table = panel.site_table
    try:
        design = FormulaDesign(formula, table, caller_names())
    except InputError as error:
        raise InputError(
            f"The loadings formula may use only columns that are constant within each site. {error}"
        ) from None
    design.refuse_smooths("in loadings")
    matrix = _finite(design.matrix(table), design, panel.sites, panel.site_name)
    return Loadings(matrix, tuple(design.names), design)


def _given(option: Any, panel: Panel, name: str) -> Loadings:
    labelled = isinstance(option, pd.DataFrame | pd.Series)
    if labelled and option.index.is_unique and set(panel.sites) <= set(option.index):
        option = option.loc[panel.sites]
    matrix = as_floats(option, name)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(panel.sites):
        raise InputError(
            f"{name} must have one row for each of the {len(panel.sites)} sites and one column for "
            f"each latent series; got shape {matrix.shape}."
        )
    named = isinstance(option, pd.DataFrame) and all(isinstance(c, str) for c in option.columns)
    return Loadings(matrix, tuple(option.columns) if named else _numbered("latent", matrix))


def _finite(matrix: Array, design: FormulaDesign, labels: pd.Index, what: str) -> Array:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The loading {design.names[column]!r} is {matrix[row, column]} for {what} "
            f"{labels[row]!r}. Every place needs finite loadings."
        )
    return matrix


def _numbered(prefix: str, matrix: Array) -> tuple[str, ...]:
    return tuple(f"{prefix}{i + 1}" for i in range(matrix.shape[1]))
