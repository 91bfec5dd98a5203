"""The library's messages, in the words of the command line."""

import argparse
import re
import shlex

from pystem.cli.arguments import flag

_QUOTED = r"'[^']*'|\"[^\"]*\""
_KEYWORD = re.compile(
    rf"\bwhere=\{{(?P<column>{_QUOTED}): (?P<cell>{_QUOTED})\}}|"
    rf"\b(?P<name>[a-z_]+)=(?:\[(?P<item>{_QUOTED}|[^\]]*)\]|(?P<value>{_QUOTED}|-?\w+(?:\.\d+)?))?"
)
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "pystem.read_table has options": "--missing and --censored are options",
    "Continue it with fit(results.params)": "Raise --maxiter",
    "Give the trials of each observation": "Name their column with --trials",
    "the options columns and where": "--where",
    "times=slice(first, last)": "--start and --end",
    "newdata": "the places",
}


def in_command_terms(message: str, options: argparse.Namespace) -> str:
    """One line, in which ``missing=[-999]`` has become ``--missing -999``."""

    def as_flag(match: re.Match[str]) -> str:
        if match["column"]:
            return shlex.join(["--where", f"{match['column'][1:-1]}={match['cell'][1:-1]}"])
        if match["name"] not in vars(options):
            return match[0]
        option, value = flag(match["name"]), match["item"] or match["value"]
        if value == "True" or not value:
            return option
        items = re.findall(rf"{_QUOTED}|[^\s,]+", value)
        words = [item[1:-1] if re.fullmatch(_QUOTED, item) else item for item in items]
        if any(re.fullmatch(r"-(?![\d.]*\d$).+", word) for word in words):
            # Apart from its option, argparse would take -1e30 for another option.
            return shlex.join(f"{option}={word}" for word in words)
        return shlex.join([option, *words])

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    message = _KEYWORD.sub(as_flag, message).replace("time_step", "--time-step")
    return " ".join(message.split())
