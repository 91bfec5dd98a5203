"""The Whittle solver, whose matrices cost as much for a long record as for a short one."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from pystem._arrays import Array
from pystem._runtime import blas_threads_for
from pystem.solvers.protocols import Design
from pystem.solvers.whittle.basis import CosineBasis
from pystem.solvers.whittle.covariance import BandCovariance
from pystem.solvers.whittle.posterior import Completion, WhittlePosterior
from pystem.solvers.whittle.spectra import Spectra, UnstatedError


def llf_noise(design: Design) -> float:
    """A change of the Whittle likelihood that the random signs and the rounding may cause."""
    return 0.0 if design.observed.all() else 0.01 * float(design.observed.sum()) ** 0.5


class WhittleSolver:
    """Gives a design's Whittle likelihood, with its derivatives. It raises `UnstatedError`.

    The gaps' share is estimated from random signs that are always the same. A design's first points
    get the signs that they would have alone, so their errors cancel in a difference of likelihoods.
    `cuts` are those of a `CosineBasis`, and `draws` is the number of signs for each gap.
    `spectra` are those of the design, if they are at hand.
    """

    # A step that gains less moves no estimate by a third of a standard error.
    name, exact, tolerance = "whittle", False, 0.05

    def __init__(
        self,
        design: Design,
        cuts: Sequence[int] | None = None,
        draws: int = 2,
        spectra: Spectra | None = None,
    ) -> None:
        self.spectra, self._exog = spectra or Spectra(design), design.exog
        self.llf_noise = llf_noise(design)
        self.basis = CosineBasis(design.observed, self.spectra.peaks, cuts)
        shape = (*design.observed.shape[::-1], draws)
        signs = (np.random.default_rng(0).random(shape, np.float32) < 0.5).swapaxes(0, 1)
        own = [signs[s.times][:, s.sites][s.gaps] for s in self.basis.stretches]
        self._signs = np.where(np.concatenate(own).T, 1.0, -1.0)
        self.in_search = self.holds = False
        self.held: tuple[Array, Completion] | None = None

    def for_steps(self, holding: bool = False) -> Self:
        """A copy whose posteriors have a cheap `information`, which is enough for a search.

        If it is `holding`, it fills the gaps at its first parameters only, as an E-step does. Its
        likelihood is then EM's lower bound, which is smooth and several times as cheap.
        """
        other = copy.copy(self)
        other.in_search, other.holds, other.held = True, holding, None
        other.llf_noise *= not holding
        return other

    def covariance(self, theta: Array) -> BandCovariance:
        """The covariance of the coefficients, without the processes that `columns` read."""
        return BandCovariance(self.basis, self.spectra.products(theta))

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> WhittlePosterior:
        """See `Solver.condition`."""
        if noise_var is not None:
            raise UnstatedError("each cell has an error variance of its own")
        with blas_threads_for(values.shape[1]):
            covariance = self.covariance(theta)
            if self.held and np.array_equal(self.held[0], values, equal_nan=True):
                completion = self.held[1]
            else:
                completion = self._complete(covariance, values, beta)
                self.held = (values, completion) if self.holds else None
            options = {"stale": self.holds, "for_steps": self.in_search}
            priors = self.spectra.priors(theta)
            return WhittlePosterior(covariance, priors, completion, beta, profile, **options)

    def _complete(self, covariance: BandCovariance, values: Array, beta: Array) -> Completion:
        tables = [(values - self._exog @ beta)[..., None], self._exog, self.spectra.columns]
        columns = self.basis.analyse(np.concatenate(tables, axis=2))
        columns, errors, logdet = covariance.fill(columns, self._signs)
        errors = [own / np.sqrt(len(self._signs)) for own in errors]
        # Each draw's square under Q is that of its signs.
        return Completion(columns, errors, np.array(beta), logdet - self._signs.shape[1])
