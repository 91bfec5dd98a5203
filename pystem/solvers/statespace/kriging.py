"""Prediction of unobserved values from a conditioned state-space form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import product
from pystem.parameters.layout import MeanFactor
from pystem.solvers.statespace.noise import DensePrecision
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace, during


@dataclass(frozen=True)
class StateTargets:
    """m values, offset + x'β + k'y_t + e*, where e* may be correlated with time t's errors.

    Attributes
    ----------
    design : (m, p) or (times, m, p)
        The loadings k.
    variance : scalar, (m,) or (times, m)
        The variance of e*.
    cross_cov : (m, n) or None
        The covariance of e* with the errors at the sites. It needs a constant `DenseNoise`.
    offset : scalar, (m,) or (times, m)
    offset_sites : (m,) or None
        Where offsets are estimated: for each target, a site that has its offset. None means that
        the targets are the sites.
    sources : sparse (times m, sources) or None
        e* as a combination of the errors' sources, in place of `cross_cov`. See `Kriging`.
    """

    design: Array
    variance: Array | float
    cross_cov: Array | None = None
    offset: Array | float = 0.0
    offset_sites: Array | None = None
    sources: Sparse = None

    @classmethod
    def of_sites(cls, system: StateSpace, nugget: Array, times: Array, kind: str) -> "StateTargets":
        """The sites' own signal, or what a gap would have held. `nugget` is (T, n)."""
        left_out = nugget if kind == "signal" else np.broadcast_to(0.0, nugget.shape)
        variance = np.broadcast_to(system.noise.variances, nugget.shape)[times] - left_out[times]
        # Errors that are all nugget tell nothing of the signal, but if correlated they do of a gap.
        cov = system.noise.constant_cov
        cross_cov = cov - np.diag(left_out[0]) if cov is not None and variance.any() else None
        offset = np.broadcast_to(system.offset, nugget.shape)[times]
        return cls(during(system.design, times), variance, cross_cov, offset)


class Kriging:
    """Conditional means and variances given all the data.

    The variances include the uncertainty of the state and, through `root`, that of β and the other
    means. The covariance parameters count as known. `source_cov`, sparse (sources, T n), is the
    covariance with the errors of any sources that targets name.

    Attributes
    ----------
    mean_effects : StateMeans
        Minus the change in the state means, (T + 1, p, f), along each column of `root`.
    """

    def __init__(self, posterior: Smoothing, root: MeanFactor, source_cov: Sparse = None) -> None:
        self.posterior, self.root, self.source_cov = posterior, root, source_cov
        columns = np.moveaxis(posterior.data.exog @ root.beta, -1, 0)
        if root.offsets is not None:
            columns = columns + root.offsets.T[:, None, :] * posterior.data.gaps.observed
        self.mean_effects = posterior.run(columns, -root.initial_mean)[0]
        solved = posterior.precision.solve(columns)
        self._solved_effects = solved.transpose(1, 2, 0)

    def predict(self, targets: StateTargets, exog: Array, times: Array) -> tuple[Array, Array]:
        """Means and variances, (len(times), m), for covariates (len(times), m, k) or (m, k).

        `times` count from 0 for the first observation.
        """
        if targets.sources is not None:
            targets, exog = self._without_sources(targets, exog, times)
        posterior, after_start = self.posterior, times + 1
        mean = self._mean(targets, exog, times)
        design, variance, effects = targets.design, targets.variance, exog @ self.root.beta
        if self.root.offsets is not None:
            sites = slice(None) if targets.offset_sites is None else targets.offset_sites
            effects = effects + self.root.offsets[sites]
        if targets.cross_cov is not None:
            precision, cross_cov = cast(DensePrecision, posterior.precision), targets.cross_cov
            variance = variance - precision.explained(cross_cov, times)
            design = design - cross_cov @ precision.weighted_design[times].mT
            effects = effects - cross_cov @ self._solved_effects[times]
        effects = effects - product(design, self.mean_effects.smoothed[after_start])
        state_part = posterior.smoother.variances(design, "smoothed", after_start)
        total = variance + state_part + np.einsum("tmf,tmf->tm", effects, effects)
        # At a station without a nugget the variance is 0, give or take rounding.
        return mean, np.maximum(total, 0.0)

    def mean(self, targets: StateTargets, exog: Array, times: Array) -> Array:
        """The means of `predict` alone."""
        if targets.sources is not None:
            targets, exog = self._without_sources(targets, exog, times)
        return self._mean(targets, exog, times)

    def _mean(self, targets: StateTargets, exog: Array, times: Array) -> Array:
        posterior = self.posterior
        states = posterior.means.smoothed[times + 1, :, None]
        mean = exog @ posterior.system.beta + product(targets.design, states)[..., 0]
        if targets.cross_cov is not None:
            mean += posterior.weights[times] @ targets.cross_cov.T
        return np.asarray(mean + targets.offset)

    def _without_sources(
        self, targets: StateTargets, exog: Array, times: Array
    ) -> tuple[StateTargets, Array]:
        """Equal targets whose e* is independent of the data, with their covariates.

        e* is regressed on the observed errors, which are the data less their trend and H y.
        """
        cross_cov = targets.sources @ self.source_cov
        slopes = cross_cov @ self._sparse_inverse
        system, data = self.posterior.system, self.posterior.data
        shape = (len(times), cross_cov.shape[0] // len(times))
        used = np.unique(slopes.indices)
        at, slopes_used = np.divmod(used, data.endog.shape[1]), slopes[:, used]

        def explained(cells: Array, *tail: int) -> Array:
            values = np.broadcast_to(cells, (*data.endog.shape, *tail))[at]
            return np.reshape(slopes_used @ values, (*shape, *tail))

        independent = replace(
            targets,
            design=targets.design - explained(system.design, system.order),
            variance=targets.variance - (slopes * cross_cov).sum(axis=1).reshape(shape),
            offset=targets.offset + explained(data.endog) - explained(np.asarray(system.offset)),
        )
        return independent, exog - explained(data.exog, exog.shape[-1])

    @cached_property
    def _sparse_inverse(self) -> Sparse:
        return self.posterior.precision.sparse_inverse(self.posterior.data.gaps.observed)
