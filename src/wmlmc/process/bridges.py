"""What a path does between two simulated points.

An asset's state is taken to be a Brownian bridge from the row "before" to the row "x", with the
volatility "vol". A coarse step is cut at the fine times by the fine path's noise. Its pieces then
describe the same bridge as the uncut step does one level down, which keeps the sum telescoping.

If the variance has a slope in the state, the parameter "skew", the bridge is bent: what lies a
depth D past the middle of a chord that rises by 2 S moves to D + q (D^2 - S^2). This is Lamperti's
change of coordinate to first order. It bends the whole step, and so commutes with cutting it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from wmlmc.expressions.derivatives import frozen
from wmlmc.expressions.expression import where
from wmlmc.process.formula import (
    ORDER,
    SCALE,
    SIGN,
    TINY,
    H,
    Written,
    formula,
    positive,
    row,
    rows,
    scalar,
    scalars,
)

MOST_IMAGES = 13
"""This many reflections are enough up to a variance that no bridge in a corridor survives."""
X, BEFORE, VOL = rows("x before vol")
SIDE, LEVEL, UPPER, SKEW = scalars("side level upper skew")
_HALF_RISE = 0.5 * (X - BEFORE)
_MIDDLE = BEFORE + _HALF_RISE
_STIFFNESS = np.maximum(4.0 * VOL * VOL + 1e-100, abs(2.0 * SKEW * _HALF_RISE))
"""The curvature q is the skew over this, which is large enough that the chord never folds back."""


def _driver(mixed: int, part: int | None = None) -> Any:
    """The normal that moves the price over the whole step, or over one of its fine steps.

    It is a mix of the first `mixed` factors, or else the first factor as it is.
    """
    factors = [row(f"z{k}" if part is None else f"z{k}_{part}") for k in range(max(1, mixed))]
    terms = [scalar(f"loading{k}") * z for k, z in enumerate(factors)] if mixed else factors
    return sum(terms[1:], terms[0])


def _pieces(parts: int, mixed: int) -> Iterator[tuple[int, Any, Any]]:
    """Each fine step's number, and the two ends of the bridge over it."""
    left, share = BEFORE, 1 / parts
    for part in range(parts - 1):
        shock = _driver(mixed, part) - share * _driver(mixed)
        right = left + 2 * share * _HALF_RISE + SCALE * shock * VOL
        yield part, left, right
        left = right
    yield parts - 1, left, X


def _straightened(level: Any, skewed: bool) -> Any:
    """Where the Brownian bridge is when the bent one touches `level`."""
    if not skewed:
        return level
    height = (level - _MIDDLE) * _STIFFNESS + SKEW * _HALF_RISE * _HALF_RISE
    root = np.sqrt(positive(_STIFFNESS * _STIFFNESS + 4.0 * SKEW * height))
    return _MIDDLE + 2.0 * height / (_STIFFNESS + root)


def _integrated(logarithmic: bool, log: bool, area: Any) -> Written:
    bulge, total = SIGN * np.sqrt(H / 12.0) * VOL * area, row("total")
    if logarithmic == log:
        return {"total": total + 0.5 * H * (BEFORE + X) + H * bulge}
    ends = row("last") + row("fixing")
    if log:  # The logarithm's slope is 1 / price, which is bounded here within a step of zero.
        span = np.maximum(abs(BEFORE) + abs(X), np.sqrt(H) * abs(VOL)) + TINY
        added = H * (0.5 * ends + 2.0 * bulge / span)
    else:  # An exponential lies above its chord for the variance, and below it for the rise.
        size = 6.0 * H + VOL * (6.0 * H * SIGN * np.sqrt(H / 12.0) * area + 0.5 * H * H * VOL)
        added = ends * size * (1.0 / (12.0 + (X - BEFORE) ** 2))
    return {"total": total + added, "last": row("fixing")}


@formula()
def integrate_bridge(logarithmic: bool, log: bool) -> Written:
    """The trapezoid, plus the area under the bridge: a normal of variance vol^2 h^3 / 12."""
    return _integrated(logarithmic, log, row("area"))


