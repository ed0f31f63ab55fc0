"""The numbers that steer a step, in one row for each interval, so that each can have a derivative.

They are each part's parameters and own numbers, then those of any jumps, of a short rate, of the
discount, and each asset's cash dividend.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.process.program import Dynamics


class Layout(NamedTuple):
    """Where each kind begins."""

    parts: tuple[int, ...]
    jumps: int
    """The intensity, the mean and the deviation."""
    short_rate: int
    """The reversion, the volatility and the loadings."""
    discount: int
    """Its logarithm as the interval begins, and the rate. Only if an observer discounts."""
    first_dividend: int
    size: int


def parts_of(model: Dynamics) -> tuple[Dynamics, ...]:
    return model.composite.parts if model.composite else (model,)


def layout_of(model: Dynamics, discounting: bool) -> Layout:
    rate = model.composite and model.composite.short_rate
    sizes = [part.parameters.shape[1] + len(_own(part)) for part in parts_of(model)]
    sizes += [3 * model.jumps, 2 + len(rate.loadings) if rate else 0, 2 * discounting]
    *parts, jumps, short_rate, discount, dividends = accumulate(sizes, initial=0)
    size = dividends + model.assets * model.pays_dividends
    return Layout(tuple(parts), jumps, short_rate, discount, dividends, size)


def dials_of(
    model: Dynamics, layout: Layout, rates: FloatArray, discounts: FloatArray
) -> FloatArray:
    """Shape `(intervals, dials)`. A grid with no interval gets one row of zeros."""
    dials = np.zeros((max(1, len(rates)), layout.size))
    if not len(rates):
        return dials
    for part, first in zip(parts_of(model), layout.parts, strict=True):
        own, last = _own(part), first + part.parameters.shape[1]
        dials[:, first:last], dials[:, last : last + len(own)] = part.parameters, own
    if model.jumps:
        dials[:, layout.jumps : layout.short_rate] = model.table
    if rate := model.composite and model.composite.short_rate:
        dials[:, layout.short_rate : layout.discount] = rate.reversion, rate.sigma, *rate.loadings
    if layout.discount < layout.first_dividend:
        dials[:, layout.discount], dials[:, layout.discount + 1] = np.log(discounts[:-1]), rates
    if model.pays_dividends:
        dials[:, layout.first_dividend :] = model.parameters[:, -model.assets :]
    return dials


def owners_of(model: Dynamics, layout: Layout) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The asset that each row of the state belongs to, and each dial; -1 if to none."""
    assets, parts = np.arange(model.assets), parts_of(model)
    rows, dials = np.full(len(model.start), -1), np.full(layout.size, -1)
    rows[: model.assets] = assets
    if len(parts) > 1:
        others = assets.repeat([len(part.start) - 1 for part in parts])
        rows[model.assets : model.assets + len(others)] = others
        dials[: layout.jumps] = assets.repeat(np.diff([*layout.parts, layout.jumps]))
    elif parts[0].stepper == "correlated":
        dials[: 2 * model.assets] = np.tile(assets, 2)
    if model.pays_dividends:
        dials[layout.first_dividend :] = assets
    return rows, dials


def _own(part: Dynamics) -> list[float]:
    """The reversion or a surface's shift, the angle of the loading, and an SDE's loadings."""
    loadings = getattr(part.function, "loadings", None)
    first = part.shift if part.tabulate else part.reversion
    return [first, math.asin(part.loading[0]), *(() if loadings is None else loadings.flat)]
