"""`boxcox(y, shift=0, power=None)` as a formula's response.

The power may be a parameter, so a model's panel holds the column y itself. A fit has a power, and
its panel holds the transformed values; see `data.boxcox_panel`.
"""

import ast
import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from pystem.data.formula_text import QUOTED
from pystem.errors import InputError

_ARGUMENTS = ("y", "shift", "power")
_USE = 'as in "boxcox(pm10, shift=1) ~ altitude"'


class BoxCoxCall(NamedTuple):
    """The arguments of `boxcox`, and the caller's variables among them. No `power` is estimated."""

    column: str
    shift: float
    power: float | None
    context: dict[str, Any]


def split_boxcox(
    left: SimpleFormula | None, columns: Collection[Any], context: Mapping[str, Any]
) -> tuple[Any, BoxCoxCall | None]:
    """The left side with the plain column in the place of a call of `boxcox`; and that call.

    A function of the caller's that is named `boxcox` is left alone.
    """
    text = str(left[0].factors[0].expr) if left else ""
    if callable(context.get("boxcox")) or not re.search(r"(?<![\w.])boxcox\s*\(", text):
        return left, None
    quoted = ["".join(groups) for groups in QUOTED.findall(text)]
    node = ast.parse(QUOTED.sub("_quoted", text).strip(), mode="eval").body
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == "boxcox"):
        raise InputError(f"In {text}, boxcox must be the whole response, {_USE}.")
    given = dict(zip(_ARGUMENTS, node.args, strict=False)) | {k.arg: k.value for k in node.keywords}
    first = given.get("y")
    if len(given) < len(node.args) + len(node.keywords) or given.keys() - set(_ARGUMENTS):
        raise InputError(f"In {text}, boxcox takes a column, shift and power, {_USE}.")
    if not isinstance(first, ast.Name):
        raise InputError(
            f"In {text}, boxcox takes a plain column, {_USE}. Compute anything else as a column."
        )
    column, used = quoted[0] if first.id == "_quoted" else first.id, {}

    def number(name: str) -> float | None:
        value: Any = ast.unparse(given[name]) if name in given else "None"
        if value in context and value not in columns:
            value = used[value] = context[value]
        else:
            value = None if value == "None" else _literal(value)
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"In {text}, {name} must be a number, such as 0.5.")
        return None if value is None else float(value)

    call = BoxCoxCall(column, number("shift") or 0.0, number("power"), used)
    return SimpleFormula([Term([Factor(column, eval_method="lookup")])]), call


def _literal(text: str) -> float:
    """A number or a fraction, such as 1 / 3; otherwise NaN."""
    above, _, below = text.partition("/")
    try:
        return float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        return math.nan
