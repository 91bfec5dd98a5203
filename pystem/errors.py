"""The errors and warnings that pystem raises, and the guards that every layer shares."""

import importlib
import inspect
import warnings
from types import FrameType, ModuleType

__all__ = [
    "InputError",
    "MissingExtraError",
    "NotApplicableError",
    "PystemError",
    "PystemWarning",
    "TooLargeError",
]

# Bytes too few to be worth asking the operating system for its limits.
_TRIFLE = 2**23


class PystemError(Exception):
    """Base of every error that pystem raises on purpose."""


class InputError(PystemError, ValueError):
    """Data or options that cannot be used. The message gives the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """A problem that would not fit in the memory that this process can have."""


class WriteError(OSError, InputError):
    """A file that could not be written. What it held before is untouched."""

    def __str__(self) -> str:
        return f"{self.filename} cannot be written: {self.strerror}. Nothing in it was changed."


class WriteDeniedError(WriteError, PermissionError):
    """A file that this user may not write."""


class MissingExtraError(PystemError, ImportError):
    """An optional dependency is not installed."""


class NotApplicableError(PystemError, NotImplementedError):
    """A method, often inherited from statsmodels, that has no meaning for this model."""


class PystemWarning(UserWarning):
    """A result that is returned, but deserves a second look."""


def users_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside pystem, and its `stacklevel` for this function's caller."""
    frame, level = inspect.currentframe(), 0
    ours = ("pystem", "contextlib")  # The second runs our context managers.
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning] = PystemWarning) -> None:
    """Warn at the user's own line. Python shows a warning only once for each line."""
    warnings.warn(message, category, stacklevel=users_frame()[1])


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module.partition('.')[0]!r}. "
            f'In the pystem checkout, run: pip install ".[{extra}]"'
        ) from error


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that holds more doubles than fit in memory."""
    if (needed := 8 * floats) <= _TRIFLE:
        return
    from pystem._memory import available_memory

    if needed > (available := available_memory()):
        raise TooLargeError(
            f"{what} needs about {_size(needed)} of memory, and {_size(available)} is available. "
            f"{remedy}"
        )


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.0f} MB"
