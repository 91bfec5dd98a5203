"""Choosing the neighbourhoods from the data, by BIC on the state-space likelihood.

Each round expands the likelihood to second order in all the candidate links, from the exact score
and the average information, and searches that cheap expansion. It only proposes: a mask is accepted
when its own fit has a lower BIC.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem._runtime import progress_bar
from pystem.data.columns import listing
from pystem.data.masks import resolve_mask
from pystem.errors import InputError, warn
from pystem.fit.options import FitOptions
from pystem.fit.specification import Fit
from pystem.linalg.inverse import determined_inverse
from pystem.papers.neighborhood import NeighborhoodParameters, NeighborhoodSpecification
from pystem.papers.starts import regression_fit
from pystem.papers.statespace import smoothing_of

# The expansion can be wrong by a few units, so the best moves that it rejects are fitted too.
_DOUBT = 6.0
_MOST_DOUBTED = 8
# Only a mask that the data hardly determine needs more iterations.
_TRIAL = FitOptions(maxiter=60, tol=1e-3, progress=False)
_RIDGE = 1e-9


def search(
    spec: NeighborhoodSpecification,
    fixed: dict[str, float],
    start: Any,
    keep: Any,
    penalty: float | None,
    progress: bool | None,
) -> tuple[Fit[NeighborhoodParameters], pd.DataFrame]:
    """A rough fit with the best mask, and the history. See `NeighborhoodModel.search`."""
    if penalty is None:
        penalty = float(np.log(max(spec.count, 1)))
    elif not (isinstance(penalty, int | float | np.number) and 0 <= penalty < np.inf):
        raise InputError(f"penalty must be a finite number, 0 or more; got {penalty!r}.")
    _warn_of_levels(spec)
    own_past = np.tile(np.eye(len(spec.mask), dtype=bool), spec.lags)
    with progress_bar(progress, "Searching", unit=" masks") as bar, spec.threads():
        trials = _Trials(spec, fixed, _among_links(spec, keep, "keep"), penalty, bar)
        first = own_past[spec.links] if start is None else _among_links(spec, start, "start")
        trials.improves(first | trials.kept)
        while any(trials.improves(subset) for subset in trials.proposals()):
            pass
    return trials.best, pd.DataFrame(trials.history)


def _warn_of_levels(spec: NeighborhoodSpecification) -> None:
    """The hidden series have mean 0, so a level that the regression leaves passes for links."""
    data = spec.observations
    residuals, counts = regression_fit(data)[1], data.gaps.observed.sum(axis=0)
    # The squared mean is then more than half of the mean square.
    raised = 2 * residuals.sum(axis=0) ** 2 > counts * (residuals**2).sum(axis=0)
    if raised.any():
        warn(
            f"The site(s) {listing(spec.panel.sites[raised])} lie further from the regression "
            "than they vary, and the search will imitate that level with false links. Subtract "
            'the mean of each site, or use a formula such as "z ~ C(site)".'
        )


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


class _Trials:
    """The masks fitted so far. A subset flags the candidate links, in the order of `params`."""

    best: Fit[NeighborhoodParameters]
    subset: Array

    def __init__(
        self,
        spec: NeighborhoodSpecification,
        fixed: dict[str, float],
        kept: Array,
        penalty: float,
        bar: Any,
    ) -> None:
        self._spec, self._fixed, self._penalty, self._bar = spec, fixed, penalty, bar
        at = spec.layout.positions("transition")
        self._names, self._held = np.array(spec.layout.names)[at], ~spec.layout.free(fixed)[at]
        self.kept, self.subset = kept | self._held, np.zeros(len(at), bool)
        self.history: list[dict[str, Any]] = []
        self._tried: set[bytes] = set()
        self._lowest = np.inf

    def improves(self, subset: Array) -> bool:
        """Fit a subset, unless that was done before, and keep it if it is the best yet."""
        if subset.tobytes() in self._tried:
            return False
        self._tried.add(subset.tobytes())
        fit = self._fit(subset)
        criterion = self._penalty * int(fit.free.sum()) - 2 * fit.llf
        accepted = bool(criterion < self._lowest)
        added, removed = subset & ~self.subset, self.subset & ~subset
        self.history.append(
            {
                "links": int(subset.sum()),
                "llf": fit.llf,
                "bic": criterion,
                "accepted": accepted,
                "added": self._listed(added),
                "removed": self._listed(removed),
            }
        )
        if accepted:
            self.best, self.subset, self._lowest = fit, subset, criterion
        self._bar.set_postfix_str(f"BIC {self._lowest:.2f}", refresh=False)
        self._bar.update()
        return accepted

    def proposals(self) -> Iterator[Array]:
        """The expansion's own optimum, then points ever nearer on the way, then single moves."""
        if self.kept.all():
            return
        expansion, free = self._expansion(), ~self._held
        path = expansion.descend(self.subset[free])
        leaps = [path[(len(path) >> half) - 1] for half in range(len(path).bit_length())]
        for moved in (*leaps, *islice(expansion.moves(self.subset[free], _DOUBT), _MOST_DOUBTED)):
            subset = self._held.copy()
            subset[free] = moved
            yield subset

    def _expansion(self) -> Quadratic:
        best, free = self.best, ~self._held
        rows, columns = self._spec.links
        links, count = (rows[free], columns[free]), int(free.sum())
        likelihood = cast(NeighborhoodSpecification, best.spec).likelihood
        with best.computing():
            information = likelihood.information(best.parameters, smoothing_of(best), links)
        # The variances adjust to any change of the links.
        variances = best.spec.layout.positions("state_cov", "obs_cov")
        moving = (best.free & ~best.boundary)[variances]
        inverse = determined_inverse(information[count:, count:], moving)[1]
        overlap = information[:count, count:]
        return Quadratic.around(
            best.parameters.transition[links],
            smoothing_of(best).state_gradients.transition[links],
            information[:count, :count] - overlap @ inverse @ overlap.T,
            self._penalty,
            self.kept[free],
        )

    def _fit(self, subset: Array) -> Fit[NeighborhoodParameters]:
        mask = np.zeros(self._spec.mask.shape, bool)
        mask[self._spec.links] = subset
        # A trial that stops short can only look worse than it is. The final fit does warn.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self._spec.rebuilder.with_panel(self._spec.panel, mask=mask).estimator.maximize(
                {}, self._fixed, _TRIAL
            )

    def _listed(self, flags: Array) -> list[str]:
        return [str(name).removeprefix("transition.") for name in self._names[flags]]


def _among_links(spec: NeighborhoodSpecification, mask: Any, name: str) -> Array:
    """The flags that a mask, perhaps of fewer lags, gives the model's links."""
    flags: Array = np.zeros(spec.mask.shape, bool)
    if mask is not None:
        given = resolve_mask(mask, spec.panel, spec.options["distance"], name)
        if given.shape[1] > flags.shape[1] or (given & ~spec.mask[:, : given.shape[1]]).any():
            raise InputError(
                f"{name} has links that the model's mask lacks. That mask lists the candidates: "
                "build the model with a wider one."
            )
        flags[:, : given.shape[1]] = given
    result: Array = flags.T[spec.mask.T]
    return result
