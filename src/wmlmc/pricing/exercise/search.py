"""Finds a rule whose bounds are close enough, by ever greater efforts.

A trial on fresh paths measures the gap. It has two causes: the noise of the martingale's inner
paths, which more of them cure, and the fit's own error, which takes a larger network.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from wmlmc import _checks
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.compiled import with_callbacks
from wmlmc.pricing.exercise.contract import Contract, Runner
from wmlmc.pricing.exercise.induction import Effort, Induction, cost_of
from wmlmc.pricing.regression.network import parameter_count
from wmlmc.process.exercise import Rule

EFFORTS = (
    Effort(neurons=4, paths=1 << 10, inner=8, iterations=2),
    Effort(neurons=8, paths=1 << 11, inner=16, iterations=3),
    Effort(neurons=12, paths=1 << 12, inner=64, iterations=4),
    Effort(neurons=16, paths=1 << 14, inner=64, iterations=6),
    Effort(neurons=24, paths=1 << 15, inner=128, iterations=8),
    Effort(neurons=40, paths=1 << 16, inner=256, iterations=12),
    Effort(neurons=64, paths=1 << 17, inner=512, iterations=16),
)
FEWEST_INNER, MOST_INNER = 16, 1 << 14
TRIAL_PATHS = 512
"""A trial takes this many paths times the effort's place, as a few paths make most of a gap."""
WORTHWHILE = 0.75
"""Four times the inner paths are kept only if they leave at most this share of the gap."""
BEST_PROGRESS = 6.0
"""One more effort narrows the gap, or cuts the variance, by at most about this factor."""
SHORT_SEARCH = 0.01
"""A search that cannot reach its target spends only this share of its limit."""
UNSEEN = 3.0
"""A fit's error far out is taken to be this many times its usual error."""
SEARCH_WORK = 4e10
"""The limit on one level's search, in units of about 2 ns, unless the user sets one."""


@dataclass(frozen=True)
class Fitted:
    """A rule, with what its trial showed."""

    rule: Rule
    effort: int = 0
    """Its place in `EFFORTS`."""
    gap: float = 0.0
    deviation: float = 0.0
    """The standard deviation of one sample."""
    remainder: float = 1.0
    """The share of a rare outcome that the martingale leaves."""
    gave_up: tuple[float, float] | None = None
    """The gap that was wanted and the limit on the cost, if the search failed."""

    def as_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint, whose format calls the neurons "bends"."""
        networks, neurons, inner, weight, at_once = self.rule
        rule = {"networks": networks.tolist(), "bends": neurons, "inner": inner, "weight": weight}
        trial = {name: getattr(self, name) for name in ("effort", "gap", "deviation", "remainder")}
        return rule | trial | {"at_once": at_once, "gave_up": self.gave_up and list(self.gave_up)}

    @classmethod
    def from_data(cls, data: dict[str, Any], features: int, shape: tuple[int, int] | None) -> Self:
        """Check data that may come from a damaged file. `shape` is of the scenarios and dates."""
        neurons = _checks.integer("bends", data["bends"], at_least=0, at_most=1024)
        inner = _checks.integer("inner", data["inner"], at_least=2, at_most=MOST_INNER)
        networks = np.array(data["networks"], dtype=float)
        wanted = (*(shape or networks.shape[:2]), parameter_count(neurons, features))
        fits = networks.shape == (wanted if wanted[1] else wanted[:2])
        if neurons % 4 or inner % 2 or not fits or not np.isfinite(networks).all():
            raise ValueError(
                f"a rule must have finite numbers of shape {wanted}, bends in fours and an even "
                f"inner, got shape {networks.shape}, bends={neurons} and inner={inner}"
            )
        weight = _checks.real("weight", data["weight"], at_least=0, at_most=2)
        at_once = _checks.flag("at_once", data.get("at_once", False))
        gap, deviation, remainder = (
            _checks.real(name, data[name], at_least=0, at_most=1e100)
            for name in ("gap", "deviation", "remainder")
        )
        aim, limit = _checks.reals("gave_up", data["gave_up"] or (0, 0))
        return cls(
            Rule(networks.reshape(wanted), neurons, inner, weight, at_once),
            _checks.integer("effort", data["effort"], at_least=0, at_most=len(EFFORTS) - 1),
            *(gap, deviation, remainder),
            (aim, limit) if data["gave_up"] else None,
        )


def least_cost(contract: Contract, level: int) -> float:
    trial = TRIAL_PATHS * contract.steps(level) * (1 + FEWEST_INNER)
    return 1.5 * cost_of(contract, level, EFFORTS[0]) + trial


class Target(NamedTuple):
    """What a run requires of one contract's rules."""

    contract: Contract
    gap: float
    """The widest gap that will do, or 0 under a budget, which wants one as small as its error."""
    precision: float
    """The run will sample until its standard error is this many times that gap."""
    spare: float
    """The cost that all the levels' searches may take. It is infinite if the user set no limit."""

    def may_improve(self, rules: list[Fitted], finest: int) -> bool:
        """Return False if a search has already failed with as near a target and as high a limit."""
        levels = range(finest + 1)
        if 2 * sum(least_cost(self.contract, level) for level in levels) > self.spare:
            return False
        return all(
            self.gap > 1.5 * gave_up[0] or self._limit(level, levels) > 2 * gave_up[1]
            for level in levels[-2:]
            if (gave_up := rules[level].gave_up)
        )

    def meet(self, rules: list[Fitted], levels: range, key: tuple[int, int], threads: int) -> float:
        """Replace or add the rules of these levels, and return the cost."""
        cost = 0.0
        for level in levels:
            limit = self._limit(level, levels)
            like = rules[min(level, len(rules) - 1)] if rules else None
            # The run found these too rough, whatever their trials showed.
            failed = rules[level].effort if level < len(rules) and level in levels[-2:] else -1
            search = Search(self, level, key, limit)
            found = search.run(threads, like, failed + 1)
            if found.gap > self.gap > 0 or found.effort <= failed:
                found = replace(found, gave_up=(self.gap, limit))
            rules[level : level + 1] = [found]
            cost += search.cost
        return cost

    def _limit(self, level: int, levels: range) -> float:
        if self.spare == math.inf:
            return SEARCH_WORK / self.contract.step_work
        return self.spare * self.contract.steps(level) / sum(map(self.contract.steps, levels))


