"""Gives an arithmetic Asian its control from the start, with a weight of 1 and no trial.

This is what `control_variate=` switches. Under exact lognormal steps the geometric average G is
lognormal on every level, so a `Control` on G has one known mean and the sum still telescopes.
Checkpoints hold no data for it, so the control that a contract gets must not change.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc.expressions.expression import Expression, leaf
from wmlmc.pricing.book import Leg
from wmlmc.pricing.models.lognormal import Brownian
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import direction, excess
from wmlmc.pricing.payoffs.path_dependent import Asian
from wmlmc.pricing.techniques.known import Control
from wmlmc.pricing.techniques.laws import FARTHEST_TRIGGER, Law, Part
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.observations import Known, Rule
from wmlmc.process.program import SAME_TIME

END_SHARE = (1 - 3**-0.5) / 2
"""With this weight on each end of an interval and the rest on its middle, a sum of three log prices
has the same normal law as their mean over the interval."""


def can_control(leg: Leg, model: Dynamics) -> bool:
    kind = type(leg.payoff)
    return (
        isinstance(leg.payoff, Asian)
        and (kind.value, kind.cash_flows) == (Asian.value, Asian.cash_flows)
        and leg.payoff.average == "arithmetic"
        and model.schemes == [Brownian()]
        and not (model.jumps or model.curves or model.short_rate or model.dividends)
        and not leg.path.model.several
        and any(each.rule in (Rule.DATES, Rule.BRIDGE) for each in leg.path.observations)
    )


def control(leg: Leg, grids: Sequence[list[float]], models: Sequence[Model]) -> None:
    """Subtract a control from the leg's value, and add its mean. Each scenario has a base grid."""
    try:
        with np.errstate(all="raise", under="ignore"):
            _subtract(leg, grids, models)
    except ArithmeticError:
        raise ValueError(
            "the average is out of floating-point range: sigma, rate or maturity is far too large"
        ) from None


def _subtract(leg: Leg, grids: Sequence[list[float]], models: Sequence[Model]) -> None:
    asian, path, tolerance = leg.payoff, leg.path, SAME_TIME * grids[0][-1]
    assert isinstance(asian, Asian)
    times = grids[0][: max(1, bisect_left(grids[0], path.maturity - tolerance)) + 1]
    if asian.fixings:
        weights = [0.0] * len(times)
        for date in asian.fixings:
            at = bisect_left(times, date - tolerance, hi=len(times) - 1)
            weights[at] += 1 / len(asian.fixings)
        parts = [Part(1.0, 0, grid[: len(times)], weights) for grid in grids]
    else:
        parts = [_continuous(grid[: len(times)]) for grid in grids]
    laws = [Law(x, (part,), (1.0,), part.dates[0]) for x, part in zip(models, parts, strict=True)]
    average = path.average(asian.fixings, rule=asian.rule)
    log_average = path.average(asian.fixings, log=True, rule=asian.rule)
    sign, discount, remainders = direction(asian.kind), asian.future_share * path.discount(), []
    first, spread = laws[0], path.model.spread(path.maturity)
    # The average's mean is taken by the trapezoid rule if it is continuous.
    forward = first.size if asian.fixings else math.fsum(first.shares[::2]) / (2 * END_SHARE)

    def controlled(strike: float) -> Expression:
        strike = asian.future_strike(strike)
        # The better control jumps at its trigger, which a Greek's small bumps would magnify.
        if asian.fixings and len(laws) == 1:
            depth = first.depth(strike)
            chosen = _triggered_average(first, depth, strike, sign)
            remainders.append(_remainder(first, depth, spread))
        else:
            chosen = _geometric_option(first, forward, strike, sign)
            remainders.append(min(1.0, spread / 4))
        means: Any = tuple(chosen.mean(law, 0.0) for law in laws)
        paid = chosen.on(average, log_average)
        return (excess(average, strike, sign) - paid + leaf(Known(means))) * discount

    leg.value = asian.by_strike(controlled)
    leg.remainder = max(remainders)


def _continuous(times: list[float]) -> Part:
    """Return a sum that stands for the continuous average. Time that has passed counts the spot."""
    dates, weights = times[:1], [times[0] / times[-1]]
    for start, end in pairwise(times):
        share = (end - start) / times[-1]
        weights[-1] += END_SHARE * share
        dates += [(start + end) / 2, end]
        weights += [(1 - 2 * END_SHARE) * share, END_SHARE * share]
    return Part(1.0, 0, dates, weights)


def _geometric_option(law: Law, forward: float, strike: float, sign: float) -> Control:
    """Return the same option on G (Kemna and Vorst), scaled so that both pay on the same paths."""
    assert law.normal is not None
    shift = math.log(forward) - law.normal.mean - law.normal.deviation**2 / 2
    return Control("option", law.parts, law.in_logs, shift, strike, sign)


def _triggered_average(law: Law, depth: float, strike: float, sign: float) -> Control:
    """Return the option's own excess, paid where G is past `depth` deviations from its mean.

    What is left to sample is zero on every path for which G predicts rightly that the option pays.
    """
    assert law.normal is not None
    # The farthest trigger is out of reach by any margin, even if the deviation is below rounding.
    unit = law.normal.deviation if abs(depth) < FARTHEST_TRIGGER else math.inf
    trigger = law.normal.mean + depth * unit
    return Control("triggered", law.parts, law.in_logs, -trigger, strike, sign)


def _remainder(law: Law, depth: float, spread: float) -> float:
    """Return the share of a rare outcome's size that the triggered control leaves.

    Given G, the average varies with the path's roughness, its trend and its uneven forwards. What
    is left to sample is rare and skewed, so this is a few times its usual size.
    """
    assert law.normal is not None
    depth = max(-3.0, min(depth, 3.0))
    uneven = 1 - float(law.forwards.min() / law.forwards.max())
    height = math.exp(max(0.0, depth) * min(law.normal.deviation, 1.0))
    return height * min(1.0, (spread * (1 + abs(depth)) + uneven) / 10)
