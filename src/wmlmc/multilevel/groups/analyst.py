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
from wmlmc.multilevel.error.field import SPECIMENS, specimens
from wmlmc.multilevel.error.variances import FEW_EVENTS
from wmlmc.multilevel.exceptions import ConvergenceWarning
from wmlmc.multilevel.groups.allocation import Allocator, candidates, whole_counts
from wmlmc.multilevel.groups.evidence import Estimates, GroupEvidence
from wmlmc.multilevel.planning.counts import Demand, cheapest_counts
from wmlmc.multilevel.planning.planner import BLIND_SEARCH, NextRound
from wmlmc.multilevel.review import Analyst, Review, Samples, unseen
from wmlmc.multilevel.running.conclusion import Figures

FIRST_SAMPLES = 16
PILOT_SHARE = 0.35
"""Of a cap, the most that samples of all the models together may cost."""
EXPLORING = {128: 0.08, 1024: 0.01}
"""So many samples of all the models may take each share of a run's cost. The optimum for known
covariances wants fewer, too few to show where in the inputs the cheap models go wrong."""
SURE_PILOT = 512
"""A smaller one is enlarged, rather than end a run on a variance that rests on few events."""
MARGIN = 0.97
"""Plans aim this far below the target, or the last top-up would be followed by another."""
LONGEST_LEAP = 1e5
"""A plan for a smaller variance than this is scaled from one that the solver can resolve."""
DECIDING = 6
"""Outputs that a plan looks at."""
NUMBERS = 1 << 16
"""In the covariances that are assessed together."""


