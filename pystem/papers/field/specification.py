"""A `FieldModel` on its data, with the objects that fit it, predict and describe it."""

from pystem.fit.specification import RoleOf
from pystem.papers.field.description import FieldDescription
from pystem.papers.field.estimator import FieldEstimator
from pystem.papers.field.likelihood import FieldLikelihood
from pystem.papers.field.prediction import FieldPrediction
from pystem.papers.field.rebuilder import FieldRebuilder
from pystem.papers.field.setup import FieldSetup


class FieldSpecification(FieldSetup):
    """The keywords are those of `FieldModel`."""

    likelihood = RoleOf(FieldLikelihood)
    estimator = RoleOf(FieldEstimator)
    prediction = RoleOf(FieldPrediction)
    rebuilder = RoleOf(FieldRebuilder)
    description = RoleOf(FieldDescription)
