"""Random local volatility surfaces."""

import math

import numpy as np

from population.families import models
from population.families.case import Setting
from population.spec import Spec, rounded
from population.truths import market

LOOKUP_WORK = 5
"""Of a step that reads the surface, in plain steps."""


def _setting(dice, time, s0, times, spots, vols, typical, feature, strong=True):
    """`feature` is how far, relative to the spot, a coarse step may go and still see the shape."""
    model = Spec(
        "LocalVol",
        s0=s0,
        times=rounded(times),
        spots=rounded(spots, 6),
        vols=rounded(vols, 3),
        **models.rates(dice),
    )
    spread = typical * math.sqrt(time)
    return Setting(
        model,
        time,
        market.forward(model, time),
        spread,
        steps=LOOKUP_WORK * (len(times) + 4 * spread**2 + spread / feature),
        tail=max(spread, np.mean(vols, axis=0)[-1] * math.sqrt(time)),
        strong=strong,
        **models.scheme(dice, "matched", "milstein", "euler"),
    )


def smile(dice):
    """A skew and a curvature, gentle or steep, that may move and fade with time."""
    time, s0 = models.maturity(dice), models.spot(dice)
    level = models.volatility(dice, time, models.WIDEST / 2)
    unit = min(level * math.sqrt(time), 0.6)
    x = np.linspace(-3, 3, dice.pick(3, 5, 7, 11)) + dice.uniform(-0.5, 0.5)
    skew = dice.uniform(*dice.pick((-0.25, 0.1), (-0.25, 0.1), (-0.8, -0.3), (0.15, 0.5)))
    curvature = dice.uniform(0, 0.1)
    dates = dice.pick(1, 1, 2, 3, 5)
    times = sorted({0.0, *(rounded(time * dice.uniform(0.05, 1.2)) for _ in range(dates - 1))})
    rows = []
    for date in times:
        shape = np.exp((skew * x + curvature * x**2) / math.sqrt(1 + date / time))
        moved = dice.log_uniform(0.65, 1.5) if date else 1.0
        rows.append(level * np.clip(moved * shape, 0.3, 3.0))
    rows = np.minimum(rows, models.WIDEST / math.sqrt(time))
    feature = unit / (abs(skew) + 3 * curvature + 0.01) / 4
    return _setting(dice, time, s0, times, s0 * np.exp(unit * x), rows, level, feature)


def _tent(dice, width, ratio, mild):
    """Flat but for one bump or dip, `width` of the spot from foot to foot, where paths go."""
    time, s0 = models.maturity(dice), models.spot(dice)
    level = dice.log_uniform(0.1, min(0.5, models.WIDEST / 1.5 / math.sqrt(time)))
    away = dice.uniform(-1.2, 1.2) * min(level * math.sqrt(time) + width / 2, 0.4)
    spots = s0 * (math.exp(away) + width * np.array([-0.5, 0, 0.5]))
    peak, feature = level * ratio ** dice.pick(1, -1), width * (2 if mild else 0.5)
    return _setting(dice, time, s0, [0.0], spots, [[level, peak, level]], level, feature, mild)


def bump(dice):
    return _tent(dice, dice.log_uniform(0.03, 0.15), dice.log_uniform(1.1, 2), mild=True)


def spike(dice):
    if dice.chance(0.6):
        return _tent(dice, dice.log_uniform(0.005, 0.02), dice.log_uniform(1.25, 4), mild=False)
    return _tent(dice, dice.log_uniform(0.02, 0.1), dice.uniform(3, 5), mild=False)
