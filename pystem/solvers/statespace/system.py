"""The linear Gaussian state-space form of the papers' models: T times, n sites, p states."""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_factor, product
from pystem.solvers.statespace.noise import Noise, Precision
from pystem.solvers.statespace.recursions import accumulate
from pystem.solvers.statespace.smoother import Smoother
from pystem.solvers.statespace.steady import smoother_for


@dataclass(frozen=True)
class StateSpace:
    """z_t = a_t + X_t β + H_t y_t + e_t and y_t = M_t y_{t-1} + η_t, for t = 1..T.

    Attributes
    ----------
    design : (n, p) or (T, n, p)
        H.
    noise : Noise
        The covariance of e.
    transition, state_cov : (p, p) or (T, p, p)
        M and the covariance of η. The first entry leads from y_0 to y_1.
    initial_mean, initial_cov : (p,) and (p, p)
        The distribution of y_0, one step before the first observation.
    beta : (k,)
    offset : scalar, (n,) or (T, n)
        The known term a.
    gains : scalar or (n,)
        What multiplies the regression at each site. The smoother's covariates must hold it already.
    """

    design: Array
    noise: Noise
    transition: Array
    state_cov: Array
    initial_mean: Array
    initial_cov: Array
    beta: Array
    offset: Array | float = 0.0
    gains: Array | float = 1.0

    @property
    def order(self) -> int:
        """The length p of the state."""
        return len(self.initial_mean)

    def smoother(self, precision: Precision) -> Smoother:
        """The state's covariances given data whose errors have this `precision`."""
        return smoother_for(
            self.transition, self.state_cov, self.initial_cov, precision.information
        )

    def trend(self, exog: Array) -> Array:
        """a + X β, (T, n), for covariates (T, n, k)."""
        result: Array = self.offset + self.gains * (exog @ self.beta)
        return result

    def propagate(self, first: Array, shocks: Array, start: int = 0) -> Array:
        """States from time `start` on, (steps + 1, p, series), given the first and each η."""
        transition = self.transition if self.transition.ndim == 2 else self.transition[start:]
        shape = (len(shocks), self.order, self.order)
        if transition.ndim == 3:
            transition = transition[: len(shocks)]
        return accumulate(first, np.broadcast_to(transition, shape), shocks)

    def simulate(
        self,
        rows: slice,
        first: tuple[Array, Array],
        count: int,
        rng: np.random.Generator,
        given: tuple[Array | None, Array | None, Array | None],
    ) -> Array:
        """Draws of H y + e, (rows, n, count). `first` is the state's mean and covariance at first.

        The errors (rows, n), the shocks (rows, p) and the first state (p,) may be `given` in
        place of random ones.
        """
        times, later = rows.stop - rows.start, slice(rows.start + 1, rows.stop)
        normals = rng.standard_normal((times, self.order, count))
        state = covariance_factor(first[1]) @ normals[0] + first[0][:, None]
        shocks = covariance_factor(during(self.state_cov, later)) @ normals[1:]
        normals = rng.standard_normal((count, times, self.design.shape[-2]))
        errors = self.noise.during(rows).colored(normals)
        if given[0] is not None:
            errors[:] = given[0]
        if given[1] is not None:
            shocks[:] = given[1][:-1, :, None]
        if given[2] is not None:
            state[:] = given[2][:, None]
        states = self.propagate(state, shocks, later.start)
        return np.asarray(product(during(self.design, rows), states) + np.moveaxis(errors, 0, -1))

    def responses(self, shock: Array, first: int, steps: int, orthogonalized: bool) -> Array:
        """H y, (steps + 1, n), after a `shock`, (p,), to the state at the time `first`.

        If `orthogonalized`, the shock is multiplied by the Cholesky factor of η's covariance.
        """
        if orthogonalized:
            shock = covariance_factor(during(self.state_cov, first)) @ shock
        states = self.propagate(shock[:, None], np.zeros((steps, self.order, 1)), first + 1)
        return product(during(self.design, slice(first, first + steps + 1)), states)[..., 0]


def during(matrices: Array, times: slice | Array | int) -> Array:
    """Some times of a stack of matrices; or the one matrix that serves at all times."""
    return matrices if matrices.ndim == 2 else matrices[times]
