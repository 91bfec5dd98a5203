"""How a part or a memory says what a saved fit holds of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

ADDED = {"added": True}
"""The metadata of an option that a class gained after its first release.

Such an option is stored only if it differs from its default, so older files still open, and files
that do not use it stay as they were.
"""


@dataclass(frozen=True, repr=False, eq=False)
class Storable:
    """A dataclass that is stored as its options, under the `tag` in its class statement.

    Write ``class Field(SeparablePart, tag="field_part")``. The tag and the options' names are part
    of the file format (docs/format.md), and never change.
    """

    tag: ClassVar[str | None] = None

    def __init_subclass__(cls, tag: str | None = None) -> None:
        cls.tag = tag

    @classmethod
    def tagged(cls) -> Iterator[tuple[str, type[Self]]]:
        """Each tag of the subclasses that have been imported, with its class."""
        for subclass in cls.__subclasses__():
            if subclass.tag is not None:
                yield subclass.tag, subclass
            yield from subclass.tagged()

    def stored_options(self) -> dict[str, Any]:
        """The options that are written, by name."""
        return {
            option.name: value
            for option in fields(self)
            if (value := getattr(self, option.name)) is not option.default
            or option.metadata != ADDED
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """The object that has these `stored_options`. It raises KeyError if one is missing."""
        names = [each.name for each in fields(cls) if each.metadata != ADDED or each.name in stored]
        return cls(**{name: stored[name] for name in names})
