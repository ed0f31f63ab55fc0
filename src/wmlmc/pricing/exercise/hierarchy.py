"""Rights to exercise, as a hierarchy. `PathHierarchy` becomes one when it is given them."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.exercise import Rule
from wmlmc._kernels.random.directions import MAX_DIMENSIONS
from wmlmc._kernels.threads import default_threads
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.hierarchy import (
    Fit,
    GuidedTask,
    Hierarchy,
    Needs,
    Output,
    Recipe,
    Task,
    Technique,
)
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.book import checked_trades, named_trades, naming, output_keys
from wmlmc.pricing.exercise.conclusion import concluded
from wmlmc.pricing.exercise.contract import Contract, Runner, contracts_of
from wmlmc.pricing.exercise.search import FEWEST_INNER, Fitted, first_to_pay, least_cost
from wmlmc.pricing.exercise.wishes import Wish
from wmlmc.pricing.greeks import checked_greeks
from wmlmc.pricing.models.model import GREEKS, Model
from wmlmc.pricing.path import Setting
from wmlmc.process.program import TASK_WORK

AIMED_SHARE, MOST_SHARE = 0.55, 0.8
"""Of a target, for the gap's bias: what a search aims at, and what starts another."""
CHANGED = 0.06
"""Roughly the share of the paths that a bump makes stop on another date."""
_ONLY_VALUES = {
    "refinement": 2,
    "antithetic": False,
    "smoothing": False,
    "coupling": "standard",
    "control_variate": False,
    "techniques": False,
    "risk_of": "trades",
    "differentiation": "auto",
    "engine": "compiled",
}
"""What `PathHierarchy`'s other options amount to here."""


