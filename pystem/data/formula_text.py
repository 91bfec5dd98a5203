"""What the text of a formula says, before it meets any data."""

import ast
import builtins
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from pystem.errors import InputError

QUOTED = re.compile(r"`([^`]*)`|\bQ\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)")
_NUMPY_CALL = re.compile(r"np\.(log|log1p|log2|log10|sqrt|cbrt|exp|abs)\(([A-Za-z_]\w*)\)")

_DOTTED = re.compile(
    r"""`[^`]*`|'[^']*'|"[^"]*"|[({]|[)}]|(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()"""
)
_SMOOTH = re.compile(r"(?<![\w.])s\(")
_RANDOM_EFFECT = re.compile(r"(?<![\w)\]])\(([^()|]*)\|\|?([^()|]*)\)")
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "as.character", "ordered"), "C(x)"),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), "I(x.astype(float))"),
    **{name: f"np.{name}(x)" for name in ("sqrt", "log1p", "sin", "cos", "tan", "floor")},
    "relevel": "C(x, contr.treatment('level'))",
    **dict.fromkeys(("te", "ti", "t2"), "s(x, by=z), or add a Field with extra_axes"),
    "ns": "cr(x, df=4, constraints='center')",
    "ifelse": "np.where(test, yes, no)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "cbind": "the successes alone as the response, and name the column of trials in trials=",
}


class NewLevelError(InputError):
    """A level of a factor that has no coefficient. The message ends with the `remedy`."""

    remedy = "Use a known level."


class PlainTerm(NamedTuple):
    """A design column that is `function(column)`, or ones when `column` is None."""

    name: str
    column: str | None
    function: Any = np.asarray


class SmoothCall(NamedTuple):
    """A term ``s(x, k, cyclic, by)`` as its `text`, a short `name`, and its arguments as code."""

    text: str
    name: str
    x: str
    k: str = "10"
    cyclic: str = "None"
    by: str | None = None
    by_is_a_term: bool = False


