"""`--part`: a part written as in Python, with quotes optional. The text is parsed, never run."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import pystem
from pystem.errors import InputError

_EXAMPLE = "--part 'weather=Field(ar1)' or --part 'Common(ar1, by=center(altitude_m))'"


def read_parts(texts: Sequence[str]) -> dict[str, Any]:
    """The parts by key. Each text is ``Part(...)`` or ``key=Part(...)``."""
    parts: dict[str, Any] = {}
    for text in texts:
        found = re.fullmatch(r"\s*(?:([^=(]+?)\s*=)?\s*(\w+)\s*(\(.*\))?\s*", text, re.DOTALL)
        names = {name.lower(): name for name in pystem.parts.__all__ if name != "Cycle"}
        if found is None or found[2].lower() not in names:
            raise InputError(
                f"--part {text!r} must be one of {', '.join(names.values())}, as in {_EXAMPLE}."
            )
        # Python cannot parse a bare duration such as 24h.
        arguments = re.sub(r"(?<=[(=])\s*(\d[\d.]*[a-zA-Z]+)\s*(?=\))", r"'\1'", found[3] or "()")
        try:
            part = _value(ast.parse(names[found[2].lower()] + arguments, mode="eval").body)
        except (SyntaxError, TypeError, ValueError) as error:
            why = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
            raise InputError(f"Cannot read --part {text!r}: {why}. Write {_EXAMPLE}.") from None
        if not hasattr(part, "key"):
            raise InputError(f"--part {text!r} must be a single part, as in {_EXAMPLE}.")
        if (key := found[1] or part.key) in parts:
            raise InputError(f"Two parts are called {key!r}. Give each a key, as in {_EXAMPLE}.")
        parts[key] = part
    return parts


def _value(node: ast.expr) -> Any:
    """A constant, a list, or one of our classes. Anything else is text, such as a formula term."""
    makers = {name: getattr(pystem.parts, name) for name in pystem.parts.__all__}
    makers |= {"Matern": pystem.Matern, "EOF": pystem.EOF, "Polynomial": pystem.Polynomial}
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in makers:
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
        return makers[node.func.id](*map(_value, node.args), **keywords)
    return ast.unparse(node)
