"""`pystem fit`: from files of measurements to a summary, plots and a saved fit."""

import argparse
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import pystem
from pystem.cli import model, output, reading
from pystem.cli.arguments import SCALES, add_reading_options, flag, number, turned_to
from pystem.errors import InputError, PystemError, warn
from pystem.io.replacing import exclusively

_EXAMPLES = """\
examples:
  A long table, with a row per station and day:
    pystem fit pm10.csv --model spacetime --formula "np.log1p(pm10) ~ altitude_m" \\
        --site station --time date --coords x_km y_km --save pm10.pystem --out report

  A column per station, a station file, and a check by cross-validation:
    pystem fit no2.xlsx --stations sites.csv --formula "no2 ~ 1" --site code --time date \\
        --coords lon lat --distance great_circle --cross-validate site

  An agency's files of hours, with several pollutants, as daily means:
    pystem fit "2024/*.csv" --where parameter=pm25 --average day --min-valid 0.75 \\
        --formula "value ~ 1" --site location_id --time datetime --coords lon lat \\
        --distance great_circle

  Two pollutants, from reference stations and cheap sensors:
    pystem fit pm.csv --formula "np.log(pm10) ~ 1" --formula "np.log(pm25) ~ 1" \\
        --source kind --reference official --gain --site code --time date --coords x y

  Counts, with a bootstrap on every core:
    pystem fit birds.csv --formula "count ~ 1" --site route --time year --coords lon lat \\
        --distance great_circle --family poisson --bootstrap 200 --seed 1 --jobs -1
"""
_PLOTS = ("series", "variogram", "diagnostics", "trace")
_NEEDS = {
    "folds": "cross_validate",
    "scale": "cross_validate",
    "no_refit": "cross_validate",
    "exceed": "cross_validate",
    "save_bootstrap": "bootstrap",
}


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "fit",
        help="fit a model to files of measurements",
        usage="%(prog)s FILE... --formula F [--site COL] --time COL --coords X Y [options]",
        description="Fit a model by maximum likelihood, and print its summary.",
        epilog=_EXAMPLES,
    )
    add = reading.add_data_options(parser, time_required=True).add_argument
    add(
        "--time-step",
        metavar="STEP",
        help="such as day, month, 5 or continuous (default: inferred)",
    )
    model.add_options(parser)
    _add_resampling_options(parser.add_argument_group("uncertainty and checks").add_argument)
    add = parser.add_argument_group("output").add_argument
    add("--save", type=Path, metavar="FIT", help="keep the fit, for pystem krige and update")
    add("--save-bootstrap", type=Path, metavar="FILE", help="keep the bootstrap, for pystem krige")
    add("--out", type=Path, metavar="DIR", help="write the summary, parameters and plots there")
    add("--response", metavar="NAME", help="of several, the one to plot and to cross-validate")
    add_reading_options(parser)
    return parser


def _add_resampling_options(add: Callable[..., Any]) -> None:
    add("--bootstrap", type=number(int, 1), metavar="B", help="run B bootstrap replicates")
    add(
        "--cross-validate",
        nargs="?",
        const="site",
        choices=("site", "time", "cell", "future"),
        help="predict held-out sites (the default), times, cells or future times",
    )
    add(
        "--folds",
        type=lambda text: text if text == "all" else number(int, 0)(text),
        metavar="K",
        help="their number, or all to leave out one at a time (default: 10)",
    )
    add(
        "--no-refit",
        action="store_const",
        const=True,
        help="hold the fit's parameters in the folds, which is far quicker",
    )
    add("--exceed", type=float, metavar="LIMIT", help="also score the chances of passing a limit")
    add("--horizon", type=number(int, 0), metavar="H", help="for future, the steps of a forecast")
    add("--origins", choices=["spread"], help="for future, spread the folds over the whole record")
    add("--scale", choices=SCALES, help="of the scores; original undoes a log or square root")
    add("--seed", type=number(int, -1), default=0, metavar="N", help="default: 0")
    add("--jobs", type=int, metavar="N", help="processes; -1 for one on each core (default: 1)")


def run(options: argparse.Namespace) -> None:
    model.check_options(options)
    _check_combinations(options)
    targets = [options.save, options.save_bootstrap, *_report_files(options)]
    inputs = [*reading.input_files(options), *filter(None, [options.neighbors])]
    output.prepare(targets, inputs)
    # An update that ended after the fit would undo it. The refusal comes before the work.
    with exclusively(options.save, "fit") if options.save else nullcontext():
        _fit(options)