@contextmanager
def formula_errors(formula: str) -> Iterator[None]:
    """Turn whatever parsing or evaluating a formula raises into an InputError."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except (DataMismatchWarning, FormulaicError, SyntaxError, TypeError, ValueError) as error:
            if levels := re.search(r"original dataset\): \{(.*)\}", str(error)):
                unseen = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", levels[1])
                raise NewLevelError(
                    f"The data have the level(s) {unseen[:200]} of a factor in {formula!r}, "
                    f"which the fit has not seen and has no coefficient for. {NewLevelError.remedy}"
                ) from error
            if isinstance(error, InputError):
                raise
            reason = str(error).partition("\n")[0]
            raise InputError(f"The formula {formula!r} cannot be used: {reason}") from error


def with_dots_quoted(formula: str, columns: Collection[Any] | None = None) -> str:
    """The formula with backticks around a name such as PM2.5 in code, where a dot is Python's.

    Without `columns`, a dotted name is one unless it reads something that a column or NumPy has.
    """
    depth = 0

    def quoted(match: re.Match[str]) -> str:
        nonlocal depth
        text = match[0]
        depth += (text in "({") - (text in ")}")
        if not depth or not text[0].isidentifier():
            return text
        first, second = text.split(".")[:2]
        if columns is None:
            is_column = not (is_built_in(first) or hasattr(pd.Series, second))
        else:
            is_column = text in columns
        return f"`{text}`" if is_column or second[0].isdigit() else text

    return _DOTTED.sub(quoted, formula) if isinstance(formula, str) else formula


def split_offsets(side: SimpleFormula) -> tuple[SimpleFormula, str | None]:
    """The side without its `offset(...)` terms, and a formula for their sum if it has any."""
    found = [t for t in side if len(t.factors) == 1 and re.match(r"offset\(", t.factors[0].expr)]
    if not found:
        return side, None
    total = " + ".join(term.factors[0].expr.removeprefix("offset") for term in found)
    return SimpleFormula([term for term in side if term not in found]), f"0 + I({total})"


def split_smooths(side: SimpleFormula) -> tuple[SimpleFormula, list[SmoothCall]]:
    """The side without its `s(...)` terms, and those."""
    found = [t for t in side if any(_calls_smooth(factor) for factor in t.factors)]
    if not found:
        return side, []
    rest = SimpleFormula([term for term in side if term not in found])
    calls = [_smooth_call(":".join(factor.expr for factor in term.factors)) for term in found]
    names, terms = [call.name for call in calls], {str(term).strip("`") for term in rest}
    return rest, [
        call._replace(
            name=call.name if names.count(call.name) == 1 else call.text,
            by_is_a_term=(call.by or "").strip("`") in terms,
        )
        for call in calls
    ]


def _calls_smooth(factor: Any) -> bool:
    is_code = factor.eval_method.value == "python"
    return is_code and bool(_SMOOTH.search(re.sub(r"`[^`]*`|'[^']*'", "", factor.expr)))


def _smooth_call(text: str) -> SmoothCall:
    quoted = {f"_quoted{i}_": name for i, name in enumerate(re.findall(r"`[^`]*`", text))}
    code, call = text, None
    for alias, name in quoted.items():
        code = code.replace(name, alias)
    with suppress(SyntaxError):
        call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or len(_SMOOTH.findall(code)) > 1 or code[:2] != "s(":
        raise InputError(
            f"In {text}, s() must be a term by itself. For a curve that differs by a factor, or "
            "multiplies a number, write s(x, by=column)."
        )
    options = ("x", "k", "cyclic", "by")
    given = dict(zip(options, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if "x" not in given or len(given.keys() & options) < len(call.args) + len(call.keywords):
        raise InputError(
            f"{text} does not fit s(x, k=10, cyclic=None, by=None). For mgcv's bs='cc' give the "
            "period as cyclic, and for bs='re' write s(C(column))."
        )
    by = given.get("by")
    arguments = {
        key: re.sub(r"_quoted\d+_", lambda alias: quoted[alias[0]], ast.unparse(node))
        for key, node in given.items()
    }
    if isinstance(by, ast.Constant) and by.value is None:
        del arguments["by"]
    elif isinstance(by, ast.Constant) and isinstance(by.value, str):  # As a part's `by` is given.
        arguments["by"] = by.value if by.value.isidentifier() else f"`{by.value}`"
    name = f"s({arguments['x']})" + (f":{arguments['by']}" if "by" in arguments else "")
    x, k, cyclic = arguments["x"], arguments.get("k", "10"), arguments.get("cyclic", "None")
    return SmoothCall(text, name, x, k, cyclic, arguments.get("by"))


def columns_of_smooths(formula: str) -> list[str]:
    """The names that the `s(...)` terms of a formula read."""
    calls = split_smooths(parse_sides(with_dots_quoted(formula))[1])[1]
    arguments = [each for call in calls for each in (call.x, call.by) if each]
    return [name for code in arguments for name in columns_read(f"I({code})")]


def parse_sides(formula: str) -> tuple[Any, SimpleFormula]:
    """The left side (or None) and the right side."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    if re.search(r"(^|[~+])\s*\.\s*($|[+-])", QUOTED.sub("", formula)):
        raise InputError(
            f"In {formula!r}, '.' would take in the site, the time and the coordinates. Name the "
            "covariates, as in 'y ~ a + b'."
        )
    _refuse_random_effects(formula)
    refuse_r_function("as", formula)  # Python cannot parse it.
    with formula_errors(formula):
        parsed = _parsed(formula)
    if isinstance(parsed, SimpleFormula):
        return None, parsed
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    simple = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if not simple or left is None or right is None or [len(t.factors) for t in left] != [1]:
        raise InputError(
            f"The formula {formula!r} must have one response and one right-hand side, as in "
            "'y ~ a + b'. Put arithmetic on the response inside I(...)."
        )
    return left, right


