"""What a `SpaceTimeModel` says of itself in its summary and its errors."""

from itertools import compress

import numpy as np

from pystem.fit.description import Description
from pystem.fit.reml import is_restricted
from pystem.fit.specification import Fit
from pystem.spacetime.effects import effective_degrees
from pystem.spacetime.families import UNSETTLED
from pystem.spacetime.motion import undetermined_velocities
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup
from pystem.spacetime.whittle import WHITTLE, why_unused

_APPROXIMATIONS = {"ep": "expectation propagation", "laplace": "Laplace"}
# With this error, a correlation's interval spans most of (-1, 1), and a gain's a factor of 7.
_VAGUE = 0.5


class SpaceTimeDescription(Description[SpaceTimeParameters]):
    """The words of the parts, the solver and each `ModelOption`."""

    spec: SpaceTimeSetup

    @property
    def family_approximation(self) -> str | None:
        exact = self.spec.assembly.families.approximation is None
        return None if exact else _APPROXIMATIONS[self.spec.options["approximation"]]

    @property
    def solver_approximation(self) -> str | None:
        solver = self.spec.assembly.gaussian_solver
        return None if solver.exact else solver.name

    def summary_rows(self) -> list[tuple[str, str]]:
        assembly = self.spec.assembly
        solver = "blocks (approximate)" if self.solver_approximation else assembly.solver.name
        rows = [row for option in reversed(assembly.options) for row in option.summary_rows()]
        return [("Distance:", self.spec.distance), ("Solver:", solver), *rows]

    def remarks(self, fit: Fit[SpaceTimeParameters]) -> list[str]:
        assembly = self.spec.assembly
        words = {name: part.words for name, part in assembly.parts.items()}
        for name, levels in effective_degrees(fit).items():
            degrees = ", ".join(f"{edf:.1f}{f' for {k}' * bool(k)}" for k, edf in levels.items())
            words[name] += f"; effective degrees of freedom: {degrees}"
        notes = [f"{name}: {text}." for name, text in words.items()]
        if blocks := self.solver_approximation:
            notes.append(
                f"The likelihood, AIC and BIC are approximate: they come from {blocks}. "
                "Standard errors are from a sandwich, which allows for that."
            )
        if is_restricted(fit):
            notes.append(
                "The fit is by REML. Its likelihood, AIC and BIC can be compared only with those "
                "of REML fits of the same regression."
            )
        if fit.source.settings.get("priors"):
            notes.append("The variances and ranges have weak priors, which the likelihood omits.")
        if fit.is_whittle:
            notes.append(
                "The estimates, their standard errors, the likelihood, AIC and BIC come from the "
                "Whittle approximation in time. Predictions do not use it."
            )
        elif fit.settings.get("optimizer") == WHITTLE:
            notes.append(f"The Whittle approximation was not used: {why_unused(self.spec)}.")
        for option in reversed(assembly.options):
            notes += option.remarks(fit.maximized_posterior, self.spec.panels)
        if vague := self.vague(fit):
            notes.append(f"The data say too little to determine: {', '.join(vague)}.")
        return list(dict.fromkeys(notes))

    def vague(self, fit: Fit[SpaceTimeParameters]) -> list[str]:
        """The names of the gains, responses' correlations and velocities that stay open."""
        layout, gains = self.spec.layout, self.spec.assembly.instruments.gain_names
        sizes = np.where(layout.kinds() == "correlations", 1.0, np.inf)
        sizes = np.where(np.isin(layout.names, gains), fit.params, sizes)
        found = compress(layout.names, np.sqrt(fit.cov_params.diagonal()) > _VAGUE * sizes)
        return [
            *found,
            *undetermined_velocities(fit, self.spec.assembly.motion),
        ]

    def explain_singularity(self, parameters: SpaceTimeParameters) -> str:
        if not all(family.quadratic for family in self.spec.assembly.families.families):
            return UNSETTLED
        return (
            "The parts leave some observations without any variance of their own. Add a Nugget() "
            "to them, and let its variance be estimated or hold it above 0."
        )
