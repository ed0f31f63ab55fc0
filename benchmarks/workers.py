"""How a slow Python simulator scales with workers, and what a task costs."""

import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import dask
import harness
import numpy as np
from distributed import Client, LocalCluster

import wmlmc

BASE_STEPS = (64, 256)
"""Of a simulator whose tasks take tens of milliseconds, and of one four times as slow."""
EMPTY_TASKS = 400
WORKER_COUNTS = (2, 16, 128)
SLEEPERS = 16
SLEEP_SECONDS = 1.0
ROUNDS = ((16, 0), (30, 0), (64, 0), (16, 1 << 20), (30, 1 << 20))
"""Tasks in a round, and bytes of data in the simulator."""


def slow_sample(base_steps, levels, n, rng):
    """A call under geometric Brownian motion, by Euler's scheme, a step at a time in Python."""
    values = np.empty((n, len(levels)))
    steps = base_steps << levels[0]
    for row in values:
        increments = rng.normal(0, math.sqrt(1 / steps), steps)
        for column in range(len(levels)):
            price, step = 100.0, (1 << column) / steps
            for increment in increments.reshape(-1, 1 << column).sum(axis=1).tolist():
                price += 0.05 * price * step + 0.2 * price * increment
            row[column] = math.exp(-0.05) * max(price - 100, 0)
    return values


def empty_sample(levels, n, rng):
    return np.zeros((n, len(levels)))


def sleeping_sample(data, levels, n, rng):
    """Stands for a solver that runs elsewhere, so that sixteen workers need no sixteen cores."""
    time.sleep(SLEEP_SECONDS)
    return np.zeros((n, len(levels)))


def cost(level):
    return 1 << level


def process_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@contextmanager
def dask_client(workers, **options):
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def scaling(one, two, base_steps, rmse, repeats):
    """Seconds on each executor, the speed-up and its target, and the run's number of tasks."""
    sample, tasks = partial(slow_sample, base_steps), []
    slow = wmlmc.FunctionHierarchy(sample, cost, bias_decay=2)
    for executor in (one, two):
        wmlmc.sample_level(slow, 0, 2000, executor=executor)  # starts every worker
    run = partial(wmlmc.estimate, slow, rmse=rmse, rng=1)
    alone, shared = [], []
    for _ in range(repeats):
        tasks.clear()
        first, expected = harness.timed(partial(run, executor=one))
        second, result = harness.timed(partial(run, executor=two, progress=tasks.append))
        if result != expected:
            raise RuntimeError("two workers gave another result than one")
        alone.append(first)
        shared.append(second)
    speed_up = harness.median_ratio(alone, shared)
    return [statistics.median(alone), statistics.median(shared), speed_up, 1.8, len(tasks)]


def task_overhead(executor):
    """Seconds a task in a stream of empty ones: on the clock, and of this process's CPU."""
    empty = wmlmc.FunctionHierarchy(empty_sample, cost, batch=1)
    run = partial(wmlmc.sample_level, empty, 1, EMPTY_TASKS, executor=executor)
    start = time.process_time()
    elapsed = [harness.timed(run)[0] for _ in range(3)]
    busy = (time.process_time() - start) / len(elapsed)
    return statistics.median(elapsed) / EMPTY_TASKS, busy / EMPTY_TASKS


def sleeping_rounds(repeats):
    """One round on many Dask workers, against the sleep alone, which one worker cannot beat."""
    rows = []
    # On a small machine, that many processes and their profilers would starve the scheduler.
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        dask_client(SLEEPERS, processes=False, protocol="tcp") as client,
    ):
        for tasks, size in ROUNDS:
            sample = partial(sleeping_sample, bytes(size))
            sleeper = wmlmc.FunctionHierarchy(sample, cost, batch=1)
            run = partial(wmlmc.sample_level, sleeper, 0, tasks, executor=client)
            seconds = statistics.median(harness.interleaved({"run": run}, repeats)["run"])
            ideal = tasks / math.ceil(tasks / SLEEPERS)
            rows.append([tasks, size, seconds, tasks * SLEEP_SECONDS / seconds, ideal])
    harness.print_table(
        f"{SLEEPERS} Dask workers on tasks that sleep for {SLEEP_SECONDS} s",
        ["tasks", "bytes", "seconds", "speed-up", "ideal"],
        rows,
    )


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--sleeping", action="store_true", help="only the sleeping tasks")
    options = parser.parse_args()
    quick = options.quick
    sleeping_rounds(1 if quick else 3)
    if options.sleeping:
        return
    rmse, repeats = (0.1, 1) if quick else (0.035, 5)
    scalings, overheads = [], []
    for name, start in {"process pool": process_pool, "Dask": dask_client}.items():
        with start(1) as one, start(2) as two:
            for steps in BASE_STEPS:
                scalings.append([name, steps, *scaling(one, two, steps, rmse, repeats)])
            elapsed, busy = task_overhead(two)
        shortest = [1e3 * busy * workers for workers in WORKER_COUNTS]
        overheads.append([name, 1e3 * elapsed, 1e3 * busy, *shortest])
    harness.print_table(
        f"A pure-Python simulator to rmse {rmse}",
        ["executor", "steps", "1 worker (s)", "2 workers (s)", "speed-up", "target", "tasks"],
        scalings,
    )
    harness.print_table(
        "Tasks of t ms keep at most t / (client CPU) workers busy.\n"
        "Milliseconds for an empty task, and the shortest task that feeds each number of workers",
        ["executor", "elapsed", "client CPU", *(f"{count} workers" for count in WORKER_COUNTS)],
        overheads,
    )


if __name__ == "__main__":
    main()
