"""The model that the options of `pystem fit` describe."""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import pystem
from pystem.cli.arguments import flag, number
from pystem.cli.parts import read_parts
from pystem.errors import InputError

_ONLY_FOR = {
    "stem": ("loadings", "eof", "transition", "state_cov", "initial_cov"),
    "field": ("exposure", "trials", "nugget"),
    "spacetime": ("part", "solver"),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--formula", required=True, metavar="F", help='such as "np.log1p(pm10) ~ altitude_m"')
    add(
        "--model",
        choices=("spacetime", "stem", "field"),
        help="spacetime gives intervals that hold for annual figures too (default: stem, field "
        "for counts, or spacetime for options that only it has)",
    )
    add(
        "--part",
        action="append",
        metavar="[KEY=]PART",
        help="spacetime: a part, such as 'weather=Field(ar1)', 'Group(vessel)' or 'Nugget'; "
        "repeat it for each (default: the parts that suit the data)",
    )
    add("--solver", choices=("auto", "kalman", "dense"), help="spacetime: default: auto")
    add("--family", choices=("gaussian", "poisson", "binomial"), help="default: gaussian")
    add(
        "--correlation",
        choices=("exponential", "matern", "gaussian", "spherical"),
        help="default: exponential",
    )
    add("--smoothness", type=number(float, 0), metavar="NU", help="for matern (default: 1.5)")
    add(
        "--distance",
        choices=("euclidean", "great_circle"),
        help="default: euclidean; great_circle takes lon lat, and gives kilometres",
    )
    add("--loadings", metavar="F", help='stem: a formula such as "1 + altitude_m" (default: 1)')
    add("--eof", type=number(int, 0), metavar="P", help="stem: P principal components as loadings")
    for name, what in (
        ("--transition", "transition matrix"),
        ("--state-cov", "shocks' covariance"),
    ):
        add(name, choices=("diagonal", "full"), help=f"stem: the {what} (default: diagonal)")
    add(
        "--initial-cov",
        type=number(float, 0),
        metavar="C0",
        help="stem: the variance of the initial state (default: from the data)",
    )
    add("--exposure", metavar="COL", help="poisson: the column of exposures")
    add("--trials", metavar="COL", help="binomial: the column of trials")
    add(
        "--nugget",
        action=argparse.BooleanOptionalAction,
        help="field: an independent term (default: for gaussian data only)",
    )
    add("--maxiter", type=number(int, 0), metavar="N", help="the most iterations to allow")


def check_options(options: argparse.Namespace) -> None:
    """Settle `options.model`, and refuse options that do not go together."""
    counts = options.family not in (None, "gaussian")
    if any(getattr(options, name) is not None for name in _ONLY_FOR["spacetime"]):
        options.model = options.model or "spacetime"
    if options.part is not None and options.correlation is not None:
        raise InputError(
            "With --part, give each field its own: 'Field(ar1, correlation=gaussian)'."
        )
    options.model = options.model or ("field" if counts else "stem")
    if counts and options.model == "stem":
        raise InputError(f"--family {options.family} needs --model field.")
    for model, names in _ONLY_FOR.items():
        for name in names:
            if model != options.model and getattr(options, name) is not None:
                raise InputError(f"{flag(name)} is an option of --model {model}.")
    if options.smoothness is not None and options.correlation != "matern":
        raise InputError("--smoothness needs --correlation matern.")
    if options.eof is not None and options.loadings is not None:
        raise InputError("Give --eof or --loadings, not both.")


def columns_needed(options: argparse.Namespace) -> list[str]:
    """The columns to read from the files, beside the site, the time and the coordinates."""
    from pystem.data.formula_text import columns_read
    from pystem.specifications.spacetime.points import names_needed

    parts = read_parts(options.part or ())
    loadings = [option for part in parts.values() for option in part.needs.loadings]
    formulas = [
        text for text in (options.formula, options.loadings, *loadings) if isinstance(text, str)
    ]
    columns = [name for text in formulas for name in columns_read(text)] + names_needed(parts)
    return columns + [name for name in (options.exposure, options.trials) if name is not None]


def build(options: argparse.Namespace, data: Any, roles: dict[str, Any]) -> Any:
    """The model of `data`. `roles` name its columns `site`, `time` and `coords`."""
    names = [*_ONLY_FOR[options.model], "correlation", "distance"]
    names += ["family"] * (options.model == "field")
    keywords = {name: value for name in names if (value := getattr(options, name)) is not None}
    if "eof" in keywords:
        keywords["loadings"] = pystem.EOF(keywords.pop("eof"))
    if options.correlation == "matern":
        keywords["correlation"] = pystem.Matern(options.smoothness or 1.5)
    classes = {"spacetime": "SpaceTimeModel", "stem": "StemModel", "field": "FieldModel"}
    make = getattr(pystem, classes[options.model]).from_formula
    make = partial(make, options.formula, data, **roles, time_step=options.time_step)
    if "part" in keywords:
        keywords["parts"] = read_parts(keywords.pop("part"))
    elif options.model == "spacetime" and (correlation := keywords.pop("correlation", None)):
        keywords["parts"] = {
            key: replace(part, correlation=correlation) if hasattr(part, "correlation") else part
            for key, part in make(**keywords).parts.items()
        }
    return make(**keywords)
