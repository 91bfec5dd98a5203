"""A DSTM's observation equation: the instruments' offsets, gains and errors.

The offset a and gain g of an instrument that reads z = a + g s + ε, for a signal s.

Since g s = (z - a) - ε, every moment of the signal follows from those of ε, which the E-step gives
through the derivative in the error variances. The state never enters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.papers.dstm.by_time import ByTime, during
from pystem.papers.dstm.instruments import ESTIMATE
from pystem.papers.dstm.sensors import Sensors
from pystem.papers.m_steps import EMStep
from pystem.papers.obs_cov import ObsCov
from pystem.parameters.layout import Block, labelled
from pystem.solvers.statespace.smoothing import Smoothing


@dataclass(frozen=True)
class Calibration:
    """For each of K instruments, the regression of its errors on 1 and on g s, given the data.

    Attributes
    ----------
    score : (K, 2)
        The log-likelihood's derivatives in a and in log g.
    curvatures : (K, 2, 2)
        Minus the second derivatives of the expected complete log-likelihood.
    """

    score: Array
    curvatures: Array

    @classmethod
    def of(
        cls, smoothing: Smoothing, offsets: Array, variances: Array, owners: Array
    ) -> "Calibration":
        """`offsets` and the independent errors' `variances` are (n,) or (T, n).

        `owners`, (n,), is each site's instrument. Every instrument has a site.
        """
        observed, weights = smoothing.data.gaps.observed, smoothing.weights

        def total(cells: Array) -> Array:
            return np.bincount(owners, cells.sum(axis=0))

        readings = np.where(observed, smoothing.data.endog - offsets, 0.0)
        precision = observed / np.where(observed, variances, 1.0)
        error_error = total(observed + 2 * variances * smoothing.noise_gradient)
        error_one, error_reading = total(weights), total(weights * readings)
        one_signal = total(precision * readings) - error_one
        signal_signal = total(precision * readings**2) - 2 * error_reading + error_error
        curvatures = np.array([[total(precision), one_signal], [one_signal, signal_signal]])
        return cls(np.column_stack([error_one, error_reading - error_error]), curvatures.T)

    def step(self, free: Array) -> Array:
        """The M-step's change to a, and relative change to g, (K, 2), where flagged in `free`."""
        both = free[:, :, None] & free[:, None, :]
        system = np.where(both, self.curvatures, np.eye(2))
        return np.linalg.solve(system, (self.score * free)[..., None])[..., 0]


class Readings:
    """The known term a_t, and each instrument's offset and gain.

    Attributes
    ----------
    offsets, gains : (instruments,)
        The known ones, with 0 and 1 in place of the others.
    estimated : (instruments, 2)
        Flags those others.
    """

    def __init__(self, offset: Any, sensors: Sensors, panel: Panel) -> None:
        self.sensors, self._endog = sensors, panel.endog
        self._known = _known_term(during(offset, len(panel.times)), panel)
        pairs = [(one.offset, one.gain) for one in sensors.instruments.values()]
        flags = [[value == ESTIMATE for value in pair] for pair in pairs]
        self.estimated = np.array(flags, bool).reshape(-1, 2)
        self.offsets = np.array([0.0 if a == ESTIMATE else a for a, _ in pairs], float)
        self.gains = np.array([1.0 if g == ESTIMATE else g for _, g in pairs], float)

    def site_offsets(self, offsets: Array) -> Array:
        """All that is added to the sites' view of the process: (n,) or (T, n)."""
        result: Array = self._known + self.sensors.by_site(offsets, 0.0)
        return result

    def site_gains(self, gains: Array) -> Array:
        """The gain at each site, (n,)."""
        return self.sensors.by_site(gains, 1.0)

    def calibrated(self, offsets: Array, gains: Array) -> Array:
        """The readings, (T, n), in the units of the process."""
        result: Array = (self._endog - self.site_offsets(offsets)) / self.site_gains(gains)
        return result

    def of_references(self) -> Array:
        """`calibrated`, with NaN at the sites whose offset or gain is unknown."""
        known = self.calibrated(self.offsets, self.gains)
        return np.where(self.sensors.is_reference, known, np.nan)

    @cached_property
    def rough(self) -> tuple[Array, Array]:
        """Offsets and gains at which each instrument's data resemble the references'."""
        offsets, gains = self.offsets.copy(), self.gains.copy()
        if not self.estimated.any() or np.isnan(reference := self.of_references()).all():
            return offsets, gains
        for number in np.flatnonzero(self.estimated.any(axis=1)):
            own = (self._endog - self._known)[:, self.sensors.owners == number]
            if not np.isnan(own).all():
                free_offset, free_gain = self.estimated[number]
                offset, gains[number] = match_to_reference(
                    own, reference, None if free_gain else gains[number]
                )
                offsets[number] = offset if free_offset else offsets[number]
        return offsets, gains

    def gradients(
        self, offsets: Array, gains: Array, variances: Array | float, smoothing: Smoothing
    ) -> dict[str, Array | float]:
        """The log-likelihood's derivatives in the `offsets` and `gains`, if any is estimated."""
        if not self.estimated.any():
            return {}
        in_offsets, in_logs = self._calibration(offsets, variances, smoothing).score.T
        return {"offsets": in_offsets, "gains": in_logs / gains}

    def m_step(
        self, offsets: Array, gains: Array, variances: Array | float, em: EMStep
    ) -> tuple[Array, Array]:
        """EM's next offsets and gains. `variances` are those of the sites' own errors."""
        if not (free := np.column_stack([em.free["offsets"], em.free["gains"]])).any():
            return offsets, gains
        shift, stretch = self._calibration(offsets, variances, em.errors).step(free).T
        return offsets + shift, gains * (1 + stretch)

    def _calibration(
        self, offsets: Array, variances: Array | float, smoothing: Smoothing
    ) -> Calibration:
        owners = self.sensors.owners
        assert owners is not None
        return Calibration.of(smoothing, self.site_offsets(offsets), np.asarray(variances), owners)

    def blocks(self, variance: float) -> list[Block]:
        """The estimated offsets and gains, for a process with this typical variance."""
        names, sizes = np.array(list(self.sensors.instruments)), np.abs(self.rough[1])
        a, g = (np.flatnonzero(flags) for flags in self.estimated.T)
        return [
            Block(
                "offsets",
                "real",
                labelled("offset", list(names[a])),
                (a,),
                sizes[a] * variance**0.5,
            ),
            Block("gains", "real", labelled("gain", list(names[g])), (g,), sizes[g]),
        ]


