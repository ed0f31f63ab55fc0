"""Compares compiled code with the user's Python: near the spot, far from it, and at its thresholds.

A set of probes has a row for each input, and a column for each probe.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.exceptions import SamplingError

NEAR_SPREAD = 0.4
"""The largest standard deviation of a near probe's log price."""
FAR_RANGE = 5.0
"""Far probes are up to the exponential of this above and below the spot, and some are negative."""
REACH = 1e6
"""Over the spot. No comparison is followed further, since rounding would swamp the difference."""
NEAR_PROBES = 256
"""The first so many of a set are near the spot, and the Python function must accept them."""
MAX_COMPARISONS = 128
"""Of a trace's comparisons, how many get probes of their own."""
SECANT_STEPS = 4
MARGIN = 1e-6
"""How far a probe stays from a threshold, in relative terms, so that rounding cannot cross it."""
TOLERANCE, FAR_TOLERANCE = 1e-9, 1e-7
_JUMPS, _KINKS = ("less", "less_equal", "equal", "not_equal"), ("maximum", "minimum")


class MismatchError(TypeError):
    """The compiled code is not the function."""


def scattered(spots: FloatArray, far: int) -> FloatArray:
    """`NEAR_PROBES` near the spots, and then `far` more."""
    factors = (_factors if len(spots) <= 64 else _factors.__wrapped__)(len(spots), far)
    return np.asarray(np.where(spots, spots, 0.01)[:, None] * factors)


@lru_cache(maxsize=16)
def _factors(inputs: int, far: int) -> FloatArray:
    """In half of the far probes the inputs move together, and in the others they move apart."""
    rng = np.random.default_rng(0)
    spreads = np.append(np.linspace(0, NEAR_SPREAD, NEAR_PROBES), rng.uniform(0, NEAR_SPREAD, far))
    shifts = rng.uniform(-FAR_RANGE, FAR_RANGE, (inputs, far))
    shifts[:, ::2] = np.linspace(-FAR_RANGE, FAR_RANGE, far)[::2]
    negative = rng.random(shifts.shape) < 0.5 * (np.arange(far) % 5 == 4)
    factors = np.exp(spreads * rng.standard_normal((inputs, len(spreads))))
    factors[:, NEAR_PROBES:] *= np.where(negative, -1, 1) * np.exp(shifts)
    return np.asarray(factors)


def around(levels: FloatArray, spots: FloatArray, count: int) -> FloatArray:
    """Probes near the spots, with some entries moved to just above or below one of `levels`."""
    rng, shape = np.random.default_rng(0), (len(spots), count)
    near = scattered(spots, 0)[:, rng.integers(NEAR_PROBES, size=count)]
    if not len(levels):
        return near
    moved = np.resize(levels, count) * (1 + MARGIN * rng.uniform(-100, 100, shape))
    return np.where(rng.random(shape) < rng.uniform(0.3, 1.3, count), moved, near)


