"""Prices that have a formula."""

import math

import numpy as np
from scipy import stats
from scipy.special import exprel, log_ndtr, ndtr

from population.truths import market
from population.truths.market import Truth, discount, formula, forward, settle, sign, variance


def _priced(model, payoff, maturity, chance, asset):
    size = payoff.get("cash", 1.0) if payoff.name == "Digital" else np.abs(payoff.strike)
    return formula(discount(model, maturity) * settle(payoff, chance, asset), size)


def _lognormal(model, payoff, maturity, mean, log_variance):
    tail = market.lognormal_tail(mean, log_variance, np.asarray(payoff.strike), sign(payoff))
    return _priced(model, payoff, maturity, *tail)


def black_scholes(model, payoff, maturity):
    return _lognormal(model, payoff, maturity, forward(model, maturity), variance(model, maturity))


def merton(model, payoff, maturity):
    """A Poisson mixture of lognormals."""
    expected = model.intensity * maturity
    growth = model.log_jump_mean + model.log_jump_std**2 / 2
    most = expected * max(1, math.exp(growth))  # the asset's mean favours more jumps up
    jumps = np.arange(int(most + 10 * math.sqrt(most)) + 25)
    chance, asset = market.lognormal_tail(
        forward(model, maturity) * np.exp(jumps * growth - expected * math.expm1(growth)),
        variance(model, maturity) + jumps * model.log_jump_std**2,
        np.asarray(payoff.strike)[..., None],
        sign(payoff),
    )
    weights = stats.poisson.pmf(jumps, expected)
    return _priced(model, payoff, maturity, chance @ weights, asset @ weights)


def geometric_asian(model, payoff, maturity):
    """The continuous average needs constant parameters."""
    if payoff.get("fixings") is None:
        total = variance(model, maturity)
        log_mean, log_variance = (market.carry(model, maturity) - total / 2) / 2, total / 3
    else:
        dates = np.array(payoff.fixings)
        totals = variance(model, dates)
        log_mean = np.mean(market.carry(model, dates) - totals / 2)
        log_variance = np.minimum.outer(totals, totals).mean()
    mean = model.s0 * math.exp(log_mean + log_variance / 2)
    return _lognormal(model, payoff, maturity, mean, log_variance)


def cev(model, payoff, maturity):
    """Schroder's formulas. Above beta = 1 the price is no martingale, so they hold for puts."""
    power = 1 - model.beta
    clock = model.sigma**2 * maturity * exprel(2 * power * market.carry(model, maturity))
    mean, freedom = forward(model, maturity), 1 / abs(power)
    start = mean ** (2 * power) / (power**2 * clock)
    end = np.asarray(payoff.strike) ** (2 * power) / (power**2 * clock)
    above, below = stats.ncx2.sf, stats.ncx2.cdf
    if power < 0:
        if payoff.kind == "call":
            raise ValueError("there is no truth for a call with beta above 1")
        chance, share = above(end, freedom + 2, start), below(start, freedom, end)
    elif payoff.kind == "call":
        chance, share = below(start, freedom, end), above(end, freedom + 2, start)
    else:
        chance, share = above(start, freedom, end), below(end, freedom + 2, start)
    return _priced(model, payoff, maturity, chance, mean * share)


def cir_option(model, payoff, maturity):
    unit = -(model.sigma**2) * math.expm1(-model.kappa * maturity) / (4 * model.kappa)
    freedom = 4 * model.kappa * model.theta / model.sigma**2
    centre = model.s0 * math.exp(-model.kappa * maturity) / unit
    law = stats.ncx2.sf if payoff.kind == "call" else stats.ncx2.cdf
    tails = [law(np.asarray(payoff.strike) / unit, freedom + more, centre) for more in (0, 2, 4)]
    asset = unit * (freedom * tails[1] + centre * tails[2])
    return _priced(model, payoff, maturity, tails[0], asset)


def cir_bond(model, payoff, maturity):
    root = math.sqrt(model.kappa**2 + 2 * model.sigma**2)
    gap = 2 * model.sigma**2 / (root + model.kappa)  # root - kappa, without the cancellation
    settled = -math.expm1(-root * maturity)
    duration = 2 * settled / (2 * root - gap * settled)
    level = -gap * maturity / 2 - math.log1p(-gap * settled / (2 * root))
    exponent = 2 * model.kappa * model.theta / model.sigma**2 * level - duration * model.s0
    return formula(math.exp(exponent), 0.0)


