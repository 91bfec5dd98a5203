"""How statsmodels' parameter vector is read: by name, with fixed entries, or untransformed."""

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from difflib import get_close_matches
from typing import Any, Generic

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

from pystem._arrays import Array, as_floats
from pystem.errors import InputError
from pystem.parameters.coordinates import Coordinates
from pystem.parameters.layout import Layout, P


class LaidOutModel(MLEModel, Generic[P]):
    """An `MLEModel` whose parameter vector is described by a `Layout`."""

    _layout: Layout[P]

    def handle_params(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Array:
        """The whole, checked parameter vector, from a vector, a dict or a parameter dataclass.

        Inside `fix_params`, a vector may leave out the fixed entries.
        """
        names = self._layout.names
        if is_dataclass(params):
            params = self._flatten_checked(params)
        elif isinstance(params, Mapping) or _is_named(params, names):
            params = self._named(self._with_fixed(np.full(len(names), np.nan)), dict(params))
            if np.isnan(params).any():
                absent = [name for name, v in zip(names, params, strict=True) if np.isnan(v)]
                raise InputError(f"params lacks {absent}.")
        values = np.atleast_1d(as_floats(params, "params"))
        given = self._given_mask(values, includes_fixed)
        if values.shape != (given.sum(),):
            raise InputError(
                f"params must hold {given.sum()} values, in the order of param_names; "
                f"got shape {values.shape}."
            )
        full = self._with_fixed(np.zeros(len(names)))
        if transformed:
            full[given] = values
        else:
            full = Coordinates(self._layout, full, given).to_params(values)
        return self._valid(full if includes_fixed else self._with_fixed(full))

    def transform_params(self, unconstrained: Any) -> Array:
        """The parameters at unbounded coordinates."""
        return self._all_coordinates().to_params(as_floats(unconstrained, "unconstrained"))

    def untransform_params(self, constrained: Any) -> Array:
        """The unbounded coordinates of the parameters."""
        return self._all_coordinates().to_x(self._valid(as_floats(constrained, "constrained")))

    def transform_jacobian(self, unconstrained: Any, approx_centered: bool = False) -> Array:
        """The exact derivative of `transform_params`."""
        coordinates, x = self._all_coordinates(), as_floats(unconstrained, "unconstrained")
        return np.array([coordinates.pull_back(x, row) for row in np.eye(len(x))])

    def _validate_can_fix_params(self, param_names: Any) -> None:
        for name in set(param_names) - set(self._layout.names):
            near = get_close_matches(str(name), self._layout.names, n=8, cutoff=0.4)
            raise InputError(
                f"There is no parameter {name!r}. "
                + (f"Similar ones are {near}." if near else "See the model's param_names.")
            )

    def _read(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **unused: Any
    ) -> Array:
        """`handle_params`, passing over statsmodels' options for numerical derivatives."""
        return self.handle_params(params, transformed, includes_fixed)

    def _in_given_terms(
        self,
        gradient: Callable[[Array], Array],
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        **unused: Any,
    ) -> Array:
        """A gradient in the whole vector (last axis), restated for the values that were passed."""
        full = self.handle_params(params, transformed, includes_fixed)
        given, slopes = self._given_mask(params, includes_fixed), gradient(full)
        if transformed:
            return slopes[..., given]
        coordinates, x = Coordinates(self._layout, full, given), as_floats(params, "params")
        return np.apply_along_axis(lambda row: coordinates.pull_back(x, row), -1, slopes)

    def _fixed(self) -> dict[str, float]:
        """The values that `fix_params` holds at present."""
        return dict(self._fixed_params) if self._has_fixed_params else {}

    def _free_mask(self) -> Array:
        fixed = self._fixed()
        return np.array([name not in fixed for name in self._layout.names], dtype=bool)

    def _given_mask(self, params: Any, includes_fixed: bool) -> Array:
        free = self._free_mask()
        whole = includes_fixed or is_dataclass(params) or len(params) == len(free)
        return np.ones(len(free), bool) if whole else free

    def _with_fixed(self, params: Array) -> Array:
        return self._named(params, self._fixed())

    def _named(self, params: Array, values: Mapping[str, Any]) -> Array:
        """A copy of `params` with some entries set by name."""
        self._validate_can_fix_params(values)
        params = params.copy()
        for name, value in values.items():
            number = as_floats(value, name)
            if number.size != 1:
                raise InputError(f"{name} must be one number; got shape {number.shape}.")
            params[self._layout.names.index(name)] = number.item()
        return params

    def _valid(self, params: Array) -> Array:
        if violation := self._layout.violation(params):
            raise InputError(f"Invalid parameters: {violation}.")
        return params

    def _flatten_checked(self, parameters: Any) -> Array:
        """Flatten a dataclass, refusing one that the vector cannot carry whole."""
        template = self._layout.template
        if not isinstance(parameters, type(template)):
            raise InputError(f"params must be a {type(template).__name__}, not {parameters!r}.")
        for name, value in vars(parameters).items():
            if np.shape(value) != (shape := np.shape(getattr(template, name))):
                raise InputError(f"{name} must have shape {shape}; got {np.shape(value)}.")
        params = self._layout.flatten(parameters)
        for name, value in vars(self._layout.unflatten(params)).items():
            if value is not None and not np.allclose(value, getattr(parameters, name), 1e-9, 0):
                raise InputError(
                    f"The given {name} does not have the structure or the fixed value that this "
                    f"model was built with. Change the model's {name} argument."
                )
        return params

    def _all_coordinates(self) -> Coordinates:
        count = len(self._layout.names)
        return Coordinates(self._layout, np.zeros(count), np.ones(count, bool))


def _is_named(params: Any, names: list[str]) -> bool:
    return isinstance(params, pd.Series) and bool(params.index.isin(names).all())
