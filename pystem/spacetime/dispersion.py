"""The option `dispformula`: a regression for the logarithm of a factor on the variance.

A term that is the same at all sites, such as a season, scales every part that changes in time. Any
other term scales only what is a site's own: the `Nugget`, and each `Site` part that changes in
time. On a part that sites share, a site's factor would be a loading, which the data fix far more
firmly than a variance; it would then no longer follow the site's noise.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing, match_labels
from pystem.data.formula import FormulaDesign
from pystem.data.formula_text import columns_read, parse_sides
from pystem.data.inputs import caller_names
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.fit.objective import Objective
from pystem.fit.shrinkage import Shrinkage
from pystem.parts.catalogue import Nugget, Part, SeparablePart, Site, coded_key
from pystem.parts.log_variance import LogVariance, VarianceTerm
from pystem.parts.process import Parameters, Points, Process
from pystem.parts.scaled import Scaled
from pystem.solvers.protocols import Posterior
from pystem.spacetime.option import CellInput, ModelOption
from pystem.spacetime.responses import Responses, by_response, dotted

PREFIX = "disp"
_FIRST_SPREAD = 0.5


def dispersion_columns(dispformula: Any) -> list[str]:
    """The names that the argument `dispformula` reads."""
    given = dispformula.values() if isinstance(dispformula, Mapping) else [dispformula]
    return [name for each in given if each is not None for name in columns_read(_right(each))]


class Dispersion(ModelOption):
    """The `terms` of each response's `dispformula`. Without one it does nothing."""

    def __init__(self, responses: Responses, dispformula: Any, learned: Mapping[str, Any]) -> None:
        self._given, self._responses = dispformula, responses
        self._codings: dict[int, _VarianceCoding] = {}
        self._by_part: dict[str, list[VarianceTerm]] = {}
        formulas = by_response(dispformula, responses.names, "dispformula")
        known = learned.get("dispersion", {})
        for j, (name, panel) in enumerate(zip(responses.names, responses.panels, strict=True)):
            if formulas[j] is not None:
                try:
                    coding = _VarianceCoding(_right(formulas[j]), panel, known.get(name, {}))
                except InputError as error:
                    raise type(error)(f"In dispformula: {error}") from None
                self._codings[j] = coding
        self.terms = [term for j in self._codings for term in self._terms(j)]

    @property
    def keywords(self) -> dict[str, Any]:
        return {"dispformula": self._given} if self._codings else {}

    @property
    def learned(self) -> dict[str, Any]:
        own = {self._responses.names[j]: each.learned for j, each in self._codings.items()}
        return {"dispersion": own} if own else {}

    @property
    def contexts(self) -> dict[str, Any]:
        """The part of `learned` that a fold needs to learn the rest again: the caller's names."""
        names = self._responses.names
        own = {names[j]: {"context": each.design.context} for j, each in self._codings.items()}
        return {"dispersion": own} if own else {}

    def inputs(self, parts: Mapping[str, Part]) -> list[CellInput]:
        self._by_part = scaled = self._scaled(parts)
        found = []
        self._require_used(scaled)
        for j, coding in self._codings.items():
            readers = [
                name for name, terms in scaled.items() if any(t.response == j for t in terms)
            ]
            signal = not all(isinstance(parts[name], Nugget) for name in readers)
            found += [CellInput(self._key(j), coding, j, readers, signal)] * bool(coding.names)
            for column, levels in coding.levels.items():
                if column != self._responses.main.site_name:
                    labels = _LabelCoding(column, levels)
                    found.append(CellInput(self._key(j, column), labels, j, readers, signal, True))
        return found

    def with_processes(self, processes: list[Process], points: Points) -> list[Process]:
        made: dict[tuple[Any, ...], LogVariance] = {}
        result = []
        for process in processes:
            if terms := self._by_part.get(process.name):
                key = tuple(term.parameters[0].names for term in terms)
                factors = made.setdefault(key, LogVariance(terms))
                process = Scaled(process, factors.parameters, factors)
            result.append(process)
        return result

    def _require_used(self, scaled: Mapping[str, list[VarianceTerm]]) -> None:
        used = [term.parameters[0].names for terms in scaled.values() for term in terms]
        for term in self.terms:
            if (names := term.parameters[0].names) not in used:
                needs = "changes in time" if term.shared else "is a site's own"
                raise InputError(
                    f"In dispformula: {names[0]!r} has no part to scale, since none {needs}. Add "
                    'Nugget() or Site("ar1") to the parts.'
                )

    def objective(self, names: Sequence[str], points: Points) -> Objective[Posterior]:
        position, penalties = {name: i for i, name in enumerate(names)}, []
        for term in self.terms:
            if len(term.parameters) > 1:
                effects, (spread,) = ([position[n] for n in b.names] for b in term.parameters)
                curvatures = self._curvatures(term, points)
                penalties.append(Shrinkage(np.array(effects), spread, curvatures))
        return Objective(tuple(penalties))

    def own_parts(self, parts: Mapping[str, Part]) -> list[str]:
        """The keys of the parts that are scaled by a term that differs between the sites."""
        return [name for name, own in self._scaled(parts).items() if not all(t.shared for t in own)]

    def site_parameter(self) -> str | None:
        """The name of one of its parameters that belongs to a single site, if it has any."""
        own = (term for term in self.terms if isinstance(term.levels, np.ndarray))
        return next((term.parameters[0].names[0] for term in own), None)

    def remarks(self, posterior: Posterior, panels: Sequence[Panel]) -> list[str]:
        if not self.terms:
            return []
        note = f"The {PREFIX} parameters add up to the logarithm of a factor on the variance."
        if any(len(term.parameters) > 1 for term in self.terms):
            note += " Those of each s() are shrunken; AIC and BIC count them in full."
        return [note]

    def _curvatures(self, term: VarianceTerm, points: Points) -> Array:
        """The eigenvalues of the information on a term's effects, if they scaled all the variance.

        Each value then has the information 1/2 on its logarithm. The largest eigenvalue of an
        effect for each level is left out, since the parts' variances take up their mean.
        """
        seen = ~np.isnan(self._responses.endog)
        design = term.design(points, seen.shape)[np.flatnonzero(seen)][:, :-1]
        if term.columns:
            return np.maximum(np.linalg.eigvalsh((design.T @ design).toarray()), 0) / 2
        return np.asarray(np.sort(design.sum(axis=0))[:-1] / 2)

    def _key(self, response: int, column: str = "") -> str:
        return dotted("dispformula", self._responses.names[response], column)

    def _scaled(self, parts: Mapping[str, Part]) -> dict[str, list[VarianceTerm]]:
        """The terms that scale each part."""
        scaled = {}
        for name, part in parts.items():
            changes = isinstance(part, SeparablePart) and part.memory != "permanent"
            if changes or isinstance(part, Nugget):
                own = isinstance(part, Site | Nugget)
                has = [
                    not part.responses or each in part.responses for each in self._responses.names
                ]
                scaled[name] = [t for t in self.terms if has[t.response] and (own or t.shared)]
        return scaled

    def _terms(self, response: int) -> Iterator[VarianceTerm]:
        coding, panel = self._codings[response], self._responses.panels[response]
        prefix = dotted(PREFIX, self._responses.names[response])

        def shrunken(name: str, labels: Sequence[Any]) -> tuple[Parameters, Parameters]:
            names = tuple(f"{prefix}.{name}[{label}]" for label in labels)
            # In this unit all the effects together move by about 1, as a search expects.
            effects = Parameters(names, "real", np.zeros(len(names)), np.sqrt(len(names)))
            spread = np.array([_FIRST_SPREAD])
            return effects, Parameters((f"{prefix}.{name}.sd",), "positive", spread, spread)

        for name, (columns, penalised) in coding.groups.items():
            keys = tuple(coded_key(self._key(response), j) for j in columns)
            names = tuple(f"{prefix}.{coding.names[j]}" for j in columns)
            plain = Parameters(names, "real", np.zeros(len(names)), 1 / coding.scales[columns])
            blocks = shrunken(name, range(1, len(keys) + 1)) if penalised else (plain,)
            yield VarianceTerm(response, keys, blocks, name in coding.shared)
        for call, column in coding.design.shrunken.items():
            levels = coding.levels[column]
            key = coded_key(self._key(response, column), 0)
            where = match_labels(panel.sites, levels) if column == panel.site_name else key
            blocks = shrunken(call.name, list(levels))
            yield VarianceTerm(response, (), blocks, call.name in coding.shared, where)


