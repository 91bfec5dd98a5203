"""What a fit of parts says of some of its data, given all the others, without being fitted again.

With Σ the covariance of the observed cells and X the covariates whose coefficients are estimated,

    P = Σ⁻¹ - Σ⁻¹ X (X' Σ⁻¹ X)⁻¹ X' Σ⁻¹.

The residuals of a group of cells g, when they are predicted from the others with β estimated again,
are P_gg⁻¹ (P y)_g, and have the covariance P_gg⁻¹. For any column a, a' P y / √(a' P a) is standard
normal. All other parameters are held.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf, dtrtri

from pystem._arrays import Array
from pystem.fit.approximations import ApproximatePosterior
from pystem.fit.specification import Fit
from pystem.solvers.blocks.cells import CellPosterior
from pystem.solvers.blocks.solver import BlockPosterior
from pystem.solvers.exact import ExactPosterior
from pystem.solvers.protocols import Moments
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.likelihood import posterior_of
from pystem.spacetime.setup import SpaceTimeSetup

# Without a group, a direction of β that keeps less than this share of its information has none.
_UNDETERMINED = 1e-7


class LeftOut(NamedTuple):
    """A group of g observed cells, set against all the others.

    Attributes
    ----------
    cells : (g,) of int
        Increasing positions in ``panel.endog.ravel()``.
    precision : (g, g)
        P_gg.
    weights : (g,)
        (P y)_g.
    determined
        Whether the other cells determine β. They do not if a coefficient belongs to the group
        alone, as one of ``C(station)`` does, and `precision` is then singular.
    """

    cells: Array
    precision: Array
    weights: Array
    determined: bool

    def residuals(self) -> Moments:
        """The values less their predictions from all other cells, and the variances of that."""
        lower, failed = dpotrf(self.precision, lower=1, clean=1)
        if failed or not self.determined:
            raise np.linalg.LinAlgError("The other cells do not determine the coefficients.")
        inverse = dtrtri(lower, lower=1)[0].T
        return Moments(cho_solve((lower, True), self.weights), np.vecdot(inverse, inverse))


class ResidualPrecision:
    """P for the T times and n sites of a fit's panel, in the units of its response.

    Other responses, and the history of an extended fit, count as further data. With a family, y
    holds the pseudo-observations of the linear predictor. Under blocks, a group is set against the
    sites of its tile, and `times` is approximate. Get one from `residual_precision`.

    Attributes
    ----------
    values, noise : (T, n)
        y, and the variance that a pseudo-observation has beyond the linear predictor's.
    exact
        Whether Σ is that of all the data.
    """

    def __init__(self, fit: Fit[Any], spec: SpaceTimeSetup) -> None:
        responses, posterior = spec.assembly.boxcox.responses_at(fit.params), posterior_of(fit)
        blocks = find_layer(posterior, CellPosterior) or find_layer(posterior, BlockPosterior)
        inner = blocks or find_layer(posterior, ExactPosterior)  # type: ignore[type-abstract]
        assert inner is not None
        self._fit, self._inner, self.exact = fit, inner, spec.assembly.gaussian_solver.exact
        self._own = slice(spec.hidden, None), responses.columns(spec.own)
        self._gain = spec.assembly.gains(fit.parameters.theta)[spec.own, responses.sources.of_site]
        self._exog, self._shape = spec.assembly.regression.exog, responses.endog.shape
        self.values, self.noise = responses.endog[self._own], np.zeros(spec.observed.shape)
        if approximate := find_layer(posterior, ApproximatePosterior):  # type: ignore[type-abstract]
            filled = approximate.problem.cells.filled
            self.values = filled(approximate.values)[self._own] * self._gain
            self.noise = filled(approximate.noise)[self._own] * self._gain**2

    @cached_property
    def _beta_cov(self) -> Array:
        return self._inner.beta_cov(self._fit.masks["beta"])

    @cached_property
    def _beta_step(self) -> Array:
        """From the fit's β to that of least squares; 0 unless the parameters were given."""
        return np.asarray(self._beta_cov @ self._inner.beta_score)

    @cached_property
    def _solved_exog(self) -> Array:
        return self._inner.solve(self._exog)

    @cached_property
    def weights(self) -> Array:
        """P y, (T, n), with 0 in the gaps."""
        with self._fit.computing():
            weights = self._inner.weights - self._solved_exog @ self._beta_step
        return np.asarray(weights[self._own] / self._gain)

    def times(self, columns: Array) -> Array:
        """P times each of c columns, (T, n, c). What they hold in the gaps is ignored."""
        whole, gain = np.zeros((*self._shape, columns.shape[2])), self._gain[:, None]
        whole[self._own] = np.where(self._fit.spec.observed[:, :, None], columns / gain, 0.0)
        with self._fit.computing():
            slopes = self._beta_cov @ np.tensordot(self._solved_exog, whole, ((0, 1), (0, 1)))
            solved = self._inner.solve(whole) - self._solved_exog @ slopes
        return np.asarray(solved[self._own] / gain)

    def sites(self) -> Iterator[tuple[int, LeftOut]]:
        """Each site that has data, by its column, with its observed cells as a group."""
        observed = self._fit.spec.observed
        sites = np.flatnonzero(observed.any(axis=0)).tolist()
        groups = [np.flatnonzero(observed[:, site]) * observed.shape[1] + site for site in sites]
        return zip(sites, self.groups(groups), strict=True)

    def groups(self, groups: Sequence[Array]) -> Iterator[LeftOut]:
        """The `LeftOut` of each group of observed cells. Under blocks a group lies at one site."""
        positions = np.arange(np.prod(self._shape)).reshape(self._shape)[self._own].ravel()
        blocks = self._inner.precision_blocks([positions[cells] for cells in groups])
        for cells in groups:
            with self._fit.computing():
                inverse, solved = next(blocks)
                gain, exog = self._gain[cells % len(self._gain)], solved[:, 1:]
                precision = inverse - exog @ self._beta_cov @ exog.T
                weights = solved[:, 0] - exog @ self._beta_step
                # These eigenvalues are the shares of β's information that the group holds.
                held = np.linalg.eigvals(self._beta_cov @ exog.T @ np.linalg.solve(inverse, exog))
            determined = bool(held.real.max(initial=0) < 1 - _UNDETERMINED)
            yield LeftOut(cells, precision / np.outer(gain, gain), weights / gain, determined)

    def predictions(self, group: LeftOut) -> Moments:
        """The means and variances of a group's linear predictors, nugget included."""
        at = np.unravel_index(group.cells, self.values.shape)
        residual, variance = group.residuals()
        return Moments(self.values[at] - residual, np.maximum(variance - self.noise[at], 0.0))


def residual_precision(fit: Fit[Any]) -> ResidualPrecision | None:
    """The P of a fit of a `SpaceTimeModel`, for the response that it is viewing; otherwise None."""
    return ResidualPrecision(fit, fit.spec) if isinstance(fit.spec, SpaceTimeSetup) else None