@formula()
def integrate_coarse_bridge(
    logarithmic: bool, log: bool, parts: int, mixed: int, several: bool
) -> Written:
    """The same on a coarse step, whose area holds the polygon through its fine steps' ends.

    With `several` assets the row "area" holds the first factor's polygon, and the asset's own
    replaces it. With one asset this only gives the area its derivative in the loadings.
    """
    levers = [3**0.5 * (parts - 1 - 2 * part) * parts**-1.5 for part in range(parts)]
    own, first = (sum(x * _driver(n, k) for k, x in enumerate(levers)) for n in (mixed, 0))
    excess = own - (first if several else frozen(own))
    return _integrated(logarithmic, log, row("area") + excess * ORDER)


@formula(tuned="bridge_barrier", careful=True)
def bridge_barrier(parts: int, mixed: int, skewed: bool, timed: bool) -> Written:
    """The chance of never touching a barrier, and if `timed` the worth of 1 paid at the touch."""
    level, variance = _straightened(LEVEL, skewed), H / parts * VOL * VOL + 1e-100
    alive, paid, first, last = rows("alive discount first_log_discount last_log_discount")
    rate = (first - last) * (1 / parts)
    for part, left, right in _pieces(parts, mixed):
        a, b = positive(SIDE * (left - level)), SIDE * (right - level)
        crossed = alive * np.exp(np.maximum(-2.0 * a * positive(b) / variance, -60.0))
        z, start = row(f"passage_{part}"), first - part * rate
        alive = alive - crossed
        paid = paid + crossed * _discount_to_hit(a, abs(b), variance, z, start, rate)
    return {"alive": alive, "discount": paid} if timed else {"alive": alive}


def _discount_to_hit(a: Any, b: Any, variance: Any, z: Any, start: Any, rate: Any) -> Any:
    """The discount to the first passage of a bridge that runs from the distance a to b.

    The odds t / (h - t) of the passage time are inverse Gaussian. This averages the two roots of
    the sampler of Michael, Schucany and Haas, so that it is smooth.
    """
    k = 0.5 * z * z * variance / (a * b + 1e-30 * variance)
    ratio = 1.0 + k + np.sqrt(k * (k + 2.0))
    early, late = a / (a + b * ratio + TINY), a * ratio / (a * ratio + b + TINY)
    return (ratio * np.exp(start - rate * early) + np.exp(start - rate * late)) / (ratio + 1.0)


@formula(tuned="bridge_corridor", careful=True)
def bridge_corridor(parts: int, mixed: int, skewed: bool, images: int) -> Written:
    """The chance of touching neither of two barriers, by the method of images."""
    lower, alive = _straightened(LEVEL, skewed), row("alive")
    width = _straightened(UPPER, skewed) - lower
    rate = -2.0 / (np.minimum(H / parts * VOL * VOL, 8.0 * width * width) + 1e-100)

    def image(product: Any) -> Any:
        return np.exp(np.maximum(rate * product, -60.0))

    for _, left, right in _pieces(parts, mixed):
        a, b = (np.minimum(positive(end - lower), width) for end in (left, right))
        c, d = width - a, width - b
        chance = 1.0 - image(a * b) - image(c * d)
        for shift in (width * (k + 1.0) for k in range(images)):
            chance += image(shift * (shift + (a - b))) + image(shift * (shift - (a - b)))
            chance -= image((shift + a) * (shift + b)) + image((shift + c) * (shift + d))
        alive = where(np.minimum(a * b, c * d) > 0.0, alive * positive(chance), 0.0)
    return {"alive": alive}


@formula(tuned="bridge_extremum")
def bridge_extremum(parts: int, mixed: int, skewed: bool) -> Written:
    """The least of side times the state, sampled by inverting each bridge's distribution."""
    least: Any = None
    for part, left, right in _pieces(parts, mixed):
        log = np.log(0.5 + SIGN * row(f"extremum_{part}"))
        reach = np.sqrt((right - left) ** 2 + TINY - 2.0 * H / parts * log * VOL * VOL)
        own = 0.5 * (SIDE * (left + right) - reach)
        least = own if least is None else np.minimum(least, own)
    if skewed:  # Past the vertex of the parabola, a line takes over.
        curvature, depth = -SIDE * SKEW / _STIFFNESS, SIDE * _MIDDLE - least
        least = (
            SIDE * _MIDDLE
            + curvature * _HALF_RISE**2
            - depth * np.maximum(1.0 + curvature * depth, 0.5)
        )
    return {"value": np.minimum(row("value"), least)}
