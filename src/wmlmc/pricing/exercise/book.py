"""The rights among a run's trades: their rules, their kernel, and the error that the rules leave.

On each path a right is worth the middle of a low and a high estimate. Half the gap between the two
counts as bias in every output that holds the right, whatever the sign of its weight.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel import display
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.interfaces import Output
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.recipe import FittedRules, Needs, Technique
from wmlmc.multilevel.result import Result
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.exercise.contract import Contract
from wmlmc.pricing.exercise.engine import SplitEngine
from wmlmc.pricing.exercise.legs import RightLeg
from wmlmc.pricing.exercise.search import FEWEST_INNER, Fitted, Search, Target, least_cost
from wmlmc.pricing.greeks import Widths
from wmlmc.process.exercise import NESTED_LANES, Rule
from wmlmc.process.observations import Supplied
from wmlmc.process.program import TASK_WORK, Program

AIMED_SHARE, MOST_SHARE = 0.55, 0.8
"""A search aims for a bias of the first share of a target, and the second starts another search."""
NOISE_GAINS = 7.0, 270.0
"""A bump changes when about 6% of the paths stop, which makes first and second derivatives noisy.
These are the sums of their wide stencils' weights, times the root of that share."""
SPOT_ORDERS = {"delta": 1, "gamma": 2, "cross_gamma": 2}
MOST_STEPS = 1 << 13
USUAL_GAP, STATISTIC_GAP, USUAL_LIMIT = 1e-4, 1e-5, 1e8
"""Where no target sets the gap, it is one of these shares of a rare payment, found at this cost."""


