"""Figures over periods and regions, such as annual means, from joint draws in bounded memory.

A batch of draws is made at the fit's own sites, and then carried to the places piece by piece,
each of which is reduced at once. Batches and pieces follow from the question alone, and each has
its own random stream, so the answer does not depend on who computes it.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count, check_alpha, check_limit
from pystem.data.places import Places
from pystem.errors import InputError, require_memory, warn
from pystem.fit.predictor import Draws
from pystem.fit.specification import Fit
from pystem.io.regions import GridOrigin
from pystem.parallel.executors import Executor
from pystem.parallel.streams import entropy_of, stream
from pystem.predict.aggregate_places import Combination, Piece
from pystem.predict.aggregate_statistics import Statistic
from pystem.predict.aggregate_times import Periods, spanned, whole_periods
from pystem.predict.earlier import reaching_back
from pystem.predict.histories import Histories, numbers_per_draw, shares
from pystem.predict.kriging import krige, scale_of, warn_of_geometric_means
from pystem.predict.plausibility import check_means
from pystem.predict.scales import Scale
from pystem.predict.tables import described, period_of
from pystem.spatial.reference_systems import implied_system

# Each batch pays for setting up every piece. So there are only enough of them to keep some workers
# busy, and each draws at least so many values of a place.
_TASKS, _WORTHWHILE = 8, 2**14
# The most numbers: in a temporary array; among the figures that await their summary; and in the
# draws at the sites that a worker holds.
_CHUNK, _WAITING, _HELD = 2**19, 2**23, 2**24
_WIDEST = 512
# The block solver makes a tile's draws for each piece that reaches it, so its pieces are wider.
_TILED = 16
# A total's spread is unreliable with this relative Monte Carlo error. Normal draws stay below it,
# if there are so many.
_UNSTEADY, _ENOUGH = 0.15, 100


@dataclass(frozen=True)
class AggregateQuestion:
    """The arguments of the results' `aggregate` that say what is wanted."""

    over: Any
    regions: Any
    times: Any
    statistic: Any
    above: Any
    weights: Any
    total: Any
    kind: str
    scale: str
    exceed: float | None
    alpha: float
    combination: type[Combination] = Combination

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_limit(self.exceed)
        if not isinstance(self.total, bool | np.bool_):
            raise InputError(f"total must be True or False; got {self.total!r:.60}.")
        if self.regions is None and (self.weights is not None or self.total):
            raise InputError(
                "weights and total say how places are combined, so they need regions: "
                '"all", a column of newdata, or polygons.'
            )

    @property
    def several(self) -> bool:
        """Whether `statistic` is a list, so that the table has a column of that name."""
        return isinstance(self.statistic, list | tuple)

    @property
    def attrs(self) -> dict[str, Any]:
        """What maps and files need to name the figures."""
        limits = {"above": self.above, "exceed": self.exceed}
        unnamed = self.several or callable(self.statistic)
        return {name: None if limit is None else float(limit) for name, limit in limits.items()} | {
            "over": self.over,
            "statistic": None if unnamed else self.statistic,
            "total": bool(self.total),
        }


