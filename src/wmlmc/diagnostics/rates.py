"""Rates of decay and growth along a line of levels, as powers of two a level."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

FINER_SHARE = 0.6
"""The fit takes this share of the usable levels. Coarser ones are seldom in the asymptotic
range."""
FEWEST = 3
MISFIT = 0.1
"""Even an exactly known size follows a power law only to this relative error."""
NOISIEST = 0.5
"""A size whose relative error is larger could as well be zero."""


def growth_rate(measured: Sequence[tuple[float, float]]) -> float:
    """Return the slope of log2 |size|, from each level's size and standard error.

    NaN unless two of the sizes stand clear of zero.
    """
    usable = [
        (level, math.log2(abs(size)), 1 / math.hypot(MISFIT, error / size))
        for level, (size, error) in enumerate(measured)
        if error < NOISIEST * abs(size)
    ]
    if len(usable) < 2:
        return math.nan
    finer = usable[-max(FEWEST, math.ceil(FINER_SHARE * len(usable))) :]
    levels, logarithms, weights = np.array(finer).T
    return float(np.polyfit(levels, logarithms, 1, w=weights)[0])
