"""Curves, cash dividends, Hull-White rates, and the models that are made of others."""

import math
from dataclasses import replace

import numpy as np

from population.families import built_in, models, payoffs
from population.families.case import Setting, priced
from population.spec import Spec, rounded
from population.truths import market, markets


def _flat_gbm(dice):
    time = dice.log_uniform(0.1, 20)
    sigma = models.volatility(dice, time, models.WIDEST / 2)
    return Spec("GBM", s0=models.spot(dice), sigma=sigma, rate=dice.uniform(-0.02, 0.08)), time


def _setting(model, time, law=None, variance=0.0, **fields):
    law = law or model
    spread = math.sqrt(market.variance(law, time) + variance)
    return Setting(model, time, market.forward(law, time), spread, "exact", **fields)


def _as_local_vol(model):
    fields = {name: value for name, value in model.fields.items() if name != "sigma"}
    return Spec("LocalVol", times=[0.0], spots=[model.s0], vols=[[model.sigma]], **fields)


def _curve(dice):
    """Forwards that jump by several percent at each of few or many pillars."""
    model, time = _flat_gbm(dice)
    ends = np.cumsum([dice.uniform(0.3, 1) for _ in range(dice.pick(2, 3, 6, 30))])
    times = rounded(ends / ends[-1] * time * dice.uniform(0.7, 1.3), 6)
    forwards = [dice.uniform(-0.02, 0.1) for _ in times]
    law = model.but(rate=Spec("PiecewiseConstant", times=times, values=[*forwards, forwards[-1]]))
    curve = Spec("Curve", times=times, factors=market.discount(law, np.array(times)).tolist())
    setting = _setting(model.but(rate=curve), time, law, equivalent=law)
    if dice.chance(0.4):
        fixings = payoffs.dates(dice, time)
        payoff = payoffs.asian(dice, setting, dice.pick("arithmetic", "geometric"), fixings=fixings)
        return priced(setting, payoff, steps=len(fixings))
    setting = replace(setting, equivalent=_as_local_vol(law))
    return priced(setting, built_in.local_barrier(dice, setting), steps=12, order=1.0)


def _cash(dice, fee=None):
    model, time = _flat_gbm(dice)
    times = sorted({rounded(time * dice.uniform(0.05, 0.8)) for _ in range(dice.pick(1, 1, 2))})
    amounts = [rounded(model.s0 * dice.log_uniform(0.005, 0.3)) for _ in times]
    setting = _setting(model, time, steps=2 * len(times) + 1)
    cash = Spec("CashDividends", times=times, amounts=amounts)
    paying = model.but(dividend=cash if fee is None else cash.but(continuous_yield=fee))
    centre = setting.centre * (1 - sum(amounts) / model.s0) * math.exp(-(fee or 0) * time)
    setting = replace(setting, model=paying, centre=centre)
    return priced(setting, payoffs.terminal(dice, setting))


def cash_and_borrow(dice):
    return _cash(dice, dice.uniform(-0.02, 0.08))


def _short_rate(dice, curve, rho):
    a, sigma = dice.pick(0.0, dice.log_uniform(0.01, 2)), dice.log_uniform(0.002, 0.02)
    return Spec("HullWhite", curve=curve, a=a, sigma=sigma, rho=rho)


def _hybrid(dice):
    model, time = _flat_gbm(dice)
    rate = _short_rate(dice, model.rate, dice.uniform(-0.9, 0.9))
    variance, _ = markets.rate_variances(rate, time)
    setting = _setting(model.but(rate=rate), time, variance=variance, steps=3)
    payoff = payoffs.terminal(dice, setting)
    return priced(setting, payoff, smooth=payoff.name == "European")


def market_data(dice):
    return dice.pick(_curve, _cash, _hybrid)(dice)


def _heston_and_more(dice):
    """With jumps, a short rate or both."""
    setting = models.heston(dice)
    model, time = setting.model, setting.maturity
    jumps, variance = dice.chance(0.7), 0.0
    if jumps:
        mean, deviation = dice.uniform(-0.3, 0.05), dice.uniform(0, 0.2)
        intensity = rounded(dice.log_uniform(0.02, 2) / max(1.0, time / 3))
        jump = {"intensity": intensity, "log_jump_mean": mean, "log_jump_std": deviation}
        model, variance = (
            Spec("Bates", **model.fields, **jump),
            intensity * (mean**2 + deviation**2),
        )
        setting = replace(setting, jump=math.hypot(mean, deviation), steps=2 * setting.steps)
    if not jumps or dice.chance(0.2):
        model = model.but(rate=_short_rate(dice, model.rate, 0.0))
        variance += markets.rate_variances(model.rate, time)[0] / time
        setting = replace(setting, steps=2 * setting.steps, order=min(setting.order or 1.0, 1.0))
    spread, tail = (
        math.sqrt((x or 0) ** 2 + variance * time) for x in (setting.spread, setting.tail)
    )
    setting = replace(setting, model=model, spread=spread, tail=tail)
    return _european(dice, setting)


def _european(dice, setting):
    side = payoffs.kind(dice, setting)
    return priced(setting, Spec("European", strike=payoffs.strike(dice, setting, side), kind=side))


def _sabr(dice):
    time, s0, beta = dice.log_uniform(0.1, 20), models.spot(dice), dice.uniform(0, 0.9)
    vol, nu = models.volatility(dice, time, 1.5), rounded(dice.uniform(0.1, 1.1) / math.sqrt(time))
    model = Spec("SABR", s0=s0, alpha=rounded(vol * s0 ** (1 - beta)), beta=beta, nu=nu, rho=0.0)
    spread = vol * math.sqrt(time)
    setting = Setting(
        model, time, s0, spread, "milstein", steps=12, calls=False, strong=spread < 0.3
    )
    return _european(dice, setting)


def _several(dice):
    """Flat surfaces, so that lognormal assets give the truth."""
    setting = models.multi_gbm(dice, dice.pick(2, 3))
    law = setting.model
    yields = np.broadcast_to(law.get("dividend", 0.0), len(law.s0)).tolist()
    assets = [
        _as_local_vol(Spec("GBM", s0=s0, sigma=sigma, rate=law.rate, dividend=dividend))
        for s0, sigma, dividend in zip(law.s0, law.sigma, yields, strict=True)
    ]
    model = Spec("MultiAsset", models=assets, corr=law.corr)
    steps = 4 * len(assets) * (1 + 4 * setting.spread**2)
    setting = replace(
        setting, model=model, equivalent=law, scheme="milstein", options={}, steps=steps
    )
    side = payoffs.kind(dice, setting)
    struck = payoffs.strike(dice, setting, side)
    return priced(setting, Spec(dice.pick("BestOf", "WorstOf"), strike=struck, kind=side))


def composed_models(dice):
    return dice.pick(_heston_and_more, _heston_and_more, _sabr, _sabr, _several)(dice)
