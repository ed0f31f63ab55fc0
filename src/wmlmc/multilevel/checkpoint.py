"""Checkpoint files. docs/checkpoints.md gives the format."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np

from wmlmc.multilevel.errors import CheckpointError
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.state import Node, Settings, State

MAGIC = b"wmlmc-checkpoint"
VERSION = 1
_ARRAYS = ("basis_mean", "comoment", "third", "fourth", "replicate_means")
_PROBE_SAMPLES = 4

Path = str | os.PathLike[str]


def write(path: Path, hierarchy: Hierarchy, state: State) -> None:
    """Replace the file in one step, so that a crash leaves the old checkpoint or the new."""
    if state.probe is None:
        state.probe = _probe(hierarchy)
    body = json.dumps(
        {
            "problem": repr(hierarchy),
            "probe": state.probe,
            "settings": state.settings._asdict(),
            "goal": state.goal,
            "seconds": state.seconds,
            "nodes": [_node_data(index, node) for index, node in state.nodes.items()],
        }
    ).encode()
    header = b"%s %d %d %s\n" % (MAGIC, VERSION, len(body), _digest(body))
    folder, name = os.path.split(os.path.abspath(path))
    descriptor, scratch = tempfile.mkstemp(prefix=f".{name}.", suffix=".tmp", dir=folder)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(header + body)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(scratch)
        raise


def read(path: Path, hierarchy: Hierarchy) -> State:
    data = json.loads(_verified_body(path))
    if data["problem"] != repr(hierarchy):
        raise CheckpointError(
            f"{path} is a checkpoint of another problem: {data['problem']}, not {hierarchy!r}"
        )
    saved, probe = data["probe"], _probe(hierarchy)
    size = max(map(abs, probe), default=0.0)
    if len(saved) != len(probe) or not np.allclose(saved, probe, rtol=1e-8, atol=1e-12 * size):
        raise CheckpointError(
            f"{path} is a checkpoint of another problem: {hierarchy!r} has the same name, "
            "but gives other values or costs"
        )
    settings = data["settings"]
    settings["key"] = tuple(settings["key"])
    settings["levels"] = settings["levels"] and tuple(map(tuple, settings["levels"]))
    nodes = {tuple(node["index"]): _node(node) for node in data["nodes"]}
    return State(Settings(**settings), nodes, data["goal"], data["seconds"], saved)


def resume(path: Path, hierarchy: Hierarchy, fresh: State, any_key: bool) -> State:
    """The saved state if there is one, provided that it is of the run that `fresh` would start."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {path!r}")
    if not os.path.exists(path):
        write(path, hierarchy, fresh)  # fail now, and not after the first minute of sampling
        return fresh
    state = read(path, hierarchy)
    for name, saved, wanted in zip(Settings._fields, state.settings, fresh.settings, strict=True):
        if saved != wanted and not (name == "key" and any_key):
            difference = "another rng" if name == "key" else f"{name}={saved!r}, not {wanted!r}"
            raise CheckpointError(f"{path} is a checkpoint of another run, with {difference}")
    return state


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _verified_body(path: Path) -> bytes:
    with open(path, "rb") as file:
        header = file.readline(256)
        fields = header.split()
        if not header.startswith(MAGIC + b" ") and not MAGIC.startswith(header):
            raise CheckpointError(f"{path} is not a wmlmc checkpoint")
        if len(fields) > 1 and fields[1].isdigit() and int(fields[1]) > VERSION:
            raise CheckpointError(
                f"{path} has format version {int(fields[1])}, newer than version {VERSION} "
                "that this wmlmc reads: upgrade wmlmc"
            )
        body = file.read()
    if not header.endswith(b"\n"):
        raise CheckpointError(f"{path} is truncated: it ends within its header")
    if len(fields) != 4 or fields[1] != b"%d" % VERSION or not fields[2].isdigit():
        raise CheckpointError(f"{path} is corrupt: its header is malformed")
    if len(body) < int(fields[2]):
        raise CheckpointError(f"{path} is truncated: it has {len(body)} of {int(fields[2])} bytes")
    if _digest(body) != fields[3]:
        raise CheckpointError(f"{path} is corrupt: its checksum does not match")
    return body


def _probe(hierarchy: Hierarchy) -> list[float]:
    """A few fixed samples. A name cannot tell whether the user's code has changed; these can."""
    if hierarchy.verified or not hierarchy.reproducible:
        return []
    index = (min(1, hierarchy.max_level),) * hierarchy.dims
    moments = hierarchy.sample(Task((0, 0), index, 0, _PROBE_SAMPLES), 1)
    return [hierarchy.cost(index), *moments.basis_mean.ravel().tolist()]


def _node_data(index: tuple[int, ...], node: Node) -> dict[str, Any]:
    moments = node.moments and {
        "count": node.moments.count,
        "several": node.moments.several,
        **{
            name: None if (array := getattr(node.moments, name)) is None else array.tolist()
            for name in _ARRAYS
        },
    }
    return {
        "index": index,
        "ordered": node.ordered,
        "task_size": node.task_size,
        "moments": moments,
    }


def _node(data: dict[str, Any]) -> Node:
    saved = data["moments"]
    if saved is not None:
        saved = Moments(**saved | {name: np.array(saved[name]) for name in _ARRAYS if saved[name]})
    return Node(saved, data["ordered"], data["task_size"])
