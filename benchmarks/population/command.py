"""Checks the error bar on seeded random trades. Exits with 1 if a limit is broken."""

import math
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from harness import output_path, parser

from population import limits, report, runner
from population.families import FAMILIES, family_of
from population.trade import draw

TRADES = len(FAMILIES) * math.ceil(1000 / len(FAMILIES))
QUICK_TRADES, QUICK_SEEDS = 3 * len(FAMILIES), 2
SLICE_NOISE = 3.0


def _options():
    options = parser(__doc__)
    add = options.add_argument
    add("--seed", type=int, default=0, help="of the population")
    add("--trades", type=int, help=f"numbers below this are drawn (default {TRADES})")
    add("--seeds", type=int, help=f"runs of each trade (default {runner.SEEDS})")
    add("--families", nargs="+", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    add("--only", nargs="+", type=int, metavar="NUMBER", help="these trades alone")
    add("--workers", type=int, default=1, help="processes")
    add("--max-cost", type=float, default=runner.MAX_COST, help="of one run")
    add("--cpu-cap", type=float, default=runner.CPU_CAP, help="seconds after which a trade stops")
    add("--list", type=int, default=8, help="how many of the worst and slowest trades to print")
    add("--output", default="population.json", help="the file's name in benchmarks/output")
    return options


def _outcome(seed, number, **options):
    return runner.run(draw(seed, number), **options)


def main():
    options = _options()
    given = options.parse_args()
    trades, seeds = (QUICK_TRADES, QUICK_SEEDS) if given.quick else (TRADES, runner.SEEDS)
    trades = trades if given.trades is None else given.trades
    seeds = seeds if given.seeds is None else given.seeds
    families = given.families or FAMILIES
    numbers = [number for number in given.only or range(trades) if family_of(number) in families]
    if not numbers or min(seeds, given.workers) < 1:
        options.error("there must be at least one trade, one seed and one worker")

    start = time.perf_counter()
    job = partial(_outcome, given.seed, seeds=seeds, max_cost=given.max_cost, cpu_cap=given.cpu_cap)
    if given.workers == 1:
        outcomes = list(map(job, numbers))
    else:
        with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
            outcomes = list(pool.map(job, numbers))
    path = output_path(given.output)
    report.save(outcomes, path)
    report.show(outcomes, given.list)

    whole = not (given.only or given.quick) and trades >= 1000 and seeds >= runner.SEEDS
    broken = limits.failures(outcomes, noise=0.0 if whole else SLICE_NOISE)
    print(f"{len(numbers)} trades of {seeds} seeds in {time.perf_counter() - start:.0f} s: {path}")
    if not whole:
        print(f"This is a slice, so the limits allow for {SLICE_NOISE:g} standard errors of noise.")
    print("\n".join(f"FAILED: {text}" for text in broken) or "Every limit is met.")
    return 1 if broken else 0
