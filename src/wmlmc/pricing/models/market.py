"""Turns curves, cash dividends and a short rate into what a `Dynamics` holds of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.market.curves import Curve, TermStructure
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.process.dynamics import Curves, ShortRate
from wmlmc.process.program import SAME_TIME
from wmlmc.process.scheme import Diffusion

NEGLIGIBLE_GAP = 1e-5
"""A step that misses this much of the log price moves a value by less than its delta times this."""


def cash_amounts(dividends: Sequence[Dividend | None], times: FloatArray) -> dict[int, FloatArray]:
    """Return what each asset pays at the end of each interval. `times` holds the ex-dates."""
    paid = {}
    for asset, each in enumerate(dividends):
        if isinstance(each, CashDividends):
            boundaries = np.searchsorted(times, np.subtract(each.times, SAME_TIME * times[-1]))
            amounts = np.bincount(boundaries, each.amounts, len(times) + 1)
            if amounts[0]:
                raise ValueError("an ex-date must be after time 0 by more than rounding")
            if amounts[1:-1].any():
                paid[asset] = np.asarray(amounts[1:-1], float)
    return paid


def curves_within(
    rate: TermStructure,
    growth: Sequence[TermStructure],
    dividends: Sequence[Dividend | None],
    times: FloatArray,
) -> Curves | None:
    """Return what `Curve`s do within the intervals.

    `rate` discounts. An asset grows at its `growth` less its yield, unless its dividend is None.
    """
    yields = {k: yield_of(each) for k, each in enumerate(dividends) if each is not None}
    curves = [each for each in (rate, *growth, *yields.values()) if isinstance(each, Curve)]
    if not curves or len(times) < 2:
        return None
    knots = np.unique(np.concatenate([times, *(each.times for each in curves)]).clip(0, times[-1]))

    def excess(curve: TermStructure) -> FloatArray:
        if not isinstance(curve, Curve):
            return np.zeros_like(knots)
        return np.asarray(curve.integral(knots) - np.interp(knots, times, curve.integral(times)))

    own = excess(rate)
    carries = {k: excess(growth[k]) - excess(each) for k, each in yields.items()}
    rows = np.array([own, *carries.values()])
    if abs(rows).max() < 1e-13:
        return None
    return Curves(knots, own, carries, _time_scale(knots, rows, times))


def _time_scale(knots: FloatArray, rows: FloatArray, times: FloatArray) -> float:
    """Return the longest step from which on what a step misses of the curves falls steadily."""
    numbers = np.arange(len(times))
    places, scale, missed = np.interp(knots, times, numbers), math.inf, math.inf
    for level in range(13):
        # Only the steps that hold a knot miss anything.
        left = np.floor(places * 2**level)
        ends = np.interp(np.union1d(left, left + 1) / 2**level, numbers, times)
        points = np.union1d(knots, ends)
        seen = [np.interp(points, ends, np.interp(ends, knots, row)) for row in rows]
        gaps = np.array([np.interp(points, knots, row) for row in rows]) - seen
        early, late = gaps[:, :-1], gaps[:, 1:]
        squares = (np.diff(points) * (early**2 + early * late + late**2)).sum(axis=1) / 3
        before, missed = missed, math.sqrt(squares.max() / times[-1])
        if missed < NEGLIGIBLE_GAP:
            break
        if missed > 0.75 * before:  # of a lone pillar, at most 0.71 is left
            scale = float(np.diff(times).max()) / 2**level
    return scale


def short_rate(
    rates: Sequence[Any], parts: Sequence[Diffusion], mixing: FloatArray | None
) -> ShortRate:
    """Each asset's `HullWhite` gives its correlation. What drives a variance has none."""
    rate, rhos = rates[0], [each.rho for each in rates]
    shared = np.ones((1, 1)) if mixing is None else mixing
    others = sum(part.scheme.factors - 1 for part in parts)
    drivers = np.pad(shared, ((0, 0), (0, others)))
    own, rows, wanted = np.eye(others, drivers.shape[1], shared.shape[1]), [*drivers], [*rhos]
    for part, driver in zip(parts, drivers, strict=True):
        (first, second), count = part.loading, part.scheme.factors - 1
        if count and mixing is None:  # A lone asset takes the factors as they are.
            rows = [first * driver + second * own[0], driver]
        elif count:
            rows.append(first * driver + second * own[0])
        own, wanted = own[count:], wanted + [0.0] * bool(count)
    loadings = np.linalg.lstsq(rows, wanted, rcond=1e-9)[0]
    rest = 1 - float(loadings @ loadings)
    if rest < -1e-9 or abs(np.dot(rows, loadings) - wanted).max() > 1e-6:
        raise ValueError(
            f"rate.rho must fit the model's other correlations, got {list(rhos)!r:.200}: no short "
            "rate can have it with each asset, and none with a variance. Under Heston the squares "
            "of the two rhos must add up to at most 1."
        )
    return ShortRate(rate.a, rate.sigma, np.append(loadings, math.sqrt(max(0.0, rest))), any(rhos))
