"""A note that repays early once its underlying is high enough."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._labels import ascending, from_mapping, in_order_of, labelled, labels_of
from wmlmc.expressions.expression import Expression, operation, where
from wmlmc.pricing.grid import PAST_MATURITY
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path, excess
from wmlmc.pricing.payment import Payment
from wmlmc.pricing.payoff import Payoff
from wmlmc.pricing.payoffs.option import checked_dates, repr_without_defaults

HIGHEST_LEVEL = 10.0
"""A level above ten times the initial fixing is a price or a percentage, given by mistake."""


@dataclass(frozen=True, repr=False)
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
        The level below which the put comes alive. None protects the capital. It may list a level
        for each of `monitoring`, or else for the period that ends on each of `dates`.
    monitoring
        When `knock_in` is watched: "maturity", which is the last date, "continuous", or on dates.
        By default one level is watched at maturity, and several on `dates`.
    strike
        Of the put, which takes `1 - performance / strike` of the notional.
    payments
        When each date's cash is paid. By default on the date itself.
    initial
        The initial fixing of each asset. By default today's prices, which Greeks hold fixed.
    unpaid, knocked_in
        Of a live note: the coupons missed so far, as a share of `notional`, and whether the put is
        already alive. They stand for the dates that are left out, and for past `monitoring`.
    past
        The prices on each of `dates` that is before time 0, each given as `initial` is. What such
        a date has earned is paid if its payment is still to come.
    """

    dates: Sequence[float]
    call_level: Any = 1.0
    coupon: Any = 0.0
    _: KW_ONLY
    coupon_level: Any = None
    memory: bool = False
    knock_in: Any = None
    monitoring: str | Sequence[float] = "auto"
    strike: float = 1.0
    notional: float = 100.0
    payments: Sequence[float] | None = None
    initial: Any = None
    unpaid: float = 0.0
    knocked_in: bool = False
    past: Any = ()

    continuous = False

    def __post_init__(self) -> None:
        dates = _checks.increasing("dates", _checks.times("dates", self.dates))
        schedule = Axis("dates", dates, self.dates)
        memory, coupon_level = _checks.flag("memory", self.memory), self.coupon_level
        unpaid = _checks.real("unpaid", self.unpaid, at_least=0)
        if unpaid and not memory:
            raise ValueError(f"unpaid must be 0 unless memory is True, got {self.unpaid!r}")
        if coupon_level is not None:
            coupon_level = _by_date("coupon_level", coupon_level, schedule, _level)
        monitoring = self._checked_monitoring(dates)
        _checks.settle(
            self,
            dates=dates,
            call_level=_by_date("call_level", self.call_level, schedule, _level),
            coupon=_by_date("coupon", self.coupon, schedule, _coupon),
            coupon_level=coupon_level,
            memory=memory,
            knock_in=self._checked_knock_in(schedule, monitoring),
            monitoring=monitoring,
            strike=_level("strike", _checks.real("strike", self.strike, above=0)),
            notional=_checks.real("notional", self.notional),
            payments=self._checked_payments(schedule),
            initial=None if self.initial is None else _prices("initial", self.initial),
            unpaid=unpaid,
            knocked_in=_checks.flag("knocked_in", self.knocked_in),
            past=self._checked_past(bisect_left(dates, 0)),
        )

    def __repr__(self) -> str:
        return repr_without_defaults(self, "past")

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        initial = self._initial(path)
        known = dict(zip(self.dates, self._past_performances(path, initial), strict=False))
        terms = self.call_level, self.coupon, self.coupon_level or self.call_level
        alive: Any = True
        owed: Any = self.unpaid
        flows = []
        for date, paid, call, coupon, hurdle in zip(
            self.dates, self.payments or self.dates, *terms, strict=True
        ):
            ratios = (path.price(date, asset) / start for asset, start in enumerate(initial))
            worst: Any = known[date] if date < 0 else reduce(partial(operation, "minimum"), ratios)
            called, earned = (level is not None and worst >= level for level in (call, hurdle))
            owed = owed + coupon if self.memory else coupon
            repaid = (
                self._redemption(path, worst, initial, known) if date == self.dates[-1] else 0.0
            )
            cash = where(earned, owed, 0.0) + where(called, 1.0, repaid)
            if paid >= 0:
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
        initial = in_order_of(model.s0, "initial", self.initial) or self.initial
        past = tuple(in_order_of(model.s0, "past", each) or each for each in self.past)
        return replace(self, initial=initial, past=past) if initial else self

    def _redemption(
        self, path: Path, worst: Expression, initial: Sequence[float], known: dict[float, float]
    ) -> Any:
        """Return the share of the notional that the note repays if it is never called."""
        loss = excess(worst, self.strike, -1.0) / self.strike
        if self.knocked_in:
            return 1 - loss
        if self.knock_in is None:
            return 1.0
        if self.monitoring == "maturity":
            return where(worst < self.knock_in, 1 - loss, 1.0)
        safe: Any = 1
        spots = path.model.initial_prices[: len(initial)]
        for share, dates in self._knock_in_dates().items():
            levels = [share * start for start in initial]
            remaining = dates and tuple(date for date in dates if date >= 0)
            today = self.dates[-1] >= 0 if dates is None else 0 in dates
            if (today and np.less_equal(spots, levels).any()) or any(
                seen <= share for date, seen in known.items() if dates is None or date in dates
            ):
                return 1 - loss  # It is knocked in already, and no bump of a spot undoes that.
            if remaining or today:
                watched = path.until(self.dates[-1])
                for asset, level in enumerate(levels):
                    safe = safe * watched.survival(level, "down", remaining, asset)
        return 1 - loss * (1 - safe)

    def _knock_in_dates(self) -> dict[float, list[float] | None]:
        """Return the dates on which each level is watched. None means continuously."""
        if isinstance(self.monitoring, str):
            return {self.knock_in: None}
        listed = isinstance(self.knock_in, tuple)
        levels = self.knock_in if listed else [self.knock_in] * len(self.monitoring)
        by_level: dict[float, Any] = {}
        for date, level in zip(self.monitoring, levels, strict=True):
            if level is not None:
                by_level.setdefault(level, []).append(date)
        return by_level

    def _past_performances(self, path: Path, initial: Sequence[float]) -> list[float]:
        if wrong := [each for each in self.past if len(each) != len(initial)]:
            raise self.refusal(
                path, f"each of past must number {len(initial)}, as initial does, got {wrong[0]!r}"
            )
        return [float(np.divide(each, initial).min()) for each in self.past]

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

    def _checked_past(self, passed: int) -> tuple[tuple[float, ...], ...]:
        given: Any = () if self.past is None else self.past
        if hasattr(given, "iloc"):  # The rows of a table have its columns' labels.
            given = [
                given.iloc[k]
                for k in ascending("past", labelled(range(len(given)), labels_of(given)))
            ]
        if isinstance(given, Mapping) or not isinstance(given, Iterable):
            given = [given]
        past = tuple(_prices(f"past[{k}]", each) for k, each in enumerate(given))
        if len(past) != passed:
            raise ValueError(
                f"past must hold the prices on the {passed} of dates that are before time 0, "
                f"got {len(past)}"
            )
        if past and self.initial is None:
            raise ValueError("initial must be given if some of dates have passed, got None")
        return past

    def _checked_knock_in(self, schedule: Axis, monitoring: str | tuple[float, ...]) -> Any:
        """Return one level, or one for each of `monitoring`."""
        if not np.ndim(self.knock_in):
            return _level("knock_in", self.knock_in)
        if isinstance(monitoring, str):
            raise ValueError(
                f"monitoring must be dates, or left out, if knock_in lists several levels, "
                f"got {monitoring!r}"
            )
        if len(self.knock_in) == len(monitoring) and monitoring != schedule.points:
            given = _checks.times("monitoring", self.monitoring)
            watched = Axis("monitoring", given, self.monitoring)
            levels = _by_date("knock_in", self.knock_in, watched, _level)
            return tuple(levels[k] for k in np.argsort(given, kind="stable"))
        if len(self.knock_in) != len(schedule.points):
            raise ValueError(
                f"knock_in must number {len(schedule.points)}, one a date, or {len(monitoring)}, "
                f"one for each of monitoring, got {len(self.knock_in)}"
            )
        levels, ends = _by_date("knock_in", self.knock_in, schedule, _level), schedule.points[:-1]
        return tuple(levels[bisect_left(ends, t - PAST_MATURITY * abs(t))] for t in monitoring)

    def _checked_monitoring(self, schedule: tuple[float, ...]) -> str | tuple[float, ...]:
        dates, last = None, schedule[-1]
        if isinstance(self.monitoring, str) and self.monitoring == "auto":
            return schedule if np.ndim(self.knock_in) else "maturity"
        if not isinstance(self.monitoring, str):
            dates = checked_dates("monitoring", self.monitoring)
        if dates is None:
            return _checks.choice("monitoring", self.monitoring, ("maturity", "continuous"))
        if dates[-1] > last + PAST_MATURITY * abs(last):
            raise ValueError(f"monitoring must end by the last date, {last:g}, got {dates[-1]!r}")
        return dates

    def _checked_payments(self, schedule: Axis) -> tuple[float, ...] | None:
        given = schedule.points if self.payments is None else self.payments
        times = _checks.times("payments", along("payments", given, schedule))
        payments = _by_date("payments", times, schedule, _checks.real)
        for k, (paid, date) in enumerate(zip(payments, schedule.points, strict=True)):
            _checks.real(f"payments[{k}]", paid, at_least=date)
        if max(payments) < 0:
            raise ValueError(f"payments must hold a time from 0 on, got {payments!r:.200}")
        return None if self.payments is None else payments


def _prices(name: str, value: Any) -> tuple[float, ...]:
    """Return a price for each asset, with any labels that they have."""
    given = from_mapping(value)
    given = given if np.ndim(given) else [given]
    return labelled(_checks.reals(name, given, above=0), labels_of(given))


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
