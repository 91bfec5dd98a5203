"""A network's own questions: which stations are faulty, where to add one, and which can close."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import as_count, check_alpha
from pystem.assess.planning import Planning
from pystem.assess.screening import screen_sites
from pystem.errors import InputError
from pystem.models.results import PanelResults
from pystem.plotting.canvas import choose, with_units
from pystem.plotting.network import mark_sites, plot_station
from pystem.plotting.series import Band
from pystem.predict.kriging import scale_of
from pystem.spacetime.leave_out import ResidualPrecision
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NetworkResults(PanelResults[SpaceTimeParameters]):
    """The methods of `SpaceTimeResults` that judge the network. `response` names one of several."""

    def screen_sites(self, count: int = 20, *, response: str | None = None) -> pd.DataFrame:
        """The stations that seem faulty, judged by what the others predict of them.

        Each station is searched for a step or a drift, which may be mended later; for a run of
        equal readings; and for more noise than the other stations have. A change in a station's
        surroundings, such as road works, looks the same as a fault of its instrument.

        Parameters
        ----------
        count : int
            The most rows to list.

        Returns
        -------
        DataFrame
            The site; the `fault`, which is "step", "drift", "stuck" or "noisy"; the `start` and
            `end` of the faulty readings; and the `size` in the data's units: the error of the
            readings, that of a drift at its full strength, or the standard deviation of the extra
            noise. The `p_value` bounds the chance of so strong a finding anywhere in a network
            without faults. The worst come first, and those whose bound is 1 are left out.
        """
        fit = self._fit_for(response)
        scale = scale_of(fit, "original", "signal")
        return screen_sites(fit, self._precision(response), scale, as_count(count, "count"))

    def plot_screening(
        self,
        site: Any = None,
        *,
        faults: pd.DataFrame | None = None,
        alpha: float = 0.05,
        units: str | None = None,
        ax: Any = None,
        response: str | None = None,
    ) -> "Figure":
        """Plot a station's readings against what the other stations predict, and shade its faults.

        Parameters
        ----------
        site : optional
            Its name. By default the first of `faults`.
        faults : DataFrame, optional
            What `screen_sites` returned, which is otherwise called.
        alpha, units
            As in `plot_series`.
        ax : two Axes, optional
        """
        check_alpha(alpha)
        fit, precision = self._fit_for(response), self._precision(response)
        panel, scale = fit.panel, scale_of(fit, "original", "observation")
        faults = self.screen_sites(response=response) if faults is None else faults
        site = faults[panel.site_name].iloc[0] if site is None and len(faults) else site
        column = choose(site, panel.sites, "site", 1)[0]
        if not len(rows := np.flatnonzero(fit.spec.observed[:, column])):
            raise InputError(f"The site {panel.sites[column]} has no readings to plot.")
        with fit.computing():
            moments = precision.predictions(
                next(precision.groups([rows * len(panel.sites) + column]))
            )
        values = scale.distribution(*moments, scale.site_sizes(panel)[rows, column])
        series = np.full((3, len(panel.times)), np.nan)
        series[:, rows] = [values.quantile(level) for level in (0.5, alpha / 2, 1 - alpha / 2)]
        title = f"{panel.site_name} {panel.sites[column]}"
        band = Band(title, series[0], series[1], series[2], scale.data(panel)[:, column])
        own = faults[faults[panel.site_name] == panel.sites[column]]
        return plot_station(panel.times.index, band, own, with_units(scale.name, units), alpha, ax)

    def propose_sites(
        self,
        grid: Any,
        n: int = 3,
        candidates: Any = None,
        weights: str | None = None,
        over: str | None = "all",
        *,
        response: str | None = None,
    ) -> pd.DataFrame:
        """The places at which new stations would most improve a map.

        The criterion is the weighted mean over the grid of the error variance of the signal, on the
        fitted scale and with the error of β. It is computed without draws, for a complete record as
        long as the data's, from the sites that have data in its last quarter.

        Parameters
        ----------
        grid : DataFrame
            The places of the map, as in `krige`. Covariates that change in time are not needed,
            since their coefficients count as known.
        n : int
            How many stations to add.
        candidates : DataFrame, optional
            The places at which one can stand. By default, up to 1,000 that are spread over `grid`.
        weights : str, optional
            A column of `grid`, such as the people in each cell.
        over : str or None
            The map is of the means over these periods, as in `aggregate`. None takes each time.

        Returns
        -------
        DataFrame
            The places in order, under their index in `candidates` or `grid`. `gain` is the share of
            the criterion that each removes, given the earlier rows.
        """
        fit = self._fit_for(response)
        planning = Planning(fit, grid, weights, over, candidates)
        return planning.proposals(n, scale_of(fit, "fitted", "signal"))

    def redundant_sites(
        self,
        grid: Any,
        n: int = 3,
        weights: str | None = None,
        over: str | None = "all",
        *,
        response: str | None = None,
    ) -> pd.DataFrame:
        """The stations whose closing would least harm a map. See `propose_sites`.

        Returns
        -------
        DataFrame
            The sites in order, with their coordinates. `loss` is the share by which each one's
            closing raises the criterion, after that of the earlier rows.
        """
        fit = self._fit_for(response)
        return Planning(fit, grid, weights, over).closures(n, scale_of(fit, "fitted", "signal"))

    def plot_design(
        self,
        grid: Any,
        *choices: pd.DataFrame,
        over: str | None = "all",
        response: str | None = None,
        **options: Any,
    ) -> "Figure":
        """Map the present network's standard errors, and mark the sites to add and to close.

        Parameters
        ----------
        grid, over
            As in `propose_sites`.
        *choices : DataFrame
            What `propose_sites` and `redundant_sites` returned.
        **options
            Those of `plot_map`.
        """
        if not all(isinstance(t, pd.DataFrame) and {"gain", "loss"} & set(t) for t in choices):
            raise InputError("Pass the tables that propose_sites and redundant_sites returned.")
        fit = self._fit_for(response)
        errors = Planning(fit, grid, None, over).errors(scale_of(fit, "fitted", "signal"))
        figure = self.plot_map(errors, "mean_se", **options)
        mark_sites(options.get("ax") or figure.axes[0], choices, fit.panel.coord_names)
        return figure

    def _precision(self, response: str | None) -> ResidualPrecision:
        fit = self._fit_for(response)
        assert isinstance(fit.spec, SpaceTimeSetup)
        return ResidualPrecision(fit, fit.spec)
