"""The study's figures, and the limits that they must meet.

Only runs that say they converged are judged for accuracy. Every trade has the same weight,
however many strikes or runs it has.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, chdtri, ndtr

from population.families import FAMILIES

WORST_TRADE, FAMILY_RMSE, COVERAGE, GAVE_UP, MEDIAN_PAST_PILOT = 2.0, 1.05, 0.93, 0.02, 0.7
PAST_PILOT = 8
"""Times the pilot's cost, from which a run has gone well past it."""
ADVICE = re.compile(
    r"rmse|max_cost|budget|base_steps|scheme|scale|smoothing|sampling|levels?=|_level|bias_decay"
)
"""A message says what to change if it names an option."""
OVERALL = "all"


@dataclass(frozen=True)
class Figures:
    """Errors are in targets. A figure that no run bears on is NaN."""

    trades: int
    runs: int
    rmse: float
    coverage: float
    worst: float
    gave_up: float
    """The share of the trades."""
    past_pilot: int
    """Trades of which at least half the runs went well past the pilot."""
    median_past_pilot: float
    milliseconds: float


def converged(outcome):
    return [run for run in outcome.runs if run.converged]


def worst_rmse(runs):
    """That of the worst strike. A NaN that says it converged is infinitely wrong."""
    return math.sqrt(_squares(runs).mean(axis=0).max()) if runs else math.nan


def gave_up(outcome):
    return 1 - len(converged(outcome)) / len(outcome.runs)


def mean_seconds(outcome):
    return sum(run.seconds for run in outcome.runs) / len(outcome.runs)


def summary(outcomes):
    """`Figures` by family, and then for `OVERALL`."""
    groups = {name: [each for each in outcomes if each.trade.family == name] for name in FAMILIES}
    figures = {name: _figures(group) for name, group in groups.items() if group}
    return figures | {OVERALL: _figures(outcomes)}


def failures(outcomes, noise=0.0):
    """A sentence for each limit that is broken.

    The limits are meant for the whole study. For a slice, `noise` widens those on families and
    on the whole by that many standard errors.
    """
    found = [text for outcome in outcomes for text in _trade_failures(outcome)]
    *families, (_, whole) = summary(outcomes).items()
    for name, figures in families:
        if figures.rmse > FAMILY_RMSE + noise / math.sqrt(2 * figures.runs):
            found.append(f"{name}: RMSE is {figures.rmse:.3g} times the target")
        least = COVERAGE - noise * math.sqrt(0.05 * 0.95 / figures.runs)
        # The normal law overstates how rare one miss is among a handful of runs.
        if figures.coverage < least and (
            bdtr(round(figures.coverage * figures.runs), figures.runs, 0.95) < ndtr(-noise)
        ):
            found.append(f"{name}: coverage is {figures.coverage:.1%}")
    if whole.gave_up > GAVE_UP + noise * math.sqrt(GAVE_UP / whole.trades):
        found.append(f"{whole.gave_up:.1%} of the trades gave up")
    least, seeds = MEDIAN_PAST_PILOT, whole.runs / whole.trades
    if noise and whole.past_pilot:
        least *= math.sqrt(chdtri(seeds, 0.5) / seeds)  # the RMSE of few runs is mostly too low
        least -= noise / math.sqrt(whole.past_pilot * seeds)
    if whole.median_past_pilot < least:
        found.append(f"past the pilot, the median RMSE is {whole.median_past_pilot:.3g} of target")
    return found


def _trade_failures(outcome):
    name, runs = f"trade {outcome.trade.number} ({outcome.trade.family})", converged(outcome)
    # On under 13 runs an honest trade can pass twice its target by luck, so the limit rises to
    # what luck does once in 100,000 trades.
    if runs and worst_rmse(runs) > max(WORST_TRADE, math.sqrt(chdtri(len(runs), 1e-5) / len(runs))):
        yield f"{name} converged with an RMSE of {worst_rmse(runs):.3g} times the target"
    for run in outcome.runs:
        if run.crashed:
            yield f"{name} raised {run.message}"
            break
        if not run.converged and not ADVICE.search(run.message):
            yield f"{name} gave up without saying what to change: {run.message!r}"
            break


def _squares(runs):
    return np.nan_to_num(np.square([run.error for run in runs]), nan=np.inf, posinf=np.inf)


def _figures(outcomes):
    judged = [runs for runs in map(converged, outcomes) if runs]
    past = []
    for outcome in outcomes:
        dear = [run for run in converged(outcome) if run.cost >= PAST_PILOT * outcome.pilot_cost]
        # A sensitivity has no target to overshoot.
        if 2 * len(dear) >= len(outcome.runs) and not outcome.trade.sensitivity:
            past.append(worst_rmse(dear))
    return Figures(
        trades=len(outcomes),
        runs=sum(len(outcome.runs) for outcome in outcomes),
        rmse=math.sqrt(_mean([_squares(runs).mean() for runs in judged])),
        coverage=_mean([np.mean([run.covered for run in runs]) for runs in judged]),
        worst=max(map(worst_rmse, judged), default=math.nan),
        gave_up=_mean([gave_up(outcome) for outcome in outcomes]),
        past_pilot=len(past),
        median_past_pilot=float(np.median(past)) if past else math.nan,
        milliseconds=1e3 * _mean([mean_seconds(outcome) for outcome in outcomes]),
    )


def _mean(values):
    return float(np.mean(values)) if values else math.nan