def _refuse_random_effects(formula: str) -> None:
    """lme4's (1 | group) and (x | group) are parts here. Within a call, | is Python's or."""
    for term in _RANDOM_EFFECT.finditer(formula):
        before = QUOTED.sub("", formula[: term.start()])
        if before.count("(") + before.count("{") != before.count(")") + before.count("}"):
            continue
        slopes = [each.strip() for each in term[1].split("+") if each.strip() not in ("0", "1")]
        group = term[2].strip().strip("`")
        parts = [] if re.match(r"\s*0", term[1]) else [f"Group({group!r})"]
        parts += [f"Group({group!r}, by={slope!r})" for slope in slopes]
        raise InputError(
            f"{term[0]} is R's way to write a random effect. Leave it out of the formula, and add "
            f"{' and '.join(parts)} to the parts of a SpaceTimeModel."
        )


def refuse_r_function(name: str, formula: str) -> None:
    """Name the counterpart of a function of R's, if the formula calls one by this name."""
    for call in re.finditer(rf"(?<![\w.])({re.escape(name)}(?:\.\w+)?)\s*\(", formula):
        if call[1] in _FROM_R:
            raise InputError(f"In {formula!r}, {call[1]}() is R's. Write {_FROM_R[call[1]]}.")


@lru_cache(maxsize=32)
def _parsed(formula: str) -> Any:
    with suppress(SyntaxError):
        if "_formulaic_" not in str(parsed := Formula(formula)):
            return parsed
    # In code Python rewrites µ and refuses ³, so formulaic loses a quoted name that holds them.
    # The name in plain letters still finds its column, as any other spelling does.
    return Formula(re.sub("`[^`]*`", lambda name: unicodedata.normalize("NFKC", name[0]), formula))


def names_read(side: SimpleFormula) -> dict[str, bool]:
    """Each name that a side reads, and whether it stands in code and so may be a function."""
    names: dict[str, bool] = {}
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names[factor.expr] = False
        elif factor.eval_method.value == "python":
            names.update({"".join(groups): False for groups in QUOTED.findall(factor.expr)})
            with formula_errors(factor.expr):
                nodes = list(ast.walk(ast.parse(QUOTED.sub("(0)", factor.expr).strip())))
            _refuse_caret_as_power(nodes, factor.expr)
            found = [node for node in nodes if isinstance(node, ast.Name)]
            local = {node.id for node in found if isinstance(node.ctx, ast.Store)}
            local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
            for node in found:
                if node.id not in local:
                    names.setdefault(node.id, True)
    return names


def _refuse_caret_as_power(nodes: list[ast.AST], code: str) -> None:
    """R's x^2 is Python's exclusive or, which would silently serve for whole numbers."""
    for node in nodes:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
            continue
        if isinstance(node.right, ast.Constant | ast.UnaryOp | ast.BinOp):
            raise InputError(f"In {code}, ^ is not a power. Write {code.replace('^', '**')}.")


def columns_read(formula: str) -> list[str]:
    """The names in a formula that are not its built-in functions, response first."""
    left, right = parse_sides(with_dots_quoted(formula))
    right, offset = split_offsets(right)
    sides = [left or [], right, parse_sides(offset)[1] if offset else []]
    names = [item for side in sides for item in names_read(side).items()]
    called = {"s"} if not re.search(r"(?<![\w.])s\b(?!\s*\()", formula) else set()
    unread = {name for name, _ in names if is_built_in(name)} | called
    return list(dict.fromkeys(name for name, code in names if not (code and name in unread)))


def is_built_in(name: str) -> bool:
    return name in TRANSFORMS or name == "boxcox" or hasattr(builtins, name)


def plain_terms(side: SimpleFormula) -> list[PlainTerm] | None:
    """The terms, if each is the intercept, a column or a common NumPy function of a column.

    Most formulas are of this kind, and formulaic takes as long over them as a small fit does.
    """
    terms = []
    for term in side:
        if len(term.factors) != 1:
            return None
        text, method = term.factors[0].expr, term.factors[0].eval_method.value
        if method == "lookup":
            terms.append(PlainTerm(text, text))
        elif method == "literal" and text == "1":
            terms.append(PlainTerm("Intercept", None))
        elif method == "python" and (call := _NUMPY_CALL.fullmatch(text)):
            terms.append(PlainTerm(text, call[2], getattr(np, call[1])))
        else:
            return None
    return terms
