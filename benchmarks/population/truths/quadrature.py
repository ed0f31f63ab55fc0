"""Lognormal prices by Gauss-Legendre rules that end at every kink."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtr

from population.truths import closed_forms, market
from population.truths.market import black, discount, even_panels, forward, sign, variance

REACH = 7.5
"""Deviations past which nothing is integrated."""


def _twice(rule, size):
    return market.compared(rule(10), rule(8), size)


def _walk(model, dates):
    """The mean and variance of each step of the log price."""
    dates = np.array([0.0, *dates])
    variances = np.diff(variance(model, dates))
    return np.diff(market.carry(model, dates)) - variances / 2, variances


def _extent(means, variances):
    """A bound on how far the walk rises, with the price or with cash as the numeraire."""
    return np.maximum(means + variances, 0).sum() + REACH * math.sqrt(variances.sum())


def _stepper(nodes, weights):
    """A function that moves point masses by a normal step, onto the nodes."""

    def matrix(points, mean, spread):
        gaps = nodes[:, None] - points - mean
        density = np.exp(np.maximum(-(gaps**2) / (2 * spread), -200))  # subnormals are slow
        return weights[:, None] * density / math.sqrt(2 * math.pi * spread)

    from_nodes = lru_cache(1)(lambda mean, spread: matrix(nodes, mean, spread))

    def step(points, masses, mean, spread):
        if points is nodes:
            # Rounded, so that even steps share one matrix.
            return from_nodes(float(f"{mean:.12g}"), float(f"{spread:.12g}")) @ masses
        return matrix(points, mean, spread) @ masses

    return step


def dated_barrier(model, payoff, maturity):
    """Carries the density of the surviving paths from date to date."""
    dates, rebate = list(payoff.monitoring), payoff.get("rebate", 0.0)
    side = 1 if payoff.knock.startswith("down") else -1
    means, variances = _walk(model, dates)
    level = side * math.log(payoff.barrier / model.s0)  # side * log(S / S0) must stay above it
    low, high = max(level, -_extent(-side * means, variances)), _extent(side * means, variances)
    factor, direction = discount(model, maturity), sign(payoff)

    def rule(order):
        nodes, weights = even_panels(low, high, 2.5 * math.sqrt(variances.min()), order)
        step = _stepper(nodes, weights)
        points, masses, hits = np.zeros(1), np.ones(1), []
        for date, mean, spread in zip(dates, side * means, variances, strict=True):
            hits.append(masses @ ndtr((level - points - mean) / math.sqrt(spread)))
            if date < maturity:
                points, masses = nodes, step(points, masses, mean, spread)
        last = max([0.0, *(date for date in dates if date < maturity)])
        ends = np.exp(side * points) * model.s0 * forward(model, maturity) / forward(model, last)
        left = variance(model, maturity) - variance(model, last)

        def past(price):
            tail = market.lognormal_tail(ends, left, price, direction)
            return masses @ market.settle(payoff, *tail)

        paid = past(payoff.strike)
        if dates[-1] == maturity:
            beyond = past(direction * max(direction * payoff.strike, direction * payoff.barrier))
            paid = beyond if side == direction else paid - beyond
        if payoff.knock.endswith("out"):
            return factor * paid + rebate * (discount(model, np.array(dates)) @ hits)
        vanilla = closed_forms.black_scholes(model, payoff, maturity).value
        return vanilla - factor * paid + rebate * factor * (1 - sum(hits))

    return _twice(rule, payoff.strike)


def lookback(model, payoff, maturity):
    """Every lookback is a sure amount, plus the extremum's excess over a level."""
    strike = payoff.get("strike")
    side = sign(payoff) if strike else -sign(payoff)  # +1 for the maximum
    known = model.s0, payoff.get("extremum", model.s0), strike or model.s0
    level = side * max(side * each for each in known)
    sure = side * (level - (strike or forward(model, maturity)))
    excess = _dated_excess if payoff.get("monitoring") else _continuous_excess

    def rule(order):
        dates = payoff.get("monitoring", [maturity])
        return discount(model, maturity) * (sure + excess(model, dates, side, level, order))

    return _twice(rule, model.s0)


