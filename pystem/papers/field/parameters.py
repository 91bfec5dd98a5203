"""The parameters of a `FieldModel`."""

from dataclasses import dataclass, field

import numpy as np

from pystem._arrays import Array


@dataclass(frozen=True)
class FieldParameters:
    """The parameters of a `FieldModel`, with the symbols of Evangelou and Maroulas.

    Attributes
    ----------
    beta : (k,)
        β.
    persistence : float
        α, the share of the field that lasts from one time to the next.
    innovation_var : float
        σ². The stationary field has the variance σ² / (1 - α²).
    range : float
        In the units of the distance.
    nugget_var : float or array
        The variance of the measurement error, one for each of several sources. For counts, that of
        the independent term inside the link. It is 0 without a nugget.
    offsets : array
        What each source adds to the field, in the order of the model's `sources`. The first is the
        reference, with 0.
    """

    beta: Array
    persistence: float
    innovation_var: float
    range: float
    nugget_var: float | Array = 0.0
    offsets: Array = field(default_factory=lambda: np.zeros(1))
