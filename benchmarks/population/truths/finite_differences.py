"""Local volatility, IGBM and arithmetic Asians, as problems for the solver."""

import math

import numpy as np
from scipy.special import exprel

from population.truths import market, solver
from population.truths.market import discount, sign

REACH = 6.0
"""Deviations from the paths' centre to the end of the grid."""
BUMP = 1e-5
"""Of volatilities and rates. On one grid the solution is smooth in them."""


def _payments(payoff, prices):
    """A node at the strike gets the share of its cell that is in the money."""
    edges = np.concatenate([prices[:1], (prices[1:] + prices[:-1]) / 2, prices[-1:]])
    above = np.clip((edges[1:] - payoff.strike) / np.diff(edges), 0, 1)
    share = above if payoff.kind == "call" else 1 - above
    return market.settle(payoff, share, share * prices)


def _measure(solve, greek):
    """From `solve(refinement, derivative, vol_shift, rate_shift)`, a function of the refinement."""
    if greek in ("vega", "rho"):
        bump = BUMP * np.array([greek == "vega", greek == "rho"])
        return lambda n: (solve(n, 0, *bump) - solve(n, 0, *-bump)) / (2 * BUMP)
    return lambda n: solve(n, (None, "delta", "gamma").index(greek), 0.0, 0.0)


def _floor(payoff, spot, spread, greek):
    """A hundredth of the answer at the money."""
    size = 1.0 if payoff.name in ("Digital", "ZeroCouponBond") else spot * min(spread, 1)
    return 0.01 * size / (spot * spread) ** {"delta": 1, "gamma": 2}.get(greek, 0)


def local_vol(model, payoff, maturity, greek=None):
    """A payoff on the final price, or a continuous barrier."""
    if payoff.get("knock", "").endswith("in"):
        return _knock_in(model, payoff, maturity, greek)
    vols, spots, dates = np.array(model.vols), np.array(model.spots), np.array(model.times)
    widest, carry = vols.max() * math.sqrt(maturity), market.carry(model, maturity)
    spread = np.mean([np.interp(model.s0, spots, row) for row in vols]) * math.sqrt(maturity)
    reach = widest * (REACH + widest / 2)
    low, high = min(carry, 0) - reach, max(carry, 0) + reach
    barrier = payoff.get("barrier")
    if barrier:
        level = math.log(barrier / model.s0)
        low, high = (level, high) if level < 0 else (low, level)
    kinks = np.log(np.array([payoff.strike, *spots]) / model.s0)
    knots = np.unique([low, 0.0, high, *kinks[(low < kinks) & (kinks < high)]])
    # A steep piece of the surface needs cells of its own, however narrow it is.
    at_knots = np.log([np.interp(model.s0 * np.exp(knots), spots, row) for row in vols])
    fewest = 1 + np.ceil(4 * np.abs(np.diff(at_knots)).max(axis=0))
    space = solver.stretched_mesh(knots, carry / 2, spread + abs(carry) / 2, fewest)
    changes = [t for t in (*dates, *market.breaks(model.rate)) if t < maturity]
    time = solver.mesh([0, *changes, maturity], solver.STEPS, 2)

    def solve(refinement, derivative, vol_shift, rate_shift):
        prices = model.s0 * np.exp(space(refinement))
        noises = np.array([np.interp(prices, spots, row) + vol_shift for row in vols]) * prices
        alive = np.ones_like(prices)
        values = _payments(payoff, prices)
        if barrier:  # its node stands still, undiscounted, at the rebate
            end = 0 if barrier < model.s0 else -1
            values[end], alive[end] = payoff.get("rebate", 0.0), 0.0
        rows = np.arange(len(dates))

        def coefficients(t, _):
            row, share = divmod(np.interp(t, dates, rows), 1)
            noise, rate = noises[int(row)], (market.at(model.rate, t) + rate_shift) * alive
            noise = noise + share * (noises[int(row) + 1] - noise) if share else noise
            paid = market.at(model.get("dividend", 0.0), t) * prices
            return rate * prices - alive * (paid + model.get("quanto", 0.0) * noise), noise, rate

        values = solver.roll_back(values, prices, time(refinement), coefficients)
        return solver.read(values, prices, model.s0, derivative)

    return solver.extrapolated(_measure(solve, greek), _floor(payoff, model.s0, spread, greek))


