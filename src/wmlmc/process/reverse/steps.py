"""What each stepper does, as a formula to differentiate. Its docstring names the parameters.

Only derivatives are taken from these. The contract tests hold them to differences of the kernel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from wmlmc.expressions.derivatives import frozen
from wmlmc.expressions.expression import normal_cdf, operation, where
from wmlmc.process.composite import ABSORBED
from wmlmc.process.program import TINY, Dynamics
from wmlmc.process.reverse.formula import (
    AGE,
    SCALE,
    SIGN,
    TIME,
    WEIGHT,
    Formula,
    H,
    Row,
    Source,
    Written,
    dial,
    undoing,
)

LEAST_REVERSION = 1e-8
"""Formulas divide by a reversion, and this much more changes a derivative by no more."""
BY_HAND = {"correlated": -1, "heston-tq": 1, "matched": 0, "local-vol": 0}
"""The steppers that `undoing.pyx` and `surface.pyx` undo, and the row of the state each saves."""
X, V, VOL = Row(Source.STATE), Row(Source.STATE, 1), Row(Source.VOL)
UNSEEN, DRAWN = Row(Source.UNSEEN), Row(Source.DRAWN)


class Scheme(NamedTuple):
    """All that a step's formula depends on."""

    stepper: str
    milstein: bool
    """And not affine."""
    affine: bool
    forecast_rows: int
    """Of a conditional plan, or 0."""
    constants: tuple[float, ...]


def step_formula(
    part: Dynamics, affine: bool, vol: bool, forecast_rows: int, dials: frozenset[int], noise: bool
) -> Formula:
    """`dials` are the part's own that are wanted."""
    if part.function is not None:
        return undoing(user_step(part, affine, vol), dials, careful=True)
    constants: tuple[float, ...] = ()
    if part.stepper == "cev":
        constants = (float(part.parameters[:, 2].min(initial=1.0) < 0.5),)
    elif part.stepper == "sabr":
        constants = tuple(part.table[:2].tolist())
    scheme = Scheme(part.stepper, part.milstein and not affine, affine, forecast_rows, constants)
    return _step_formula(scheme, vol, dials, noise)


@lru_cache(maxsize=256)
def _step_formula(scheme: Scheme, vol: bool, dials: frozenset[int], noise: bool) -> Formula:
    written = {row: new for row, new in _STEPS[scheme.stepper](scheme).items() if vol or row != VOL}
    careful = scheme.stepper in ("cev", "cir-qe", "heston-qe")
    return undoing(
        written, dials, noise=noise, careful=careful, kept=4 * (scheme.stepper == "sabr")
    )


def _dw(factor: int = 0) -> Any:
    return SCALE * Row(Source.NOISE, factor).value


def _positive(x: Any) -> Any:
    return np.maximum(x, 0.0)


def _reversion(kappa: Any) -> tuple[Any, Any]:
    """exp(-kappa h), and its integral over the step."""
    kappa = kappa + LEAST_REVERSION
    return np.exp(-kappa * H), np.expm1(-kappa * H) / -kappa


def _linear(scheme: Scheme) -> Written:
    a, b, sigma, s, z = dial(0), dial(1), dial(2), X.value, Row(Source.NOISE).value
    slope, base = sigma * SCALE, 1.0 - b * H
    if scheme.milstein:
        slope, base = slope + 0.5 * slope * slope * z, base - 0.5 * sigma * sigma * H
    return {X: s * (slope * z + base) + a * H, VOL: sigma * s}


def _brownian(scheme: Scheme) -> Written:
    return {X: X.value + dial(0) * H + dial(1) * SCALE * Row(Source.NOISE).value, VOL: dial(1)}


def _lognormal(scheme: Scheme) -> Written:
    decay, growth = _reversion(dial(2))
    mean = decay * X.value + dial(0) * (1.0 - decay)
    vol = dial(1) * np.sqrt(growth / (2.0 * H * (1.0 + decay))) * (mean + decay * X.value)
    if scheme.affine:
        return {X: mean + vol * _dw(), VOL: vol}
    relative = vol / (mean + TINY)
    return {X: mean * np.exp(relative * (_dw() - 0.5 * H * relative)), VOL: vol}


def _cev(scheme: Scheme) -> Written:
    s, dw, beta = X.value, _dw(), dial(2)
    level, mean = np.maximum(s, TINY), (1.0 + dial(0) * H) * s
    vol = where(s > 0.0, dial(1) * np.exp(beta * np.log(level)), 0.0)
    curve, kept = 0.5 * beta * vol * vol / np.maximum(level, vol * H**0.5), 1.0
    if scheme.constants[0]:
        room = np.minimum(_positive(mean) / (vol * H**0.5 + TINY), 8.0)
        curve = curve * _positive(0.5 * room - 3.0)
        kept = room / (room * normal_cdf(room) + np.exp(-0.5 * room * room) / math.tau**0.5)
    moved = mean + vol * dw + (curve * (dw * dw - H) if scheme.milstein else 0)
    return {X: moved if scheme.affine else kept * _positive(moved), VOL: vol}


