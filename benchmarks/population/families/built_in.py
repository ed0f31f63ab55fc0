"""Prices of the library's own models and payoffs."""

import math
from dataclasses import replace

from population.families import models, payoffs, surfaces
from population.families.case import priced
from population.spec import Spec, rounded

BRIDGE_WORK = 3
"""Of a step that also watches between its ends, in plain steps."""


def _terminal(dice, setting, several=0.0):
    payoff = payoffs.terminal(dice, setting, several)
    strikes = len(payoff.strike) if isinstance(payoff.strike, list) else 1
    return priced(setting, payoff, steps=strikes)


def gbm_vanilla(dice):
    return _terminal(dice, models.gbm(dice, piecewise=0.3), several=0.25)


def gbm_continuous(dice):
    setting = models.gbm(dice)
    payoff = dice.pick(payoffs.barrier, payoffs.barrier, payoffs.lookback)(dice, setting)
    if dice.chance(0.08):
        return priced(setting, payoff, steps=4, order=0.5, smooth=False, smoothing=False)
    return priced(setting, payoff, steps=BRIDGE_WORK * setting.steps)


def gbm_dated(dice):
    setting = models.gbm(dice, piecewise=0.2)
    barrier = dice.chance(0.6)
    dates = payoffs.dates(dice, setting.maturity, to_maturity=not barrier)
    payoff = (payoffs.barrier if barrier else payoffs.lookback)(dice, setting, monitoring=dates)
    if barrier and setting.scheme != "exact":  # an indicator spoils the coupling
        setting = replace(setting, strong=False)
    return priced(setting, payoff, steps=len(dates), smooth=not barrier)


def gbm_asian(dice):
    average = dice.pick("arithmetic", "arithmetic", "geometric")
    if dice.chance(0.4):
        setting = models.gbm(dice)
        order = 2.0 if average == "arithmetic" else math.inf
        payoff = payoffs.asian(dice, setting, average)
        return priced(setting, payoff, steps=2 * setting.steps, order=order)
    setting = models.gbm(dice, piecewise=0.2)
    fixings = payoffs.dates(dice, setting.maturity)
    if isinstance(fixings, list) and dice.chance(0.4):
        fixings = [0.0, *fixings]
    payoff = payoffs.asian(dice, setting, average, fixings=fixings)
    return priced(setting, payoff, steps=len(fixings))


def merton(dice):
    return _terminal(dice, models.merton(dice), several=0.1)


def basket(dice, setting):
    """An exchange, a spread or a basket of two assets."""
    side, style = payoffs.kind(dice, setting), dice.pick("exchange", "spread", "basket")
    struck = payoffs.strike(dice, setting, side)
    if style == "basket":
        share = dice.uniform(0.1, 0.9)
        return Spec("Basket", strike=struck, weights=[share, rounded(1 - share)], kind=side)
    struck = rounded(struck - setting.centre) if style == "spread" else 0.0
    return Spec("Basket", strike=struck, weights=[1.0, -1.0], kind=side)


def multi_gbm(dice):
    if dice.chance(0.5):
        setting = models.multi_gbm(dice, 2)
        return priced(setting, basket(dice, setting))
    setting = models.multi_gbm(dice, dice.pick(2, 2, 3, 5))
    side = payoffs.kind(dice, setting)
    struck = payoffs.strike(dice, setting, side)
    return priced(setting, Spec(dice.pick("BestOf", "WorstOf"), strike=struck, kind=side))


def heston(dice):
    return _terminal(dice, models.heston(dice), several=0.1)


def heston_asian(dice):
    setting = models.heston(dice)
    fixings = payoffs.dates(dice, setting.maturity, counts=(2, 4, 4, 12, 12, 24))
    payoff = payoffs.asian(dice, setting, "geometric", fixings=fixings)
    return priced(setting, payoff, steps=3 * len(fixings))


def heston_barrier(dice):
    setting = replace(models.heston(dice), strong=False)
    payoff = payoffs.barrier(dice, setting).but(rebate=0.0)
    order = 1.5 if setting.scheme == "tq" else 1.0
    return priced(setting, payoff, steps=BRIDGE_WORK * setting.steps, order=order, smooth=False)


def cev(dice):
    return _terminal(dice, models.cev(dice), several=0.1)


def _option_or_bond(dice, draw_model):
    if dice.chance(0.25):
        return priced(draw_model(dice, short_rate=True), Spec("ZeroCouponBond"))
    return _terminal(dice, draw_model(dice))


def igbm(dice):
    return _option_or_bond(dice, models.igbm)


def cir(dice):
    return _option_or_bond(dice, models.cir)


def local_barrier(dice, setting):
    payoff = payoffs.barrier(dice, setting)
    return payoff.but(rebate=0.0) if payoff.knock.endswith("in") else payoff


def local_vol(dice):
    setting = surfaces.smile(dice)
    if dice.chance(0.25):
        return priced(setting, local_barrier(dice, setting), steps=2 * setting.steps)
    return _terminal(dice, setting)


def local_bump(dice):
    return _terminal(dice, surfaces.bump(dice))


def local_spike(dice):
    return _terminal(dice, surfaces.spike(dice))
