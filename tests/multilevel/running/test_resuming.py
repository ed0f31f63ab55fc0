"""A run that is interrupted or killed goes on to the bits of one left alone."""

import os
import random
import signal
import subprocess
import sys
import time

import pytest
from embedding_cases import (
    PATIENCE,
    bits,
    child_environment,
    igbm_call,
    interrupt_after,
    product,
    run_python,
)

import wmlmc
from wmlmc import Estimator

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PROBLEMS = {"igbm_call()": igbm_call(), "product(2)": product(2)}
RUNS = [
    pytest.param(problem, sampling, goal, id=f"{problem}-{sampling}-{next(iter(goal))}")
    for problem, sampling, goal in [
        ("igbm_call()", "random", {"rmse": 0.01}),
        ("igbm_call()", "sobol", {"rmse": 0.005}),
        ("igbm_call()", "random", {"budget": 2e6}),
        ("igbm_call()", "sobol", {"budget": 2e6}),
        ("product(2)", "random", {"rmse": 0.06}),
        ("product(2)", "sobol", {"rmse": 0.03}),
        ("product(2)", "random", {"budget": 8e3}),
        ("product(2)", "sobol", {"budget": 8e3}),
    ]
]


def left_alone(problem, sampling, goal):
    """The result, and the cost after each task."""
    reports = []
    result = wmlmc.estimate(
        PROBLEMS[problem], sampling=sampling, rng=5, progress=reports.append, **goal
    )
    return result, [report.cost for report in reports]


@pytest.mark.parametrize(("problem", "sampling", "goal"), RUNS)
def test_ctrl_c_after_every_task_loses_nothing(problem, sampling, goal):
    def interrupt(report):
        raise KeyboardInterrupt

    expected, costs = left_alone(problem, sampling, goal)
    estimator = Estimator(PROBLEMS[problem], sampling=sampling, rng=5, progress=interrupt)
    for cost in costs:
        with pytest.raises(KeyboardInterrupt):
            estimator.run(**goal)
        assert estimator.cost == cost
    assert bits(estimator.run(**goal)) == bits(expected)


def test_ctrl_c_saves_the_checkpoint(tmp_path):
    goal = {"rmse": 0.01}
    expected, costs = left_alone("igbm_call()", "random", goal)
    options = {"sampling": "random", "rng": 5, "checkpoint": tmp_path / "run"} | goal
    with pytest.raises(KeyboardInterrupt):
        wmlmc.estimate(igbm_call(), progress=interrupt_after(5), **options)
    assert Estimator.load(tmp_path / "run", igbm_call()).cost == costs[4]
    assert bits(wmlmc.estimate(igbm_call(), **options)) == bits(expected)


@posix
@pytest.mark.parametrize("threads", [1, 2])
def test_a_real_signal_stops_a_kernel_that_would_run_for_hours(threads):
    printed = run_python(f"""
import signal, threading, wmlmc
from embedding_cases import bits, igbm_call

signal.signal(signal.SIGALRM, signal.default_int_handler)
before = bits(wmlmc.estimate(igbm_call(), rmse=0.02, rng=1, threads={threads}))
for level in (6, igbm_call().max_level):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        wmlmc.sample_level(igbm_call(), level, 10**12, threads={threads})
    except KeyboardInterrupt:
        after = bits(wmlmc.estimate(igbm_call(), rmse=0.02, rng=1, threads={threads}))
        print(threading.active_count(), after == before)
""")
    assert printed.splitlines() == ["1 True"] * 2


def start(problem, sampling, goal, path, progress="False", preamble=""):
    code = f"""
import os, wmlmc
from embedding_cases import *
{preamble}
wmlmc.estimate({problem}, sampling={sampling!r}, rng=5, checkpoint={str(path)!r},
               checkpoint_seconds=0, progress={progress}, **{goal!r})
"""
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=child_environment(),
    )


@posix
@pytest.mark.parametrize(("problem", "sampling", "goal"), RUNS)
def test_a_killed_run_resumes_to_the_same_bits(tmp_path, problem, sampling, goal):
    expected, costs = left_alone(problem, sampling, goal)
    path, chance = tmp_path / "run", random.Random(f"{problem}{sampling}{goal}")
    most, done = (len(costs) - 1) // 2, 0
    for _ in range(2):
        with start(problem, sampling, goal, path, f"announce_and_stall({most})") as child:
            try:
                for cost in costs[done : done + chance.randint(1, most)]:
                    assert float(child.stdout.readline()) == cost
                time.sleep(chance.uniform(0, 0.002))
            finally:
                child.kill()
            assert child.wait(PATIENCE) == -signal.SIGKILL
        done = costs.index(Estimator.load(path, PROBLEMS[problem]).cost) + 1
    assert 2 <= done < len(costs)
    resumed = wmlmc.estimate(PROBLEMS[problem], sampling=sampling, rng=5, checkpoint=path, **goal)
    assert bits(resumed) == bits(expected)
    assert list(tmp_path.iterdir()) == [path]


@posix
@pytest.mark.parametrize("saves", [0, 4])
def test_a_kill_within_a_save_leaves_the_previous_checkpoint(tmp_path, saves):
    run, path = ("igbm_call()", "random", {"rmse": 0.01}), tmp_path / "run[1]"
    expected, costs = left_alone(*run)
    preamble = f"""
calls = iter(range({saves}, -1, -1))
os.fsync = lambda file: next(calls) or (os.ftruncate(file, 100), os.kill(os.getpid(), 9))
"""
    with start(*run, path, preamble=preamble) as child:
        assert child.wait(PATIENCE) == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.tmp"))) == 1
    estimator = Estimator(igbm_call(), sampling="random", rng=5, checkpoint=path)
    assert estimator.cost == (costs[saves - 2] if saves else 0)
    assert bits(estimator.run(rmse=0.01)) == bits(expected)
    assert list(tmp_path.iterdir()) == [path]