def _log_cev(scheme: Scheme) -> Written:
    x, dw, power = X.value, _dw(), dial(2) - 1.0
    vol = np.minimum(dial(1) * np.exp(power * x), 1.0 / H**0.5)
    shock = dw + (0.5 * power * vol * (dw * dw - H) if scheme.milstein else 0)
    return {X: x + dial(0) * H + vol * (shock - 0.5 * H * vol), VOL: vol}


def _cir(scheme: Scheme) -> Written:
    level, dw, sigma = _positive(X.value), _dw(), dial(1)
    vol = sigma * np.sqrt(level)
    moved = X.value + dial(2) * H * (dial(0) - level) + vol * dw
    return {X: moved + (0.25 * sigma * sigma * (dw * dw - H) if scheme.milstein else 0), VOL: vol}


def _moments(v: Any, theta: Any, xi: Any, kappa: Any) -> tuple[Any, Any]:
    decay, growth = _reversion(kappa)
    inflow, spread = theta * (1.0 - decay), xi * xi * growth
    return decay * v + inflow, spread * decay * v + 0.5 * spread * inflow


def _andersen(mean: Any, variance: Any) -> Any:
    z, psi = SCALE / H**0.5 * Row(Source.NOISE).value, variance / (mean * mean + TINY)
    root = np.sqrt(_positive(1.0 - 0.5 * psi))
    narrow = (np.sqrt(root) + np.sqrt(0.5 * psi / (1.0 + root)) * z) ** 2
    size = 0.5 * (psi + 1.0)
    return mean * where(psi < 1.5, narrow, size * _positive(-np.log(size * normal_cdf(-z))))


def _cir_qe(scheme: Scheme) -> Written:
    mean, variance = _moments(X.value, dial(0), dial(1), dial(2))
    vol = np.sqrt(variance / H)
    return {X: mean + vol * _dw() if scheme.affine else _andersen(mean, variance), VOL: vol}


def _with_own_noise(scheme: Scheme, x: Any, variance: Any, vol: Any) -> dict[Row, Any]:
    """Heston's second factor, as `Program.forecast_rows` has it drawn or summed."""
    written = {X: x if scheme.forecast_rows == 1 else x + vol * _dw(1)}
    if scheme.forecast_rows:
        written[UNSEEN] = UNSEEN.value + variance
    if scheme.forecast_rows == 2:
        written[DRAWN] = DRAWN.value + vol * _dw(1)
    return written


def _heston(scheme: Scheme) -> Written:
    mu, theta, xi, rho, kappa = map(dial, range(5))
    level, dw = _positive(V.value), _dw()
    root = np.sqrt(level)
    shared, own = root * dw, root
    if scheme.milstein:
        shared, own = shared + 0.25 * xi * (dw * dw - H), root + 0.25 * xi * dw
    own = np.sqrt(1.0 - rho * rho) * own
    x = X.value + mu * H - 0.5 * H * level + rho * shared
    v = V.value + kappa * H * (theta - level) + xi * shared
    return _with_own_noise(scheme, x, H * own * own, own) | {V: v, VOL: root}


def _heston_qe(scheme: Scheme) -> Written:
    mu, theta, xi, rho, kappa = map(dial, range(5))
    (decay, growth), (mean, variance) = _reversion(kappa), _moments(V.value, theta, xi, kappa)
    after, weight = _andersen(mean, variance), growth / (1.0 + decay)
    integral = theta * (H - 2.0 * weight) + weight * (V.value + after)
    unexplained, vol = _positive(1.0 - rho * rho * 2.0 * weight / H), np.sqrt(integral / H)
    x = X.value + mu * H - 0.5 * integral + rho * (1.0 + kappa * weight) / xi * (after - mean)
    own = _with_own_noise(scheme, x, unexplained * integral, np.sqrt(unexplained) * vol)
    return own | {V: after, VOL: vol}


def _sabr(scheme: Scheme) -> Written:
    """Its table depends on beta, which is therefore left to bumps."""
    (q, widest), nu, rho, alpha = scheme.constants, dial(1), dial(2), V.value
    after = alpha * np.exp(nu * _dw() - 0.5 * nu * nu * H)
    weight = np.tanh(0.5 * nu * nu * H) / (nu * nu)
    deviation = np.sqrt(weight * (alpha * alpha + after * after) + TINY)
    z = rho / nu * (after - alpha) / deviation + np.sqrt((1.0 - rho * rho) / H) * _dw(1)
    s = np.minimum(deviation * np.exp(np.minimum((dial(0) - 1.0) * X.value, 100.0)), widest)
    share = s / (1.0 + s)
    kept, moved = [Row(Source.KEPT, k).value for k in range(4)], share - frozen(share)
    base = 1.0 + q * s * ((kept[0] + kept[1] * moved) * z - (kept[2] + kept[3] * moved) * share)
    x = where(base > TINY, X.value + np.log(np.maximum(base, TINY)) * (1 / q), ABSORBED)
    return {X: x, V: after, VOL: s / H**0.5}


