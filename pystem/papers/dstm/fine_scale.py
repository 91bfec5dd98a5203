"""The fine-scale term v_t: what a basis leaves out, independent over cells and times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.linalg.sparse import Sparse
from pystem.papers.dstm.cells import CellTable
from pystem.papers.dstm.sensors import Sensors
from pystem.papers.m_steps import EMStep
from pystem.papers.processes import SharedErrors
from pystem.parameters.layout import Block, labelled
from pystem.parts.process import Process
from pystem.solvers.statespace.noise import DiagonalNoise, Noise
from pystem.solvers.statespace.shared_noise import SharedNoise, SharedPrecision
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace

FINE_SCALE, _FIELD = "fine scale", "fine_var"


@dataclass(frozen=True, eq=False)
class FineScale:
    """The `fine_var` argument: "scalar", "diagonal", or known variances (m,) or (T, m).

    Attributes
    ----------
    in_errors, in_state : bool
        Where v_t goes, unless it is 0. It joins the errors as H B H' where it can. It is part of
        the state if sites average it over time, or if their own errors are correlated.
    order : int
        The length of α, after which v_t stands in the state.
    """

    template: Array | float
    block: Block
    sensors: Sensors
    in_errors: bool
    in_state: bool
    order: int

    @classmethod
    def declare(
        cls,
        option: Any,
        sensors: Sensors,
        cells: CellTable,
        variance: float,
        correlated: bool,
        order: int,
    ) -> "FineScale":
        """Read the option. `variance` is the typical one; `correlated` concerns the errors."""
        template, names = _template_and_names(option, cells, sensors.shape[0])
        present = bool(names) or bool(np.any(template))
        in_state = present and (correlated or bool(sensors.windows.max() > 1))
        block = Block(_FIELD, "variance", names, scale=variance)
        return cls(template, block, sensors, present and not in_state, in_state, order)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return int(self.sensors.weights.shape[1])

    def by_cell(self, value: Array | float) -> Array:
        """The field's value as variances, (T, m)."""
        return np.broadcast_to(value, (self.sensors.shape[0], self.cells))

    def at_sites(self, value: Array | float, gains: Array) -> Array:
        """The variance of v_t as each site sees it at one time: (n,) or (T, n)."""
        if np.ndim(value) < 2 and not self.sensors.varies:
            result: Array = gains**2 * (self.sensors.weights.power(2) @ self.by_cell(value)[0])
            return result
        seen = self.sensors.over_time.power(2) @ self.by_cell(value).ravel()
        return np.asarray(seen.reshape(self.sensors.shape) * gains**2)

    def _noise(self, noise: Noise, value: Array | float, gains: Array) -> Noise:
        """The sites' own, independent errors with v_t added."""
        if not self._is_shared:
            return DiagonalNoise(noise.variances + self.at_sites(value, gains))
        own = np.broadcast_to(noise.variances, self.sensors.shape)
        if not np.ndim(value):
            return SharedNoise(own, value * self._overlap(gains))
        loadings = self._loadings(gains, np.sqrt(self.by_cell(value)))
        return SharedNoise(own, loadings @ loadings.T)

    def process(self, value: Array | float, gains: Array) -> Process:
        """v_t as a process of its own, for when it has joined the errors."""
        weights, sites = self.sensors.weights, len(gains)
        matrix = sparse.diags_array(np.resize(gains, weights.shape[0])) @ weights
        variances = self.by_cell(value) if np.ndim(value) == 2 else self.by_cell(value)[0]
        return SharedErrors(FINE_SCALE, matrix, sites, np.sqrt(variances))

    def added_to(self, system: StateSpace, value: Array | float) -> StateSpace:
        """The system with v_t among its errors, or among the shocks of its state."""
        if self.in_errors:
            return replace(system, noise=self._noise(system.noise, value, np.asarray(system.gains)))
        if not self.in_state:
            return system
        cov, white = system.state_cov, self.order + np.arange(self.cells)
        times = np.broadcast_shapes(cov.shape[:-2], np.shape(value)[:-1])
        cov = np.broadcast_to(cov, (*times, *cov.shape[-2:])).copy()
        cov[..., white, white] = value
        return replace(system, state_cov=cov)

    def gradient(self, smoothing: Smoothing) -> Array | float:
        """The log-likelihood's derivative in `fine_var`, in its shape."""
        if self.in_state:
            by_state = smoothing.state_gradients.state_cov.diagonal()
            return self._pooled(by_state[self.order : self.order + self.cells])
        gains = np.asarray(smoothing.system.gains)
        if self._is_shared:
            precision = cast(SharedPrecision, smoothing.precision)
            covs = smoothing.smoother.smoothed_cov[1:]
            if not np.ndim(self.template):
                return precision.gradient_toward(self._overlap(gains), smoothing.weights, covs)
            by_time = precision.gradient_along(self._loadings(gains), smoothing.weights, covs)
        elif self.sensors.varies:
            by_time = (smoothing.noise_gradient * gains**2).ravel() @ self.sensors.over_time.power(
                2
            )
        else:
            by_time = (smoothing.noise_gradient.sum(0) * gains**2) @ self.sensors.weights.power(2)
        return self._pooled(by_time.reshape(-1, self.cells).sum(axis=0))

    def _pooled(self, by_cell: Array) -> Array | float:
        """Derivatives in each cell's variance, (m,), as one in the field."""
        return by_cell if np.ndim(self.template) else by_cell.sum()

    def m_step(self, value: Array | float, em: EMStep) -> Array | float:
        """EM's next `fine_var`."""
        free, observed = em.free[_FIELD], em.errors.data.gaps.observed
        if not free.any():
            return value
        # It imputes no more of v than the data reach, which makes the step longer.
        gradient = self.gradient(em.errors)
        if self.in_state:
            counts = self._pooled(np.full(self.cells, len(observed)))
        else:
            reached = (observed.ravel() @ self.sensors.covers).reshape(-1, self.cells) > 0
            dimensions = np.minimum(reached.sum(axis=1), observed.sum(axis=1))
            counts = reached.sum(axis=0) if np.ndim(value) else dimensions.sum()
        updated = np.where(free, value + 2 * value**2 * gradient / np.maximum(counts, 1), value)
        return updated if np.ndim(value) else float(updated)

    @cached_property
    def _is_shared(self) -> bool:
        return self.sensors.share_cells()

    @cached_property
    def _unit_overlap(self) -> Sparse:
        return (self.sensors.over_time @ self.sensors.over_time.T).tocoo()

    def _overlap(self, gains: Array) -> Sparse:
        """G H H' G over all times, (T n, T n)."""
        unit, each = self._unit_overlap, np.tile(gains, self.sensors.shape[0])
        return sparse.csr_array(
            (unit.data * each[unit.row] * each[unit.col], unit.coords), unit.shape
        )

    def _loadings(self, gains: Array, by_cell: Array | None = None) -> Sparse:
        """G H over all times, (T n, T m), with its columns scaled by `by_cell`."""
        weights = self.sensors.over_time
        data = weights.data * np.repeat(
            np.tile(gains, self.sensors.shape[0]), np.diff(weights.indptr)
        )
        if by_cell is not None:
            data *= by_cell.ravel()[weights.indices]
        return sparse.csr_array((data, weights.indices, weights.indptr), shape=weights.shape)


