"""This checkout's kernels and cheapest calls, side by side with those of another.

Each side runs in a process of its own. They take turns, on one thread, and are timed by CPU time.
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from harness import median_ratio, print_table

import wmlmc
from wmlmc.problems.paper import CASES

STEPS = 1 << 21
"""Fine steps in a timed call of a kernel: enough to hide the cost of calling."""
CALLS = 10
"""Of a cheap price in one turn. The fastest counts, since the first finds the caches cold."""
LEVELS = {0: "2 steps alone", 1: "4 and 2", 5: "64 and 32"}
KERNEL_LIMIT, CALL_LIMIT = 1.05, 1.2


def kernel_problems(heston_scheme):
    """Every scheme is named, since the defaults of two checkouts may differ."""
    gbm, call = CASES["gbm"].model, wmlmc.European(100)
    heston = wmlmc.Heston(100, 0.010201, 6.21, 0.019, 0.61, -0.7, rate=0.0319)
    assets = wmlmc.MultiGBM([100] * 4, 0.2, 0.5, rate=0.05)
    igbm, cir = CASES["igbm"].model, CASES["cir"].model
    return {
        "GBM call": (gbm, call, ("exact", "milstein")),
        "IGBM call": (igbm, call, (igbm.schemes[0], "milstein")),
        "CIR call": (cir, call, (cir.schemes[0], "milstein")),
        "Heston call": (heston, call, (heston_scheme, "euler")),
        "GBM Asian": (gbm, wmlmc.Asian(100), ("exact",)),
        "GBM barrier": (gbm, wmlmc.Barrier(100, 90), ("exact",)),
        "basket of 4": (assets, wmlmc.Basket(100, [0.25] * 4), ("exact",)),
    }


def kernel_cases():
    for name, (model, payoff, schemes) in kernel_problems(heston_scheme="qe").items():
        for scheme in schemes:
            hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, scheme=scheme, base_steps=2)
            for level, steps in LEVELS.items():
                count = int(STEPS // hierarchy.cost((level,)))
                sample = partial(wmlmc.sample_level, hierarchy, level, count, rng=1, threads=1)
                yield f"{name}, {scheme}, {steps}", sample


def cheap_cases():
    def price(payoff):
        wmlmc.price(wmlmc.GBM(100, 0.2, 0.05), payoff(), maturity=1, rmse=1e-2, rng=1, threads=1)

    payoffs = {
        "call": partial(wmlmc.European, 100),
        "put": partial(wmlmc.European, 100, kind="put"),
        "digital": partial(wmlmc.Digital, 100),
        "Asian, 12 fixings": partial(wmlmc.Asian, 100, fixings=np.arange(1, 13) / 12),
    }
    return {f"GBM {name}": partial(price, payoff) for name, payoff in payoffs.items()}


def serve():
    """Answer each line, a number of calls and a case, with the CPU seconds of the fastest call."""
    cases = dict(kernel_cases()) | cheap_cases()
    for line in sys.stdin:
        calls, name = line.strip().split(" ", 1)
        seconds = []
        for _ in range(int(calls)):
            start = time.process_time()
            cases[name]()
            seconds.append(time.process_time() - start)
        print(min(seconds), flush=True)


def started(source):
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, __file__, str(source), "--serve"], subprocess.PIPE
    side = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
    if hasattr(os, "sched_setaffinity"):  # cores differ in what else they are running
        os.sched_setaffinity(side.pid, {max(os.sched_getaffinity(0))})
    return side


def compare(title, sides, names, calls, repeats, limit):
    def turn(side, name):
        print(calls, name, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    rows = []
    for name in names:
        turns = [[turn(side, name) for side in sides] for _ in range(1 + repeats)]
        here, there = np.transpose(turns[1:])
        ratio = median_ratio(here, there)
        verdict = "met" if ratio <= limit else "MISSED"
        rows.append([name, 1e3 * median(here), 1e3 * median(there), ratio, verdict])
    if rows:
        print_table(title, ["", "ms here", "ms there", "ratio", f"at most {limit}"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the other checkout's built src folder")
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not (options.source / "wmlmc").is_dir():
        parser.error(f"{options.source} holds no wmlmc folder")
    if options.serve:
        serve()
        return
    tables = [
        ("Whole prices at rmse 0.01", cheap_cases(), CALLS, CALL_LIMIT),
        (f"Kernels, {STEPS} fine steps", dict(kernel_cases()), 1, KERNEL_LIMIT),
    ]
    with started(Path(wmlmc.__file__).parents[1]) as here, started(options.source) as there:
        for title, cases, calls, limit in tables:
            names = [name for name in cases if options.only in f"{title}: {name}"]
            compare(title, (here, there), names, calls, options.repeats, limit)


if __name__ == "__main__":
    main()
