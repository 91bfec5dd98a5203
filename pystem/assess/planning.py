"""A fit of parts as a problem of network design, and the tables of sites to add and to close."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import qr

from pystem._arrays import Array, as_count
from pystem.assess.network_design import Plan, Product, bands_of
from pystem.data.columns import finite_columns, require_columns
from pystem.data.known import fitted_column, input_columns
from pystem.data.places import Places
from pystem.data.requests import Grid, covariates
from pystem.errors import InputError, NotApplicableError
from pystem.fit.approximations import ApproximatePosterior
from pystem.fit.specification import Fit
from pystem.parts.process import Placement, Points, Process, split
from pystem.predict.aggregate_times import Periods
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels, described, with_columns
from pystem.solvers.terms import Term
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.points import for_responses
from pystem.spacetime.setup import SpaceTimeSetup

_MOST_CANDIDATES = 1000
# A site belongs to the present network if it has data in this last share of the times with data.
_RECENT = 0.25
_LEAST_VISITS = 1.5


class Planning:
    """The `plan` of a fit's present `network`, a `grid`, and the `candidates` for new sites.

    Attributes
    ----------
    network : (points,) of int
        The columns of the model's responses that are in use. They lead the plan's points, and the
        candidates and then the grid follow.
    """

    def __init__(
        self, fit: Fit[Any], grid: Any, weights: Any, over: Any, candidates: Any = None
    ) -> None:
        assert isinstance(fit.spec, SpaceTimeSetup)
        self.fit, self._spec, panel = fit, fit.spec, fit.panel
        design = self._spec.assembly.design()
        if not design.timeline.regular:
            raise NotApplicableError("A design plans for complete records, on a grid of times.")
        self.network, self.grid = _present(design.observed), self._places(grid)
        self.candidates = _spread(self.grid) if candidates is None else self._places(candidates)
        points, exog = self._points(design.points.take(self.network))
        first = len(self.network) + len(self.candidates)
        products = [*self._products(points, first), *self._family_noise(first)]
        times = np.arange(len(panel.times))
        bounds = Periods.of(over, panel.times, times, chosen=True).bounds
        work = len(self.grid) * len(self.network) * (len(self.network) + len(self.candidates))
        cells = first + np.arange(len(self.grid))
        bands = bands_of(products, bounds, float(work))
        self.plan = Plan(products, bands, exog, cells, _weights(self.grid.table, weights))

    def variances(self) -> Array:
        """The error variance at each place of the grid, given the present network."""
        with self.fit.computing():
            return self.plan.variances(np.arange(len(self.network)))

    def errors(self, scale: Scale) -> pd.DataFrame:
        """The grid's places with the roots of `variances`, as `mean_se`, for a map."""
        table = self.grid.labels(self.fit.panel).assign(mean_se=np.sqrt(self.variances().clip(0)))
        return described(table, self.fit.panel, scale, None, self._spec.distance, self.grid.table)

    def proposals(self, count: Any, scale: Scale) -> pd.DataFrame:
        """The table of the results' `propose_sites`."""
        if (count := as_count(count, "n")) > len(self.candidates):
            raise InputError(f"n is {count}, but there are only {len(self.candidates)} candidates.")
        network, variance = np.arange(len(self.network)), self.plan.weights @ self.variances()
        with self.fit.computing():
            candidates = len(network) + np.arange(len(self.candidates))
            rows, falls = np.array(self.plan.additions(network, candidates, count)).T
        labels = self.candidates.take(rows.astype(int)).labels(self.fit.panel)
        table = with_columns(labels, gain=falls / (variance - falls.cumsum() + falls))
        return described(table, self.fit.panel, scale, None, self._spec.distance)

    def closures(self, count: Any, scale: Scale) -> pd.DataFrame:
        """The table of the results' `redundant_sites`."""
        panel, variance = self.fit.panel, self.plan.weights @ self.variances()
        sites = self.network % len(panel.sites)
        if (count := as_count(count, "n")) >= len(np.unique(sites)):
            raise InputError(f"n must be below the {len(np.unique(sites))} sites that are in use.")
        with self.fit.computing():
            rows, rises = np.array(list(self.plan.closings(np.arange(len(sites)), sites, count))).T
        if np.isinf(rises[-1]):
            raise InputError(
                f"Only {len(rises) - 1} site(s) can close: without any other, a coefficient of the "
                "formula would be unknown."
            )
        labels = cell_labels(panel.window(0, 1)).drop(columns=panel.time_name)
        labels = labels.iloc[rows.astype(int)].reset_index(drop=True)
        table = with_columns(labels, loss=rises / (variance + rises.cumsum() - rises))
        return described(table, panel, scale, None, self._spec.distance)

    def _places(self, table: Any) -> Places:
        if not len(places := Places.read(table, self.fit.panel)):
            raise InputError("A design needs at least one place in the grid and the candidates.")
        return places

    def _points(self, network: Points) -> tuple[Points, Array]:
        """The points of the plan, and those of their covariates that are constant in time."""
        spec, panel, assembly = self._spec, self.fit.panel, self._spec.assembly
        exog, observed = assembly.regression.exog, ~np.isnan(assembly.responses.endog)
        last = len(observed) - 1 - observed[::-1].argmax(axis=0)
        exog_of_sites = exog[last, np.arange(len(last))]
        constant = (np.isclose(exog, exog_of_sites) | ~observed[:, :, None]).all(axis=(0, 1))
        # The candidates and the grid are read as one table, so that no two share a new level.
        table = pd.concat([self.candidates.table, self.grid.table], ignore_index=True)
        table = table.drop(columns=[panel.site_name, "geometry"], errors="ignore")
        levels = [name for part in assembly.parts.values() for name in part.needs.levels]
        table = table.assign(**{name: table[name].ffill() for name in levels if name in table})
        # What changes in time has a coefficient that counts as known, so any value will do.
        for name in set(input_columns(panel)) - {*levels, panel.time_name}:
            if panel.varies_in_time([name]) and (known := fitted_column(panel, name)) is not None:
                table[name] = known.dropna().iloc[0]
        places, time = Places.read(table, panel), np.array([len(panel.times) - 1])
        grid = Grid(time + spec.hidden, places, covariates(places, time, panel))
        source = np.zeros(len(places), int)
        new = for_responses(assembly.reader.at(grid, source, self._names, np.inf), [spec.own])
        rows = assembly.regression.rows(spec.own, grid.new_places()[2], source)
        exog = np.vstack([exog_of_sites[self.network], rows.reshape(len(places), -1)])
        exog = exog[:, constant & self.fit.masks["beta"]]
        # Independent columns of unit length, since closed sites may have had their own.
        exog = exog / np.maximum(np.linalg.norm(exog[: len(network)], axis=0), 1e-300)
        _, triangle, order = qr(exog[: len(network)], mode="economic", pivoting=True)
        exog = exog[:, order[: (abs(triangle.diagonal()) > 1e-8).sum()]]
        return _joined(
            network, replace(new, site=new.site + 2 * len(panel.sites) + len(table))
        ), exog

    @property
    def _names(self) -> list[str]:
        """The parts that a new site of the reference's kind would have."""
        responses, own = self._spec.assembly.responses, self._spec.own
        return [
            name
            for name, part in self._spec.assembly.parts.items()
            if not part.responses or responses.names[own] in part.responses
            if part.source is None or str(part.source) == responses.source_names[0]
        ]

    def _products(self, points: Points, first_of_grid: int) -> Iterator[Product]:
        assembly = self._spec.assembly
        timeline = assembly.design().timeline
        thetas = split(assembly.processes, self.fit.parameters.theta)
        for process, theta in zip(assembly.processes, thetas, strict=True):
            placement, part = process.place(points), assembly.parts.get(process.name)
            changes = not placement._replace(scaling=None).steady
            if process.memory_kind == "permanent" and changes and _is_coefficient(placement):
                continue
            if changes or process.memory_kind == "non-markov":
                raise NotApplicableError(
                    f"A design cannot allow for the part {process.name!r}, whose pattern over the "
                    "sites changes in time. Plan with a fit that lacks it."
                )
            summands = [(k, _steady(w)) for k, w in placement.summands(theta)]
            if process.measurement or getattr(part, "source", None) is not None:
                measured = np.arange(len(points))[:, None] < first_of_grid
                summands = [(knot, weight * measured) for knot, weight in summands]
            states: list[int] = np.flatnonzero(placement.weight.any(axis=0)).tolist()
            term = Term.of_table(process, theta, points.take([0]).during([0]), timeline)
            for pair in product(states, states):
                space = _InSpace(process, theta, placement, summands, *pair)
                yield Product(space.between, space.variances, partial(_in_time, term, *pair))

    def _family_noise(self, first_of_grid: int) -> Iterator[Product]:
        """Each site's pseudo-observations as white noise of their mean precision."""
        approximate = find_layer(self.fit.posterior, ApproximatePosterior)  # type: ignore[type-abstract]
        if approximate is None:
            return
        responses = self._spec.assembly.responses
        observed = ~np.isnan(responses.endog)[:, self.network]
        noise = approximate.problem.cells.filled(approximate.noise)[:, self.network]
        precision = np.where(observed, 1 / np.maximum(noise, 1e-12), 0).sum(axis=0)
        own = observed.sum(axis=0) / precision
        typical = np.median(own[self.network // len(self.fit.panel.sites) == self._spec.own])
        variances = np.concatenate(
            [own, np.full(len(self.candidates), typical), np.zeros(len(self.grid))]
        )

        def between(ours: Array, theirs: Array) -> Array | None:
            if ours[0] >= first_of_grid:
                return None
            return np.asarray((ours[:, None] == theirs) * variances[theirs])

        yield Product(between, variances.take, lambda columns: columns)


class _InSpace:
    """S between the points' readings of two of a process's states."""

    def __init__(
        self,
        process: Process,
        theta: Array,
        placement: Placement,
        summands: list[tuple[Array, Array]],
        first: int,
        second: int,
    ) -> None:
        self._process, self._theta, self._knots = process, theta, placement.knots
        self._knot = np.stack([knot for knot, _ in summands], axis=1)
        self._weights = [np.stack([w[:, s] for _, w in summands], axis=1) for s in (first, second)]

    def between(self, ours: Array, theirs: Array) -> Array | None:
        (left, a), (right, b) = self._read(ours, 0), self._read(theirs, 1)
        if not (len(a) and len(b)):
            return None
        if (
            self._process.independent
            and not np.isin(*(self._knots.features[k, 0] for k in (a, b))).any()
        ):
            return None
        cov = self._process.cov(self._theta, self._knots.take(a), self._knots.take(b))
        return np.asarray(left @ (right @ cov.T).T)

    def variances(self, points: Array) -> Array:
        if self._knot.shape[1] > 1 and not self._process.diagonal:
            blocks = (self.between(one, one) for one in points[:, None])
            return np.array([0.0 if block is None else block.item() for block in blocks])
        own = np.append(self._process.variances(self._theta, self._knots), 0)[self._knot[points]]
        return np.asarray((own * self._weights[0][points] * self._weights[1][points]).sum(axis=1))

    def _read(self, points: Array, side: int) -> tuple[Any, Array]:
        """The sparse weights of the points on the knots that they read, and those knots."""
        weights = np.where(self._knot[points] < 0, 0.0, self._weights[side][points])
        row, column = np.nonzero(weights)
        knots, position = np.unique(self._knot[points][row, column], return_inverse=True)
        shape = len(points), len(knots)
        return sparse.csr_array((weights[row, column], (row, position)), shape), knots


def _in_time(term: Term, first: int, second: int, columns: Array) -> Array:
    """The covariance over time of two states of a knot, times columns (T, c)."""
    if term.process.memory_kind == "permanent":
        return np.broadcast_to(columns.sum(axis=0), columns.shape)
    states = np.zeros((term.shape[0], 1, *columns.shape))
    states[second, 0] = columns
    return np.asarray(term.time_cov_times(states)[first, 0])


def _is_coefficient(placement: Placement) -> bool:
    """Whether all sites share the knots, so that a record leaves little doubt of them."""
    return placement.basis is not None or len(placement.knots) == 1


def _steady(weight: Array) -> Array:
    """Weights whose factors change in time, as a variance does by season, at their mean square."""
    if weight.ndim == 2:
        return weight
    return np.asarray(np.sign(weight[-1]) * np.sqrt(np.nanmean(weight**2, axis=0)))


def _spread(grid: Places) -> Places:
    """Up to a thousand of the places, each as far as can be from those chosen before it."""
    chosen, apart = [0], np.full(len(grid), np.inf)
    while len(chosen) < min(_MOST_CANDIDATES, len(grid)):
        apart = np.minimum(apart, ((grid.coords - grid.coords[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(apart.argmax()))
    return grid.take(np.unique(chosen))


def _present(observed: Array) -> Array:
    busy = observed[observed.any(axis=1)]
    if len(busy) > 1 and busy.sum() < _LEAST_VISITS * busy.any(axis=0).sum():
        raise NotApplicableError(
            "A design plans for sites that are read at every time, and these places seldom recur."
        )
    return np.flatnonzero(busy[int((1 - _RECENT) * len(busy)) :].any(axis=0))


def _joined(sites: Points, new: Points) -> Points:
    """The sites and then the new points. A column that the latter lack is one they do not read."""

    def column(name: str, old: Array) -> Array:
        added = new.columns.get(name, np.full(len(new), np.nan))
        if old.ndim == 2:  # A gap has no value, so it takes its site's nearest.
            old = pd.DataFrame(old).ffill().bfill().to_numpy()
            old = old[0] if np.allclose(old, old[0], equal_nan=True) else old
        return np.concatenate([old, np.broadcast_to(added, (*old.shape[:-1], len(new)))], axis=-1)

    if sites.rule is not None or new.rule is not None:
        raise NotApplicableError("A design needs sites and places that are points, not areas.")
    return Points(
        np.concatenate([sites.coords, new.coords]),
        np.concatenate([sites.site, new.site]),
        np.concatenate([sites.response, new.response]),
        np.concatenate([sites.source, new.source]),
        {name: column(name, old) for name, old in sites.columns.items()},
        {
            name: np.vstack([old, new.loadings.get(name, np.zeros((len(new), old.shape[1])))])
            for name, old in sites.loadings.items()
        },
    )


def _weights(grid: pd.DataFrame, name: Any) -> Array:
    if name is None:
        return np.full(len(grid), 1 / len(grid))
    if not isinstance(name, str):
        raise InputError(f"weights must name a column of the grid; got {name!r:.60}.")
    require_columns(grid, [name], "the weights")
    weights = finite_columns(grid, [name], "the weights")[:, 0]
    if (weights < 0).any() or not weights.any():
        raise InputError(f"The weights {name!r} must be 0 or more, and not all 0.")
    return np.asarray(weights / weights.sum())
