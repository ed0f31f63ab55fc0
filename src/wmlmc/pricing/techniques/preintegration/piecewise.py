"""Sums of terms `coefficient * monomial * 1{low < u < high}`: functions of one variable, u.

A monomial is a product of powers of numbered variables, which this module does not look into.
A coefficient is a number, or an expression that does not depend on u. No sum is ever changed.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

from wmlmc.pricing.techniques.preintegration.bounds import HIGH, LOW, Bounds

Powers: TypeAlias = tuple[tuple[int, float], ...]
"""A monomial lists its variables in order, each with its exponent."""
Term: TypeAlias = tuple[Powers, int | None, int | None]
Piecewise: TypeAlias = dict[Term, Any]
"""A sum maps each monomial, with its lower and upper bounds, to its coefficient."""

UNIT: Term = ((), None, None)
ONE: Piecewise = {UNIT: 1.0}


class TooLongError(Exception):
    """The algebra has used up its budget."""


class Algebra:
    def __init__(self, budget: float) -> None:
        self.bounds = Bounds()
        self.budget = budget
        """How many more terms may be formed."""

    def spend(self, terms: int) -> None:
        self.budget -= terms
        if self.budget < 0:
            raise TooLongError

    def add(self, a: Piecewise, b: Piecewise) -> Piecewise:
        if not (a and b):
            return a or b
        self.spend(len(b))
        return self._shortened(_collected(b.items(), dict(a)))

    def subtract(self, a: Piecewise, b: Piecewise) -> Piecewise:
        return self.add(a, scaled(b, -1.0))

    def multiply(self, a: Piecewise, b: Piecewise) -> Piecewise:
        self.spend(len(a) * len(b))
        bounds, terms = self.bounds, []
        for (powers, low, high), x in a.items():
            for (other_powers, other_low, other_high), y in b.items():
                ends = bounds.tighter(LOW, low, other_low), bounds.tighter(HIGH, high, other_high)
                if not bounds.are_crossed(*ends):
                    terms.append(((product(powers, other_powers), *ends), x * y))
        return self._shortened(_collected(terms, {}))

    # A flag is a sum whose value is 0 or 1.

    def negation(self, flag: Piecewise) -> Piecewise:
        return self.subtract(ONE, flag)

    def either(self, a: Piecewise, b: Piecewise) -> Piecewise:
        return self.negation(self.multiply(self.negation(a), self.negation(b)))

    def where(self, flag: Piecewise, a: Piecewise, b: Piecewise) -> Piecewise:
        return self.add(self.multiply(flag, a), self.multiply(self.negation(flag), b) if b else b)

    def _shortened(self, terms: Piecewise) -> Piecewise:
        """Join two terms that make one interval, or `alive -= called` would double them."""
        if len(terms) != 2:
            return terms
        (first, x), (second, y) = terms.items()
        if first[0] != second[0] or type(x) is not float or type(y) is not float:
            return terms
        for a, b, size in ((first, second, x), (second, first, y)):
            ends = self._without(a, b) if x == -y else self._beside(a, b) if x == y else None
            if ends:
                return {} if self.bounds.are_crossed(*ends) else {(a[0], *ends): size}
        return terms

    def _without(self, whole: Term, part: Term) -> tuple[int | None, int | None] | None:
        """Return the rest of an interval, if the part shares one of its ends."""
        bounds, (_, low, high) = self.bounds, whole
        for end, other_end, outer, inner, shared in (
            (LOW, HIGH, low, part[1], high == part[2]),
            (HIGH, LOW, high, part[2], low == part[1]),
        ):
            old, new = bounds.members(end, outer), bounds.members(end, inner)
            if shared and old < new:
                cut = bounds.of(end, new - old) if old else inner
                if end == LOW:
                    return low, bounds.tighter(other_end, high, cut)
                return bounds.tighter(other_end, low, cut), high
        return None

    def _beside(self, ray: Term, other: Term) -> tuple[int | None, int | None] | None:
        """Return the union of a half-line and an interval that ends where the half-line begins."""
        (_, low, high), tighter = ray, self.bounds.tighter
        if high is None and low is not None and other[2] == low:
            return None if other[1] is None else tighter(HIGH, low, other[1]), None
        if low is None and high is not None and other[1] == high:
            return None, None if other[2] is None else tighter(LOW, high, other[2])
        return None


def constant(coefficient: Any) -> Piecewise:
    return {} if type(coefficient) is float and not coefficient else {UNIT: coefficient}


def coefficient_of(terms: Piecewise) -> Any:
    """Return the value of a sum that does not depend on u, or else None."""
    return terms.get(UNIT, 0.0) if terms.keys() <= {UNIT} else None


def scaled(terms: Piecewise, factor: Any) -> Piecewise:
    return {term: coefficient * factor for term, coefficient in terms.items()}


def raised(powers: Powers, exponent: float) -> Powers:
    return tuple((variable, power * exponent) for variable, power in powers if exponent)


def product(a: Powers, b: Powers) -> Powers:
    return tuple(sorted(_collected(b, dict(a)).items())) if a and b else a or b


def _collected(entries: Iterable[tuple[Any, Any]], sums: dict[Any, Any]) -> dict[Any, Any]:
    for key, value in entries:
        total = sums[key] = sums[key] + value if key in sums else value
        if type(total) is float and not total:
            del sums[key]
    return sums
