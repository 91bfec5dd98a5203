"""A field that is seen as counts. The Laplace approximation itself is `fit.approximations`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.families.base import Family
from pystem.fit.approximations import Laplace, LaplacePosterior
from pystem.fit.arguments import checked_sizes
from pystem.papers.statespace import kernel_of
from pystem.parameters.layout import FreeMeans
from pystem.solvers.protocols import Posterior
from pystem.solvers.statespace.field_system import SiteNoise
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.posterior import Parametrization, StateSpacePosterior
from pystem.solvers.statespace.smoothing import smooth
from pystem.solvers.statespace.system import StateSpace

# A pseudo-observation with this variance says nothing: its rate has all but reached a bound.
_UNINFORMATIVE = 1e5
_NODES = 40

SystemAt = Callable[[Array, Array], tuple[StateSpace, Parametrization]]
"""The linear predictor's state-space form at `theta` and `beta`. Its noise is the nugget."""


@dataclass(frozen=True)
class Counts:
    """Observations of a `family`, with their exposures or trials in `size`, (T, n)."""

    family: Family
    data: SmootherData
    size: Array

    @classmethod
    def read(cls, panel: Panel, exog: Array, family: Family) -> "Counts":
        """The checked counts of a panel. A cell of size 0 tells nothing, and so is a gap."""
        size = checked_sizes(panel, family)
        data = SmootherData(np.where(size > 0, panel.endog, np.nan), exog)
        return cls(family, data, np.where(data.gaps.observed, size, 0.0))

    def during(self, times: slice) -> "Counts":
        """The counts of some of the times."""
        endog = np.where(self.data.gaps.observed, self.data.endog, np.nan)[times]
        return Counts(self.family, SmootherData(endog, self.data.exog[times]), self.size[times])

    def laplace(self, system_at: SystemAt, tolerance: float) -> Laplace:
        """A solver for these counts. Each call starts from the modes that its last ones found.

        It stops when the squares of the mode's changes, in standard errors, sum to `tolerance`.
        """
        solver, observed = _PseudoSolver(system_at, self.data), self.data.gaps.observed
        return Laplace(solver, self.family, observed, self.size).for_search(0.0, tolerance)


@dataclass
class _PseudoSolver:
    """The `Solver` for pseudo-observations in the cells of `data`."""

    system_at: SystemAt
    data: SmootherData
    name: str = "kalman"
    exact: bool = True

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> StateSpacePosterior:
        assert noise_var is not None
        system, model = self.system_at(theta, beta)
        free = None if profile is None else FreeMeans(profile, np.zeros(system.order, bool))
        noise = SiteNoise(system.noise.variances + noise_var)
        smoothing = smooth(system, self.data.with_endog(values), free, noise)
        return StateSpacePosterior(smoothing, model, noise_var)


def expansion_of(posterior: Posterior) -> LaplacePosterior:
    """The posterior of a field given counts, under its own type."""
    assert isinstance(posterior, LaplacePosterior)
    return posterior


def require_finite_maximum(posterior: LaplacePosterior, free: Array) -> None:
    """Raise LinAlgError if a `free` coefficient runs off to infinity, as for a level of zeros."""
    if (posterior.noise > _UNINFORMATIVE).any():
        kept = posterior.problem.cells.filled(posterior.noise <= _UNINFORMATIVE) > 0
        exog = kernel_of(posterior).smoothing.data.exog
        SmootherData(np.where(kept, 0.0, np.nan), exog).regressors(free)


def skew_series(posterior: LaplacePosterior) -> Array:
    """What the pseudo-observations hold to move the posterior from its mode to its mean, (T, n)."""
    return posterior.problem.cells.filled(posterior.noise * posterior.skew)


def llf_by_time(posterior: LaplacePosterior, counts: Counts) -> Array:
    """Terms, (T,), that sum to the Laplace likelihood. Each is expanded at the mode of all data."""
    cells, kernel = posterior.problem.cells, kernel_of(posterior)
    values, noise = kernel.smoothing.data.endog - skew_series(posterior), posterior.noise
    density = counts.family.log_density(cells.y, posterior.mode, cells.size)
    errors = values[cells.observed] - posterior.mode
    corrections = density + (np.log(2 * np.pi * noise) + errors**2 / noise) / 2
    plain = kernel.smoothing.with_endog(values)
    return np.asarray(plain.llf_by_time + cells.filled(corrections).sum(axis=1))


def likelihood_error(posterior: LaplacePosterior, family: Family) -> float:
    """An estimate of the Laplace log-likelihood less the true one. Exact for independent cells.

    Each cell in turn gets its true density back, while the others keep their quadratic ones.
    """
    y, size, mode = posterior.problem.cells.y, posterior.problem.cells.size, posterior.mode
    first, second, _ = family.derivatives(y, mode, size)
    peak, terms = family.log_kernel(y, mode, size), np.full(mode.shape, -np.inf)
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        move = node * np.sqrt(posterior.variances)
        rest = family.log_kernel(y, mode + move, size) - peak - move * (first + second * move / 2)
        terms = np.logaddexp(terms, rest + np.log(weight / np.sqrt(2 * np.pi)))
    return -float(terms.sum())


def filtered(posterior: Posterior, counts: Counts) -> StateSpacePosterior:
    """A Gaussian posterior in which each time is expanded given the data up to it, and no later.

    Its predicted and filtered moments are therefore true one-step quantities.
    """
    kernel, (values, variances) = kernel_of(posterior), np.zeros((2, *counts.size.shape))
    system = step = kernel.smoothing.system
    for t, seen in enumerate(counts.data.gaps.observed):
        now = counts.during(slice(t, t + 1))
        solver = now.laplace(lambda *_, step=step: (step, kernel.model), 1e-12)
        found = solver.condition(now.data.endog, np.zeros(0), system.beta)
        values[t, seen], variances[t, seen] = found.values, found.noise
        mean, cov = kernel_of(found).smoothing.last_state
        step = replace(system, initial_mean=mean, initial_cov=cov)
    whole = _PseudoSolver(lambda *_: (system, kernel.model), counts.data)
    pseudo = whole.condition(values, np.zeros(0), system.beta, noise_var=variances)
    return replace(pseudo, noise_var=None)
