"""Dynamics that are made of others: several assets, curves, cash dividends and a short rate.

The state is every price, then each part's other rows, then three rows of any short rate: its
excess over its mean, what that has added to the discount's exponent, and the last step's share.
The parameters are each part's, then each asset's dividend at the end of the interval.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from wmlmc._checks import FloatArray

ABSORBED = -1e4
"""The logarithm of a price of 0."""


class ShortRate(NamedTuple):
    reversion: float
    sigma: float
    loadings: FloatArray
    """Of its Brownian motion, on every factor but the last, which its integral takes."""


class Place(NamedTuple):
    """Where a part begins among the parameters, the prices, the other rows and the mixing's."""

    parameter: int
    asset: int
    other_row: int
    noise: int


@dataclass(frozen=True, eq=False)
class Composite:
    parts: tuple[Any, ...]
    """Their `Dynamics`. If there are several, each has one asset."""
    mixing: FloatArray
    """A row for each factor of each part. A lone part just takes the first factors."""
    short_rate: ShortRate | None = None
    pays: bool = False
    """Whether there are dividends among the parameters."""

    @property
    def places(self) -> list[Place]:
        places = [Place(0, 0, sum(part.assets for part in self.parts), 0)]
        for part in self.parts[:-1]:
            sizes = part.parameters.shape[1], 1, len(part.start) - 1, part.factors
            places.append(Place(*map(sum, zip(places[-1], sizes, strict=True))))
        return places

    @property
    def room(self) -> int:
        """The rows in which a part's noise and state are put together."""
        rows: int = max(part.factors + len(part.start) for part in self.parts)
        return rows if len(self.parts) > 1 else 0
