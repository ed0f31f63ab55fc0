"""Models from QuantLib's processes.

A handle hides its curve's pillars, so term structures are read on every calendar day, each by its
own day counter, and the days on which nothing bends are dropped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant, Stepwise, TermStructure
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.lognormal import GBM
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.reverting import Heston

MOST_DAYS = 50 * 366
MOST_PILLARS = 40
"""A surface that bends more often along an axis is smooth there, and is read on a usual grid."""
USUAL_DAYS = (30, 61, 91, 183, 274, 365, 548, 730, 1096, 1461, 1826, 2557, 3652)
ROUNDING = 1e-9
"""Of a daily forward rate or variance."""


def from_quantlib(
    process: Any, *, expiries: Sequence[Any] | None = None, strikes: Sequence[float] | None = None
) -> Model:
    """The model of a `GeneralizedBlackScholesProcess` or a `HestonProcess`, as it stands now.

    Its times are those of `process.time(date)`. A Black volatility that depends on the strike
    gives a `LocalVol`, fitted at the surface's pillars, or at the dates `expiries` and `strikes`.
    """
    try:
        ql = import_module("QuantLib")
    except ImportError as error:
        raise ImportError("from_quantlib needs QuantLib: pip install 'wmlmc[quantlib]'") from error
    # A BatesProcess is a HestonProcess too, and its jumps must not be lost.
    heston = type(process) is ql.HestonProcess
    if not (heston or isinstance(process, ql.GeneralizedBlackScholesProcess)):
        raise TypeError(
            "process must be QuantLib's GeneralizedBlackScholesProcess or HestonProcess, "
            f"got {type(process).__name__}"
        )
    rates = process.riskFreeRate()
    market: dict[str, Any] = {
        "rate": _curve(rates, rates),
        "dividend": _curve(process.dividendYield(), rates),
    }
    if heston:
        own = ql.HestonModel(process)
        parameters = own.v0(), own.kappa(), own.theta(), own.sigma(), own.rho()
        return Heston(process.s0().value(), *parameters, **market)
    s0, black = process.x0(), process.blackVolatility()
    dates, times = _days(black, rates)
    low, high = max(black.minStrike(), s0 / 20), min(black.maxStrike(), 20 * s0)
    grid = np.linspace(low, high, 2001)
    probes = [dates[min(day, len(dates) - 1)] for day in (30, 365, len(dates))]
    smiles = _variances(black, probes, grid)
    if not (np.ptp(smiles, axis=1) > ROUNDING * smiles.max(axis=1)).any():
        return GBM(s0, _volatility(_variances(black, dates, [s0])[:, 0], times), **market)
    if strikes is None:
        strikes = _strike_pillars(grid, smiles) or _usual_strikes(s0, low, high)
    if expiries is None:
        days = _corners(times, _variances(black, dates, [low, s0, high]).sum(axis=1))
        if len(days) > MOST_PILLARS or days[-1] >= MOST_DAYS / 2:
            days = [day for day in USUAL_DAYS if day < days[-1]] + [days[-1]] * (days[-1] < 3652)
        expiries = [dates[day] for day in days]
    years = np.array([rates.timeFromReference(date) for date in expiries])
    vols = np.sqrt(_variances(black, expiries, strikes) / years[:, None])
    return LocalVol.from_implied(s0, years.tolist(), strikes, vols, **market)


def _days(structure: Any, rates: Any) -> tuple[list[Any], FloatArray]:
    """From today to the structure's end. Of days that share a time, the first is kept."""
    today = rates.referenceDate()
    count = min(MOST_DAYS, structure.maxDate() - today)
    if count < 1:
        raise ValueError(f"process has a term structure that ended on {structure.maxDate().ISO()}")
    dates = [today + day for day in range(count + 1)]
    times, firsts = np.unique(list(map(rates.timeFromReference, dates)), return_index=True)
    return [dates[day] for day in firsts.tolist()], times


def _curve(structure: Any, rates: Any) -> TermStructure:
    (dates, times), start = _days(structure, rates), structure.referenceDate()
    logs = np.log([structure.discount(max(date, start)) for date in dates])
    logs -= logs[0]
    days = _corners(times, logs)
    if len(days) == 1:
        return float(0.0 - logs[-1] / times[-1])
    return Curve(times[days].tolist(), np.exp(logs[days]).tolist())


def _variances(black: Any, dates: Sequence[Any], strikes: Any) -> FloatArray:
    start = black.referenceDate()
    return np.array(
        [[black.blackVariance(max(date, start), float(k), True) for k in strikes] for date in dates]
    )


def _volatility(variances: FloatArray, times: FloatArray) -> Stepwise:
    """Past the last pillar the implied volatility is flat, as in QuantLib."""
    variances[0] = 0.0  # any from before the rate curve's reference date joins the first day's
    days = [0, *_corners(times, variances)]
    forwards = np.diff(variances[days]) / np.diff(times[days])
    if forwards.min() < -ROUNDING:
        raise ValueError(
            "process must have a Black variance that never falls, got one that does after "
            f"{times[days[(forwards < -ROUNDING).argmax()]]:.4g} years"
        )
    vols = np.sqrt(np.maximum(forwards, 0.0)).tolist()
    if len(vols) == 1:
        return float(vols[0])
    last = math.sqrt(variances[-1] / times[-1])
    return PiecewiseConstant(times[days[1:]].tolist(), [*vols, last])


def _corners(x: FloatArray, y: FloatArray) -> list[int]:
    """The points at which the slope changes, and the last."""
    bends = abs(np.diff(np.diff(y) / np.diff(x)))
    return [*(1 + np.flatnonzero(bends > ROUNDING)).tolist(), len(x) - 1]


def _strike_pillars(grid: FloatArray, smiles: FloatArray) -> list[float]:
    """Of a surface that is linear between them. A kink bends the grid at both its neighbours."""
    bends = abs(np.diff(smiles, 2)).sum(axis=0)
    bent = np.flatnonzero(bends > 1e-12 * smiles.max())
    kinks = np.split(bent, 1 + np.flatnonzero(np.diff(bent) > 1)) if len(bent) else []
    if len(kinks) > MOST_PILLARS or any(len(kink) > 2 for kink in kinks):
        return []
    inner = (float(np.average(grid[kink + 1], weights=bends[kink])) for kink in kinks)
    return [float(grid[0]), *inner, float(grid[-1])]


def _usual_strikes(s0: float, low: float, high: float) -> list[float]:
    """Closer near the money, where short expiries need them."""
    first, last = np.arcsinh(np.log(np.array([low, high]) / s0).clip(-1.0, 1.0) / 0.15)
    strikes: list[float] = (s0 * np.exp(0.15 * np.sinh(np.linspace(first, last, 25)))).tolist()
    return strikes
