"""A proxy for each observation, on a grid that skips most of its dates.

A proxy need only be correlated with the observation, because the levels above correct it.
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
"""A path passes the extremum of its dates by this many deviations of a step (Broadie et al.)."""


class CoarseGrid(NamedTuple):
    model: Model
    times: FloatArray

    def span(self, dates: tuple[float, ...]) -> FloatArray:
        """Return the grid's times from the first of an observation's `needed_dates` to the last."""
        (first, last), slack = needed_dates(dates), SAME_TIME * self.times[-1]
        start, end = self.times.searchsorted([first - slack, last + slack], "right").tolist()
        return self.times[int(start) : int(end)]

    def overshoot(self, dates: Any, asset: int) -> float:
        """Return how far the log price is expected to pass its extremum on these dates."""
        first, last = min(dates), max(dates)
        step = (last - first) / max(1, len(set(dates)) - 1)
        return OVERSHOOT * min(1.0, self.model.assets[asset].spread(last) * math.sqrt(step / last))


def needed_dates(dates: tuple[float, ...]) -> tuple[float, float]:
    """Return the span that a cheap grid must watch. Dates that begin at once are watched from 0."""
    first, last, count = min(dates), max(dates), len(set(dates))
    return 0.0 if count > 2 and first * (count - 1) <= 2 * (last - first) else first, last


def proxy(reading: Reading, coarse: CoarseGrid) -> Expression:
    observation = reading.observation
    if len(set(observation.dates)) <= 2:  # they are all kept
        return leaf(reading)
    return PROXIES[type(observation)](observation, reading.row, coarse)


def _unchanged(observation: Observation, row: str, _: CoarseGrid) -> Expression:
    return leaf(Reading(observation, row))


def _lumped_sum(total: seen.Sum, row: str, coarse: CoarseGrid) -> Expression:
    """Share each weight between the two times around its date, and add a bridge's area."""
    times = coarse.span(total.dates)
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


def _shifted_barrier(barrier: seen.Barrier, row: str, coarse: CoarseGrid) -> Expression:
    """Watch a barrier that is further out by a bridge, or one that is nearer on fewer dates."""
    times, dates = coarse.span(barrier.dates), barrier.dates
    shift = coarse.overshoot(dates, barrier.asset)
    if not (times[0] or barrier.asset) and len(dates) >= 2 * len(times):
        barrier = replace(barrier, dates=(max(dates),), rule=Rule.BRIDGE)
    else:
        barrier = replace(barrier, dates=tuple(times.tolist()))
        shift -= coarse.overshoot(barrier.dates, barrier.asset)
    level = barrier.level * math.exp(-barrier.side * shift)
    return leaf(Reading(replace(barrier, level=level), row))


def _shifted_extremum(extremum: seen.Extremum, row: str, coarse: CoarseGrid) -> Expression:
    """Take the extremum of fewer dates. A bridge's own draw would only add noise."""
    fewer = replace(extremum, dates=tuple(coarse.span(extremum.dates).tolist()))
    real, cheap = (coarse.overshoot(each.dates, each.asset) for each in (extremum, fewer))
    return leaf(Reading(fewer, row)) * math.exp(extremum.side * (real - cheap))


def _shifted_margin(margin: seen.Margin, row: str, coarse: CoarseGrid) -> Expression:
    """Watch a nearer barrier on fewer dates. The weights are the inverses of slopes."""
    dates, first = np.unique(margin.dates, return_index=True)
    times = coarse.span(margin.dates)
    times = times[times > 0]
    weights = 1 / np.interp(times, dates, 1 / np.array(margin.weights)[first])
    fewer = replace(margin, dates=tuple(times.tolist()), weights=tuple(weights.tolist()))
    real, cheap = (coarse.overshoot(each.dates, each.asset) for each in (margin, fewer))
    level = margin.level * math.exp(margin.side * (cheap - real))
    return leaf(Reading(replace(fewer, level=level), row))


PROXIES: dict[type[Observation], Callable[[Any, str, CoarseGrid], Expression]] = {
    **dict.fromkeys((seen.Price, seen.Forecast, seen.Deflator, seen.Integral), _unchanged),
    **dict.fromkeys((seen.Corridor, seen.Brownian), _unchanged),
    seen.Margin: _shifted_margin,
    seen.Sum: _lumped_sum,
    seen.Barrier: _shifted_barrier,
    seen.Extremum: _shifted_extremum,
}
"""A draft that reads any other kind keeps all its dates."""
