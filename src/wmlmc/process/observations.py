"""What a payoff can know of a path. These label the leaves of its expression.

They are values: equal ones are observed once, however many payoffs ask for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.process.mixture import Mixture


class Rule(IntEnum):
    """When an observer looks. All but the first watch from time 0 to their one date."""

    DATES = 0
    STEPS = 1
    """At the end of every step."""
    TRAPEZOID = 2
    BRIDGE = 3
    """Between steps too, along a Brownian bridge. Of a user's SDE, for component 0 alone."""


@dataclass(frozen=True)
class Observation:
    dates: tuple[float, ...]
    rule: Rule
    asset: int

    rows: ClassVar[tuple[str, ...]] = ("value",)
    """What it always keeps for each path. Any other row is kept only if a payoff reads it."""

    def weak_order(self, exact_bridges: bool) -> float:
        """Of watching a path that is exact on its grid."""
        if self.rule is Rule.DATES or (self.rule is Rule.BRIDGE and exact_bridges):
            return math.inf
        return 1.0 if self.rule is Rule.BRIDGE else 0.5


@dataclass(frozen=True)
class Price(Observation):
    """On one date."""

    log: bool


@dataclass(frozen=True)
class Forecast(Observation):
    """The normal law of the price on one date, or of its logarithm, given all but some noise."""

    log: bool

    rows = ("centre", "deviation", "mean")
    """The last is the price's."""


@dataclass(frozen=True)
class Deflator(Observation):
    """The discount to one date, under a random short rate."""


@dataclass(frozen=True)
class Dividend(Observation):
    """The cash that goes ex on one date. It is observed so that its risks reach the payoff."""


@dataclass(frozen=True)
class Sum(Observation):
    log: bool
    weights: tuple[float, ...]

    rows = ("total",)


@dataclass(frozen=True)
class SquaredReturns(Observation):
    """The sum of the squared log returns from each date to the next."""

    rows = ("total", "last")

    @property
    def weights(self) -> tuple[float, ...]:
        """No return ends on the first date."""
        return (0.0, *[1.0] * (len(self.dates) - 1))


@dataclass(frozen=True)
class Integral(Observation):
    log: bool

    rows = ("total", "last")

    def weak_order(self, exact_bridges: bool) -> float:
        if self.rule is Rule.BRIDGE and exact_bridges and self.log:
            return math.inf
        return 1.0 if self.rule is Rule.STEPS else 2.0


@dataclass(frozen=True)
class Brownian(Observation):
    """The value of a Brownian factor, whose number is `asset`, on one date. Its rule is STEPS."""

    rows = ("total",)

    def weak_order(self, exact_bridges: bool) -> float:
        return math.inf


@dataclass(frozen=True)
class Margin(Observation):
    """The least weighted distance of the stepped price from a barrier, over the dates."""

    side: float
    level: float
    """As a `Barrier`'s. The distance is negative past it."""
    weights: tuple[float, ...]
    clocked: bool
    """Each distance is also divided by the variance that a conditional forecast leaves unseen."""


@dataclass(frozen=True)
class Conditioned(Observation):
    """A control for a call on U, a sum of lognormal assets on one date, that leaves little noise.

    Let Z be a standard normal sum of log prices, on which each log price has a slope, and let U be
    expected to equal the strike at Z = `depth`. The control has the mean of U - strike where Z is
    past `depth`. But it is paid past the Z at which this path's U would reach the strike, and what
    that adds is taken off again by its mean over Z.
    """

    factors: tuple[float, ...]
    """Of each asset in U."""
    in_normal: tuple[float, ...]
    offset: float
    """Z - `depth` is this, plus each log price times its `in_normal`."""
    slopes: tuple[float, ...]
    depth: float
    strike: float

    @lazy
    def table(self) -> FloatArray:
        """The three numbers, then by asset its three, and two that every path shares."""
        slopes = np.array(self.slopes)
        growths = np.exp(slopes * (slopes / 2 - self.depth))
        chances = [math.erfc((self.depth - slope) / math.sqrt(2)) / 2 for slope in self.slopes]
        by_asset = np.column_stack([self.factors, self.in_normal, slopes, growths, chances])
        return np.concatenate([[self.offset, self.depth, self.strike], by_asset.ravel()])


@dataclass(frozen=True)
class Extremum(Observation):
    side: float
    """1 for the minimum, -1 for the maximum."""


@dataclass(frozen=True)
class Barrier(Observation):
    """The probability that it is never touched. Row "discount" is worth 1 paid at the touch."""

    side: float
    """1 if it is touched from above, -1 if from below."""
    level: float

    rows = ("alive",)


@dataclass(frozen=True)
class Corridor(Barrier):
    """Two barriers on one bridge: `level` is the lower. On dates, two `Barrier`s do the same."""

    upper: float


@dataclass(frozen=True)
class Ratio(Observation):
    """The likelihood ratio of a path's noise. To read it is to draw that noise from the mixture."""

    mixture: Mixture


@dataclass(frozen=True)
class Supplied(Observation):
    """A value that a client of the time loop works out for each path, such as what a right pays.

    It may depend on every step up to its one date, so its rule is STEPS. No observer acts for it.
    """

    number: int
    """Its place among the values that the client supplies."""
    order: float
    """The weak order of that value on a path that is exact on its grid."""

    def weak_order(self, exact_bridges: bool) -> float:
        return self.order


class Reading(NamedTuple):
    """One row of an observation."""

    observation: Observation
    row: str


# The other leaves are the same on every path, but not in every scenario.


@dataclass(frozen=True)
class Spot:
    asset: int


@dataclass(frozen=True)
class Discount:
    time: float


@dataclass(frozen=True)
class Known:
    by_scenario: tuple[float, ...]
