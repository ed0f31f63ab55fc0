"""A pricing problem as plain data: what the compiled kernel and its NumPy twin both run."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from operator import itemgetter, mul, sub
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.expressions.code import Code, compile_graph, row, scalar
from wmlmc.expressions.expression import JUMPS, Call
from wmlmc.expressions.graph import Graph
from wmlmc.process import observations as seen
from wmlmc.process.bridge import Bridge, plan_bridge
from wmlmc.process.composite import Composite
from wmlmc.process.mixture import Exposure, Mixture
from wmlmc.process.observations import Observation, Reading, Rule

BLOCK_DRAWS = 1 << 15
"""Random numbers in a block: enough to hide its seeding, few enough to share out evenly."""
TASK_WORK = 1 << 25
"""Work in a task, in units of about 2 ns. Python has control between tasks."""
SAME_TIME = 1e-9
"""Times closer than this share of the horizon are one time."""
TINY = 1e-150
"""Guards divisions and logarithms, as it does in the kernels."""
Tabulate = Callable[[FloatArray, int, str | None], FloatArray]
"""From the base grid, the steps in each of its intervals, and the back end."""
_HIDING = JUMPS | {"call"}
_BARRIERS = {seen.Barrier, seen.Corridor, seen.Margin}
_OF_PAYOFFS = ("watches", "agenda", "code", "noise", "checks_state", "_known_leaves")
_UNUSED = np.zeros(1)
_UNUSED.flags.writeable = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Dynamics:
    """A model under one scheme. Each stepper's docstring lists its parameters and table."""

    stepper: str
    start: tuple[float, ...]
    """The state. Its first `assets` rows are prices, or their logarithms."""
    parameters: FloatArray
    """A row for each base interval."""
    table: FloatArray = field(default_factory=lambda: _UNUSED)
    tabulate: Tabulate | None = None
    """For a stepper whose table depends on the length of its steps."""
    shift: float = 0.0
    """Of the whole surface that it tabulates. That holds it already."""
    logarithmic: bool = False
    milstein: bool = False
    jumps: bool = False
    assets: int = 1
    factors: int = 1
    reversion: float = 0.0
    """The speed of mean reversion."""
    loading: tuple[float, float] = (1.0, 0.0)
    """The unit mix of the first two factors that moves the price. With several assets, just one."""
    forgetful: bool = False
    """A step weighs its noise by mean reversion, so a coarse step should too."""
    bent_bridges: bool = False
    """Its stepper says how the variance moves with the price, and bridges allow for that."""
    weak_order: float | None = 1.0
    """Infinite for exact steps; None if unknown."""
    work: float = 0.2
    """Of one step of one path, in units of about 2 ns."""
    function: Any = None
    """The model itself, if its coefficients are the user's."""
    joint_order: float = 1.0
    joint_scale: float = math.inf
    """The weak order and the time scale of how the price moves with another's correlated noise."""
    composite: Composite | None = None
    bends: FloatArray | None = None
    """What curves do within the intervals. Its rows are times, and at each the integrals of the
    rate and of every asset's carry, less their chords over the interval. Bumps share them."""
    time_scale: float = math.inf
    """As `Survey.time_scale`, of the scheme or of what the market adds to the model."""

    @property
    def exact_bridges(self) -> bool:
        """Whether the path between two exact steps is a Brownian bridge."""
        wanders = self.bends is not None or (self.composite and self.composite.short_rate)
        return self.weak_order == math.inf and not (self.jumps or wanders)

    @property
    def pays_dividends(self) -> bool:
        return bool(self.composite and self.composite.pays)

    def stepped(self, price: float) -> float:
        """A price in the coordinate that the model steps."""
        if not self.logarithmic:
            return price
        return math.log(price) if price > 0 else -math.inf


class Watch(NamedTuple):
    """An observation's place in a run."""

    observation: Observation
    rows: dict[str, int]
    until: int
    """It watches the steps of this many base intervals."""


