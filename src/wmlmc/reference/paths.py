"""Coupled fine and coarse paths, moved a step at a time on shared noise."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.process.observations import Ratio, Reading
from wmlmc.process.program import Program
from wmlmc.reference.composite import after_dividends, composite
from wmlmc.reference.noise import Step, coarse_step, fine_steps, mirrored
from wmlmc.reference.observers import OBSERVERS, Barrier, Conditioned, Forecast, Margin, Move
from wmlmc.reference.shifts import Weigher, turned
from wmlmc.reference.steppers import STEPPERS, jumps, skew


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
    """A batch of paths of one scenario on one grid, and what observers have seen of them."""

    def __init__(self, program: Program, level: int, scenario: int, lanes: int) -> None:
        self.program, self.level, self.scenario = program, level, scenario
        # A conditional stepper keeps its forecast in further rows of the state.
        start = [*program.starts[scenario], *[0.0] * (program.conditional * program.forecast_rows)]
        self.state = np.full((len(start), lanes), np.reshape(start, (-1, 1)))
        self.unseen_variance: FloatArray | float = 0.0
        self.observers = [
            OBSERVERS[type(each.observation)](
                program, each, scenario, self.state[each.observation.asset]
            )
            for each in program.watches
        ]
        self._watchers = [observer for observer in self.observers if observer.until]
        self.reach(0)
        self.reach(1)

    def advance(self, interval: int, steps: Sequence[Step]) -> None:
        """Steps that leave noise unseen serve the forecasts that are due, and are then undone."""
        model, saved, foreseen = self.program.dynamics, self.state, steps[-1].unseen
        parameters = self.program.parameters[self.scenario, interval].tolist()
        if model.tabulate:
            level = self.level - (len(steps[0].draws) > 1)
            model = replace(model, table=self.program.tables(level)[self.scenario])
        for step in steps:
            start = self.state
            whole = partial(composite, origin=self.program.times[0])
            stepper: Any = whole if model.composite else STEPPERS[model.stepper]
            diffused, vol = stepper(model, parameters, step, start)
            self.state = diffused
            if model.jumps:
                self.state = np.vstack([diffused[0] + jumps(self.program, step), diffused[1:]])
            self._show_rate()
            if step.unseen:
                self.unseen_variance = step.unseen * vol() ** 2
            for observer in self._watchers:
                if interval < observer.until and not foreseen:
                    row = observer.observation.asset
                    ends = start[row], diffused[row], self.state[row]
                    observer.on_step(Move(step, *ends, vol, skew(model, parameters)))
        if foreseen:
            self.reach(2 * interval + 2)
            self.state = saved

    def pay_dividends(self, interval: int) -> None:
        model = self.program.dynamics
        amounts = self.program.parameters[self.scenario, interval, -model.assets :]
        if model.pays_dividends and amounts.any():
            self.state = after_dividends(model, amounts, self.state)
            for observer in self._watchers:
                if interval < observer.until:
                    observer.on_date(self.state[observer.observation.asset], interval + 1, 1.0)

    def _show_rate(self) -> None:
        whole = self.program.dynamics.composite
        for observer in self.observers if whole and whole.short_rate else ():
            observer.rate_integral, observer.rate_rise = self.state[-2:]

    def reach(self, moment: int) -> None:
        state = self.state
        for number, weight in self.program.agenda.get(moment, ()):
            observer = self.observers[number]
            if isinstance(observer, Margin) and observer.observation.clocked:
                observer.on_date(state[0], moment // 2, weight / (state[2] + 1e-100))
            elif isinstance(observer, Conditioned):
                observer.on_date(state, moment // 2, weight)
            elif not isinstance(observer, Forecast):
                observer.on_date(state[observer.observation.asset], moment // 2, weight)
            elif self.program.conditional:
                observer.see(state[0] - state[3:].sum(axis=0), state[2])
            else:
                observer.see(state[0], self.unseen_variance)

    def touched(self) -> Any:
        """Whether each path has surely touched some barrier."""
        barriers = (each for each in self.observers if isinstance(each, Barrier))
        return np.any([each.rows["alive"] <= 0 for each in barriers], axis=0)

    def values(self, ratios: FloatArray | None) -> FloatArray:
        """Discounted payments `(outputs, samples)`; an antithetic pair is one sample."""
        program = self.program
        for observer in self.observers:
            observer.finish()
        rows = {observer.observation: observer.rows for observer in self.observers}

        def read(label: Any) -> Any:
            if isinstance(label, Reading):
                weighing = isinstance(label.observation, Ratio)
                return ratios if weighing else rows[label.observation][label.row]
            return program.known(label, self.scenario)

        paid = np.empty((len(program.payoffs.outputs), self.state.shape[1]))
        for row, value in zip(paid, program.payoffs.evaluate(read), strict=True):
            row[:] = value
        if program.checks_state:
            paid += 0.0 * self.state.sum(axis=0)
        if not program.antithetic:
            return paid
        half = paid.shape[1] // 2
        return 0.5 * (paid[:, :half] + paid[:, half:])


def _coupled_values(
    program: Program, level: int, count: int, noise: Iterator[FloatArray]
) -> list[list[FloatArray]]:
    """Shape `(box, scenarios, outputs, count)`."""

    def bundle(wanted: bool) -> list[Paths]:
        scenarios = len(program.starts) if wanted else 0
        lanes = count * (1 + program.antithetic)
        return [Paths(program, level, scenario, lanes) for scenario in range(scenarios)]

    fine, swapped, coarse = bundle(True), bundle(level > 0 and program.swap), bundle(level > 0)
    swapped_coarse = bundle(level > 0 and program.swaps_coarse)
    weigher = Weigher(program, level, count) if program.mixture else None
    noise = weigher.watching(noise) if weigher else noise
    parts = program.refinement if level else 1
    times, groups = program.times.tolist(), program.refinement**level // parts
    for interval in range(len(times) - 1):
        h = (times[interval + 1] - times[interval]) / (groups * parts)
        for group in range(groups):
            time, draws = times[interval] + group * (parts * h), list(islice(noise, parts))
            if program.mixture and program.mixture.turns:
                draws = [turned(program, draw, fine[0].touched()) for draw in draws]
            foreseen = group == groups - 1 and 2 * interval + 2 in program.agenda
            for smooth in (True, False)[not foreseen :]:
                steps = fine_steps(program, time, h, draws, smooth)
                _advance(fine, interval, steps)
                if coarse:
                    _advance(coarse, interval, [coarse_step(program, steps)])
                if swapped:
                    # The twins of Giles and Szpruch take a coarse step's draws in reverse.
                    _advance(swapped, interval, fine_steps(program, time, h, draws[::-1], smooth))
                if swapped_coarse:
                    step = replace(coarse_step(program, steps), swapped=True)
                    _advance(swapped_coarse, interval, [step])
        for paths in (*fine, *swapped, *coarse, *swapped_coarse):
            paths.pay_dividends(interval)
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
