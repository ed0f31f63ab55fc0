"""Fits the continuation value on each date, from the last one backward.

A target is a mean over inner paths of the next date's fitted value, so it has little noise.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise.contract import Contract, Runner
from wmlmc.pricing.regression.least_squares import Regression
from wmlmc.pricing.regression.network import Scaling, parameter_count
from wmlmc.pricing.regression.states import scattered_starts, states_kernel
from wmlmc.process.exercise import Rule, Schedule

RESCALING = 8
"""Where there are many dates, one scaling serves so many."""
LEAST_GAIN = 0.03
SETBACK = 9.0
"""A fit starts afresh if its squared error grows by this factor from one date to the next."""
MOST_STATES = 1 << 25
"""The paths of a fit hold at most this many numbers."""
PRODUCTS_A_UNIT = 20
"""So many products of least squares take as long as a unit of `Schedule.work`."""


class Effort(NamedTuple):
    neurons: int
    paths: int
    inner: int
    iterations: int
    """The most steps of least squares on a usual date."""


def cost_of(contract: Contract, level: int, effort: Effort) -> float:
    """Return the rough cost of a fit, in time steps."""
    schedule = contract.schedule(level)
    products = parameter_count(effort.neurons, schedule.features) ** 2 / 2
    fitting = (schedule.dates + 8) * effort.iterations * products * _product_cost(schedule, effort)
    return effort.paths * (schedule.steps * (1 + effort.inner) + fitting)


def _product_cost(schedule: Schedule, effort: Effort) -> float:
    return schedule.steps / (PRODUCTS_A_UNIT * schedule.work(effort.neurons))


class Induction:
    """Samples one level's paths and fits `rule` to them. `number` sets its samples apart."""

    def __init__(
        self, runner: Runner, level: int, effort: Effort, key: tuple[int, int], number: int
    ) -> None:
        self.runner, self.effort, self.key, self.number = runner, effort, key, number
        contract, addresses, threads = runner
        self.schedule = schedule = contract.schedule(level)
        backend, program, count = contract.backend, schedule.program, schedule.features
        rows = schedule.dates * program.starts.shape[1]
        self.paths = min(effort.paths, max(1024, 1 << int(math.log2(MOST_STATES / rows))))
        shape = len(contract.scenarios), schedule.dates - 1, parameter_count(effort.neurons, count)
        self.rule = Rule(np.zeros(shape), effort.neurons, effort.inner)
        self.misfit = 1.0
        """The error of all the dates together, as a share of the value's spread."""
        self._steps, self._scalings = 0, dict[int, Scaling]()
        self._regression = Regression(backend, threads, effort.neurons, count, self.paths)
        if schedule.dates > 1:
            rng = np.random.default_rng([*key, level, number])
            starts = scattered_starts(contract.model, program, contract.horizon, self.paths, rng)
            paths = backend.PathKernel(program, level, addresses, "fine")
            kernel, self._states = states_kernel(backend, paths, schedule.stops, starts)
            runner.run(kernel, self._task(0))
            self._fit(rng)

    @property
    def cost(self) -> float:
        return self._steps + self._regression.products * _product_cost(self.schedule, self.effort)

    def adapt(self) -> None:
        """Give bumps of the model rules of their own.

        Under the problem's own rule, a Greek would be wrong at first order in that rule's error.
        """
        networks = self.rule.networks
        for place in self.runner.contract.other_laws if networks.size else ():
            targets = self._targets(place)
            for date in range(self.schedule.dates - 1, 0, -1):
                scaling = self._gather(targets, date)
                start = scaling.applied(networks[0, date - 1])
                parameters, _ = self._regression.improved(start, 4, 0.0)
                networks[place, date - 1] = scaling.removed(parameters)

    def _fit(self, rng: np.random.Generator) -> None:
        """Give every scenario the rule of the problem itself."""
        steps, errors, sizes, parameters = self.effort.iterations, [0.0], [0.0], np.empty(0)
        networks, regression, targets = self.rule.networks, self._regression, self._targets(0)
        for back, date in enumerate(range(self.schedule.dates - 1, 0, -1)):
            scaling, error = self._gather(targets, date), math.inf
            if back:
                start = parameters
                if scaling is not self._scalings[date + 1]:
                    start = scaling.applied(networks[0, date])
                more = 8 * steps // (1 + back) ** 2  # The value changes most near expiry.
                parameters, error = regression.improved(start, steps + more, LEAST_GAIN)
            # A dividend or a long period can leave the later date's neurons in the wrong places.
            if error * scaling.unit**2 > SETBACK * max(errors[-4:]):
                fresh = regression.improved(regression.first_guess(rng), 9 * steps, LEAST_GAIN)
                parameters, error = fresh if fresh[1] < error else (parameters, error)
            networks[:, date - 1] = scaling.removed(parameters)
            errors.append(error * scaling.unit**2)
            sizes.append(scaling.unit**2)
        if max(sizes):
            self.misfit = math.sqrt(sum(errors) / max(sizes))

    def _task(self, date: int) -> Task:
        return Task(self.key, (self.schedule.level, self.number, 1), date * self.paths, self.paths)

    def _targets(self, place: int) -> Any:
        contract, addresses, _ = self.runner
        exerciser = contract.exerciser(self.schedule.level, self.rule, addresses, place)
        return contract.backend.TargetsKernel(exerciser, self._states, self._regression.data)

    def _gather(self, targets: Any, date: int) -> Scaling:
        """Fill the regression's data for one date, and return their scaling."""
        schedule, targets.date = self.schedule, date
        self.runner.run(targets, self._task(date))
        self.runner.require(np.isfinite(self._regression.data[:-1]).all())
        period = int(schedule.stops[date + 1] - schedule.stops[date])
        self._steps += self.paths * (1 + self.effort.inner) * period
        if date not in self._scalings:
            later = self._scalings.get(date + 1)
            kept = date % RESCALING and schedule.dates > 2 * RESCALING
            kept = kept and not schedule.ex_dates.any()
            self._scalings[date] = later if later and kept else self._regression.scaling()
        self._regression.rescale(self._scalings[date])
        return self._scalings[date]
