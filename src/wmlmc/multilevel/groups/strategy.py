"""Plans and concludes a run on groups of models."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.field import REPRESENTATIVES, representatives
from wmlmc.multilevel.error.variances import FEW_EVENTS
from wmlmc.multilevel.exceptions import ConvergenceWarning
from wmlmc.multilevel.groups.allocation import Allocator, candidates, whole_counts
from wmlmc.multilevel.groups.covariances import Estimates, GroupCovariances
from wmlmc.multilevel.planning.counts import VarianceCurve, cheapest_counts
from wmlmc.multilevel.planning.planner import SEARCH_SAMPLES, NextRound
from wmlmc.multilevel.running.conclusion import Figures
from wmlmc.multilevel.strategy import Analysis, Samples, Strategy, unseen_warnings

FIRST_SAMPLES = 16
PILOT_SHARE = 0.35
"""Samples of all the models together may cost at most this share of a cap."""
EXPLORATION = {128: 0.08, 1024: 0.01}
"""Up to each count, samples of all the models may take this share of a run's cost. The optimum for
known covariances wants too few to show where in the inputs the cheap models go wrong."""
SUFFICIENT_PILOT = 512
"""A smaller pilot is enlarged, rather than end a run on a variance that rests on few events."""
MARGIN = 0.97
"""Plans aim this far below the target, or the last top-up would be followed by another."""
MOST_REDUCTION = 1e5
"""A plan to cut the variance by more than this is scaled from one that the solver can resolve."""
PLANNED_OUTPUTS = 6
"""A plan looks at this many outputs."""
CHUNK_NUMBERS = 1 << 16
"""The covariances that are assessed together hold about this many numbers."""


class GroupStrategy(Strategy):
    @lazy
    def all_models(self) -> Index:
        """The pilot's group."""
        return (0,) if self.settings.method == "mc" else tuple(range(self.hierarchy.model_count))

    @lazy
    def costs(self) -> FloatArray:
        return np.array([self.assessor.cost((model,)) for model in self.all_models])

    def first_round(self, budget: float) -> dict[Index, int]:
        """Order the pilot. It may be timing the models, so each is costed as model 0 is."""
        models, given = self.all_models, self.hierarchy.first_samples
        if given:  # each model on as many of the same inputs as it was given
            counts = [given[min(model, len(given) - 1)] for model in models]
            return {
                tuple(model for model in models if counts[model] >= more): more - fewer
                for fewer, more in pairwise([0, *sorted(set(counts))])
            }
        cost = self.assessor.cost
        affordable = PILOT_SHARE * self.cap / max(len(models) * cost((0,)), cost(models))
        return {models: int(max(2, min(FIRST_SAMPLES, affordable)))}

    def preview(self) -> dict[Index, int]:
        return {self.all_models: max(2, self.first_round(math.inf)[self.all_models] // 2)}

    def pilot(self, index: Index) -> int:
        return 2 * (index == self.all_models)

    def least_pilot(self) -> int:
        if self.hierarchy.first_samples:
            return 0
        affordable = PILOT_SHARE * self.cap / self.costs.sum()
        return int(min(max(32, 4 * len(self.all_models)), affordable))

    def analyse(self, samples: Samples, rmses: list[float] | None, overall: bool) -> Analysis:
        kind = GroupAnalysis if self.settings.method == "wmlmc" else ChainAnalysis
        return kind(self, samples, rmses, overall)


class GroupAnalysis(Analysis):
    def __init__(
        self, strategy: GroupStrategy, samples: Samples, rmses: list[float] | None, overall: bool
    ) -> None:
        self._strategy, self._nodes, self._overall = strategy, samples.nodes, overall
        self._parts = list(samples.parts().values())
        self._scales = np.array(samples.scales[1], dtype=float)
        self._targets = np.square(rmses) if rmses else np.ones(len(self._scales))
        self._costs = np.array(list(map(strategy.assessor.cost, self._nodes)))
        self._taken = np.array([float(each.count) for each in self._nodes.values()])

    def plan(self, budget: float) -> NextRound:
        strategy, spent = self._strategy, float(self._taken @ self._costs)
        pilot, group_cost = self._nodes[strategy.all_models].count, strategy.costs.sum()
        wanted = strategy.least_pilot()
        if pilot >= wanted:
            chosen, excess, unscaled = self._planned_outputs(budget)
            # With no variance to allocate by, searching is the only use for what is left.
            worthwhile = spent + 7 * pilot * group_cost <= budget or not excess.any()
            if unscaled and pilot < SEARCH_SAMPLES and worthwhile:
                wanted = 8 * pilot
            elif budget == math.inf and self._error(excess) <= 1:
                small = pilot < SUFFICIENT_PILOT and 3 * spent <= strategy.cap
                alone = small and len(self._nodes) == 1
                if not alone or self._error(excess * self._understatement(chosen)) <= 1:
                    return NextRound({}, spent, spent)
                wanted = 3 * pilot
            else:
                return self._allocated(chosen, excess, budget)
        wanted = int(min(wanted, pilot + (budget - spent) / group_cost))
        if wanted <= pilot:
            return NextRound({}, spent, spent)
        cost = spent + (wanted - pilot) * group_cost
        return NextRound({strategy.all_models: wanted}, cost, cost)

    def warnings(self) -> Iterator[ConvergenceWarning]:
        return unseen_warnings(np.isinf(self._whole.estimates[:, 1]))

    def figures(self) -> Figures:
        return self._whole

    def _estimates(self, pooled: GroupCovariances) -> Estimates:
        return pooled.cross_fitted(self._parts)

    def _covariances(self, chosen: Any) -> GroupCovariances:
        models = len(self._strategy.all_models)
        return GroupCovariances(self._nodes, models, chosen, self._scales[chosen])

    def _assessed(self, chosen: Any) -> tuple[Figures, Any]:
        """Return the figures of some outputs, and which of them have seen too few events."""
        size = max(1, CHUNK_NUMBERS // (len(self._nodes) * len(self._strategy.all_models) ** 2))
        rows, levels, flags = [], [], []
        leads = range(len(self._nodes)), [group[0] for group in self._nodes]
        for start in range(0, len(chosen), size):
            pooled = self._covariances(chosen[start : start + size])
            value, variances, freedoms, weights = self._estimates(pooled)
            total = variances.sum(axis=0)
            spread = ((variances / (total + (total == 0))) ** 2 / freedoms).sum(axis=0)
            rows.append([value, np.sqrt(total), 0 * value, 1 / np.maximum(spread, 1e-300)])
            shown = pooled.original(pooled.means), pooled.spread, weights
            levels.append([*(each[leads] for each in shown), np.sqrt(variances)])
            flags.append(pooled.unscaled)
        estimates, unscaled = np.concatenate(rows, axis=1).T, np.concatenate(flags)
        if len(self._scales) > REPRESENTATIVES // 8 and not unscaled.all():
            unscaled[:] = False  # the rest of a field shows the size of things
        estimates[unscaled & (estimates[:, 1] == 0), 1] = math.inf
        return Figures(estimates, list(np.concatenate(levels, axis=2).transpose(1, 2, 0))), unscaled

    @lazy
    def _all(self) -> tuple[Figures, Any]:
        return self._assessed(np.arange(len(self._scales)))

    @property
    def _whole(self) -> Figures:
        return self._all[0]

    def _error(self, excess: FloatArray) -> float:
        return float(excess.sum() if self._overall else excess.max())

    def _understatement(self, chosen: Any) -> FloatArray:
        """Return the factor by which a variance that rests on few events may fall short."""
        events = self._covariances(chosen).events
        return np.asarray(np.maximum(1.0, FEW_EVENTS / np.maximum(events, 1.0)) ** 3)

    def _planned_outputs(self, budget: float) -> tuple[Any, FloatArray, bool]:
        """Return a few outputs, their variances over their targets, and whether any is unscaled.

        Toward an `overall` target, those are their shares of the whole.
        """
        count = len(self._scales)
        # All are assessed only once those that are looked at first have met their targets.
        for stride in dict.fromkeys([max(1, count // REPRESENTATIVES), 1]):
            chosen = np.arange(0, count, stride)
            figures, unscaled = self._assessed(chosen) if stride > 1 else self._all
            excess = np.nan_to_num(figures.estimates[:, 1], posinf=0) ** 2 / self._targets[chosen]
            if budget < math.inf or (excess.mean() / 1.2 if self._overall else excess.max()) > 1:
                break
        if not self._overall:
            places = np.argsort(-excess, kind="stable")[:PLANNED_OUTPUTS]
            return chosen[places], excess[places], unscaled.any()
        places, shares = representatives(excess, PLANNED_OUTPUTS)
        shares = shares * excess[places]
        return chosen[places], shares * excess.mean() / (shares.sum() or 1.0), unscaled.any()

    def _allocated(self, chosen: Any, excess: FloatArray, budget: float) -> NextRound:
        strategy, spent = self._strategy, float(self._taken @ self._costs)
        if not excess.any() or budget - spent < max(strategy.costs.min(), 1e-3 * spent):
            return NextRound({}, spent, spent)
        chosen, excess = chosen[excess > 0], excess[excess > 0]
        error = self._error(excess)
        reduction = min(error / MARGIN, MOST_REDUCTION) if budget == math.inf else 1.0
        groups, today, wanted = self._wanted(chosen, excess * (reduction / error), budget)
        costs = np.array([strategy.costs[list(group)].sum() for group in groups])
        total = float(wanted @ costs)
        share = 1.0 if 4 * spent > total else min(0.5, max(1 / 16, 3 * spent / total))
        share = min(share, 32 * spent / total)
        wanted = np.maximum(today, share * wanted)
        if strategy.settings.method == "wmlmc" and not strategy.hierarchy.first_samples:
            pilot = groups.index(strategy.all_models)
            for most, part in EXPLORATION.items():
                wanted[pilot] = max(wanted[pilot], min(most, part * share * total / costs[pilot]))
        outlay = budget if share == 1 or budget == math.inf else min(budget, wanted @ costs)
        counts = whole_counts(wanted, today, costs, outlay - (spent - today @ costs))
        if budget == math.inf:
            total *= max(1.0, error / MARGIN / reduction)
            if (counts <= today).all():  # only a fraction of a sample of a new group was wanted
                counts = np.ceil(np.maximum(wanted, 1.02 * today))
        orders = zip(groups, counts.tolist(), today, strict=True)
        return NextRound({group: int(n) for group, n, now in orders if n > now}, total, total / 4)

    def _wanted(
        self, chosen: Any, excess: FloatArray, budget: float
    ) -> tuple[list[Index], FloatArray, FloatArray]:
        """Return the groups to use, with their counts today and at the end of the run."""
        pooled, costs = self._covariances(chosen), self._strategy.costs
        others = candidates(costs.tolist())
        bits = 1 << np.arange(len(costs))
        new = ~np.isin(others @ bits, pooled.members @ bits) & pooled.trusted(others)
        members = np.concatenate([pooled.members, others[new]])
        group_cost, today = (members * costs).sum(axis=1), np.zeros(len(members))
        today[: len(self._taken)] = self._taken
        # A new group is taken to fail as often as the samples so far have.
        success = np.full(len(members), (pooled.counts.sum() + 1) / (self._taken.sum() + 1))
        success[: len(self._taken)] = (pooled.counts + 1) / (self._taken + 1)
        unit = float(today @ group_cost)
        per_cost = success * unit / group_cost
        information = pooled.information(members) * per_cost[:, None, None, None]
        information, spent = information.transpose(3, 0, 1, 2).copy(), today * group_cost / unit
        # The held-out variances judge the run, so the forecast is scaled to agree with them today.
        factors = excess / Allocator(information, spent, excess, False).variances(spent)
        spending = Allocator(information, spent, factors, self._overall).solve(budget / unit)
        used = np.flatnonzero(spending)
        groups = [tuple(np.flatnonzero(flags).tolist()) for flags in members[used]]
        return groups, today[used], spending[used] * unit / group_cost[used]


class ChainAnalysis(GroupAnalysis):
    """Unweighted MLMC through the models in order of cost, as far down as pays on the pilot."""

    @lazy
    def _terms(self) -> dict[Index, FloatArray]:
        """Each group's coefficients, by model."""
        costs, pilot = self._strategy.costs, self._nodes[self._strategy.all_models]
        order = [0, *sorted(range(1, len(costs)), key=lambda model: -costs[model])]
        cov, unit = pilot.basis_cov.sum(axis=0)[::-1, ::-1], np.eye(len(costs))

        def terms(chain: list[int]) -> dict[Index, FloatArray]:
            pairs = {tuple(sorted((a, b))): unit[a] - unit[b] for a, b in pairwise(chain)}
            return {**pairs, (chain[-1],): unit[chain[-1]]}

        def effort(option: dict[Index, FloatArray]) -> tuple[int, float]:
            """A chain that has been begun is kept, whichever outputs are being assessed."""
            dropped = self._nodes.keys() - option.keys() - {self._strategy.all_models}
            sizes = [abs(x @ cov @ x * (abs(x) @ costs)) for x in option.values()]
            return len(dropped), sum(map(math.sqrt, sizes))

        return min((terms(order[:end]) for end in range(1, len(order) + 1)), key=effort)

    def _estimates(self, pooled: GroupCovariances) -> Estimates:
        """The pilot stands in for a group that has no samples of its own."""
        coefficients = np.zeros(pooled.members.shape)
        for group, row in self._terms.items():
            known = group in self._nodes and self._nodes[group].kept
            coefficients[pooled.groups.index(group if known else self._strategy.all_models)] += row
        return pooled.fixed(coefficients)

    def _wanted(
        self, chosen: Any, excess: FloatArray, budget: float
    ) -> tuple[list[Index], FloatArray, FloatArray]:
        groups, pooled = list(self._terms), self._covariances(chosen)
        costs = np.array(list(map(self._strategy.assessor.cost, groups)))
        today = np.array([float(self._nodes[x].count) if x in self._nodes else 0.0 for x in groups])
        factors = excess / self._estimates(pooled).variances.sum(axis=0)
        each = []
        for group, row in self._terms.items():
            node = pooled.groups.index(group if group in self._nodes else self._strategy.all_models)
            alone = pooled.fixed(np.eye(len(self._nodes))[:, node, None] * row).variances[node]
            each.append(self._error(factors * alone * self._taken[node]))
        start = np.maximum(today, 2)
        if budget < math.inf:
            spare, sizes = budget - self._taken @ self._costs + today @ costs, np.sqrt(each / costs)
            return groups, today, np.maximum(start, sizes * spare / (sizes @ costs))
        curve = VarianceCurve((each / start).tolist(), [1.0] * len(groups))
        return groups, today, np.array(cheapest_counts(curve, start.tolist(), costs.tolist(), 1.0))
