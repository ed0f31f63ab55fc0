"""What the adjoint costs, on one thread.

python benchmarks/risks.py            # multiples of the price, memory, and a barrier's Greeks
python benchmarks/risks.py --peers    # against dal-python's adjoint and JAX; see the `peers` group
"""

import os

# The libraries read these as they load.
os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "DAL")})

import math
import warnings
from functools import partial
from statistics import fmean, median

import numpy as np
from desk_trades import DAILY_BARRIER, HESTON, SUITE, every
from embedding import in_fresh_python, megabytes
from frontier import LEGEND, Effort, Variant, measure, time_to
from harness import interleaved, median_ratio, parser, print_table, timed
from population.spec import Spec
from population.truths import truth
from risk_trades import BASKET, HESTON_CALL, SURFACE, basket

import wmlmc
from wmlmc.multilevel.hierarchy import Task

COSTED = {
    **{f"Basket of {assets}": basket(assets) for assets in (5, 50, 60, 500)},
    "Local volatility Asian, 20 x 30 nodes": SURFACE,
    "Heston call": HESTON_CALL,
    "Heston Asian, 252 fixings": HESTON_CALL._replace(
        payoff=wmlmc.Asian(100, fixings=every(252)), level=0
    ),
}
RACED = {
    "Basket of 60": (BASKET, (3e-3, 5e-4), 3e7),
    "Local volatility Asian": (SURFACE, (3e-2, 1e-2), 1e9),
    "Heston call": (HESTON_CALL, (1e-2, 3e-3), 3e8),
}
"""With the relative errors to reach, and the steps of the run that stands for the truth."""
EFFORT = Effort(longest_run=1.5, rung_seconds=0.5, fewest_seeds=3, most_seeds=6)
NORMALS = 1 << 24
"""In a timed call: enough to hide the cost of calling."""


def cost_row(name, trade, repeats):
    set_up, with_risks = timed(trade.hierarchy)
    alone = trade.hierarchy(with_risks=False)
    normals = alone.cost((trade.level,)) * alone.program.noise.normal_rows
    count = 1 << int(math.log2(NORMALS / normals))
    inputs = sum(np.size(getattr(trade.model, each)) for each in trade.arguments)
    row = [name, inputs]
    for sobol in (True, False):
        task = Task((1, 2), (trade.level,), 0, count, sobol)
        calls = {each: partial(each.sample, task, 1) for each in (with_risks, alone)}
        seconds = interleaved(calls, repeats)
        row += [median(seconds[alone]), median_ratio(*seconds.values())]
    return [*row, set_up]


def memory_row(steps, paths):
    before, after = in_fresh_python(f"""
from wmlmc import *
print(open("/proc/self/status").read(), "---")
paths = PathHierarchy({HESTON!r}, Asian(100), maturity=1, base_steps={steps}, sensitivities="all")
sample_level(paths, 0, {paths}, rng=1, threads=1)
print(open("/proc/self/status").read())
""").split("---")
    return [steps, paths, megabytes(after, "VmHWM") - megabytes(before, "VmRSS")]


def barrier_rows(seeds):
    targets = {"delta": 1e-3, "gamma": 1e-4}
    trade = SUITE["GBM up-and-out, daily"]
    fields = {name: getattr(DAILY_BARRIER, name) for name in ("strike", "barrier", "knock", "kind")}
    model = Spec("GBM", s0=trade.model.s0, sigma=trade.model.sigma, rate=trade.model.rate)
    payoff = Spec("Barrier", **fields, monitoring=every(252).tolist())
    run = partial(trade.price, greeks=targets, rmse={"value": 1.0, **targets})
    seconds, results = zip(*(timed(partial(run, rng=seed)) for seed in range(seeds)), strict=True)
    for name, target in targets.items():
        exact = truth(model, payoff, 1.0, name).value
        error = math.sqrt(fmean((each.greeks[name].value - exact) ** 2 for each in results))
        yield [name, target, error / target, fmean(seconds), max(seconds)]


def race_rows(name, trade, targets, steps):
    from contenders import risk_peers

    exact = trade.risks(budget=steps, rng=0)

    def variant(library, settings, risks, efforts):
        def error(effort, seed):
            pairs = zip(risks(effort, seed), exact, strict=True)
            return math.sqrt(fmean(np.sum((x - y) ** 2) / np.sum(y**2) for x, y in pairs))

        return Variant(library, settings, error, efforts)

    budgets = [steps / 4**rung for rung in range(6, 1, -1)]
    ours = variant("wmlmc", "", lambda x, seed: trade.risks(budget=x, rng=seed), budgets)
    peers = [variant(*each) for each in risk_peers.entries(trade)]
    own, *ladders = measure([ours, *peers], EFFORT)
    for target in targets:
        mine = time_to(target, ours, own)
        for peer, rungs in zip(peers, ladders, strict=True):
            theirs = time_to(target, peer, rungs)
            top = f"{rungs[-1].rmse:.2g} in {rungs[-1].seconds:.2g} s"
            ratio = theirs.seconds / mine.seconds
            yield [name, target, *mine, peer.library, peer.settings, top, *theirs, ratio]


def main():
    options = parser(__doc__)
    options.add_argument("--peers", type=int, nargs="*", help="races, from 0; by default all")
    arguments = options.parse_args()
    if arguments.peers is not None:
        # JAX has no setting for its threads.
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        warnings.simplefilter("ignore", wmlmc.ConvergenceWarning)
        print(LEGEND, end="\n\n")
        names = [list(RACED)[row] for row in arguments.peers or range(len(RACED))]
        headings = ["trade", "error", "ours", "how", "peer", "settings", "best run", "theirs"]
        print_table(
            "Seconds to a relative error: each argument's norm, in the root mean square",
            [*headings, "how", "ratio"],
            [row for name in names for row in race_rows(name, *RACED[name])],
        )
        return
    repeats = 2 if arguments.quick else 9
    BASKET.hierarchy()  # loads the code
    print_table(
        "The price's seconds, and the price with its risks as a multiple, on the same paths",
        ["trade", "risks", "Sobol", "multiple", "pseudo-random", "multiple", "set-up"],
        [cost_row(name, trade, repeats) for name, trade in COSTED.items()],
    )
    print_table(
        "Peak memory above the import, with all of Heston's risks",
        ["steps", "paths", "MB"],
        [memory_row(*each) for each in ((100, 256), (10_000, 256), (10_000, 4096))],
    )
    headings = ["", "rmse", "achieved / rmse", "mean seconds", "most"]
    print_table("The daily GBM barrier, both at once", headings, barrier_rows(repeats))


if __name__ == "__main__":
    main()
