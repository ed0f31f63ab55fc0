"""Joins the dynamics of assets, and puts them in a market that their steppers do not know."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.market.curves import Curve, TermStructure
from wmlmc.pricing.market.dividends import CashDividends, Dividend
from wmlmc.pricing.market.rates import HullWhite
from wmlmc.process.composite import Composite, ShortRate
from wmlmc.process.program import SAME_TIME, Dynamics, Tabulate

NEGLIGIBLE_BEND = 1e-5
"""Of the log price. A step that misses it moves a price by less than its delta times this."""


@dataclass(frozen=True)
class Tables:
    """The parts' tables in one, which begins with where each of them does."""

    tabulators: tuple[Tabulate, ...]

    def __call__(self, times: FloatArray, steps: int, backend: str | None) -> FloatArray:
        tables = {each: each(times, steps, backend) for each in dict.fromkeys(self.tabulators)}
        offsets = accumulate(map(len, tables.values()), initial=len(self.tabulators))
        where = dict(zip(tables, offsets, strict=False))
        return np.concatenate([[float(where[each]) for each in self.tabulators], *tables.values()])


def joined(parts: Sequence[Dynamics], loadings: FloatArray) -> Dynamics:
    """Assets whose own noises have these `loadings` on the first factors.

    What else drives a part, such as its variance, is independent of the other assets.
    """
    if len(parts) == 1:
        return parts[0]
    shared, others = loadings.shape[1], sum(part.factors - 1 for part in parts)
    drivers = np.pad(loadings, ((0, 0), (0, others)))
    own_factors, rows = iter(np.eye(others, shared + others, shared)), []
    for part, driver in zip(parts, drivers, strict=True):
        if part.factors == 1:
            rows.append(driver)
        else:
            (rho, apart), own = part.loading, next(own_factors)
            rows += [rho * driver + apart * own, apart * driver - rho * own]
    return _correlated(_composed(Composite(tuple(parts), np.array(rows))), parts)


def with_dividends(model: Dynamics, dividends: Sequence[Dividend], times: FloatArray) -> Dynamics:
    """`times` holds the ex-dates before its end."""
    if CashDividends not in map(type, dividends):
        return model
    amounts = np.zeros((len(times) + 1, len(dividends)))
    for asset, each in enumerate(dividends):
        if isinstance(each, CashDividends):
            boundaries = np.searchsorted(times, np.subtract(each.times, SAME_TIME * times[-1]))
            np.add.at(amounts[:, asset], boundaries, each.amounts)
    if amounts[0].any():
        raise ValueError("an ex-date must be after time 0 by more than rounding")
    if not amounts[:-1].any():
        return model
    model, whole = _opened(model)
    parameters = np.hstack([model.parameters, amounts[1:-1]])
    return replace(model, composite=replace(whole, pays=True), parameters=parameters)


def with_short_rate(model: Dynamics, rate: HullWhite, rhos: Sequence[float]) -> Dynamics:
    """`rhos` are its correlations with the assets."""
    model, whole = _opened(model)
    loadings = _rate_loadings(whole, rhos)
    whole = replace(
        whole,
        mixing=np.pad(whole.mixing, ((0, 0), (0, 2))),
        short_rate=ShortRate(rate.a, rate.sigma, loadings),
    )
    model = replace(
        model,
        composite=whole,
        start=(*model.start, 0.0, 0.0, 0.0),
        factors=model.factors + 2,
        work=model.work + 0.6,
        time_scale=min(model.time_scale, 1 / (rate.a + 1e-300)),
    )
    return _correlated(model, whole.parts if any(rhos) else ())


def with_bends(
    model: Dynamics, rate: TermStructure, dividends: Sequence[Dividend], times: FloatArray
) -> Dynamics:
    """With what `Curve`s do within the intervals. No `dividends` if the rate only discounts."""
    curves = [each for each in (rate, *dividends) if isinstance(each, Curve)]
    if not curves or len(times) < 2:
        return model
    knots = np.unique(np.concatenate([times, *(each.times for each in curves)]).clip(0, times[-1]))

    def bend(curve: Dividend) -> FloatArray:
        if not isinstance(curve, Curve):
            return np.zeros_like(knots)
        return np.asarray(curve.integral(knots) - np.interp(knots, times, curve.integral(times)))

    carries = [bend(rate) - bend(each) for each in dividends] or [0 * knots] * model.assets
    bends = np.array([knots, bend(rate), *carries])
    if abs(bends[1:]).max() < 1e-13:
        return model
    model = _opened(model)[0] if dividends else model
    return replace(model, bends=bends, time_scale=min(model.time_scale, _bend_scale(bends, times)))


