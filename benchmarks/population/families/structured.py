"""Live trades and structured products."""

import math
from dataclasses import replace
from functools import partial

from population.families import models, payoffs
from population.families.case import priced
from population.spec import EvenDates, Spec, rounded
from population.truths import structured as truths

CORRIDOR_WORK = 6
"""Of a step that watches two barriers between its ends, in plain steps."""


def structured(dice):
    kinds = seasoned_asian, double_barrier, forward_start, cliquet, variance_swap, autocallable
    return dice.pick(*kinds, double_barrier, autocallable)(dice)


def _case(setting, payoff, truth, sizes=None, **description):
    """`sizes` are the notional, the typical payment and the deviation."""
    case = priced(setting, payoff, **description)
    sizes = dict(zip(("notional", "payment", "deviation"), sizes or (), strict=False))
    return replace(
        case,
        truth=partial(truth, setting.model, payoff, setting.maturity),
        difficulty=replace(case.difficulty, **sizes),
    )


def _near(dice, setting, low, high):
    """A ratio to the spot, between so many deviations."""
    return rounded(math.exp(dice.uniform(low, high) * min(setting.spread, 0.7)), 6)


def seasoned_asian(dice):
    setting = models.gbm(dice, piecewise=0.2)
    fixings, s0 = payoffs.dates(dice, setting.maturity), setting.model.s0
    past = [rounded(s0 * _near(dice, setting, -1, 1), 6) for _ in range(dice.integer(1, 20))]
    average = dice.pick("arithmetic", "arithmetic", "geometric")
    payoff = payoffs.asian(dice, setting, average, fixings=fixings, past=past)
    # The strike moves with the past, so that what is left is as far from the money as was drawn.
    share = len(fixings) / (len(fixings) + len(past))
    strike = share * payoff.strike + (1 - share) * sum(past) / len(past)
    if average == "geometric":
        strike = payoff.strike**share * math.prod(x ** ((1 - share) / len(past)) for x in past)
    payoff = payoff.but(strike=rounded(strike, 10))
    return _case(setting, payoff, truths.seasoned_asian, steps=len(fixings))


def double_barrier(dice):
    setting = models.gbm(dice)
    s0, side = setting.model.s0, payoffs.kind(dice, setting)
    lower, upper = (rounded(s0 * _near(dice, setting, *x), 6) for x in ((-2.5, -0.2), (0.5, 2.5)))
    strike = rounded(lower + (upper - lower) * dice.uniform(0.1, 0.9), 6)
    terms = {"lower": lower, "upper": upper, "knock": dice.pick("out", "out", "in"), "kind": side}
    payoff, steps = Spec("DoubleBarrier", strike=strike, **terms), CORRIDOR_WORK * setting.steps
    if dated := dice.chance(0.4):
        dates = payoffs.dates(dice, setting.maturity, to_maturity=True)
        payoff, steps = payoff.but(monitoring=dates), 2 * len(dates)
        setting = replace(setting, strong=setting.scheme == "exact")
    return _case(setting, payoff, truths.double_barrier, steps=steps, smooth=not dated)


def forward_start(dice):
    setting = dice.pick(models.gbm, models.merton)(dice)
    start, side = rounded(setting.maturity * dice.uniform(0.05, 0.8)), payoffs.kind(dice, setting)
    share = _near(dice, setting, -0.7, 0.7)
    known = Spec("ForwardStart", start=start, strike=share, kind=side)
    payoff = Spec("ForwardStart", start=start, moneyness=share, kind=side)
    return priced(setting, payoff, equivalent=known, steps=2)


def cliquet(dice):
    setting = dice.pick(models.gbm, models.merton)(dice)
    resets = [0.0, *payoffs.dates(dice, setting.maturity, (2, 4, 12, 24), to_maturity=True)]
    period = min(setting.spread / math.sqrt(len(resets)), 0.4)
    floor, cap = rounded(period * dice.pick(0, -1, -2)), rounded(period * dice.uniform(0.3, 2))
    known = Spec("ClippedReturns", dates=resets, floor=floor, cap=cap, notional=100.0)
    limits = {"local_floor": floor, "local_cap": cap, "global_floor": None, "global_cap": None}
    payoff = Spec("Cliquet", resets=resets, **limits, notional=100.0)
    return priced(setting, payoff, equivalent=known, steps=2 * len(resets))


def variance_swap(dice):
    draw = dice.pick(models.gbm, models.merton, models.heston, models.heston)
    setting = draw(dice)
    if draw is models.gbm:  # Euler's price can pass below zero, where the swap has no value
        setting = replace(setting, scheme="exact", options={})
    fixings = [0.0, *payoffs.dates(dice, setting.maturity, (4, 12, 52), to_maturity=True)]
    level = setting.spread**2 / setting.maturity
    payoff = Spec("VarianceSwap", strike=rounded(level * dice.pick(0, 0, 0.5)), fixings=fixings)
    payment = max(level, setting.jump**2 / setting.maturity)
    sizes = level, payment, 2 * math.sqrt(level * payment)
    return _case(setting, payoff, truths.variance_swap, sizes, steps=3 * len(fixings), smooth=False)


def autocallable(dice):
    setting = models.gbm(dice, piecewise=0.2)
    dates = EvenDates(setting.maturity, dice.pick(2, 4, 6, 12))
    call, memory = _near(dice, setting, -0.2, 0.5), dice.chance(0.6)
    note = Spec(
        "Autocallable",
        dates=dates,
        call_level=call,
        coupon=dice.uniform(0.005, 0.04),
        coupon_level=dice.pick(call, _near(dice, setting, -1.2, -0.2)),
        memory=memory,
        knock_in=_near(dice, setting, -2.5, -0.5),
    )
    if dice.chance(0.4):
        note = note.but(monitoring=dates)
    if dice.chance(0.4):
        initial = rounded(setting.model.s0 * _near(dice, setting, -0.7, 0.7), 6)
        note = note.but(initial=initial, unpaid=note.coupon * memory)
    setting = replace(setting, strong=setting.scheme == "exact")
    stake = 100 * min(0.5, 0.05 + setting.spread)
    sizes = 100.0, stake, stake / 2
    return _case(setting, note, truths.autocallable, sizes, steps=2 * len(dates), smooth=False)
