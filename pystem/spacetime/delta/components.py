"""A delta model's data and parts, split into those of presence and of the positive amounts."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np

from pystem.data.censoring import is_censored
from pystem.data.panel import Panel
from pystem.errors import InputError, NotApplicableError
from pystem.families.counts import Binomial
from pystem.families.delta import COMPONENTS, Delta
from pystem.fit.arguments import checked_sizes
from pystem.fit.specification import RoleOf
from pystem.parts.catalogue import Part
from pystem.spacetime.assembly import named_parts
from pystem.spacetime.families import ComponentFamilies
from pystem.spacetime.rebuilder import SpaceTimeRebuilder
from pystem.spacetime.responses import dotted
from pystem.spacetime.specification import SpaceTimeSpecification


class _ComponentRebuilder(SpaceTimeRebuilder):
    """A component's data are derived ones, so they can be neither read from a table nor stored."""

    def stored_options(self) -> NoReturn:
        raise NotApplicableError("Save the whole delta model. Its for_response gives this again.")

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> NoReturn:
        raise NotApplicableError("Give new data to the whole delta model, then call for_response.")


class DeltaComponents(SpaceTimeSpecification):
    """The model of the two responses "presence" and "positive", which share no part."""

    rebuilder = RoleOf(_ComponentRebuilder)

    @classmethod
    def of(
        cls, panel: Panel, family: Delta, history: Panel | None, **options: Any
    ) -> "DeltaComponents":
        """From the arguments of `SpaceTimeSetup` for the whole response."""
        _check(panel, family)
        presence, positive = split_panel(panel if history is None else history.concat(panel))
        families = ComponentFamilies(presence=Binomial(), positive=family.positive)
        given = options.pop("parts", None)
        parts: dict[str, Part] = {}
        for (name, own), data in zip(families.items(), (presence, positive), strict=True):
            if given is None:
                alone = SpaceTimeSpecification(data, family=own, **options)
            parts |= _parts_of(
                name, alone.options["parts"] if given is None else named_parts(given)
            )
        return cls(
            split_panel(panel)[0],
            parts=parts,
            history=None if history is None else split_panel(history)[0],
            responses=dict(zip(COMPONENTS, (None, positive), strict=True)),
            family=families,
            **options,
        )

    def alone(self, number: int) -> SpaceTimeSpecification:
        """One component as a model of a single response. Its names lack the component's."""
        name, learned = COMPONENTS[number], self.assembly.learned
        parts = {
            key.removeprefix(f"{name}."): replace(cast(Any, part), responses=None)
            for key, part in self.options["parts"].items()
            if name in part.responses
        }
        own = {"parts": parts, "family": self.options["family"][name]}
        own["learned"] = {key: learned[key] for key in ("terms", "levels")}
        return SpaceTimeSpecification(self.panels[number], **self.options | own)


def split_panel(panel: Panel) -> tuple[Panel, Panel]:
    """The panels of presence, as 0 and 1, and of the amounts, with gaps for the zeros.

    An exposure and an offset belong to the amounts alone, so the mean is proportional to them.
    """
    designs = [copy.copy(panel.design) for _ in COMPONENTS]
    for design in filter(None, designs):
        design.response_variables = ()  # There is no transform to undo.
    if designs[0] is not None:
        designs[0].offset = None
    name, y = panel.response_name, panel.endog
    presence = replace(panel, endog=np.sign(y), extras={}, extra_columns={}, design=designs[0])
    positive = replace(panel, endog=np.where(y > 0, y, np.nan), design=designs[1])
    return replace(presence, response_name=f"{name} > 0"), replace(
        positive, response_name=f"positive {name}"
    )


def _parts_of(component: str, parts: Mapping[str, Part]) -> dict[str, Part]:
    """A component's own copy of each part that is not confined to the other one."""
    for part in parts.values():
        if unknown := set(part.responses or ()) - set(COMPONENTS):
            raise InputError(
                f"In a delta model, a part's responses are among {list(COMPONENTS)}; got "
                f"{min(unknown)!r}."
            )
    return {
        dotted(component, key.removeprefix(f"{component}.")): replace(
            cast(Any, part), responses=component
        )
        for key, part in parts.items()
        if component in (part.responses or COMPONENTS)
    }


def _check(panel: Panel, family: Delta) -> None:
    if panel.design is not None and panel.response_name not in panel.design.response_variables:
        raise InputError(
            f"The family {family.name!r} models the logarithm of the amounts itself, so its "
            f"response must be a plain column; got {panel.response_name}."
        )
    if is_censored(panel):
        raise InputError(f"below_limit and above_limit are not for the family {family.name!r}.")
    checked_sizes(panel, family)
