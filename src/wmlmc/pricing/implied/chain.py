"""Turns a chain of option prices into forwards and implied volatilities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.arbitrage import find_arbitrage, median_line
from wmlmc.pricing.implied.black import implied_deviation
from wmlmc.pricing.implied.smiles import Flags, Indices, Smiles

ROUNDING = 5e-4
"""In volatility: how far past its bid and ask a row may move before it is blamed for arbitrage."""
DEEPEST = 1.0
"""In deviations: how far in the money an option may be, to stand in for its missing twin."""
NEARBY_EXPIRIES = 5
MOST_PAIRS = 200
"""So many strikes near the money are enough to find a forward."""


class Chain(NamedTuple):
    """Each array has an entry a row. Prices are undiscounted."""

    times: FloatArray
    strikes: FloatArray
    calls: Flags
    bid: FloatArray
    ask: FloatArray


class Implied(NamedTuple):
    """The rows that are kept, and how many of the others were left out for each reason."""

    rows: Indices
    forwards: FloatArray
    vols: FloatArray
    """Of the mid price, the bid and the ask, in shape `(3, rows)`."""
    left_out: dict[str, int]
    stale: Smiles
    """The rows that were left out for arbitrage."""


def implied_quotes(chain: Chain, forwards: FloatArray | None) -> Implied:
    times, strikes, calls, bid, ask = chain
    kept, left_out = np.ones(len(times), bool), dict[str, int]()

    def leave_out(reason: str, faulty: Flags | Indices) -> None:
        before = kept.sum()
        kept[faulty] = False
        if count := int(before - kept.sum()):
            left_out[reason] = left_out.get(reason, 0) + count

    leave_out("empty", np.isnan(times))
    leave_out("expired", times <= 0)
    leave_out("one-sided", ~((bid > 0) & (ask > 0)))
    leave_out("crossed", bid > ask)
    pairs = _pairs(chain, kept)
    if forwards is None:
        forwards = _parity_forwards(chain, pairs)
    leave_out("with no forward", np.isnan(forwards))

    intrinsic = np.maximum(np.where(calls, 1, -1) * (forwards - strikes), 0)
    values = (np.array([(bid + ask) / 2, bid, ask]) - intrinsic) / forwards
    # No time value is negative, or more than the strike or the forward.
    leave_out("stale", (values[2] < 0) | (values[2] >= np.minimum(strikes / forwards, 1)))
    # Of a call and a put at one strike, the one that is out of the money is the better quote.
    inside, outside = np.where(strikes[pairs[0]] < forwards[pairs[0]], pairs, pairs[::-1])
    apart = (values[1, inside] > values[2, outside]) | (values[2, inside] < values[1, outside])
    leave_out("stale", inside[apart & (bid < ask)[inside]])
    leave_out("in the money", np.union1d(inside, np.flatnonzero(values[1] <= 0)))

    x, vols = np.log(strikes / forwards), np.full(values.shape, np.nan)
    vols[:, kept] = implied_deviation(x[kept], values[:, kept]) / np.sqrt(times[kept])
    smiles = Smiles.of(times, x, *vols)
    widths = smiles.by_quote(smiles.widths)
    deep = (intrinsic[smiles.places] > 0) & (abs(smiles.moneyness) > DEEPEST * widths)
    leave_out("in the money", smiles.places[deep])
    smiles = smiles[~deep]
    stale = smiles[find_arbitrage(smiles, ROUNDING)[1]]
    leave_out("stale", stale.places)
    return Implied(np.flatnonzero(kept), forwards[kept], vols[:, kept], left_out, stale)


def _pairs(chain: Chain, kept: Flags) -> Indices:
    """Return the rows of a call and of a put that share an expiry and a strike, `(2, pairs)`."""
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((~chain.calls[rows], chain.strikes[rows], chain.times[rows]))]
    first, second = rows[:-1], rows[1:]
    same = (np.diff(chain.times[rows]) == 0) & (np.diff(chain.strikes[rows]) == 0)
    return np.array([first, second])[:, same & chain.calls[first] & ~chain.calls[second]]


def _parity_forwards(chain: Chain, pairs: Indices) -> FloatArray:
    """Return each row's forward, or NaN if its expiry has no pair.

    Each pair gives a range for the forward. The pairs near the money vote for a point in their
    ranges, which outvotes stale ones however tight their spreads. The winners are averaged.
    """
    times, strikes = chain.times[pairs[0]], chain.strikes[pairs[0]]
    mids = (chain.bid + chain.ask)[pairs] / 2
    cheaper = mids.min(axis=0)
    halves = np.maximum((chain.ask - chain.bid)[pairs].sum(axis=0) / 2, 1e-3 * cheaper)
    points, votes = strikes + mids[0] - mids[1], np.sqrt(cheaper / mids.max(axis=0))
    expiries = np.unique(times)
    groups = [np.flatnonzero(times == time) for time in expiries]
    _check_parity(groups, strikes, points)

    def elected(own: Indices, expected: float | None = None) -> float:
        own = own[np.argsort(-votes[own])[:MOST_PAIRS]]
        gaps = (points[own, None] - points[own]) / halves[own]
        costs = np.log1p(gaps**2) @ votes[own]
        if expected is not None:
            surprises = (points[own] - expected) / np.median(halves[own])
            costs += votes[own].max() * np.log1p(surprises**2)
        weights = votes[own] / halves[own] ** 2 * (abs(gaps[costs.argmin()]) <= 1)
        return float(np.average(points[own], weights=weights))

    first, forwards = np.array([elected(own) for own in groups]), np.full(len(chain.times), np.nan)
    for time, own in zip(expiries, groups, strict=True):
        # The other expiries have one vote between them, which settles it where pairs are few.
        near = np.argsort(abs(np.log(expiries / time)))[:NEARBY_EXPIRIES]
        forward = elected(own, median_line(expiries[near] - time, first[near]))
        forwards[chain.times == time] = forward if forward > 0 else np.nan
    return forwards


def _check_parity(groups: list[Indices], strikes: FloatArray, forwards: FloatArray) -> None:
    """Refuse pairs whose forwards follow their strikes."""
    slopes = list[float]()
    for own in groups:
        low, high = own[: len(own) // 2], own[len(own) - len(own) // 2 :]
        slopes += list((forwards[high] - forwards[low]) / (strikes[high] - strikes[low]))
    if slopes and abs(slope := np.median(slopes)) > 0.5:
        raise ValueError(
            "bid and ask must obey put-call parity, by which a call less a put falls by about 1 "
            f"for each unit of strike, got a change of {slope - 1:.3g}. Are the prices in the "
            "currency of the strikes, for one unit of the asset, and are the kinds right?"
        )
