"""Black's formula, for the option that is out of the money, with a forward of 1.

`x` is the logarithm of the strike, and `deviation` is the volatility times the root of the time.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr

from wmlmc._checks import FloatArray


def log_time_value(x: FloatArray, deviation: FloatArray) -> FloatArray:
    """As a logarithm, which keeps its digits in the far wings."""
    depth = -abs(x) / deviation
    near, far = log_ndtr(depth + deviation / 2), log_ndtr(depth - deviation / 2)
    gap = np.minimum(abs(x) + far - near, -1e-300)
    return np.asarray(np.minimum(x, 0) + near + np.log(-np.expm1(gap)))


def log_vega(x: FloatArray, deviation: FloatArray) -> FloatArray:
    """Return the logarithm of the value's derivative in the deviation."""
    return -0.5 * (x / deviation - deviation / 2) ** 2 - 0.5 * math.log(2 * math.pi)


def time_value(x: FloatArray, deviation: FloatArray) -> FloatArray:
    return np.exp(log_time_value(x, deviation))


def implied_deviation(
    x: FloatArray, value: FloatArray, guess: FloatArray | None = None
) -> FloatArray:
    """Invert a positive time value, by Newton's method on its logarithm, which is concave."""
    wanted = np.log(value)
    deviation = abs(x) / np.sqrt(1 + 2 * abs(wanted)) + 2.5 * value if guess is None else guess
    for _ in range(30):
        found = log_time_value(x, deviation)
        step = (wanted - found) / (np.exp(log_vega(x, deviation) - found) + 1e-300)
        deviation = np.clip(deviation + step, deviation / 2, np.minimum(2 * deviation, 20.0))
        if (abs(step) < 1e-6 * deviation).all():
            break
    return deviation