def is_separable(sensors: Sensors, observed: Array, groups: Array | None, per_cell: bool) -> bool:
    """Whether readings at the `observed` cells, (T, n), tell v_t from the sites' own errors.

    Sites with the same number in `groups`, (n,), share an estimated error variance; -1 marks a
    known one. None stands for a full covariance matrix, which can absorb anything.
    """
    if groups is None:
        return False
    if sensors.share_cells(observed) or observed[:, groups < 0].any():
        return True
    seen = np.reshape(sensors.over_time.power(2).sum(axis=1), observed.shape)
    parts = (seen[observed & (groups == group)] for group in np.unique(groups))
    return not per_cell and any(len(part) and np.ptp(part) > 1e-8 * part.max() for part in parts)


def _template_and_names(option: Any, cells: CellTable, times: int) -> tuple[Any, tuple[str, ...]]:
    if isinstance(option, str):
        if option == "scalar":
            return 0.0, (_FIELD,)
        if option == "diagonal":
            return np.zeros(len(cells)), labelled(_FIELD, cells.table.index)
    elif option.shape in ((), (len(cells),), (times, len(cells))) and (option >= 0).all():
        return (option if option.ndim else float(option)), ()
    given = (
        repr(option) if np.size(option) == 1 else f"shape {option.shape}, least {option.min():g}"
    )
    raise InputError(
        f'fine_var must be "scalar", "diagonal", or known variances (0 or more): a number, or '
        f"shape ({len(cells)},) or ({times}, {len(cells)}); got {given}."
    )
