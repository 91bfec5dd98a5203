"""The model that the options of `pystem fit` describe."""

import argparse
from typing import Any

import pystem
from pystem.cli.arguments import flag, number
from pystem.errors import InputError

_ONLY_FOR = {
    "stem": ("loadings", "eof", "transition", "state_cov", "initial_cov"),
    "field": ("exposure", "trials", "nugget"),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--formula", required=True, metavar="F", help='such as "np.log1p(pm10) ~ altitude_m"')
    add("--model", choices=("stem", "field"), help="default: stem, or field for counts")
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

    formulas = [text for text in (options.formula, options.loadings) if text is not None]
    columns = [name for text in formulas for name in columns_read(text)]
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
    model = pystem.StemModel if options.model == "stem" else pystem.FieldModel
    return model.from_formula(
        options.formula, data, **roles, time_step=options.time_step, **keywords
    )
