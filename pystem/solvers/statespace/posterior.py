"""The `Posterior` of a model in state-space form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pystem._arrays import Array
from pystem.parameters.layout import FreeMeans
from pystem.solvers.statespace.smoothing import Smoothing


class Parametrization(Protocol):
    """A model at its parameters `theta`, from which a `StateSpace` was made."""

    def score(self, smoothing: Smoothing) -> Array:
        """The log-likelihood's derivative in `theta`, from those in the system's matrices."""

    def information(self, smoothing: Smoothing) -> Array:
        """Minus the second derivatives in `theta`, or their average with their expectation."""


@dataclass(frozen=True, eq=False)
class StateSpacePosterior:
    """A `Posterior` whose answers come from one pass of the smoother.

    `noise_var`, (T, n), is the variance of a further error that the `smoothing` allowed for.
    """

    smoothing: Smoothing
    model: Parametrization
    noise_var: Array | None = None

    @property
    def llf(self) -> float:
        return self.smoothing.llf

    @property
    def beta(self) -> Array:
        return self.smoothing.system.beta

    @property
    def beta_score(self) -> Array:
        return np.tensordot(self.weights, self.smoothing.data.exog)

    def beta_cov(self, free: Array) -> Array:
        flags = FreeMeans(free, np.zeros(self.smoothing.system.order, bool))
        factor = self.smoothing.with_estimated_means(flags).mean_cov_factor.beta
        return np.asarray(factor @ factor.T)

    @cached_property
    def score(self) -> Array:
        return self.model.score(self.smoothing)

    @cached_property
    def information(self) -> Array:
        return self.model.information(self.smoothing)

    @property
    def weights(self) -> Array:
        return self.smoothing.weights

    @cached_property
    def precisions(self) -> Array:
        return self.smoothing.precision.marginal_diagonal(self.smoothing.smoother)

    def solve(self, columns: Array) -> Array:
        tables = np.where(self.smoothing.data.gaps.observed, np.moveaxis(columns, -1, 0), 0.0)
        return np.moveaxis(self.smoothing.run(np.ascontiguousarray(tables))[1], 0, -1)
