"""The parts that the `s(...)` terms of a model's formulas add."""

from collections.abc import Mapping

from pystem.errors import InputError
from pystem.parts.catalogue import Group, Part
from pystem.parts.smooth import Smooth
from pystem.spacetime.option import ModelOption
from pystem.spacetime.responses import Responses, dotted


class FormulaSmooths(ModelOption):
    """A `Smooth` for each smooth of numbers, and a `Group` for each one of labels.

    Their keys are the terms' names, after the response's if there are several.
    """

    def __init__(self, responses: Responses) -> None:
        self.parts: dict[str, Part] = {}
        for response, panel in zip(responses.names, responses.panels, strict=True):
            own = (response,) if response else None
            for term in panel.design.smooths if panel.design else ():
                key = dotted(response, term.name)
                self.parts[key] = Smooth(key, term, own)
            for call, column in panel.design.shrunken.items() if panel.design else ():
                self.parts[dotted(response, call.name)] = Group(column, by=call.by, responses=own)

    def with_parts(self, parts: Mapping[str, Part]) -> Mapping[str, Part]:
        if taken := [key for key in parts if key in self.parts]:
            raise InputError(f"The key {taken[0]!r} is that of a smooth. Choose another.")
        return {**self.parts, **parts}