def _fit(options: argparse.Namespace) -> None:
    given = {name: getattr(options, name) for name in ("maxiter", *model.FITTING)}
    limit = {name: value for name, value in given.items() if value is not None}
    limit |= {"n_jobs": options.jobs} if options.model == "spacetime" else {}
    read = _read(options)
    built = model.build(options, read.data, read.roles)
    responses = getattr(built, "responses", [])
    from pystem.families.delta import COMPONENTS

    components = COMPONENTS if str(options.family).startswith("delta") else ()
    if options.response not in (None, *responses, *components):
        raise InputError(f"--response must name that of a repeated --formula: {responses}.")
    print(reading.describe(read, built.__specification__.panels), end="\n\n", flush=True)
    results = built.fit(**limit)
    print(results.summary(), flush=True)
    if options.save:
        reading.save_fit(results, read.settings, options.save)
    chosen = turned_to(results, options.response or next(iter(responses), None))
    print(f"\n{chosen.check()}", flush=True)
    if options.out:
        _report(chosen, options)
    if options.out and options.source:
        _write_calibrated(chosen, options)
    if options.cross_validate:
        _cross_validate(chosen, options)
    if options.bootstrap:
        _bootstrap(results, options)


def _check_combinations(options: argparse.Namespace) -> None:
    for name, needed in _NEEDS.items():
        if getattr(options, name) is not None and getattr(options, needed) is None:
            raise InputError(f"{flag(name)} needs {flag(needed)}.")
    for name in ("horizon", "origins"):
        if getattr(options, name) is not None and options.cross_validate != "future":
            raise InputError(f"{flag(name)} needs --cross-validate future.")
    if options.jobs == 0:
        raise InputError("--jobs must be a number of processes, or -1 for one on each core.")


def _report_files(options: argparse.Namespace) -> list[Path]:
    """What --out will write, so that none of it replaces an input."""
    names = ["summary.txt", "parameters.csv", *(f"{name}.png" for name in _plots(options))]
    if options.source:
        names += ["calibrated.csv"]
    if options.cross_validate:
        names += ["cross_validation.txt", "cross_validation.csv"]
    if options.bootstrap:
        names += ["bootstrap.txt", "bootstrap.csv", "bootstrap.png"]
    return [options.out / name for name in names] if options.out else []


def _read(options: argparse.Namespace) -> reading.Measurements:
    from pystem.data.ecosystem import is_geographic, is_xarray

    settings = reading.given_settings(options)
    read = reading.read(options.files, settings, model.columns_needed(options))
    is_located = options.coords or is_geographic(read.data) or is_xarray(read.data)
    if not is_located and not options.neighbors:
        raise InputError("Name the columns of the coordinates, as in --coords x y.")
    return read


def _plots(options: argparse.Namespace) -> tuple[str, ...]:
    unlocated = options.neighbors and not options.coords
    plots = [name for name in _PLOTS if not (unlocated and name == "variogram")]
    return (*plots, "components" if options.model == "spacetime" else "states")


def _report(results: Any, options: argparse.Namespace) -> None:
    folder = options.out
    limits = results.conf_int()
    table = results.params.rename("estimate").rename_axis("parameter").to_frame()
    table = table.assign(se=results.bse, ci_lower=limits.iloc[:, 0], ci_upper=limits.iloc[:, 1])
    output.write_text(results.summary(), folder / "summary.txt")
    output.write_frame(table, folder / "parameters.csv")
    for name in _plots(options):
        _draw(getattr(results, f"plot_{name}"), folder / f"{name}.png")


def _write_calibrated(results: Any, options: argparse.Namespace) -> None:
    """On the original scale, if the formula's transform can be undone. Counts have none."""
    for scale in ("original", "fitted"):
        with suppress(PystemError):
            table = results.calibrated(scale=scale)
            break
    else:
        return
    output.write_frame(table, options.out / "calibrated.csv")


def _draw(plot: Callable[[], Any], path: Path) -> None:
    """A plot that does not suit these data should not cost the user the rest of the report."""
    output.use_no_display()
    try:
        figure = plot()
    except PystemError as error:
        warn(f"{path.name} was not drawn. {error}")
    else:
        output.write_figure(figure, path)


def _running(options: argparse.Namespace) -> dict[str, Any]:
    return {"rng": options.seed, "n_jobs": options.jobs}


def _cross_validate(results: Any, options: argparse.Namespace) -> None:
    validation = results.cross_validate(
        options.cross_validate,
        options.folds,
        horizon=options.horizon,
        origins=options.origins,
        refit=not options.no_refit,
        exceed=options.exceed,
        scale=options.scale or "fitted",
        **_running(options),
    )
    print(f"\n{validation.summary()}", flush=True)
    if options.out:
        output.write_text(validation.summary(), options.out / "cross_validation.txt")
        output.write_frame(validation.predictions, options.out / "cross_validation.csv")


def _bootstrap(results: Any, options: argparse.Namespace) -> None:
    bootstrap = results.bootstrap(options.bootstrap, **_running(options))
    print(f"\n{bootstrap.summary()}", flush=True)
    if options.save_bootstrap:
        pystem.save(bootstrap, options.save_bootstrap)
        output.announce(options.save_bootstrap)
    if options.out:
        table = bootstrap.summary_frame().rename_axis("parameter")
        output.write_text(bootstrap.summary(), options.out / "bootstrap.txt")
        output.write_frame(table, options.out / "bootstrap.csv")
        _draw(bootstrap.plot, options.out / "bootstrap.png")
