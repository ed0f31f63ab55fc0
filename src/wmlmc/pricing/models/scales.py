"""The scales in space and time of coefficients that are known only by their values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from wmlmc._checks import FloatArray

PROFILE = np.linspace(-3.5, 3.5, 2049)
"""Where a volatility is read, in deviations of the state at maturity."""
_LIKELIHOOD = np.exp(-0.5 * PROFILE**2) / np.exp(-0.5 * PROFILE**2).sum()
NEGLIGIBLE_ROUGHNESS = 2e-5
"""A mean squared error in the log volatility of this size moves prices by about as much."""
STEADY = 0.25
"""A volatility is steady if its logarithm changes by less over one deviation of a step."""
CHEAP_SHARE = 2**-8
MAX_BREAKS = 256
VISIBLE = 0.1
"""Between two breaks, a few steps must follow a coefficient to within this share of its range."""


def resolving_share(vols: FloatArray) -> float:
    """Return the longest step, as a share of the maturity, that sees the features of a volatility.

    `vols` has a row for each time, on `PROFILE`. What a step misses is the distance of the log
    volatility from its average over the step. That stays the same while a feature fits within
    a step, and falls steadily from then on.
    """
    logs = _logs(vols)
    spacing, size = PROFILE[1] - PROFILE[0], len(PROFILE)
    # Reflected through its ends, a straight line stays straight.
    ends = -logs[:, :0:-1], logs, 2 * logs[:, -1:] - logs[:, -2::-1]
    sums = np.concatenate(ends, axis=1).cumsum(axis=1)
    share, missed = math.inf, []
    for level in range(0, 16, 2):
        half = round(math.sqrt(3 * 0.5**level) / spacing)
        window = sums[:, size - 1 + half :][:, :size] - sums[:, size - 2 - half :][:, :size]
        missed.append(
            float(((logs - window / (2 * half + 1)) ** 2 * _LIKELIHOOD).sum()) / len(logs)
        )
        if missed[-1] < NEGLIGIBLE_ROUGHNESS:
            break
        if level and missed[-1] > 0.6 * missed[-2]:  # at a quarter of the step
            share = 0.5**level
    return share


def pointwise_share(vols: FloatArray) -> float:
    """Return the longest step, as a share of the maturity, for Euler's and Milstein's schemes.

    They read the volatility at one point. Their bias can change sign while they begin to see a
    feature, so that a few corrections are all small. They therefore go up to two levels further.
    """
    share = resolving_share(vols) / 2
    return min(share, max(share / 4, CHEAP_SHARE))


def steady_share(vols: FloatArray) -> float:
    """Return the longest step, as a share of the maturity, in which a volatility is steady."""
    logs = _logs(vols)
    for level in range(12):
        reach = round(math.sqrt(0.5**level) / (PROFILE[1] - PROFILE[0]))
        changes = (logs[:, 2 * reach :] - logs[:, : -2 * reach]) / 2
        if (changes**2 * _LIKELIHOOD[reach:-reach]).sum() < STEADY**2 * len(logs):
            break
    return 0.5**level


def _logs(vols: FloatArray) -> FloatArray:
    logs = np.log(np.maximum(vols, 0.05 * np.median(vols) + 1e-300))
    return np.asarray(logs - logs[:, :1])


def find_breaks(
    times: FloatArray, values: FloatArray, at: Callable[[float], FloatArray], steps: int
) -> list[float] | None:
    """Return times between which `steps` see every pulse and jump, or None if there are many.

    `values` has a row for each of the equally spaced `times`, and `at` gives such a row.
    """
    ranges = np.ptp(values, axis=0)
    varies = ranges > 1e-9 * abs(values).max(axis=0)
    if not varies.any():
        return []
    scaled = values[:, varies] / ranges[varies]
    rises = abs(np.diff(scaled, axis=0)).max(axis=1)
    beside = np.pad(rises, 1, mode="reflect")
    cells = np.flatnonzero(rises > 1e-3 + 4 * np.minimum(beside[:-2], beside[2:])).tolist()
    pending = list(zip([0, *(cell + 1 for cell in cells)], [*cells, len(rises)], strict=True))
    while pending and len(cells) <= MAX_BREAKS:
        first, last = pending.pop()
        if last - first > steps and _hidden(scaled[first : last + 1], steps) > VISIBLE:
            cells.append(cell := first + int(rises[first:last].argmax()))
            pending += [(first, cell), (cell + 1, last)]
    if len(cells) > MAX_BREAKS:
        return None

    def steepest(cell: int) -> float:
        """Find by bisection the first time at which the new value holds."""
        early, late = float(times[cell]), float(times[cell + 1])
        before, after = scaled[cell], scaled[cell + 1]
        for _ in range(40):
            middle = (early + late) / 2
            here = at(middle)[varies] / ranges[varies]
            if abs(here - before).max() > abs(after - here).max():
                late, after = middle, here
            else:
                early, before = middle, here
        return late

    return sorted(map(steepest, cells))


def _hidden(values: FloatArray, steps: int) -> float:
    """Return how far the values stray from a polygon with this many steps."""
    places = np.arange(len(values))
    seen = np.linspace(0, len(values) - 1, steps + 1).round().astype(int)
    return max(float(abs(row - np.interp(places, seen, row[seen])).max()) for row in values.T)
