"""Refuses a checkpoint's body unless a run could have written it.

A checksum finds accidents, but not a faulty writer or an edit that was sealed again. Each check
raises `ValueError` or `TypeError` with the name of the part at fault.
"""

from __future__ import annotations

import json
import re
from functools import reduce
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, describe, in_order
from wmlmc.multilevel.hierarchy import MAX_OUTPUTS, Hierarchy, output_count
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.running.execution import task_size
from wmlmc.multilevel.running.settings import checked_settings
from wmlmc.multilevel.running.state import Node, Settings, State
from wmlmc.multilevel.statistics.features import Features

MAX_DEPTH = 200
MAX_COUNT = 1 << 53
MAX_PROBE = 4096
LARGEST = 1e150
"""No value may be larger, so that its square is finite."""
SLACK = 1e-6
"""The identities among moments must hold to this relative error. Rounding leaves far less."""
_NEWER = {"asked": bool, "early": list, "equal_columns": int, "learnt": dict, "models": int}


def check_layout(data: Any) -> None:
    """Check the keys, types and shapes of the format, which owe nothing to the problem."""
    _keys("the body", data, problem=dict | str, probe=dict | None, key=list, levels=list | None)
    _keys("the body", data, method=str, sampling=str, extrapolate=bool, goal=str, nodes=list)
    _checks.real("seconds", data["seconds"], at_least=0)
    _checks.real("trial_cost", data.get("trial_cost", 0), at_least=0)
    _require(isinstance(data.get("recipe"), dict | None), "the recipe", "an object")
    json.dumps(data.get("recipe"), allow_nan=False)
    _check_nesting(data["problem"], 0)
    words = [word for word in data["key"] if re.fullmatch("[0-9a-f]{16}", str(word))]
    _require(len(data["key"]) == len(words) == 2, "key", "two words of 16 hexadecimal digits")
    if data["levels"] is not None:
        _check_indices("levels", data["levels"])
    grouped = data.get("models") is not None
    if data["probe"] is not None:
        _check_probe(data["probe"], grouped)
    for node in data["nodes"]:
        _keys("a node", node, index=list, ordered=int, task_size=int)
        _keys("a node", node, moments=dict | None, halves=list)
    indices = [node["index"] for node in data["nodes"]]
    if grouped:
        _require(all(map(_is_index, indices)), "nodes", "at lists of models")
        ordered = in_order(set(map(tuple, indices)))
        _require(ordered == list(map(tuple, indices)), "nodes", "distinct, and in order")
    elif indices:
        _check_indices("nodes", indices)
    for node in data["nodes"]:
        for moments in node["halves"] + ([] if node["moments"] is None else [node["moments"]]):
            _check_moments_layout(
                moments, tuple(node["index"]), data["sampling"] == "sobol", grouped
            )
    _keys("the body", {name: kind() for name, kind in _NEWER.items()} | data, **_NEWER)
    for index, start, moments in data.get("early", ()):
        _require(
            _is_index(index) and type(start) is int, "an early task", "at an index and a start"
        )
        _check_moments_layout(moments, tuple(index), data["sampling"] == "sobol", grouped)


def check_run(state: State, hierarchy: Hierarchy) -> None:
    """Check that the settings and the samples fit each other and the hierarchy."""
    settings, indices = state.settings, tuple(state.nodes)
    key, method, sampling, levels, extrapolate, statistic = settings
    fixed = levels and IndexSet(levels)
    resolved = checked_settings(hierarchy, method, sampling, fixed, extrapolate, 0, statistic)
    _require(resolved._replace(key=key) == settings, "the options", "as a run resolves them")
    if state.probe:
        hierarchy.check_index("the probe's index", tuple(state.probe["index"]))
    recorded = "statistic" in state.recipe
    _require(bool(statistic) == recorded, "the recipe", "a statistic's only if the run has one")
    features = Features(state.recipe["statistic"]) if recorded else None
    if features and features.kind == "plain":
        _require(len(indices) <= 1, "the nodes", "one, for a statistic's preview")
    elif indices:
        _check_set(indices, settings, hierarchy)
    shapes = set()
    for index, node in state.nodes.items():
        _check_node(describe(index), node, settings, hierarchy)
        parts = [node.moments, *node.parts] if node.moments else []
        _require(all(type(x) is hierarchy.moments_type for x in parts), "the moments", "its kind")
        shapes |= {(len(part.basis_mean), part.several) for part in parts if part.kept}
    for (index, start), moments in state.early.items():
        node = state.nodes[index]
        due = start >= node.taken and (start - node.taken) % node.task_size == 0
        due = due and moments.count == min(node.task_size, node.ordered - start)
        with np.errstate(all="ignore"):
            _require(due and _possible(moments), "an early task", "one of the round's")
        shapes |= {(len(moments.basis_mean), moments.several)} if moments.kept else set()
    outputs = {count for count, _ in shapes}
    if features and features.kind != "plain":
        outputs.add(features.count)
        _require(len(features.knots) == np.prod(statistic.shape), "the marks", "the statistic's")
    elif hierarchy.outputs:
        outputs.add(output_count(hierarchy.outputs))
    elif state.probe and np.any(state.probe["mean"]):  # a probe that failed has no shape
        outputs.add(len(state.probe["mean"]))
    _require(len(shapes) <= 1 >= len(outputs), "the outputs", "the hierarchy's at every node")


