"""Weighted multilevel Monte Carlo.

Each name's module is loaded when the name is first used, which keeps `import wmlmc` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Not deferred: threadpoolctl can limit only an OpenMP library that is already loaded.
import_module("wmlmc._kernels.threads")

if TYPE_CHECKING:
    from wmlmc import problems
    from wmlmc._warnings import InputWarning
    from wmlmc.config import __version__, get_config, show_config
    from wmlmc.diagnostics.convergence import Diagnostics, diagnose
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
    from wmlmc.multilevel.giles import GilesHierarchy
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
    from wmlmc.pricing.path import Path
    from wmlmc.pricing.payoff import Payoff
    from wmlmc.pricing.payoffs.path_dependent import Asian, Barrier, Lookback, ZeroCouponBond
    from wmlmc.pricing.payoffs.path_payoff import PathPayoff
    from wmlmc.pricing.payoffs.terminal import (
        AssetOrNothing,
        Basket,
        BestOf,
        Digital,
        European,
        WorstOf,
    )
    from wmlmc.pricing.price import price
    from wmlmc.pricing.reverting import CIR, IGBM, Heston
    from wmlmc.pricing.sde import SDE

_HOMES = {
    "_warnings": ("InputWarning",),
    "config": ("__version__", "get_config", "show_config"),
    "diagnostics.convergence": ("Diagnostics", "diagnose"),
    "multilevel.errors": (
        "BudgetError",
        "CheckpointError",
        "ConvergenceWarning",
        "CouplingWarning",
        "SamplingError",
    ),
    "multilevel.estimate": ("estimate", "sample_level"),
    "multilevel.estimator": ("Estimator",),
    "multilevel.function": ("FunctionHierarchy",),
    "multilevel.giles": ("GilesHierarchy",),
    "multilevel.hierarchy": ("Hierarchy",),
    "multilevel.index_set": ("IndexSet",),
    "multilevel.moments": ("Moments",),
    "multilevel.multi_index": (
        "MultiIndexAllocation",
        "RecursiveAllocation",
        "convex_weights",
        "plain_weights",
        "recursive_weights",
    ),
    "multilevel.progress": ("Progress",),
    "multilevel.result": ("Estimate", "Level", "Result"),
    "multilevel.weights": ("Allocation", "optimal_weights", "unit_weights"),
    "pricing.curves": ("PiecewiseConstant",),
    "pricing.hierarchy": ("PathHierarchy",),
    "pricing.local": ("CEV", "LocalVol"),
    "pricing.lognormal": ("GBM", "Merton", "MultiGBM"),
    "pricing.path": ("Path",),
    "pricing.payoff": ("Payoff",),
    "pricing.payoffs.path_dependent": ("Asian", "Barrier", "Lookback", "ZeroCouponBond"),
    "pricing.payoffs.path_payoff": ("PathPayoff",),
    "pricing.price": ("price",),
    "pricing.reverting": ("CIR", "IGBM", "Heston"),
    "pricing.sde": ("SDE",),
    "pricing.payoffs.terminal": (
        "AssetOrNothing",
        "Basket",
        "BestOf",
        "Digital",
        "European",
        "WorstOf",
    ),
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
    "InputWarning",
    "Level",
    "LocalVol",
    "Lookback",
    "Merton",
    "Moments",
    "MultiGBM",
    "MultiIndexAllocation",
    "Path",
    "PathHierarchy",
    "PathPayoff",
    "Payoff",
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
        for module, names in _HOMES.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"wmlmc.{module}"), name)
                return value
        raise AttributeError(f"module 'wmlmc' has no attribute {name!r}")
