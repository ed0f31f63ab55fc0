"""Finds a rule whose bounds are close enough, by ever greater efforts.

A trial on fresh paths measures the gap. It has two causes: the noise of the martingale's inner
paths, which more of them cure, and the fit's own error, which takes a larger network.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.exercise import Rule
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise.contract import Contract, Runner
from wmlmc.pricing.exercise.induction import Effort, Induction, cost_of
from wmlmc.pricing.exercise.network import parameter_count

EFFORTS = (
    Effort(bends=4, paths=1 << 10, inner=8, steps=2),
    Effort(bends=8, paths=1 << 11, inner=16, steps=3),
    Effort(bends=12, paths=1 << 12, inner=64, steps=4),
    Effort(bends=16, paths=1 << 14, inner=64, steps=6),
    Effort(bends=24, paths=1 << 15, inner=128, steps=8),
    Effort(bends=40, paths=1 << 16, inner=256, steps=12),
    Effort(bends=64, paths=1 << 17, inner=512, steps=16),
)
FEWEST_INNER, MOST_INNER = 16, 1 << 14
TRIAL_PATHS = 512
"""Times the effort's place. A few paths make most of a gap, and a dear fit must not be judged by
chance."""
WORTHWHILE = 0.75
"""Of the gap, at most, that four times the inner paths must leave."""
BEST_PROGRESS = 6.0
"""The most by which one more effort is hoped to narrow the gap, or cut the variance."""
SHORT_SEARCH = 0.01
"""Of the limit, for a search that has no hope."""
UNSEEN = 3.0
"""Times a fit's usual error, for its error far out."""


@dataclass(frozen=True)
class Fitted:
    """A rule, with what its trial showed."""

    rule: Rule
    effort: int
    """Its place in `EFFORTS`."""
    gap: float
    deviation: float
    """Of one sample."""
    remainder: float
    """The share of a rare outcome that the martingale leaves."""
    gave_up: tuple[float, float] | None = None
    """The gap that was wanted and the limit on the cost, if the search failed."""

    def as_data(self) -> dict[str, Any]:
        return {
            "networks": self.rule.networks.tolist(),
            "bends": self.rule.bends,
            "inner": self.rule.inner,
            "weight": self.rule.weight,
            "effort": self.effort,
            "gap": self.gap,
            "deviation": self.deviation,
            "remainder": self.remainder,
            "gave_up": self.gave_up and list(self.gave_up),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any], contract: Contract, level: int) -> Self:
        """The data may come from a damaged file, and the kernels check no bounds."""
        bends = _checks.integer("bends", data["bends"], at_least=0, at_most=1024)
        inner = _checks.integer("inner", data["inner"], at_least=2, at_most=MOST_INNER)
        schedule, networks = contract.schedule(level), np.array(data["networks"], dtype=float)
        shape = len(contract.bumps.models), schedule.dates - 1
        shape_of_all = (*shape, parameter_count(bends, schedule.features))
        fits = networks.shape == (shape_of_all if shape[1] else shape)
        if bends % 4 or inner % 2 or not fits or not np.isfinite(networks).all():
            raise ValueError(
                f"a rule must have finite numbers of shape {shape_of_all}, bends in fours and an "
                f"even inner, got shape {networks.shape}, bends={bends} and inner={inner}"
            )
        weight = _checks.real("weight", data["weight"], at_least=0, at_most=2)
        gap, deviation, remainder = (
            _checks.real(name, data[name], at_least=0, at_most=1e100)
            for name in ("gap", "deviation", "remainder")
        )
        aim, limit = _checks.reals("gave_up", data["gave_up"] or (0, 0))
        return cls(
            Rule(networks.reshape(shape_of_all), bends, inner, weight),
            _checks.integer("effort", data["effort"], at_least=0, at_most=len(EFFORTS) - 1),
            *(gap, deviation, remainder),
            (aim, limit) if data["gave_up"] else None,
        )


def first_to_pay(contract: Contract, level: int) -> Fitted:
    """The rule that sees no value in holding on."""
    schedule = contract.schedule(level)
    shape = len(contract.bumps.models), schedule.dates - 1, parameter_count(0, schedule.features)
    return Fitted(Rule(np.zeros(shape), 0, 2), 0, 0.0, 0.0, 1.0)


def least_cost(contract: Contract, level: int) -> float:
    trial = TRIAL_PATHS * contract.program.steps(level) * (1 + FEWEST_INNER)
    return 1.5 * cost_of(contract, level, EFFORTS[0]) + trial


