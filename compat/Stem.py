"""R Stem's functions under their R names: ``Stem.Model`` in R is ``Stem.Model`` here."""

from pystem.compat._bootstrap import Bootstrap
from pystem.compat._covariance import Sigmastar_exp
from pystem.compat._estimation import Estimation
from pystem.compat._files import data, load, readRDS, save, saveRDS
from pystem.compat._kriging import Kriging
from pystem.compat._model import Model, STEM_Model, is_Stem_Model
from pystem.compat._native import to_native, to_native_results
from pystem.compat._random import mvrnorm, rnorm, runif, set_seed
from pystem.compat._rlist import RList, unlist
from pystem.compat._simulation import Simulation
from pystem.compat._stem2.control import STEM_control
from pystem.compat._stem2.estimation import STEM_Estimation, STEM_Fit
from pystem.compat._stem2.prediction import STEM_Complete, STEM_Kriging, STEM_Signal
from pystem.compat._stem2.regimes import (
    SCSTEM_CV,
    SCSTEM_BootInference,
    SCSTEM_Bootstrap,
    SCSTEM_Complete,
    SCSTEM_Estimation,
    SCSTEM_Infocrit,
    SCSTEM_Select,
    SCSTEM_Signal,
)
from pystem.compat._stem2.simulation import STEM_Bootstrap, STEM_Simulation
from pystem.compat._verify import verify

__all__ = [
    "SCSTEM_CV",
    "Bootstrap",
    "Estimation",
    "Kriging",
    "Model",
    "RList",
    "SCSTEM_BootInference",
    "SCSTEM_Bootstrap",
    "SCSTEM_Complete",
    "SCSTEM_Estimation",
    "SCSTEM_Infocrit",
    "SCSTEM_Select",
    "SCSTEM_Signal",
    "STEM_Bootstrap",
    "STEM_Complete",
    "STEM_Estimation",
    "STEM_Fit",
    "STEM_Kriging",
    "STEM_Model",
    "STEM_Signal",
    "STEM_Simulation",
    "STEM_control",
    "Sigmastar_exp",
    "Simulation",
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
