"""Payoffs that the holder may take early."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from wmlmc import _checks
from wmlmc.expressions.expression import operation
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path
from wmlmc.pricing.payoff import Payoff, Value, as_seen, terms_of, unwrapped
from wmlmc.pricing.payoffs.option import is_empty, to_come
from wmlmc.pricing.payoffs.path_payoff import PathPayoff
from wmlmc.process.user.calls import checked_function

OfPrices: TypeAlias = Payoff | Callable[..., Any]
"""A payoff on the prices of one date, or a function of an array `(n,)` or `(n, assets)` of them."""


@dataclass(frozen=True)
class Exercisable(Payoff):
    """A payoff with the fields `payoff` and `features`. The holder may also let it lapse."""

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Any: ...

    def value(self, path: Path) -> Value:
        """Return what the right pays if it must be exercised now. Otherwise it needs a rule."""
        if self.last_date(path):
            raise ValueError(
                f"{type(self).__name__} must be a trade or a term of a sum, and not a control or "
                "a part of another payoff, since its value needs an exercise rule"
            )
        paid = paid_at_maturity(self.payoff, Path(path.setting, 0.0, path.name))
        if isinstance(paid, list):
            return [operation("maximum", each, 0.0) for each in paid]
        return operation("maximum", paid, 0.0)

    def rare_outcome(self, path: Path) -> float:
        return 0.0  # Nothing is random at expiry, and before it the size depends on the rule.

    def dates(self, path: Path) -> tuple[float, ...] | None:
        """Return the exercise dates, or None if any time up to the maturity will do."""
        return None

    def last_date(self, path: Path) -> float:
        return (self.dates(path) or (path.maturity,))[-1]

    def matched_to(self, model: Model) -> Self:
        def matched(each: OfPrices) -> OfPrices:
            return each.matched_to(model) if isinstance(each, Payoff) else each

        changes: dict[str, Any] = {
            "payoff": matched(self.payoff),
            "features": tuple(map(matched, self.features)),
        }
        return replace(self, **changes)

    def _settle(self, **checked: Any) -> None:
        features = () if self.features is None else self.features
        features = tuple(features) if isinstance(features, Iterable) else (features,)
        named = {f"features[{k}]": each for k, each in enumerate(features)}
        for name, each in {"payoff": self.payoff, **named}.items():
            _check_of_prices(name, each)
        _checks.settle(self, features=features, **checked)


@dataclass(frozen=True)
class Bermudan(Exercisable):
    """Pays `payoff` on one of the `exercise` dates that remain, of the holder's choosing.

    `payoff` is one such as `European(40, kind="put")` or `BestOf(100)`, or a NumPy-style function
    of the prices then. `features` are more of the same, which the exercise rule may look at.
    """

    payoff: OfPrices
    exercise: Sequence[float]
    features: Sequence[OfPrices] = ()

    def __post_init__(self) -> None:
        given = list(self.exercise) if isinstance(self.exercise, range) else self.exercise
        if given is None or is_empty(given):
            raise ValueError(
                f"exercise must hold at least one date, got {given!r}. For any time, use American"
            )
        dates = sorted(set(_checks.times("exercise", given)))
        if dates[-1] < 0:
            raise ValueError(f"exercise must hold a time from 0 on, got {given!r:.200}")
        self._settle(exercise=to_come(dates))

    def dates(self, path: Path) -> tuple[float, ...]:
        try:
            return path._dates(self.exercise)
        except ValueError:
            raise ValueError(
                f"exercise must end by the maturity, {path.maturity:g}, got {self.exercise[-1]!r}"
            ) from None


@dataclass(frozen=True)
class American(Exercisable):
    """Pays `payoff` at a time of the holder's choosing, from now to the maturity.

    The arguments are as for `Bermudan`.
    """

    payoff: OfPrices
    features: Sequence[OfPrices] = ()

    def __post_init__(self) -> None:
        self._settle()


def paid_at_maturity(given: OfPrices, path: Path) -> Value:
    """Return the discounted payment if it were exercised at the path's maturity."""
    given, path = as_seen(given, path)
    if not isinstance(given, Payoff):
        given = PathPayoff(_on_last_date(given), (path.maturity,))
    elif isinstance(given, PathPayoff):
        given = replace(given, dates=(path.maturity,))
    value: Value = given.value(path)
    return value


def _on_last_date(function: Callable[..., Any]) -> Callable[..., Any]:
    def paid(prices: Any) -> Any:
        return function(prices[:, -1])

    return paid


def _check_of_prices(name: str, given: Any) -> None:
    given = unwrapped(given)
    if isinstance(given, PathPayoff) and len(given.dates) > 1:
        raise ValueError(
            f"{name} must read the prices at exercise alone, so a PathPayoff must have one date, "
            f"got {len(given.dates)}"
        )
    if isinstance(given, Payoff):
        if any(isinstance(unwrapped(each), Exercisable) for _, each in terms_of(given)):
            raise ValueError(f"{name} must have no early exercise of its own, got {given!r:.200}")
    elif isinstance(given, type) or not callable(given):
        raise TypeError(
            f"{name} must be a payoff, such as European(40, kind='put'), or a function of the "
            f"prices, got {given!r}"
        )
    else:
        checked_function(name, given, "prices")
