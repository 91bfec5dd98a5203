"""The `pystem` command. Each subcommand's module has `add_parser` and `run`."""

import argparse
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pystem import __version__
from pystem.cli import demo, design, fit, krige, report, update, verify
from pystem.cli.messages import in_command_terms
from pystem.errors import PystemError

__all__ = ["main"]

_EXAMPLES = """\
examples:
  pystem demo
  pystem fit pm10.csv --formula "np.log1p(pm10) ~ 1" --site station --time date \\
      --coords x_km y_km --save pm10.pystem
  pystem update pm10.pystem today.csv
  pystem krige pm10.pystem --grid 100 --times 2005-02-08 --out map.nc

Each command has its own --help.
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if message.endswith("required: FILE"):
            message += "; put it first, since --coords and --time take several names"
        self.exit(2, f"pystem: error: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 for unusable input, or 2 for wrong usage."""
    parser = _Parser(
        prog="pystem",
        description="Fit spatio-temporal models to monitoring data, and map the results.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"pystem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, fit, update, krige, report, design, verify):
        command.add_parser(commands).set_defaults(run=command.run)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a station's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser.set_defaults(
        command_line=shlex.join(["pystem", *(sys.argv[1:] if argv is None else argv)])
    )
    return _run(parser.parse_args(argv))


def _run(options: argparse.Namespace) -> int:
    def say(kind: str, message: object) -> None:
        print(f"pystem: {kind}: {in_command_terms(str(message), options)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            options.run(options)
            sys.stdout.flush()
    except PystemError as error:
        say("error", error)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except MemoryError:
        say("error", "The machine ran out of memory. Use fewer sites, times or places.")
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1
