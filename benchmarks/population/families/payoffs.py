"""Random contracts, placed in deviations from where the paths go."""

import math

import numpy as np

from population.spec import EvenDates, Spec, rounded


def kind(dice, setting):
    return dice.pick("call", "put") if setting.calls else "put"


def strike(dice, setting, side, centre=None, spread=None):
    """Mostly within two deviations; a fifth are far, and most of those out of the money."""
    distance = dice.uniform(-1.5, 1.5)
    if dice.chance(0.2):
        distance = dice.uniform(2, 4.5) * dice.pick(1, 1, 1, -1) * (1 if side == "call" else -1)
    spread = min(spread or setting.spread, 1.2)
    return rounded((centre or setting.centre) * math.exp(distance * spread), 6)


def terminal(dice, setting, several=0.0):
    """A European, a digital or an asset-or-nothing, with a chance of several strikes."""
    name = dice.pick(*["European"] * 6, *["Digital"] * 3, "AssetOrNothing")
    side = kind(dice, setting) if name != "Digital" else dice.pick("call", "put")
    if setting.model.get("beta", 0) > 1:
        side = "put"
    strikes = strike(dice, setting, side)
    if dice.chance(several):
        strikes = sorted({strike(dice, setting, side) for _ in range(dice.integer(2, 5))})
    return Spec(name, strike=strikes, kind=side)


def dates(dice, maturity, counts=(2, 4, 4, 12, 12, 26, 52), to_maturity=False):
    """Even dates, or a few uneven ones that may stop short of the maturity."""
    if dice.chance(0.7):
        return EvenDates(maturity, dice.pick(*counts))
    ends = np.cumsum([dice.log_uniform(0.1, 1) for _ in range(dice.integer(3, 8))])
    early = rounded(maturity * ends[:-1] / ends[-1])
    return [*early, maturity] if to_maturity or dice.chance(0.6) else early


def barrier(dice, setting, **fields):
    """A third of the barriers are next to the spot: within a tenth of a deviation."""
    s0, spread = setting.model.s0, min(setting.spread, 1.0)
    direction, side = dice.pick("down", "up"), kind(dice, setting)
    distance = dice.log_uniform(0.002, 0.1) if dice.chance(1 / 3) else dice.uniform(0.1, 2.5)
    level = rounded(s0 * math.exp((1 if direction == "up" else -1) * distance * spread), 8)
    knock = f"{direction}-{dice.pick('out', 'out', 'in')}"
    struck = strike(dice, setting, side, centre=dice.pick(s0, setting.centre))
    inward = 1 if direction == "down" else -1
    facing = knock in ("up-out", "down-out") and (side == "call") == (direction == "up")
    if facing and inward * (struck - level) <= 0:  # it could never pay
        struck = rounded(level * math.exp(inward * dice.uniform(0.3, 2.5) * spread), 6)
    if dice.chance(0.3):
        fields = {"rebate": rounded(s0 * spread * dice.uniform(0.02, 0.5)), **fields}
    return Spec("Barrier", strike=struck, barrier=level, knock=knock, kind=side, **fields)


def lookback(dice, setting, **fields):
    s0, side = setting.model.s0, kind(dice, setting)
    fixed = dice.chance(0.5)
    if fixed:
        fields["strike"] = strike(dice, setting, side, centre=s0)
    if dice.chance(0.4):
        outward = 1 if fixed == (side == "call") else -1
        distance = dice.log_uniform(0.01, 2) * min(setting.spread, 1.0)
        fields["extremum"] = rounded(s0 * math.exp(outward * distance), 7)
    return Spec("Lookback", kind=side, **fields)


def asian(dice, setting, average, **fields):
    side = kind(dice, setting)
    centre = math.sqrt(setting.model.s0 * setting.centre)
    struck = strike(dice, setting, side, centre, setting.spread / math.sqrt(3))
    return Spec("Asian", strike=struck, average=average, kind=side, **fields)
