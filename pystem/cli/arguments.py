"""Options and checks that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from pystem.errors import InputError

READING = (
    *("missing", "valid", "censored", "text", "decimal", "dayfirst", "date_format", "timezone"),
    *("encoding", "delimiter", "header_line", "sheet"),
)
SCALES = ("fitted", "original", "exp", "expm1", "square")


def number(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """An argument type: an int or a float strictly between two bounds."""

    def convert(text: str) -> Any:
        try:
            if low < (value := kind(text)) < high:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        bounds = f" above {low:g}" * (low > -math.inf) + f" and below {high:g}" * (high < math.inf)
        raise argparse.ArgumentTypeError(f"expected {what}{bounds}, not {text!r}")

    return convert


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """The options of `read_table` that settle what is ambiguous in a file."""
    group = parser.add_argument_group("reading (needed only when a message asks for one)")
    add, many = group.add_argument, dict[str, Any](nargs="+", action="extend", default=[])
    add("--missing", metavar="CODE", help="codes that mean no value, such as -999", **many)
    add("--valid", metavar="NUMBER", help="values that look like such codes but are real", **many)
    add(
        "--censored",
        choices=("half", "limit", "zero", "missing", "flag"),
        help="what a value such as <0.5 becomes; flag keeps the limit, and adds COL_censored",
    )
    add("--text", metavar="COL", help="columns of labels that look like numbers", **many)
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_const", const=True, help="01/02/2005 is 1 February")
    order(
        "--monthfirst",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02/2005 is 2 January",
    )
    add("--date-format", metavar="FORMAT", help="a strptime format, such as %%d/%%m/%%Y; or excel")
    add("--timezone", metavar="ZONE", help="the zone of local clock times, such as Europe/Berlin")
    add("--encoding", metavar="NAME", help="the code page, such as cp1250")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--header-line", type=number(int, 0), metavar="N", help="the line of the column names")
    add("--sheet", metavar="SHEET", help="a worksheet's name or number")


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Those options as keywords of `read_table`."""
    return {name: getattr(options, name) for name in READING}


def refuse_for_netcdf(given: dict[str, Any]) -> None:
    """A NetCDF file describes itself, and an option that had no effect would mislead."""
    for name, value in given.items():
        if value is not None and value != []:
            raise InputError(f"{flag(name)} is for tables, not for NetCDF. Leave it out.")


def turned_to(results: Any, response: str | None) -> Any:
    """The results for the response that --response names, which one with several needs."""
    from pystem.errors import InputError

    known = getattr(results.model, "responses", [])
    if response and str(getattr(results.model, "family", "")).startswith("delta"):
        return results.for_response(response)
    if response in (known or [None]):
        return results.for_response(response) if known else results
    if known:
        raise InputError(f"The model has several responses. Give --response, as one of {known}.")
    raise InputError("The model has one response, so leave --response out.")


def flag(name: str) -> str:
    """The option that stands for a keyword."""
    return "--" + name.replace("_", "-")
