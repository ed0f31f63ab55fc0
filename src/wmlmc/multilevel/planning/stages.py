"""A run approaches its forecast in stages, each of which sharpens the next."""

from __future__ import annotations

import math
from typing import NamedTuple

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.planning.counts import sobol_counts, total_cost
from wmlmc.multilevel.planning.forecast import Forecast

MOST_GROWTH = 32
"""A node's count grows at most this much in one round, so that a noisy pilot commits little."""
SHORT_RUN = 4
"""A run is short if it costs less than this many times its pilots."""


class Stages(NamedTuple):
    sobol: bool
    pilot_cost: float
    """The cost of one node's pilot."""

    def share(self, first: Assessment, forecast: Forecast) -> float:
        """Return the share of the forecast's counts that the next round should reach."""
        done = total_cost(first.counts, first.costs) / forecast.cost
        if self.sobol:
            # Variance falls faster than it was seen to, so a long leap would overshoot. A short
            # run leaps all the same, because its rounds cost more than its samples.
            short = forecast.cost < SHORT_RUN * self.pilot_cost * len(first.costs)
            share = 1.0 if done > 0.45 or short else 0.7 if done > 1 / 12 else 1 / 4
        else:
            share = 1.0 if done > 0.55 else min(0.75, max(1 / 32, 3 * done))
        return min(share, MOST_GROWTH * done)

    def counts(
        self,
        first: Assessment,
        forecast: Forecast,
        share: float,
        budget: float = math.inf,
        onward: bool = False,
    ) -> dict[Index, int]:
        """Return the counts that grow. If `onward`, rounding must not leave the run where it is."""
        today, costs = first.counts, first.costs
        spent = total_cost(today, costs)
        wanted = [
            max(now, min(share * then, MOST_GROWTH * now))
            for now, then in zip(today, forecast.counts, strict=True)
        ]
        excess = total_cost(wanted, costs) - spent
        if spent + excess > budget:
            kept = max(0.0, budget - spent) / excess
            wanted = [now + kept * (then - now) for now, then in zip(today, wanted, strict=True)]
        if self.sobol:
            needs = forecast.needs if share == 1 else []
            counts = sobol_counts(wanted, today, costs, needs, budget)
            if onward and counts == today:
                counts = sobol_counts(today, today, costs, forecast.needs, min(budget, 8 * spent))
        else:
            counts = list(map(math.ceil if budget == math.inf else math.floor, wanted))
        return {
            node.index: count
            for node, count in zip(first.summaries, counts, strict=True)
            if count > node.count
        }
