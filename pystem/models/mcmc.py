"""`FieldModel.sample`: the Bayesian fit by MCMC, and the draws that it returns."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, as_count, as_generator, check_alpha
from pystem._runtime import blas_threads_for, progress_bar
from pystem.algorithms.mcmc import convergence
from pystem.algorithms.mcmc.sampler import sample_field
from pystem.algorithms.mcmc.target import field_target
from pystem.algorithms.priors import FieldPrior, as_prior, rough_fit
from pystem.data.inputs import require_variation
from pystem.data.panel import Panel
from pystem.data.sources import Sources
from pystem.errors import InputError, require_extra, require_memory, warn
from pystem.families.base import Family
from pystem.io.archive import expect_array
from pystem.models.summary import TextSummary, posterior_frame, posterior_summary
from pystem.papers.field.sites import FieldSites
from pystem.plotting.draws import plot_traces
from pystem.spatial.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_FIELD_FLOATS = 2**23
_LARGEST_R_HAT, _SMALLEST_ESS = 1.05, 100


class FieldSamples:
    """What `FieldModel.sample` drew, after its warm-up.

    Attributes
    ----------
    draws : DataFrame
        A column for each parameter, indexed by chain and draw.
    field : (chains, kept draws, T, n)
        The field with its regression, without nugget or source offsets; for counts, on the scale of
        the link. It is NaN where a covariate is unknown.
    field_draws : (kept draws,)
        The draws at which the field was kept.
    acceptance : DataFrame
        Each chain's mean acceptance probability of each kind of move.
    """

    def __init__(
        self,
        names: list[str],
        values: Array,
        field: Array,
        stride: int,
        rates: Array,
        labels: tuple[pd.Index, pd.Index],
    ) -> None:
        chains, draws = (pd.RangeIndex(count) for count in values.shape[:2])
        index = pd.MultiIndex.from_product([chains, draws], names=["chain", "draw"])
        self.draws = pd.DataFrame(values.reshape(len(index), -1), index, names)
        self.field, self.field_draws = field, np.arange(0, len(draws), stride)
        moves = ["independent", "random_walk", "field"]
        self.acceptance = pd.DataFrame(rates, chains.rename("chain"), moves)
        self._values, self._stride, (self._times, self._sites) = values, stride, labels

    @property
    def params(self) -> pd.Series:
        """Posterior means."""
        return self.draws.mean()

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return self.draws.std()

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard errors of `params`."""
        return self._each(convergence.mean_error)

    @property
    def r_hat(self) -> pd.Series:
        """The rank-normalised split R-hat, which is near 1 for chains that agree."""
        return self._each(convergence.r_hat)

    @property
    def ess(self) -> pd.Series:
        """The bulk effective sample size of all chains together."""
        return self._each(convergence.ess_bulk)

    @property
    def field_mean(self) -> pd.DataFrame:
        """The field's posterior mean, with a row for each time and a column for each site."""
        return pd.DataFrame(self.field.mean(axis=(0, 1)), self._times, self._sites)

    @property
    def field_se(self) -> pd.DataFrame:
        """Its posterior standard deviation."""
        return pd.DataFrame(self.field.std(axis=(0, 1)), self._times, self._sites)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed posterior intervals, (parameters, 2)."""
        check_alpha(alpha)
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).reset_index(drop=True).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The figures of `summary`, with a row for each parameter."""
        checks = {"ess_bulk": self.ess, "ess_tail": self._each(convergence.ess_tail)}
        return posterior_frame(self, alpha).assign(**checks, r_hat=self.r_hat)

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Each parameter's posterior mean, standard deviation and interval, with diagnostics."""
        chains, draws, _ = self._values.shape
        facts = [("Chains:", f"{chains:,}")], [("Draws in Each:", f"{draws:,}")]
        return posterior_summary("MCMC Results", *facts, self.summary_frame(alpha), alpha)

    def plot_trace(self, params: Any = None, *, ax: Any = None) -> "Figure":
        """Draw each chain's path, a panel for each of `params`."""
        return plot_traces(self.draws, params, ax)

    def to_dict(self) -> dict[str, Array]:
        """Each parameter's draws as (chains, draws), a form that ArviZ's functions take."""
        return {name: self._values[..., j].copy() for j, name in enumerate(self.draws.columns)}

    def to_xarray(self, *, field: bool = False) -> Any:
        """An xarray Dataset with the dimensions chain and draw, which ArviZ reads.

        With `field` it holds the field too, and only the draws at which that was kept.
        """
        xarray = require_extra("xarray", "geo")
        posterior = xarray.Dataset.from_dataframe(self.draws)
        if not field:
            return posterior
        posterior = posterior.isel(draw=self.field_draws)
        labels = {"time": self._times.rename("time"), "site": self._sites.rename("site")}
        posterior["field"] = (("chain", "draw", *labels), self.field)
        return posterior.assign_coords(labels)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        chains, draws, _ = self._values.shape
        return f"FieldSamples: {chains} chains of {draws} draws\n{table}"

    def __to_archive__(self) -> dict[str, Any]:
        """`draws` is (chains, draws, parameters), and `acceptance` (chains, 3)."""
        return {
            "names": list(self.draws.columns),
            "draws": self._values,
            "field": self.field,
            "field_every": self._stride,
            "acceptance": self.acceptance.to_numpy(),
            "times": self._times,
            "sites": self._sites,
        }

    @classmethod
    def __from_archive__(cls, content: dict[str, Any]) -> Self:
        values = expect_array(content["draws"], (None, None, None), "draws")
        stride, labels = (
            as_count(content["field_every"], "field_every"),
            (content["times"], content["sites"]),
        )
        shape = (len(values), -(-values.shape[1] // stride), *map(len, labels))
        field, rates = expect_array(content["field"], shape, "field"), content["acceptance"]
        return cls(list(content["names"]), values, field, stride, rates, labels)

    def _each(self, statistic: Any) -> pd.Series:
        with np.errstate(divide="ignore", invalid="ignore"):
            return pd.Series({name: statistic(draws) for name, draws in self.to_dict().items()})


def sample_posterior(
    panel: Panel,
    family: Family,
    geometry: Geometry,
    sources: Sources,
    names: list[str],
    fixed: dict[str, float],
    draws: int,
    chains: int,
    warmup: int,
    prior: FieldPrior | None,
    field_every: int | None,
    rng: Seed,
    progress: bool | None,
) -> FieldSamples:
    """`FieldModel.sample`, for a model with the parameters `names`, of which some are `fixed`."""
    draws, chains = as_count(draws, "draws", 8), as_count(chains, "chains", 1)
    warmup, (times, sites, k) = as_count(warmup, "warmup", 0), panel.exog.shape
    stride = -(-chains * draws * times * sites // _FIELD_FLOATS)
    stride = stride if field_every is None else as_count(field_every, "field_every", 1)
    require_memory(
        chains * times * sites * (draws / stride + 6 * sites),
        f"MCMC with {chains} chains on {sites:,} sites and {times:,} times",
        "Use fewer chains or sites, or a larger field_every.",
    )
    prior, indicators = as_prior(prior), sources.indicators[:, 1:]
    y, size, exog = _data(panel, family, indicators)
    held = _held(family, names[exog.shape[-1] + 2 :], fixed)
    if (pair := FieldSites(geometry).coincident(np.ones(sites, bool))) is not None:
        first, second = panel.sites[list(pair)].tolist()
        raise InputError(
            f"The sites {first!r} and {second!r} are at the same place, which sample cannot take. "
            "Merge them, or move one by a negligible distance."
        )
    target, start = field_target(family, y, size, exog, geometry, prior, sources.of_site, held)
    rngs = as_generator(rng).spawn(chains)
    bar = progress_bar(progress, "MCMC", total=chains * (warmup + draws))
    with bar, blas_threads_for(sites), np.errstate(over="ignore", invalid="ignore"):
        drawn = sample_field(target, start, (warmup, draws, stride), rngs, bar.update)

    field, labels = drawn.fields, (panel.times.index, panel.sites)
    for chain, offsets in zip(field, drawn.beta[:, ::stride, k:], strict=True):
        chain -= (offsets @ indicators.T)[:, None]
    field[..., np.isnan(panel.exog).any(axis=2)] = np.nan
    values = np.dstack([drawn.beta, drawn.positions[..., :1], np.exp(drawn.positions[..., 1:])])
    sampled = [name for name in names if name not in fixed]
    samples = FieldSamples(sampled, values, field, stride, drawn.acceptance, labels)
    _warn_unless_converged(samples)
    return samples


def _data(panel: Panel, family: Family, indicators: Array) -> tuple[Array, Array, Array]:
    """The response, its sizes, and the covariates followed by the sources' `indicators`."""
    size, exog = panel.extras.get(family.size_name, np.ones(1)), panel.exog
    y = np.where(size > 0, panel.endog, np.nan)
    if not (seen := ~np.isnan(y)).any():
        raise InputError(
            f"{panel.response_name} has no observed value, so there is nothing to fit."
        )
    if np.isnan(exog).any():  # Any values serve where nothing is observed.
        exog = np.where(np.isnan(exog), np.nanmean(exog, axis=(0, 1)), exog)
    exog = np.dstack([exog, np.broadcast_to(indicators, (len(exog), *indicators.shape))])
    if family.quadratic:
        spread = rough_fit(y[seen], exog[seen])[1]
        require_variation(0.0 if spread <= 1e-26 * np.mean(y[seen] ** 2) else spread, panel)
    return y, np.where(seen, size, 0.0), exog


def _held(family: Family, names: list[str], fixed: dict[str, float]) -> Array:
    """The value at which the range and each nugget, the `names`, is held; NaN if it is free."""
    if others := [name for name in fixed if name not in names]:
        raise InputError(
            f"sample can hold only {names}, not {others}. Give those a narrow FieldPrior instead."
        )
    held = np.array([fixed.get(name, np.nan) for name in names], dtype=float)
    if family.quadratic and (len(names) == 1 or (held <= 0).any()):
        raise InputError(
            "sample needs a nugget for Gaussian data. Build the model with one; for nearly exact "
            'data, hold it at a small value with fix_params({"nugget_var": value}).'
        )
    return held


def _warn_unless_converged(samples: FieldSamples) -> None:
    r_hat, ess = samples.r_hat.fillna(np.inf), samples.ess
    if r_hat.max() > _LARGEST_R_HAT or ess.min() < _SMALLEST_ESS:
        warn(
            f"The chains may not have converged: {r_hat.idxmax()} has an R-hat of "
            f"{r_hat.max():.3f}, and {ess.idxmin()} an effective sample size of {ess.min():.0f}. "
            "Raise draws and warmup, and look at plot_trace()."
        )
