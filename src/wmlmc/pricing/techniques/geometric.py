"""Control variates for an arithmetic Asian, from the geometric average G.

Under exact lognormal steps G is lognormal on every level, so a control has one known mean and the
sum still telescopes. Grids are short and calls are many, so this is plain Python and not NumPy.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

from wmlmc.expressions.expression import Expression, leaf, operation, where
from wmlmc.pricing.book import Leg
from wmlmc.pricing.path import direction, excess
from wmlmc.pricing.payoffs.path_dependent import Asian
from wmlmc.process.observations import Known, Rule
from wmlmc.process.program import SAME_TIME, Dynamics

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


class _Control(NamedTuple):
    paid: Expression
    means: tuple[float, ...]
    """By scenario."""
    remainder: float
    """See `Leg.remainder`."""


def can_control(leg: Leg, model: Dynamics) -> bool:
    return (
        isinstance(leg.payoff, Asian)
        and type(leg.payoff).value is Asian.value
        and type(leg.payoff).cash_flows is Asian.cash_flows
        and leg.payoff.average == "arithmetic"
        and model.stepper == "brownian"
        and not model.jumps
        and any(each.rule in (Rule.DATES, Rule.BRIDGE) for each in leg.path.observations)
    )


def control(leg: Leg, times: Sequence[list[float]], scenarios: Sequence[Dynamics]) -> None:
    """Subtract a control from the leg's value, and add its mean. `times` are by scenario."""
    try:
        _control(leg, times, scenarios)
    except ArithmeticError:
        raise ValueError(
            "the average is out of floating-point range: sigma, rate or maturity is far too large"
        ) from None


def _control(leg: Leg, grids: Sequence[list[float]], scenarios: Sequence[Dynamics]) -> None:
    asian, path, times = leg.payoff, leg.path, grids[0]
    assert isinstance(asian, Asian)
    tolerance = SAME_TIME * times[-1]
    times = times[: max(1, bisect_left(times, path.maturity - tolerance)) + 1]
    lengths = [end - start for start, end in pairwise(times)]
    # The share of the average that is still to come at each end of each interval.
    if asian.fixings:
        weights = [0.0] * len(times)
        for date in asian.fixings:
            weights[bisect_left(times, date - tolerance, hi=len(lengths))] += 1 / len(asian.fixings)
        ahead = [(1 - past, 1 - past) for past in accumulate(weights[:-1])]
    else:
        weights = [(a + b) / (2 * times[-1]) for a, b in pairwise([0.0, *lengths, 0.0])]
    laws = []
    for each, grid in zip(scenarios, grids, strict=True):  # they differ under theta
        lengths = [end - start for start, end in pairwise(grid[: len(times)])]
        if not asian.fixings:
            ahead = list(pairwise(1 - time / times[-1] for time in grid[: len(times)]))
        laws.append(_law(each.start[0], each.parameters[: len(lengths)].tolist(), lengths, ahead))
    average = path.average(asian.fixings, rule=asian.rule)
    log_average = path.average(asian.fixings, log=True, rule=asian.rule)
    # The better control jumps at its trigger, which a Greek's small bumps would magnify.
    choice = _triggered_average if asian.fixings and len(laws) == 1 else _geometric_option
    sign, discount, remainders = direction(asian.kind), asian.future_share * path.discount(), []

    def controlled(strike: float) -> Expression:
        strike = asian.future_strike(strike)
        paid, means, remainder = choice(average, log_average, strike, sign, weights, laws)
        remainders.append(remainder)
        return (excess(average, strike, sign) - paid + leaf(Known(means))) * discount

    leg.value = asian.by_strike(controlled)
    leg.remainder = max(remainders)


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


def _geometric_option(
    average: Expression,
    log_average: Expression,
    strike: float,
    sign: float,
    weights: Sequence[float],
    laws: Sequence[_Law],
) -> _Control:
    """The same option on G (Kemna and Vorst)."""
    means = [math.exp(law.centre + law.deviation**2 / 2) for law in laws]
    # Scaled to about the arithmetic average's mean, the two are in the money together.
    scale = sum(map(mul, weights, laws[0].forwards)) / means[0]

    def payment(mean: float, law: _Law) -> float:
        depth = math.log(scale * mean / strike) / law.deviation if strike > 0 else math.inf
        tilted, chance = (_normal_cdf(sign * (depth + by * law.deviation)) for by in (0.5, -0.5))
        return sign * (scale * mean * tilted - strike * chance)

    paid = excess(scale * operation("exp", log_average), strike, sign)
    return _Control(paid, tuple(map(payment, means, laws)), min(1.0, laws[0].spread / 4))


def _triggered_average(
    average: Expression,
    log_average: Expression,
    strike: float,
    sign: float,
    weights: Sequence[float],
    laws: Sequence[_Law],
) -> _Control:
    """The option's own excess, paid wherever G predicts that it is in the money.

    Its mean is the lower bound of Curran, and of Rogers and Shi. What is left to sample is zero on
    every path for which the prediction is right.
    """
    (law,) = laws
    parts = list(map(mul, weights, law.forwards))
    depth = _break_even(parts, law.loadings, strike)
    tilted = sum(map(mul, parts, [_normal_cdf(sign * (each - depth)) for each in law.loadings]))
    mean = sign * (tilted - strike * _normal_cdf(-sign * depth))
    # Out of reach by any margin, even where the deviation is below rounding.
    trigger = law.centre + depth * (law.deviation if abs(depth) < FARTHEST_TRIGGER else math.inf)
    if sign > 0:
        paid = where(log_average > trigger, average - strike, 0.0)
    else:
        paid = where(log_average < trigger, strike - average, 0.0)
    return _Control(paid, (mean,), _remainder(law, depth))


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
