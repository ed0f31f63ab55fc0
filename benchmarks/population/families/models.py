"""Random models. The ranges of the study are here and in `payoffs.py`."""

import math

import numpy as np
from scipy.special import exprel

from population.families.case import Setting
from population.spec import Spec, rounded
from population.truths import fourier, market

DAY, LONGEST = 1 / 365, 40.0
WIDEST = 2.5
"""The most deviation of a log price: 40% a year for 40 years, or 100% for six."""
MOST_REVERSION = 50.0
"""Over the maturity, and also in a year."""
OFTEN_ZERO = 0.25
"""The Feller ratio, 2 kappa theta / sigma^2, below which no scheme couples its levels well."""


def maturity(dice):
    """Half are log-uniform over the whole range, and the rest crowd the usual and the long."""
    if dice.chance(0.06):
        return dice.pick(rounded(DAY), LONGEST)
    return dice.log_uniform(*dice.pick((DAY, LONGEST), (DAY, LONGEST), (0.25, 5), (1, LONGEST)))


def spot(dice):
    return 100.0 if dice.chance(0.7) else dice.log_uniform(0.01, 1e4)


def volatility(dice, time, widest=WIDEST):
    return dice.log_uniform(0.05, min(1.0, widest / math.sqrt(time)))


def rates(dice):
    dividend = {"dividend": dice.uniform(0, 0.06)} if dice.chance(0.4) else {}
    return {"rate": dice.uniform(-0.02, 0.08), **dividend}


def scheme(dice, default, *others):
    """The scheme, and the option that asks for it. The default is left for the library to fill."""
    if dice.chance(0.7):
        return {"scheme": default, "options": {}}
    other = dice.pick(*others)
    return {"scheme": other, "options": {"scheme": other}}


def reversion(dice, time):
    """Half revert at least twice over the maturity, where its length allows."""
    most = MOST_REVERSION * min(1, 1 / time)
    return dice.log_uniform(min(2 / time, most / 2) if dice.chance(0.5) else 0.03, most)


def _piecewise(dice, time, draw):
    times = sorted({rounded(time * dice.uniform(0.02, 1.1)) for _ in range(dice.integer(1, 4))})
    return Spec("PiecewiseConstant", times=times, values=[draw() for _ in range(len(times) + 1)])


def gbm(dice, piecewise=0.0):
    time = maturity(dice)
    model = Spec("GBM", s0=spot(dice), sigma=volatility(dice, time), **rates(dice))
    if dice.chance(piecewise):
        model = model.but(
            sigma=_piecewise(dice, time, lambda: volatility(dice, time)),
            rate=_piecewise(dice, time, lambda: dice.uniform(-0.02, 0.08)),
        )
        if dice.chance(0.5):
            model = model.but(dividend=_piecewise(dice, time, lambda: dice.uniform(0, 0.06)))
    spread = math.sqrt(market.variance(model, time))
    stepping = scheme(dice, "exact", "milstein", "euler")
    steps = 1 + sum(len(market.breaks(each)) for each in model.fields.values())
    if stepping["scheme"] != "exact":
        steps += 4 * spread**2 + abs(market.carry(model, time)) / spread
    return Setting(model, time, market.forward(model, time), spread, steps=steps, **stepping)


def merton(dice):
    time = maturity(dice)
    sigma = volatility(dice, time, WIDEST / 1.5)
    style = dice.pick("crash", "crash", "rally", "frequent", "frequent")
    if style == "frequent":
        intensity, mean = dice.log_uniform(0.5, 50), dice.uniform(-0.1, 0.05)
        deviation = dice.log_uniform(0.005, 0.2)
    else:
        intensity = dice.log_uniform(0.002, 0.3)
        mean = -dice.log_uniform(0.2, 5) if style == "crash" else dice.log_uniform(0.2, 1.5)
        deviation = dice.pick(0.0, dice.uniform(0.02, 0.5))
    square = math.exp(2 * mean + 2 * deviation**2) - 2 * math.exp(mean + deviation**2 / 2) + 1
    intensity = rounded(min(intensity, (WIDEST**2 - sigma**2 * time) / (square * time)))
    model = Spec(
        "Merton",
        s0=spot(dice),
        sigma=sigma,
        intensity=intensity,
        log_jump_mean=mean,
        log_jump_std=deviation,
        **rates(dice),
    )
    stepping = scheme(dice, "exact", "exact", "milstein", "euler")
    return Setting(
        model,
        time,
        market.forward(model, time),
        math.sqrt((sigma**2 + intensity * square) * time),
        "exact",  # every scheme steps the log price
        stepping["options"],
        steps=2 + intensity * time / 4,
        jump=math.sqrt(square),
    )


def multi_gbm(dice, assets):
    time = maturity(dice)
    level, sigma = spot(dice), volatility(dice, time)
    model = Spec(
        "MultiGBM",
        s0=[
            rounded(level * dice.log_uniform(0.7, 1.4) ** min(1, time**0.5)) for _ in range(assets)
        ],
        sigma=[rounded(sigma * dice.uniform(0.35, 1)) for _ in range(assets)],
        corr=dice.uniform(-0.95 if assets == 2 else 0, 0.95),
        **rates(dice),
    )
    if dice.chance(0.3):
        model = model.but(dividend=[dice.uniform(0, 0.06) for _ in range(assets)])
    growth = np.exp((model.rate - np.array(model.get("dividend", 0.0))) * time)
    centre, spread = np.mean(growth * np.array(model.s0)), max(model.sigma) * math.sqrt(time)
    options = scheme(dice, "exact", "exact", "milstein", "euler")["options"]
    return Setting(model, time, centre, spread, "exact", options, steps=assets)


