"""The `Specification` of a delta model, and the choice between it and the ordinary one."""

from collections.abc import Mapping
from typing import Any

from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.families.catalogue import FAMILIES, as_family
from pystem.families.delta import Delta
from pystem.fit.specification import RoleOf
from pystem.spacetime.delta.estimator import DeltaEstimator
from pystem.spacetime.delta.prediction import DeltaPrediction
from pystem.spacetime.delta.setup import DeltaSetup
from pystem.spacetime.description import SpaceTimeDescription
from pystem.spacetime.rebuilder import SpaceTimeRebuilder
from pystem.spacetime.specification import SpaceTimeSpecification


class _DeltaRebuilder(SpaceTimeRebuilder):
    """It rebuilds from the whole response, which is then split again."""

    spec: DeltaSetup

    @property
    def _own(self) -> int:
        return 0

    @property
    def _family(self) -> Family:
        return self.spec.family

    @property
    def _whole_panels(self) -> tuple[Panel, ...]:
        history, panel = self.spec.history, self.spec.panel
        return (panel if history is None else history.concat(panel),)


class _DeltaDescription(SpaceTimeDescription):
    spec: DeltaSetup

    def summary_rows(self) -> list[tuple[str, str]]:
        return list((dict(super().summary_rows()) | {"Family:": self.spec.family.name}).items())


class DeltaSpecification(DeltaSetup):
    """A delta model on its data. The arguments are those of `SpaceTimeSetup`."""

    estimator = RoleOf(DeltaEstimator)
    prediction = RoleOf(DeltaPrediction)
    rebuilder = RoleOf(_DeltaRebuilder)
    description = RoleOf(_DeltaDescription)


def specification_of(panel: Panel, **options: Any) -> SpaceTimeSpecification:
    """The specification of a `SpaceTimeModel` with the arguments of `SpaceTimeSetup`."""
    family = options.get("family", "gaussian")
    given = family.values() if isinstance(family, Mapping) else [family]
    if not any(isinstance(as_family(each, FAMILIES), Delta) for each in given):
        return SpaceTimeSpecification(panel, **options)
    if options.get("responses") or isinstance(family, Mapping):
        raise InputError("A delta family is for a single response. Fit the others apart from it.")
    if options.get("dispformula") is not None or options.get("measurement_se") is not None:
        raise InputError("A delta family takes neither dispformula nor measurement_se.")
    return DeltaSpecification(panel, **options)
