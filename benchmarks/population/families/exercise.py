"""Bermudans on one or two assets, and Americans on one."""

import math
from functools import partial

from population.families import models, payoffs
from population.families.case import Case, Setting
from population.spec import Spec, rounded
from population.targets import Difficulty
from population.truths import exercise

CONTROLLED = 0.02
"""The share of a payoff's deviation that a cheap martingale may leave."""


def _case(setting, right, truth, dates):
    size = setting.centre * min(setting.spread, 1.0)
    difficulty = Difficulty(
        setting.centre, size, CONTROLLED * size, steps=2 * dates, smooth=False, loosest=3e-3
    )
    options = {"maturity": setting.maturity, **setting.options}
    return Case("price", (setting.model, right), options, truth, difficulty)


def _one_asset(dice, piecewise):
    setting = models.gbm(dice, piecewise)
    model, time = setting.model, setting.maturity
    if dice.chance(0.2):
        times = sorted({rounded(time * dice.uniform(0.05, 0.99)) for _ in range(dice.pick(1, 2))})
        amounts = [rounded(model.s0 * dice.log_uniform(0.005, 0.15)) for _ in times]
        model = model.but(dividend=Spec("CashDividends", times=times, amounts=amounts))
    options = setting.options if dice.chance(0.3) else {}
    setting = Setting(model, time, model.s0, setting.spread, setting.scheme, options)
    side = dice.pick("put", "put", "call")
    return setting, Spec("European", strike=payoffs.strike(dice, setting, side), kind=side)


def _two_assets(dice):
    time = dice.log_uniform(0.1, 10)
    model = Spec(
        "MultiGBM",
        s0=[dice.uniform(80, 120) for _ in range(2)],
        sigma=[models.volatility(dice, time, 1.0) for _ in range(2)],
        corr=dice.uniform(-0.8, 0.9),
        rate=dice.uniform(-0.02, 0.08),
        dividend=[dice.uniform(0, 0.1) for _ in range(2)],
    )
    setting = Setting(model, time, 100.0, max(model.sigma) * math.sqrt(time), "exact")
    name, side = dice.pick("BestOf", "WorstOf", "Basket"), dice.pick("call", "put")
    share = dice.uniform(0.2, 0.8)
    weights = {"weights": [share, rounded(1 - share)]} if name == "Basket" else {}
    struck = rounded(100 * math.exp(setting.spread * dice.uniform(-1, 1)))
    return setting, Spec(name, strike=struck, kind=side, **weights)


def bermudan(dice):
    several = dice.chance(0.25)
    setting, payoff = _two_assets(dice) if several else _one_asset(dice, piecewise=0.3)
    dates = payoffs.dates(dice, setting.maturity, (2, 4, 9) if several else (2, 4, 12, 12, 26, 52))
    truth = partial(exercise.bermudan, setting.model, payoff, list(dates))
    return _case(setting, Spec("Bermudan", payoff=payoff, exercise=dates), truth, len(dates))


def american(dice):
    setting, payoff = _one_asset(dice, piecewise=0.0)
    model = setting.model
    if model.rate > 0 and not model.get("dividend") and dice.chance(0.5):
        # Next to the boundary, which lies between the strike and the perpetual put's.
        depth = min(math.log1p(model.sigma**2 / (2 * model.rate)), 1.5 * setting.spread)
        struck = rounded(model.s0 * math.exp(depth * dice.uniform(0.5, 1)))
        payoff = Spec("European", strike=struck, kind="put")
    truth = partial(exercise.american, setting.model, payoff, setting.maturity)
    return _case(setting, Spec("American", payoff=payoff), truth, 400)
