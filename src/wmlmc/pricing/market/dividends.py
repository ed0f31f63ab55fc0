"""Dividends that are paid in cash."""

from __future__ import annotations

import math
import numbers
from bisect import bisect_left
from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import TypeAlias

from wmlmc import _checks
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import (
    Curve,
    PiecewiseConstant,
    TermStructure,
    added,
    curve,
    dated,
)


@dataclass(frozen=True, repr=False)
class CashDividends:
    """The spot drops by `amounts[i]` at the ex-date `times[i]`, to no less than 0.

    A fixing on that date sees the drop, and so does an option that expires then. Amounts on one
    date add up. Add a number, a `PiecewiseConstant` or a `Curve` for a yield or a borrow fee beside
    the cash, which `continuous_yield` then holds. Two `CashDividends` add as well.
    """

    times: Sequence[float]
    amounts: Sequence[float]
    continuous_yield: TermStructure | None = None

    __array_ufunc__ = None  # A NumPy number on the left then leaves the sum to this class.

    def __post_init__(self) -> None:
        if self.continuous_yield is not None:
            paid = curve("the dividend yield", self.continuous_yield, Curve)
            units.judge("the dividend yield", paid, units.YIELD)
            _checks.settle(self, continuous_yield=paid)
        if all(isinstance(each, Sized) and not len(each) for each in (self.times, self.amounts)):
            _checks.settle(self, times=(), amounts=())
            return
        times, amounts = dated("amounts", self.times, self.amounts, repeats=True, at_least=0)
        if not times[0]:
            raise ValueError("times[0] must be > 0, got 0.0: s0 is the price after today's drop")
        by_date = groupby(zip(times, amounts, strict=True), itemgetter(0))
        totals = {time: math.fsum(amount for _, amount in paid) for time, paid in by_date}
        _checks.settle(self, times=tuple(totals), amounts=tuple(totals.values()))

    def __add__(self, other: Dividend) -> CashDividends:
        if isinstance(other, CashDividends):
            times, amounts = [*self.times, *other.times], [*self.amounts, *other.amounts]
            order = sorted(range(len(times)), key=times.__getitem__)
            with units.already_judged():
                cash = replace(self, times=sorted(times), amounts=[amounts[k] for k in order])
                return cash if other.continuous_yield is None else cash + other.continuous_yield
        if not isinstance(other, numbers.Real | PiecewiseConstant | Curve):
            return NotImplemented
        paid = curve("the dividend yield", other, Curve)
        return replace(self, continuous_yield=added(paid, yield_of(self)))

    __radd__ = __add__

    def __repr__(self) -> str:
        cash = f"{type(self).__qualname__}(times={self.times!r}, amounts={self.amounts!r})"
        return cash if self.continuous_yield is None else f"{cash} + {self.continuous_yield!r}"

    def paid_before(self, time: float) -> float:
        return sum(self.amounts[: bisect_left(self.times, time)])


Dividend: TypeAlias = TermStructure | CashDividends


def yield_of(dividend: Dividend) -> TermStructure:
    """Return the part that is paid continuously."""
    return (dividend.continuous_yield or 0.0) if isinstance(dividend, CashDividends) else dividend
