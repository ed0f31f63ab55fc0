"""Finds arbitrage that is more than noise: it remains however each quote moves within a band."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.black import time_value
from wmlmc.pricing.implied.smiles import Flags, Smiles

MOST_EXPLAINED = 4
SAME_MONEYNESS = 0.25
"""In deviations. A smile is taken to be flat so far past its last quote, and unknown beyond."""
NEIGHBOURS = 8
"""A quote is compared with so many of its expiry's, to see if it is the odd one."""


class Fault(NamedTuple):
    kind: str
    quotes: tuple[int, ...]
    """The one that is too high comes first."""


def find_arbitrage(smiles: Smiles, tolerance: float) -> tuple[list[Fault], Flags]:
    """Return the faults, by the quotes' places, and flag the quotes without which there is none.

    A quote may move within its spread, and then by `tolerance`, which grows as its vega fades.
    """
    faults, kept = list[Fault](), np.ones(len(smiles), bool)
    for search in (_across_strikes, _across_times):
        while kept.any() and (found := list(search(rest := smiles[kept], tolerance))):
            faults += [Fault(kind, tuple(rest.places[list(at)].tolist())) for kind, at in found]
            oddness = {k: _oddness(rest, k) for k in {k for x in found for k in x.quotes}}
            blamed = [max(fault.quotes, key=oddness.__getitem__) for fault in found]
            kept[np.flatnonzero(kept)[blamed]] = False
    return faults, ~kept


def refusal(faults: list[Fault], describe: Callable[[int], str], tolerance: float) -> ValueError:
    """Explain the first few faults, and name every quote of the others."""
    parts = []
    for kind, (dear, *others) in faults[:MOST_EXPLAINED]:
        relation = "has more total variance than" if "calendar" in kind else "is too high beside"
        beside = " and ".join(map(describe, others))
        parts.append(f"a {kind} of negative value, as {describe(dear)} {relation} {beside}")
    if rest := faults[MOST_EXPLAINED:]:
        concerned = sorted({place for fault in rest for place in fault.quotes})
        parts.append(f"and {len(rest)} more, among {', '.join(map(describe, concerned))}")
    return ValueError(
        f"vols must be free of arbitrage to within tolerance = {tolerance:g} of volatility, "
        f"got {'; '.join(parts)}. Correct these quotes, or replace them by NaN."
    )


def _band(smiles: Smiles, tolerance: float) -> FloatArray:
    """Return each quote's lowest and highest deviation."""
    room = tolerance * smiles.leeway
    low, high = np.fmin(smiles.bid, smiles.vols) - room, np.fmax(smiles.ask, smiles.vols) + room
    return np.asarray(np.clip([low, high] * np.sqrt(smiles.times), 1e-9, 30.0))


def _across_strikes(smiles: Smiles, tolerance: float) -> Iterator[Fault]:
    """A call's price falls with its strike, and is convex in it."""
    x = smiles.moneyness
    calls = time_value(x, _band(smiles, tolerance)) + np.maximum(-np.expm1(x), 0)
    for own in smiles.slices:
        # The forward itself is a call struck at 0.
        strikes = np.append(0.0, np.exp(x[own]))
        bids, asks = (np.append(1.0, side[own]) for side in calls)
        hull = _lower_hull(strikes.tolist(), asks.tolist())
        ceiling = np.interp(strikes, strikes[hull], asks[hull])
        for dear in np.flatnonzero(bids > ceiling + 1e-14).tolist():
            place = int(np.searchsorted(hull, dear))
            members = [own.start + k - 1 for k in (dear, *hull[place - 1 : place + 1]) if k]
            yield Fault("butterfly" if len(members) == 3 else "spread", tuple(members))


def _across_times(smiles: Smiles, tolerance: float) -> Iterator[Fault]:
    """At one moneyness, total variance grows with time."""
    x, (low, high) = smiles.moneyness, _band(smiles, tolerance)
    for early, late in sorted(combinations(smiles.slices, 2), key=lambda s: s[1].start - s[0].stop):
        ceiling = np.interp(x[early], x[late], high[late])
        for k in np.flatnonzero(low[early] > ceiling + 1e-12).tolist():
            dear = early.start + k
            if abs(x[dear] - x[dear].clip(*x[late][[0, -1]])) <= SAME_MONEYNESS * ceiling[k]:
                nearest = late.start + int(abs(x[late] - x[dear]).argmin())
                yield Fault("calendar spread", (dear, nearest))


def _oddness(smiles: Smiles, quote: int) -> float:
    """Return the relative distance of a volatility from the median line of its neighbours."""
    own = smiles.slices[int(np.searchsorted(smiles.expiries, smiles.times[quote]))]
    x, y = smiles.moneyness[own] - smiles.moneyness[quote], np.log(smiles.vols[own])
    near = np.argsort(abs(x), kind="stable")[: NEIGHBOURS + 1]
    return float(abs(y[quote - own.start] - median_line(x[near], y[near])))


def median_line(x: FloatArray, y: FloatArray) -> float:
    """Return the value at 0 of Theil and Sen's line, which a few odd points do not move."""
    runs, rises = x[:, None] - x, y[:, None] - y
    slope = np.median(rises[runs > 0] / runs[runs > 0]) if runs.any() else 0.0
    return float(np.median(y - slope * x))


def _lower_hull(x: list[float], y: list[float]) -> list[int]:
    """The corners of the highest convex curve below the points, as far as the lowest of them."""
    hull: list[int] = []
    for new in range(y.index(min(y)) + 1):
        if hull and x[new] == x[hull[-1]]:  # of two quotes at one strike, the lower counts
            if y[new] >= y[hull[-1]]:
                continue
            hull.pop()
        while len(hull) > 1:
            first, last = hull[-2:]
            if (y[last] - y[first]) * (x[new] - x[first]) < (y[new] - y[first]) * (
                x[last] - x[first]
            ):
                break
            hull.pop()
        hull.append(new)
    return hull
