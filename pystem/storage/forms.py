"""The terms in which each storable type says how it is written and read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pystem._arrays import Array
from pystem.errors import InputError

Fields: TypeAlias = dict[str, Any]


class UnstorableError(InputError):
    """A value for which the format has no form."""


class CallerNeededError(InputError):
    """A sound file that opens only with the caller's consent or functions."""


@dataclass(frozen=True)
class Supplied:
    """What the caller of `load` gave beside the file."""

    trust: bool = False
    context: Mapping[str, Any] = field(default_factory=dict)
    correlations: Sequence[Callable[[Array], Array]] = ()


@dataclass(frozen=True)
class Form:
    """How the values that `accepts` picks, by class or by a test, become fields and back.

    `tag` and the fields' names are part of the format, and never change. Fields may hold any
    storable value. A `shared` value is written once, however often it is referred to.
    """

    tag: str
    accepts: Any
    write: Callable[[Any], Fields]
    read: Callable[[Fields, Supplied], Any]
    shared: bool = False


def record(tag: str, cls: type, *names: str, shared: bool = False, **renamed: str) -> Form:
    """The form of a class that is built from its attributes. `renamed` maps field to attribute."""
    attributes = {name: name for name in names} | renamed
    return Form(
        tag,
        cls,
        lambda value: {name: getattr(value, source) for name, source in attributes.items()},
        lambda fields, _: cls(**{target: fields[name] for name, target in attributes.items()}),
        shared,
    )
