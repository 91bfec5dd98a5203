"""The field model, estimated as each observation arrives."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_generator, check_alpha, check_limit
from pystem._runtime import blas_threads_for, progress_bar
from pystem.algorithms.conjugate import ParameterSamples
from pystem.algorithms.online.chains import Chains, OnlineSettings, advance, start_chains
from pystem.algorithms.online.concerns import concerns
from pystem.algorithms.online.proposals import PROPOSALS
from pystem.algorithms.online.range_grid import FEWEST_CHAINS, RangeGrid, fewest_ranges
from pystem.algorithms.online.summaries import SCORES, Reweighted, StepSummary
from pystem.algorithms.priors import ConjugatePrior, FieldPrior, as_prior
from pystem.data.area_columns import read_areas
from pystem.data.from_table import row_options
from pystem.data.inputs import geometry_of, panel_of_table
from pystem.data.new_data import with_future
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory, warn
from pystem.families.catalogue import as_family
from pystem.io.archive import expect, expect_array
from pystem.models.keywords import either
from pystem.models.online import prediction as online_prediction
from pystem.models.online.estimates import DYNAMICS, EstimateLabels, OnlineEstimate, OnlineHistory
from pystem.models.online.stream import StreamReader, size_arguments, usual_sizes
from pystem.spatial.distance import coincident_pair
from pystem.spatial.geometry import Geometry

# Stored files keep these names for ever.
_STORED_OPTIONS = ("n_samples", "n_proposals", "proposal")
_STORED_ARGUMENTS = ("family", "correlation", "distance", "ranges", "coarse_ranges", "history")
_STORED_PRIOR = (
    "beta_mean", "beta_var", "persistence_mean", "persistence_var", "max_persistence",
    "innovation_shape", "innovation_scale",
)  # fmt: skip
_STORED_NUMBERS = ("persistence_mean", "persistence_precision", "max_persistence", "shape", "scale")
_STORED_SUMMARY = (
    "mean", "sd", "mc_error", "quantiles", "log_factors", "log_factor_errors", "sizes",
)  # fmt: skip


class OnlineFilter:
    """Follow `FieldModel`'s field and parameters, at a cost per update that never grows.

    The field starts from u_0 = 0, one step before the first time with an observation.

    Parameters
    ----------
    coords : (n, d)
        A table's index names the sites. For data in a long table, use `from_formula`.
    family : {"gaussian", "poisson", "binomial"}
    exposure, trials : number or (n,), optional
        For Poisson and for binomial data; 1 by default.
    nugget_var : number or (n,)
        The known variance of Gaussian data's errors. They require it.
    correlation, distance
        As in `FieldModel`.
    ranges : sequence, optional
        The fine grid, on which the range is estimated; 0 means independent sites. By default 56
        points, evenly in the logarithm, from a fifth of the sites' spacing to three diameters.
    coarse_ranges : int or sequence, optional
        The ranges that have a chain of samples, or their number. By default 12 of the fine grid.
    prior : FieldPrior, optional
    n_samples : int
        Samples in each chain. Cost grows with it, and Monte Carlo error falls with its root.
    n_proposals : int
        Importance proposals for each sample. Gaussian data, whose proposal is exact, use one.
    proposal : {"skew_normal", "laplace"}
    history : bool
        Whether to keep every estimate in `history`.
    rng : int or Generator, optional

    References
    ----------
    Evangelou and Maroulas, "Sequential empirical Bayes method for filtering dynamic spatiotemporal
    processes", Algorithms 1 and 2.
    """

    def __init__(
        self,
        coords: Any,
        *,
        family: str = "gaussian",
        exposure: Any = None,
        trials: Any = None,
        nugget_var: Any = None,
        correlation: Any = "exponential",
        distance: str = "euclidean",
        ranges: Any = None,
        coarse_ranges: Any = None,
        prior: FieldPrior | None = None,
        n_samples: int = 300,
        n_proposals: int = 4,
        proposal: str = "skew_normal",
        history: bool = False,
        rng: Seed = None,
    ) -> None:
        kind = as_family(family)
        if not isinstance(stream := coords, StreamReader):
            stream = StreamReader.of_sites(
                coords, kind, usual_sizes(kind, exposure, trials, nugget_var)
            )
        if not isinstance(proposal, str) or proposal not in PROPOSALS:
            raise InputError(f'proposal must be "skew_normal" or "laplace"; got {proposal!r}.')
        counts = as_count(n_samples, "n_samples", 2), as_count(n_proposals, "n_proposals", 1)
        # Before the sites' distances, which building the grid needs, and again once it is known.
        _require_memory(stream.panel, fewest_ranges(ranges, coarse_ranges), FEWEST_CHAINS, *counts)
        geometry = geometry_of(stream.panel, correlation, distance)
        _require_points_apart(geometry, stream.panel)
        grid = RangeGrid.build(geometry, ranges, coarse_ranges)
        _require_memory(stream.panel, len(grid.ranges), len(grid.chains), *counts)
        self._settings = OnlineSettings(kind, grid, as_prior(prior), *counts, proposal)
        self._stream, self._keeps_history = stream, bool(history)
        # Its own generator, so that nobody else draws from it.
        self._rng = np.random.default_rng(as_generator(rng).integers(2**63, size=4))
        self._chains: Chains | None = None
        # The history, or else the latest time.
        self._estimates: list[OnlineEstimate] = []
        self._summaries: list[StepSummary] = []
        self._nobs = 0

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        site: str | None,
        time: str,
        coords: Sequence[str],
        family: str = "gaussian",
        time_step: Any = None,
        **options: Any,
    ) -> Self:
        """A filter for the sites, covariates and time step of a long table.

        It stands before the table's first time, and has seen none of it: follow with `run(data)`.
        `exposure`, `trials` and `nugget_var` may name columns. Other options are the class's.
        """
        kind = as_family(family)
        given = (options.pop(name, None) for name in ("exposure", "trials", "nugget_var"))
        sizes = usual_sizes(kind, *given)
        columns = {name: size for name, size in sizes.items() if np.ndim(size) or type(size) is str}
        layout = {"site": site, "time": time, "time_step": time_step} | row_options(data, options)
        panel = panel_of_table(formula, data, coords, columns, **layout)
        stream = StreamReader.before(panel, kind, {} if columns else sizes, is_settled=True)
        return cls(stream, family=family, **options)

    @property
    def family(self) -> str:
        """The name of the observations' distribution."""
        return self._settings.family.name

    @property
    def ranges(self) -> Array:
        """The fine grid."""
        return self._settings.grid.ranges.copy()

    @property
    def coarse_ranges(self) -> Array:
        """The coarse grid."""
        return self.ranges[self._settings.grid.coarse]

    @property
    def nobs(self) -> int:
        """The number of times so far, blank ones included."""
        return self._nobs

    @property
    def estimate(self) -> OnlineEstimate | None:
        """The latest estimate, or None before the first update."""
        return self._estimates[-1] if self._estimates else None

    @property
    def history(self) -> OnlineHistory | None:
        """All estimates so far, or None unless the filter was built with ``history=True``."""
        return OnlineHistory(self._estimates) if self._keeps_history else None

    def update(
        self,
        y_t: Any = None,
        exog_t: Any = None,
        *,
        endog: Any = None,
        exog: Any = None,
        exposure: Any = None,
        trials: Any = None,
        nugget_var: Any = None,
    ) -> OnlineEstimate:
        """Take in the next time's data. If they are refused, the filter stays as it was.

        Parameters
        ----------
        y_t : (n,)
            NaN marks a silent site. A Series or dict is aligned by site. With a formula, it may be
            one time's rows of the long table; times that it skips are taken as blank.
        exog_t : (n, k), optional
            Covariates, to which no intercept is added. Without them the mean is a constant.
        endog, exog
            The same two, under the names that the models and the other filters use.
        exposure, trials, nugget_var : number or (n,), optional
            For this time only.
        """
        y_t, exog_t = either("endog", endog, "y_t", y_t), either("exog", exog, "exog_t", exog_t)
        if y_t is None:
            raise TypeError("update needs endog, the data of the next time.")
        sizes = size_arguments(self._settings.family, exposure, trials, nugget_var)
        batch = self._stream.read_time(y_t, exog_t)
        return self._absorb(batch, self._stream.sizes(batch, sizes, 1), False)[-1]

    def run(
        self,
        data: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        trials: Any = None,
        nugget_var: Any = None,
        progress: bool | None = None,
    ) -> OnlineHistory:
        """Update with each time of a table in turn, and return those times' estimates.

        If any time is refused, or the run is interrupted, the filter stays as it was.

        Parameters
        ----------
        data : (T, n), or a long table for a filter with a formula
        exog : (T, n, k), optional
        exposure, trials, nugget_var : number, (n,) or (T, n), optional
        progress : bool, optional
            Whether to show a bar. By default it appears after two seconds.
        """
        sizes = size_arguments(self._settings.family, exposure, trials, nugget_var)
        batch = self._stream.read_times(data, exog)
        size = self._stream.sizes(batch, sizes, min(len(data), len(batch.times)))
        return OnlineHistory(self._absorb(batch, size, progress))

    def krige(
        self,
        newdata: Any,
        *,
        times: Any = None,
        kind: str = "signal",
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
    ) -> pd.DataFrame:
        """Predict at any places, at the latest time or at later `times`.

        The arguments and the table are those of a fitted model's `krige`; `newdata` may also be an
        array of coordinates. The errors include the uncertainty of every parameter but the range.
        """
        check_alpha(alpha)
        check_limit(exceed)
        samples, panel = self._samples(), self._stream.panel
        report = online_prediction.read_scale(panel, self._settings.family, scale, kind)
        request = online_prediction.read_request(newdata, times, panel)
        return online_prediction.krige(samples, self._stream, request, report, alpha, exceed)

    def forecast(
        self,
        steps: int = 1,
        exog: Any = None,
        *,
        kind: str = "signal",
        alpha: float = 0.05,
        scale: str = "fitted",
        exceed: float | None = None,
        exposure: Any = None,
        trials: Any = None,
        nugget_var: Any = None,
    ) -> pd.DataFrame:
        """Predict the sites at each of the next `steps` times, in a table like that of `krige`.

        `exog` is a long table or an array (steps, n, k), for covariates that cannot be known. The
        exposure, trials and nugget of ``kind="observation"`` are by default the filter's.
        """
        check_alpha(alpha)
        check_limit(exceed)
        samples, stream = self._samples(), self._stream
        report = online_prediction.read_scale(stream.panel, stream.family, scale, kind)
        cells = as_count(steps, "steps", 1) * len(stream.panel.sites)
        floats = cells * (24 + 2 * len(stream.panel.exog_names) + len(stream.panel.sites))
        require_memory(floats, f"A forecast of {steps:,} steps", "Ask for fewer.")
        future = with_future(stream.panel, steps, exog).window(1, steps + 1)
        given = size_arguments(stream.family, exposure, trials, nugget_var)
        sizes = stream.sizes(future, given, steps)
        return online_prediction.forecast(samples, future, sizes, report, alpha, exceed)

    def __repr__(self) -> str:
        sites = len(self._stream.panel.sites)
        return f"<OnlineFilter: {self.family} data at {sites} sites, after {self.nobs} time(s)>"

    def _absorb(self, batch: Panel, size: Array, progress: bool | None) -> list[OnlineEstimate]:
        """Advance through a batch, and change the filter only once all of it has succeeded."""
        settings, grid = self._settings, self._settings.grid
        counts = len(grid.ranges), len(grid.chains), settings.n_samples, settings.n_proposals
        _require_memory(batch, *counts)
        rng, chains, labels = deepcopy(self._rng), self._chains, self._labels(batch)
        endog, summaries = np.where(size > 0, batch.endog, np.nan), []
        summary = StepSummary.unknown(len(labels.params) + len(batch.sites), len(grid.ranges))
        bar = progress_bar(progress, "Online filter", total=len(endog), unit="time")
        with bar, blas_threads_for(len(batch.sites)), np.errstate(all="ignore"):
            for t, (y, exog) in enumerate(zip(endog, batch.exog, strict=True)):
                try:
                    if chains is not None or not np.isnan(y).all():
                        chains = chains or start_chains(settings, y, exog, size[t], rng)
                        chains, sizes = advance(chains, settings, y, exog, size[t], rng)
                        summary = Reweighted(chains, grid).summary(sizes, exog)
                except (FloatingPointError, np.linalg.LinAlgError) as error:
                    raise InputError(
                        f"The data at {batch.time_name} {batch.times.describe(t)} are too extreme "
                        "to compute with, and the filter is unchanged. Look for a mistyped value "
                        "or covariate, and mark it as missing (NaN)."
                    ) from error
                summaries.append(summary)
                bar.update()
        self._stream, self._chains, self._rng = self._stream.after(batch), chains, rng
        self._nobs += len(summaries)
        estimates = self._record(batch.times.index, summaries, labels)
        for concern in concerns(summaries, settings, chains) if chains else ():
            warn(concern)
        return estimates

    def _record(
        self, times: Any, summaries: list[StepSummary], labels: EstimateLabels
    ) -> list[OnlineEstimate]:
        estimates = [OnlineEstimate(*pair, labels) for pair in zip(times, summaries, strict=True)]
        self._estimates += estimates
        self._summaries += summaries
        self._shared_labels: EstimateLabels = labels
        if not self._keeps_history:
            del self._estimates[:-1], self._summaries[:-1]
        return estimates

    def _labels(self, panel: Panel) -> EstimateLabels:
        if self._estimates:
            return self._shared_labels
        names = pd.Index([*panel.exog_names, *DYNAMICS])
        ranges = pd.Index(self.ranges, name="range")
        if names.has_duplicates:
            raise InputError(f"Covariates need distinct names other than {DYNAMICS}. Rename them.")
        bound = self._settings.prior.max_persistence
        return EstimateLabels(names, panel.sites, ranges, panel.time_name, bound)

    def _samples(self) -> Reweighted:
        if self._chains is None:
            raise InputError("The filter has no observation yet. Call update or run first.")
        return Reweighted(self._chains, self._settings.grid)

    def __to_archive__(self) -> dict[str, Any]:
        """Everything that the filter needs to continue exactly, as docs/format.md lists it."""
        settings, stream, geometry = self._settings, self._stream, self._settings.grid.geometry
        return _picked(settings, _STORED_OPTIONS) | {
            "family": self.family,
            "correlation": geometry.correlation.spec,
            "distance": geometry.distance,
            "ranges": self.ranges,
            "coarse_ranges": self.coarse_ranges,
            "prior": _picked(settings.prior, _STORED_PRIOR),
            "history": self._keeps_history,
            **_picked(stream, ("panel", "is_settled", "size")),
            "nobs": self.nobs,
            "rng": self._rng,
            "memory": self._chains and _write_chains(self._chains),
            "estimates": {
                name: np.array([getattr(each, name) for each in self._summaries])
                for name in _STORED_SUMMARY
            },
            "times": OnlineHistory(self._estimates).times if self._estimates else [],
        }

    @classmethod
    def __from_archive__(cls, content: dict[str, Any]) -> "OnlineFilter":
        panel = content["panel"]
        size = expect_array(content["size"], (len(panel.sites),), "size")
        online = cls(
            StreamReader(as_family(content["family"]), panel, bool(content["is_settled"]), size),
            prior=FieldPrior(**{name: content["prior"][name] for name in _STORED_PRIOR}),
            **{name: content[name] for name in _STORED_ARGUMENTS + _STORED_OPTIONS},
        )
        cls._restore(online, content)
        return online

    def _restore(self, content: dict[str, Any]) -> None:
        panel, times, points = self._stream.panel, content["times"], (len(self.ranges),)
        self._nobs = int(content["nobs"])
        self._rng = expect(content["rng"], np.random.Generator, "rng")
        if content["memory"] is not None:
            self._chains = _read_chains(content["memory"], self._settings, len(panel.exog_names))
        if len(times):
            labels = self._labels(panel)
            values = (len(labels.params) + len(labels.sites),)
            shapes = [*[values] * 3, (len(SCORES), *values), points, points, (3,)]
            columns = [
                expect_array(content["estimates"][name], (len(times), *shape), name)
                for name, shape in zip(_STORED_SUMMARY, shapes, strict=True)
            ]
            self._record(times, [StepSummary(*row) for row in zip(*columns, strict=True)], labels)


