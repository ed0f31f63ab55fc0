"""Weighted multilevel Monte Carlo.

Each public name's module is loaded when the name is first used, which keeps `import wmlmc` quick.
The names are listed twice: as imports, for type checkers and bundlers, and as a table, for the
lazy loading. A test holds the two lists equal.
"""

from importlib import import_module

# Not deferred: threadpoolctl can limit only an OpenMP library that is already loaded.
from wmlmc._kernels import threads as _threads  # noqa: F401
from wmlmc.multilevel import drawing as _drawing

TYPE_CHECKING = False  # Importing `typing` for this would slow the import.
if TYPE_CHECKING:
    from wmlmc import problems as problems
    from wmlmc._version import __version__ as __version__
    from wmlmc._warnings import InputWarning as InputWarning
    from wmlmc.config import get_config as get_config, show_config as show_config
    from wmlmc.diagnostics.convergence import Diagnostics as Diagnostics, diagnose as diagnose
    from wmlmc.multilevel.estimator import Estimator as Estimator
    from wmlmc.multilevel.exceptions import (
        BudgetError as BudgetError,
        CheckpointError as CheckpointError,
        ConvergenceWarning as ConvergenceWarning,
        CouplingWarning as CouplingWarning,
        FailureWarning as FailureWarning,
        SamplingError as SamplingError,
    )
    from wmlmc.multilevel.hierarchy import (
        Hierarchy as Hierarchy,
        Task as Task,
        Technique as Technique,
    )
    from wmlmc.multilevel.index_set import IndexSet as IndexSet
    from wmlmc.multilevel.moments import Moments as Moments
    from wmlmc.multilevel.one_call import estimate as estimate, sample_level as sample_level
    from wmlmc.multilevel.planning.goal import RMS as RMS
    from wmlmc.multilevel.result import Estimate as Estimate, Level as Level, Result as Result
    from wmlmc.multilevel.running.progress import Progress as Progress
    from wmlmc.multilevel.statistics.kinds import (
        CDF as CDF,
        CVaR as CVaR,
        Quantile as Quantile,
        Variance as Variance,
    )
    from wmlmc.multilevel.weights.allocation import (
        Allocation as Allocation,
        optimal_weights as optimal_weights,
        unit_weights as unit_weights,
    )
    from wmlmc.multilevel.weights.multi_index import (
        MultiIndexAllocation as MultiIndexAllocation,
        RecursiveAllocation as RecursiveAllocation,
        convex_weights as convex_weights,
        plain_weights as plain_weights,
        recursive_weights as recursive_weights,
    )
    from wmlmc.pricing.exercise.rights import American as American, Bermudan as Bermudan
    from wmlmc.pricing.hierarchy import PathHierarchy as PathHierarchy
    from wmlmc.pricing.implied.quotes import Quotes as Quotes
    from wmlmc.pricing.market.curves import Curve as Curve, PiecewiseConstant as PiecewiseConstant
    from wmlmc.pricing.market.dividends import CashDividends as CashDividends
    from wmlmc.pricing.market.rates import HullWhite as HullWhite
    from wmlmc.pricing.models.jumps import Bates as Bates, Merton as Merton
    from wmlmc.pricing.models.local import CEV as CEV, LocalVol as LocalVol
    from wmlmc.pricing.models.lognormal import GBM as GBM, MultiGBM as MultiGBM
    from wmlmc.pricing.models.multi_asset import MultiAsset as MultiAsset
    from wmlmc.pricing.models.quanto import Quanto as Quanto
    from wmlmc.pricing.models.reverting import CIR as CIR, IGBM as IGBM, Heston as Heston
    from wmlmc.pricing.models.sabr import SABR as SABR
    from wmlmc.pricing.models.sde import SDE as SDE
    from wmlmc.pricing.path import Path as Path
    from wmlmc.pricing.payment import FirstTouch as FirstTouch, Payment as Payment
    from wmlmc.pricing.payoff import Payoff as Payoff
    from wmlmc.pricing.payoffs.autocallable import Autocallable as Autocallable
    from wmlmc.pricing.payoffs.path_dependent import (
        Asian as Asian,
        Barrier as Barrier,
        DoubleBarrier as DoubleBarrier,
        Lookback as Lookback,
        ZeroCouponBond as ZeroCouponBond,
    )
    from wmlmc.pricing.payoffs.path_payoff import PathPayoff as PathPayoff
    from wmlmc.pricing.payoffs.returns import (
        Cliquet as Cliquet,
        ForwardStart as ForwardStart,
        VarianceSwap as VarianceSwap,
    )
    from wmlmc.pricing.payoffs.terminal import (
        AssetOrNothing as AssetOrNothing,
        Basket as Basket,
        BestOf as BestOf,
        Digital as Digital,
        European as European,
        WorstOf as WorstOf,
    )
    from wmlmc.pricing.price import price as price
    from wmlmc.pricing.quantlib import from_quantlib as from_quantlib
    from wmlmc.pricing.simulation import simulate as simulate
    from wmlmc.simulators.ensemble import Ensemble as Ensemble
    from wmlmc.simulators.function import FunctionHierarchy as FunctionHierarchy
    from wmlmc.simulators.giles import GilesHierarchy as GilesHierarchy

