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


def measure(plain: Any, data: dict[str, Any]) -> None:
    """Make a new `PathHierarchy` of `plain_options` pay the features that `data` describes."""
    features, draft = Features(data), plain._draft
    plain._recipe = plain._recipe | {"statistic": data}
    if features.kind != "plain":
        plain._listed, draft = True, _paying_features(draft, features)
    plain._adopt(draft)


def _paying_features(draft: Draft, features: Features) -> Draft:
    scales = [None if math.isnan(scale) else scale for scale in features.scales(None).tolist()]
    return draft.paying(features.expressions(draft.values), scales=scales, features=features)
