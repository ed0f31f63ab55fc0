"""One Greek of a trade, which the target binds, or one sensitivity, which it does not."""

import math
from dataclasses import replace
from functools import partial

from population.families import built_in, models, payoffs, surfaces
from population.families.case import Setting, priced
from population.spec import EvenDates, Spec, rounded
from population.truths import market, risks

BUMP_WORK = 4
"""The work of a step with its bumps, in plain steps."""
LEAST_SHARE = 50
"""Times the floor for far strikes. A Greek passes through zero where its noise does not."""
ARGUMENTS = {
    "GBM": ("s0", "sigma", "rate"),
    "Merton": ("s0", "sigma", "intensity", "log_jump_mean"),
    "Heston": ("s0", "v0", "kappa", "theta", "xi", "rho", "rate"),
    "CEV": ("s0", "sigma"),
    "MultiGBM": ("s0", "sigma", "rate"),
}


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
    if draw not in (surfaces.smile, models.igbm) and dice.chance(0.2):
        name = "theta"
    if draw is models.gbm and dice.chance(0.45):
        payoff = payoffs.barrier(dice, setting)
    elif draw is surfaces.smile and dice.chance(0.2):
        payoff = built_in.local_barrier(dice, setting)
    else:
        payoff = payoffs.terminal(dice, setting)
    return _greek(setting, payoff, name)


def jumps_beside_kinks(dice):
    """A knock-out whose strike is within a third of a deviation of its barrier, by adjoint."""
    time = dice.log_uniform(0.1, 3)
    sigma = dice.uniform(0.1, 0.5)
    model = Spec("GBM", s0=100.0, sigma=sigma, **models.rates(dice))
    spread = sigma * math.sqrt(time)
    setting = Setting(model, time, market.forward(model, time), spread, "exact")
    name = dice.pick("s0", "sigma", "rate")
    if dice.chance(0.4):  # a surface's jumps are never integrated out
        flat = Spec("LocalVol", s0=100.0, times=[0], spots=[100], vols=[[sigma]], rate=model.rate)
        flat = flat.but(dividend=model.get("dividend", 0.0))
        setting = replace(setting, model=flat, equivalent=model, scheme="matched")
        name = dice.pick("s0", "rate")
    side, knock, outward = dice.pick(("call", "up-out", 1), ("put", "down-out", -1))
    level = rounded(100 * math.exp(outward * dice.uniform(0.1, 1.2) * spread), 6)
    gap = dice.log_uniform(0.02, 0.35) * spread
    dates = EvenDates(time, dice.pick(1, 1, 2, 4))
    struck = rounded(level * math.exp(-outward * gap), 6)
    payoff = Spec("Barrier", strike=struck, barrier=level, knock=knock, kind=side, monitoring=dates)
    case = priced(setting, payoff, steps=len(dates), sensitivities=[name], techniques=False)
    # It pays at most the gap, so the price's target would otherwise ask for very few paths.
    most = level * gap
    difficulty = replace(case.difficulty, notional=most, payment=most, deviation=most, loosest=1e-2)
    truth = partial(risks.sensitivity, model, payoff, time, name)
    return replace(case, truth=truth, price=case.truth, difficulty=difficulty)


def heston_vega(dice):
    """The Feller ratio is from 0.01 to 0.2, so that the variance spends much of its time at 0."""
    time, theta = dice.log_uniform(0.5, 3), rounded(dice.uniform(0.15, 0.3) ** 2)
    kappa = dice.log_uniform(0.3, 2)
    xi = rounded(min(2.0, math.sqrt(2 * kappa * theta / dice.log_uniform(0.01, 0.2))))
    v0, rho = rounded(theta * dice.log_uniform(0.5, 2)), dice.uniform(-0.9, -0.3)
    model = Spec("Heston", s0=100.0, v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho)
    model, spread = model.but(**models.rates(dice)), math.sqrt(theta * time)
    centre, steps = market.forward(model, time), 2 * (2 + time * max(kappa, xi))
    setting = Setting(model, time, centre, spread, "tq", steps=steps, strong=False)
    struck = rounded(centre * math.exp(dice.uniform(-0.6, 0.3) * spread), 6)
    return _greek(setting, Spec("European", strike=struck, kind=dice.pick("call", "put")), "vega")


def _greek(setting, payoff, name):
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
    truth = partial(case.truth, greek=name)
    if name == "theta":
        truth = partial(risks.theta, setting.model, payoff, setting.maturity)
    return replace(case, truth=truth, difficulty=difficulty)


def sensitivities(dice):
    several = partial(models.multi_gbm, assets=dice.pick(2, 3, 5))
    draw = dice.pick(models.gbm, models.gbm, models.merton, models.heston, models.cev, several)
    setting, steps = draw(dice), 1
    if draw is several:
        side = payoffs.kind(dice, setting)
        struck = payoffs.strike(dice, setting, side)
        payoff = Spec(dice.pick("BestOf", "WorstOf"), strike=struck, kind=side)
    elif draw is models.gbm and dice.chance(0.7):
        dates = payoffs.dates(dice, setting.maturity, counts=(2, 4, 12))
        payoff, steps = dice.pick(
            (payoffs.barrier(dice, setting), built_in.BRIDGE_WORK),
            (payoffs.barrier(dice, setting, monitoring=dates), len(dates)),
            (payoffs.asian(dice, setting, "geometric", fixings=dates), len(dates)),
        )
    else:
        payoff = payoffs.terminal(dice, setting)
    name = dice.pick(*ARGUMENTS[setting.model.name])
    case = priced(
        setting, payoff, steps=BUMP_WORK * max(steps, setting.steps), sensitivities=[name]
    )
    truth = partial(risks.sensitivity, setting.model, payoff, setting.maturity, name)
    return replace(case, truth=truth, price=case.truth)


def _unit(setting, name):
    """The rough size of the Greek of a payoff whose deviation is 1."""
    model, time, spread = setting.model, setting.maturity, min(setting.spread, 1.0)
    if model.name == "Merton":  # rare jumps widen the spread, but do not smooth the payoff
        spread = min(spread, 2 * model.sigma * math.sqrt(time))
    if name == "theta":
        return 1 / time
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
