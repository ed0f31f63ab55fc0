"""The user's own model and payoff against the built-in kernels that do the same sums."""

from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from harness import interleaved, median_ratio, parser, print_table, timed

import wmlmc
from wmlmc._kernels import native

MODEL_TARGET, PAYOFF_TARGET = 3.0, 2.0
"""For traced code, without Numba."""
CALL = wmlmc.European(100)
IGBM = wmlmc.IGBM(100, kappa=2, theta=100, sigma=0.2, rate=0.05)
FIXINGS = np.arange(1, 13) / 12
VOLATILITY_BY_YEAR = np.array([0.2, 0.3])


def drift(x, t):
    return 2 * (100 - x)


def diffusion(x, t):
    return 0.2 * x


def branching_diffusion(x, t):
    return 0.2 * x if t < 2 else 0.3 * x


def tabled_diffusion(x, t):
    """An index cannot be traced, so Numba compiles this as written."""
    return VOLATILITY_BY_YEAR[int(t)] * x


def asian(prices):
    return np.maximum(prices.mean(axis=1) - 100, 0)


def cliquet(prices):
    return np.clip(prices[:, 1:] / prices[:, :-1] - 1, -0.01, 0.01).sum(axis=1)


def tracing_times():
    rows = []
    for function in (asian, cliquet):
        for dates in (252, 2520):
            payoff = wmlmc.PathPayoff(function, np.arange(1, dates + 1) / dates, jit=True)
            rows.append([function.__name__, dates, timed(partial(hierarchy, IGBM, payoff))[0], 1.0])
    print_table("Tracing, checking and compiling", ["payoff", "dates", "seconds", "at most"], rows)


def hierarchy(model, payoff):
    return wmlmc.PathHierarchy(model, payoff, maturity=1.0, scheme="milstein", base_steps=1)


def compare(title, problems, level, steps, repeats):
    """The first problem is the built-in. Each is (model, payoff, any target)."""
    setup, runs, counts = {}, {}, {}
    for name, (model, payoff, _) in problems.items():
        with patch.object(native, "MAX_INSTRUCTIONS", native.MAX_INSTRUCTIONS * ("LLVM" in name)):
            setup[name], built = timed(partial(hierarchy, model, payoff))
        counts[name] = int(steps / built.cost((level,)) / (1 if built.threaded else 16))
        runs[name] = partial(wmlmc.sample_level, built, level, counts[name], rng=1, threads=1)
    each = {
        name: [1e9 * s / (counts[name] * built.cost((level,))) for s in seconds]
        for name, seconds in interleaved(runs, repeats).items()
    }
    built_in = next(iter(each.values()))
    rows = [
        (name, median(ns), median_ratio(ns, built_in), problems[name][2] or "")
        for name, ns in each.items()
    ]
    print_table(
        title,
        ["", "ns a fine step", "over built-in", "at most", "set-up, s"],
        [(*row, setup[row[0]]) for row in rows],
    )


def main():
    quick = parser(__doc__).parse_args().quick
    steps, repeats = (1 << 22, 5) if quick else (1 << 24, 21)
    own = partial(wmlmc.SDE, 100, drift, rate=0.05)
    models = {
        "IGBM": (IGBM, CALL, None),
        "SDE, traced": (own(diffusion, jit=True), CALL, MODEL_TARGET),
        "SDE, traced, with LLVM": (own(diffusion, jit=True), CALL, 2.0),
        "SDE, branching": (own(branching_diffusion, jit=True), CALL, MODEL_TARGET),
        "SDE, by Numba": (own(tabled_diffusion), CALL, None),
        "SDE, in Python": (own(diffusion, jit=False), CALL, None),
    }
    for level in (6, 2):
        compare(f"IGBM call, Milstein, {2**level} steps, one thread", models, level, steps, repeats)
    payoffs = {
        "Asian": (IGBM, wmlmc.Asian(100, fixings=FIXINGS), None),
        "PathPayoff, traced": (IGBM, wmlmc.PathPayoff(asian, FIXINGS, jit=True), PAYOFF_TARGET),
        "PathPayoff, in Python": (IGBM, wmlmc.PathPayoff(asian, FIXINGS, jit=False), None),
    }
    compare("IGBM Asian call, 12 fixings, 24 steps, one thread", payoffs, 1, steps, repeats)

    tracing_times()

    run = partial(wmlmc.sample_level, hierarchy(own(diffusion), CALL), 6, steps // 64, rng=1)
    seconds = interleaved({n: partial(run, threads=n) for n in (1, 2)}, repeats)
    print_table(
        "SDE, traced, 64 steps",
        ["threads", "speed-up", "at least"],
        [(2, median_ratio(seconds[1], seconds[2]), 1.8)],
    )


if __name__ == "__main__":
    main()