class Rights:
    """Each level of each contract has its own rule, which the run fits as it needs it.

    `outputs` gives the draft's outputs for any sizes of its values.
    """

    pilot = 512
    bounded = True
    """Under a statistic it is not, and a right is worth just what its rule is paid."""

    def __init__(
        self, draft: Draft, widths: Widths, outputs: Callable[[list[Any]], Sequence[Output]]
    ) -> None:
        self.draft, self.alone = draft, all(isinstance(leg, RightLeg) for leg in draft.legs)
        terms = list(_terms(draft))
        self._holdings = np.array([held for *_, held in terms])
        """By contract, 1 for each of the draft's values that holds it."""
        self._own = draft
        """The draft of the rights' terms alone."""
        if not self.alone:
            values: list[Any] = [0.0] * len(draft.values)
            for leg, _, supplied, held in terms:
                for column in np.flatnonzero(held):
                    values[column] = values[column] + leg.weight * supplied
            self._own = draft.paying(values, antithetic=False, swap=False)
        bare = replace(self._own.program, payoffs=Graph([0.0]), risks=None)
        programs = cache(lambda scenario: draft.variant(bare, [scenario]))
        self.contracts = [
            Contract(leg, payment, draft, _scenarios(draft.bumps.plan, held), programs)
            for leg, payment, _, held in terms
        ]
        self._quantities = np.array([each.leg.weight for each in self.contracts])
        sized = [outputs(row) for row in self._holdings.tolist()]
        self._units = np.array([_flat_scales(each) for each in sized]).T
        """By output and contract, the bias that a unit of bias in the contract's value causes."""
        groups = [x.name for x in sized[0] if x.binding for _ in range(math.prod(x.shape))]
        self._binding, self._spot_orders = len(groups), [SPOT_ORDERS.get(x, 0) for x in groups]
        self.american = max([each.steps(0) for each in self.contracts if not each.leg.dates] or [0])
        """The most dates that an American has on level 0, or 0 if there is none."""
        _checks.integer("an American's dates (all the book's)", self.american, at_most=MOST_STEPS)
        self.calls = [call for each in self.contracts for call in each.calls]
        self.rules: list[list[Fitted]] = [[] for _ in self.contracts]
        self._layout, self._stale = [draft.program.steps(0), *widths], False
        self._spare_rules: dict[tuple[int, int], Rule] = {}

    def others(self) -> Draft:
        """Return the draft of the other trades and terms alone, or the whole if there are none."""

        def read(label: Any) -> float | None:
            return 0.0 if type(getattr(label, "observation", None)) is Supplied else None

        return self.draft if self.alone else self.draft.paying(self.draft.graph.rewritten(read))

    def engine(self, draft: Draft, several: bool) -> CompiledEngine | SplitEngine:
        """`draft` is of the `others`, except under a statistic, which needs all on one path."""
        program = (self._own if self.bounded else draft).program
        own = CompiledEngine(program, several, draft.backend, (), True, self)
        if self.alone or not self.bounded:
            return own
        others = CompiledEngine(draft.program, several, draft.backend, (), True)
        return SplitEngine(own, others, self.copies)

    @property
    def copies(self) -> int:
        """The paths of the other trades in a sample. They take about as long as the rights' one."""
        ratio = self._own_cost(0) // self.draft.program.steps(0) if self.bounded else 1
        return 1 << max(0, ratio.bit_length() - 1)

    def scales(self, others: Sequence[float | None]) -> list[float | None]:
        """Add what the martingales leave of the rights' rare outcomes to each value's."""
        remainders = [max((x.remainder for x in own), default=1.0) for own in self.rules]
        sizes = abs(self._quantities) * [x.leg.size for x in self.contracts] * remainders
        added, copies = (sizes @ self._holdings).tolist(), self.copies
        return [None if x is None else x / copies + y for x, y in zip(others, added, strict=True)]

    @property
    def technique(self) -> Technique:
        weights = [own[-1].rule.weight for own in self.rules if own]
        return Technique("martingale", sum(weights) if self._holdings.size == 1 else weights)

    @property
    def max_level(self) -> int:
        room = MOST_STEPS / max(each.steps(0) for each in self.contracts)
        return max(0, int(math.log(room, self.draft.refinement) + 1e-9))

    def cost(self, level: int) -> float:
        """Return the fine steps of one sample, with those of its inner paths."""
        others = 0 if self.alone else self.copies * self.draft.program.steps(level)
        return float(self._own_cost(level) + others)

    def _own_cost(self, level: int) -> int:
        total = 0
        for contract, own in zip(self.contracts, self.rules, strict=True):
            inner = own[min(level, len(own) - 1)].rule.inner if own else FEWEST_INNER
            total += contract.steps(level) * (1 + inner * self.bounded)
        return total

    def task_size(self, level: int) -> int:
        first = self.contracts[0]
        work = self.cost(level) * len(first.scenarios) * first.step_work
        return NESTED_LANES * min(512, max(16, int(TASK_WORK / (NESTED_LANES * work))))

    def kernel(self, kernel: Any, program: Program, level: int, addresses: Any) -> Any:
        """Return a kernel that supplies the rights' values to `kernel`, which runs `program`."""
        exercisers = []
        for number, contract in enumerate(self.contracts):
            for coarse in (False, True)[: 1 + bool(level)]:
                rule = self._rule(number, level - coarse)
                rule = rule if self.bounded else rule._replace(inner=0)
                for place, scenario in enumerate(contract.scenarios):
                    made = contract.exerciser(level - coarse, rule, addresses, place, coarse)
                    exercisers.append((scenario, number, made))
        noise, first = program.noise, self.contracts[0]
        jumping = np.arange((first.program.noise.rows - noise.factors) // 2)
        jump_rows = noise.jump_size_row + jumping, noise.jump_count_row + jumping
        sources, count = np.concatenate([np.arange(noise.factors), *jump_rows]), len(first.models)
        quantities = self._quantities if self.bounded else np.empty(0)
        return first.backend.ExerciseKernel(kernel, exercisers, count, sources, quantities)

    def following(self, data: list[list[dict[str, Any]]]) -> Self:
        """Return a copy with the rules of a recipe.

        Rules that were fitted on another grid, or for other bumps, are stale. They still describe
        the samples in hand, but a run that needs more starts again.
        """
        dates, plain = self.contracts[0].leg.dates, len(self.draft.bumps.models) == 1
        # Release 0.2 stored no layout. It had its own bumps and time 0.
        if "layout" in data[0][0]:
            stale = data[0][0]["layout"] != self._layout
        else:
            stale = not plain or 0.0 in (dates or ()) or self.had_other_paths()
        changed = copy.copy(self)
        changed._stale, changed.rules = stale, []
        for contract, own in zip(self.contracts, data, strict=True):
            changed.rules.append([])
            for level, each in enumerate(own):
                shape = len(contract.scenarios), contract.schedule(level).dates - 1
                changed.rules[-1].append(
                    Fitted.from_data(each, contract.features, None if stale else shape)
                )
        return changed

    def had_other_paths(self) -> bool:
        """Release 0.2 gave each right its own grid, and saved no surface beside a user's code."""
        from wmlmc.pricing.saved_surfaces import is_fitted

        lives = {(each.leg.dates, each.horizon) for each in self.contracts}
        built_in = all(each.leg.built_in for each in self.contracts)
        return len(lives) > 1 or (not built_in and is_fitted(self.draft.model))

    def for_probing(self) -> Self:
        """Return a copy whose rules take whatever first pays, and so depend on no fit."""
        plain = copy.copy(self)
        plain._stale, plain.rules = False, []
        for each in self.contracts:
            shapes = [(len(each.scenarios), each.schedule(level).dates - 1) for level in (0, 1)]
            networks = (np.zeros((*shape, 1 + each.features)) for shape in shapes)
            plain.rules.append([Fitted(Rule(own, 0, 2)) for own in networks])
        return plain

    def fit(self, needs: Needs) -> FittedRules | None:
        if self._stale and needs.nodes:
            return None
        rules = [[] if self._stale else list(own) for own in self.rules]
        (finest,), cost, afresh = needs.finest, 0.0, not rules[0]
        shares = np.zeros(self._binding)
        if needs.nodes and needs.rmses:
            shares = np.divide(self.bias(needs.nodes, needs.extrapolated), needs.rmses)
        for number, own in enumerate(rules):
            too_wide = shares[self._units[: self._binding, number] > 0].max() > MOST_SHARE
            if too_wide or len(own) <= finest:
                target = self._target(number, needs)
                too_wide = bool(too_wide) and target.may_improve(own, finest)
                levels = range(0 if too_wide else len(own), finest + 1)
                cost += target.meet(own, levels, needs.key, needs.threads)
                afresh |= too_wide
        if not cost:
            return None
        data = [[each.as_data() | {"layout": self._layout} for each in own] for own in rules]
        return FittedRules({"rules": data}, cost, afresh)

    def least_fit_cost(self, level: int) -> float:
        if level < len(self.rules[0]):
            return 0.0
        return sum(least_cost(contract, level) for contract in self.contracts)

    def bias(self, nodes: Mapping[Index, Moments], extrapolated: bool) -> list[float]:
        """Return the rules' bias in each binding output. A Greek's is the value's, rescaled."""
        if not self.bounded:
            return []
        finest, extrapolation = len(nodes) - 1, self._extrapolation(extrapolated)
        halves = (1 + extrapolation) * self._gaps(nodes, finest) / 2
        if extrapolation and finest:
            halves += extrapolation * self._gaps(nodes, finest - 1) / 2
        biases: list[float] = (self._units[: self._binding] @ halves).tolist()
        return biases

    def concluded(self, result: Result) -> Result:
        """Add the bounds and the exercise boundary, and the rules' bias in any sensitivities."""
        changes: dict[str, Any] = {}
        if len(self.contracts) == 1 == len(self.contracts[0].leg.watched):
            level = len(result.levels) - 1
            changes["boundary"] = self.contracts[0].boundary(level, self.rules[0][level].rule)
        if not self.bounded:
            note = "the statistic is of what the fitted rule pays, and leaves out its error"
            return replace(result, notes=(*result.notes, note), **changes)
        risks = dict(result.sensitivities)
        added = self._units[self._binding :] @ abs(risks.pop("gap").value) / 2
        if added.size:
            name, flat = next(iter(risks.items()))
            risks[name] = replace(flat, bias=flat.bias + added)
        value, bias = np.ravel(result.value), np.nan_to_num(np.ravel(result.bias))
        bounds = np.array([value, value - bias, value + bias])
        for number, column in np.argwhere(self._holdings).tolist():
            contract = self.contracts[number]
            if len(self.draft.legs_by_value[column]) == 1 and not min(contract.leg.dates or [0]):
                better = np.maximum if contract.leg.weight > 0 else np.minimum
                now = contract.leg.weight * contract.immediate()
                bounds[:, column] = better(bounds[:, column], now)
        value, low, high = (display.plain(x.reshape(np.shape(result.value))) for x in bounds)
        if not np.ndim(value):
            shown = (display.to_error(each, result.rmse) for each in (low, high))
            changes["notes"] = (*result.notes, "low estimate {}, high estimate {}".format(*shown))
        return replace(result, value=value, bounds=(low, high), sensitivities=risks, **changes)

    def _rule(self, number: int, level: int) -> Rule:
        """Outside a run, as in `diagnose`, a level gets a rule of middling quality."""
        if level < len(self.rules[number]) and not self._stale:
            return self.rules[number][level].rule
        if (number, level) not in self._spare_rules:
            contract = self.contracts[number]
            target = Target(contract, USUAL_GAP * contract.leg.size, 1.0, USUAL_LIMIT)
            found = Search(target, level, (0, 1), USUAL_LIMIT).run(threads=1)
            self._spare_rules[number, level] = found.rule
        return self._spare_rules[number, level]

    def _gaps(self, nodes: Mapping[Index, Moments], level: int) -> FloatArray:
        """Return each contract's gap. Few samples tend to understate it, so its trial counts."""
        node = nodes[level,]
        sampled = abs(node.basis_mean[len(self._units) :, 0][: len(self.contracts)])
        tried = abs(self._quantities) * [own[level].gap for own in self.rules]
        share = self.pilot / (self.pilot + node.count)
        return np.asarray(sampled + share * np.maximum(0.0, tried - sampled))

    def _extrapolation(self, extrapolated: bool) -> float:
        """Return the multiple of the last correction that the estimate adds."""
        order = self.draft.weak_order
        return 1 / (self.draft.refinement**order - 1) if extrapolated and order else 0.0

    def _target(self, number: int, needs: Needs) -> Target:
        contract, spare = self.contracts[number], max(0.0, needs.spare) / (2 * len(self.contracts))
        if not self.bounded:
            gap = STATISTIC_GAP * contract.leg.size
            return Target(contract, gap, math.inf, min(spare, USUAL_LIMIT))
        if needs.rmses is None:
            return Target(contract, 0.0, 1.0, spare)
        units = self._units[: self._binding]
        held, sharing = units[:, number] > 0, np.maximum(1, np.count_nonzero(units, axis=1))
        rmses = np.divide(needs.rmses, abs(contract.leg.weight) or 1e-100)
        widest = 2 * AIMED_SHARE / (1 + 2 * self._extrapolation(needs.extrapolated))
        gap = widest * ((rmses / sharing)[held] / units[held, number]).min()
        orders = np.array(self._spot_orders)
        gains = np.take(NOISE_GAINS, orders // 2)
        gains[: len(self.draft.values)] = 1.0
        gains = gains * units[:, number] / contract.leg.spot_widening**orders
        error = ((rmses / sharing**0.5)[held] / gains[held]).min() / len(contract.scenarios) ** 0.5
        # Corrections must be sharper than the value, to show its bias.
        error /= 1 if self.draft.weak_order == math.inf else 3
        return Target(contract, float(gap), float(error / gap), spare)


def _terms(draft: Draft) -> Iterator[tuple[RightLeg, Any, Any, FloatArray]]:
    """For each strike of each right, yield its leg, payment and value, and which values hold it."""
    columns = np.arange(len(draft.values))
    for position, trade in enumerate(draft.trades):
        for leg in (leg for leg in trade if isinstance(leg, RightLeg)):
            if isinstance(leg.value, list):
                for entry, payment in enumerate(leg.payments):
                    yield leg, payment, leg.value[entry], 1.0 * (columns == entry)
            else:  # In a lone trade it joins every strike of the other terms.
                held = (columns == position) | (len(draft.trades) == 1)
                yield leg, leg.payments[0], leg.value, 1.0 * held


def _scenarios(plan: Any, held: FloatArray) -> list[int]:
    """Return the problem's own scenario, and the bumps that the risks of the `held` values take."""
    if not plan:
        return [0]
    kinds = {plan.kind_of[column] for column in np.flatnonzero(held)}
    return sorted({0, *(scenario for kind, scenario, *_ in plan.stencils if kind in kinds)})


def _flat_scales(outputs: Sequence[Output]) -> FloatArray:
    return np.concatenate([np.resize(np.array(x.scale), math.prod(x.shape)) for x in outputs])
