"""The interface of the R package Stem: version 1.0 with R's numbers, and 2.0 from its help pages.

``from pystem.compat import Stem`` gives 1.0's `Stem.Model`, `Stem.Estimation`, `Stem.Kriging`,
`Stem.Simulation` and `Stem.Bootstrap`. 2.0's `STEM_Model`, `STEM_Fit` and the rest, and the helpers
that R scripts call, can be imported from here, or reached as ``Stem.set_seed`` and so on.
"""

from pystem.compat import Stem as Stem
from pystem.compat.Stem import SCSTEM_CV as SCSTEM_CV
from pystem.compat.Stem import RList as RList
from pystem.compat.Stem import SCSTEM_BootInference as SCSTEM_BootInference
from pystem.compat.Stem import SCSTEM_Bootstrap as SCSTEM_Bootstrap
from pystem.compat.Stem import SCSTEM_Complete as SCSTEM_Complete
from pystem.compat.Stem import SCSTEM_Estimation as SCSTEM_Estimation
from pystem.compat.Stem import SCSTEM_Infocrit as SCSTEM_Infocrit
from pystem.compat.Stem import SCSTEM_Select as SCSTEM_Select
from pystem.compat.Stem import SCSTEM_Signal as SCSTEM_Signal
from pystem.compat.Stem import Sigmastar_exp as Sigmastar_exp
from pystem.compat.Stem import STEM_Bootstrap as STEM_Bootstrap
from pystem.compat.Stem import STEM_Complete as STEM_Complete
from pystem.compat.Stem import STEM_control as STEM_control
from pystem.compat.Stem import STEM_Estimation as STEM_Estimation
from pystem.compat.Stem import STEM_Fit as STEM_Fit
from pystem.compat.Stem import STEM_Kriging as STEM_Kriging
from pystem.compat.Stem import STEM_Model as STEM_Model
from pystem.compat.Stem import STEM_Signal as STEM_Signal
from pystem.compat.Stem import STEM_Simulation as STEM_Simulation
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