def round_is_plausible(state: State, hierarchy: Hierarchy) -> bool:
    """Return False if the current round has more samples, or smaller tasks, than a plan would."""
    pilot = 4 * max(hierarchy.pilot, hierarchy.sobol_pilot, 1024, *hierarchy.first_samples)
    sobol, leap = state.settings.sampling == "sobol", 0.0
    if hierarchy.model_count:  # a new group can be given any count that the run's cost warrants
        leap = 128 * sum(node.taken * hierarchy.cost(at) for at, node in state.nodes.items())
    return all(
        (node.ordered <= max(128 * node.taken, pilot) or due * hierarchy.cost(index) <= leap)
        and 8 * node.task_size >= min(due, task_size(hierarchy, index, due, state.outputs, sobol))
        for index, node in state.nodes.items()
        if (due := node.ordered - node.taken)
    )


def _require(condition: Any, name: str, wanted: str) -> None:
    if not condition:
        raise ValueError(f"{name} must be {wanted}")


def _keys(name: str, value: Any, /, **kinds: Any) -> None:
    _require(isinstance(value, dict), name, "an object")
    for key, kind in kinds.items():
        _require(key in value, name, f"an object with the key {key!r}")
        right = isinstance(value[key], kind) and isinstance(value[key], bool) == (kind is bool)
        _require(right, f"{key} in {name}", f"of type {getattr(kind, '__name__', kind)}")


def _check_nesting(value: Any, depth: int) -> None:
    """Within `problem`, every object is one of the library's."""
    _require(depth <= MAX_DEPTH, "the problem", f"nested at most {MAX_DEPTH} deep")
    if isinstance(value, dict):
        _keys("an object in the problem", value, **{"class": str, "arguments": dict})
        value, depth = list(value["arguments"].values()), depth + 1
    for entry in value if isinstance(value, list) else ():
        if isinstance(entry, dict | list):
            _check_nesting(entry, depth + 1)


def _is_index(index: Any) -> bool:
    return isinstance(index, list) and all(type(level) is int for level in index)


def _check_indices(name: str, indices: list[Any]) -> None:
    _require(all(map(_is_index, indices)), name, "at lists of levels")
    ordered = IndexSet(indices).indices
    _require(ordered == tuple(map(tuple, indices)), name, "distinct, with lower indices first")


def _check_probe(probe: dict[str, Any], grouped: bool) -> None:
    _keys("the probe", probe, index=list, count=int, cost=float, mean=list, releases=str)
    index = probe["index"]
    placed = _is_index(index) and (grouped or set(index) in ({0}, {1}))
    _require(placed, "the probe", "at level 0 or 1")
    size = len(index) if grouped else 1 << sum(index)
    _checks.integer("the probe's count", probe["count"], at_least=1, at_most=MAX_PROBE)
    _checks.real("the probe's cost", probe["cost"], above=0)
    _numbers("the probe's mean", probe["mean"], (len(probe["mean"]), size), LARGEST)


def _check_moments_layout(moments: Any, index: Index, sobol: bool, grouped: bool) -> None:
    name = f"the moments at {describe(index)}"
    _keys(name, moments, count=int, mean=list, comoment=list, third=list, fourth=list)
    _keys(name, moments, several=bool, replicate_means=list if sobol else type(None))
    outputs, size = len(moments["mean"]), len(index if grouped else box(index))
    most = MAX_OUTPUTS if moments["several"] else 1
    _checks.integer(f"the outputs of {name}", outputs, at_least=1, at_most=most)
    _checks.integer(f"the count of {name}", moments["count"], at_least=1, at_most=MAX_COUNT)
    _checks.integer(f"the failures of {name}", moments.get("failed", 0), at_most=moments["count"])
    _numbers(f"mean in {name}", moments["mean"], (outputs, size), LARGEST)
    _numbers(f"comoment in {name}", moments["comoment"], (outputs, size, size), LARGEST**2)
    for power in ("third", "fourth"):
        _numbers(f"{power} in {name}", moments[power], (outputs,), None)
    _require(("ties" in moments) == grouped, name, "with ties only if they are of a group")
    if grouped:
        _numbers(f"ties in {name}", moments["ties"], (outputs,), moments["count"])
    if sobol:
        shape = (outputs, size, REPLICATES)
        _numbers(f"replicate_means in {name}", moments["replicate_means"], shape, LARGEST)


