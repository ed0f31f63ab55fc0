"""What the study prints and saves."""

import json
import math
from dataclasses import asdict
from statistics import fmean

from harness import print_table

from population import limits

HEADINGS = (
    "family",
    "trades",
    "RMSE/target",
    "coverage",
    "worst trade",
    "gave up",
    "past pilot",
    "their median",
    "mean ms",
)


def save(outcomes, path):
    """A record for each trade, with its runs. Errors are in targets."""
    records = [asdict(outcome) | {"call": outcome.trade.call()} for outcome in outcomes]
    lines = (json.dumps(record, default=repr) for record in records)
    path.write_text("[\n" + ",\n".join(lines) + "\n]\n")


def _technique_rows(outcomes):
    runs = [run for outcome in outcomes for run in limits.converged(outcome)]
    for name in sorted({name for run in runs for name in run.techniques}):
        used = [run for run in runs if name in run.techniques]
        rmse = math.sqrt(fmean(fmean(error**2 for error in run.error) for run in used))
        yield [name, len(used), f"{rmse:.2f}", f"{fmean(fmean(run.covered) for run in used):.1%}"]


def show(outcomes, listed):
    rows = [
        [
            name,
            each.trades,
            f"{each.rmse:.2f}",
            f"{each.coverage:.1%}",
            f"{each.worst:.2f}",
            f"{each.gave_up:.1%}",
            each.past_pilot,
            f"{each.median_past_pilot:.2f}",
            f"{each.milliseconds:.0f}",
        ]
        for name, each in limits.summary(outcomes).items()
    ]
    print_table("Converged runs against their targets, by family", HEADINGS, rows)
    print_table("By technique", ("technique", "runs", *HEADINGS[2:4]), _technique_rows(outcomes))
    print("Calls need: import numpy as np, wmlmc; from population import simulators\n")
    judged = [outcome for outcome in outcomes if limits.converged(outcome)]
    _list("Worst trades", sorted(judged, key=_rmse, reverse=True)[:listed])
    _list("Slowest trades", sorted(outcomes, key=limits.mean_seconds, reverse=True)[:listed])
    quitters = [outcome for outcome in outcomes if limits.gave_up(outcome)]
    _list(f"Trades that gave up, of {len(quitters)}", quitters[:listed])
    for reason in sorted({outcome.stopped for outcome in outcomes} - {""}):
        numbers = [str(outcome.trade.number) for outcome in outcomes if outcome.stopped == reason]
        print(f"Stopped early ({reason}): {' '.join(numbers)}\n")


def _rmse(outcome):
    return limits.worst_rmse(limits.converged(outcome))


def _list(title, outcomes):
    if not outcomes:
        return
    print(title)
    for outcome in outcomes:
        trade = outcome.trade
        worst = max(outcome.runs, key=lambda run: (not run.converged, *map(abs, run.error)))
        print(
            f"  {trade.number} {trade.family}: RMSE/target {_rmse(outcome):.3g} in "
            f"{len(outcome.runs)} runs of {1e3 * limits.mean_seconds(outcome):.0f} ms, "
            f"cost {worst.cost:.2g}, level {worst.finest_level}, truth {trade.truth}"
        )
        print(f"    {trade.call(rng=worst.rng)}")
        if worst.message:
            print(f"    {worst.message}")
    print()
