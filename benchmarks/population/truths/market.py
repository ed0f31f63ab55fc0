"""What every method shares: curves, forwards, and payoffs on one price."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from population.spec import Spec

ROUNDING = 1e-11
"""The relative precision claimed for a formula, after cancellation between its terms."""


class Truth(NamedTuple):
    """Numbers, or arrays with an entry for each strike."""

    value: Any
    precision: Any


def formula(value, size):
    """The truth of a formula whose terms are of about this size."""
    return Truth(value, ROUNDING * (np.abs(value) + size))


def compared(fine, coarse, size):
    """The truth of a rule that converges so fast that the coarse error bounds the fine one."""
    return Truth(fine, np.abs(fine - coarse) + formula(fine, size).precision)


def breaks(curve):
    return list(curve.times) if isinstance(curve, Spec) else []


def at(curve, time):
    if isinstance(curve, Spec):
        return np.array(curve.values)[np.searchsorted(curve.times, time)]
    return curve + 0 * time


def integral(curve, time, power=1):
    """Of a number or a piecewise constant curve, raised to `power`, from 0 to each time."""
    if not isinstance(curve, Spec):
        return curve**power * time
    if curve.name == "HullWhite":
        return integral(curve.curve, time)
    edges = np.array([0, *curve.times, np.inf])
    spans = np.diff(np.minimum(edges, np.asarray(time)[..., None]))
    return spans @ np.array(curve.values) ** power


def discount(model, time):
    return np.exp(-integral(model.get("rate", 0.0), time))


def carry(model, time):
    return integral(model.get("rate", 0.0), time) - integral(model.get("dividend", 0.0), time)


def forward(model, time):
    return model.s0 * np.exp(carry(model, time))


def variance(model, time):
    return integral(model.sigma, time, power=2)


def sign(payoff):
    return 1 if payoff.kind == "call" else -1


def settle(payoff, chance, asset):
    """The mean payment, from the chance of ending in the money and the mean of S over that."""
    if payoff.name == "Digital":
        return payoff.get("cash", 1.0) * chance
    if payoff.name == "AssetOrNothing":
        return asset
    return sign(payoff) * (asset - np.asarray(payoff.strike) * chance)


def lognormal_tail(mean, log_variance, strike, side):
    """The chance that a lognormal is above (+1) or below (-1) `strike`, and its mean over that."""
    deviation = np.sqrt(log_variance)
    distance = np.log(mean / strike) / deviation - deviation / 2
    return ndtr(side * distance), mean * ndtr(side * (distance + deviation))


def black(mean, log_variance, strike, side):
    chance, asset = lognormal_tail(mean, log_variance, strike, side)
    return side * (asset - strike * chance)


def panels(edges, order=8):
    """Nodes and weights of the Gauss-Legendre rule on each interval between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def even_panels(low, high, width, order=8):
    return panels(np.linspace(low, high, 2 + int(abs(high - low) / width)), order)