def _numbers(name: str, value: Any, shape: tuple[int, ...], largest: float | None) -> None:
    numbers = np.array(value)
    _require(numbers.dtype.kind in "if" and numbers.shape == shape, name, f"of shape {shape}")
    if largest is not None:
        _require((abs(numbers) <= largest).all(), name, f"finite and at most {largest:g}")


def _check_set(indices: tuple[Index, ...], settings: Settings, hierarchy: Hierarchy) -> None:
    if hierarchy.model_count:
        for group in indices:
            hierarchy.check_index("each node", group)
        pilot = (0,) if settings.method == "mc" else tuple(range(hierarchy.model_count))
        _require(pilot in indices, "the nodes", "at least the first round's")
        return
    top = IndexSet(indices).top
    hierarchy.check_index("the nodes' levels", top)
    if settings.levels:
        _require(indices == settings.levels, "the nodes", "those of the fixed levels")
    else:
        _require(
            min(top) >= hierarchy.first_finest_level, "the nodes", "at least the first round's"
        )
        tensor = settings.method == "mc" or settings.extrapolate
        _require(top in indices or not tensor, "the nodes", "a tensor set")


def _check_node(where: str, node: Node, settings: Settings, hierarchy: Hierarchy) -> None:
    least, parts = max(hierarchy.fewest_samples, node.taken), settings.parts(hierarchy)
    _checks.integer(f"ordered at {where}", node.ordered, at_least=least, at_most=MAX_COUNT)
    _checks.integer(f"task_size at {where}", node.task_size, at_least=1, at_most=MAX_COUNT)
    if settings.sampling == "sobol":
        whole = not any(count % REPLICATES for count in (node.taken, node.ordered, node.task_size))
        _require(whole, f"the counts at {where}", f"multiples of {REPLICATES}")
    halved = sum(half.count for half in node.parts)
    _require(
        len(node.parts) <= parts and halved == (node.taken if parts else 0),
        f"the halves at {where}",
        "its samples in parts if the run is cross-fitted, and otherwise none",
    )
    if node.moments is None:
        return
    with np.errstate(all="ignore"):
        possible = all(map(_possible, (node.moments, *node.parts)))
        _require(possible, f"the moments at {where}", "those of some samples")
        _require(_halves_add_up(node.moments, node.parts), f"the halves at {where}", "its samples")


def _rounding(moments: Moments) -> FloatArray:
    """Return, for each output, a sum of squares that is too small to tell from zero."""
    squares = abs(moments.comoment[:, 0, 0]) + moments.count * moments.basis_mean[:, 0] ** 2
    return np.asarray(1e-20 * squares + 1e-150)


def _possible(moments: Moments) -> bool:
    floor, size = _rounding(moments), moments.basis_mean.shape[1]
    comoment = moments.comoment + floor[:, None, None] * np.eye(size)
    squares = comoment.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(squares)
    correlation = comoment / deviations[:, :, None] / deviations[:, None, :]
    if not (abs(correlation - correlation.transpose(0, 2, 1)) <= SLACK).all():
        return False
    if np.linalg.eigvalsh(correlation).min() < -SLACK * size:
        return False
    # Generous, as power sums give only estimates. Higher moments of huge values may overflow.
    second, third, fourth = squares[:, -1], moments.third, moments.fourth
    least = np.maximum(moments.comoment[:, -1, -1] - floor, 0) ** 2 / max(1, moments.kept)
    bounded = (abs(third) <= 10 * second**1.5) & (least <= 10 * fourth) & (fourth <= 10 * second**2)
    if not (bounded | (second > LARGEST) & ~np.isfinite(fourth)).all():
        return False
    if moments.replicate_means is None or moments.failed:
        return True
    # The scatter between the replicates is a part of the whole.
    gaps = moments.replicate_means - moments.basis_mean[..., None]
    return bool((moments.count * (gaps**2).mean(axis=-1) <= (1 + SLACK) * squares).all())


def _halves_add_up(whole: Moments, halves: tuple[Moments, ...]) -> bool:
    if not halves:
        return True
    merged = reduce(lambda total, part: total.merge(part), halves)
    if (merged.comoment.shape, merged.failed) != (whole.comoment.shape, whole.failed):
        return False
    ours, theirs = (each.comoment.diagonal(axis1=1, axis2=2) for each in (whole, merged))
    gap = abs(ours - theirs) + whole.count * (whole.basis_mean - merged.basis_mean) ** 2
    return bool((gap <= SLACK * ours + 1e6 * _rounding(whole)[:, None]).all())
