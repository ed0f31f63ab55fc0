"""The options that a model and its payoffs call for, where the user gave none."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wmlmc.pricing.book import Leg
from wmlmc.pricing.models.model import Model
from wmlmc.process import observations as seen
from wmlmc.process.observations import Rule


def coupling(model: Model, scheme: str, legs: Sequence[Leg]) -> str:
    """Swapping cancels missing Levy areas, but at a barrier it seldom repays its extra paths."""
    lacking = [part.scheme for part in model.outline(scheme) if part.scheme.lacks_levy_areas(part)]
    if not lacking:
        return "standard"
    rules = {each.rule for leg in legs for each in leg.observed(seen.Barrier)}
    if all(each.swaps_at_dated_barriers for each in lacking):
        rules.discard(Rule.DATES)
    return "standard" if rules else "swap"


def base_steps(model: Model, scheme: str, legs: Sequence[Leg], horizon: float) -> int:
    fewest = math.ceil(model.base_steps(scheme, horizon))
    for each in [each for leg in legs for each in leg.path.observations]:
        if isinstance(each, seen.Forecast) and not model.conditional:
            fewest = max(fewest, 2)  # One step would be a formula with nothing to check it.
        elif isinstance(each, seen.Barrier) and each.rule is Rule.STEPS:
            fewest = max(fewest, 32)  # On fewer, the corrections have not yet begun to decay.
    return max(1, fewest)
