"""What stands in for each observation on a grid that skips most of its dates.

A stand-in need only move with the real thing: the levels above correct whatever it gets wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Expression, leaf
from wmlmc.pricing.models.model import Model
from wmlmc.process import observations as seen
from wmlmc.process.observations import Observation, Reading, Rule
from wmlmc.process.program import SAME_TIME

OVERSHOOT = 0.5826
"""Deviations of one step by which a path passes the extremum of its dates (Broadie et al.)."""


class Coarsening(NamedTuple):
    model: Model
    times: FloatArray
    """The cheap grid."""

    def span(self, dates: tuple[float, ...]) -> FloatArray:
        """The times from the first of an observation's `needed_dates` to the last."""
        (first, last), slack = needed_dates(dates), SAME_TIME * self.times[-1]
        start, end = self.times.searchsorted([first - slack, last + slack], "right").tolist()
        return self.times[int(start) : int(end)]

    def overshoot(self, dates: Any, asset: int) -> float:
        """In the log price."""
        first, last = min(dates), max(dates)
        step = (last - first) / max(1, len(set(dates)) - 1)
        return OVERSHOOT * min(1.0, self.model.spread(last, asset) * math.sqrt(step / last))


def needed_dates(dates: tuple[float, ...]) -> tuple[float, float]:
    """The ends of what a cheap grid must watch. Dates that begin at once are watched from 0."""
    first, last, count = min(dates), max(dates), len(set(dates))
    return 0.0 if count > 2 and first * (count - 1) <= 2 * (last - first) else first, last


def can_stand_in(observation: Observation) -> bool:
    return type(observation) in STAND_INS


def stand_in(reading: Reading, coarsening: Coarsening) -> Expression:
    observation = reading.observation
    if len(set(observation.dates)) <= 2:  # they are all kept
        return leaf(reading)
    return STAND_INS[type(observation)](observation, reading.row, coarsening)


def _unchanged(observation: Observation, row: str, _: Coarsening) -> Expression:
    return leaf(Reading(observation, row))


def _lumped_sum(total: seen.Sum, row: str, coarsening: Coarsening) -> Expression:
    """Each weight goes to the two times around its date, and a bridge adds what lies between."""
    times = coarsening.span(total.dates)
    place = np.interp(total.dates, times, np.arange(len(times)))
    left, weights = place.astype(np.intp), np.array(total.weights)
    lumps = np.bincount(left, weights * (1 + left - place), len(times) + 1)
    lumps[1:] += np.bincount(left, weights * (place - left), len(times))
    lumps = lumps[:-1]
    between: Expression | int = 0
    if not total.asset and len(total.dates) >= 2 * len(times):
        density = float(weights.sum() / (times[-1] - times[0]))
        lumps -= density * np.convolve(np.diff(times), (0.5, 0.5))  # the integral holds these

        def integral(end: float) -> Expression:
            return leaf(Reading(seen.Integral((end,), Rule.BRIDGE, 0, total.log), "total"))

        between = density * integral(times.item(-1))
        if times[0]:
            between -= density * integral(times.item(0))
    lumped = replace(total, dates=tuple(times.tolist()), weights=tuple(lumps.tolist()))
    return leaf(Reading(lumped, row)) + between


def _shifted_barrier(barrier: seen.Barrier, row: str, coarsening: Coarsening) -> Expression:
    """A bridge watches a barrier that is further out, or fewer dates watch one that is nearer."""
    times, dates = coarsening.span(barrier.dates), barrier.dates
    shift = coarsening.overshoot(dates, barrier.asset)
    if not (times[0] or barrier.asset) and len(dates) >= 2 * len(times):
        barrier = replace(barrier, dates=(max(dates),), rule=Rule.BRIDGE)
    else:
        barrier = replace(barrier, dates=tuple(times.tolist()))
        shift -= coarsening.overshoot(barrier.dates, barrier.asset)
    level = barrier.level * math.exp(-barrier.side * shift)
    return leaf(Reading(replace(barrier, level=level), row))


def _shifted_extremum(extremum: seen.Extremum, row: str, coarsening: Coarsening) -> Expression:
    """Not a bridge, whose own draw of the extremum would only add noise to the difference."""
    fewer = replace(extremum, dates=tuple(coarsening.span(extremum.dates).tolist()))
    real, cheap = (coarsening.overshoot(each.dates, each.asset) for each in (extremum, fewer))
    return leaf(Reading(fewer, row)) * math.exp(extremum.side * (real - cheap))


def _shifted_margin(margin: seen.Margin, row: str, coarsening: Coarsening) -> Expression:
    """Fewer dates watch a barrier that is nearer. A weight is the inverse of a slope."""
    dates, first = np.unique(margin.dates, return_index=True)
    times = coarsening.span(margin.dates)
    times = times[times > 0]
    weights = 1 / np.interp(times, dates, 1 / np.array(margin.weights)[first])
    fewer = replace(margin, dates=tuple(times.tolist()), weights=tuple(weights.tolist()))
    real, cheap = (coarsening.overshoot(each.dates, each.asset) for each in (margin, fewer))
    level = margin.level * math.exp(margin.side * (cheap - real))
    return leaf(Reading(replace(fewer, level=level), row))


STAND_INS: dict[type[Observation], Callable[[Any, str, Coarsening], Expression]] = {
    seen.Price: _unchanged,
    seen.Forecast: _unchanged,
    seen.Deflator: _unchanged,
    seen.Integral: _unchanged,
    seen.Deflator: _unchanged,
    seen.Corridor: _unchanged,
    seen.Brownian: _unchanged,
    seen.Margin: _shifted_margin,
    seen.Sum: _lumped_sum,
    seen.Barrier: _shifted_barrier,
    seen.Extremum: _shifted_extremum,
}
"""A draft that reads any other kind keeps all its dates."""
