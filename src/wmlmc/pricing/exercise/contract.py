"""One strike of one right on a draft's grid, and the kernels that run it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.exercise.legs import RightLeg, paid_at
from wmlmc.pricing.market.curves import integral_of
from wmlmc.pricing.market.rates import curve_of
from wmlmc.pricing.regression import network
from wmlmc.pricing.regression.features import features_of, random_discount, state_prices
from wmlmc.process.exercise import Rule, Schedule, compile_on_state
from wmlmc.process.program import SAME_TIME, Program

BOUNDARY_PRICES, BOUNDARY_TIMES = 128, 64
BOUNDARY_REACH = 3.0
"""Beyond this many deviations of the log price, the rule was fitted to few paths."""


class Contract:
    """`scenarios` are those of the draft that its risks need, and `programs` gives each one's."""

    def __init__(
        self,
        leg: RightLeg,
        payment: Any,
        draft: Draft,
        scenarios: Sequence[int],
        programs: Callable[[int], Program],
    ) -> None:
        self.leg, self.payment, self.scenarios, self._programs = leg, payment, scenarios, programs
        self.models, self.backend = draft.bumps.models, dispatch.backend(draft.backend)
        self.model, self.horizon, self.program = draft.model, leg.path.maturity, programs(0)
        dynamics = self.program.dynamics
        prices = state_prices(dynamics)
        payoff, *extra = Graph([payment, *leg.features]).rewritten(prices.__getitem__)
        features = features_of(payoff, extra, dynamics, leg.watched)
        self.graph = Graph([payoff, random_discount(dynamics), *features])
        self.code, self.features = compile_on_state(self.graph), len(features)
        self.calls = self.program.calls + self.code.calls
        self._schedules: dict[tuple[int, int], Schedule] = {}

    @property
    def step_work(self) -> float:
        """The time of one inner step under a usual rule, in units of about 2 ns."""
        return self.schedule(0).work(8) / self.steps(0)

    @property
    def other_laws(self) -> list[int]:
        """The places in `scenarios` of those that keep the spots. They have other best rules."""
        spots = [self.models[each].initial_prices for each in self.scenarios]
        return [k for k in range(1, len(spots)) if tuple(spots[k]) == tuple(spots[0])]

    def steps(self, level: int) -> int:
        steps: int = self.program.boundary(self.horizon) * self.program.refinement**level
        return steps

    def immediate(self, scenario: int = 0) -> float:
        """Return what exercise pays now. A spot read from its logarithm might pass a strike."""
        return float(paid_at(self.payment, np.array(self.models[scenario].initial_prices)))

    def schedule(self, level: int, scenario: int = 0) -> Schedule:
        if (level, scenario) not in self._schedules:
            program, dates = self._programs(scenario), self.leg.dates
            parts, boundary = program.refinement**level, self.program.boundary
            stops = np.arange(self.steps(level) + 1)
            if dates:
                stops = parts * np.array(sorted({0, *map(boundary, dates)}))
            times = np.interp(stops / parts, np.arange(len(program.times)), program.times)
            rates = integral_of(curve_of(self.models[scenario].rate), times)
            end = self.horizon * (1 + SAME_TIME)
            drops = {parts * boundary(date) for date in self.model.ex_dates if date <= end}
            ex_dates = np.array([stop in drops for stop in stops.tolist()], np.uint8)
            # An American's levels leave time 0 out. They tend to the same price, more regularly.
            immediate = self.immediate(scenario) if dates and not dates[0] else 0.0
            self._schedules[level, scenario] = Schedule(
                *(program, level, stops, ex_dates, times, np.exp(rates[0] - rates)),
                *(immediate, self.code, self.features),
            )
        return self._schedules[level, scenario]

    def exerciser(
        self, level: int, rule: Rule, addresses: Any, place: int = 0, coarse: bool = False
    ) -> Any:
        """Return the kernel's part that follows the rule in the scenario at `place`."""
        schedule = self.schedule(level, self.scenarios[place])
        return self.backend.Exerciser(schedule, rule, rule.networks[place], addresses, coarse)

    def boundary(self, level: int, rule: Rule) -> FloatArray:
        """Return rows of a time and a price at which a rule on one asset changes its decision."""
        schedule = self.schedule(level)
        dates = np.arange(schedule.dates - 1)[:: -(-schedule.dates // BOUNDARY_TIMES)]
        if not dates.size:
            return np.empty((0, 2))
        (asset,) = self.leg.watched
        times, spot = schedule.times[dates + 1], self.model.initial_prices[asset]
        spread = min(1.5, max(0.02, self.model.assets[asset].spread(self.horizon)))
        reaches = BOUNDARY_REACH * spread * np.sqrt(0.15 + 0.85 * times / self.horizon)
        prices = spot * np.exp(np.outer(reaches, np.linspace(-1, 1, BOUNDARY_PRICES)))
        states = np.repeat(self.program.starts[0][:, None], prices.size, axis=1)
        logarithmic = self.program.dynamics.schemes[asset].logarithmic
        states[asset] = np.log(prices.ravel()) if logarithmic else prices.ravel()
        payoff, _, *features = (
            np.broadcast_to(row, prices.size).reshape(prices.shape)
            for row in self.graph.evaluate(states.__getitem__)
        )
        gain = payoff - network.evaluate(rule.networks[0, dates], np.stack(features, axis=1))
        taken = (gain >= 0) & (payoff > 0)
        row, left = np.nonzero(taken[:, :-1] != taken[:, 1:])
        before, after = gain[row, left], gain[row, left + 1]
        crosses = before * after < 0
        share = np.where(crosses, before / np.where(crosses, before - after, 1.0), 0.5)
        levels = prices[row, left] + share * (prices[row, left + 1] - prices[row, left])
        return np.column_stack([times[row], levels])


class Runner(NamedTuple):
    """Runs a contract's kernels for a fit, while `addresses` reach any Python that they call."""

    contract: Contract
    addresses: Any
    threads: int

    def run(self, kernel: Any, task: Task) -> Moments:
        moments = run_task(self.contract.backend, kernel, task, self.threads, several=True)
        self.require(moments is not None and np.isfinite(moments.comoment).all())
        assert moments is not None
        return moments

    def require(self, finite: Any) -> None:
        if not finite:
            raise SamplingError(
                f"a value is not finite: the {self.contract.leg.path.setting.scheme!r} scheme "
                "overflowed, or the payoff or a feature is undefined on some path. Check the "
                "model's parameters, or raise base_steps."
            )
