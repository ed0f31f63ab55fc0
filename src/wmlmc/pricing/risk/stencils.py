"""Finite differences between scenarios that share their random numbers.

Where a path's payoff is smooth enough the bump is tiny, and the difference is the pathwise
derivative. Elsewhere a tiny bump would have a huge variance, so the bump is wide and the stencil
has fourth order. Its residual, which is its excess over the stencil of the next lower order on the
same scenarios, measures its truncation error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from wmlmc.pricing.greeks import Widths

TINY_BUMP = 3e-4
WIDE_BUMP = 0.05
"""Both are shares of a `BumpSize.scale`."""

Shift = TypeVar("Shift")


class BumpSize(NamedTuple):
    """What sets the size of one number's bumps."""

    scale: float
    """The change in the number over which a price stops being linear."""
    room_below: float = math.inf
    room_above: float = math.inf
    """How far the number may move before it meets a bound or a kink."""
    reach: int = 2
    """See `Widths.reach`."""

    @property
    def room(self) -> float:
        return min(self.room_below, self.room_above)

    def widened(self, widths: Widths, factor: float) -> BumpSize:
        """Return the size that a wide stencil takes."""
        return self._replace(scale=factor * widths.share * self.scale, reach=widths.reach)


def stencil(
    size: BumpSize, order: int, wide: bool, *, inner: bool = False
) -> list[tuple[float, float]]:
    """Return shifts, each with the weight of its excess over the unshifted value.

    The `inner` stencil leaves out the farthest shifts, and so has a lower order.
    """
    step = size.scale * (WIDE_BUMP if wide else TINY_BUMP)
    reach = size.reach if wide else 1
    if size.room > reach * step:
        offsets = [offset for offset in range(-reach, reach + 1) if offset]
    else:
        away = 1 if size.room_above > size.room_below else -1
        offsets = [away * offset for offset in range(1, reach + 3)]
        step = min(0.5 * step, max(size.room_above, size.room_below) / (reach + 3))
    if inner:
        offsets = [offset for offset in offsets if abs(offset) < abs(offsets[-1])]
    weights = _weights(tuple(offsets), order)
    return [(k * step, weight / step**order) for k, weight in zip(offsets, weights, strict=True)]


def mixed_stencil(
    first: BumpSize, second: BumpSize, wide: bool, *, inner: bool = False
) -> list[tuple[tuple[float, float], float]]:
    """Return pairs of shifts, with their weights in the derivative in both numbers."""
    a, b = (stencil(each, 1, wide, inner=inner) for each in (first, second))
    if any(each[0][0] * each[-1][0] > 0 for each in (a, b)):  # One of them is one-sided.
        a, b = ([*each, (0.0, -sum(weight for _, weight in each))] for each in (a, b))
        return [((x, y), u * v) for x, u in a for y, v in b if x or y]
    # Along the diagonal the second derivative holds both gammas and twice the cross gamma.
    along = zip(*(stencil(each, 2, wide, inner=inner) for each in (first, second)), strict=True)
    return [
        (shifts, sign * 0.5 * weight * x / y)
        for (x, weight), (y, _) in along
        for shifts, sign in (((x, y), 1), ((x, 0.0), -1), ((0.0, y), -1))
    ]


def with_residual(
    formula: Callable[..., list[tuple[Shift, float]]], gain: float
) -> list[tuple[bool, Shift, float]]:
    """Return a stencil's terms, and then those of `gain` times its residual, marked True."""
    terms = [(False, shift, weight) for shift, weight in formula()]
    if gain:
        terms += [(True, shift, gain * weight) for _, shift, weight in terms]
        terms += [(True, shift, -gain * weight) for shift, weight in formula(inner=True)]
    return terms


@cache
def _weights(offsets: tuple[int, ...], order: int) -> list[float]:
    powers = np.arange(1, len(offsets) + 1)
    taylor = np.array(offsets, dtype=float) ** powers[:, None]
    weights: list[float] = np.linalg.solve(
        taylor, (powers == order) * math.factorial(order)
    ).tolist()
    return weights
