"""Seasoned Asians, double barriers, variance swaps and autocallables."""

import math
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from population.truths import closed_forms, finite_differences, market
from population.truths.market import Truth, carry, discount, formula, sign, variance

REACH = 8.0
"""Deviations past which nothing is integrated."""


def seasoned_asian(model, payoff, maturity):
    past, dates = np.array(payoff.past), np.array(payoff.fixings)
    count = len(past) + len(dates)
    if payoff.average == "arithmetic":
        fresh = payoff.but(strike=(count * payoff.strike - past.sum()) / len(dates))
        value, precision = finite_differences.arithmetic_asian(model, fresh, maturity)
        return Truth(value * len(dates) / count, precision)
    totals = variance(model, dates)
    logs = np.log(past).sum() + (math.log(model.s0) + carry(model, dates) - totals / 2).sum()
    spread = np.minimum.outer(totals, totals).sum() / count**2
    paid = market.black(math.exp(logs / count + spread / 2), spread, payoff.strike, sign(payoff))
    return formula(discount(model, maturity) * paid, payoff.strike)


def double_barrier(model, payoff, maturity):
    """By the sine series of the killed density, or by carrying the density from date to date."""
    low, high, kink = np.log(np.array([payoff.lower, payoff.upper, payoff.strike]) / model.s0)
    dates = payoff.get("monitoring")

    def rule(order):
        width = math.sqrt(np.diff(variance(model, np.array([0, *(dates or [maturity])]))).min())
        x, weights = _nodes([low, np.clip(kink, low, high), high], width, order)
        if dates:
            assert dates[-1] == maturity
            points, masses = np.zeros(1), np.ones(1)
            for start, end in pairwise([0.0, *dates]):
                points, masses = x, _moves(model, start, end, points, x, weights) @ masses
        else:
            total = variance(model, maturity)
            tilt, modes = carry(model, maturity) / total - 0.5, np.arange(1, 400) * np.pi
            waves = modes / (high - low)
            series = np.exp(-(waves**2) * total / 2) * np.sin(-waves * low)
            density = 2 / (high - low) * np.sin(np.outer(x - low, waves)) @ series
            masses = weights * density * np.exp(tilt * x - tilt**2 * total / 2)
        paid = np.maximum(sign(payoff) * (model.s0 * np.exp(x) - payoff.strike), 0)
        out = discount(model, maturity) * masses @ paid
        whole = closed_forms.black_scholes(model, payoff, maturity).value
        return out if payoff.knock == "out" else whole - out

    return market.compared(rule(10), rule(8), 100 * payoff.strike)


def variance_swap(model, payoff, maturity):
    dates = np.array(payoff.fixings)
    if model.name == "Heston":
        total = sum(map(_heston_square, [model] * len(dates), dates, np.diff(dates)))
    else:
        spreads = np.diff(variance(model, dates))
        means = np.diff(carry(model, dates)) - spreads / 2
        if model.name == "Merton":
            jumps, size, scatter = model.intensity * np.diff(dates), *_jump(model)
            means += jumps * (size - math.expm1(size + scatter**2 / 2))
            spreads += jumps * (size**2 + scatter**2)
        total = (means**2 + spreads).sum()
    realised = total / (dates[-1] - dates[0])
    return formula(discount(model, maturity) * (realised - payoff.strike), 100 * realised)


def _jump(model):
    return model.log_jump_mean, model.log_jump_std


def _heston_square(model, start, span):
    """The mean square of a log return x. The generator is linear on 1, v, v^2, x, x v and x^2."""
    mu, kappa, inflow = carry(model, 1.0), model.kappa, model.kappa * model.theta
    generator = np.array(
        [
            [0, 0, 0, 0, 0, 0],
            [inflow, -kappa, 0, 0, 0, 0],
            [0, 2 * inflow + model.xi**2, -2 * kappa, 0, 0, 0],
            [mu, -0.5, 0, 0, 0, 0],
            [0, mu + model.rho * model.xi, -0.5, inflow, -kappa, 0],
            [0, 1, 0, 2 * mu, -1, 0],
        ]
    )
    moments = expm(generator * start) @ [1, model.v0, model.v0**2, 0, 0, 0]
    return expm(generator * span)[5, :3] @ moments[:3]


def autocallable(model, note, maturity):
    """Carries the living notes' density, and that of their unpaid coupons, from date to date.

    The levels are the same on every date, and a knock-in is watched on the last or on them all.
    """
    shift = math.log(note.get("initial", model.s0) / model.s0)
    ratios = [note.call_level, note.coupon_level, note.knock_in, note.get("strike", 1.0)]
    call, hurdle, knock, strike = levels = np.log(ratios) + shift
    totals = variance(model, np.array([0.0, *note.dates]))
    reach = REACH * math.sqrt(totals[-1]) + totals[-1] + abs(carry(model, maturity))

    def rule(order):
        edges = [-reach, *np.sort(levels).clip(-reach, reach), reach]
        x, weights = _nodes(edges, 1.5 * math.sqrt(np.diff(totals).min()), order)
        points, state, total = np.zeros(1), np.array([[1.0, 1.0, note.get("unpaid", 0.0)]]), 0.0
        for start, end in pairwise([0.0, *note.dates]):
            alive, safe, owed = (_moves(model, start, end, points, x, weights) @ state).T
            owed = owed * note.memory + note.coupon * alive
            if end == note.dates[-1] or note.get("monitoring"):
                safe = safe * (x > knock)
            total += discount(model, end) * (owed @ (x > hurdle) + alive @ (x > call))
            state = np.stack([alive, safe, owed * (x < hurdle)], axis=1) * (x < call)[:, None]
            points = x
        losses = (state[:, 0] - state[:, 1]) @ np.maximum(-np.expm1(x - strike), 0)
        return 100 * (total + discount(model, note.dates[-1]) * (state[:, 0].sum() - losses))

    return market.compared(rule(10), rule(8), 100.0)


def _nodes(edges, width, order):
    spans = pairwise(edges)
    return np.concatenate([market.even_panels(a, b, width, order) for a, b in spans], axis=1)


def _moves(model, start, end, points, nodes, weights):
    """The matrix that takes masses at `points` to masses at `nodes`."""
    spread = variance(model, end) - variance(model, start)
    gaps = nodes[:, None] - points - (carry(model, end) - carry(model, start) - spread / 2)
    density = np.exp(np.maximum(-(gaps**2) / (2 * spread), -200))  # subnormals are slow
    return weights[:, None] * density / math.sqrt(2 * math.pi * spread)
