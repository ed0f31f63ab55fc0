"""A note that repays early once its underlying is high enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._labels import in_order_of, labelled, labels_of
from wmlmc.expressions.expression import Expression, operation, where
from wmlmc.pricing.grid import PAST_MATURITY
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path, excess
from wmlmc.pricing.payment import Payment
from wmlmc.pricing.payoff import Payoff
from wmlmc.pricing.payoffs.option import checked_dates

HIGHEST_LEVEL = 10.0
"""A level above ten times the initial fixing is a price or a percentage, given by mistake."""


@dataclass(frozen=True)
class Autocallable(Payoff):
    """A note on one asset, or on the worst of several.

    The performance is the lowest ratio of a price to its initial fixing, and levels are compared
    with it. On each of `dates` the note pays its coupon if the performance is at or above
    `coupon_level`. If it is at or above `call_level`, the note also repays `notional` and ends.
    A note that is never called repays on the last date, less a put if it has been knocked in.

    Parameters
    ----------
    call_level, coupon, coupon_level
        One number, or one for each date. A level of None is never reached, as in a non-call
        period. A coupon is a share of `notional`. By default it is paid only on a call.
    memory
        Whether a coupon brings with it all those that were missed.
    knock_in
        The level below which the put comes alive. None protects the capital.
    monitoring
        When `knock_in` is watched: "maturity", which is the last date, "continuous", or on dates.
    strike
        Of the put, which takes `1 - performance / strike` of the notional.
    payments
        When each date's cash is paid. By default on the date itself.
    initial
        The initial fixing of each asset. By default today's prices, which Greeks hold fixed.
    unpaid, knocked_in
        Of a live note: the coupons missed so far, as a share of `notional`, and whether the put is
        already alive. `dates` are then those that remain.
    """

    dates: Sequence[float]
    call_level: Any = 1.0
    coupon: Any = 0.0
    _: KW_ONLY
    coupon_level: Any = None
    memory: bool = False
    knock_in: float | None = None
    monitoring: str | Sequence[float] = "maturity"
    strike: float = 1.0
    notional: float = 100.0
    payments: Sequence[float] | None = None
    initial: Any = None
    unpaid: float = 0.0
    knocked_in: bool = False

    continuous = False

    def __post_init__(self) -> None:
        dates = _checks.increasing("dates", _checks.times("dates", self.dates, at_least=0))
        schedule = Axis("dates", dates, self.dates)
        memory, coupon_level = _checks.flag("memory", self.memory), self.coupon_level
        unpaid = _checks.real("unpaid", self.unpaid, at_least=0)
        if unpaid and not memory:
            raise ValueError(f"unpaid must be 0 unless memory is True, got {self.unpaid!r}")
        if coupon_level is not None:
            coupon_level = _by_date("coupon_level", coupon_level, schedule, _level)
        _checks.settle(
            self,
            dates=dates,
            call_level=_by_date("call_level", self.call_level, schedule, _level),
            coupon=_by_date("coupon", self.coupon, schedule, _coupon),
            coupon_level=coupon_level,
            memory=memory,
            knock_in=_level("knock_in", self.knock_in),
            monitoring=self._checked_monitoring(dates[-1]),
            strike=_level("strike", _checks.real("strike", self.strike, above=0)),
            notional=_checks.real("notional", self.notional),
            payments=self._checked_payments(schedule),
            initial=self._checked_initial(),
            unpaid=unpaid,
            knocked_in=_checks.flag("knocked_in", self.knocked_in),
        )

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        initial = self._initial(path)
        terms = self.call_level, self.coupon, self.coupon_level or self.call_level
        alive: Any = True
        owed: Any = self.unpaid
        flows = []
        for date, paid, call, coupon, hurdle in zip(
            self.dates, self.payments or self.dates, *terms, strict=True
        ):
            ratios = (path.price(date, asset) / start for asset, start in enumerate(initial))
            worst = reduce(partial(operation, "minimum"), ratios)
            called, earned = (level is not None and worst >= level for level in (call, hurdle))
            owed = owed + coupon if self.memory else coupon
            repaid = self._redemption(path, worst, initial) if date == self.dates[-1] else 0.0
            cash = where(earned, owed, 0.0) + where(called, 1.0, repaid)
            flows.append(Payment(self.notional * where(alive, cash, 0.0), paid))
            alive = where(called, False, alive)
            if hurdle != call:  # otherwise no note that has earned a coupon is left
                owed = where(earned, 0.0, owed)
        return flows

    def rare_outcome(self, path: Path) -> float:
        loss = 0.5 * (self.knock_in is not None or self.knocked_in)
        waiting = abs(math.fsum(self.coupon)) + self.unpaid + 0.05 * self.dates[-1]
        return abs(self.notional) * max(loss, waiting)

    def matched_to(self, model: Model) -> Self:
        initial = in_order_of(model.s0, "initial", self.initial)
        return replace(self, initial=initial) if initial else self

    def _redemption(self, path: Path, worst: Expression, initial: Sequence[float]) -> Any:
        """Return the share of the notional that the note repays if it is never called."""
        loss = excess(worst, self.strike, -1.0) / self.strike
        if self.knocked_in:
            return 1 - loss
        if self.knock_in is None:
            return 1.0
        if self.monitoring == "maturity":
            return where(worst < self.knock_in, 1 - loss, 1.0)
        dates: Any = None if self.monitoring == "continuous" else self.monitoring
        watched = path.until(self.dates[-1])
        levels = [self.knock_in * start for start in initial]
        spots = path.model.initial_prices
        if (dates is None or not dates[0]) and np.less_equal(spots[: len(levels)], levels).any():
            return 1 - loss  # already, so that no bump of a spot undoes it
        safe = math.prod(
            watched.survival(level, "down", dates, k) for k, level in enumerate(levels)
        )
        return 1 - loss * (1 - safe)

    def _initial(self, path: Path) -> Sequence[float]:
        spots = path.model.initial_prices[: 1 if path.model.leading_asset else None]
        initial: Sequence[float] = self.initial or spots
        if len(initial) != len(spots) and not len(spots) < len(initial) == path.assets:
            raise self.refusal(
                path, f"initial must number {len(spots)}, one an asset, got {len(initial)}"
            )
        if min(initial) <= 0:
            raise self.refusal(path, f"the initial fixings must be positive, got {initial!r}")
        return initial

    def _checked_initial(self) -> tuple[float, ...] | None:
        if self.initial is None:
            return None
        given = self.initial if np.ndim(self.initial) else [self.initial]
        return labelled(_checks.reals("initial", given, above=0), labels_of(given))

    def _checked_monitoring(self, last: float) -> str | tuple[float, ...]:
        dates = None
        if not isinstance(self.monitoring, str):
            dates = checked_dates("monitoring", self.monitoring)
        if dates is None:
            return _checks.choice("monitoring", self.monitoring, ("maturity", "continuous"))
        if dates[-1] > last * (1 + PAST_MATURITY):
            raise ValueError(f"monitoring must end by the last date, {last:g}, got {dates[-1]!r}")
        return dates

    def _checked_payments(self, schedule: Axis) -> tuple[float, ...] | None:
        if self.payments is None:
            return None
        times = _checks.times("payments", along("payments", self.payments, schedule))
        payments = _by_date("payments", times, schedule, _checks.real)
        for k, (paid, date) in enumerate(zip(payments, schedule.points, strict=True)):
            _checks.real(f"payments[{k}]", paid, at_least=date)
        return payments


def _by_date(name: str, value: Any, schedule: Axis, check: Any) -> tuple[Any, ...]:
    dates, value = schedule.points, along(name, value, schedule)
    if not np.ndim(value):
        return (check(name, value),) * len(dates)
    if len(value) != len(dates):
        raise ValueError(f"{name} must number {len(dates)}, one a date, got {len(value)}")
    return tuple(check(f"{name}[{k}]", each) for k, each in enumerate(value))


def _level(name: str, value: Any) -> float | None:
    if value is None or (isinstance(value, float) and value == math.inf and name != "knock_in"):
        return None
    if (level := _checks.real(name, value, at_least=0)) > HIGHEST_LEVEL:
        raise ValueError(
            f"{name} must be a share of the initial fixing, such as 0.7 for 70%, got {value!r}"
        )
    return level


def _coupon(name: str, value: Any) -> float:
    if abs(coupon := _checks.real(name, value)) >= 1:
        raise ValueError(
            f"{name} must be a share of the notional, such as 0.02 for 2%, got {value!r}"
        )
    return coupon
