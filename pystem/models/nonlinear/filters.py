"""The extended, ensemble and particle filters, behind one interface."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Seed, as_count, as_floats, as_generator
from pystem._runtime import blas_threads_for, progress_bar
from pystem.algorithms.nonlinear.ensemble import EnsembleMethod
from pystem.algorithms.nonlinear.extended import ExtendedMethod
from pystem.algorithms.nonlinear.localization import Localization, reaches
from pystem.algorithms.nonlinear.particle import ParticleMethod
from pystem.algorithms.nonlinear.system import FilterMethod, ObservedValues, run_steps
from pystem.errors import InputError, require_memory, warn
from pystem.models.nonlinear.estimates import (
    StateEstimate,
    StateEstimates,
    stacked,
)
from pystem.models.nonlinear.fitting import FilterFit, fit_params
from pystem.models.nonlinear.model import NonlinearModel
from pystem.models.results import PanelResults

_COUNT_ITERATIONS = 50
_FEWEST_EFFECTIVE = 5
_WORKING_COPIES = 4


class _Filter:
    """What the three filters share. A call that fails leaves the filter as it was."""

    def __init__(self, model: NonlinearModel, method: FilterMethod[Any], rng: Seed) -> None:
        self._model, self._method, self._rng = model, method, as_generator(rng)
        self._form = model.__form__
        self._require_memory(_WORKING_COPIES, f"This {type(self).__name__}")
        self._belief, self._time, self._llf = None, 0, 0.0
        # The sites' names, once data have come as pandas objects.
        self._sites: pd.Index | None = None
        self._labelled = False

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._model!r}, after {self._time:,} times>"

    @property
    def model(self) -> NonlinearModel:
        """The model that is filtered."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of times taken in so far."""
        return self._time

    @property
    def llf(self) -> float:
        """The log-likelihood of those times."""
        return self._llf

    def update(
        self, endog: Any, *, offset: Any = None, exposure: Any = None, trials: Any = None
    ) -> StateEstimate:
        """Take in the next time's observations, (n,). NaN is missing, and None misses them all.

        `offset`, `exposure` and `trials` replace the model's for this time.
        """
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        given = {name: _one_time(value, name) for name, value in given.items() if value is not None}
        values = _one_time(np.full(self._form.size, np.nan) if endog is None else endog)
        if isinstance(getattr(values, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
            # Only whether they were given matters: one time's values need no label of their own.
            self._form.check_times(values, self._time, dict.fromkeys(given, True))
        sites = self._form.sites_of(values, self._sites)
        (reading,) = self._form.readings(values, self._time, given, sites)
        rng = copy.deepcopy(self._rng)
        with self._threads():
            (belief,) = run_steps(self._method, self._form.system, self._belief, [reading], rng)
            found = belief.moments(self._form.system.observation, reading)
        labelled = isinstance(values, pd.DataFrame) or (endog is None and self._labelled)
        if labelled:
            index = values.index if endog is not None else [None]
            found = [t.iloc[0] for t in stacked([found], index, self._form.state_names, sites)]
        self._warn(np.array([float(belief.ess)]), self._time)
        self._advance(belief, self._time + 1, self._llf + belief.llf, rng)
        if labelled:
            self._sites, self._labelled = sites, True
        mean, se, signal, signal_se = found
        return StateEstimate(mean, se, signal, signal_se, reading.time, *_score(belief), belief)

    def filter(
        self,
        endog: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        progress: bool | None = None,
    ) -> StateEstimates:
        """The state at each time, given the data up to it.

        This starts afresh from the initial state, and leaves the filter at the end of the data,
        from where `update` and `forecast` go on.

        Parameters
        ----------
        endog : (T, n)
            NaN is missing.
        offset, exposure, trials : number, (n,) or (T, n), optional
            In place of the model's.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds.
        """
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        return self._run(endog, given, progress, smooth=False)

    def smooth(
        self,
        endog: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        progress: bool | None = None,
    ) -> StateEstimates:
        """The state at each time, given all the data. Otherwise the same as `filter`."""
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        return self._run(endog, given, progress, smooth=True)

    def forecast(self, steps: int = 1, *, offset: Any = None) -> StateEstimates:
        """The state at the next `steps` times. The filter itself does not move.

        After data with labels, the results are tables indexed by the step, from 1.
        """
        order = len(self._form.system.initial_mean)
        each = 6 * (order + self._form.size) + 2 * order**2 * self._method.has_covariances
        require_memory(as_count(steps, "steps", 1) * each, f"{steps:,} steps", "Ask for fewer.")
        blank = np.full((steps, self._form.size), np.nan)
        sites = self._form.sites_of(blank, self._sites)
        readings = self._form.readings(blank, self._time, {"offset": offset}, sites)
        with self._threads():
            beliefs = run_steps(
                self._method, self._form.system, self._belief, readings, copy.deepcopy(self._rng)
            )
            rows, covs, scores = zip(*map(self._summary, beliefs, readings), strict=True)
        index = pd.RangeIndex(1, steps + 1, name="step") if self._labelled else None
        return self._estimates(rows, covs, scores, index, sites)

    def _run(
        self, endog: Any, given: dict[str, Any], progress: bool | None, smooth: bool
    ) -> StateEstimates:
        self._form.check_times(endog, 0, given)
        sites, rng = self._form.sites_of(endog), copy.deepcopy(self._rng)
        readings = self._form.readings(endog, 0, given, sites)
        if smooth or self._method.has_covariances:
            self._require_memory(len(readings), f"Keeping {len(readings):,} times")
        kept, summaries = [], []
        bar = progress_bar(progress, "Filtering", total=len(readings) * (1 + smooth), unit=" steps")
        with self._threads(), bar:
            for belief, reading in zip(
                run_steps(self._method, self._form.system, None, readings, rng),
                readings,
                strict=True,
            ):
                if smooth:
                    kept.append(belief)
                else:
                    summaries.append(self._summary(belief, reading))
                bar.update()
            if smooth:
                # Its own draws, so that later updates do not depend on whether it ran.
                backward = np.random.default_rng(copy.deepcopy(rng).integers(2**63))
                beliefs = self._method.smooth(self._form.system, kept, backward)
                for smoothed, reading in zip(beliefs, readings[::-1], strict=True):
                    summaries.append(self._summary(smoothed, reading))
                    bar.update()
                summaries.reverse()
        rows, covs, scores = zip(*summaries, strict=True)
        index = endog.index if isinstance(endog, pd.DataFrame | pd.Series) else None
        estimates = self._estimates(rows, covs, [*map(_score, kept)] or scores, index, sites)
        self._warn(estimates.ess, 0)
        self._advance(belief, len(readings), estimates.llf, rng)
        self._sites, self._labelled = (None, False) if index is None else (sites, True)
        return estimates

    def _advance(self, belief: Any, time: int, llf: float, rng: np.random.Generator) -> None:
        self._belief, self._time, self._llf = belief, time, llf
        self._rng.bit_generator.state = rng.bit_generator.state

    def _summary(self, belief: Any, reading: ObservedValues) -> tuple[Any, ...]:
        cov = belief.cov if self._method.has_covariances else None
        return belief.moments(self._form.system.observation, reading), cov, _score(belief)

    def _estimates(
        self,
        rows: Sequence[Any],
        covs: Sequence[Any],
        scores: Sequence[Any],
        index: Any,
        sites: Any,
    ) -> StateEstimates:
        mean, se, signal, signal_se = stacked(rows, index, self._form.state_names, sites)
        cov, (llf_obs, ess) = None if covs[0] is None else np.array(covs), np.array(scores).T
        return StateEstimates(mean, se, signal, signal_se, cov, llf_obs, ess)

    def _warn(self, ess: Any, first: int) -> None:
        """Only particles can collapse."""

    def _threads(self) -> Any:
        return blas_threads_for(len(self._form.system.initial_mean))

    def _require_memory(self, beliefs: int, what: str) -> None:
        require_memory(
            beliefs * self._method.floats(self._form.system, self._form.size),
            what,
            "Use a smaller state, fewer samples, or an EnsembleKalmanFilter one time at a time.",
        )


class ExtendedKalmanFilter(_Filter):
    """The Kalman filter on a linearisation. For a linear Gaussian model it is exact.

    Parameters
    ----------
    model : NonlinearModel, or the results of a fit
    iterations : int, optional
        The most linearisations of h at each time. The default for Gaussian data, 1, is the classic
        filter. More iterate to the mode, which is the default for counts.
    """

    def __init__(self, model: Any, *, iterations: int | None = None) -> None:
        model = _as_model(model)
        if iterations is None:
            iterations = 1 if model.__form__.family.quadratic else _COUNT_ITERATIONS
        super().__init__(model, ExtendedMethod(as_count(iterations, "iterations", 1)), 0)

    def fit(
        self,
        endog: Any,
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        fixed: Sequence[str] = (),
        maxiter: int = 200,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> FilterFit:
        """Estimate the model's `params` on this filter's likelihood, starting from their values.

        The filter itself does not change; the result's `model` holds the estimates.

        Parameters
        ----------
        bounds : dict, optional
            (lower, upper) by name; None leaves a side open.
        fixed : sequence of str
            The parameters that keep their values.
        """
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        self._form.check_times(endog, 0, given)
        sites = self._form.sites_of(endog)

        def loglike(model: NonlinearModel) -> float:
            form = model.__form__
            readings = form.readings(endog, 0, given, sites)
            beliefs = run_steps(self._method, form.system, None, readings, self._rng)
            return float(sum(belief.llf for belief in beliefs))

        with self._threads():
            return fit_params(self._model, loglike, bounds or {}, fixed, maxiter)


class EnsembleKalmanFilter(_Filter):
    """A square-root ensemble Kalman filter, for large states. It builds no p x p matrix.

    Parameters
    ----------
    model : NonlinearModel, or the results of a fit
    members : int
    inflation : float
        Multiplies the forecast's covariance at each time that has data.
    localization : Localization, optional
        Needed when there are fewer members than directions in which the state can move.
    lag : int, optional
        `smooth` uses the data of this many later times. By default it uses all of them if there
        is no localisation and `members` exceeds twice the state's length, and otherwise 5.
    rng : int or Generator, optional
    """

    def __init__(
        self,
        model: Any,
        members: int = 100,
        *,
        inflation: float = 1.0,
        localization: Localization | None = None,
        lag: int | None = None,
        rng: Seed = None,
    ) -> None:
        model, reach = _as_model(model), None
        if not (isinstance(inflation, int | float | np.number) and 1 <= inflation < np.inf):
            raise InputError(f"inflation must be 1 or more, such as 1.05; got {inflation!r}.")
        if isinstance(localization, Localization):
            form = model.__form__
            reach = reaches(localization, len(form.system.initial_mean), form.size)
        elif localization is not None:
            raise InputError(f"localization must be a pystem.Localization; got {localization!r}.")
        lag = None if lag is None else as_count(lag, "lag", 0)
        method = EnsembleMethod(as_count(members, "members", 2), float(inflation), reach, lag)
        super().__init__(model, method, rng)


class ParticleFilter(_Filter):
    """Sequential Monte Carlo: exact as the particles grow in number, for states of a few entries.

    Parameters
    ----------
    model : NonlinearModel, or the results of a fit
    particles : int
    proposal : {"bootstrap", "linearized"}
        Particles follow the dynamics blindly, or are guided by the new data through a
        linearisation of h. The second suits precise data, if the posterior has a single mode.
    resample_below : float
        Resample when the effective sample size is below this share of the particles.
    rng : int or Generator, optional
    """

    def __init__(
        self,
        model: Any,
        particles: int = 1000,
        *,
        proposal: str = "bootstrap",
        resample_below: float = 0.5,
        rng: Seed = None,
    ) -> None:
        if proposal not in ("bootstrap", "linearized"):
            raise InputError(f'proposal must be "bootstrap" or "linearized"; got {proposal!r}.')
        if not (isinstance(resample_below, int | float | np.number) and 0 <= resample_below <= 1):
            raise InputError(f"resample_below must lie from 0 to 1; got {resample_below!r}.")
        count = as_count(particles, "particles", 2)
        method = ParticleMethod(count, float(resample_below), proposal == "linearized")
        super().__init__(_as_model(model), method, rng)

    def _warn(self, ess: Any, first: int) -> None:
        if len(thin := np.flatnonzero(ess < _FEWEST_EFFECTIVE)):
            warn(
                f"The effective sample size fell below {_FEWEST_EFFECTIVE} at {len(thin)} time(s), "
                f"first at time {first + thin[0]}, so the estimates are unreliable. Use more "
                'particles, proposal="linearized", or an EnsembleKalmanFilter.',
            )


def _as_model(model: Any) -> NonlinearModel:
    if isinstance(model, NonlinearModel):
        return model
    if isinstance(model, PanelResults):
        return NonlinearModel.from_results(model)
    raise InputError(f"model must be a NonlinearModel, or the results of a fit; got {model!r}.")


def _one_time(values: Any, name: str = "endog") -> Any:
    """One time's values as a table of one row."""
    if isinstance(values, pd.Series):
        return values.to_frame().T
    if isinstance(values, pd.DataFrame) and len(values) == 1:
        return values
    values = as_floats(values, name, allow_nan=True)
    if values.size != max(values.shape, default=1):
        raise InputError(
            f"update takes one time's values; got shape {np.shape(values)}. Use filter for many."
        )
    return np.reshape(values, (1, -1))


def _score(belief: Any) -> tuple[float, float]:
    return belief.llf, float(belief.ess)
