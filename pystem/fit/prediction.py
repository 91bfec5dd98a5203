"""What prediction and simulation ask of a model. There are T times and n sites."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.families.base import Family
from pystem.fit.predictor import Predictor
from pystem.fit.separation import without_unbounded
from pystem.fit.specification import Fit, Role
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.layout import MeanFactor, P


class Shocks(NamedTuple):
    """What the user gave `simulate` in place of random draws, unchecked; None where nothing."""

    measurement: Any = None
    state: Any = None
    initial_state: Any = None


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

    @property
    def state_size(self) -> int:
        """How many numbers a joint draw holds for each time, if that is more than the sites."""
        return len(self.spec.state_names)

    def fitted_panel(self, params: Array) -> Panel:
        """The model's panel with its response on the scale that is fitted at these parameters."""
        return self.spec.panel

    def as_data(self, parameters: P, drawn: Array) -> Array:
        """Values of the responses, (T, r n), from that scale back to the one of the panels."""
        return drawn

    def on_scale_of(self, fit: Fit[P], params: Array) -> Array:
        """Other parameters, restated so that they predict on the fitted scale of `fit`."""
        return params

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
