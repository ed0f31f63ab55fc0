"""Markets as desks have them: foreign assets, and surfaces that are fitted to noisy chains."""

import math
from dataclasses import replace

import numpy as np

from population.families import built_in, models, payoffs, surfaces
from population.families.case import Setting, priced
from population.spec import Spec, rounded
from population.truths import Truth, market


def quanto(dice):
    """The truth takes the shift of the drift as a yield, which a smile makes local."""
    setting = dice.pick(models.gbm, models.merton, surfaces.smile, surfaces.smile)(dice)
    own, time = setting.model, setting.maturity
    rate, rho = dice.uniform(-0.02, 0.08), dice.uniform(-0.9, 0.9)
    fx_vol = rounded(min(dice.log_uniform(0.05, 0.4), 1 / math.sqrt(time)))
    law = own.but(rate=rate, dividend=own.get("dividend", 0.0) + rate - own.rate)
    if own.name == "LocalVol":
        law = law.but(quanto=rho * fx_vol)
    else:
        law = law.but(dividend=law.dividend + rho * fx_vol * own.sigma)
    setting = replace(
        setting,
        model=Spec("Quanto", model=own, rate=rate, fx_vol=fx_vol, rho=rho),
        equivalent=law,
        centre=setting.centre * math.exp(-rho * fx_vol * setting.spread * math.sqrt(time)),
    )
    if own.name == "LocalVol" and dice.chance(0.25):
        barrier = built_in.local_barrier(dice, replace(setting, model=law))
        return priced(setting, barrier, steps=2 * setting.steps)
    return priced(setting, payoffs.terminal(dice, setting))


def noisy_chain(dice):
    """One listed option, on the surface that is fitted to a chain with gaps and stale rows.

    The truth solves that surface's own equation. It is then held within one bid-ask spread of the
    value that the chain was drawn from, so a bad fit fails the study just as a bad price does.
    """
    import chains  # It needs pandas, and the tests of a built wheel import this package without it.

    rng = np.random.default_rng(dice.integer(0, 2**31))
    exchange = chains.draw_exchange(dice.pick(*chains.KINDS), rng)
    chain = exchange.chain(rng)
    fitted = exchange.fitted(chain)
    row = chains.repriced(fitted, chain[chain.fresh]).sample(random_state=rng).iloc[0]
    time, strike = float(row.time), float(row.strike)
    model, law = _as_specs(fitted, time)
    spread = float(fitted.fit.implied(time, strike)) * math.sqrt(time)
    steps = surfaces.LOOKUP_WORK * (len(model.times) + 16)
    centre = market.forward(law, time)
    setting = Setting(model, time, centre, spread, "matched", steps=steps, strong=False)
    case = priced(replace(setting, equivalent=law), Spec("European", strike=strike, kind=row.kind))

    def within_the_spread():
        value, precision = case.truth()
        width = row.ask - row.bid
        return Truth(np.clip(value, row.value - width, row.value + width), precision)

    return replace(case, truth=within_the_spread)


def _as_specs(fitted, maturity):
    """Return the surface up to the maturity, and its equivalent in the terms of the truths."""
    count, curve = np.searchsorted(fitted.times, maturity) + 1, fitted.dividend
    table = {"times": list(fitted.times[:count]), "spots": list(fitted.spots)}
    table["vols"] = rounded(np.array(fitted.vols)[:count], 5)
    dividend = Spec("Curve", times=list(curve.times), factors=list(curve.factors))
    model = Spec("LocalVol", s0=fitted.s0, **table, rate=fitted.rate, dividend=dividend)
    yields = -np.diff(np.log([1, *curve.factors])) / np.diff([0, *curve.times])
    steps = Spec("PiecewiseConstant", times=dividend.times, values=[*yields, yields[-1]])
    return model, model.but(dividend=steps)
