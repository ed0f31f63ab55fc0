"""What the market does to a path, besides its scheme's step. The row "x" is one asset's state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.derivatives import frozen
from wmlmc.expressions.expression import Call, where
from wmlmc.process.dynamics import RATE_ROWS
from wmlmc.process.formula import (
    ABSORBED,
    INTERVAL_START,
    ORIGIN,
    REPEATED,
    SCALE,
    SIGN,
    TIME,
    TINY,
    WEIGHT,
    H,
    Written,
    between,
    formula,
    located,
    positive,
    reversion,
    row,
    rows,
    scalar,
    scalars,
)

X = row("x")
EXCESS_RATE, RATE_INTEGRAL, RATE_INCREMENT = map(row, RATE_ROWS)


@formula()
def assign() -> Written:
    return {"target": scalar("value")}


@formula()
def copy() -> Written:
    return {"target": row("source")}


@formula()
def rotate() -> Written:
    """From the noise that drives an asset's price, and one of its own, to its scheme's factors."""
    (driver, own), (first, second) = rows("driver own"), scalars("loading0 loading1")
    return {"z0": first * driver + second * own, "z1": second * driver - first * own}


@formula()
def leave_unseen() -> Written:
    """The variance that an affine step has left for the payoff to integrate over."""
    return {"unseen": WEIGHT * row("vol") * row("vol")}


@formula()
def quanto_drift() -> Written:
    return {"x": X - scalar("quanto") * H * row("vol")}


@formula()
def add_rate_factor(first: bool) -> Written:
    term = scalar("loading") * row("z")
    return {"shock": term if first else row("shock") + term}


@formula()
def short_rate() -> Written:
    """The excess of a Hull-White rate over its mean, and its integral, stepped exactly.

    The normal "z" is the part of the integral that the rate's own increment leaves open. Half of
    the integral's variance is added to it, so that the mean discount is the curve's.
    """
    (a, sigma), (shock, z) = scalars("rate_reversion rate_sigma"), rows("shock z")
    (growth, first, second), size, age = _rate_integrals(a, H), sigma * SCALE, TIME - ORIGIN
    free = size * np.sqrt(positive(second - first * first / H) / H)
    integral = growth * EXCESS_RATE + size * first / H * shock + free * z
    variance = _rate_integrals(a, age + H)[2] - _rate_integrals(a, age)[2]
    increment = integral + 0.5 * sigma * sigma * variance
    after = EXCESS_RATE + size * shock - a * integral, RATE_INTEGRAL + increment, increment
    return dict(zip(RATE_ROWS, after, strict=True))


def _rate_integrals(a: Any, t: Any) -> tuple[Any, Any, Any]:
    """B(t) = (1 - exp(-a t)) / a, and the integrals of B and of its square."""
    u, b, divisor = a * t, reversion(a, t)[1], np.maximum(a, 1e-50)
    first = 1 / 2 - u * (1 / 6 - u * (1 / 24 - u * (1 / 120 - u * (1 / 720 - u * (1 / 5040)))))
    second = 1 / 3 - u * (1 / 4 - u * (7 / 60 - u * (1 / 24 - u * (31 / 2520 - u * (1 / 320)))))
    return (
        b,
        where(u > 0.02, (t - b) / divisor, t * t * first),
        where(u > 0.02, (t - b - 0.5 * a * b * b) / (divisor * divisor), t * t * t * second),
    )


def _curve(name: str, time: Any) -> Any:
    return between(scalar(name), *located(scalar("knots"), time))


@formula(optional=("vol",))
def half_carry(logarithmic: bool, curve: bool, random_rate: bool) -> Written:
    """Half of what a curve and a short rate add to the log price, beyond the mean carry."""
    added = _curve("carry_curve", TIME + H) - _curve("carry_curve", TIME) if curve else 0
    half = 0.5 * (RATE_INCREMENT + added if random_rate else added)
    if logarithmic:
        return {"x": X + half}
    growth = np.exp(half)
    return {"x": X * growth, "vol": row("vol") * growth}


def log_discount(at_end: bool, curve: bool, random_rate: bool) -> Any:
    """The logarithm of the discount factor, at the start of the step just taken or at its end."""
    time = TIME + H if at_end else TIME
    known = scalar("log_discount") - scalar("rate") * (time - INTERVAL_START)
    if curve:
        known -= _curve("rate_curve", time)
    if not random_rate:
        return known
    return known - (RATE_INTEGRAL if at_end else RATE_INTEGRAL - RATE_INCREMENT)


@formula()
def log_discounts(curve: bool, random_rate: bool) -> Written:
    ends = (log_discount(at_end, curve, random_rate) for at_end in (False, True))
    return dict(zip(("first_log_discount", "last_log_discount"), ends, strict=True))


@formula(tuned="jumps", optional=("count", "spread", "score"))
def jumps(parts: int, counted: bool) -> Written:
    """The jumps of each of `parts` fine steps. Importance sampling has `counted` them already.

    A count does not move with the intensity, but its likelihood does. The adjoint therefore takes
    the payment as the derivative in the row "score", which no kernel writes.
    """
    intensity, mean, deviation = scalars("jump_intensity jump_mean jump_deviation")
    counts = [row(f"count_{part}") for part in range(parts)]
    if not counted:
        expected = frozen(intensity) * H / parts
        counts = [_POISSON([0.5 + SIGN * uniform], [expected])[0] for uniform in counts]
    count = sum(counts)
    spread = sum(np.sqrt(each) * row(f"size_{part}") for part, each in enumerate(counts))
    score = (1.0 - REPEATED) * (count * np.log(intensity) - intensity * H)
    moved = X + mean * count + deviation * SIGN * spread
    return {"x": moved, "count": count, "spread": spread, "score": row("score") + score}


def _poisson_quantiles(uniforms: FloatArray, expected: FloatArray) -> list[Any]:
    from scipy.special import pdtr

    mean = expected.item()
    below = pdtr(np.arange(20 + mean + 10 * math.sqrt(mean)), mean)
    return [np.searchsorted(below, uniforms[0], side="right").astype(float)]


_POISSON = Call(_poisson_quantiles, 1, 1, 1)


@formula()
def pay_dividend(logarithmic: bool) -> Written:
    """The price drops by the cash amount, and stops at 0."""
    if not logarithmic:
        return {"x": positive(X - scalar("dividend"))}
    left = np.exp(np.maximum(X, -340.0)) - scalar("dividend")
    return {"x": where(left <= TINY, ABSORBED, np.log(np.maximum(left, TINY)))}
