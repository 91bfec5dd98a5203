"""The parameters that enter the data's mean linearly, and are solved for by least squares."""

from dataclasses import dataclass

from pystem._arrays import Array


@dataclass(frozen=True)
class FreeMeans:
    """Flags for the entries of β, (k,), and of the initial mean, (p,), that are estimated."""

    beta: Array
    initial_mean: Array


@dataclass(frozen=True)
class MeanRoot:
    """A square root B of the joint covariance B B' of the estimated means, in blocks of rows.

    Attributes
    ----------
    beta : (k, f)
    initial_mean : (p, f)
        For the state before the first time.
    offsets : (n, f) or None
        For what each site's instrument adds, where that is estimated.
    """

    beta: Array
    initial_mean: Array
    offsets: Array | None = None
