"""A `MultiAsset` of two assets of different kinds."""

import math
from dataclasses import replace
from functools import partial

from population.families import models, payoffs
from population.families.case import Setting, priced
from population.spec import Spec, rounded
from population.truths import market, markets


def _lognormal(dice, time, rate):
    """GBM, with jumps more often than not."""
    sigma = models.volatility(dice, time, 0.8)
    model = Spec("GBM", s0=100.0, sigma=sigma, rate=rate, dividend=dice.uniform(0, 0.04))
    if dice.chance(0.3):
        return model
    return Spec(
        "Merton",
        **model.fields,
        intensity=rounded(dice.log_uniform(0.02, 3) / time),
        log_jump_mean=dice.uniform(-0.4, 0.1),
        log_jump_std=dice.uniform(0, 0.2),
    )


def _disguised(dice, model):
    """A model of some kind that has the same law."""
    fields = {name: value for name, value in model.fields.items() if name != "sigma"}
    variance = {"v0": model.sigma**2, "kappa": 1.0, "theta": model.sigma**2, "xi": 0.0, "rho": -0.5}
    if model.name == "Merton":
        return dice.pick(model, model, Spec("Bates", **fields, **variance))
    flat = Spec("LocalVol", times=[0.0], spots=[model.s0], vols=[[model.sigma]], **fields)
    return dice.pick(model, flat, Spec("CEV", **model.fields, beta=1.0))


def _jump(model):
    return math.hypot(model.get("log_jump_mean", 0.0), model.get("log_jump_std", 0.0))


def _exchange(dice):
    time, rate = dice.log_uniform(0.1, 5), dice.uniform(-0.02, 0.08)
    laws, corr = [_lognormal(dice, time, rate) for _ in range(2)], dice.uniform(-0.9, 0.9)
    first, second = laws
    variance = first.sigma**2 + second.sigma**2 - 2 * corr * first.sigma * second.sigma
    spread = math.sqrt(time * (variance + sum(x.get("intensity", 0) * _jump(x) ** 2 for x in laws)))
    model = Spec("MultiAsset", models=[_disguised(dice, each) for each in laws], corr=corr)
    centre, jump = market.forward(first, time), max(map(_jump, laws))
    setting = Setting(model, time, centre, spread, "milstein", steps=12, order=1.0, jump=jump)
    ratio = rounded(
        centre / market.forward(second, time) * math.exp(dice.uniform(-1, 1.5) * spread)
    )
    payoff = Spec("Basket", strike=0.0, weights=[1.0, -ratio], kind="call")
    truth = partial(markets.exchange, first, second, corr, ratio, time)
    return replace(priced(replace(setting, equivalent=first), payoff), truth=truth)


def _one_of_two(dice):
    """A European on one asset, whose law the other must leave alone."""
    setting = dice.pick(models.heston, models.cev, models.merton)(dice)
    while setting.options:  # Each asset takes its default scheme.
        setting = models.heston(dice)
    own, side = setting.model, payoffs.kind(dice, setting)
    other = _disguised(dice, _lognormal(dice, setting.maturity, own.rate)).but(s0=own.s0)
    european = Spec("European", strike=payoffs.strike(dice, setting, side), kind=side)
    order = dice.pick(1, -1)
    model = Spec("MultiAsset", models=[own, other][::order], corr=dice.uniform(-0.9, 0.9))
    setting = replace(
        setting, model=model, equivalent=own, steps=4 * setting.steps, order=setting.order or 1.0
    )
    payoff = Spec("Basket", weights=[1.0, 0.0][::order], **european.fields)
    return priced(setting, payoff, equivalent=european)


def mixed_assets(dice):
    return dice.pick(_exchange, _one_of_two)(dice)
