"""A statistic of the discounted payoff: the kernel takes the means of functions of it."""

from __future__ import annotations

import math
from typing import Any

from wmlmc.multilevel.statistics.features import Features
from wmlmc.pricing.draft import Draft


def plain_options(given: dict[str, Any], exercised: bool) -> dict[str, Any]:
    """Return the options without those that keep the mean of a payment and change its law.

    A right is `exercised` on one path of a sample, so a sum that holds it can have no twin paths.
    """
    plain: dict[str, Any] = {"smoothing": False, "control_variate": False}
    plain |= {"antithetic": False, "coupling": "standard"} if exercised else {}
    for name in (*plain, "greeks", "sensitivities"):
        if given.get(name) and given[name] != plain.get(name):
            raise ValueError(f"{name} must be left out with a statistic, got {given[name]!r}")
    return given | plain


def paying_features(draft: Draft, data: dict[str, Any]) -> Draft:
    """Return a draft that pays the functions of its values that `data` describes."""
    features = Features(data)
    if features.kind == "plain":
        return draft
    scales = [None if math.isnan(scale) else scale for scale in features.scales(None).tolist()]
    return draft.paying(features.expressions(draft.values), scales=scales, features=features)
