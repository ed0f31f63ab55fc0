"""Fits the value of holding on at each date, from the last one backward.

A target is a mean over inner paths of the next date's fitted value, so it has little noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.exercise import Rule, Schedule
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise.contract import Contract, Runner, not_finite
from wmlmc.pricing.exercise.network import Regression, Scaling, parameter_count

WIDTHS = (1.0, 1.0, 1.3, 1.8)
"""Of the noise of successive paths. Wide ones keep the fit sane where few paths go."""
SCATTER = 0.35
"""Of the starts, as a share of the price's spread at the horizon."""
OUTLIER = 5.0
"""In deviations of a feature."""
RESCALING = 8
"""Dates for which a scaling serves, where there are many."""
LEAST_GAIN = 0.03
SETBACK = 9.0
"""The growth of the squared error, from one date to the next, at which a fit starts afresh."""
MOST_STATES = 1 << 25
"""Numbers held for the paths of a fit."""
PRODUCTS_A_UNIT = 20
"""Of least squares, in a unit of `Schedule.work`."""


class Effort(NamedTuple):
    bends: int
    paths: int
    inner: int
    steps: int
    """Of least squares, at most, on most dates."""


def cost_of(contract: Contract, level: int, effort: Effort) -> float:
    """Roughly, in time steps."""
    schedule = contract.schedule(level)
    products = parameter_count(effort.bends, schedule.features) ** 2 / 2
    fitting = (schedule.dates + 8) * effort.steps * products * _product_cost(schedule, effort)
    return effort.paths * (schedule.steps * (1 + effort.inner) + fitting)


def _product_cost(schedule: Schedule, effort: Effort) -> float:
    return schedule.steps / (PRODUCTS_A_UNIT * schedule.work(effort.bends))


