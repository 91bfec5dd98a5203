"""Checks the output that a page shows below an example against what the example prints."""

import re

import pytest

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def _words(line):
    return NUMBER.sub("#", line).split()


def _numbers(line):
    return [float(number) for number in NUMBER.findall(line)]


def assert_shown(shown, printed):
    """Each shown line but "..." was printed, in this order, with its numbers within 2%."""
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            numbers = pytest.approx(_numbers(line), rel=0.02)
            found = any(_words(own) == _words(line) and _numbers(own) == numbers for own in lines)
            assert found, f"{line!r} is not in\n{printed}"
