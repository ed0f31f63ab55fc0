"""Tasks that are handed out, and come back in any order."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import GuidedTask
from wmlmc.multilevel.interfaces import Sampler, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.running.state import State


def handed_out(tasks: Iterable[Task], state: State) -> list[Task]:
    if not state.recipe:
        return list(tasks)
    guided, recipe = [GuidedTask(*task) for task in tasks], json.dumps(state.recipe)
    for task in guided:
        task.recipe = recipe
    return list(guided)


def check_wanted(task: Task, state: State) -> None:
    if not isinstance(task, Task):
        raise TypeError(f"task must be one of those that ask() gave, got {task!r:.200}")
    start, count, sobol, recipe = task.start, task.count, task.sobol, getattr(task, "recipe", "")
    node, settings = state.nodes.get(task.index), state.settings
    ours = (task.key, sobol) == (settings.key, settings.sampling == "sobol")
    if node and ours and recipe == (json.dumps(state.recipe) if state.recipe else ""):
        if 0 <= start < start + count <= node.taken or (task.index, start) in state.early:
            raise ValueError(f"task must be told only once, got {task!r} again")
        skipped, odd = divmod(start - node.taken, node.task_size)
        due = min(node.task_size, node.ordered - start)
        if state.asked and skipped >= 0 == odd and count == due > 0:
            return
    raise ValueError(
        f"task must be one of those that ask() now gives, got {task!r}, "
        "which this run never asked for, or was told in an earlier stage"
    )


def check_reply(task: Task, moments: Any, hierarchy: Sampler, outputs: int) -> None:
    """`outputs` is 0 if the first reply may have any number."""
    if not isinstance(moments, Moments):
        raise TypeError(
            f"moments must be what hierarchy.sample(task, threads) returns, got {moments!r:.200}"
        )
    size = hierarchy.values_at(task.index)
    found = moments.count, moments.basis_mean.shape[1], moments.replicate_means is not None
    if found != (task.count, size, task.sobol) or type(moments) is not hierarchy.moments_type:
        raise ValueError(
            f"moments must be of this task, with (samples, coupled values, Sobol points) = "
            f"{(task.count, size, task.sobol)}, got {type(moments).__name__} with {found}"
        )
    if moments.kept and 0 < outputs != len(moments.basis_mean):
        raise ValueError(f"moments must have {outputs} outputs, got {len(moments.basis_mean)}")
    if not (np.isfinite(moments.basis_mean).all() and np.isfinite(moments.comoment).all()):
        node = hierarchy.describe(task.index)
        raise SamplingError(f"the moments at {node} must be finite, got NaN or inf")
