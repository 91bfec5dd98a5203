"""Writing a file so that it holds either all of the new content or what it held before."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from pystem.errors import InputError, WriteDeniedError, WriteError


@contextmanager
def replacing(
    path: Path, *failures: type[Exception], outdated: Iterable[str] = ()
) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` once it is complete and on the disk.

    The draft has the same name, since writers choose the format by it. A link still leads to the
    file afterwards, and the file keeps its permissions. Files written beside the draft, as the
    parts of a Shapefile are, go with it, and those named in `outdated` are removed.

    An OSError, or one of the `failures` by which a library reports the same, becomes WriteError.
    """
    target = path.resolve()
    if not target.parent.is_dir():
        raise InputError(f"The folder '{target.parent}' does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"'{path}' is a folder or a device. Give the name of a file.")
    reported: tuple[type[Exception], ...] = (OSError, *failures)
    try:
        if target.exists() and not os.access(target, os.W_OK):  # A rename would not ask.
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".pystem-") as folder:
            draft = Path(folder, path.name)
            yield draft
            moves = {part: target.with_name(part.name) for part in Path(folder).iterdir()}
            moves[draft] = target
            for part, place in moves.items():
                with part.open("rb+") as file:
                    os.fsync(file.fileno())
                if place.exists():
                    shutil.copymode(place, part)
            for name in outdated:
                target.with_name(name).unlink(missing_ok=True)
            for part, place in moves.items():
                part.replace(place)
    except reported as error:
        kind = WriteDeniedError if isinstance(error, PermissionError) else WriteError
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise kind(getattr(error, "errno", None), reason, os.fspath(path)) from error


@contextmanager
def exclusively(path: str | os.PathLike[str], what: str) -> Iterator[None]:
    """Keep other runs from `path`, by a lock beside it that ends with the process in any case."""
    target = Path(path).expanduser().resolve()

    def remove_marker() -> None:
        with suppress(OSError):
            os.remove(marker)

    with ExitStack() as held:
        try:
            if target.parent.is_dir():  # Else the first write reports it. filelock would create it.
                held.enter_context(filelock.FileLock(marker := f"{target}.lock").acquire(timeout=0))
                held.callback(remove_marker)
        except filelock.Timeout:
            raise InputError(
                f"The {what} '{os.fspath(path)}' is in use by another run. Wait for that to end, "
                "or give another file name."
            ) from None
        except (OSError, NotImplementedError):  # A read-only folder, or a system without locks.
            pass
        yield
