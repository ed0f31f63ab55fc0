"""What theory tells the estimator about a problem before any path is sampled."""

from __future__ import annotations

import math

import numpy as np

from wmlmc._kernels.program import Contract, Dynamics, Program
from wmlmc.pricing.model import Model


def weak_order(dynamics: Dynamics, contract: Contract) -> float | None:
    """The lower of the scheme's order and that of watching the path only at its steps."""
    if contract.constant:
        return math.inf
    if dynamics.weak_order is None:
        return None
    subject, _, rule = contract.watch.partition("-")
    exact_bridge = dynamics.weak_order == math.inf and not dynamics.jumps
    if rule == "bridge" and exact_bridge and (subject != "integral" or contract.geometric):
        return math.inf
    if subject == "integral":
        return min(dynamics.weak_order, 1.0 if rule == "right" else 2.0)
    return min(dynamics.weak_order, {"steps": 0.5, "bridge": 1.0}.get(rule, math.inf))


def least_level(program: Program, time_scale: float) -> int:
    """The level of the second correction whose coarse steps are no longer than `time_scale`."""
    excess = min(1e12, float(np.diff(program.times).max()) / (time_scale or 1e-300))
    return 2 + math.ceil(math.log(max(1.0, excess), program.refinement) - 1e-9)


def rare_outcome(model: Model, program: Program, maturity: float) -> float | None:
    """Roughly what a path pays when it unexpectedly ends in the money."""
    contract = program.contract
    if contract.function is not None:
        scale: float | None = contract.function.scale
        return scale
    strike, slope, cash = contract.terms.T.tolist()
    if contract.settlement == "bond":
        return 0.01 * abs(float(slope[0]))
    spots = model.initial_prices
    assets = range(len(spots))
    spread = min(3.0, max(map(model.volatility, assets)) * math.sqrt(maturity))
    spread = max(spread, model.jump_size(upward=contract.direction > 0))
    size = max(map(abs, spots)) or max(map(abs, strike))
    if _unbounded(contract):
        # A wide lognormal's mean comes from paths two deviations past its own spread, and a sample
        # that has none of them looks precise.
        time = maturity / 3 if contract.geometric and not contract.dates else maturity
        tail = max(model.tail_spread(time, asset) for asset in assets)
        size *= math.exp(min(150.0, max(0.0, tail * (0.5 * tail + 2) - 1.5)))
    if program.control:
        size *= program.control.remainder
    if contract.settlement == "basket":
        size *= float(np.abs(contract.weights).sum())
    at_strike = max(abs(a * k + b) for k, a, b in zip(strike, slope, cash, strict=True))
    return max(1e-300, float(at_strike + abs(slope[0]) * size * spread + abs(contract.rebate)))


def _unbounded(contract: Contract) -> bool:
    """Whether the payment grows with the price."""
    if contract.settlement == "barrier" and contract.side < 0 and not contract.knock_in:
        return False
    short = contract.settlement == "floating" or min(contract.weights.tolist()) < 0
    return contract.direction > 0 or short
