"""Pricing in one call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from wmlmc.multilevel.estimate import ESTIMATE_OPTIONS, estimate
from wmlmc.multilevel.result import Result
from wmlmc.pricing.book import Book
from wmlmc.pricing.hierarchy import OPTIONS, PathHierarchy
from wmlmc.pricing.model import Model
from wmlmc.pricing.payoff import Payoff


def price(
    model: Model, payoff: Payoff | Book, *, maturity: float | Sequence[float], **options: Any
) -> Result:
    """`estimate(PathHierarchy(model, payoff, maturity=maturity))`, with the options of both.

    Give either `rmse`, the root-mean-square error to reach, or a `budget` of time steps. A list of
    payoffs is priced on the same paths; `maturity` and `rmse` are then one number or one a trade.
    """
    for name in options:
        if name not in OPTIONS and name not in ESTIMATE_OPTIONS:
            allowed = ", ".join((*ESTIMATE_OPTIONS, *OPTIONS))
            raise TypeError(f"price() takes the options {allowed}; got {name!r}")
    described = {name: options.pop(name) for name in OPTIONS if name in options}
    return estimate(PathHierarchy(model, payoff, maturity=maturity, **described), **options)