def _right(formula: Any) -> str:
    """The formula without its tilde."""
    if not isinstance(formula, str) or (formula.partition("~")[0].strip() and "~" in formula):
        raise InputError(
            'dispformula must be a formula without a response, such as "~ s(station)"; got '
            f"{formula!r:.60}."
        )
    parse_sides(right := formula.strip().removeprefix("~").strip() or "1")
    return right


class _VarianceCoding:
    """The columns of a `dispformula`, less their means, which the parts' variances stand for.

    All is learnt from the panel's observed cells, unless it was `learned` before.

    Attributes
    ----------
    groups
        For each term, the positions of its columns and whether they are penalised.
    levels
        Those of each column of labels in an `s()`.
    shared
        The names of the terms that are the same at all sites at one time.
    """

    def __init__(self, formula: str, panel: Panel, learned: Mapping[str, Any]) -> None:
        if panel.design is None:
            raise InputError("it reads the columns of a table, so it needs from_formula.")
        seen = ~np.isnan(panel.endog).ravel()
        seen |= not seen.any()  # Blank data serve for simulation.
        self.design: FormulaDesign = learned.get("design") or _design(formula, panel, seen, learned)
        self.variables = self.design.variables
        self._plain = [j for j, name in enumerate(self.design.names) if name != "Intercept"]
        names = [self.design.names[j] for j in self._plain]
        # A smooth's straight line is a plain term of its own.
        lines = {name: [name] for smooth in self.design.smooths for name in smooth.free_names}
        terms = {t: [self.design.names[j] for j in own] for t, own in self.design.terms.items()}
        self.groups = {
            term: (np.array([names.index(name) for name in own]), False)
            for term, own in (terms | lines).items()
            if own and term != "Intercept" and (term in lines or own[0] not in lines)
        }
        for smooth in self.design.smooths:
            self.groups[smooth.name] = len(names) + np.arange(smooth.spline.size), True
            names += [smooth.call.x] * smooth.spline.size
        self.names = tuple(names)
        time = np.flatnonzero(seen) // len(panel.sites)
        self.learned = learned if "design" in learned else self._learn(panel, time)
        every = [*self.groups, *(call.name for call in self.design.shrunken)]
        self.scales, self.shared = (
            self.learned["scales"],
            [*compress(every, self.learned["shared"])],
        )
        self.levels: dict[str, pd.Index] = self.learned["levels"]

    def matrix(self, table: pd.DataFrame) -> Array:
        """The centred columns, (rows, len(names)); NaN in rows that lack a variable."""
        return np.asarray(self._columns(table) - self.learned["means"])

    def _columns(self, table: pd.DataFrame) -> Array:
        penalised = [smooth.matrix(table)[:, :-1] for smooth in self.design.smooths]
        return np.hstack([self.design.matrix(table)[:, self._plain], *penalised])

    def _learn(self, panel: Panel, time: Array) -> dict[str, Any]:
        """`time` is that of each row of the training table."""
        table = self.design.training
        columns = np.nan_to_num(self._columns(table), nan=0, posinf=0, neginf=0)
        means, scales = columns.mean(axis=0), columns.std(axis=0)
        plain = (columns - means)[:, : len(self._plain)]
        for count, name in enumerate(self.names[: len(self._plain)], 1):
            constant = scales[count - 1] <= 1e-12 * abs(means[count - 1])
            if constant or np.linalg.matrix_rank(plain[:, :count] / scales[:count]) < count:
                raise InputError(
                    f"{name!r} is constant, or follows from the terms before it. The parts' "
                    "variances serve as the intercept, so leave that in and this out."
                )
        values = {name: columns[:, own] for name, (own, _) in self.groups.items()}
        levels = {}
        for call, column in self.design.shrunken.items():
            codes, found = pd.factorize(table[column], sort=True)
            values[call.name], levels[column] = codes, pd.Index(np.asarray(found))
        first = np.searchsorted(time, time)
        # With one site at each time, any column would pass for shared.
        compared = len(panel.sites) == 1 or (first != np.arange(len(time))).any()
        shared = np.array([compared and np.allclose(v, v[first]) for v in values.values()], bool)
        learned = {"design": self.design, "means": means, "scales": scales}
        return learned | {"levels": levels, "shared": shared}


