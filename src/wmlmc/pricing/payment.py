"""A payment with its dates, and the present value of several."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from wmlmc.expressions.expression import Expression, as_multiple
from wmlmc.pricing.expectations import graph_of
from wmlmc.pricing.path import Path
from wmlmc.process.observations import Reading

Value: TypeAlias = Expression | float | list[Any]
"""An amount on every path, or a list of them with one for each strike."""


class FirstTouch(NamedTuple):
    """The random time at which a barrier is first touched. The fields are as in `Path.survival`."""

    level: float
    side: str
    dates: Sequence[float] | None = None
    asset: int = 0


class Payment(NamedTuple):
    """An undiscounted `amount` that is paid at the time `paid`, by default the maturity."""

    amount: Value
    paid: float | FirstTouch | None = None
    """A payment at a `FirstTouch` is never made if the barrier is not touched by the maturity."""
    discount: Expression | None = None
    """The discount factor, if it is not the model's own to that time."""

    @property
    def known(self) -> float:
        """The date on which the amount becomes known, which is the last one that it observes."""
        read = (x.observation for x in graph_of(self.amount).leaves() if isinstance(x, Reading))
        return max((date for each in read for date in each.dates), default=0.0)

    def scaled(self, factor: float) -> Payment:
        return self._replace(amount=_times(self.amount, factor))

    def present_value(self, path: Path) -> Value:
        discount = self.discount
        if discount is None:
            at_touch = isinstance(self.paid, FirstTouch)
            paid: Any = self.paid
            discount = path.discount_at_hit(*paid) if at_touch else path.discount(paid)
        value: Value = _times(self.amount, discount)
        return value


def is_value(value: Any) -> bool:
    if type(value) is Expression:
        return True
    entries = value if isinstance(value, list) else [value]
    return bool(entries) and all(isinstance(each, Expression | numbers.Real) for each in entries)


def _times(amount: Any, factor: Any) -> Any:
    if isinstance(amount, list):
        return [_times(each, factor) for each in amount]
    # A notional joins the factor, which is mostly the same on every path and so is computed once.
    number, rest = as_multiple(amount)
    return amount * factor if rest is None else rest * (number * factor)