class Induction:
    """One level's paths, and the fits to them. `number` tells its samples from another's."""

    def __init__(
        self, runner: Runner, level: int, effort: Effort, key: tuple[int, int], number: int
    ) -> None:
        self.runner, self.effort, self.key, self.number = runner, effort, key, number
        contract = runner.contract
        self.schedule = schedule = contract.schedule(level)
        rows = schedule.dates * schedule.program.starts.shape[1]
        self.paths = min(effort.paths, max(1024, 1 << int(math.log2(MOST_STATES / rows))))
        shape = len(contract.bumps.models), schedule.dates - 1
        self.networks = np.zeros((*shape, parameter_count(effort.bends, schedule.features)))
        self.cost, self.misfit = 0.0, 1.0
        """The errors of all dates, as a share of the value's spread."""
        if not self.networks.size:
            return
        self._rng = np.random.default_rng([*key, level, number])
        exerciser = runner.exerciser(level, Rule(self.networks, effort.bends, effort.inner))
        self._regression = Regression(runner, effort.bends, schedule.features, self.paths)
        self._widths = np.resize(WIDTHS, self.paths)
        states = self._starts()
        runner.run(runner.backend.StatesKernel(exerciser, states, self._widths), self._task(0))
        self._targets = runner.backend.TargetsKernel(exerciser, states, self._regression.data)
        self._scalings: dict[int, Scaling] = {}

    def fit(self) -> None:
        """Every scenario gets the rule of the problem itself."""
        steps, errors, sizes, parameters = self.effort.steps, [0.0], [0.0], np.empty(0)
        for back, date in enumerate(range(self.schedule.dates - 1, 0, -1)):
            scaling, regression, error = self._gather(0, date), self._regression, math.inf
            if back:  # the value changes most near expiry
                start = parameters
                if scaling is not self._scalings[date + 1]:
                    start = scaling.applied(self.networks[0, date])
                more = 8 * steps // (1 + back) ** 2
                parameters, error = regression.improved(start, steps + more, LEAST_GAIN)
            # A dividend or a long period can leave the later date's bends in the wrong places.
            if error * scaling.unit**2 > SETBACK * max(errors[-4:]):
                start = regression.first_guess(self._rng)
                fresh = regression.improved(start, 9 * steps, LEAST_GAIN)
                parameters, error = fresh if fresh[1] < error else (parameters, error)
            self.networks[:, date - 1] = scaling.removed(parameters)
            errors.append(error * scaling.unit**2)
            sizes.append(scaling.unit**2)
        if max(sizes):
            self.misfit = math.sqrt(sum(errors) / max(sizes))
        self._count_products()

    def adapt(self, scenarios: Sequence[int]) -> None:
        """Give bumps of the model rules of their own.

        Under the problem's own rule, a Greek would be wrong at first order in that rule's error.
        """
        for scenario in scenarios:
            for date in range(self.schedule.dates - 1, 0, -1):
                scaling = self._gather(scenario, date)
                start = scaling.applied(self.networks[0, date - 1])
                parameters, _ = self._regression.improved(start, 4, 0.0)
                self.networks[scenario, date - 1] = scaling.removed(parameters)
        self._count_products()

    def _count_products(self) -> None:
        if self.networks.size:
            self.cost += self._regression.products * _product_cost(self.schedule, self.effort)
            self._regression.products = 0.0

    def _task(self, date: int) -> Task:
        return Task(self.key, (self.schedule.level, self.number, 1), date * self.paths, self.paths)

    def _starts(self) -> FloatArray:
        """Room for the states, with the prices scattered so that early dates have a range too."""
        contract, program = self.runner.contract, self.schedule.program
        states = np.empty((self.schedule.dates, program.starts.shape[1], self.paths))
        states[0] = program.starts[0, :, None]
        for asset in range(program.dynamics.assets):
            spread = min(1.0, max(0.02, contract.model.spread(contract.horizon, asset)))
            shifts = SCATTER * spread * self._widths * self._rng.standard_normal(self.paths)
            if program.dynamics.logarithmic:
                states[0, asset] += shifts
            else:
                states[0, asset] *= np.exp(shifts)
        if program.dynamics.jumps:  # however rare they are, the fit must know where they lead
            _, mean, deviation = program.dynamics.table[:3]
            states[0, 0, 3::8] += mean + deviation * self._rng.standard_normal(self.paths // 8)
        return states

    def _gather(self, scenario: int, date: int) -> Scaling:
        """Fill the regression's data."""
        self._targets.scenario, self._targets.date = scenario, date
        self.runner.run(self._targets, self._task(date))
        stops = self.schedule.stops
        self.cost += self.paths * (1 + self.effort.inner) * int(stops[date + 1] - stops[date])
        data = self._regression.data[:, : self.paths]
        features, targets, weights = data[:-2], data[-2], data[-1]
        if not np.isfinite(data[:-1]).all():
            raise not_finite(self.runner.contract)
        if date not in self._scalings:
            later = self._scalings.get(date + 1)
            kept = later and date % RESCALING and self.schedule.dates > 2 * RESCALING
            kept = kept and not self.schedule.program.dynamics.pays_dividends
            self._scalings[date] = later if later and kept else _scaling_of(data[:-1, :1024])
        centres, scales, unit = scaling = self._scalings[date]
        features -= centres[:, None]
        features /= scales[:, None]
        targets /= unit
        # Far out the relative error counts, or an outlier would decide the fit.
        weights[:] = 1 / np.hypot(self._widths, abs(features).max(axis=0) / OUTLIER)
        return scaling


def _scaling_of(data: FloatArray) -> Scaling:
    """From the usual paths, unless only the wide ones vary. The last row is the target."""
    usual = data[:, ::4]
    centres = usual.mean(axis=1)
    scales, ranges = usual.std(axis=1), np.ptp(data, axis=1)
    scales = np.where(scales > 1e-6 * ranges, scales, ranges / 100)
    scales = np.maximum(scales, 1e-9 * abs(centres))
    scales[scales < 1e-100] = 1.0
    return Scaling(centres[:-1], scales[:-1], float(scales[-1]))