class ExerciseHierarchy(Hierarchy):
    """A sample is the middle of a low and a high estimate, and half their gap counts as bias.

    Level `l` has `2 ** l` times the steps of level 0. Each level has its own rule, which the run
    fits as it needs it. The arguments are those of `PathHierarchy`.
    """

    fits = True
    loosely_coupled = True  # two levels share no inner paths
    pilot = sobol_pilot = 512

    def __init__(
        self,
        model: Model,
        payoff: Any,
        *,
        maturity: float | Sequence[float],
        scheme: str | None = None,
        base_steps: int | None = None,
        greeks: Iterable[str] | None = (),
        backend: str | None = None,
        **others: Any,
    ) -> None:
        self.payoff, self.maturity, self.labels = checked_trades(model, payoff, maturity)
        self.keys = output_keys(model, payoff, maturity, len(self.labels))
        _refuse(others)
        self.model, self.backend, self.greeks = model, backend, checked_greeks(greeks, model)
        for name in self.greeks:
            _checks.choice("greeks under early exercise", name, GREEKS)
        self.scheme = _checks.choice(
            f"scheme for {type(model).__name__}", scheme or model.schemes[0], model.schemes
        )
        if base_steps is not None:
            base_steps = _checks.integer("base_steps", base_steps, at_least=1, at_most=1 << 11)
        self.base_steps = base_steps
        self.contracts, listed = self._contracts()
        self._shape = (len(self.contracts),) if listed else ()
        factors = max(each.program.noise.factors for each in self.contracts)
        self.supports_sobol = self.prefers_sobol = factors < MAX_DIMENSIONS
        self._describe_levels()
        self._adopt([[] for _ in self.contracts])

    @property
    def max_level(self) -> int:
        return min(each.max_level for each in self.contracts)

    @property
    def default_max_cost(self) -> float:
        return 1e11

    def default_threads(self) -> int:
        return default_threads()

    def known_doubts(self) -> list[str]:
        return list(filter(None, {each.draft.survey.doubt: None for each in self.contracts}))

    def cost(self, index: Index) -> float:
        """Fine steps, those of the inner paths included."""
        (level,), total = index, 0.0
        for contract, rules in zip(self.contracts, self.rules, strict=True):
            inner = rules[min(level, len(rules) - 1)].rule.inner if rules else FEWEST_INNER
            total += contract.program.steps(level) * (1 + inner)
        return total

    def task_size(self, index: Index, count: int) -> int:
        first = self.contracts[0]
        work = self.cost(index) * len(first.bumps.models) * first.step_work
        return 128 * min(512, max(16, int(TASK_WORK / (128 * work))))

    def sample(self, task: Task, threads: int) -> Moments:
        if isinstance(task, GuidedTask):
            return task.run(self, threads)
        (level,), parts = task.index, []
        for number, contract in enumerate(self.contracts):
            rules = {at: self._rule(number, at) for at in (level, level - 1) if at >= 0}

            def run(runner: Runner, rules: dict[int, Rule] = rules) -> Moments:
                kernel = runner.backend.BoundsKernel(*map(runner.exerciser, rules, rules.values()))
                return runner.run(kernel, task)

            parts.append(contract.with_kernels(run, threads))
        return _side_by_side(parts, [each.quantity for each in self.contracts])

    def fit(self, needs: Needs) -> Fit | None:
        (finest,), cost, afresh = needs.finest, 0.0, not self.rules[0]
        rules, shares = [list(each) for each in self.rules], self._bias_shares(needs)
        for number, own in enumerate(rules):
            wish = self._wish(number, needs)
            too_wide = shares[number] > MOST_SHARE and wish.may_do_better(own, finest)
            levels = range(0 if too_wide else len(own), finest + 1)
            cost += wish.meet(own, levels, needs.key, needs.threads)
            afresh |= too_wide
        if not cost:
            return None
        return Fit({"rules": [list(map(Fitted.as_data, own)) for own in rules]}, cost, afresh)

    def least_fit_cost(self, index: Index) -> float:
        if index[0] < len(self.rules[0]):
            return 0.0
        return sum(least_cost(contract, index[0]) for contract in self.contracts)

    def own_bias(self, nodes: Mapping[Index, Moments], extrapolated: bool) -> list[float]:
        """A Greek's is the value's, over the distance in which the price bends."""
        held, finest = self._held(extrapolated), len(nodes) - 1
        halves = (1 + held) * self._gaps(nodes, finest) / 2
        if held and finest:
            halves += held * self._gaps(nodes, finest - 1) / 2
        biases: list[float] = (self._units * halves).ravel().tolist()
        return biases

    def following(self, recipe: Recipe) -> ExerciseHierarchy:
        better = copy.copy(self)
        better._adopt(
            [
                [Fitted.from_data(data, contract, level) for level, data in enumerate(own)]
                for contract, own in zip(self.contracts, recipe["rules"], strict=True)
            ]
        )
        return better

    def for_probing(self) -> ExerciseHierarchy:
        """With the rule that takes whatever first pays."""
        plain = copy.copy(self)
        plain._adopt([[first_to_pay(each, 0), first_to_pay(each, 1)] for each in self.contracts])
        return plain

    def annotated(self, result: Any) -> Any:
        return concluded(
            result, self.contracts, [own[len(result.levels) - 1].rule for own in self.rules]
        )

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._options().items())
        return f"PathHierarchy({self.model!r}, {self.payoff!r}, {listed})"

    def __copy__(self) -> ExerciseHierarchy:
        same = object.__new__(type(self))
        vars(same).update(vars(self))
        return same

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._options() | {"backend": self.backend}
        arguments = self.model, self.payoff, options, self.rules
        return _rebuild, arguments, {"labels": self.labels, "keys": self.keys}

    def _options(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("maturity", "scheme", "base_steps", "greeks")
        }

    def _contracts(self) -> tuple[list[Contract], bool]:
        """One for each trade or strike, and whether the result lists them."""
        setting = Setting(self.model, self.scheme, False, self.greeks, False)
        options = setting, self.base_steps, self.backend
        if not self.labels:
            return contracts_of(self.payoff, self.maturity, "", *options)
        contracts = []
        for name, trade, maturity in named_trades(self.payoff, self.maturity):
            with naming(name):
                contracts += contracts_of(trade, maturity, name, *options)[0]
        return contracts, True

    def _describe_levels(self) -> None:
        contracts = self.contracts
        orders = [each.weak_order for each in contracts]
        order = None if None in orders else min(filter(None, orders))
        self.exact = order == math.inf
        self.bias_decay = None if order is None or self.exact else (2**order,)
        self.min_level = max(each.min_level for each in contracts)
        self.first_corrections = min(2, self.min_level)
        # Without it, an American would need thousands of dates.
        self.regular = bool(order) and any(not each.dates for each in contracts)
        self.verified = all(each.built_in for each in contracts)
        self.threaded = not any(each.in_python for each in contracts)

    def _adopt(self, rules: list[list[Fitted]]) -> None:
        self.rules, self._spare_rules = rules, dict[tuple[int, int], Rule]()
        sizes = [
            abs(each.quantity) * each.rare_outcome * max((x.remainder for x in own), default=1.0)
            for each, own in zip(self.contracts, rules, strict=True)
        ]
        assets = (len(self.model.initial_prices),) if self.model.several else ()
        outputs, rows = [], []
        for name in ("value", *self.greeks):
            units = [each.bumps.units.get(name, 1.0) for each in self.contracts]
            scales = tuple(size * unit for size, unit in zip(sizes, units, strict=True))
            own_axes = () if name in ("value", "rho") else assets
            outputs.append(Output(name, own_axes + self._shape, scales))
            rows += [units] * math.prod(own_axes)
        self.outputs = *outputs, Output("gap", self._shape, 0.0, binding=False)
        self._units = np.array(rows)
        """By row of the outputs, and contract."""
        weights = [own[-1].rule.weight for own in rules if own]
        self.techniques = (Technique("martingale", weights if self._shape else sum(weights)),)

    def _rule(self, number: int, level: int) -> Rule:
        """Outside a run, as in `diagnose`, a level gets a rule of middling quality."""
        if level < len(self.rules[number]):
            return self.rules[number][level].rule
        if (number, level) not in self._spare_rules:
            contract = self.contracts[number]
            wish = Wish(contract, 1e-4 * contract.rare_outcome, 1.0, 1e8)
            self._spare_rules[number, level] = wish.searched(level, None, 1e8, (0, 1), 1)[0].rule
        return self._spare_rules[number, level]

    def _held(self, extrapolated: bool) -> float:
        """The multiple of the last correction that extrapolation adds."""
        return 1 / (self.bias_decay[0] - 1) if extrapolated and self.bias_decay else 0.0

    def _gaps(self, nodes: Mapping[Index, Moments], level: int) -> _checks.FloatArray:
        """By contract. A few samples mostly understate a gap, so the trial's count as well."""
        node, quantities = nodes[level,], np.abs([each.quantity for each in self.contracts])
        sampled = abs(node.basis_mean[-len(self.contracts) :, 0])
        tried = quantities * [own[level].gap for own in self.rules]
        share = self.pilot / (self.pilot + node.count)
        return np.asarray(sampled + share * np.maximum(0.0, tried - sampled))

    def _bias_shares(self, needs: Needs) -> list[float]:
        """Of each contract's tightest target. A budget has none."""
        if not (needs.nodes and needs.rmses):
            return [0.0] * len(self.contracts)
        shares = np.divide(self.own_bias(needs.nodes, needs.extrapolated), needs.rmses)
        worst: list[float] = shares.reshape(self._units.shape).max(axis=0).tolist()
        return worst

    def _wish(self, number: int, needs: Needs) -> Wish:
        contract, spare = self.contracts[number], max(0.0, needs.spare) / (2 * len(self.contracts))
        if needs.rmses is None:
            return Wish(contract, 0.0, 1.0, spare)
        rmses = np.reshape(needs.rmses, self._units.shape)[:, number]
        rmses = rmses / (abs(contract.quantity) or 1e-100)
        widest = 2 * AIMED_SHARE / (1 + 2 * self._held(needs.extrapolated))
        gap = widest * (rmses / self._units[:, number]).min()
        # A bump changes when some paths stop, which makes a Greek noisier than the value.
        gains = [1.0, *(CHANGED**0.5 * abs(contract.bumps.mix[1:]).sum(axis=1))]
        error = (rmses / gains).min() / len(contract.bumps.models) ** 0.5
        # Corrections must be sharper than the value, to show its bias.
        return Wish(contract, float(gap), float(error / gap) / (1 if self.exact else 3), spare)


