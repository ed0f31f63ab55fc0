"""Greeks of a problem with no randomness, whose value keeps the payoff's kinks and jumps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.greeks import Certain
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.risk.stencils import WIDE_BUMP, BumpSize

ValueAt = Callable[[float], FloatArray]
"""Returns the value of each strike when a parameter is shifted."""
CLOSE = 1e-6
"""A kink within this share of a `BumpSize.scale` counts as being at the parameter's value."""


def clear_of_kinks(
    greek: str, size: BumpSize, certain: Certain, shifted: Callable[[float], Model]
) -> BumpSize:
    """Return a size whose bumps cross no kink, or refuse a Greek that is at one."""

    def value_at(shift: float) -> FloatArray:
        return certain.values(shifted(shift))

    if kinked := _kinked(value_at, size.scale):
        where = certain.names[kinked[0]]
        raise ValueError(
            f"greeks must exist, got {greek!r}, which is undefined{where}: nothing is random here, "
            "and the value is at a kink or a jump, as at expiry with the spot at the strike"
        )
    reach = 2 * WIDE_BUMP * size.scale
    if size.room > reach and (side := _kinked_side(value_at, reach)):
        return size._replace(room_above=0) if side > 0 else size._replace(room_below=0)
    return size


def _kinked(value_at: ValueAt, scale: float) -> list[int]:
    """Return the positions of the strikes whose slopes differ on the two sides."""
    centre, step = value_at(0.0), CLOSE * scale
    up, down, far_up, far_down = (value_at(k * step) - centre for k in (1, -1, 10, -10))
    curvature = abs(up + down)
    rounding = 1e-3 * (abs(up) + abs(down)) + 1e-13 * abs(centre)
    # Ten times as far out, this is 100 times as large for a smooth value, and 10 times for a kink.
    sharp = 30 * curvature > abs(far_up + far_down)
    return np.flatnonzero(sharp & (curvature > rounding)).tolist()


def _kinked_side(value_at: ValueAt, reach: float) -> int:
    """Return 1 if a bump of `reach` would cross a kink above, -1 if below, and 0 if neither."""
    centre = value_at(0.0)
    above, below = (
        abs(value_at(end) - 2 * value_at(end / 2) + centre).max() for end in (reach, -reach)
    )
    return int(above > 10 * below) - int(below > 10 * above)
