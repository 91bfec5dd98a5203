"""A `FieldModel`'s likelihood, its exact score and its M-step.

The M-step is built from the score, by Fisher's identity. Given the Laplace likelihood's exact
score, the same formulas make a step whose fixed point is that likelihood's maximum.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq

from pystem._arrays import Array
from pystem.fit.approximations import Laplace
from pystem.linalg.stacks import invert_covariance, symmetrized
from pystem.papers.field import counts as for_counts
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.setup import FieldSetup
from pystem.papers.m_steps import EMStep, ShockMoments, expected_scatter
from pystem.papers.spatial_step import SpatialCov, spatial_step
from pystem.papers.statespace import ModelAt, StateSpaceLikelihood, kernel_of
from pystem.parameters.layout import Masks, MeanFactor
from pystem.solvers.protocols import Posterior
from pystem.solvers.statespace.field_system import LEAST_ERROR_SHARE
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace

_NEARLY_ONE = 1 - 1e-12
_ESTIMABLE = 1e-10
_BETA_STEP = 0.01  # In standard errors.


class FieldLikelihood(StateSpaceLikelihood[FieldParameters]):
    """The smoother's coefficients are β and then the offset of each source but the reference."""

    spec: FieldSetup
    profiled: ClassVar[tuple[str, ...]] = ("beta",)

    def free_coefficients(self, free: Masks) -> Array:
        return np.append(free["beta"], np.zeros(len(self.spec.sources) - 1, bool))

    def by_field(self, coefficients: Array) -> dict[str, Array]:
        beta, offsets = np.split(coefficients, [len(self.spec.panel.exog_names)])
        return {"beta": beta, "offsets": np.concatenate([np.zeros((1, *beta.shape[1:])), offsets])}

    def condition(self, parameters: FieldParameters, free: Masks | None = None) -> Posterior:
        spec = self.spec
        if spec.counts is None:
            return super().condition(parameters, free)
        if free is None:
            return self._solve(self.laplace(), spec.layout.flatten(parameters))
        solver, profile = spec.search or self.laplace(), self.free_coefficients(free)
        return self._solve(solver, spec.layout.flatten(parameters), profile)

    def e_step(self, posterior: Posterior) -> Smoothing:
        smoothing = super().e_step(posterior)
        if self.spec.counts is None:
            return smoothing
        # Laplace's score is linear in this series (Rasmussen and Williams, section 5.5.1).
        return smoothing.linear_in(for_counts.skew_series(for_counts.expansion_of(posterior)))

    def llf_by_time(self, posterior: Posterior) -> Array:
        if self.spec.counts is None:
            return super().llf_by_time(posterior)
        return for_counts.llf_by_time(for_counts.expansion_of(posterior), self.spec.counts)

    def profiled_cov_factor(self, posterior: Posterior, free: Masks) -> MeanFactor:
        """For counts it inverts the Laplace likelihood's curvature in the coefficients.

        Least squares on the pseudo-observations leaves out the determinant, which moves with them.
        It gives the directions along which the exact score is differenced.
        """
        found = kernel_of(posterior).smoothing.mean_cov_factor
        if self.spec.counts is None:
            return self.named_factor(found)
        solver, factor = self.laplace(), found.beta
        params = np.append(posterior.beta, for_counts.expansion_of(posterior).problem.theta)

        def score(move: Array) -> Array:
            moved = params + np.pad(move, (0, len(params) - len(move)))
            return np.asarray(self._solve(solver, moved).beta_score @ factor)

        try:
            rows = [score(-move) - score(move) for move in _BETA_STEP * factor.T]
            curvature = np.reshape(rows, (len(rows),) * 2) / (2 * _BETA_STEP)
            factor = factor @ np.linalg.inv(np.linalg.cholesky((curvature + curvature.T) / 2)).T
        except np.linalg.LinAlgError:  # Far from any maximum, where only least squares is defined.
            pass
        return self.named_factor(replace(found, beta=factor))

    def matrix_gradients(
        self, parameters: FieldParameters, smoothing: Smoothing
    ) -> Mapping[str, Array | float]:
        gradients, geometry = smoothing.state_gradients, self.spec.geometry
        alpha, variance = parameters.persistence, parameters.innovation_var
        in_alpha, in_cov = float(np.trace(gradients.transition)), gradients.state_cov
        if self._start_moves:
            in_cov = in_cov + gradients.initial_cov / (1 - alpha**2)
            start = variance * np.vdot(gradients.initial_cov, geometry.matrix(parameters.range))
            in_alpha += float(start) * 2 * alpha / (1 - alpha**2) ** 2
        spatial = SpatialCov(variance, 0.0, parameters.range).chain_rule(geometry, in_cov)
        # A nugget below its floor counts as that share of the field's variance.
        nugget = self._pooled(parameters, smoothing.noise_gradient)
        floored = np.less(parameters.nugget_var, LEAST_ERROR_SHARE * variance)
        floored &= self.spec.counts is None
        return {
            "persistence": in_alpha,
            "innovation_var": spatial["spatial_var"] + LEAST_ERROR_SHARE * np.sum(nugget * floored),
            "range": spatial["range"],
            "nugget_var": nugget * ~floored,
        }

    def next_parameters(self, parameters: FieldParameters, em: EMStep) -> FieldParameters:
        smoothing, nugget = em.states, parameters.nugget_var
        free = np.array([em.free[name] for name in ("persistence", "innovation_var", "range")])
        try:
            alpha, variance, range_ = self._dynamics_step(parameters, em, free)
        except np.linalg.LinAlgError:
            alpha, variance, range_ = self._gradient_step(parameters, smoothing, free)
        change = 2 * np.square(nugget) * self._pooled(parameters, smoothing.noise_gradient)
        change /= np.maximum(self._pooled(parameters, self.spec.observed), 1)
        nugget = nugget + em.free["nugget_var"] * change
        beta, offsets = self.by_field(em.errors.system.beta)["beta"], parameters.offsets
        if em.free["offsets"].any():
            # Least squares, allowing for the change that the next E-step makes in β.
            flags = em.free["beta"] & (em.absorbed is not None)
            factor = self.joint_factor(smoothing, flags, em.free["offsets"])
            step = factor @ (np.tensordot(smoothing.weights, smoothing.data.exog) @ factor)
            offsets = offsets + self.by_field(step)["offsets"]
        return FieldParameters(beta, alpha, variance, range_, nugget, offsets)

    def joint_factor(self, smoothing: Smoothing, beta: Array, offsets: Array) -> Array:
        """B, with B B' the least-squares covariance of the flagged entries of β and the offsets.

        It has a row for each coefficient. An offset that the data do not reach, such as that of a
        blank source, counts as known. A stored fit from `extend` holds further rows of this very
        factor, so its columns must not be rotated.
        """
        flags = np.append(beta, offsets[1:])
        is_offset = np.arange(len(flags)) >= len(beta)
        basis = smoothing.data.regressors(flags & ~is_offset).to_beta
        basis = np.hstack([basis, np.eye(len(flags))[:, flags & is_offset]])
        columns = np.moveaxis(smoothing.data.exog @ basis, -1, 0)
        gram = np.tensordot(columns, smoothing.run(columns)[1], axes=([1, 2], [1, 2]))
        scale = np.sqrt(np.abs(gram.diagonal()))
        scale[scale == 0] = 1.0
        values, vectors = np.linalg.eigh(symmetrized(gram) / np.outer(scale, scale))
        kept = values > _ESTIMABLE
        return np.asarray(basis @ (vectors[:, kept] / scale[:, None] / np.sqrt(values[kept])))

    def _dynamics_step(
        self, at: FieldParameters, em: EMStep, free: Array
    ) -> tuple[float, float, float]:
        """The next α, then the next σ² and range; LinAlgError if Σ_η cannot be inverted.

        Sites at one place share one value of the field, so the complete data are the field at one
        site of each place.
        """
        (sites, geometry), smoothing = self.spec.sites.distinct, em.states
        system, block, alpha = smoothing.system, np.ix_(sites, sites), at.persistence
        moments, initial = ShockMoments.of(smoothing).restricted(sites, sites), None
        if self._start_moves:
            initial = expected_scatter(system.initial_cov, smoothing.state_gradients.initial_cov, 1)
            initial = initial[block]
        precision, _ = invert_covariance(system.state_cov[block])
        if free[0]:
            alpha = _best_persistence(alpha, precision, moments, initial)
        scatter = moments.scatter((alpha - at.persistence) * np.eye(len(sites)))
        if initial is not None:
            scatter += (1 - alpha**2) * initial
        scatter /= moments.count + self._start_moves
        current, flags = SpatialCov(at.innovation_var, 0.0, at.range), np.insert(free[1:], 1, False)
        spatial = spatial_step(geometry, current, scatter, flags, em.scoring_steps)
        return alpha, spatial.spatial_var, spatial.range

    def _gradient_step(
        self, at: FieldParameters, smoothing: Smoothing, free: Array
    ) -> tuple[float, float, float]:
        """A short step up the score, for a field so smooth that EM could not move its range."""
        score, scales = self.matrix_gradients(at, smoothing), [1.0, at.innovation_var, at.range]
        moves = np.array([score[name] for name in ("persistence", "innovation_var", "range")])
        moves = (free * moves * scales / smoothing.data.count).clip(-0.5, 0.5)
        alpha = at.persistence + moves[0] * min(abs(1 - at.persistence**2) + 1e-12, 1.0)
        return alpha, at.innovation_var * np.exp(2 * moves[1]), at.range * np.exp(2 * moves[2])

    @property
    def _start_moves(self) -> bool:
        """Whether the field's first distribution follows from the parameters."""
        return self.spec.first_state == "stationary" and self.spec.carried is None

    def _pooled(self, parameters: FieldParameters, cells: Array) -> Array:
        """Totals over the cells that share each error variance."""
        totals = cells.sum(axis=0) @ self.spec.sources.indicators
        return np.asarray(totals if np.ndim(parameters.nugget_var) else totals.sum())

    def laplace(self, tolerance: float = 1e-14) -> Laplace:
        """A solver for the counts. See `Counts.laplace`."""
        spec = self.spec

        def system_at(theta: Array, beta: Array) -> tuple[StateSpace, ModelAt[FieldParameters]]:
            parameters = spec.layout.unflatten(np.append(beta, theta))
            return spec.state_space(parameters), ModelAt(spec, parameters)

        assert spec.counts is not None
        return spec.counts.laplace(system_at, tolerance)

    def _solve(self, solver: Laplace, params: Array, profile: Array | None = None) -> Posterior:
        beta, theta = np.split(params, [self.spec.exog.shape[-1]])
        found = solver.condition(self.spec.observations.endog, theta, beta, profile=profile)
        if profile is not None:
            for_counts.require_finite_maximum(for_counts.expansion_of(found), profile)
        return found


def _best_persistence(
    alpha: float, precision: Array, moments: ShockMoments, initial: Array | None
) -> float:
    """The α that maximises EM's objective. `initial` is E[u_0 u_0'] for a stationary start."""
    pull, stiffness = (float(np.vdot(precision, m)) for m in (moments.cross, moments.lagged))
    if not stiffness > 0:
        return alpha
    if initial is None:
        return alpha + pull / stiffness
    start = float(np.vdot(precision, initial))

    def derivative(value: float) -> float:
        from_start = value * (start - len(precision) / (1 - value**2))
        return pull - (value - alpha) * stiffness + from_start

    if not derivative(-_NEARLY_ONE) > 0 > derivative(_NEARLY_ONE):
        return alpha
    return float(brentq(derivative, -_NEARLY_ONE, _NEARLY_ONE, xtol=1e-15))
