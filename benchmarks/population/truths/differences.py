"""Greeks of a smooth truth, by central differences."""

import math

import numpy as np

from population.truths import market

STENCILS = {1: np.array([1, -8, 0, 8, -1]) / 12, 2: np.array([-1, 16, -30, 16, -1]) / 12}
BUMP = 0.02
"""As a share of the distance over which the price bends."""


def greek_of(method, model, payoff, maturity, greek):
    """Fourth-order differences at two spacings. The model's parameters must be constant."""
    vol = _volatility(model, maturity)
    spread = min(vol * math.sqrt(maturity), 0.5)
    if greek == "rho":
        field, base, step = "rate", model.rate, BUMP * spread / maturity
    elif greek == "vega":
        field = "v0" if model.name == "Heston" else "sigma"
        base = math.sqrt(model.v0) if field == "v0" else model.sigma
        step = BUMP * base / 2
    else:
        room = abs(payoff.get("barrier", math.inf) - model.s0)
        field, base, step = "s0", model.s0, min(BUMP * spread * model.s0, room / 3)

    def bumped(steps):
        moved = base + steps * step
        return method(model.but(**{field: moved**2 if field == "v0" else moved}), payoff, maturity)

    order = 2 if greek == "gamma" else 1
    values, precisions = np.transpose([bumped(k) for k in (-2, -1, -0.5, 0, 0.5, 1, 2)])
    coarse = STENCILS[order] @ values[[0, 1, 3, 5, 6]] / step**order
    fine = STENCILS[order] @ values[1:6] / (step / 2) ** order
    # Most of a price's error moves smoothly with the bump; a tenth is taken as noise.
    noise = 0.1 * precisions.max() / (step / 2) ** order
    return market.Truth(fine, abs(fine - coarse) + noise)


def _volatility(model, maturity):
    if model.name == "Heston":
        # A variance that is often near zero leaves a sharp peak in the density.
        least = min(model.v0, model.theta)
        return math.sqrt(least / (1 + model.xi * math.sqrt(maturity / least)))
    return model.sigma * model.s0 ** (model.get("beta", 1) - 1)
