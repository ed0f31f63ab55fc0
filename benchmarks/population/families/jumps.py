"""Payoffs that jump on dates, with targets so tight that a run preintegrates them."""

from dataclasses import replace

import numpy as np

from population.families import models, payoffs
from population.families.case import priced
from population.spec import Code, Spec, rounded
from population.truths import Truth, truth


def dated_jumps(dice):
    return dice.pick(_barrier, _barrier, _coupons, _coupons, _ranked)(dice)


def _exact(setting):
    return replace(setting, scheme="exact", options=setting.options | {"scheme": "exact"})


def _barrier(dice):
    """Built in, or as a user would write it."""
    setting = _exact(models.gbm(dice, piecewise=0.3))
    dates = payoffs.dates(dice, setting.maturity, counts=(4, 12, 26, 52), to_maturity=True)
    known = payoffs.barrier(dice, setting, monitoring=dates)
    if known.get("rebate") or dice.chance(0.5):
        return priced(setting, known, steps=len(dates) / 4)
    side, knock = known.knock.split("-")
    touched = f"(p {'>=' if side == 'up' else '<='} {known.barrier}).any(axis=1)"
    gain = f"{1 if known.kind == 'call' else -1} * (p[:, -1] - {known.strike})"
    function = Code(f"lambda p: {'~' * (knock == 'out')}{touched} * np.maximum({gain}, 0)")
    scale = priced(setting, known).difficulty.payment
    payoff = Spec("PathPayoff", function=function, dates=dates, scale=rounded(scale))
    return priced(setting, payoff, equivalent=known, steps=len(dates) / 2)


def _coupons(dice):
    """A digital on each date, paid on it."""
    setting = dice.pick(models.merton, models.heston, models.heston)(dice)
    count = dice.integer(2, 4)
    dates = [*rounded(setting.maturity * np.arange(1, count) / count), setting.maturity]
    side = dice.pick("call", "put")
    known = Spec("Digital", strike=payoffs.strike(dice, setting, side), kind=side)
    function = Code(f"lambda p: (p {'>' if side == 'call' else '<'} {known.strike}) / {count}")
    payoff = Spec("PathPayoff", function=function, dates=dates, scale=1.0)

    def strip():
        return Truth(
            *np.mean([truth(setting.model, known, date) for date in dates], axis=0).tolist()
        )

    return replace(priced(setting, payoff, equivalent=known, steps=count), truth=strip)


def _ranked(dice):
    setting = models.multi_gbm(dice, dice.pick(2, 3, 5))
    side = payoffs.kind(dice, setting)
    known = Spec(
        dice.pick("BestOf", "WorstOf"), strike=payoffs.strike(dice, setting, side), kind=side
    )
    return priced(setting, known, steps=0.25)
