"""`pystem update`: a saved fit, carried on to new files of measurements."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pystem.cli import output, reading
from pystem.cli.arguments import add_reading_options, number
from pystem.cli.reading import counted
from pystem.errors import InputError, warn

if TYPE_CHECKING:  # --help does not wait for the numerical libraries.
    from pystem.data.panel import Panel
    from pystem.io.revisions import Changes

_EXAMPLES = """\
examples:
  Each day, at the old estimates:
    pystem update pm10.pystem today.csv

  Now and then, with new estimates and under another name:
    pystem update pm10.pystem "2024-06-*.csv" --refit --save june.pystem

The files are read as those of the fit were. An option given here overrides that, and is
remembered in turn.
"""
_ADDING = ("missing", "valid", "text")


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "update",
        help="add new or revised measurements to a saved fit",
        usage="%(prog)s FIT FILE... [--save FIT] [--refit] [options]",
        description="Add times and stations to a saved fit, and replace values that were revised.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="what pystem fit --save or pystem.save wrote")
    add("--save", type=Path, metavar="FIT", help="where to keep the result (default: in FIT)")
    add("--refit", action="store_true", help="estimate again, starting from the old estimates")
    add("--maxiter", type=number(int, 0), metavar="N", help="the most iterations of that fit")
    add("--time-step", metavar="STEP", help="the fit's own, to confirm a time far from all others")
    add("--trust", action="store_true", help="let the fit's formula run any code")
    reading.add_data_options(parser, time_required=False)
    add_reading_options(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    from pystem.io.replacing import exclusively

    if options.maxiter is not None and not options.refit:
        raise InputError("--maxiter needs --refit.")
    options.fit.stat()
    target = options.save or options.fit
    output.prepare([target], reading.input_files(options))
    with exclusively(target, "fit"):  # Of two updates at once, the later would undo the earlier.
        _update(options, target)


def _update(options: argparse.Namespace, target: Path) -> None:
    from pystem.io import revisions
    from pystem.storage import load_with_notes

    old, notes = load_with_notes(options.fit, options.trust, {})
    if not hasattr(old, "__fit__"):
        raise InputError(f"{options.fit} holds {type(old).__name__}, and a fit is needed there.")
    panel = old.__fit__.panel
    stored = reading.stored_settings(notes, options.fit)
    settings = _settings(stored, reading.given_settings(options), panel)
    needed = revisions.columns_needed(old.__fit__.spec.panels, settings.get("coords", []))
    read = reading.read(options.files, settings, *needed, among=panel.times.index)
    table, early = revisions.in_panel_terms(panel, read.data, read.roles, settings.get("moved"))
    data = revisions.as_arguments(panel, table)
    how = {"replace": True, "time_step": options.time_step}
    new = old.append(*data, **how)
    changes = revisions.Changes.between(old.__fit__.spec.panels, new.__fit__.spec.panels)
    print(_describe(changes, new.__fit__.panel))
    print(reading.describe_dropped(read.dropped | {"before the fit's start": early}), flush=True)
    if options.refit and (changes or not old.mle_retvals.get("converged")):
        limit = {} if options.maxiter is None else {"maxiter": options.maxiter}
        new = old.append(*data, refit=True, fit_kwargs=limit, **how)
        print(f"\n{new.summary()}", flush=True)
    elif not changes:
        new = old
    in_place = target.resolve() == options.fit.resolve()
    if new is not old or not in_place or read.settings != stored:
        reading.save_fit(new, read.settings, target)


def _settings(notes: Any, given: dict[str, Any], panel: "Panel") -> dict[str, Any]:
    """How to read the files: as the options say, or else as before, or by the fit's own names."""
    from pystem.io.revisions import own_names

    stored = own_names(panel) if notes is None else notes
    if "stations" in stored and "stations" not in given and not Path(stored["stations"]).exists():
        warn(f"The station file {stored['stations']} is gone. Name its successor with --stations.")
        stored = {name: value for name, value in stored.items() if not name.startswith("stations")}
    codes = {n: [*dict.fromkeys([*stored.get(n, ()), *given[n]])] for n in _ADDING if n in given}
    return stored | given | codes


def _describe(changes: "Changes", panel: "Panel") -> str:
    from pystem.data.columns import listing

    if not changes:
        return "The files hold nothing new."
    added = f"{counted(changes.added, 'value')} and {counted(changes.times, 'time')}"
    lines = [f"Added {added}; the data now end at {panel.times.describe(len(panel.times) - 1)}."]
    if changes.sites:
        lines.append(f"Added {counted(len(changes.sites), 'station')}: {listing(changes.sites)}.")
    example = f", such as that of {changes.example}" if changes.replaced else ""
    lines.append(f"Replaced {counted(changes.replaced, 'value')}{example}.")
    if changes.revised:
        lines.append(f"Revised the covariates of {counted(changes.revised, 'value')}.")
    return "\n".join(lines)
