"""What every fit to quotes shares: which quotes it takes, and its account of them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc._warnings import InputWarning, warn
from wmlmc.multilevel import drawing
from wmlmc.multilevel.exceptions import ConvergenceWarning
from wmlmc.pricing.implied.arbitrage import find_arbitrage, refusal
from wmlmc.pricing.implied.columns import read_columns
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.grid import Grid
from wmlmc.pricing.implied.quotes import Quotes, counted
from wmlmc.pricing.implied.smiles import LEAST_WORTH, Flags, Smiles

MOST_STALE = 0.1
"""The share of the quotes with spreads that may be left out for arbitrage. More are refused."""
NEAR, NEAR_ON_ONE_SIDE = 1.0, 0.4
"""In deviations. Deltas that are given as strikes are mostly farther from the money."""
DEEPEST = 7.0
"""In deviations from the forward. Farther out, no fit's volatility is accurate enough to report."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The quotes as they were given, and those of them that a model is fitted to."""

    quotes: Quotes | Grid
    market: Market
    smiles: Smiles
    left_out: dict[str, int]


def select(quotes: Quotes | Grid, market: Market, tolerance: float | None) -> Selection:
    """Leave out what is worthless or stale. Refuse other arbitrage, if there is a `tolerance`."""
    every = quotes.smiles(market)
    smiles = every[~every.worthless]
    if not len(smiles):
        strikes = np.nanmin(quotes.strikes), np.nanmax(quotes.strikes)
        raise ValueError(
            f"vols must hold a quote that is worth {LEAST_WORTH:g} of its forward, got none: are "
            f"strikes of {strikes[0]:g} to {strikes[1]:g} in the units of s0 = {market.s0:g}?"
        )
    left_out = Counter(quotes.left_out)
    left_out["worth too little"] += len(every) - len(smiles)
    if tolerance is not None:
        faults, blamed = find_arbitrage(smiles, tolerance)
        if (blamed & ~smiles.has_spread).any() or blamed.mean() > MOST_STALE:
            raise refusal(faults, quotes.describe, tolerance)
        left_out["stale"] += int(blamed.sum())
        smiles = smiles[~blamed]
    return Selection(quotes, market, smiles, dict(+left_out))


