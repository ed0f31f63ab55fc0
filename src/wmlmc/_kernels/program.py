"""A pricing problem as plain data: what the compiled kernel and its NumPy twin both run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.bridge import Bridge, plan_bridge
from wmlmc._lazy import lazy

BLOCK_DRAWS = 1 << 15
"""Random numbers in a block: enough to hide its seeding, few enough to share out evenly."""
TASK_WORK = 1 << 25
"""Work in a task, in units of about 2 ns. Python has control between tasks."""
Tabulate = Callable[[FloatArray, int, str | None], FloatArray]
"""From the base grid, the steps in each of its intervals, and the back end."""
_UNUSED = np.zeros(1)
_UNUSED.flags.writeable = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Dynamics:
    """A model under one scheme. `steppers.pyx` lists each stepper's parameters and table."""

    stepper: str
    start: tuple[float, ...]
    """The state. Its first `assets` rows are prices, or their logarithms."""
    parameters: FloatArray
    """A row for each base interval."""
    table: FloatArray = field(default_factory=lambda: _UNUSED)
    tabulate: Tabulate | None = None
    """For a stepper whose table depends on the length of its steps."""
    logarithmic: bool = False
    milstein: bool = False
    jumps: bool = False
    assets: int = 1
    factors: int = 1
    reversion: float = 0.0
    """The speed of mean reversion."""
    loading: tuple[float, float] = (1.0, 0.0)
    """The unit mix of the first two factors that moves the price."""
    forgetful: bool = False
    """A step weighs its noise by mean reversion, so a coarse step should too."""
    weak_order: float | None = 1.0
    """Infinite for exact steps; None if unknown."""
    work: float = 0.2
    """Of one step of one path, in units of about 2 ns."""
    function: Any = None
    """The model itself, if its coefficients are the user's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Contract:
    """A payoff: what to watch along a path, how to reduce it to one underlying, what to pay."""

    terms: FloatArray
    """Rows of (strike, slope, cash): past the strike, pay slope * underlying + cash."""
    direction: float = 1.0
    """1 if past means above, -1 if below."""
    watch: str = "nothing"
    settlement: str = "terminal"
    dates: tuple[float, ...] = ()
    geometric: bool = False
    side: float = 1.0
    """1 for a down barrier, a minimum or the worst asset; -1 for their opposites."""
    level: float = math.inf
    """The barrier, or the extremum so far."""
    knock_in: bool = False
    rebate: float = 0.0
    weights: FloatArray = field(default_factory=lambda: _UNUSED)
    constant: bool = False
    """The path makes no difference."""
    function: Any = None
    """The payoff itself, if it is the user's."""

    @property
    def bridged(self) -> bool:
        return self.watch.endswith("-bridge")


class Control(NamedTuple):
    """A payment to subtract where G, `scale` times the geometric average, passes a trigger."""

    scale: float
    triggers: FloatArray
    """One a strike."""
    pays_average: bool
    """Whether the contract's terms apply to the arithmetic average itself, or to G."""
    means: FloatArray
    """To add back: undiscounted, shape `(scenarios, strikes)`."""
    remainder: float
    """The size of a rare outcome with the control, over its size without."""


