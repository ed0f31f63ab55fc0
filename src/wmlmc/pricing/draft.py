"""A pricing problem on its way to the kernels. Techniques rewrite drafts, and never programs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.hierarchy import Technique
from wmlmc.pricing.book import Leg
from wmlmc.pricing.compiled import widened
from wmlmc.pricing.expectations import least_level, weak_order
from wmlmc.pricing.greeks import Scenarios
from wmlmc.pricing.grid import base_grid
from wmlmc.pricing.market.curves import on_intervals
from wmlmc.pricing.market.rates import curve_of
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.pricing.path import Setting
from wmlmc.pricing.payoff import Payoff, weighted_sum
from wmlmc.process import observations as seen
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.observations import Observation, Rule
from wmlmc.process.program import Program

if TYPE_CHECKING:
    from wmlmc.multilevel.statistics.features import Features

MAX_OUTPUTS = 10_000
MAX_PATH_ROWS = 1 << 16
"""The most prices that one path may hold."""
BRIDGED_STEPS = 4
NEAREST_BARRIER, NEAREST_UNDER_HESTON = 1 / 8, 1 / 2
"""In deviations. For one that is nearer still, the corrections have reflected by the same step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Draft:
    setting: Setting
    trades: list[list[Leg]]
    """As the user gave them. Their paths know every date and observation that `values` read."""
    values: list[Any]
    """The discounted expression of each trade or strike."""
    scales: list[float | None]
    """The size of a rare outcome of each."""
    bumps: Scenarios
    survey: Survey
    refinement: int
    base_steps: int
    antithetic: bool
    swap: bool
    engine: str
    backend: str | None
    features: Features | None = None
    """Under a statistic, `values` are these functions of the trades' values."""
    own_controls: tuple[tuple[Payoff, float], ...] = ()
    """The user's, each with its price."""
    control_legs: Sequence[list[Leg]] = ()
    """Those of `own_controls`, once they are in use."""
    used: tuple[Technique, ...] = ()
    integrated: frozenset[int] = frozenset()
    """The positions of the values that are wholly preintegrated."""
    cheaper: tuple[Program, ...] = ()
    """Contracts that skip dates, as levels below this one's, coarsest first."""
    grid: FloatArray | None = None
    """The base grid of one of those, if this is its draft."""

    @property
    def model(self) -> Model:
        return self.setting.model

    @lazy
    def legs(self) -> list[Leg]:
        return [leg for trade in (*self.trades, *self.control_legs) for leg in trade]

    @property
    def legs_by_value(self) -> list[list[Leg]]:
        """A trade that lists strikes has several values."""
        return self.trades * (len(self.values) // len(self.trades))

    @property
    def uncontrolled(self) -> list[Any]:
        """The value of each trade or strike as its payoff wrote it, before any technique."""
        values = []
        for trade in self.trades:
            written = (x.value if x.remainder == 1 else x.payoff.value(x.path) for x in trade)
            value = weighted_sum([(x.weight, each) for x, each in zip(trade, written, strict=True)])
            values += value if isinstance(value, list) else [value]
        return values

    @property
    def outputs(self) -> int:
        """The number of values and Greeks, which are what a trial samples."""
        return self.bumps.groups * len(self.values)

    @lazy
    def horizon(self) -> float:
        return max([leg.path.maturity for leg in self.legs])

    @lazy
    def times(self) -> FloatArray:
        """The base grid."""
        if self.grid is not None:
            return self.grid
        dates = {date for leg in self.legs for date in (*leg.path.dates, leg.path.maturity)}
        return base_grid(self.horizon, self.base_steps, (*dates, *self.survey.breaks))

    @lazy
    def watched(self) -> bool:
        """Whether anything looks between the base times. Skipped dates and early exercise do."""
        rules = {each.rule for leg in self.legs for each in leg.path.observations}
        return self.grid is not None or bool(rules - {Rule.DATES})

    @property
    def bends(self) -> bool:
        """Whether it matters what a curve does between the base times."""
        return self.watched or not self.model.homogeneous

    def times_of(self, scenario: int) -> FloatArray:
        return self.bumps.plan.times_of(scenario, self.times) if self.bumps.plan else self.times

    @lazy
    def dynamics(self) -> list[Dynamics]:
        """One a scenario."""
        return [
            each.dynamics(self.setting.scheme, self.times_of(scenario), self.watched)
            for scenario, each in enumerate(self.bumps.models)
        ]

    @lazy
    def graph(self) -> Graph:
        return Graph(self.values)

    @lazy
    def observations(self) -> list[Observation]:
        """Those that `values` read."""
        leaves = self.graph.leaves()
        return list({x.observation: None for x in leaves if type(x) is seen.Reading})

    @lazy
    def weak_order(self) -> float | None:
        return weak_order(self.dynamics[0], self.observations)

    @property
    def sharp(self) -> bool:
        """Whether an output depends on the density of the price at a point."""
        if self.features:
            return self.features.kind != "square"
        if self.weak_order == math.inf:
            return False
        return bool(self.setting.greeks) or any(
            leg.payoff.continuous is False or leg.observed(seen.Barrier) or not leg.derivatives
            for leg in self.legs
        )

    @property
    def jumping(self) -> list[int]:
        """The positions of the values that nothing has smoothed."""
        if self.features:  # the estimator judges combinations of them, and not these values
            return []
        rough = (k for k, legs in enumerate(self.legs_by_value) if any(x.jumps for x in legs))
        return [k for k in rough if k not in self.integrated]

    @property
    def min_level(self) -> int:
        if self.weak_order == math.inf:
            return 0
        scale = self.survey.time_scale
        if self.program.bridges and not self.model.homogeneous:
            # A bridge's error shows only on steps that take several to reach a barrier.
            scale = min(scale, self.survey.bridge_scale, self.horizon / BRIDGED_STEPS)
        if self.program.bridges:
            lengths = np.diff(self.times)
            for time in self._times_to_barriers():  # only the steps up to then matter
                leeway = lengths.max() / lengths[self.times[:-1] < time].max()
                scale = min(scale, float(leeway) * time / BRIDGED_STEPS)
        return least_level(self.program, scale)

    def _times_to_barriers(self) -> Iterator[float]:
        """On longer steps, a bridge's corrections can fall to zero and then rise again."""
        assets, dynamics = self.model.assets, self.dynamics[0]
        for each in self.observations:
            if not (isinstance(each, seen.Barrier) and each.rule is Rule.BRIDGE):
                continue
            model, scheme = assets[each.asset], dynamics.schemes[each.asset]
            steady = model.homogeneous and scheme.logarithmic and each.asset not in dynamics.jumps
            nearest = NEAREST_UNDER_HESTON if steady else NEAREST_BARRIER
            spot, spread = model.s0, model.spread(self.horizon)
            if spread and (scheme.conditional or not steady):
                for level in (each.level, getattr(each, "upper", each.level)):
                    gap = math.log(level / spot) if level * spot > 0 else math.inf
                    yield self.horizon * max(nearest, abs(gap) / spread) ** 2

    @lazy
    def program(self) -> Program:
        bumps, dynamics = self.bumps, self.dynamics
        dated = any(leg.path.dates for leg in self.legs)
        kinds = list(map(type, self.observations))
        prices = kinds.count(seen.Price) if dated else 0
        _checks.integer(
            "numbers held for one sample (assets and dates)",
            len(self.model.initial_prices) + prices,
            at_most=MAX_PATH_ROWS,
        )
        _checks.integer(
            "outputs (trades or strikes, times Greeks)", self.outputs, at_most=MAX_OUTPUTS
        )
        tilted = bool(dynamics[0].reversion) and not dated
        tilted = tilted and all(each.rule is Rule.DATES for each in self.observations)
        program = Program(
            **self._of_scenarios([0]),
            payoffs=self.graph,
            refinement=self.refinement,
            antithetic=self.antithetic,
            swap=self.swap,
            tilted=tilted,
            conditional=self.model.conditional and seen.Forecast in kinds,
            interpreted=self.setting.interpreted,
            backend=self.backend,
            risks=bumps.passes(self) if bumps.plan else None,
        )
        return program if self.engine == "numpy" else widened(program)

    def variant(self, program: Program, scenarios: Sequence[int]) -> Program:
        """The values alone, in some scenarios that differ only as one program's may."""
        return program.varied(**self._of_scenarios(scenarios), risks=None)

    def _of_scenarios(self, scenarios: Sequence[int]) -> dict[str, Any]:
        times, models = self.times_of(scenarios[0]), [self.bumps.models[k] for k in scenarios]
        rates = np.empty((len(models), len(times) - 1))
        for row, model in enumerate(models):
            rates[row] = on_intervals(curve_of(model.rate), times)
        return {
            "scenarios": [self.dynamics[k] for k in scenarios],
            "times": times,
            "spots": [model.initial_prices for model in models],
            "rates": rates,
            "numbers": scenarios,
        }

    def prices_of(self, values: list[Any]) -> Draft:
        """Other values on the same paths, with no risks."""
        alone = replace(self, values=values, bumps=Scenarios([self.model]))
        vars(alone).update(times=self.times, dynamics=self.dynamics[:1])
        return alone

    def paying(self, values: list[Any], **changes: Any) -> Draft:
        """The same paths, with other values."""
        changed = replace(self, values=values, **changes)
        if changes.keys() <= {"scales", "used", "integrated", "features"}:  # the steps are the same
            vars(changed).update(times=self.times, dynamics=self.dynamics)
        return changed

    def on_same_paths(self, **changes: Any) -> Draft:
        """With changes that `program` does not read, so that it keeps its code and tables."""
        changed = replace(self, **changes)
        vars(changed).update(vars(self) | changes)
        return changed
