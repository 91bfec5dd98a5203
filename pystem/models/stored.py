"""A fit in the plain values that a file holds: all that `pystem.storage` knows of a model."""

from dataclasses import dataclass
from typing import Any

from pystem._arrays import Array
from pystem.data.panel import Panel


@dataclass(frozen=True)
class StoredFit:
    """What results give from `__to_archive__`, and their model class takes in `__from_archive__`.

    Attributes
    ----------
    options
        The constructor's keywords as the user gave them: numbers, text, arrays and tables, in any
        nesting of lists and dicts. A function may stand only under the key "correlation".
    learned
        Keywords that override those with what was derived from the data, such as EOFs. A formula
        is handed over as its `FormulaDesign`, which keeps its coding and the variables it reads.
    params
        All parameters by name.
    fit_report, fit_settings
        `mle_retvals` and `mle_settings`.
    origin
        After `append`, `extend` or `apply`, the results that hold the estimates.
    carried_state, elapsed
        After `extend`, the mean and covariance of the state before the first time, and the number
        of steps that it has run.
    carried_root
        After `extend`, a root of the joint covariance of the errors in β and in that state, as a
        block of rows for each.
    cov_params
        The estimates' covariance, if it is known and would be expensive to compute again.
    small_sample
        With `cov_params`, the four arrays of its `SmallSample` correction, if it has one.
    """

    panel: Panel
    options: dict[str, Any]
    learned: dict[str, Any]
    params: dict[str, float]
    fixed: list[str]
    cov_type: str
    fit_report: dict[str, Any]
    fit_settings: dict[str, Any]
    origin: Any = None
    carried_state: tuple[Array, Array] | None = None
    elapsed: int = 0
    carried_root: tuple[Array, Array] | None = None
    cov_params: Array | None = None
    small_sample: list[Array] | None = None
