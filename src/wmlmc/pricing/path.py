"""A simulated path, as a payoff sees it."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from wmlmc import _checks
from wmlmc._lazy import lazy
from wmlmc.expressions.expression import Expression, leaf, normal_cdf, operation
from wmlmc.pricing.grid import LATE_FIXING, PAST_MATURITY
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.market.dividends import CashDividends
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.subset import Subset
from wmlmc.process import observations as seen
from wmlmc.process.formula import TINY
from wmlmc.process.observations import Observation, Reading, Rule
from wmlmc.process.program import SAME_TIME

INTEGRAL_RULES = {"bridge": Rule.BRIDGE, "trapezoid": Rule.TRAPEZOID, "right": Rule.STEPS}


class Setting(NamedTuple):
    """The options that all the paths of a run share."""

    model: Model
    scheme: str
    smoothing: bool
    greeks: tuple[str, ...]
    """The names of the Greeks, and the word "sensitivities" if any of those are wanted."""
    interpreted: bool
    """Whether the user's functions must be called in Python."""
    bridged: tuple[int, ...] = (0,)
    """The assets of the whole model that are watched along Brownian bridges."""
    subset: Subset | None = None
    """The assets that the payoff has named, if it has."""


class Path:
    """The argument of `Payoff.cash_flows`. Its methods give expressions, with a value on each path.

    Combine them by arithmetic, comparisons, `&`, `|`, `~`, `np.where`, `np.clip` and ufuncs.
    Times are in years, and a `time` of None is the maturity. `dates` of None are all the times
    from 0 to the maturity. Every date asked for lies on the time grid of every level.
    """

    def __init__(self, setting: Setting, maturity: float, name: str = "") -> None:
        self.setting, self.maturity, subset = setting, maturity, setting.subset
        self.model = subset.assets[0] if subset and len(subset.s0) == 1 else subset or setting.model
        """Under `on`, this is the one asset's own model, or else those that were named."""
        self.assets = len(self.model.initial_prices)
        self.positions = subset.positions if subset else range(self.assets)
        """Where each of its assets is in the whole model."""
        self.name = name
        """The trade's name in messages, if it is one of several."""
        self.dates: list[float] = []
        """The dates that the payoff has asked for."""
        self.observations: dict[Observation, None] = {}
        self._last_dates: tuple[float, ...] | None = None

    def date(self, time: float | None) -> float:
        """Return the date on the grid that `time` stands for, which is at most the maturity."""
        return self._dates(None if time is None else (time,))[0]

    def until(self, time: float) -> Path:
        """Return the same path with an earlier maturity, to watch something only up to `time`."""
        return self._view(self.setting, self.date(time))

    def on(self, *assets: Hashable) -> Path:
        """Return the same path with only those assets, which are given by label or position."""
        setting = self.setting
        subset = Subset(setting.subset or setting.model, assets)
        # The step of a user's SDE gives the volatility of its first component alone.
        apart = setting.bridged and setting.model.loadings is not None
        bridged = subset.positions[:1] if apart else setting.bridged
        return self._view(setting._replace(bridged=bridged, subset=subset), self.maturity)

    def _view(self, setting: Setting, maturity: float) -> Path:
        view = Path(setting, maturity, self.name)
        view.dates, view.observations = self.dates, self.observations
        return view

    def price(self, time: float | None = None, asset: int = 0, *, log: bool = False) -> Expression:
        """Return the asset's price, or its logarithm."""
        dates = self._dates(None if time is None else (time,))
        if not dates[0]:
            return self._spot(asset, log)
        return self._read(seen.Price(dates, Rule.DATES, asset, log), "value")

    def discount(self, time: float | None = None) -> Expression:
        """Return what 1 paid at `time` is worth now."""
        dates = self._dates(None if time is None else (time,))
        if dates[0] and self.model.random_rate:
            return self._read(seen.Deflator(dates, Rule.DATES, 0), "value")
        return leaf(seen.Discount(dates[0]))

    def sum(
        self, dates: Iterable[float], weights: Iterable[float], asset: int = 0, *, log: bool = False
    ) -> Expression:
        """Return a weighted sum of prices or log prices, without keeping each one in memory."""
        times = self._dates(dates)
        weights = along("weights", weights, Axis("dates", times, dates))
        shares = _checks.reals("weights", list(weights))
        if len(times) != len(shares):
            raise ValueError(f"weights must number {len(times)}, one a date, got {len(shares)}")
        return self._sum(times, shares, asset, log)

    def _sum(
        self, times: tuple[float, ...], shares: tuple[float, ...], asset: int, log: bool
    ) -> Expression:
        if not max(times):
            return math.fsum(shares) * self._spot(asset, log)
        return self._read(seen.Sum(times, Rule.DATES, asset, log, shares), "total")

    def average(
        self,
        dates: Sequence[float] | None = None,
        asset: int = 0,
        *,
        log: bool = False,
        rule: str | None = None,
    ) -> Expression:
        """Return the average of prices or log prices. `rule` is as for `integral`."""
        if dates is not None:
            times = self._dates(dates)
            return self._sum(times, (1 / len(times),) * len(times), asset, log)
        if not self.maturity:
            return self._spot(asset, log)
        return self.integral(asset, log=log, rule=rule) * (1 / self.maturity)

    def integral(self, asset: int = 0, *, log: bool = False, rule: str | None = None) -> Expression:
        """Return the integral up to the maturity, by the rule "bridge", "trapezoid" or "right"."""
        usual = "bridge" if self.setting.smoothing else "right"
        chosen = INTEGRAL_RULES[_checks.choice("rule", rule or usual, INTEGRAL_RULES)]
        if not self.maturity:
            return 0.0 * self._spot(asset, False)
        if chosen is Rule.BRIDGE and self._position(asset) not in self.setting.bridged:
            chosen = Rule.TRAPEZOID
        return self._read(seen.Integral((self.maturity,), chosen, asset, log), "total")

    def squared_returns(self, dates: Iterable[float], asset: int = 0) -> Expression:
        """Return the sum of the squared log returns from each date to the next."""
        times = tuple(sorted(self._dates(dates)))
        if not times[-1]:
            return 0.0 * self._spot(asset, False)
        return self._read(seen.SquaredReturns(times, Rule.DATES, asset), "total")

    def cash_dividends(self, start: float, end: float, asset: int = 0) -> Expression | None:
        """Return the cash that goes ex after `start` and by `end`, or None if there is none."""
        dividend, slack = self.model.dividends[asset], SAME_TIME * self.maturity
        dates = dividend.times if isinstance(dividend, CashDividends) else ()
        end = min(end, self.maturity)
        first, last = (bisect_right(dates, time + slack) for time in (start, end))
        drops = [seen.Dividend(self._dates((t,)), Rule.DATES, asset) for t in dates[first:last]]
        amounts = [self._read(each, "value") for each in drops]
        return sum(amounts[1:], amounts[0]) if amounts else None

    def minimum(self, dates: Iterable[float] | None = None, asset: int = 0) -> Expression:
        return self._extremum(dates, asset, 1.0)

    def maximum(self, dates: Iterable[float] | None = None, asset: int = 0) -> Expression:
        return self._extremum(dates, asset, -1.0)

    def survival(
        self, level: float, side: str, dates: Iterable[float] | None = None, asset: int = 0
    ) -> Expression:
        """Return the probability that a barrier on `side`, "down" or "up", is never touched."""
        return self._barrier(level, side, dates, asset, "alive")

    def survival_between(
        self, lower: float, upper: float, dates: Iterable[float] | None = None, asset: int = 0
    ) -> Expression:
        """Return the probability that neither of two barriers is touched."""
        lower = _checks.real("lower", lower)
        upper = _checks.real("upper", upper, above=lower)
        if self._rule(dates, asset) is Rule.BRIDGE and self.maturity and lower > 0:
            corridor = seen.Corridor(self._dates(None), Rule.BRIDGE, asset, 1.0, lower, upper)
            return self._read(corridor, "alive")
        dates = None if dates is None else tuple(dates)
        return self.survival(lower, "down", dates, asset) * self.survival(upper, "up", dates, asset)

    def discount_at_hit(
        self, level: float, side: str, dates: Iterable[float] | None = None, asset: int = 0
    ) -> Expression:
        """Return what 1 is worth now, if it is paid when the barrier is first touched."""
        return self._barrier(level, side, dates, asset, "discount")

    def vanilla(self, strike: float, kind: str = "call") -> Expression:
        """Return what a call or put on asset 0 pays at maturity, smoothed where that helps."""
        sign = direction(kind)
        if not self._smoothed("gamma" in self.setting.greeks):
            return excess(self.price(), strike, sign)
        asset, cash = self._expected_past(strike, sign)
        return asset + -strike * cash if sign > 0 else strike * cash - asset

    def binaries(self, strike: float, kind: str = "call") -> tuple[Expression, Expression]:
        """Return asset 0 and 1 in cash, each paid if that asset ends past `strike`, smoothed."""
        sign = direction(kind)
        if self._smoothed(True):
            return self._expected_past(strike, sign)
        price = self.price()
        past = price > strike if sign > 0 else price < strike
        return price * past, past

    def struck_at(
        self, start: float, moneyness: float, kind: str = "call", *, per_share: bool = False
    ) -> Expression:
        """Return `vanilla` with a strike of `moneyness` times the price at `start`.

        `per_share` divides the payment by that price.
        """
        sign, dates = direction(kind), self._dates((start,))
        # A forecast begins anew at each cash dividend, and then the two share no noise.
        model = self.setting.model
        lognormal = model.conditional and all(t > self.maturity for t in model.ex_dates)
        if not (lognormal and self._smoothed(False) and dates[0] < self.maturity):
            first = self.price(start)
            paid = excess(self.price(), moneyness * first, sign)
            return paid / first if per_share else paid
        # Given the other factors both prices are lognormal, which is Margrabe's formula.
        _, _, deviation, mean = self.forecast
        first, variance = self._spot(0, False), deviation * deviation
        if dates[0]:
            early = seen.Forecast(dates, Rule.DATES, 0, True)
            first, spent = self._read(early, "mean"), self._read(early, "deviation")
            variance = operation("maximum", variance - spent * spent, 0.0)
        strike, spread = moneyness * first + TINY, sign * (operation("sqrt", variance) + TINY)
        depth = operation("log", mean / strike) / spread + 0.5 * spread
        paid = sign * (mean * normal_cdf(depth) - strike * normal_cdf(depth - spread))
        return paid / first if per_share else paid

    def _smoothed(self, rough: bool) -> bool:
        model, setting = self.setting.model, self.setting
        wanted = setting.smoothing and self.maturity > 0 and (rough or model.conditional)
        if setting.subset and self.positions[0]:
            wanted = wanted and model.loadings is not None
            wanted = wanted and setting.subset.forecastable(self.maturity)
        else:
            wanted = wanted and model.forecastable(self.maturity)
        return wanted and bool(setting.greeks or not model.deterministic)

    def _expected_past(self, strike: float, sign: float) -> tuple[Expression, Expression]:
        """Average `binaries` over the forecast's law, by Black's formula or Bachelier's."""
        log, centre, deviation, mean = self.forecast
        depth = (centre - (math.log(max(strike, TINY)) if log else strike)) * (sign / deviation)
        chance = normal_cdf(depth)
        if log:
            return mean * normal_cdf(depth + sign * deviation), chance
        density = operation("exp", operation("minimum", depth * depth, 225.0) * -0.5)
        return mean * chance + deviation * density * (sign / math.sqrt(2 * math.pi)), chance

    @lazy
    def forecast(self) -> tuple[Any, Expression, Expression, Expression]:
        """The normal law at maturity: whether it is of the log; its centre, deviation and mean."""
        log = self._in_logs
        forecast = seen.Forecast((self.maturity,), Rule.DATES, 0, log)
        centre, deviation, mean = (self._read(forecast, row) for row in forecast.rows)
        return log, centre, deviation, mean

    @property
    def _in_logs(self) -> bool:
        """Whether the model steps the logarithm, and so never reaches 0."""
        parts = self.setting.model.outline(self.setting.scheme)
        return parts[min(self.positions[0], len(parts) - 1)].scheme.logarithmic

    def _extremum(self, dates: Iterable[float] | None, asset: int, side: float) -> Expression:
        times = self._dates(dates)
        if not max(times):
            return self._spot(asset, False)
        return self._read(seen.Extremum(times, self._rule(dates, asset), asset, side), "value")

    def _barrier(
        self, level: float, side: str, dates: Iterable[float] | None, asset: int, row: str
    ) -> Expression:
        level, times = _checks.real("level", level), self._dates(dates)
        sign = 1.0 if _checks.choice("side", side, ("down", "up")) == "down" else -1.0
        if not max(times) or (level <= 0 and dates is None and row != "alive" and self._in_logs):
            alive = sign * self._spot(asset, False) > sign * level
            return alive if row == "alive" else ~alive
        return self._read(seen.Barrier(times, self._rule(dates, asset), asset, sign, level), row)

    def _rule(self, dates: Any, asset: int) -> Rule:
        if dates is not None:
            return Rule.DATES
        bridged = self.setting.smoothing and self._position(asset) in self.setting.bridged
        return Rule.BRIDGE if bridged else Rule.STEPS

    def _dates(self, dates: Iterable[float] | None) -> tuple[float, ...]:
        if dates is None:
            return (self.maturity,)
        if dates is self._last_dates:  # a payoff often reads several things on one calendar
            return self._last_dates
        times = _checks.times("dates", dates if type(dates) is tuple else list(dates), at_least=0)
        if (last := max(times)) > self.maturity:
            late = {time for time in times if time > self.maturity * (1 + PAST_MATURITY)}
            if late and (len(late) > 1 or last > self.maturity + LATE_FIXING * (1 + PAST_MATURITY)):
                raise ValueError(
                    f"the payoff's dates must be at most maturity = {self.maturity:g}, got {last!r}"
                )
            times = tuple(min(time, self.maturity) for time in times)
        self.dates += times
        self._last_dates = times
        return times

    def _spot(self, asset: int, log: bool) -> Expression:
        """Return today's price exactly. Through a logarithm and back, it might pass a strike."""
        spot = leaf(seen.Spot(self._position(asset)))
        return operation("log", operation("maximum", spot, TINY)) if log else spot

    def _position(self, asset: int) -> int:
        return self.positions[asset and _checks.integer("asset", asset, at_most=self.assets - 1)]

    def _read(self, observation: Observation, row: str) -> Expression:
        asset = self._position(observation.asset)
        if asset != observation.asset and type(observation) is not seen.Deflator:
            observation = replace(observation, asset=asset)
        self.observations[observation] = None
        return leaf(Reading(observation, row))


def direction(kind: str) -> float:
    return (
        1.0 if kind == "call" or _checks.choice("kind", kind, ("call", "put")) == "call" else -1.0
    )


def excess(underlying: Expression, strike: Any, sign: float) -> Expression:
    """Return what a call pays if `sign` is 1, and what a put pays if it is -1."""
    return operation("maximum", underlying - strike if sign > 0 else strike - underlying, 0.0)
