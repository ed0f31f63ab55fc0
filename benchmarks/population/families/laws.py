"""Ensembles and statistics. Each true value is an increasing function of one standard normal."""

import math
from functools import partial

import numpy as np
from scipy import integrate, optimize, stats

from population import simulators
from population.families.case import Case
from population.spec import Spec, rounded
from population.targets import Difficulty
from population.truths.market import Truth

ENSEMBLE_WORK, FEATURE_WORK = 400, 100
"""Of a true solve with its cheaper ones, and of a sample's features, in steps of a path."""


def _expected(function, low=-12.0, kink=0.0):
    parts = [(low, max(low, kink)), (max(low, kink), 12.0)]
    return sum(integrate.quad(lambda z: function(z) * stats.norm.pdf(z), *x)[0] for x in parts)


def _case(function, arguments, options, truth, deviation, work, samplings, order=math.inf):
    """`deviation` is that of one sample's influence on the estimate."""
    size = max(abs(truth), deviation / 3)
    difficulty = Difficulty(
        5000 * size, deviation**2 / size, deviation, work, order, order == math.inf, smooth=False
    )
    return Case(
        function, arguments, options, lambda: Truth(truth, 1e-7 * size), difficulty, samplings
    )


def _shape(dice, *shapes):
    shape = dice.pick(*shapes)
    parameter = dice.uniform(0.1, 0.8) if shape == "exponential" else dice.uniform(-1, 1.5)
    return {"shape": shape, "parameter": parameter}


def _models(dice, shape):
    cheap = []
    for _ in range(dice.integer(1, 6)):
        useless = dice.chance(0.15)
        decorrelation = 1.0 if useless else dice.log_uniform(0.01, 0.6)
        cost = dice.log_uniform(0.01, 0.5) if useless else rounded(0.003 + 3e-3 / decorrelation)
        factor = dice.pick(1.0, 1.0, dice.uniform(0.5, 2), -1.0)
        terms = dice.pick(None, None, 1, 2, 3)
        cheap.append((cost, decorrelation, dice.uniform(-0.3, 0.3), factor, terms))
    return Spec("models", "simulators", **shape, cheap=cheap)


def ensemble(dice):
    shape = _shape(dice, "exponential", "exponential", "linear", "hinge", "indicator")
    value, kink = partial(simulators.shaped, *shape.values()), shape["parameter"]
    mean = _expected(value, kink=kink)
    deviation = math.sqrt(_expected(lambda z: (value(z) - mean) ** 2, kink=kink))
    problem = _models(dice, shape)
    return _case("estimate", (problem,), {}, mean, deviation, ENSEMBLE_WORK, ("random",))


def _statistic(dice, value, kink):
    """A statistic of `value` of a normal, its truth, and the deviation of its influence."""
    kind = dice.pick("Variance", "CDF", "Quantile", "CVaR")
    p = dice.pick(0.1, 0.5, 0.75, 0.9, 0.95, 0.99)
    z, spread = stats.norm.ppf(p), math.sqrt(p * (1 - p))
    if kind == "Variance":
        mean = _expected(value, kink=kink)
        second, fourth = (
            _expected(lambda z, k=k: (value(z) - mean) ** k, kink=kink) for k in (2, 4)
        )
        return Spec(kind), second, math.sqrt(fourth - second**2)
    if kind == "CDF":
        point = rounded(value(max(z, kink + 0.2)) if value(kink - 1) == 0 else value(z))
        root = optimize.brentq(lambda z: value(z) - point, -12, 12, xtol=1e-14)
        return Spec(kind, points=point), stats.norm.cdf(root), spread
    quantile = float(value(z))
    if kind == "Quantile":
        slope = (value(max(z, kink) + 0.01) - value(max(z, kink))) / 0.01
        return Spec(kind, p=p), quantile, float(spread * slope / stats.norm.pdf(z))
    first, second = (_expected(lambda x, k=k: (value(x) - quantile) ** k, z, kink) for k in (1, 2))
    return Spec(kind, p=p), quantile + first / (1 - p), math.sqrt(second - first**2) / (1 - p)


def statistic(dice):
    """Of a simulator on meshes, or of an ensemble."""
    shape = _shape(dice, "exponential", "linear", "hinge")
    value = partial(simulators.shaped, *shape.values())
    chosen, *sizes = _statistic(
        dice, value, shape["parameter"] if shape["shape"] == "hinge" else -9
    )
    options = {"statistic": chosen}
    if dice.chance(0.3):
        problem, work = _models(dice, shape), ENSEMBLE_WORK + 10 * FEATURE_WORK
        return _case("estimate", (problem,), options, *sizes, work, ("random",))
    problem = Spec(
        "meshes",
        "simulators",
        **shape,
        shift=dice.uniform(-0.4, 0.4),
        noise=dice.log_uniform(0.05, 0.5),
        order=dice.pick(1, 2),
        exact_at=dice.pick(None, None, 2, 4),
    )
    return _case("estimate", (problem,), options, *sizes, FEATURE_WORK, ("sobol", "random"), 1.0)


def payoff_statistic(dice):
    """Of a discounted call or put, which has an atom at zero."""
    sigma, rate, maturity = dice.uniform(0.1, 0.5), dice.uniform(-0.01, 0.06), dice.uniform(0.2, 2)
    spread, sign = sigma * math.sqrt(maturity), dice.pick(1, -1)
    median = 100 * math.exp(rate * maturity - spread**2 / 2)
    strike = rounded(median * math.exp(sign * spread * dice.uniform(-1, 1)))

    def value(z):
        gain = sign * (median * np.exp(sign * spread * z) - strike)
        return math.exp(-rate * maturity) * np.maximum(gain, 0)

    chosen, *sizes = _statistic(dice, value, sign * math.log(strike / median) / spread)
    scheme = dice.pick("exact", "exact", "milstein")
    model = Spec("GBM", s0=100, sigma=sigma, rate=rate)
    payoff = Spec("European", strike=strike, kind="call" if sign > 0 else "put")
    options = {"maturity": maturity, "scheme": scheme, "statistic": chosen}
    order = math.inf if scheme == "exact" else 1.0
    return _case("price", (model, payoff), options, *sizes, 10, ("sobol", "random"), order)
