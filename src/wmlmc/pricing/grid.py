"""The base time grid. Every finer level refines it, so its dates lie on all of them."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.program import SAME_TIME

PAST_MATURITY = 1e-6
"""A date this share past maturity is taken for maturity, rounded in single precision."""
LATE_FIXING = 10 / (365 * 24 * 60)
"""So is the last date, if it is up to ten minutes late, whatever the maturity."""
MAX_MATURITY = 10_000


def base_grid(maturity: float, base_steps: int, dates: Iterable[float]) -> FloatArray:
    """Times no more than `maturity / base_steps` apart, among which are the dates before it."""
    tolerance = SAME_TIME * maturity
    times = [0.0]
    inner = [time for time in dates if time < maturity - tolerance]
    for end in (*sorted(inner), maturity):
        start = times[-1]
        if end - start > tolerance:
            steps = math.ceil((end - start) / maturity * base_steps - PAST_MATURITY)
            for step in range(1, steps):
                times.append(start + (end - start) * step / steps)
            times.append(end)
    return np.array(times)
