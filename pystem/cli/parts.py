"""`--part`: a part written as in Python, with quotes optional. The text is parsed, never run."""

import ast
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import pystem
from pystem.errors import InputError

_EXAMPLE = "--part 'weather=Field(ar1)' or --part 'Common(ar1, by=center(altitude_m))'"


def read_parts(texts: Sequence[str], neighbors: Any = None) -> dict[str, Any]:
    """The parts by key. Each text is ``Part(...)`` or ``key=Part(...)``.

    A `Graph` is written without its first argument, which is `neighbors`.
    """
    parts: dict[str, Any] = {}
    for text in texts:
        found = re.fullmatch(r"\s*(?:([^=(]+?)\s*=)?\s*(\w+)\s*(\(.*\))?\s*", text, re.DOTALL)
        names = {name.lower(): name for name in pystem.parts.__all__ if name not in ("AR", "Cycle")}
        if found is None or found[2].lower() not in names:
            raise InputError(
                f"--part {text!r} must be one of {', '.join(names.values())}, as in {_EXAMPLE}."
            )
        if found[2].lower() == "graph" and neighbors is None:
            raise InputError(f"--part {text!r} needs --neighbors FILE.")
        # Python cannot parse a bare duration such as 24h.
        arguments = re.sub(r"(?<=[(=])\s*(\d[\d.]*[a-zA-Z]+)\s*(?=\))", r"'\1'", found[3] or "()")
        try:
            call = ast.parse(names[found[2].lower()] + arguments, mode="eval").body
            part = _value(call, neighbors)
        except (SyntaxError, TypeError, ValueError) as error:
            why = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
            raise InputError(f"Cannot read --part {text!r}: {why}. Write {_EXAMPLE}.") from None
        if not hasattr(part, "key"):
            raise InputError(f"--part {text!r} must be a single part, as in {_EXAMPLE}.")
        if (key := found[1] or part.key) in parts:
            raise InputError(f"Two parts are called {key!r}. Give each a key, as in {_EXAMPLE}.")
        parts[key] = part
    return parts


def _value(node: ast.expr, neighbors: Any = None) -> Any:
    """A constant, a list, or one of our classes. Anything else is text, such as a formula term."""
    makers = {name: getattr(pystem.parts, name) for name in pystem.parts.__all__}
    makers |= {"Matern": pystem.Matern, "EOF": pystem.EOF, "Polynomial": pystem.Polynomial}
    makers["Graph"] = partial(makers["Graph"], neighbors)
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in makers:
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
        return makers[node.func.id](*map(_value, node.args), **keywords)
    return ast.unparse(node)
