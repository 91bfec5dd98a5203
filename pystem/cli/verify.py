"""`pystem verify`: check a model of the R package Stem against `pystem.compat`."""

import argparse
import zipfile
from pathlib import Path
from typing import Any

import pystem
from pystem.cli.arguments import number
from pystem.errors import PystemError

_DESCRIPTION = """\
Check that the R package Stem and pystem give the same numbers on your model.

A fit that was saved from R is fitted again here, which needs no R. A fit made
here, or a model that is not fitted yet, is fitted by R Stem through rpy2.
For Stem 2.0, the likelihood and the smoothed states are checked at R's estimates.
The exit status is 0 if the numbers agree, and 1 if they do not."""


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "verify",
        help="check that R Stem and pystem agree on your model",
        description=_DESCRIPTION,
        epilog="examples:\n  pystem verify fit.rds\n"
        "  pystem verify work.rda --name fit --precision 0.001",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="an .rds or .rda file, or one from pystem.save")
    add("--name", help="the object to check, if an .rda file holds several fits")
    add(
        "--tolerance",
        type=number(float, 0),
        default=1e-8,
        help="the largest relative difference that passes (default: %(default)g)",
    )
    group = parser.add_argument_group(
        "options of the fit", "R does not save them. All but --precision are inferred."
    )
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    add("--precision", type=number(float, 0), help="the stopping rule's limit (1.0: 0.01)")
    add("--max-iter", type=number(int, 1), metavar="N", help="R's max.iter")
    add("--flag-Gdiag", action=switch, help="whether G is diagonal")
    add("--flag-Sigmaetadiag", action=switch, help="whether Sigmaeta is diagonal")
    return parser


def run(options: argparse.Namespace) -> None:
    from pystem.compat import verify

    source = pystem.load(options.file) if zipfile.is_zipfile(options.file) else options.file
    names = ("precision", "max_iter", "flag_Gdiag", "flag_Sigmaetadiag", "tolerance", "name")
    result = verify(source, **{name: getattr(options, name) for name in names})
    print(result, flush=True)
    if not result.ok:
        raise PystemError(f"{options.file} did not pass. The report above says why.")
