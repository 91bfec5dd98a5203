"""The ensemble Kalman filter and smoother, in square-root form. No p x p matrix is ever built.

An analysis is worked out among the predicted observations, and is then a map that can be applied to
the ensemble of any time: the present one in the filter, and earlier ones in the smoother.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.nonlinear.counts import Density, predictor_given
from pystem.algorithms.nonlinear.localization import Reach
from pystem.algorithms.nonlinear.system import Cloud, NonlinearSystem, ObservedValues

Analysis = Callable[[Array], Array]

_DEFAULT_LAG = 5


@dataclass(frozen=True, kw_only=True)
class Analysed(Cloud):
    """A filtered ensemble, the forecast from which it came, and the map between them."""

    forecast: Array
    analysis: Analysis = field(default=np.asarray)


@dataclass(frozen=True)
class EnsembleMethod:
    """The ensemble filter. `reaches` says how far an observation acts on states and on others."""

    members: int
    inflation: float
    reaches: tuple[Reach, Reach] | None
    lag: int | None

    has_covariances: ClassVar[bool] = False

    def start(self, system: NonlinearSystem, rng: np.random.Generator) -> Cloud:
        return Cloud(system.initial_draws(self.members, rng))

    def step(
        self,
        system: NonlinearSystem,
        belief: Cloud,
        reading: ObservedValues,
        rng: np.random.Generator,
    ) -> Analysed:
        forecast = system.advanced(belief.samples, reading.time)
        forecast = forecast + system.state_cov(reading.time).draw(self.members, rng)
        if not len(reading.sites):
            return Analysed(forecast, forecast=forecast)
        if self.inflation != 1:
            forecast += (np.sqrt(self.inflation) - 1) * (forecast - forecast.mean(axis=0))
        predictors = system.predictors(forecast, reading)
        if self.reaches is None and reading.factor is not None:
            analysis, llf = _all_at_once(predictors, reading)
        else:
            analysis, llf = _one_by_one(predictors, reading, self.reaches)
        return Analysed(analysis(forecast), llf=llf, forecast=forecast, analysis=analysis)

    def smooth(
        self, system: NonlinearSystem, beliefs: Sequence[Analysed], rng: np.random.Generator
    ) -> Iterator[Cloud]:
        determined = self.reaches is None and self.members > 2 * len(system.initial_mean)
        if self.lag is None and determined:
            return _backward_regression(beliefs)
        return _fixed_lag(beliefs, _DEFAULT_LAG if self.lag is None else self.lag)

    def floats(self, system: NonlinearSystem, sites: int) -> float:
        return 2.0 * self.members * (len(system.initial_mean) + sites)


def _all_at_once(predictors: Array, reading: ObservedValues) -> tuple[Analysis, float]:
    """The symmetric ensemble transform, for whitened Gaussian values."""
    mean, scale = predictors.mean(axis=0), np.sqrt(len(predictors) - 1)
    left, values, right = np.linalg.svd((predictors - mean) / scale, full_matrices=False)
    innovation, growth = reading.values - mean, 1 + values**2
    along = right @ innovation
    # Each member's move, as a combination of the columns of `left`.
    moves = left * (growth**-0.5 - 1) + along * values / (growth * scale)
    squares = np.sum((innovation - along @ right) ** 2) + np.sum(along**2 / growth)
    llf = reading.constant - float(squares + np.log(growth).sum()) / 2
    return partial(_transformed, left, moves), llf


def _transformed(left: Array, moves: Array, samples: Array) -> Array:
    return np.asarray(samples + moves @ (left.T @ (samples - samples.mean(axis=0))))


def _one_by_one(
    predictors: Array, reading: ObservedValues, reaches: tuple[Reach, Reach] | None
) -> tuple[Analysis, float]:
    """Adjust each predicted value to its posterior moments, and regress all else on that change.

    This is the ensemble adjustment filter of Anderson.
    """
    everywhere: Reach = [(slice(None), 1.0)] * len(reading.offset)
    among_states, among_sites = reaches or (everywhere, everywhere)
    predicted = np.zeros((len(reading.offset), len(predictors)))
    predicted[reading.sites] = predictors.T
    update = _gaussian if reading.factor is not None else partial(_counted, reading.family)
    adjustments, llf, count = [], reading.constant, len(predictors)
    for site, value, size in zip(reading.sites, reading.values, reading.sizes, strict=True):
        mean = predicted[site].sum() / count
        anomalies = predicted[site] - mean
        squares = anomalies @ anomalies
        if squares <= 1e-26 * count * mean**2:
            llf += float(reading.family.log_kernel(value, mean, size))
            continue
        shift, kept, log_density = update(value, size, mean, squares / (count - 1))
        # Centred twice, or what rounding leaves of a large mean would pass for covariance.
        slopes = (anomalies - anomalies.sum() / count) / squares
        changes = shift + (np.sqrt(kept) - 1) * anomalies
        rows, taper = among_sites[site]
        _regress(predicted, rows, taper, slopes, changes)
        adjustments.append((*among_states[site], slopes, changes))
        llf += log_density
    return partial(_adjusted, adjustments), float(llf)


def _adjusted(
    adjustments: list[tuple[Array | slice, Array | float, Array, Array]], samples: Array
) -> Array:
    series = samples.T.copy()
    for adjustment in adjustments:
        _regress(series, *adjustment)
    return series.T


def _regress(
    series: Array, rows: Array | slice, taper: Array | float, slopes: Array, changes: Array
) -> None:
    block = series[rows]
    block += (taper * (block @ slopes))[:, None] * changes
    series[rows] = block


# Given one value and the prior N(mean, variance) of its predictor, these return the change of the
# mean, the share of the variance that is kept, and the log-density without its constant.


def _gaussian(value: float, size: float, mean: float, variance: float) -> tuple[float, ...]:
    kept, innovation = 1 / (1 + variance), value - mean
    return innovation * variance * kept, kept, (np.log(kept) - innovation**2 * kept) / 2


def _counted(
    family: Density, value: Array, size: float, mean: Array, variance: float
) -> tuple[float, ...]:
    moves, weights, log_density = predictor_given(family, value, size, mean, variance)
    shift = float(weights @ moves)
    return shift, float(weights @ (moves - shift) ** 2) / variance, float(log_density)


def _backward_regression(steps: Sequence[Analysed]) -> Iterator[Cloud]:
    """The ensemble form of the Rauch-Tung-Striebel smoother."""
    smoothed = steps[-1].samples
    yield Cloud(smoothed)
    for step, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        anomalies = later.forecast - later.forecast.mean(axis=0)
        scale = np.linalg.norm(anomalies, axis=0)
        scale[scale <= 1e-13 * np.linalg.norm(later.forecast, axis=0)] = np.inf
        centred = step.samples - step.samples.mean(axis=0)
        gain = np.linalg.lstsq(anomalies / scale, centred, rcond=1e-8)[0]
        smoothed = step.samples + (smoothed - later.forecast) / scale @ gain
        yield Cloud(smoothed)


def _fixed_lag(steps: Sequence[Analysed], lag: int) -> Iterator[Cloud]:
    for t in reversed(range(len(steps))):
        samples = steps[t].samples
        for later in steps[t + 1 : t + 1 + lag]:
            samples = later.analysis(samples)
        yield Cloud(samples)
