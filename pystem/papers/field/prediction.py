"""A `FieldModel` at other places and times."""

from typing import ClassVar

import numpy as np

from pystem.data.requests import Grid
from pystem.families.base import Family
from pystem.fit.predictor import Question
from pystem.fit.specification import Fit
from pystem.papers.field.counts import filtered
from pystem.papers.field.likelihood import FieldLikelihood
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.setup import FieldSetup
from pystem.papers.prediction import StateSpacePrediction, at_new_places
from pystem.papers.statespace import smoothing_of
from pystem.parameters.layout import MeanFactor
from pystem.solvers.statespace.posterior import StateSpacePosterior


class FieldPrediction(StateSpacePrediction[FieldParameters]):
    """How a `FieldModel` predicts."""

    spec: FieldSetup
    uncertain_fields: ClassVar[tuple[str, ...]] = ("beta", "offsets")

    def family(self, parameters: FieldParameters) -> Family | None:
        return None if self.spec.counts is None else self.spec.distribution

    def link_nugget(self, parameters: FieldParameters) -> float:
        return 0.0 if self.spec.counts is None else float(parameters.nugget_var)

    def mean_cov_factor(self, fit: Fit[FieldParameters]) -> MeanFactor:
        likelihood, free = FieldLikelihood(self.spec), fit.masks
        factor = likelihood.joint_factor(smoothing_of(fit), free["beta"], free["offsets"])
        start = np.zeros((len(self.spec.state_names), factor.shape[1]))
        return likelihood.named_factor(MeanFactor(factor, start))

    def at_places(self, parameters: FieldParameters, grid: Grid, kind: str) -> Question:
        spec, (places, times, exog) = self.spec, grid.new_places()
        source, nugget = np.zeros(len(places), int), None
        if kind != "signal":
            source = spec.sources.of_rows(places.table)
            nugget = np.broadcast_to(parameters.nugget_var, len(spec.sources))[source]
        points = spec.unexplained(parameters).points(places)
        return at_new_places(points, times, spec.with_offsets(exog, source), nugget)

    def filters_apart(self, fit: Fit[FieldParameters], rows: slice, given: str) -> bool:
        # Counts are linearised without later data, unless those are asked for or absent.
        later_data = bool(self.spec.observed[rows.start :].any())
        return self.spec.counts is not None and given != "smoothed" and later_data

    def filtered(self, fit: Fit[FieldParameters]) -> StateSpacePosterior:
        assert self.spec.counts is not None
        return filtered(fit.posterior, self.spec.counts)
