"""A hierarchy from a finite set of models of one quantity."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc._labels import aligned, labelled, labels_of
from wmlmc.multilevel.box import Group, Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.groups.hierarchy import MAX_MODELS, GroupHierarchy
from wmlmc.multilevel.hierarchy import Task
from wmlmc.simulators.simulator import BATCH, Simulator, checked_callable, task_generator

QUICK_SECONDS = 2e-3
"""A shorter call shows mostly its overhead, so the model is timed again on more inputs."""
INPUT_NUMBERS = 1 << 21
"""A task draws at most this many inputs."""


class Ensemble(Simulator, GroupHierarchy):
    """`models[0]` is the truth, and the rest are cheaper ones in any order.

    Each maps an `(n, d)` array of inputs to `(n,)`, or `(n, outputs)`. A run chooses which groups
    of them to run on common inputs, and leaves out those that do not help.

    Parameters
    ----------
    inputs
        `d` independent SciPy distributions, such as `stats.norm(0, 1)` or `stats.Normal()`.
    costs
        Of one evaluation of each model, in any unit. If None, the first run times its pilot in
        this process and sets `costs` for good, in units of one true solve.
    pilot
        The first samples: one count, or one a model. By default they are sized to the budget.
    on_failure, batch, scale
        As for `FunctionHierarchy`. A sample fails if any model of its group does.
    """

    fewest_samples = GroupHierarchy.fewest_samples

    def __init__(
        self,
        models: Sequence[Callable[[FloatArray], Any]],
        inputs: Sequence[Any],
        costs: Sequence[float] | None = None,
        *,
        pilot: int | Sequence[int] | None = None,
        on_failure: str = "raise",
        batch: int | None = None,
        scale: float | None = None,
    ) -> None:
        models, costs, pilot = _by_model(models, costs, pilot)
        super().__init__(pilot, on_failure, batch, scale)
        self._models = [
            checked_callable(f"models[{at}]", model)
            for at, model in enumerate(_listed("models", "functions", models))
        ]
        self.model_count = _checks.integer(
            "the number of models", len(self._models), at_least=1, at_most=MAX_MODELS
        )
        self._inputs = _listed("inputs", "SciPy distributions", inputs)
        for at, law in enumerate(self._inputs):
            _check_law(f"inputs[{at}]", law)
        # A list, so that the copy that measures a statistic shares what is learnt.
        self._costs = [] if costs is None else list(_checks.reals("costs", costs, above=0))
        for name, given in (("costs", self.costs), ("pilot", np.ndim(pilot) and pilot)):
            if np.ndim(given) and np.size(given) != self.model_count:  # type: ignore[arg-type]
                raise ValueError(
                    f"{name} must have {self.model_count} entries, one a model, got {given!r}"
                )
        self._timed = costs is None
        self._pilot_values: dict[Task, FloatArray] = {}

    @property
    def costs(self) -> tuple[float, ...] | None:
        """The cost of one evaluation of each model. Give them to an `Ensemble` to repeat a run."""
        return tuple(self._costs) or None

    def cost(self, index: Index) -> float:
        """Until the models are timed, each is taken to cost as much as model 0."""
        return sum([self._costs[model] for model in index]) if self._costs else float(len(index))

    def task_size(self, index: Index, count: int) -> int:
        cheapest = min(self.costs or [1.0])
        most = max(1, INPUT_NUMBERS // len(self._inputs))
        return min(most, self._task_size(count, self.cost(index) / cheapest))

    def values(self, task: Task) -> FloatArray:
        if (known := self._pilot_values.pop(Task(*task), None)) is not None:
            return known
        points = self.points(task)
        *first, last = task.index
        # Copies, in case the models fill one array between them.
        columns = [self._run(model, points).copy() for model in first]
        return self._joined([*columns, self._run(last, points)], task.index)

    def points(self, task: Task) -> FloatArray:
        """Return the task's inputs, shape `(count, d)`."""
        rng, points = task_generator(task), np.empty((task.count, len(self._inputs)))
        for column, law in enumerate(self._inputs):
            points[:, column] = _drawn(law, task.count, rng)
        return points

    def time(self, pilot: Sequence[Task]) -> None:
        if self.costs:
            return
        seconds = [np.inf] * self.model_count
        for task in pilot:
            points, columns = self.points(task), []
            for model in task.index:
                start = time.perf_counter()
                columns.append(self._run(model, points).copy())
                # The least, because a first call may compile or load something.
                seconds[model] = min(seconds[model], (time.perf_counter() - start) / task.count)
            self._pilot_values[task] = self._joined(columns, task.index)
        for model in range(self.model_count):
            count = pilot[0].count
            while seconds[model] * count < QUICK_SECONDS and count < (self._batch or BATCH):
                count *= 4
                points = self.points(pilot[0]._replace(count=count))
                start = time.perf_counter()
                self._run(model, points)
                seconds[model] = min(seconds[model], (time.perf_counter() - start) / count)
        self._costs[:] = [float(f"{max(each, 1e-12) / seconds[0]:.3g}") for each in seconds]

    def learnt(self) -> dict[str, Any]:
        return {"costs": self.costs} if self.costs else {}

    def recall(self, learnt: dict[str, Any]) -> None:
        costs = _checks.reals("costs", learnt["costs"], above=0)
        if self._timed and len(costs) == self.model_count:
            self._costs[:] = costs

    def annotated(self, result: Any) -> Any:
        levels = [replace(x, index=Group(np.ravel(x.index).tolist())) for x in result.levels]
        notes = result.notes
        if self._timed and self.costs:
            notes += (f"timed on the pilot, in true solves: costs={list(self.costs)}",)
        return replace(result, levels=tuple(levels), notes=notes)

    def __repr__(self) -> str:
        names = ", ".join(map(function_name, self._models))
        return f"Ensemble([{names}], {len(self._inputs)} inputs)"

    def _source(self, index: Index, column: int) -> str:
        return f"models[{index[column]}]"

    def _run(self, model: int, points: FloatArray) -> FloatArray:
        function = self._models[model]
        # A copy, so that a model that works in place leaves the others their inputs.
        return self._in_batches(
            lambda rows: function(points[rows].copy()), points.shape[:1], f"models[{model}]", ""
        )

    def _joined(self, columns: list[FloatArray], index: Index) -> FloatArray:
        """`(n, 1)` from one model and `(n,)` from another are taken for the same."""
        tables = [each.reshape(len(each), -1) for each in columns]
        if len(tables) == 1:
            return tables[0] if tables[0].shape[1] == 1 else tables[0][:, None]
        size = max(each.shape[1] for each in tables)
        values = np.empty((len(tables[0]), len(tables), size))
        for column, each in enumerate(tables):
            # A call that raised has no shape.
            if each.shape[1] != size and not np.isnan(each).all():
                raise SamplingError(
                    f"{self.describe(index)} must return the same outputs, "
                    f"got shapes {[each.shape for each in columns]}"
                )
            values[:, column] = each if each.shape[1] == size else np.nan
        return values[..., 0] if size == 1 else values