def _picked(source: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _write_chains(chains: Chains) -> dict[str, Any]:
    paths = ("field", "exog", "path_gram", "exog_gram", "unresolved", "times")
    samples = _picked(chains.dynamics, ("beta", "persistence", "variance")) | _picked(chains, paths)
    prior = _picked(chains.prior, ("beta_mean", "beta_precision", *_STORED_NUMBERS))
    return {"prior": prior, "samples": samples}


def _read_chains(content: dict[str, Any], settings: OnlineSettings, k: int) -> Chains:
    grid, prior, samples = settings.grid, content["prior"], content["samples"]
    lead, points, n = (len(grid.chains), settings.n_samples), *grid.correlations.shape[:2]

    def arrays(stored: dict[str, Any], **shapes: tuple[int, ...]) -> dict[str, Any]:
        return {name: expect_array(stored[name], shape, name) for name, shape in shapes.items()}

    numbers: dict[str, Any] = {name: float(prior[name]) for name in _STORED_NUMBERS}
    return Chains(
        ConjugatePrior(**arrays(prior, beta_mean=(k,), beta_precision=(k, k)), **numbers),
        ParameterSamples(**arrays(samples, beta=(*lead, k), persistence=lead, variance=lead)),
        **arrays(samples, field=(*lead, n), exog=(n, k), unresolved=lead[:1]),
        **arrays(
            samples, path_gram=(*lead, 2, 2 + 2 * k, points), exog_gram=(points, 2 * k, 2 * k)
        ),
        log_weights=np.zeros(lead),
        times=int(samples["times"]),
    )


def _require_memory(panel: Panel, ranges: int, chains: int, samples: int, proposals: int) -> None:
    sites, k = panel.exog.shape[1:]
    each = ranges * (12 + 8 * k) + sites * (8 * proposals + 4 * k) + 16 * k**2
    require_memory(
        chains * samples * each + (4 * ranges + 8 * chains) * sites**2,
        f"A filter with {chains * samples:,} samples, {ranges:,} ranges and {sites:,} sites",
        "Use a smaller n_samples, fewer ranges or fewer sites.",
    )


def _require_points_apart(geometry: Geometry, panel: Panel) -> None:
    """Refuse sites that are areas, or share a place: the filter inverts their correlations."""
    areas = read_areas(panel.site_table, panel.coord_names, geometry.coords)
    if areas is not None and not areas.is_point.all():
        raise InputError(
            "OnlineFilter's sites are points, but the table describes areas. Drop those columns "
            "to use the areas' centres, or use FieldModel."
        )
    if (pair := coincident_pair(geometry.separations)) is not None:
        first, second = panel.sites[list(pair)].tolist()
        raise InputError(
            f"The sites {first!r} and {second!r} are at the same place, so the field's correlation "
            "matrix is singular. Merge them: add up counts and their exposure or trials, or "
            "average Gaussian data and halve their nugget_var."
        )