def ornstein_uhlenbeck_option(model, payoff, maturity):
    mean = model.theta + (model.s0 - model.theta) * math.exp(-model.kappa * maturity)
    deviation = model.sigma * math.sqrt(maturity * exprel(-2 * model.kappa * maturity))
    distance = sign(payoff) * (mean - np.asarray(payoff.strike)) / deviation
    asset = mean * ndtr(distance) + sign(payoff) * deviation * stats.norm.pdf(distance)
    return _priced(model, payoff, maturity, ndtr(distance), asset)


def vasicek_bond(model, payoff, maturity):
    once, twice = (maturity * exprel(-n * model.kappa * maturity) for n in (1, 2))
    mean = model.theta * maturity + (model.s0 - model.theta) * once
    spread = (model.sigma / model.kappa) ** 2 * (maturity - 2 * once + twice)
    return formula(math.exp(spread / 2 - mean), 0.0)


def clipped_returns(model, payoff, maturity):
    """The sum of each period's return, clipped. The periods must have independent returns."""
    total = 0.0
    call = payoff.but(kind="call", strike=[1 + payoff.floor, 1 + payoff.cap])
    for period in np.diff(payoff.dates):
        method = merton if model.name == "Merton" else black_scholes
        low, high = method(model.but(s0=1.0), call, period).value / discount(model, period)
        total += payoff.floor + low - high
    return formula(payoff.notional * discount(model, maturity) * total, payoff.notional)


def forward_start(model, payoff, maturity):
    """Struck at `strike` times the price at `start`."""
    method = merton if model.name == "Merton" else black_scholes
    value, precision = method(model.but(s0=1.0), payoff, maturity - payoff.start)
    units = forward(model, payoff.start) * discount(model, payoff.start)
    return Truth(units * value, units * precision)


def continuous_barrier(model, payoff, maturity):
    """The method of images, in logarithms: an image's weight can overflow as its mass vanishes."""
    total = variance(model, maturity)
    drift, deviation = market.carry(model, maturity) - total / 2, math.sqrt(total)
    level, strike = math.log(payoff.barrier / model.s0), math.log(payoff.strike / model.s0)
    alive = (level, math.inf) if level < 0 else (-math.inf, level)
    money = (strike, math.inf) if payoff.kind == "call" else (-math.inf, strike)

    def surviving(low, high, power):
        """The mean of (S / S0)^power over the paths that never hit, and end in the range."""
        if low >= high:
            return 0.0
        terms = []
        for source in (0.0, 2 * level):
            centre = source + drift + power * total
            weight = source * drift / total + power * (source + drift + power * total / 2)
            mass = _log_normal_mass((low - centre) / deviation, (high - centre) / deviation)
            terms.append(math.exp(weight + mass))
        return terms[0] - terms[1]

    paying = max(alive[0], money[0]), min(alive[1], money[1])
    factor, rebate = discount(model, maturity), payoff.get("rebate", 0.0)
    out = factor * settle(payoff, surviving(*paying, 0), model.s0 * surviving(*paying, 1))
    if payoff.knock.endswith("in"):
        vanilla = black_scholes(model, payoff, maturity).value
        return formula(vanilla - out + rebate * factor * surviving(*alive, 0), payoff.strike)
    # The root is imaginary under some negative rates, and the two terms are then conjugate.
    roots = np.sqrt(complex(drift**2 - 2 * total * math.log(factor))) * np.array([1, -1])
    exponents = (level * drift - abs(level) * roots) / total
    at_hit = np.exp(exponents + log_ndtr((roots - abs(level)) / deviation)).sum().real
    return formula(out + rebate * at_hit, payoff.strike)


def _log_normal_mass(low, high):
    if low + high > 0:
        low, high = -high, -low
    share = -math.expm1(log_ndtr(low) - log_ndtr(high))
    return log_ndtr(high) + math.log(share) if share > 0 else -math.inf
