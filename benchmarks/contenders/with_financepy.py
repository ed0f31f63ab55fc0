"""FinancePy's Numba simulators, which are pseudo-random.

They are called below the product classes, whose conventions would each add a bias here.
"""

import contextlib
import io
import math

import numpy as np
from frontier import Variant

from contenders import cases
from contenders.cases import RATE, SIGMA, SPOT, STRIKE

with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
    from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_cv_numba
    from financepy.models.equity_barrier_option_mc import value_equity_barrier_option_mc
    from financepy.models.heston import HestonNumericalSchemeTypes, get_paths
    from financepy.models.process_simulator import GBMNumericalSchemeTypes, ProcessTypes
    from financepy.utils.global_types import BarrierTypes, OptionTypes

PATHS = tuple(4**power for power in range(3, 10))
CONTINUITY_CORRECTION = 0.5826
"""Of Broadie, Glasserman and Kou: a barrier on dates, moved this far, acts as a continuous one."""


def heston():
    return [_heston(steps) for steps in (8, 16)]


def barrier():
    return [_barrier(steps) for steps in (16, 50)]


def discrete_asian():
    # The product's own control has the mean of a different set of fixings.
    control, truth = cases.geometric_asian(STRIKE), cases.discrete_asian(STRIKE)
    contract = (0.0, 1.0, 1.0, STRIKE, cases.FIXINGS, OptionTypes.EUROPEAN_CALL.value)

    def error(paths, seed):
        market = (SPOT, RATE, 0.0, SIGMA)
        value = equity_asian_value_mc_fast_cv_numba(*contract, *market, paths, seed, 0.0, control)
        return value - truth

    return [Variant("FinancePy", "control, antithetic", error, PATHS, square_law=True)]


def _heston(steps):
    truth, scheme = cases.heston(STRIKE), HestonNumericalSchemeTypes.QUADEXP.value
    model = (SPOT, cases.HESTON_RATE, 0.0, *cases.HESTON.values())

    def error(paths, seed):
        # It counts the start as a step, so ask for one more to arrive at maturity.
        prices = get_paths(*model, 1 + 1.5 / steps, 1 / steps, paths, seed, scheme)[:, -1]
        return math.exp(-cases.HESTON_RATE) * float(np.maximum(prices - STRIKE, 0).mean()) - truth

    return Variant("FinancePy", f"QE, {steps} steps", error, PATHS, square_law=True)


def _barrier(steps):
    truth = cases.barrier(STRIKE)
    level = cases.BARRIER * math.exp(CONTINUITY_CORRECTION * SIGMA / math.sqrt(steps))
    contract = (1.0, STRIKE, BarrierTypes.DOWN_AND_OUT_CALL, level, 1.0)
    process = (ProcessTypes.GBM_PROCESS, (SPOT, RATE, SIGMA, GBMNumericalSchemeTypes.ANTITHETIC))

    def error(paths, seed):
        value = value_equity_barrier_option_mc(*contract, SPOT, RATE, *process, steps, paths, seed)
        return float(value) - truth

    settings = f"{steps} dates, shifted barrier, antithetic"
    return Variant("FinancePy", settings, error, PATHS, square_law=True)
