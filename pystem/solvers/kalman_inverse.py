"""Entries of the inverse of a filter's covariance Σ, between different times of one series.

In the symbols of `kalman_filter`, the block of Σ⁻¹ for the times s > t is

    -B_s M_{s-1} ... M_{t+1} A_t,       A_t = T_{t+1} G_t' L_t⁻¹,       M_t = T_{t+1} - A_t Z_t,

where B_s = D_s Z_s - F_s⁻¹ Z_s P_s T' N T, and D_s is the block of time s itself. The times are
halved again and again. All pairs across one cut share a factor of p columns, so every series of the
network together costs about as much as a few runs of the smoother.
"""

import numpy as np

from pystem._arrays import Array
from pystem.solvers.kalman_filter import Filter

# Products of many M_t fade to subnormal numbers, on which arithmetic is very slow.
_NEGLIGIBLE = 1e-100


def series_precisions(run: Filter, cells: Array) -> Array:
    """The blocks of Σ⁻¹ for m series, (m, T, T), with 0 in the rows and columns of gaps.

    `cells`, (m, T), holds the number of each series' cell at each time, or -1.
    """
    count, times = cells.shape
    size = run.observations.size
    passes = zip(run.backward(), run.observations.each(backward=True), strict=True)
    blocks = np.zeros((count, times, times))
    sent, received = np.zeros((2, times, count, size))

    def fill(start: int, stop: int) -> Array:
        """Fill the blocks within these times, and return the product of their M_t.

        Afterwards the rows of `sent` are carried on to `stop`, and `received` back to `start`.
        """
        if stop - start == 1:
            (time, own, smoothed), (_, _, gathers) = next(passes)
            series = np.flatnonzero(cells[:, time] >= 0)
            rows, (whitener, gain) = cells[series, time] - own.start, run.steps[time]
            transition = run.equation.into(time + 1)
            pushed = transition.times(gain.T @ whitener)
            blocks[series, time, time] = smoothed.precision[rows, rows]
            sent[time, series] = pushed.T[rows]
            received[time, series] = (smoothed.cross - (gathers @ smoothed.precision).T)[rows]
            return np.asarray(transition.times(np.eye(size)) - (gathers @ pushed.T).T)
        cut = (start + stop) // 2
        later, earlier = fill(cut, stop), fill(start, cut)
        cross = received[cut:stop].swapaxes(0, 1) @ sent[start:cut].transpose(1, 2, 0)
        blocks[:, cut:stop, start:cut], blocks[:, start:cut, cut:stop] = cross, cross.mT
        for rows, matrix in ((sent[start:cut], later.T), (received[cut:stop], earlier)):
            rows[:] = (rows.reshape(len(rows) * count, size) @ matrix).reshape(rows.shape)
        product = later @ earlier
        return np.where(np.abs(product) < _NEGLIGIBLE, 0.0, product)

    fill(0, times)
    return blocks
