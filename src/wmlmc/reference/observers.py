"""What payoffs remember of a batch of paths.

Between two simulated points the first row of the state is taken to be a Brownian bridge. A coarse
step's bridge is pinned at the fine times by the fine noise, which leaves its law as it was.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Program
from wmlmc.reference.noise import Step
from wmlmc.reference.steppers import TINY, Volatility


class Move(NamedTuple):
    """What one step did to the first row."""

    step: Step
    start: FloatArray
    diffused: FloatArray
    """Where it ended, before any jumps."""
    end: FloatArray
    vol: Volatility


class Observer:
    """Watches nothing."""

    def __init__(self, program: Program, scenario: int, start: FloatArray) -> None:
        self.program, self.contract, self.scenario = program, program.contract, scenario
        self.discounts: FloatArray = program.discounts[scenario]
        self.rule = self.contract.watch.partition("-")[2]

    def on_step(self, move: Move) -> None:
        pass

    def on_date(self, boundary: int, state: FloatArray) -> None:
        """`boundary` numbers the date among the base times."""

    def price(self, x: FloatArray) -> FloatArray:
        return np.exp(x) if self.program.dynamics.logarithmic else x

    def _driver(self, draw: FloatArray) -> FloatArray:
        """The standard normal that moves the first row over one fine step."""
        if self.program.noise.factors == 1:
            return np.asarray(draw[0])
        first, second = self.program.dynamics.loading
        return np.asarray(first * draw[0] + second * draw[1])

    def _pieces(self, move: Move) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        """The bridge's two ends over each fine step, and that step's draw for the payoff."""
        draws, left = move.step.draws, move.start
        row, parts = self.program.noise.payoff_row, len(draws)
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


class Prices(Observer):
    """Every asset's price on every date."""

    def __init__(self, program: Program, scenario: int, start: FloatArray) -> None:
        super().__init__(program, scenario, start)
        self.observed: list[FloatArray] = []

    def on_date(self, boundary: int, state: FloatArray) -> None:
        self.observed.append(self.price(state[: self.program.dynamics.assets]).copy())


class Average(Observer):
    """The mean over the fixings, or the integral over time, of the price or its logarithm."""

    def __init__(self, program: Program, scenario: int, start: FloatArray) -> None:
        super().__init__(program, scenario, start)
        self.total, self._last = np.zeros_like(start), self._integrand(start)
        self.log_total = np.zeros_like(start)
        """The same of the logarithm, for a control variate."""

    def on_date(self, boundary: int, state: FloatArray) -> None:
        self.total += self.program.date_weights[boundary] * self._integrand(state[0])
        if self.program.control:
            self.log_total += self.program.date_weights[boundary] * state[0]

    def on_step(self, move: Move) -> None:
        if not self.rule:
            return
        end = self._integrand(move.end)
        height = end if self.rule == "right" else 0.5 * (self._last + end)
        if self.rule == "bridge":
            height = self._under_bridge(move, height)
        self.total += move.step.h * height
        self._last = end

    @property
    def span(self) -> float:
        """What turns a total into an average."""
        return 1.0 if self.contract.dates else float(self.program.times[-1])

    def _integrand(self, x: FloatArray) -> FloatArray:
        if not self.contract.geometric:
            return self.price(x)
        # An Euler step can leave a price below zero.
        return x if self.program.dynamics.logarithmic else np.log(np.maximum(x, TINY))

    def _under_bridge(self, move: Move, trapezoid: FloatArray) -> FloatArray:
        """The integrand's mean height along the bridge."""
        draws, vol = move.step.draws, move.vol()
        parts, row = len(draws), self.program.noise.payoff_row
        # Above the chord lie the fine bridges' own areas, and the polygon through their ends.
        area = sum(draw[row] for draw in draws) / math.sqrt(12)
        if parts > 1:
            area += sum(((parts - 1) / 2 - k) * self._driver(draw) for k, draw in enumerate(draws))
        bulge = np.multiply(vol, math.sqrt(move.step.h / parts) / parts * area)
        if self.program.control:
            self.log_total += move.step.h * (0.5 * (move.start + move.end) + bulge)
        if self.program.dynamics.logarithmic == self.contract.geometric:
            height = trapezoid + bulge
        elif self.contract.geometric:
            # The logarithm's slope is 1 / price, bounded here for a price within a step of zero.
            span = np.maximum(abs(move.start) + abs(move.end), math.sqrt(move.step.h) * np.abs(vol))
            height = trapezoid + 2 * bulge / (span + TINY)
        else:
            # The exponential of a bridge lies above its chord for its variance, below for its rise.
            convexity = 1 + (move.end - move.start) ** 2 / 12
            height = trapezoid * (1 + bulge + move.step.h * vol**2 / 12) / convexity
        return np.asarray(height)


