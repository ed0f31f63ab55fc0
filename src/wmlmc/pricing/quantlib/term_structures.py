"""Reads QuantLib's curves of rates and of variance.

A handle hides its curve's pillars, so each is read on every calendar day, by its own day counter,
and the days on which nothing bends are dropped. As in QuantLib's analytic engine, each counts from
its own reference date: whatever accrues before the rate curve's joins the first day.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant, Stepwise, TermStructure
from wmlmc.pricing.market.horizon import Horizon

MOST_DAYS = 50 * 366
ROUNDING = 1e-9
"""A daily forward rate or variance that changes by less has not changed."""


class Clock:
    """The dates that are read, from the rate curve's reference date on, and their times."""

    def __init__(self, rates: Any) -> None:
        self.rates, today = rates, rates.referenceDate()
        self.last_date = type(today).maxDate() - 366
        dates = [today + day for day in range(min(MOST_DAYS, self.last_date - today) + 1)]
        times = np.array(list(map(rates.timeFromReference, dates)))
        # Of dates that share a time, the first is kept. If only business days count, it is the
        # last, which is the business day.
        kept = np.diff(times, prepend=-1.0) > 0
        if rates.dayCounter().name().startswith("Business"):
            kept = (np.diff(times, append=np.inf) > 0) & (times > 0)
            kept[0] = True
        self.dates: list[Any] = [dates[day] for day in np.flatnonzero(kept).tolist()]
        self.times: FloatArray = times[kept]

    def last_day(self, name: str, structure: Any) -> int:
        """Return the position of the structure's `maxDate`, or of the last date that is read."""
        end = structure.maxDate()
        if end < self.dates[1]:
            raise ValueError(f"process has a {name} that ended on {end.ISO()}")
        time = self.rates.timeFromReference(min(end, self.dates[-1]))
        day = int(np.searchsorted(self.times, time, "right")) - 1
        return day - bool(self.dates[day] > end)

    def horizon(self, name: str, day: int, structure: Any) -> Horizon:
        """Say why a structure is not known past this day."""
        if day == len(self.dates) - 1:
            why = "is read for 50 years, to"
        elif structure.allowsExtrapolation() or self.dates[day + 1] <= structure.maxDate():
            why = "gives no valid value after"
        else:
            why = "does not extrapolate (see its enableExtrapolation), and ends on"
        return Horizon(float(self.times[day]), f"QuantLib's {name} {why} {self.dates[day].ISO()}")


def or_nan(function: Callable[..., float], *arguments: Any) -> float:
    """Call QuantLib, which raises outside a structure's domain."""
    try:
        return function(*arguments)
    except RuntimeError:
        return math.nan


def variance(black: Any, date: Any, strike: float) -> float:
    """Return the Black variance that the analytic engine would use, or NaN if it would raise."""
    return or_nan(black.blackVariance, max(date, black.referenceDate()), strike)


def depends_on_strike(black: Any, s0: float, clock: Clock) -> bool:
    shares = np.exp(0.02 * np.sinh(np.linspace(-5.7, 5.7, 41)))
    strikes = np.clip(s0 * shares, black.minStrike(), black.maxStrike()).tolist()
    for day in ladder(clock.last_day("volatility", black), 1.5):
        smile = np.array([variance(black, clock.dates[day], strike) for strike in strikes])
        smile = smile[np.isfinite(smile)]
        if len(smile) and np.ptp(smile) > ROUNDING * smile.max():
            return True
    return False


def ladder(last: int, ratio: float) -> list[int]:
    """Return days from 1 to `last` that grow by about `ratio`."""
    count = 2 + int(math.log(last) / math.log(ratio))
    days: list[int] = np.unique(np.geomspace(1, last, count).round().astype(int)).tolist()
    return days


def read_curve(name: str, structure: Any, clock: Clock) -> TermStructure:
    start = structure.referenceDate()

    def log_discount(date: Any) -> float:
        factor = or_nan(structure.discount, max(date, start))
        return math.log(factor) if 1e-300 < factor < 1e300 else math.nan

    def last_forward(times: FloatArray, logs: FloatArray) -> float:
        return float((logs[-1] - logs[-2]) / (times[-1] - times[-2]))

    times, logs, horizon = _read(name, structure, clock, log_discount, last_forward)
    if len(times) == 2 and not horizon:
        return float(0.0 - logs[-1] / times[-1])
    curve = Curve(times[1:].tolist(), np.exp(logs[1:]).tolist())
    _checks.settle(curve, horizon=horizon)
    return curve


def read_volatility(black: Any, s0: float, clock: Clock) -> Stepwise:
    """Read a volatility that is the same at every strike."""
    strike = min(max(s0, black.minStrike()), black.maxStrike())
    times, variances, horizon = _read(
        "volatility",
        black,
        clock,
        lambda date: variance(black, date, strike),
        lambda times, variances: float(variances[-1] / times[-1]),
    )
    forwards = np.diff(variances) / np.diff(times)
    if forwards.min() < -ROUNDING:
        last = int((forwards < -ROUNDING).argmax())
        if times[last] < clock.times[clock.last_day("volatility", black)]:
            raise ValueError(
                "process must have a Black variance that never falls, got one that does after "
                f"{times[last]:.4g} years"
            )
        horizon = Horizon(times[last], "QuantLib's extrapolated Black variance falls after that")
        times, variances, forwards = times[: last + 1], variances[: last + 1], forwards[:last]
    vols = np.sqrt(np.maximum(forwards, 0.0)).tolist()
    if len(vols) == 1 and not horizon:
        return float(vols[0])
    sigma = PiecewiseConstant(times[1:].tolist(), [*vols, math.sqrt(variances[-1] / times[-1])])
    _checks.settle(sigma, horizon=horizon)
    return sigma


def corners(x: FloatArray, y: FloatArray) -> list[int]:
    """Return the points at which the slope changes, and the last."""
    bends = abs(np.diff(np.diff(y) / np.diff(x)))
    return [*(1 + np.flatnonzero(bends > ROUNDING)).tolist(), len(x) - 1]


def _read(
    name: str,
    structure: Any,
    clock: Clock,
    value: Callable[[Any], float],
    later_slope: Callable[[FloatArray, FloatArray], float],
) -> tuple[FloatArray, FloatArray, Horizon | None]:
    """Return the corners of `value` from time 0, as far as needed, and where it ends if it does.

    Past its last corner the model goes on at `later_slope`. Reading stops at `maxDate` if QuantLib
    does the same.
    """
    values = [0.0]
    for last in (clock.last_day(name, structure), len(clock.dates) - 1):
        for date in clock.dates[len(values) : last + 1]:
            if math.isnan(number := value(date)):
                break
            values.append(number)
        if len(values) == 1:
            raise ValueError(f"process has a {name} that gives no value on {clock.dates[1].ISO()}")
        days = [0, *corners(clock.times[: len(values)], np.array(values))]
        times, known = clock.times[days], np.take(values, days)
        end = clock.dates[days[-1]]
        gaps = np.geomspace(1, max(1, clock.last_date - end), 40).astype(int).tolist()
        later = [end + gap for gap in gaps]
        years = np.array(list(map(clock.rates.timeFromReference, later))) - times[-1]
        ours = known[-1] + later_slope(times, known) * years
        if np.allclose(list(map(value, later)), ours, rtol=1e-7, atol=ROUNDING):
            return times, known, None
    return times, known, clock.horizon(name, days[-1], structure)
