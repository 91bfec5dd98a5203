"""A DSTM's options, read into its cells, basis, parameters and state-space form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.loadings import Loadings, resolve_loadings
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory
from pystem.fit.arguments import declare_state_cov, declare_transition, known_initial_mean
from pystem.papers.dstm.by_time import during
from pystem.papers.dstm.cells import CellTable
from pystem.papers.dstm.fine_scale import FineScale, is_separable
from pystem.papers.dstm.measurement import Readings, declare_errors
from pystem.papers.dstm.sensors import Sensors
from pystem.papers.latent import LatentAutoregression, Ties
from pystem.papers.m_steps import FreeEntries
from pystem.papers.starts import regression_fit
from pystem.parameters.layout import Block, Layout, covariance_matrix, labelled
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.system import StateSpace
from pystem.spatial.basis import EOF, FittedBasis, Polynomial

# How many (T, state, state) arrays an E-step and the step before it hold.
_STATE_ARRAYS = 20


@dataclass(frozen=True)
class DSTMParameters:
    """The parameters of a `DSTM`. Known matrices appear as given, with time first if they vary.

    Attributes
    ----------
    beta : (k,)
    transition, state_cov : (p, p)
        M and Q.
    obs_cov : float, (n,) or (n, n)
        R, as one variance, the sites' variances or a matrix. With instruments it is (n,).
    initial_mean, initial_cov : (p,) and (p, p)
        For the state one step before the first observation. The covariance is never estimated.
    fine_var : float or (m,)
        The variance of what the basis leaves out at each cell.
    offsets, gains : (instruments,)
        In the order of the `instruments` argument; empty without it.
    """

    beta: Array
    transition: Array
    state_cov: Array
    obs_cov: Array | float
    initial_mean: Array
    initial_cov: Array
    fine_var: Array | float = 0.0
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    gains: Array = field(default_factory=lambda: np.zeros(0))


class DSTMForm:
    """z_t = a_t + offset + gain (X_t β + H_t Y_t) + ε_t, where Y_t = μ + Φ α_t + v_t on the cells.

    `options` are those of `DSTM`, with known matrices read by `read_known`.

    Attributes
    ----------
    variance : float
        The mean square that the regression and μ leave in the references' data; 0 if none.
    basis : Loadings
        Φ, (m, p); the identity if the user gave none.
    """

    def __init__(self, panel: Panel, options: Mapping[str, Any], distance: str) -> None:
        self.panel, self._options, times = panel, options, len(panel.times)
        self.cells, self.sensors = _geometry(panel, options, distance)
        self.readings = Readings(options["offset"], self.sensors, panel)
        data = SmootherData(self.readings.of_references(), panel.exog)
        _, residuals, self.variance = regression_fit(data)
        self.basis = self._basis(np.where(data.gaps.observed, residuals, np.nan))
        if self.eofs is not None and self.variance:
            anomalies = (residuals - self.sensors.seen(self.cell_means))[data.gaps.observed]
            self.variance = float(np.mean(anomalies**2))

        typical = self.variance or 1.0
        site_variances = typical * self.readings.site_gains(self.readings.rough[1]) ** 2
        self.errors, self._error_blocks = declare_errors(
            options["obs_cov"], self.sensors, panel, site_variances
        )
        fine_var = during(options["fine_var"], times)
        fine_var = self._default_fine_var() if fine_var is None else fine_var
        self.fine = FineScale.declare(
            fine_var, self.sensors, self.cells, typical, self.errors.dense, len(self.basis.names)
        )
        lag, white = options["lag"], len(self.cells) * self.fine.in_state
        depth = max(lag, int(self.sensors.windows.max()))
        ties = Ties(self._is_tied("transition"), self._is_tied("state_cov"))
        averages = bool(self.sensors.windows.max() > 1)
        self.state = LatentAutoregression(
            len(self.basis.names), white, lag, depth, 1, ties, averages
        )
        self._require_memory(self.state.size)
        self.layout = self._lay_out()

    @property
    def cells_are_sites(self) -> bool:
        """Whether H is the identity."""
        return self._options["design"] is None and not self.sensors.instruments

    @property
    def basis_is_identity(self) -> bool:
        """Whether the user gave no basis."""
        return self._options["basis"] is None

    @property
    def eofs(self) -> FittedBasis | None:
        """The fitted basis, if it is one of EOFs."""
        return self.basis.eofs

    @property
    def cell_means(self) -> Array:
        """μ, (m,): the means that were taken from the data before the EOFs; otherwise 0."""
        means = None if self.eofs is None else self.eofs.site_means
        return np.zeros(len(self.cells)) if means is None else means

    @property
    def basis_errors(self) -> Array:
        """The variance, (m,), that comes from interpolating the EOFs to cells without data."""
        return np.zeros(len(self.cells)) if self.eofs is None else self.eofs.site_errors

    @cached_property
    def cell_loadings(self) -> Array:
        """The cells' loadings on one time's part of the state, (m, width)."""
        white = np.eye(len(self.cells), self.state.white)
        return np.hstack([self.basis.matrix, white])

    @cached_property
    def series_variances(self) -> Array:
        """The typical variance of each entry of α, (p,)."""
        if self.eofs is not None and self.eofs.explained_variance is not None:
            return self.eofs.explained_variance
        seen = self.sensors.seen(self.basis.matrix).reshape(-1, len(self.basis.names))
        largest = np.abs(seen).max(axis=0)
        result: Array = (self.variance or 1.0) / np.where(largest > 0, largest, 1.0) ** 2
        return result

    @property
    def state_names(self) -> list[str]:
        """α, then any fine-scale terms, then the same for each earlier time, as in "eof1.L1"."""
        white = self.cells.table.index[: self.state.white]
        names = [*self.basis.names, *(f"fine.{cell}" for cell in white)]
        earlier = range(1, self.state.depth)
        return names + [f"{name}.L{back}" for back in earlier for name in names]

    def free_entries(self, free: Mapping[str, Array], field: str) -> FreeEntries:
        """The flags of the transition or of the state covariance."""
        return FreeEntries(free[field], self._is_tied(field))

    def _is_tied(self, field: str) -> bool:
        return isinstance(option := self._options[field], str) and option == "scalar"

    def error_groups(self, free: Array) -> Array | None:
        """Which sites share an error variance that is flagged in `free`; see `is_separable`."""
        sites = len(self.panel.sites)
        if not free.any():
            return np.full(sites, -1)
        if self.errors.dense:
            return None
        own = np.arange(sites) * (self.errors.structure == "diagonal")
        return np.where(free, own if self.errors.groups is None else self.errors.groups, -1)

    # The state-space form

    @cached_property
    def design(self) -> Array:
        """What the sites read of the state before any gain: (n, size), or (T, n, size)."""
        return self.state.design(self.sensors.seen(self.cell_loadings), self.sensors.windows)

    def system(self, parameters: DSTMParameters) -> StateSpace:
        """The latent series and the errors, with the instruments' offsets and gains, and v_t."""
        gains = self.readings.site_gains(parameters.gains)
        design = self.design if (gains == 1).all() else gains[:, None] * self.design
        system = self.state.system(parameters, design, self.errors.noise(parameters.obs_cov))
        offset = self.readings.site_offsets(parameters.offsets) + gains * self._seen_means
        return self.fine.added_to(replace(system, offset=offset, gains=gains), parameters.fine_var)

    def observations(self, parameters: DSTMParameters, data: SmootherData) -> SmootherData:
        """`data`, with the covariates multiplied by the gains."""
        if (parameters.gains == 1).all() or not len(parameters.beta):
            return data
        gains = self.readings.site_gains(parameters.gains)
        gained = SmootherData(self.panel.endog, data.exog * gains[:, None])
        gained.gaps = data.gaps
        return gained

    @cached_property
    def _seen_means(self) -> Array:
        """H μ; NaN where a moving site's position is unknown, so that nothing is predicted."""
        means, located = self.sensors.seen(self.cell_means), self.sensors.located
        return means if located is None else np.where(located, means, np.nan)

    # Reading the options

    def _basis(self, residuals: Array) -> Loadings:
        option, cells = self._options["basis"], self.cells
        if option is None:
            self._require_memory(len(cells))
            return Loadings(np.eye(len(cells)), tuple(map(str, cells.table.index)))
        if isinstance(option, EOF) and self._options["design"] is not None:
            raise InputError(
                "EOFs are learned from data on the cells, which a design matrix hides. Give basis "
                "as an array, or describe the sites by instruments."
            )
        if isinstance(option, EOF) and self.sensors.instruments:
            residuals = self.sensors.on_cells(residuals)
        if isinstance(option, Polynomial) and cells.coords is None and not self.cells_are_sites:
            raise InputError(
                f"{option} needs the cells' coordinates. Give cells the columns that coords names; "
                'if the sites have no coords, call them "x" and "y".'
            )
        return resolve_loadings(
            option, cells.as_panel(self.panel, residuals), cells.distance, "basis"
        )

    def _default_fine_var(self) -> Any:
        """Estimated in a fusion on a basis, wherever that is possible and cheap; otherwise 0."""
        sensors = self.sensors
        if self._options["basis"] is None or not sensors.instruments or sensors.windows.max() > 1:
            return np.zeros(())
        free = np.zeros(len(self.panel.sites), bool)
        for block in self._error_blocks:
            free[block.index] = True
        observed = ~np.isnan(self.panel.endog)
        observed |= not observed.any()
        separable = is_separable(sensors, observed, self.error_groups(free), per_cell=False)
        return "scalar" if separable else np.zeros(())

    def _lay_out(self) -> Layout[DSTMParameters]:
        names, variances, times = self.basis.names, self.series_variances, len(self.panel.times)
        given = {name: during(option, times) for name, option in self._options.items()}
        transition, dynamics = _declared(declare_transition, given["transition"], names, variances)
        state_cov, shocks = _declared(declare_state_cov, given["state_cov"], names, variances)
        estimated = labelled("initial_mean", names) if given["initial_mean"] is None else ()
        start = Block("initial_mean", "real", estimated, (np.arange(len(names)),), variances**0.5)
        initial_cov = variances if given["initial_cov"] is None else given["initial_cov"]
        template = DSTMParameters(
            beta=np.zeros(len(self.panel.exog_names)),
            transition=transition,
            state_cov=state_cov,
            obs_cov=self.errors.template,
            initial_mean=known_initial_mean(given["initial_mean"], len(names)),
            initial_cov=covariance_matrix(initial_cov, "initial_cov", len(names)),
            fine_var=self.fine.template,
            offsets=self.readings.offsets,
            gains=self.readings.gains,
        )
        regression = Block("beta", "real", self.panel.exog_names)
        measurement = [*self.readings.blocks(self.variance or 1.0), *self._error_blocks]
        return Layout(
            template, [regression, *measurement, self.fine.block, dynamics, shocks, start]
        )

    def _require_memory(self, size: int) -> None:
        times, sites = self.sensors.shape
        designs = 3 * sites * size * (times if self.sensors.varies else 1)
        require_memory(
            _STATE_ARRAYS * times * size**2 + designs + 12 * times * sites,
            f"A DSTM with {sites:,} sites, {times:,} times and a state of length {size:,}",
            "Shorten the state: use a basis such as pystem.EOF(10), and with an instrument that "
            "averages over time, fine_var=0.",
        )


