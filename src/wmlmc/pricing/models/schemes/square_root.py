"""Schemes for the square-root process dv = kappa (theta - v) dt + xi sqrt(v) dW: CIR and Heston."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wmlmc.expressions.expression import normal_cdf, where
from wmlmc.pricing.models.schemes import truncated_quadratic
from wmlmc.process.formula import (
    SCALE,
    TINY,
    H,
    Written,
    cell_of,
    dw,
    positive,
    reversion,
    row,
    rows,
    scalars,
    take,
)
from wmlmc.process.scheme import Accuracy, Diffusion, Scheme

LEAST_XI = 1e-7
"""The QE step divides by xi. A smaller one changes prices by less than its rounding would."""
MATCHED_ORDER = 1.5
"""A draw with the exact mean and variance has a weak order of 1 to 2."""
PRICE, LOG_PRICE, VARIANCE = rows("price log_price variance")
DRIFT, KAPPA, THETA, SIGMA, XI, RHO = scalars("drift kappa theta sigma xi rho")
_NORMAL = SCALE / np.sqrt(H) * row("z0")


def _feller_holds(diffusion: Diffusion, volatility: str) -> bool:
    """Return whether paths never reach zero. If they can, explicit steps have no assured order."""
    kappa, theta, xi = (float(diffusion.parameters[x]) for x in ("kappa", "theta", volatility))
    return 2 * kappa * theta >= xi**2 or xi <= LEAST_XI


def _moments(v: Any, xi: Any) -> tuple[Any, Any]:
    """The exact mean and variance after the step."""
    decay, growth = reversion(KAPPA)
    inflow, spread = THETA * (1.0 - decay), xi * xi * growth
    return decay * v + inflow, spread * decay * v + 0.5 * spread * inflow


def _quadratic_exponential(mean: Any, variance: Any) -> Any:
    """Andersen's draw: a parabola in the normal, or an atom at zero and an exponential."""
    ratio = variance / (mean * mean + TINY)
    root = np.sqrt(positive(1.0 - 0.5 * ratio))
    narrow = (np.sqrt(root) + np.sqrt(0.5 * ratio / (1.0 + root)) * _NORMAL) ** 2
    size = 0.5 * (ratio + 1.0)
    return mean * where(ratio < 1.5, narrow, size * positive(-np.log(size * normal_cdf(-_NORMAL))))


@dataclass(frozen=True)
class CirExplicit(Scheme):
    """Euler's or Milstein's step, with full truncation."""

    milstein: bool

    work = 0.6
    careful = False

    def step(self) -> Written:
        level, shock = positive(PRICE), dw()
        vol = SIGMA * np.sqrt(level)
        moved = PRICE + KAPPA * H * (THETA - level) + vol * shock
        if self.milstein:
            moved += 0.25 * SIGMA * SIGMA * (shock * shock - H)
        return {"price": moved, "vol": vol}

    def affine_step(self) -> Written:
        return replace(self, milstein=False).step()

    def accuracy(self, diffusion: Diffusion) -> Accuracy:
        return Accuracy(1.0 if _feller_holds(diffusion, "sigma") else None)

    def has_tame_derivatives(self, diffusion: Diffusion, maturity: float) -> bool:
        return _feller_holds(diffusion, "sigma")


@dataclass(frozen=True)
class CirQuadraticExponential(Scheme):
    weak_order = MATCHED_ORDER
    work = 2.5
    reversion = "kappa"
    matches_moments = discontinuous = True
    tuned = "cir_qe"

    def step(self) -> Written:
        mean, variance = _moments(PRICE, SIGMA)
        return {"price": _quadratic_exponential(mean, variance), "vol": np.sqrt(variance / H)}

    def affine_step(self) -> Written:
        mean, variance = _moments(PRICE, SIGMA)
        return {"price": mean + np.sqrt(variance) * _NORMAL, "vol": np.sqrt(variance / H)}