def _refuse(others: dict[str, Any]) -> None:
    for name, given in others.items():
        unset = given is None or (isinstance(given, tuple | list) and not given)
        if not unset and not (name in _ONLY_VALUES and given == _ONLY_VALUES[name]):
            raise ValueError(
                f"{name} must be left out under early exercise, whose options are scheme, "
                f"base_steps, greeks and backend; got {given!r:.200}"
            )


def _side_by_side(parts: Sequence[Moments], quantities: Sequence[float]) -> Moments:
    """With the contracts on the last axis of each output."""

    def joined(name: str, power: int) -> Any:
        pairs = zip(parts, quantities, strict=True)
        stacked = np.stack([getattr(part, name) * size**power for part, size in pairs], axis=1)
        return stacked.reshape(-1, *stacked.shape[2:])

    return replace(
        parts[0],
        basis_mean=joined("basis_mean", 1),
        comoment=joined("comoment", 2),
        third=joined("third", 3),
        fourth=joined("fourth", 4),
        replicate_means=None if parts[0].replicate_means is None else joined("replicate_means", 1),
    )


def _rebuild(
    model: Model, payoff: Any, options: dict[str, Any], rules: list[list[Fitted]]
) -> ExerciseHierarchy:
    hierarchy = ExerciseHierarchy(model, payoff, **options)
    hierarchy._adopt(rules)
    return hierarchy
