"""The option `measurement_se`: each reading's own error, whose standard deviation is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import numbers, require_columns
from pystem.errors import InputError
from pystem.parts.catalogue import Needs, Nugget, Part, Setting, coded_key
from pystem.parts.process import Knots, Placement, Points, Process
from pystem.parts.scaled import Rewired
from pystem.spacetime.option import CellInput, ModelOption
from pystem.spacetime.responses import Responses, by_response, dotted


def error_columns(measurement_se: Any) -> list[str]:
    """The columns that the argument `measurement_se` names."""
    given = measurement_se.values() if isinstance(measurement_se, Mapping) else [measurement_se]
    for each in given:
        if not isinstance(each, str | None):
            raise InputError(
                "measurement_se must be the name of a column of the table that from_formula gets, "
                f"not {type(each).__name__}."
            )
    return [each for each in given if each is not None]


class MeasurementErrors(ModelOption):
    """A further measurement error for each response that has a column of standard errors."""

    def __init__(self, responses: Responses, measurement_se: Any) -> None:
        self._given, self._names = measurement_se, responses.names
        error_columns(measurement_se)
        columns = by_response(measurement_se, responses.names, "measurement_se")
        self._parts = {
            dotted("measurement_se", name): (j, _KnownError(column, (name,) if name else None))
            for j, (name, column) in enumerate(zip(responses.names, columns, strict=True))
            if column is not None
        }
        if self._parts and responses.main.design is None:
            raise InputError("measurement_se names a column of a table, so it needs from_formula.")

    @property
    def keywords(self) -> dict[str, Any]:
        return {"measurement_se": self._given} if self._parts else {}

    def with_parts(self, parts: Mapping[str, Part]) -> Mapping[str, Part]:
        if taken := [key for key in parts if key in self._parts]:
            raise InputError(f"The key {taken[0]!r} is that of the known errors. Choose another.")
        return {**parts, **{key: part for key, (_, part) in self._parts.items()}}

    def inputs(self, parts: Mapping[str, Part]) -> list[CellInput]:
        return [CellInput(key, part, j, [key], False) for key, (j, part) in self._parts.items()]


@dataclass(frozen=True)
class _KnownError:
    """A `Part` without parameters, which is also the `Coding` of its `column`."""

    column: str
    responses: tuple[str, ...] | None
    key, needs, source = "measurement_se", Needs(), None

    @property
    def words(self) -> str:
        return f"measurement error, with the known standard deviation {self.column}"

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.column,)

    names = variables

    def matrix(self, table: pd.DataFrame) -> Array:
        require_columns(table, [self.column], "measurement_se")
        if ((values := numbers(table[self.column])) < 0).any():
            raise InputError(
                f"{self.column!r} holds standard errors, but has {np.nanmin(values):g}. Correct "
                "the negative values."
            )
        return np.asarray(values[:, None])

    def process(self, name: str, setting: Setting) -> Process:
        return _KnownNoise(Nugget(responses=self.responses).process(name, setting))


class _KnownNoise(Rewired):
    """White noise of the variance 1, which each point reads with its standard error."""

    def __init__(self, inner: Process) -> None:
        super().__init__(inner)
        self.parameters = []

    def place(self, points: Points) -> Placement:
        placed = self.inner.place(points)
        errors = np.nan_to_num(points.columns[coded_key(self.name, 0)])
        return placed._replace(weight=placed.weight * errors[..., None])

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        return self.inner.cov(np.ones(1), a, b)

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.ones(len(knots))

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return {}

    variance_derivatives = cov_derivatives
