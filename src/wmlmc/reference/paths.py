"""Coupled fine and coarse paths, moved a step at a time on shared noise."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NoReturn

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Program
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.reference.noise import Step, coarse_step, fine_steps, mirrored
from wmlmc.reference.observers import OBSERVERS, Move, Prices
from wmlmc.reference.settlement import settle, settle_expected
from wmlmc.reference.steppers import STEPPERS, jumps


def values_from_noise(program: Program, level: int, noise: FloatArray) -> FloatArray:
    """Raw values `(count, box, outputs)` from noise `(steps * rows, count)`, as kernels trace."""
    count = noise.shape[1]
    by_step = noise.reshape(program.steps(level), program.noise.rows, count)
    return simulate(program, level, count, by_step)


def simulate(program: Program, level: int, count: int, noise: Iterable[FloatArray]) -> FloatArray:
    """Raw values `(count, box, outputs)` from each fine step's noise `(rows, count)`."""
    draws = map(mirrored, noise) if program.antithetic else iter(noise)
    # An overflow is left in the values, for the hierarchy to report.
    with np.errstate(all="ignore"):
        values = np.array(_coupled_values(program, level, count, draws))
        if len(program.mix) > 1:
            greeks = np.einsum("gs,bskn->bgkn", program.mix[1:], values - values[:, :1])
            values = np.concatenate([values[:, :1], greeks], axis=1)
    return values.reshape(len(values), program.outputs, count).transpose(2, 0, 1)


class Paths:
    """A batch of paths of one scenario on one grid, and what the payoff has seen of them."""

    def __init__(self, program: Program, level: int, scenario: int, lanes: int) -> None:
        self.program, self.level, self.scenario = program, level, scenario
        # With conditional smoothing, an extra row sums the variance of the factor not drawn.
        start = [*program.starts[scenario], *[0.0] * (program.smoothing == "conditional")]
        self.state = np.full((len(start), lanes), np.reshape(start, (-1, 1)))
        self.unseen_variance: FloatArray | float = 0.0
        watch = OBSERVERS[program.contract.watch.partition("-")[0]]
        self.observer = watch(program, scenario, self.state[0])
        self.reach(0)

    def advance(self, interval: int, steps: Sequence[Step]) -> None:
        model = self.program.dynamics
        parameters = self.program.parameters[self.scenario, interval].tolist()
        if model.tabulate:
            level = self.level - (len(steps[0].draws) > 1)
            model = replace(model, table=self.program.tables(level)[self.scenario])
        for step in steps:
            start = self.state[0]
            try:
                self.state, vol = STEPPERS[model.stepper](model, parameters, step, self.state)
            except Exception as error:
                if model.function is None:
                    raise
                self._blame("model", error)
            diffused = self.state[0]
            if model.jumps:
                self.state = self.state + jumps(self.program, step)
            if step.unseen:
                self.unseen_variance = step.unseen * vol() ** 2
            self.observer.on_step(Move(step, start, diffused, self.state[0], vol))

    def reach(self, boundary: int) -> None:
        if self.program.date_counts[boundary]:
            self.observer.on_date(boundary, self.state)

    def values(self) -> FloatArray:
        """Discounted payments `(strikes, samples)`; an antithetic pair is one sample."""
        paid = self._payments()
        if not self.program.antithetic:
            return paid
        half = paid.shape[1] // 2
        return 0.5 * (paid[:, :half] + paid[:, half:])

    def _payments(self) -> FloatArray:
        program = self.program
        if isinstance(self.observer, Prices):
            observed = np.array(self.observer.observed)
            discounts = program.date_discounts[self.scenario]
            try:
                return np.atleast_2d(program.contract.function.evaluate(observed, discounts))
            except Exception as error:
                self._blame("payoff", error)
        if not program.smoothing:
            return settle(self.observer, self.state)
        variance = self.state[-1] if program.smoothing == "conditional" else self.unseen_variance
        return settle_expected(self.observer, self.state[0], np.asarray(variance))

    def _blame(self, source: str, error: Exception) -> NoReturn:
        """Name the level at which the user's code failed."""
        where = f"at level {self.level}"
        if isinstance(error, SamplingError):
            raise SamplingError(f"{where}, {error}") from error.__cause__
        kind = type(error).__name__
        raise SamplingError(f"{where}, the {source} raised {kind}: {error}") from error


def _coupled_values(
    program: Program, level: int, count: int, noise: Iterator[FloatArray]
) -> list[list[FloatArray]]:
    """Shape `(box, scenarios, strikes, count)`."""

    def bundle(wanted: bool) -> list[Paths]:
        scenarios = len(program.starts) if wanted else 0
        lanes = count * (1 + program.antithetic)
        return [Paths(program, level, scenario, lanes) for scenario in range(scenarios)]

    fine, swapped, coarse = bundle(True), bundle(level > 0 and program.swap), bundle(level > 0)
    parts = program.refinement if level else 1
    times, groups = program.times.tolist(), program.refinement**level // parts
    for interval in range(len(times) - 1):
        h = (times[interval + 1] - times[interval]) / (groups * parts)
        for group in range(groups):
            time, draws = times[interval] + group * (parts * h), list(islice(noise, parts))
            last = interval == len(times) - 2 and group == groups - 1
            smooth = last and program.smoothing == "last-step"
            steps = fine_steps(program, time, h, draws, smooth)
            _advance(fine, interval, steps)
            if coarse:
                _advance(coarse, interval, [coarse_step(program, steps)])
            if swapped:
                # The twins of Giles and Szpruch take a coarse step's draws in reverse.
                _advance(swapped, interval, fine_steps(program, time, h, draws[::-1], smooth))
        for paths in (*fine, *swapped, *coarse):
            paths.reach(interval + 1)
    values = [[paths.values() for paths in grid] for grid in (fine, coarse) if grid]
    for scenario, twin in enumerate(swapped):
        values[0][scenario] = 0.5 * (values[0][scenario] + twin.values())
    return values


def _advance(scenarios: Sequence[Paths], interval: int, steps: Sequence[Step]) -> None:
    for paths in scenarios:
        paths.advance(interval, steps)