@reaching_back
def aggregate(
    fit: Fit[Any],
    newdata: Any,
    question: AggregateQuestion,
    draws: int,
    replicates: Array | None,
    rng: Any,
    executor: Executor,
) -> pd.DataFrame:
    """The table of the results' `aggregate`. `replicates` are parameter vectors."""
    panel, regions, entropy = fit.panel, question.regions, entropy_of(rng)
    draws = as_count(draws, "draws", 2)
    statistics = Statistic.all_of(question.statistic, question.above)
    report, alpha = scale_of(fit, question.scale, question.kind), question.alpha
    times = spanned(panel.times, question.times)
    open_ = times is None and question.over is not None and panel.times.continuous
    if open_ and (newdata is None or panel.time_name not in Places.read(newdata, panel).table):
        times = whole_periods(question.over, panel.times)  # Visits are no fair sample of a period.
    plain = statistics[0].plain and not question.several
    if question.over is None and regions is None and plain and newdata is not None:
        exact = krige(fit, newdata, times, report, alpha, question.exceed, replicates)
        return exact.assign(mc_se=0.0)
    report.check_reach(question.above, panel)
    if question.above is not None and len(statistics) > 1 and report.trims_outliers:
        raise InputError(
            "Under Student's t, a count includes the outliers and the other statistics do not, so "
            "they cannot share their draws. Ask for the count in a call of its own."
        )
    apart = (regions,) if isinstance(regions, str) else ()
    histories = Histories.read(fit, newdata, times, report, question.kind, apart)
    warn_of_geometric_means(histories.places, report)
    chosen = times is not None or panel.time_name in histories.table
    periods = Periods.of(question.over, panel.times, histories.times, chosen)
    labels, covered = histories.labels, periods.counts(histories.absent, len(histories))
    combinations: list[Combination] = []
    for statistic in statistics:
        statistic.check_counts(covered)
    if regions is not None:
        crs = implied_system(
            panel.crs or getattr(newdata, "crs", None), panel.coord_names, fit.spec.distance
        )
        weighting = question.weights, question.total, crs, GridOrigin.of(newdata)
        combine = cache(partial(question.combination.of, histories, periods, regions, *weighting))
        combinations = [combine(statistic.additive) for statistic in statistics]
        labels, covered = combinations[0].labels, combinations[0].covered
    present = covered > 0
    periods.warn_of_partial(covered, question.over, lambda row: _naming(labels, row))
    require_memory(
        (12.0 + labels.shape[1]) * present.size * len(statistics),
        f"A table of {present.size:,} figures",
        "Ask for longer periods with over=, or for fewer times with times=.",
    )
    if (draws + 1) * alpha < 2:
        warn(
            f"{draws} draws are too few for an interval with alpha={alpha:g}, so it is too narrow. "
            f"Ask for draws={int(np.ceil(20 / alpha))}."
        )
    combination = combinations[0] if combinations else None
    plan = _plan(fit, histories, len(statistics) * len(periods), combination, draws, replicates)
    job = _Job(fit, question, histories, periods, statistics, combinations, *plan, entropy)
    summary = _Summary(job, draws, (len(statistics), *present.shape))
    tasks = range(len(job.sections) * len(job.batches))
    executor.run(job, tasks, summary.receive, "Aggregate", unit="batches")
    tables = []
    for j, statistic in enumerate(statistics):
        columns = {name: values[j] for name, values in summary.columns.items()}
        named = {"statistic": np.full(present.shape, statistic.name)} if question.several else {}
        tables.append(table := _labelled(labels, periods, named | columns)[present.ravel()])
        if question.combination is not Combination:  # Its figures are not in the data's units.
            continue
        if statistic.name in ("mean", "sum") and not question.total:
            unit = histories.sizes.max() * (covered[present] if statistic.additive else 1.0)
            check_means(fit, report, table["mean"].to_numpy(), table["mean_se"].to_numpy(), unit)
        if statistic.plain:
            _warn_of_extreme_draws(table[summary.unsteady[j][present]], list(columns), draws)
    table = pd.concat(tables)
    if labels.index.name is None and labels.index.equals(pd.RangeIndex(len(labels))):
        table = table.reset_index(drop=True)
    table = described(table, panel, report, None, fit.spec.distance, newdata)
    table.attrs |= question.attrs | {
        "time": None if periods.labels is None else panel.time_name,
        "draws": draws,
    }
    if periods.labels is None:
        table.attrs["period"] = period_of(panel.times.labels(histories.times))
    if combination is not None:
        table.attrs.pop("grid", None)
    return table


