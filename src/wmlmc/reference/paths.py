"""Coupled fine and coarse paths, taken through a program's actions on shared noise."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.process.action import Action, Bank, Parameter, Row, Table
from wmlmc.process.formula import Symbol
from wmlmc.process.observations import Reading
from wmlmc.process.program import Program
from wmlmc.reference.noise import Step, coarse_step, fine_steps, mirrored
from wmlmc.reference.shifts import Weigher, reflected


def values_from_noise(program: Program, level: int, noise: FloatArray) -> FloatArray:
    """Raw values `(count, box, outputs)` from noise `(steps * rows, count)`, as kernels trace."""
    count = noise.shape[1]
    by_step = noise.reshape(program.steps(level), program.noise.rows, count)
    return simulate(program, level, count, by_step)


def simulate(program: Program, level: int, count: int, noise: Iterable[FloatArray]) -> FloatArray:
    """Raw values `(count, box, outputs)` from each fine step's noise `(rows, count)`."""
    risks = program.risks and program.risks(True)
    # An overflow is left in the values, for the hierarchy to report.
    with np.errstate(all="ignore"):
        try:
            if risks:
                return _with_risks(risks, level, count, noise)
            return _scenario_values(program, level, count, noise).transpose(0, 2, 3, 1)[0, ...]
        except SamplingError as error:
            raise SamplingError(f"at level {level}, {error}") from error.__cause__


def _scenario_values(
    program: Program, level: int, count: int, noise: Iterable[FloatArray]
) -> FloatArray:
    """Return the values in the shape `(scenarios, outputs, count, box)`."""
    draws = map(mirrored, noise) if program.antithetic else iter(noise)
    return np.array(_coupled_values(program, level, count, draws)).transpose(1, 2, 3, 0)


def _with_risks(risks: Any, level: int, count: int, noise: Iterable[FloatArray]) -> FloatArray:
    """Return the values and then their risks, which must all be bumps."""
    noise = noise if risks.one_pass else list(noise)
    base, total = None, np.zeros((count, 1 + bool(level), risks.groups, risks.columns))
    for program, (starts, groups, weights), _ in risks.passes:
        values = _scenario_values(program, level, count, noise)
        base = values[0] if base is None else base
        for scenario, value in np.ndindex(values.shape[:2]):
            stencil = risks.kinds[value] * len(values) + scenario
            for link in range(starts[stencil], starts[stencil + 1]):
                excess = values[scenario, value] - base[value]
                total[:, :, groups[link], risks.column_of[value]] += weights[link] * excess
    assert base is not None
    return np.concatenate([base.transpose(1, 2, 0), total.reshape(*total.shape[:2], -1)], axis=2)


