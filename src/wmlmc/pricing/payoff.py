"""What the pricer asks of a payoff, and the arithmetic of payoffs."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from wmlmc import _checks
from wmlmc.expressions.expression import Expression
from wmlmc.pricing.expectations import observed_range
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path

Value: TypeAlias = Expression | float | list[Expression]
Kink: TypeAlias = tuple[float, float]
"""A level, and a number that is positive if the spot is above it."""


class Payoff(ABC):
    """The base of all payoffs. A subclass defines `value`, and is best a frozen dataclass.

    Payoffs add and subtract, and scale by numbers. A number that is added is cash at maturity.
    """

    continuous: bool | None = None
    """Whether the payment never jumps as the path varies. None: as its expression shows."""

    @abstractmethod
    def value(self, path: Path) -> Value:
        """The discounted payment, as an expression of `path`; or a list, one for each strike."""

    def rare_outcome(self, path: Path) -> float | None:
        """The size of a payment that the samples may have missed, or None if it is unknown."""
        return observed_range(self.value(path), path)

    def kinks(self, path: Path) -> Sequence[Kink]:
        """Where the price has a kink in the spot, barriers apart. Greeks do not bump across one."""
        return ()

    def matched_to(self, model: Model) -> Self:
        """The same payoff, with anything that it holds by label in the model's order of assets."""
        return self

    def refusal(self, path: Path, reason: str) -> ValueError:
        """The error for `value` to raise if the model does not fit."""
        return ValueError(
            f"{type(self).__name__} cannot be priced under {type(path.model).__name__}: {reason}"
        )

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

    def value(self, path: Path) -> Value:
        return self.amount * path.discount()


@dataclass(frozen=True, repr=False)
class Combination(Payoff):
    """What arithmetic on payoffs gives. Each term keeps its own smoothing and control."""

    terms: tuple[tuple[float, Payoff], ...]

    def value(self, path: Path) -> Value:
        total: Value = weighted_sum([(weight, each.value(path)) for weight, each in self.terms])
        return total

    def matched_to(self, model: Model) -> Self:
        return replace(self, terms=tuple((w, each.matched_to(model)) for w, each in self.terms))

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


def weighted_sum(terms: Sequence[tuple[float, Any]]) -> Any:
    """Of `Value`s. A single expression joins each of a list's."""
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
