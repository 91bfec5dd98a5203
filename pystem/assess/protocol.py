"""All that resampling needs of a model, and the account that it keeps of each refit."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from pystem._arrays import Array


@dataclass(frozen=True)
class Refit:
    """A model fitted again. `values` is what was wanted of it."""

    values: Array
    llf: float
    converged: bool
    iterations: int
    reason: str


class Refittable(Protocol):
    """A fitted model. It is pickled for the workers, and may be called from several threads."""

    @property
    def endog(self) -> Array:
        """The data, (T, n); NaN is missing."""

    def simulate(self, rng: np.random.Generator) -> Array:
        """New data from the fitted model, (T, n)."""

    def refit(self, endog: Array) -> Refit:
        """Fit other data with the original options. The values are the estimates."""

    def hold_out(self, hidden: Array, wanted: Array) -> Refit:
        """Fit from scratch without the `hidden` cells, (T, n).

        The values are the means and variances, (2, cells), of the `wanted` among them.
        """


@dataclass(frozen=True)
class Attempt:
    """How one refit went. `values` is None if it raised an error."""

    values: Array | None
    converged: bool
    iterations: int
    llf: float
    seconds: float
    reason: str


def attempt(fit: Callable[[], Refit]) -> Attempt:
    """Time a refit, and record a numerical failure instead of raising it."""
    start = time.perf_counter()
    try:
        refit = fit()
    except (ValueError, ArithmeticError) as error:
        reason = f"{type(error).__name__}: {error}"
        return Attempt(None, False, 0, np.nan, time.perf_counter() - start, reason)
    seconds = time.perf_counter() - start
    return Attempt(
        refit.values, refit.converged, refit.iterations, refit.llf, seconds, refit.reason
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
