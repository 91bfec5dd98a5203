"""The objective that the arguments `reml` and `priors` of `SpaceTimeModel.fit` choose."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.fit.objective import Objective
from pystem.fit.reml import Restriction
from pystem.fit.weak_priors import WeakPriors
from pystem.solvers.protocols import Posterior
from pystem.spacetime.setup import SpaceTimeSetup

OBJECTIVE_KEYWORDS = ("reml", "priors", "objective")
# A range's prior has its mode at this share of its starting value, and 5% below a third of that.
_RANGE_SHARE = 0.1


def objective_keywords(reml: Any, priors: Any) -> dict[str, Any]:
    """Those of the two arguments that differ from their defaults, checked."""
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False; got {reml!r:.60}.")
    if not (priors is None or (isinstance(priors, str) and priors == "weak")):
        raise InputError(f'priors must be "weak" or None; got {priors!r:.60}.')
    return {name: value for name, value in (("reml", bool(reml)), ("priors", priors)) if value}


def objective_of(
    spec: SpaceTimeSetup, settings: Mapping[str, Any], free: Array
) -> Objective[Posterior]:
    """What a fit with these `settings` maximises, if it estimates the parameters in `free`, (m,).

    The setting "objective" is an `Objective` whose penalties are added to the others.
    """
    objective: Objective[Posterior] = settings.get("objective", Objective())
    assembly = spec.assembly
    for option in assembly.options:
        objective += option.objective(spec.layout.names, assembly.reader.sites)
    if settings.get("reml"):
        objective += Objective((Restriction(spec.layout.masks(free)["beta"]),))
    if settings.get("priors"):
        objective += Objective((_weak_priors(spec, free),))
    return objective


def _weak_priors(spec: SpaceTimeSetup, free: Array) -> WeakPriors:
    """Priors for the parts' free variances and ranges, scaled as their starting values are.

    A part starts with an equal share of the variance that the regression leaves. The whole of that
    is the mode of its prior, so its standard deviation exceeds three times the data's with 5%.
    """
    assembly, names, rows = spec.assembly, spec.layout.names, {}
    for process in assembly.processes:
        for block in process.parameters:
            for name, scale in zip(
                block.names, block.scale * np.ones(len(block.names)), strict=True
            ):
                own = name.removeprefix(f"{process.name}.")
                if block.kind == "variance" and own != name:
                    rows[name] = scale * len(assembly.parts), 0.5
                elif block.kind == "positive" and own.partition(".")[0] == "range":
                    dimensions = len(spec.panel.coord_names) if own == "range" else 1
                    rows[name] = scale * _RANGE_SHARE, -dimensions / 2
    positions = [i for i, name in enumerate(names) if free[i] and name in rows]
    modes, powers = np.reshape([rows[names[i]] for i in positions], (-1, 2)).T
    return WeakPriors(np.array(positions, int), modes, powers)
