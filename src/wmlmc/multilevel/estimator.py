"""The estimator loop: sample, assess, plan, and sample again."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, Self

from wmlmc import _checks
from wmlmc._warnings import warn
from wmlmc.multilevel.box import Index, describe, in_order
from wmlmc.multilevel.error import consistency, own_bias
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.error.outputs import Assessor
from wmlmc.multilevel.exceptions import BudgetError, ConvergenceWarning, CouplingWarning
from wmlmc.multilevel.hierarchy import Hierarchy, Needs, Recipe, Request, Task
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.options import Executor, Levels, Path, Seed, Target
from wmlmc.multilevel.planning.goal import Goal
from wmlmc.multilevel.planning.planner import Plan, Planner
from wmlmc.multilevel.result import Result
from wmlmc.multilevel.running.conclusion import build_result, never_varied, output_groups
from wmlmc.multilevel.running.execution import Runner, split
from wmlmc.multilevel.running.progress import Listener, Progress, checked_progress, listening
from wmlmc.multilevel.running.settings import checked_settings
from wmlmc.multilevel.running.state import Node, State

WORTH_IMPROVING = 12
"""Times the pilot's cost. A shorter run could not repay the trials and a second pilot."""
TRIAL_STREAM = 0x9E3779B97F4A7C15