class Check:
    """Python's values at some probes, which a graph must give too.

    `python` takes probes that share one time, and returns the outputs. `labels` are those of the
    leaves that the rows of `probes` stand for, and `fixed` has the other leaves' values. If there
    is a `maturity`, the last row is the time.
    """

    def __init__(
        self,
        python: Callable[[FloatArray], Sequence[Any]],
        probes: FloatArray,
        labels: Sequence[Any],
        fixed: Mapping[Any, float],
        maturity: float | None = None,
    ) -> None:
        self.python, self.labels, self.fixed, self.maturity = python, labels, fixed, maturity
        try:
            self.probes, self.expected = probes, self._by_time(python, probes)
        except SamplingError:
            near, far = np.split(probes, [NEAR_PROBES], axis=1)
            answers = [(near, self._by_time(python, near)), *self._answers(far)]
            self.probes, self.expected = map(np.hstack, zip(*answers, strict=True))
        sizes = np.abs(self.expected[:, :NEAR_PROBES])
        size = sizes.sum(axis=1, keepdims=True, where=np.isfinite(sizes)) / NEAR_PROBES
        self.slack = np.where(np.isfinite(size), TOLERANCE * size, 0.0)

    def run(self, graph: Graph) -> None:
        """Raise `MismatchError` unless the graph agrees, here and across its comparisons."""
        nodes = [
            number
            for number, (op, operands, _) in enumerate(graph.nodes)
            if op in _JUMPS + _KINKS and operands[0] != operands[1]
        ]
        nodes = nodes[:: 1 + (len(nodes) - 1) // MAX_COMPARISONS or 1]
        # The two sides of each comparison become outputs too.
        watched, outputs = copy.copy(graph), len(graph.outputs)
        watched.outputs = [*graph.outputs, *(side for k in nodes for side in graph.nodes[k][1])]
        values = self._evaluate(watched, self.probes)
        tolerance = np.full(values.shape[1], FAR_TOLERANCE)
        tolerance[:NEAR_PROBES] = TOLERANCE
        self._compare(values[:outputs], self.expected, tolerance)
        new = self._across(watched, nodes, values[outputs:]) if nodes else []
        if answers := list(self._answers(np.hstack(new))) if new else []:
            probes, expected = map(np.hstack, zip(*answers, strict=True))
            self._compare(self._evaluate(graph, probes), expected, FAR_TOLERANCE)

    def _compare(self, found: FloatArray, expected: FloatArray, tolerance: Any) -> None:
        close = np.abs(found - expected) <= tolerance * np.abs(expected) + self.slack
        # Whatever is not finite ends a run, so NaN and infinity need not be told apart.
        if not np.where(np.isfinite(expected), close, ~np.isfinite(found)).all():
            raise MismatchError("the compiled code and Python gave different values")

    def _answers(self, probes: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Python may rightly refuse a probe where no path goes, and that probe is left out."""
        for part in (probes[:, group] for group in self._groups(probes)):
            try:
                yield part, _rows(self.python(part), part)
            except SamplingError:
                for half in np.array_split(part, 2, axis=1) if part.shape[1] > 1 else ():
                    yield from self._answers(half)

    def _groups(self, probes: FloatArray) -> list[Any]:
        if self.maturity is None:
            return [slice(None)]
        return [probes[-1] == time for time in set(probes[-1].tolist())]

    def _by_time(self, function: Callable[[FloatArray], Any], probes: FloatArray) -> FloatArray:
        values = None
        for group in self._groups(probes):
            part = probes[:, group]
            rows = _rows(function(part), part)
            values = np.empty((len(rows), probes.shape[1])) if values is None else values
            values[:, group] = rows
        return np.asarray(values)

    def _evaluate(self, graph: Graph, probes: FloatArray) -> FloatArray:
        def outputs(rows: Any) -> list[Any]:
            leaves = {**self.fixed, **dict(zip(self.labels, rows, strict=True))}
            return graph.evaluate(leaves.__getitem__)

        if self.maturity is not None and any(op == "call" for op, _, _ in graph.nodes):
            return self._by_time(lambda rows: outputs([*rows[:-1], rows[-1, 0]]), probes)
        return _rows(outputs(probes), probes)

    def _across(self, watched: Graph, nodes: list[int], sides: FloatArray) -> list[FloatArray]:
        """Probes just either side of each jump, and of each kink that is not yet crossed."""
        probes, found = self.probes, []

        def add(new: FloatArray) -> tuple[FloatArray, FloatArray]:
            more = self._evaluate(watched, new)[-len(sides) :]
            return np.hstack([probes, new]), np.hstack([sides, more])

        timed = self._depends_on_time(watched)[nodes]
        if self.maturity is not None and timed.any():
            # Only the graph sees these, since each time would cost a call of Python.
            times = np.linspace(0, self.maturity, NEAR_PROBES)
            probes, sides = add(np.vstack([probes[:-1, :NEAR_PROBES], times]))
        wanted = timed | [watched.nodes[node][0] in _JUMPS for node in nodes]
        for step in range(SECANT_STEPS):
            gaps = sides[::2] - sides[1::2]
            crossed = (gaps > 0).any(axis=1) & (gaps < 0).any(axis=1)
            chosen = ~crossed if step else ~crossed | wanted
            if not chosen.any():
                break
            new = self._secants(probes, gaps[chosen], sides[::2][chosen], timed[chosen], step)
            if not new.size:
                break
            found.append(new)
            if crossed.all():
                break
            probes, sides = add(new)
        return found

    def _secants(
        self, probes: FloatArray, gaps: FloatArray, sizes: FloatArray, timed: Any, step: int
    ) -> FloatArray:
        """Where each gap changes sign, if it is linear between two probes that are near to that."""
        rows = np.arange(len(gaps))
        distances = np.where(np.isfinite(gaps), np.abs(gaps), np.inf)
        nearest = distances.argmin(axis=1)
        gap = gaps[rows, nearest]
        margin = MARGIN * (np.abs(sizes[rows, nearest]) + np.abs(gap))
        distances[np.abs(gaps - gap[:, None]) <= 0.1 * margin[:, None]] = np.inf
        # The two nearest may lie either side of a kink, so each step tries another.
        second = distances.argpartition(step, axis=1)[:, step]
        change = np.where(np.isfinite(distances[rows, second]), gaps[rows, second] - gap, np.nan)
        margin = np.maximum(margin, MARGIN * np.abs(change))
        start, direction = probes[:, nearest], probes[:, second] - probes[:, nearest]
        if self.maturity is not None:
            direction[-1] *= timed  # Other comparisons need no new time.
        new = np.hstack([start + direction * ((side - gap) / change) for side in (margin, -margin)])
        reach = REACH * np.abs(probes[:, :NEAR_PROBES]).max(axis=1, keepdims=True)
        kept = (np.abs(new) <= reach).all(axis=0)
        if self.maturity is not None:
            kept &= (new[-1] >= 0) & (new[-1] < self.maturity)
        return new[:, kept]

    def _depends_on_time(self, graph: Graph) -> Any:
        if self.maturity is None:
            return np.zeros(len(graph.nodes), bool)
        depends: list[bool] = []
        for op, operands, label in graph.nodes:
            is_time = op == "leaf" and label == self.labels[-1]
            depends.append(is_time or any(map(depends.__getitem__, operands)))
        return np.array(depends)


def _rows(outputs: Sequence[Any], probes: FloatArray) -> FloatArray:
    """Some outputs may be the same for every probe."""
    rows = np.empty((len(outputs), probes.shape[1]))
    for row, output in zip(rows, outputs, strict=True):
        row[:] = output
    return rows