def _continuous_excess(model, dates, side, level, order):
    """The integral, over prices past `level`, of the chance of touching each."""
    means, variances = _walk(model, dates)
    drift, total, deviation = side * means[0], variances[0], math.sqrt(variances[0])
    start = side * math.log(level / model.s0)
    width = deviation / max(1, abs(drift) / deviation)  # against a drift, the chance falls fast
    x, weights = even_panels(start, start + _extent(side * means, variances), width, order)
    reflected = np.exp(2 * drift * x / total + log_ndtr(-(x + drift) / deviation))
    return model.s0 * (weights * np.exp(side * x)) @ (ndtr((drift - x) / deviation) + reflected)


def _dated_excess(model, dates, side, level, order):
    """Lindley's recursion: the maximum is W after W = max(0, W + step), last step first."""
    means, variances = _walk(model, dates)
    high = _extent(side * means, variances)
    nodes, weights = even_panels(0.0, high, 2.5 * math.sqrt(variances.min()), order)
    nodes, weights = np.append(0.0, nodes), np.append(0.0, weights)  # the atom at zero
    step = _stepper(nodes, weights)
    masses = (nodes == 0).astype(float)
    for mean, spread in zip(side * means[:0:-1], variances[:0:-1], strict=True):
        atom = masses @ ndtr(-(nodes + mean) / math.sqrt(spread))
        masses = step(nodes, masses, mean, spread)
        masses[0] = atom
    return masses @ black(
        forward(model, dates[0]) * np.exp(side * nodes), variances[0], level, side
    )


def _assets(model, maturity):
    """Each asset's forward and deviation."""
    growth = np.exp((model.rate - np.asarray(model.get("dividend", 0.0))) * maturity)
    return np.array(model.s0) * growth, np.array(model.sigma) * math.sqrt(maturity)


def _normal_rule(nodes, weights):
    return nodes, weights * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)


def two_asset_basket(model, payoff, maturity):
    """Given the second asset, an option on the first, whose weight must be positive."""
    forwards, (first, second) = _assets(model, maturity)
    held, other = forwards * payoff.weights
    shared = model.corr * first
    edges = np.linspace(-REACH - first, REACH + max(first, second), 200)
    if payoff.strike * other > 0:
        # Where the first asset's strike passes zero, its price is smooth only in the logarithm.
        crossing = math.log(payoff.strike / other) / second + second / 2
        closing = np.outer([-1, 1], 0.5 ** np.arange(2, 20)).ravel()
        edges = np.union1d(edges, np.clip(crossing + closing, edges[0], edges[-1]))

    def rule(order):
        z, weights = _normal_rule(*market.panels(edges, order))
        means = held * np.exp(shared * z - shared**2 / 2)
        strikes = payoff.strike - other * np.exp(second * z - second**2 / 2)
        paid = black(means, first**2 - shared**2, np.maximum(strikes, 1e-200), sign(payoff))
        sure = np.maximum(-strikes, 0) * (payoff.kind == "call")
        return discount(model, maturity) * (weights @ (paid + sure))

    return _twice(rule, held)


def ranked(model, payoff, maturity):
    """Best-of and worst-of. The assets are independent given one common factor.

    That covers one correlation for all pairs, which may be negative if there are two assets.
    """
    forwards, deviations = _assets(model, maturity)
    centres = np.log(forwards) - deviations**2 / 2
    loadings = np.full(len(forwards), math.sqrt(abs(model.corr)))
    loadings[0] *= np.sign(model.corr)
    own = math.sqrt(1 - abs(model.corr))
    rank, side = (1 if payoff.name == "BestOf" else -1), sign(payoff)
    start = math.log(payoff.strike)
    end = side * max(side * start, *(side * centres + deviations * (REACH + deviations)))

    def rule(order):
        z, z_weights = _normal_rule(*even_panels(-REACH, REACH + 2, 3 * own, order))
        x, x_weights = even_panels(*sorted((start, end)), 2 * deviations.min(), order)
        log_all_short = sum(
            log_ndtr(rank * (((x - centre) / deviation)[:, None] - rank * loading * z) / own)
            for centre, deviation, loading in zip(centres, deviations, loadings, strict=True)
        )
        past = -np.expm1(log_all_short) if rank == side else np.exp(log_all_short)
        return discount(model, maturity) * (x_weights * np.exp(x)) @ past @ z_weights

    return _twice(rule, payoff.strike)
