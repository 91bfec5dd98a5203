"""Faults of single stations: drifts, steps, stuck values and too much noise.

A slow fault explains itself if a reading is predicted from its own station's past. So each shape a,
which is 0 outside one station, is tested against the model: a'Py / √(a'Pa) is standard normal, with
P as in `spacetime.leave_out`, and a'Py / a'Pa estimates the fault's size.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri, stdtr

from pystem._arrays import Array
from pystem.data.censoring import censoring
from pystem.errors import NotApplicableError, require_memory
from pystem.fit.specification import Fit
from pystem.predict.scales import Scale
from pystem.predict.tables import with_columns
from pystem.spacetime.leave_out import LeftOut, ResidualPrecision

# A fault may begin or end at about so many of a station's readings.
_BREAKS = 90
# A shorter fault is a few outliers, and a shorter drift is a step.
_SHORTEST_STEP, _SHORTEST_DRIFT, _SHORTEST_RUN = 7, 30, 3
_KINDS_OF_TEST, _LEVEL = 3, 0.05
_MAD = float(ndtri(0.75))


class _Finding(NamedTuple):
    """A fault in some `rows` of a site's readings. `log_p` has no allowance for the other sites."""

    site: int
    fault: str
    rows: slice
    size: float
    log_p: float
    shape: Array | None = None


class _Station:
    """A site's readings, at the rows `times`, against what all the other sites predict of them.

    `weights` is their part of Py.
    """

    def __init__(
        self, site: int, group: LeftOut, precision: ResidualPrecision, scale: Scale
    ) -> None:
        self.site, self._original = site, scale.transform.original
        self.times = group.cells // precision.values.shape[1]
        self.residuals, self.weights = group.residuals().mean, group.weights
        self._expected = precision.values[self.times, site] - self.residuals
        count, self._variances = len(self.times), 1 / group.precision.diagonal()
        self._sampling = 2 * self._variances @ group.precision**2 @ self._variances / count**2
        self._breaks = np.unique(np.linspace(0, count, min(_BREAKS, count) + 1).round().astype(int))
        self._starts = np.append(self.times, self.times[-1] + 1)[self._breaks]
        self._solved = group.precision @ self._basis

    @property
    def _basis(self) -> Array:
        """A step and a hinge at each break. Every shape is a combination of three of them."""
        since = self.times[:, None] - self._starts
        return np.hstack([since >= 0, np.maximum(since + 1, 0)]).astype(float)

    def allow_for(self, direction: Array, score: float) -> None:
        """Take out a fault a anywhere. `direction`, (T, n), is Pa / √(a'Pa), and `score` its z."""
        own = direction[self.times, self.site]
        self.weights = self.weights - score * own
        self._solved = self._solved - np.outer(own, own @ self._basis)

    def in_units(self, change: float, rows: slice, fault: Array | float = 0.0) -> float:
        """The mean effect of a `change` on the fitted scale on some readings, in their units."""
        level = self._expected[rows] + np.median(self.residuals - fault)
        return float(np.mean(self._original(level + change) - self._original(level)))

    def shift(self) -> _Finding:
        """The least probable step or drift, which may last to the end or be mended."""
        basis, breaks, count = self._basis, self._breaks, len(self.times)
        first, stop, kind, columns, weights = _shapes(breaks, self._starts)
        gram = basis.T @ self._solved

        def products(ours: slice, theirs: slice) -> Array:
            blocks = gram[columns[ours, :, None], columns[theirs, None]]
            return np.asarray(np.einsum("si,sij,sj->s", weights[ours], blocks, weights[theirs]))

        variances = products(slice(None), slice(None))
        deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
        scores = np.vecdot(weights, (self.weights @ basis)[columns]) / deviations
        best = int(abs(scores).argmax())
        shape, size = basis[:, columns[best]] @ weights[best], scores[best] / deviations[best]
        # A station that is merely noisy must not pass for one that has shifted.
        left = self.weights - size * self._solved[:, columns[best]] @ weights[best]
        z = abs(scores[best]) / max(
            1.0, float(np.median(abs(left) * np.sqrt(self._variances))) / _MAD
        )
        # Rice's bound on the largest of normal scores along a path, whose length is in radians.
        linked = products(slice(-1), slice(1, None)) / (deviations[:-1] * deviations[1:])
        length = max(np.arccos(abs(linked).clip(max=1)).sum(), 1e-300)
        log_p = np.logaddexp(np.log(2) + log_ndtr(-z), np.log(length / np.pi) - z**2 / 2)
        rows = slice(breaks[first[best]], count if kind[best] == 1 else breaks[stop[best]])
        moved = shape
        if kind[best] == 0 and rows.start == 0:
            # The same as the opposite step in the rest. The later readings are taken for faulty.
            moved, size, rows = 1 - shape, -size, slice(rows.stop, count)
        effect, name = self.in_units(size, rows, size * moved), "drift" if kind[best] else "step"
        return _Finding(self.site, name, rows, effect, float(log_p), shape)

    def noise(self) -> tuple[_Finding, float, float]:
        """The excess of noise; the log of its ratio to the model's; and that log's variance."""
        ratio, rows = (
            max(float(np.mean(self.weights**2 * self._variances)), 1e-300),
            slice(0, len(self.times)),
        )
        excess = np.sqrt(max(ratio - 1, 0) * self._variances.mean())
        size = (self.in_units(excess, rows) - self.in_units(-excess, rows)) / 2
        return _Finding(self.site, "noisy", rows, size, 0.0), np.log(ratio), self._sampling


