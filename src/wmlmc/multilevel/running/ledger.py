"""What a run has spent, and what it may still spend."""

from __future__ import annotations

import math
from typing import NamedTuple

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.planning.goal import Goal
from wmlmc.multilevel.planning.planner import NextRound
from wmlmc.multilevel.running.state import State
from wmlmc.multilevel.strategy import Strategy


class Ledger(NamedTuple):
    state: State
    strategy: Strategy
    max_cost: float | None

    @property
    def spent(self) -> float:
        """The cost of all the samples taken so far, trials included."""
        state, cost = self.state, self.strategy.assessor.cost
        spent = sum([node.taken * cost(at) for at, node in state.nodes.items()])
        if state.early:
            spent += sum(moments.count * cost(at) for (at, _), moments in state.early.items())
        return state.trial_cost + spent

    def cap(self, goal: Goal) -> float:
        """Return what the nodes' samples may cost in all."""
        return min(goal.budget, self.max_cost or math.inf) - self.state.trial_cost

    def after(self, counts: dict[Index, int]) -> float:
        """Return the cost of the nodes' samples, once these have been taken."""
        hierarchy, cost = self.strategy.hierarchy, self.strategy.assessor.cost
        counts = {index: node.taken for index, node in self.state.nodes.items()} | counts
        fits = sum(map(hierarchy.least_fit_cost, counts)) if hierarchy.fits else 0.0
        return fits + sum([count * cost(index) for index, count in counts.items()])

    def least_budget(self, least: float) -> float:
        """Round `least` up, and raise it until it holds its own pilot, which grows with it."""
        while True:
            budget, spent = float(f"{least:g}"), self.state.trial_cost
            if budget < least:
                budget = float(f"{least * (1 + 1e-5):g}")
            self.strategy.limit_to(budget - spent)
            least = spent + self.after(self.strategy.first_round(budget - spent))
            if self.state.nodes or least <= budget:
                return budget

    def overrun(self, plan: NextRound, goal: Goal) -> tuple[float, float] | None:
        """Return the plan's projected cost and the limit that forbids it, if one does."""
        limit = self.max_cost
        if limit is None:
            # A budget says what the user is willing to spend.
            limit = math.inf if goal.budget < math.inf else self.strategy.hierarchy.default_max_cost
        after = self.after(plan.counts) + self.state.trial_cost
        # A pilot's projection can be far too high under Sobol sampling, but not a later one's.
        hopeless = plan.projected_cost > 10 * limit and self.spent > 1e-3 * limit
        if hopeless or max(after, plan.least_cost) > limit:
            return max(after, plan.projected_cost), limit
        return None
