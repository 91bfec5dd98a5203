"""The user's description of one source of data among several."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import as_count
from pystem.errors import InputError
from pystem.papers.dstm.cells import listed, read_groups

ESTIMATE = "estimate"


@dataclass(frozen=True, eq=False)
class Instrument:
    """Some of a `DSTM`'s sites, which read ``offset + gain * process + error``.

    Parameters
    ----------
    sites : list, optional
        The names of its sites, if they are points. Each sees the cell nearest to it or, without
        coordinates, the cell of its own name. Leave it out if `from_formula` is given `source`.
    footprints : str or dict, optional
        In place of `sites`, for sites that average cells. Either the column of the model's `cells`
        that names the site covering each cell, or a dict that gives each site a cell, a list of
        cells, or a dict of cells and weights, which are scaled to sum to 1.
    track : True or DataFrame, optional
        For points that move. With `from_formula`, True takes each reading's position from its own
        row. Otherwise give a long table with the site, the time, and the coordinates or a column
        "cell"; or a table of cell names with a row per time and a column per site.
    window : int
        A reading is the mean over this many times, of which its own is the last.
    offset, gain : float or "estimate"
        An instrument with both known is a reference. A model needs at least one.
    obs_cov : float, optional
        Its error variance, if that is known, in the units of its readings.

    Examples
    --------
    >>> ground = Instrument(["A", "B"])
    >>> ship = Instrument(["Polarstern"], track=True)
    >>> satellite = Instrument(footprints="pixel", offset="estimate", gain="estimate")
    >>> weekly = Instrument(footprints={"west": [0, 1], "east": [2, 3]}, window=7)
    """

    sites: Any = None
    _: KW_ONLY
    footprints: Any = None
    track: Any = None
    window: int = 1
    offset: float | str = 0.0
    gain: float | str = 1.0
    obs_cov: float | None = None

    def __post_init__(self) -> None:
        if self.footprints is not None and not (self.sites is None and self.track is None):
            raise InputError(
                "footprints names the sites and gives them their cells, so leave sites and track "
                "out. For sites of both kinds, describe two instruments."
            )
        if not (self.track is None or self.track is True or isinstance(self.track, pd.DataFrame)):
            raise InputError(f"track must be True or a DataFrame; got {type(self.track).__name__}.")
        plain = {
            "sites": _plain_sites(self.sites),
            "footprints": (
                None if self.footprints is None else read_groups(self.footprints, "footprints")
            ),
            "track": self.track.copy() if isinstance(self.track, pd.DataFrame) else self.track,
            "window": as_count(self.window, "window"),
            "offset": _known_or_estimated(self.offset, "offset"),
            "gain": _known_or_estimated(self.gain, "gain"),
            "obs_cov": _known_variance(self.obs_cov),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.gain == 0:
            raise InputError("gain must not be 0: such an instrument says nothing of the process.")


def _known_or_estimated(value: object, name: str) -> float | str:
    if isinstance(value, str) and value == ESTIMATE:
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f'{name} must be a number or "estimate"; got {value!r}.')
    return float(value)


def _known_variance(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(
            f"An instrument's obs_cov must be a variance above 0, or None to estimate it; got "
            f"{value!r}. For variances by site or time, give the model's obs_cov an array."
        )
    return float(value)


def _plain_sites(sites: Any) -> list[Any] | None:
    if sites is None:
        return None
    if not isinstance(sites, dict | pd.DataFrame):
        names = listed(sites)
        if not any(map(pd.api.types.is_list_like, names)):
            return list(dict.fromkeys(names))
    raise InputError(
        "sites must be a list of the sites' names. To say which cells each site sees, use "
        "footprints= in its place."
    )


def is_reference(instrument: Instrument) -> bool:
    return ESTIMATE not in (instrument.offset, instrument.gain)
