"""The description of a state-space model that is nonlinear, or whose data are counts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_floats, as_generator
from pystem.algorithms.nonlinear.system import NonlinearSystem
from pystem.data.inputs import in_order, own_copies
from pystem.errors import InputError
from pystem.families.catalogue import as_family
from pystem.models.nonlinear.arguments import Timed, as_covariance, as_covariances, as_map, taken_by
from pystem.models.nonlinear.fitted import fitted_arguments
from pystem.models.nonlinear.form import FittedTimes, NonlinearForm

if TYPE_CHECKING:
    from pystem.models.results import PanelResults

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
        kind, self._params = as_family(family), _checked_params(params, self._arguments)
        mean = np.atleast_1d(as_floats(initial_mean, "initial_mean"))
        if mean.ndim != 1 or not len(mean):
            raise InputError(f"initial_mean must be a vector; got shape {mean.shape}.")
        names = initial_mean.index if isinstance(initial_mean, pd.Series) else None
        labels = None if sites is None else pd.Index(sites)
        transition, state_cov, initial_cov = (
            in_order(matrix, names, names) for matrix in (transition, state_cov, initial_cov)
        )
        observation = in_order(observation, labels, names)
        obs_cov = in_order(obs_cov, labels, labels)
        shared = (mean, self._params, vectorized)
        dynamics, order = as_map("transition", transition, transition_jacobian, *shared)
        sensors, size = as_map("observation", observation, observation_jacobian, *shared)
        if order != len(mean):
            raise InputError(f"transition gives {order} states, but initial_mean has {len(mean)}.")
        system = NonlinearSystem(
            dynamics,
            sensors,
            as_covariances("state_cov", state_cov, order, self._params),
            mean,
            as_covariance("initial_cov", initial_cov, order),
        )
        if (obs_cov is None) == kind.quadratic:
            raise InputError(
                'obs_cov is required with family="gaussian", and has no place with counts. For '
                "overdispersed counts, use nugget_var."
            )
        if nugget_var is not None and obs_cov is not None:
            raise InputError("nugget_var is for counts. With Gaussian data, add it to obs_cov.")
        if np.ndim(nugget_var):
            raise InputError(f"nugget_var must be one number; got shape {np.shape(nugget_var)}.")
        nugget_var = 0.0 if nugget_var is None else nugget_var
        nugget = as_covariances("nugget_var", nugget_var, 1, self._params)
        errors = None if obs_cov is None else as_covariances("obs_cov", obs_cov, size, self._params)
        if labels is not None and not len(labels) == len(set(labels)) == size:
            raise InputError(f"sites must hold {size} different names; got {len(sites)}.")
        given = {"offset": offset, "exposure": exposure, "trials": trials}
        cells = {"offset": Timed("offset", np.zeros(size)), "size": Timed("size", np.ones(size))}
        # What the filters work on.
        self.__form__ = NonlinearForm(system, size, kind, errors, nugget, names, labels, cells)
        cells |= self.__form__.given_cells(given, labels)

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
        calendar = self.__form__.calendar and self.__form__.calendar.without(changes)
        return _rebuilt(type(self), self._arguments | changes, calendar)

    def simulate(self, steps: int, *, rng: Seed = None) -> tuple[Array, Array]:
        """Draw the states, (steps, p), and the observations, (steps, n)."""
        return self.__form__.simulate(as_count(steps, "steps", 1), as_generator(rng))

    def __repr__(self) -> str:
        form = self.__form__
        states = len(form.system.initial_mean)
        return f"<NonlinearModel: {states:,} states, {form.size:,} {form.family.name} values>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self._arguments, self.__form__.calendar)


def _rebuilt(cls: type[M], arguments: dict[str, Any], calendar: FittedTimes | None) -> M:
    model = cls(**arguments)
    model.__form__.calendar = calendar
    return model


def _checked_params(params: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
    if params is not None and not isinstance(params, Mapping | pd.Series):
        raise InputError(f"params must be a dict of numbers by name; got {params!r}.")
    checked = {}
    for name, value in dict({} if params is None else params).items():
        if (number := as_floats(value, f"params[{name!r}]")).ndim:
            raise InputError(f"params[{name!r}] must be one number; got shape {number.shape}.")
        checked[name] = float(number)
    used = {name for value in arguments.values() for name in taken_by(value, checked)}
    if unused := [name for name in checked if name not in used]:
        raise InputError(f"No function of the model has an argument named {unused}, from params.")
    return checked
