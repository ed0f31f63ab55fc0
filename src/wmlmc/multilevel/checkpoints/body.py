"""A run's state, to and from a checkpoint.

Released files must open for ever, so the format's names are spelled out here and never taken
from the classes that they fill.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.checkpoints import checks, identity
from wmlmc.multilevel.exceptions import CheckpointError
from wmlmc.multilevel.groups.hierarchy import GroupMoments
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.recipe import parts_of
from wmlmc.multilevel.running.state import Node, Settings, State
from wmlmc.multilevel.statistics.kinds import KINDS


def encode(hierarchy: Hierarchy, state: State) -> tuple[bytes, int]:
    """Return a checkpoint's body, and the version of the format that it needs."""
    settings = state.settings
    # A run that hands its tasks out may be on a machine that cannot do them.
    if state.probe is None and state.nodes and not state.asked:
        frugal = any(node.ordered < REPLICATES for node in state.nodes.values())
        state.probe = identity.probe(hierarchy, frugal)
    data = {
        "problem": identity.described(hierarchy),
        "probe": state.probe,
        # As text, because many JSON readers round integers of 64 bits.
        "key": [f"{word:016x}" for word in settings.key],
        "method": settings.method,
        "sampling": settings.sampling,
        "levels": settings.levels,
        "extrapolate": settings.extrapolate,
        "goal": state.goal,
        "seconds": state.seconds,
        "recipe": state.recipe if state.recipe or state.techniques_chosen else None,
        "trial_cost": state.trial_cost,
        **({"equal_columns": state.equal_columns} if state.equal_columns else {}),
        "nodes": [_node_data(index, node) for index, node in state.nodes.items()],
    }
    early = [[index, start, _moments_data(each)] for (index, start), each in state.early.items()]
    newer = {"asked": state.asked, "early": early, "learnt": hierarchy.learnt()}
    newer |= {"models": hierarchy.model_count, "statistic": identity.described(settings.statistic)}
    newer["undecided"] = bool(state.recipe) and not state.techniques_chosen
    data |= {name: value for name, value in newer.items() if value}
    # An earlier reader would misread these runs, or take them for corrupt.
    plain = not (state.recipe or any(newer.values())) and all(
        node.ordered >= REPLICATES and not (node.moments and node.moments.failed)
        for node in state.nodes.values()
    )
    version = 1 if plain else 2 if len(parts_of(state.recipe)) <= 1 else 3
    return json.dumps(data).encode() + b"\n", version


def decode(body: bytes, hierarchy: Hierarchy, path: Path) -> State:
    """Return the state in a checkpoint of `hierarchy`. The `path` is only for messages."""
    try:
        data = json.loads(body)
        checks.check_layout(data)
        state = _state(data, hierarchy)
        if not (difference := identity.difference(data["problem"], hierarchy)):
            if "learnt" in data:
                hierarchy.recall(data["learnt"])
            sampled = hierarchy.under(state.recipe)
            checks.check_run(state, sampled)
    except (
        LookupError,
        AttributeError,
        TypeError,
        ValueError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise CheckpointError(
            f"{path} is corrupt: its body is malformed ({error!r:.400})"
        ) from None
    if not difference and hierarchy.model_count and "learnt" in data:
        now = identity.described(list(hierarchy.learnt().values()))
        if now != list(data["learnt"].values()):
            difference = f"it has {data['learnt']}, and not {hierarchy.learnt()}"
    if not difference and state.probe:
        earlier = data["problem"] == hierarchy.earlier_text()
        if not identity.gives_same_samples(state.probe, hierarchy, earlier):
            difference = f"{hierarchy!r} has the same name, but gives other values or costs"
        state.probe = None if earlier else state.probe  # The next save takes a new one.
    if difference:
        raise CheckpointError(f"{path} is a checkpoint of another problem: {difference}")
    if not checks.round_is_plausible(state, sampled):
        # The next run then plans afresh, as it does for another target.
        state.goal, state.asked = "", False
    return state


def _node_data(index: Index, node: Node) -> dict[str, Any]:
    return {
        "index": index,
        "ordered": node.ordered,
        "task_size": node.task_size,
        "moments": node.moments and _moments_data(node.moments),
        "halves": list(map(_moments_data, node.parts)),
    }


def _moments_data(moments: Moments) -> dict[str, Any]:
    replicates, ties = moments.replicate_means, getattr(moments, "ties", None)
    return {
        "count": moments.count,
        "mean": moments.basis_mean.tolist(),
        "comoment": moments.comoment.tolist(),
        "third": moments.third.tolist(),
        "fourth": moments.fourth.tolist(),
        "replicate_means": None if replicates is None else replicates.tolist(),
        "several": moments.several,
        **({"ties": np.ravel(ties).tolist()} if ties is not None else {}),
        **({"failed": moments.failed} if moments.failed else {}),
    }


def _state(data: dict[str, Any], hierarchy: Hierarchy) -> State:
    first, second = (int(word, 16) for word in data["key"])
    levels = data["levels"] and tuple(map(tuple, data["levels"]))
    statistic = data.get("statistic") or None
    statistic = statistic and KINDS[statistic["class"]](**statistic["arguments"])
    settings = Settings(
        (first, second), data["method"], data["sampling"], levels, data["extrapolate"], statistic
    )
    nodes = {
        tuple(node["index"]): Node(
            node["moments"] and _moments(node["moments"]),
            node["ordered"],
            node["task_size"],
            tuple(map(_moments, node["halves"] if hierarchy.parts else ())),
        )
        for node in data["nodes"]
    }
    probe = data["probe"] and {
        key: data["probe"][key] for key in ("index", "count", "cost", "mean", "releases")
    }
    # A file from before recipes keeps its samples, and so follows none.
    recipe, trial_cost = data.get("recipe", {}), float(data.get("trial_cost", 0))
    state = State(settings, nodes, data["goal"], data["seconds"], probe, recipe or {})
    state.techniques_chosen = recipe is not None and not data.get("undecided")
    state.trial_cost = trial_cost
    state.asked, state.equal_columns = data.get("asked", False), data.get("equal_columns", 0)
    state.early = {(tuple(at), start): _moments(each) for at, start, each in data.get("early", ())}
    return state


def _moments(data: dict[str, Any]) -> Moments:
    mean, comoment, third, fourth = (
        np.array(data[name], dtype=np.float64) for name in ("mean", "comoment", "third", "fourth")
    )
    replicates = data["replicate_means"] and np.array(data["replicate_means"], dtype=np.float64)
    several, failed = data["several"], data.get("failed", 0)
    fields = data["count"], mean, comoment, third, fourth, replicates, several, failed
    if "ties" in data:
        return GroupMoments(*fields, np.array(data["ties"], dtype=np.float64))
    return Moments(*fields)
