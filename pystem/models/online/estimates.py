"""What the online filter reports: one time's estimate, and a history of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from pystem._arrays import Array
from pystem.algorithms.online.summaries import StepSummary
from pystem.errors import InputError
from pystem.models.summary import TextSummary, posterior_frame, posterior_summary
from pystem.plotting import online as plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DYNAMICS = ("persistence", "innovation_var", "range")
_SIZES = ("ancestors", "proposals", "reweighted")


@dataclass(frozen=True)
class EstimateLabels:
    """What all the estimates of one filter share."""

    params: pd.Index
    sites: pd.Index
    ranges: pd.Index
    time_name: str
    max_persistence: float


class OnlineEstimate:
    """The parameters and the field, given the data up to one time.

    The range is the point of the fine grid with the largest Bayes factor. Everything else is a
    posterior given that range. All is NaN until the first observation arrives.

    Attributes
    ----------
    time, time_name
        The label of that time, and the name of its column. Unlabelled times count from 0.
    """

    def __init__(self, time: Any, summary: StepSummary, labels: EstimateLabels) -> None:
        self.time, self._summary, self._labels = time, summary, labels
        self.time_name = labels.time_name

    @property
    def params(self) -> pd.Series:
        """Posterior means of the coefficients, `persistence` and `innovation_var`, and `range`."""
        return self._of_params(self._summary.mean)

    @property
    def bse(self) -> pd.Series:
        """Their posterior standard deviations."""
        return self._of_params(self._summary.sd)

    @property
    def mc_error(self) -> pd.Series:
        """Their Monte Carlo standard errors: how far another seed would move `params`."""
        return self._of_params(self._summary.mc_error)

    @property
    def state_mean(self) -> pd.Series:
        """The field at the sites, regression included. For counts, on the scale of the link."""
        return self._of_sites(self._summary.mean)

    @property
    def state_se(self) -> pd.Series:
        """Its posterior standard deviation."""
        return self._of_sites(self._summary.sd)

    @property
    def state_mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of `state_mean`."""
        return self._of_sites(self._summary.mc_error)

    @property
    def log_bayes_factors(self) -> pd.Series:
        """The log Bayes factor of each range against the estimate, where it is 0."""
        return pd.Series(self._summary.log_factors, self._labels.ranges, name="log_bayes_factor")

    @property
    def log_bayes_factor_errors(self) -> pd.Series:
        """Their Monte Carlo standard errors."""
        return pd.Series(self._summary.log_factor_errors, self._labels.ranges, name="mc_error")

    @property
    def ess(self) -> pd.Series:
        """Effective sample sizes of this update's three sets of weights.

        `ancestors` is out of `n_samples`, `proposals` out of `n_proposals`, and `reweighted` out
        of the samples of all chains. They do not see ancestors shared from earlier times;
        `mc_error` does.
        """
        return pd.Series(self._summary.sizes, _SIZES, name="ess")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed intervals, (parameters, 2), widened by their Monte Carlo error.

        The range's takes the Bayes factors for a posterior, with every grid point equally likely.
        """
        labels = self._labels
        bounds = labels.ranges.to_numpy(), labels.max_persistence
        limits = self._summary.param_limits(alpha, len(labels.params), *bounds)
        return pd.DataFrame(limits.T, labels.params)

    def state_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed intervals of the field, (sites, 2)."""
        limits = self._summary.limits(alpha)[:, len(self._labels.params) :]
        return pd.DataFrame(limits.T, self._labels.sites)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The figures of `summary`, with a row for each parameter."""
        return posterior_frame(self, alpha)

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Each parameter's estimate, posterior standard deviation and interval."""
        facts = [("Time:", str(self.time))], [("No. Sites:", f"{len(self._labels.sites):,}")]
        return posterior_summary("Online Estimate", *facts, self.summary_frame(alpha), alpha)

    def plot_bayes_factors(self, *, ax: Any = None) -> "Figure":
        """Draw the log Bayes factors against the range."""
        return OnlineHistory([self]).plot_bayes_factors(ax=ax)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        return f"OnlineEstimate at {self.time_name} {self.time}\n{table}"

    def _of_params(self, values: Array) -> pd.Series:
        return pd.Series(values[: len(self._labels.params)], self._labels.params, copy=True)

    def _of_sites(self, values: Array) -> pd.Series:
        return pd.Series(values[len(self._labels.params) :], self._labels.sites, copy=True)


class OnlineHistory(Sequence[OnlineEstimate]):
    """The estimates of successive times. It is indexed like a list; tables have a row per time."""

    def __init__(self, estimates: Iterable[OnlineEstimate]) -> None:
        self._estimates = list(estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    @overload
    def __getitem__(self, index: int) -> OnlineEstimate: ...

    @overload
    def __getitem__(self, index: slice) -> "OnlineHistory": ...

    def __getitem__(self, index: int | slice) -> "OnlineEstimate | OnlineHistory":
        if isinstance(index, slice):
            return OnlineHistory(self._estimates[index])
        return self._estimates[index]

    def __repr__(self) -> str:
        return f"OnlineHistory of {len(self)} time(s)" + (
            f", the last:\n{self[-1]}" if self else ""
        )

    @property
    def times(self) -> pd.Index:
        """The labels of the times."""
        name = self[0].time_name if self else None
        return pd.Index([estimate.time for estimate in self], name=name)

    @property
    def params(self) -> pd.DataFrame:
        """Each time's `params`."""
        return self._table("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Each time's `bse`."""
        return self._table("bse")

    @property
    def mc_error(self) -> pd.DataFrame:
        """Each time's `mc_error`."""
        return self._table("mc_error")

    @property
    def state_mean(self) -> pd.DataFrame:
        """Each time's `state_mean`."""
        return self._table("state_mean")

    @property
    def state_se(self) -> pd.DataFrame:
        """Each time's `state_se`."""
        return self._table("state_se")

    @property
    def log_bayes_factors(self) -> pd.DataFrame:
        """Each time's `log_bayes_factors`."""
        return self._table("log_bayes_factors")

    @property
    def ess(self) -> pd.DataFrame:
        """Each time's `ess`."""
        return self._table("ess")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each time's intervals. Under 0 are the lower limits by name, and under 1 the upper."""
        return pd.DataFrame([each.conf_int(alpha).unstack() for each in self], self.times)

    def state_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each time's intervals of the field, arranged as in `conf_int`."""
        return pd.DataFrame([each.state_conf_int(alpha).unstack() for each in self], self.times)

    def plot_params(
        self, params: Any = None, *, truth: Any = None, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the estimates and their intervals through time, a panel for each of `params`.

        `truth` maps names to values, which are drawn as lines.
        """
        self._require_estimates()
        return plots.plot_estimates(self.params, self.conf_int(alpha), params, truth, alpha, ax)

    def plot_states(self, sites: Any = None, *, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw the filtered field through time at some `sites`, by default the first three."""
        self._require_estimates()
        return plots.plot_field(self.state_mean, self.state_conf_int(alpha), sites, alpha, ax)

    def plot_bayes_factors(self, times: Any = None, *, ax: Any = None) -> "Figure":
        """Draw the log Bayes factors against the range at some `times`, by default five."""
        self._require_estimates()
        return plots.plot_bayes_factors(self.log_bayes_factors, times, ax)

    def _table(self, name: str) -> pd.DataFrame:
        return pd.DataFrame([getattr(estimate, name) for estimate in self], self.times)

    def _require_estimates(self) -> None:
        if not self:
            raise InputError("The history is empty. Give the filter some data first.")
