"""A short rate that is random."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

from wmlmc import _checks
from wmlmc._checks import real
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Curve, TermStructure, curve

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

    def __post_init__(self) -> None:
        _checks.settle(
            self,
            curve=curve("curve", self.curve, Curve),
            a=real("a", self.a, at_least=0),
            sigma=real("sigma", self.sigma, at_least=0),
            rho=real("rho", self.rho, at_least=-1, at_most=1),
        )
        units.judge("curve", self.curve, units.RATE)
        units.judge("sigma", self.sigma, RATE_VOLATILITY)

    def __add__(self, shift: float) -> HullWhite:
        """With the curve shifted in parallel."""
        with units.already_judged():
            return replace(self, curve=self.curve + shift)


Rate: TypeAlias = TermStructure | HullWhite


def curve_of(rate: Rate) -> TermStructure:
    """Today's forward rates."""
    return rate.curve if isinstance(rate, HullWhite) else rate