class Search:
    """Looks for one level's rule, at a cost of at most `limit`."""

    def __init__(self, target: Target, level: int, key: tuple[int, int], limit: float) -> None:
        self.target, self.level, self.key, self.limit = target, level, key, limit
        self.contract, self.cost, self._trials = target.contract, 0.0, 0
        self._steps = self.contract.steps(level)

    def run(self, threads: int, like: Fitted | None = None, least_effort: int = 0) -> Fitted:
        """Start from the effort that `like` took. If it has the same dates, try its rule first."""

        def job(addresses: Any, threads: int) -> Fitted:
            self._runner = Runner(self.contract, addresses, threads)
            return self._best(like, least_effort)

        return with_callbacks(self.contract.calls, job, threads)

    def _best(self, like: Fitted | None, least_effort: int) -> Fitted:
        effort, inner = (like.effort, like.rule.inner) if like else (0, FEWEST_INNER)
        while inner > FEWEST_INNER and 3 * self._trial_cost(effort, inner) > self.limit:
            inner //= 4
        dates = self.contract.schedule(self.level).dates
        if like and effort >= least_effort and like.rule.networks.shape[1] == dates - 1:
            tried = self._with_enough_inner(like.rule._replace(inner=inner), effort)
            tried = replace(tried, remainder=min(tried.remainder, like.remainder))
            if tried.gap <= self._aim(tried) and not self._should_go_on(tried, effort + 1):
                return tried
        effort = min(max(effort, least_effort), len(EFFORTS) - 1)
        while effort and cost_of(self.contract, self.level, EFFORTS[effort]) > self.limit / 2:
            effort, inner = effort - 1, max(FEWEST_INNER, inner // 4)
        found: list[tuple[Fitted, Induction]] = []
        while not found or self._should_go_on(found[0][0], effort):
            induction = Induction(self._runner, self.level, EFFORTS[effort], self.key, effort)
            self.cost += induction.cost
            tried = self._with_enough_inner(induction.rule._replace(inner=inner), effort)
            if tried.rule.weight == 1:  # A fit's wide paths see outcomes that a trial does not.
                tried = replace(tried, remainder=min(tried.remainder, UNSEEN * induction.misfit))
            found = [min([*found, (tried, induction)], key=lambda pair: self._rank(pair[0]))]
            effort, inner = effort + 1, tried.rule.inner
        (fitted, induction), spent = found[0], found[0][1].cost
        induction.adapt()
        self.cost += induction.cost - spent
        return fitted

    def _aim(self, tried: Fitted) -> float:
        """Return the widest gap that will do for this rule."""
        samples = (1 + self.limit) / (self._steps * (1 + tried.rule.inner))
        return self.target.gap or tried.deviation / math.sqrt(samples)

    def _should_go_on(self, tried: Fitted, effort: int) -> bool:
        """Once the gap is narrow enough, a better rule may still pay as a better control."""
        if effort == len(EFFORTS) or not tried.rule.networks.size:
            return False
        more = cost_of(self.contract, self.level, EFFORTS[effort])
        more += self._trial_cost(effort, tried.rule.inner)
        wanted = tried.gap > self._aim(tried) or self._sampling_cost(tried) > more
        return wanted and self._affords(tried, more)

    def _sampling_cost(self, tried: Fitted) -> float:
        return self._steps * (1 + tried.rule.inner) * self._samples_needed(tried)

    def _samples_needed(self, tried: Fitted) -> float:
        return (tried.deviation / (self.target.precision * self._aim(tried) + 1e-150)) ** 2

    def _rank(self, tried: Fitted) -> tuple[float, float]:
        return max(0.0, tried.gap - self._aim(tried)), tried.deviation**2 * tried.rule.inner

    def _affords(self, tried: Fitted, more: float) -> bool:
        progress = BEST_PROGRESS ** (len(EFFORTS) - tried.effort)
        out_of_reach = tried.gap > self._aim(tried) * progress
        out_of_reach |= self._sampling_cost(tried) > 10 * self.limit * progress
        return self.cost + more <= self.limit * (SHORT_SEARCH if out_of_reach else 1.0)

    def _with_enough_inner(self, rule: Rule, effort: int) -> Fitted:
        tried = self._trial(rule, effort)
        while tried.gap > self._aim(tried) and (inner := 4 * tried.rule.inner) <= MOST_INNER:
            # The run's own pilot will cost as much again.
            if not self._affords(tried, 3 * self._trial_cost(effort, inner)):
                break
            if inner > 16 * EFFORTS[effort].inner and effort + 1 < len(EFFORTS):
                break  # A better fit costs less.
            before, tried = tried, self._trial(rule._replace(inner=inner), effort)
            if tried.gap > max(WORTHWHILE * before.gap, self._aim(tried)):
                return before
        return self._for_least_cost(tried) if tried.gap <= self._aim(tried) else tried

    def _for_least_cost(self, tried: Fitted) -> Fitted:
        """In a long run, more inner paths may cut the variance by more than they cost."""
        while self._samples_needed(tried) > 4 * TRIAL_PATHS and 4 * tried.rule.inner <= MOST_INNER:
            rule = tried.rule._replace(inner=4 * tried.rule.inner)
            if not self._affords(tried, 3 * self._trial_cost(tried.effort, rule.inner)):
                break
            more = self._trial(rule, tried.effort)
            if more.deviation > 0.55 * tried.deviation or more.gap > self._aim(more):
                break
            tried = more
        return tried

    def _trial_cost(self, effort: int, inner: int) -> float:
        return TRIAL_PATHS * max(1, effort) * self._steps * (1.0 + inner)

    def _trial(self, rule: Rule, effort: int) -> Fitted:
        """Measure the rule, and choose its control's weight and whether it exercises at time 0."""
        rule = rule._replace(weight=1.0, at_once=False)
        (middle, _, _, gap), (controlled, plain, control, _) = self._sampled(rule, effort)
        # With a weight of 1 the martingale also cancels the outcomes that no trial has seen.
        weight, variance = 1.0, controlled
        if plain > 0 < control:
            fitted = min(2.0, max(0.0, (plain + control - controlled) / (2 * control)))
            least = plain + fitted * (fitted * control - (plain + control - controlled))
            if least < 0.9 * controlled:
                weight, variance = fitted, max(0.0, least)
        remainder = min(1.0, max(math.sqrt(variance / plain), abs(1 - weight))) if plain else 1.0
        if self.contract.schedule(self.level).immediate > max(0.0, middle - gap / 2):
            rule = rule._replace(at_once=True)
            (*_, gap), (variance, *_) = self._sampled(rule, effort)
        rule = rule._replace(weight=weight)
        return Fitted(rule, effort, max(0.0, gap), math.sqrt(variance), remainder)

    def _sampled(self, rule: Rule, effort: int) -> tuple[list[float], list[float]]:
        """Return the means and the variances of the outputs of a `TrialKernel`."""
        self._trials += 1
        self.cost += self._trial_cost(effort, rule.inner)
        exerciser = self.contract.exerciser(self.level, rule, self._runner.addresses)
        count = TRIAL_PATHS * max(1, effort)
        task = Task(self.key, (self.level, effort, 2), self._trials << 20, count)
        moments = self._runner.run(self.contract.backend.TrialKernel(exerciser), task)
        return moments.basis_mean[:, 0].tolist(), moments.basis_cov[:, 0, 0].tolist()
