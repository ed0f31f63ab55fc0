"""The ends of intervals of a variable. Each is an expression, and is known by its number."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from wmlmc.expressions.expression import Expression, operation

LOW, HIGH = "maximum", "minimum"
"""When two intervals intersect, their lower ends combine by `LOW` and their upper by `HIGH`."""


class Bounds:
    """The greatest or least of several bounds remembers its members.

    So equal intervals are equal however they arose, and some are seen to be empty on every path.
    """

    def __init__(self) -> None:
        self.values: list[Expression] = []
        self._members: dict[tuple[str, int], frozenset[int]] = {}
        self._numbers: dict[tuple[str, frozenset[int]], int] = {}
        self._parts: dict[int, tuple[str, int, int]] = {}

    def new(self, value: Expression) -> int:
        number = len(self.values)
        self.values.append(value)
        for end in (LOW, HIGH):
            self._members[end, number] = frozenset((number,))
        return number

    def members(self, end: str, bound: int | None) -> frozenset[int]:
        """Return the bounds of which this is the greatest or least. None means no bound at all."""
        return frozenset() if bound is None else self._members[end, bound]

    def tighter(self, end: str, a: int | None, b: int | None) -> int | None:
        if a is None or b is None or a == b:
            return b if a is None else a
        first, second = self._members[end, a], self._members[end, b]
        if first <= second or second <= first:
            return a if second <= first else b
        members = first | second
        if (end, members) not in self._numbers:
            number = self.new(operation(end, self.values[a], self.values[b]))
            self._numbers[end, members], self._members[end, number] = number, members
            self._parts[number] = end, a, b
        return self._numbers[end, members]

    def of(self, end: str, members: Iterable[int]) -> int | None:
        bound = None
        for member in sorted(members):
            bound = self.tighter(end, bound, member)
        return bound

    def are_crossed(self, low: int | None, high: int | None) -> bool:
        """Return whether `low` is at least `high` on every path, as far as their members show."""
        if low is None or high is None:
            return False
        members = self._members
        lows, highs = members[LOW, low], members[HIGH, high]
        return any(members[HIGH, each] <= highs for each in lows) or any(
            members[LOW, each] <= lows for each in highs
        )

    def images(self, wanted: Iterable[int], rising: Callable[[Expression], Any]) -> dict[int, Any]:
        """Apply a costly increasing function to each bound. It commutes with least and greatest."""
        images: dict[int, Any] = {}
        order = sorted(set(wanted))
        for bound in order:
            end, *parts = self._parts.get(bound, (LOW,))
            if not parts or not self._members[end, bound] <= images.keys():
                images[bound] = rising(self.values[bound])
                continue
            # All its members have an image. So have the parts that were joined on the way here.
            pending = [bound]
            while pending:
                end, a, b = self._parts[pending[-1]]
                missing = [part for part in (a, b) if part not in images]
                if not missing:
                    images[pending.pop()] = operation(end, images[a], images[b])
                pending += missing
        return images
