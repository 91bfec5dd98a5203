"""Draws from the posterior of a `FieldModel`."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha
from pystem.algorithms.bayes import convergence
from pystem.errors import require_extra
from pystem.models.posterior_tables import posterior_frame, posterior_summary
from pystem.models.summary import TextSummary
from pystem.plotting.online import plot_traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        values, field, rates = (
            np.array(content[name], dtype=float) for name in ("draws", "field", "acceptance")
        )
        stride, labels = int(content["field_every"]), (content["times"], content["sites"])
        chains, draws, _ = values.shape
        if stride < 1 or field.shape != (chains, -(-draws // stride), *map(len, labels)):
            raise ValueError("field does not match the draws, times and sites")
        return cls(list(content["names"]), values, field, stride, rates, labels)

    def _each(self, statistic: Any) -> pd.Series:
        with np.errstate(divide="ignore", invalid="ignore"):
            return pd.Series({name: statistic(draws) for name, draws in self.to_dict().items()})
