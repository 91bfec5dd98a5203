"""A bootstrap's finished replicates on disk, tied to the fit and the seed that made them."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.assess.attempts import Attempt
from pystem.errors import InputError, warn
from pystem.io.archive import FilePath, read_archive, reporting_damage, write_archive
from pystem.io.replacing import exclusively
from pystem.parallel.streams import entropy_of

_KIND, _VERSION = "checkpoint", 1
# After a write, wait this many times as long as it took, so that writing takes 5% of the run.
_PAUSE = 19
# Estimates this many standard errors apart count as one. That is less than the Monte Carlo error
# of a 95% limit from 500 replicates, and far more than an optimiser leaves.
_NEAR = 0.1

Loglike = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Identity:
    """What tells one fit from another.

    `facts` must match. The estimates may differ by what another optimiser or processor does, so
    that a run can resume after an upgrade, or on another machine.
    """

    facts: dict[str, Any]
    params: Array
    llf: float

    def difference(self, other: "Identity", loglike: Loglike) -> str | None:
        """In words, the first thing that differs; None for the same fit.

        `loglike` is this fit's log-likelihood as a function of all its parameters.
        """
        for name, own in self.facts.items():
            theirs = other.facts.get(name)
            if isinstance(own, dict) and isinstance(theirs, dict):
                # Releases need not record the same options.
                own, theirs = theirs | own, own | theirs
            if own != theirs:
                return name
        equal = np.isclose(self.params, other.params, rtol=1e-5, atol=1e-12)
        if not equal[np.isin(self.facts["parameters"], self.facts["fixed parameters"])].all():
            return "fixed parameters"
        slack, there = _NEAR**2 / 2, self.llf
        if not equal.all():
            try:
                there, halfway = loglike(other.params), loglike((self.params + other.params) / 2)
            except (ValueError, ArithmeticError):
                return "estimates"
            # The second difference along the line is their squared distance in standard errors.
            squared = 4 * (2 * halfway - self.llf - there)
            if not (abs(squared) <= _NEAR**2 and abs(self.llf - there) <= slack):
                return "estimates"
        # Another model of the same class, such as one with other loadings, shows here.
        return None if np.isclose(there, other.llf, rtol=1e-8, atol=slack) else "likelihood"

    def to_content(self) -> dict[str, Any]:
        """As an archive holds it."""
        return {"facts": self.facts, "params": self.params, "llf": self.llf}

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Identity":
        """The inverse of `to_content`."""
        facts = dict(content["facts"])
        params = np.array(content["params"], float).reshape(len(facts["parameters"]))
        return cls(facts, params, float(content["llf"]))


class Checkpoint:
    """The state of a run, which lives in memory alone if `path` is None. See `checkpointed`.

    Attributes
    ----------
    finished
        The replicates so far, by number.
    """

    def __init__(
        self, path: FilePath | None, identity: Identity, rng: Any, loglike: Loglike
    ) -> None:
        self._path, self._identity = path, identity
        self.entropy = entropy_of(rng)
        self.finished: dict[int, Attempt] = {}
        self._earlier_seconds, self._started, self._due = 0.0, time.perf_counter(), 0.0
        self._written: int | None = None
        self._warned = False
        if path is not None and _has_content(path):
            self._resume(path, loglike, seeded=rng is not None)
        # A path that cannot be written is reported before the work, not after it.
        self.write()

    @property
    def seconds(self) -> float:
        """The wall time of this run and of those that it resumes."""
        return self._earlier_seconds + time.perf_counter() - self._started

    def write_if_due(self) -> None:
        """Write, unless that was done too recently. A failure does not stop the run."""
        if time.perf_counter() < self._due:
            return
        try:
            self.write()
        except InputError as error:  # A full disk, or a folder that has gone.
            if not self._warned:
                warn(f"{error} The bootstrap goes on, and will try again.")
            self._warned = True

    def write(self) -> None:
        """Replace the file, in one step, if there is anything new."""
        if self._path is None or self._written == len(self.finished):
            return
        start, numbers = time.perf_counter(), sorted(self.finished)
        content = {
            "fit": self._identity.to_content(),
            "entropy": self.entropy,
            "seconds": self.seconds,
            "numbers": np.array(numbers, dtype=np.int64),
            "replicates": pack([self.finished[i] for i in numbers], len(self._identity.params)),
        }
        try:
            write_archive(self._path, _KIND, _VERSION, content)
            self._written = len(numbers)
        finally:
            end = time.perf_counter()
            self._due = end + _PAUSE * (end - start) if numbers else 0.0

    def _resume(self, path: FilePath, loglike: Loglike, seeded: bool) -> None:
        content = read_archive(path, {_KIND: _VERSION}).content
        with reporting_damage(path):
            stored = Identity.from_content(content["fit"])
            entropy = [int(word) for word in content["entropy"]]
            attempts = unpack(content["replicates"], len(stored.params))
            self.finished = dict(zip(content["numbers"].tolist(), attempts, strict=True))
            self._earlier_seconds = float(content["seconds"])
        if difference := self._identity.difference(stored, loglike):
            raise InputError(
                f"The checkpoint '{os.fspath(path)}' belongs to another fit, which differs in its "
                f"{difference}. Give another file name, or delete that file to start again."
            )
        if seeded and entropy != self.entropy:
            raise InputError(
                f"The checkpoint '{os.fspath(path)}' was started with another rng. Leave rng out "
                "to continue that run, or give another file name."
            )
        # The file keeps its first estimates, so that small moves cannot add up.
        self._identity, self.entropy, self._written = stored, entropy, len(self.finished)


@contextmanager
def checkpointed(
    path: FilePath | None, identity: Identity, rng: Any, loglike: Loglike
) -> Iterator[Checkpoint]:
    """A run's state, resumed from `path`, which no other run may use meanwhile."""
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f'checkpoint must be a file name, such as "run.ckpt"; got {path!r}.')
    with nullcontext() if path is None else exclusively(path, "checkpoint"):
        state = Checkpoint(path, identity, rng, loglike)
        try:
            yield state
        finally:
            try:
                state.write()
            except InputError as error:  # A full disk, or a folder that has gone.
                warn(
                    f"{error} It lacks the latest replicates. If the bootstrap returned, its "
                    "result has them all: keep that with pystem.save, on a disk with room."
                )


