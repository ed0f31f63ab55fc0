"""A right to exercise early as plain data, for the kernels of `_kernels/regression`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.expressions.code import Code, compile_graph, row
from wmlmc.expressions.graph import Graph
from wmlmc.process.program import Program

NESTED_LANES = 128
"""The paths in a tile, as in `states.pyx`. They are few, since each has many inner paths."""
STATE_BANK, RESULT_BANK = 1, 2
"""Where `Exerciser.read_state` lets its code read and write."""


class Rule(NamedTuple):
    """When to exercise, and how to bound the price by that."""

    networks: FloatArray
    """By scenario, the parameters of the continuation value on each date but the last."""
    neurons: int
    inner: int
    """The number of inner paths from each date to the next. With none there are no bounds."""
    weight: float = 1.0
    """The martingale's weight, as a control variate on what the rule is paid."""
    at_once: bool = False
    """Whether it exercises at time 0."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """A right's dates on one level of a program of one scenario."""

    program: Program
    level: int
    stops: NDArray[np.int64]
    """The number of steps before time 0, and before each later exercise date."""
    ex_dates: NDArray[np.uint8]
    """Whether a cash dividend is paid at each stop."""
    times: FloatArray
    discounts: FloatArray
    """The discount to each stop, apart from the random factor that a short rate adds."""
    immediate: float
    """What exercise at time 0 pays, or 0 if the rule is not to consider it."""
    code: Code
    """From the state's rows it gives the payoff, that random factor, and then the features."""
    features: int

    @property
    def dates(self) -> int:
        return len(self.stops) - 1

    @property
    def steps(self) -> int:
        return int(self.stops[-1])

    @property
    def longest_period(self) -> int:
        return int((self.stops[1:] - self.stops[:-1]).max())

    @property
    def intensities(self) -> FloatArray:
        return np.array([each.intensity for each in self.program.dynamics.jumps.values()], float)

    @property
    def widening(self) -> float:
        """The factor on inner paths' noise. Each Brownian factor spreads their ratios further."""
        noise = self.program.noise
        if noise.rows == 1 and self.steps == self.dates:  # A mean is then a plain quadrature.
            return math.sqrt(5.0)
        return math.sqrt(1 + min(0.75, 3 / noise.factors))

    def work(self, neurons: int) -> float:
        """Return the time of one inner path from every date, in units of about 2 ns."""
        stepping = 0.5 * self.program.noise.rows + self.program.dynamics.work
        evaluating = 0.2 * len(self.code.body) + 0.02 * neurons * (self.features + 8)
        return self.steps * stepping + self.dates * evaluating


def compile_on_state(graph: Graph) -> Code:
    """Compile a graph whose leaf `k` is row `k` of a path's state."""
    places = {number: row(number, STATE_BANK) for number in graph.leaves()}
    targets = [row(number, RESULT_BANK) for number in range(len(graph.outputs))]
    return compile_graph(graph, places, targets=targets)
