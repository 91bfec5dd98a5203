"""The cells of a fit's own sites that cannot be predicted, because the data lack an input there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.known import Unknown
from pystem.data.panel import Panel
from pystem.fit.specification import Fit
from pystem.predict.scales import Scale


@dataclass(frozen=True)
class UnknownInputs:
    """What the cells of a `panel` lack, for one kind of prediction."""

    panel: Panel
    inputs: list[Unknown]

    @classmethod
    def of_parts(cls, fit: Fit[Any], kind: str) -> "UnknownInputs":
        """The columns of the parts, without which the engine would take a part for absent."""
        return cls(fit.panel, fit.predictor.unknown_inputs(kind))

    @classmethod
    def of(cls, fit: Fit[Any], scale: Scale) -> "UnknownInputs":
        """Those, and the covariates, the offset, and the exposure or trials."""
        panel = fit.panel
        names = tuple(panel.unknowable() or panel.variables)
        found = [Unknown(names, np.asarray(np.isnan(panel.exog).any(axis=2)))]
        if panel.design is not None and panel.design.offset is not None:
            found.append(Unknown(panel.design.offset.variables, np.isnan(panel.offset)))
        if scale.family is not None:
            size = panel.extra_columns.get(scale.family.size_name, scale.family.size_name)
            found.append(Unknown((size,), np.isnan(scale.site_sizes(panel))))
        return cls(panel, [*found, *cls.of_parts(fit, scale.kind).inputs])

    def of_part(self, name: str) -> "UnknownInputs":
        """Those that one part lacks."""
        return UnknownInputs(self.panel, [each for each in self.inputs if each.part == name])

    def cells(self, *, of_mean: bool = False) -> Array:
        """Flags the cells that lack anything, (T, n); or anything that their mean needs."""
        flags = np.zeros(self.panel.endog.shape, bool)
        for each in self.inputs:
            if not (of_mean and each.only_variance):
                flags |= each.cells
        return flags

    def blanked(self, mean: Array, variance: Array, rows: Any = slice(None)) -> tuple[Array, Array]:
        """The moments at the times `rows`, with NaN for each that is unknown."""
        if not self.inputs:
            return mean, variance
        return (  # Transposed, the flags also serve moments with further axes.
            np.where(self.cells(of_mean=True)[rows].T, np.nan, mean.T).T,
            np.where(self.cells()[rows].T, np.nan, variance.T).T,
        )

    def describe(self, among: Array) -> str:
        """What the flagged cells lack, as in "'wind' is unknown there; the first is ..."."""
        lacking = [name for each in self.inputs if each.cells[among].any() for name in each.columns]
        names = list(dict.fromkeys(lacking))
        what = f"{listing(names)} {'is' if len(names) == 1 else 'are'}" if names else "a value is"
        return (
            f"{what} unknown there; the first is {self.panel.describe_cell(*np.argwhere(among)[0])}"
        )
