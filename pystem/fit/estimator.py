"""How a model's parameters are estimated: the starting values, the maximum and its errors."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.fit.options import FitOptions, Start
from pystem.fit.small_sample import SmallSample
from pystem.fit.specification import Fit, Role
from pystem.parameters.layout import Masks, P
from pystem.solvers.protocols import Posterior

_OBSERVED = "Covariance matrix calculated using the observed information matrix."
_SANDWICH = "Sandwich covariance matrix, from the observed information and the scores of each time."
COV_TYPES = {
    "oim": _OBSERVED,
    "approx": _OBSERVED,
    "opg": "Covariance matrix calculated using the outer product of the scores of each time.",
    "robust": _SANDWICH,
    "robust_oim": _SANDWICH,
    "robust_approx": _SANDWICH,
    "none": "Covariance matrix not calculated.",
}


class Estimator(Role[P]):
    """Estimates the m parameters of a model from its data.

    `free`, (m,), flags the parameters that are estimated; `fixed` has the others' values by name.

    Attributes
    ----------
    cov_types
        The values that `cov_type` may take, each with its sentence for the summary.
    """

    default_method: ClassVar[str] = "em"
    cov_types: ClassVar[Mapping[str, str]] = COV_TYPES

    @property
    def persistences(self) -> Array:
        """Flags, (m,), the parameters that are a series' correlation from one step to the next."""
        return np.asarray(self.spec.layout.kinds() == "correlation")

    @property
    def spacing(self) -> int:
        """The usual number of steps from one time with data to the next: the lower quartile."""
        gaps = np.sort(np.diff(np.flatnonzero(self.spec.observed.any(axis=1))))
        return int(gaps[len(gaps) // 4]) if len(gaps) else 1

    @abstractmethod
    def start_parameters(self, free: Masks) -> P:
        """Starting values from the data."""

    @abstractmethod
    def maximize(self, start: Start, fixed: dict[str, float], options: FitOptions) -> Fit[P]:
        """The estimates, with their `report` and `settings`. `fit.maximize` has a general way."""

    @abstractmethod
    def covariance(self, fit: Fit[P], cov_type: str) -> Array:
        """The estimates' covariance, (m, m). `fit.information` has a general way."""

    def maximized_posterior(self, fit: Fit[P]) -> Posterior:
        """The posterior of the likelihood that `fit` maximised, which its errors come from."""
        return fit.posterior

    def small_sample(self, fit: Fit[P]) -> SmallSample | None:
        """The correction of β's errors that the fit's `cov_type` asks for; None if it has none."""
        return None

    def confidence_limits(self, fit: Fit[P], alpha: float, usual: Array) -> Array:
        """The estimates' intervals, (m, 2), given the `usual` ones from their covariance."""
        return usual

    def start(self, fixed: Mapping[str, float], given: Start | None = None) -> Array:
        """A valid vector to start from: what is `fixed`, else `given`, else from the data."""
        layout = self.spec.layout
        if given is None or isinstance(given, Mapping):
            free = layout.free(fixed)
            with self.spec.likelihood.computing(layout.template):
                found = layout.flatten(self.start_parameters(layout.masks(free)))
            if self.spacing > 1:  # Few times follow each other, and at 0 the score would vanish.
                found[self.persistences] = 0.5 ** (1 / self.spacing)
            given = layout.named(layout.repaired(layout.named(found, fixed), free), given or {})
        return layout.valid(layout.named(given, fixed))

    def check_estimable(self, free: Array) -> None:
        """Raise an InputError if the data cannot determine the `free` parameters."""
        if self.spec.count <= free.sum():
            raise InputError(
                f"There are {self.spec.count} observed values for {free.sum()} parameters. Use "
                "more data, or hold parameters with fix_params."
            )

    def cov_type(self, given: str | None, free: Array) -> str:
        """The checked name of a kind of covariance, or the default one."""
        if given is not None and given not in self.cov_types:
            raise InputError(f"cov_type must be one of {list(self.cov_types)}; got {given!r}.")
        return given or "oim"

    def held_in_folds(self) -> dict[str, float]:
        """Values, by name, for the parameters that these data, a fold's, cannot determine."""
        return {}

    def site_effect(self) -> str | None:
        """A shrunken parameter of a single site, if there is one. A new site needs none."""
        return None

    def site_parameter(self, free: Array) -> str | None:
        """The name of one, if every site has a `free` parameter of its own; otherwise None."""
        return None
