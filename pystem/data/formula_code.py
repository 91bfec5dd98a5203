"""A formula's terms as formulaic is given them, and the way back to what the user wrote.

formulaic evaluates a term as Python code on a table's columns. Taken literally, that goes wrong in
four ways, so each factor is rewritten first:

- Quoted names that differ only in punctuation would share the state of `center` or `bs`, and
  `Q()` fails within those. Each quoted column gets a plain name of its own.
- Products and powers of whole numbers would wrap round. They become doubles where they must.
- `lag(x)` would shift the rows. It reads a column that `lags.py` makes from the sites' histories.
- A factor with many levels would exhaust the memory. Its width is checked before it is coded.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FactorEvaluationError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from pystem.data.formula_text import QUOTED
from pystem.errors import InputError, TooLargeError, require_memory

_QUOTED_OR_STRING = re.compile(rf"""{QUOTED.pattern}|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_ALIAS = re.compile(r"\b_column\d+_")
_WRAPS = 2.0**62
# formulaic holds a term's columns, and then the matrix that it copies them into.
_COPIES = 3


class Lag(NamedTuple):
    """The same site's value of `column`, `steps` time steps earlier."""

    column: str
    steps: int

    @property
    def name(self) -> str:
        """The name of the column that holds these values."""
        return f"lag({self.column})" if self.steps == 1 else f"lag({self.column}, {self.steps})"


class Code:
    """One side of a formula, rewritten for a table with these `columns`.

    Parameters
    ----------
    context
        The caller's names. A function of theirs that is called `lag` or `Q` is left alone.
    text
        The columns that are factors.
    literal
        Whether to leave the code as it is, for a stored fit that was made so.

    Attributes
    ----------
    side
        What formulaic is to evaluate, through `evaluate`.
    lags
        The lagged columns that it reads, by name.
    unlagged
        The names that it reads at a row's own time.
    """

    def __init__(
        self,
        side: SimpleFormula,
        columns: Collection[Any],
        context: Mapping[str, Any],
        text: Collection[str] = (),
        literal: bool = False,
    ) -> None:
        self._columns, self._context, self._text = columns, context, text
        self.lags: dict[str, Lag] = {}
        self.unlagged: set[str] = set()
        self._aliases: dict[str, str] = {}
        self._written: dict[str, str] = {}
        factors = dict.fromkeys(factor for term in side for factor in term.factors)
        self.side = side
        if not literal:
            new = {factor: self._rewritten(factor, k) for k, factor in enumerate(factors)}
            self._written = {new[old].expr: old.expr for old in new if new[old] is not old}
            terms = [Term([new[factor] for factor in term.factors]) for term in side]
            self.side = SimpleFormula(terms, _ordering="none")

    def as_written(self, text: str) -> str:
        """A name or a message of formulaic's, in the user's words."""
        if not self._written:
            return text
        either = "|".join(map(re.escape, sorted(self._written, key=len, reverse=True)))
        text = re.sub(either, lambda found: self._written[found[0]], text)
        return _ALIAS.sub(lambda found: self._aliases.get(found[0], found[0]), text)

    def evaluate(self, spec: Any, rows: pd.DataFrame, context: Mapping[str, Any]) -> Any:
        """formulaic's model matrix. `spec` is `side` at first, and then the matrix's own."""
        widths: dict[str, int] | None = None
        if isinstance(spec, SimpleFormula):
            spec = ModelSpec(spec, na_action="ignore", output="numpy")
            widths = {name: rows[name].nunique() for name in self._text if name in rows}
            self._require_room(len(rows), widths)
        numbers = {factor.expr for term in self.side for factor in term.factors}
        aliased = {
            alias: _real(rows[name]) if alias in numbers else rows[name]
            for alias, name in self._aliases.items()
        }

        def finished(values: Any, number: int) -> Any:
            if widths is not None:
                expr = next(each for each in self._written if each.endswith(f", {number})"))
                widths[expr] = _width(values)
                self._require_room(len(rows), widths)
            return _real(values)

        rows = rows.assign(**aliased) if aliased else rows
        context = {**context, **_HELPERS, "_finished_": finished}
        try:
            return spec.get_model_matrix(rows, context=context)
        except FactorEvaluationError as error:
            if isinstance(error.__cause__, TooLargeError):
                raise error.__cause__ from None
            if "extend beyond upper" in str(error):
                self._refuse_beyond_spline(spec, {**TRANSFORMS, **context, **rows})
            raise FactorEvaluationError(self.as_written(str(error))) from error

    def _require_room(self, rows: int, widths: Mapping[str, int]) -> None:
        each = {t: math.prod(widths.get(f.expr, 1) for f in t.factors) for t in self.side}
        if each:
            widest = self.as_written(str(max(each, key=each.__getitem__)))
            require_memory(
                _COPIES * rows * sum(each.values()),
                f"A design of {rows:,} rows and about {sum(each.values()):,} columns",
                f"Most belong to {widest}. For an effect of each site or level, use the part Site "
                "or Group in its place.",
            )

    def _refuse_beyond_spline(self, spec: ModelSpec, names: Mapping[str, Any]) -> None:
        for call, state in spec.transform_state.items():
            if "lower_bound" not in state:
                continue
            node = ast.parse(call, mode="eval").body
            assert isinstance(node, ast.Call)
            options = {each.arg: ast.unparse(each.value) for each in node.keywords}
            default = "'raise'" if ast.unparse(node.func) == "bs" else ""
            if not node.args or options.get("extrapolation", default) != "'raise'":
                continue
            values = stateful_eval(ast.unparse(node.args[0]), names, {}, spec.transform_state, spec)
            low, high, values = state["lower_bound"], state["upper_bound"], np.asarray(values)
            if beyond := int(((values < low) | (values > high)).sum()):
                term = next((old for new, old in self._written.items() if call in new), call)
                raise InputError(
                    f"The spline in {term} covers {low:.6g} to {high:.6g}, but {beyond:,} of "
                    f"{len(values):,} rows lie beyond that: they run from {values.min():.6g} to "
                    f"{values.max():.6g}. Fit it with extrapolation='clip', which holds the value "
                    "at each end, or with a wider lower_bound and upper_bound; or drop those rows."
                ) from None

    def _rewritten(self, factor: Factor, number: int) -> Factor:
        if factor.eval_method.value == "lookup":
            self.unlagged.add(factor.expr)
            if factor.expr in self._columns and factor.expr not in self._text:
                return Factor(self._alias(factor.expr), eval_method="lookup")
        if factor.eval_method.value != "python":
            return factor
        code = _QUOTED_OR_STRING.sub(self._unquoted, factor.expr).strip()
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError:  # It quotes a variable of the caller's.
            self.unlagged.update("".join(groups) for groups in QUOTED.findall(factor.expr))
            return factor
        code = ast.unparse(self._visit(tree, 0, factor.expr))
        return Factor(f"_finished_({code}, {number})", eval_method="python")

    def _unquoted(self, found: re.Match[str]) -> str:
        name = "".join(filter(None, found.groups()))
        is_own = found[0].startswith("Q") and self._is_callers("Q")
        return f" {self._alias(name)} " if name in self._columns and not is_own else found[0]

    def _alias(self, name: str) -> str:
        self._aliases[alias := f"_column{len(self._aliases)}_"] = name
        return alias

    def _is_callers(self, name: str) -> bool:
        own = self._context.get(name)
        return callable(own) and own is not TRANSFORMS[name]

    def _visit(self, node: Any, steps: int, written: str) -> Any:
        """The node with its columns `steps` earlier, so a lag of a function is that of the lags."""
        if isinstance(node, ast.Name):
            return self._visit_name(node, steps, written)
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
        if called == "lag" and not self._is_callers("lag"):
            steps += self._steps(node, written)
            return self._visit(node.args[0], steps, written)
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                nodes = (
                    self._visit(c, steps, written) if isinstance(c, ast.AST) else c for c in child
                )
                setattr(node, field, list(nodes))
            elif isinstance(child, ast.AST) and not (field == "func" and type(child) is ast.Name):
                setattr(node, field, self._visit(child, steps, written))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Mult):
            name = "_power_" if isinstance(node.op, ast.Pow) else "_product_"
            return ast.Call(ast.Name(name), [node.left, node.right], [])
        if called is not None and called not in TRANSFORMS.keys() - {"poly"}:
            node.func = ast.Call(ast.Name("_guarded_"), [node.func], [])
        return node

    def _visit_name(self, node: ast.Name, steps: int, written: str) -> ast.Name:
        name = self._aliases.get(node.id, node.id)
        if not steps:
            self.unlagged.add(name)
        elif name in self._columns:
            lag = Lag(name, steps)
            self.lags[lag.name] = lag
            if node.id not in self._aliases:
                return ast.Name(self._alias(lag.name))
            self._aliases[node.id] = lag.name
        elif isinstance(self._context.get(name), pd.Series):
            raise InputError(f"In {written}, {name} must be a column of the table.")
        return node

    def _steps(self, call: ast.Call, written: str) -> int:
        # formulaic documents `k`, and calls it `offset`.
        given = call.args[1:] + [own.value for own in call.keywords if own.arg in ("k", "offset")]
        steps: Any = None
        if call.args and len(given) == len(call.args) + len(call.keywords) - 1 <= 1:
            text = ast.unparse(given[0]) if given else "1"
            with suppress(ValueError):
                steps = self._context[text] if text in self._context else int(text)
        if not isinstance(steps, int | np.integer):
            raise InputError(
                f"In {written}, lag takes a column and a whole number of time steps, as in "
                "lag(x) or lag(x, k=2)."
            )
        return int(steps)


