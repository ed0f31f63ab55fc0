"""QMCPy on the continuous Asian call: exact steps, the trapezoid rule, PCA paths.

Its lattices, its Brownian bridge, `CubMLQMCCont` and a first level of 32 steps or more were no
faster to an achieved error.
"""

import qmcpy
from frontier import Variant

from contenders import cases

TOLERANCES = (1e-2, 4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4, 1.2e-4)


def continuous_asian():
    # It stops on the variance of one replicate, not of their mean, so few replicates are fastest.
    # Its own example has 32 and starts from 2 steps.
    tuned = [_multilevel_sobol(*each) for each in ((32, 2), (4, 2), (4, 8), (4, 16))]
    return [*tuned, _single_level()]


def random_asian():
    return [_multilevel_random(steps) for steps in (2, 4)]


def _option(points, **options):
    return qmcpy.FinancialOption(
        points,
        option="ASIAN",
        volatility=cases.SIGMA,
        start_price=cases.SPOT,
        strike_price=cases.STRIKE,
        interest_rate=cases.RATE,
        **options,
    )


def _multilevel_sobol(replicates, steps):
    def error(tolerance, seed):
        points = qmcpy.DigitalNetB2(steps, seed=seed, replications=replicates)
        solver = qmcpy.CubMLQMC(_option(points, d_coarsest=steps), rmse_tol=tolerance)
        return float(solver.integrate()[0]) - cases.CONTINUOUS_ASIAN

    settings = f"{replicates} replicates, from {steps} steps"
    return Variant("QMCPy CubMLQMC", settings, error, TOLERANCES, patience=3)


def _multilevel_random(steps):
    def error(tolerance, seed):
        option = _option(qmcpy.IIDStdUniform(steps, seed=seed), d_coarsest=steps)
        value, _ = qmcpy.CubMLMC(option, rmse_tol=tolerance).integrate()
        return float(value) - cases.CONTINUOUS_ASIAN

    tolerances = (4e-2, 2e-2, 1e-2, 5e-3)
    settings = f"from {steps} steps"
    return Variant("QMCPy CubMLMC", settings, error, tolerances, square_law=True, patience=3)


def _single_level():
    """One scrambled net with no error estimate, its size chosen with the true price in hand."""
    steps_for = {2**10: 16, 2**12: 32, 2**13: 32, 2**14: 64, 2**15: 64, 2**16: 128}

    def error(points, seed):
        net = qmcpy.DigitalNetB2(steps_for[points], seed=seed)
        return float(_option(net).f(net(points)).mean()) - cases.CONTINUOUS_ASIAN

    return Variant("QMCPy one net", "steps set by hindsight", error, tuple(steps_for))
