"""The parametric bootstrap as the user sees it."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, check_alpha
from pystem.assess import bootstrap as engine
from pystem.assess.attempts import Attempt, attempts_table, failures
from pystem.assess.checkpoint import Identity, pack, unpack
from pystem.errors import InputError, warn
from pystem.fit.specification import Fit
from pystem.io.archive import FilePath
from pystem.models.summary import TextSummary, facts_table, figure, figures_table
from pystem.parallel.executors import Executor
from pystem.plotting.draws import plot_draws


class BootstrapResults:
    """The replicates of a parametric bootstrap. Get one from the results' `bootstrap`.

    Statistics come from the replicates that converged. The others stay in `draws` and
    `replicates`, and the summary counts them.

    Attributes
    ----------
    params : Series
        The estimates from which the data were simulated; fixed parameters are left out.
    draws : DataFrame
        One row per replicate and one column per parameter. A refit that failed is a row of NaN.
    replicates : DataFrame
        For each: `converged`, `failed`, `iterations`, `llf`, `seconds`, and the `reason` it ended.
    seconds : float
        The wall time, with that of any runs which it resumed.
    """

    def __init__(self, identity: Identity, attempts: list[Attempt], seconds: float) -> None:
        self._identity, self._attempts, self.seconds = identity, attempts, seconds
        names = pd.Index(identity.facts["parameters"], dtype=str)
        self._free = free = ~names.isin(identity.facts["fixed parameters"])
        self.params = pd.Series(identity.params[free], names[free])
        self.replicates = attempts_table(attempts, "replicate")
        vectors = pack(attempts, len(names))["params"]
        self.draws = pd.DataFrame(vectors[:, free], self.replicates.index, names[free])
        self._vectors: Array = vectors[[each.converged for each in attempts]]

    def __repr__(self) -> str:
        return (
            f"<BootstrapResults: {len(self._attempts)} replicates, {len(self._vectors)} converged>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def bse(self) -> pd.Series:
        """The standard errors: the draws' standard deviations."""
        return pd.Series(engine.standard_errors(self._converged), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return pd.DataFrame(self._converged, columns=self.params.index).cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals that cover 1 - alpha, (parameters, 2)."""
        check_alpha(alpha)
        return pd.DataFrame(engine.percentile_intervals(self._converged, alpha), self.params.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The figures of `summary`, and the `bias`: the draws' mean less the estimate."""
        draws, limits, errors = self._converged, self.conf_int(alpha), self.bse
        columns = {
            "estimate": self.params,
            "bias": pd.DataFrame(draws, columns=self.params.index).mean() - self.params,
            "se": errors,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "jb_pvalue": engine.jarque_bera_pvalues(draws),
            "delta": engine.accuracy(errors.to_numpy(), len(draws)),
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Each parameter's error, interval, normality and accuracy; and how the refits went."""
        frame = self.summary_frame(alpha).drop(columns="bias")
        rows = [
            [*map(figure, figures), "" if np.isnan(pvalue) else f"{pvalue:.3f}", figure(delta)]
            for *figures, pvalue, delta in frame.to_numpy()
        ]
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        headers = ["estimate", "std err", *limits, "Prob(JB)", "delta"]
        tables = [facts_table("Parametric Bootstrap", *self._facts())]
        if rows:
            tables.append(figures_table(headers, list(frame.index), rows))
        notes = [
            "Intervals are percentiles of the draws. Prob(JB) tests the draws for normality.",
            "delta is the length of a 95% interval for the standard error. More replicates "
            "shorten it.",
        ]
        return TextSummary(tables, notes + troubles(self._attempts))

    def plot(self, params: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Histograms and normal probability plots of the named parameters. Returns the figure."""
        draws = self.draws.where(self.replicates["converged"], axis=0)
        return plot_draws(draws, self.params, params, alpha=alpha, ax=ax)

    @cached_property
    def _converged(self) -> Array:
        return self._vectors[:, self._free]

    def _facts(self) -> tuple[Sequence[tuple[str, str]], Sequence[tuple[str, str]]]:
        table, count = self.replicates, len(self.replicates)
        failed = int(table["failed"].sum())
        unconverged = count - len(self._vectors)
        iterations = table["iterations"][~table["failed"]].astype(float)
        left = [
            ("Model:", self._identity.facts["model"]),
            ("Replicates:", f"{count:,}"),
            ("Not Converged:", f"{unconverged:,} ({unconverged / count:.1%})"),
            ("  of which Failed:", f"{failed:,}"),
            ("Wall Time:", f"{self.seconds:,.1f} s"),
        ]
        right = [
            ("Iterations, Mean:", f"{iterations.mean():.1f}"),
            ("  75th Percentile:", f"{iterations.quantile(0.75):.0f}"),
            ("  Maximum:", f"{iterations.max():.0f}"),
            ("Time per Refit:", f"{table['seconds'].mean():.3f} s"),
        ]
        return left, right

    def __replicates__(self, fit: Fit[Any], model: str) -> Array:
        """The converged replicates' parameter vectors, if they are those of `fit`."""
        own = engine.identity_of(fit, model)
        if difference := own.difference(self._identity, partial(engine.loglike, fit)):
            raise InputError(
                f"bootstrap belongs to another fit, which differs in its {difference}. Pass what "
                "these results' bootstrap() returned."
            )
        if not len(self._vectors):
            raise InputError("No replicate of this bootstrap converged. See its summary().")
        return self._vectors

    def __to_archive__(self) -> dict[str, Any]:
        replicates = pack(self._attempts, len(self._identity.params))
        return {
            "fit": self._identity.to_content(),
            "replicates": replicates,
            "seconds": self.seconds,
        }

    @classmethod
    def __from_archive__(cls, content: Mapping[str, Any]) -> "BootstrapResults":
        identity = Identity.from_content(content["fit"])
        attempts = unpack(content["replicates"], len(identity.params))
        return cls(identity, attempts, float(content["seconds"]))


def bootstrap(
    fit: Fit[Any],
    model: str,
    count: int,
    rng: Seed,
    executor: Executor,
    checkpoint: FilePath | None,
) -> BootstrapResults:
    """Run the replicates of a fit of the class named `model`, and warn if some failed."""
    identity = engine.identity_of(fit, model)
    attempts, seconds = engine.run_bootstrap(fit, identity, count, rng, executor, checkpoint)
    for trouble in troubles(attempts):
        warn(trouble)
    return BootstrapResults(identity, attempts, seconds)


def troubles(attempts: Sequence[Attempt]) -> list[str]:
    """A note on the replicates that did not converge, if there are any."""
    if not (account := failures(attempts, "replicates")):
        return []
    kept = sum(each.converged for each in attempts)
    return [f"{account} The statistics come from the other {kept:,}; `replicates` lists them all."]
