"""The families by the names that users give."""

from collections.abc import Mapping

from pystem.errors import InputError
from pystem.families.additive import Gaussian, StudentT
from pystem.families.amounts import Gamma, Tweedie
from pystem.families.base import Family
from pystem.families.counts import Binomial, NegativeBinomial, Poisson
from pystem.families.delta import DeltaGamma, DeltaLognormal
from pystem.families.tobit import Tobit

__all__ = ["FAMILIES", "WITHOUT_PARAMETERS", "Binomial", "Gaussian", "Poisson", "as_family"]

FAMILIES: Mapping[str, Family] = {
    kind.name: kind()
    for kind in (
        Gaussian,
        StudentT,
        Poisson,
        NegativeBinomial,
        Binomial,
        Gamma,
        Tweedie,
        Tobit,
        DeltaGamma,
        DeltaLognormal,
    )
}
WITHOUT_PARAMETERS = {name: family for name, family in FAMILIES.items() if not family.kinds}


def as_family(family: object, among: Mapping[str, Family] = WITHOUT_PARAMETERS) -> Family:
    """The family of this name, in any case. A `Family` is returned as it is."""
    if isinstance(family, Family):
        return family
    name = family.lower() if isinstance(family, str) else ""
    if name in among:
        return among[name]
    raise InputError(
        f"family must be one of {', '.join(map(repr, among))}, not {family!r}."
        + (" SpaceTimeModel has that family." if name in FAMILIES else "")
    )
