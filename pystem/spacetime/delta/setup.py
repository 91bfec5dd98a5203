"""A delta model on its data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn, Self, cast

from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.catalogue import FAMILIES, as_family
from pystem.families.delta import COMPONENTS, Delta
from pystem.fit.specification import Specification
from pystem.spacetime.delta.components import DeltaComponents
from pystem.spacetime.specification import SpaceTimeSpecification


class DeltaSetup(SpaceTimeSpecification):
    """One response with zeros, whose parameters and solver are those of its `components`.

    Its `panel` and `options` are the user's, so it is rebuilt and stored as any other model is.
    """

    def __init__(
        self, panel: Panel, *, family: Any, history: Panel | None = None, **options: Any
    ) -> None:
        options.pop("responses", None)  # A rebuilder passes None.
        self.family = cast(Delta, as_family(family, FAMILIES))
        self._components = components = DeltaComponents.of(panel, self.family, history, **options)
        self.assembly, self.history, self.hidden = components.assembly, history, components.hidden
        self.responses, self.viewed, self._distance = None, True, components.distance
        options = components.options | {"family": family}
        Specification.__init__(self, panel, components.layout, options)

    @property
    def components(self) -> DeltaComponents:
        """The same model as one of two responses."""
        return self._components.with_assembly(self.assembly)

    @cached_property
    def alone(self) -> list[SpaceTimeSpecification]:
        """Each component as a model of its own; none if they share a parameter, as a source's."""
        models = [self.components.alone(number) for number in range(len(COMPONENTS))]
        pairs = zip(COMPONENTS, models, strict=True)
        names = {f"{own}.{name}" for own, model in pairs for name in model.layout.names}
        apart = names == set(self.layout.names) and not self.assembly.reader.loadings
        return models if apart else []

    @property
    def own(self) -> NoReturn:  # type: ignore[override]
        """What needs one linear predictor must be asked of a component."""
        raise InputError(
            "A delta model has two linear predictors, and this needs one. Choose it with "
            'response="presence" or "positive", or with the results\' for_response.'
        )

    @property
    def panels(self) -> tuple[Panel, ...]:
        return (self.panel,)

    @property
    def response(self) -> int:
        """The product of the components has the number after theirs."""
        return len(COMPONENTS)

    def viewing(self, response: str | None) -> Self:
        return self if response is None else cast(Self, self.components.viewing(response))

    def as_responses(self, panels: Sequence[Panel]) -> None:
        return None
