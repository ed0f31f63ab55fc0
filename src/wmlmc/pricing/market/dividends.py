"""Dividends that are paid in cash."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import TypeAlias

from wmlmc import _checks
from wmlmc.pricing.market.curves import TermStructure, dated


@dataclass(frozen=True)
class CashDividends:
    """The spot drops by `amounts[i]` at the ex-date `times[i]`, to no less than 0.

    A fixing on that date sees the drop, and so does an option that expires then.
    """

    times: Sequence[float]
    amounts: Sequence[float]

    def __post_init__(self) -> None:
        if all(isinstance(each, Sized) and not len(each) for each in (self.times, self.amounts)):
            _checks.settle(self, times=(), amounts=())
            return
        times, amounts = dated("amounts", self.times, self.amounts, at_least=0)
        if not times[0]:
            raise ValueError("times[0] must be > 0, got 0.0: s0 is the price after today's drop")
        _checks.settle(self, times=times, amounts=amounts)

    def paid_before(self, time: float) -> float:
        return sum(self.amounts[: bisect_left(self.times, time)])


Dividend: TypeAlias = TermStructure | CashDividends


def yield_of(dividend: Dividend) -> TermStructure:
    """The part that is paid continuously."""
    return 0.0 if isinstance(dividend, CashDividends) else dividend
