"""A short rate that is random."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant, TermStructure
from wmlmc.pricing.market.parameters import (
    CORRELATION,
    Parameter,
    check_parameters,
    rate_scale,
    relative,
)

DISCOUNT_RATE = Parameter(kinds=(PiecewiseConstant, Curve), unit=units.RATE, scale=rate_scale)
RATE_VOLATILITY = units.Unit(0.25, "was percent meant? It is absolute, so 1% a year is 0.01.")


@dataclass(frozen=True)
class HullWhite:
    """The short rate dr = (theta(t) - a r) dt + sigma dB, where theta reprices `curve`.

    B has correlation `rho` with the asset's noise, and none with that of its variance.
    """

    curve: TermStructure
    a: float
    sigma: float
    rho: float = 0.0

    parameters: ClassVar = {
        "curve": DISCOUNT_RATE,
        "a": Parameter(at_least=0, scale=relative(0.05)),
        "sigma": Parameter(at_least=0, unit=RATE_VOLATILITY, scale=relative(1e-3), adds_noise=True),
        "rho": CORRELATION,
    }

    def __post_init__(self) -> None:
        check_parameters(self, self.parameters)

    def __add__(self, shift: float) -> HullWhite:
        """With the curve shifted in parallel."""
        with units.already_judged():
            return replace(self, curve=self.curve + shift)


Rate: TypeAlias = TermStructure | HullWhite


def curve_of(rate: Rate) -> TermStructure:
    """Today's forward rates."""
    return rate.curve if isinstance(rate, HullWhite) else rate
