"""Heston's model, by inverting the transform of the log price or of its average."""

import numpy as np

from population.truths import market, markets

NEGLIGIBLE = -30.0
"""The log of the size at which the transform is cut off."""
TURN = 5.0
"""The most that the log of the integrand changes over one panel."""


def heston(model, payoff, maturity):
    """A payoff on the final price, or a geometric Asian on fixings."""
    dates = np.array(payoff.get("fixings", [maturity]))
    strikes = np.asarray(payoff.strike)
    log_strikes = np.log(strikes / model.s0)[..., None]

    def exponent(z):
        return log_moment(model, dates, z) - z * log_strikes

    edges = _edges(exponent)
    values = []
    for order in (12, 9):
        nodes, weights = market.panels(edges, order)
        z = 0.5 + 1j * nodes  # every moment between 0 and 1 is finite
        terms = np.exp(exponent(z))
        above = (terms / z).real @ weights / np.pi
        asset_below = strikes * ((terms / (1 - z)).real @ weights) / np.pi
        if payoff.kind == "call":
            mean = model.s0 * np.exp(log_moment(model, dates, 1.0).real)
            paid = market.settle(payoff, above, mean - asset_below)
        else:
            paid = market.settle(payoff, 1 - above, asset_below)
        values.append(market.discount(model, maturity) * paid)
    return market.compared(
        *values, payoff.get("cash", 1.0) if payoff.name == "Digital" else strikes
    )


def log_moment(model, dates, z):
    """log E[(G / S0)^z] for the geometric mean G over `dates`, by Riccati steps back in time."""
    z = np.asarray(z, complex)
    level, slope = z * market.carry(model, dates).mean(), 0.0
    if model.name == "Bates":  # this and the next are for one date
        mean, variance = model.log_jump_mean, model.log_jump_std**2
        growth = np.expm1(z * (mean + z * variance / 2)) - z * np.expm1(mean + variance / 2)
        level = level + model.intensity * dates.item() * growth
    if getattr(model.get("rate"), "name", "") == "HullWhite":  # with no correlation
        level = level + z * (z - 1) / 2 * markets.rate_variances(model.rate, dates.item())[0]
    square = model.xi**2
    for later, span in enumerate(np.diff(dates, prepend=0.0)[::-1], start=1):
        if span == 0:
            continue
        power = z * later / len(dates)
        pull = model.kappa - model.rho * model.xi * power
        root = np.sqrt(pull**2 - square * power * (power - 1))
        limit, decay = (pull - root) / square, np.exp(-root * span)
        bend = 1 - square * (slope - limit) * (1 - decay) / (2 * root)
        level = level + model.kappa * model.theta * (limit * span - 2 * np.log(bend) / square)
        slope = limit + (slope - limit) * decay / bend
    return level + slope * model.v0


def second_moment_lifetime(model):
    """The maturity from which the price has infinite variance (Andersen and Piterbarg)."""
    push = 2 * model.rho * model.xi - model.kappa
    discriminant = push**2 - 2 * model.xi**2
    root = np.sqrt(abs(discriminant))
    if discriminant < 0:
        return 2 * np.arctan2(root, push) / root
    return np.log((push + root) / (push - root)) / root if push > 0 else np.inf


def _edges(exponent):
    """Octaves up to where the transform has died, each cut to follow its oscillation."""
    octaves = np.append(0.0, 0.25 * 2.0 ** np.arange(26))
    logs = np.atleast_2d(exponent(0.5 + 1j * octaves))
    count = np.flatnonzero(logs.real.max(axis=0) > NEGLIGIBLE)[-1] + 1
    cuts = 1 + (np.abs(np.diff(logs)).max(axis=0) / TURN).astype(int)
    pieces = [np.linspace(*octaves[k : k + 2], cuts[k] + 1)[1:] for k in range(count)]
    return np.concatenate([[0.0], *pieces])
