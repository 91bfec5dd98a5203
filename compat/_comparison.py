"""How far estimates made here are from those of R Stem."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

TOLERANCE = 1e-8
COUNTS = ("iterEM", "iterNR", "conv.log", "conv.par")
_COLUMNS = ["quantity", "R", "pystem", "relative_difference"]


def relative_difference(ours: Any, theirs: Any, *, entrywise: bool = False) -> float:
    """The largest difference, over R's largest value or, if `entrywise`, over each entry's own.

    It is infinite if the shapes differ or a value is not finite.
    """
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.shape != theirs.shape or not (np.isfinite(ours) & np.isfinite(theirs)).all():
        return np.inf
    scale = np.abs(theirs) if entrywise else np.abs(theirs).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(ours == theirs, 0.0, np.abs(ours - theirs) / scale).max())


def compare_estimates(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> pd.DataFrame:
    """Two models' `estimates`: the columns quantity, R, pystem and relative_difference.

    Each entry of `phi.hat` has a row, named as R would index it. `y.smoothed` and `iterNR` each
    have one, which shows the entry that differs most, relative to R's largest.
    """
    rows = [
        _row(name, *values)
        for key, value in ours["phi.hat"].items()
        for name, *values in _entries(key, value, theirs["phi.hat"][key])
    ]
    rows += [_row(name, ours[name], theirs[name]) for name in ("loglik", "y.smoothed")]
    counts = ours["convergence.par"], theirs["convergence.par"]
    rows += [_row(name, *(np.ravel(each[name]) for each in counts)) for name in COUNTS]
    return pd.DataFrame(rows, columns=_COLUMNS)


def comparison_table(pairs: Mapping[str, tuple[Any, Any]]) -> pd.DataFrame:
    """The same columns, with one row for each quantity's pair of our values and R's."""
    return pd.DataFrame([_row(name, *pair) for name, pair in pairs.items()], columns=_COLUMNS)


def _entries(name: str, ours: Any, theirs: Any) -> Iterator[tuple[str, float, float]]:
    ours, theirs = np.atleast_2d(ours, theirs)
    for (j, i), value in np.ndenumerate(ours.T):
        index = f"[{i + 1},{j + 1}]" if ours.shape[1] > 1 else f"[{i + 1}]" * (len(ours) > 1)
        yield name + index, value, theirs[i, j]


def _row(name: str, ours: Any, theirs: Any) -> tuple[str, float, float, float]:
    size = relative_difference(ours, theirs)
    # Runs of different lengths are padded with the zero steps that the shorter one took.
    length = max(np.size(ours), np.size(theirs))
    ours, theirs = (
        np.pad(np.ravel(each).astype(float), (0, length - np.size(each))) for each in (ours, theirs)
    )
    worst = np.abs(ours - theirs).argmax()
    return name, theirs[worst], ours[worst], size
