"""A body that is damaged under a valid checksum either opens and runs, or is a CheckpointError."""

import copy
import hashlib
import json
import math
import random
import warnings
from contextlib import suppress
from pathlib import Path

import pytest
from embedding_cases import igbm_call, interrupt_after, product
from released_calls import RECIPE_CALLS

import wmlmc

DATA = Path(__file__).parents[2] / "data"
DAMAGES = 150
RMSE = 0.05
RUNS = {
    "halves": (igbm_call(), {"sampling": "random"}),
    "sobol": (igbm_call(payoff=wmlmc.European([90, 100])), {"sampling": "sobol"}),
    "probe": (product(), {"sampling": "random", "method": "mlmc"}),
    "fixed": (product(2), {"sampling": "random", "levels": 1}),
}
ODD_VALUES = [
    *(None, True, False, "", "1", "\ud800", [], {}, [[]], [None], {"class": 1}, [1, [2]]),
    *(0, 1, -1, 2, 31, 64, 10**6, 2**40, 2**64, 10**400, 0.0, 0.5, -0.5, 1e-300, 1e30, 1e300),
    *(math.nan, math.inf, -math.inf, "NESTED"),
]


def sealed(body):
    return b"wmlmc-checkpoint 1 %d %s\n%s" % (
        len(body),
        hashlib.sha256(body).hexdigest().encode(),
        body,
    )


def interrupted(path, hierarchy, options, tasks):
    with suppress(KeyboardInterrupt):
        progress = interrupt_after(tasks)
        wmlmc.estimate(hierarchy, rmse=RMSE, rng=1, checkpoint=path, progress=progress, **options)
    body = path.read_bytes().partition(b"\n")[2]
    path.unlink()
    return json.loads(body)


def damaged(data, rng):
    """The body with one fault. A walk from the root reaches rare keys as often as long arrays."""
    holder, key = [copy.deepcopy(data)], 0
    root = holder
    while isinstance(part := holder[key], dict | list) and part and rng.random() < 0.9:
        keys = list(part) if isinstance(part, dict) else list(range(len(part)))
        holder, key = part, rng.choice(keys + [key for key in keys if key == "nodes"] * 12)
    fault = rng.choice(["replace"] * 3 + ["remove", "repeat", "scale", "scale", "bytes"])
    if fault == "remove" and holder is not root:
        del holder[key]
    elif fault == "repeat" and isinstance(part, list) and part:
        part.insert(rng.randrange(len(part)), rng.choice(part))
    elif fault == "scale" and type(part) in (int, float):
        holder[key] = type(part)(part * rng.choice([-1, 0.01, 0.5, 2, 100, 1e9]))
    elif fault != "bytes":
        holder[key] = rng.choice(ODD_VALUES)
    depth = rng.choice([50, 900, 100_000])
    body = bytearray(json.dumps(root[0]).replace('"NESTED"', "[" * depth + "]" * depth).encode())
    if fault == "bytes":
        at = rng.randrange(len(body))
        body[at : at + rng.randrange(3)] = bytes([rng.choice(b'0159-e.,"[]{}\x00\xff')])
    return bytes(body)


def opens_and_runs(path, hierarchy, options, by_loading):
    tasks = []

    def watch(progress):
        tasks.append(progress)
        assert len(tasks) < 2000, "the run does not end"

    limits = {"max_cost": 1e7, "progress": watch}
    try:
        if by_loading:
            estimator = wmlmc.Estimator.load(path, hierarchy, **limits)
        else:
            estimator = wmlmc.Estimator(hierarchy, checkpoint=path, **limits, **options)
    except wmlmc.CheckpointError:
        return False
    # Numbers that are wrong but possible can make the target dear, or the levels disagree.
    with warnings.catch_warnings(), suppress(wmlmc.BudgetError):
        warnings.simplefilter("ignore", wmlmc.ConvergenceWarning)
        result = estimator.run(rmse=RMSE)
        assert "NaN" not in json.dumps(result.to_dict()["value"])
    return True


@pytest.mark.parametrize("name", RUNS)
def test_a_damaged_body_is_refused_or_runs(tmp_path, monkeypatch, name):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    (hierarchy, options), path, rng = RUNS[name], tmp_path / "run", random.Random(name)
    bodies = [interrupted(path, hierarchy, options, tasks) for tasks in (1, 5, 10**6)]
    opened = 0
    for trial in range(DAMAGES):
        path.write_bytes(sealed(damaged(rng.choice(bodies), rng)))
        opened += opens_and_runs(path, hierarchy, options, by_loading=trial % 2)
    assert 0 < opened < DAMAGES / 2


@pytest.mark.parametrize("name", RECIPE_CALLS)
def test_a_damaged_recipe_is_refused_or_opens(tmp_path, name):
    (model, payoff, options), path, rng = RECIPE_CALLS[name], tmp_path / "run", random.Random(name)
    hierarchy = wmlmc.PathHierarchy(model, payoff, **options)
    data = json.loads((DATA / f"v2-{name}.ckpt").read_bytes().partition(b"\n")[2])
    whole, refused = json.dumps(data | {"recipe": "RECIPE"}).encode(), 0
    for _ in range(DAMAGES):
        path.write_bytes(sealed(whole.replace(b'"RECIPE"', damaged(data["recipe"], rng))))
        try:
            wmlmc.Estimator.load(path, hierarchy)
        except wmlmc.CheckpointError:
            refused += 1
    assert 0 < refused < DAMAGES


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda nodes: nodes.pop(1), "downward closed"),
        (lambda nodes: nodes.append(nodes[0]), "distinct"),
        (lambda nodes: nodes.reverse(), "lower indices first"),
        (lambda nodes: nodes[0].update(task_size=0), "task_size at level 0"),
        (lambda nodes: nodes[1]["moments"].update(count=-1), "count of the moments at level 1"),
        (lambda nodes: nodes[0]["moments"].update(mean=[[math.nan]]), "mean in .* finite"),
        (lambda nodes: nodes[0]["moments"].update(comoment=[[[-1.0]]]), "those of some samples"),
        (lambda nodes: nodes[0]["moments"].update(mean=[[7.0]]), "halves at level 0"),
    ],
)
def test_the_fault_is_named(tmp_path, damage, reason):
    (hierarchy, options), path = RUNS["halves"], tmp_path / "run"
    data = interrupted(path, hierarchy, options, 10**6)
    damage(data["nodes"])
    path.write_bytes(sealed(json.dumps(data).encode()))
    with pytest.raises(wmlmc.CheckpointError, match=f"is corrupt.*{reason}"):
        wmlmc.Estimator.load(path, hierarchy)


def test_an_absurd_order_is_planned_afresh(tmp_path):
    (hierarchy, options), path = RUNS["halves"], tmp_path / "run"
    data = interrupted(path, hierarchy, options, 10**6)
    data["nodes"][0]["ordered"] = 10**15
    path.write_bytes(sealed(json.dumps(data).encode()))
    assert opens_and_runs(path, hierarchy, options, by_loading=True)
