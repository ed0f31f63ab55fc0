"""The estimator loop: sample, assess, plan, and sample again."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

from wmlmc import _checks
from wmlmc._warnings import warn
from wmlmc.multilevel.box import Index, in_order
from wmlmc.multilevel.error import consistency
from wmlmc.multilevel.error.outputs import Assessor, scales_of
from wmlmc.multilevel.exceptions import BudgetError, ConvergenceWarning
from wmlmc.multilevel.hierarchy import Hierarchy, Needs, Request, Task
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.options import Executor, Levels, Path, Seed, Target
from wmlmc.multilevel.planning.goal import Goal
from wmlmc.multilevel.planning.planner import NextRound
from wmlmc.multilevel.recipe import Recipe, without_techniques
from wmlmc.multilevel.result import Result
from wmlmc.multilevel.running import failures
from wmlmc.multilevel.running.conclusion import build_result, empty_result
from wmlmc.multilevel.running.execution import Runner, split, task_size
from wmlmc.multilevel.running.ledger import Ledger
from wmlmc.multilevel.running.progress import Listener, Progress, checked_progress, listening
from wmlmc.multilevel.running.repeats import RepeatCheck
from wmlmc.multilevel.running.settings import checked_settings
from wmlmc.multilevel.running.state import Node, State
from wmlmc.multilevel.statistics.kinds import Statistic, checked_statistic
from wmlmc.multilevel.strategy import Analysis, LevelStrategy, Samples, Strategy

if TYPE_CHECKING:
    from wmlmc.multilevel.checkpoints.file import CheckpointFile

WORTH_IMPROVING = 12
"""A run shorter than this many pilots could not repay the trials and a second pilot."""


class Estimator:
    """A run that can be tightened, interrupted, saved and resumed without losing samples.

    Parameters
    ----------
    statistic
        `Variance()`, `CDF(points)`, `Quantile(p)` or `CVaR(p)`, to estimate in place of the mean.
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
        Never passed: a plan that costs more raises `BudgetError`. By default 1e11 steps on paths,
        and otherwise the cost of 1e11 samples at the origin or of an ensemble's cheapest model.
        Under a `budget` there is no default.
    progress
        True for a tqdm bar, or a function that takes a `Progress`.
    checkpoint
        A file to save to every `checkpoint_seconds`, and to resume from if it exists.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        *,
        statistic: Statistic | None = None,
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
        self._files: dict[Path, CheckpointFile] = {}
        self._checkpoint = None if checkpoint is None else self._file(checkpoint)
        self._saving_interval = _checks.real("checkpoint_seconds", checkpoint_seconds, at_least=0)
        if self._checkpoint:
            hierarchy = self._runner.hierarchy = self._checkpoint.as_recorded(hierarchy)
        self.hierarchy = hierarchy
        recipe = Recipe()
        if statistic is not None:
            statistic, recipe = checked_statistic(statistic), {"statistic": {"kind": "plain"}}
        options = method, sampling, levels, extrapolate, rng, statistic
        state = State(checked_settings(hierarchy.under(recipe), *options), recipe=recipe)
        # Sobol points need 32 samples at every node, which a simulator's budget may not stretch to.
        self._any_sampling = hierarchy.fewest_samples < REPLICATES and sampling.lower() == "auto"
        if self._checkpoint:
            state = self._checkpoint.resume(hierarchy, state, rng is None, self._any_sampling)
        self._adopt(state)

    def run(self, *, rmse: Target = None, budget: float | None = None) -> Result:
        """Sample until every output's root-mean-square error is `rmse`, or `budget` is spent.

        Both count the samples of earlier runs. `rmse` may also be a sequence, one a strike or
        output, a mapping from "value" and each Greek's name, or an `RMS` over the outputs.
        """
        goal = self._goal(rmse, budget)
        self._begin(goal)
        try:
            with listening(self._progress) as listener:
                analysis = None
                while not analysis:
                    if not self._refitted(goal):
                        self._collect(listener)
                        analysis = self._advance(goal)
        finally:
            self._tick()
            self._autosave()
        warnings = [*analysis.warnings(), *map(ConvergenceWarning, self._sampled.known_doubts())]
        warnings += consistency.equal_column_warnings(self._state.equal_columns)
        for warning in warnings:
            warn(warning)
        result = self._result(analysis, converged=not warnings)
        if self._failed:
            warn(failures.skipped(self._sampled, self._state.sampled()))
        return result

    def ask(self, *, rmse: Target = None, budget: float | None = None) -> list[Task]:
        """Return the tasks that `run` would do next and that are not yet told; none when done.

        Do each anywhere, as `hierarchy.sample(task, 1)`, and `tell` its moments. When none is left,
        `run` with the same target takes no sample, and gives the result that it would have alone.
        """
        from wmlmc.multilevel.running.queue import handed_out

        goal = self._goal(rmse, budget)
        self._begin(goal)
        tasks, analysis = list[Task](), None
        while not (tasks or analysis):
            if not self._refitted(goal):
                tasks = handed_out(self._tasks(), self._state)
                analysis = None if tasks else self._advance(goal)
        self._state.asked = True
        self._autosave()
        return tasks

    def tell(self, task: Task, moments: Moments) -> None:
        """Take one task's moments, in any order. If they are refused, the run is as it was."""
        from wmlmc.multilevel.running.queue import check_reply, check_wanted

        state = self._state
        check_wanted(task, state)
        check_reply(task, moments, self._sampled, self._strategy.sampled_outputs)
        self._inspect(task, moments)
        if task.start == state.nodes[task.index].taken:
            state.add(task.index, moments, self._parts)
        else:
            state.check_outputs(task.index, moments)
            state.early[task.index, task.start] = moments
        self._autosave()

    @property
    def cost(self) -> float:
        """The cost of all the samples taken so far."""
        return self._ledger.spent

    def save(self, path: Path) -> None:
        """Write a checkpoint, atomically.

        If this estimator has read or written the file, and another has since saved other work to
        it, `CheckpointError` is raised. Any other file is replaced.
        """
        self._file(path).write(self.hierarchy, self._state)

    @classmethod
    def load(cls, path: Path, hierarchy: Hierarchy, **options: Any) -> Self:
        """Resume from a checkpoint of `hierarchy`.

        `options` are those that do not change the result: `threads`, `executor`, `max_cost`,
        `progress`, `checkpoint` and `checkpoint_seconds`.
        """
        from wmlmc.multilevel.checkpoints.file import CheckpointFile

        Runner(hierarchy, None)  # so that a wrong argument is not blamed on the file
        source, given = CheckpointFile(path), options.pop("checkpoint", None)
        target = None if given is None else CheckpointFile(given)
        hierarchy = source.as_recorded(hierarchy)
        state = source.read(hierarchy)
        if target:
            state = target.resume(hierarchy, state, any_key=False, any_sampling=False)
        _, method, sampling, levels, extrapolate, statistic = state.settings
        estimator = cls(
            hierarchy,
            statistic=statistic,
            method=method,
            sampling=sampling,
            levels=IndexSet(levels) if levels else None,
            extrapolate=extrapolate,
            rng=None,
            **options,
        )
        estimator._checkpoint = target
        estimator._files = {file.path.resolve(): file for file in (source, target) if file}
        estimator._adopt(state)
        return estimator

    @property
    def _ledger(self) -> Ledger:
        return Ledger(self._state, self._strategy, self.max_cost)

    def _file(self, path: Path) -> CheckpointFile:
        """One object serves all the names of a file, so that it knows this run's own saves."""
        from wmlmc.multilevel.checkpoints.file import CheckpointFile

        file = CheckpointFile(path)
        return self._files.setdefault(file.path.resolve(), file)

    def _autosave(self) -> None:
        if self._checkpoint:
            self._checkpoint.write_or_warn(self.hierarchy, self._state)

    def _adopt(self, state: State) -> None:
        settings = state.settings
        self._state, self._projected, self._failed = state, 0.0, False
        self._sampled = self._runner.hierarchy = self.hierarchy.under(state.recipe)
        self._sobol, self._parts = settings.sampling == "sobol", settings.parts(self._sampled)
        self._assessor = Assessor(self._sampled, settings.method, settings.extrapolate)
        self._repeats = RepeatCheck(self._sampled)
        self._strategy: Strategy
        if self._sampled.model_count:
            from wmlmc.multilevel.groups.strategy import GroupStrategy

            self._strategy = GroupStrategy(self._assessor, settings)
        else:
            self._strategy = LevelStrategy(self._assessor, settings)
        if settings.statistic:
            from wmlmc.multilevel.statistics.strategy import StatisticStrategy

            self._strategy = StatisticStrategy(self._assessor, self._strategy, state.recipe)

    def _goal(self, rmse: Target, budget: float | None) -> Goal:
        groups = self.hierarchy.outputs or ()
        names = [group.name for group in groups if group.binding] or ["value"]
        statistic = self._state.settings.statistic
        keys = (*self.hierarchy.keys, self.hierarchy.labels)
        if statistic and statistic.shape:
            keys = tuple(vars(statistic).values())
        goal = Goal(rmse, budget, names, keys)
        if not statistic:  # which has a shape of its own
            goal.rmses(groups)
        self._clock = self._saved_at = time.perf_counter()
        return goal

    def _begin(self, goal: Goal) -> None:
        state, named, cap = self._state, str(goal), self._ledger.cap(goal)
        self._strategy.limit_to(cap)
        # Samples that a budget bought are judged as they were then, until a target adds to them.
        budgeted = goal.budget < math.inf or state.goal.startswith("budget")
        self._assessor.budgeted = budgeted and not self.hierarchy.outputs
        if state.nodes:
            ordered = self._ledger.after({at: node.ordered for at, node in state.nodes.items()})
            if ordered > cap or not (state.goal == named or state.asked):
                self._withdraw()
        state.goal = named
        counts = {index: node.ordered for index, node in state.nodes.items()}
        counts = counts or self._strategy.first_round(goal.budget - state.trial_cost)
        if self._sampled.model_count and not state.nodes and max(map(len, counts)) > 1:
            self._time_models(counts, cap)
        least = self._ledger.after(counts)
        if 3 * least > cap and self._any_sampling and self._sobol and not self.cost:
            settings = state.settings._replace(sampling="random")
            self._adopt(replace(state, settings=settings, nodes={}))
            self._begin(goal)
        elif least > cap and least > self._ledger.after({}):
            self._refuse_pilot(least + state.trial_cost, goal)
        elif not state.nodes:
            self._order(counts)

    def _time_models(self, pilot: dict[Index, int], cap: float) -> None:
        """Time the models on the pilot, if model 0's part of it, whose cost is known, fits."""
        if self._ledger.after({(0,): sum(n for group, n in pilot.items() if 0 in group)}) <= cap:
            self._order(pilot)
            tasks, self._state.nodes = list(self._tasks()), {}
            self.hierarchy.time(tasks)
            self._assessor.forget_costs()

    def _withdraw(self) -> None:
        """Drop an interrupted round, all but its pilots and the tasks before any that was told."""
        state = self._state
        for index, node in state.nodes.items():
            pilot = min(node.ordered, self._strategy.pilot(index))
            told = [start + each.count for (at, start), each in state.early.items() if at == index]
            state.nodes[index] = node._replace(ordered=max(node.taken, pilot, *told))
        state.nodes = {index: node for index, node in state.nodes.items() if node.ordered}

    def _refuse_pilot(self, least: float, goal: Goal) -> NoReturn:
        if least > goal.budget:
            raise ValueError(
                f"budget must be at least {self._ledger.least_budget(least):g}, the pilot's cost, "
                f"got {goal.budget:g}"
            )
        raise BudgetError(
            f"the pilot alone has a projected cost of {least:.3g}, above "
            f"max_cost={self.max_cost:.3g}. Raise max_cost; `result` holds no estimate yet.",
            least,
            empty_result(**self._facts(converged=False)),
        )

    def _advance(self, goal: Goal) -> Analysis | None:
        """Once a round is in, order the next; or if there is none, give the last analysis."""
        if self._refitted(goal):
            return None
        state, hierarchy = self._state, self._sampled
        if not hierarchy.reproducible:
            self._assessor.forget_costs()  # such a simulator tells them as it goes
        nodes = hierarchy.completed(state.sampled())
        self._failed = any([moments.failed for moments in nodes.values()])  # noqa: C419
        if self._failed:
            needed = {at: moments for at, moments in nodes.items() if self._strategy.pilot(at)}
            spare = self._ledger.cap(goal) - self._ledger.after({})
            if counts := failures.retries(hierarchy, needed, spare):
                self._order(counts)
                return None
        samples = Samples(nodes, state.parts, scales_of(hierarchy, nodes))
        rmses = goal.rmses(self._strategy.groups(nodes))
        analysis = self._strategy.analyse(samples, rmses, goal.overall)
        if self._narrowed(analysis, goal):
            return None
        if not state.techniques_chosen and self._chose_techniques(analysis, goal):
            return None
        spare = goal.budget - state.trial_cost
        plan = analysis.plan(spare)
        if plan.recipe:
            self._revise(plan.recipe, 0.0, goal)
            return None
        if not plan.counts or (hierarchy.fits and self._ledger.after(plan.counts) > spare):
            return analysis
        self._check_cost(plan, goal, analysis)
        self._order(plan.counts)
        self._projected = plan.projected_cost
        self._assessor.budgeted &= goal.budget < math.inf
        return None

    def _refitted(self, goal: Goal) -> bool:
        """Let the hierarchy fit the rules that are lacking, or too rough for the target."""
        state, hierarchy = self._state, self._sampled
        if not hierarchy.fits:
            return False
        ended = all(x.taken == x.ordered for x in state.nodes.values())
        fit = hierarchy.fit(
            Needs(
                state.settings.trial_key,
                list(state.nodes)[-1],
                [] if state.settings.statistic else goal.rmses(hierarchy.outputs or ()),
                min(goal.budget, self.max_cost or math.inf) - self.cost,
                state.settings.extrapolate,
                self._runner.threads or hierarchy.default_threads(),
                state.sampled() if ended else {},
            )
        )
        if fit is None:
            return False
        if fit.afresh:
            self._revise(fit.recipe, fit.cost, goal)
        else:
            recipe, spent = state.recipe | fit.recipe, state.trial_cost + fit.cost
            self._adopt(replace(state, recipe=recipe, trial_cost=spent))
            self._begin(goal)
        return True

    def _narrowed(self, analysis: Analysis, goal: Goal) -> bool:
        """Start again on narrower bumps and windows, if their truncation error is too large."""
        halvings = analysis.truncation.halvings() if analysis.truncation else 0
        affordable = halvings and 3 * self.cost < self._ledger.cap(goal)
        if part := self._sampled.narrowed(halvings) if affordable else {}:
            self._revise(part, 0.0, goal)
        return bool(part)

    def _chose_techniques(self, analysis: Analysis, goal: Goal) -> bool:
        """Ask once for a cheaper way to the same means, and start again if there is one."""
        state, hierarchy = self._state, self._sampled
        settings, techniques, cost = state.settings, Recipe(), 0.0
        # Fixed levels name the quantity to estimate, and a technique may change what a level means.
        free = hierarchy.improvable and settings.levels is None and settings.method != "mc"
        if free or hierarchy.has_own_controls:
            if (run_forecast := analysis.run_forecast(goal.budget - state.trial_cost)) is None:
                return False
            projected = min(run_forecast.cost, self.max_cost or hierarchy.default_max_cost)
            free = free and projected > WORTH_IMPROVING * (self.cost - state.trial_cost)
            if free or hierarchy.has_own_controls:
                request = Request(
                    settings.trial_key,
                    self._sobol,
                    settings.method != "mlmc",
                    run_forecast.values(),
                    run_forecast.rmses,
                    projected,
                    self._runner.threads or hierarchy.default_threads(),
                    only_own=not free,
                    spare=self._ledger.cap(goal) + state.trial_cost - self.cost,
                    budgeted=goal.budget < math.inf,
                )
                techniques, cost = hierarchy.improve(request)
        if techniques:
            self._restart(state.recipe | techniques, cost, goal, techniques_chosen=True)
        else:
            state.techniques_chosen, state.trial_cost = True, state.trial_cost + cost
        return bool(techniques)

    def _revise(self, part: Recipe, cost: float, goal: Goal) -> None:
        """Start again on a new version of a part that defines what is sampled."""
        recipe = without_techniques(self._state.recipe) | part
        self._restart(recipe, cost, goal, techniques_chosen=False)

    def _restart(self, recipe: Recipe, cost: float, goal: Goal, techniques_chosen: bool) -> None:
        state = replace(self._state, nodes={}, recipe=recipe, trial_cost=self.cost + cost)
        state.techniques_chosen = techniques_chosen
        self._adopt(state)
        self._begin(goal)

    def _order(self, counts: dict[Index, int]) -> None:
        nodes, parts, outputs = dict(self._state.nodes), self._parts, self._state.outputs
        for index, count in counts.items():
            node = nodes.get(index, Node(None, 0, 0))
            wanted = count - node.taken
            size = task_size(self._sampled, index, wanted, outputs, self._sobol)
            if parts:  # as many equal tasks for each
                size = -(-wanted // (parts * -(-wanted // (parts * size))))
            nodes[index] = node._replace(ordered=count, task_size=size)
        self._state.nodes = {index: nodes[index] for index in in_order(nodes)}
        self._state.asked = False

    def _tasks(self) -> Iterator[Task]:
        state = self._state
        key, nodes, told = state.settings.key, list(state.nodes.items()), set(state.early)
        if all(node.taken for _, node in nodes):
            # After the pilots, long tasks go first, so that workers finish a round together.
            nodes.sort(key=lambda item: -item[1].task_size * self._assessor.cost(item[0]))
        for index, node in nodes:
            tasks = split(key, index, node.taken, node.ordered, node.task_size, self._sobol)
            yield from (x for x in tasks if (index, x.start) not in told) if told else tasks

    def _collect(self, listener: Listener | None) -> None:
        with closing(self._runner.run(self._tasks())) as results:
            for task, moments in results:
                self._inspect(task, moments)
                self._state.add(task.index, moments, self._parts)
                now = self._tick()
                if self._checkpoint is not None and now - self._saved_at >= self._saving_interval:
                    self._autosave()
                    self._saved_at = self._tick()
                if listener:
                    cost = self.cost
                    listener(Progress(cost, max(self._projected, cost), self._state.seconds))

    def _inspect(self, task: Task, moments: Moments) -> None:
        """Check the user's code for faults that only raw values can show."""
        state, hierarchy, values = self._state, self._sampled, moments.first_values
        if hierarchy.verified or values is None:
            return
        self._repeats.check(task, moments)
        if state.settings.statistic and not (hierarchy.model_count or self.hierarchy.outputs):
            state.equal_columns = consistency.count_equal_columns(state.equal_columns, values)

    def _tick(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        self._state.seconds += self._clock - before
        return self._clock

    def _check_cost(self, plan: NextRound, goal: Goal, analysis: Analysis) -> None:
        if overrun := self._ledger.overrun(plan, goal):
            projected, limit = overrun
            self._tick()
            raise BudgetError(
                f"{goal} has a projected cost of {projected:.3g}, above max_cost={limit:.3g}. "
                "Loosen the target or raise max_cost; `result` holds the estimate so far.",
                projected,
                self._result(analysis, converged=False),
            )

    def _facts(self, converged: bool) -> dict[str, Any]:
        state = self._state
        return {
            "converged": converged,
            "cost": self.cost,
            "seconds": state.seconds,
            "method": state.settings.method,
            "sampling": state.settings.sampling,
        }

    def _result(self, analysis: Analysis, converged: bool) -> Result:
        hierarchy, nodes = self._sampled, self._state.sampled()
        costs = list(map(self._assessor.cost, nodes))
        groups, facts = self._strategy.groups(nodes), self._facts(converged)
        result = build_result(hierarchy, groups, nodes, costs, analysis.figures(), **facts)
        if self._failed:
            result = replace(result, notes=("conditional on success: some samples failed",))
        return hierarchy.annotated(result)
