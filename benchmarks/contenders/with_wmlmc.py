"""wmlmc with its defaults. Each run builds its model and payoff, and finds its own steps."""

from frontier import Variant

import wmlmc
from contenders import cases
from contenders.cases import STRIKE

TOLERANCES = (5e-2, 2e-2, 8e-3, 3e-3, 1.2e-3, 6e-4)


def continuous_asian():
    problem = _on_gbm(lambda: wmlmc.Asian(STRIKE))
    return [_variant(problem, cases.CONTINUOUS_ASIAN, (*TOLERANCES[2:], 2.5e-4, 1.2e-4))]


def random_asian():
    problem = _on_gbm(lambda: wmlmc.Asian(STRIKE))
    return [_variant(problem, cases.CONTINUOUS_ASIAN, (3e-2, 1.5e-2, 7e-3, 4e-3), "random")]


def heston():
    def problem():
        model = wmlmc.Heston(cases.SPOT, **cases.HESTON, rate=cases.HESTON_RATE)
        return model, wmlmc.European(STRIKE)

    return [_variant(problem, cases.heston(STRIKE))]


def barrier():
    return [_variant(_on_gbm(lambda: wmlmc.Barrier(STRIKE, cases.BARRIER)), cases.barrier(STRIKE))]


def discrete_asian():
    fixings = [(i + 1) / cases.FIXINGS for i in range(cases.FIXINGS)]
    problem = _on_gbm(lambda: wmlmc.Asian(STRIKE, fixings=fixings))
    return [_variant(problem, cases.discrete_asian(STRIKE), (1e-2, 1e-3, 4e-4, 2e-4, 1e-4))]


def _on_gbm(payoff):
    return lambda: (wmlmc.GBM(cases.SPOT, cases.SIGMA, cases.RATE), payoff())


def _variant(problem, truth, tolerances=TOLERANCES, sampling="auto"):
    def error(rmse, seed):
        options = {"rmse": rmse, "sampling": sampling, "rng": seed, "threads": 1}
        return wmlmc.price(*problem(), maturity=1.0, **options).value - truth

    settings = "defaults" if sampling == "auto" else sampling
    return Variant("wmlmc", settings, error, tolerances, patience=3)
