"""The field model, estimated as each observation arrives."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, check_alpha, check_limit
from pystem._runtime import blas_threads_for, progress_bar
from pystem.algorithms.bayes.priors import FieldPrior, as_prior
from pystem.algorithms.bayes.proposals import PROPOSALS
from pystem.algorithms.bayes.range_grid import RangeGrid
from pystem.algorithms.bayes.sequential_summary import Reweighted, Summary
from pystem.data.inputs import geometry_of, panel_of_table
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory, warn
from pystem.families.counts import as_family
from pystem.models.online import archive as online_archive
from pystem.models.online import prediction as online_prediction
from pystem.models.online.checks import concerns, own_generator, require_points_apart
from pystem.models.online.estimates import DYNAMICS, Labels, OnlineEstimate, OnlineHistory
from pystem.models.online.state import Memory, Settings
from pystem.models.online.stream import Stream, size_arguments, usual_sizes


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
        if not isinstance(stream := coords, Stream):
            stream = Stream.of_sites(coords, kind, usual_sizes(kind, exposure, trials, nugget_var))
        if not isinstance(proposal, str) or proposal not in PROPOSALS:
            raise InputError(f'proposal must be "skew_normal" or "laplace"; got {proposal!r}.')
        geometry = geometry_of(stream.panel, correlation, distance)
        require_points_apart(geometry, stream.panel)
        self._settings = Settings(
            kind,
            RangeGrid.build(geometry, ranges, coarse_ranges),
            as_prior(prior),
            as_count(n_samples, "n_samples", 2),
            as_count(n_proposals, "n_proposals", 1),
            proposal,
        )
        self._require_memory(stream.panel)
        self._stream, self._keeps_history, self._rng = stream, bool(history), own_generator(rng)
        self._memory: Memory | None = None
        self._estimates: list[OnlineEstimate] = []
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
        layout = {"site": site, "time": time, "time_step": time_step}
        panel = panel_of_table(formula, data, coords, columns, **layout)
        stream = Stream.before(panel, kind, {} if columns else sizes, is_settled=True)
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
        y_t: Any,
        exog_t: Any = None,
        *,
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
        exposure, trials, nugget_var : number or (n,), optional
            For this time only.
        """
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
        future = stream.panel.future(as_count(steps, "steps", 1), exog).window(1, steps + 1)
        given = size_arguments(stream.family, exposure, trials, nugget_var)
        sizes = stream.sizes(future, given, steps)
        return online_prediction.forecast(samples, future, sizes, report, alpha, exceed)

    def __repr__(self) -> str:
        sites = len(self._stream.panel.sites)
        return f"<OnlineFilter: {self.family} data at {sites} sites, after {self.nobs} time(s)>"

    def _absorb(self, batch: Panel, size: Array, progress: bool | None) -> list[OnlineEstimate]:
        """Advance through a batch, and change the filter only once all of it has succeeded."""
        self._require_memory(batch)
        rng, memory, labels = deepcopy(self._rng), self._memory, self._labels(batch)
        endog, estimates = np.where(size > 0, batch.endog, np.nan), []
        bar = progress_bar(progress, "Online filter", total=len(endog), unit="time")
        with bar, blas_threads_for(len(batch.sites)):
            for t, time in enumerate(batch.times.index):
                try:
                    memory, summary = self._step(memory, endog[t], batch.exog[t], size[t], rng)
                except (FloatingPointError, np.linalg.LinAlgError) as error:
                    raise InputError(
                        f"The data at {batch.time_name} {batch.times.describe(t)} are too extreme "
                        "to compute with, and the filter is unchanged. Look for a mistyped value "
                        "or covariate, and mark it as missing (NaN)."
                    ) from error
                summary = summary or Summary.unknown(
                    len(labels.params) + len(size[t]), len(self.ranges)
                )
                estimates.append(OnlineEstimate(time, summary, labels))
                bar.update()
        self._stream, self._memory, self._rng = self._stream.after(batch), memory, rng
        self._nobs += len(estimates)
        if self._keeps_history:
            self._estimates += estimates
        else:
            self._estimates = estimates[-1:]
        for concern in concerns(estimates, self._settings, memory.chains) if memory else ():
            warn(concern)
        return estimates

    def _step(
        self, memory: Memory | None, y: Array, exog: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Memory | None, Summary | None]:
        if memory is None and np.isnan(y).all():
            return None, None
        with np.errstate(all="ignore"):
            memory = memory or Memory.start(self._settings, y, exog, size, rng)
            memory, sizes = memory.advanced(self._settings, y, exog, size, rng)
            return memory, memory.summary(self._settings, exog, sizes)

    def _labels(self, panel: Panel) -> Labels:
        if self._estimates:
            return self._estimates[-1]._labels
        names, ranges = (
            pd.Index([*panel.exog_names, *DYNAMICS]),
            pd.Index(self.ranges, name="range"),
        )
        if names.has_duplicates:
            raise InputError(f"Covariates need distinct names other than {DYNAMICS}. Rename them.")
        bound = self._settings.prior.max_persistence
        return Labels(names, panel.sites, ranges, panel.time_name, bound)

    def _samples(self) -> Reweighted:
        if self._memory is None:
            raise InputError("The filter has no observation yet. Call update or run first.")
        return Reweighted(self._memory.chains, self._settings.grid, self._memory.prior)

    def _require_memory(self, panel: Panel) -> None:
        settings, (sites, k) = self._settings, panel.exog.shape[1:]
        points, samples = len(self.ranges), len(settings.grid.chains) * settings.n_samples
        each = points * (12 + 8 * k) + sites * (8 * settings.n_proposals + 4 * k) + 16 * k**2
        require_memory(
            samples * each + 4 * points * sites**2,
            f"A filter with {samples:,} samples, {points:,} ranges and {sites:,} sites",
            "Use a smaller n_samples, or fewer ranges.",
        )

    def __to_archive__(self) -> dict[str, Any]:
        return online_archive.to_archive(self)

    @classmethod
    def __from_archive__(cls, content: dict[str, Any]) -> "OnlineFilter":
        return online_archive.from_archive(cls, content)
