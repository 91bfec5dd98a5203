"""What the extended, ensemble and particle filters return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array, check_alpha
from pystem.algorithms.nonlinear.parts import Cloud, NonlinearSystem, Normal, Reading
from pystem.errors import require_memory
from pystem.linalg.stacks import sandwich_diagonal


@dataclass(frozen=True, eq=False)
class _Moments:
    mean: Any
    se: Any
    signal: Any
    signal_se: Any

    def _limits(self, alpha: float) -> tuple[Any, Any]:
        check_alpha(alpha)
        margin = ndtri(1 - alpha / 2) * self.se
        return self.mean - margin, self.mean + margin


@dataclass(frozen=True, eq=False)
class StateEstimate(_Moments):
    """The state at one time, given the data up to it.

    Attributes
    ----------
    mean, se : (p,)
    signal, signal_se : (n,)
        The same for offset + h(state). For counts that is the linear predictor.
    time : int
        Counted from 0.
    llf : float
        The log-density of this time's observations given the earlier ones.
    ess : float
        The effective sample size; an ensemble's size, and NaN for the extended filter.
    """

    time: int
    llf: float
    ess: float
    _belief: Normal | Cloud = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The state's normal intervals that cover 1 - `alpha`, (p, 2)."""
        limits = np.column_stack(self._limits(alpha))
        return pd.DataFrame(limits, self.mean.index) if isinstance(self.mean, pd.Series) else limits

    @cached_property
    def cov(self) -> Array:
        """The state's covariance, (p, p). From samples it is formed on first use."""
        if isinstance(self._belief, Normal):
            return self._belief.cov.copy()
        order = len(self.mean)
        require_memory(order**2, f"The covariance of {order:,} states", "Use se or samples.")
        root = self._belief.centred(self._belief.samples)[1]
        return np.asarray(root.T @ root)

    @property
    def samples(self) -> Array | None:
        """The members or particles, (count, p); None for the extended filter."""
        return self._belief.samples.copy() if isinstance(self._belief, Cloud) else None

    @property
    def weights(self) -> Array | None:
        """The weights of `samples`, which sum to 1."""
        if not isinstance(self._belief, Cloud):
            return None
        weights, count = self._belief.weights, len(self._belief.samples)
        return np.full(count, 1 / count) if weights is None else weights.copy()


@dataclass(frozen=True, eq=False)
class StateEstimates(_Moments):
    """The state at a series of times. They are tables if the data were.

    Attributes
    ----------
    mean, se : (T, p)
    signal, signal_se : (T, n)
        The same for offset + h(state). For counts that is the linear predictor.
    cov : (T, p, p) or None
        From the extended filter only.
    llf_obs, ess : (T,)
        The filter's log-density of each time's data, and its effective sample size.
    """

    cov: Array | None = field(repr=False)
    llf_obs: Array
    ess: Array

    @property
    def llf(self) -> float:
        """The log-likelihood. From particles, its exponential is an unbiased estimate."""
        return float(self.llf_obs.sum())

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The lower limits of all states, then the upper ones: (T, 2p).

        They are those of normal intervals that cover 1 - `alpha`. A table has them under 0 and 1.
        """
        limits = self._limits(alpha)
        if isinstance(self.mean, pd.DataFrame):
            return pd.concat(limits, axis=1, keys=[0, 1])
        return np.hstack(limits)


def moments(system: NonlinearSystem, belief: Normal | Cloud, reading: Reading) -> list[Array]:
    """The mean and standard error of the state, and then of the signal."""
    observation, time = system.observation, reading.time
    if isinstance(belief, Normal):
        slopes = observation.jacobian(belief.mean, time, belief.deviations)
        signal = observation.apply(belief.mean[None], time)[0] + reading.offset
        spread = np.sqrt(np.maximum(sandwich_diagonal(slopes, belief.cov), 0))
        return [belief.mean.copy(), belief.deviations, signal, spread]
    mean, root = belief.centred(belief.samples)
    signal, spread = belief.centred(observation.apply(belief.samples, time))
    return [mean, _norms(root), signal + reading.offset, _norms(spread)]


def effective_size(belief: Normal | Cloud) -> float:
    return float(belief.ess) if isinstance(belief, Cloud) else np.nan


def stacked(rows: Sequence[list[Array]], index: Any, states: Any, sites: Any) -> list[Any]:
    """Each of the `moments` over time; as tables if there is an `index`."""
    arrays = [np.array(series) for series in zip(*rows, strict=True)]
    if index is None:
        return arrays
    labels = (states, states, sites, sites)
    return [pd.DataFrame(a, index, names) for a, names in zip(arrays, labels, strict=True)]


def _norms(columns: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", columns, columns)))
