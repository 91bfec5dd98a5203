"""The choice of a subset of coefficients under a quadratic log-likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array

_RIDGE = 1e-9


@dataclass(frozen=True)
class Quadratic:
    """The criterion θ' information θ - 2 pull'θ + penalty * (size of the subset), to be lowered.

    θ is 0 outside the subset, which always holds the entries flagged in `kept`.
    """

    information: Array
    pull: Array
    penalty: float
    kept: Array

    @classmethod
    def around(
        cls, estimate: Array, score: Array, information: Array, penalty: float, kept: Array
    ) -> "Quadratic":
        """The expansion of -2 times the log-likelihood, in units that give a unit diagonal."""
        scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
        unit = information / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
        return cls(unit, score / scale + unit @ (estimate * scale), penalty, kept)

    def moves(self, subset: Array, most: float = 0.0) -> Iterator[Array]:
        """The subsets one addition, removal or swap away that add less than `most`, best first."""
        inside, outside = np.flatnonzero(subset), np.flatnonzero(~subset)
        cov = np.linalg.inv(self.information[np.ix_(inside, inside)])
        overlap = self.information[np.ix_(inside, outside)]
        estimate, shift, variances = cov @ self.pull[inside], cov @ overlap, cov.diagonal()
        # What each outsider has left to say, with no insider removed (row 0) and with each in turn.
        score = self.pull[outside] - estimate @ overlap
        left = np.maximum(self.information.diagonal()[outside] - (overlap * shift).sum(0), _RIDGE)
        scores = np.vstack([score, score + shift * (estimate / variances)[:, None]])
        lefts = np.vstack([left, left + shift**2 / variances[:, None]])
        removals = np.where(self.kept[inside], np.inf, estimate**2 / variances - self.penalty)
        changes = np.pad(self.penalty - scores**2 / lefts, ((0, 0), (1, 0)))
        changes[1:] += removals[:, None]
        changes[0, 0] = np.inf
        rows, columns = np.nonzero(changes < most)
        for i in np.argsort(changes[rows, columns], kind="stable"):
            moved = subset.copy()
            moved[inside[rows[i] - 1 : rows[i]]] = False
            moved[outside[columns[i] - 1 : columns[i]]] = True
            yield moved

    def descend(self, subset: Array) -> list[Array]:
        """The subsets passed by taking the best move until none helps."""
        path, seen = [subset], {subset.tobytes()}
        while (moved := next(self.moves(path[-1]), None)) is not None:
            if moved.tobytes() in seen:  # Rounding can make a swap look good both ways.
                break
            seen.add(moved.tobytes())
            path.append(moved)
        return path[1:]
