"""What calls and puts have in common."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from wmlmc import _checks
from wmlmc.expressions.expression import Expression
from wmlmc.pricing.path import Path, direction, excess
from wmlmc.pricing.payment import Payment, Value
from wmlmc.pricing.payoff import Payoff

Strike: TypeAlias = Any
"""A strike is a number, or a sequence of them to price from the same paths."""


@dataclass(frozen=True)
class Option(Payoff):
    """A payoff with the fields `strike` and `kind`."""

    continuous = True

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Any: ...

    def rare_outcome(self, path: Path) -> float:
        return self._rare_excess(path, self.kind == "call")

    def _settle(self, **checked: Any) -> None:
        """Store the checked fields, along with the strike and the kind."""
        if "strike" not in checked:
            single = type(self.strike) in (float, int) or np.ndim(self.strike) == 0
            checked["strike"] = (_checks.real if single else _checks.reals)("strike", self.strike)
        _checks.settle(self, kind=_checks.choice("kind", self.kind, ("call", "put")), **checked)

    @property
    def _largest_strike(self) -> float:
        strikes = self.strike if isinstance(self.strike, tuple) else (self.strike or 0.0,)
        return float(max(map(abs, strikes)))

    def by_strike(self, value: Callable[[float], Expression | float]) -> Value:
        if isinstance(self.strike, tuple):
            return list(map(value, self.strike))
        return value(self.strike)

    def _at_maturity(self, amount: Callable[[float], Expression]) -> Sequence[Payment]:
        """Return the one payment of an option that pays `amount(strike)` at maturity."""
        return [Payment(self.by_strike(amount))]

    def _on(self, underlying: Expression) -> Sequence[Payment]:
        """Return the payment of the call or put on `underlying`."""
        sign = direction(self.kind)
        return self._at_maturity(lambda strike: excess(underlying, strike, sign))

    def _rare_excess(self, path: Path, unbounded: bool, tail_share: float = 1.0) -> float:
        """Return roughly how far past the strike a path gets, when it unexpectedly does."""
        model, assets = path.model, path.model.assets
        spread = min(3.0, max([each.volatility() for each in assets]) * math.sqrt(path.maturity))
        spread = max(spread, model.jump_size(upward=self.kind == "call"))
        size = max(map(abs, model.initial_prices)) or self._largest_strike
        if unbounded:
            # A wide lognormal's mean comes from paths two deviations past its own spread, and a
            # sample that has none of them looks precise.
            tail = max([each.tail_spread(tail_share * path.maturity) for each in assets])
            size *= math.exp(min(150.0, max(0.0, tail * (0.5 * tail + 2) - 1.5)))
        return size * spread


def checked_dates(name: str, value: Any) -> tuple[float, ...] | None:
    """Return sorted times in years, which are negative if they have passed; or else None."""
    return None if value is None else tuple(sorted(_checks.times(name, value)))


def to_come(dates: Sequence[float] | None) -> tuple[float, ...] | None:
    """Return the dates from today on. None, which is continuous observation, stays None."""
    return None if dates is None else tuple(date for date in dates if date >= 0)


def split_at_today(name: str, dates: tuple[float, ...], past: Sequence[Any]) -> tuple[float, ...]:
    """Return the dates from today on. If some have passed, `past` must give a price for each."""
    passed = sum(date < 0 for date in dates)
    if passed and passed != len(past):
        raise ValueError(
            f"{name}[0] must be >= 0 unless past has a price for each of the {passed} before time "
            f"0, got {dates[0]!r} and {len(past)} prices"
        )
    return tuple(date for date in dates if date >= 0)


def repr_without_defaults(payoff: Any, *newer: str) -> str:
    """Return a dataclass's repr. A checkpoint may hold it, so `newer` fields show only if set."""
    shown = (x.name for x in fields(payoff) if x.name not in newer or getattr(payoff, x.name))
    listed = ", ".join(f"{name}={getattr(payoff, name)!r}" for name in shown)
    return f"{type(payoff).__qualname__}({listed})"


def checked_past(value: Any, *, positive: bool = True) -> tuple[float, ...]:
    """Return the prices that were fixed before today, if any."""
    if value is None or is_empty(value):
        return ()
    return _checks.reals("past", value, **({"above": 0} if positive else {}))


def is_empty(value: Any) -> bool:
    return bool(np.shape(value) == (0,))


def need_one_asset(payoff: Payoff, path: Path) -> None:
    if path.assets > 1 and not path.model.leading_asset:
        raise payoff.refusal(
            path,
            "it is an option on one asset; name that with .on(asset), or use Basket, BestOf or "
            "WorstOf for several",
        )
