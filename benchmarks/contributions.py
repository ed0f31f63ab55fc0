"""What the kernels, scheme, Sobol points, weights and extrapolation each save, on one thread."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # read as NumPy loads

import math
from statistics import fmean
from typing import NamedTuple

from harness import median_ratio, parser, print_table, timed

import wmlmc
from wmlmc.problems.paper import CASES

PLAIN = {
    "scheme": "milstein",
    "refinement": 2,
    "base_steps": 1,
    "antithetic": True,
    "smoothing": False,
    "method": "mlmc",
    "sampling": "random",
    "extrapolate": False,
}
"""The paper's MLMC."""
SCHEME = {"method": "mlmc", "sampling": "random", "extrapolate": False}
SOBOL = SCHEME | {"sampling": "sobol"}
WEIGHTS = SOBOL | {"method": "wmlmc"}
STAGES = {
    "plain MLMC, compiled": (PLAIN, None),
    "+ default scheme": (SCHEME, "plain MLMC, compiled"),
    "+ Sobol points": (SOBOL, "+ default scheme"),
    "+ weights": (WEIGHTS, "+ Sobol points"),
    "+ extrapolation": (WEIGHTS | {"extrapolate": True}, "+ weights"),
    "weights alone": (PLAIN | {"method": "wmlmc"}, "plain MLMC, compiled"),
    "Sobol points alone": (PLAIN | {"sampling": "sobol"}, "plain MLMC, compiled"),
    "extrapolation alone": (PLAIN | {"extrapolate": True}, "plain MLMC, compiled"),
    "defaults": ({}, "plain MLMC, compiled"),
}
"""Options, and the stage that each is compared with."""
SOBOL_STAGES = ("+ Sobol points", "+ weights", "+ extrapolation")
SOBOL_TIGHTENING = 10
NUMPY_LOOSENING = 4
"""The NumPy engine is too slow to run often at the full accuracy."""


class Run(NamedTuple):
    seconds: float
    steps: float
    error: float


def run(case, rmse, seed, options):
    options = {"maturity": 1, "rmse": rmse, "rng": seed, "threads": 1} | options
    seconds, result = timed(lambda: wmlmc.price(case.model, case.payoff, **options))
    return Run(seconds, result.cost, result.value - case.exact_price)


def take_turns(case, rmse, stages, seeds):
    """Each stage's runs, by seed, after a warm-up."""
    for options in stages.values():
        run(case, 10 * rmse, seeds, options)
    rounds = [[run(case, rmse, seed, each) for each in stages.values()] for seed in range(seeds)]
    return dict(zip(stages, zip(*rounds, strict=True), strict=True))


def mean(runs, field):
    return fmean(getattr(each, field) for each in runs)


def gain(before, after, field="seconds"):
    return mean(before, field) / mean(after, field)


def kernel_gain(case, rmse, seeds):
    engines = {engine: PLAIN | {"engine": engine} for engine in ("numpy", "compiled")}
    runs = take_turns(case, rmse, engines, seeds)
    return median_ratio(*([each.seconds for each in runs[engine]] for engine in engines))


def study(title, case, rmse, seeds, names=tuple(STAGES)):
    runs = take_turns(case, rmse, {name: STAGES[name][0] for name in names}, seeds)
    rows = []
    for name, own in runs.items():
        before = runs.get(STAGES[name][1])
        achieved = math.sqrt(fmean(each.error**2 for each in own))
        gains = [gain(before, own, field) if before else "" for field in ("steps", "seconds")]
        rows.append([name, achieved, mean(own, "steps"), mean(own, "seconds"), *gains])
    print_table(
        f"{title}, rmse {rmse:g}, means over {seeds} seeds",
        ["", "achieved RMSE", "steps", "seconds", "gain in steps", "gain in seconds"],
        rows,
    )
    return runs


def contributions(title, case, rmse, seeds):
    runs = study(title, case, rmse, seeds)
    loose = NUMPY_LOOSENING * rmse
    kernels = kernel_gain(case, loose, max(2, seeds // 4))
    print(f"The kernels: plain MLMC is {kernels:.1f}x as fast as on NumPy, at rmse {loose:g}.\n")
    # The pilot alone nearly meets that target with Sobol points, which leaves little to save.
    study(title, case, rmse / SOBOL_TIGHTENING, seeds, SOBOL_STAGES)
    return runs


def weights_on_two_threads(case, rmse, seeds):
    stages = {method: PLAIN | {"method": method, "threads": 2} for method in ("mlmc", "wmlmc")}
    return gain(*take_turns(case, rmse, stages, seeds).values())


def print_targets(runs, on_two_threads, judged):
    plain, weighted = runs["plain MLMC, compiled"], runs["weights alone"]
    floors = [
        ("defaults over plain MLMC, seconds", gain(plain, runs["defaults"]), 20),
        ("WMLMC over MLMC, steps", gain(plain, weighted, "steps"), 1.6),
        ("WMLMC over MLMC, seconds", gain(plain, weighted), 1.5),
        ("the same on two threads", on_two_threads, 1.5),
    ]
    rows = [[name, value, f"at least {floor}", value >= floor] for name, value, floor in floors]
    steps = mean(weighted, "steps")
    rows.append(["WMLMC's mean steps", steps, "at most 2.0e8", steps <= 2e8])
    print_table(
        "IGBM call, against the targets for rmse 0.001",
        ["", "measured", "target", ""],
        [[*row, ("met" if met else "MISSED") if judged else "looser run"] for *row, met in rows],
    )


def main():
    quick = parser(__doc__).parse_args().quick
    looser, seeds = (5, 3) if quick else (1, 20)
    print("A row with + is compared with the row above it, and the others with plain MLMC.")
    print("The default scheme includes the default smoothing and base steps.\n")
    runs = contributions("IGBM call", CASES["igbm"], looser * 1e-3, seeds)
    contributions("Continuous Asian call", CASES["asian"], looser * 2e-3, seeds)
    on_two_threads = weights_on_two_threads(CASES["igbm"], looser * 1e-3, seeds)
    print_targets(runs, on_two_threads, judged=not quick)


if __name__ == "__main__":
    main()
