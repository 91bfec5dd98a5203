"""Formulas: a coding of covariates that is learnt on one table and applied to others."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from pystem._arrays import Array
from pystem.data.columns import as_levels, listing, numbers, require_columns
from pystem.data.formula_text import (
    PlainTerm,
    formula_errors,
    is_built_in,
    names_read,
    parse_sides,
    plain_terms,
    split_offsets,
    with_dots_quoted,
)
from pystem.errors import InputError

_CHUNK_ROWS = 2**17

_Probe: TypeAlias = tuple[pd.DataFrame, Array]
"""A row of the training table, and its coded values."""

_Screen: TypeAlias = Callable[[str, pd.DataFrame, Any], None]
_SCREEN: ContextVar[_Screen | None] = ContextVar("screen", default=None)


@contextmanager
def screening_formulas(screen: _Screen) -> Iterator[None]:
    """Within this, each formula first passes `screen(formula, table, context)`, which may raise."""
    token = _SCREEN.set(screen)
    try:
        yield
    finally:
        _SCREEN.reset(token)


class FormulaDesign:
    """A formula whose factor levels and stateful transforms were learnt from a table.

    ``FormulaDesign(design.formula, design.training, design.context)`` rebuilds it.

    Parameters
    ----------
    formula
        Such as ``"np.log(y) ~ x + C(kind)"``, or only a right-hand side.
    table
        The training data.
    context
        The caller's functions and variables. A column of the same name comes first.

    Attributes
    ----------
    names
        The names of the k design columns.
    variables, response_variables
        The table's columns that each side needs.
    response_name
        The left-hand side as written, or None.
    offset
        The coding of the sum of the `offset(...)` terms, which are not among the k; or None.
    training
        The columns of the training table that the formula uses.
    context
        The part of the given context that the formula uses.
    """

    def __init__(
        self, formula: str, table: pd.DataFrame, context: Mapping[str, Any] | None = None
    ) -> None:
        formula = with_dots_quoted(formula, table.columns)
        if screen := _SCREEN.get():
            screen(formula, table, context)
        self.formula = formula
        left, right = parse_sides(formula)
        self.offset: FormulaDesign | None = None
        if left and not callable((context or {}).get("offset")):
            right, total = split_offsets(right)
            self.offset = None if total is None else _offset(total, table, context)
        self.context: dict[str, Any] = dict(self.offset.context) if self.offset else {}
        self.variables = self._resolve(right, table, context or {})
        self.response_variables = self._resolve(left, table, context or {}) if left else ()
        self.response_name = str(left[0].factors[0].expr) if left else None
        used = dict.fromkeys(self.response_variables + self.variables)
        used |= dict.fromkeys(self.offset.variables if self.offset else ())
        self.training = table[list(used)].reset_index(drop=True).copy()
        self._text = {name for name in self.variables if _is_text(table[name])}
        for name in self._text:
            _refuse_numbers_as_levels(table[name], formula)
        _refuse_dates_as_terms(right, table)
        self._probes: list[_Probe] = []
        self._response_probes: list[_Probe] | None = None  # Until it is first evaluated.
        self._plain, self._plain_response = self._plain_terms(right), self._plain_terms(left)
        self._spec, self._response_spec = right, left
        self._training_matrix: Array | None = None
        if self._plain is None:
            self.names = self._train()
        else:
            self.names = tuple(term.name for term in self._plain)

    def _train(self) -> tuple[str, ...]:
        rows, complete = self._complete_rows(self.training)
        if not len(rows):
            raise InputError(
                f"No row has a value for all of {listing(self.variables)}. Fill them in, or "
                "leave the empty column out of the formula."
            )
        values, self._spec = self._evaluate(self._spec, rows)
        self._training_matrix = _spread(values, complete)
        self._probes = _extreme_rows(self._spec, rows, values)
        return tuple(str(name) for name in self._spec.column_names)

    def training_matrix(self) -> Array:
        """The (rows, k) design of the training table. It is handed over, not kept."""
        if self._plain is not None:
            return _plain_matrix(self._plain, self.training)
        matrix, self._training_matrix = self._training_matrix, None
        if matrix is None:
            rows, complete = self._complete_rows(self.training)
            matrix = _spread(self._evaluate(self._spec, rows)[0], complete)
        return matrix

    def matrix(self, table: pd.DataFrame) -> Array:
        """The (rows, k) design in the training coding; NaN in rows that lack a covariate."""
        require_columns(table, self.variables, f"the formula {self.formula!r}")
        if self._plain is not None:
            return _plain_matrix(self._plain, table)
        if not self.is_rowwise:
            raise self._needs_other_rows("A term")
        matrix = np.full((len(table), len(self.names)), np.nan)
        table = pd.DataFrame(
            {name: self._as_trained(table[name]) for name in self.variables}, range(len(table))
        )
        for start in range(0, len(table), _CHUNK_ROWS):
            rows, complete = self._complete_rows(table.iloc[start : start + _CHUNK_ROWS])
            if len(rows):
                matrix[start : start + _CHUNK_ROWS][complete] = self._evaluate(self._spec, rows)[0]
        return matrix

    def response(self, table: pd.DataFrame) -> Array:
        """The (rows,) left-hand side; NaN in rows that lack it."""
        if table is not self.training:
            if self._response_probes is None:
                self._evaluate_response(self.training)
            if not self._gives_alone(self._response_spec, self._response_probes or []):
                raise self._needs_other_rows("The response")
        return self._evaluate_response(table)

    @cached_property
    def is_rowwise(self) -> bool:
        """Whether a row's design depends on that row alone, which `x - x.mean()` does not."""
        return self._gives_alone(self._spec, self._probes)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The design columns of each term, by its name."""
        if self._plain is not None:
            return {name: [i] for i, name in enumerate(self.names)}
        spans = self._spec.term_indices.items()
        return {str(term) if term.degree else "Intercept": list(own) for term, own in spans}

    @property
    def codings(self) -> dict[str, tuple[list[Any], Array]]:
        """For each term that is one factor: its levels, and their rows in the term's columns."""
        codings = {}
        for factor, state in (
            {} if self._plain is not None else self._spec.factor_contrasts
        ).items():
            if columns := self.terms.get(str(Term([factor]))):
                coding = state.get_coding_matrix(reduced_rank=len(columns) < len(state.levels))
                codings[str(Term([factor]))] = list(state.levels), np.asarray(coding, float)
        return codings

    def __reduce__(self) -> tuple[Any, ...]:
        # Functions go by value, since a new process cannot import a lambda or a script's function.
        return _unpickle, (self.formula, self.training, cloudpickle.dumps(self.context))

    @cached_property
    def _levels(self) -> dict[str, Any]:
        """The values of each training column that is text or Boolean."""
        levels = {name: self.training[name].dropna().unique() for name in self._text}
        flags = [name for name in self.variables if self.training[name].dtype.kind == "b"]
        return levels | dict.fromkeys(flags, (False, True))

    def _as_trained(self, column: pd.Series) -> Any:
        """A new column in the training column's type. formulaic codes any other as level one."""
        if (levels := self._levels.get(column.name)) is None:
            return numbers(column) if column.dtype.kind == "b" else column.array
        values = as_levels(pd.Index(column), levels)
        if not all(isinstance(level, bool | np.bool_) for level in levels):
            return values.array
        if len(others := values[values.notna() & ~values.astype(object).isin([False, True])]):
            raise InputError(
                f"Column {column.name!r} held True and False in the fit, but has "
                f"{others.tolist()[0]!r}. Give it True or False."
            )
        return pd.array(values.to_numpy(dtype=object), dtype="boolean")

    def _gives_alone(self, spec: Any, probes: list[_Probe]) -> bool:
        """Whether each of these rows, without the others, is coded as it was among them."""
        for row, expected in probes:
            try:
                found = self._evaluate(spec, row)[0]
            except InputError:
                return False
            if found.shape != expected.shape or not np.allclose(found, expected, 1e-9, 1e-12, True):
                return False
        return True

    def _needs_other_rows(self, part: str) -> InputError:
        return InputError(
            f"{part} of {self.formula!r} depends on other rows of the table, so it would mean "
            "something else on new data. Use center(x) or scale(x), which remember the "
            "training data, or compute it as a column before fitting."
        )

    def _resolve(
        self, side: SimpleFormula, table: pd.DataFrame, context: Mapping[str, Any]
    ) -> tuple[str, ...]:
        """The columns that a side uses. What it takes from the context is kept."""
        columns = []
        for name, may_be_code in names_read(side).items():
            if name in table.columns:
                columns.append(name)
            elif name in context and self._may_mean(name, context[name], may_be_code):
                if context[name] is not TRANSFORMS.get(name):
                    self.context[name] = context[name]
            elif not (may_be_code and is_built_in(name)):
                if name.partition(".")[0] in table.columns:
                    raise InputError(
                        f"The table has no column {name!r}. For code, write I({name})."
                    )
                columns.append(name)
        require_columns(table, columns, f"the formula {self.formula!r}")
        return tuple(columns)

    def _may_mean(self, name: str, value: Any, in_code: bool) -> bool:
        """A function is no term by itself, and the caller's variable C is not the C of C(kind)."""
        if callable(value):
            return in_code
        return not (is_built_in(name) and re.search(rf"(?<![\w.]){name}\s*\(", self.formula))

    def _plain_terms(self, side: SimpleFormula | None) -> list[PlainTerm] | None:
        if side is None or self.context or "np" in self.training:
            return None
        terms, kinds = plain_terms(side), self.training.dtypes
        columns = [term.column for term in terms or [] if term.column is not None]
        return terms if all(c in kinds and kinds[c].kind in "iuf" for c in columns) else None

    def _complete_rows(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The rows that have every covariate, in types that formulaic reads as we mean them."""
        complete = np.ones(len(table), dtype=bool)
        for name in self.variables:
            complete &= table[name].notna().to_numpy()
        rows = table if complete.all() else table[complete]
        columns = {
            name: _formulaic_column(rows[name], name in self._text) for name in self.variables
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows))), complete

    def _evaluate_response(self, table: pd.DataFrame) -> Array:
        if not self._response_spec:
            raise InputError(f"The formula {self.formula!r} has no response. Write 'y ~ ...'.")
        require_columns(table, self.response_variables, "the response")
        if self._plain_response is not None:
            self._response_probes = []
            return _plain_matrix(self._plain_response, table)[:, 0]
        columns = {name: numbers(table[name]) for name in self.response_variables}
        complete = np.ones(len(table), dtype=bool)
        for column in columns.values():
            complete &= ~np.isnan(column)
        if not complete.any():
            return np.full(len(table), np.nan)
        rows = pd.DataFrame(
            {name: column[complete] for name, column in columns.items()}, range(complete.sum())
        )
        values, self._response_spec = self._evaluate(self._response_spec, rows)
        if values.shape[1] != 1:
            raise InputError(f"The response {self.response_name!r} must be one numeric column.")
        if self._response_probes is None:
            self._response_probes = _extreme_rows(self._response_spec, rows, values)
        return _spread(values, complete)[:, 0]

    def _evaluate(self, spec: Any, rows: pd.DataFrame) -> tuple[Array, Any]:
        with formula_errors(self.formula):
            if isinstance(spec, SimpleFormula):
                spec = ModelSpec(spec, na_action="ignore", output="numpy")
            result = spec.get_model_matrix(rows, context=self.context)
            values = np.asarray(result)
            if values.dtype.kind in "mMc":
                raise TypeError("dates are not numbers; use a part of them, as in I(date.dt.month)")
            return values.astype(float, copy=False), result.model_spec


def _offset(total: str, table: pd.DataFrame, context: Mapping[str, Any] | None) -> FormulaDesign:
    design = FormulaDesign(total, table, context)
    if len(design.names) != 1 or not design.is_rowwise:
        raise InputError(
            f"The offset {total[6:-1]} must be one number for each row, made from that row alone. "
            "Compute it as a column before fitting."
        )
    return design


def _extreme_rows(spec: Any, rows: pd.DataFrame, values: Array) -> list[_Probe]:
    """The rows at which each term that is code is least and greatest.

    A minimum, a mean or a rank that the code takes over the rows changes at one of the two.
    """
    picked = set()
    for term, columns in spec.term_indices.items():
        if columns and any(factor.eval_method.value == "python" for factor in term.factors):
            column = np.nan_to_num(values[:, columns[0]])
            picked |= {int(column.argmin()), int(column.argmax())}
    # Each row comes twice, since a caller's function may squeeze a single one into a scalar.
    return [(rows.iloc[[k, k]].reset_index(drop=True), values[[k, k]]) for k in sorted(picked)]


def _plain_matrix(terms: list[PlainTerm], table: pd.DataFrame) -> Array:
    matrix, incomplete = np.ones((len(table), len(terms))), np.zeros(len(table), dtype=bool)
    for j, term in enumerate(terms):
        if term.column is not None:
            values = numbers(table[term.column])
            incomplete |= np.isnan(values)
            with np.errstate(all="ignore"):
                matrix[:, j] = term.function(values)
    matrix[incomplete] = np.nan
    return matrix


def _is_text(column: pd.Series) -> bool:
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        return kind not in ("floating", "integer", "mixed-integer-float", "decimal")
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(column)


def _refuse_dates_as_terms(side: SimpleFormula, table: pd.DataFrame) -> None:
    names = (f.expr for term in side for f in term.factors if f.eval_method.value == "lookup")
    for name in (name for name in names if name in table.columns):
        if table[name].dtype.kind == "M" or isinstance(table[name].dtype, pd.PeriodDtype):
            date = name if name.isidentifier() else f"`{name}`"
            raise InputError(
                f"Column {name!r} holds dates, which are not numbers. For a trend per year, write "
                f"I({date}.dt.year + {date}.dt.day_of_year / 365.25); for seasons, "
                f"C({date}.dt.month)."
            )


def _refuse_numbers_as_levels(column: pd.Series, formula: str) -> None:
    """One stray word must not turn a column of numbers into a factor with a level for each."""
    name = str(column.name)
    declared = re.search(rf"""\bC\(\s*(`|Q\(\s*['"])?{re.escape(name)}(?!\w)""", formula)
    if declared or isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = pd.Series(column.dropna().astype(str).unique(), dtype=object)
    is_number = pd.to_numeric(levels, errors="coerce").notna()
    if is_number.sum() > max(2, len(levels) / 2):
        words = levels[~is_number]
        found = (
            f"has text in {column.isin(words).sum()} row(s), such as {words.iloc[0]!r}"
            if len(words)
            else "holds numbers written as text"
        )
        written = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"Column {name!r} {found}. Convert it to numbers, or write C({written}) in the "
            "formula if it is a factor."
        )


def _formulaic_column(column: pd.Series, text: bool) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype) and text:
        return column.array.remove_unused_categories()
    if text:
        return pd.Series(column.to_numpy(dtype=object), dtype=object)
    if column.dtype.kind in "biu":
        # Narrow integers would wrap round in I(x**2).
        return column.to_numpy(dtype=bool if column.dtype.kind == "b" else np.int64)
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column.array
    return numbers(column)


def _spread(values: Array, complete: Array) -> Array:
    if complete.all():
        return values
    spread = np.full((len(complete), values.shape[1]), np.nan)
    spread[complete] = values
    return spread


def _unpickle(formula: str, training: pd.DataFrame, context: bytes) -> FormulaDesign:
    return FormulaDesign(formula, training, cloudpickle.loads(context))