class Barrier(Observer):
    """The probability of no hit so far, and the expected discount factor at the hit."""

    def __init__(self, program: Program, scenario: int, start: FloatArray) -> None:
        super().__init__(program, scenario, start)
        self.alive, self.discounted_hit = np.ones_like(start), np.zeros_like(start)
        self._log_discounts = np.log(self.discounts)

    def on_date(self, boundary: int, state: FloatArray) -> None:
        self._lose(self._distance(state[0]) <= 0, self.discounts[boundary])

    def on_step(self, move: Move) -> None:
        if self.rule == "bridge":
            self._cross_bridge(move)
        if self.rule != "dates":
            self._lose(self._distance(move.end) <= 0, self._discount(move.step.time + move.step.h))

    def _cross_bridge(self, move: Move) -> None:
        h = move.step.h / len(move.step.draws)
        variance = h * move.vol() ** 2 + 1e-100
        for part, (left, right, z) in enumerate(self._pieces(move)):
            a, b = np.maximum(self._distance(left), 0.0), self._distance(right)
            time = move.step.time + part * h
            discount: FloatArray | float = self._discount(time)
            if self.program.noise.payoff_row >= 0:
                carry = self._discount(time + h) / self._discount(time)
                discount *= _discount_to_hit(a, abs(b), variance, z, carry)
            self._lose(np.exp(-2 * a * np.maximum(b, 0.0) / variance), discount)

    def _lose(self, chance: np.typing.ArrayLike, discount: FloatArray | float) -> None:
        lost = np.multiply(self.alive, chance)
        self.alive -= lost
        self.discounted_hit += discount * lost

    def _distance(self, x: FloatArray) -> FloatArray:
        return self.contract.side * (x - self.program.level)

    def _discount(self, time: float) -> float:
        return math.exp(np.interp(time, self.program.times, self._log_discounts))


class Extremum(Observer):
    """The least value so far of the first row, times the contract's side."""

    def __init__(self, program: Program, scenario: int, start: FloatArray) -> None:
        super().__init__(program, scenario, start)
        self.least = np.full(start.shape, self.contract.side * program.level)
        # A seasoned option on dates sees the spot only if time 0 is one of them.
        if not (self.contract.dates and math.isfinite(program.level)):
            self._see(self.contract.side * start)

    def on_date(self, boundary: int, state: FloatArray) -> None:
        self._see(self.contract.side * state[0])

    def on_step(self, move: Move) -> None:
        side = self.contract.side
        if self.rule == "bridge":
            variance = move.step.h / len(move.step.draws) * move.vol() ** 2
            for left, right, centred in self._pieces(move):
                # The inverse of the distribution function of a bridge's minimum.
                reach = np.sqrt((right - left) ** 2 - 2 * variance * np.log(0.5 + centred))
                self._see(0.5 * (side * (left + right) - reach))
        if self.rule != "dates":
            self._see(side * move.end)

    def _see(self, value: FloatArray) -> None:
        np.minimum(self.least, value, out=self.least)


OBSERVERS: dict[str, type[Observer]] = {
    "nothing": Observer,
    "prices": Prices,
    "fixings": Average,
    "integral": Average,
    "barrier": Barrier,
    "extremum": Extremum,
}
"""By the first word of `Contract.watch`."""


def _discount_to_hit(
    a: FloatArray, b: FloatArray, variance: FloatArray | float, z: FloatArray, carry: float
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
