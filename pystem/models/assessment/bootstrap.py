"""The parametric bootstrap as the user sees it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, check_alpha
from pystem.assess import bootstrap as engine
from pystem.assess.checkpoint import Identity, checkpointed, pack, unpack
from pystem.assess.protocol import Attempt, attempts_table, failures
from pystem.data.archive import FilePath
from pystem.errors import InputError, NotApplicableError, warn
from pystem.models.assessment.refitting import Refitter, identity_of
from pystem.models.summary import TextSummary, facts_table, figure, figures_table
from pystem.parallel.executors import Executor

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults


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
        return TextSummary(tables, notes + self._trouble())

    def plot(self, params: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Histograms and normal probability plots of the named parameters. Returns the figure."""
        from pystem.plotting.draws import plot_draws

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

    def _trouble(self) -> list[str]:
        if not (account := failures(self._attempts, "replicates")):
            return []
        return [
            f"{account} The statistics come from the other {len(self._vectors):,}; "
            "`replicates` lists them all."
        ]

    def _variants(self, results: "PanelResults[Any]") -> Iterator["PanelResults[Any]"]:
        """The results at each converged replicate's parameters, on their own data.

        β and the initial mean are solved for again. Kriging variances already hold their error,
        which the replicate's own values would count twice.
        """
        source = results._origin or results
        if difference := identity_of(source).difference(self._identity, _loglike(source)):
            raise InputError(
                f"bootstrap belongs to another fit, which differs in its {difference}. Pass what "
                "these results' bootstrap() returned."
            )
        if not len(self._vectors):
            raise InputError("No replicate of this bootstrap converged. See its summary().")
        return (_variant(results, vector) for vector in self._vectors)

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
    results: "PanelResults[Any]",
    B: int = 500,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Simulate from the fit, blank the data's gaps, and fit again with the same options, B times.

    Each refit starts from the estimates. Covariates, fixed parameters and loadings stay as they
    are, even loadings that were derived from the data.

    Parameters
    ----------
    B : int
        The number of replicates.
    rng : int or Generator, optional
        One seed gives the same draws for any workers, and a larger B only adds to them.
    n_jobs : int, optional
        The number of local processes; -1 for one on each core. By default, this process alone.
    client : dask.distributed.Client, optional
        Run on its workers instead. Each gets the data once, and may join or die during the run.
    checkpoint : path, optional
        Finished replicates are kept in this file, and a later call takes up from there. A file
        from another fit or another `rng`, or in use by another run, is refused.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.
    """
    count, executor = as_count(B, "B", 2), Executor(n_jobs, client, progress)
    # After append or extend, the estimates and their uncertainty are those of the first data.
    source = results._origin or results
    if not source._free.any():
        raise NotApplicableError("There is nothing to bootstrap, because every parameter is fixed.")
    identity = identity_of(source)
    with checkpointed(checkpoint, identity, rng, _loglike(source)) as state:
        attempts = engine.run_bootstrap(
            Refitter(source), count, state.entropy, executor, state.finished, state.write_if_due
        )
    replicates = BootstrapResults(identity, attempts, state.seconds)
    for trouble in replicates._trouble():
        warn(trouble)
    return replicates


def _loglike(results: "PanelResults[Any]") -> Callable[[Array], float]:
    return partial(results.model.loglike, includes_fixed=True)


def _variant(results: "PanelResults[Any]", vector: Array) -> "PanelResults[Any]":
    source = results._origin or results
    model, layout = source.model, source.model._layout
    free, vector = model._free_means(layout.masks(source._free)), vector.copy()
    if source._kriging._offset_root is not None:  # Its variances hold the offsets' error too.
        offsets = layout.positions("offsets")
        vector[offsets] = source._vector[offsets]
    posterior = model._posterior(vector, free)
    for block, part in zip(layout.blocks, layout.slices, strict=True):
        if block.field in ("beta", "initial_mean"):
            solved = block.take(getattr(posterior.system, block.field))
            vector[part] = np.where(block.take(getattr(free, block.field)), solved, vector[part])
    variant = type(source)(model, vector, "none", posterior)
    variant._hold(source._fixed)
    # Making results sets the model's parameters, which the user can see through `ssm`.
    model.update(source._vector, includes_fixed=True)
    if results is not source:
        variant = variant._moved_to(results.model, results._carried_root)
        results.model.update(results._vector, includes_fixed=True)
    return variant
