"""What the extended, ensemble and particle filters return."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array, check_alpha
from pystem.algorithms.nonlinear.system import Cloud, NormalBelief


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
    _belief: NormalBelief | Cloud = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The state's normal intervals that cover 1 - `alpha`, (p, 2)."""
        limits = np.column_stack(self._limits(alpha))
        return pd.DataFrame(limits, self.mean.index) if isinstance(self.mean, pd.Series) else limits

    @cached_property
    def cov(self) -> Array:
        """The state's covariance, (p, p). From samples it is formed on first use."""
        return self._belief.covariance()

    @property
    def samples(self) -> Array | None:
        """The members or particles, (count, p); None for the extended filter."""
        return copy(self._belief.weighted_samples()[0])

    @property
    def weights(self) -> Array | None:
        """The weights of `samples`, which sum to 1."""
        return copy(self._belief.weighted_samples()[1])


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


def stacked(rows: Sequence[list[Array]], index: Any, states: Any, sites: Any) -> list[Any]:
    """Each of a belief's `moments` over time; as tables if there is an `index`."""
    arrays = [np.array(series) for series in zip(*rows, strict=True)]
    if index is None:
        return arrays
    labels = (states, states, sites, sites)
    return [pd.DataFrame(a, index, names) for a, names in zip(arrays, labels, strict=True)]
