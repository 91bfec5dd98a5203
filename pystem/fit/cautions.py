"""Estimates that a search calls converged, though the data drive them without bound.

Each is a warning at the fit, and a note under its summary.
"""

from typing import Any

from pystem.fit.separation import separated_levels
from pystem.fit.specification import Fit

# A field whose short axis is less than this share of its long one has lost a dimension.
_FLATTEST = 1e-2


def cautions(fit: Fit[Any]) -> list[str]:
    """Sentences on what is amiss with the estimates; none for given parameters."""
    fit = fit.source
    return [*_infinite_coefficients(fit), *_flattened_spheres(fit)] if fit.report else []


def _infinite_coefficients(fit: Fit[Any]) -> list[str]:
    notes, spec = [], fit.spec
    for panel, family in zip(spec.panels, spec.prediction.families(fit.parameters), strict=True):
        if (levels := separated_levels(panel, family)) and fit.masks["beta"].any():
            more = f" (and in {len(levels) - 1} more)" if len(levels) > 1 else ""
            notes.append(
                f"Every value of {panel.response_name} is {levels[0].end} in {levels[0].name}"
                f"{more}, so the data set no bound to its coefficient, and its intervals mean "
                "nothing. Merge it with another level, leave it out, or use a Group for the factor."
            )
    return notes


def _flattened_spheres(fit: Fit[Any]) -> list[str]:
    if fit.spec.distance != "great_circle":
        return []
    return [
        f"{name} has run away to {value:.3g}. On the sphere a field can be stretched only "
        "north-south or east-west. For another angle, project the coordinates to a plane, as "
        "GeoPandas' to_crs(data.estimate_utm_crs()) does."
        for name, value, free in zip(fit.spec.layout.names, fit.params, fit.free, strict=True)
        if free and name.endswith(".ratio") and not _FLATTEST < value < 1 / _FLATTEST
    ]
