"""Differences between pystem and R, and the table that shows them."""

from dataclasses import dataclass

from pystem.compat._comparison import TOLERANCE


@dataclass(frozen=True)
class Difference:
    """How far one quantity of one case is from R's."""

    case: str
    quantity: str
    size: float
    tolerance: float = TOLERANCE

    @property
    def ok(self):
        return self.size <= self.tolerance


def table(differences):
    """Markdown, with a row for each case and a column for each quantity."""
    cells = {(each.case, each.quantity): each for each in differences}
    cases, quantities = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    rows = [[case, *(_cell(cells.get((case, name))) for name in quantities)] for case in cases]
    return markdown(["Case", *quantities], rows)


def markdown(header, rows):
    """A Markdown table of strings, aligned so that it also reads as plain text."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(difference):
    if difference is None:
        return ""
    size = f"{difference.size:.0e}" if difference.size else "0"
    return size if difference.ok else f"{size} MISMATCH"
