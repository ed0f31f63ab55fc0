"""One scenario's walks back along its paths, as plain data for `sweeping.pyx`.

The kernel's inputs are numbered: the rows of the starting state, the numbers that the payoffs read,
then the dials of each kind of interval. A link says how fast one risk moves one input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.graph import Graph
from wmlmc.process import observations as seen
from wmlmc.process.program import Program
from wmlmc.process.reverse import observers, steps
from wmlmc.process.reverse.dials import Layout, parts_of
from wmlmc.process.reverse.formula import Formula

Integers: TypeAlias = NDArray[np.int64]
VALUE, PAYMENT = "value", "payment"
"""Outputs of a swept program that are no derivative. A payment is for a likelihood ratio."""


class Sparse(NamedTuple):
    """Weights by row, compressed."""

    starts: Integers
    groups: Integers
    weights: FloatArray

    @classmethod
    def of(cls, count: int, rows: Any, groups: Any, weights: Any) -> Sparse:
        rows = np.asarray(rows, np.int64)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(count + 1)).astype(np.int64)
        return cls(starts, np.asarray(groups, np.int64)[order], np.asarray(weights, float)[order])


class Links(NamedTuple):
    by_input: Sparse
    first_dial: int
    kinds: Integers
    """Of each interval. Every risk moves the dials of one kind alike."""
    live_dials: Integers
    """Those that any risk moves."""


class Deposits(NamedTuple):
    """Of one surface on one level. `surface.pyx` explains the fields."""

    offset: int
    width: int
    knots: FloatArray
    spacing: int = 1
    firsts: Integers = np.zeros((0, 0), np.int64)
    slopes: FloatArray = np.zeros((0, 0, 2, 0))
    parallel: FloatArray = np.zeros(0)


class Pools(NamedTuple):
    """The sums that stand for more risks than are worth keeping for each path."""

    factors: int
    """Whose loadings are pooled."""
    size: int
    deposits: Callable[[int, int], Deposits]
    """By part and level."""


class Walk(NamedTuple):
    """One sweep: what it differentiates, and where the result goes."""

    value: Any
    payment: Any
    column: int


class Needs(NamedTuple):
    """Bounds on the rows and entries that one path puts on the tape."""

    step: Integers
    one_date: Integers
    all_dates: Integers
    ends: Integers
    forecasts: int
    """How many steps may be taken twice."""


class _Part(NamedTuple):
    stepper: str
    formulas: list[Formula | None]
    kept: int
    old_row: int
    first_dial: int
    angle_dial: int


def differentiated(
    values: Sequence[Any], walks: Sequence[Walk], varies: Callable[[Any], bool]
) -> tuple[Graph, list[tuple[int, Any]]]:
    """The values and the walks' derivatives, with each output's walk and its leaf or role."""
    whole = Graph(walk.value for walk in walks)
    reversal = Reversal(whole, moving(whole, lambda x: observers.moves(x) or varies(x)), True)
    outputs, roles, done = list[Any](), list[tuple[int, Any]](), 0
    for number, (walk, node) in enumerate(zip(walks, whole.outputs, strict=True)):
        # A value is ready just before its own derivatives, so that they share its rows briefly.
        ready = len(values) if number == len(walks) - 1 else walk.column + 1
        outputs += values[done:ready]
        roles += [(number, VALUE)] * (ready - done)
        done = ready
        for end, adjoint in reversal.adjoints({node: 1.0}).items():
            outputs.append(adjoint)
            roles.append((number, whole.nodes[end][2]))
        if walk.payment is not None:
            outputs.append(walk.payment)
            roles.append((number, PAYMENT))
    return Graph(outputs), roles


@dataclass(frozen=True, eq=False)
class Sweeps:
    program: Program
    """Its payoffs are those of `differentiated`."""
    roles: list[tuple[int, Any]]
    columns: list[int]
    """Of each walk."""
    known: list[Any]
    """The labels of the numbers that the payoffs read, in the order of the inputs."""
    layout: Layout
    dials: FloatArray
    links: Links
    pools: Pools
    volatility: float
    """A high one, of the coordinate that asset 0 is stepped in."""

    @lazy
    def watched_rows(self) -> int:
        return sum(len(watch.rows) for watch in self.program.watches)

    @lazy
    def destinations(self) -> Integers:
        first = len(self.program.dynamics.start)
        places: dict[Any, int] = {label: ~(first + k + 1) for k, label in enumerate(self.known)}
        for observation, rows, _ in self.program.watches:
            places |= {(observation, name): row for name, row in rows.items()}
        places |= {VALUE: -1, PAYMENT: self.watched_rows}
        return np.array([places[role] for _, role in self.roles], np.int64)

    @lazy
    def sweeps(self) -> Integers:
        """Of each walk that has any derivative: its last output, column and last interval."""
        program, ends = self.program, dict[int, int]()
        for output, (walk, role) in enumerate(self.roles):
            if role is not VALUE:
                ends[walk] = output
        rows = []
        for walk, output in ends.items():
            dates = [max(each.dates, default=0.0) for each in self._read[walk]]
            scored = (walk, PAYMENT) in self.roles[output : output + 1]
            last = program.boundary(program.times[-1] if scored else max(dates, default=0.0))
            rows.append((output, self.columns[walk], max(0, last - 1)))
        return np.array(rows, np.int64).reshape(-1, 3)

    @lazy
    def reads(self) -> NDArray[np.uint8]:
        """By sweep and watch, whether it has a derivative to pass on."""
        numbers = {watch.observation: k for k, watch in enumerate(self.program.watches)}
        reads = np.zeros((len(self.sweeps), len(numbers)), np.uint8)
        for sweep, output in enumerate(self.sweeps[:, 0].tolist()):
            reads[sweep, [numbers[each] for each in self._read[self.roles[output][0]]]] = 1
        return reads

    @lazy
    def mixes(self) -> bool:
        """Whether the derivative in each part's own noise is needed."""
        angles = [end - 1 for end in (*self.layout.parts[1:], self.layout.jumps)]
        wanted = self.pools.factors or not self._live.isdisjoint(angles)
        return len(self.layout.parts) > 1 and bool(wanted)

    @lazy
    def parts(self) -> list[_Part]:
        program, layout, made = self.program, self.layout, []
        rows = program.forecast_rows * program.conditional
        spans = list(zip(layout.parts, (*layout.parts[1:], layout.jumps), strict=True))
        for number, (part, (first, end)) in enumerate(
            zip(parts_of(program.dynamics), spans, strict=True)
        ):
            formulas: list[Formula | None] = [None] * 4
            for affine in (False, True)[: 1 + self._affine] * (part.stepper not in steps.BY_HAND):
                vol = not number and bool(affine or program.bridges)
                dials = frozenset(k - first for k in range(first, end) if k in self._live)
                formula = steps.step_formula(part, affine, vol, rows, dials, self.mixes)
                formulas[2 * affine + vol] = formula
            kept = {"correlated": part.assets, "local-vol": 3}.get(part.stepper, 0)
            old_row, angle = (
                steps.BY_HAND.get(part.stepper, -1),
                first + part.parameters.shape[1] + 1,
            )
            made.append(_Part(part.stepper, formulas, kept, old_row, first, angle))
        return made

    @lazy
    def events(self) -> tuple[Formula | None, ...]:
        model, layout = self.program.dynamics, self.layout
        market = steps.Market(
            model.logarithmic,
            self._affine,
            layout.jumps if model.jumps else -1,
            layout.short_rate if layout.short_rate < layout.discount else -1,
            model.factors,
            model.bends is not None,
            model.pays_dividends,
            frozenset(k for k in self._live if layout.jumps <= k < layout.discount),
            max(self._live, default=-1) >= layout.first_dividend,
        )
        return steps.events(market)

    def watchings(self, level: int) -> list[tuple[int, int, dict[tuple[int, int], Formula]]]:
        """Each watch's first row, its asset, and its formulas by side and moment."""
        program, model, layout = self.program, self.program.dynamics, self.layout
        angle = layout.jumps - 1 if model.loading != (1.0, 0.0) else -1
        dials = {layout.discount, layout.discount + 1, angle, *[2, 3] * model.bent_bridges}
        scene = observers.Scene(
            model.logarithmic,
            model.jumps,
            model.pays_dividends,
            model.bent_bridges,
            layout.short_rate < layout.discount,
            program.forecast_rows == 2,
            program.noise,
            angle,
            layout.discount,
            frozenset(dials & self._live),
        )
        h = float(np.diff(program.times).max(initial=0.0)) / program.refinement**level
        listed, known = [], dict[Any, dict[tuple[int, int], Formula]]()
        for watch, read in zip(program.watches, np.ravel(self.reads.any(axis=0)), strict=True):
            sight = observers.sight_of(watch, model, self.volatility * math.sqrt(h))
            if read and sight not in known:
                spans = (1, program.refinement)[: 1 + bool(level and watch.until)]
                known[sight] = {
                    (side, moment): formula
                    for side, parts in enumerate(spans)
                    for moment, formula in observers.hook_formulas(sight, scene, parts).items()
                }
            formulas = known[sight] if read else {}
            listed.append((min(watch.rows.values()), watch.observation.asset, formulas))
        return listed

    def needs(self, level: int) -> Needs:
        program, model = self.program, self.program.dynamics
        rows = np.zeros((len(program.watches), 5, 2), np.int64)
        for number, (_, _, formulas) in enumerate(self.watchings(level)):
            for (_, moment), formula in formulas.items():
                rows[number, moment] = max(rows[number, moment, 0], formula.rows), 1
        step = rows[:, observers.WITHIN_STEP :].sum(axis=(0, 1))
        step[1] += 1  # the copy of where the step began
        for part in self.parts:  # each may mix its noise, and move its rows in and out
            most = max((each.rows for each in part.formulas if each), default=part.kept + 1)
            step += [most + 2, 6] if len(self.parts) > 1 else [most, 1]
        unseen, jump, _, rate, _, carry, drop, _ = (
            np.array([each.rows, 1] if each else [0, 0]) for each in self.events
        )
        step += unseen + jump + rate + 2 * model.assets * carry
        dates, on_date = np.zeros((len(program.times), 2), np.int64), rows[:, observers.ON_DATE]
        for moment, due in program.agenda.items():
            dates[moment // 2] += on_date[[number for number, _ in due]].sum(axis=0)
        if model.pays_dividends:
            watchers = [number for number, watch in enumerate(program.watches) if watch.until]
            paid = model.parameters[:, -model.assets :].any(axis=1)
            dates[1:][paid] += (model.assets + 1) * drop + on_date[watchers].sum(axis=0)
        ends = rows[:, [observers.BEGIN, observers.FINISH]].sum(axis=(0, 1))
        forecasts = sum(not moment % 2 for moment in program.agenda)
        return Needs(step, dates.max(axis=0), dates.sum(axis=0), ends, forecasts)

    @lazy
    def _read(self) -> list[list[seen.Observation]]:
        read: list[list[seen.Observation]] = [[] for _ in self.columns]
        for walk, role in self.roles:
            if type(role) is seen.Reading:
                read[walk].append(role.observation)
        return read

    @lazy
    def _live(self) -> set[int]:
        return set(self.links.live_dials.tolist())

    @lazy
    def _affine(self) -> bool:
        return bool(self.program.forecast_rows) and not self.program.conditional
