"""Starting values for a model with a `dispformula`, from quick fits of the model without it.

With w = Σ⁻¹ r, each cell's w² / (Σ⁻¹)_ii is its squared error given all the others, over the
variance that the model expects. A gamma regression of those ratios gives the factors. The model is
then fitted again with each site's mean factor held, and so on. An exact run with a derivative for
each site costs several times as much as all of one such round.
"""

import copy
import warnings
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.fit.maximize import QUASI_NEWTON
from pystem.fit.objective import LIKELIHOOD
from pystem.fit.options import FitOptions, Start
from pystem.fit.surrogate import Guide
from pystem.parts.log_variance import LogVariance
from pystem.parts.process import Placement, Points, Process
from pystem.parts.scaled import Rewired
from pystem.spacetime.setup import SpaceTimeSetup
from pystem.spacetime.whittle import surrogate_of

# Rounds end once the sites' log variances move by less than this, in the root mean square.
_MOST_ROUNDS, _SETTLED = 5, 0.06
_ROUGH = FitOptions(QUASI_NEWTON, maxiter=25, tol=0.1, progress=False)
_SIGNS, _SCORING_STEPS = 4, 8


def dispersion_start(spec: SpaceTimeSetup, start: Start, fixed: dict[str, float]) -> Start:
    """A whole vector to start from, with the values that were given; or else `start` itself."""
    dispersion = spec.assembly.dispersion
    if not (dispersion.terms and isinstance(start, Mapping) and spec.likelihood.exact_score):
        return start
    spec.estimator.check_estimable(spec.layout.free(fixed))
    spec.layout.check_names(start)
    plain = cast(SpaceTimeSetup, spec.rebuilder.with_panel(spec.panel, dispformula=None))
    names, seen = plain.layout.names, spec.assembly.design().observed
    held, params = ({k: v for k, v in each.items() if k in names} for each in (fixed, start))
    regression = _Regression(LogVariance(dispersion.terms), spec.assembly.reader.sites, seen)
    own, given = dispersion.own_parts(spec.assembly.parts), cast(Start, params)
    by_site = np.zeros(seen.shape[1])
    for _ in range(_MOST_ROUNDS):
        given, ratios = _fit(_with_factors(plain, own, by_site), given, held, seen)
        before, by_site = by_site, regression.update(ratios * np.exp(by_site))
        if np.mean((by_site - before) ** 2) < _SETTLED**2:
            break
    found = dict(zip(names, np.asarray(given), strict=True)) | regression.estimates
    return spec.estimator.start(fixed, found | dict(start))


def _fit(
    spec: SpaceTimeSetup, start: Start, fixed: dict[str, float], seen: Array
) -> tuple[Array, Array]:
    """Rough estimates; and the cells' squared errors over their variances, (T, n)."""
    if surrogate := surrogate_of(spec):
        guide, params = (
            Guide(surrogate, spec.layout.free(fixed), LIKELIHOOD),
            spec.estimator.start(fixed, start),
        )
        first = isinstance(start, Mapping)
        if peak := guide.start(params, start, spec.likelihood) if first else guide.peak(params):
            # Random signs give the mean of each site's diagonal.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (*seen.shape, _SIGNS))
            products = (peak.posterior.solve(signs) * signs).mean(axis=2) * seen
            precisions = products.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
            return peak.params, _ratios(peak.posterior.weights, precisions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = spec.estimator.maximize(start, fixed, _ROUGH)
    return fit.params, _ratios(fit.posterior.weights, fit.posterior.precisions)


def _ratios(weights: Array, precisions: Array) -> Array:
    ones = np.ones(weights.shape)
    return np.asarray(np.divide(weights**2, precisions, ones, where=precisions > 0))


class _Regression:
    """A gamma regression of squared errors on the terms, with the shrunken ones penalised."""

    def __init__(self, factors: LogVariance, points: Points, seen: Array) -> None:
        self._terms, self._seen = factors.terms, seen
        cells = np.flatnonzero(seen)
        designs = [
            term.design(points, seen.shape)[cells][:, : len(term.parameters[0].names)]
            for term in self._terms
        ]
        # Each response's variances serve as its intercept.
        response = points.response[cells % seen.shape[1]]
        intercepts = sparse.csr_array(np.equal.outer(response, np.unique(response)) * 1.0)
        self._design = sparse.hstack([*designs, intercepts], "csr")
        self._gram = (self._design.T @ self._design).toarray() / 2
        self._term = np.repeat(
            np.arange(len(designs) + 1), [d.shape[1] for d in (*designs, intercepts)]
        )
        self._coefficients, self._spreads = np.zeros(len(self._term)), np.ones(len(designs) + 1)
        self._shrunken = np.array([len(term.parameters) > 1 for term in self._terms] + [False])

    def update(self, squares: Array) -> Array:
        """Fit it to these squares, (T, n). Returns each site's mean of the terms of its own."""
        values, coefficients = squares[self._seen], self._coefficients
        for _ in range(_SCORING_STEPS):
            ridge = np.where(self._shrunken, self._spreads**-2.0, 1e-6)[self._term]
            ratios = values * np.exp(-self._design @ coefficients)
            cov = np.linalg.inv(self._gram + np.diag(ridge))
            step = cov @ (self._design.T @ (ratios - 1) / 2 - ridge * coefficients)
            coefficients += np.clip(step, -1.5, 1.5)
            squared = np.bincount(self._term, coefficients**2 + cov.diagonal())
            self._spreads = np.sqrt(squared / np.bincount(self._term))
        own = np.array([not term.shared for term in self._terms] + [False])[self._term]
        site = np.nonzero(self._seen)[1]
        totals = np.bincount(site, self._design @ (coefficients * own), self._seen.shape[1])
        return np.asarray(totals / np.maximum(self._seen.sum(axis=0), 1))

    @property
    def estimates(self) -> dict[str, Any]:
        """The terms' parameters by name."""
        found: dict[str, Any] = {}
        for j, term in enumerate(self._terms):
            values = [*self._coefficients[self._term == j], self._spreads[j]]
            names = [name for block in term.parameters for name in block.names]
            found |= dict(zip(names, values, strict=False))
        return found


def _with_factors(spec: SpaceTimeSetup, parts: list[str], logs: Array) -> SpaceTimeSetup:
    """The model with these log variances, one for each column of the data, held on some parts."""
    assembly, sites = copy.copy(spec.assembly), len(spec.panel.sites)
    factors = np.exp(logs / 2).reshape(-1, sites)
    assembly.processes = [_Held(p, factors) if p.name in parts else p for p in assembly.processes]
    return spec.with_assembly(assembly)


class _Held(Rewired):
    """A process at the fitted sites, times known `factors` for each response and site."""

    def __init__(self, inner: Process, factors: Array) -> None:
        super().__init__(inner)
        self._factors = factors

    def place(self, points: Points) -> Placement:
        placed = self.inner.place(points)
        factors = self._factors[points.response, points.site]
        return placed._replace(weight=placed.weight * factors[:, None])
