"""Decides the next round of samples. A pure function of the samples so far and the goal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index, directions, in_order, up_to
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.error.outputs import Assessor
from wmlmc.multilevel.moments import REPLICATES
from wmlmc.multilevel.planning import growth
from wmlmc.multilevel.planning.counts import total_cost
from wmlmc.multilevel.planning.forecast import EARLY_THRESHOLD, Forecast, Forecaster, Unmet
from wmlmc.multilevel.planning.stages import Stages
from wmlmc.multilevel.recipe import Recipe

SURE_SHARE = 0.7
"""While levels are added, a run takes at most this share of the samples that no bias would need."""
MOST_AT_FIRST = 4096
"""A node whose variance is only predicted gets at most this many samples."""
MOST_EXTRA_LEVELS = 3
"""One round adds up to this many levels beyond the next, which saves rounds and costs no work."""
PILOT_SHARE = 1 / 64
"""The pilot of a new node may cost this share of a budget."""
LEAST_PILOT_SHARE = 1 / 16
"""A pilot is cut below the usual least count if it would cost more than this share of a cap."""
SEARCH_SAMPLES = 1 << 16
"""A search for an output that has shown almost no events stops at this many samples."""


class NextRound(NamedTuple):
    counts: dict[Index, int]
    """The count that each node should reach. It is empty if there is nothing to be gained."""
    projected_cost: float
    least_cost: float
    """The projected cost if the bias vanishes and Sobol points do as well as they can."""
    recipe: Recipe | None = None
    """A new version of one part of the recipe. If it is given, the run starts again on it."""


class Planner:
    def __init__(self, assessor: Assessor, sobol: bool, adaptive: bool) -> None:
        self.assessor, self.sobol = assessor, sobol
        self.hierarchy = assessor.hierarchy
        self.adaptive = adaptive and not self.hierarchy.exact
        self.tensor = assessor.method == "mc" or assessor.extrapolate
        self.forecaster = Forecaster(sobol, self.adaptive)
        self.cap = math.inf
        """The lesser of the budget and `max_cost`."""

    @lazy
    def stages(self) -> Stages:
        origin = (0,) * self.hierarchy.dims
        return Stages(self.sobol, self._cost_of({origin: self.pilot(origin)}))

    def first_round(self, fixed: Sequence[Index] | None, budget: float) -> dict[Index, int]:
        hierarchy = self.hierarchy
        indices = fixed or growth.first_nodes(
            hierarchy.dims, hierarchy.first_finest_level, self.tensor
        )
        allowance, share = self.cap / (8 * len(indices)), min(LEAST_PILOT_SHARE, 0.5 / len(indices))
        pilots = {index: self.pilot(index, allowance, share) for index in indices}
        least = self._cost_of(pilots)
        if self.adaptive and hierarchy.dims == 1 and budget == math.inf:
            # The next round would add these. Costlier ones wait, in case the run starts again.
            for level in range(len(pilots), min(hierarchy.min_level, hierarchy.max_level) + 1):
                pilot: dict[Index, int] = {(level,): self.pilot((level,))}
                if self._cost_of(pilot) > min(least, allowance):
                    break
                pilots |= pilot
        return pilots

    def pilot(
        self, index: Index, allowance: float = math.inf, share: float = LEAST_PILOT_SHARE
    ) -> int:
        """Return a node's first count, which costs no more than the origin's or `allowance`."""
        hierarchy, cost = self.hierarchy, self.assessor.cost
        if given := hierarchy.first_samples:
            count = given[min(sum(index), len(given) - 1)]
            return max(REPLICATES, 1 << (count - 1).bit_length()) if self.sobol else count
        most = hierarchy.sobol_pilot if self.sobol else hierarchy.pilot
        cheap = min(most, min(allowance, most * cost((0,) * len(index))) / cost(index))
        least = max(REPLICATES, 16 << len(directions(index)))
        if hierarchy.fewest_samples < REPLICATES and not self.sobol:
            affordable = share * self.cap / cost(index)
            if affordable < REPLICATES:
                return max(hierarchy.fewest_samples, int(affordable))
        return 1 << round(math.log2(max(cheap, least)))

    def plan(
        self, outputs: Sequence[Assessment], rmses: Sequence[float] | None, budget: float
    ) -> NextRound:
        """Work toward each output's entry of `rmses`, or if None, the least error for `budget`."""
        first = outputs[0]
        spent = total_cost(first.counts, first.costs)
        if plan := self._search(outputs, budget):
            return plan
        if pilots := self._required_levels(outputs, rmses, budget - spent):
            return NextRound(pilots, spent + self._cost_of(pilots), spent)
        targets = (
            [rmse * rmse for rmse in rmses]
            if rmses
            else self.forecaster.affordable(outputs, budget)
        )
        unmet = [
            (output, target)
            for output, target in zip(outputs, targets, strict=True)
            if self.forecaster.misses(output, target)
        ]
        if not unmet:
            return NextRound({}, spent, spent)
        # A level that is added stays, so while many samples are still to come, the bias is given
        # the benefit of the doubt that they will remove.
        plan = self._advance(unmet, EARLY_THRESHOLD, rmses is not None, budget)
        return plan if plan.counts else self._advance(unmet, 0.0, rmses is not None, budget)

    def _search(self, outputs: Sequence[Assessment], budget: float) -> NextRound | None:
        """Order eight times the samples, to look for an outcome that has hardly been seen."""
        first, unscaled = outputs[0], any(output.unscaled for output in outputs)
        origin, spent = first.summaries[0], total_cost(first.counts, first.costs)
        more = 7 * origin.count * origin.cost
        # A budget buys most chances at the origin. The levels above come next, for its thin tails.
        cheap = 8 * origin.count < SEARCH_SAMPLES and 8 * more <= budget - spent < math.inf
        rare = unscaled or any(output.summaries[0].mostly_zero for output in outputs)
        if self.assessor.budgeted and rare and cheap:
            return NextRound({origin.index: 8 * origin.count}, spent + more, spent + more)
        if unscaled and origin.count < SEARCH_SAMPLES and 8 * spent <= budget:
            counts = {node.index: 8 * node.count for node in first.summaries}
            return NextRound(counts, 8 * spent, 8 * spent)
        return None

    def _advance(self, unmet: Unmet, highest: float, strict: bool, budget: float) -> NextRound:
        first = unmet[0][0]
        spent = total_cost(first.counts, first.costs)
        forecast = self.forecaster.forecast(unmet, highest, strict)
        # A single-level run abandons its samples as it moves, and needs budget to replace them.
        if self.adaptive and (self.assessor.method != "mc" or 3 * spent <= budget):
            threshold = min(highest, max(0.0, math.log(forecast.cost / (1.5 * spent))))
            if any(output.bias_noise > target / 4 for output, target in unmet):
                threshold = highest  # that noise must be sampled away on any set
            if threshold < highest:
                forecast = self.forecaster.forecast(unmet, threshold, strict)
            counts = self._additions(unmet, forecast, threshold, budget)
            if counts:
                cost = max(forecast.cost, self._cost_of(counts))
                return NextRound(counts, cost, self.forecaster.least_cost(unmet, forecast))
        if self.adaptive and not strict:
            # The targets counted all of the bias, so a threshold would leave budget unspent.
            forecast = self.forecaster.forecast(unmet, 0.0, strict)
        share = self.stages.share(first, forecast)
        counts = self.stages.counts(first, forecast, share, budget, onward=True)
        return NextRound(counts, forecast.cost, self.forecaster.least_cost(unmet, forecast))

    def projection(
        self, outputs: Sequence[Assessment], rmses: list[float] | None, budget: float
    ) -> tuple[list[float], float]:
        """Return each output's target, and the rough cost of reaching them on today's nodes."""
        if rmses is None:
            return list(map(math.sqrt, self.forecaster.affordable(outputs, budget))), budget
        targets = [(output, rmse * rmse) for output, rmse in zip(outputs, rmses, strict=True)]
        unmet = [pair for pair in targets if self.forecaster.misses(*pair)]
        cost = self.forecaster.forecast(unmet, EARLY_THRESHOLD).cost if unmet else 0.0
        # Nothing bounds the search for an outcome of unknown size.
        return rmses, math.inf if any(output.unscaled for output in outputs) else cost

    def _required_levels(
        self, outputs: Sequence[Assessment], rmses: Sequence[float] | None, spare: float
    ) -> dict[Index, int]:
        """Return pilots of the levels without which small corrections cannot be believed."""
        first, hierarchy = outputs[0], self.hierarchy
        if not self.adaptive:
            return {}
        indices = {node.index for node in first.summaries}
        reached, level = min(map(max, zip(*indices, strict=True))), hierarchy.min_level
        real = hierarchy.first_real_level
        depth = max(max(first.costs) / first.costs[real], 2 ** (reached - real))
        rare = [output.summaries[0].mostly_zero for output in outputs]
        # Every output pays for a level, and the samples that the others need may show the outcome.
        others = zip(outputs, rmses or (), rare, strict=False)
        waiting = (x.variance > 2 * rmse * rmse for x, rmse, seldom in others if not seldom)
        if depth < hierarchy.rare_depth and any(rare) and not any(waiting):
            level = max(level, reached + 1)
        for top in range(min(level, hierarchy.max_level), reached, -1):
            new = in_order(up_to((top,) * hierarchy.dims) - indices)
            pilots = {index: self.pilot(index, spare * PILOT_SHARE) for index in new}
            if 2 * self._cost_of(pilots) <= spare:
                return pilots
        return {}

    def _cost_of(self, counts: dict[Index, int]) -> float:
        return sum([count * self.assessor.cost(index) for index, count in counts.items()])

    def _additions(
        self, unmet: Unmet, forecast: Forecast, threshold: float, budget: float
    ) -> dict[Index, int]:
        """Return a round that adds nodes, if the bias that they remove is worth their cost."""
        first, pilots = unmet[0][0], self._candidates(unmet, forecast, threshold, budget)
        spent = total_cost(first.counts, first.costs) + self._cost_of(pilots)
        if not pilots or spent > budget:
            return {}
        chain = self.hierarchy.dims == 1 and self.assessor.method != "mc"
        samples_too = chain and budget == math.inf
        if not (forecast.feasible or samples_too):
            return pilots
        summarised = [
            growth.with_predicted(
                output.summaries, output.bias.next_means, pilots, self.assessor.cost
            )
            for output, _ in unmet
            if output.bias
        ]
        grown = self.assessor.from_summaries(summarised, [False] * len(unmet))
        targets = [target for _, target in unmet]
        after = self.forecaster.forecast(list(zip(grown, targets, strict=True)), threshold)
        if forecast.feasible and after.cost >= forecast.cost:
            return {}
        if not samples_too:
            return pilots
        # Rounds are slow, so this one also takes what would be wanted even with no bias.
        sure = min(
            allowed / target for (_, allowed), target in zip(after.needs, targets, strict=True)
        )
        counts = self.stages.counts(
            grown[0], after, min(self.stages.share(grown[0], after), SURE_SHARE * sure)
        )
        return pilots | {
            index: min(count, max(pilots[index], MOST_AT_FIRST)) if index in pilots else count
            for index, count in counts.items()
        }

    def _candidates(
        self, unmet: Unmet, forecast: Forecast, threshold: float, budget: float
    ) -> dict[Index, int]:
        """Return pilots of the best new nodes, if they cost less than the bias does."""
        shares = [self.forecaster.bias_floor(each, threshold) / mse for each, mse in unmet]
        share = max(shares)
        worst, target = unmet[shares.index(share)]
        if worst.bias is None or share == 0:
            return {}
        indices = [node.index for node in worst.summaries]
        floor = (
            tuple(map(max, zip(*indices, strict=True)))
            if self.tensor or self.hierarchy.dims == 1
            else worst.combiner.origin(worst.covariances, worst.costs)
        )
        cost, allowance = self.assessor.cost, budget * PILOT_SHARE

        def outlay(index: Index, variance: float) -> float:
            """Return what a node would cost by the end of the run, which is at least its pilot."""
            ideal = math.sqrt(variance / target * cost(index) * forecast.cost)
            return max(ideal, self.pilot(index, allowance) * cost(index))

        new = growth.best_additions(
            worst.summaries, worst.bias.next_means, floor, self.hierarchy.max_level, outlay
        )
        if new and budget == math.inf:
            new += self._surely_needed_after(new[-1], share, forecast)
        if self.tensor and new:
            top = tuple(map(max, zip(*new, strict=True)))
            new = in_order(up_to(top) - set(indices))
        pilots = {index: self.pilot(index, allowance) for index in new}
        return {} if forecast.feasible and self._cost_of(pilots) > share * forecast.cost else pilots

    def _surely_needed_after(self, index: Index, share: float, forecast: Forecast) -> list[Index]:
        """Return more levels to add at once, when the squared bias is `share` times the target.

        They would repay twice their cost even if the bias fell half again as fast as theory says.
        """
        hierarchy, cost = self.hierarchy, self.assessor.cost
        if hierarchy.dims > 1 or hierarchy.bias_decay is None or self.assessor.extrapolate:
            return []
        fall, levels = max(2.0, hierarchy.bias_decay[0]) ** 3, list[Index]()
        finest_cost = forecast.counts[-1] * cost((len(forecast.counts) - 1,))
        for level in range(
            index[0] + 1, min(index[0] + MOST_EXTRA_LEVELS, hierarchy.max_level) + 1
        ):
            share /= fall
            outlay = max(finest_cost, self._cost_of({(level,): self.pilot((level,))}))
            if share < min(1.0, 2 * outlay / forecast.cost):
                break
            levels.append((level,))
        return levels
