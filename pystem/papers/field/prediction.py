"""A `FieldModel` at other places and times."""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from pystem._arrays import Array
from pystem.data.places import Places
from pystem.data.requests import Grid
from pystem.families.base import Family
from pystem.fit.specification import Fit
from pystem.papers.field.counts import filtered
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.prediction import StateSpacePrediction
from pystem.papers.statespace import smoothing_of
from pystem.parameters.layout import MeanFactor
from pystem.solvers.protocols import Posterior
from pystem.solvers.remainders import Remainder
from pystem.solvers.statespace.draws import (
    OwnErrors,
    StateSample,
)
from pystem.solvers.statespace.kriging import StateTargets
from pystem.solvers.statespace.smoothing import Smoothing

if TYPE_CHECKING:
    from pystem.papers.field.specification import FieldSpecification


class FieldPrediction(StateSpacePrediction[FieldParameters]):
    """How a `FieldModel` predicts."""

    spec: "FieldSpecification"
    uncertain_fields: ClassVar[tuple[str, ...]] = ("beta", "offsets")

    def family(self, parameters: FieldParameters) -> Family | None:
        return None if self.spec.counts is None else self.spec.distribution

    def link_nugget(self, parameters: FieldParameters) -> float:
        return 0.0 if self.spec.counts is None else float(parameters.nugget_var)

    def mean_cov_factor(self, fit: Fit[FieldParameters]) -> MeanFactor:
        likelihood, free = self.spec.likelihood, fit.masks
        factor = likelihood.joint_factor(smoothing_of(fit), free["beta"], free["offsets"])
        start = np.zeros((len(self.spec.state_names), factor.shape[1]))
        return likelihood.named_factor(MeanFactor(factor, start))

    def place_exog(self, grid: Grid, kind: str) -> Array:
        places, _, exog = grid.new_places()
        sources = self.spec.sources
        source = np.zeros(len(places), int) if kind == "signal" else sources.of_rows(places.table)
        return self.spec.with_offsets(exog, source)

    def nugget(self, parameters: FieldParameters) -> Array:
        return self.spec.sources.by_site(parameters.nugget_var)

    def place_targets(
        self, parameters: FieldParameters, places: Places, times: Array
    ) -> StateTargets:
        # Space and time separate, so what the sites leave of the field is independent of them.
        weights, unexplained = self.spec.sites.regress(places, parameters.range)
        return StateTargets(
            design=weights,
            variance=np.outer(self.spec.variance_at(parameters, times), unexplained),
        )

    def measured(
        self, parameters: FieldParameters, places: Places, targets: StateTargets
    ) -> StateTargets:
        source = self.spec.sources.of_rows(places.table)
        sites = self.spec.sources.examples[source]
        variance = targets.variance + self.nugget(parameters)[sites]
        return replace(targets, variance=variance)

    def place_errors(
        self,
        parameters: FieldParameters,
        sample: StateSample,
        places: Places,
        targets: StateTargets,
        joint: bool,
    ) -> OwnErrors:
        def cov(rows: Array) -> Array:
            return self.spec.sites.unexplained_cov(places.take(rows), parameters.range)

        unexplained = self.spec.sites.regress(places, parameters.range)[1]
        remainder = Remainder(unexplained, joint, cov, places.coords)
        variances = self.spec.variance_at(parameters, sample.times)
        return sample.lasting_errors(remainder, variances, parameters.persistence)

    def filters_apart(self, fit: Fit[FieldParameters], rows: slice, given: str) -> bool:
        # Counts are linearised without later data, unless those are asked for or absent.
        later_data = bool(self.spec.observed[rows.start :].any())
        return self.spec.counts is not None and given != "smoothed" and later_data

    def filtered(self, fit: Fit[FieldParameters]) -> Smoothing:
        assert self.spec.counts is not None
        return filtered(cast(Posterior, fit.posterior), self.spec.counts).smoothing
