"""From what was observed of a batch of paths to their discounted payments, `(strikes, n)`."""

from __future__ import annotations

import math

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Contract
from wmlmc.reference.observers import Average, Barrier, Extremum, Observer
from wmlmc.reference.steppers import TINY


def settle(observer: Observer, state: FloatArray) -> FloatArray:
    contract, discount = observer.contract, observer.discounts[-1]
    underlying = _underlying(observer, state)
    paid = _payments(contract, underlying, discount, underlying, contract.terms[:, 0])
    if isinstance(observer, Average) and (control := observer.program.control):
        geometric = control.scale * np.exp(observer.log_total / observer.span)
        average = underlying if control.pays_average else geometric
        paid -= _payments(contract, average, discount, geometric, control.triggers)
        paid += discount * control.means[observer.scenario, :, None]
    if not isinstance(observer, Barrier):
        return paid
    if contract.knock_in:
        return (1 - observer.alive) * paid + float(contract.rebate * discount) * observer.alive
    return observer.alive * paid + contract.rebate * observer.discounted_hit


def settle_expected(observer: Observer, centre: FloatArray, variance: FloatArray) -> FloatArray:
    """The expected payment on the final price, when the first row is normal."""
    from scipy.special import ndtr

    sign = observer.contract.direction
    strike, slope, cash = observer.contract.terms.T[..., None]
    deviation = np.sqrt(variance) + TINY
    if observer.program.dynamics.logarithmic:
        depth = sign * (centre - np.log(np.maximum(strike, TINY))) / deviation
        chance = ndtr(depth)
        partial_mean = np.exp(centre + 0.5 * variance) * ndtr(depth + sign * deviation)
    else:
        depth = sign * (centre - strike) / deviation
        chance, density = ndtr(depth), np.exp(-0.5 * depth**2) / math.sqrt(2 * math.pi)
        partial_mean = centre * chance + sign * deviation * density
    paid: FloatArray = observer.discounts[-1] * (slope * partial_mean + cash * chance)
    return paid


def _underlying(observer: Observer, state: FloatArray) -> FloatArray:
    """The one number of each path that is compared with the strike."""
    program, contract = observer.program, observer.contract
    if isinstance(observer, Average):
        if contract.settlement == "bond":
            return np.exp(-observer.total)
        average = observer.total / observer.span
        return np.exp(average) if contract.geometric else average
    prices = observer.price(state[: program.dynamics.assets])
    underlying: FloatArray = prices[0]
    if isinstance(observer, Extremum):
        extremum = observer.price(contract.side * observer.least)
        underlying = underlying - extremum if contract.settlement == "floating" else extremum
    elif contract.settlement == "basket":
        underlying = np.einsum("a,an->n", contract.weights, prices)
    elif contract.settlement == "ranked":
        underlying = prices.min(axis=0) if contract.side > 0 else prices.max(axis=0)
    return underlying


def _payments(
    contract: Contract,
    underlying: FloatArray,
    discount: float,
    watched: FloatArray,
    triggers: FloatArray,
) -> FloatArray:
    """The terms, paid on `underlying` where `watched` is past each strike's trigger."""
    _, slope, cash = contract.terms.T[..., None]
    paid: FloatArray = (discount * slope) * underlying
    paid += discount * cash
    # A product, not a choice, so that a broken path's NaN comes through.
    paid *= watched > triggers[:, None] if contract.direction > 0 else watched < triggers[:, None]
    return paid