class Search:
    """For one level. `aim` gives the widest gap that will do, for a rule.

    The run will sample the level until its standard error is `precision` times that gap.
    """

    def __init__(
        self,
        runner: Runner,
        level: int,
        key: tuple[int, int],
        aim: Callable[[Fitted], float],
        limit: float,
        precision: float,
    ) -> None:
        self.runner, self.level, self.key, self.aim, self.limit = runner, level, key, aim, limit
        self.precision, self.cost, self._trials = precision, 0.0, 0
        self._steps = runner.contract.schedule(level).steps

    def best(self, like: Fitted | None, least_effort: int) -> Fitted:
        """From the effort that `like` took. If it has the same dates, its rule is tried first."""
        contract = self.runner.contract
        effort, inner = (like.effort, like.rule.inner) if like else (0, FEWEST_INNER)
        while inner > FEWEST_INNER and 3 * self._trial_cost(effort, inner) > self.limit:
            inner //= 4
        dates = contract.schedule(self.level).dates
        if like and effort >= least_effort and like.rule.networks.shape[1] == dates - 1:
            tried = self._with_enough_inner(like.rule._replace(weight=1.0, inner=inner), effort)
            tried = replace(tried, remainder=min(tried.remainder, like.remainder))
            if tried.gap <= self.aim(tried) and not self._should_go_on(tried, effort + 1):
                return tried
        effort = min(max(effort, least_effort), len(EFFORTS) - 1)
        while effort and cost_of(contract, self.level, EFFORTS[effort]) > self.limit / 2:
            effort, inner = effort - 1, max(FEWEST_INNER, inner // 4)
        found: list[tuple[Fitted, Induction]] = []
        while True:
            induction = Induction(self.runner, self.level, EFFORTS[effort], self.key, effort)
            induction.fit()
            self.cost += induction.cost
            rule = Rule(induction.networks, EFFORTS[effort].bends, inner)
            tried = self._with_enough_inner(rule, effort)
            if tried.rule.weight == 1:  # a fit's wide paths see outcomes that a trial does not
                tried = replace(tried, remainder=min(tried.remainder, UNSEEN * induction.misfit))
            found = [min([*found, (tried, induction)], key=lambda pair: self._rank(pair[0]))]
            effort, inner = effort + 1, tried.rule.inner
            if not self._should_go_on(found[0][0], effort):
                break
        (fitted, induction), spent = found[0], found[0][1].cost
        induction.adapt(contract.other_laws)
        self.cost += induction.cost - spent
        return fitted

    def _should_go_on(self, tried: Fitted, effort: int) -> bool:
        """Once the gap is narrow enough, a better rule may still pay as a better control."""
        if effort == len(EFFORTS) or not tried.rule.networks.size:
            return False
        more = cost_of(self.runner.contract, self.level, EFFORTS[effort])
        more += self._trial_cost(effort, tried.rule.inner)
        wanted = tried.gap > self.aim(tried) or self._sampling_cost(tried) > more
        return wanted and self._affords(tried, more)

    def _sampling_cost(self, tried: Fitted) -> float:
        return self._steps * (1 + tried.rule.inner) * self._samples_needed(tried)

    def _samples_needed(self, tried: Fitted) -> float:
        return (tried.deviation / (self.precision * self.aim(tried) + 1e-150)) ** 2

    def _rank(self, tried: Fitted) -> tuple[float, float]:
        return max(0.0, tried.gap - self.aim(tried)), tried.deviation**2 * tried.rule.inner

    def _affords(self, tried: Fitted, more: float) -> bool:
        progress = BEST_PROGRESS ** (len(EFFORTS) - tried.effort)
        hopeless = tried.gap > self.aim(tried) * progress
        hopeless |= self._sampling_cost(tried) > 10 * self.limit * progress
        return self.cost + more <= self.limit * (SHORT_SEARCH if hopeless else 1.0)

    def _with_enough_inner(self, rule: Rule, effort: int) -> Fitted:
        tried = self._trial(rule, effort)
        while tried.gap > self.aim(tried) and (inner := 4 * tried.rule.inner) <= MOST_INNER:
            # The run's own pilot will cost as much again.
            if not self._affords(tried, 3 * self._trial_cost(effort, inner)):
                break
            if inner > 16 * EFFORTS[effort].inner and effort + 1 < len(EFFORTS):
                break  # a better fit costs less
            before, tried = tried, self._trial(rule._replace(inner=inner), effort)
            if tried.gap > max(WORTHWHILE * before.gap, self.aim(tried)):
                return before
        return self._for_least_cost(tried) if tried.gap <= self.aim(tried) else tried

    def _for_least_cost(self, tried: Fitted) -> Fitted:
        """In a long run, more inner paths may cut the variance by more than they cost."""
        while self._samples_needed(tried) > 4 * TRIAL_PATHS and 4 * tried.rule.inner <= MOST_INNER:
            rule = tried.rule._replace(inner=4 * tried.rule.inner, weight=1.0)
            if not self._affords(tried, 3 * self._trial_cost(tried.effort, rule.inner)):
                break
            more = self._trial(rule, tried.effort)
            if more.deviation > 0.55 * tried.deviation or more.gap > self.aim(more):
                break
            tried = more
        return tried

    def _trial_cost(self, effort: int, inner: int) -> float:
        return TRIAL_PATHS * max(1, effort) * self._steps * (1.0 + inner)

    def _trial(self, rule: Rule, effort: int) -> Fitted:
        runner, self._trials = self.runner, self._trials + 1
        kernel = runner.backend.BoundsKernel(runner.exerciser(self.level, rule), trial=True)
        task = Task(
            self.key, (self.level, effort, 2), self._trials << 20, TRIAL_PATHS * max(1, effort)
        )
        moments = runner.run(kernel, task)
        self.cost += self._trial_cost(effort, rule.inner)
        controlled, _, plain, control = moments.basis_cov[:, 0, 0].tolist()
        # With a weight of 1 the martingale also cancels the outcomes that no trial has seen.
        weight, variance = 1.0, controlled
        if plain > 0 < control:
            fitted = min(2.0, max(0.0, (plain + control - controlled) / (2 * control)))
            least = plain + fitted * (fitted * control - (plain + control - controlled))
            if least < 0.9 * controlled:
                weight, variance = fitted, max(0.0, least)
        remainder = min(1.0, max(math.sqrt(variance / plain), abs(1 - weight))) if plain else 1.0
        gap = max(0.0, moments.basis_mean.item(1, 0))
        return Fitted(rule._replace(weight=weight), effort, gap, math.sqrt(variance), remainder)