def _is_whole(values: Any) -> bool:
    plain = type(values) in (pd.Series, np.ndarray)
    return plain and isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"


def _real(values: Any) -> Any:
    return values.astype(float) if _is_whole(values) else values


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, computed in doubles where its whole numbers would wrap round."""
    if getattr(function, "__is_stateful_transform__", False):
        if function is not TRANSFORMS["poly"]:
            return function

        @wraps(function)
        def powers(values: Any, *args: Any, **options: Any) -> Any:
            return function(_real(values), *args, **options)

        return powers

    def guarded(*args: Any, **options: Any) -> Any:
        result = function(*args, **options)
        if _is_whole(result) and any(map(_is_whole, args)):
            with suppress(Exception):  # The function may need whole numbers, as an index does.
                if (np.abs(real := function(*map(_real, args), **options)) >= _WRAPS).any():
                    return real
        return result

    return guarded


def _width(values: Any) -> int:
    """About how many columns a factor's values become."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    if isinstance(values, Mapping):
        return len(values)
    if np.ndim(values) != 1:
        return int(np.shape(values)[1]) if np.ndim(values) == 2 else 1
    column = pd.Series(getattr(values, "__wrapped__", values))
    return (
        int(column.nunique()) if kind is Factor.Kind.CATEGORICAL or column.dtype.kind == "O" else 1
    )


_HELPERS = {
    "_guarded_": _guarded,
    "_power_": _guarded(operator.pow),
    "_product_": _guarded(operator.mul),
}