def _design(formula: str, panel: Panel, seen: Array, learned: Mapping[str, Any]) -> FormulaDesign:
    context = learned["context"] if "context" in learned else caller_names()
    known = {*panel.site_table, *panel.kept, *panel.variables, panel.site_name, panel.time_name}
    names = [name for name in columns_read(formula) if name in known or name not in context]
    assert panel.design is not None
    if used := set(names) & set(panel.design.response_variables):
        raise InputError(f"the variance cannot depend on the response {listing(used)}. Use boxcox.")
    table = panel.cell_table(names)[seen].reset_index(drop=True)
    if panel.site_name in table:  # A site's name is a label, even if it is a number.
        table[panel.site_name] = table[panel.site_name].astype("category")
    design = FormulaDesign(formula, table, context)
    for call in (*(term.call for term in design.smooths), *design.shrunken):
        if call.by is not None:
            raise InputError(f"{call.text} cannot have by here.")
    return design


class _LabelCoding:
    """The number of each row's label among the `levels`; -1 if it is new, or is not given."""

    def __init__(self, column: str, levels: pd.Index) -> None:
        self.names = self.variables = (column,)
        self._levels = levels

    def matrix(self, table: pd.DataFrame) -> Array:
        labels = table.get(self.names[0], pd.Series(np.nan, table.index))
        return np.asarray(match_labels(labels, self._levels)[:, None], float)
