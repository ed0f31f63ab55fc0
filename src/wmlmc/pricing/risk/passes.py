"""Turns a plan and a draft into the passes that the kernels make over each tile's noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.risk import discontinuities
from wmlmc.pricing.risk.links import Inputs, Slopes
from wmlmc.pricing.risk.plan import RiskPlan
from wmlmc.pricing.risk.pools import Pooling
from wmlmc.process import observations as seen
from wmlmc.process.reverse.sweeps import Seed, Sparse, Sweeps, differentiated
from wmlmc.process.risks import Pass, Risks

PASS_ROWS = 2048
"""The scenarios of one pass hold at most this many prices a path, so that they stay in cache."""
HIGH_VOLATILITY = 3.0
"""A volatility this many times the typical one counts as high."""


class Passes:
    """This is `Program.risks`. A trial calls it for the Greeks alone, and a run for the `whole`.

    The whole adds the sensitivities and the residuals. If there are any residuals, each group of
    risks is followed by a group of theirs.
    """

    def __init__(self, plan: RiskPlan, draft: Draft) -> None:
        self.plan, self.draft = plan, draft
        self._made: dict[bool, Risks] = {}

    def __call__(self, whole: bool) -> Risks | None:
        whole = whole and bool(self.plan.request.sensitivities or self.plan.has_residuals)
        if not (whole or self.plan.greeks):
            return None
        if whole not in self._made:
            self._made.setdefault(whole, self._risks(whole))
        return self._made[whole]

    def _risks(self, whole: bool) -> Risks:
        plan, count = self.plan, len(self.draft.values)
        groups = len(plan.risks if whole else plan.greeks)
        copies = 2 if whole and plan.has_residuals else 1
        # A technique may add values of its own to try. They have a kind that takes no bump.
        kinds = [*plan.kind_of, *[len(plan.kinds)] * (count - len(plan.columns))]
        terms: dict[int, list[tuple[int, int, float]]] = {}
        for copy, listed in enumerate((plan.stencils, plan.residuals)[:copies]):
            for kind, scenario, group, weight in listed:
                if group < groups:
                    terms.setdefault(scenario, []).append((kind, copies * group + copy, weight))
        passes, pooling = list[Pass](), None
        if plan.sweeps:
            passes, pooling = self._swept(groups, whole, copies)
        for some in self._together(sorted(terms if passes else [0, *terms])):
            own = [
                (kind * len(some) + place, group, weight)
                for place, scenario in enumerate(some)
                for kind, group, weight in terms.get(scenario, ())
            ]
            weights = Sparse.of((len(plan.kinds) + 1) * len(some), *np.array(own).reshape(-1, 3).T)
            passes.append(Pass(self.draft.variant(self.draft.program, some), weights))
        total = plan.request.total
        return Risks(
            passes=passes,
            kinds=np.array(kinds, np.int64),
            column_of=np.zeros(count, np.int64) if total else np.arange(count, dtype=np.int64),
            columns=1 if total else count,
            groups=copies * groups,
            copies=copies,
            folded=copies * len(plan.loading_differences) * bool(pooling and pooling.size),
            pool_size=copies * pooling.size if pooling else 0,
            chain=pooling.chain if pooling and pooling.size else None,
        )

    def _together(self, scenarios: Sequence[int]) -> Iterator[list[int]]:
        """Scenarios share a pass, and so the cost of its noise, if one kernel can run them."""
        draft, program = self.draft, self.draft.program
        most = max(1, PASS_ROWS // (program.dynamics.assets + program.code.rows))
        if program.mixture and program.mixture.reflects:  # Every pass would reflect its own noise.
            most = len(scenarios)
        alike = [
            k
            for k in scenarios
            if k not in self.plan.elapsed and draft.dynamics[k].shares_noise_with(draft.dynamics[0])
        ]
        yield from (alike[first : first + most] for first in range(0, len(alike), most))
        yield from ([k] for k in sorted(set(scenarios) - set(alike)))

    def _swept(self, groups: int, whole: bool, copies: int) -> tuple[list[Pass], Pooling]:
        plan, draft, inputs = self.plan, self.draft, Inputs(self.draft)
        differences = [x for x in plan.differences if any(min(each) < groups for each in x.groups)]
        found = [inputs.slopes(difference) for difference in differences]
        fixed, parameters = ([_within(each[k], groups) for each in found] for k in range(2))
        fixed += [inputs.slopes(each, groups)[0] for each in plan.loading_differences * whole]
        fixed, parameters = (
            [x._replace(groups=copies * x.groups) for x in y] for y in (fixed, parameters)
        )
        crossed = self._crossed(inputs, copies)
        fixed += crossed.pop(0, [])
        links = inputs.links(fixed, parameters)
        live = {draft.program.columns[column][1] for column in links.columns.tolist()}
        first = len(draft.program.dynamics.state)
        moved = {k - first for each in fixed for k in each.inputs.tolist()}
        wanted = {
            label
            for k, label in enumerate(inputs.known)
            if k in moved or (crossed and type(label) is seen.Spot)
        }
        scored = "jump_intensity" in live
        seeds, last = self._seeds(scored, copies > 1), len(draft.values) - 1
        # A residual's column has no value of its own to wait for.
        in_order = [seed._replace(column=min(seed.column, last)) for seed in seeds]
        graph, roles = differentiated(draft.values, in_order, wanted.__contains__)
        program = replace(draft.program, payoffs=graph, taped=True, risks=None)
        pooling = Pooling(draft, plan.pooled * whole, "shift" in live)
        assets, schemes = plan.model.assets, program.dynamics.schemes
        bridged = {0, *(x.asset for x in draft.observations if x.rule is seen.Rule.BRIDGE)}
        high = HIGH_VOLATILITY * max(
            assets[k].volatility() * (1.0 if schemes[k].logarithmic else abs(assets[k].s0))
            for k in bridged
        )
        columns = [x.column for x in seeds]
        sweeps = Sweeps(program, roles, columns, inputs.known, links, pooling.pools, high)
        nothing, every = Sparse.of(0, [], [], []), [sweeps]
        for scenario, slopes in crossed.items():
            bumped, none = draft.variant(program, [scenario]), Pooling(draft, [], False).pools
            every.append(
                replace(sweeps, program=bumped, links=inputs.links(slopes, []), pools=none)
            )
        return [Pass(each.program, nothing, each) for each in every], pooling

    def _crossed(self, inputs: Inputs, copies: int) -> dict[int, list[Slopes]]:
        """Return slopes by scenario. A delta's change is split between the matrix's two halves."""
        plan, found = self.plan, dict[int, list[Slopes]]()
        groups = np.array([k for k, risk in enumerate(plan.greeks) if risk.other], np.int64)
        for residual, scenario, asset, weight in plan.cross_terms:
            if residual >= copies:
                continue
            square = (copies * groups + residual).reshape(-1, len(plan.model.initial_prices))
            both = np.column_stack([square[asset], square[:, asset]])
            found.setdefault(scenario, []).append(inputs.spots(scenario, both, weight / 2))
        return found

    def _seeds(self, scored: bool, measured: bool) -> list[Seed]:
        """Return those of the values, and then those of their density windows' residuals."""
        plan, draft, seeds, residuals = self.plan, self.draft, [], []
        for column, (value, known) in enumerate(zip(draft.values, plan.columns, strict=False)):
            if known.swept:
                jumps = discontinuities.density_terms(value, draft, plan.request.widths)
                payment = self._payment(value) if scored else None
                seeds.append(Seed(jumps[0] + value if jumps else value, payment, column))
                if jumps and measured and column in plan.windowed:
                    residuals.append(Seed(jumps[1], None, len(draft.values) + column))
        if not plan.request.total:
            return seeds + residuals
        payment = sum(seed.payment for seed in seeds) if scored else None
        total = Seed(sum(seed.value for seed in seeds), payment, 0)
        return [total, Seed(sum(x.value for x in residuals), None, 1)] if residuals else [total]

    def _payment(self, value: Any) -> Any:
        """Return what the score of the jumps' count multiplies. Any constant may come off it."""
        graph = Graph([value])
        ratio = moving(graph, lambda x: type(getattr(x, "observation", None)) is seen.Ratio)
        for node, slope in Reversal(graph, ratio, True).adjoints({graph.outputs[0]: 1.0}).items():
            return slope * graph.sources[node]
        return value - discontinuities.rounded(discontinuities.sampled([value], self.draft).mean())


def _within(slopes: Slopes, groups: int) -> Slopes:
    kept = slopes.groups < groups
    return Slopes(slopes.inputs[kept], slopes.groups[kept], slopes.slopes[..., kept])
