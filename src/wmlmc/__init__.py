"""Weighted multilevel Monte Carlo."""

from wmlmc.config import __version__, get_config, show_config
from wmlmc.multilevel.errors import (
    BudgetError,
    CheckpointError,
    ConvergenceWarning,
    CouplingWarning,
    SamplingError,
)
from wmlmc.multilevel.estimate import estimate, sample_level
from wmlmc.multilevel.estimator import Estimator
from wmlmc.multilevel.function import FunctionHierarchy
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.multi_index import (
    MultiIndexAllocation,
    RecursiveAllocation,
    convex_weights,
    plain_weights,
    recursive_weights,
)
from wmlmc.multilevel.progress import Progress
from wmlmc.multilevel.result import Estimate, Level, Result
from wmlmc.multilevel.weights import Allocation, optimal_weights, unit_weights
from wmlmc.pricing.curves import PiecewiseConstant
from wmlmc.pricing.hierarchy import PathHierarchy
from wmlmc.pricing.local import CEV, LocalVol
from wmlmc.pricing.lognormal import GBM, Merton, MultiGBM
from wmlmc.pricing.path_dependent import Asian, Barrier, Lookback, ZeroCouponBond
from wmlmc.pricing.price import price
from wmlmc.pricing.reverting import CIR, IGBM, Heston
from wmlmc.pricing.terminal import AssetOrNothing, Basket, BestOf, Digital, European, WorstOf

__all__ = [
    "CEV",
    "CIR",
    "GBM",
    "IGBM",
    "Allocation",
    "Asian",
    "AssetOrNothing",
    "Barrier",
    "Basket",
    "BestOf",
    "BudgetError",
    "CheckpointError",
    "ConvergenceWarning",
    "CouplingWarning",
    "Digital",
    "Estimate",
    "Estimator",
    "European",
    "FunctionHierarchy",
    "Heston",
    "Hierarchy",
    "IndexSet",
    "Level",
    "LocalVol",
    "Lookback",
    "Merton",
    "Moments",
    "MultiGBM",
    "MultiIndexAllocation",
    "PathHierarchy",
    "PiecewiseConstant",
    "Progress",
    "RecursiveAllocation",
    "Result",
    "SamplingError",
    "WorstOf",
    "ZeroCouponBond",
    "__version__",
    "convex_weights",
    "estimate",
    "get_config",
    "optimal_weights",
    "plain_weights",
    "price",
    "recursive_weights",
    "sample_level",
    "show_config",
    "unit_weights",
]