class Noise(NamedTuple):
    """The rows of one fine step's noise: Brownian factors, other normals, centred uniforms."""

    factors: int
    normal_rows: int
    rows: int
    area_row: int
    """Under a bridge. -1, here and below, if there is none."""
    passage_row: int
    """When a bridge first touches a barrier."""
    extremum_row: int
    jump_size_row: int
    jump_count_row: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Scenario 0 is the problem itself, and the others are the bumps that Greeks need."""

    dynamics: Dynamics
    payoffs: Graph
    """Each output is a discounted payment, and `observations` defines its leaves."""
    times: FloatArray
    """The base grid. Level `l` cuts each interval into `refinement ** l` equal steps."""
    spots: Sequence[Sequence[float]]
    """By scenario and asset."""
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
    tilted: bool
    """Weigh a coarse step's noise by mean reversion."""
    conditional: bool
    """Forecasts leave out the whole of the last factor, and not just the last step."""
    user_steps: tuple[Code, ...] = ()
    """Of the user's SDE: the usual step, then the affine one if a forecast needs it."""
    tile_lanes: int = 256
    backend: str | None = None
    tabulators: tuple[Tabulate, ...] = ()
    """Each scenario's `Dynamics.tabulate`."""
    numbers: Sequence[int]
    """Of its scenarios among those of a `Known`."""
    taped: bool = False
    risks: Callable[[bool], Any] | None = None
    """If Greeks take more than `mix`: their `Risks`, with the sensitivities if told so, or None."""
    _tables: dict[Any, FloatArray] = field(default_factory=dict, repr=False)

    def tables(self, level: int) -> list[FloatArray]:
        """One a scenario. A level's fine paths and the next one's coarse paths share them."""
        keys = [(tabulate, level, self._times[0]) for tabulate in self.tabulators]
        for tabulate, key in zip(self.tabulators, keys, strict=True):
            if key not in self._tables:
                # Whichever thread is first, a table that a kernel may hold is never replaced.
                table = tabulate(self.times, self.refinement**level, self.backend)
                self._tables.setdefault(key, table)
        return [self._tables[key] for key in keys]

    def varied(self, **changes: Any) -> Program:
        """With other scenarios, and what it has already worked out of its payoffs."""
        varied = replace(self, **changes)
        vars(varied).update({name: getattr(self, name) for name in _OF_PAYOFFS})
        return varied

    @lazy
    def watches(self) -> list[Watch]:
        """Those that watch longest lead. The rest go by asset, so that they share its price."""
        rows: dict[Observation, dict[str, int]] = {}
        for label in self.payoffs.leaves():
            if type(label) is Reading:
                observation = label.observation
                rows.setdefault(observation, dict.fromkeys(observation.rows, 0))[label.row] = 0
        watches, taken = [], 0
        for observation, own in rows.items():
            for name in own:
                own[name], taken = taken, taken + 1
            stepwise = observation.rule is not Rule.DATES
            watches.append(Watch(observation, own, stepwise and self.boundary(*observation.dates)))
        return sorted(watches, key=_precedence)

    @lazy
    def agenda(self) -> dict[int, list[tuple[int, float]]]:
        """The numbers of the watches that are due, and the date's weight, by moment.

        Moment `2 k + 1` is base time `k`. Moment `2 k` is the same, with the last noise unseen.
        """
        agenda: dict[int, list[tuple[int, float]]] = {}
        for number, (observation, _, _) in enumerate(self.watches):
            if observation.rule is Rule.DATES:
                whole = self.conditional or type(observation) is not seen.Forecast
                weights = getattr(observation, "weights", (1.0,) * len(observation.dates))
                for at, weight in zip(self._boundaries(observation.dates), weights, strict=True):
                    agenda.setdefault(2 * at + whole, []).append((number, weight))
        return agenda

    @lazy
    def code(self) -> Code:
        """Its rows begin with the observers', and its scalars with the other leaves."""
        places: dict[Any, int] = {}
        for observation, rows, _ in self.watches:
            for name, number in rows.items():
                places[observation, name] = row(number)
        taken = len(places)
        for number, label in enumerate(self._known_leaves):
            places[label] = scalar(number)
        return compile_graph(self.payoffs, places, taken)

    def scalars(self) -> FloatArray:
        """Of the code, before its prologue, with a row for each scenario."""
        scalars = np.array([[*self.code.scalars, 0.0]] * len(self.starts))
        for scenario in range(len(scalars)):
            for number, label in enumerate(self._known_leaves):
                scalars[scenario, number] = self.known(label, scenario)
        return scalars

    def known(self, label: Any, scenario: int) -> float:
        """A leaf that is the same on every path."""
        if type(label) is seen.Discount:
            return self.discounts.item(scenario, self.boundary(label.time))
        if type(label) is seen.Spot:
            return self.spots[scenario][label.asset]
        return float(label.by_scenario[self.numbers[scenario]])

    def boundary(self, time: float) -> int:
        """The number of a date among the base times."""
        times = self._times
        return bisect_left(times, time - SAME_TIME * times[-1], hi=len(times) - 1)

    def _boundaries(self, dates: Sequence[float]) -> list[int]:
        times, last = self._times, len(self._times) - 1
        tolerance = SAME_TIME * times[last]
        return [bisect_left(times, date - tolerance, 0, last) for date in dates]

    @lazy
    def noise(self) -> Noise:
        jumps, area, passage, extremum = self.dynamics.jumps, False, False, False
        for observation, own, _ in self.watches:
            if observation.rule is Rule.BRIDGE:
                area |= type(observation) is seen.Integral
                passage |= "discount" in own
                extremum |= type(observation) is seen.Extremum
        factors = self.dynamics.factors - (self.conditional and self.forecast_rows == 1)
        normal_rows = factors + area + passage + jumps
        rows = normal_rows + extremum + jumps
        return Noise(
            factors,
            normal_rows,
            rows,
            factors if area else -1,
            factors + area if passage else -1,
            normal_rows if extremum else -1,
            normal_rows - 1 if jumps else -1,
            rows - 1 if jumps else -1,
        )

    @lazy
    def forecast_rows(self) -> int:
        """Of a path: the variance that is unseen, and the last factor's sum if it is drawn too."""
        kinds = self._kinds - {seen.Ratio}
        drawn = self.conditional and (len(kinds) > 1 or self.dynamics.pays_dividends)
        return (seen.Forecast in kinds) + drawn

    @lazy
    def mixture(self) -> Mixture | None:
        """What the noise is drawn from, if not the model's own law."""
        for observation, _, _ in self.watches:
            if type(observation) is seen.Ratio:
                return observation.mixture
        return None

    def exposure(self, level: int) -> Exposure:
        assert self.mixture is not None
        assert not self.antithetic, "a mirror image is not drawn from the mixture"
        lengths, last, breaks = np.diff(self.times), len(self.times) - 1, self.mixture.breaks
        spans = np.searchsorted(breaks, self.times[:-1] + 0.5 * lengths).astype(np.int64)
        watched = 2 * last + 1 in self.agenda or self.watches[0].until >= last
        unseen = 2 * last in self.agenda and not watched
        lengths[-1] *= 1 - unseen / self.refinement**level
        durations = np.bincount(spans, lengths, len(breaks) + 1).astype(float)
        durations = durations.repeat(self.noise.factors)
        intensity = float(self.dynamics.table[0]) if self.dynamics.jumps else 0.0
        assert self.mixture.parts.shape[1] == len(durations) + 2 * self.dynamics.jumps
        return Exposure(self.steps(level) - unseen, spans, durations, self._times[-1], intensity)

    @lazy
    def discounts(self) -> FloatArray:
        """Shape `(scenarios, times)`."""
        gaps = list(map(sub, self._times, self._times[1:]))
        return np.exp([[0.0, *accumulate(map(mul, rates, gaps))] for rates in self.rates.tolist()])

    @lazy
    def checks_state(self) -> bool:
        """Whether a path that has become NaN could otherwise go unnoticed."""
        hidden = not _HIDING.isdisjoint(map(itemgetter(0), self.payoffs.nodes))
        return hidden or self.dynamics.function is not None or bool(self._kinds & _BARRIERS)

    @lazy
    def bridges(self) -> int:
        return [watch.observation.rule for watch in self.watches].count(Rule.BRIDGE)

    @lazy
    def swaps_coarse(self) -> bool:
        """Whether the coarse path has a twin too, whose bridges follow the swapped fine path."""
        # Other schemes would gain too, but their checkpoints hold samples without it.
        if not (self.swap and self.dynamics.bent_bridges):
            return False
        bridged = (each for each, _, _ in self.watches if each.rule is Rule.BRIDGE)
        return any(type(each) is not seen.Integral for each in bridged)

    @lazy
    def appointments(self) -> int:
        return sum(map(len, self.agenda.values()))

    @property
    def calls(self) -> list[Call]:
        calls = self.code.calls
        for step in self.user_steps:
            calls = calls + step.calls
        return calls

    @property
    def outputs(self) -> int:
        return len(self.mix) * len(self.payoffs.outputs)

    @property
    def paths(self) -> int:
        """In one sample, at most."""
        return len(self.starts) * (1 + self.antithetic) * (2 + self.swap + self.swaps_coarse)

    @lazy
    def step_work(self) -> float:
        return 0.5 * self.noise.rows + 0.75 * self.paths * (self.dynamics.work + 1.5 * self.bridges)

    @property
    def settling_work(self) -> float:
        weighing = 0.05 * self.mixture.parts.size + len(self.mixture.parts) if self.mixture else 0.0
        return 0.1 * self.paths * (len(self.code.body) + self.appointments) + weighing

    @lazy
    def _times(self) -> list[float]:
        times: list[float] = self.times.tolist()
        return times

    @lazy
    def _kinds(self) -> set[type]:
        return {type(watch.observation) for watch in self.watches}

    @lazy
    def _known_leaves(self) -> list[Any]:
        return [label for label in self.payoffs.leaves() if type(label) is not Reading]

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
        work = self.steps(level) * self.step_work + self.settling_work
        # Each block has its own record of every output until the task ends.
        fewest = 64 if self.outputs <= 1000 else 8
        block = self.block(level)
        return block * min(1024, max(fewest, int(TASK_WORK / (work * block))))


def _precedence(watch: Watch) -> tuple[int, int, bool]:
    return -watch.until, watch.observation.asset, type(watch.observation) is not seen.Price
