"""Joint draws of kriging errors, by kriging data that were simulated along with their truth."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_factor, last_axis_times, product
from pystem.solvers.remainders import Remainder
from pystem.solvers.statespace.kriging import Kriging, StateTargets
from pystem.solvers.statespace.noise import DensePrecision

OwnErrors = Callable[[slice, np.random.Generator], Array]
"""For some of a sample's draws: the error e* of m targets less its kriged value, (draws, K, m)."""


class StateSample:
    """`count` joint draws of the errors of the state and of the means, at K `times`.

    This is the simulation smoother of Durbin and Koopman, with the means among the unknowns.

    Attributes
    ----------
    weights : (count, K, n)
        R⁻¹ times the errors at the sites that the drawn state and means imply.
    """

    def __init__(
        self, kriging: Kriging, times: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.kriging, self.times, self._count = kriging, times, count
        posterior, root = kriging.posterior, kriging.root
        system, observed = posterior.system, posterior.data.gaps.observed
        (length, sites), order = observed.shape, system.order
        normals = rng.standard_normal((root.beta.shape[1], count))
        beta = root.beta @ normals
        offsets = np.zeros((sites, count)) if root.offsets is None else root.offsets @ normals
        shocks = rng.standard_normal((length + 1, order, count))
        first = root.initial_mean @ normals + covariance_factor(system.initial_cov) @ shocks[0]
        states = system.propagate(first, covariance_factor(system.state_cov) @ shocks[1:])[1:]

        def at_sites(paths: Array) -> Array:
            cells = product(system.design, paths) + posterior.data.exog @ beta + offsets
            return np.asarray(np.moveaxis(cells, -1, 0) * observed)

        data = at_sites(states) + self._errors(rng) * observed
        states -= posterior.run(data)[0].smoothed[1:]
        self.weights = -posterior.precision.solve(at_sites(states))[:, times]
        self._states = np.ascontiguousarray(np.moveaxis(states[times], -1, 0))
        self._beta, self._offsets, self._seed = beta.T, offsets.T, rng.integers(2**63)

    def at(
        self,
        targets: StateTargets,
        exog: Array,
        mean: Array,
        own: Sequence[OwnErrors],
        rng: np.random.Generator,
    ) -> Callable[[slice], Array]:
        """Gives some of the draws of targets with this `mean`, (K, m). `own` makes up their e*."""
        sites = slice(None) if targets.offset_sites is None else targets.offset_sites

        def draw(some: slice) -> Array:
            if targets.design.ndim == 2:
                draws = last_axis_times(self._states[some], targets.design)
            else:
                draws = np.einsum("ctp,tmp->ctm", self._states[some], targets.design, optimize=True)
            draws += mean
            draws += last_axis_times(self._beta[some], exog).reshape(len(draws), -1, mean.shape[1])
            if self.kriging.root.offsets is not None:
                draws += self._offsets[some][:, None, sites]
            for errors in own:
                draws += errors(some, rng)
            return draws

        return draw

    def site_errors(self, nugget: Array, kind: str) -> list[OwnErrors]:
        """The e* of `StateTargets.of_sites`."""
        posterior = self.kriging.posterior
        targets = StateTargets.of_sites(posterior.system, nugget, self.times, kind)
        if not np.any(targets.variance):
            return []
        if (cov := targets.cross_cov) is not None:
            return [self.spatial_errors(cov, cov.diagonal(), lambda i: cov[np.ix_(i, i)])]
        if posterior.system.noise.independent:
            observed, part = posterior.data.gaps.observed, np.asarray(targets.variance)
            inverse = posterior.precision.solve(observed[None] * 1.0)[0, self.times]
            left = self.unrelated_errors(part - part**2 * inverse, part.shape[1], True)
            return [lambda some, rng: part * self.weights[some] + left(some, rng)]

        def varying(some: slice, rng: np.random.Generator) -> Array:
            draws = np.empty(self.weights[some].shape)
            for row, time in enumerate(self.times):
                cov = self._noise_at(time) - np.diag(nugget[time] * (kind == "signal"))
                root = covariance_factor(cov - self.explained(cov, row))
                normals = rng.standard_normal(draws[:, row].shape)
                draws[:, row] = self.weights[some, row] @ cov + normals @ root.T
            return draws

        return [varying]

    def unrelated_errors(self, variance: Array | float, places: int, joint: bool) -> OwnErrors:
        """An e* of which the data tell nothing, and which is new at each place and time."""
        unit, deviations = Remainder(np.ones(places), joint), np.sqrt(np.maximum(variance, 0))
        return lambda some, rng: unit.draw(self._shape(some), rng) * deviations

    def lasting_errors(
        self, remainder: Remainder, variances: Array, persistence: float
    ) -> OwnErrors:
        """An e* of which the data tell nothing: the `remainder` times an AR(1) with `variances`."""
        memory = np.append(0.0, persistence ** np.diff(self.times))
        shocks = np.sqrt(np.maximum(variances - memory**2 * np.roll(variances, 1), 0))

        def remembered(paths: Array) -> Array:
            paths *= shocks[:, None, None]
            for row in np.flatnonzero(memory):
                paths[row] += memory[row] * paths[row - 1]
            return paths

        def draw(some: slice, rng: np.random.Generator) -> Array:
            return remainder.draw(self._shape(some)[::-1], rng, remembered).swapaxes(0, 1)

        return draw

    def spatial_errors(
        self,
        cross_cov: Array,
        variances: Array,
        cov: Callable[[Array], Array],
        coords: Array | None = None,
        joint: bool = True,
    ) -> OwnErrors:
        """An e* that has `cross_cov`, (m, n), with a constant dense noise. See `Remainder`."""
        slopes = cross_cov @ cast(DensePrecision, self.kriging.posterior.precision).inverse
        remainder = Remainder(
            variances - np.vecdot(slopes, cross_cov),
            joint,
            lambda places: cov(places) - slopes[places] @ cross_cov[places].T,
            coords,
        )

        def draw(some: slice, rng: np.random.Generator) -> Array:
            draws = last_axis_times(self._completed[some], cross_cov)
            draws += remainder.draw(self._shape(some), rng)
            return draws

        return draw

    def explained(self, cross_cov: Array, row: int) -> Array:
        """What one time's observed errors explain of the covariance of m values, (m, m)."""
        seen = self.kriging.posterior.data.gaps.observed[self.times[row]]
        noise = self._noise_at(self.times[row])[np.ix_(seen, seen)]
        return np.asarray(cross_cov[:, seen] @ np.linalg.solve(noise, cross_cov[:, seen].T))

    @cached_property
    def _completed(self) -> Array:
        """`weights` with the errors drawn in the gaps too, so that all times share one factor."""
        posterior = self.kriging.posterior
        precision = cast(DensePrecision, posterior.precision)
        errors = self._errors(np.random.default_rng(self._seed))
        seen = precision.solve(errors * posterior.data.gaps.observed)[:, self.times]
        return np.ascontiguousarray(self.weights + errors[:, self.times] @ precision.inverse - seen)

    def _errors(self, rng: np.random.Generator) -> Array:
        """The errors that the smoother assumes, (count, T, n)."""
        posterior = self.kriging.posterior
        normals = rng.standard_normal((self._count, *posterior.weights.shape))
        return posterior.precision.errors(posterior.system.noise, normals)

    def _noise_at(self, time: int) -> Array:
        """The sites' error covariance at one time, (n, n)."""
        matrices = self.kriging.posterior.system.noise.during(slice(time, time + 1)).matrices()
        return matrices if matrices.ndim == 2 else matrices[0]

    def _shape(self, some: slice) -> tuple[int, ...]:
        return self.weights[some].shape[:2]
