"""`SDE` and `PathPayoff`, written as a user would, on problems whose law is known."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from population.families import built_in, models, payoffs, surfaces
from population.families.case import Setting, priced
from population.spec import Code, Spec, rounded
from population.truths import market

PAYOFF_WORK = 3
"""Of a date that a user's payoff reads, in plain steps."""


def user_code(dice):
    kinds = _reverting, _reverting, _lognormal, _timed_drift, _pair, _path, _path, _average
    return dice.pick(*kinds)(dice)


def _as_sde(dice, setting, drift, diffusion, steps, **fields):
    """The same law as `setting`, from a drift and a diffusion."""
    model = setting.model
    sde = Spec(
        "SDE",
        s0=model.s0,
        drift=Code(f"lambda x, t: {drift}"),
        diffusion=Code(f"lambda x, t: {diffusion}"),
        rate=model.get("rate", 0.0),
        **fields,
    )
    stepping = models.scheme(dice, "milstein", "euler")
    return replace(setting, model=sde, equivalent=model, steps=2 * steps, **stepping)


def _reverting(dice):
    bond = dice.chance(0.3)
    time, fields = models.reverting_start(dice, short_rate=bond)
    memory = time * exprel(-2 * fields["kappa"] * time)
    sigma = rounded(fields["theta"] * models.volatility(dice, memory, 0.3 if bond else 0.7))
    model = Spec("OrnsteinUhlenbeck", **fields, sigma=sigma)
    mean = models.reverted_mean(model, time)
    spread = min(sigma * math.sqrt(memory) / mean, 1.0)
    drift = f"{model.kappa} * ({model.theta} - x)"
    setting = Setting(model, time, mean, spread, "milstein")
    setting = _as_sde(dice, setting, drift, f"{sigma} + 0 * x", 1 + model.kappa * time)
    return priced(setting, Spec("ZeroCouponBond") if bond else payoffs.terminal(dice, setting))


def _lognormal_steps(setting):
    drift = abs(math.log(setting.centre / np.mean(setting.model.s0)))
    return 1 + 4 * setting.spread**2 + drift / setting.spread


def _gbm_as_sde(dice):
    setting = models.gbm(dice)
    model = setting.model
    drift = f"({model.rate} - {model.get('dividend', 0.0)}) * x"
    return _as_sde(dice, setting, drift, f"{model.sigma} * x", _lognormal_steps(setting))


def _lognormal(dice):
    setting = _gbm_as_sde(dice)
    if dice.chance(0.3):
        return priced(setting, payoffs.barrier(dice, setting), steps=2 * setting.steps)
    return priced(setting, payoffs.terminal(dice, setting))


def near_barrier(dice):
    """In the money at a barrier within half a deviation, where a bridge errs most."""
    setting = dice.pick(_gbm_as_sde, surfaces.smile)(dice)
    spot, side = setting.model.s0, dice.pick(1, -1)
    spread = min(setting.spread, 0.5)
    level = rounded(spot * math.exp(-side * dice.log_uniform(0.03, 0.5) * spread), 8)
    struck = rounded(level * math.exp(-side * dice.uniform(0, 0.8) * spread), 6)
    knock, kind = ("down-out", "call") if side > 0 else ("up-out", "put")
    payoff = Spec("Barrier", strike=struck, barrier=level, knock=knock, kind=kind)
    return priced(setting, payoff, steps=4 * setting.steps)


def _timed_drift(dice):
    """A drift with seasons, or one that switches once. Only its integral matters."""
    setting = models.gbm(dice)
    model, time = setting.model, setting.maturity
    size = rounded(dice.uniform(-1, 1) * min(setting.spread, 0.5) / time)
    if dice.chance(0.6):
        cycles = dice.log_uniform(0.3, 8)
        frequency, phase = rounded(2 * math.pi * cycles / time), dice.uniform(0, 2 * math.pi)
        extra = f"{size} * np.sin({frequency} * t + {phase})"
        total = size * (math.cos(phase) - math.cos(frequency * time + phase)) / frequency
    else:
        cycles, switch = 1, rounded(time * dice.uniform(0.1, 0.9))
        extra, total = f"{size} * (t > {switch})", size * (time - switch)
    model = model.but(dividend=-total / time)
    setting = replace(setting, model=model, centre=market.forward(model, time))
    steps = _lognormal_steps(setting) + 2 * cycles
    setting = _as_sde(dice, setting, f"({model.rate} + {extra}) * x", f"{model.sigma} * x", steps)
    return priced(setting, payoffs.terminal(dice, setting))


def _pair(dice):
    setting = models.multi_gbm(dice, 2)
    model = setting.model
    dividends = np.broadcast_to(model.get("dividend", 0.0), 2).tolist()
    drift = ", ".join(f"({model.rate} - {each}) * x[{k}]" for k, each in enumerate(dividends))
    noise = ", ".join(f"{each} * x[{k}]" for k, each in enumerate(model.sigma))
    steps = 3 * _lognormal_steps(setting)
    setting = _as_sde(dice, setting, f"[{drift}]", f"[{noise}]", steps, corr=model.corr)
    return priced(setting, built_in.basket(dice, setting))


def _path(dice):
    """A forward start, or a cliquet without a global floor."""
    setting = dice.pick(models.gbm, models.gbm, models.merton, _gbm_as_sde)(dice)
    time = setting.maturity
    if dice.chance(0.5):
        start, side = rounded(time * dice.uniform(0.1, 0.9)), payoffs.kind(dice, setting)
        left = 1 - start / time
        growth = (setting.centre / setting.model.s0) ** left
        ratio = payoffs.strike(dice, setting, side, growth, setting.spread * math.sqrt(left))
        gain = f"p[:, 1] - {ratio} * p[:, 0]"
        function = f"np.maximum({gain if side == 'call' else f'-({gain})'}, 0)"
        dates, known = [start, time], Spec("ForwardStart", start=start, strike=ratio, kind=side)
    else:
        dates = [0.0, *payoffs.dates(dice, time, counts=(2, 4, 12), to_maturity=True)]
        dates = [*rounded(dates[:-1]), time]
        period = min(setting.spread / math.sqrt(len(dates)), 0.4)
        floor, cap = rounded(period * dice.pick(0, -1, -2)), rounded(period * dice.uniform(0.3, 2))
        function = f"100 * np.clip(p[:, 1:] / p[:, :-1] - 1, {floor}, {cap}).sum(axis=1)"
        known = Spec("ClippedReturns", dates=dates, floor=floor, cap=cap, notional=100.0)
    # The manual asks for a scale where a payoff can be zero on every path of a pilot.
    scale = rounded(known.get("notional", setting.centre) * setting.spread, 2)
    function = Code(f"lambda p: {function}")
    payoff = Spec("PathPayoff", function=function, dates=dates, continuous=True, scale=scale)
    return priced(setting, payoff, equivalent=known, steps=PAYOFF_WORK * len(dates))


def _average(dice):
    """An Asian that only its expression shows to be one, so its controls must be found."""
    setting = models.gbm(dice)
    dates = [*rounded([setting.maturity * k / 6 for k in range(1, 6)]), setting.maturity]
    known = payoffs.asian(dice, setting, "arithmetic", fixings=dates)
    gain = f"{1 if known.kind == 'call' else -1} * (p.mean(axis=1) - {known.strike})"
    function, scale = (
        Code(f"lambda p: np.maximum({gain}, 0)"),
        rounded(setting.centre * setting.spread, 2),
    )
    payoff = Spec("PathPayoff", function=function, dates=dates, scale=scale)
    return priced(setting, payoff, equivalent=known, steps=len(dates))
