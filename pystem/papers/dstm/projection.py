"""The method of moments for α_t = M α_{t-lag} + η_t (Wikle et al., appendix C.1)."""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import is_covariance, product, sandwich, transform
from pystem.papers.m_steps import FreeEntries, ShockMoments, dynamics_step

# Per share of missing sites. It keeps a time with few of them from giving wild coefficients.
_GAP_RIDGE = 1e-3
_ROUNDING_RIDGE = 1e-11


@dataclass(frozen=True)
class Projection:
    """Each time's data regressed on the design.

    Attributes
    ----------
    series, known : (T, p)
        The coefficients, and flags for those that the time's data determine; the others are 0.
    left_out : (n,)
        The mean square at each site of what the coefficients leave; NaN for a site without data.
    """

    series: Array
    known: Array
    left_out: Array

    @classmethod
    def of(cls, values: Array, design: Array) -> "Projection":
        """Project `values`, (T, n) with NaN for gaps, on `design`, (n, p) or (T, n, p)."""
        observed = ~np.isnan(values)
        values = np.where(observed, values, 0.0)
        sites, order = design.shape[-2:]
        scale = np.sqrt((design**2).reshape(-1, order).mean(axis=0) * sites)
        unit = design / np.where(scale > 0, scale, 1.0)
        grams = _grams(unit, observed)
        ridge = _ROUNDING_RIDGE + _GAP_RIDGE * (1 - observed.mean(axis=1))
        inverses = np.linalg.inv(grams + ridge[:, None, None] * np.eye(order))
        series = transform(inverses, transform(unit.mT, values))
        squares = ((values - transform(unit, series)) * observed) ** 2
        with np.errstate(invalid="ignore"):
            left_out = squares.sum(axis=0) / observed.sum(axis=0)
        known = ridge[:, None] * inverses.diagonal(axis1=1, axis2=2) < 0.5
        # A series that no time resolves is taken as it comes, shrunk towards 0.
        known |= ~known.any(axis=0) & observed.any(axis=1, keepdims=True)
        return cls(series * known / np.where(scale > 0, scale, 1.0), known, left_out)

    def pairs(self, lag: int) -> int:
        """How often a typical series is known both at a time and `lag` steps later."""
        return int(np.median((self.known[lag:] & self.known[:-lag]).sum(axis=0)))

    def lagged_products(self, lag: int, dropped: int = 0) -> Array:
        """The mean of α_t α_{t-lag}' over the known pairs, without the last `dropped` times."""
        series, known = (part[: len(part) - dropped] for part in (self.series, self.known * 1.0))
        count = len(series) - lag
        result: Array = (
            series[lag:].T @ series[:count] / np.maximum(known[lag:].T @ known[:count], 1)
        )
        return result

    def covariances(self, lag: int) -> tuple[Array, Array]:
        """C(0) and C(lag), the mean of α_t α_{t-lag}', both (p, p).

        Each entry averages over the pairs that exist. If no process has the resulting covariances,
        which happens with gaps or few times, every sum is divided by the number of times instead.
        """
        now, later = self.lagged_products(0), self.lagged_products(lag)
        if is_covariance(np.block([[now, later], [later.T, now]])):
            return now, later
        scaled = self.series / np.sqrt(np.maximum(self.known.sum(axis=0), 1))
        return scaled.T @ scaled, scaled[lag:].T @ scaled[:-lag]


def match_moments(
    now: Array,
    later: Array,
    transition: Array,
    state_cov: Array,
    free_transition: FreeEntries,
    free_cov: FreeEntries,
) -> tuple[Array, Array]:
    """M and Σ_η from C(0) and C(lag). Entries that are not free keep their given values.

    With all free these are C(lag) C(0)⁻¹ and C(0) - C(lag) C(0)⁻¹ C(lag)'. Otherwise M is the
    least-squares one of its structure. If C(0) is singular, M is the smallest that fits.
    """
    variances = np.where(now.diagonal() > 0, now.diagonal(), now.diagonal().max() or 1.0)
    now = now + _ROUNDING_RIDGE * np.diag(variances)
    held = np.where(free_transition.flags, 0.0, transition)
    overlap = held @ later.T
    shocks = now - overlap - overlap.T + sandwich(held, now)
    moments = ShockMoments(1, now, later - held @ now, shocks)
    none = FreeEntries(np.zeros(now.shape, bool))
    change = dynamics_step(moments, np.diag(variances), free_transition, none)[0]
    target = moments.scatter(change)
    if free_cov.tied:
        target = np.eye(len(target)) * target.diagonal().mean()
    return held + change, np.where(free_cov.flags, target, state_cov)


def _grams(design: Array, observed: Array) -> Array:
    """H'H over the sites observed at each time, (T, p, p)."""
    order = design.shape[-1]
    if design.ndim == 3:
        return product(design.mT * observed[:, None, :], design)
    grams = np.tile(design.T @ design, (len(observed), 1, 1)).reshape(-1, order, order)
    for time in np.flatnonzero(~observed.all(axis=1)):
        seen = design[observed[time]]
        grams[time] = seen.T @ seen
    return grams
