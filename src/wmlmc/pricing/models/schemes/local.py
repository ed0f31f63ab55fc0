"""Schemes for the models whose volatility is a function of the price."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wmlmc.expressions.expression import normal_cdf, where
from wmlmc.process.formula import (
    INTERVAL,
    SCALE,
    TIME,
    TINY,
    Formula,
    H,
    Written,
    between,
    dw,
    located,
    positive,
    row,
    rows,
    scalar,
    scalars,
    take,
    whole,
)
from wmlmc.process.scheme import Diffusion, Mode, Scheme

PRICE, LOG_PRICE = rows("price log_price")
DRIFT, SIGMA, BETA = scalars("drift sigma beta")


def _cev_step(power: Any, milstein: bool, fade: Any = lambda vol: 1) -> tuple[Any, Any]:
    """The price after the step, before it is clipped at 0, and its volatility."""
    level, shock = np.maximum(PRICE, TINY), dw()
    vol = where(PRICE <= 0.0, 0.0, SIGMA * power(level))
    moved = (1.0 + DRIFT * H) * PRICE + vol * shock
    if milstein:  # Next to zero the correction is unbounded, so it may not outgrow the step.
        curve = 0.5 * BETA * vol * vol * (1.0 / np.maximum(level, np.sqrt(H) * vol))
        moved += curve * fade(vol) * (shock * shock - H)
    return moved, vol


def _power(level: Any) -> Any:
    return np.exp(BETA * np.log(level))


class _Absorbed(Scheme):
    """A step of CEV with beta < 1, whose volatility has an infinite slope at zero."""

    work = 1.5

    def has_tame_derivatives(self, diffusion: Diffusion, maturity: float) -> bool:
        sigma, beta = (float(diffusion.parameters[name]) for name in ("sigma", "beta"))
        spread = sigma * math.pow(diffusion.start[0], beta - 1) * math.sqrt(maturity)
        return (1 - beta) * spread < 1 / 6  # Zero is more than six deviations away.


@dataclass(frozen=True)
class Cev(_Absorbed):
    """Euler's or Milstein's step for 1/2 <= beta < 1. The price is absorbed at 0."""

    milstein: bool
    square_root: bool
    """Whether beta is 1/2, so that no logarithm is needed."""

    def step(self) -> Written:
        moved, vol = _cev_step(np.sqrt if self.square_root else _power, self.milstein)
        return {"price": positive(moved), "vol": vol}

    def affine_step(self) -> Written:
        moved, vol = _cev_step(np.sqrt if self.square_root else _power, False)
        return {"price": moved, "vol": vol}

    def differentiable(self, mode: Mode) -> Formula:
        return replace(self, square_root=False).formula(mode)


@dataclass(frozen=True)
class SteepCev(_Absorbed):
    """For beta < 1/2, where paths reach zero so fast that clipping them would halve the order.

    Within six deviations of zero the step is therefore Euler's, scaled back to its exact mean.
    """

    milstein: bool

    tuned = "steep_cev"

    def step(self) -> Written:
        def room(vol: Any) -> Any:
            return np.minimum(positive((1.0 + DRIFT * H) * PRICE) / (vol * np.sqrt(H) + TINY), 8.0)

        moved, vol = _cev_step(_power, self.milstein, lambda vol: positive(0.5 * room(vol) - 3.0))
        density = np.exp(-0.5 * room(vol) ** 2) / math.sqrt(math.tau)
        kept = room(vol) / (room(vol) * normal_cdf(room(vol)) + density)
        return {"price": kept * positive(moved), "vol": vol}

    def affine_step(self) -> Written:
        return Cev(False, False).affine_step()


def _log_step(vol: Any, slope: Any, milstein: bool) -> Written:
    """`slope` is the derivative of `vol` in the log price."""
    shock = dw() + 0.5 * slope * (dw() * dw() - H) if milstein else dw()
    return {"log_price": LOG_PRICE + DRIFT * H + vol * (shock - 0.5 * H * vol), "vol": vol}


@dataclass(frozen=True)
class _InLogarithms(Scheme):
    milstein: bool

    rows = ("log_price",)
    logarithmic = True
    careful = False

    def affine_step(self) -> Written:
        return replace(self, milstein=False).step()


class LogCev(_InLogarithms):
    """For beta >= 1. The volatility is capped at one deviation a step, or paths would overshoot."""

    work = 1.5

    def step(self) -> Written:
        vol = np.minimum(SIGMA * np.exp((BETA - 1.0) * LOG_PRICE), 1.0 / np.sqrt(H))
        return _log_step(vol, (BETA - 1.0) * vol, self.milstein)


class Bilinear(_InLogarithms):
    """The volatility is read at mid-step from a table that has `width` spots for each time."""

    work = 4.0
    tuned = "local_vol"

    @property
    def discontinuous(self) -> bool:
        return self.milstein  # Its correction reads the surface's slope.

    def step(self) -> Written:
        times, spots, vols, width, shift = scalars("times spots vols width shift")
        price = np.exp(LOG_PRICE)
        (time, late), (cell, fraction) = located(times, TIME + 0.5 * H), located(spots, price)
        late, inside = np.clip(late, 0.0, 1.0), np.clip(fraction, 0.0, 1.0)
        low, high = (between(vols, time * width + cell + k, late, width) for k in range(2))
        slope = (high - low) / (take(spots, cell + 1) - take(spots, cell)) * price
        steepest = 0.5 / np.sqrt(H)  # Beyond this the correction would outgrow the step.
        slope = np.clip(where(inside == fraction, slope, 0.0), -steepest, steepest)
        return _log_step(low + inside * (high - low) + shift, slope, self.milstein)


@dataclass(frozen=True)
class Matched(Scheme):
    """Half the carry, a move of s Z + c Z^2 that `matching` tabulates, and the other half."""

    rows = ("log_price",)
    logarithmic = True
    weak_order = 1.5
    work = 2.0
    matches_moments = averages_volatility = True
    tuned = "matched"

    def step(self, curved: bool = True) -> Written:
        table, z = scalar("table"), SCALE / np.sqrt(H) * row("z0")
        first, per_cell, nodes = (take(table, k) for k in range(3))
        offset, time, per_year = (take(table, 3 + 3 * INTERVAL + k) for k in range(3))
        place = positive((TIME + 0.5 * H - time) * per_year - 1e-9)
        position = np.clip((LOG_PRICE + 0.5 * DRIFT * H - first) * per_cell, 0.0, nodes - 1.001)
        cell, fraction = offset + 2 * nodes * whole(place) + 2 * whole(position), _part(position)

        def read(column: int) -> Any:
            early, late = (between(table, cell + column + k * nodes, fraction, 2) for k in (0, 2))
            return early + _part(place) * (late - early)

        s, c = read(0), read(1) if curved else 0.0
        martingale = 0.5 * (np.log(1.0 - 2.0 * c) - s * s / (1.0 - 2.0 * c))
        moved = LOG_PRICE + DRIFT * H + z * (s + c * z) + martingale
        return {"log_price": moved, "vol": s / np.sqrt(H)}

    def affine_step(self) -> Written:
        return self.step(curved=False)


def _part(x: Any) -> Any:
    return x - whole(x)
