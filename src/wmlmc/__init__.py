"""Weighted multilevel Monte Carlo."""

from importlib import import_module
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from wmlmc import problems
    from wmlmc.diagnostics.convergence import Diagnostics, diagnose
    from wmlmc.multilevel.giles import GilesHierarchy
    from wmlmc.multilevel.multi_index import (
        MultiIndexAllocation,
        RecursiveAllocation,
        convex_weights,
        plain_weights,
        recursive_weights,
    )
    from wmlmc.pricing.path_payoff import PathPayoff
    from wmlmc.pricing.sde import SDE

# Loaded on first use, to keep `import wmlmc` quick.
_DEFERRED = {
    "Diagnostics": "diagnostics.convergence",
    "diagnose": "diagnostics.convergence",
    "GilesHierarchy": "multilevel.giles",
    "MultiIndexAllocation": "multilevel.multi_index",
    "RecursiveAllocation": "multilevel.multi_index",
    "convex_weights": "multilevel.multi_index",
    "plain_weights": "multilevel.multi_index",
    "recursive_weights": "multilevel.multi_index",
    "PathPayoff": "pricing.path_payoff",
    "SDE": "pricing.sde",
}

__all__ = [
    "CEV",
    "CIR",
    "GBM",
    "IGBM",
    "SDE",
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
    "Diagnostics",
    "Digital",
    "Estimate",
    "Estimator",
    "European",
    "FunctionHierarchy",
    "GilesHierarchy",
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
    "PathPayoff",
    "PiecewiseConstant",
    "Progress",
    "RecursiveAllocation",
    "Result",
    "SamplingError",
    "WorstOf",
    "ZeroCouponBond",
    "__version__",
    "convex_weights",
    "diagnose",
    "estimate",
    "get_config",
    "optimal_weights",
    "plain_weights",
    "price",
    "problems",
    "recursive_weights",
    "sample_level",
    "show_config",
    "unit_weights",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "problems":
            return import_module("wmlmc.problems")
        if name not in _DEFERRED:
            raise AttributeError(f"module 'wmlmc' has no attribute {name!r}")
        return getattr(import_module(f"wmlmc.{_DEFERRED[name]}"), name)