def pack(attempts: list[Attempt], width: int) -> dict[str, Any]:
    """Replicates of `width` parameters as columns for an archive. A failed one is a row of NaN."""
    rows = [np.full(width, np.nan) if each.values is None else each.values for each in attempts]
    return {
        "params": np.array(rows, dtype=float).reshape(len(attempts), width),
        "converged": np.array([each.converged for each in attempts], dtype=bool),
        "iterations": np.array([each.iterations for each in attempts], dtype=np.int64),
        "llf": np.array([each.llf for each in attempts], dtype=float),
        "seconds": np.array([each.seconds for each in attempts], dtype=float),
        "reason": [each.reason for each in attempts],
    }


def unpack(columns: Mapping[str, Any], width: int) -> list[Attempt]:
    """The inverse of `pack`."""
    params = np.array(columns["params"], float).reshape(len(columns["reason"]), width)
    rest = (columns[name] for name in ("converged", "iterations", "llf", "seconds", "reason"))
    return [
        Attempt(None if np.isnan(row).any() else row, bool(c), int(i), float(f), float(s), str(r))
        for row, c, i, f, s, r in zip(params, *rest, strict=True)
    ]


def _has_content(path: FilePath) -> bool:
    """An empty file, such as `mkstemp` leaves, counts as a new one."""
    path = os.path.expanduser(path)
    return os.path.isfile(path) and os.path.getsize(path) > 0