class Noise(NamedTuple):
    """The rows of one fine step's noise: Brownian factors, other normals, centred uniforms."""

    factors: int
    normal_rows: int
    rows: int
    payoff_row: int
    """A bridge's area, time of passage or extremum. -1, here and below, if there is none."""
    jump_size_row: int
    jump_count_row: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Scenario 0 is the problem itself, and the others are the bumps that Greeks need."""

    dynamics: Dynamics
    contract: Contract
    times: FloatArray
    """The base grid. Level `l` cuts each interval into `refinement ** l` equal steps."""
    date_counts: FloatArray
    """How many of the contract's dates fall on each base time."""
    starts: FloatArray
    """Shape `(scenarios, state rows)`."""
    parameters: FloatArray
    """Shape `(scenarios, intervals, parameters)`."""
    rates: FloatArray
    """Shape `(scenarios, intervals)`."""
    mix: FloatArray
    """Row `g > 0` weighs each scenario's excess over scenario 0, to give a Greek."""
    refinement: int
    antithetic: bool
    swap: bool
    """Average each fine path with its twin of Giles and Szpruch."""
    smoothing: str
    """"", or what is integrated exactly: the "last-step" or the "conditional" last factor."""
    control: Control | None = None
    tile_lanes: int = 256
    backend: str | None = None
    tabulators: tuple[Tabulate, ...] = ()
    """Each scenario's `Dynamics.tabulate`."""
    _tables: dict[tuple[Tabulate, int], FloatArray] = field(default_factory=dict, repr=False)

    def tables(self, level: int) -> list[FloatArray]:
        """One a scenario. A level's fine paths and the next one's coarse paths share them."""
        for tabulate in self.tabulators:
            if (tabulate, level) not in self._tables:
                # Whichever thread is first, a table that a kernel may hold is never replaced.
                table = tabulate(self.times, self.refinement**level, self.backend)
                self._tables.setdefault((tabulate, level), table)
        return [self._tables[tabulate, level] for tabulate in self.tabulators]

    @lazy
    def noise(self) -> Noise:
        contract, jumps = self.contract, self.dynamics.jumps
        factors = self.dynamics.factors - (self.smoothing == "conditional")
        timed_rebate = contract.rebate != 0 and not contract.knock_in
        payoff_normal = contract.watch == "integral-bridge" or (contract.bridged and timed_rebate)
        payoff_uniform = contract.watch == "extremum-bridge"
        normal_rows = factors + payoff_normal + jumps
        rows = normal_rows + payoff_uniform + jumps
        return Noise(
            factors,
            normal_rows,
            rows,
            factors if payoff_normal else normal_rows if payoff_uniform else -1,
            normal_rows - 1 if jumps else -1,
            rows - 1 if jumps else -1,
        )

    @lazy
    def discounts(self) -> FloatArray:
        """Shape `(scenarios, times)`."""
        exponents = np.zeros((len(self.rates), len(self.times)))
        np.cumsum(self.rates * (self.times[:-1] - self.times[1:]), axis=1, out=exponents[:, 1:])
        return np.exp(exponents)

    @lazy
    def date_discounts(self) -> FloatArray:
        """On each distinct date, then at maturity."""
        return self.discounts.take([*self.date_counts.nonzero()[0], -1], axis=1)

    @lazy
    def date_weights(self) -> FloatArray:
        return self.date_counts / max(1, len(self.contract.dates))

    @property
    def level(self) -> float:
        """The contract's level, in the coordinate that the model steps."""
        level = self.contract.level
        if not self.dynamics.logarithmic:
            return level
        return math.log(level) if level > 0 else -math.inf

    @property
    def tilted(self) -> bool:
        return self.dynamics.forgetful and self.contract.watch == "nothing"

    @property
    def memory_rows(self) -> int:
        if self.contract.watch == "prices":
            return self.dynamics.assets * len(self.contract.dates)
        if self.control:
            return 3
        return 2 if self.smoothing or self.contract.watch != "nothing" else 0

    @property
    def outputs(self) -> int:
        return len(self.mix) * len(self.contract.terms)

    @property
    def paths(self) -> int:
        """In one sample, at most."""
        return len(self.starts) * (1 + self.antithetic) * (2 + self.swap)

    @lazy
    def step_work(self) -> float:
        watching = 1.5 if self.contract.bridged else 0.0
        return 0.5 * self.noise.rows + 0.75 * self.paths * (self.dynamics.work + watching)

    def steps(self, level: int) -> int:
        steps: int = (len(self.times) - 1) * self.refinement**level
        return steps

    def bridge(self, level: int) -> Bridge:
        return plan_bridge(self.steps(level), self.noise.factors, self.noise.rows)

    # Tiles and blocks set the layout of the random stream. They ignore strikes and Greeks, so that
    # asking for more of either leaves the paths as they were.

    def lanes(self, level: int) -> int:
        if self.steps(level) * self.noise.rows > BLOCK_DRAWS:
            return self.tile_lanes // 8
        return self.tile_lanes // 4 if self.noise.rows * self.refinement > 16 else self.tile_lanes

    def block(self, level: int) -> int:
        lanes = self.lanes(level)
        return lanes * max(1, BLOCK_DRAWS // (max(1, self.steps(level)) * self.noise.rows * lanes))

    def task_size(self, level: int) -> int:
        settling = len(self.contract.terms) * self.paths * (2.0 if self.smoothing else 0.1)
        work = self.steps(level) * self.step_work + settling
        # Each block has its own record of every output until the task ends.
        fewest = 64 if self.outputs <= 1000 else 8
        block = self.block(level)
        return block * min(1024, max(fewest, int(TASK_WORK / (work * block))))
