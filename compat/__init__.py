"""The interface of the R package Stem 1.0, with R's numbers.

``from pystem.compat import Stem`` gives `Stem.Model`, `Stem.Estimation`, `Stem.Kriging`,
`Stem.Simulation` and `Stem.Bootstrap`. The helpers that R scripts call beside them can be imported
from here, or reached as ``Stem.set_seed`` and so on.
"""

from pystem.compat import Stem
from pystem.compat.Stem import (
    RList,
    Sigmastar_exp,
    data,
    is_Stem_Model,
    load,
    mvrnorm,
    readRDS,
    rnorm,
    runif,
    save,
    saveRDS,
    set_seed,
    to_native,
    to_native_results,
    unlist,
    verify,
)

__all__ = [
    "RList",
    "Sigmastar_exp",
    "Stem",
    "data",
    "is_Stem_Model",
    "load",
    "mvrnorm",
    "readRDS",
    "rnorm",
    "runif",
    "save",
    "saveRDS",
    "set_seed",
    "to_native",
    "to_native_results",
    "unlist",
    "verify",
]
