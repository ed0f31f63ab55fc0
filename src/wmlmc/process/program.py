"""A pricing problem as plain data: what the compiled kernel and its NumPy twin both run."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from operator import itemgetter, mul, sub
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.expressions.code import Code, compile_graph, row, scalar
from wmlmc.expressions.expression import JUMPS, Call
from wmlmc.expressions.graph import Graph
from wmlmc.process import observations as seen
from wmlmc.process.dynamics import MARKET, Dynamics, Key
from wmlmc.process.layout import Noise, Watch, noise_of, watches_of
from wmlmc.process.mixture import Exposure, Mixture
from wmlmc.process.observations import Reading, Rule
from wmlmc.process.skeleton import Skeleton, plan_skeleton
from wmlmc.process.timeline import Options, Timeline, discounts, timeline_of

BLOCK_DRAWS = 1 << 15
"""Random numbers in a block: enough to hide its seeding, few enough to share out evenly."""
TASK_WORK = 1 << 25
"""Work in a task, in units of about 2 ns. Python has control between tasks."""
SAME_TIME = 1e-9
"""Times closer than this share of the horizon are one time."""
_HIDING = JUMPS | {"call"}
_BARRIERS = {seen.Barrier, seen.Corridor, seen.Margin}
_OF_PAYOFFS = ("watches", "agenda", "code", "noise", "checks_state", "_known_leaves")


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """A pass of `Risks` may step several scenarios together. Any other program has only one."""

    scenarios: Sequence[Dynamics]
    payoffs: Graph
    """Each output is a discounted payment, and `observations` defines its leaves."""
    times: FloatArray
    """The base grid. Level `l` cuts each interval into `refinement ** l` equal steps."""
    spots: Sequence[Sequence[float]]
    """By scenario and asset."""
    rates: FloatArray
    """Shape `(scenarios, intervals)`."""
    refinement: int
    antithetic: bool
    swap: bool
    """Average each fine path with its twin of Giles and Szpruch."""
    tilted: bool
    """Weigh a coarse step's noise by mean reversion."""
    conditional: bool
    """Forecasts leave out the whole of the last factor, and not just the last step."""
    interpreted: bool = False
    """Whether the user's functions must be called in Python."""
    tile_lanes: int = 256
    backend: str | None = None
    numbers: Sequence[int]
    """The positions of its scenarios among those of a `Known`."""
    taped: bool = False
    risks: Callable[[bool], Any] | None = None
    """It returns the `Risks` or None. Given True, it includes the sensitivities."""
    _tables: dict[Any, FloatArray] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if any(each.structure != self.dynamics.structure for each in self.scenarios[1:]):
            raise ValueError("the scenarios of one program must take the same actions")

    @property
    def dynamics(self) -> Dynamics:
        return self.scenarios[0]

    @lazy
    def starts(self) -> FloatArray:
        """Shape `(scenarios, state rows)`."""
        return np.array([each.start for each in self.scenarios])

    @lazy
    def columns(self) -> list[Key]:
        """The names of the `parameters`."""
        market = [(MARKET, "log_discount"), (MARKET, "rate")] if discounts(self.watches) else []
        return [*self.dynamics.parameters, *market]

    @lazy
    def parameters(self) -> FloatArray:
        """Shape `(scenarios, intervals, columns)`, with one interval if none of them changes."""
        listed = [list(each.parameters.values()) for each in self.scenarios]
        if len(listed[0]) < len(self.columns):
            for own, known, rates in zip(listed, self.discounts, self.rates, strict=True):
                own += np.log(known[:-1]), rates
        if not any(type(value) is np.ndarray for own in listed for value in own):
            return np.array(listed, float)[:, None]
        intervals = len(self.times) - 1
        table = np.zeros((len(listed), max(1, intervals), len(self.columns)))
        for own, values in zip(table[:, :intervals], listed, strict=True):
            for column, value in enumerate(values):
                own[:, column] = value
        return table

    def tables(self, level: int) -> list[list[FloatArray]]:
        """By scenario. A level's fine paths and the next one's coarse paths share them."""
        return [[self._table(x, level) for x in each.tables.values()] for each in self.scenarios]

    def _table(self, given: Any, level: int) -> FloatArray:
        if type(given) is np.ndarray:
            return given
        key = given, level, self._times[0]
        if key not in self._tables:
            # Whichever thread is first, a table that a kernel may hold is never replaced.
            self._tables.setdefault(key, given(self.times, self.refinement**level, self.backend))
        return self._tables[key]

    def varied(self, **changes: Any) -> Program:
        """With other scenarios, and what it has already worked out of its payoffs."""
        varied = replace(self, **changes)
        vars(varied).update({name: getattr(self, name) for name in _OF_PAYOFFS})
        if varied.dynamics.structure == self.dynamics.structure:
            vars(varied).update(timeline=self.timeline)
        return varied

    @lazy
    def watches(self) -> list[Watch]:
        return watches_of(self.payoffs.leaves(), self.boundary)

    @lazy
    def timeline(self) -> Timeline:
        counted = bool(self.mixture and self.dynamics.intensity)
        options = Options(
            *(self.noise, tuple(self.columns), self.refinement, self.forecast_assets),
            self.forecast_rows,
            *(self.conditional, counted, self.taped, self.interpreted),
        )
        return timeline_of(self.dynamics, self.watches, options, self.times)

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
        scalars = np.array([[*self.code.scalars, 0.0]] * len(self.scenarios))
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
        factors = self.dynamics.factors - (self.conditional and self.forecast_rows == 1)
        return noise_of(self.watches, factors, len(self.dynamics.jumps))

    @lazy
    def forecast_assets(self) -> tuple[int, ...]:
        return tuple(sorted({x.asset for x, _, _ in self.watches if type(x) is seen.Forecast}))

    @lazy
    def forecast_rows(self) -> int:
        """Each of those keeps the variance that is unseen, and that noise's sum if it is drawn."""
        kinds = self._kinds - {seen.Ratio}
        drawn = self.conditional and (len(kinds) > 1 or bool(self.dynamics.dividends))
        return len(self.forecast_assets) + drawn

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
        intensity = self.dynamics.intensity
        assert self.mixture.parts.shape[1] == len(durations) + 2 * bool(intensity)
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
        return hidden or self.dynamics.schemes[0].user_defined or bool(self._kinds & _BARRIERS)

    @property
    def keeps_only_last_price(self) -> bool:
        """Whether a path's whole state is one price, which is all that is observed of it."""
        if self.taped or len(self.watches) != 1 or len(self.dynamics.state) != 1:
            return False
        only = self.watches[0].observation
        return type(only) is seen.Price and not only.log and 2 * len(self.times) - 1 in self.agenda

    @lazy
    def bridges(self) -> int:
        return [watch.observation.rule for watch in self.watches].count(Rule.BRIDGE)

    @lazy
    def swaps_coarse(self) -> bool:
        """Whether the coarse path has a twin too, whose bridges follow the swapped fine path."""
        # Other schemes would gain too, but their checkpoints hold samples without it.
        bridged = (each for each, _, _ in self.watches if each.rule is Rule.BRIDGE)
        assets = (each.asset for each in bridged if type(each) is not seen.Integral)
        return self.swap and any(self.dynamics.schemes[asset].skewed for asset in assets)

    @lazy
    def appointments(self) -> int:
        return sum(map(len, self.agenda.values()))

    @property
    def calls(self) -> list[Call]:
        if not self.dynamics.schemes[0].user_defined:
            return self.code.calls
        formulas = [action.formula for action in self.timeline.actions if action]
        return [*self.code.calls, *(call for each in formulas for call in each.calls)]

    @property
    def paths(self) -> int:
        """In one sample, at most."""
        return len(self.scenarios) * (1 + self.antithetic) * (2 + self.swap + self.swaps_coarse)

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

    def skeleton(self, level: int) -> Skeleton:
        return plan_skeleton(self.steps(level), self.noise.factors, self.noise.rows)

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
        fewest = 64 if len(self.payoffs.outputs) <= 1000 else 8
        block = self.block(level)
        return block * min(1024, max(fewest, int(TASK_WORK / (work * block))))
