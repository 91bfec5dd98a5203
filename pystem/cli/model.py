"""The model that the options of `pystem fit` describe."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pystem
from pystem.cli.arguments import flag, number
from pystem.cli.neighbors import graph_parts, read_neighbors
from pystem.cli.parts import read_parts
from pystem.errors import InputError

_SOURCES = ("source", "reference", "gain")
_VARIANCES = ("dispformula", "measurement_se")
FITTING = ("reml", "priors")
"""The options of one model that go to its `fit`."""
_OPTIONS_OF = {
    "stem": ("loadings", "eof", "transition", "state_cov", "initial_cov"),
    "field": ("exposure", "trials", "nugget"),
    "spacetime": (
        "part",
        "neighbors",
        "solver",
        "approximation",
        "exposure",
        "trials",
        *_SOURCES,
        *_VARIANCES,
        *FITTING,
    ),
}
# The help is printed without importing the engine, so it lists the families itself.
_FIELD_FAMILIES = ("gaussian", "poisson", "binomial")
_FAMILIES = (
    *_FIELD_FAMILIES,
    "negative_binomial",
    "gamma",
    "tweedie",
    "student_t",
    "tobit",
    "delta_gamma",
    "delta_lognormal",
)


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--formula",
        required=True,
        action="append",
        metavar="F",
        help='such as "np.log1p(pm10) ~ altitude_m"; repeat it for several responses',
    )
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
    add(
        "--neighbors",
        type=Path,
        metavar="FILE",
        help="spacetime: the sites' borders, as pairs, a square table or polygons, for the part "
        "'Graph(ar1)'; --coords is then optional (default parts: two graphs and a common series)",
    )
    add("--solver", choices=("auto", "kalman", "dense", "blocks"), help="spacetime: default: auto")
    add(
        "--family",
        choices=_FAMILIES,
        action="append",
        help="default: gaussian; the last four are for spacetime; give one, or one per formula",
    )
    add("--approximation", choices=("ep", "laplace"), help="spacetime, with a family: default: ep")
    add(
        "--correlation",
        choices=("exponential", "matern", "gaussian", "spherical"),
        help="default: exponential",
    )
    add(
        "--smoothness",
        type=lambda text: text if text == "estimate" else number(float, 0)(text),
        metavar="NU",
        help="for matern; spacetime also takes estimate (default: 1.5)",
    )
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
    add("--exposure", metavar="COL", help="the column that multiplies the mean, under a log link")
    add("--trials", metavar="COL", help="binomial: the column of trials")
    add(
        "--nugget",
        action=argparse.BooleanOptionalAction,
        help="field: an independent term (default: for gaussian data only)",
    )
    add("--source", metavar="COL", help="spacetime: the column of each site's kind of instrument")
    add("--reference", metavar="KIND", help="the kind without an offset (default: the commonest)")
    add(
        "--gain",
        nargs="?",
        const="estimate",
        choices=("estimate",),
        help="give each other kind a gain as well as an offset",
    )
    add(
        "--dispformula",
        metavar="F",
        help='spacetime: terms for the log variance, such as "~ s(station)"',
    )
    add(
        "--measurement-se",
        metavar="COL",
        help="spacetime: the column of each reading's known standard error, on the fitted scale",
    )
    add(
        "--reml",
        action="store_const",
        const=True,
        help="spacetime: maximise the restricted likelihood, whose variances are less biased",
    )
    add("--priors", choices=("weak",), help="spacetime: keep a fit to few or binary data finite")
    add("--maxiter", type=number(int, 0), metavar="N", help="the most iterations to allow")


def check_options(options: argparse.Namespace) -> None:
    """Settle `options.model`, and refuse options that do not go together."""
    if len(options.formula) > 1 and len(options.family or [0]) not in (1, len(options.formula)):
        raise InputError("Give --family once for all responses, or once for each --formula.")
    options.families = (options.family or [])[-len(options.formula) :]
    options.family = options.families[0] if options.families else None
    counts = options.family not in (None, "gaussian")
    given = [name for names in _OPTIONS_OF.values() for name in names]
    given = [name for name in given if getattr(options, name) is not None]
    needs = ["--censored flag"] * (options.censored == "flag")
    needs += [f"--family {options.family}"] * (counts and options.family not in _FIELD_FAMILIES)
    needs += ["--time-step continuous"] * (options.time_step == "continuous")
    needs += ["--duplicates keep"] * (options.duplicates == "keep")
    needs += ["--smoothness estimate"] * (options.smoothness == "estimate")
    needs += ["boxcox()"] * any(text.lstrip().startswith("boxcox(") for text in options.formula)
    needs += ["A repeated --formula"] * (len(options.formula) > 1)
    if needs or set(given) - {*_OPTIONS_OF["stem"], *_OPTIONS_OF["field"]}:
        options.model = options.model or "spacetime"
    if needs and options.model != "spacetime":
        raise InputError(f"{needs[0]} needs --model spacetime.")
    if options.neighbors and options.part and not any("graph" in p.lower() for p in options.part):
        raise InputError("--neighbors is for a graph. Add one, as in --part 'Graph(ar1)'.")
    if (options.part or options.neighbors) and options.correlation is not None:
        raise InputError(
            "With --part, give each field its own: 'Field(ar1, correlation=gaussian)'."
        )
    options.model = options.model or ("field" if counts else "stem")
    if counts and options.model == "stem":
        raise InputError(f"--family {options.family} needs --model field or spacetime.")
    for name in given:
        models = [model for model, names in _OPTIONS_OF.items() if name in names]
        if options.model not in models:
            raise InputError(f"{flag(name)} is an option of --model {' or '.join(models)}.")
    for name in _SOURCES[1:]:
        if getattr(options, name) is not None and options.source is None:
            raise InputError(f"{flag(name)} needs --source.")
    if options.smoothness is not None and options.correlation != "matern":
        raise InputError("--smoothness needs --correlation matern.")
    if options.eof is not None and options.loadings is not None:
        raise InputError("Give --eof or --loadings, not both.")


def columns_needed(options: argparse.Namespace) -> list[str]:
    """The columns to read from the files, beside the site, the time and the coordinates."""
    from pystem.data.formula_text import columns_read
    from pystem.spacetime.dispersion import dispersion_columns
    from pystem.spacetime.points import names_needed

    parts = read_parts(options.part or (), read_neighbors(options.neighbors))
    loadings = [option for part in parts.values() for option in part.needs.loadings]
    formulas = [
        text for text in (*options.formula, options.loadings, *loadings) if isinstance(text, str)
    ]
    columns = [name for text in formulas for name in columns_read(text)] + names_needed(parts)
    columns += dispersion_columns(options.dispformula)
    named = options.exposure, options.trials, options.source, options.measurement_se
    return columns + [name for name in named if name is not None]


def build(options: argparse.Namespace, data: Any, roles: dict[str, Any]) -> Any:
    """The model of `data`. `roles` name its columns `site`, `time` and `coords`."""
    from pystem.spacetime.responses import response_names

    names = [name for name in _OPTIONS_OF[options.model] if name not in FITTING]
    names += ["correlation", "distance"] + ["family"] * (options.model != "stem")
    keywords = {name: value for name in names if (value := getattr(options, name)) is not None}
    formulas = dict(zip(response_names(options.formula, data), options.formula, strict=True))
    if len(options.families) > 1:
        keywords["family"] = dict(zip(formulas, options.families, strict=True))
    if options.duplicates == "keep":
        keywords["duplicates"] = "keep"
    if options.censored == "flag":
        keywords |= _limits(formulas, keywords.get("family", "gaussian"), data)
    if options.reference is not None and options.source in getattr(data, "columns", ()):
        # The kinds may be numbers.
        kinds = {str(kind).removesuffix(".0"): kind for kind in data[options.source].unique()}
        keywords["reference"] = kinds.get(options.reference, options.reference)
    if "eof" in keywords:
        keywords["loadings"] = pystem.EOF(keywords.pop("eof"))
    if options.correlation == "matern":
        keywords["correlation"] = pystem.Matern(options.smoothness or 1.5)
    classes = {"spacetime": "SpaceTimeModel", "stem": "StemModel", "field": "FieldModel"}
    make = getattr(pystem, classes[options.model]).from_formula
    make = partial(
        make, formulas.get("", options.formula), data, **roles, time_step=options.time_step
    )
    neighbors = read_neighbors(keywords.pop("neighbors", None))
    if "part" in keywords:
        keywords["parts"] = read_parts(keywords.pop("part"), neighbors)
    elif neighbors is not None:
        family = keywords.get("family", "gaussian")
        families = family if isinstance(family, dict) else dict.fromkeys(formulas, family)
        keywords["parts"] = graph_parts(
            neighbors, len(set(data[roles["time"]].to_numpy())), families
        )
    elif options.model == "spacetime" and (correlation := keywords.pop("correlation", None)):
        keywords["parts"] = {
            key: replace(part, correlation=correlation) if hasattr(part, "correlation") else part
            for key, part in make(**keywords).parts.items()
        }
    return make(**keywords)


def _limits(formulas: dict[str, str], family: Any, data: Any) -> dict[str, Any]:
    """`below_limit` and `above_limit`, for each response that can have flags or has any."""
    from pystem.families.catalogue import FAMILIES
    from pystem.io.files.columns import above_name

    flags: dict[str, dict[str, str]] = {"below_limit": {}, "above_limit": {}}
    for name, formula in formulas.items():
        below = _flag_column(formula, data)
        own = FAMILIES[family[name] if isinstance(family, dict) else family]
        if own.censorable or data[below].any():
            flags["below_limit"][name] = below
        if (above := above_name(below.removesuffix("_censored"))) in data:
            flags["above_limit"][name] = above
    return {key: columns.get("", columns) for key, columns in flags.items() if columns}


def _flag_column(formula: str, data: Any) -> str:
    """The column in which the reader marked the response's values below a limit."""
    from pystem.data.formula_text import columns_read

    columns = columns_read(formula.partition("~")[0] + "~ 1")
    flags = [f"{name}_censored" for name in columns if f"{name}_censored" in data]
    if len(flags) != 1:
        raise InputError(
            f"--censored flag needs a response that is made from one column; got {formula!r}."
        )
    return flags[0]
