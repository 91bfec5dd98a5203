"""A `SpaceTimeModel` on its data: the panels, the assembled parts and the parameter vector."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pystem._arrays import Array
from pystem.data.boxcox_panel import untransformed
from pystem.data.inputs import distance_of
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.fit.specification import Specification
from pystem.parameters.layout import Block, Layout
from pystem.parts.catalogue import Field
from pystem.spacetime.assembly import Assembly, named_parts, read_data
from pystem.spacetime.defaults import default_parts
from pystem.spacetime.responses import aligned


@dataclass(frozen=True)
class SpaceTimeParameters:
    """The parameters of a `SpaceTimeModel`.

    Attributes
    ----------
    beta : (k,)
        The regression's coefficients.
    theta
        The parts' parameters and then the families' or the gains, in the order of `params`.
    """

    beta: Array
    theta: Array


class SpaceTimeSetup(Specification[SpaceTimeParameters]):
    """What the roles of a `SpaceTimeSpecification` share. Most keywords are `SpaceTimeModel`'s.

    Parameters
    ----------
    learned
        What an earlier `Assembly` derived from its data, and this one is to keep.
    history
        After `extend`, the earlier data. The parts have no small state to carry over, so the solver
        sees those data too, and the likelihood is the one given them.
    responses
        The panels of several responses by name, with None in the place of `panel`. The others may
        span more times, and follow `panel` to its sites and times.
    viewed
        Whether predictions are for the response of `panel`. If not, `viewing` must choose one.

    Attributes
    ----------
    hidden
        The number of times in `history`.
    own
        The number of the response of `panel`.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        parts: Any = None,
        distance: str = "euclidean",
        solver: Any = "auto",
        learned: Mapping[str, Any] | None = None,
        history: Panel | None = None,
        responses: Mapping[str, Panel | None] | None = None,
        viewed: bool = False,
        **keywords: Any,
    ) -> None:
        if panel.coords is None and (
            parts is None or any(isinstance(each, Field) for each in named_parts(parts).values())
        ):
            raise InputError(
                "coords is required: one row of coordinates for each site. Only a model whose "
                "parts have no Field, such as one with a Graph, does without."
            )
        panel = untransformed(panel)
        self.history, self.responses = history, responses
        self._distance, learned = distance_of(panel, distance, check=learned is None), learned or {}
        whole = panel if history is None else history.concat(panel)
        self.hidden = len(whole.times) - len(panel.times)
        given = responses or {"": None}
        self.own, self.viewed = list(given.values()).index(None), viewed or len(given) == 1
        panels = {name: whole if p is None else aligned(p, whole) for name, p in given.items()}
        data = read_data(panels, self.own, learned, **keywords)
        parts = named_parts(
            default_parts(data, self._distance, learned) if parts is None else parts
        )
        self.assembly = Assembly(data, parts, self._distance, solver, learned)
        options = {"parts": parts, "distance": distance, "solver": solver}
        for option in reversed(data.options):
            options |= option.keywords
        super().__init__(panel, _layout(self.assembly), options)
        _ = self.assembly.solver  # It refuses a bad option, or a problem that is too large.

    @property
    def panels(self) -> tuple[Panel, ...]:
        panels, stop = self.assembly.responses.panels, self.hidden + len(self.panel.times)
        return tuple(p.window(self.hidden, stop) if self.hidden else p for p in panels)

    @property
    def distance(self) -> str:
        return self._distance

    @property
    def response(self) -> int | None:
        """The number of the response that predictions are for; None if none is chosen."""
        return self.own if self.viewed else None

    def viewing(self, response: str | None) -> Self:
        """This model with a response's panel as its own; with None, that of none in particular."""
        names, panels = self.assembly.responses.names, self.assembly.responses.panels
        if (response is not None and not (names[0] and isinstance(response, str))) or (
            response not in (None, *names)
        ):
            have = f"The responses are {list(names)}." if names[0] else "Leave response out."
            raise InputError(f"This model has no response {response!r:.60} to choose. {have}")
        if len(names) == 1:
            return self
        other = copy.copy(self)
        other.own = own = 0 if response is None else names.index(response)
        other.history = panels[own].window(0, self.hidden) if self.hidden else None
        other.panel, other.viewed = self.panels[own], response is not None
        other.responses = other.as_responses(panels)
        return other

    def as_responses(self, panels: Sequence[Panel]) -> dict[str, Panel | None] | None:
        """The argument `responses` for these panels, of which there is one for each response."""
        pairs = enumerate(zip(self.assembly.responses.names, panels, strict=True))
        return {name: None if j == self.own else p for j, (name, p) in pairs if name} or None

    def with_assembly(self, assembly: Assembly) -> Self:
        """A copy of this model whose parts are solved by `assembly`."""
        other = copy.copy(self)
        other.assembly = assembly
        return other


def _layout(assembly: Assembly) -> Layout[SpaceTimeParameters]:
    blocks, theta = [Block("beta", "real", assembly.regression.names)], np.zeros(0)
    for names, kind, start, scale in assembly.parameters:
        blocks.append(Block("theta", kind, names, (len(theta) + np.arange(len(names)),), scale))
        theta = np.append(theta, start)
    return Layout(SpaceTimeParameters(np.zeros(len(blocks[0].names)), theta), blocks)
