"""Early exercise, by backward induction with quadrature on a lattice of log prices."""

import math
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve

from population.truths import market
from population.truths.market import Truth

REACH = 8.0
"""In deviations."""


def _kernel(mean, variance, width):
    """The trapezoid rule's weights for a normal move, reversed for a convolution."""
    count = math.ceil((abs(mean) + REACH * math.sqrt(variance)) / width)
    weights = np.exp(-0.5 * (np.arange(-count, count + 1) * width - mean) ** 2 / variance)
    return weights[::-1] / weights.sum()


def _convolved(values, weights, axis=0):
    """With the ends held flat, as far out as they are."""
    if values.ndim == 1 and len(weights) < 300:
        ends = np.ones(len(weights) // 2)
        return np.convolve(
            np.hstack([values[0] * ends, values, values[-1] * ends]), weights, "valid"
        )
    pads, shape = [(0, 0)] * values.ndim, [1] * values.ndim
    pads[axis], shape[axis] = (len(weights) // 2,) * 2, -1
    return fftconvolve(np.pad(values, pads, "edge"), weights.reshape(shape), "valid", axes=axis)


def _one_asset(model, payoff, dates, nodes):
    cash = (
        model.get("dividend")
        if getattr(model.get("dividend"), "name", "") == "CashDividends"
        else None
    )
    law, drops = (
        (model.but(dividend=0.0), dict(zip(cash.times, cash.amounts, strict=True)))
        if cash
        else (model, {})
    )
    times = np.array(sorted({0.0, *dates, *(time for time in drops if time <= dates[-1])}))
    variances, carries = np.diff(market.variance(law, times)), np.diff(market.carry(law, times))
    factors, spread = market.discount(law, times), math.sqrt(variances.sum())
    width = min(spread / nodes, math.sqrt(variances.min()) * 40 / nodes)
    # A call is bounded in units of the share, so that the transform's rounding does not swamp it.
    power = float(payoff.kind == "call")
    reach = REACH * spread + spread**2 + abs(carries).sum() + 2 * bool(drops)
    centre = math.ceil(reach / width)
    logs = np.arange(-centre, centre + 1) * width
    prices, units = model.s0 * np.exp(logs), np.exp(power * logs)
    pays = np.maximum(market.sign(payoff) * (prices - payoff.strike), 0.0)
    value, allowed = 0 * pays, set(dates)
    for k in range(len(times) - 1, 0, -1):
        if times[k] in drops:
            after = np.maximum(value, pays) if times[k] in allowed else value
            left = np.log(np.maximum(prices - drops[times[k]], prices[0]) / model.s0)
            value = CubicSpline(logs, after)(left)
        if times[k] in allowed:
            value = np.maximum(value, pays)
        mean = carries[k - 1] + (power - 0.5) * variances[k - 1]
        growth = factors[k] / factors[k - 1] * math.exp(power * carries[k - 1])
        value = growth * units * _convolved(value / units, _kernel(mean, variances[k - 1], width))
    return value[centre]


def _two_assets(model, payoff, dates, nodes):
    """On a lattice of two independent Brownian motions."""
    width = math.sqrt(dates[-1]) * 12 / nodes
    centre = math.ceil(
        (5.5 + max(model.sigma) * math.sqrt(dates[-1])) * math.sqrt(dates[-1]) / width
    )
    first, second = np.ix_(*[np.arange(-centre, centre + 1) * width] * 2)
    motions = first + 0 * second, model.corr * first + math.sqrt(1 - model.corr**2) * second
    value, times = 0.0, [0.0, *dates]
    for k in range(len(dates), 0, -1):
        prices = [
            s0 * np.exp((model.rate - paid - sigma**2 / 2) * times[k] + sigma * motion)
            for s0, sigma, paid, motion in zip(
                model.s0, model.sigma, model.dividend, motions, strict=True
            )
        ]
        if payoff.name == "Basket":
            underlying = payoff.weights[0] * prices[0] + payoff.weights[1] * prices[1]
        else:
            underlying = (np.maximum if payoff.name == "BestOf" else np.minimum)(*prices)
        value = np.maximum(value, market.sign(payoff) * (underlying - payoff.strike))
        weights = _kernel(0.0, times[k] - times[k - 1], width)
        value = _convolved(_convolved(value, weights), weights, 1)
        value *= math.exp(-model.rate * (times[k] - times[k - 1]))
    return value[centre, centre]


def bermudan(model, payoff, dates):
    """The kinks leave an error of second order in the lattice, and the coarser one bounds it."""
    method = _two_assets if model.name == "MultiGBM" else _one_asset
    fine, coarse = (method(model, payoff, dates, nodes) for nodes in (400, 230))
    return Truth(fine, abs(fine - coarse) + 1e-7 * np.max(model.s0))


def american(model, payoff, maturity):
    """Extrapolated from many dates, among which are any ex-dates."""
    cash = model.get("dividend")
    ends = [0.0, *(cash.times if getattr(cash, "name", "") == "CashDividends" else ()), maturity]
    values = []
    for count in (128, 256, 512):
        dates = [
            time
            for start, end in pairwise(ends)
            for time in np.linspace(
                start, end, 1 + count // 128 * math.ceil(128 * (end - start) / maturity)
            )[1:].tolist()
        ]
        values.append(_one_asset(model, payoff, dates, 200))
    coarse, fine = np.diff(values) + values[1:]
    now = market.sign(payoff) * (model.s0 - payoff.strike)
    return Truth(max(fine, now), abs(fine - coarse) + 1e-6 * model.s0)