def screen_sites(
    fit: Fit[Any], precision: ResidualPrecision, scale: Scale, count: int
) -> pd.DataFrame:
    """The table of the results' `screen_sites`. `scale` is the signal's, in the data's units."""
    panel, longest = fit.panel, int(fit.spec.observed.sum(axis=0).max())
    require_memory(
        5.0 * longest**2 + 2.0 * _BREAKS * fit.spec.observed.sum(),
        f"Screening {len(panel.sites):,} sites of up to {longest:,} readings",
        "Fit a shorter record, or fewer sites.",
    )
    stations = {}
    for site, group in precision.sites():
        if not group.determined:
            raise NotApplicableError(
                "A station is judged by what the others predict of it, and the formula gives "
                f"{panel.sites[site]} a coefficient of its own. Use a Site part in its place."
            )
        if len(group.cells) >= 2 * _SHORTEST_STEP:
            stations[site] = _Station(site, group, precision, scale)
    if not stations:
        raise NotApplicableError(f"Screening needs sites of {2 * _SHORTEST_STEP} readings or more.")
    allowance = np.log(_KINDS_OF_TEST * len(stations))
    readings = np.where(censoring(panel), np.nan, panel.endog)
    findings = _in_turn(stations, readings, precision, np.log(_LEVEL) - allowance, count)
    findings += _noisy([station.noise() for station in stations.values()])
    found = sorted((f for f in findings if f.log_p < -allowance), key=lambda f: f.log_p)[:count]
    spans = [stations[f.site].times[f.rows] for f in found]
    return with_columns(
        pd.DataFrame({panel.site_name: panel.sites[[f.site for f in found]]}),
        fault=pd.Series([f.fault for f in found], dtype=str),
        start=panel.times.index[[span[0] for span in spans]],
        end=panel.times.index[[span[-1] for span in spans]],
        size=np.array([f.size for f in found]),
        p_value=np.exp([f.log_p + allowance for f in found]),
    )


def _in_turn(
    stations: dict[int, _Station],
    readings: Array,
    precision: ResidualPrecision,
    log_level: float,
    most: int,
) -> list[_Finding]:
    """The stuck runs and each station's shift.

    A fault spoils the predictions of its neighbours, which then seem faulty the other way. So each
    finding that is beyond `log_level` joins the regression before the search goes on.
    """
    directions: list[Array] = []

    def allow_for(finding: _Finding) -> None:
        column, own = np.zeros(readings.shape), stations[finding.site]
        column[own.times, own.site] = finding.shape
        solved = precision.times(column[:, :, None])[:, :, 0]
        solved -= sum(np.vdot(each, column) * each for each in directions)
        if (variance := np.vdot(column, solved)) > 0:
            directions.append(solved / np.sqrt(variance))
            score = column[own.times, own.site] @ own.weights / np.sqrt(variance)
            for station in stations.values():
                station.allow_for(directions[-1], score)

    found = [run for station in stations.values() for run in _stuck(station, readings)]
    for run in sorted(found, key=lambda f: f.log_p)[:most]:
        if run.log_p < log_level:
            allow_for(run)
    waiting = dict(stations)
    while True:
        shifts = sorted((station.shift() for station in waiting.values()), key=lambda f: f.log_p)
        if len(shifts) < 2 or shifts[0].log_p >= log_level or len(stations) - len(waiting) >= most:
            return found + shifts
        found.append(shifts[0])
        allow_for(shifts[0])
        del waiting[shifts[0].site]


