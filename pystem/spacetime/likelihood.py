"""The log-likelihood of a `SpaceTimeModel` and its derivatives, from its solver."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem.errors import warn
from pystem.fit.complete_data import complete_information, require_complete_data
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.specification import Fit
from pystem.linalg.inverse import determined_inverse
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.layout import Masks, MeanFactor
from pystem.parts.process import split, start_of
from pystem.solvers.protocols import Posterior
from pystem.solvers.wrappers import WrappedPosterior
from pystem.spacetime.families import UNSETTLED, unsettled
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup

# A parameter whose information, scaled to a unit diagonal, is below this is not determined.
FLAT = 1e-9


class SpaceTimeLikelihood(ModelLikelihood[SpaceTimeParameters, Posterior]):
    """The likelihood of the data, given their `history` if there is one."""

    spec: SpaceTimeSetup

    @property
    def exact_score(self) -> bool:
        return self.spec.assembly.families.approximation is None

    @property
    def llf_noise(self) -> float:
        own: float = getattr(self.spec.assembly.gaussian_solver, "llf_noise", 0.0)
        return max(own, super().llf_noise)

    def condition(self, parameters: SpaceTimeParameters, free: Masks | None = None) -> Posterior:
        assembly, profile = self.spec.assembly, None if free is None else free["beta"]
        given = (assembly.responses.endog, parameters.theta)
        posterior = assembly.solver.condition(*given, parameters.beta, profile=profile)
        if not self.spec.hidden:
            return posterior
        before = assembly.solver_before(self.spec.hidden)
        return _Continued(posterior, partial(before.condition, *given, posterior.beta))

    def posterior(self, params: Array) -> Posterior:
        if unsettled(posterior := super().posterior(params)):
            warn(UNSETTLED, ConvergenceWarning)
        return posterior

    def gradients(self, parameters: SpaceTimeParameters, posterior: Posterior) -> dict[str, Array]:
        return {"beta": posterior.beta_score, "theta": posterior.score}

    def profiled_means(self, posterior: Posterior) -> dict[str, Array]:
        return {"beta": posterior.beta}

    def profiled_cov_factor(self, posterior: Posterior, free: Masks) -> MeanFactor:
        factor = covariance_factor(posterior.beta_cov(free["beta"]))
        return MeanFactor(factor, np.zeros((0, factor.shape[1])))

    def llf_by_time(self, posterior: Posterior) -> Array:
        return posterior.one_step().llf[self.spec.hidden :]

    def average_information(self, posterior: Posterior) -> Array:
        return np.pad(posterior.information, (len(posterior.beta), 0))

    def m_step(
        self, parameters: SpaceTimeParameters, posterior: Posterior, free: Masks, profile: bool
    ) -> SpaceTimeParameters:
        """A step of Fisher scoring on each part's complete-data information, kept in bounds."""
        assembly, theta, times = self.spec.assembly, parameters.theta, len(self.spec.panel.times)
        require_complete_data(assembly.design())
        pairs = zip(assembly.processes, split(assembly.processes, theta), strict=True)
        blocks = [complete_information(*pair, assembly.reader.sites, times) for pair in pairs]
        if (first := len(start_of(assembly.processes))) < len(theta):
            blocks.append(posterior.information[first:, first:])
        flags = np.split(free["theta"], np.cumsum([len(block) for block in blocks])[:-1])
        inverse = block_diag(
            *(partial_inverse(*pair)[1] for pair in zip(blocks, flags, strict=True))
        )
        step = inverse @ np.where(free["theta"], posterior.score, 0)
        beta = posterior.beta + posterior.beta_cov(free["beta"]) @ posterior.beta_score
        while self.spec.layout.violation(np.concatenate([beta, theta + 1.1 * step])) and step.any():
            step = step / 2
        return SpaceTimeParameters(beta, theta + step)


class _Continued(WrappedPosterior):
    """The posterior of all the data, with the likelihood of the later ones given the `earlier`."""

    def __init__(self, inner: Posterior, earlier: Callable[[], Posterior]) -> None:
        self.inner, self._earlier = inner, cache(earlier)

    @property
    def llf(self) -> float:
        return self.inner.llf - self._earlier().llf

    @property
    def score(self) -> Array:
        return np.asarray(self.inner.score - self._earlier().score)

    @property
    def beta_score(self) -> Array:
        return np.asarray(self.inner.beta_score - self._earlier().beta_score)


def posterior_of(fit: Fit[SpaceTimeParameters]) -> Posterior:
    """The posterior of a fit of a `SpaceTimeModel`."""
    return fit.posterior


def partial_inverse(information: Array, moving: Array) -> tuple[Array, Array]:
    """Flags (p,) of the `moving` parameters that the information determines, and its inverse.

    The inverse is (p, p): a generalised one among the moving parameters, and 0 elsewhere.
    """
    return determined_inverse(information, moving, FLAT)
