"""Seconds against achieved error, and the seconds that a given error takes."""

import math
import statistics
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from harness import timed

POOLED_RUNGS = 4
LEGEND = f"""\
How each time was found, from runs at a ladder of efforts:
  between  log-log interpolation between the two rungs whose achieved RMSE brackets the target
  least    the lowest rung is already more accurate than the target: its time
  law      seconds x RMSE^2, pooled over the top {POOLED_RUNGS} rungs, is taken as constant
  fit      seconds = c RMSE^-p, with p fitted to the top {POOLED_RUNGS} rungs and held within [1, 2]
"Nx" after law or fit: an extrapolation to N times the longest run. It ignores any bias that
would appear on the way, which favours the contender."""


class Variant(NamedTuple):
    """One way to use one library."""

    library: str
    settings: str
    error: Callable[[float, int], float]
    """The value less the true price, given an effort and a seed."""
    efforts: Sequence[float]
    """Path counts or tolerances, cheapest first."""
    square_law: bool = False
    """Pseudo-random noise dominates and set-up is negligible, so rungs can be pooled."""
    distinct_seeds: float = math.inf
    """Further seeds would repeat earlier results."""
    patience: float = 1.0
    """Multiplies the longest run, where that spares an extrapolation or shows a bias."""


class Rung(NamedTuple):
    effort: float
    seconds: float
    rmse: float
    seeds: int


class Effort(NamedTuple):
    """How hard to measure."""

    longest_run: float
    """A ladder ends at the first rung that takes more seconds than this."""
    rung_seconds: float
    fewest_seeds: int
    most_seeds: int


class Time(NamedTuple):
    seconds: float
    how: str


def measure(variants, effort):
    """Each variant's rungs. All take turns, so that a drifting machine treats them alike."""
    plans = [list(_climb(variant, effort)) for variant in variants]
    turns = sorted(
        (seed / seeds, which, rung, seed)
        for which, plan in enumerate(plans)
        for rung, seeds in enumerate(plan)
        for seed in range(seeds)
    )
    runs = [[[] for _ in plan] for plan in plans]
    for _, which, rung, seed in turns:
        variant = variants[which]
        # Rungs share no seed, so that their errors are independent.
        runs[which][rung].append(_run(variant, variant.efforts[rung], 1000 * (rung + 1) + seed))
    return [
        [_summarise(*pair) for pair in zip(variant.efforts, ladder, strict=False)]
        for variant, ladder in zip(variants, runs, strict=True)
    ]


def time_to(target, variant, rungs):
    """The seconds in which the variant achieves an RMSE of `target`; see `LEGEND`."""
    top = rungs[-POOLED_RUNGS:]
    if variant.square_law and top[0].rmse > target:
        return _by_power_law(target, top, 2.0, "law")
    if rungs[-1].rmse > target:
        return _by_power_law(target, top, _fitted_power(top), "fit")
    # The last crossing, so that one lucky rung does not count as having arrived.
    for loose, tight in reversed(list(pairwise(rungs))):
        if loose.rmse > target:
            share = math.log(loose.rmse / target) / math.log(loose.rmse / tight.rmse)
            return Time(loose.seconds * (tight.seconds / loose.seconds) ** share, "between")
    return Time(rungs[0].seconds, "least")


def _run(variant, effort, seed):
    return timed(lambda: variant.error(effort, seed))


def _climb(variant, effort):
    """The seeds that each rung can afford. These runs are the warm-up, and are not counted."""
    variant.error(variant.efforts[0], 1)
    for each in variant.efforts:
        seconds, _ = _run(variant, each, 1)
        affordable = max(effort.fewest_seeds, int(effort.rung_seconds / seconds))
        yield min(affordable, effort.most_seeds, variant.distinct_seeds)
        if seconds > variant.patience * effort.longest_run:
            return


def _summarise(effort, runs):
    seconds, errors = zip(*runs, strict=True)
    rmse = math.sqrt(statistics.fmean(error**2 for error in errors))
    return Rung(effort, statistics.fmean(seconds), rmse, len(runs))


def _fitted_power(rungs):
    if len(rungs) < 2:
        return 1.0
    # The noise is in the error, so that is what is regressed.
    slope = np.polyfit(np.log([r.seconds for r in rungs]), np.log([r.rmse for r in rungs]), 1)[0]
    return -1 / float(np.clip(slope, -1, -0.5))


def _by_power_law(target, rungs, power, how):
    needed = [rung.seconds * (rung.rmse / target) ** power for rung in rungs]
    seconds = statistics.fmean(needed, weights=[rung.seeds for rung in rungs])
    reach = seconds / rungs[-1].seconds
    return Time(seconds, f"{how} {reach:.0f}x" if reach >= 1.5 else how)
