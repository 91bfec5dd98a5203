"""Random numbers that depend on the task's number alone, not on who runs it or when."""

from typing import Any

import numpy as np

from pystem._arrays import as_generator


def entropy_of(rng: Any) -> list[int]:
    """The 128 bits from which all of a run's streams derive."""
    return [int(word) for word in as_generator(rng).integers(2**32, size=4)]


def stream(entropy: list[int], *task: int) -> np.random.Generator:
    """The independent stream of one task, or of a numbered step within it."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=task))
