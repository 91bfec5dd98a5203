"""Weak priors on the parts' variances and ranges, which keep a fit to few data finite.

They are the penalised-complexity priors of Fuglstad, Simpson, Lindgren and Rue, "Constructing
priors that penalize the complexity of Gaussian random fields". The estimates are the mode in the
logarithms of these parameters, so none ends at 0.
"""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.fit.objective import Penalty
from pystem.solvers.protocols import Posterior


@dataclass(frozen=True, eq=False)
class WeakPriors(Penalty[Posterior]):
    """The sum of log z - z, where z = (parameter / `modes`) ** `powers` is a unit exponential.

    That is the log-density of log z. For a variance the power is 1/2, so the standard deviation is
    exponential. For a range in d dimensions it is -d/2.

    Attributes
    ----------
    positions : (j,)
        Where the parameters with a prior stand in the vector.
    modes, powers : (j,)
    """

    positions: Array
    modes: Array
    powers: Array

    def value(self, params: Array, posterior: Posterior) -> float:
        z = self._exponentials(params)
        return float((np.log(z) - z).sum())

    def gradient(self, params: Array, posterior: Posterior) -> Array:
        gradient, z = np.zeros(len(params)), self._exponentials(params)
        gradient[self.positions] = (1 - z) * self.powers / params[self.positions]
        return gradient

    def information(self, params: Array, posterior: Posterior) -> Array:
        # In log z the curvature is z. Where the prior holds a variance up, the likelihood falls in
        # proportion to it, and so bends in its logarithm too, which the average information lacks.
        diagonal, z = np.zeros(len(params)), self._exponentials(params)
        curvature = z + np.maximum((1 - z) / self.powers, 0) * (self.powers > 0)
        diagonal[self.positions] = curvature * (self.powers / params[self.positions]) ** 2
        return np.diag(diagonal)

    def _exponentials(self, params: Array) -> Array:
        return np.asarray((params[self.positions] / self.modes) ** self.powers)