def user_step(part: Dynamics, affine: bool, vol: bool) -> Written:
    from wmlmc._kernels.user.compilation import traced_step

    rows, loadings = [Row(Source.STATE, k) for k in range(len(part.start))], part.function.loadings
    if loadings is not None:  # they are a triangle
        loadings, shape = np.zeros(loadings.shape, object), loadings.shape
        for i, j in zip(*np.tril_indices(shape[0], 0, shape[1]), strict=True):
            loadings[i, j] = dial(3 + int(i * shape[1] + j))
    noise, state = list(map(_dw, range(part.factors))), [each.value for each in rows]
    moved, first = traced_step(part.function, loadings).advance(TIME, H, noise, affine, state)
    return dict(zip(rows, moved, strict=True)) | ({VOL: first} if vol else {})


_STEPS: dict[str, Callable[[Scheme], Written]] = {
    "linear": _linear,
    "brownian": _brownian,
    "lognormal": _lognormal,
    "cev": _cev,
    "log-cev": _log_cev,
    "cir": _cir,
    "cir-qe": _cir_qe,
    "heston": _heston,
    "heston-qe": _heston_qe,
    "sabr": _sabr,
}


class Market(NamedTuple):
    """All that the formulas of `events` depend on. A first dial of -1 means that there is none."""

    logarithmic: bool
    affine: bool
    jumps: int
    short_rate: int
    factors: int
    bends: bool
    pays: bool
    dials: frozenset[int]
    dividend_dials: bool


@lru_cache(maxsize=64)
def events(market: Market) -> tuple[Formula | None, ...]:
    """What happens to a path besides its steps, in the order of `tape.pyx`."""
    dials, random = market.dials, market.short_rate >= 0
    carries = random or (market.bends and not market.logarithmic)
    return (
        undoing({UNSEEN: WEIGHT * VOL.value * VOL.value}, dials) if market.affine else None,
        *(_jumps(market, scored) if market.jumps >= 0 else None for scored in (True, False)),
        undoing(_short_rate(market), dials) if random else None,
        *(undoing(_carry(market, vol), dials) if carries else None for vol in (False, True)),
        undoing(_drop(market), [0] * market.dividend_dials) if market.pays else None,
        undoing({UNSEEN: 0.0, DRAWN: 0.0}, ()) if market.pays else None,
    )


def _jumps(market: Market, scored: bool) -> Formula:
    """A count does not move with the intensity, but its likelihood does."""
    intensity, mean, deviation = (dial(market.jumps + k) for k in range(3))
    count, spread = Row(Source.KEPT, 0).value, Row(Source.KEPT, 1).value
    credits = {}
    if scored and market.jumps in market.dials:
        credits[market.jumps] = Row(Source.PAYMENT).value * (count * (1.0 / intensity) - H)
    written = {X: X.value + mean * count + deviation * SIGN * spread}
    return undoing(written, market.dials, kept=2, credits=credits)


def _rate_integrals(a: Any, t: Any) -> tuple[Any, Any, Any]:
    """As `rate_integrals` in `composing.pyx`."""
    a = a + LEAST_REVERSION
    u, b = a * t, np.expm1(-a * t) / -a
    series = (1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720), (1 / 3, 1 / 4, 7 / 60, 1 / 24, 31 / 2520)
    first, second = (sum(c * (-u) ** k for k, c in enumerate(each)) for each in series)
    return (
        b,
        operation("where", u > 0.02, (t - b) / a, t * t * first),
        operation("where", u > 0.02, (t - b - 0.5 * a * b * b) / (a * a), t * t * t * second),
    )


def _short_rate(market: Market) -> Written:
    a, sigma, *loadings = (dial(market.short_rate + k) for k in range(market.factors + 1))
    y, total, rise = (Row(Source.RATE, k) for k in range(3))
    *noise, free = (Row(Source.NOISE, k).value for k in range(market.factors))
    mixed = sum(loading * z for loading, z in zip(loadings, noise, strict=True))
    (growth, first, second), shock = _rate_integrals(a, H), sigma * SCALE
    integral = growth * y.value + shock * first / H * mixed
    integral = integral + shock * np.sqrt(_positive(second - first * first / H) / H) * free
    variance = _rate_integrals(a, AGE + H)[2] - _rate_integrals(a, AGE)[2]
    risen = integral + 0.5 * sigma * sigma * variance
    return {y: y.value + shock * mixed - a * integral, total: total.value + risen, rise: risen}


def _carry(market: Market, vol: bool) -> Written:
    """In terms of what the rows hold afterward."""
    rise: Any = Row(Source.RATE, 2).value if market.short_rate >= 0 else 0.0
    if market.logarithmic:
        return {X: X.value + 0.5 * rise}
    growth = frozen(np.exp(0.5 * (WEIGHT + rise)))
    return {
        each: growth * each.value + frozen(each.value) * (0.5 * rise)
        for each in (X, VOL)[: 1 + vol]
    }


def _drop(market: Market) -> Written:
    if not market.logarithmic:
        return {X: _positive(X.value - dial(0))}
    left = np.exp(np.maximum(X.value, -340.0)) - dial(0)
    return {X: where(left > TINY, np.log(np.maximum(left, TINY)), ABSORBED)}
