"""The parameters that several models share."""

from __future__ import annotations

import math

from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant
from wmlmc.pricing.market.dividends import CashDividends
from wmlmc.pricing.market.parameters import Parameter, Point, cash_scale, rate_scale, relative
from wmlmc.pricing.market.rates import DISCOUNT_RATE, HullWhite

SPOT = Parameter(above=0, scale=cash_scale)
VOLATILITY = Parameter(at_least=0, unit=units.VOLATILITY)
REVERSION = Parameter(at_least=0, scale=relative(0.1))
VOL_OF_VOL = Parameter(at_least=0, scale=relative(0.05), adjoint=lambda at: at.value >= 1e-3)
"""Steps divide by it, so their derivatives lose digits when it is small."""
CORRELATIONS = Parameter(shape="correlations")
MARKET = {
    "rate": DISCOUNT_RATE._replace(kinds=(PiecewiseConstant, Curve, HullWhite)),
    "dividend": Parameter(
        kinds=(PiecewiseConstant, Curve, CashDividends), unit=units.YIELD, scale=rate_scale
    ),
}
"""These are for an asset that grows at the rate less its dividend. Only there may it be random."""


def exponent_scale(at: Point) -> float:
    """Return the scale of a power of the price, which moves it by the price's logarithm."""
    return 0.5 / max(1.0, abs(math.log(at.spot)))