def _bend_scale(bends: FloatArray, times: FloatArray) -> float:
    """The longest step from which on what a step misses of the bends falls steadily."""
    knots, numbers = bends[0], np.arange(len(times))
    places, scale, missed = np.interp(knots, times, numbers), math.inf, math.inf
    for level in range(13):
        # Only the steps that hold a knot miss anything.
        left = np.floor(places * 2**level)
        ends = np.interp(np.union1d(left, left + 1) / 2**level, numbers, times)
        points = np.union1d(knots, ends)
        seen = [np.interp(points, ends, np.interp(ends, knots, row)) for row in bends[1:]]
        gaps = np.array([np.interp(points, knots, row) for row in bends[1:]]) - seen
        early, late = gaps[:, :-1], gaps[:, 1:]
        squares = (np.diff(points) * (early**2 + early * late + late**2)).sum(axis=1) / 3
        before, missed = missed, math.sqrt(squares.max() / times[-1])
        if missed < NEGLIGIBLE_BEND:
            break
        if missed > 0.75 * before:  # of a lone pillar, at most 0.71 is left
            scale = float(np.diff(times).max()) / 2**level
    return scale


def _rate_loadings(whole: Composite, rhos: Sequence[float]) -> FloatArray:
    """On the assets' factors and one more, with no correlation to what drives a variance."""
    rows, wanted = [], list(rhos)
    for part, place in zip(whole.parts, whole.places, strict=True):
        own = whole.mixing[place.noise :][: part.factors]
        if part.stepper == "correlated":
            rows += list(part.table.reshape(part.assets, -1))
        else:
            rows.append(np.dot(part.loading[: part.factors], own))
    for part, place in zip(whole.parts, whole.places, strict=True):
        if part.factors > part.assets:
            rows.append(whole.mixing[place.noise])
            wanted.append(0.0)
    loadings = np.linalg.lstsq(rows, wanted, rcond=1e-9)[0]
    rest = 1 - float(loadings @ loadings)
    if rest < -1e-9 or abs(np.dot(rows, loadings) - wanted).max() > 1e-6:
        raise ValueError(
            f"rate.rho must fit the model's other correlations, got {list(rhos)!r:.200}: no short "
            "rate can have it with each asset, and none with a variance. Under Heston the squares "
            "of the two rhos must add up to at most 1."
        )
    return np.append(loadings, math.sqrt(max(0.0, rest)))


def _opened(model: Dynamics) -> tuple[Dynamics, Composite]:
    if model.composite:
        return model, model.composite
    whole = Composite((model,), np.eye(model.factors))
    return replace(_composed(whole), loading=model.loading), whole


def _composed(whole: Composite) -> Dynamics:
    """Made afresh, so that it claims nothing that is true of its parts alone."""
    parts, first = whole.parts, whole.parts[0]
    orders = [part.weak_order for part in parts]
    return Dynamics(
        stepper="composite",
        composite=whole,
        start=(
            *(price for part in parts for price in part.start[: part.assets]),
            *(other for part in parts for other in part.start[part.assets :]),
        ),
        parameters=np.hstack([part.parameters for part in parts]),
        table=first.table,
        tabulate=first.tabulate and Tables(tuple(x.tabulate for x in parts if x.tabulate)),
        logarithmic=first.logarithmic,
        jumps=first.jumps,
        bent_bridges=first.bent_bridges,
        assets=sum(part.assets for part in parts),
        factors=whole.mixing.shape[1],
        reversion=first.reversion,
        weak_order=None if None in orders else min(filter(None, orders)),
        time_scale=min(part.time_scale for part in parts),
        work=sum(part.work for part in parts) + 0.05 * whole.mixing.size * (len(parts) > 1),
    )


def _correlated(model: Dynamics, parts: Sequence[Dynamics]) -> Dynamics:
    """No inexact step is matched to how its asset moves with anything else."""
    if model.weak_order == math.inf:
        return model
    order = min((part.joint_order for part in parts), default=1.0)
    return replace(
        model,
        weak_order=model.weak_order and min(model.weak_order, order),
        time_scale=min([model.time_scale, *(part.joint_scale for part in parts)]),
    )
