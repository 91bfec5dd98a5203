"""Choosing the neighbourhoods from the data, by BIC on the state-space likelihood.

Each round expands the likelihood to second order in all the candidate links, from the exact score
and the average information, and searches that cheap expansion. It only proposes: a mask is accepted
when its own fit has a lower BIC.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem._runtime import progress_bar
from pystem.data.columns import listing
from pystem.data.masks import resolve_mask
from pystem.errors import InputError, warn
from pystem.fit.average_information import determined_inverse
from pystem.fit.starts import regression_fit
from pystem.fit.subsets import Quadratic
from pystem.models.neighborhood.results import NeighborhoodResults

if TYPE_CHECKING:
    from pystem.models.neighborhood.model import NeighborhoodModel

# The expansion can be wrong by a few units, so the best moves that it rejects are fitted too.
_DOUBT = 6.0
_MOST_DOUBTED = 8
_TRIAL_TOL = 1e-3
# Only a mask that the data hardly determine needs more.
_TRIAL_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class NeighborhoodSearch:
    """The outcome of `NeighborhoodModel.search`.

    Attributes
    ----------
    results : NeighborhoodResults
        The fit with the chosen mask. Its standard errors take that mask as given.
    mask : bool (n, n * lags)
    history : DataFrame
        One row per mask that was fitted: `links` (their number), `llf`, `bic`, `accepted`, and the
        links `added` and `removed` with respect to the best mask until then.
    """

    results: NeighborhoodResults
    mask: Array
    history: pd.DataFrame = field(repr=False)


def search(
    model: "NeighborhoodModel",
    *,
    start: Any = None,
    keep: Any = None,
    penalty: float | None = None,
    progress: bool | None = None,
) -> NeighborhoodSearch:
    """Choose among the links of this model's mask, by adding, removing and swapping them.

    The search ends at a local minimum of BIC. Parameters under `fix_params` stay fixed.

    Parameters
    ----------
    start : mask, optional
        The first links. By default each site starts from its own past.
    keep : mask, optional
        Links that must stay.
    penalty : float, optional
        The price of a link, in units of -2 log-likelihood. By default it is BIC's, the logarithm
        of the number of observed cells; 2 gives AIC. The history's `bic` is on this scale.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.
    """
    if penalty is None:
        penalty = float(np.log(max(model._observations.count, 1)))
    elif not (isinstance(penalty, int | float | np.number) and 0 <= penalty < np.inf):
        raise InputError(f"penalty must be a finite number, 0 or more; got {penalty!r}.")
    _warn_of_levels(model)
    own_past = np.tile(np.eye(len(model.sites), dtype=bool), model.lags)
    with progress_bar(progress, "Searching", unit=" masks") as bar, model._threads():
        trials = _Trials(model, _among_links(model, keep, "keep"), penalty, bar)
        first = own_past[trials.links] if start is None else _among_links(model, start, "start")
        trials.improves(first | trials.kept)
        while any(trials.improves(subset) for subset in trials.proposals()):
            pass
    chosen = trials.best.model
    with chosen.fix_params(trials.fixed):
        results = chosen.fit(trials.best._vector, progress=progress)
    return NeighborhoodSearch(results, chosen.mask, pd.DataFrame(trials.history))


def _warn_of_levels(model: "NeighborhoodModel") -> None:
    """The hidden series have mean 0, so a level that the regression leaves passes for links."""
    data = model._observations
    residuals, counts = regression_fit(data)[1], data.gaps.observed.sum(axis=0)
    # The squared mean is then more than half of the mean square.
    raised = 2 * residuals.sum(axis=0) ** 2 > counts * (residuals**2).sum(axis=0)
    if raised.any():
        warn(
            f"The site(s) {listing(model.sites[raised])} lie further from the regression than they "
            "vary, and the search will imitate that level with false links. Subtract each site's "
            'mean, or use a formula such as "z ~ C(site)".'
        )


class _Trials:
    """The masks fitted so far. A subset flags the candidate links, in the order of `params`."""

    best: NeighborhoodResults
    subset: Array

    def __init__(self, model: "NeighborhoodModel", kept: Array, penalty: float, bar: Any) -> None:
        self._model, self._penalty, self._bar = model, penalty, bar
        columns, rows = np.nonzero(model._mask.T)
        self.links, self.fixed = (rows, columns), model._fixed()
        at = model._layout.positions("transition")
        self._names, self._held = np.array(model.param_names)[at], ~model._free_mask()[at]
        self.kept, self.subset = kept | self._held, np.zeros(len(rows), bool)
        self.history: list[dict[str, Any]] = []
        self._tried: set[bytes] = set()
        self._lowest = np.inf

    def improves(self, subset: Array) -> bool:
        """Fit a subset, unless that was done before, and keep it if it is the best yet."""
        if subset.tobytes() in self._tried:
            return False
        self._tried.add(subset.tobytes())
        results = self._fit(subset)
        criterion = self._penalty * results.df_model - 2 * results.llf
        accepted = bool(criterion < self._lowest)
        added, removed = subset & ~self.subset, self.subset & ~subset
        self.history.append(
            {
                "links": int(subset.sum()),
                "llf": results.llf,
                "bic": criterion,
                "accepted": accepted,
                "added": self._listed(added),
                "removed": self._listed(removed),
            }
        )
        if accepted:
            self.best, self.subset, self._lowest = results, subset, criterion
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
        links, count = (self.links[0][free], self.links[1][free]), int(free.sum())
        information = best._information(links)
        # The variances adjust to any change of the links.
        variances = best.model._layout.positions("state_cov", "obs_cov")
        moving = (best._free & ~best._boundary)[variances]
        inverse = determined_inverse(information[count:, count:], moving)[1]
        overlap = information[:count, count:]
        return Quadratic.around(
            best.parameters.transition[links],
            best._posterior.state_gradients["transition"][links],
            information[:count, :count] - overlap @ inverse @ overlap.T,
            self._penalty,
            self.kept[free],
        )

    def _fit(self, subset: Array) -> NeighborhoodResults:
        mask = np.zeros(self._model._mask.shape, bool)
        mask[self.links] = subset
        model = self._model._on(self._model._panel, mask=mask)
        # A trial that stops short can only look worse than it is. The final fit does warn.
        with warnings.catch_warnings(), model.fix_params(self.fixed):
            warnings.simplefilter("ignore", ConvergenceWarning)
            results: NeighborhoodResults = model.fit(
                tol=_TRIAL_TOL, maxiter=_TRIAL_ITERATIONS, progress=False
            )
        return results

    def _listed(self, flags: Array) -> list[str]:
        return [str(name).removeprefix("transition.") for name in self._names[flags]]


def _among_links(model: "NeighborhoodModel", mask: Any, name: str) -> Array:
    """The flags that a mask, perhaps of fewer lags, gives the model's links."""
    flags: Array = np.zeros(model._mask.shape, bool)
    if mask is not None:
        given = resolve_mask(mask, model._panel, model._options["distance"], name)
        if given.shape[1] > flags.shape[1] or (given & ~model._mask[:, : given.shape[1]]).any():
            raise InputError(
                f"{name} has links that the model's mask lacks. That mask lists the candidates: "
                "build the model with a wider one."
            )
        flags[:, : given.shape[1]] = given
    result: Array = flags.T[model._mask.T]
    return result
