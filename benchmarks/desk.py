"""The desk suite on one thread, with default options and all set-up counted.

    python benchmarks/desk.py              # seconds, and what the run chose
    python benchmarks/desk.py --weights    # what fitted weights add over the best 0s and 1s
    python benchmarks/desk.py --peers      # against QuantLib and dal-python; see the `peers` group

The achieved error is the scatter over seeds together with the mean reported bias.
"""

import os

# The libraries read these as they load.
os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "DAL")})

import math
from statistics import fmean, stdev

import desk_trades
from frontier import LEGEND, Effort, measure, time_to
from harness import parser, print_table, timed

EFFORT = Effort(longest_run=1.0, rung_seconds=0.5, fewest_seeds=5, most_seeds=5)
TARGETS = {"QuantLib": 100, "dal-python": 30}


def runs(trade, seeds, *option_sets):
    """For each set of options, its seconds and results. The sets take turns."""
    trade.price(rng=seeds, rmse=4 * trade.rmse)  # loads the code
    timings = [
        [timed(lambda: trade.price(rng=seed, **options)) for options in option_sets]  # noqa: B023
        for seed in range(seeds)
    ]
    return [
        (fmean(s for s, _ in each), [r for _, r in each]) for each in zip(*timings, strict=True)
    ]


def achieved(results):
    return math.hypot(stdev(each.value for each in results), fmean(each.bias for each in results))


def own_row(name, trade, seeds):
    ((seconds, results),) = runs(trade, seeds, {})
    used = dict.fromkeys(
        each.name.partition(":")[0] for each in getattr(results[0], "techniques", ())
    )
    value = f"{fmean(each.value for each in results):.6g}"
    steps = fmean(each.cost for each in results)
    return [
        name,
        value,
        trade.rmse,
        achieved(results) / trade.rmse,
        steps,
        seconds,
        ", ".join(used),
    ]


def weights_row(name, trade, seeds):
    (fitted, first), (plain, second) = runs(trade, seeds, {}, {"method": "mlmc"})
    steps = fmean(each.cost for each in second) / fmean(each.cost for each in first)
    return [name, fitted, plain, plain / fitted, steps]


def peer_rows(name, trade, seeds):
    from contenders import desk_peers

    variants = desk_peers.variants(name)
    formula = desk_peers.formulas().get(name)
    if not (variants or formula):
        return
    ladders = measure(variants, EFFORT)
    ((ours, results),) = runs(trade, seeds, {})
    for variant, rungs in zip(variants, ladders, strict=True):
        # Our reported error, since a few seeds measure the achieved one too roughly.
        time = time_to(fmean(each.rmse for each in results), variant, rungs)
        top = f"{rungs[-1].rmse:.2g} in {rungs[-1].seconds:.2g} s"
        ratio = [time.seconds / ours, TARGETS[variant.library]]
        yield [name, ours, variant.library, variant.settings, top, *time, *ratio]
    if formula:
        seconds, value = timed(formula[1])
        gap = f"{abs(value - fmean(each.value for each in results)):.2g} from ours"
        yield [name, ours, "QuantLib", formula[0], gap, seconds, "", seconds / ours, ""]


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=12)
    options.add_argument("--only", type=int, nargs="+", help="rows, from 0")
    options.add_argument("--weights", action="store_true")
    options.add_argument("--peers", action="store_true")
    arguments = options.parse_args()
    seeds = 2 if arguments.quick else arguments.seeds
    newer = desk_trades.newer_trades() if hasattr(desk_trades.wmlmc, "MultiAsset") else {}
    trades = list((desk_trades.SUITE | newer).items())
    chosen = [(*trades[row], seeds) for row in arguments.only or range(len(trades))]
    if arguments.peers:
        print(LEGEND, end="\n\n")
        headings = [
            "trade",
            "ours",
            "peer",
            "settings",
            "best run",
            "theirs",
            "how",
            "ratio",
            "target",
        ]
        print_table(
            "Seconds to our error", headings, [x for each in chosen for x in peer_rows(*each)]
        )
    elif arguments.weights:
        headings = ["trade", "fitted, s", "0 and 1, s", "gain in seconds", "in steps"]
        print_table("Weights", headings, [weights_row(*each) for each in chosen])
    else:
        headings = ["trade", "value", "rmse", "achieved / rmse", "steps", "seconds", "using"]
        print_table(f"Means of {seeds} seeds", headings, [own_row(*each) for each in chosen])


if __name__ == "__main__":
    main()