class Estimator:
    """A run that can be tightened, interrupted, saved and resumed without losing samples.

    Parameters
    ----------
    method
        "wmlmc"; "mlmc", unweighted from its best coarsest level; or "mc", on one level.
    sampling
        "random", "sobol", or "auto": Sobol points where the hierarchy gains from them.
    levels
        A finest level or an `IndexSet`. Fixes the set; `rmse` then bounds the standard error alone.
    extrapolate
        Richardson-Romberg extrapolation, where the hierarchy knows its weak order.
    rng
        Anything that `numpy.random.default_rng` accepts.
    threads
        By default every core for compiled kernels, and one for Python code.
    executor
        A `concurrent.futures.Executor` or a Dask client to sample on.
    max_cost
        A plan that costs more raises `BudgetError`. By default 1e11 steps on paths, and otherwise
        the cost of 1e11 samples at the origin.
    progress
        True for a tqdm bar, or a function that takes a `Progress`.
    checkpoint
        A file to save to every `checkpoint_seconds`, and to resume from if it exists.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        *,
        method: str = "wmlmc",
        sampling: str = "auto",
        levels: Levels = None,
        extrapolate: bool = False,
        rng: Seed = None,
        threads: int | None = None,
        executor: Executor | None = None,
        max_cost: float | None = None,
        progress: bool | Listener = False,
        checkpoint: Path | None = None,
        checkpoint_seconds: float = 60.0,
    ) -> None:
        self._runner = Runner(hierarchy, threads, executor)
        if max_cost is not None and max_cost != math.inf:
            max_cost = _checks.real("max_cost", max_cost, above=0)
        self.max_cost = max_cost
        self._progress = checked_progress(progress)
        self._checkpoint = checkpoint
        self._saving_interval = _checks.real("checkpoint_seconds", checkpoint_seconds, at_least=0)
        if checkpoint is not None:
            from wmlmc.multilevel.running.checkpoint import as_recorded, resume

            hierarchy = self._runner.hierarchy = as_recorded(checkpoint, hierarchy)
        self.hierarchy = hierarchy
        state = State(checked_settings(hierarchy, method, sampling, levels, extrapolate, rng))
        if checkpoint is not None:
            state = resume(checkpoint, hierarchy, state, any_key=rng is None)
        self._adopt(state)

    def run(self, *, rmse: Target = None, budget: float | None = None) -> Result:
        """Sample until every output's root-mean-square error is `rmse`, or `budget` is spent.

        Both count the samples of earlier runs. `rmse` may also be a sequence, one a strike or
        output, or a mapping from "value" and each Greek's name.
        """
        groups = self.hierarchy.outputs or ()
        names = [group.name for group in groups if group.binding] or ["value"]
        goal = Goal(rmse, budget, names, self.hierarchy.labels)
        goal.rmses(groups)
        self._clock = self._saved_at = time.perf_counter()
        self._begin(goal)
        try:
            with listening(self._progress) as listener:
                outputs, rmses = self._pursue(goal, listener)
        finally:
            self._tick()
            if self._checkpoint is not None:
                self._autosave(self._checkpoint)
        doubts = list(self._doubts(outputs, rmses))
        doubts += own_bias.doubts(self._own_bias(), goal.rmses(groups))
        for doubt in doubts:
            warn(doubt)
        return self._result(outputs, converged=not doubts)

    @property
    def cost(self) -> float:
        """Of all the samples taken so far."""
        nodes, cost = self._state.nodes, self._assessor.cost
        return self._state.trial_cost + sum([node.taken * cost(at) for at, node in nodes.items()])

    def save(self, path: Path) -> None:
        """Write a checkpoint, atomically."""
        from wmlmc.multilevel.running.checkpoint import write

        write(path, self.hierarchy, self._state)

    @classmethod
    def load(cls, path: Path, hierarchy: Hierarchy, **options: Any) -> Self:
        """Resume from a checkpoint of `hierarchy`.

        `options` are those that do not change the result: `threads`, `executor`, `max_cost`,
        `progress`, `checkpoint` and `checkpoint_seconds`.
        """
        from wmlmc.multilevel.running.checkpoint import as_recorded, read, resume

        hierarchy = as_recorded(path, hierarchy)
        state = read(path, hierarchy)
        if (target := options.pop("checkpoint", None)) is not None:
            state = resume(target, hierarchy, state, any_key=False)
        _, method, sampling, levels, extrapolate = state.settings
        estimator = cls(
            hierarchy,
            method=method,
            sampling=sampling,
            levels=IndexSet(levels) if levels else None,
            extrapolate=extrapolate,
            rng=None,
            **options,
        )
        estimator._checkpoint = target
        estimator._adopt(state)
        return estimator

    def _autosave(self, path: Path) -> None:
        from wmlmc.multilevel.running.checkpoint import write_or_warn

        write_or_warn(path, self.hierarchy, self._state)

    def _adopt(self, state: State) -> None:
        settings = state.settings
        self._state = state
        self._sampled = self._runner.hierarchy = state.followed(self.hierarchy)
        self._sobol = settings.sampling == "sobol"
        self._assessor = Assessor(self._sampled, settings.method, settings.extrapolate)
        self._planner = Planner(self._assessor, self._sobol, adaptive=settings.levels is None)

    def _begin(self, goal: Goal) -> None:
        state, named = self._state, str(goal)
        if state.goal != named:
            # An interrupted round for another target is dropped, all but its pilots.
            state.nodes = {
                index: node._replace(ordered=max(node.taken, min(node.ordered, pilot)))
                for index, node in state.nodes.items()
                for pilot in [self._planner.pilot(index)]
            }
            state.goal = named
        if not state.nodes:
            levels, budget = state.settings.levels, goal.budget - state.trial_cost
            self._order(self._planner.first_round(levels, budget, self.max_cost))

    def _pursue(
        self, goal: Goal, listener: Listener | None
    ) -> tuple[list[Assessment], list[float] | None]:
        projected = 0.0
        while True:
            if self._refitted(goal):
                continue
            self._collect(listener, projected)
            if self._refitted(goal):
                continue
            nodes = self._state.sampled()
            outputs = self._assessor.assess(nodes)
            rmses = goal.rmses(output_groups(self._sampled, nodes))
            if rmses and self._sampled.fits:
                rmses = list(map(own_bias.target_left, rmses, self._own_bias(), outputs))
            if self._state.recipe is None and self._improved(outputs, rmses, goal):
                continue
            plan = self._planner.plan(outputs, rmses, goal.budget - self._state.trial_cost)
            if not plan.counts:
                return outputs, rmses
            self._check_cost(plan, goal, outputs)
            self._order(plan.counts)
            projected = plan.projected_cost

    def _refitted(self, goal: Goal) -> bool:
        """Let the hierarchy fit what the ordered nodes lack, or what the target shows too rough."""
        state, hierarchy = self._state, self._sampled
        if not hierarchy.fits:
            return False
        key, ended = state.settings.key, all(x.taken == x.ordered for x in state.nodes.values())
        fit = hierarchy.fit(
            Needs(
                (key[0], key[1] ^ TRIAL_STREAM),
                list(state.nodes)[-1],
                goal.rmses(hierarchy.outputs or ()),
                min(goal.budget, self.max_cost or math.inf) - self.cost,
                state.settings.extrapolate,
                self._runner.threads or hierarchy.default_threads(),
                state.sampled() if ended else {},
            )
        )
        if fit is None:
            return False
        nodes, spent = ({}, self.cost) if fit.afresh else (state.nodes, state.trial_cost)
        self._adopt(replace(state, nodes=nodes, recipe=fit.recipe, trial_cost=spent + fit.cost))
        self._begin(goal)
        return True

    def _own_bias(self) -> list[float]:
        if not self._sampled.fits:
            return []
        return self._sampled.own_bias(self._state.sampled(), self._state.settings.extrapolate)

    def _improved(self, outputs: list[Assessment], rmses: list[float] | None, goal: Goal) -> bool:
        """After the pilot, ask once for a cheaper way to the same limit, and start again on it."""
        state, hierarchy = self._state, self.hierarchy
        settings, recipe, cost = state.settings, Recipe(), 0.0
        # Fixed levels name the quantity to estimate, and a recipe may change what a level means.
        free = hierarchy.improvable and settings.levels is None and settings.method != "mc"
        if free or hierarchy.has_own_controls:
            rmses, projected = self._planner.projection(outputs, rmses, goal.budget)
            projected = min(projected, self.max_cost or hierarchy.default_max_cost)
            free = free and projected > WORTH_IMPROVING * self.cost
            if free or hierarchy.has_own_controls:
                request = Request(
                    (settings.key[0], settings.key[1] ^ TRIAL_STREAM),
                    self._sobol,
                    settings.method != "mlmc",
                    [output.value(output.coefficients) for output in outputs],
                    rmses,
                    projected,
                    self._runner.threads or hierarchy.default_threads(),
                    only_own=not free,
                )
                recipe, cost = hierarchy.improve(request)
        if not recipe:
            state.recipe, state.trial_cost = recipe, cost
            return False
        self._adopt(replace(state, nodes={}, recipe=recipe, trial_cost=self.cost + cost))
        self._begin(goal)
        return True

    def _order(self, counts: dict[Index, int]) -> None:
        nodes = dict(self._state.nodes)
        for index, count in counts.items():
            node = nodes.get(index, Node(None, 0, 0))
            wanted = count - node.taken
            size = self._sampled.task_size(index, wanted)
            if self._state.settings.cross_fitted:  # an even number of equal tasks
                size = -(-wanted // (2 * -(-wanted // (2 * size))))
            nodes[index] = node._replace(ordered=count, task_size=size)
        self._state.nodes = {index: nodes[index] for index in in_order(nodes)}

    def _tasks(self) -> Iterator[Task]:
        key, nodes = self._state.settings.key, list(self._state.nodes.items())
        if all(node.taken for _, node in nodes):
            # After the pilots, long tasks go first, so that workers finish a round together.
            nodes.sort(key=lambda item: -item[1].task_size * self._assessor.cost(item[0]))
        for index, node in nodes:
            yield from split(key, index, node.taken, node.ordered, node.task_size, self._sobol)

    def _collect(self, listener: Listener | None, projected: float) -> None:
        with closing(self._runner.run(self._tasks())) as results:
            for task, moments in results:
                self._state.add(task.index, moments)
                now = self._tick()
                if self._checkpoint is not None and now - self._saved_at >= self._saving_interval:
                    self._autosave(self._checkpoint)
                    self._saved_at = self._tick()
                if listener:
                    listener(Progress(self.cost, max(projected, self.cost), self._state.seconds))

    def _tick(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        self._state.seconds += self._clock - before
        return self._clock

    def _check_cost(self, plan: Plan, goal: Goal, outputs: list[Assessment]) -> None:
        limit = self.max_cost
        if limit is None:
            # A budget says what the user is willing to spend.
            limit = math.inf if goal.budget < math.inf else self._sampled.default_max_cost
        counts = {index: node.taken for index, node in self._state.nodes.items()} | plan.counts
        after = sum(count * self._assessor.cost(index) for index, count in counts.items())
        after += self._state.trial_cost
        # A pilot's projection can be far too high under Sobol sampling, but not a later one's.
        hopeless = plan.projected_cost > 10 * limit and self.cost > 1e-3 * limit
        if hopeless or max(after, plan.least_cost) > limit:
            projected = max(after, plan.projected_cost)
            self._tick()
            raise BudgetError(
                f"{goal} has a projected cost of {projected:.3g}, above max_cost={limit:.3g}. "
                "Loosen the target or raise max_cost; `result` holds the estimate so far.",
                projected,
                self._result(outputs, converged=False),
            )

    def _doubts(
        self, outputs: list[Assessment], rmses: list[float] | None
    ) -> Iterator[ConvergenceWarning]:
        nodes = self._state.sampled()
        if not self._sampled.verified:
            # Far in a tail, a smoothed value is tiny, and so skewed that no standard error holds.
            negligible = [1e-3 * math.sqrt(max(0.0, output.variance)) for output in outputs]
            for index, score in consistency.mismatches(nodes, negligible).items():
                if score > consistency.MISMATCH:
                    yield CouplingWarning(
                        f"the coarse values at {describe(index)} differ in mean from the fine "
                        f"values below by {score:.3g} standard errors, so the estimate is biased"
                    )
        if blind := [position for position, output in enumerate(outputs) if never_varied(output)]:
            yield ConvergenceWarning(
                f"every sample of outputs {blind} was zero, so their error is unknown: "
                "give the hierarchy a `scale`, the size of a rare outcome"
            )
        yield from map(ConvergenceWarning, self._sampled.known_doubts())
        finest, least = list(nodes)[-1], self._sampled.min_level
        targets = [rmse * rmse for rmse in rmses or ()]
        if any(map(self._planner.forecaster.misses, outputs, targets)):
            yield ConvergenceWarning(
                f"the target was not met: too much bias remains at {describe(finest)}, and no "
                "finer level can be added. Loosen the target, or use a scheme that converges sooner"
            )
        elif self._planner.adaptive and min(map(max, zip(*nodes, strict=True))) < least:
            yield ConvergenceWarning(
                f"the bias is unknown: the run ended at {describe(finest)}, and corrections "
                f"cannot be trusted to decay before level {least}. Raise the budget or max_level"
            )

    def _result(self, outputs: list[Assessment], converged: bool) -> Result:
        state, nodes = self._state, self._state.sampled()
        values = self._assessor.values(outputs, nodes, state.halves())
        if not all(group.binding for group in self._sampled.outputs or ()):
            others = self._assessor.assess(nodes, binding=False)
            values += self._assessor.values(others, nodes, state.halves(), binding=False)
            outputs = outputs + others
        result = build_result(
            self._sampled,
            nodes,
            outputs,
            values,
            self._own_bias(),
            converged=converged,
            cost=self.cost,
            seconds=state.seconds,
            method=state.settings.method,
            sampling=state.settings.sampling,
        )
        return self._sampled.annotated(result)
