"""`FieldModel`: a latent spatial field with its own dynamics, seen as concentrations or counts."""

from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.specification import FieldSpecification

__all__ = ["FieldParameters", "FieldSpecification"]
