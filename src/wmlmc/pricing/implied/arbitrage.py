"""Finds arbitrage that is more than noise: it remains however each quote moves within a band."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.black import log_time_value
from wmlmc.pricing.implied.quotes import Quotes

MOST_NAMED = 4
SAME_MONEYNESS = 0.25
"""In deviations. A smile is taken to be flat so far past its last quote, and unknown beyond."""


def refuse_arbitrage(quotes: Quotes, tolerance: float) -> None:
    found = list(islice(_faults(quotes, tolerance), MOST_NAMED + 1))
    if found:
        listed = "; ".join(found[:MOST_NAMED]) + "; and more" * (len(found) > MOST_NAMED)
        raise ValueError(
            f"vols must be free of arbitrage to within tolerance = {tolerance:g} of volatility, "
            f"got {listed}. Correct these quotes, or replace them by NaN."
        )


def _faults(quotes: Quotes, tolerance: float) -> Iterator[str]:
    for row in quotes.rows:
        yield from _across_strikes(quotes, row, tolerance)
    pairs = sorted(combinations(quotes.rows, 2), key=lambda pair: pair[1] - pair[0])
    for early, late in pairs:
        yield from _across_times(quotes, early, late, tolerance)


def _across_strikes(quotes: Quotes, row: int, tolerance: float) -> Iterator[str]:
    """A call's price falls with its strike, and is convex in it."""
    columns, band = np.flatnonzero(quotes.used[row]), tolerance * math.sqrt(quotes.times[row])
    x, deviations = quotes.moneyness[row, columns], quotes.deviations[row, columns]
    # The forward itself is a call struck at 0.
    strikes = np.append(0.0, np.exp(x))
    bids, asks = (np.append(1.0, _calls(x, deviations + shift)) for shift in (-band, band))
    hull = _lower_hull(strikes, asks)
    ceiling = np.interp(strikes, strikes[hull], asks[hull])
    for dear in np.flatnonzero(bids > ceiling + 1e-14):
        place = int(np.searchsorted(hull, dear))
        others = [quotes.describe(row, columns[k - 1]) for k in hull[place - 1 : place + 1] if k]
        name = "a butterfly" if len(others) == 2 else "a spread"
        yield (
            f"{name} of negative value, as {quotes.describe(row, columns[dear - 1])} is too high "
            f"beside {' and '.join(others)}"
        )


def _across_times(quotes: Quotes, early: int, late: int, tolerance: float) -> Iterator[str]:
    """At one moneyness, total variance grows with time."""
    columns, later = (np.flatnonzero(quotes.used[row]) for row in (early, late))
    x, later_x = quotes.moneyness[early, columns], quotes.moneyness[late, later]
    ceiling = quotes.smile(late, x)
    band = tolerance * np.sqrt(quotes.times[[early, late]]).sum()
    known = abs(x - x.clip(later_x[0], later_x[-1])) <= SAME_MONEYNESS * ceiling
    excess = known * (quotes.deviations[early, columns] - ceiling - band)
    for k in sorted(np.flatnonzero(excess > 1e-12), key=lambda k: abs(x[k])):
        nearest = later[abs(later_x - x[k]).argmin()]
        yield (
            f"a calendar spread of negative value, as {quotes.describe(early, columns[k])} has "
            f"more total variance than {quotes.describe(late, nearest)}"
        )


def _calls(x: FloatArray, deviations: FloatArray) -> FloatArray:
    return np.exp(log_time_value(x, np.maximum(deviations, 1e-6))) + np.maximum(-np.expm1(x), 0)


def _lower_hull(x: FloatArray, y: FloatArray) -> list[int]:
    """The corners of the highest convex curve below the points, as far as the lowest of them."""
    hull: list[int] = []
    for new in range(int(y.argmin()) + 1):
        while len(hull) > 1:
            first, last = hull[-2:]
            if (y[last] - y[first]) * (x[new] - x[first]) < (y[new] - y[first]) * (
                x[last] - x[first]
            ):
                break
            hull.pop()
        hull.append(new)
    return hull
