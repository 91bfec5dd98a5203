"""Formulas: a coding of covariates that is learnt on one table and applied to others."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pystem._arrays import Array
from pystem.data.boxcox import split_boxcox
from pystem.data.columns import as_levels, listing, numbers, require_columns
from pystem.data.formula_code import Code, Lag
from pystem.data.formula_text import (
    PlainTerm,
    SmoothCall,
    columns_read,
    formula_errors,
    is_built_in,
    names_read,
    parse_sides,
    plain_terms,
    refuse_r_function,
    split_offsets,
    split_smooths,
    with_dots_quoted,
)
from pystem.data.smooths import SmoothTerm, column_of
from pystem.errors import InputError, require_memory

_CHUNK_ROWS = 2**17
_CHUNK_VALUES = 2**22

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
    literal
        Whether to evaluate the terms without the corrections of `Code`. Only a stored fit that was
        made so needs that.

    Attributes
    ----------
    names
        The names of the k design columns.
    variables, response_variables
        The table's columns that each side needs. A lag is a column of its own, such as "lag(x)".
    lags
        The lags that the right side and the offset read, by name.
    response_name
        The left-hand side as written, or None.
    boxcox
        The arguments of a response `boxcox(y)`, or None. `response` then gives y itself.
    offset
        The coding of the sum of the `offset(...)` terms, which are not among the k; or None.
    smooths, shrunken
        The `s(...)` terms of numbers, whose unpenalised columns end the k; and those of labels,
        each with its column. Whoever uses the design must add their penalised parts, or refuse.
    training
        The columns of the training table that the formula uses.
    context
        The part of the given context that the formula uses.
    """

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        context: Mapping[str, Any] | None = None,
        literal: bool = False,
    ) -> None:
        columns = with_lagged(table.columns)
        formula = with_dots_quoted(formula, columns)
        if screen := _SCREEN.get():
            screen(formula, table, context)
        self.formula, self.literal = formula, literal
        left, right = parse_sides(formula)
        self.offset: FormulaDesign | None = None
        if left and not callable((context or {}).get("offset")):
            right, total = split_offsets(right)
            self.offset = None if total is None else _offset(total, table, context, literal)
        self.context: dict[str, Any] = dict(self.offset.context) if self.offset else {}
        self.response_name = str(left[0].factors[0].expr) if left else None
        left, self.boxcox = split_boxcox(left, columns, context or {})
        self.context |= self.boxcox.context if self.boxcox else {}
        self.lags = {} if literal else lags_read(formula, columns, context or {})
        if absent := [name for name in self.lags if name not in table]:
            raise InputError(
                f"{absent[0]} can stand only on the right side of a model's own formula. "
                "Elsewhere, compute it as a column."
            )
        self.response_variables = self._resolve(left, table, context or {}) if left else ()
        self.smooths: list[SmoothTerm] = []
        self.shrunken: dict[SmoothCall, str] = {}
        if not callable((context or {}).get("s")):
            right, calls = split_smooths(right)
            self._learn_smooths(calls, table, context or {})
        smoothed = [name for term in self.smooths for name in term.variables]
        self.variables = self._resolve(right, table, context or {})
        self.variables = tuple(dict.fromkeys([*self.variables, *smoothed]))
        used = dict.fromkeys(self.response_variables + self.variables)
        used |= dict.fromkeys(self.offset.variables if self.offset else ())
        used |= dict.fromkeys(self.shrunken.values())
        self.training = table[list(used)].reset_index(drop=True).copy()
        self._text = {name for name in self.variables if _is_text(table[name])}
        for name in self._text:
            _refuse_numbers_as_levels(table[name], formula)
        _refuse_dates_as_terms(right, table)
        self._probes: list[_Probe] = []
        self._response_probes: list[_Probe] | None = None  # Until it is first evaluated.
        self._plain, self._plain_response = self._plain_terms(right), self._plain_terms(left)
        self._code = Code(right, columns, self.context, self._text, literal)
        self._response_code = Code(left or SimpleFormula([]), columns, self.context, (), literal)
        self._spec, self._response_spec = self._code.side, self._response_code.side
        self._training_matrix: Array | None = None
        if self._plain is None:
            self._names = self._train()
        else:
            self._names = tuple(term.name for term in self._plain)
        self.names = (*self._names, *(name for term in self.smooths for name in term.free_names))

    def _learn_smooths(
        self, calls: list[SmoothCall], table: pd.DataFrame, context: Mapping[str, Any]
    ) -> None:
        def design(side: str) -> FormulaDesign:
            return FormulaDesign(side, table, context, self.literal)

        for call in calls:
            declared = re.fullmatch(r"C\((.*)\)", call.x)
            if (column := column_of(declared[1] if declared else call.x)) in table:
                if _is_text(table[column]):
                    _refuse_numbers_as_levels(table[column], self.formula)
                if declared or _is_text(table[column]):
                    if call.cyclic != "None":
                        raise InputError(f"In {call.text}, labels cannot be cyclic.")
                    self.shrunken[call] = str(column)
                    continue
            used = table[list(self.response_variables)].notna().all(axis=1).to_numpy()
            self.smooths.append(SmoothTerm(call, table, used | ~used.any(), design, context))
            self.context |= self.smooths[-1].context

    @property
    def smooth_columns(self) -> list[str]:
        """The names that the `s(...)` terms read."""
        by = [name for call in self.shrunken if call.by for name in columns_read(call.by)]
        numeric = [name for term in self.smooths for name in term.variables]
        return list(dict.fromkeys([*numeric, *self.shrunken.values(), *by]))

    def refuse_smooths(self, where: str) -> None:
        """Raise an InputError if it has an `s(...)` term, which cannot stand `where`."""
        for call in (*(term.call for term in self.smooths), *self.shrunken):
            raise InputError(
                f"{call.text} cannot stand {where}. A penalised smooth is for the formula of a "
                f"SpaceTimeModel; an unpenalised one is cr({call.x}, df=4, constraints='center')."
            )

    def _with_smooths(self, matrix: Array, table: pd.DataFrame) -> Array:
        if not self.smooths:
            return matrix
        matrix = np.hstack([matrix, *(term.free(table) for term in self.smooths)])
        matrix[table[list(self.variables)].isna().any(axis=1).to_numpy()] = np.nan
        return matrix

    def _train(self) -> tuple[str, ...]:
        rows, complete = self._complete_rows(self.training)
        if not len(rows):
            raise InputError(
                f"No row has a value for all of {listing(self.variables)}. Fill them in, or "
                "leave the empty column out of the formula."
            )
        values, self._spec = self._evaluate(self._code, self._spec, rows)
        self._training_matrix = _spread(values, complete)
        self._probes = _extreme_rows(self._spec, rows, values)
        return tuple(self._code.as_written(str(name)) for name in self._spec.column_names)

    def training_matrix(self) -> Array:
        """The (rows, k) design of the training table. It is handed over, not kept."""
        matrix, self._training_matrix = self._training_matrix, None
        if self._plain is not None:
            matrix = _plain_matrix(self._plain, self.training)
        elif matrix is None:
            rows, complete = self._complete_rows(self.training)
            matrix = _spread(self._evaluate(self._code, self._spec, rows)[0], complete)
        return self._with_smooths(matrix, self.training)

    def matrix(self, table: pd.DataFrame) -> Array:
        """The (rows, k) design in the training coding; NaN in rows that lack a covariate."""
        require_columns(table, self.variables, f"the formula {self.formula!r}")
        return self._with_smooths(self._matrix(table), table)

    def _matrix(self, table: pd.DataFrame) -> Array:
        if self._plain is not None:
            return _plain_matrix(self._plain, table)
        if not self.is_rowwise:
            raise self._needs_other_rows("A term")
        require_memory(
            len(table) * len(self.names),
            f"A design of {len(table):,} rows and {len(self.names):,} columns",
            "Use fewer rows at once, or factors with fewer levels.",
        )
        matrix = np.full((len(table), len(self._names)), np.nan)
        table = pd.DataFrame(
            {name: self._as_trained(table[name]) for name in self.variables}, range(len(table))
        )
        size = min(_CHUNK_ROWS, 1 + _CHUNK_VALUES // max(len(self.names), 1))
        for start in range(0, len(table), size):
            rows, complete = self._complete_rows(table.iloc[start : start + size])
            if len(rows):
                values = self._evaluate(self._code, self._spec, rows)[0]
                matrix[start : start + size][complete] = values
        return matrix

    def response(self, table: pd.DataFrame) -> Array:
        """The (rows,) left-hand side; NaN in rows that lack it."""
        if table is not self.training:
            if self._response_probes is None:
                self._evaluate_response(self.training)
            probes = self._response_probes or []
            if not self._gives_alone(self._response_code, self._response_spec, probes):
                raise self._needs_other_rows("The response")
        return self._evaluate_response(table)

    @cached_property
    def is_rowwise(self) -> bool:
        """Whether a row's design depends on that row alone, which `x - x.mean()` does not."""
        return self._gives_alone(self._code, self._spec, self._probes)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The design columns of each term, by its name."""
        alone = {name: [i] for i, name in enumerate(self.names)}
        if self._plain is not None:
            return alone
        terms = {self._name(term): list(own) for term, own in self._spec.term_indices.items()}
        return terms | {name: alone[name] for name in self.names[len(self._names) :]}

    def _name(self, term: Term) -> str:
        written = [Factor(self._code.as_written(factor.expr)) for factor in term.factors]
        return str(Term(written)) if term.degree else "Intercept"

    @property
    def codings(self) -> dict[str, tuple[list[Any], Array]]:
        """For each term that is one factor: its levels, and their rows in the term's columns."""
        codings = {}
        for factor, state in (
            {} if self._plain is not None else self._spec.factor_contrasts
        ).items():
            if columns := self.terms.get(name := self._name(Term([factor]))):
                coding = state.get_coding_matrix(reduced_rank=len(columns) < len(state.levels))
                codings[name] = list(state.levels), np.asarray(coding, float)
        return codings

    def __reduce__(self) -> tuple[Any, ...]:
        # Functions go by value, since a new process cannot import a lambda or a script's function.
        context = cloudpickle.dumps(self.context)
        return _unpickle, (self.formula, self.training, context, self.literal)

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

    def _gives_alone(self, code: Code, spec: Any, probes: list[_Probe]) -> bool:
        """Whether each of these rows, without the others, is coded as it was among them."""
        for row, expected in probes:
            try:
                found = self._evaluate(code, spec, row)[0]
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
        columns, known = [], with_lagged(table.columns)
        code = Code(side, known, context, literal=not self.lags)
        for name, may_be_code in names_read(side).items():
            if name in table.columns or name in {lag.column for lag in code.lags.values()}:
                columns += [name] if name in code.unlagged or not code.lags else []
            elif name in context and self._may_mean(name, context[name], may_be_code):
                if context[name] is not TRANSFORMS.get(name):
                    self.context[name] = context[name]
            elif not (may_be_code and is_built_in(name)):
                refuse_r_function(name, self.formula)
                if name.partition(".")[0] in table.columns:
                    raise InputError(
                        f"The table has no column {name!r}. For code, write I({name})."
                    )
                columns.append(name)
        require_columns(table, columns, f"the formula {self.formula!r}")
        return tuple(dict.fromkeys([*columns, *code.lags]))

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
        values, self._response_spec = self._evaluate(self._response_code, self._response_spec, rows)
        if values.shape[1] != 1:
            raise InputError(f"The response {self.response_name!r} must be one numeric column.")
        if self._response_probes is None:
            self._response_probes = _extreme_rows(self._response_spec, rows, values)
        return _spread(values, complete)[:, 0]

    def _evaluate(self, code: Code, spec: Any, rows: pd.DataFrame) -> tuple[Array, Any]:
        with formula_errors(self.formula):
            result = code.evaluate(spec, rows, self.context)
            values = np.asarray(result)
            if values.dtype.kind in "mMc":
                raise TypeError("dates are not numbers; use a part of them, as in I(date.dt.month)")
            return values.astype(float, copy=False), result.model_spec


def lags_read(formula: str, columns: Collection[Any], context: Mapping[str, Any]) -> dict[str, Lag]:
    """The lags of these columns that a formula reads, by the names that a table gives them."""
    if not re.search(r"\blag\s*\(", formula):
        return {}
    left, right = parse_sides(with_dots_quoted(formula, columns))
    if left and Code(left, columns, context).lags:
        raise InputError(
            f"The response of {formula!r} has a lag. For a change since the last step, put "
            "offset(lag(y)) on the right side, or compute the change as a column."
        )
    return Code(right, columns, context).lags


def with_lagged(columns: Collection[Any]) -> set[Any]:
    """A table's columns, and those of which it may have only a lag."""
    lagged = (re.fullmatch(r"lag\((.*?)(, -?\d+)?\)", str(name)) for name in columns)
    return {*columns, *(found[1] for found in lagged if found)}


def _offset(
    total: str, table: pd.DataFrame, context: Mapping[str, Any] | None, literal: bool
) -> FormulaDesign:
    design = FormulaDesign(total, table, context, literal)
    design.refuse_smooths("in an offset")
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
        # Narrow integers would wrap round even in a sum.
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


def _unpickle(
    formula: str, training: pd.DataFrame, context: bytes, literal: bool = False
) -> FormulaDesign:
    return FormulaDesign(formula, training, cloudpickle.loads(context), literal)
