"""Solvers around other solvers: for a family, for gains, for a known term of the mean.

A wrapper turns its data into data for its `inner` solver, and corrects the likelihood that comes
back. Its own parameters end `theta`, and it hands the rest inwards, so wrappers nest.
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from pystem._arrays import Array
from pystem.solvers.protocols import Moments, OneStep, Posterior, Sample, Solver, Targets

_T = TypeVar("_T")


class WrappingSolver:
    """The base of a `Solver` that calls an `inner` one. A subclass adds `condition`."""

    def __init__(self, inner: Solver) -> None:
        self.inner, self.name, self.exact = inner, inner.name, inner.exact


class OffsetSolver(WrappingSolver):
    """A `Solver` for values whose mean has the known term `offset`, (T, n)."""

    def __init__(self, inner: Solver, offset: Array) -> None:
        super().__init__(inner)
        self.offset = offset

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> Posterior:
        """The inner posterior given `values` less the offset, which its predictions then lack."""
        values = values - self.offset
        return self.inner.condition(values, theta, beta, profile=profile, noise_var=noise_var)


class WrappedPosterior:
    """A `Posterior` that gives the answers of `inner`. A subclass overrides those that differ."""

    inner: Posterior

    @property
    def llf(self) -> float:
        return self.inner.llf

    @property
    def beta(self) -> Array:
        return self.inner.beta

    @property
    def beta_score(self) -> Array:
        return self.inner.beta_score

    def beta_cov(self, free: Array) -> Array:
        return self.inner.beta_cov(free)

    @property
    def score(self) -> Array:
        return self.inner.score

    @property
    def information(self) -> Array:
        return self.inner.information

    @property
    def weights(self) -> Array:
        return self.inner.weights

    @property
    def precisions(self) -> Array:
        return self.inner.precisions

    def solve(self, columns: Array) -> Array:
        return self.inner.solve(columns)

    def one_step(self) -> OneStep:
        return self.inner.one_step()

    def one_step_covariances(self, times: Array) -> Iterator[Array]:
        return self.inner.one_step_covariances(times)

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        return self.inner.moments(targets, self.inner_factor(beta_factor))

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        return self.inner.covariance(targets, self.inner_factor(beta_factor))

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> Sample:
        factor = self.inner_factor(beta_factor)
        return self.inner.sample(count, rng, times=times, beta_factor=factor)

    def inner_factor(self, beta_factor: Array | None) -> Array | None:
        """A factor, (k, j), of the covariance of our β, restated for the β of `inner`."""
        return beta_factor


def find_layer(outer: object, kind: type[_T]) -> _T | None:
    """The outermost of nested solvers, or of nested posteriors, that is of this kind; or None."""
    while not isinstance(outer, kind):
        if not isinstance(outer, WrappingSolver | WrappedPosterior):
            return None
        outer = outer.inner
    return outer
