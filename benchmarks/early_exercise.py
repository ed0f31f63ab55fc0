"""Early exercise: standard contracts against their prices, and a race with regression engines.

python benchmarks/early_exercise.py            # seconds and achieved errors, on one thread
python benchmarks/early_exercise.py --peers    # against QuantLib and dal-python
"""

import os

# The libraries read these as they load.
os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "DAL")})

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np
from frontier import LEGEND, Effort, Variant, measure, time_to
from harness import parser, print_table, timed

import wmlmc

EFFORT = Effort(longest_run=0.4, rung_seconds=1.5, fewest_seeds=3, most_seeds=12)


class Trade(NamedTuple):
    model: wmlmc.GBM | wmlmc.Heston | wmlmc.MultiGBM
    payoff: wmlmc.Payoff
    maturity: float
    dates: int
    """Equally spaced; 0 for an American."""
    truth: float
    share: float
    """Of the price, for the target."""

    def price(self, rmse, seed, threads=1):
        dates = np.linspace(0, self.maturity, self.dates + 1)[1:]
        right = wmlmc.Bermudan(self.payoff, dates) if self.dates else wmlmc.American(self.payoff)
        options = {"rmse": rmse, "rng": seed, "threads": threads}
        return wmlmc.price(self.model, right, maturity=self.maturity, **options)


def put(strike):
    return wmlmc.European(strike, kind="put")


def max_call(assets, truth):
    model = wmlmc.MultiGBM([100] * assets, 0.2, 0.0, rate=0.05, dividend=0.1)
    return Trade(model, wmlmc.BestOf(100), 3.0, 9, truth, 1e-3)


# The prices are by quadrature, or for Heston by finite differences.
TRADES = {
    "Put, 50 dates": Trade(wmlmc.GBM(36, 0.2, rate=0.06), put(40), 1.0, 50, 4.477811, 2e-4),
    "Put, 100 dates": Trade(wmlmc.GBM(40, 0.4, rate=0.06), put(40), 2.0, 100, 6.917071, 2e-4),
    "American put": Trade(wmlmc.GBM(36, 0.2, rate=0.06), put(40), 1.0, 0, 4.486674, 2e-4),
    "American put, Heston": Trade(
        wmlmc.Heston(10, 0.0625, 5.0, 0.16, 0.9, 0.1, rate=0.1), put(10), 0.25, 0, 0.520036, 1e-3
    ),
    "Max-call on 2": max_call(2, 13.9018),
    "Max-call on 5": max_call(5, 26.153),
}
RACED = ("Put, 50 dates", "Max-call on 2", "Max-call on 5")


def own_row(name, trade, seeds):
    rmse = trade.share * trade.truth
    seconds, results = zip(
        *(timed(lambda seed=seed: trade.price(rmse, seed)) for seed in range(100, 100 + seeds)),
        strict=True,
    )
    achieved = math.sqrt(fmean((each.value - trade.truth) ** 2 for each in results)) / rmse
    converged = sum(each.converged for each in results)
    return [name, rmse, achieved, f"{converged} of {seeds}", fmean(seconds), max(seconds)]


def race_rows(name, trade):
    from contenders import exercise_peers

    ours = Variant(
        "wmlmc",
        "",
        lambda rmse, seed: trade.price(rmse, seed).value - trade.truth,
        [trade.truth * 4e-3 / 3**rung for rung in range(4)],
        patience=0.5,
    )
    peers = exercise_peers.variants(trade)
    own, *ladders = measure([ours, *peers], EFFORT)
    for peer, rungs in zip(peers, ladders, strict=True):
        best = min(rungs, key=lambda rung: rung.rmse)
        same = time_to(best.rmse, ours, own)
        at_target = (time_to(trade.share * trade.truth, *x) for x in ((peer, rungs), (ours, own)))
        theirs, mine = at_target
        yield [
            *(name, peer.library, peer.settings, best.rmse, best.seconds, *same),
            *(best.seconds / same.seconds, *theirs, theirs.seconds / mine.seconds),
        ]


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=8)
    options.add_argument("--peers", type=int, nargs="*", help="races, from 0; by default all")
    arguments = options.parse_args()
    TRADES["Max-call on 2"].price(0.1, 0)  # imports
    if arguments.peers is not None:
        print(LEGEND, end="\n\n")
        names = [RACED[row] for row in arguments.peers or range(len(RACED))]
        headings = ["trade", "peer", "settings", "best RMSE", "in seconds", "ours to that", "how"]
        headings += ["ratio", "theirs to our target", "how", "ratio"]
        print_table("Seconds", headings, [x for n in names for x in race_rows(n, TRADES[n])])
        return
    seeds = 1 if arguments.quick else arguments.seeds
    headings = ["trade", "rmse", "achieved / rmse", "converged", "mean seconds", "most"]
    print_table("One thread", headings, [own_row(*each, seeds) for each in TRADES.items()])
    seconds, result = timed(lambda: TRADES["Max-call on 5"].price(3e-3, 100))
    low, high = result.confidence_interval()
    print(f"Max-call on 5, 95% interval: [{low:.4f}, {high:.4f}] in {seconds:.2g} s")


if __name__ == "__main__":
    main()
