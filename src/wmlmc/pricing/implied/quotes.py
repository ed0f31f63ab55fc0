"""A table of implied volatilities, with the forwards that it is quoted on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.market import units
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.market.curves import Curve, TermStructure, curve, integral_of
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.pricing.market.rates import HullWhite
from wmlmc.process.program import SAME_TIME

FARTHEST_QUOTE = 7.0
"""In deviations from the forward. Beyond, an option is worth under 1e-13 of it, and is left out."""


@dataclass(frozen=True, eq=False)
class Quotes:
    """`vols[i, j]` is Black's volatility at `times[i]` and `strikes[j]`, or NaN."""

    s0: float
    times: FloatArray
    strikes: FloatArray
    vols: FloatArray
    rate: TermStructure
    dividend: Dividend

    @lazy
    def cash(self) -> CashDividends:
        return self.dividend if isinstance(self.dividend, CashDividends) else CashDividends((), ())

    def grown(self, times: FloatArray) -> FloatArray:
        """The forward, were there no cash dividends."""
        carry = integral_of(self.rate, times) - integral_of(yield_of(self.dividend), times)
        return self.s0 * np.exp(carry)

    def kept(self, times: FloatArray) -> FloatArray:
        """The share of `grown` that cash dividends leave."""
        dates = np.array([0.0, *self.cash.times])
        shares = 1 - np.cumsum(np.array([0.0, *self.cash.amounts]) / self.grown(dates))
        return np.asarray(shares[np.searchsorted(dates, times * (1 + SAME_TIME), "right") - 1])

    @lazy
    def forwards(self) -> FloatArray:
        return self.grown(self.times) * self.kept(self.times)

    @lazy
    def moneyness(self) -> FloatArray:
        """The logarithm of each strike over its forward."""
        return np.asarray(np.log(self.strikes / self.forwards[:, None]))

    @lazy
    def deviations(self) -> FloatArray:
        return np.asarray(self.vols * np.sqrt(self.times)[:, None])

    @lazy
    def used(self) -> np.typing.NDArray[np.bool_]:
        return abs(self.moneyness) <= FARTHEST_QUOTE * np.nan_to_num(self.deviations, nan=-1.0)

    @lazy
    def rows(self) -> list[int]:
        """The expiries that have a quote to use."""
        rows: list[int] = np.flatnonzero(self.used.any(axis=1)).tolist()
        return rows

    def smile(self, row: int, moneyness: Any) -> Any:
        """The deviation, linear between an expiry's quotes and flat beyond them."""
        used = self.used[row]
        return np.interp(moneyness, self.moneyness[row, used], self.deviations[row, used])

    def describe(self, row: int, column: int) -> str:
        return (
            f"vols[{row}][{column}] = {self.vols[row, column]:.4g} "
            f"(T = {self.times[row]:.4g}, K = {self.strikes[column]:g})"
        )


def checked_quotes(
    s0: Any, times: Sequence[float], strikes: Sequence[float], vols: Any, rate: Any, dividend: Any
) -> Quotes:
    if isinstance(rate, HullWhite):
        raise TypeError(
            "rate must be a number, a PiecewiseConstant or a Curve, got a HullWhite: Dupire's "
            "equation does not hold under random rates, so the quotes would not come back"
        )
    s0 = _checks.real("s0", s0, above=0)
    rows = Axis("times", _points("times", times, _checks.times), times)
    columns = Axis("strikes", _points("strikes", strikes, _checks.reals), strikes, s0)
    times, strikes, table = rows.points, columns.points, _table(along("vols", vols, rows, columns))
    if table.shape != (shape := (len(times), len(strikes))):
        raise ValueError(f"vols must have shape (times, strikes) = {shape}, got {table.shape}")
    faulty = (table <= 0) | np.isinf(table)
    _checks.refuse_any("vols", table, faulty, "hold finite numbers > 0, or NaN for a gap")
    if (table >= units.VOLATILITY.doubtful).sum() > np.isfinite(table).sum() / 2:
        raise ValueError(
            f"vols must mostly be below {units.VOLATILITY.doubtful:g}, got up to "
            f"{np.nanmax(table):g}: {units.VOLATILITY.question}"
        )
    quotes = Quotes(
        s0,
        np.array(times),
        np.array(strikes),
        table,
        curve("rate", rate, Curve),
        curve("dividend", dividend, Curve, CashDividends),
    )
    if not (quotes.forwards > 0).all():
        spent = quotes.times[quotes.forwards <= 0][0]
        raise ValueError(f"dividend must leave a positive forward, but none is left at {spent:g}")
    if not quotes.rows:
        raise ValueError(
            f"vols must hold a quote within {FARTHEST_QUOTE:g} deviations of its forward, got "
            f"none: are strikes of {strikes[0]:g} to {strikes[-1]:g} in the units of s0 = {s0:g}?"
        )
    return quotes


def _points(name: str, values: Any, check: Any) -> tuple[float, ...]:
    """The columns of a table that was read from a file are text."""
    if hasattr(values, "inferred_type") and values.inferred_type == "string":
        try:
            values = [float(label) for label in values]
        except ValueError:
            values = list(values)
    return _checks.increasing(name, check(name, values, above=0))


def _table(vols: Any) -> FloatArray:
    """A gap may be NaN, None, a masked entry or pandas' NA."""
    try:
        if np.ma.isMaskedArray(vols):
            return np.array(np.ma.filled(vols.astype(float), np.nan))
        given = np.asarray(vols)
        if given.dtype.kind == "O":
            cells = [np.nan if str(cell) in ("None", "<NA>") else cell for cell in given.flat]
            given = np.reshape(cells, given.shape)
        if given.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"vols must be a table of real numbers, got {vols!r:.400}") from None
    return given.astype(np.float64)
