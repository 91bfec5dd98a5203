"""The arguments of `fit`, checked, and in the form in which a refit repeats them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystem._arrays import Array, as_count
from pystem.errors import InputError

Start = Array | Mapping[str, float]
"""A whole parameter vector, or some values by name; the others then come from the data."""


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`. `keywords` are those that only some methods take."""

    method: str = "em"
    maxiter: int = 500
    tol: float = 1e-6
    progress: bool | None = None
    callback: Callable[[Array], Any] | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        as_count(self.maxiter, "maxiter", least=0)
        if not (isinstance(self.tol, int | float | np.number) and self.tol >= 0):
            raise InputError(f"tol must be a number, 0 or more; got {self.tol!r}.")

    @property
    def settings(self) -> dict[str, Any]:
        """The options that decide the estimates, as statsmodels' `mle_settings`."""
        return {"optimizer": self.method, "maxiter": self.maxiter, "tol": self.tol, **self.keywords}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], method: str) -> "FitOptions":
        """The options of a silent fit with these `settings`. `method` serves if they name none."""
        rest = dict(settings)
        common = {name: rest.pop(name) for name in ("maxiter", "tol") if name in rest}
        return cls(rest.pop("optimizer", method), **common, progress=False, keywords=rest)
