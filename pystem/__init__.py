"""Dynamic spatio-temporal models for monitoring data.

The public interface is the names in `__all__`, `pystem.compat`, and the attributes without an
underscore of the objects that they give. Every other module is internal, and may change.
"""

import warnings
from importlib import import_module
from types import ModuleType
from typing import Any

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name in ("compat", "datasets", "errors", "parts"):
        return _load(name)
    if name == "__all__" or not name.startswith("_"):
        public = _load("_public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'pystem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__getattr__("__all__"), "__version__"])


def _load(name: str) -> ModuleType:
    """statsmodels puts its own warning filters first, which now would be ahead of the user's."""
    users = list(warnings.filters)
    module = import_module(f"pystem.{name}")
    warnings.filters[:] = users + [each for each in warnings.filters if each not in users]
    return module
