"""The scale on which predictions are reported, and their distribution on it."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pystem._arrays import Array
from pystem.data.boxcox_panel import BoxCoxPanel
from pystem.data.panel import Panel
from pystem.data.requests import Request
from pystem.data.sizes import sizes_at
from pystem.errors import InputError, warn
from pystem.families.base import IDENTITY, Family
from pystem.families.boxcox import InverseBoxCox, OtherPower
from pystem.families.predictive import observation
from pystem.families.transforms import (
    Composed,
    Exponential,
    Predictive,
    Square,
    Transform,
    Transformed,
    Unchanged,
    cross_covariances,
)

_INVERSES = {"exp": Exponential(), "expm1": Exponential(1.0), "square": Square()}
_SCALES = ("fitted", "original", *_INVERSES)
# For each logarithm, what it adds to its argument, and its base.
_LOGARITHMS = {np.log: (0, np.e), np.log1p: (1, np.e), np.log2: (0, 2), np.log10: (0, 10)}
_QUOTED = re.compile(r"`[^`]*`|\bQ\(\s*(?:'[^']*'|\"[^\"]*\")\s*\)")


@dataclass(frozen=True)
class Scale:
    """Turns the engine's normal predictions into what the user asked for.

    Attributes
    ----------
    name
        What is reported, for the labels of tables and maps.
    kind
        The kind of prediction to ask of the engine.
    family, link_nugget
        If a family's observations are reported: the family, and the variance that each adds.
    outliers
        Whether draws of Student's t keep its tails, whose exponential has no mean.
    """

    name: str
    kind: str
    transform: Transform
    family: Family | None = None
    link_nugget: float = 0.0
    outliers: bool = True

    @classmethod
    def of(
        cls, panel: Panel, family: Family | None, link_nugget: float | None, scale: Any, kind: Any
    ) -> "Scale":
        """From the arguments `scale` and `kind`, and a `Specification`'s family and nugget."""
        if not isinstance(kind, str) or kind not in ("signal", "observation"):
            raise InputError(f'kind must be "signal" or "observation"; got {kind!r}.')
        if not isinstance(scale, str) or scale not in _SCALES:
            known = ", ".join(map(repr, _SCALES))
            raise InputError(f"scale must be one of {known}; got {scale!r}.")
        name = panel.response_name
        transform: Transform = Unchanged()
        if family is not None and family.link != IDENTITY:
            if scale in _INVERSES:
                what = "counts" if family.discrete else f"{family.name} data"
                raise InputError(f'scale={scale!r} does not apply to {what}. Use scale="original".')
            link = family.link
            if kind == "signal" and scale == "fitted":
                return cls(f"{link.name} {link.quantity} of {name}", kind, transform)
            if scale == "original":
                name, transform = _original_under_link(panel)
            if kind == "signal" and transform != Unchanged():
                return cls(name, kind, Composed(link.inverse, transform))
            if kind == "signal":
                return cls(f"{link.quantity} of {name}", kind, link.inverse)
        elif scale in _INVERSES:
            _refuse_other_inverse(panel, scale)
            name, transform = f"{scale}({name})", _INVERSES[scale]
        elif scale == "original":
            name, transform = _original_of(panel)
        if family is not None and kind == "signal" and scale != "fitted":
            transform = family.averaged(transform)
        if family is None or kind == "signal":
            return cls(name, kind, transform)
        asked = kind if link_nugget is None else "signal"
        return cls(name, asked, transform, family, link_nugget or 0.0)

    @property
    def response_transform(self) -> Transform:
        """Under a link, the part of `transform` that undoes the formula's response."""
        if isinstance(self.transform, Composed):
            return self.transform.outer
        return Unchanged() if self.family is None else self.transform

    def from_power(self, panel: Panel, power: float) -> "Scale":
        """This scale of a fit to `boxcox(y)`, for the moments of a fit that has another power."""
        whole = _original_of(panel)[1]
        if not isinstance(whole, InverseBoxCox) or power == whole.power:
            return self
        own = replace(whole, power=power)
        return replace(self, transform=own if self.transform == whole else OtherPower(own, whole))

    def distribution(self, mean: Array, variance: Array, sizes: Array | float = 1.0) -> Predictive:
        """From the engine's moments. `sizes` are the exposures or trials of a family."""
        spread = np.sqrt(np.maximum(variance, 0.0) + self.link_nugget)
        if self.family is None:
            return Transformed(mean, spread, self.transform)
        return observation(self.family, mean, spread, sizes, self.transform)

    def covariances(self, mean: Array, covs: Array, sizes: Array) -> Array:
        """On this scale, from the engine's means, (T, n), and covariances, (T, n, n)."""
        if self.family is None and self.transform == Unchanged():
            return covs
        transform = self.transform
        if self.family is not None and self.family.link != IDENTITY:
            transform = Composed(self.family.link.inverse, transform)
        elif self.family is not None:
            transform = self.family.averaged(transform)
        result = cross_covariances(transform, mean, covs) * sizes[:, :, None] * sizes[:, None, :]
        own = np.arange(mean.shape[1])
        result[:, own, own] = self.distribution(mean, covs[:, own, own], sizes).variance
        return np.asarray(result)

    def draw(self, values: Array, sizes: Array | float, rng: np.random.Generator) -> Array:
        """The engine's simulated values on this scale."""
        if self.family is None:
            return self.transform.original(values)
        link = values + np.sqrt(self.link_nugget) * rng.standard_normal(values.shape)
        if self.trims_outliers and not self.outliers:
            spread = self.family.focus(link, np.broadcast_to(sizes, link.shape))[1]
            return self.transform.original(link + spread * rng.standard_normal(link.shape))
        return self.transform.original(self.family.draw(link, sizes, rng))

    @property
    def trims_outliers(self) -> bool:
        """Whether observations have a mean on this scale only without Student's tails."""
        heavy = self.family is not None and not self.family.log_concave
        return heavy and self.transform != Unchanged()

    def data(self, panel: Panel) -> Array:
        """The panel's responses on this scale, (T, n)."""
        if self.transform == Unchanged():
            return panel.endog
        values = self.transform.original(panel.endog)
        # Undoing a logarithm can move a reading of exactly 50 to the wrong side of a limit of 50.
        with np.errstate(all="ignore"):
            unit = 10.0 ** (12 - np.floor(np.log10(np.maximum(np.abs(values), 1e-10))))
            return np.where(unit >= 1, np.round(values * unit) / unit, values)

    def check_reach(self, limit: float | None, panel: Panel) -> None:
        """Warn of a limit that seems meant for the original scale."""
        if limit is not None and self.family is None and self.transform == Unchanged():
            check_reach(limit, panel.endog, self.name)

    def requested_sizes(self, request: Request, panel: Panel) -> Array:
        """The exposure or trials behind each prediction of a count; otherwise 1."""
        if self.family is None or not self.family.size_name:
            return np.broadcast_to(1.0, request.size)
        sizes = sizes_at(request, panel, self.family.size_name)
        self.family.check(np.full(len(sizes), float(not self.family.discrete)), sizes, "newdata")
        return sizes

    def site_sizes(self, panel: Panel) -> Array:
        """The exposure or trials of each cell, (T, n); 1 where the model has none."""
        sizes = panel.extras.get(self.family.size_name, 1.0) if self.family else 1.0
        return np.broadcast_to(sizes, panel.endog.shape)


