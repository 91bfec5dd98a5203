"""Prediction of unobserved values from a conditioned state-space form."""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import product
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.noise import DensePrecision
from pystem.solvers.statespace.posterior import Posterior


@dataclass(frozen=True)
class Targets:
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
    """

    design: Array
    variance: Array | float
    cross_cov: Array | None = None
    offset: Array | float = 0.0
    offset_sites: Array | None = None


class Kriging:
    """Conditional means and variances given all the data.

    The variances include the uncertainty of the state and, through `mean_root`, that of β and the
    initial mean. `offset_root`, (n, f), continues its columns for offsets that were estimated too.
    The covariance parameters count as known.

    Attributes
    ----------
    mean_effects : StateMeans
        Minus the change in the state means, (T + 1, p, f), along each column of `mean_root`.
    """

    def __init__(
        self, posterior: Posterior, mean_root: MeanRoot, offset_root: Array | None = None
    ) -> None:
        self._posterior, self._beta_root, self._offset_root = posterior, mean_root.beta, offset_root
        columns = np.moveaxis(posterior.data.exog @ mean_root.beta, -1, 0)
        if offset_root is not None:
            columns = columns + offset_root.T[:, None, :] * posterior.data.gaps.observed
        self.mean_effects, solved = posterior.smooth(columns, -mean_root.initial_mean)
        self._solved_effects = solved.transpose(1, 2, 0)

    def predict(self, targets: Targets, exog: Array, times: Array) -> tuple[Array, Array]:
        """Means and variances, (len(times), m), for covariates (len(times), m, k) or (m, k).

        `times` count from 0 for the first observation.
        """
        posterior, after_start = self._posterior, times + 1
        states = posterior.means.smoothed[after_start, :, None]
        mean = exog @ posterior.system.beta + product(targets.design, states)[..., 0]
        design, variance, effects = targets.design, targets.variance, exog @ self._beta_root
        if self._offset_root is not None:
            sites = slice(None) if targets.offset_sites is None else targets.offset_sites
            effects = effects + self._offset_root[sites]
        if targets.cross_cov is not None:
            precision, cross_cov = posterior.precision, targets.cross_cov
            assert isinstance(precision, DensePrecision)
            mean += posterior.weights[times] @ cross_cov.T
            variance = variance - precision.explained(cross_cov, times)
            design = design - cross_cov @ precision.weighted_design[times].mT
            effects = effects - cross_cov @ self._solved_effects[times]
        effects = effects - product(design, self.mean_effects.smoothed[after_start])
        state_part = posterior.smoother.variances(design, "smoothed", after_start)
        total = variance + state_part + np.einsum("tmf,tmf->tm", effects, effects)
        # At a station without a nugget the variance is 0, give or take rounding.
        return mean + targets.offset, np.maximum(total, 0.0)
