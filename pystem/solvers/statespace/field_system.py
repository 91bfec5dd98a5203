"""A persistent field as a state-space form: H = I, M = α I and independent errors.

Two smoothers give the general one's numbers at less cost, and `FieldSystem` chooses among them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import lapack

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.stacks import sandwich_diagonal, symmetrized
from pystem.solvers.statespace.noise import DiagonalNoise, Precision
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.recursions import LARGEST_MERGED_ORDER
from pystem.solvers.statespace.smoother import Smoother, StateMeans, Totals
from pystem.solvers.statespace.system import StateSpace

LEAST_ERROR_SHARE = 1e-8
"""The smoother divides by the error variances, so none counts as less than this of the field's."""

# How many (T, n, n) arrays a fit holds at once: two for each of four points.
_DENSE_ARRAYS = 8


@dataclass(frozen=True)
class SiteNoise(DiagonalNoise):
    """Independent errors on a state that is observed directly. `least` is their floor."""

    least: float = 0.0

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        return SitePrecision(np.maximum(self.variances, self.least), gaps)


class SitePrecision(Precision):
    """`inverse`, (T, n), holds one over each error variance, and 0 in the gaps."""

    def __init__(self, variances: Array, gaps: Gaps) -> None:
        variances = np.where(gaps.observed, variances, 1.0)
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("an observation variance is not positive")
        self.inverse = gaps.observed / variances
        self.logdets = np.log(variances).sum(axis=1)

    @cached_property
    def information(self) -> Array:  # type: ignore[override]
        times, sites = self.inverse.shape
        matrices = np.zeros((times, sites * sites))
        matrices[:, :: sites + 1] = self.inverse
        return matrices.reshape(times, sites, sites)

    def solve(self, columns: Array) -> Array:
        return np.asarray(columns * self.inverse)

    def marginal_diagonal(self, smoother: Smoother) -> Array:
        return np.asarray((1 - smoother.state_variances * self.inverse) * self.inverse)


@dataclass(frozen=True)
class FieldSystem(StateSpace):
    """A field's `StateSpace`, with a `SiteNoise`. It picks the smoother to suit its gaps."""

    def smoother(self, precision: Precision) -> Smoother:
        inverse = cast(SitePrecision, precision).inverse
        times, sites = inverse.shape
        seen = inverse[inverse.any(axis=1)]
        ratio = np.trace(self.initial_cov) / (np.trace(self.state_cov) or 1.0)
        alike = np.allclose(self.initial_cov, ratio * self.state_cov, rtol=1e-12, atol=1e-300)
        if seen.all() and (seen == seen[:1]).all():
            if alike:
                return ModalSmoother(self.transition, self.state_cov, ratio, inverse, self.design)
            # With gaps or counts, a model checks this when it is built.
            remedy = 'For many sites use pystem.SpaceTimeModel with parts=[Field("ar1"), Nugget()].'
            require_stepped_memory(times, sites, remedy)
        if sites > LARGEST_MERGED_ORDER:
            return SteppedSmoother(self, inverse)
        return Smoother(self.transition, self.state_cov, self.initial_cov, precision.information)


def require_stepped_memory(times: int, sites: int, remedy: str) -> None:
    """Refuse a field that does not split by eigenvectors, if its covariances would not fit."""
    require_memory(
        _DENSE_ARRAYS * times * sites**2,
        f"A field with gaps or counts at {sites:,} sites and {times:,} times",
        remedy,
    )


