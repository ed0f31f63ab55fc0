"""This checkout's kernels, cheapest calls and whole trades, side by side with those of another.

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
import risk_trades
from desk_trades import HESTON, SKEW, SUITE, every, newer_trades
from early_exercise import TRADES as RIGHTS
from harness import median_ratio, print_table

import wmlmc
from wmlmc.problems.paper import CASES

STEPS = 1 << 21
"""Fine steps in a timed call of a kernel: enough to hide the cost of calling."""
CALLS = 10
"""Of a cheap price in one turn. The fastest counts, since the first finds the caches cold."""
LEVELS = {0: "2 steps alone", 1: "4 and 2", 5: "64 and 32"}
KERNEL_LIMIT, CALL_LIMIT = 1.05, 1.2
TRADE_SEEDS = 5
"""A trade's work depends on its seed, so each turn takes another, and their times are added."""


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


def other_kernels():
    """The remaining schemes, observers and market events, and the adjoint, on 64 and 32 steps."""
    gbm, call, dates = wmlmc.GBM(100, 0.2, 0.05), wmlmc.European(100), every(16)
    curve = wmlmc.Curve.from_zero_rates([0.1, 0.45, 0.8], [0.01, 0.06, 0.02])
    market = wmlmc.HullWhite(curve, 0.1, 0.01, 0.3), wmlmc.CashDividends([0.5], [2])
    sde = wmlmc.SDE(100.0, lambda x, t: 2 * (100 - x), lambda x, t: 0.2 * x)
    problems = {
        "Heston call, tq": (HESTON, call),
        "Heston barrier, tq": (HESTON, wmlmc.Barrier(100, 125, "up-out")),
        "CEV call": (wmlmc.CEV(100, 1, 0.7), call),
        "steep CEV call": (wmlmc.CEV(100, 8, 0.2), call),
        "convex CEV call": (wmlmc.CEV(100, 0.02, 1.5), call),
        "SABR call": (wmlmc.SABR(100, 2, 0.5, 0.4, -0.3), call),
        "Merton call": (wmlmc.Merton(100, 0.2, 1, -0.1, 0.1), call),
        "local volatility call": (SKEW, call),
        "three local volatilities": (wmlmc.MultiAsset([SKEW] * 3, 0.5), wmlmc.WorstOf(100)),
        "two Hestons": (wmlmc.MultiAsset([HESTON] * 2, 0.5), wmlmc.WorstOf(100)),
        "GBM, Hull-White and cash": (wmlmc.GBM(100, 0.2, *market), wmlmc.Asian(100)),
        "GBM lookback": (gbm, wmlmc.Lookback()),
        "GBM rebate": (gbm, wmlmc.Barrier(100, 90, rebate=1)),
        "GBM double barrier": (gbm, wmlmc.DoubleBarrier(100, 80, 125)),
        "GBM dated barrier": (gbm, wmlmc.Barrier(100, 90, monitoring=dates)),
        "GBM variance swap": (gbm, wmlmc.VarianceSwap(0.04, [0, *dates])),
        "SDE call": (sde, call),
    }
    for name, (model, payoff) in problems.items():
        yield name, wmlmc.PathHierarchy(model, payoff, maturity=1, base_steps=16), 2
    adjoints = {
        "basket of 5": risk_trades.basket(5),
        "basket of 60": risk_trades.BASKET,
        "surface": risk_trades.SURFACE,
        "Heston call": risk_trades.HESTON_CALL,
    }
    for name, trade in adjoints.items():
        yield f"adjoint, {name}", trade.hierarchy(), trade.level


def other_kernel_cases():
    for name, hierarchy, level in other_kernels():
        moves = hierarchy.cost((level,)) * len(hierarchy.model.initial_prices)
        count = int(STEPS // moves)
        yield name, partial(wmlmc.sample_level, hierarchy, level, count, rng=1, threads=1)


def trade_cases():
    """Each takes a seed."""
    for name, trade in (SUITE | newer_trades()).items():
        yield name, lambda seed, trade=trade: trade.price(rng=seed)
    for name, trade in RIGHTS.items():
        yield name, partial(trade.price, trade.share * trade.truth)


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
    """Answer each line with the CPU seconds of the fastest of some calls of a case."""
    cases = dict(kernel_cases()) | dict(other_kernel_cases()) | cheap_cases()
    trades = dict(trade_cases())
    for line in sys.stdin:
        calls, seed, name = line.strip().split(" ", 2)
        case, seconds = cases.get(name) or partial(trades[name], int(seed)), []
        for _ in range(int(calls)):
            start = time.process_time()
            case()
            seconds.append(time.process_time() - start)
        print(min(seconds), flush=True)


def started(source):
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, __file__, str(source), "--serve"], subprocess.PIPE
    side = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
    if hasattr(os, "sched_setaffinity"):  # cores differ in what else they are running
        os.sched_setaffinity(side.pid, {max(os.sched_getaffinity(0))})
    return side


def compare(title, sides, names, calls, repeats, limit, ratio_of):
    def turn(side, seed, name):
        print(calls, seed, name, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    rows = []
    for name in names:
        turns = [[turn(side, seed, name) for side in sides] for seed in range(1 + repeats)]
        here, there = np.transpose(turns[1:])
        ratio = ratio_of(here, there)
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
    kernels = dict(kernel_cases()) | dict(other_kernel_cases())
    repeats, total_ratio = options.repeats, lambda here, there: sum(here) / sum(there)
    tables = [
        ("Whole prices at rmse 0.01", cheap_cases(), CALLS, repeats, CALL_LIMIT, median_ratio),
        (f"Kernels, {STEPS} fine steps", kernels, 1, repeats, KERNEL_LIMIT, median_ratio),
        ("Trades", dict(trade_cases()), 1, min(repeats, TRADE_SEEDS), CALL_LIMIT, total_ratio),
    ]
    with started(Path(wmlmc.__file__).parents[1]) as here, started(options.source) as there:
        for title, cases, *how in tables:
            names = [name for name in cases if options.only in f"{title}: {name}"]
            compare(title, (here, there), names, *how)


if __name__ == "__main__":
    main()
