"""The files that commands write."""

import errno
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pystem.errors import InputError
from pystem.io.replacing import replacing

_DOTS_PER_INCH = 130


def prepare(targets: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Make the folders of output files, and find out before any long work if one cannot be had."""
    taken = {_identity(path) for path in inputs if path is not None}
    for target in (path for path in targets if path is not None):
        if _identity(target) in taken:
            raise InputError(f"{target} is also an input or another output. Choose another name.")
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give the name of a file.")
        if target.parent.is_file():
            raise InputError(f"{target.parent} is a file. Give the name of a folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(target.parent, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target.parent))
        taken.add(_identity(target))


def _identity(path: Path) -> object:
    """The same for all names of one file. On macOS and Windows they may differ in case."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return path.resolve()


def use_no_display() -> None:
    """Figures go to files, so a missing or remote display must not matter."""
    import matplotlib

    matplotlib.use("Agg")


def write_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot

    with replacing(path) as draft:
        figure.savefig(draft, dpi=_DOTS_PER_INCH)
    pyplot.close(figure)
    announce(path)


def write_text(text: object, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(f"{text}\n", encoding="utf-8")
    announce(path)


def write_frame(table: Any, path: Path) -> None:
    from pystem.io.export import write_table

    write_table(table, path)
    announce(path)


def announce(path: Path) -> None:
    """Standard output is kept for results."""
    sys.stdout.flush()
    print(f"Wrote {path}", file=sys.stderr)
