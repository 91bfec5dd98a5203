"""What each model must or may define. `PanelModel` builds the whole interface on it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.errors import NotApplicableError
from pystem.models.core.vector import LaidOutModel
from pystem.parameters.layout import P
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.kriging import Targets
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.system import StateSpace


class ModelDefinition(LaidOutModel[P]):
    """The first four methods are required. The defaults of the rest suit Gaussian data at sites."""

    def _system(self, parameters: P) -> StateSpace:
        """The state-space form over this model's times."""
        raise NotImplementedError

    def _start_parameters(self) -> P:
        """Starting values from the data."""
        raise NotImplementedError

    def _m_step(
        self, parameters: P, posterior: Posterior, free: dict[str, Array], profile: bool
    ) -> P:
        """The next parameters. `free` flags each field's entries; `profile` is off in plain EM."""
        raise NotImplementedError

    def _gradients(self, parameters: P, posterior: Posterior) -> Mapping[str, Any]:
        """The log-likelihood's derivative in each field of the parameters."""
        raise NotImplementedError

    def _profiled_root(self, posterior: Posterior) -> MeanRoot:
        """A root of the inverse information of the means that `posterior` estimated."""
        return posterior.mean_root

    def _nugget(self, parameters: P) -> Array | float:
        """The part of each cell's error variance that is measurement error, and not signal."""
        return self._system(parameters).noise.variances

    def _place_targets(self, parameters: P, places: Places, times: Array) -> Targets:
        """The signal at new places, in terms of the state and the errors."""
        raise NotApplicableError(
            f"{type(self).__name__} says nothing about places between its sites. Use fill_gaps or "
            "get_forecast for the sites themselves."
        )

    def _measured(self, parameters: P, places: Places, targets: Targets) -> Targets:
        """The targets with the error of a new measurement."""
        return replace(targets, variance=targets.variance + self._nugget(parameters))

    def _place_covariance(self, parameters: P, places: Places) -> Array | None:
        """The covariance of the targets' own errors among the places; None if independent."""
        return None

    def _place_persistence(self, parameters: P) -> float:
        """The autoregressive coefficient of the targets' own errors."""
        return 0.0

    def _count_family(self, parameters: P) -> tuple[Any, float]:
        """For counts, their family and the nugget's variance inside the link."""
        return None, 0.0

    def _observe(self, draws: Array, rows: slice, rng: np.random.Generator) -> Array:
        """Data from draws of the linear form, (times, n, repetitions), at the times `rows`."""
        return draws

    def _learned_options(self) -> dict[str, Any]:
        """Constructor arguments that pin what was derived from the data, such as loadings."""
        return {}

    def _description(self) -> list[tuple[str, str]]:
        """The model's own rows at the top of the summary."""
        return []

    def _explain_singularity(self, parameters: P) -> str:
        return "A covariance matrix is not positive definite. Give the errors a positive variance."
