"""Where a quantity lies on average at each time: the centre of gravity of its map."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError, NotApplicableError
from pystem.fit.specification import Fit
from pystem.parallel.executors import Executor
from pystem.predict.aggregate import AggregateQuestion, aggregate
from pystem.predict.aggregate_places import Combination, Piece
from pystem.predict.aggregate_times import Periods
from pystem.predict.histories import Histories
from pystem.predict.kriging import scale_of
from pystem.spatial.reference_systems import continuous, reference_system


@dataclass(frozen=True, eq=False)
class _Center(Combination):
    """A row for each coordinate x, with the figure Σ w y x / Σ w y over the places' values y."""

    coords: Array

    @classmethod
    def of(
        cls,
        histories: Histories,
        periods: Periods,
        regions: Any,
        weights: Any,
        total: bool,
        crs: Any,
        grid: Any,
        additive: bool,
    ) -> "_Center":
        panel = histories.panel
        coords = panel.coords if histories.places is None else histories.places.coords
        if coords is None:
            raise NotApplicableError("A centre of gravity needs places with coordinates.")
        if crs is not None and reference_system(crs).is_geographic:
            coords = np.column_stack([continuous(coords[:, 0]), coords[:, 1:]])
        whole = Combination.of(histories, periods, regions, weights, total, crs, grid, additive)
        labels = pd.DataFrame({"coordinate": list(panel.coord_names)})
        covered = whole.covered.repeat(len(labels), axis=1)
        return cls(labels, whole.shares, whole.weights, whole.divisors, covered, coords)

    def pieces(self, wider: int = 1) -> Iterator[Piece]:
        yield Piece(slice(0, len(self.labels)), np.arange(len(self.coords)))

    def combine(self, piece: Piece, figures: Array) -> Array:
        # A Gaussian model of small amounts can draw values a little below 0.
        masses = figures.clip(min=0) * self.weights
        if not (totals := masses.sum(axis=2, keepdims=True)).all():
            raise InputError(
                "In some draws no place has a positive value, so there is no centre of gravity. "
                "Fit the logarithm of the response, or a family for amounts."
            )
        return np.asarray(masses @ self.coords / totals)


def center_of_gravity(
    fit: Fit[Any],
    newdata: Any,
    weights: str | None,
    times: Any,
    alpha: float,
    draws: int,
    replicates: Array | None,
    rng: Any,
    executor: Executor,
) -> pd.DataFrame:
    """The table of the results' `center_of_gravity`. `replicates` are parameter vectors."""
    if fit.family is None and (scale_of(fit, "original", "signal").data(fit.panel) < 0).any():
        raise InputError(
            "A centre of gravity needs amounts, such as densities, and some of these data are "
            "negative."
        )
    question = AggregateQuestion(
        None, "all", times, "mean", None, weights, False, "signal", "original", None, alpha, _Center
    )
    return aggregate(fit, newdata, question, draws, replicates, rng, executor)