def _knock_in(model, payoff, maturity, greek):
    if payoff.get("rebate"):
        raise ValueError("there is no truth for a knock-in's rebate under local volatility")
    out = local_vol(model, payoff.but(knock=payoff.knock[:-2] + "out"), maturity, greek)
    both = local_vol(model, payoff.but(knock="never", barrier=None), maturity, greek)
    return market.Truth(both.value - out.value, both.precision + out.precision)


def igbm(model, payoff, maturity, greek=None):
    """An option or a bond. The state is S over its mean, which stays near 1 from any start."""
    kappa, theta, bond = model.kappa, model.theta, payoff.name == "ZeroCouponBond"

    def mean(t):
        return theta + (model.s0 - theta) * math.exp(-kappa * t)

    # Past the reversion time only a power tail reaches further, and the cells grow to meet it.
    spread = model.sigma * math.sqrt(maturity * exprel(-2 * kappa * maturity))
    widest = model.sigma * math.sqrt(maturity)
    low, high = -spread * (REACH + 2 + spread), widest * (REACH + widest / 2)
    kink = 0.0 if bond else math.log(payoff.strike / mean(maturity))
    knots = [min(low, kink - spread), 0.0, kink, max(high, kink + spread)]
    space = solver.stretched_mesh(knots, kink / 2, spread)
    memory = [k / kappa for k in (0.25, 1, 3) if k / kappa < maturity / 2]
    time = solver.mesh([0, *memory, *(maturity - t for t in memory), maturity], solver.STEPS, 3)

    def solve(refinement, derivative, vol_shift, rate_shift):
        y = np.exp(space(refinement))
        gap, noise = 1 - y, (model.sigma + vol_shift) * y

        def coefficients(t, _):
            return kappa * theta / mean(t) * gap, noise, -mean(t) * gap if bond else 0.0

        if bond:
            values = np.ones_like(y)
            factor = math.exp(-maturity * (theta + (model.s0 - theta) * exprel(-kappa * maturity)))
        else:
            values = _payments(payoff, y * mean(maturity))
            factor = discount(model, maturity) * math.exp(-rate_shift * maturity)
        values = solver.roll_back(values, y, time(refinement), coefficients)
        return factor * solver.read(values, y, 1.0, derivative) / model.s0**derivative

    floor = _floor(payoff, mean(maturity), spread, greek)
    return solver.extrapolated(_measure(solve, greek), floor)


def arithmetic_asian(model, payoff, maturity):
    """Vecer's equation. The continuous average needs constant rates.

    With the price as numeraire, the expected average less the strike follows
    dZ = sigma (g - Z) dW, where g(t) is the forward value of what is still to be averaged.
    """
    if payoff.get("fixings") is None:
        dates, growth = [maturity], market.carry(model, maturity) / maturity

        def to_come(t):
            left = maturity - t
            return market.forward(model, t) * left * exprel(growth * left) / maturity
    else:
        dates = list(payoff.fixings)
        shares = market.forward(model, np.array(dates)) / len(dates)
        remaining = np.cumsum(shares[::-1])[::-1]

        def to_come(t):
            return remaining[np.searchsorted(dates, t)]

    whole, spread = to_come(0.0), math.sqrt(market.variance(model, dates[-1]))
    start = whole - payoff.strike
    low = whole - max(whole, payoff.strike) * math.exp(spread * (REACH - 1 + spread / 2))
    high = min(whole, max(start, 0) + whole * spread * REACH)
    space = solver.stretched_mesh([low, 0.0, start, high], 0.0, 0.3 * whole * min(spread, 0.5))
    changes = [t for t in market.breaks(model.sigma) if t < dates[-1]]
    time = solver.mesh([0, *dates, *changes], solver.STEPS)

    def solve(refinement):
        z = space(refinement)
        still = np.zeros_like(z)

        def coefficients(t, _):
            return still, market.at(model.sigma, t) * (to_come(t) - z), 0.0

        values = solver.roll_back(
            np.maximum(sign(payoff) * z, 0), z, time(refinement), coefficients
        )
        return discount(model, maturity) * solver.read(values, z, start)

    return solver.extrapolated(solve, _floor(payoff, whole, spread, None))
