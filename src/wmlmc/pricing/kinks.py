"""Greeks of a problem with no randomness, whose value keeps the payoff's kinks and jumps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from wmlmc._checks import FloatArray

ValueAt = Callable[[float], FloatArray]
"""The value, one a strike, when a parameter is shifted."""
CLOSE = 1e-6
"""A kink within this share of the distance over which the price bends is at the parameter."""


def kinked(value_at: ValueAt, unit: float) -> list[int]:
    """The strikes, by position, at which the slopes on the two sides differ."""
    centre, step = value_at(0.0), CLOSE * unit
    up, down, far_up, far_down = (value_at(k * step) - centre for k in (1, -1, 10, -10))
    bend = abs(up + down)
    rounding = 1e-3 * (abs(up) + abs(down)) + 1e-13 * abs(centre)
    # Ten times as far out, a smooth value has bent 100 times as much, and a kinked one 10 times.
    sharp = 30 * bend > abs(far_up + far_down)
    return np.flatnonzero(sharp & (bend > rounding)).tolist()


def kinked_side(value_at: ValueAt, reach: float) -> int:
    """1 if a bump of `reach` would cross a kink above, -1 if below, and 0 if neither."""
    centre = value_at(0.0)
    above, below = (
        abs(value_at(end) - 2 * value_at(end / 2) + centre).max() for end in (reach, -reach)
    )
    return int(above > 10 * below) - int(below > 10 * above)
