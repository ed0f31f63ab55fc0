"""Prices with cash dividends, with Hull-White rates, under SABR, and of an exchange with jumps."""

import math

import numpy as np
from scipy import stats

from population.truths import market


def cash_dividends(model, payoff, maturity):
    """GBM with a flat rate: quadrature to each ex-date, from where the drop leaves something."""
    dates, amounts = [0.0, *model.dividend.times], model.dividend.amounts
    carry = model.rate - model.dividend.get("continuous_yield", 0.0)

    def value(prices, k, order):
        span = [*dates, maturity][k + 1] - dates[k]
        mean, variance = prices * math.exp(carry * span), model.sigma**2 * span
        if k == len(amounts):
            tail = market.lognormal_tail(mean, variance, payoff.strike, market.sign(payoff))
            return market.settle(payoff, *tail)
        deviation, (shares, weights) = math.sqrt(variance), market.even_panels(0, 1, 0.02, order)
        low = np.maximum(np.log(amounts[k] / mean) / deviation + deviation / 2, -8.0)[..., None]
        width = np.maximum(8.0 + deviation - low, 0.0)
        z = low + width * shares
        left = mean[..., None] * np.exp(deviation * z - variance / 2) - amounts[k]
        worthless = market.settle(payoff, float(payoff.kind == "put"), 0.0)
        excess = value(np.maximum(left, 1e-100), k + 1, order) - worthless
        return worthless + (excess * width * np.exp(-z * z / 2)) @ weights / math.sqrt(2 * math.pi)

    factor = market.discount(model, maturity)
    fine, coarse = (factor * value(np.array(model.s0), 0, order) for order in (8, 6))
    return market.compared(fine, coarse, 1.0 if payoff.name == "Digital" else payoff.strike)


def rate_variances(rate, maturity):
    """The variance of the short rate's integral, and its covariance with the asset's noise."""
    times, weights = market.even_panels(0, maturity, 1.0)
    bond_vols = rate.sigma * (-np.expm1(-rate.a * times) / rate.a if rate.a else times)
    return bond_vols**2 @ weights, rate.rho * bond_vols @ weights


def hull_white(model, payoff, maturity):
    """GBM, whose forward is lognormal with the bond to maturity as numeraire."""
    own, shared = rate_variances(model.rate, maturity)
    variance = market.variance(model, maturity) + own + 2 * model.sigma * shared
    mean, strike = market.forward(model, maturity), np.asarray(payoff.strike)
    paid = market.settle(
        payoff, *market.lognormal_tail(mean, variance, strike, market.sign(payoff))
    )
    size = 1.0 if payoff.name == "Digital" else strike
    return market.formula(market.discount(model, maturity) * paid, size)


def sabr(model, payoff, maturity):
    """A call or put with no correlation, by the integral of Antonov, Konikov and Spector."""
    power, t = 1 - model.beta, model.nu**2 * maturity
    start, struck = (price**power / power for price in (model.s0, payoff.strike))
    near, far = (model.nu * abs(struck + side * start) / model.alpha for side in (-1, 1))
    reach = 9 * math.sqrt(t) + t

    def time_value(order):
        # Squared sines crowd the nodes at both ends, where the integrands have square roots.
        angles, weights = market.even_panels(0, math.pi / 2, 0.05, order)
        shares, weights = np.sin(angles) ** 2, weights * np.sin(2 * angles)

        def integral(low, high, factor):
            s = low + (high - low) * shares
            u = s[:, None] + reach * shares
            heat = u * np.exp(-u * u / (2 * t)) * np.sqrt(np.cosh(u) - np.cosh(s)[:, None])
            kernel = heat @ weights * reach * 2 * math.exp(-t / 8) / (t * math.sqrt(math.pi * t))
            ratio = np.sqrt(abs(np.sinh(s) ** 2 - far**2) / (np.sinh(s) ** 2 - near**2))
            return (high - low) * (factor(ratio) * kernel / np.sinh(s)) @ weights

        low, high = math.asinh(near), math.asinh(far)
        inner = integral(low, min(high, low + reach), lambda r: np.sin(np.arctan2(1, r) / power))
        outer = integral(high, high + reach, lambda r: ((1 - r) / (1 + r)) ** (0.5 / power))
        total = inner + math.sin(math.pi / (2 * power)) * outer
        return 2 / math.pi * math.sqrt(model.s0 * payoff.strike) * total

    intrinsic = max(0.0, market.sign(payoff) * (model.s0 - payoff.strike))
    values = (market.discount(model, maturity) * (intrinsic + time_value(n)) for n in (8, 6))
    return market.compared(*values, payoff.strike)


def exchange(first, second, corr, ratio, maturity):
    """The right to give `ratio` of the second asset for the first. Each is GBM or Merton.

    Given both counts of jumps the prices are lognormal, and Margrabe's formula holds.
    """

    def given_counts(model):
        expected, square = model.get("intensity", 0.0) * maturity, model.get("log_jump_std", 0) ** 2
        growth, counts = model.get("log_jump_mean", 0.0) + square / 2, np.arange(60)
        means = np.exp(counts * growth - expected * math.expm1(growth))
        variances = market.variance(model, maturity) + counts * square
        return (
            stats.poisson.pmf(counts, expected),
            market.forward(model, maturity) * means,
            variances,
        )

    (p, received, u), (q, given, v) = given_counts(first), given_counts(second)
    variances = u[:, None] + v - 2 * corr * first.sigma * second.sigma * maturity
    paid = market.black(received[:, None], variances, ratio * given, 1)
    return market.formula(market.discount(first, maturity) * (p @ paid @ q), first.s0)
