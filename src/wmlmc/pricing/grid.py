"""The base time grid. Every finer level refines it, so its dates lie on all of them."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from wmlmc._checks import FloatArray

SAME_TIME = 1e-9
"""Times closer than this share of the maturity are one time."""
PAST_MATURITY = 1e-6
"""A date this share past maturity is taken for maturity, rounded in single precision."""
LATE_FIXING = 10 / (365 * 24 * 60)
"""So is the last date, if it is up to ten minutes late, whatever the maturity."""
MAX_MATURITY = 10_000


def base_grid(
    maturity: float, base_steps: int, dates: Sequence[float], breaks: Iterable[float]
) -> tuple[FloatArray, FloatArray]:
    """Times no more than `maturity / base_steps` apart, and how many dates fall on each."""
    late = dates[bisect_right(dates, maturity * (1 + PAST_MATURITY)) :]
    if late and (late[-1] > maturity + LATE_FIXING * (1 + PAST_MATURITY) or late[0] < late[-1]):
        raise ValueError(
            f"the payoff's dates must be at most maturity = {maturity:g}, got {dates[-1]!r}"
        )
    tolerance = SAME_TIME * maturity
    times = [0.0]
    inner = [time for time in (*dates, *breaks) if time < maturity - tolerance]
    for end in (*sorted(inner), maturity):
        start = times[-1]
        if end - start > tolerance:
            steps = math.ceil((end - start) / maturity * base_steps - PAST_MATURITY)
            for step in range(1, steps):
                times.append(start + (end - start) * step / steps)
            times.append(end)
    counts, last = [0.0] * len(times), len(times) - 1
    for date in dates:
        counts[bisect_left(times, date - tolerance, hi=last)] += 1
    return np.array(times), np.array(counts)
