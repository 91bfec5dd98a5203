"""Named groups of cells: an instrument's footprints, or the regions of a mean."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pystem._arrays import as_floats
from pystem.errors import InputError

Groups = dict[Any, dict[Any, float]]
"""For each group, its cells and their shares, which sum to 1."""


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
