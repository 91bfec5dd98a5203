"""The description of a state-space model that is nonlinear, or whose data are counts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_floats, as_generator
from pystem.algorithms.nonlinear.counts import Density, Overdispersed
from pystem.algorithms.nonlinear.parts import NonlinearSystem, Reading, whitened
from pystem.data.inputs import in_order, own_copies
from pystem.errors import InputError
from pystem.families.counts import as_family
from pystem.models.nonlinear import arguments as parts
from pystem.models.nonlinear.fitted import Calendar, fitted_arguments
from pystem.models.nonlinear.tables import aligned, check_times
from pystem.specifications.arguments import given_sizes

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults

M = TypeVar("M", bound="NonlinearModel")


class NonlinearModel:
    """A model for `ExtendedKalmanFilter`, `EnsembleKalmanFilter` and `ParticleFilter`.

    ::

        y_t = f(y_{t-1}, t) + η_t           η_t ~ N(0, state_cov)
        x_t = offset + h(y_t, t)
        z_t ~ N(x_t, obs_cov),  Poisson(exposure exp(x_t))  or  Binomial(trials, expit(x_t))

    t is 0 for the first observation. The state has length p, and an observation length n.

    Parameters
    ----------
    transition, observation : function or matrix
        f and h: a function of ``(state, time)``; or a number, diagonal entries, a matrix (dense,
        sparse or a LinearOperator) or one dense matrix for each time. By default h is the identity.
    state_cov, obs_cov
        A variance, variances, a matrix, one of these for each time, a `CovarianceRoot`, or a
        function of ``(time)`` that returns one. Only Gaussian data have an `obs_cov`.
    initial_mean, initial_cov : (p,), and as `state_cov`
        The state one step before the first observation. A Series names the states.
    family : {"gaussian", "poisson", "binomial"}
    nugget_var : float, or a function of ``(time)``
        For overdispersed counts: the variance of an independent normal term in each x.
    offset, exposure, trials : number, (n,) or (T, n)
        They can also be given with the data.
    transition_jacobian, observation_jacobian : function, optional
        Of ``(state, time)``, giving (p, p) and (n, p). By default they are numerical.
    params : dict, optional
        Numbers that are passed by keyword to each function that names them.
        `ExtendedKalmanFilter.fit` estimates them.
    vectorized : bool
        Whether f and h take many states at once, one in each row. That is much faster for
        ensembles and particles.
    sites : sequence, optional
        Names of the n observations. Data and matrices that are pandas objects are aligned by
        these, and by the names of the states.
    """

    def __init__(
        self,
        *,
        transition: Any,
        state_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        observation: Any = None,
        obs_cov: Any = None,
        family: str = "gaussian",
        nugget_var: Any = None,
        offset: Any = 0.0,
        exposure: Any = None,
        trials: Any = None,
        transition_jacobian: Any = None,
        observation_jacobian: Any = None,
        params: Mapping[str, float] | None = None,
        vectorized: bool = False,
        sites: Any = None,
    ) -> None:
        self._arguments = own_copies({k: v for k, v in locals().items() if k != "self"})
        self._calendar: Calendar | None = None
        self._family, self._params = as_family(family), _checked_params(params, self._arguments)
        mean = np.atleast_1d(as_floats(initial_mean, "initial_mean"))
        if mean.ndim != 1 or not len(mean):
            raise InputError(f"initial_mean must be a vector; got shape {mean.shape}.")
        self._state_names = initial_mean.index if isinstance(initial_mean, pd.Series) else None
        self._sites = None if sites is None else pd.Index(sites)
        transition, state_cov, initial_cov = (
            in_order(matrix, self._state_names, self._state_names)
            for matrix in (transition, state_cov, initial_cov)
        )
        observation = in_order(observation, self._sites, self._state_names)
        obs_cov = in_order(obs_cov, self._sites, self._sites)
        shared = (mean, self._params, vectorized)
        dynamics, order = parts.as_map("transition", transition, transition_jacobian, *shared)
        sensors, self._size = parts.as_map(
            "observation", observation, observation_jacobian, *shared
        )
        if order != len(mean):
            raise InputError(f"transition gives {order} states, but initial_mean has {len(mean)}.")
        self._system = NonlinearSystem(
            dynamics,
            sensors,
            parts.as_covariances("state_cov", state_cov, order, self._params),
            mean,
            parts.as_covariance("initial_cov", initial_cov, order),
        )
        if (obs_cov is None) == (self._family.name == "gaussian"):
            raise InputError(
                'obs_cov is required with family="gaussian", and has no place with counts. For '
                "overdispersed counts, use nugget_var."
            )
        if nugget_var is not None and obs_cov is not None:
            raise InputError("nugget_var is for counts. With Gaussian data, add it to obs_cov.")
        if np.ndim(nugget_var):
            raise InputError(f"nugget_var must be one number; got shape {np.shape(nugget_var)}.")
        nugget_var = 0.0 if nugget_var is None else nugget_var
        self._nugget = parts.as_covariances("nugget_var", nugget_var, 1, self._params)
        self._obs_cov = (
            None
            if obs_cov is None
            else parts.as_covariances("obs_cov", obs_cov, self._size, self._params)
        )
        if self._sites is not None and not len(self._sites) == len(set(self._sites)) == self._size:
            raise InputError(f"sites must hold {self._size} different names; got {len(sites)}.")
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        self._cells = {
            "offset": parts.Timed("offset", np.zeros(self._size)),
            "size": parts.Timed("size", np.ones(self._size)),
        } | self._given_cells(given, self._sites)

    @classmethod
    def from_results(
        cls, results: "PanelResults[Any]", *, anchor: str = "start", **changes: Any
    ) -> Self:
        """The state-space form of a fitted model, such as a `DSTM`, with some parts replaced.

        Parameters
        ----------
        anchor : {"start", "end"}
            Whether time 0 is the first time of the fit's data, or the one after the last. For
            the latter, the initial state is given all those data, and what varied in time must be
            given anew.
        **changes
            Arguments of the class. A new `observation` acts on the fit's state (with a basis, on
            its coefficients), and drops the fit's offset, sites, family and `obs_cov`.
        """
        return _rebuilt(cls, *fitted_arguments(results, anchor, changes))

    @property
    def params(self) -> pd.Series:
        """The values that are passed to the functions."""
        return pd.Series(self._params, dtype=float)

    def replace(self, **changes: Any) -> Self:
        """This model with some arguments changed."""
        calendar = self._calendar and self._calendar.without(changes)
        return _rebuilt(type(self), self._arguments | changes, calendar)

    def simulate(self, steps: int, *, rng: Seed = None) -> tuple[Array, Array]:
        """Draw the states, (steps, p), and the observations, (steps, n)."""
        rng, system = as_generator(rng), self._system
        state = system.initial_draws(1, rng)
        states = np.empty((as_count(steps, "steps", 1), state.size))
        data = np.empty((steps, self._size))
        for t in range(steps):
            states[t] = state = system.advanced(state, t) + system.state_cov(t).draw(1, rng)
            signal = system.observation.apply(state, t)[0] + self._cells["offset"](t)
            if self._obs_cov is None:
                signal += np.sqrt(self._nugget(t).values) * rng.standard_normal(self._size)
                data[t] = self._family.draw(signal, self._cells["size"](t), rng)
            else:
                data[t] = signal + self._obs_cov(t).draw(1, rng)[0]
        return states, data

    def _check_times(self, endog: Any, first: int, given: Mapping[str, Any]) -> None:
        """Refuse a table whose rows are not the times from `first` on, as far as labels tell."""
        check_times(endog, given)
        if self._calendar is None or not isinstance(endog, pd.DataFrame | pd.Series):
            return
        if not endog.index.equals(pd.RangeIndex(len(endog))):
            replaced = [name for name, value in given.items() if value is not None]
            self._calendar.without(replaced).check(endog.index, first)

    def _sites_of(self, endog: Any, earlier: pd.Index | None = None) -> pd.Index | None:
        """The names by which tables are aligned: the model's, or else those first seen."""
        named = (self._sites, earlier, endog.columns if isinstance(endog, pd.DataFrame) else None)
        return next((sites for sites in named if sites is not None), None)

    def _readings(
        self, endog: Any, first: int, given: Mapping[str, Any], sites: pd.Index | None
    ) -> list[Reading]:
        """The data, (T, n), of the times from `first` on. `given` may hold offsets and sizes."""
        values = as_floats(aligned(endog, sites, "endog"), "endog", allow_nan=True)
        values = values[:, None] if values.ndim == 1 and self._size == 1 else values
        if values.ndim != 2 or values.shape[1] != self._size or not len(values):
            raise InputError(
                f"endog must hold {self._size} values at each time, with NaN for those that are "
                f"missing; got shape {values.shape}."
            )
        cells = self._given_cells(given, sites)
        for timed in cells.values():
            if timed.varies and len(timed.values) != len(values):
                raise InputError(
                    f"{timed.name} has {len(timed.values)} rows for {len(values)} times."
                )

        def at(key: str, row: int) -> Any:
            return cells[key](row) if key in cells else self._cells[key](first + row)

        rows = range(len(values))
        # A blank time, such as a forecast's, needs no size.
        blank = np.asarray(np.isnan(values).all(axis=1))
        sizes = np.array([values[r] if blank[r] else at("size", r) for r in rows])
        if self._obs_cov is None:
            self._family.check(values, sizes)
        return [self._reading(first + r, values[r], sizes[r], at("offset", r)) for r in rows]

    def _reading(self, time: int, values: Array, sizes: Array, offset: Array) -> Reading:
        sites = np.flatnonzero(~np.isnan(values) & (sizes > 0))
        if np.isnan(offset[sites]).any():
            site = sites[np.isnan(offset[sites])][0]
            raise InputError(
                f"offset is NaN at time {time}, position {site}, where there is an observation. "
                "Give the offset there, or mark the observation as missing."
            )
        values, factor = values[sites], None
        if self._obs_cov is not None and len(sites):
            try:
                factor = self._obs_cov(time).factor(sites)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"obs_cov is singular at time {time}. For nearly exact measurements, give a "
                    "small variance."
                ) from None
            values = whitened(factor, values)
        return Reading(time, sites, values, sizes[sites], offset, self._density(time), factor)

    def _given_cells(
        self, given: Mapping[str, Any], sites: pd.Index | None
    ) -> dict[str, parts.Timed]:
        values = given_sizes(self._family, **{k: v for k, v in given.items() if k != "offset"})
        if given.get("offset") is not None:
            values["offset"] = given["offset"]
        return {
            "offset" if name == "offset" else "size": parts.as_cells(
                name, aligned(value, sites, name), self._size
            )
            for name, value in values.items()
        }

    def _density(self, time: int) -> Density:
        variance = self._nugget(time).values[0]
        return Overdispersed(self._family, variance) if variance > 0 else self._family

    def __repr__(self) -> str:
        states = len(self._system.initial_mean)
        return f"<NonlinearModel: {states:,} states, {self._size:,} {self._family.name} values>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self._arguments, self._calendar)


def _rebuilt(cls: type[M], arguments: dict[str, Any], calendar: Calendar | None) -> M:
    model = cls(**arguments)
    model._calendar = calendar
    return model


def _checked_params(params: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
    if params is not None and not isinstance(params, Mapping | pd.Series):
        raise InputError(f"params must be a dict of numbers by name; got {params!r}.")
    checked = {}
    for name, value in dict({} if params is None else params).items():
        if (number := as_floats(value, f"params[{name!r}]")).ndim:
            raise InputError(f"params[{name!r}] must be one number; got shape {number.shape}.")
        checked[name] = float(number)
    used = {name for value in arguments.values() for name in parts.taken_by(value, checked)}
    if unused := [name for name in checked if name not in used]:
        raise InputError(f"No function of the model has an argument named {unused}, from params.")
    return checked
