"""What prediction and simulation ask of a model. There are T times and n sites."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pystem._arrays import Array
from pystem.data.known import Unknown
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import NotApplicableError
from pystem.families.base import Family
from pystem.fit.separation import without_unbounded
from pystem.fit.specification import Fit, Role
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.layout import MeanFactor, P


class Shocks(NamedTuple):
    """What the user gave `simulate` in place of random draws, unchecked; None where nothing."""

    measurement: Any = None
    state: Any = None
    initial_state: Any = None


class Draws(Protocol):
    """Joint draws of all that the data tell of, from which those at any places follow."""

    def at(
        self, grid: Grid, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        """A function that gives some of the draws on a grid, (draws, times, places).

        They are always joint over time. What the data leave open comes from `rng`: jointly over
        these places, or without `joint` for each place alone. A place's draws then depend on the
        state of `rng` and on the slices that are asked for, but not on the other places.
        """


class Predictor(ABC):
    """A fit's answers about unobserved values, on the scale on which the model is linear.

    `kind` is "signal", or "observation" to add the measurement error of Gaussian data. A grid's
    times lie within the fit's own: a forecast comes from a fit with blank times added.
    """

    @property
    @abstractmethod
    def chunk_size(self) -> ChunkSize:
        """The most new places, and cells, that `moments` should be given at once."""

    @abstractmethod
    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        """Means and variances given all the data, (times, places), with the error of the means."""

    @abstractmethod
    def sample(self, times: Array, count: int, rng: np.random.Generator) -> Draws:
        """`count` draws that have those moments, for grids with these ascending times."""

    @abstractmethod
    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        """Means and variances of the sites' observations, (rows, n), with all parameters known.

        They are `given` the data before each time ("predicted"), up to it ("filtered") or all
        ("smoothed"). With a family they are the linear predictor's, nugget included.
        `signal_only` leaves out the regression and all that has no memory.
        """

    @abstractmethod
    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        """The covariance matrices that go with `at_sites`, (rows, n, n)."""

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        """The parts' columns that cells of the sites lack. The answers there have no meaning."""
        return []

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        """The `moments` of the regression and of each part, by name."""
        raise NotApplicableError("Only a SpaceTimeModel has components.")

    def part_variances(self) -> dict[str, float]:
        """Each part's variance before any data, on average over the observed cells."""
        raise NotApplicableError("Only a SpaceTimeModel has components.")

    def standardized_errors(self) -> Array | None:
        """Gaussian one-step errors, decorrelated, (T, n), if there is a quick way to them."""
        return None

    def summed_covariances(self, used: Array) -> Array | None:
        """The one-step covariances summed over the `used` cells, (n, n), if that is quick."""
        return None


class ModelPrediction(Role[P]):
    """How a model's fits predict and simulate.

    Attributes
    ----------
    uncertain_fields
        The fields of the parameters whose estimation error is part of each prediction's variance.
    ranked_variogram
        Whether the variogram of a family's data is of quantile residuals, not of Pearson's.
    """

    uncertain_fields: ClassVar[tuple[str, ...]] = ("beta",)
    ranked_variogram: ClassVar[bool] = False

    @property
    def place_columns(self) -> Sequence[str]:
        """Columns of new data, beyond those of the sites' table, that tell two places apart."""
        return self.spec.state_names

    def family(self, parameters: P) -> Family | None:
        """How the linear predictor is observed; None for Gaussian data."""
        return None

    def families(self, parameters: P) -> Sequence[Family | None]:
        """The `family` of each response, in the order of the panels."""
        return [self.family(parameters) if p is self.spec.panel else None for p in self.spec.panels]

    def link_nugget(self, parameters: P) -> float | None:
        """With a family, the variance that each observation adds to the signal.

        None if the predictor adds it, for the kind "observation".
        """
        return None

    def mean_cov_factor(self, fit: Fit[P]) -> MeanFactor:
        """B, with B B' the covariance of the estimates of the `uncertain_fields`."""
        factor = self.spec.likelihood.profiled_cov_factor(fit.maximized_posterior, fit.masks)
        if correction := fit.small_sample:
            factor = replace(factor, beta=covariance_factor(correction.cov))
        return without_unbounded(factor, self.spec.panels, self.families(fit.parameters))

    def inherited_cov_factor(self, origin: Fit[P]) -> MeanFactor:
        """The `mean_cov_factor` of a fit to other data, with a row for each of our sites."""
        return origin.mean_cov_factor

    @abstractmethod
    def predictor(self, fit: Fit[P]) -> Predictor:
        """The object that gives the moments and draws of unobserved values under `fit`."""

    @abstractmethod
    def simulate(
        self, fit: Fit[P], rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        """New data at the times `rows`, given those before: (rows, n, count).

        With a family they are linear predictors, nugget included.
        """
