"""Where one piecewise sum exceeds another, and the greatest or least of several."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

from wmlmc.expressions.expression import Expression
from wmlmc.pricing.techniques.preintegration.piecewise import (
    ONE,
    Piecewise,
    Powers,
    coefficient_of,
    constant,
    product,
    raised,
    scaled,
)
from wmlmc.pricing.techniques.preintegration.variables import OutsideError, Variables
from wmlmc.process import observations as seen

MAX_RIVALS = 24
"""A maximum may have this many operands, since writing it out compares every pair of them."""
MAX_DEPTH = 24
"""This limits the recursion into nested maxima, and in the search for a coefficient's sign."""
TIE = 1e-10
"""Numbers this close might compare the other way in the payoff's own order of arithmetic."""


@dataclass(frozen=True, eq=False)
class Extreme:
    """`shift + scale * max(rivals)`. It is cheap to compare, but dear to write out."""

    rivals: tuple[Value, ...]
    scale: Any = 1.0
    """The scale's sign is always known."""
    shift: Any = 0.0
    depth: int = 1


Value: TypeAlias = Piecewise | Extreme
_Case: TypeAlias = tuple[Piecewise, Piecewise]
"""A case is a flag, with the terms that are known to count where it holds."""


class Comparisons:
    def __init__(self, variables: Variables, solves: bool) -> None:
        self.variables, self.algebra = variables, variables.algebra
        self.solves = solves
        """Whether a crossing that has no formula is worth the work of finding it."""
        self._written: dict[int, tuple[Any, Piecewise]] = {}

    def extreme(self, sign: float, a: Value, b: Value) -> Value:
        """Return the maximum if `sign` is 1, and the minimum if it is -1."""
        if all(isinstance(x, dict) and not any(term[0] for term in x) for x in (a, b)):
            first, second = self.written(a), self.written(b)
            wins = self.exceeds(scaled(first, sign), scaled(second, sign), True)
            return self.algebra.where(wins, first, second)
        rivals: tuple[Value, ...] = ()
        depth = 1
        for each in (a, b):
            if isinstance(each, Extreme) and _is(each.scale, sign) and _is(each.shift, 0.0):
                rivals, depth = rivals + each.rivals, max(depth, each.depth)
            else:
                rivals += (self.affine(each, sign, 0.0),)
                depth = max(depth, 1 + getattr(each, "depth", 0))
        if depth > MAX_DEPTH:
            raise OutsideError
        return Extreme(rivals, sign, 0.0, depth)

    def affine(self, value: Value, scale: Any, shift: Any) -> Value:
        """Return `scale * value + shift`. The scale must have a known sign."""
        if isinstance(value, dict):
            return self.algebra.add(scaled(value, scale), constant(shift))
        old = 0.0 if _is(value.shift, 0.0) else value.shift * scale
        total = old if _is(shift, 0.0) else old + shift
        return Extreme(value.rivals, value.scale * scale, total, value.depth)

    def written(self, value: Value) -> Piecewise:
        if isinstance(value, dict):
            return value
        rivals, algebra = value.rivals, self.algebra
        if len(rivals) > MAX_RIVALS:
            raise OutsideError
        if id(rivals) not in self._written:
            wins = [ONE] * len(rivals)
            for k, later in enumerate(rivals):
                for j, earlier in enumerate(rivals[:k]):
                    beats = self.exceeds(later, earlier, True)
                    wins[k] = algebra.multiply(wins[k], beats)
                    wins[j] = algebra.multiply(wins[j], algebra.negation(beats))
            parts = map(algebra.multiply, wins, map(self.written, rivals))
            self._written[id(rivals)] = rivals, reduce(algebra.add, parts)
        return algebra.add(scaled(self._written[id(rivals)][1], value.scale), constant(value.shift))

    def exceeds(self, a: Value, b: Value, strict: bool) -> Piecewise:
        """Return the flag of `a > b` if `strict`, and otherwise of `a >= b`."""
        algebra = self.algebra
        if isinstance(a, dict):
            if isinstance(b, dict):
                return self._is_positive(algebra.subtract(a, b), strict)
            return algebra.negation(self.exceeds(b, a, not strict))
        # The maximum is below a level just where all its rivals are.
        level = self.affine(b, 1.0, 0.0 if _is(a.shift, 0.0) else -a.shift)
        level, rises = self.affine(level, 1 / a.scale, 0.0), sign_of(a.scale) > 0
        flags = (self.exceeds(level, rival, strict != rises) for rival in a.rivals)
        below = reduce(algebra.multiply, flags)
        return algebra.negation(below) if rises else below

    def _is_positive(self, terms: Piecewise, strict: bool) -> Piecewise:
        """Return the flag that a sum is positive, with cases for u in and out of each interval."""
        algebra = self.algebra
        groups: dict[tuple[int | None, int | None], Piecewise] = {}
        for (powers, low, high), coefficient in terms.items():
            groups.setdefault((low, high), {})[powers, None, None] = coefficient
        always = groups.pop((None, None), {})
        if not groups:
            return self._is_smooth_positive(always, strict)
        # In the order in which they arose, neighbours follow each other and their regions merge.
        groups = dict(sorted(groups.items(), key=lambda item: max(end or 0 for end in item[0])))
        steps = list(map(coefficient_of, groups.values()))
        counting = all(type(each) is float for each in (coefficient_of(always), *steps))
        cases: list[_Case] = [(ONE, always)]
        yes: list[_Case] = []
        no: list[_Case] = []
        for k, (ends, group) in enumerate(groups.items()):
            inside: Piecewise = {((), *ends): 1.0}
            split = []
            for region, known in cases:
                split.append((algebra.multiply(region, inside), algebra.add(known, group)))
                split.append((algebra.multiply(region, algebra.negation(inside)), known))
            cases = [case for case in split if case[0]]
            if counting:  # the intervals still to come may be unable to change the answer
                least, most = (sum(pick(x, 0.0) for x in steps[k + 1 :]) for pick in (min, max))
                undecided: list[_Case] = []
                for region, known in cases:
                    total = coefficient_of(known)
                    lowest, highest = (_sure(total + x, strict) for x in (least, most))
                    (yes if lowest else no if not highest else undecided).append((region, known))
                cases = undecided
        for region, known in cases:
            flag = self._is_smooth_positive(known, strict)
            yes.append((algebra.multiply(region, flag), known))
            no.append((algebra.multiply(region, algebra.negation(flag)), known))
        flag = reduce(algebra.add, (region for region, _ in min(yes, no, key=len)), {})
        return flag if len(yes) <= len(no) else algebra.negation(flag)

    def _is_smooth_positive(self, terms: Piecewise, strict: bool) -> Piecewise:
        if (value := coefficient_of(terms)) is not None:
            if type(value) is float:
                return ONE if _sure(value, strict) else {}
            return constant(value > 0 if strict else value >= 0)
        sides: dict[int, list[tuple[Powers, Any]]] = {1: [], -1: [], 0: []}
        for (powers, _, _), coefficient in terms.items():
            known = sign_of(coefficient) * self.variables.are_positive(powers)
            sides[known].append((powers, coefficient))
        if sides[0]:
            raise OutsideError
        if not (sides[1] and sides[-1]):
            return ONE if sides[1] else {}
        if len(terms) > 2:
            sign = 1 if len(sides[-1]) == 1 else -1
            if not self.solves or len(sides[-sign]) > 1:
                raise OutsideError
            ((lone, size),) = sides[-sign]
            parts = [(product(powers, raised(lone, -1.0)), x / -size) for powers, x in sides[sign]]
            flag = self.variables.sum_exceeds_one(parts)
            return flag if sign > 0 else self.algebra.negation(flag)
        ((above, gain),), ((below, loss),) = sides[1], sides[-1]
        ratio = product(above, raised(below, -1.0))
        if ratio[0][1] > 0:
            return self.variables.exceeds(ratio, -loss / gain, strict)
        # Either way round a comparison is written, it has the same bound.
        reverse = self.variables.exceeds(raised(ratio, -1.0), gain / -loss, not strict)
        return self.algebra.negation(reverse)


def sign_of(value: Any, depth: int = MAX_DEPTH // 3) -> int:
    """Return a coefficient's sign if it is the same on every path and never 0, and otherwise 0."""
    if type(value) is not Expression:
        return int(math.copysign(bool(value), value))
    if value.op in ("leaf", "exp"):
        return int(value.op == "exp" or isinstance(value.label, seen.Spot | seen.Discount))
    signs = [sign_of(each, depth - 1) for each in value.operands] if depth else [0]
    if value.op in ("multiply", "divide"):
        return math.prod(signs)
    if value.op in ("power", "sqrt"):
        return int(signs[0] > 0)
    return signs[0] if value.op in ("add", "maximum", "minimum") and len(set(signs)) == 1 else 0


def _sure(value: float, strict: bool) -> bool:
    if 0 < abs(value) < TIE:
        raise OutsideError
    return value > 0 if strict else value >= 0


def _is(value: Any, number: float) -> bool:
    return type(value) is float and value == number
