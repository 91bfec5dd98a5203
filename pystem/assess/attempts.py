"""The account that the bootstrap and cross-validation keep of each refit."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.fit.specification import Fit


@dataclass(frozen=True)
class Attempt:
    """How one refit went. `values` is None if it raised an error."""

    values: Array | None
    converged: bool
    iterations: int
    llf: float
    seconds: float
    reason: str


def attempt(refit: Callable[[], tuple[Fit[Any], Array]]) -> Attempt:
    """Time a refit and the values taken from it. A numerical failure is recorded, not raised."""
    start = time.perf_counter()
    try:
        fit, values = refit()
        report, llf = fit.report, fit.llf
    except (ValueError, ArithmeticError) as error:
        reason = f"{type(error).__name__}: {error}"
        return Attempt(None, False, 0, np.nan, time.perf_counter() - start, reason)
    converged, iterations = bool(report["converged"]), int(report["iterations"])
    return Attempt(
        values, converged, iterations, llf, time.perf_counter() - start, report["reason"]
    )


def attempts_table(attempts: Sequence[Attempt], name: str) -> pd.DataFrame:
    """One row for each refit. `failed` marks those that gave no estimates at all."""
    columns = {
        "converged": [each.converged for each in attempts],
        "failed": [each.values is None for each in attempts],
        "iterations": [each.iterations for each in attempts],
        "llf": [each.llf for each in attempts],
        "seconds": [each.seconds for each in attempts],
        "reason": [each.reason for each in attempts],
    }
    return pd.DataFrame(columns).rename_axis(name)


def failures(attempts: Sequence[Attempt], what: str) -> str:
    """In words, how many refits did not converge and why; empty if all did."""
    reasons = Counter(each.reason for each in attempts if not each.converged)
    if not reasons:
        return ""
    failed = sum(each.values is None for each in attempts)
    return (
        f"{reasons.total():,} of {len(attempts):,} {what} did not converge"
        + (f", and {failed:,} of those raised an error" if failed else "")
        + f". The commonest reason: {reasons.most_common(1)[0][0].rstrip('.')}."
    )