def select_quotes(s0: Any, quotes: Any, rate: Any, dividend: Any, tolerance: Any) -> Selection:
    """Check the arguments of a model's `from_quotes`, and select from them."""
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be a wmlmc.Quotes, got {type(quotes).__name__}")
    tolerance = _checks.real("tolerance", tolerance, at_least=0)
    return select(quotes, quotes.market(s0, rate, dividend), tolerance)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Selection, ABC):
    """How well a model reprices its quotes. Tables have the shape of the quotes' `vols`."""

    vols: FloatArray
    """The model's implied volatilities, at `smiles`."""
    converged: bool

    @abstractmethod
    def _implied(self, options: Smiles) -> FloatArray:
        """Return the model's implied volatilities. The options' own are first guesses."""

    def implied(self, times: Any, strikes: Any) -> Any:
        """Return the model's Black volatilities, element by element, as arrays broadcast."""
        if max(np.ndim(times), np.ndim(strikes)) > 1 or np.shape(times) != np.shape(strikes):
            shape = np.broadcast_shapes(np.shape(times), np.shape(strikes))
            times, strikes = (np.broadcast_to(x, shape).ravel() for x in (times, strikes))
        else:  # labels pair the entries of two Series
            shape = np.shape(times)
        if not math.prod(shape):
            return np.empty(shape)
        times, strikes = read_columns(times=times, strikes=strikes).values()
        _checks.refuse_any("times", times, times <= 0, "hold numbers > 0")
        vols, known = np.full(len(times), np.nan), np.flatnonzero(np.isfinite(times))
        if len(known):
            moneyness = np.log(strikes[known] / self.market.forwards(times[known]))
            options = self.smiles.guessed(times[known], moneyness)
            vols[known[options.places]] = self._implied(options)
        return vols.reshape(shape) if shape else float(vols[0])

    def plot(self) -> Any:
        """Return a matplotlib figure of the quotes and their spreads, beside the fit."""
        return drawing.plotter(self)

    @lazy
    def used(self) -> Flags:
        """Whether each quote was fitted, and not missing or left out."""
        return self._flags(True)

    @lazy
    def fitted(self) -> FloatArray:
        """The model's implied volatilities, also where a quote was left out. NaN marks a gap."""
        fitted, others = np.full(self.quotes.vols.shape, np.nan), self._unused()
        fitted.flat[self.smiles.places] = self.vols
        if len(others):
            fitted.flat[others.places] = self._implied(others)
        return fitted

    @property
    def errors(self) -> FloatArray:
        return np.asarray(self.fitted - self.quotes.vols)

    @property
    def rms_error(self) -> float:
        """Of the quotes that were used, as `max_error` is."""
        return math.sqrt(np.mean((self.vols - self.smiles.vols) ** 2))

    @property
    def max_error(self) -> float:
        return float(abs(self.vols - self.smiles.vols).max())

    @property
    def outside(self) -> Flags:
        """Whether each quote that was used is missed: the model is outside its bid and ask."""
        return self._flags((self.vols < self.smiles.bid) | (self.vols > self.smiles.ask))

    @property
    def worst(self) -> str:
        """The quote whose miss matters most, by its spread or its vega."""
        return self.quotes.describe(int(self.smiles.places[self._worst]))

    @property
    def _worst(self) -> int:
        return int((abs(self.vols - self.smiles.vols) / self.smiles.uncertainties(1e-4)).argmax())

    def _unused(self) -> Smiles:
        every = self.quotes.smiles(self.market)
        return every[~self.used.flat[every.places] & (every.depths <= DEEPEST)]

    def _dropped(self) -> list[tuple[Smiles, FloatArray]]:
        """Return the rows that were left out but have a volatility, each with the model's."""
        stale = self.quotes._stale if isinstance(self.quotes, Quotes) else None
        return [(rows, self._implied(rows)) for rows in (self._unused(), stale) if rows]

    def _flags(self, by_quote: Any) -> Flags:
        flags = np.zeros(self.quotes.vols.shape, bool)
        flags.flat[self.smiles.places] = by_quote
        return flags

    def warn_of_doubts(self) -> None:
        if self._is_far():
            low, high = np.nanmin(self.quotes.strikes), np.nanmax(self.quotes.strikes)
            text = (
                "no quote is near the forward, so the volatility at the money is a guess. Are "
                f"strikes of {low:g} to {high:g} prices like s0 = {self.market.s0:g}? For deltas, "
                "use Quotes.from_deltas."
            )
            warn(InputWarning(text))
        if not self.converged:
            warn(ConvergenceWarning(f"the fit stopped while it was still improving: {self}"))

    def _is_far(self) -> bool:
        """Return whether most expiries have no strike near the spot or the forward."""
        smiles, market = self.smiles, self.market
        from_spot = smiles.moneyness + np.log(market.forwards(smiles.times) / market.s0)
        distances = np.array([from_spot, smiles.moneyness]) / smiles.deviations
        nearest = np.median([abs(distances[:, own]).min() for own in smiles.slices])
        one_sided = (distances > 0).all() or (distances < 0).all()
        return bool(nearest > (NEAR_ON_ONE_SIDE if one_sided else NEAR))

    def __repr__(self) -> str:
        miss = abs(self.vols - self.smiles.vols)[self._worst]
        parts = [
            f"{len(self.smiles)} quotes fitted to {1e4 * self.rms_error:.1f} bp of volatility (rms)"
        ]
        if spreads := self.smiles.has_spread.sum():
            missed = self.outside.sum()
            parts.append(f"{1 - missed / spreads:.1%} inside bid and ask, and {missed} outside")
        parts.append(f"the worst is {self.worst}, off by {1e4 * miss:.1f} bp")
        if self.left_out:
            parts.append(f"left out: {counted(self.left_out)}")
        return "; ".join(parts + ["not converged"] * (not self.converged))