def declare_errors(
    option: Any, sensors: Sensors, panel: Panel, variances: Array
) -> tuple[ObsCov, list[Block]]:
    """The errors' covariance and its blocks. `variances`, (n,), are typical of each site's data."""
    times, sites = panel.endog.shape
    if isinstance(option, str):
        if sensors.owners is not None and option in ("scalar", "diagonal"):
            return _estimated_by_instrument(option, sensors, panel, variances)
        if sensors.owners is None or option != "full":
            errors = ObsCov.declare(option, panel.sites, times, float(variances.mean()))
            return errors, [errors.block]
    else:
        errors = ObsCov.known(during(option, times), sites, times, isinstance(option, ByTime))
        if sensors.owners is None:
            return errors, []
        if not errors.dense:
            own = _own_variances(sensors)
            return replace(errors, template=np.where(np.isnan(own), errors.template, own)), []
    raise InputError(
        'With instruments the errors are independent, so obs_cov must be "scalar" (a variance for '
        'each instrument), "diagonal" (one for each site) or known variances.'
    )


def _estimated_by_instrument(
    option: str, sensors: Sensors, panel: Panel, variances: Array
) -> tuple[ObsCov, list[Block]]:
    own, blocks = _own_variances(sensors), []
    for number, (name, instrument) in enumerate(sensors.instruments.items()):
        at = np.flatnonzero(sensors.owners == number)
        if instrument.obs_cov is None:
            names = labelled("obs_cov", [name] if option == "scalar" else panel.sites[at])
            scale = float(variances[at[0]])
            blocks.append(
                Block("obs_cov", "variance", names, (at,), scale, tied=option == "scalar")
            )
    groups = sensors.owners if option == "scalar" else None
    template, none = np.nan_to_num(own, nan=1.0), Block("obs_cov", "variance", ())
    return ObsCov("diagonal", template, none, len(own), groups=groups), blocks


def _own_variances(sensors: Sensors) -> Array:
    return sensors.by_site([one.obs_cov or np.nan for one in sensors.instruments.values()], np.nan)


def _known_term(offset: Array | str | None, panel: Panel) -> Array:
    times, sites = panel.endog.shape
    if offset is None:
        return np.zeros(())
    if isinstance(offset, str):
        raise InputError(
            f"offset must be known values; got {offset!r}. To estimate one, use a covariate, or "
            'Instrument(offset="estimate").'
        )
    if offset.shape not in ((), (sites,), (times, 1), (times, sites)):
        raise InputError(
            f"offset must be a number, or have shape ({sites},), ({times}, 1) or "
            f"({times}, {sites}); got {offset.shape}."
        )
    return np.broadcast_to(offset, (times, sites)) if offset.ndim == 2 else offset


def match_to_reference(
    readings: Array, reference: Array, gain: float | None
) -> tuple[float, float]:
    """A rough offset and gain, from readings (T, n') and calibrated values (T, n''), NaN in gaps.

    The two get the same mean and, unless `gain` is given, the same spread.
    """
    if gain is None:
        courses = [_mean_by_time(values - np.nanmean(values)) for values in (readings, reference)]
        sign = -1.0 if courses[0] @ courses[1] < 0 else 1.0
        gain = sign * float((np.nanstd(readings) or 1.0) / (np.nanstd(reference) or 1.0))
    return float(np.nanmean(readings) - gain * np.nanmean(reference)), gain


def _mean_by_time(values: Array) -> Array:
    means: Array = np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)
    return means