_EXPORTS = {
    "wmlmc": ["problems"],
    "wmlmc._version": ["__version__"],
    "wmlmc._warnings": ["InputWarning"],
    "wmlmc.config": ["get_config", "show_config"],
    "wmlmc.diagnostics.convergence": ["Diagnostics", "diagnose"],
    "wmlmc.multilevel.estimator": ["Estimator"],
    "wmlmc.multilevel.exceptions": [
        "BudgetError",
        "CheckpointError",
        "ConvergenceWarning",
        "CouplingWarning",
        "FailureWarning",
        "SamplingError",
    ],
    "wmlmc.multilevel.hierarchy": ["Hierarchy", "Task", "Technique"],
    "wmlmc.multilevel.index_set": ["IndexSet"],
    "wmlmc.multilevel.moments": ["Moments"],
    "wmlmc.multilevel.one_call": ["estimate", "sample_level"],
    "wmlmc.multilevel.planning.goal": ["RMS"],
    "wmlmc.multilevel.result": ["Estimate", "Level", "Result"],
    "wmlmc.multilevel.running.progress": ["Progress"],
    "wmlmc.multilevel.statistics.kinds": ["CDF", "CVaR", "Quantile", "Variance"],
    "wmlmc.multilevel.weights.allocation": ["Allocation", "optimal_weights", "unit_weights"],
    "wmlmc.multilevel.weights.multi_index": [
        "MultiIndexAllocation",
        "RecursiveAllocation",
        "convex_weights",
        "plain_weights",
        "recursive_weights",
    ],
    "wmlmc.pricing.exercise.rights": ["American", "Bermudan"],
    "wmlmc.pricing.hierarchy": ["PathHierarchy"],
    "wmlmc.pricing.implied.quotes": ["Quotes"],
    "wmlmc.pricing.market.curves": ["Curve", "PiecewiseConstant"],
    "wmlmc.pricing.market.dividends": ["CashDividends"],
    "wmlmc.pricing.market.rates": ["HullWhite"],
    "wmlmc.pricing.models.jumps": ["Bates", "Merton"],
    "wmlmc.pricing.models.local": ["CEV", "LocalVol"],
    "wmlmc.pricing.models.lognormal": ["GBM", "MultiGBM"],
    "wmlmc.pricing.models.multi_asset": ["MultiAsset"],
    "wmlmc.pricing.models.quanto": ["Quanto"],
    "wmlmc.pricing.models.reverting": ["CIR", "IGBM", "Heston"],
    "wmlmc.pricing.models.sabr": ["SABR"],
    "wmlmc.pricing.models.sde": ["SDE"],
    "wmlmc.pricing.path": ["Path"],
    "wmlmc.pricing.payment": ["FirstTouch", "Payment"],
    "wmlmc.pricing.payoff": ["Payoff"],
    "wmlmc.pricing.payoffs.autocallable": ["Autocallable"],
    "wmlmc.pricing.payoffs.path_dependent": [
        "Asian",
        "Barrier",
        "DoubleBarrier",
        "Lookback",
        "ZeroCouponBond",
    ],
    "wmlmc.pricing.payoffs.path_payoff": ["PathPayoff"],
    "wmlmc.pricing.payoffs.returns": ["Cliquet", "ForwardStart", "VarianceSwap"],
    "wmlmc.pricing.payoffs.terminal": [
        "AssetOrNothing",
        "Basket",
        "BestOf",
        "Digital",
        "European",
        "WorstOf",
    ],
    "wmlmc.pricing.price": ["price"],
    "wmlmc.pricing.quantlib": ["from_quantlib"],
    "wmlmc.pricing.simulation": ["simulate"],
    "wmlmc.simulators.ensemble": ["Ensemble"],
    "wmlmc.simulators.function": ["FunctionHierarchy"],
    "wmlmc.simulators.giles": ["GilesHierarchy"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_drawing.plotter = lambda subject: import_module("wmlmc.diagnostics.plots").plot(subject)

# Type checkers must not see these, or they would accept a misspelt name.
if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __dir__() -> list[str]:
        return __all__

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'wmlmc' has no attribute {name!r}")
        if _HOMES[name] == __name__:
            return import_module(f"wmlmc.{name}")
        value = globals()[name] = getattr(import_module(_HOMES[name]), name)
        return value
