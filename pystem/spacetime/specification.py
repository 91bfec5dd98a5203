"""The `Specification` of a `SpaceTimeModel`: a regression plus parts, and its roles."""

from pystem.fit.specification import RoleOf
from pystem.spacetime.description import SpaceTimeDescription
from pystem.spacetime.estimator import SpaceTimeEstimator
from pystem.spacetime.likelihood import SpaceTimeLikelihood
from pystem.spacetime.prediction import SpaceTimePrediction
from pystem.spacetime.rebuilder import SpaceTimeRebuilder
from pystem.spacetime.setup import SpaceTimeSetup


class SpaceTimeSpecification(SpaceTimeSetup):
    """A regression plus parts, on its data. `SpaceTimeSetup` describes the arguments."""

    likelihood = RoleOf(SpaceTimeLikelihood)
    estimator = RoleOf(SpaceTimeEstimator)
    prediction = RoleOf(SpaceTimePrediction)
    rebuilder = RoleOf(SpaceTimeRebuilder)
    description = RoleOf(SpaceTimeDescription)