def check_reach(limit: float, values: Array, name: str) -> None:
    """Warn of a limit far above all `values`, as one in µg/m³ is above their logarithms."""
    known = values[~np.isnan(values)]
    if known.size and 0 < 3 * np.ptp(known) < limit - known.max():
        warn(
            f"The limit {limit:g} is far above {name}, which reaches {known.max():.3g}. If the "
            'limit is on another scale, pass scale="original", or an inverse such as "exp".'
        )


def _refuse_other_inverse(panel: Panel, scale: str) -> None:
    own: Transform = Unchanged()
    with suppress(InputError):
        own = _original_of(panel)[1]
    if not isinstance(own, Unchanged | type(_INVERSES[scale])):
        raise InputError(
            f'scale={scale!r} does not undo {panel.response_name}. Use scale="original".'
        )


def _original_of(panel: Panel) -> tuple[str, Transform]:
    """The column behind the formula's response, and the way back to it."""
    design, text = panel.design, panel.response_name
    if design is not None and isinstance(panel, BoxCoxPanel):
        return design.response_variables[0], InverseBoxCox(panel.power, panel.shift, panel.largest)
    if design is None or text in design.response_variables:
        return text, Unchanged()
    if len(design.response_variables) == 1:
        column = design.response_variables[0]
        names = {**TRANSFORMS, **design.context, column: _Column, "_quoted": _Column}
        try:
            return column, _undoing(
                ast.parse(_QUOTED.sub("_quoted", text), mode="eval").body, names
            )
        except (SyntaxError, KeyError, AttributeError, TypeError):
            pass
    raise InputError(
        f'scale="original" cannot undo the response {text!r}. It knows boxcox, np.log, np.log1p, '
        "np.log2, np.log10 and np.sqrt, of a column plus any constant. To undo only an outer "
        f"function, give its inverse as the scale: {', '.join(map(repr, _INVERSES))}."
    )


def _original_under_link(panel: Panel) -> tuple[str, Transform]:
    """`_original_of` where "original" also undoes a link, and so has a meaning for any response."""
    try:
        return _original_of(panel)
    except InputError:
        if panel.design is not None and len(panel.design.response_variables) == 1:
            warn(
                f'scale="original" undoes the link, but cannot undo {panel.response_name}, so the '
                "predictions are of that. If that is what you want, compute it as a column."
            )
        return panel.response_name, Unchanged()


class _Column:
    """Stands for the response's column among the names that a formula can see."""


def _undoing(node: ast.expr, names: Mapping[str, Any]) -> Transform:
    """The inverse of an expression; KeyError or TypeError if it is not one that we know."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _undoing(inner, names)
        case ast.BinOp(left=inner, op=ast.Pow(), right=ast.Constant(value=0.5)):
            return Square(_shift(inner, names))
        case ast.Call(func=called, args=[inner], keywords=[]):
            if (function := _value(called, names)) is np.sqrt:
                return Square(_shift(inner, names))
            added, base = _LOGARITHMS[function]
            return Exponential(added + _shift(inner, names), float(np.log(base)))
    if _value(node, names) is not _Column:
        raise TypeError
    return Unchanged()


def _shift(node: ast.expr, names: Mapping[str, Any]) -> float:
    """The constant that an expression adds to the column."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        left, right = _value(node.left, names), _value(node.right, names)
        if left is _Column and isinstance(right, Real):
            return float(right) if isinstance(node.op, ast.Add) else -float(right)
        if right is _Column and isinstance(left, Real) and isinstance(node.op, ast.Add):
            return float(left)
    elif _value(node, names) is _Column:
        return 0.0
    raise TypeError


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """What a number or a dotted name stands for. Nothing is called."""
    match node:
        case ast.Constant(value=value):
            return value
        case ast.Name(id=name):
            return names[name]
        case ast.Attribute(value=owner, attr=name):
            return getattr(_value(owner, names), name)
    raise TypeError