def _declared(
    declare: Callable[..., tuple[Array, Block]], option: Any, names: Sequence[str], variances: Array
) -> tuple[Array, Block]:
    """What `declare` gives, for an option that may also be one known matrix for each time."""
    if np.ndim(option) < 3:
        return declare(option, names, variances)
    matrices, blocks = zip(*(declare(matrix, names, variances) for matrix in option), strict=True)
    return np.array(matrices), blocks[0]


def _geometry(panel: Panel, options: Mapping[str, Any], distance: str) -> tuple[CellTable, Sensors]:
    design, cells = during(options["design"], len(panel.times)), options["cells"]
    if options["instruments"] is not None:
        if design is not None:
            raise InputError("instruments say what each site sees, so leave design out.")
        grid = CellTable.read(cells, panel.coord_names, distance)
        return grid, Sensors.of_instruments(options["instruments"], grid, panel)
    if design is None:
        if cells is not None:
            raise InputError("cells need instruments, or a design, to say what each site sees.")
        grid = CellTable.of_sites(panel, distance)
    else:
        if isinstance(design, str) or design.ndim not in (2, 3):
            raise InputError("design must be an array (sites, cells) or (times, sites, cells).")
        numbered = [f"y{j + 1}" for j in range(design.shape[-1])]
        grid = CellTable.read(numbered if cells is None else cells, panel.coord_names, distance)
    return grid, Sensors.of_design(design, grid, panel)
