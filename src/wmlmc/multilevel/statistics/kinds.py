"""What `statistic=` takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks

MOST_ENTRIES = 10_000


class Statistic:
    """A property of the value's law other than its mean. Each of several outputs has its own."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(vars(self).values()), 0.0))


@dataclass(frozen=True)
class Variance(Statistic):
    """The variance. `rmse` is in its units, which are the value's squared."""


@dataclass(frozen=True)
class CDF(Statistic):
    """The probability of a value no greater than each of `points`: one number, or several."""

    points: Any

    def __post_init__(self) -> None:
        _checks.settle(self, points=_numbers("points", self.points))


@dataclass(frozen=True)
class Quantile(Statistic):
    """The least value that is not exceeded with probability `p`: one number, or several."""

    p: Any

    def __post_init__(self) -> None:
        _checks.settle(self, p=_probabilities(self.p))


@dataclass(frozen=True)
class CVaR(Statistic):
    """The mean of the upper tail of probability `1 - p`. An atom at the quantile counts in part."""

    p: Any

    def __post_init__(self) -> None:
        _checks.settle(self, p=_probabilities(self.p))


KINDS = {kind.__name__: kind for kind in (Variance, CDF, Quantile, CVaR)}


def checked_statistic(statistic: Any) -> Statistic:
    if type(statistic) not in KINDS.values():
        raise TypeError(
            "statistic must be None, Variance(), CDF(points), Quantile(p) or CVaR(p), "
            f"got {statistic!r}"
        )
    checked: Statistic = statistic
    return checked


def _numbers(name: str, given: Any) -> float | tuple[float, ...]:
    if isinstance(given, str) or not np.ndim(given):
        return _checks.real(name, given)
    numbers = _checks.reals(name, given)
    _checks.integer(f"the length of {name}", len(numbers), at_most=MOST_ENTRIES)
    return numbers


def _probabilities(given: Any) -> float | tuple[float, ...]:
    numbers = _numbers("p", given)
    if not 0 < np.min(numbers) <= np.max(numbers) < 1:
        raise ValueError(f"p must be between 0 and 1, such as 0.99 for 99%, got {given!r}")
    return numbers
