"""What the pricer asks of a payoff, and the arithmetic of payoffs."""

from __future__ import annotations

import numbers
from abc import ABC
from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from wmlmc import _checks
from wmlmc.pricing.expectations import observed_range
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.subset import Subset
from wmlmc.pricing.path import Path
from wmlmc.pricing.payment import FirstTouch, Payment, Value as Value, is_value

Kink: TypeAlias = tuple[float, float]
"""A kink is a level, and a number that is positive if the spot is above it."""


class Payoff(ABC):  # noqa: B024
    """The base of all payoffs. A subclass defines `cash_flows`, or else only their sum, `value`.

    It is best a frozen dataclass.
    Payoffs add and subtract, and scale by numbers. A number that is added is cash at maturity.
    """

    continuous: bool | None = None
    """Whether the payment never jumps as the path varies. If None, its expression decides."""

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        """Return the payments, whose amounts are expressions of `path`."""
        raise TypeError(f"{type(self).__name__} must define cash_flows(path) or value(path)")

    def value(self, path: Path) -> Value:
        """Return the discounted sum of the payments; or a list of sums, one for each strike."""
        terms = [(1.0, each.present_value(path)) for each in _checked_flows(self, path)]
        total: Value = weighted_sum(terms)
        return total

    def rare_outcome(self, path: Path) -> float | None:
        """Return the size of a payment that the samples may have missed, or None if unknown."""
        return observed_range(self.value(path), path)

    def kinks(self, path: Path) -> Sequence[Kink]:
        """Return the price's kinks in the spot, other than barriers. No bump crosses one."""
        return ()

    def matched_to(self, model: Model) -> Self:
        """Return the payoff with anything that it holds by label in the model's order of assets."""
        return self

    def refusal(self, path: Path, reason: str) -> ValueError:
        """Return the error to raise if the model does not fit the payoff."""
        model = type(path.setting.model).__name__
        return ValueError(f"{type(self).__name__} cannot be priced under {model}: {reason}")

    def on(self, *assets: Any) -> Payoff:
        """Return the payoff on those assets of a model of several, by label or position.

        It sees them alone and in this order. One asset is seen as its own model would be.
        """
        return On(self, _checked_assets(assets))

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the work to these

    def __add__(self, other: Payoff | float) -> Payoff:
        if isinstance(other, Payoff):
            return Combination((*terms_of(self), *terms_of(other)))
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self + Cash(_checks.real("cash", other)) if other else self

    def __mul__(self, factor: float) -> Payoff:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        weights = (_checks.real("a payoff's weight", factor * w) for w, _ in terms_of(self))
        return Combination(tuple(zip(weights, (each for _, each in terms_of(self)), strict=True)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Payoff:
        return self * -1.0

    def __pos__(self) -> Payoff:
        return self

    def __sub__(self, other: Payoff | float) -> Payoff:
        if isinstance(other, Payoff):
            return self + -other
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self + -float(other)

    def __rsub__(self, other: float) -> Payoff:
        return (-self).__add__(other)

    def __truediv__(self, divisor: float) -> Payoff:
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self * (1 / float(divisor))


@dataclass(frozen=True)
class Cash(Payoff):
    """Pays `amount` at maturity."""

    amount: float

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        return [Payment(self.amount)]


@dataclass(frozen=True, repr=False)
class On(Payoff):
    """What `Payoff.on` returns."""

    payoff: Payoff
    assets: tuple[Hashable, ...]
    positions: tuple[int, ...] = ()
    """Where `matched_to` found them. A checkpoint needs this, as it knows no model's labels."""

    def __post_init__(self) -> None:
        _checks.settle(self, continuous=self.payoff.continuous)

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        view = path.on(*self.assets)
        payments = payments_of(self.payoff, view)
        for k, payment in enumerate(payments):
            if isinstance(touch := payment.paid, FirstTouch):
                # The discount is read here, where the asset is watched along its bridge.
                asset = path.positions.index(view.positions[touch.asset])
                discount = payment.discount
                discount = view.discount_at_hit(*touch) if discount is None else discount
                payments[k] = Payment(payment.amount, touch._replace(asset=asset), discount)
        return payments

    def value(self, path: Path) -> Value:
        return self.payoff.value(path.on(*self.assets))

    def rare_outcome(self, path: Path) -> float | None:
        return self.payoff.rare_outcome(path.on(*self.assets))

    def kinks(self, path: Path) -> Sequence[Kink]:
        return self.payoff.kinks(path.on(*self.assets))

    def matched_to(self, model: Model) -> Self:
        subset = Subset(model, self.assets)
        return replace(self, payoff=self.payoff.matched_to(subset), positions=subset.positions)

    def __repr__(self) -> str:
        return f"{self.payoff!r}.on({', '.join(map(repr, self.assets))})"


@dataclass(frozen=True, repr=False)
class Combination(Payoff):
    """A weighted sum of payoffs. Each term keeps its own smoothing and control."""

    terms: tuple[tuple[float, Payoff], ...]

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        return [x.scaled(weight) for weight, each in self.terms for x in payments_of(each, path)]

    def value(self, path: Path) -> Value:
        """A term need not date its payments to have a value."""
        total: Value = weighted_sum([(weight, each.value(path)) for weight, each in self.terms])
        return total

    def matched_to(self, model: Model) -> Self:
        return replace(self, terms=tuple((w, each.matched_to(model)) for w, each in self.terms))

    def on(self, *assets: Any) -> Payoff:
        return Combination(
            tuple((w, each if type(each) is Cash else each.on(*assets)) for w, each in self.terms)
        )

    def __repr__(self) -> str:
        text = ""
        for weight, payoff in self.terms:
            if isinstance(payoff, Cash):
                weight *= payoff.amount
                term = repr(abs(weight))
            else:
                term = repr(payoff) if abs(weight) == 1 else f"{abs(weight)!r} * {payoff!r}"
            text += f" {'-' if weight < 0 else '+'} {term}" if text else "-" * (weight < 0) + term
        return text


def terms_of(payoff: Payoff) -> tuple[tuple[float, Payoff], ...]:
    return payoff.terms if isinstance(payoff, Combination) else ((1.0, payoff),)


def unwrapped(payoff: Any) -> Any:
    """Return the payoff on which `on` was called, or else the argument itself."""
    return unwrapped(payoff.payoff) if isinstance(payoff, On) else payoff


def as_seen(payoff: Any, path: Path) -> tuple[Any, Path]:
    """Return `unwrapped(payoff)`, and the path as that sees it."""
    while isinstance(payoff, On):
        payoff, path = payoff.payoff, path.on(*payoff.assets)
    return payoff, path


def weighted_sum(terms: Sequence[tuple[float, Any]]) -> Any:
    """Add up `Value`s, each times its weight. A single expression joins each entry of a list."""
    if len(terms) == 1 and terms[0][0] == 1:
        return terms[0][1]
    lengths = {len(value) for _, value in terms if isinstance(value, list)}
    if len(lengths) > 1:
        raise ValueError(
            f"payoffs that are combined must have as many strikes, or one, got {sorted(lengths)}"
        )
    if not lengths:
        return sum(weight * value for weight, value in terms)
    return [
        sum(weight * (value[k] if isinstance(value, list) else value) for weight, value in terms)
        for k in range(lengths.pop())
    ]


def payments_of(payoff: Payoff, path: Path) -> list[Payment]:
    """Return the payoff's payments, each with a date on which it is paid and by which it is known.

    A payoff that gives only their discounted sum raises `ValueError`.
    """
    name = type(payoff).__name__
    # A subclass that overrides `value` alone no longer makes the payments that it inherits.
    author = next(x for x in type(payoff).__mro__ if {"value", "cash_flows"} & vars(x).keys())
    if author is Payoff or not callable(vars(author).get("cash_flows")):
        raise ValueError(
            f"the dates of {name}'s payments are unknown: define cash_flows(path), which returns a "
            "list of Payment(amount, paid), in place of value(path)"
        )
    payments = []
    for payment in _checked_flows(payoff, path):
        earliest = 0.0
        if not isinstance(payment.paid, FirstTouch):
            earliest = path.date(payment.paid)
            payment = payment._replace(paid=earliest)
        if payment.known > earliest:
            raise ValueError(
                f"a payment of {name} must be known by the time that it can be paid, {earliest:g}, "
                f"got one that observes the path at {payment.known:g}"
            )
        payments.append(payment)
    return payments


def _checked_assets(assets: tuple[Any, ...]) -> tuple[Hashable, ...]:
    """One list may stand for its entries. A tuple may not, since pandas has those as labels."""
    if len(assets) == 1 and isinstance(assets[0], Iterable):
        assets = assets if isinstance(assets[0], str | tuple | Set) else tuple(assets[0])
    if not assets:
        raise ValueError("on must name at least one asset, got none")
    names = tuple(each.item() if isinstance(each, np.generic) else each for each in assets)
    for name in names:
        if isinstance(name, bool) or not isinstance(name, Hashable):
            raise TypeError(f"on must be given labels or positions of assets, got {name!r:.200}")
    return names


def _checked_flows(payoff: Payoff, path: Path) -> Sequence[Payment]:
    flows = payoff.cash_flows(path)
    if type(flows) not in (list, tuple) or set(map(type, flows)) != {Payment}:
        raise TypeError(
            f"{type(payoff).__name__}.cash_flows must return a list of one or more "
            f"Payment(amount, paid), got {flows!r:.200}"
        )
    for flow in flows:
        if not is_value(flow.amount):
            raise TypeError(
                f"a payment's amount must be an expression of the path, a number, or a list of "
                f"them, got {flow.amount!r:.200} from {type(payoff).__name__}"
            )
    return flows
