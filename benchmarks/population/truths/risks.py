"""Theta, and the derivative in any argument of a model, by differences of a smooth truth."""

import math

import numpy as np

from population.spec import EvenDates
from population.truths import market, truth
from population.truths.differences import BUMP, STENCILS, _volatility


def sensitivity(model, payoff, maturity, field):
    """An array if the argument has an entry for each asset."""
    value = getattr(model, field)
    if not np.ndim(value):
        step = _step(model, payoff, maturity, field, value)
        return _slope(lambda x: truth(model.but(**{field: value + x}), payoff, maturity), step)
    slopes = []
    for asset, unit in enumerate(np.eye(len(value))):
        alone = model.but(s0=model.s0[asset], sigma=min(model.sigma) * (1 - abs(model.corr)))
        step = _step(alone, payoff, maturity, field, value[asset])

        def moved(x, unit=unit):
            return truth(model.but(**{field: (value + x * unit).tolist()}), payoff, maturity)

        slopes.append(_slope(moved, step))
    return market.Truth(*np.transpose(slopes))


def theta(model, payoff, maturity):
    """Of a payoff that names no date, under constant parameters."""
    assert not any(isinstance(each, EvenDates) for each in payoff.fields.values())
    return _slope(lambda x: truth(model, payoff, maturity - x), BUMP * maturity / 4)


def _step(model, payoff, maturity, field, value):
    if field in ("corr", "rho"):
        return BUMP * (1 - abs(value))
    if field not in ("s0", "rate", "dividend", "log_jump_mean"):
        return BUMP * value / 2
    if np.ndim(model.s0):
        model = model.but(s0=model.s0[0], sigma=min(model.sigma))
    spread = min(_volatility(model, maturity) * math.sqrt(maturity), 0.5)
    if field == "s0":
        return min(BUMP * spread * value, abs(payoff.get("barrier", math.inf) - value) / 3)
    return BUMP * spread / (1 + model.intensity * maturity if "jump" in field else maturity)


def _slope(moved, step):
    """Of fourth order, at two spacings."""
    values, precisions = np.transpose([moved(k * step) for k in (-2, -1, -0.5, 0, 0.5, 1, 2)])
    coarse, fine = (
        STENCILS[1] @ values[[0, 1, 3, 5, 6]] / step,
        STENCILS[1] @ values[1:6] * 2 / step,
    )
    return market.Truth(fine, abs(fine - coarse) + 0.2 * precisions.max() / step)
