"""The observations that a fit distrusts most."""

from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.censoring import censoring
from pystem.fit.specification import Fit
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels, with_columns


def outliers(
    fit: Fit[Any], left_out: tuple[Array, Array], scale: Scale, count: int
) -> pd.DataFrame:
    """The `count` least probable cells. `left_out` is each observed one's given all the others."""
    panel, observed = fit.panel, fit.spec.observed
    actual, sizes = scale.data(panel)[observed], scale.site_sizes(panel)[observed]
    mean, variance = left_out
    values = scale.distribution(mean, variance, sizes)
    at_most, under = (values.rank(actual, np.full(len(actual), share)) for share in (1.0, 0.0))
    sides = censoring(panel)[observed]
    under[sides < 0], at_most[sides > 0] = 0.0, 1.0
    p_value = np.clip(2 * np.minimum(at_most, 1 - under), 0, 1)
    # Far in a light tail the probabilities round to 0, and the densities still differ.
    rows = np.lexsort([values.log_density(actual), p_value.round(12)])[:count]
    median = scale.distribution(mean[rows], variance[rows], sizes[rows]).quantile(0.5)
    table = cell_labels(panel)[observed.ravel()].iloc[rows].reset_index(drop=True)
    return with_columns(table, actual=actual[rows], expected=median, p_value=p_value[rows])