class SteppedSmoother(Smoother):
    """For gaps and counts at many sites. `inverse`, (T, n), is as in `SitePrecision`.

    With M = α I and a diagonal R, a time costs one symmetric inverse and five products, and leaves
    two matrices behind: the filtered covariance and the weight L that the prediction keeps.
    """

    def __init__(self, system: StateSpace, inverse: Array) -> None:
        self._system, self._alpha = system, float(system.transition[0, 0])
        self.transition = np.broadcast_to(system.transition, (len(inverse), *system.design.shape))
        self._inverse = inverse = np.vstack([np.zeros(system.order), inverse])
        self.filtered_cov, self._retained = np.empty((2, len(inverse), *system.design.shape))
        scales, pivots, cov = np.sqrt(inverse), np.ones(inverse.shape), system.initial_cov
        # L = R F⁻¹ in the observed rows. Its other form, I - P F⁻¹, is lost to rounding if R ≈ 0.
        errors = np.divide(1, inverse, np.zeros(inverse.shape), where=inverse > 0)[..., None]
        for t, (retained, filtered) in enumerate(
            zip(self._retained, self.filtered_cov, strict=True)
        ):
            gaps = np.flatnonzero(inverse[t] == 0)
            if len(gaps) == len(cov):
                retained[:], filtered[:] = system.design, cov
            else:
                precision, pivots[t] = _forecast_precision(cov, scales[t])
                np.multiply(precision, errors[t], out=retained)
                if len(gaps):
                    retained[gaps] = system.design[gaps] - cov[gaps] @ precision
                lopsided = retained @ cov
                np.add(lopsided, lopsided.T, out=filtered)
                filtered *= 0.5
            cov = self._alpha**2 * filtered + system.state_cov
        self.logdets = 2 * np.log(pivots).sum(axis=1)

    def run(self, evidence: Array, initial_mean: Array) -> StateMeans:
        alpha, retained = self._alpha, self._retained
        evidence = np.concatenate([np.zeros((1, *initial_mean.shape)), evidence])
        predicted, filtered = np.empty(evidence.shape), self.filtered_cov @ evidence
        predicted[0] = initial_mean
        for t in range(len(evidence) - 1):
            filtered[t] += retained[t] @ predicted[t]
            np.multiply(filtered[t], alpha, out=predicted[t + 1])
        filtered[-1] += retained[-1] @ predicted[-1]
        surprises, later = evidence - self._inverse[..., None] * predicted, 0.0
        scores = np.empty(evidence.shape)
        for t in reversed(range(len(evidence))):
            later = alpha * np.matmul(retained[t].T, surprises[t] + later, out=scores[t])
        smoothed = filtered.copy()
        smoothed[:-1] += self.filtered_cov[:-1] @ (alpha * scores[1:])
        return StateMeans(predicted, filtered, smoothed, scores)

    def variances(self, design: Array, given: str, rows: slice | Array) -> Array:
        if design is self._system.design and given == "smoothed":
            return self._summaries[0][rows]
        covs = getattr(self, f"{given}_cov")
        if design is self._system.design:
            return np.asarray(covs.diagonal(axis1=1, axis2=2)[rows].copy())
        return sandwich_diagonal(design, covs[rows])

    @cached_property
    def state_variances(self) -> Array:
        return self._summaries[0][1:]

    @cached_property
    def totals(self) -> Totals:
        return self._summaries[1]

    @cached_property
    def predicted_cov(self) -> Array:  # type: ignore[override]
        later = self._alpha**2 * self.filtered_cov[:-1] + self._system.state_cov
        return np.concatenate([self._system.initial_cov[None], later])

    @cached_property
    def smoothed_cov(self) -> Array:
        covs = self.filtered_cov.copy()
        for t, _, _, learned in self._backwards():
            covs[t] -= symmetrized(learned)
        return covs

    @cached_property
    def _summaries(self) -> tuple[Array, Totals]:
        """The smoothed variances, (T + 1, n), and the totals, from one pass that stores no more."""
        variances = self.filtered_cov.diagonal(axis1=1, axis2=2).copy()
        scores, mixed = np.zeros((2, *self._system.design.shape))
        states = self.filtered_cov[:-1].sum(axis=0)
        for t, score_cov, score_state_cov, learned in self._backwards():
            variances[t] -= learned.diagonal()
            scores += score_cov
            mixed += score_state_cov
            states -= learned
        return variances, Totals(self._alpha**2 * score_cov, scores, mixed, symmetrized(states))

    def _backwards(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """For t = T - 1..0: N_{t+1}, α N_{t+1} P_{t|t}, and what later data take from P_{t|t}."""
        score_cov = np.zeros(self._system.design.shape)
        for t in reversed(range(len(self._retained) - 1)):
            retained, gain = self._retained[t + 1], self._alpha * self.filtered_cov[t]
            score_cov = self._alpha**2 * (retained.T @ score_cov @ retained)
            score_cov += self._inverse[t + 1, :, None] * retained
            score_state_cov = score_cov @ gain
            yield t, score_cov, score_state_cov, gain @ score_state_cov


def _forecast_precision(cov: Array, scales: Array) -> tuple[Array, Array]:
    """F⁻¹ = (P + R)⁻¹, with 0 for the gaps, and the Cholesky pivots of I + R^-½ P R^-½."""
    outer = scales[:, None] * scales
    growth = cov * outer
    growth.ravel()[:: len(cov) + 1] += 1
    factor, failed = lapack.dpotrf(growth.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the field's covariance is not positive definite")
    pivots = factor.diagonal().copy()
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    precision = np.add(lower, lower.T, order="C")
    precision.ravel()[:: len(cov) + 1] *= 0.5
    precision *= outer
    return precision, pivots


def _among_sites(name: str) -> "cached_property[Array]":
    return cached_property(lambda smoother: smoother.during(name, slice(None)))


class ModalSmoother(Smoother):
    """The fast path, for data whose times are each complete or blank.

    With u = B y, where B makes both the errors' and the shocks' covariance diagonal, the n modes y
    are independent scalar series. They cost O(n³ + T n²) together, and no (T, n, n) array.
    C_0 is `initial_ratio` times Σ_η, and `identity` is the design.
    """

    def __init__(
        self,
        transition: Array,
        state_cov: Array,
        initial_ratio: float,
        inverse: Array,
        identity: Array,
    ) -> None:
        seen = inverse[:, 0] > 0
        scale = np.sqrt(inverse[seen.argmax()]) if seen.any() else np.ones(len(state_cov))
        variances, vectors = np.linalg.eigh(state_cov * np.outer(scale, scale))
        self.basis, self._dual = vectors / scale[:, None], vectors * scale[:, None]
        shocks = np.maximum(variances, 0)[:, None, None]
        information = np.broadcast_to(seen[:, None] * 1.0, inverse.shape)[..., None, None]
        self._modes = Smoother(transition[:1, :1], shocks, initial_ratio * shocks, information)
        self.transition = np.broadcast_to(transition, (len(seen), *vectors.shape))
        self.logdets = self._modes.logdets.sum(axis=1)
        self._identity = identity

    predicted_cov = _among_sites("predicted_cov")
    filtered_cov = _among_sites("filtered_cov")
    smoothed_cov = _among_sites("smoothed_cov")

    def during(self, name: str, times: slice) -> Array:
        variances, basis = self.of_modes(name)[times], self.basis
        require_memory(
            2 * len(variances) * basis.size,
            f"{len(variances):,} covariance matrices of {len(basis):,} sites",
            "Use smoothed_signal_se, krige or get_prediction, which need only the variances.",
        )
        return np.asarray((basis * variances[:, None, :]) @ basis.T)

    @property
    def first_score_cov(self) -> Array:
        return np.asarray((self._dual * self.of_modes("score_cov")[1]) @ self._dual.T)

    def of_modes(self, name: str) -> Array:
        """One of the scalar smoother's covariances, (times, n)."""
        return np.asarray(getattr(self._modes, name)[:, :, 0, 0])

    def run(self, evidence: Array, initial_mean: Array) -> StateMeans:
        means = self._modes.run(
            _rotated(self.basis.T, evidence)[:, :, None], (self._dual.T @ initial_mean)[:, None]
        )
        states = (means.predicted, means.filtered, means.smoothed)
        predicted, filtered, smoothed = (_rotated(self.basis, part[:, :, 0]) for part in states)
        return StateMeans(
            predicted, filtered, smoothed, _rotated(self._dual, means.scores[:, :, 0])
        )

    def variances(self, design: Array, given: str, rows: Array | slice) -> Array:
        modes = self.of_modes(f"{given}_cov")[rows]
        if design.ndim == 3:
            return sandwich_diagonal(design, getattr(self, f"{given}_cov")[rows])
        loadings = self.basis if design is self._identity else design @ self.basis
        return np.asarray(modes @ (loadings**2).T)

    @cached_property
    def state_variances(self) -> Array:
        return self.variances(self._identity, "smoothed", slice(1, None))

    @cached_property
    def totals(self) -> Totals:
        basis, dual, score_cov = self.basis, self._dual, self.of_modes("score_cov")
        return Totals(
            (dual * score_cov[0]) @ dual.T,
            (dual * score_cov[1:].sum(axis=0)) @ dual.T,
            (dual * self.of_modes("score_state_cov").sum(axis=0)) @ basis.T,
            (basis * self.of_modes("smoothed_cov")[:-1].sum(axis=0)) @ basis.T,
        )


def _rotated(matrix: Array, series: Array) -> Array:
    """`matrix` times each time's (n, c) block, as one large product."""
    return np.tensordot(series, matrix, axes=(1, 1)).mT