def _shapes(breaks: Array, starts: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Each shape's first and last break and kind; and its columns of the basis and their weights.

    The kinds are 0 for a step, 1 for a drift that then stays, and 2 for one that is then mended.
    Shapes that follow each other are alike, which keeps the bound on their largest score tight.
    """
    size = len(breaks)
    first, stop = np.triu_indices(size, 1)
    order = np.lexsort([np.where(first % 2, -stop, stop), first])
    first, stop, kind = (
        np.tile(first[order], 3),
        np.tile(stop[order], 3),
        np.arange(3).repeat(len(order)),
    )
    length, last = breaks[stop] - breaks[first], stop == size - 1
    keep = length >= np.where(kind, _SHORTEST_DRIFT, _SHORTEST_STEP)
    keep &= np.where(kind, (kind == 1) | ~last, length <= breaks[-1] - _SHORTEST_STEP)
    first, stop, kind = first[keep], stop[keep], kind[keep]
    slope = np.where(kind, 1 / (starts[stop] - starts[first]), 1.0)
    columns = np.column_stack([first + size * (kind > 0), stop + size * (kind > 0), stop])
    return first, stop, kind, columns, np.column_stack([slope, -slope, -1.0 * (kind == 2)])


def _stuck(station: _Station, readings: Array) -> Iterator[_Finding]:
    """The least probable run of equal readings, by how often the other stations repeat theirs."""
    own, others = readings[station.times, station.site], np.delete(readings, station.site, axis=1)
    bounds = np.flatnonzero(np.diff(own, prepend=np.nan, append=np.nan) != 0)
    long = np.diff(bounds) >= _SHORTEST_RUN
    if not long.any():
        return
    earlier, later = others[:-1], others[1:]
    known, repeated = ~np.isnan(earlier + later), earlier == later
    usual = (repeated.sum() + 1) / (known.sum() + 2)
    # A station that rounds more than the others repeats more, also outside its longest run.
    usual = max(usual, (len(own) - len(bounds) + 2 - np.diff(bounds).max()) / len(own))
    runs, rates = [], {}
    for first, stop in zip(bounds[:-1][long], bounds[1:][long], strict=True):
        value, rows = own[first], station.times[first + 1 : stop]
        if value not in rates:
            at_value = known & (earlier == value)
            rates[value] = max(usual, repeated[at_value].sum() / (at_value.sum() + 1))
        # In a dry spell, the others read 0 as well.
        alike = (others[rows] == value).sum(axis=1) / (~np.isnan(others[rows])).sum(axis=1).clip(1)
        runs.append((np.log(len(own)) + np.log(np.maximum(alike, rates[value])).sum(), first, stop))
    log_p, first, stop = min(runs)
    rows = slice(first, stop)
    errors = np.zeros(len(own))
    errors[rows] = station.residuals[rows] - np.median(station.residuals)
    size = station.in_units(errors[rows].mean(), rows)
    yield _Finding(station.site, "stuck", rows, size, log_p, errors)


def _noisy(noise: list[tuple[_Finding, float, float]]) -> Iterator[_Finding]:
    """Stations differ in their noise, so each is set against the spread among all of them."""
    if len(noise) < 3:
        return
    logs = np.array([log for _, log, _ in noise])
    spread = np.median(abs(logs - np.median(logs))) / _MAD
    for finding, log, variance in noise:
        z = (log - max(np.median(logs), 0)) / max(spread, np.sqrt(variance))
        yield finding._replace(log_p=float(np.log(max(stdtr(len(noise) - 1, -z), 1e-300))))
