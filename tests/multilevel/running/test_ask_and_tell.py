"""A run whose tasks go through a queue has the bits of one that does them itself."""

import pickle
import random

import numpy as np
import pytest
from embedding_cases import igbm_call, product
from ensemble_problems import tunable
from toy_simulators import Metered, doubling, sample, toy

import wmlmc


def controlled(levels, n, rng):
    values = sample(levels, n, rng)[..., None]
    return np.concatenate([values + 0.1 * values**2, values], axis=2)


RUNS = {
    "levels": (toy, {}, {"rmse": 0.03}),
    "small budget": (lambda: toy(exact_at=3), {}, {"budget": 200}),
    "two indices": (lambda: product(2), {}, {"rmse": 0.05}),
    "recipe": (
        lambda: wmlmc.FunctionHierarchy(controlled, doubling, controls=[1.0], exact_at=2),
        {},
        {"rmse": 0.01},
    ),
    "ensemble": (lambda: wmlmc.Ensemble(*tunable()[:3]), {}, {"budget": 60}),
    "statistic": (lambda: toy(exact_at=1), {"statistic": wmlmc.Quantile(0.6)}, {"rmse": 0.05}),
    "paths": (lambda: igbm_call(techniques=False), {}, {"rmse": 0.01}),
}


@pytest.mark.parametrize(("make", "options", "goal"), RUNS.values(), ids=RUNS)
def test_any_order_and_any_restart_give_the_bits_of_run(make, options, goal, tmp_path):
    path, dice = tmp_path / "run", random.Random(1)
    estimator = wmlmc.Estimator(make(), rng=3, **options)
    while tasks := pickle.loads(pickle.dumps(estimator.ask(**goal))):
        dice.shuffle(tasks)
        for task in tasks[: len(tasks) // 2 + 3]:
            estimator.tell(task, make().sample(task, 1))
        estimator.save(path)
        estimator = wmlmc.Estimator.load(path, make())
    cost = estimator.cost
    assert estimator.run(**goal) == wmlmc.estimate(make(), rng=3, **options, **goal)
    assert estimator.cost == cost


def test_a_bad_tell_loses_nothing():
    hierarchy = toy()
    estimator = wmlmc.Estimator(hierarchy, rng=1)
    first, second, *rest = estimator.ask(rmse=0.05)
    last, moments = rest[-1], hierarchy.sample(first, 1)
    for task in (first, last):
        estimator.tell(task, hierarchy.sample(task, 1))
    wide = wmlmc.Moments.from_values(np.ones((second.count, 1, 2)))
    for task, reply, message in [
        (first, moments, "only once"),
        (last, moments, "only once"),
        (second._replace(start=second.start + 1), moments, "never asked"),
        (second._replace(count=1), moments, "never asked"),
        (second._replace(key=(1, 2)), moments, "never asked"),
        (second._replace(index=(9,)), moments, "never asked"),
        (second, hierarchy.sample(last, 1), "must be of this task"),
        (second, wide, "must have 1 outputs"),
        (second, wmlmc.Moments.from_values(np.full((second.count, 1), np.nan)), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator.tell(task, reply)
    with pytest.raises(TypeError, match="moments must be"):
        estimator.tell(second, [1.0])
    assert estimator.ask(rmse=0.01) == [second, *rest[:-1]]  # what is handed out stays wanted
    assert estimator.run(rmse=0.05) == wmlmc.estimate(hierarchy, rmse=0.05, rng=1)


def test_the_asking_process_never_runs_the_simulator(tmp_path):
    here = Metered()
    options = {"rng": 1, "checkpoint": tmp_path / "run"}
    for _ in range(3):
        estimator = wmlmc.Estimator(wmlmc.FunctionHierarchy(here, doubling), **options)
        task = estimator.ask(rmse=0.1)[-1]
        estimator.tell(task, toy().sample(task, 1))
    assert not here.calls
    assert estimator.cost > 2 * task.count * doubling(task.index)
