"""Writing a file so that it holds either all of the new content or what it held before."""

import errno
import itertools
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import filelock

from pystem.errors import InputError, WriteDeniedError, WriteError

# The files whose lock this process holds.
_LOCKED: set[Path] = set()
_SECONDS_FOR_A_WRITE = 10


@contextmanager
def replacing(
    path: Path, *failures: type[Exception], outdated: Iterable[str] = ()
) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` once it is complete and on the disk.

    The draft has the same name, since writers choose the format by it. A link still leads to the
    file afterwards, and the file keeps its permissions and its group. Files written beside the
    draft, as the parts of a Shapefile are, go with it: all of them or none. Files that match a
    pattern in `outdated`, such as "{stem}.prj" or "{name}.ovr", are removed.

    An OSError, or one of the `failures` by which a library reports the same, becomes WriteError.
    """
    target = path.resolve()
    if not target.parent.is_dir():
        raise InputError(f"The folder '{target.parent}' does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"'{path}' is a folder or a device. Give the name of a file.")
    reported: tuple[type[Exception], ...] = (OSError, *failures)
    folder = target.with_name(_draft_prefix(target) + uuid.uuid4().hex[:8])
    try:
        _require_writable(target)
        # On Windows, a private folder would pass its owner-only access on to the file.
        folder.mkdir(0o777 if os.name == "nt" else 0o700)
        yield (draft := folder / path.name)
        moves = {part: _place_of(part, path) for part in folder.iterdir() if part != draft}
        moves[draft] = target
        for part, place in moves.items():
            with part.open("rb+") as file:
                os.fsync(file.fileno())
            if place.exists():
                _require_writable(place)
                _copy_access(place, part)
        stale = {
            file.with_name(pattern.format(name=file.name, stem=file.stem))
            for file in (path, target)
            for pattern in outdated
        }
        _exchange(moves, sorted(stale), folder)
    except reported as error:
        kind = WriteDeniedError if isinstance(error, PermissionError) else WriteError
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise kind(getattr(error, "errno", None), reason, os.fspath(path)) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def exclusively(path: str | os.PathLike[str], what: str, wait: float = 0) -> Iterator[None]:
    """Keep other runs from `path`, by a lock beside it that ends with the process in any case.

    If another run holds it for more than `wait` seconds, that is an InputError.
    """
    target = Path(path).expanduser().resolve()

    def remove_marker() -> None:
        with suppress(OSError):
            os.remove(marker)

    with ExitStack() as held:
        try:
            if target.parent.is_dir():  # Else the first write reports it. filelock would create it.
                held.enter_context(filelock.FileLock(marker := f"{target}.lock").acquire(wait))
                held.callback(remove_marker)
                # No one else is writing, so any draft is that of a run that was killed.
                for folder in target.parent.glob(f"{_draft_prefix(target)}*"):
                    shutil.rmtree(folder, ignore_errors=True)
        except filelock.Timeout:
            raise InputError(
                f"The {what} '{os.fspath(path)}' is in use by another run. Wait for that to end, "
                "or give another file name."
            ) from None
        except (OSError, NotImplementedError):  # A read-only folder, or a system without locks.
            pass
        _LOCKED.add(target)
        held.callback(_LOCKED.discard, target)
        yield


@contextmanager
def replacing_under_lock(path: Path) -> Iterator[Path]:
    """`replacing`, under the lock of `exclusively` unless this process holds that already."""
    with ExitStack() as held:
        if path.resolve() not in _LOCKED:
            held.enter_context(exclusively(path, "file", _SECONDS_FOR_A_WRITE))
        yield held.enter_context(replacing(path))


def _draft_prefix(target: Path) -> str:
    return f".pystem-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _require_writable(file: Path) -> None:
    if file.exists() and not os.access(file, os.W_OK):  # A rename would not ask.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def _place_of(part: Path, path: Path) -> Path:
    """Where a further part of `path` belongs: beside the file that `path` is, or is a link to."""
    target = path.resolve()
    place = target.with_name(target.stem + part.name.removeprefix(path.stem)).resolve()
    if (beside := path.with_name(part.name)).exists() and beside.resolve() != place:
        raise InputError(
            f"'{path}' is a link to '{target}', but '{beside}' is no link to a part of that. "
            "Write to the file itself."
        )
    return place


def _copy_access(old: Path, new: Path) -> None:
    """As far as is allowed: only root gives files away, and FAT and SMB may have no modes."""
    status = old.stat()
    for owners in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, *owners)
    with suppress(OSError):
        shutil.copymode(old, new)


def _exchange(moves: dict[Path, Path], stale: Iterable[Path], folder: Path) -> None:
    """Remove the `stale` files and move each part to its place; or on a failure, undo it all."""
    spares = (folder / f".old-{number}" for number in itertools.count())
    *others, last = moves.items()
    with ExitStack() as undo:
        for file in stale:
            if file.exists() and file.resolve() not in moves.values():
                undo.callback(os.replace, file.rename(next(spares)), file)
        for part, place in others:
            if existed := place.exists():
                _keep_copy(place, spare := next(spares))
            part.replace(place)
            undo.callback(partial(os.replace, spare, place) if existed else place.unlink)
        last[0].replace(last[1])
        undo.pop_all()


def _keep_copy(file: Path, spare: Path) -> None:
    try:
        os.link(file, spare)
    except OSError:
        shutil.copy2(file, spare)
