"""The interface of the R package Stem 1.0, with R's numbers.

``from pystem.compat import Stem`` gives `Stem.Model`, `Stem.Estimation`, `Stem.Kriging`,
`Stem.Simulation` and `Stem.Bootstrap`. The helpers that R scripts call beside them can be imported
from here, or reached as ``Stem.set_seed`` and so on.
"""

from pystem.compat import Stem as Stem
from pystem.compat.Stem import RList as RList
from pystem.compat.Stem import Sigmastar_exp as Sigmastar_exp
from pystem.compat.Stem import data as data
from pystem.compat.Stem import is_Stem_Model as is_Stem_Model
from pystem.compat.Stem import load as load
from pystem.compat.Stem import mvrnorm as mvrnorm
from pystem.compat.Stem import readRDS as readRDS
from pystem.compat.Stem import rnorm as rnorm
from pystem.compat.Stem import runif as runif
from pystem.compat.Stem import save as save
from pystem.compat.Stem import saveRDS as saveRDS
from pystem.compat.Stem import set_seed as set_seed
from pystem.compat.Stem import to_native as to_native
from pystem.compat.Stem import to_native_results as to_native_results
from pystem.compat.Stem import unlist as unlist
from pystem.compat.Stem import verify as verify

# In R these five have "Stem." in their names, so a script reaches them through `Stem` only.
_PREFIXED = {"Bootstrap", "Estimation", "Kriging", "Model", "Simulation"}
__all__ = sorted({"Stem", *Stem.__all__} - _PREFIXED)
