"""The forward prices that a spot, a rate and a dividend give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Curve, TermStructure, curve, integral_of
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.pricing.market.rates import HullWhite
from wmlmc.process.program import SAME_TIME


@dataclass(frozen=True)
class Market:
    """What a model needs besides its volatility."""

    s0: float
    rate: TermStructure
    dividend: Dividend

    @classmethod
    def checked(cls, s0: Any, rate: Any, dividend: Any) -> Market:
        s0, rate = _checks.real("s0", s0, above=0), checked_rate("rate", rate)
        dividend = curve("dividend", dividend, Curve, CashDividends)
        units.judge("dividend", dividend, units.YIELD)
        return cls(s0, rate, dividend)

    def with_forwards(self, times: FloatArray, forwards: FloatArray) -> Market:
        """Return the market whose dividend yield gives these forwards."""
        yields = (integral_of(self.rate, times) - np.log(forwards / self.s0)) / times
        with units.already_judged():  # a small basis over a few hours is a large yield
            return Market(
                self.s0, self.rate, Curve.from_zero_rates(times.tolist(), yields.tolist())
            )

    @lazy
    def cash(self) -> CashDividends:
        return self.dividend if isinstance(self.dividend, CashDividends) else CashDividends((), ())

    def grown(self, times: FloatArray) -> FloatArray:
        """Return the forward, were there no cash dividends."""
        carry = integral_of(self.rate, times) - integral_of(yield_of(self.dividend), times)
        return self.s0 * np.exp(carry)

    def kept(self, times: FloatArray) -> FloatArray:
        """Return the share of `grown` that cash dividends leave."""
        dates = np.array([0.0, *self.cash.times])
        shares = 1 - np.cumsum(np.array([0.0, *self.cash.amounts]) / self.grown(dates))
        return np.asarray(shares[np.searchsorted(dates, times * (1 + SAME_TIME), "right") - 1])

    def forwards(self, times: FloatArray) -> FloatArray:
        forwards = self.grown(times) * self.kept(times)
        if not (forwards > 0).all():
            spent = times[forwards <= 0].min()
            raise ValueError(
                f"dividend must leave a positive forward, but none is left at {spent:g}"
            )
        return forwards


def checked_rate(name: str, rate: Any) -> TermStructure:
    if isinstance(rate, HullWhite):
        raise TypeError(
            f"{name} must be a number, a PiecewiseConstant or a Curve, got a HullWhite: the fit "
            "does not hold under random rates, so the quotes would not come back"
        )
    checked: TermStructure = curve(name, rate, Curve)
    units.judge(name, checked, units.RATE)
    return checked