def _warn_of_extreme_draws(rows: pd.DataFrame, figures: list[str], draws: int) -> None:
    if len(rows):
        first = rows.iloc[:1].drop(columns=[*figures, "geometry"], errors="ignore")
        which = ", ".join(f"{name} {first[name].iloc[0]}" for name in first)
        warn(
            f"A few extreme draws dominate {len(rows):,} of these totals"
            f"{f', such as that of {which}' if which else ''}, so mean, mean_se and mc_se are "
            f"unreliable there. Ask for draws={5 * draws}, and look for places whose covariates "
            "lie outside those of the data."
        )


@dataclass(frozen=True, eq=False)
class _Job:
    """Computes one batch of draws of one section's figures, for each number of a task.

    The figures are (draws, statistics, periods, rows). Each statistic has its own entry of
    `combinations`, which is empty if the places stand alone.
    """

    fit: Fit[Any]
    question: AggregateQuestion
    histories: Histories
    periods: Periods
    statistics: list[Statistic]
    combinations: list[Combination]
    batches: list[tuple[Array | None, range]]
    sections: list[list[Piece]]
    entropy: list[int]
    _held: dict[int, tuple[Draws, Scale]] = field(default_factory=dict)

    def __call__(self, task: int) -> Array:
        section, batch = divmod(task, len(self.batches))
        with self.fit.computing():
            sample, scale = self._held.get(batch) or self._sample(batch)
            pieces = [self._figures(sample, scale, batch, each) for each in self.sections[section]]
        return np.concatenate(pieces, axis=-1)

    def _sample(self, batch: int) -> tuple[Draws, Scale]:
        (params, share), times = self.batches[batch], self.histories.times
        fit = self.fit if params is None else self.fit.at_replicate(params)
        predictor = fit.padded_to(int(times[-1]) + 1).predictor
        sample = predictor.sample(times, len(share), stream(self.entropy, batch))
        # Only a count has a mean if Student's tails go through an exponential.
        scale = scale_of(fit, self.question.scale, self.question.kind)
        drawn = sample, replace(scale, outliers=self.question.above is not None)
        size = (len(self._held) + 1) * max(len(share), 8) * numbers_per_draw(fit, times)
        if len(self.sections) > 1 and size <= _HELD:
            self._held[batch] = drawn
        return drawn

    def _figures(self, sample: Draws, scale: Scale, batch: int, piece: Piece) -> Array:
        histories, count, joint = self.histories, len(self.batches[batch][1]), self.combinations
        # Places that stand alone share one stream, and take it in equal steps.
        rng = stream(self.entropy, batch, piece.rows.start if joint else 0)
        step = max(1, _CHUNK // len(histories.times) // (len(piece.places) if joint else _WIDEST))
        require_memory(
            5.0 * len(histories.times) * len(piece.places),
            f"One draw of {len(histories.times):,} times at {len(piece.places):,} places",
            "Use a coarser grid, or ask for one period at a time with times=.",
        )
        draw = histories.drawn(sample, scale, piece.places, rng, bool(joint))
        absent = None if histories.absent is None else histories.absent[:, piece.places]
        parts = []
        for start in range(0, count, step):
            values = draw(slice(start, min(start + step, count)))
            figures = [each.figures(values, self.periods, absent) for each in self.statistics]
            if joint:
                figures = [c.combine(piece, own) for c, own in zip(joint, figures, strict=True)]
            parts.append(np.stack(figures, axis=1) if figures[1:] else figures[0][:, None])
        return np.concatenate(parts)


class _Summary:
    """Keeps a section's figures until all its draws have come, and then only their `columns`."""

    def __init__(self, job: _Job, draws: int, shape: tuple[int, ...]) -> None:
        self._job, self._draws, self._shape = job, draws, shape
        self._waiting: dict[int, dict[int, Array]] = {}
        self.columns: dict[str, Array] = {}
        self.unsteady = np.zeros(shape, bool)

    def receive(self, task: int, figures: Array) -> None:
        """Take the result of a task."""
        job, draws = self._job, self._draws
        section, batch = divmod(task, len(job.batches))
        self._waiting.setdefault(section, {})[batch] = figures
        if len(self._waiting[section]) < len(job.batches):
            return
        figures = np.concatenate(list(self._waiting.pop(section).values()))
        figures.sort(axis=0)
        rows = slice(job.sections[section][0].rows.start, job.sections[section][-1].rows.stop)
        # A further draw falls below the k-th smallest with probability k / (draws + 1).
        beyond = max(int((draws + 1) * job.question.alpha / 2 + 1e-9) - 1, 0)
        mean, spread = figures.mean(axis=0), figures.std(axis=0, ddof=1)
        if job.question.total and draws >= _ENOUGH:
            squares = (figures - mean) ** 2
            noise = squares.std(axis=0) / np.sqrt(draws) / 2
            self.unsteady[..., rows] = (noise > _UNSTEADY * spread**2) & (spread > 1e-9 * abs(mean))
        lower, upper = np.where(np.isnan(mean), np.nan, figures[[beyond, -1 - beyond]])
        found = {"mean": mean, "mean_se": spread, "mean_ci_lower": lower, "mean_ci_upper": upper}
        if (limit := job.question.exceed) is not None:
            found["exceedance"] = np.where(np.isnan(mean), np.nan, (figures > limit).mean(axis=0))
        found["mc_se"] = spread / np.sqrt(draws)
        for name, values in found.items():
            self.columns.setdefault(name, np.empty(self._shape))[..., rows] = values


def _plan(
    fit: Fit[Any],
    histories: Histories,
    periods: int,
    combination: Combination | None,
    draws: int,
    replicates: Array | None,
) -> tuple[list[tuple[Array | None, range]], list[list[Piece]]]:
    """The batches of draws; and the pieces, in sections whose figures can wait for all batches."""
    times, waiting = len(histories.times), _WAITING // (periods * draws)
    # A tile draws its whole record, however few of the times are wanted.
    drawn = max(times, len(fit.panel.times)) if fit.spec.description.solver_approximation else times
    most = max(_WORTHWHILE // drawn, -(-draws // _TASKS))
    most = max(1, min(most, _HELD // numbers_per_draw(fit, histories.times)))
    batches = list(shares(replicates, draws, most))
    wider = _TILED if fit.spec.description.solver_approximation else 1
    if combination is None:
        width = int(np.clip(min(wider * _CHUNK // times, waiting), 16, wider * _WIDEST))
        runs = np.split(np.arange(len(histories)), range(width, len(histories), width))
        pieces = [Piece(slice(run[0], run[-1] + 1), run) for run in runs]
    else:
        pieces = list(combination.pieces(wider))
    rows = min(waiting, pieces[-1].rows.stop * len(batches) // _TASKS)
    sections = [pieces[:1]]
    for piece in pieces[1:]:
        if piece.rows.stop - sections[-1][0].rows.start > rows:
            sections.append([])
        sections[-1].append(piece)
    return batches, sections


def _naming(labels: pd.DataFrame, row: int) -> str:
    """A place or region by its first label, for the middle of a sentence."""
    return f" at {labels.columns[0]} {labels.iloc[row, 0]!s:.40}" if labels.shape[1] else ""


def _labelled(labels: pd.DataFrame, periods: Periods, columns: dict[str, Array]) -> pd.DataFrame:
    """All places or regions for each period, with their figures, and last any polygons."""
    table = labels.iloc[np.tile(np.arange(len(labels)), len(periods))]
    added = (
        {} if periods.labels is None else {periods.labels.name: periods.labels.repeat(len(labels))}
    )
    added |= {name: values.ravel() for name, values in columns.items()}
    # Polygons may come from an earlier report, and bring its figures along.
    table = table.rename(columns={name: f"{name}_region" for name in added}).assign(**added)
    return table[sorted(table.columns, key=lambda name: name == "geometry")]
