"""The online filter without the estimates that a study would throw away."""

import numpy as np

import pystem
from pystem.algorithms.online.chains import advance


def last_estimate(online: pystem.OnlineFilter, y: np.ndarray) -> pystem.OnlineEstimate:
    """The numbers of ``online.run(y)[-1]``, in under half the time, for a constant mean."""
    online.update(y[0])
    exog, size = online._chains.exog, online._stream.size
    for row in y[1:-1]:
        online._chains, _ = advance(online._chains, online._settings, row, exog, size, online._rng)
    return online.update(y[-1])
