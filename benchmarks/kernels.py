"""The speed of the path kernels: against NumPy and Numba, on threads, and against their normals."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # read as NumPy loads

from functools import partial
from statistics import median
from threading import Thread

import numba_loops
import numpy as np
from against import kernel_problems
from harness import interleaved, median_ratio, parser, print_table

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc.problems.paper import CASES

IGBM = CASES["igbm"]
STEPS = 1 << 23
"""Fine steps in a timed call: enough to hide the cost of calling."""
SLOW_STEPS = 1 << 21
"""The same for NumPy and Numba."""
TARGETS = {"avx512": (12, 4), "avx2": (7, 2.5)}
"""Speed over NumPy and over Numba at 64 steps. At 4 steps, two thirds of these."""
TUNED_TARGETS = {("avx512", 64): (18, 6)}


def sampler(hierarchy, level, steps, threads=1):
    count = int(steps // hierarchy.cost((level,)))
    return partial(wmlmc.sample_level, hierarchy, level, count, rng=1, threads=threads)


def verdict(met):
    return "met" if met else "MISSED"


def check_same_work(loop, level):
    """A Numba loop must find the kernel's means and variances, or the race means nothing."""
    moments = sampler(IGBM.hierarchy(), level, STEPS)()
    mean, cov = loop()
    to_change = np.array([[1, 0], [1, -1]])
    np.testing.assert_allclose(np.diag(cov), np.diag(to_change @ moments.cov @ to_change.T), 0.1)
    error = np.sqrt(np.diag(cov) * (2**level / SLOW_STEPS + 1 / moments.count))
    np.testing.assert_array_less(abs(mean - to_change @ moments.mean), 5 * error)


def against_numpy_and_numba(level, repeats):
    steps, backends = 2**level, dispatch.available_backends()
    problem = (IGBM.model, IGBM.payoff.strike, steps, SLOW_STEPS // steps, 1)
    loops = {
        "Numba, by path": partial(numba_loops.sample, numba_loops.by_path, *problem),
        "Numba, by tile": partial(numba_loops.sample, numba_loops.by_tile, *problem),
    }
    for loop in loops.values():
        check_same_work(loop, level)
    slow = {"NumPy": sampler(IGBM.hierarchy(engine="numpy"), level, SLOW_STEPS), **loops}
    kernels = {name: sampler(IGBM.hierarchy(backend=name), level, STEPS) for name in backends}
    ns = {
        name: np.array(seconds) * 1e9 / (STEPS if name in kernels else SLOW_STEPS)
        for name, seconds in interleaved(slow | kernels, repeats).items()
    }
    rivals = ("NumPy", min(loops, key=lambda name: median(ns[name])))
    rows = [[name, median(ns[name]), *[""] * 4] for name in slow]
    for name in backends:
        row = [name, median(ns[name])]
        for which, rival in enumerate(rivals):
            ratio, targets = median_ratio(ns[rival], ns[name]), []
            if name in TARGETS:
                targets.append(TARGETS[name][which] * (1 if steps == 64 else 2 / 3))
            if (name, steps) in TUNED_TARGETS:
                targets.append(TUNED_TARGETS[name, steps][which])
            row += [ratio, ", ".join(f"{each:.3g} {verdict(ratio >= each)}" for each in targets)]
        rows.append(row)
    print_table(
        f"IGBM call, Milstein, antithetic, {steps} fine steps and their coarse path, one thread",
        ["", "ns a fine step", "over NumPy", "target", "over the faster Numba", "target"],
        rows,
    )


def side_by_side(function):
    """Two calls that share nothing: all that this machine's second core has to give."""
    other = Thread(target=function)
    other.start()
    function()
    other.join()


def threads_and_strikes(repeats):
    one = IGBM.hierarchy()
    rows = []
    for level in (2, 6):
        calls = {threads: sampler(one, level, 8 * STEPS, threads) for threads in (1, 2)}
        calls["apart"] = partial(side_by_side, sampler(one, level, 4 * STEPS))
        seconds = interleaved(calls, repeats)
        ratio = median_ratio(seconds[1], seconds[2])
        label = f"speed of 2 threads over 1, {2**level} steps"
        rows.append([label, ratio, "at least 1.8", verdict(ratio >= 1.8)])
        ceiling = median_ratio(seconds[1], seconds["apart"])
        rows.append(["the same for two unrelated calls", ceiling, "", ""])
    many = IGBM._replace(payoff=wmlmc.European(np.linspace(80, 120, 50))).hierarchy()
    calls = {"many": sampler(many, 6, STEPS), "one": sampler(one, 6, STEPS)}
    ratio = median_ratio(*interleaved(calls, repeats).values())
    rows.append(["time of 50 strikes over 1, 64 steps", ratio, "at most 2", verdict(ratio <= 2)])
    print_table("The same kernel", ["", "ratio", "target", ""], rows)


def against_normals(hierarchy, level, repeats):
    """Nanoseconds a fine step, and that as a multiple of the time to draw the step's normals."""
    program, steps = hierarchy.program, STEPS // 4
    lanes, normals = program.lanes(level), steps * program.noise.normal_rows
    draw = partial(dispatch.backend().normals, (1, 2), (level,), 0, lanes, normals // lanes)
    seconds = interleaved({"kernel": sampler(hierarchy, level, steps), "normals": draw}, repeats)
    return median(seconds["kernel"]) * 1e9 / steps, median_ratio(*seconds.values())


def multiples_of_normals(repeats):
    rows = []
    for name, (model, payoff, schemes) in kernel_problems(heston_scheme="tq").items():
        for scheme in schemes:
            hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, scheme=scheme, base_steps=2)
            cells = [x for level in (0, 1, 5) for x in against_normals(hierarchy, level, repeats)]
            rows.append([name, hierarchy.scheme, hierarchy.program.noise.normal_rows, *cells])
    levels = ("2 steps alone", "4 and 2", "64 and 32")
    print_table(
        f"Nanoseconds a fine step on {dispatch.backend_name()}, pseudo-random, and the multiple "
        "of its normals' time",
        ["", "scheme", "normals", *(head for level in levels for head in (level, "multiple"))],
        rows,
    )


def main():
    repeats = 3 if parser(__doc__).parse_args().quick else 41
    for level in (2, 6):
        against_numpy_and_numba(level, repeats)
    threads_and_strikes(repeats)
    multiples_of_normals(repeats)


if __name__ == "__main__":
    main()
