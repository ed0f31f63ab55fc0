"""Payoffs on the returns between dates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

from wmlmc import _checks
from wmlmc._labels import ascending
from wmlmc.expressions.expression import Expression, operation, where
from wmlmc.pricing.market import units
from wmlmc.pricing.path import Path
from wmlmc.pricing.payment import Payment
from wmlmc.pricing.payoff import Payoff
from wmlmc.pricing.payoffs.option import (
    Option,
    Strike,
    checked_past,
    need_one_asset,
    repr_without_defaults,
    split_at_today,
)
from wmlmc.process.formula import TINY

RUIN = 1e4
"""Squared log returns sum to more only if the price has reached zero, where they are infinite."""


@dataclass(frozen=True)
class ForwardStart(Option):
    """A call or put whose strike is set at `start`, to `moneyness` times the price then."""

    start: float
    moneyness: Strike
    kind: str = "call"

    def __post_init__(self) -> None:
        listed = (
            hasattr(self.moneyness, "__iter__") and getattr(self.moneyness, "shape", None) != ()
        )
        check = _checks.reals if listed else _checks.real
        _checks.settle(
            self,
            start=_checks.years("start", self.start, at_least=0),
            moneyness=check("moneyness", self.moneyness, at_least=0),
            kind=_checks.choice("kind", self.kind, ("call", "put")),
        )
        units.judge("moneyness", self.moneyness, units.MONEYNESS)

    @property
    def strike(self) -> Strike:
        """The strike, as a share of the price at `start`."""
        return self.moneyness

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        return self._at_maturity(lambda share: path.struck_at(self.start, share, self.kind))


@dataclass(frozen=True)
class Cliquet(Payoff):
    """Pays at maturity `notional` times the clipped sum of the clipped returns between `resets`.

    `resets` includes the start. A floor or a cap of None is absent. A live trade gives the prices
    at its earlier resets as `past`. It may leave those resets out, or give them as negative times.
    """

    resets: Sequence[float]
    local_floor: float | None
    local_cap: float | None
    global_floor: float | None
    global_cap: float | None
    notional: float = 1.0
    _: KW_ONLY
    past: Sequence[float] = ()

    continuous = True

    def __post_init__(self) -> None:
        past = checked_past(ascending("past", self.past))
        _checks.settle(
            self,
            resets=_checked_periods("resets", self.resets, past),
            notional=_checks.real("notional", self.notional),
            past=past,
            **_checked_limits("local", self.local_floor, self.local_cap),
            **_checked_limits("global", self.global_floor, self.global_cap),
        )

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        prices = [*self.past, *map(path.price, self.resets)]
        returns = (end / operation("maximum", start, TINY) - 1 for start, end in pairwise(prices))
        total = sum(_clipped(each, self.local_floor, self.local_cap) for each in returns)
        return [Payment(_clipped(total, self.global_floor, self.global_cap) * self.notional)]

    def rare_outcome(self, path: Path) -> float:
        move = max(min(3.0, path.model.spread(path.maturity)), *map(path.model.jump_size, _SIDES))
        local = _span(self.local_floor, self.local_cap) * len(self.resets)
        return abs(self.notional) * min(move, local, _span(self.global_floor, self.global_cap))


@dataclass(frozen=True, repr=False)
class VarianceSwap(Payoff):
    """Pays at maturity the realised variance, at most `cap`, less `strike`, which is a variance.

    That is the sum of the squared log returns between `fixings`, which include the start, over the
    years from the first to the last. A live trade gives its earlier fixings' prices as `past`, and
    either their negative times among `fixings` or the years since the first as `elapsed`.

    With `adjust_for_dividends`, a return begins at the price less the cash dividends that go ex
    before it ends, so that their drops add no variance. `past` must then hold adjusted prices.
    """

    strike: float
    fixings: Sequence[float]
    _: KW_ONLY
    cap: float | None = None
    past: Sequence[float] = ()
    elapsed: float | None = None
    adjust_for_dividends: bool = False

    continuous = True

    def __post_init__(self) -> None:
        past, elapsed = checked_past(ascending("past", self.past)), self.elapsed
        fixings = _checked_periods("fixings", self.fixings, past)
        if (first := _checks.times("fixings", self.fixings)[0]) < 0:
            if elapsed is not None:
                raise ValueError(
                    f"elapsed must be None, as fixings begin in the past at {first!r}, "
                    f"got {elapsed!r}"
                )
            elapsed = -first
        if bool(past) == (elapsed is None):
            raise ValueError(
                "past and elapsed, the years since its first price, must be given together, "
                f"got {len(past)} prices and elapsed={elapsed!r}"
            )
        _checks.settle(
            self,
            strike=_checks.real("strike", self.strike),
            fixings=fixings,
            cap=None if self.cap is None else _checks.real("cap", self.cap, above=0),
            past=past,
            elapsed=_checks.years("elapsed", elapsed, above=0) if past else None,
            adjust_for_dividends=_checks.flag("adjust_for_dividends", self.adjust_for_dividends),
        )
        units.judge("strike", self.strike, units.VARIANCE)

    def __repr__(self) -> str:
        return repr_without_defaults(self, "adjust_for_dividends")

    @property
    def period(self) -> float:
        """The years from the first fixing to the last."""
        return self.fixings[-1] + (-self.fixings[0] if self.elapsed is None else self.elapsed)

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        total = path.squared_returns(self.fixings)
        if self.past:
            logs = list(map(math.log, self.past))
            current = path.price(self.fixings[0], log=True) - logs[-1]
            total += current * current + math.fsum((b - a) ** 2 for a, b in pairwise(logs))
        if self.adjust_for_dividends:
            total += sum(self._adjustments(path))
        # Over decades a random variance can give such returns with no ruin.
        if not (path.model.conditional and path.model.knows_forwards):
            total = where(total < RUIN, total, math.inf)
        variance = total * (1 / self.period)
        return [Payment(_clipped(variance, None, self.cap) - self.strike)]

    def rare_outcome(self, path: Path) -> float:
        move = max(path.model.spread(path.maturity), *map(path.model.jump_size, _SIDES))
        return move**2 / self.period

    def _adjustments(self, path: Path) -> Iterator[Expression]:
        """Yield what adjusting adds to each squared return that holds a cash dividend."""
        for start, end in pairwise(
            [-self.elapsed, *self.fixings] if self.elapsed else self.fixings
        ):
            if (cash := path.cash_dividends(max(start, 0.0), end)) is not None:
                first = self.past[-1] if start < 0 else path.price(start)
                last = path.price(end, log=True)
                plain, adjusted = (last - _log(x) for x in (first, first - cash))
                yield adjusted * adjusted - plain * plain


_SIDES = (True, False)


def _checked_periods(name: str, dates: Any, past: tuple[float, ...]) -> tuple[float, ...]:
    times = split_at_today(name, _checks.increasing(name, _checks.times(name, dates)), past)
    if not times:
        raise ValueError(f"{name} must hold a time from 0 on, got {dates!r:.200}")
    if len(times) + len(past) < 2:
        raise ValueError(f"{name} must hold the start and at least one later time, got {dates!r}")
    return times


def _checked_limits(scope: str, floor: Any, cap: Any) -> dict[str, float | None]:
    """An infinite limit is the same as none."""
    low = None if floor is None or _is(floor, -math.inf) else _checks.real(f"{scope}_floor", floor)
    absent = cap is None or _is(cap, math.inf)
    high = None if absent else _checks.real(f"{scope}_cap", cap, at_least=low)
    return {f"{scope}_floor": low, f"{scope}_cap": high}


def _log(price: Any) -> Expression:
    return operation("log", operation("maximum", price, TINY))


def _is(value: Any, infinity: float) -> bool:
    return isinstance(value, float) and value == infinity


def _span(floor: float | None, cap: float | None) -> float:
    return math.inf if floor is None or cap is None else cap - floor


def _clipped(value: Any, floor: float | None, cap: float | None) -> Expression:
    floored: Expression = value if floor is None else operation("maximum", value, floor)
    return floored if cap is None else operation("minimum", floored, cap)
