"""The key of a run's random streams, from the user's `rng`."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from wmlmc import _checks


def draw_key(rng: Any) -> tuple[int, int]:
    """Draw 128 bits from anything that `numpy.random.default_rng` accepts."""
    if rng is None:
        entropy = os.urandom(16)
        return int.from_bytes(entropy[:8]), int.from_bytes(entropy[8:])
    if type(rng) is int and rng >= 0:  # the same draws as below, in half the time
        first, second = np.random.PCG64(rng).random_raw(2).tolist()
        return first, second
    try:
        if type(rng) is not int and _checks.holds_calendar(np.asarray(rng)):
            raise TypeError
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer, a SeedSequence or a Generator, got {rng!r}"
        ) from None
    first, second = generator.integers(1 << 64, size=2, dtype="uint64").tolist()
    return first, second
