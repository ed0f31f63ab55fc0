"""QuantLib's Monte Carlo engines, given their steps and paths.

Its Sobol points are not scrambled, so a seed changes nothing. For them the seed picks a strike
from 90 to 110 instead, and the RMSE is over those strikes. Their errors are correlated, so these
curves are rougher than the others.
"""

import QuantLib as ql
from frontier import Variant

from contenders import cases

TODAY = ql.Date(1, 1, 2025)
DAY_COUNT = ql.Thirty360(ql.Thirty360.BondBasis)  # so that months are exact twelfths
EXERCISE = ql.EuropeanExercise(TODAY + ql.Period(1, ql.Years))
SPOT = ql.QuoteHandle(ql.SimpleQuote(cases.SPOT))
SOBOL_STRIKES = (100.0, 90.0, 110.0, 95.0, 105.0, 92.5, 107.5, 97.5, 102.5)
# The sequence skips its first point, so these counts complete a net.
PATHS = tuple(2**power - 1 for power in range(6, 23, 2))

ql.Settings.instance().evaluationDate = TODAY


def heston():
    """Andersen's QE scheme with the martingale correction. The engine offers no bridge.

    Eight steps leave a bias near 0.008, so times extrapolated to smaller errors are lower bounds.
    """
    process = ql.HestonProcess(_flat(cases.HESTON_RATE), _flat(0), SPOT, *cases.HESTON.values())

    def option(payoff):
        return ql.VanillaOption(payoff, EXERCISE)

    problem = (option, ql.MCEuropeanHestonEngine, process, cases.heston)
    sobol = [
        _variant(*problem, "ld", timeSteps=8),
        _variant(*problem, "ld", timeSteps=8, antitheticVariate=True),
        _variant(*problem, "ld", timeSteps=16, antitheticVariate=True),
    ]
    return [
        *(variant._replace(patience=3) for variant in sobol),
        _variant(*problem, "pr", timeSteps=8, antitheticVariate=True),
    ]


def barrier():
    """One step has no bias: the engine draws each step's minimum, always pseudo-randomly."""

    def option(payoff):
        return ql.BarrierOption(ql.Barrier.DownOut, cases.BARRIER, 0.0, payoff, EXERCISE)

    problem = (option, ql.MCBarrierEngine, _black_scholes(), cases.barrier)
    variants = [
        _variant(*problem, "ld", timeSteps=1),
        _variant(*problem, "ld", timeSteps=4, brownianBridge=True),
        _variant(*problem, "pr", timeSteps=1, antitheticVariate=True),
    ]
    return [variant._replace(efforts=PATHS[3:], square_law=True) for variant in variants]


def discrete_asian():
    dates = [TODAY + ql.Period(i + 1, ql.Months) for i in range(cases.FIXINGS)]

    def option(payoff):
        average = ql.Average.Arithmetic
        return ql.DiscreteAveragingAsianOption(average, 0.0, 0, dates, payoff, EXERCISE)

    problem = (option, ql.MCDiscreteArithmeticAPEngine, _black_scholes(), cases.discrete_asian)
    controlled = {"brownianBridge": True, "controlVariate": True}
    return [
        _variant(*problem, "ld", brownianBridge=True),
        _variant(*problem, "ld", **controlled),
        _variant(*problem, "ld", **controlled, antitheticVariate=True),
        _variant(*problem, "pr", controlVariate=True),
    ]


def _flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def _black_scholes():
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), cases.SIGMA, DAY_COUNT)
    surface = ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesProcess(SPOT, _flat(cases.RATE), surface)


def _variant(option, engine, process, truth, traits, **options):
    sobol = traits == "ld"
    strikes = SOBOL_STRIKES if sobol else (cases.STRIKE,)
    truths = [truth(strike) for strike in strikes]

    def error(paths, seed):
        which = seed % len(strikes)
        priced = option(ql.PlainVanillaPayoff(ql.Option.Call, strikes[which]))
        priced.setPricingEngine(
            engine(process, traits, requiredSamples=paths, seed=seed, **options)
        )
        return priced.NPV() - truths[which]

    words = {
        "timeSteps": "steps={}",
        "brownianBridge": "bridge",
        "controlVariate": "control",
        "antitheticVariate": "antithetic",
    }
    listed = [words[name].format(value) for name, value in options.items()]
    settings = ", ".join(["Sobol" if sobol else "random", *listed])
    if sobol:
        return Variant("QuantLib", settings, error, PATHS, distinct_seeds=len(strikes))
    return Variant("QuantLib", settings, error, PATHS, square_law=True)
