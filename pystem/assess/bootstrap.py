"""The parametric bootstrap of Fassò and Cameletti, and the statistics of its draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pystem._arrays import Array
from pystem.assess.protocol import Attempt, Refit, Refittable, attempt
from pystem.parallel.executors import Executor
from pystem.parallel.streams import stream


@dataclass(frozen=True)
class _Replicates:
    """Replicate b: simulate from stream b, blank the data's gaps, and fit."""

    fit: Refittable
    entropy: list[int]

    def __call__(self, replicate: int) -> Attempt:
        def refit() -> Refit:
            drawn = self.fit.simulate(stream(self.entropy, replicate))
            return self.fit.refit(np.where(np.isnan(self.fit.endog), np.nan, drawn))

        return attempt(refit)


def run_bootstrap(
    fit: Refittable,
    count: int,
    entropy: list[int],
    executor: Executor,
    finished: dict[int, Attempt],
    after_each: Callable[[], None],
) -> list[Attempt]:
    """The first `count` replicates. Those not yet in `finished` are run, and added to it."""

    def receive(replicate: int, result: Attempt) -> None:
        finished[replicate] = result
        after_each()

    wanted = [replicate for replicate in range(count) if replicate not in finished]
    executor.run(_Replicates(fit, entropy), wanted, receive, "Bootstrap", count - len(wanted))
    return [finished[replicate] for replicate in range(count)]


def standard_errors(draws: Array) -> Array:
    """The standard deviation of each column of (B, k) draws; NaN with fewer than two."""
    return np.asarray(draws.std(axis=0, ddof=1) if len(draws) > 1 else _unknown(draws))


def percentile_intervals(draws: Array, alpha: float) -> Array:
    """The central 1 - alpha of each column, (k, 2)."""
    if len(draws) < 2:
        return np.column_stack([_unknown(draws)] * 2)
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def jarque_bera_pvalues(draws: Array) -> Array:
    """For each column, the asymptotic p-value of its being normal; NaN if it is constant."""
    if len(draws) < 2:
        return _unknown(draws)
    with np.errstate(all="ignore"):
        scores = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    skewness, excess = (scores**3).mean(axis=0), (scores**4).mean(axis=0) - 3
    statistic = len(draws) / 6 * (skewness**2 + excess**2 / 4)
    return np.where(np.ptp(draws, axis=0) > 0, np.exp(-statistic / 2), np.nan)


def accuracy(errors: Array, count: int) -> Array:
    """δ, the length of the 95% chi-square interval for a standard error from `count` draws.

    The paper prints the squared error in this formula, but its table follows the one here.
    """
    upper, lower = np.sqrt((count - 1) / chdtri(count - 1, [0.975, 0.025]))
    return np.asarray(errors * (upper - lower))


def _unknown(draws: Array) -> Array:
    return np.full(draws.shape[1], np.nan)
