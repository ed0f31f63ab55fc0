"""Control variates for an arithmetic Asian, from the geometric average G.

Under exact lognormal steps G is lognormal on every level, so a control has one known mean and the
sum still telescopes. Grids are short and calls are many, so this is plain Python and not NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

import numpy as np

from wmlmc._kernels.program import Control, Program

FARTHEST_TRIGGER = 40.0
"""In deviations of log G. No path gets so far."""


class _Law(NamedTuple):
    """Of log G, and of the price at each base time."""

    centre: float
    deviation: float
    forwards: list[float]
    loadings: list[float]
    """The covariance of the log price with log G, over the deviation."""
    spread: float
    """The deviation of the last log price."""


def can_control(program: Program) -> bool:
    model, contract = program.dynamics, program.contract
    return (
        model.stepper == "brownian"
        and not model.jumps
        and contract.settlement == "average"
        and contract.watch in ("fixings", "integral-bridge")
        and not contract.geometric
    )


def control_for(program: Program) -> Control:
    try:
        return _control(program)
    except ArithmeticError:
        raise ValueError(
            "the average is out of floating-point range: sigma, rate or maturity is far too large"
        ) from None


def _control(program: Program) -> Control:
    times = program.times.tolist()
    lengths = [end - start for start, end in pairwise(times)]
    # The share of the average that is still to come at each end of each interval.
    if program.contract.dates:
        weights = program.date_weights.tolist()
        ahead = [(1 - past, 1 - past) for past in accumulate(weights[:-1])]
    else:
        weights = [(a + b) / (2 * times[-1]) for a, b in pairwise([0.0, *lengths, 0.0])]
        ahead = list(pairwise(1 - time / times[-1] for time in times))
    laws = [
        _law(start, parameters, lengths, ahead)
        for (start,), parameters in zip(
            program.starts.tolist(), program.parameters.tolist(), strict=True
        )
    ]
    # The better control jumps at its trigger, which a Greek's small bumps would magnify.
    if program.contract.dates and len(laws) == 1:
        return _triggered_average(program, weights, laws[0])
    return _geometric_option(program, weights, laws)


def _law(
    start: float,
    parameters: Sequence[Sequence[float]],
    lengths: Sequence[float],
    ahead: Sequence[tuple[float, float]],
) -> _Law:
    centre = log_forward = start
    variance = total_variance = 0.0
    forwards, covariances = [math.exp(start)], [0.0]
    for (drift, sigma), length, (early, late) in zip(parameters, lengths, ahead, strict=True):
        step_variance, share = sigma * sigma * length, (early + late) / 2
        centre += drift * length * share
        variance += step_variance * (early * early + early * late + late * late) / 3
        total_variance += step_variance
        log_forward += drift * length + step_variance / 2
        forwards.append(math.exp(log_forward))
        covariances.append(covariances[-1] + step_variance * share)
    deviation = max(math.sqrt(variance), 1e-150)
    loadings = [covariance / deviation for covariance in covariances]
    return _Law(centre, deviation, forwards, loadings, math.sqrt(total_variance))


def _geometric_option(program: Program, weights: Sequence[float], laws: Sequence[_Law]) -> Control:
    """The same option on G (Kemna and Vorst)."""
    sign, terms = program.contract.direction, program.contract.terms
    means = [math.exp(law.centre + law.deviation**2 / 2) for law in laws]
    # Scaled to about the arithmetic average's mean, the two are in the money together.
    scale = sum(map(mul, weights, laws[0].forwards)) / means[0]

    def payment(mean: float, deviation: float, strike: float, slope: float, cash: float) -> float:
        depth = math.log(mean / strike) / deviation if strike > 0 else math.inf
        tilted, chance = (_normal_cdf(sign * (depth + by * deviation)) for by in (0.5, -0.5))
        return slope * mean * tilted + cash * chance

    payments = [
        [payment(scale * mean, law.deviation, *row) for row in terms.tolist()]
        for mean, law in zip(means, laws, strict=True)
    ]
    remainder = min(1.0, laws[0].spread / 4)
    return Control(scale, terms[:, 0].copy(), False, np.array(payments), remainder)


def _triggered_average(program: Program, weights: Sequence[float], law: _Law) -> Control:
    """The option's own excess, paid wherever G predicts that it is in the money.

    Its mean is the lower bound of Curran, and of Rogers and Shi. What is left to sample is zero on
    every path for which the prediction is right.
    """
    sign, parts = program.contract.direction, list(map(mul, weights, law.forwards))
    triggers, payments, remainder = [], [], 0.0
    for strike, slope, cash in program.contract.terms.tolist():
        depth = _break_even(parts, law.loadings, strike)
        tilted = sum(map(mul, parts, [_normal_cdf(sign * (each - depth)) for each in law.loadings]))
        payments.append(slope * tilted + cash * _normal_cdf(-sign * depth))
        # Out of reach by any margin, even where the deviation is below rounding.
        reach = depth * (law.deviation if abs(depth) < FARTHEST_TRIGGER else math.inf)
        triggers.append(math.exp(law.centre + reach))
        remainder = max(remainder, _remainder(law, depth))
    return Control(1.0, np.array(triggers), True, np.array([payments]), remainder)


def _remainder(law: _Law, depth: float) -> float:
    """Given G, the average varies with the path's roughness, its trend and its uneven forwards.

    What is left to sample is rare and skewed, so this is a few times its usual size.
    """
    depth = max(-3.0, min(depth, 3.0))
    uneven = 1 - min(law.forwards) / max(law.forwards)
    height = math.exp(max(0.0, depth) * min(law.deviation, 1.0))
    return height * min(1.0, (law.spread * (1 + abs(depth)) + uneven) / 10)


def _break_even(parts: Sequence[float], loadings: Sequence[float], strike: float) -> float:
    """The deviations of log G at which the average is expected to equal the strike.

    Any value would leave the price unbiased. Newton's method works on the logarithm of that
    expectation, which is convex and nearly straight.
    """
    depth = 0.0
    for _ in range(20):
        expected = [
            part * math.exp(loading * (depth - loading / 2))
            for part, loading in zip(parts, loadings, strict=True)
        ]
        total, slope = sum(expected), sum(map(mul, expected, loadings))
        if strike <= 0 or not slope > 0:
            return math.copysign(FARTHEST_TRIGGER, strike - total)
        step = (math.log(strike) - math.log(total)) * total / slope
        depth = max(-FARTHEST_TRIGGER, min(FARTHEST_TRIGGER, depth + step))
        if abs(step) < 0.02 or depth == -FARTHEST_TRIGGER:
            break
    return depth


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2
