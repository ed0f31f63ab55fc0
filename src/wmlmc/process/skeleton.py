"""Which points of a path get Sobol coordinates, and in what order."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SOBOL_DIMENSIONS = 64
"""Past this many, a coordinate costs more time than it saves."""


class Skeleton(NamedTuple):
    """Coordinate `k * factors + f` places factor `f` at the `k`-th knot drawn."""

    positions: NDArray[np.int64]
    """The knots, in steps from the start, ascending; the first is 0."""
    order: NDArray[np.int64]
    """Rows of (knot, left knot, right knot) in drawing order: the end, then by bisection."""
    covers_extras: bool
    """Each step's other noise rows take the coordinates after the knots', step by step."""
    dimensions: int


@lru_cache(maxsize=256)
def plan_skeleton(steps: int, factors: int, noise_rows: int) -> Skeleton:
    """The skeleton of a path whose steps each need `noise_rows` draws, `factors` Brownian."""
    knots = min(steps, max(1, SOBOL_DIMENSIONS // factors))
    drawn = [(steps, 0, 0)]
    spans = [(0, steps)]
    for left, right in spans:
        if len(drawn) >= knots:
            break
        if right - left > 1:
            middle = (left + right) // 2
            drawn.append((middle, left, right))
            spans += [(left, middle), (middle, right)]
    positions = np.array(sorted({0, *(knot for knot, _, _ in drawn)}), dtype=np.int64)
    order = np.searchsorted(positions, drawn).astype(np.int64)
    positions.flags.writeable = order.flags.writeable = False
    covers_extras = steps * noise_rows <= SOBOL_DIMENSIONS
    return Skeleton(
        positions, order, covers_extras, steps * noise_rows if covers_extras else knots * factors
    )
