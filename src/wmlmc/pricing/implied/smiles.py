"""Quotes in the form that the fits work on, and how much each of them matters."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.implied.black import time_value

Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

LEAST_WORTH = 1e-6
"""An option whose time value is a smaller share of the forward is left out of a fit."""
FULL_VEGA = 0.05
"""Below this share of the vega at the money, a quote's error is taken to be in its price."""


@dataclass(frozen=True, eq=False)
class Smiles:
    """Each array has an entry a quote, in order of expiry and then of strike."""

    times: FloatArray
    moneyness: FloatArray
    """The logarithm of the strike over the forward."""
    vols: FloatArray
    bid: FloatArray
    ask: FloatArray
    """It is NaN, as `bid` is, where a quote has no spread."""
    places: Indices
    """Where each quote is in the table that it came from, once that is flattened."""

    @classmethod
    def of(
        cls, times: Any, moneyness: Any, vols: Any, bid: Any = np.nan, ask: Any = np.nan
    ) -> Smiles:
        """Sort arrays that broadcast together, and skip the entries whose volatility is NaN."""
        times, moneyness, vols, bid, ask = map(
            np.ravel, np.broadcast_arrays(times, moneyness, vols, bid, ask)
        )
        order = np.lexsort((moneyness, times))
        bid, ask = np.where(bid < ask, [bid, ask], np.nan)
        every = cls(times, moneyness, vols, bid, ask, np.arange(len(times)))
        return every[order[np.isfinite(vols[order])]]

    def __getitem__(self, chosen: Any) -> Smiles:
        return Smiles(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __len__(self) -> int:
        return len(self.times)

    @lazy
    def expiries(self) -> FloatArray:
        return np.unique(self.times)

    @lazy
    def slices(self) -> list[slice]:
        """The quotes of each expiry."""
        starts = np.searchsorted(self.times, self.expiries).tolist()
        return [slice(*ends) for ends in pairwise([*starts, len(self)])]

    @lazy
    def deviations(self) -> FloatArray:
        return np.asarray(self.vols * np.sqrt(self.times))

    @lazy
    def widths(self) -> FloatArray:
        """The deviation at the money, by expiry."""
        return np.array([self.smile(k, 0.0) for k in range(len(self.expiries))])

    @lazy
    def depths(self) -> FloatArray:
        """How many of its own deviations each strike is from the forward."""
        return np.asarray(abs(self.moneyness) / self.deviations)

    @lazy
    def worthless(self) -> Flags:
        return time_value(self.moneyness, self.deviations) < LEAST_WORTH

    @lazy
    def has_spread(self) -> Flags:
        return np.isfinite(self.ask)

    @lazy
    def vegas(self) -> FloatArray:
        """As shares of the vega at the money."""
        return np.asarray(np.exp(-(np.minimum(self.depths, 10.0) ** 2) / 2))

    @lazy
    def leeway(self) -> FloatArray:
        """How many times less a quote's volatility matters than the one at the money."""
        return np.maximum(1.0, FULL_VEGA / self.vegas)

    def by_quote(self, by_expiry: FloatArray) -> FloatArray:
        return by_expiry[np.searchsorted(self.expiries, self.times)]

    def uncertainties(self, least: float) -> FloatArray:
        """Return half of each spread, or what stands in for it, and at least `least` by vega."""
        halves = (self.ask - self.bid) / 2
        if self.has_spread.any():
            halves = np.where(self.has_spread, halves, np.nanmedian(halves) * self.leeway)
            for own in self.slices:  # a spread far tighter than its neighbours' is an accident
                halves[own] = np.maximum(halves[own], np.quantile(halves[own], 0.25) / 3)
        return np.asarray(np.fmax(halves, least * self.leeway))

    def smile(self, expiry: int, moneyness: Any) -> Any:
        """Return the deviation, linear between an expiry's quotes and flat beyond them."""
        own = self.slices[expiry]
        return np.interp(moneyness, self.moneyness[own], self.deviations[own])

    def guessed(self, times: FloatArray, moneyness: FloatArray) -> Smiles:
        """Return other options, each with the volatility of the next expiry's smile."""
        vols = np.empty(times.shape)
        following = np.searchsorted(self.expiries[:-1], times)
        for k in np.unique(following).tolist():
            own = following == k
            vols[own] = self.smile(k, moneyness[own]) / np.sqrt(self.expiries[k])
        return Smiles.of(times, moneyness, vols)
