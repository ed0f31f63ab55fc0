"""What the monomials of a piecewise sum are made of: where two cross, and how a sum integrates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Expression, leaf, normal_cdf, operation, where
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.techniques.preintegration.directions import Direction
from wmlmc.pricing.techniques.preintegration.piecewise import (
    ONE,
    Algebra,
    Piecewise,
    Powers,
    constant,
    scaled,
)
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule

FLAT = 1e-100
"""This replaces a slope of 0, and so puts a crossing out of reach on the proper side."""
FAR = 1e200
FEW_INTERVALS = 3
REACH, ROOT_ERROR, NEWTON_STEPS = 10.0, 1e-10, 5
"""Newton's method must find any crossing within `REACH` deviations to `ROOT_ERROR` of one."""


class OutsideError(Exception):
    """The result is no piecewise sum."""


class Variables:
    """A variable is a price, which is its sampled value times exp(slope u), or else opaque.

    A term with an opaque factor is not integrated. It is taken as sampled, which keeps its mean.
    """

    def __init__(self, algebra: Algebra, direction: Direction, start: float) -> None:
        self.algebra, self.direction, self.start = algebra, direction, start
        """Dates up to `start` are today."""
        self.sampled: list[Expression] = []
        self.lines: dict[int, tuple[Expression, FloatArray]] = {}
        """Each price's logarithm, and its slope in u."""
        self.extrema: dict[int, seen.Extremum] = {}
        self.slight = 0
        """How many opaque variables are too small to matter to a choice."""
        self._crossings: dict[Any, Piecewise] = {}
        self._levels = Graph()

    def opaque(self, sampled: Expression) -> Piecewise:
        self.sampled.append(sampled)
        return {(((len(self.sampled) - 1, 1.0),), None, None): 1.0}

    def price(self, price: seen.Price, sampled: Expression) -> Piecewise:
        log = leaf(Reading(seen.Price(price.dates, Rule.DATES, price.asset, True), "value"))
        self.lines[len(self.sampled)] = log, self.direction.slope(price.dates[0], price.asset)
        return self.opaque(sampled)

    def extremum(self, extremum: seen.Extremum, sampled: Expression) -> Piecewise:
        """Return an opaque variable, which becomes a barrier if it is compared with a number."""
        self.extrema[len(self.sampled)] = extremum
        return self.opaque(sampled)

    def are_prices(self, powers: Powers) -> bool:
        return all(variable in self.lines for variable, _ in powers)

    def are_positive(self, powers: Powers) -> bool:
        return all(variable in self.lines or variable in self.extrema for variable, _ in powers)

    def survival(
        self, dates: tuple[float, ...], asset: int, side: float, level: float, strict: bool = True
    ) -> Piecewise:
        """Return the flag that a barrier is never touched; or never passed, if not `strict`."""
        if level <= 0:
            return ONE if side > 0 else {}
        later, flag = tuple(date for date in dates if date > self.start), ONE
        key = later, asset, side, level
        if later and key not in self._crossings:
            end = self.algebra.bounds.new(self.direction.margin(*key) * -side)
            self._crossings[key] = {((), end, None) if side > 0 else ((), None, end): 1.0}
        flag = self._crossings.get(key, flag)
        if len(later) == len(dates):
            return flag
        return scaled(flag, _exceeds(leaf(seen.Spot(asset)) * side, level * side, strict))

    def exceeds(self, powers: Powers, level: Any, strict: bool) -> Piecewise:
        """Return the flag that a monomial is above a positive level."""
        if not self.are_prices(powers):
            if len(powers) > 1 or powers[0][0] not in self.extrema or type(level) is not float:
                raise OutsideError
            ((variable, power),) = powers
            each = self.extrema[variable]
            clear = power * each.side > 0
            barrier = each.dates, each.asset, each.side, level ** (1 / power)
            flag = self.survival(*barrier, strict == clear)
            return flag if clear else self.algebra.negation(flag)
        log, slope = self._line(powers)
        target = math.log(level) if type(level) is float else operation("log", level)
        if not slope.any():
            return constant(_exceeds(log, target, strict))
        key = powers, self._levels.add(level)
        if key not in self._crossings:
            self._crossings[key] = self._above(target - log, slope)
        return self._crossings[key]

    def sum_exceeds_one(self, parts: list[tuple[Powers, Any]]) -> Piecewise:
        """Return the flag that a sum of monomials with positive coefficients is above 1.

        Its logarithm is nearly straight in u, so Newton's method has a known error.
        """
        if not (self.direction.fixed and all(self.are_prices(powers) for powers, _ in parts)):
            raise OutsideError
        key = frozenset((powers, self._levels.add(weight)) for powers, weight in parts)
        if key in self._crossings:
            return self._crossings[key]
        logs, slopes = zip(*(self._line(powers) for powers, _ in parts), strict=True)
        rises, sizes = bool(np.min(slopes) > 0), np.abs(slopes)
        if not (rises or np.max(slopes) < 0):
            raise OutsideError
        curvature = float((np.ptp(sizes, axis=0) ** 2 / (8 * sizes.min(axis=0))).max())
        root, error = -self.direction.normal, REACH
        lines = list(zip(logs, map(self.direction.size, slopes), parts, strict=True))
        for _ in range(NEWTON_STEPS):
            self.algebra.spend(4 * len(parts))
            sized = [(operation("exp", log + root * b) * part[1], b) for log, b, part in lines]
            total, rate = sum(x for x, _ in sized), sum(x * b for x, b in sized)
            root, error = root - operation("log", total) * total / rate, curvature * error * error
            if error < ROOT_ERROR:
                end = self.algebra.bounds.new(root)
                self._crossings[key] = {((), end, None) if rises else ((), None, end): 1.0}
                return self._crossings[key]
        raise OutsideError

    def integral(self, terms: Piecewise) -> Any:
        """Return the mean of the sum, as the direction's Z = `normal` + u takes all its values."""
        groups: dict[Powers, list[tuple[int | None, int | None, Any]]] = {}
        for (powers, low, high), coefficient in terms.items():
            groups.setdefault(powers, []).append((low, high, coefficient))
        return sum(
            (self._integrated if self.are_prices(powers) else self._as_sampled)(powers, pieces)
            for powers, pieces in groups.items()
        )

    def _above(self, gap: Expression, slope: FloatArray) -> Piecewise:
        """Return the flag that `slope * u` is above the gap."""
        size, new = self.direction.size(slope), self.algebra.bounds.new
        if slope.min() >= 0:
            return {((), new(gap * (1 / (size + FLAT))), None): 1.0}
        if slope.max() <= 0:
            return {((), None, new(gap * (1 / (size - FLAT)))): 1.0}
        falls = size < 0
        end = gap / (size + where(falls, -FLAT, FLAT))
        return {((), new(where(falls, -FAR, end)), new(where(falls, end, FAR))): 1.0}

    def _line(self, powers: Powers) -> tuple[Any, FloatArray]:
        log = sum(self.lines[variable][0] * power for variable, power in powers)
        return log, np.asarray(sum(self.lines[variable][1] * power for variable, power in powers))

    def _integrated(self, powers: Powers, pieces: list[tuple[int | None, int | None, Any]]) -> Any:
        """A factor exp(b Z) moves the normal law up by b, and weighs it by exp(b^2 / 2)."""
        shift, bounds = self.direction.normal, self.algebra.bounds
        weight: Any = 1.0
        if powers:
            log, slope = self._line(powers)
            size = self.direction.size(slope)
            weight, shift = operation("exp", log + (0.5 * size - shift) * size), shift - size
        # Many intervals share their ends. A few gain nothing by that, and may be far in a tail.
        shared = pieces if len(pieces) > FEW_INTERVALS else []
        below = bounds.images(
            (end for piece in shared for end in piece[:2] if end is not None),
            lambda end: normal_cdf(end + shift),
        )
        total: Any = 0
        for low, high, coefficient in pieces:
            if low in below and high in below:
                chance = operation("maximum", below[high] - below[low], 0.0)
            elif low is None and high in below:
                chance = below[high]
            else:
                ends = (None if end is None else bounds.values[end] + shift for end in (low, high))
                chance = _between(*ends)
            total = chance * coefficient + total
        return total * weight

    def _as_sampled(self, powers: Powers, pieces: list[tuple[int | None, int | None, Any]]) -> Any:
        values, total = self.algebra.bounds.values, 0
        for low, high, coefficient in pieces:
            above = 1.0 if low is None else values[low] < 0
            total += above * (1.0 if high is None else values[high] >= 0) * coefficient
        return total * math.prod(self.sampled[variable] ** power for variable, power in powers)


def _exceeds(a: Expression, b: Any, strict: bool) -> Any:
    return a > b if strict else a >= b


def _between(low: Expression | None, high: Expression | None) -> Any:
    """Return an interval's probability from the lower tail, where small ones keep their digits."""
    if low is None:
        return 1.0 if high is None else normal_cdf(high)
    if high is None:
        return normal_cdf(-low)
    # Of an interval and its mirror image, this is the lower. An empty one stays empty.
    start, end = operation("minimum", low, -high), operation("minimum", high, -low)
    return operation("maximum", normal_cdf(end) - normal_cdf(start), 0.0)
