"""Contracts on so many dates that coarse levels skip them, and one correction shows the bias."""

from dataclasses import replace

import numpy as np

from population.families import models, payoffs
from population.families.case import priced
from population.spec import EvenDates, rounded

LOOSEST = 2e-3
STEPS_PER_DATE = 0.5
"""Targets must be tight enough to call for skipping, which makes most dates free."""


def _calendar(dice, maturity):
    """Even dates, or weekdays with holidays, which may begin late."""
    count = dice.pick(52, 64, 126, 252)
    if dice.chance(0.5):
        return EvenDates(maturity, count)
    days = [day for day in range(1, count) if day % 7 not in (0, 6) and dice.chance(0.96)]
    start = dice.pick(0, 0, dice.uniform(0.2, 0.8))
    return [*rounded(maturity * (start + (1 - start) * np.array(days) / count), 6), maturity]


def many_dates(dice):
    case = _contract(dice)
    return replace(case, difficulty=replace(case.difficulty, loosest=LOOSEST))


def _contract(dice):
    heston = dice.chance(0.25)
    setting = models.heston(dice) if heston else models.gbm(dice, piecewise=0.2)
    dates = _calendar(dice, setting.maturity)
    if heston or dice.chance(0.6):
        payoff = payoffs.asian(dice, setting, "geometric", fixings=dates)
        return priced(setting, payoff, steps=(3 if heston else STEPS_PER_DATE) * len(dates))
    dates, barrier = EvenDates(setting.maturity, dice.pick(52, 64)), dice.chance(0.5)
    payoff = (payoffs.barrier if barrier else payoffs.lookback)(dice, setting, monitoring=dates)
    if barrier and setting.scheme != "exact":
        setting = replace(setting, strong=False)
    return priced(setting, payoff, steps=len(dates), smooth=not barrier)
