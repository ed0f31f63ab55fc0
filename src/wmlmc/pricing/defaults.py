"""The options that a model and its payoffs call for, where the user gave none."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wmlmc.pricing.book import Leg
from wmlmc.pricing.models.model import Model
from wmlmc.process import observations as seen
from wmlmc.process.observations import Rule


def coupling(model: Model, scheme: str, legs: Sequence[Leg]) -> str:
    """Swapping cancels missing Levy areas. At a barrier that does not repay its extra paths."""
    if not model.lacks_levy_areas(scheme):
        return "standard"
    rules = {each.rule for leg in legs for each in leg.observed(seen.Barrier)}
    if scheme == "tq":  # on dates it does; older schemes keep their released default
        rules.discard(Rule.DATES)
    return "standard" if rules else "swap"


def base_steps(model: Model, scheme: str, legs: Sequence[Leg], horizon: float) -> int:
    fewest = math.ceil(model.base_steps(scheme, horizon))
    for each in [each for leg in legs for each in leg.path.observations]:
        if isinstance(each, seen.Forecast) and not model.conditional:
            fewest = max(fewest, 2)  # one step would be a formula with nothing to check it
        elif isinstance(each, seen.Barrier) and each.rule is Rule.STEPS:
            fewest = max(fewest, 32)  # on fewer, the corrections have not yet begun to decay
    return max(1, fewest)