def _square_root_order(name, feller):
    """Where the variance reaches zero, orders fall: for truncation, to about the Feller ratio."""
    if feller >= 1:
        return None
    return 1.0 if name in ("tq", "qe") else max(0.5, feller)


def heston(dice):
    time = maturity(dice)
    theta = rounded(dice.log_uniform(0.1, min(0.6, 0.7 * WIDEST / math.sqrt(time))) ** 2)
    model = Spec(
        "Heston",
        s0=spot(dice),
        v0=rounded(theta * dice.log_uniform(0.15, 5)),
        kappa=min(reversion(dice, time), dice.uniform(10, 25)),
        theta=theta,
        xi=dice.log_uniform(0.1, 1.5),
        rho=dice.uniform(-0.95, dice.pick(-0.3, -0.3, 0.7)),
        **rates(dice),
    )
    spread = math.sqrt(time * (theta + (model.v0 - theta) * exprel(-model.kappa * time)))
    calls, tail = time < fourier.second_moment_lifetime(model), None
    if calls:
        moment = fourier.log_moment(model, np.array([time]), 2.0).real
        tail = min(math.sqrt(moment - 2 * market.carry(model, time)), WIDEST)
    stepping = scheme(dice, "tq", "qe", "milstein", "milstein", "euler", "euler")
    feller = 2 * model.kappa * theta / model.xi**2
    return Setting(
        model,
        time,
        market.forward(model, time),
        spread,
        steps=2 * (2 + time * max(model.kappa, model.xi)),
        order=_square_root_order(stepping["scheme"], feller),
        strong=feller > OFTEN_ZERO,
        tail=tail,
        calls=calls,
        **stepping,
    )


def cev(dice):
    time, s0 = maturity(dice), spot(dice)
    beta = dice.uniform(*dice.pick((-1, 0.2), (0.1, 0.5), (0.5, 0.95), (0.5, 0.95), (1.05, 1.8)))
    vol = volatility(dice, time, WIDEST / 1.5)
    model = Spec("CEV", s0=s0, sigma=rounded(vol * s0 ** (1 - beta)), beta=beta, **rates(dice))
    carry = market.carry(model, time)
    spread = min(WIDEST, vol * math.sqrt(time * exprel(2 * (beta - 1) * carry)))
    absorbed = beta < 1 and (1 - beta) * spread > 0.25  # zero is within four deviations
    return Setting(
        model,
        time,
        market.forward(model, time),
        spread,
        steps=2 * (1 + 4 * spread**2 + abs(carry) / spread),
        order=(0.5 if beta < 0.5 else 1.0) if absorbed else None,
        tail=spread if beta > 1 else math.sqrt(math.log1p(spread**2)),
        calls=beta < 1,
        **scheme(dice, "milstein", "euler"),
    )


def reverting_start(dice, short_rate):
    """The maturity, and the parameters of a reverting process but for its noise."""
    time = maturity(dice)
    theta = dice.log_uniform(0.01, 0.12) if short_rate else spot(dice)
    s0 = rounded(theta * dice.log_uniform(*dice.pick((0.6, 1.6), (0.2, 5))))
    rate = {} if short_rate else {"rate": dice.uniform(-0.02, 0.08)}
    return time, {"s0": s0, "kappa": reversion(dice, time), "theta": theta, **rate}


def reverted_mean(model, time):
    return model.theta + (model.s0 - model.theta) * math.exp(-model.kappa * time)


def igbm(dice, short_rate=False):
    time, fields = reverting_start(dice, short_rate)
    memory = time * exprel(-2 * fields["kappa"] * time)
    model = Spec("IGBM", **fields, sigma=volatility(dice, memory, 1.0))
    spread = model.sigma * math.sqrt(memory)
    square = model.sigma**2 * time
    tail = math.sqrt(math.log1p(square * exprel(square - 2 * model.kappa * time)))
    return Setting(
        model,
        time,
        reverted_mean(model, time),
        spread,
        steps=1 + model.kappa * time + square,
        tail=tail,
        **scheme(dice, "lognormal", "milstein", "euler"),
    )


def cir(dice, short_rate=False):
    time, fields = reverting_start(dice, short_rate)
    kappa, theta = fields["kappa"], fields["theta"]
    feller = dice.log_uniform(*dice.pick((0.08, 1), (1, 4), (1, 100)))
    model = Spec("CIR", **fields, sigma=rounded(math.sqrt(2 * kappa * theta / feller)))
    mean, decay = reverted_mean(model, time), math.exp(-kappa * time)
    variance = model.sigma**2 * (1 - decay) / kappa * (model.s0 * decay + theta * (1 - decay) / 2)
    stepping = scheme(dice, "qe", "milstein", "euler")
    return Setting(
        model,
        time,
        mean,
        math.sqrt(math.log1p(variance / mean**2)),
        steps=2 * (1 + kappa * time + variance / mean**2),
        order=_square_root_order(stepping["scheme"], feller),
        strong=feller > OFTEN_ZERO,
        **stepping,
    )
