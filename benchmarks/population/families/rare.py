"""Payoffs far in a tail, to a share of their own price. Only importance sampling reaches them."""

import math
from dataclasses import replace

from population.families import models, payoffs
from population.families.case import priced
from population.spec import Spec, rounded

NEAREST, FARTHEST = 3.0, 5.5
"""In deviations of the log price."""


def _level(dice, setting, side, share=1.0):
    depth = dice.uniform(NEAREST, FARTHEST) * share * (1 if side == "call" else -1)
    return rounded(setting.centre * math.exp(setting.spread * (depth - setting.spread / 2)))


def _watched(dice, setting, side):
    dates = payoffs.dates(dice, setting.maturity, counts=(4, 12, 26), to_maturity=True)
    style = dice.pick("Asian", "Barrier", "Lookback")
    if style == "Asian":
        strike = _level(dice, setting, side, 0.6)
        return Spec("Asian", strike=strike, average="geometric", fixings=dates, kind=side)
    watching = {"monitoring": dates} if dice.chance(0.5) else {}
    spot = setting.model.s0
    level = rounded(_level(dice, setting, side) * spot / setting.centre)
    if style == "Lookback":
        return Spec("Lookback", strike=level, kind=side, **watching)
    knock = "up-in" if level > spot else "down-in"
    return Spec("Barrier", strike=spot, barrier=level, knock=knock, kind=side, **watching)


def _returning(dice, setting, side):
    """A knock-in that pays only if the price comes back from its barrier."""
    dates = payoffs.dates(dice, setting.maturity, counts=(12, 26, 52), to_maturity=True)
    spot, away = setting.model.s0, "put" if side == "call" else "call"
    level = rounded(_level(dice, setting, away, 0.5) * spot / setting.centre)
    strike = rounded(spot * (level / spot) ** dice.uniform(-0.2, 0.6))
    knock = "up-in" if level > spot else "down-in"
    return Spec("Barrier", strike=strike, barrier=level, knock=knock, kind=side, monitoring=dates)


def rare(dice):
    draw = dice.pick(models.gbm, models.gbm, None, models.merton, models.heston, models.cev)
    setting = draw(dice) if draw else models.multi_gbm(dice, dice.pick(2, 3, 5))
    side = payoffs.kind(dice, setting)
    if not draw:
        name = dice.pick("BestOf", "WorstOf")
        either = (name == "BestOf") == (side == "call")  # any one asset can make it pay
        payoff = Spec(name, strike=_level(dice, setting, side, 1.0 if either else 0.5), kind=side)
    elif draw is models.gbm and setting.scheme == "exact" and dice.chance(0.7):
        payoff = dice.pick(_watched, _watched, _returning)(dice, setting, side)
    else:
        payoff = Spec(
            dice.pick("European", "Digital"), strike=_level(dice, setting, side), kind=side
        )
    case = priced(setting, payoff)
    return replace(case, difficulty=replace(case.difficulty, rare=True))
