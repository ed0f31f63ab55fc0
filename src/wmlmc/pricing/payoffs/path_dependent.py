"""Payoffs that watch the path."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from wmlmc import _checks
from wmlmc.expressions.expression import operation
from wmlmc.pricing.market.rates import HullWhite
from wmlmc.pricing.path import INTEGRAL_RULES, Path, direction, excess
from wmlmc.pricing.payment import FirstTouch, Payment
from wmlmc.pricing.payoff import Kink, Payoff
from wmlmc.pricing.payoffs.option import (
    Option,
    Strike,
    checked_dates,
    checked_past,
    is_empty,
    need_one_asset,
    repr_without_defaults,
    split_at_today,
    to_come,
)
from wmlmc.pricing.payoffs.terminal import European


@dataclass(frozen=True)
class Asian(Option):
    """A call or put on the average price, over `fixings` or continuously.

    A fixing at time 0 counts S0. `rule` is how a continuous average is taken between steps:
    "bridge" (the default), "trapezoid", or "right" (the paper's, and the default unsmoothed).
    `past` holds the prices already fixed, each of which weighs as much as one of `fixings`.
    """

    strike: Strike
    average: str = "arithmetic"
    fixings: Sequence[float] | None = None
    _: KW_ONLY
    kind: str = "call"
    rule: str | None = None
    past: Sequence[float] = ()

    def __post_init__(self) -> None:
        rule = self.rule
        if rule is not None:
            rule = _checks.choice("rule", rule, INTEGRAL_RULES)
            if self.fixings is not None:
                raise ValueError(f"rule must be None when there are fixings, got {self.rule!r}")
        average = _checks.choice("average", self.average, ("arithmetic", "geometric"))
        past = checked_past(self.past, positive=average == "geometric")
        if past and self.fixings is None:
            raise ValueError(
                "past needs fixings, the dates still to come, since a continuous average gives a "
                "past price no weight; got fixings=None. If none is left, give fixings=[]."
            )
        fixings = () if past and is_empty(self.fixings) else checked_dates("fixings", self.fixings)
        fixings = fixings and split_at_today("fixings", fixings, past)
        self._settle(average=average, fixings=fixings, rule=rule, past=past)

    def __repr__(self) -> str:
        return repr_without_defaults(self, "past")

    @property
    def future_share(self) -> float:
        """The share of the average that is not yet fixed."""
        left = len(self.fixings or ())
        return left / (left + len(self.past)) if self.past else 1.0

    @property
    def fixed_part(self) -> float:
        """What the past adds to the average, or to its logarithm if it is geometric."""
        terms = map(math.log, self.past) if self.average == "geometric" else self.past
        return math.fsum(terms) / max(1, len(self.past) + len(self.fixings or ()))

    def future_strike(self, strike: float) -> float:
        """Return the strike at which an option on the future fixings alone has the same payoff."""
        return (strike - self.fixed_part) / self.future_share

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        log = self.average == "geometric" and bool(path.maturity or self.past)
        mean: Any = 0.0
        if self.future_share:
            mean = path.average(self.fixings, log=log, rule=self.rule)
        if self.past:
            mean = self.future_share * mean + self.fixed_part
        return self._on(operation("exp", mean) if log else mean)

    def rare_outcome(self, path: Path) -> float:
        damped = self.average == "geometric" and not self.fixings
        size = self._rare_excess(path, self.kind == "call", 1 / 3 if damped else 1.0)
        return self.future_share * size


@dataclass(frozen=True)
class Barrier(Option):
    """A call or put that a touch of `barrier` knocks out or in, on `monitoring` or continuously.

    A knock-out pays its rebate at the hit; a knock-in that is never hit pays it at maturity.
    Any of `monitoring` before time 0 have passed without a touch.
    """

    strike: Strike
    barrier: float
    knock: str = "down-out"
    rebate: float = 0.0
    monitoring: Sequence[float] | None = None
    _: KW_ONLY
    kind: str = "call"

    def __post_init__(self) -> None:
        knock = self.knock
        if isinstance(knock, str):
            knock = re.sub(r"[-_ ]and(?=[-_ ])", "", knock, flags=re.IGNORECASE)
        self._settle(
            barrier=_checks.real("barrier", self.barrier, above=0),
            knock=_checks.choice("knock", knock, ("down-out", "down-in", "up-out", "up-in")),
            rebate=_checks.real("rebate", self.rebate),
            monitoring=checked_dates("monitoring", self.monitoring),
        )

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        side, knock = self.knock.split("-")
        if self._is_hit(path):
            if knock == "in":
                return European(self.strike, self.kind).cash_flows(path)
            return [Payment(self.by_strike(lambda _: self.rebate), 0.0)]
        dates = to_come(self.monitoring)
        alive = 1.0 if dates == () else path.survival(self.barrier, side, dates)
        live = alive if knock == "out" else 1 - alive
        price, sign = path.price(), direction(self.kind)
        option = self._at_maturity(lambda strike: excess(price, strike, sign) * live)
        if not self.rebate or (dates == () and knock == "out"):
            return option
        if knock == "in":
            return [*option, Payment(self.rebate * alive)]
        return [*option, Payment(self.rebate, FirstTouch(self.barrier, side, dates))]

    def rare_outcome(self, path: Path) -> float:
        unbounded = self.kind == "call" and self.knock != "up-out"
        return self._rare_excess(path, unbounded) + abs(self.rebate) * (not self._is_hit(path))

    def _is_hit(self, path: Path) -> bool:
        """Return whether the barrier is already hit. No bump of the spot then undoes that."""
        spot = path.model.initial_prices[0]
        past = spot <= self.barrier if self.knock.startswith("down") else spot >= self.barrier
        return past and (self.monitoring is None or 0 in self.monitoring)


@dataclass(frozen=True)
class DoubleBarrier(Option):
    """A call or put that a touch of `lower` or `upper` knocks "out" or "in".

    They are watched on `monitoring`, or continuously. Dates before time 0 passed without a touch.
    """

    strike: Strike
    lower: float
    upper: float
    knock: str = "out"
    monitoring: Sequence[float] | None = None
    kind: str = "call"

    def __post_init__(self) -> None:
        lower = _checks.real("lower", self.lower, above=0)
        self._settle(
            lower=lower,
            upper=_checks.real("upper", self.upper, above=lower),
            knock=_checks.choice("knock", self.knock, ("out", "in")),
            monitoring=checked_dates("monitoring", self.monitoring),
        )

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        dates = to_come(self.monitoring)
        watched = dates is None or 0 in dates
        if watched and not self.lower < path.model.initial_prices[0] < self.upper:
            if self.knock == "in":
                return European(self.strike, self.kind).cash_flows(path)
            return [Payment(self.by_strike(lambda _: 0.0), 0.0)]
        alive = 1.0 if dates == () else path.survival_between(self.lower, self.upper, dates)
        live = alive if self.knock == "out" else 1 - alive
        price, sign = path.price(), direction(self.kind)
        return self._at_maturity(lambda strike: excess(price, strike, sign) * live)

    def rare_outcome(self, path: Path) -> float:
        return self._rare_excess(path, self.kind == "call" and self.knock == "in")


@dataclass(frozen=True)
class Lookback(Option):
    """With a strike, a call on the maximum or a put on the minimum.

    Without one the strike floats: a call pays S - minimum, a put maximum - S. `extremum` is the
    running extremum of a seasoned option. S0 counts too, except that a seasoned option with
    `monitoring` dates sees it only if 0 is one of them.
    """

    strike: Strike = None
    extremum: float | None = None
    _: KW_ONLY
    kind: str = "call"
    monitoring: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checked = {"strike": None} if self.strike is None else {}
        seasoned = self.extremum is not None
        monitoring = checked_dates("monitoring", self.monitoring)
        if monitoring and monitoring[0] < 0 and not seasoned:
            raise ValueError(
                "extremum must be given, as the extreme price on those of monitoring that are "
                f"before time 0, got None and monitoring from {monitoring[0]!r}"
            )
        self._settle(
            extremum=_checks.real("extremum", self.extremum, above=0) if seasoned else None,
            monitoring=monitoring,
            **checked,
        )

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        side, spot = self._side, path.model.initial_prices[0]
        # Between dates, the spot can pass the recorded extremum unseen.
        if self.extremum and not self.monitoring and side * (self.extremum - spot) > 1e-6 * spot:
            raise ValueError(
                f"extremum must be at {'most' if side > 0 else 'least'} s0 = {spot:g}, as it is "
                f"this option's running {'minimum' if side > 0 else 'maximum'}, "
                f"got {self.extremum!r}"
            )
        dates = to_come(self.monitoring)
        if dates and self.extremum is None:
            dates = (0.0, *dates)
        watch = path.minimum if side > 0 else path.maximum
        extremum: Any = self.extremum if dates == () else watch(dates)
        if self.extremum is not None:
            extremum = operation("minimum" if side > 0 else "maximum", extremum, self.extremum)
        if self.strike is None:
            return [Payment(excess(path.price(), extremum, side))]
        return self._on(extremum)

    def rare_outcome(self, path: Path) -> float:
        return self._rare_excess(path, self.kind == "call" or self.strike is None)

    def kinks(self, path: Path) -> Sequence[Kink]:
        if self.extremum is None or (self.monitoring and 0 not in self.monitoring):
            return []
        # Only on dates can the spot be past the level by more than rounding.
        gap = path.model.initial_prices[0] - self.extremum
        return [(self.extremum, gap if self.monitoring and gap else self._side)]

    @property
    def _side(self) -> float:
        """1 if the extremum is a minimum, and -1 if it is a maximum."""
        return direction(self.kind) * (1 if self.strike is None else -1)


@dataclass(frozen=True)
class ZeroCouponBond(Payoff):
    """Pays `face`, discounted along the path: the process is the short rate, not `rate`.

    Under a traded model, it is discounted by the `HullWhite` rate.
    """

    face: float = 1.0

    def __post_init__(self) -> None:
        _checks.settle(self, face=_checks.real("face", self.face))

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        if isinstance(path.model.rate, HullWhite):
            return [Payment(self.face)]
        if path.model.traded:
            raise self.refusal(
                path, "it needs a short rate, such as CIR, IGBM, HullWhite or an SDE"
            )
        return [Payment(self.face, discount=operation("exp", -path.integral()))]

    def rare_outcome(self, path: Path) -> float:
        return 0.01 * abs(self.face)