class GroupAnalyst(Analyst):
    @lazy
    def everything(self) -> Index:
        """The pilot's group."""
        return (0,) if self.settings.method == "mc" else tuple(range(self.hierarchy.model_count))

    @lazy
    def costs(self) -> FloatArray:
        return np.array([self.assessor.cost((model,)) for model in self.everything])

    def first_round(self, budget: float) -> dict[Index, int]:
        """It takes the cheaper models to be as dear as the truth, since it may be timing them."""
        models, given = self.everything, self.hierarchy.first_samples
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
        return {self.everything: max(2, self.first_round(math.inf)[self.everything] // 2)}

    def pilot(self, index: Index) -> int:
        return 2 * (index == self.everything)

    def least_pilot(self) -> int:
        if self.hierarchy.first_samples:
            return 0
        affordable = PILOT_SHARE * self.cap / self.costs.sum()
        return int(min(max(32, 4 * len(self.everything)), affordable))

    def review(self, samples: Samples, rmses: list[float] | None, overall: bool) -> Review:
        kind = GroupReview if self.settings.method == "wmlmc" else ChainReview
        return kind(self, samples, rmses, overall)


class GroupReview(Review):
    def __init__(
        self, analyst: GroupAnalyst, samples: Samples, rmses: list[float] | None, overall: bool
    ) -> None:
        self._analyst, self._nodes, self._overall = analyst, samples.nodes, overall
        self._parts = list(samples.parts().values())
        self._scales = np.array(samples.scales[1], dtype=float)
        self._targets = np.square(rmses) if rmses else np.ones(len(self._scales))
        self._costs = np.array(list(map(analyst.assessor.cost, self._nodes)))
        self._taken = np.array([float(each.count) for each in self._nodes.values()])

    def plan(self, budget: float) -> NextRound:
        analyst, spent = self._analyst, float(self._taken @ self._costs)
        pilot, dear = self._nodes[analyst.everything].count, analyst.costs.sum()
        wanted = analyst.least_pilot()
        if pilot >= wanted:
            chosen, excess, blind = self._deciding(budget)
            # With no variance to allocate by, searching is the only use for what is left.
            worthwhile = spent + 7 * pilot * dear <= budget or not excess.any()
            if blind and pilot < BLIND_SEARCH and worthwhile:
                wanted = 8 * pilot
            elif budget == math.inf and self._error(excess) <= 1:
                alone = len(self._nodes) == 1 and pilot < SURE_PILOT and 3 * spent <= analyst.cap
                if not alone or self._error(excess * self._doubt(chosen)) <= 1:
                    return NextRound({}, spent, spent)
                wanted = 3 * pilot
            else:
                return self._allocated(chosen, excess, budget)
        wanted = int(min(wanted, pilot + (budget - spent) / dear))
        if wanted <= pilot:
            return NextRound({}, spent, spent)
        cost = spent + (wanted - pilot) * dear
        return NextRound({analyst.everything: wanted}, cost, cost)

    def doubts(self) -> Iterator[ConvergenceWarning]:
        return unseen(np.isinf(self._whole.estimates[:, 1]))

    def figures(self) -> Figures:
        return self._whole

    def _estimates(self, evidence: GroupEvidence) -> Estimates:
        return evidence.cross_fitted(self._parts)

    def _evidence(self, chosen: Any) -> GroupEvidence:
        models = len(self._analyst.everything)
        return GroupEvidence(self._nodes, models, chosen, self._scales[chosen])

    def _assessed(self, chosen: Any) -> tuple[Figures, Any]:
        """The figures of some outputs, and which of them have seen too few events."""
        size = max(1, NUMBERS // (len(self._nodes) * len(self._analyst.everything) ** 2))
        rows, levels, blind = [], [], []
        leads = range(len(self._nodes)), [group[0] for group in self._nodes]
        for start in range(0, len(chosen), size):
            evidence = self._evidence(chosen[start : start + size])
            value, variances, freedoms, weights = self._estimates(evidence)
            total = variances.sum(axis=0)
            spread = ((variances / (total + (total == 0))) ** 2 / freedoms).sum(axis=0)
            rows.append([value, np.sqrt(total), 0 * value, 1 / np.maximum(spread, 1e-300)])
            shown = evidence.original(evidence.means), evidence.spread, weights
            levels.append([*(each[leads] for each in shown), np.sqrt(variances)])
            blind.append(evidence.blind)
        estimates, unsure = np.concatenate(rows, axis=1).T, np.concatenate(blind)
        if len(self._scales) > SPECIMENS // 8 and not unsure.all():
            unsure[:] = False  # the rest of a field shows the size of things
        estimates[unsure & (estimates[:, 1] == 0), 1] = math.inf
        return Figures(estimates, list(np.concatenate(levels, axis=2).transpose(1, 2, 0))), unsure

    @lazy
    def _all(self) -> tuple[Figures, Any]:
        return self._assessed(np.arange(len(self._scales)))

    @property
    def _whole(self) -> Figures:
        return self._all[0]

    def _error(self, excess: FloatArray) -> float:
        return float(excess.sum() if self._overall else excess.max())

    def _doubt(self, chosen: Any) -> FloatArray:
        """The factor by which a variance that rests on few events may fall short."""
        events = self._evidence(chosen).events
        return np.asarray(np.maximum(1.0, FEW_EVENTS / np.maximum(events, 1.0)) ** 3)

    def _deciding(self, budget: float) -> tuple[Any, FloatArray, bool]:
        """A few outputs, their variances over their targets, and whether any output is blind.

        Toward an `overall` target, those are their shares of the whole.
        """
        count = len(self._scales)
        # All are assessed only once those that are looked at first have met their targets.
        for stride in dict.fromkeys([max(1, count // SPECIMENS), 1]):
            chosen = np.arange(0, count, stride)
            figures, blind = self._assessed(chosen) if stride > 1 else self._all
            excess = np.nan_to_num(figures.estimates[:, 1], posinf=0) ** 2 / self._targets[chosen]
            if budget < math.inf or (excess.mean() / 1.2 if self._overall else excess.max()) > 1:
                break
        if not self._overall:
            places = np.argsort(-excess, kind="stable")[:DECIDING]
            return chosen[places], excess[places], blind.any()
        places, shares = specimens(excess, DECIDING)
        shares = shares * excess[places]
        return chosen[places], shares * excess.mean() / (shares.sum() or 1.0), blind.any()

    def _allocated(self, chosen: Any, excess: FloatArray, budget: float) -> NextRound:
        analyst, spent = self._analyst, float(self._taken @ self._costs)
        if not excess.any() or budget - spent < max(analyst.costs.min(), 1e-3 * spent):
            return NextRound({}, spent, spent)
        chosen, excess = chosen[excess > 0], excess[excess > 0]
        error = self._error(excess)
        leap = min(error / MARGIN, LONGEST_LEAP) if budget == math.inf else 1.0
        groups, today, wanted = self._wanted(chosen, excess * (leap / error), budget)
        costs = np.array([analyst.costs[list(group)].sum() for group in groups])
        total = float(wanted @ costs)
        share = 1.0 if 4 * spent > total else min(0.5, max(1 / 16, 3 * spent / total))
        share = min(share, 32 * spent / total)
        wanted = np.maximum(today, share * wanted)
        if analyst.settings.method == "wmlmc" and not analyst.hierarchy.first_samples:
            pilot = groups.index(analyst.everything)
            for most, part in EXPLORING.items():
                wanted[pilot] = max(wanted[pilot], min(most, part * share * total / costs[pilot]))
        outlay = budget if share == 1 or budget == math.inf else min(budget, wanted @ costs)
        counts = whole_counts(wanted, today, costs, outlay - (spent - today @ costs))
        if budget == math.inf:
            total *= max(1.0, error / MARGIN / leap)
            if (counts <= today).all():  # only a fraction of a sample of a new group was wanted
                counts = np.ceil(np.maximum(wanted, 1.02 * today))
        orders = zip(groups, counts.tolist(), today, strict=True)
        return NextRound({group: int(n) for group, n, now in orders if n > now}, total, total / 4)

    def _wanted(
        self, chosen: Any, excess: FloatArray, budget: float
    ) -> tuple[list[Index], FloatArray, FloatArray]:
        """The groups to use, with their counts today and at the end of the run."""
        evidence, costs = self._evidence(chosen), self._analyst.costs
        others = candidates(costs.tolist())
        bits = 1 << np.arange(len(costs))
        new = ~np.isin(others @ bits, evidence.members @ bits) & evidence.trusted(others)
        members = np.concatenate([evidence.members, others[new]])
        dear, today = (members * costs).sum(axis=1), np.zeros(len(members))
        today[: len(self._taken)] = self._taken
        # A new group is taken to fail as often as the samples so far have.
        success = np.full(len(members), (evidence.counts.sum() + 1) / (self._taken.sum() + 1))
        success[: len(self._taken)] = (evidence.counts + 1) / (self._taken + 1)
        unit = float(today @ dear)
        information = evidence.information(members) * (success * unit / dear)[:, None, None, None]
        information, spent = information.transpose(3, 0, 1, 2).copy(), today * dear / unit
        # The held-out variances judge the run, so the forecast is scaled to agree with them today.
        factors = excess / Allocator(information, spent, excess, False).variances(spent)
        spending = Allocator(information, spent, factors, self._overall).solve(budget / unit)
        used = np.flatnonzero(spending)
        groups = [tuple(np.flatnonzero(flags).tolist()) for flags in members[used]]
        return groups, today[used], spending[used] * unit / dear[used]


class ChainReview(GroupReview):
    """Unweighted MLMC through the models in order of cost, as far down as pays on the pilot."""

    @lazy
    def _terms(self) -> dict[Index, FloatArray]:
        """Each group's coefficients, by model."""
        costs, pilot = self._analyst.costs, self._nodes[self._analyst.everything]
        order = [0, *sorted(range(1, len(costs)), key=lambda model: -costs[model])]
        cov, unit = pilot.basis_cov.sum(axis=0)[::-1, ::-1], np.eye(len(costs))

        def terms(chain: list[int]) -> dict[Index, FloatArray]:
            pairs = {tuple(sorted((a, b))): unit[a] - unit[b] for a, b in pairwise(chain)}
            return {**pairs, (chain[-1],): unit[chain[-1]]}

        def effort(option: dict[Index, FloatArray]) -> tuple[int, float]:
            """A chain that has been begun is kept, whichever outputs are being assessed."""
            dropped = self._nodes.keys() - option.keys() - {self._analyst.everything}
            sizes = [abs(x @ cov @ x * (abs(x) @ costs)) for x in option.values()]
            return len(dropped), sum(map(math.sqrt, sizes))

        return min((terms(order[:end]) for end in range(1, len(order) + 1)), key=effort)

    def _estimates(self, evidence: GroupEvidence) -> Estimates:
        """The pilot stands in for a group that has no samples of its own."""
        coefficients = np.zeros(evidence.members.shape)
        for group, row in self._terms.items():
            known = group in self._nodes and self._nodes[group].kept
            coefficients[evidence.groups.index(group if known else self._analyst.everything)] += row
        return evidence.fixed(coefficients)

    def _wanted(
        self, chosen: Any, excess: FloatArray, budget: float
    ) -> tuple[list[Index], FloatArray, FloatArray]:
        groups, evidence = list(self._terms), self._evidence(chosen)
        costs = np.array(list(map(self._analyst.assessor.cost, groups)))
        today = np.array([float(self._nodes[x].count) if x in self._nodes else 0.0 for x in groups])
        factors = excess / self._estimates(evidence).variances.sum(axis=0)
        each = []
        for group, row in self._terms.items():
            node = evidence.groups.index(
                group if group in self._nodes else self._analyst.everything
            )
            alone = evidence.fixed(np.eye(len(self._nodes))[:, node, None] * row).variances[node]
            each.append(self._error(factors * alone * self._taken[node]))
        start = np.maximum(today, 2)
        if budget < math.inf:
            spare, sizes = budget - self._taken @ self._costs + today @ costs, np.sqrt(each / costs)
            return groups, today, np.maximum(start, sizes * spare / (sizes @ costs))
        demand = Demand((each / start).tolist(), [1.0] * len(groups))
        return groups, today, np.array(cheapest_counts(demand, start.tolist(), costs.tolist(), 1.0))
