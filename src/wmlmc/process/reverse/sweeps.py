"""One scenario's sweeps back along its paths, as plain data for `sweeping.pyx`.

The kernel's inputs are numbered: the rows of the starting state, the numbers that the payoffs read,
then the parameters of each kind of interval. A link says how fast one risk moves one input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.graph import Graph
from wmlmc.process import observations as seen
from wmlmc.process.program import Program
from wmlmc.process.reverse.tape import Reverser, RowsOf, TapeSize, Undoing, tape_size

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
    first_parameter: int
    """The number of the first input that is a parameter."""
    kinds: Integers
    """The kind of each interval. Every risk moves the parameters of one kind alike."""
    columns: Integers
    """The parameters that any risk moves."""


class SurfaceSlopes(NamedTuple):
    """How the steps on one level move with one surface. `surface.pyx` explains the fields."""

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
    """The number of factors whose loadings are pooled."""
    size: int
    surface: Callable[[int, int], SurfaceSlopes | None]
    """It takes an asset and a level, and gives None if that asset has no surface."""


class Seed(NamedTuple):
    """What one sweep differentiates, and where the result goes."""

    value: Any
    payment: Any
    column: int


def moves(label: Any) -> bool:
    """Whether a leaf is a reading that has a derivative. The noise and its likelihood have none."""
    noise = seen.Brownian, seen.Ratio
    return type(label) is seen.Reading and type(label.observation) not in noise


def can_undo(label: Any) -> bool:
    return not (moves(label) and type(label.observation) is seen.Conditioned)


def differentiated(
    values: Sequence[Any], seeds: Sequence[Seed], varies: Callable[[Any], bool]
) -> tuple[Graph, list[tuple[int, Any]]]:
    """The values and the seeds' derivatives, with each output's seed and its leaf or role."""
    whole = Graph(seed.value for seed in seeds)
    reversal = Reversal(whole, moving(whole, lambda x: moves(x) or varies(x)), True)
    outputs, roles, done = list[Any](), list[tuple[int, Any]](), 0
    for number, (seed, node) in enumerate(zip(seeds, whole.outputs, strict=True)):
        # A value is ready just before its own derivatives, so that they share its rows briefly.
        ready = len(values) if number == len(seeds) - 1 else seed.column + 1
        outputs += values[done:ready]
        roles += [(number, VALUE)] * (ready - done)
        done = ready
        for end, adjoint in reversal.adjoints({node: 1.0}).items():
            outputs.append(adjoint)
            roles.append((number, whole.nodes[end][2]))
        if seed.payment is not None:
            outputs.append(seed.payment)
            roles.append((number, PAYMENT))
    return Graph(outputs), roles


@dataclass(frozen=True, eq=False)
class Sweeps:
    program: Program
    """Its payoffs are those that `differentiated` gave."""
    roles: list[tuple[int, Any]]
    columns: list[int]
    """The column of each seed."""
    known: list[Any]
    """The labels of the numbers that the payoffs read, in the order of the inputs."""
    links: Links
    pools: Pools
    volatility: float
    """A high volatility of the coordinate that asset 0 is stepped in."""
    _undoings: dict[Any, tuple[list[Undoing | None], TapeSize]] = field(
        default_factory=dict, init=False
    )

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
        """The last output, column and last interval of each seed that has any derivative."""
        program, ends = self.program, dict[int, int]()
        for output, (seed, role) in enumerate(self.roles):
            if role is not VALUE:
                ends[seed] = output
        rows = []
        for seed, output in ends.items():
            dates = [max(each.dates, default=0.0) for each in self._read[seed]]
            scored = (seed, PAYMENT) in self.roles[output : output + 1]
            last = program.boundary(program.times[-1] if scored else max(dates, default=0.0))
            rows.append((output, self.columns[seed], max(0, last - 1)))
        return np.array(rows, np.int64).reshape(-1, 3)

    @lazy
    def reads(self) -> NDArray[np.uint8]:
        """By sweep and watch, whether it has a derivative to pass on."""
        numbers = {watch.observation: k for k, watch in enumerate(self.program.watches)}
        reads = np.zeros((len(self.sweeps), len(numbers)), np.uint8)
        for sweep, output in enumerate(self.sweeps[:, 0].tolist()):
            reads[sweep, [numbers[each] for each in self._read[self.roles[output][0]]]] = 1
        return reads

    def undoings(self, level: int, rows_of: RowsOf) -> tuple[list[Undoing | None], TapeSize]:
        """Only the series of a corridor's images depends on the level."""
        program = self.program
        level *= any(type(watch.observation) is seen.Corridor for watch in program.watches)
        if level not in self._undoings:
            h = float(np.diff(program.times).max(initial=0.0)) / program.refinement**level
            reverser = Reverser(set(self.links.columns.tolist()), bool(self.pools.factors), rows_of)
            read = np.ravel(self.reads.any(axis=0)).tolist()
            made = reverser.undoings(program.timeline, read, self.volatility * math.sqrt(h))
            self._undoings.setdefault(
                level, (made, tape_size(program.timeline, made, program.agenda))
            )
        return self._undoings[level]

    @lazy
    def _read(self) -> list[list[seen.Observation]]:
        read: list[list[seen.Observation]] = [[] for _ in self.columns]
        for seed, role in self.roles:
            if type(role) is seen.Reading:
                read[seed].append(role.observation)
        return read
