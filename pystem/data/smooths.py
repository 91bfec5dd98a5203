"""The terms ``s(x, k=10, cyclic=None, by=None)`` of a formula, as they are learnt from a table.

The unpenalised columns of a smooth join the formula's design. The penalised ones, and the levels of
a smooth of labels, become a part of the model.
"""

import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from pystem._arrays import Array
from pystem.data.columns import require_columns
from pystem.data.formula_text import SmoothCall, columns_read, formula_errors
from pystem.data.splines import Spline
from pystem.errors import InputError

_MOST_BASIS = 500
_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta("24h")


class Coding(Protocol):
    """Columns with these `names` that are computed from the `variables` of a table."""

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the k columns."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the table that it reads."""

    def matrix(self, table: pd.DataFrame) -> Array:
        """The columns, (rows, k); NaN in rows that lack a variable."""


class SmoothTerm:
    """A smooth of numbers or dates, f(x) · by; with a factor as `by`, one curve for each level.

    As a `Coding` it gives the penalised columns, and then each row's level.

    Parameters
    ----------
    table, used
        The training data, and flags for the rows from which the basis is learnt.
    design
        Makes the `FormulaDesign` of a right-hand side on those data.
    context
        The caller's names, which `k` and `cyclic` may use.

    Attributes
    ----------
    name
        Such as "s(depth)", or "s(depth):gear" with `by`.
    levels
        Those of `by`, if `by_is_a_factor`; otherwise the one level "".
    column
        The column of dates that x is, or the one column of numbers that it reads; otherwise None.
    free_names
        The names of the `free` columns.
    context
        The part of the given context that it uses.
    """

    def __init__(
        self,
        call: SmoothCall,
        table: pd.DataFrame,
        used: Array,
        design: Callable[[str], Any],
        context: Mapping[str, Any],
    ) -> None:
        self.call, self.name = call, call.name
        self.context: dict[str, Any] = {}
        column = column_of(call.x)
        self._dates = column if column in table and _holds_dates(table[column]) else None
        self._x = None if self._dates else design(f"0 + I({call.x})")
        self._by = None if call.by is None else design(f"0 + {_as_term(call.by)}")
        codings = [each for each in (self._x, self._by) if each is not None]
        names = [self._dates] if self._dates else []
        self.variables = tuple(dict.fromkeys(names + [n for c in codings for n in c.variables]))
        for each in codings:
            self.context |= each.context
        factors = [] if self._by is None else list(self._by.codings.values())
        self.by_is_a_factor = bool(factors)
        read = [] if self._x is None else list(self._x.variables)
        is_number = len(read) == 1 and table[read[0]].dtype.kind in "iuf"
        self.column: str | None = read[0] if is_number else self._dates
        self.levels = tuple(map(str, factors[0][0])) if factors else ("",)
        if any(len(c.names) != (len(self.levels) if c is self._by else 1) for c in codings):
            raise InputError(
                f"In {call.text}, the variable must be one column of numbers, and by one column of "
                "numbers or of labels. For an effect of each label, write s(column)."
            )
        x = self.arguments(table)[0]
        if len(np.unique(x := x[used & np.isfinite(x)])) < 3:
            raise InputError(
                f"{call.text} needs three or more distinct values where the response is observed. "
                f"Write {call.x} without s()."
            )
        centred = self._by is None or bool(factors)
        self.spline = Spline(x, *self._options(context), centred)
        self.names = (call.x,) * (self.spline.size + 1)
        # The intercept, or the term of `by` itself, takes the place of the curve's own constant.
        self._first = int(centred or call.by_is_a_term)
        kinds = ("constant", "linear")[self._first : 1 + (self.spline.period is None)]
        self.free_names = tuple(
            f"{self.name}[{level}{'.' * bool(factors)}{kind}]"
            for level in self.levels
            for kind in kinds
        )

    def free(self, table: pd.DataFrame) -> Array:
        """The unpenalised columns at a table's rows; NaN in rows that lack a variable."""
        return self.free_at(*self.arguments(table))

    def matrix(self, table: pd.DataFrame) -> Array:
        """The penalised columns and the level's number, (rows, size + 1)."""
        return self.penalised_at(*self.arguments(table))

    def arguments(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """x, (rows,), with dates in days; and `by`, (rows, levels), with a factor as indicators."""
        by = np.ones((len(table), 1)) if self._by is None else self._by.matrix(table)
        return self._days(table) if self._x is None else self._x.matrix(table)[:, 0], by

    def free_at(self, x: Array, by: Array) -> Array:
        """`free` for these `arguments`."""
        with np.errstate(invalid="ignore"):
            columns = by[:, :, None] * self.spline.unpenalised(x)[:, None, self._first :]
        return columns.reshape(len(x), len(self.free_names))

    def penalised_at(self, x: Array, by: Array) -> Array:
        """`matrix` for these `arguments`."""
        with np.errstate(invalid="ignore"):
            columns = self.spline.penalised(x) * by.sum(axis=1, keepdims=True)
        return np.column_stack([columns, by.argmax(axis=1)])

    def _days(self, table: pd.DataFrame) -> Array:
        require_columns(table, [str(self._dates)], self.call.text)
        dates = table[self._dates]
        if isinstance(dates.dtype, pd.PeriodDtype):
            dates = dates.dt.to_timestamp()
        with formula_errors(self.call.text):
            if dates.dtype.kind in "iufb" and dates.notna().any():
                raise TypeError(f"{self._dates!r} held dates in the fit, and has numbers here")
            dates = pd.to_datetime(dates, utc=True).dt.tz_localize(None)
        return np.asarray((dates - _EPOCH) / _DAY, float)

    def _options(self, context: Mapping[str, Any]) -> tuple[int, float | None]:
        call, values = self.call, []
        for code in (call.k, call.cyclic):
            names = {n: context[n] for n in re.findall(r"\b[^\W\d]\w*", code) if n in context}
            if unknown := [n for n in columns_read(f"I({code})") if n not in names]:
                raise InputError(
                    f"In {call.text}, {unknown[0]!r} is no number. A smooth has one variable, as "
                    "in s(x, k=10). For a surface, use a Field, with extra_axes if need be."
                )
            self.context |= {name: value for name, value in names.items() if value is not np}
            with formula_errors(call.text):
                values.append(stateful_eval(code, {"np": np, **names}, None, None, None))
        k, period = values
        if not isinstance(k, Integral) or not 3 <= int(k) <= _MOST_BASIS:
            raise InputError(
                f"In {call.text}, k must be a whole number from 3 to {_MOST_BASIS}; got {k!r:.40}."
            )
        is_number = isinstance(period, Real) and not isinstance(period, bool)
        if period is not None and not (is_number and 0 < period < np.inf):
            raise InputError(
                f"In {call.text}, cyclic must be the period in the variable's units, such as 12 "
                f"for months or 365.25 for days and dates; got {period!r:.40}."
            )
        return int(k), None if period is None else float(period)


def column_of(code: str) -> str | None:
    """The column that this code consists of, if it does."""
    found = re.fullmatch(r"""`([^`]*)`|Q\((['"])(.*)\2\)|([^\W\d]\w*)""", code)
    return found and (found[1] or found[3] or found[4])


def _as_term(code: str) -> str:
    return code if column_of(code) or re.fullmatch(r"C\(.*\)", code) else f"I({code})"


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
