"""The public names. `pystem` imports this module on first use, so `pystem --help` is quick."""

from pystem import datasets, errors, parts
from pystem.algorithms.nonlinear.localization import Localization
from pystem.algorithms.priors import FieldPrior
from pystem.io.export import to_geodataframe, to_xarray, write_table
from pystem.io.files.reading import read_table
from pystem.io.rasters import read_rasters, sample_rasters
from pystem.models.bootstrap import BootstrapResults
from pystem.models.comparison import compare_models
from pystem.models.cross_validation import CrossValidationResults
from pystem.models.dstm import DSTM, DSTMResults
from pystem.models.field import FieldModel, FieldResults
from pystem.models.mcmc import FieldSamples
from pystem.models.neighborhood import NeighborhoodModel, NeighborhoodResults, NeighborhoodSearch
from pystem.models.nonlinear.arguments import CovarianceRoot
from pystem.models.nonlinear.estimates import StateEstimate, StateEstimates
from pystem.models.nonlinear.filters import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    ParticleFilter,
)
from pystem.models.nonlinear.fitting import FilterFit
from pystem.models.nonlinear.model import NonlinearModel
from pystem.models.online.estimates import OnlineEstimate, OnlineHistory
from pystem.models.online.filter import OnlineFilter
from pystem.models.spacetime import SpaceTimeModel, SpaceTimeResults
from pystem.models.stem import StemModel, StemResults
from pystem.papers.dstm.form import DSTMParameters
from pystem.papers.dstm.instruments import Instrument
from pystem.papers.field import FieldParameters
from pystem.papers.neighborhood import NeighborhoodParameters
from pystem.papers.stem import StemParameters
from pystem.plotting.aggregates import plot_aggregate
from pystem.plotting.maps import plot_map
from pystem.predict.draws import ConditionalSimulation
from pystem.solvers.blocks.partition import Blocks
from pystem.spatial.basis import EOF, Polynomial
from pystem.spatial.correlation import Matern
from pystem.spatial.neighborhoods import Neighborhood
from pystem.storage import load, save

__all__ = [
    "DSTM",
    "EOF",
    "Blocks",
    "BootstrapResults",
    "ConditionalSimulation",
    "CovarianceRoot",
    "CrossValidationResults",
    "DSTMParameters",
    "DSTMResults",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FieldModel",
    "FieldParameters",
    "FieldPrior",
    "FieldResults",
    "FieldSamples",
    "FilterFit",
    "Instrument",
    "Localization",
    "Matern",
    "Neighborhood",
    "NeighborhoodModel",
    "NeighborhoodParameters",
    "NeighborhoodResults",
    "NeighborhoodSearch",
    "NonlinearModel",
    "OnlineEstimate",
    "OnlineFilter",
    "OnlineHistory",
    "ParticleFilter",
    "Polynomial",
    "SpaceTimeModel",
    "SpaceTimeResults",
    "StateEstimate",
    "StateEstimates",
    "StemModel",
    "StemParameters",
    "StemResults",
    "compare_models",
    "datasets",
    "errors",
    "load",
    "parts",
    "plot_aggregate",
    "plot_map",
    "read_rasters",
    "read_table",
    "sample_rasters",
    "save",
    "to_geodataframe",
    "to_xarray",
    "write_table",
]
