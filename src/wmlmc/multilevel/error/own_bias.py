"""The bias that a hierarchy's fit leaves. It adds to the levels' bias, and no level removes it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.exceptions import ConvergenceWarning

MOST_SHARE = 0.95
"""A bias above this share of a target leaves the samples no room, so the target is given up."""
WITHIN_REACH = 10.0
"""The run then brings its other errors down to that bias, if they are within this factor of it."""


def target_left(rmse: float, own: float, output: Assessment) -> float:
    """Return the error that samples and levels must reach, for the whole error to be `rmse`."""
    if own > MOST_SHARE * rmse:
        error = math.sqrt(output.variance + output.squared_bias)
        return max(rmse, own) if error < WITHIN_REACH * own else 2 * error
    others = min(math.sqrt(output.squared_bias), rmse - own)
    return math.sqrt(rmse * rmse - own * (own + 2 * others))


def warnings(own: Sequence[float], rmses: Sequence[float] | None) -> list[ConvergenceWarning]:
    share, bias = max([(x / rmse, x) for x, rmse in zip(own, rmses or (), strict=False)] + [(0, 0)])
    if share <= MOST_SHARE:
        return []
    return [
        ConvergenceWarning(
            f"the target was not met: the best rule that was found leaves a bias of up to "
            f"{bias:.2g}, {share:.2g} times rmse. The result's error and bounds allow for it. "
            "Loosen rmse, add features, or set a higher max_cost"
        )
    ]
