"""An early-exercise problem as plain data, for the kernels of `exercise.pyx`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc._kernels.random.directions import MAX_DIMENSIONS, reversed_directions
from wmlmc.expressions.code import Code, compile_graph, row
from wmlmc.expressions.graph import Graph
from wmlmc.process.program import Program

STATE, APPRAISAL = 1, 2
"""The banks of `Exerciser.read_state`."""


class Rule(NamedTuple):
    """When to exercise, and how to bound the price by it."""

    networks: FloatArray
    """By scenario, the value of holding on at each date but the last: `exercise_network.pyx`."""
    bends: int
    inner: int
    """Paths from each date to the next, in mirrored pairs."""
    weight: float = 1.0
    """Of the martingale, as a control on what the rule is paid."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """One level's dates on a program's paths."""

    program: Program
    level: int
    stops: NDArray[np.int64]
    """In steps: 0, and then each exercise date. The last is the end of the grid."""
    times: FloatArray
    discounts: FloatArray
    """By scenario and stop, apart from what a random short rate adds."""
    appraisal: Graph
    """What exercise pays, that random factor, and the features. Leaf `k` is the state's row `k`."""
    code: Code

    @property
    def features(self) -> int:
        return len(self.appraisal.outputs) - 2

    @property
    def dates(self) -> int:
        return len(self.stops) - 1

    @property
    def steps(self) -> int:
        return int(self.stops[-1])

    @property
    def widening(self) -> float:
        """Of the inner paths' noise. Each factor adds to the spread of their likelihood ratios."""
        noise = self.program.noise
        if noise.rows == 1 and self.steps == self.dates:  # a mean is then a plain quadrature
            return math.sqrt(5.0)
        return math.sqrt(1 + min(0.75, 3 / noise.factors))

    def work(self, bends: int) -> float:
        """Of one inner path from every date, in units of about 2 ns."""
        stepping = 0.5 * self.program.noise.rows + self.program.dynamics.work
        appraising = 0.2 * len(self.code.body) + 0.02 * bends * (self.features + 8)
        return self.steps * stepping + self.dates * appraising

    @staticmethod
    @lru_cache(maxsize=64)
    def inner_points(count: int, dimensions: int) -> NDArray[np.uint64]:
        """Sobol's first points, to 52 bits. Coordinates may repeat, as each gets its own shift."""
        known = min(dimensions, MAX_DIMENSIONS)
        backward = reversed_directions(known)[np.arange(dimensions) % known].astype(np.uint64)
        places = np.arange(32, dtype=np.uint64)
        points = np.zeros((1, dimensions), np.uint64)
        while len(points) < count:
            bits = backward[:, len(points).bit_length() - 1, None] >> places & np.uint64(1)
            points = np.concatenate([points, points ^ (bits << np.uint64(51) - places).sum(axis=1)])
        return points[:count]


def compile_appraisal(graph: Graph, state_rows: int) -> Code:
    places = {number: row(number, STATE) for number in range(state_rows)}
    targets = [row(number, APPRAISAL) for number in range(len(graph.outputs))]
    return compile_graph(graph, places, targets=targets)
