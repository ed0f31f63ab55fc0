"""What payoffs remember of a batch of paths.

Between two simulated points the first row of the state is taken to be a Brownian bridge. A coarse
step's bridge is pinned at the fine times by the fine noise, which leaves its law as it was.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process import observations as seen
from wmlmc.process.observations import Rule
from wmlmc.process.program import Program, Watch
from wmlmc.reference.composite import bend
from wmlmc.reference.noise import Step
from wmlmc.reference.steppers import TINY, Volatility


class Move(NamedTuple):
    """What one step did to an asset's row of the state."""

    step: Step
    start: FloatArray
    diffused: FloatArray
    """Where it ended, before any jumps."""
    end: FloatArray
    vol: Volatility
    """Of the first row."""
    skew: float
    """The slope of its square."""

    def bend(self, side: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The middle of the chord of side * state, half its rise S, and the bend q.

        What the Brownian bridge puts a depth D below the middle lies D + q (D^2 - S^2) below it.
        Past that parabola's vertex, if it has one, the depth is D / 2 - q S^2.
        """
        half = 0.5 * (self.diffused - self.start)
        stiffness = np.maximum(4 * self.vol() ** 2 + 1e-100, abs(2 * self.skew * half))
        return side * (self.start + half), half, -side * self.skew / stiffness

    def straightened(self, level: float) -> FloatArray | float:
        """Where the Brownian bridge is when the bent one touches `level`."""
        if not self.skew or level == -math.inf:
            return level
        middle, half, bend = self.bend(1.0)
        target = middle - level + bend * half**2
        depth: FloatArray = 2 * target / (1 + np.sqrt(np.maximum(1 + 4 * bend * target, 0.0)))
        return middle - depth


class Observer:
    """Its `rows` are what the payoffs read."""

    rate_integral: FloatArray | float = 0.0
    """What a random short rate has added to the discount's exponent."""
    rate_rise: FloatArray | float = 0.0
    """The last step's share of that."""

    def __init__(self, program: Program, watch: Watch, scenario: int, start: FloatArray) -> None:
        self.program, self.until, self.scenario = program, watch.until, scenario
        self.observation: Any = watch.observation
        self.rows = {name: np.zeros_like(start) for name in watch.rows}
        self.begin(start)

    def begin(self, x: FloatArray) -> None:
        pass

    def on_step(self, move: Move) -> None:
        pass

    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        """`boundary` numbers the date among the base times."""

    def finish(self) -> None:
        pass

    def read(self, x: FloatArray, log: bool) -> FloatArray:
        """The price, or its logarithm."""
        if self.program.dynamics.logarithmic == log:
            return x
        # An Euler step can leave a price below zero.
        return np.log(np.maximum(x, TINY)) if log else np.exp(x)

    def discount_on(self, boundary: int) -> FloatArray:
        known = self.program.discounts[self.scenario, boundary]
        return np.asarray(known * np.exp(-self.rate_integral))

    def _driver(self, draw: FloatArray) -> FloatArray:
        """The standard normal that moves the first row over one fine step."""
        if self.program.noise.factors == 1:
            return np.asarray(draw[0])
        first, second = self.program.dynamics.loading
        return np.asarray(first * draw[0] + second * draw[1])

    def _pieces(self, move: Move, row: int) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        """The bridge's two ends over each fine step, and a row of that step's draws."""
        draws, left = move.step.draws[:: -1 if move.step.swapped else 1], move.start
        parts = len(draws)
        if parts > 1:
            shocks = np.array([self._driver(draw) for draw in draws])
            shocks -= shocks.mean(axis=0)
            deviation = move.vol() * math.sqrt(move.step.h / parts)
            chord = (move.diffused - move.start) / parts
            for draw, shock in zip(draws[:-1], shocks, strict=False):
                right = left + chord + deviation * shock
                yield left, right, draw[row]
                left = right
        yield left, move.diffused, draws[-1][row]


class Price(Observer):
    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self.rows["value"][:] = self.read(x, self.observation.log)


class Deflator(Observer):
    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self.rows["value"][:] = self.discount_on(boundary)


class Forecast(Observer):
    def see(self, centre: FloatArray, variance: FloatArray | float) -> None:
        self.rows["centre"][:], self.rows["deviation"][:] = centre, np.sqrt(variance) + TINY
        self.rows["mean"][:] = np.exp(centre + 0.5 * variance) if self.observation.log else centre


class Sum(Observer):
    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self.rows["total"] += weight * self.read(x, self.observation.log)


class Brownian(Observer):
    def on_step(self, move: Move) -> None:
        self.rows["total"] += move.step.dw[self.observation.asset]


class Margin(Observer):
    def begin(self, x: FloatArray) -> None:
        self.rows["value"] += np.inf

    def on_date(self, x: FloatArray, boundary: int, weight: Any) -> None:
        level = self.program.dynamics.stepped(self.observation.level)
        distance = weight * self.observation.side * (x - level)
        np.minimum(self.rows["value"], distance, out=self.rows["value"])


class Conditioned(Observer):
    """It reads every asset, so it is given the whole state."""

    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        from scipy.special import ndtr

        given = self.observation
        factors, slopes = np.array([given.factors, given.slopes])[..., None]
        depth, strike, x = given.depth, given.strike, x[: len(factors)]
        past = given.offset + np.einsum("a,an->n", given.in_normal, x)
        parts = factors * np.exp(x - slopes * past)
        rate = np.maximum((slopes * parts).sum(axis=0), TINY)
        root = np.clip((strike - parts.sum(axis=0)) / rate, -3, 3)
        means = parts * np.exp(slopes * (slopes / 2 - depth))
        added = (means * (ndtr(slopes - depth - root) - ndtr(slopes - depth))).sum(axis=0)
        added -= strike * (ndtr(-depth - root) - ndtr(-depth))
        self.rows["value"][:] = ((factors * np.exp(x)).sum(axis=0) - strike) * (past > root) - added


class SquaredReturns(Observer):
    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        logs = self.read(x, True)
        self.rows["total"] += weight * (logs - self.rows["last"]) ** 2
        self.rows["last"][:] = logs


class Integral(Observer):
    def begin(self, x: FloatArray) -> None:
        self.on_date(x, 0, 1.0)
        self.rows["total"] += self.program.times[0] * self.rows["last"]  # under theta

    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self.rows["last"] = self.read(x, self.observation.log)

    def on_step(self, move: Move) -> None:
        rule, end = self.observation.rule, self.read(move.end, self.observation.log)
        height = end if rule is Rule.STEPS else 0.5 * (self.rows["last"] + end)
        if rule is Rule.BRIDGE:
            height = self._under_bridge(move, height)
        self.rows["total"] += move.step.h * height
        self.rows["last"] = end

    def _under_bridge(self, move: Move, trapezoid: FloatArray) -> FloatArray:
        """The integrand's mean height along the bridge."""
        draws, vol = move.step.draws, move.vol()
        parts, row = len(draws), self.program.noise.area_row
        # Above the chord lie the fine bridges' own areas, and the polygon through their ends.
        area = sum(draw[row] for draw in draws) / math.sqrt(12)
        if parts > 1:
            area += sum(((parts - 1) / 2 - k) * self._driver(draw) for k, draw in enumerate(draws))
        bulge = np.multiply(vol, math.sqrt(move.step.h / parts) / parts * area)
        if self.program.dynamics.logarithmic == self.observation.log:
            height = trapezoid + bulge
        elif self.observation.log:
            # The logarithm's slope is 1 / price, bounded here for a price within a step of zero.
            span = np.maximum(abs(move.start) + abs(move.end), math.sqrt(move.step.h) * np.abs(vol))
            height = trapezoid + 2 * bulge / (span + TINY)
        else:
            # The exponential of a bridge lies above its chord for its variance, below for its rise.
            convexity = 1 + (move.end - move.start) ** 2 / 12
            height = trapezoid * (1 + bulge + move.step.h * vol**2 / 12) / convexity
        return np.asarray(height)


class Barrier(Observer):
    def begin(self, x: FloatArray) -> None:
        self.rows["alive"] += 1.0
        self._log_discounts = np.log(self.program.discounts[self.scenario])
        if self.until:
            self.on_date(x, 0, 1.0)

    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self._lose(self._distance(x) <= 0, self.discount_on(boundary))

    def on_step(self, move: Move) -> None:
        if self.observation.rule is Rule.BRIDGE:
            self._cross_bridge(move)
        self._lose(self._distance(move.end) <= 0, self._discounts(move.step)[1])

    def _cross_bridge(self, move: Move) -> None:
        h = move.step.h / len(move.step.draws)
        variance = h * move.vol() ** 2 + 1e-100
        first, last = self._discounts(move.step)
        carry = (last / first) ** (1 / len(move.step.draws))
        side = self.observation.side
        level = move.straightened(self.program.dynamics.stepped(self.observation.level))
        for part, (left, right, z) in enumerate(self._pieces(move, self.program.noise.passage_row)):
            a, b = np.maximum(side * (left - level), 0.0), side * (right - level)
            discount = first * carry**part
            if "discount" in self.rows:
                discount = discount * _discount_to_hit(a, abs(b), variance, z, carry)
            self._lose(np.exp(-2 * a * np.maximum(b, 0.0) / variance), discount)

    def _lose(self, chance: np.typing.ArrayLike, discount: FloatArray | float) -> None:
        lost = np.multiply(self.rows["alive"], chance)
        self.rows["alive"] -= lost
        if "discount" in self.rows:
            self.rows["discount"] += discount * lost

    def _distance(self, x: FloatArray) -> FloatArray:
        level = self.program.dynamics.stepped(self.observation.level)
        return np.asarray(self.observation.side * (x - level))

    def _discounts(self, step: Step) -> tuple[FloatArray, FloatArray]:
        """At both ends of the step just taken."""
        first, last = (
            np.interp(time, self.program.times, self._log_discounts)
            - bend(self.program.dynamics, 1, time)
            - self.rate_integral
            for time in (step.time, step.time + step.h)
        )
        return np.exp(first + self.rate_rise), np.exp(last)


class Corridor(Barrier):
    def _cross_bridge(self, move: Move) -> None:
        lower, upper = map(move.straightened, self._edges())
        width, h = upper - lower, move.step.h / len(move.step.draws)
        # Past this variance no bridge survives, and up to it these images are enough.
        variance = np.minimum(h * move.vol() ** 2 + 1e-100, 8 * width**2)
        shifts = width * np.arange(-14, 15)[:, None]
        for left, right, _ in self._pieces(move, 0):
            a, b = np.clip(left - lower, 0, width), np.clip(right - lower, 0, width)
            kept = np.exp(-2 * shifts * (shifts + (b - a)) / variance)
            reflected = np.exp(-2 * (shifts + a) * (shifts + b) / variance)
            inside = (np.minimum(left, right) > lower) & (np.maximum(left, right) < upper)
            self.rows["alive"] *= inside * np.maximum((kept - reflected).sum(axis=0), 0.0)

    def _distance(self, x: FloatArray) -> FloatArray:
        lower, upper = self._edges()
        return np.minimum(x - lower, upper - x)

    def _edges(self) -> tuple[float, float]:
        stepped = self.program.dynamics.stepped
        return stepped(self.observation.level), stepped(self.observation.upper)


class Extremum(Observer):
    def begin(self, x: FloatArray) -> None:
        self._least = self.observation.side * x if self.until else np.full_like(x, np.inf)

    def on_date(self, x: FloatArray, boundary: int, weight: float) -> None:
        self._see(self.observation.side * x)

    def on_step(self, move: Move) -> None:
        side = self.observation.side
        if self.observation.rule is Rule.BRIDGE:
            variance = move.step.h / len(move.step.draws) * move.vol() ** 2
            for left, right, centred in self._pieces(move, self.program.noise.extremum_row):
                # The inverse of the distribution function of a bridge's minimum.
                reach = np.sqrt((right - left) ** 2 - 2 * variance * np.log(0.5 + centred))
                least = 0.5 * (side * (left + right) - reach)
                if move.skew:
                    middle, half, bend = move.bend(side)
                    depth = middle - least
                    least = middle + bend * half**2 - depth * np.maximum(1 + bend * depth, 0.5)
                self._see(least)
        self._see(side * move.end)

    def finish(self) -> None:
        self.rows["value"] = self.read(self.observation.side * self._least, False)

    def _see(self, value: FloatArray) -> None:
        np.minimum(self._least, value, out=self._least)


OBSERVERS: dict[type[seen.Observation], type[Observer]] = {
    seen.Price: Price,
    seen.Deflator: Deflator,
    seen.Forecast: Forecast,
    seen.Sum: Sum,
    seen.Brownian: Brownian,
    seen.Margin: Margin,
    seen.Conditioned: Conditioned,
    seen.SquaredReturns: SquaredReturns,
    seen.Integral: Integral,
    seen.Barrier: Barrier,
    seen.Corridor: Corridor,
    seen.Extremum: Extremum,
    seen.Ratio: Observer,
}


def _discount_to_hit(
    a: FloatArray, b: FloatArray, variance: FloatArray | float, z: FloatArray, carry: FloatArray
) -> FloatArray:
    """The discount up to the first passage of a bridge that runs from distance `a` to `b`.

    `carry` discounts the whole step. The odds t / (h - t) of the passage are inverse Gaussian, of
    mean a / b. This averages over the two roots of the sampler of Michael, Schucany and Haas.
    """
    k = 0.5 * z**2 * variance / (a * b + 1e-30 * variance)
    ratio = 1 + k + np.sqrt(k * (k + 2))
    early, late = a / (a + b * ratio + TINY), a * ratio / (a * ratio + b + TINY)
    discount: FloatArray = (ratio * carry**early + carry**late) / (ratio + 1)
    return discount
