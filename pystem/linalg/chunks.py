"""Splitting work into pieces whose temporary arrays stay small."""

CHUNK = 2**22
"""The number of doubles in a temporary array, where work can be split."""


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices that cover `count` items. Each has at most `size`, and at least one."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