class Paths:
    """A batch of paths of one scenario on one grid, and what observers have seen of them.

    A mirror image is a path of its own here, on negated noise.
    """

    def __init__(self, program: Program, level: int, scenario: int, lanes: int) -> None:
        self.program, self.scenario, self.lanes = program, scenario, lanes
        self.timeline, self.tables = program.timeline, program.tables(level)[scenario]
        start = [*program.starts[scenario], *[0.0] * program.forecast_rows]
        self.rows = {Row(Bank.STATE, k): np.full(lanes, value) for k, value in enumerate(start)}
        """An action replaces these arrays, and never changes one."""
        self.visit(self.timeline.begin, 0)
        self.reach(0)
        self.reach(1)

    def advance(self, interval: int, steps: Sequence[Step]) -> None:
        """Steps that leave noise unseen serve the forecasts that are due, and are then undone."""
        timeline, foreseen = self.timeline, steps[-1].weight
        state = {row: values for row, values in self.rows.items() if row.bank is Bank.STATE}
        for step in steps:
            lists = (timeline.fine, timeline.affine), (timeline.coarse, timeline.coarse_affine)
            for number in lists[len(step.draws) > 1][bool(step.weight)]:
                self._perform(number, step, interval, not foreseen)
        if foreseen:
            self.reach(2 * interval + 2)
            self.rows |= state

    def visit(self, numbers: Iterable[int], boundary: int, weight: float = 1.0) -> None:
        """Take actions at a base time."""
        step = Step(self.program.times[boundary], 0.0, 0.0, np.zeros((0, 0)), [], weight)
        for number in numbers:
            self._perform(number, step, max(0, boundary - 1), True)

    def reach(self, moment: int) -> None:
        for number, weight in self.program.agenda.get(moment, ()):
            self.visit([number], moment // 2, weight)

    def touched(self) -> Any:
        """Whether each path has surely touched some barrier."""
        rows = (watch.rows["alive"] for watch in self.program.watches if "alive" in watch.rows)
        return np.any([self.rows[Row(Bank.OBSERVED, row)] <= 0 for row in rows], axis=0)

    def values(self, ratios: FloatArray | None) -> FloatArray:
        """Discounted payments `(outputs, samples)`; an antithetic pair is one sample."""
        program = self.program
        if ratios is not None:
            self.rows[Row(Bank.LIKELIHOOD, 0)] = ratios
        self.visit(self.timeline.finish, len(program.times) - 1)
        places = {watch.observation: watch.rows for watch in program.watches}

        def read(label: Any) -> Any:
            if isinstance(label, Reading):
                return self.rows[Row(Bank.OBSERVED, places[label.observation][label.row])]
            return program.known(label, self.scenario)

        paid = np.empty((len(program.payoffs.outputs), self.lanes))
        for row, value in zip(paid, program.payoffs.evaluate(read), strict=True):
            row[:] = value
        for number in range(program.starts.shape[1] * program.checks_state):
            paid += 0.0 * self.rows[Row(Bank.STATE, number)]
        if not program.antithetic:
            return paid
        half = paid.shape[1] // 2
        return 0.5 * (paid[:, :half] + paid[:, half:])

    def _perform(self, number: int, step: Step, interval: int, watched: bool) -> None:
        action = self.timeline.actions[number]
        assert action is not None
        if step.h and (interval if watched else len(self.program.times) - 1) >= action.until:
            return
        if action.needs >= 0:
            self._perform(action.needs, step, interval, watched)
        outputs = action.formula.outputs(action.bindings)
        values = action.formula.graph(outputs).evaluate(partial(self._read, action, step, interval))
        for name, value in zip(outputs, values, strict=True):
            row: Any = action.bindings[name]
            self.rows[row] = (
                value if np.shape(value) == (self.lanes,) else np.full(self.lanes, value)
            )

    def _read(self, action: Action, step: Step, interval: int, symbol: Symbol) -> Any:
        program, bound = self.program, action.bindings.get(symbol.name)
        if type(bound) is Row:
            if bound.bank is Bank.NOISE:
                return step.noise[bound.number]
            if bound.bank is Bank.CORRELATED:
                return step.correlated(program)[bound.number]
            if bound.bank is Bank.DRAWS:
                part, number = divmod(bound.number, program.noise.rows)
                return step.draws[:: int(step.order)][part][number]
            return self.rows[bound]
        if type(bound) is Parameter:
            parameters = program.parameters[self.scenario]
            return parameters[min(interval, len(parameters) - 1), bound.column]
        if type(bound) is Table:
            return self.tables[bound.number]
        if bound is not None:
            return bound
        if hasattr(step, symbol.name):
            return getattr(step, symbol.name)
        times = {"interval_start": program.times[interval], "origin": program.times[0]}
        return {"sign": 1.0, "repeated": 0.0, "interval": interval, **times}[symbol.name]


def _coupled_values(
    program: Program, level: int, count: int, noise: Iterator[FloatArray]
) -> list[list[FloatArray]]:
    """Shape `(box, scenarios, outputs, count)`."""

    def bundle(wanted: bool, own_level: int) -> list[Paths]:
        scenarios = len(program.starts) if wanted else 0
        lanes = count * (1 + program.antithetic)
        return [Paths(program, own_level, scenario, lanes) for scenario in range(scenarios)]

    fine, swapped = bundle(True, level), bundle(level > 0 and program.swap, level)
    coarse = bundle(level > 0, level - 1)
    swapped_coarse = bundle(level > 0 and program.swaps_coarse, level - 1)
    weigher = Weigher(program, level, count) if program.mixture else None
    noise = weigher.watching(noise) if weigher else noise
    parts = program.refinement if level else 1
    times, groups = program.times.tolist(), program.refinement**level // parts
    for interval in range(len(times) - 1):
        h = (times[interval + 1] - times[interval]) / (groups * parts)
        for group in range(groups):
            time, draws = times[interval] + group * (parts * h), list(islice(noise, parts))
            if program.mixture and program.mixture.reflects:
                draws = [reflected(program, draw, fine[0].touched()) for draw in draws]
            foreseen = group == groups - 1 and 2 * interval + 2 in program.agenda
            for smooth in (True, False)[not foreseen :]:
                steps = fine_steps(time, h, draws, smooth)
                _advance(fine, interval, steps)
                if coarse:
                    _advance(coarse, interval, [coarse_step(program, steps)])
                if swapped:
                    # The twins of Giles and Szpruch take a coarse step's draws in reverse.
                    _advance(swapped, interval, fine_steps(time, h, draws[::-1], smooth))
                if swapped_coarse:
                    step = replace(coarse_step(program, steps), order=-1.0)
                    _advance(swapped_coarse, interval, [step])
        for paths in (*fine, *swapped, *coarse, *swapped_coarse):
            paths.visit(program.timeline.dividends.get(interval, ()), interval + 1)
            paths.reach(2 * interval + 3)
    ratios = weigher.ratios() if weigher else None
    values = [[paths.values(ratios) for paths in grid] for grid in (fine, coarse) if grid]
    for grid, twins in enumerate((swapped, swapped_coarse)):
        for scenario, twin in enumerate(twins):
            values[grid][scenario] = 0.5 * (values[grid][scenario] + twin.values(ratios))
    return values


def _advance(scenarios: Sequence[Paths], interval: int, steps: Sequence[Step]) -> None:
    for paths in scenarios:
        paths.advance(interval, steps)
