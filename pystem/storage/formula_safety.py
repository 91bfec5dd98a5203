"""Whether a formula from a file can be evaluated without the caller's consent.

formulaic hands a formula's terms to `eval`. So a term is safe only if all of it is on the lists
below, which docs/format.md repeats. A later release may add to them, but never take away.
"""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from pystem.data.formula_text import names_read, parse_sides


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


FUNCTIONS = _words(
    "C I Q boxcox bs cc center cr cs exp exp10 exp2 hashed lag log log10 log2 offset poly s scale "
    "standardize Diff Helmert Poly Sum Treatment abs bool float int str"
)
CONTRASTS = _words("SAS custom diff helmert poly sum treatment")
NUMPY = _words(
    "abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh "
    "deg2rad degrees digitize e exp exp2 expm1 floor hypot inf interp isin isnan log log10 log1p "
    "log2 logical_and logical_not logical_or max maximum mean median min minimum mod nan pi power "
    "rad2deg radians reciprocal round sign sin sinh sqrt square std tan tanh where"
)
METHODS = _words(
    "abs astype between clip day_name fillna isin isna max mean median min month_name notna round "
    "std total_seconds"
)
ATTRIBUTES = _words(
    "day day_of_week day_of_year dayofweek dayofyear days days_in_month dt hour minute month "
    "quarter weekday year"
)

# A name in backticks, or a string, with nothing that formulaic and Python could read differently.
_QUOTED = re.compile(r"""`([^`'"\\]+)`|'[^`'"\\]*'|"[^`'"\\]*\"""")
_COLUMN = "column"
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def unsafe_parts(formula: str, columns: Collection[Any], context: Mapping[str, Any]) -> list[str]:
    """The pieces of a formula that go beyond the lists, its `columns` and its stored `context`."""
    found: list[str] = []
    for side in filter(None, parse_sides(formula)):
        # A design passes on only the names that it finds. Any other would fall to the builtins.
        given, read = {**context, **dict.fromkeys(columns, _COLUMN)}, names_read(side)
        checker = _Checker({"np": np} | {name: given[name] for name in read if name in given})
        for factor in (factor for term in side for factor in term.factors):
            if factor.eval_method.value == "python":
                found += checker.term(factor.expr)
    return list(dict.fromkeys(found))


class _Checker:
    def __init__(self, names: dict[str, Any]) -> None:
        self._names = names

    def term(self, code: str) -> Iterator[str]:
        names = {match[1] for match in _QUOTED.finditer(code) if match[1]}
        bare = _QUOTED.sub("", code)
        if set(bare) & set("`'\"\\#") or not code.isprintable() or names - self._names.keys():
            yield code
            return
        # No list has this name, so a quoted name can only stand for data.
        self._names["_quoted"] = _COLUMN
        code = _QUOTED.sub(lambda match: " _quoted " if match[1] else match[0], code)
        yield from self._value(ast.parse(code.strip(), mode="eval").body)

    def _value(self, node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Call):
            yield from self._callee(node.func)
            for keyword in node.keywords:
                if keyword.arg is None or keyword.arg.startswith("_"):
                    yield ast.unparse(keyword)
            for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
                yield from self._value(argument)
        elif isinstance(node, ast.Attribute) and node.attr in ATTRIBUTES:
            yield from self._value(node.value)
        elif isinstance(node, _STRUCTURE):
            for child in ast.iter_child_nodes(node):
                yield from self._value(child)
        elif isinstance(node, ast.Name) and node.id in self._names:
            return
        elif not (isinstance(node, (ast.Constant, *_OPERATORS)) or self._is_listed(node)):
            yield ast.unparse(node)

    def _callee(self, node: ast.expr) -> Iterator[str]:
        if self._is_listed(node):
            return
        if isinstance(node, ast.Attribute) and node.attr in METHODS:
            yield from self._value(node.value)
        else:
            yield ast.unparse(node)

    def _is_listed(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in FUNCTIONS or numpy_name(self._names.get(node.id)) is not None
        if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
            return False
        if self._names.get(node.value.id) is np:
            return node.attr in NUMPY
        return node.value.id == "contr" and node.attr in CONTRASTS


def numpy_name(value: Any) -> str | None:
    """The name of a listed NumPy function, as after `from numpy import sqrt`; otherwise None."""
    name = getattr(value, "__name__", None)
    return name if callable(value) and name in NUMPY and getattr(np, name) is value else None
