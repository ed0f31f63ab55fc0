"""Runs a trade over seeds, and records each run in units of its target."""

import re
import time
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

import wmlmc
from population.trade import ENORMOUS, Trade

SEEDS, MAX_COST, CPU_CAP = 16, 1e9, 60.0
MOST_GIVE_UPS = 2


@dataclass(frozen=True)
class Run:
    """The lists have an entry for each strike. They are empty if the run gave no result."""

    rng: int
    seconds: float
    """Of CPU."""
    converged: bool
    message: str
    """The text of any exception and warnings."""
    crashed: bool = False
    """Whether it raised anything but `BudgetError`."""
    cost: float = 0.0
    finest_level: list = field(default_factory=list)
    """In each direction."""
    error: list = field(default_factory=list)
    standard_error: list = field(default_factory=list)
    bias: list = field(default_factory=list)
    covered: list = field(default_factory=list)
    techniques: list = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    trade: Trade
    pilot_cost: float
    """Of the same call with an enormous target."""
    runs: list
    stopped: str
    """Why there are fewer runs than seeds: "gave up", "crashed" or "CPU cap"; else empty."""


def run(trade, seeds=SEEDS, *, max_cost=MAX_COST, cpu_cap=CPU_CAP):
    """Runs seeds 0 to `seeds` - 1, on one thread."""
    # The pilot goes first, so that it and no timed run pays for imports and compilation.
    pilot = _once(trade, 0, max_cost, ENORMOUS)
    runs, stopped = [], ""
    while len(runs) < seeds and not stopped:
        runs.append(_once(trade, len(runs), max_cost))
        if runs[-1].crashed:
            stopped = "crashed"
        elif sum(not each.converged for each in runs) >= MOST_GIVE_UPS:
            stopped = "gave up"
        elif sum(each.seconds for each in runs) > cpu_cap:
            stopped = "CPU cap"
    if trade.sensitivity:
        runs = _in_reported_errors(runs, trade.precision)
    return Outcome(trade, pilot.cost, runs, stopped if len(runs) < seeds else "")


def _in_reported_errors(runs, precision):
    """A sensitivity has no target, so the root mean square of its runs' error bars stands in."""
    bars = [np.hypot(each.standard_error, each.bias) for each in runs if each.error]
    unit = np.sqrt(np.mean(np.square(bars), axis=0)) + precision if bars else 1.0
    names = "error", "standard_error", "bias"
    return [
        replace(each, **{name: (getattr(each, name) / unit).tolist() for name in names})
        if each.error
        else each
        for each in runs
    ]


def _once(trade, repeat, max_cost, target=None):
    rng, result, raised = trade.rng(repeat), None, None
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = trade.evaluate(target, rng=rng, threads=1, max_cost=max_cost)
        except wmlmc.BudgetError as error:
            raised, result = error, error.result
        except Exception as error:  # one broken trade must not lose the study
            raised = error
    seconds = time.process_time() - start
    said = [each for each in (raised, *(warning.message for warning in caught)) if each is not None]
    message = " | ".join(dict.fromkeys(f"{type(each).__name__}: {each}" for each in said))
    converged = raised is None and bool(result.converged)
    crashed = raised is not None and not isinstance(raised, wmlmc.BudgetError)
    measured = {} if result is None else _measured(trade, result)
    return Run(rng, seconds, converged, message, crashed, **measured)


def _measured(trade, result):
    estimate = result.greeks[trade.greek] if trade.greek else result
    if trade.sensitivity:
        estimate = result.sensitivities[trade.sensitivity]
    truth, precision = np.atleast_1d(trade.truth), np.atleast_1d(trade.precision)
    low, high = estimate.confidence_interval(0.95)

    def in_targets(size):
        return (np.atleast_1d(size) / (1.0 if trade.sensitivity else trade.target)).tolist()

    indices = [np.atleast_1d(level.index) for level in result.levels]
    return {
        "techniques": sorted({re.split("[:,]", each.name)[0] for each in result.techniques}),
        "cost": float(result.cost),
        "finest_level": np.max(indices, axis=0).tolist()
        if len(set(map(len, indices))) == 1
        else [],
        "error": in_targets(estimate.value - truth),
        "standard_error": in_targets(estimate.standard_error),
        "bias": in_targets(estimate.bias),
        "covered": ((low - precision <= truth) & (truth <= high + precision)).tolist(),
    }
