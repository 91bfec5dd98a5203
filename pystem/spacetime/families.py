"""The options `family` and `approximation`, over all the responses of a model."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.censoring import censoring, is_censored
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import IDENTITY, Family
from pystem.families.catalogue import FAMILIES, as_family
from pystem.fit.approximations import ApproximatePosterior
from pystem.parts.process import Parameters, Points, Process
from pystem.solvers.protocols import Design, Posterior, Solver
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.instruments import Instruments
from pystem.spacetime.observing import Observing
from pystem.spacetime.option import ModelOption
from pystem.spacetime.responses import by_response, dotted

_LIMIT_WORDS = {"below_limit": "below a detection limit", "above_limit": "above an upper limit"}
UNSETTLED = (
    "The approximation of the likelihood did not settle at these parameters, so no result "
    "from it can be trusted. Look for a factor level whose responses are all at one end "
    "of their range, leave start_params out, or simplify the parts."
)


class ComponentFamilies(dict[str, Family]):
    """The families of a delta model's components, whose names begin the keys of their parts."""


class ResponseFamilies(ModelOption):
    """How each response is distributed, given the sum of the regression and the parts.

    Attributes
    ----------
    observings
        For each response, its family and its regression without parts.
    approximation
        The class of the solver that approximates the likelihood; None for plain Gaussian data.
    """

    def __init__(self, instruments: Instruments, family: Any, approximation: str) -> None:
        self._instruments, self._responses = instruments, instruments.responses
        self._keywords = {"family": family, "approximation": approximation}
        families = by_response(family, self._responses.names, "family", "gaussian")
        gaussian = all(as_family(each, FAMILIES).quadratic for each in families)
        censored = any(map(is_censored, self._responses.panels))
        if instruments.keywords.get("gain") and (censored or not gaussian):
            raise InputError(
                "A gain is for Gaussian data without detection limits. Under a logarithmic link, "
                "a source's offset already is a factor: leave gain out."
            )
        self.observings = [
            Observing.read(instruments.roughly_calibrated(j), each, approximation)
            for j, each in enumerate(families)
        ]
        kinds = [each.approximation for each in self.observings]
        self.approximation = next(filter(None, kinds), None)
        if None in kinds and self.approximation and self.approximation.needs_derivatives:
            raise InputError('A Gaussian response beside other families needs approximation="ep".')

    @property
    def keywords(self) -> dict[str, Any]:
        return self._keywords

    @property
    def learned(self) -> dict[str, Any]:
        variances = np.array([each.variance or 1.0 for each in self.observings])
        return {"variances": variances, "correlations": self._correlations()}

    @property
    def parameters(self) -> Sequence[Parameters]:
        return [
            Parameters((dotted(response, name),), kind, np.array([start]), abs(start) or 1.0)
            for response, family in zip(self._responses.names, self.families, strict=True)
            for (name, kind), start in zip(family.kinds.items(), family.values, strict=True)
        ]

    @property
    def families(self) -> list[Family]:
        """Each response's family, at its starting values."""
        return [each.family for each in self.observings]

    def at(self, values: Array, response: int) -> Family | None:
        """A response's family at these values of the `parameters`; None if it is Gaussian."""
        own = np.split(values, np.cumsum([len(each.kinds) for each in self.families]))[response]
        family = self.families[response]
        return None if family.quadratic else family.at(own)

    def with_processes(self, processes: list[Process], points: Points) -> list[Process]:
        if not isinstance(self._keywords["family"], ComponentFamilies):
            return processes
        processes = [copy.copy(process) for process in processes]
        for process in processes:  # A variance need not name its component twice.
            short = f"{process.name}.var"
            long = dotted(short, process.name.partition(".")[0])
            process.parameters = [
                block._replace(names=tuple(name.replace(long, short) for name in block.names))
                for block in process.parameters
            ]
        return processes

    def wrap(self, solver: Solver, design: Design, learned: Mapping[str, Any]) -> Solver:
        if self.approximation is None:
            return solver
        panels = self._responses.panels
        sizes = np.hstack([o.sizes(p) for o, p in zip(self.observings, panels, strict=True)])
        sides, which = np.hstack([censoring(panel) for panel in panels]), design.points.response
        wrapped = self.approximation(solver, self.families, design.observed, sizes, sides, which)
        wrapped.start = learned.get("start")
        return wrapped

    def summary_rows(self) -> list[tuple[str, str]]:
        names = ", ".join(family.name for family in self.families)
        return [] if self.approximation is None else [("Family:", names)]

    def remarks(self, posterior: Posterior, panels: Sequence[Panel]) -> list[str]:
        if self.approximation is None:
            return []
        notes = [f"The log-likelihood is approximate ({self.approximation.words})."]
        for name, words in _LIMIT_WORDS.items():
            flags = ((p.extras.get(name, 0) == 1) & ~np.isnan(p.endog) for p in panels)
            notes += [f"{each.sum():,} values lay {words}." for each in flags if each.any()]
        return notes + [UNSETTLED] * unsettled(posterior)

    def _correlations(self) -> Array:
        """Those of the regressions' residuals, (r, r), shrunk; 0 where no cell has both."""
        count = len(self.observings)
        errors, seen = np.zeros((2, count, self._responses.panels[0].endog.size))
        for j, observing in enumerate(self.observings if count > 1 else ()):
            if observing.family.link == IDENTITY:
                panel = self._instruments.roughly_calibrated(j)
                residuals = (panel.endog - panel.offset - panel.exog @ observing.beta).ravel()
                errors[j], seen[j] = np.nan_to_num(residuals), ~np.isnan(residuals)
        squares = errors**2 @ seen.T
        matrix = errors @ errors.T / np.maximum(np.sqrt(squares * squares.T), 1e-300)
        np.fill_diagonal(matrix, 0.0)
        # Pairs from different cells need not make a correlation matrix.
        return np.asarray(np.eye(count) + 0.9 * matrix / max(1, -np.linalg.eigvalsh(matrix)[0]))


def unsettled(posterior: Posterior) -> bool:
    """Whether the posterior rests on pseudo-observations that did not stop changing."""
    approximate = find_layer(posterior, ApproximatePosterior)  # type: ignore[type-abstract]
    return approximate is not None and not approximate.settled
