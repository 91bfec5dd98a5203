"""R's named lists, and its dotted names, in Python."""

import functools
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from keyword import iskeyword
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd

from pystem.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_MOST_PRINTED = 12


class RList(MutableMapping[str, Any]):
    """A named list. R's ``x$phi.hat`` is ``x.phi_hat``, ``x["phi.hat"]`` or ``x["phi_hat"]``.

    It is built like a dict, keeps its order, and can be assigned to in each of these ways.
    """

    _items: dict[str, Any]

    def __init__(self, items: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        self._items = {}
        self.update(items or {}, **more)

    def __getitem__(self, name: str) -> Any:
        return self._items[self._key(name)]

    def __setitem__(self, name: str, value: Any) -> None:
        self._items[self._key(name)] = RList(value) if isinstance(value, dict) else value

    def __delitem__(self, name: str) -> None:
        del self._items[self._key(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self:
            raise AttributeError(f"This list has no {name!r}; its names are {list(self)}.")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_"):
            super().__setattr__(name, value)
        else:
            self[name] = value

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _items=dict(self._items))
        return copy

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *map(_underscored, self)]

    def __repr__(self) -> str:
        return "\n".join(_outline(self, "")) or "RList()"

    def _key(self, name: str) -> str:
        if name in self._items:
            return name
        wanted = _underscored(name)
        return next((key for key in self._items if _underscored(key) == wanted), name)


def dotted_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function take R's own argument names too, as in ``**{"max.iter": 9, "lambda": 1}``."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in [name for name in kwargs if "." in name or iskeyword(name)]:
            spelt = _underscored(name) + "_" * iskeyword(name)
            if spelt in kwargs:
                raise InputError(f"Give either {name} or {spelt}, not both.")
            kwargs[spelt] = kwargs.pop(name)
        return function(*args, **kwargs)

    return wrapper


def unlist(x: Any) -> pd.Series:
    """All the values of a nested list, in R's order and under R's names.

    Matrices are read by column, so ``unlist(fit.estimates.phi_hat)`` has ``sigma2omega``,
    ``beta1``, ``beta2``, and so on. If nothing has a name, the index counts from 0.
    """
    leaves = _leaves(x)
    names = [name for name, _ in leaves]
    return pd.Series(np.array([value for _, value in leaves]), index=names if any(names) else None)


def _leaves(x: Any) -> list[tuple[str, Any]]:
    if isinstance(x, Mapping | pd.DataFrame):
        return [leaf for name, value in x.items() for leaf in _prefixed(str(name), _leaves(value))]
    if isinstance(x, list | tuple):
        return [leaf for value in x for leaf in _leaves(value)]
    return [] if x is None else [("", value) for value in np.asarray(x).ravel(order="F")]


def _prefixed(prefix: str, leaves: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    numbered = len(leaves) > 1
    return [
        (f"{prefix}.{name}" if name else f"{prefix}{position if numbered else ''}", value)
        for position, (name, value) in enumerate(leaves, start=1)
    ]


def _underscored(name: object) -> str:
    return str(name).replace(".", "_")


def _outline(items: RList, indent: str) -> Iterator[str]:
    width = max((len(str(name)) for name in items), default=0)
    for name, value in items.items():
        if isinstance(value, RList):
            yield f"{indent}${name}"
            yield from _outline(value, indent + "  ")
        else:
            yield f"{indent}${name!s:<{width}}  {_describe(value)}"


def _describe(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        return f"DataFrame of {len(value)} rows: {', '.join(map(str, value.columns))}"
    if isinstance(value, list):
        return f"list of {len(value)}"
    if not isinstance(value, np.ndarray):
        return _number(value)
    shape = " x ".join(map(str, value.shape))
    if value.size > _MOST_PRINTED:
        first = " ".join(map(_number, value.flat[:4]))
        return f"[{shape}] {first} ..."
    rows = value if value.ndim == 2 and value.shape[1] > 1 else [value]
    return f"[{shape}] " + "; ".join(" ".join(map(_number, row.flat)) for row in rows)


def _number(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
