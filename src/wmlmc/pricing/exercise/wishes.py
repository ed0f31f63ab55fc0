"""What a run wants of one contract's rules, and the searches that this takes, level by level."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from wmlmc.pricing.exercise.contract import Contract, Runner
from wmlmc.pricing.exercise.search import Fitted, Search, least_cost

SEARCH_WORK = 4e10
"""Of one level's search, in units of about 2 ns, unless the user sets a limit."""


class Wish(NamedTuple):
    contract: Contract
    gap: float
    """The widest that will do. 0 under a budget, which wants one as small as its error."""
    precision: float
    """See `Search`."""
    spare: float
    """For all the searches together. Infinite if the user set no limit."""

    def may_do_better(self, rules: list[Fitted], finest: int) -> bool:
        """Not if a search failed with as near an aim and as high a limit."""
        levels = range(finest + 1)
        if 2 * sum(least_cost(self.contract, level) for level in levels) > self.spare:
            return False
        return all(
            self.gap > 1.5 * gave_up[0] or self._limit(level, levels) > 2 * gave_up[1]
            for level in levels[-2:]
            if (gave_up := rules[level].gave_up)
        )

    def meet(self, rules: list[Fitted], levels: range, key: tuple[int, int], threads: int) -> float:
        """Replace or add the rules of these levels. Returns the cost."""
        cost = 0.0
        for level in levels:
            limit, like = (
                self._limit(level, levels),
                rules[min(level, len(rules) - 1)] if rules else None,
            )
            # The run found these too rough, whatever their trials showed.
            failed = rules[level].effort if level < len(rules) and level in levels[-2:] else -1
            found, spent = self.searched(level, like, limit, key, threads, failed + 1)
            if found.gap > self.gap > 0 or found.effort <= failed:
                found = replace(found, gave_up=(self.gap, limit))
            rules[level : level + 1] = [found]
            cost += spent
        return cost

    def searched(
        self,
        level: int,
        like: Fitted | None,
        limit: float,
        key: tuple[int, int],
        threads: int,
        least_effort: int = 0,
    ) -> tuple[Fitted, float]:
        steps = self.contract.program.steps(level)

        def widest(tried: Fitted) -> float:
            samples = (1 + limit) / (steps * (1 + tried.rule.inner))
            return self.gap or tried.deviation / math.sqrt(samples)

        def run(runner: Runner) -> tuple[Fitted, float]:
            search = Search(runner, level, key, widest, limit, self.precision)
            return search.best(like, least_effort), search.cost

        return self.contract.with_kernels(run, threads)

    def _limit(self, level: int, levels: range) -> float:
        if self.spare == math.inf:
            return SEARCH_WORK / self.contract.step_work
        return self.spare * (1 << level) / sum(1 << each for each in levels)
