"""Turns the currency market's quotes by delta into strikes and volatilities."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from wmlmc import _checks, _labels
from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.black import log_vega, time_value
from wmlmc.pricing.implied.calibration import calibrate
from wmlmc.pricing.implied.columns import check_vols, numbers
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.smiles import Smiles
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.market.curves import integral_of

STRANGLE_MISS = 2e-5
"""In volatility: how closely a smile reprices its market strangles."""
MOST_FITS = 25


@dataclass(frozen=True, eq=False)
class DeltaQuotes:
    """Tables have a row an expiry. An option's column is a put's, the middle's or a call's."""

    market: Market
    times: FloatArray
    deltas: FloatArray
    atm: FloatArray
    risk_reversals: FloatArray
    strangles: FloatArray
    discounts: FloatArray
    """The foreign discount factor at each expiry whose deltas are spot deltas, and otherwise 1."""
    middles: list[str]
    premium_adjusted: bool

    @classmethod
    def checked(
        cls, market: Market, times: Any, deltas: Any, tables: dict[str, Any], **conventions: Any
    ) -> DeltaQuotes:
        years = _checks.increasing("times", _checks.times("times", times, above=0))
        sizes = np.array(_checks.reals("deltas", deltas))
        wanted = "hold sizes between 0 and 0.5, such as 0.25 for the 25-delta call and put"
        _checks.refuse_any("deltas", sizes, (sizes <= 0) | (sizes >= 0.5), wanted)
        # Columns may be labelled 0.25 or 25, as prices may be by their percentages of a spot.
        axes = Axis("times", years, times), Axis("deltas", sizes.tolist(), deltas, 1.0)
        for name, given in tables.items():
            shape = (len(years), len(sizes))[: 1 if name == "atm" else 2]
            own = axes[: min(len(shape), len(_labels.axes_of(given)))]
            tables[name] = table = numbers(name, along(name, given, *own))
            if shape[1:] == (1,) and table.ndim == 1:
                tables[name] = table = table[:, None]
            if table.shape != shape:
                names = "(times,)" if name == "atm" else "(times, deltas)"
                raise ValueError(f"{name} must have shape {names} = {shape}, got {table.shape}")
        check_vols("atm", tables["atm"])
        kinds = _by_expiry("delta_type", conventions["delta_type"], ("spot", "forward"), axes[0])
        foreign = np.exp(-integral_of(conventions["foreign_rate"], years))
        allowed = "delta-neutral", "forward", "spot"
        return cls(
            market,
            np.array(years),
            sizes,
            **tables,
            discounts=np.where(np.array(kinds) == "spot", foreign, 1.0),
            middles=_by_expiry("atm_type", conventions["atm_type"], allowed, axes[0]),
            premium_adjusted=_checks.flag("premium_adjusted", conventions["premium_adjusted"]),
        )

    def options(self, strangles: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the moneyness and the volatility of each option, given smile strangles."""
        wings, half = self.atm[:, None] + strangles, self.risk_reversals / 2
        puts, calls = wings - half, wings + half
        neutral = (-0.5 if self.premium_adjusted else 0.5) * self.atm**2 * self.times
        spot = np.log(self.market.s0 / self.market.forwards(self.times))
        middles = np.array(self.middles)
        middle = np.select([middles == "forward", middles == "spot"], [0.0, spot], neutral)
        moneyness = [self._moneyness(puts, -1), middle, self._moneyness(calls, 1)]
        return np.column_stack(moneyness), np.column_stack([puts, self.atm, calls])

    def names(self) -> list[str]:
        """Return what a trader calls each column's option."""
        puts, calls = (
            [f"{100 * x:g}-delta {kind}" for x in self.deltas] for kind in ("put", "call")
        )
        return [*puts, "at-the-money option", *calls]

    def smile_strangles(self) -> FloatArray:
        """Return those whose smile reprices `strangles`, read as market strangles.

        A market strangle is a call and a put that are struck and priced at one volatility. They lie
        between the smile's own strikes, so the smile is interpolated just as `LocalVol` will do it.
        """
        known = np.isfinite(self.atm[:, None] + self.strangles + self.risk_reversals)
        flat = self.atm[:, None] + self.strangles
        x = np.array([self._moneyness(flat, side)[known] for side in (-1, 1)])
        times = np.broadcast_to(self.times[:, None], known.shape)[known]
        legs, deviations = Smiles.of(times, x, flat[known]), flat[known] * np.sqrt(times)
        values = time_value(x, deviations).sum(axis=0)
        vegas = np.exp(log_vega(x, deviations)).sum(axis=0) * np.sqrt(times)
        strangles, found = self.strangles.copy(), np.empty(x.shape)

        def misses(trial: FloatArray) -> FloatArray:
            strangles[known] = trial
            smiles = Smiles.of(self.times[:, None], *self.options(strangles))
            found.flat[legs.places] = calibrate(self.market, smiles, 0.0).implied(legs)
            return np.asarray((time_value(x, found * np.sqrt(times)).sum(axis=0) - values) / vegas)

        # Broyden's method starts from a miss that moves one for one with its own strangle.
        trial, slopes = strangles[known], np.eye(len(times))
        missed = misses(trial) if known.any() else np.zeros(1)
        for _ in range(MOST_FITS):
            if abs(missed).max() < STRANGLE_MISS:
                return strangles
            step = -np.linalg.solve(slopes, missed)
            trial = trial + step
            missed = misses(trial)
            slopes += np.outer(missed, step) / (step @ step)
        row, column = np.argwhere(known)[abs(missed).argmax()]
        raise ValueError(
            "strangles must be market strangles that a smile free of arbitrage can reprice, got "
            f"{self.strangles[row, column]:g} at strangles[{row}][{column}]"
        )

    def _moneyness(self, vols: FloatArray, side: int) -> FloatArray:
        """Return the log of the strike over the forward, of each call (1) or put (-1)."""
        self._refuse(vols <= 0, side, "a volatility that is not positive")
        deviations, sizes = (
            vols * np.sqrt(self.times)[:, None],
            self.deltas / self.discounts[:, None],
        )
        self._refuse(sizes >= 1, side, "no strike, as the foreign rate keeps spot deltas smaller")
        x = deviations * (deviations / 2 - side * ndtri(sizes))
        # The log of the adjusted delta is concave, so Newton's method finds the larger strike.
        for _ in range(50 if self.premium_adjusted else 0):
            d = -side * (x / deviations + deviations / 2)
            hazard = np.exp(-d * d / 2 - log_ndtr(d)) / math.sqrt(2 * math.pi)
            slope = 1 - side * hazard / deviations
            self._refuse(side * slope >= 0, side, "no strike, as the premium keeps deltas smaller")
            step = (x + log_ndtr(d) - np.log(sizes)) / slope
            x -= step
            if not (abs(step) > 1e-12).any():
                break
        return np.asarray(x)

    def _refuse(self, faulty: Any, side: int, fault: str) -> None:
        for row, column in np.argwhere(faulty).tolist():
            raise ValueError(
                f"the {100 * self.deltas[column]:g}-delta {'call' if side > 0 else 'put'} at "
                f"T = {self.times[row]:.4g} has {fault}: got atm[{row}] = {self.atm[row]:g}, "
                f"risk_reversals[{row}][{column}] = {self.risk_reversals[row, column]:g} and "
                f"strangles[{row}][{column}] = {self.strangles[row, column]:g}. A volatility of "
                "1% is 0.01."
            )


def _by_expiry(name: str, given: Any, allowed: tuple[str, ...], times: Axis) -> list[str]:
    count = len(times.points)
    words = list(along(name, given, times)) if np.ndim(given) else [given] * count
    if len(words) != count:
        raise ValueError(
            f"{name} must be one word, or one for each of {count} times, got {given!r}"
        )
    return [_checks.choice(name, word, allowed) for word in words]
