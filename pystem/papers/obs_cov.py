"""The `obs_cov` argument: a scalar, diagonal or full covariance to estimate, or a known one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pystem._arrays import Array, as_floats
from pystem.errors import InputError, require_memory
from pystem.linalg.stacks import covariance_factor, is_diagonal
from pystem.papers.m_steps import EMStep, covariance_step, expected_scatter
from pystem.papers.processes import ERRORS, CorrelatedErrors, SharedErrors, WhiteNoise
from pystem.parameters.layout import Block, covariance_block, covariance_matrix, labelled
from pystem.parts.process import Process
from pystem.solvers.statespace.noise import DenseNoise, DiagonalNoise, Noise
from pystem.solvers.statespace.smoothing import Smoothing

_FIELD = "obs_cov"
# The loop keeps a few matrices whose side is the number of parameters.
_PARAMETER_MATRICES = 6


@dataclass(frozen=True, eq=False)
class ObsCov:
    """The structure of the observation errors' covariance, held in a field named `obs_cov`.

    That field is a float if it is scalar, (n,) if it is diagonal and (n, n) if it is full. Known
    values keep the shape in which they were given, which may also be (T, n) or (T, n, n).

    Attributes
    ----------
    structure : {"scalar", "diagonal", "full", "fixed"}
    template, block
        For the model's `Layout`.
    dense : bool
        Whether the field holds matrices, and not variances.
    groups : (n,) or None
        For a diagonal one, the sites with equal numbers share one estimated variance.
    """

    structure: str
    template: Array | float
    block: Block
    sites: int
    dense: bool = False
    groups: Array | None = None

    @classmethod
    def declare(
        cls, option: Any, sites: Sequence[Any], times: int, variance: Array | float
    ) -> "ObsCov":
        """Read the user's option. `variance` is the typical one, in the data's units."""
        count = len(sites)
        if not isinstance(option, str):
            return cls.known(option, count, times)
        if option == "scalar":
            return cls(option, 1.0, Block(_FIELD, "variance", (_FIELD,), scale=variance), count)
        if option == "diagonal":
            block = Block(_FIELD, "variance", labelled(_FIELD, sites), scale=variance)
            return cls(option, np.ones(count), block, count)
        if option != "full":
            raise InputError(
                'obs_cov must be "scalar", "diagonal", "full" or values to hold fixed; '
                f"got {option!r}."
            )
        require_memory(
            _PARAMETER_MATRICES * (count * (count + 1) / 2) ** 2,
            f'Estimating obs_cov="full" for {count:,} sites',
            'Use "diagonal" or "scalar".',
        )
        labels = [str(site) for site in sites]
        full = covariance_block(option, _FIELD, labels, np.full(count, variance))
        return cls(option, *full, count, dense=True)

    @classmethod
    def known(cls, values: Any, sites: int, times: int, by_time: bool = False) -> "ObsCov":
        """Values to hold fixed. A square array is a matrix, unless `by_time` says otherwise."""
        checked, dense = _known(values, sites, times, by_time)
        return cls("fixed", checked, Block(_FIELD, "variance", ()), sites, dense)

    @property
    def varies(self) -> bool:
        """Whether the first axis of the values is time."""
        return bool(np.ndim(self.template) == 2 + self.dense)

    def noise(self, value: Array | float) -> Noise:
        """The errors at this value of the field."""
        if self.dense:
            return DenseNoise(np.asarray(value))
        return DiagonalNoise(np.asarray(value) if np.ndim(value) else np.full(self.sites, value))

    def process(self, value: Array | float) -> Process:
        """The same errors as a process."""
        if not self.dense:
            return WhiteNoise(self.noise(value).variances)
        if not self.varies:
            return CorrelatedErrors(np.asarray(value))
        factors = sparse.csr_array(covariance_factor(np.asarray(value)).reshape(-1, self.sites))
        return SharedErrors(ERRORS, factors, self.sites, np.ones(self.sites), measurement=True)

    def start(self, variances: Array | float) -> Array | float:
        """The field's value for independent errors with these variances, scalar or (n,)."""
        each = np.broadcast_to(variances, self.sites).astype(float)
        if self.structure == "scalar":
            return float(each.mean())
        if self.structure == "fixed":
            return self.template
        return np.diag(each) if self.dense else self._shared(each)

    def gradient(self, smoothing: Smoothing) -> Array:
        """The log-likelihood's derivative in the field, in the field's shape."""
        return smoothing.noise_gradient if self.dense else self._pooled(smoothing.noise_gradient)

    def m_step(self, value: Array | float, em: EMStep) -> Array | float:
        """EM's next value of the field."""
        free, observed = em.free[_FIELD], em.errors.data.gaps.observed
        if not free.any():
            return value
        gradient, value = self.gradient(em.errors), np.asarray(value)
        if self.dense:
            target = expected_scatter(value, gradient, len(observed)) / len(observed)
            return covariance_step(value, target, free)
        # Independent errors in the gaps need not be imputed, which makes the step longer.
        counts = self._shared(self._pooled(observed))
        updated = value + 2 * value**2 * self._shared(gradient) / np.where(counts, counts, 1)
        return np.where(free, updated, value) if value.ndim else float(updated)

    def _pooled(self, cells: Array) -> Array:
        return np.asarray(cells.sum(axis=None if self.structure == "scalar" else 0))

    def _shared(self, by_site: Array) -> Array:
        if self.groups is None:
            return by_site
        return np.asarray(
            np.bincount(self.groups, by_site)[self.groups] / np.bincount(self.groups)[self.groups]
        )


def _known(option: Any, sites: int, times: int, by_time: bool) -> tuple[Array | float, bool]:
    """Checked values, and whether they are matrices."""
    values = as_floats(option, _FIELD)
    if values.shape == (times, sites, sites) or (values.shape == (sites, sites) and not by_time):
        stack = values.reshape(-1, sites, sites)
        if all(is_diagonal(matrix) for matrix in stack):
            values = values.diagonal(axis1=-2, axis2=-1).copy()
        else:
            checked = [covariance_matrix(matrix, _FIELD, sites) for matrix in stack]
            return np.reshape(checked, values.shape), True
    elif values.shape not in ((), (sites,), (times, sites)):
        raise InputError(
            f"obs_cov must be a variance, or have shape ({sites},), ({sites}, {sites}), "
            f"({times}, {sites}) or ({times}, {sites}, {sites}); got {values.shape}."
        )
    if (values <= 0).any():
        raise InputError(
            f"The variances in obs_cov must be above 0; got {values.min():g}. For nearly exact "
            "measurements, give a small one."
        )
    return (values if values.ndim else float(values)), False