class _Heston(Scheme):
    """Factor 0 drives the variance, and factor 1 is the rest of the price's noise."""

    rows = ("log_price", "variance")
    logarithmic = conditional = True
    factors = 2

    def accuracy(self, diffusion: Diffusion) -> Accuracy:
        kappa, theta, xi = (float(diffusion.parameters[x]) for x in ("kappa", "theta", "xi"))
        # A covariance goes as sqrt(v), which no step follows within its own reach of zero.
        reach = max(diffusion.start[1], theta if kappa else 0.0) / xi**2 or math.inf
        joint_order = min(1.0, 0.5 + 2 * kappa * theta / xi**2)
        return Accuracy(self.weak_order, math.inf, joint_order, reach)


@dataclass(frozen=True)
class HestonExplicit(_Heston):
    """Euler's step, or Milstein's without Levy areas, with full truncation."""

    milstein: bool

    work = 0.8
    careful = False

    def step(self) -> Written:
        level, shock = positive(VARIANCE), dw()
        root = np.sqrt(level)
        shared, own = root * shock, root
        if self.milstein:
            shared, own = shared + 0.25 * XI * (shock * shock - H), root + 0.25 * XI * shock
        return {
            "log_price": LOG_PRICE + (DRIFT * H - 0.5 * H * level) + RHO * shared,
            "variance": VARIANCE + KAPPA * H * (THETA - level) + XI * shared,
            "vol": root,
            "last_vol": np.sqrt(1.0 - RHO * RHO) * own,
        }

    def accuracy(self, diffusion: Diffusion) -> Accuracy:
        usual = super().accuracy(diffusion)
        # A longer step is mostly clipped at zero, and is wrong even in its mean.
        order, scale = 1.0 if _feller_holds(diffusion, "xi") else None, 2 * usual.joint_scale
        return usual._replace(weak_order=order, time_scale=scale)

    def has_tame_derivatives(self, diffusion: Diffusion, maturity: float) -> bool:
        return _feller_holds(diffusion, "xi")

    def lacks_levy_areas(self, diffusion: Diffusion) -> bool:
        return self.milstein


class _HestonDrawn(_Heston):
    """The variance is drawn with its exact mean and variance, and the price moves with it.

    The integral of v and its martingale part are regressed on the surprise in v, as they would be
    for a Gaussian process. Unlike the trapezoid this stays sound for large kappa h and small xi.
    """

    weak_order = MATCHED_ORDER
    matches_moments = True

    @abstractmethod
    def draw(self, mean: Any, variance: Any) -> Any: ...

    def step(self) -> Written:
        (decay, growth), (mean, variance) = reversion(KAPPA), _moments(VARIANCE, XI)
        after, weight = self.draw(mean, variance), growth / (1.0 + decay)
        integral = THETA * positive(H - 2.0 * weight) + weight * (VARIANCE + after)
        martingale = (1.0 + KAPPA * weight) / XI * (after - mean)
        unexplained, vol = positive(1.0 - RHO * RHO * 2.0 * weight / H), np.sqrt(integral / H)
        return {
            "log_price": LOG_PRICE + DRIFT * H - 0.5 * integral + RHO * martingale,
            "variance": after,
            "vol": vol,
            "last_vol": np.sqrt(unexplained) * vol,
        }


@dataclass(frozen=True)
class HestonQuadraticExponential(_HestonDrawn):
    work = 3.0
    discontinuous = True
    tuned = "heston_qe"

    def draw(self, mean: Any, variance: Any) -> Any:
        return _quadratic_exponential(mean, variance)


@dataclass(frozen=True)
class HestonTruncatedQuadratic(_HestonDrawn):
    """The variance is the square of a normal's positive part, from the tables of `truncation`.

    One formula serves every path. It never falls as the noise rises, which keeps coupled paths
    closer near zero than Andersen's parabola does.
    """

    work = 1.6
    skewed = swaps_at_dated_barriers = True
    tuned = "heston_tq"

    def draw(self, mean: Any, variance: Any) -> Any:
        table, edges, widest = scalars("truncation edges widest")
        t = np.minimum(np.sqrt(variance) / (mean + TINY), widest)
        cell, polynomials = cell_of(edges, t), [0, 0]
        for which, term in np.ndindex(2, truncated_quadratic.TERMS):
            first = (which * truncated_quadratic.TERMS + term) * truncated_quadratic.CELLS
            polynomials[which] = polynomials[which] * t + take(table, cell + first)
        p, q = polynomials
        return mean * positive(1.0 + t * (q * _NORMAL - t * p)) ** 2
