"""One Greek of a trade. The target binds it, and leaves the price loose."""

import math
from dataclasses import replace
from functools import partial

from population.families import built_in, models, payoffs, surfaces
from population.families.case import priced

BUMP_WORK = 4
"""The work of a step with its bumps, in plain steps."""
LEAST_SHARE = 50
"""Times the floor for far strikes. A Greek passes through zero where its noise does not."""


def greeks(dice):
    draw = dice.pick(
        models.gbm,
        models.gbm,
        models.merton,
        models.heston,
        models.cev,
        surfaces.smile,
        models.igbm,
    )
    setting = draw(dice)
    name = dice.pick("delta", "delta", "gamma", "vega", "rho")
    if draw is models.gbm and dice.chance(0.45):
        payoff = payoffs.barrier(dice, setting)
    elif draw is surfaces.smile and dice.chance(0.2):
        payoff = built_in.local_barrier(dice, setting)
    else:
        payoff = payoffs.terminal(dice, setting)
    case = priced(setting, payoff, greeks=[name])
    # Each derivative of a jump or a kink makes the corrections noisier.
    roughness = (payoff.name != "European") + (name == "gamma")
    unit, price = _unit(setting, name), case.difficulty
    noise = unit * 2**roughness
    difficulty = replace(
        price,
        notional=LEAST_SHARE * unit * min(price.deviation, price.notional),
        payment=noise * price.payment * 2**roughness,
        deviation=noise * price.deviation,
        steps=price.steps * BUMP_WORK,
        strong=price.strong and not roughness,
        smooth=price.smooth and not roughness,
    )
    return replace(case, truth=partial(case.truth, greek=name), difficulty=difficulty)


def _unit(setting, name):
    """The rough size of the Greek of a payoff whose deviation is 1."""
    model, time, spread = setting.model, setting.maturity, min(setting.spread, 1.0)
    if model.name == "Merton":  # rare jumps widen the spread, but do not smooth the payoff
        spread = min(spread, 2 * model.sigma * math.sqrt(time))
    if name == "rho":
        return time if model.name == "IGBM" else time / spread
    if name == "vega":
        if model.name == "CEV":
            return 1 / model.sigma
        return math.sqrt(min(time, 1 / model.get("kappa", 1 / time))) / spread
    slope = 1 / model.s0
    if model.name == "IGBM":  # it forgets its start
        slope = max(math.exp(-model.kappa * time), 0.01) / setting.centre
    return (slope / spread) ** (2 if name == "gamma" else 1)
