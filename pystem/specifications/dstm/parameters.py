"""The parameters of a `DSTM`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystem._arrays import Array


@dataclass(frozen=True)
class DSTMParameters:
    """The parameters of a `DSTM`. Known matrices appear as given, with time first if they vary.

    Attributes
    ----------
    beta : (k,)
    transition, state_cov : (p, p)
        M and Q.
    obs_cov : float, (n,) or (n, n)
        R, as one variance, the sites' variances or a matrix. With instruments it is (n,).
    initial_mean, initial_cov : (p,) and (p, p)
        For the state one step before the first observation. The covariance is never estimated.
    fine_var : float or (m,)
        The variance of what the basis leaves out at each cell.
    offsets, gains : (instruments,)
        In the order of the `instruments` argument; empty without it.
    """

    beta: Array
    transition: Array
    state_cov: Array
    obs_cov: Any
    initial_mean: Array
    initial_cov: Array
    fine_var: Any = 0.0
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    gains: Array = field(default_factory=lambda: np.zeros(0))