def _by_model(models: Any, costs: Any, pilot: Any) -> list[Any]:
    """Match Series to the models' labels, or else to the functions' own names if they use those."""
    if isinstance(models, list | tuple):
        names = tuple(getattr(model, "__name__", None) for model in models)
        if any(set(names) & set(labels_of(each) or ()) for each in (costs, pilot)):
            models = labelled(models, names)
    _, ordered = aligned(models=models, costs=costs, pilot=pilot)
    return [list(each) if labels_of(each) else each for each in ordered]


def _listed(name: str, kind: str, given: Any) -> list[Any]:
    if isinstance(given, str | dict | set) or not hasattr(given, "__iter__"):
        raise TypeError(f"{name} must be a list of {kind}, got {given!r}")
    if not (entries := list(given)):
        raise ValueError(f"{name} must be a list of {kind} that is not empty, got {given!r}")
    return entries


def _drawn(law: Any, count: int, rng: np.random.Generator) -> Any:
    if hasattr(law, "rvs"):
        return law.rvs(size=count, random_state=rng)
    return law.sample(count, rng=rng)


def _check_law(name: str, law: Any) -> None:
    wanted = f"{name} must be a SciPy distribution of one number, such as stats.norm(0, 1)"
    try:
        draws = np.asarray(_drawn(law, 3, np.random.default_rng(0)), dtype=float)
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, got {law!r}: {error}") from None
    if draws.shape != (3,) or not np.isfinite(draws).all():
        raise ValueError(f"{wanted}, got {law!r}, which drew {draws.tolist()}")
