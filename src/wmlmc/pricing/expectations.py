"""What a payoff's expression tells the estimator before any path is sampled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc.expressions.graph import Graph
from wmlmc.pricing.path import Path
from wmlmc.process import observations as seen
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.formula import TINY
from wmlmc.process.observations import Observation, Reading, Rule
from wmlmc.process.program import Program

PROBES = 256
PROBE_REACH = 3.0
"""In deviations of the log price."""
FAR_FINER = 48
"""Steps in a model's time scale, past which the next order cannot cancel a correction."""
BENT_ORDER = 1.5
"""Of a bridge that allows for the slope of the variance. One that freezes it has order 1."""


def graph_of(value: Any) -> Graph:
    return Graph(value if isinstance(value, list) else [value])


def weak_order(dynamics: Dynamics, observations: Sequence[Observation]) -> float | None:
    """The lower of the scheme's order and that of watching the path only at its steps."""
    exact_bridges = dynamics.exact_bridges
    orders = [each.weak_order(exact_bridges) for each in observations]
    if not orders:
        return math.inf
    for k, each in enumerate(observations):
        if each.rule is Rule.BRIDGE and dynamics.schemes[each.asset].skewed and not dynamics.jumps:
            orders[k] = max(orders[k], BENT_ORDER)
    return None if dynamics.weak_order is None else min(dynamics.weak_order, *orders)


def least_level(program: Program, time_scale: float) -> int:
    """The level of the second correction whose coarse steps are no longer than `time_scale`.

    On a base grid that is far finer than that, and than the horizon, the first is enough.
    """
    time_scale = min(time_scale, program.dynamics.time_scale)
    longest = float(np.diff(program.times).max())
    if 0 < FAR_FINER * longest <= min(time_scale, program.times[-1]):
        return 1
    excess = min(1e12, longest / (time_scale or 1e-300))
    return 2 + math.ceil(math.log(max(1.0, excess), program.refinement) - 1e-9)


def observed_range(value: Any, path: Path) -> float | None:
    """How widely the payment varies when all that it observes is scattered."""
    model, rng = path.setting.model, np.random.default_rng(0)

    def scattered(label: Any) -> Any:
        if isinstance(label, seen.Spot):
            return model.initial_prices[label.asset]
        if not isinstance(label, Reading):
            return 1.0
        observation = label.observation
        if isinstance(observation, seen.Barrier):
            return rng.integers(0, 2, PROBES).astype(float)
        if isinstance(observation, seen.Deflator):
            return np.exp(rng.uniform(-0.1, 0.1, PROBES))
        spread = min(1.0, model.assets[observation.asset].spread(path.maturity))
        if isinstance(observation, seen.SquaredReturns):
            return spread**2 * rng.uniform(0, PROBE_REACH, PROBES)
        if label.row == "deviation":
            return TINY
        shifts = spread * rng.uniform(-PROBE_REACH, PROBE_REACH, PROBES)
        prices = (model.initial_prices[observation.asset] or 0.01) * np.exp(shifts)
        read = (
            np.log(abs(prices))
            if getattr(observation, "log", False) and label.row != "mean"
            else prices
        )
        if isinstance(observation, seen.Sum):
            return read * math.fsum(observation.weights)
        return read * path.maturity if isinstance(observation, seen.Integral) else read

    # A quarter of a call's range here is about one deviation of its underlying.
    ranges = [np.ptp(values) / 4 for values in graph_of(value).evaluate(scattered)]
    return float(max(ranges)) if 0 < min(ranges) <= max(ranges) < math.inf else None


def bridges_are_sound(value: Any, path: Path) -> bool:
    """A bridge gives each observation its own law, but not its law together with another.

    What a barrier reads from one is an expectation already, so the payment must be linear in it.
    """
    bridged = [each for each in path.observations if each.rule is Rule.BRIDGE]
    if len({each.asset for each in bridged}) > 1:
        return False
    if not bridged or all(isinstance(each, seen.Integral) for each in bridged):
        return True  # they share one area
    if len(bridged) > 1 or isinstance(bridged[0], seen.Extremum):
        return len(bridged) == 1
    degrees: list[int] = []
    for op, operands, label in graph_of(value).nodes:
        given = [degrees[operand] for operand in operands]
        if op == "leaf":
            degree = int(isinstance(label, Reading) and label.observation == bridged[0])
        elif op in ("add", "subtract") or (op == "where" and not given[0]):
            degree = max(given)
        elif op == "multiply" or (op == "divide" and not given[1]):
            degree = sum(given)
        else:
            degree = 2 * any(given)
        if degree > 1:
            return False
        degrees.append(degree)
    return True
