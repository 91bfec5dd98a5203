"""A `FieldModel`'s arguments about sites and cells, moved into its panel.

There they follow the data through forecasts, `append`, resampling and stored files.
"""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.inputs import without_areas
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.solvers.statespace.observations import Observations
from pystem.spatial.areas import AreaGeometry

R = TypeVar("R")
_POSITION = re.compile(r"position \((\d+), (\d+)\)")


def taking_areas(method: Callable[..., R]) -> Callable[..., R]:
    """A method of a model or its results, whose new data may then repeat the sites' areas."""

    @wraps(method)
    def taking(self: Any, endog: Any, *args: Any, **kwargs: Any) -> R:
        model = getattr(self, "model", self)
        if isinstance(model._geometry, AreaGeometry) and isinstance(endog, pd.DataFrame):
            endog = without_areas(endog, model._panel, model._geometry.areas)
        return method(self, endog, *args, **kwargs)

    return taking


def count_observations(panel: Panel, family: Family) -> tuple[Observations, Array]:
    """The checked counts and their sizes. A cell of size 0 tells nothing, and so is a gap."""
    size = panel.extras.get(family.size_name, np.ones(panel.endog.shape))
    try:
        family.check(panel.endog, size, panel.response_name)
    except InputError as error:
        named = _POSITION.sub(lambda at: panel.describe_cell(int(at[1]), int(at[2])), str(error))
        raise InputError(named) from None
    data = Observations(np.where(size > 0, panel.endog, np.nan), panel.exog)
    return data, np.where(data.gaps.observed, size, 0.0)
