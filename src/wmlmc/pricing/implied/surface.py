"""A local volatility's fit to quotes: its table, its derivatives, and how checkpoints know it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc._warnings import InputWarning, warn
from wmlmc.pricing.implied.calibration import Calibration, calibrate
from wmlmc.pricing.implied.dupire import Dupire
from wmlmc.pricing.implied.fit import Fit, Selection, select, select_quotes
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.grid import Grid
from wmlmc.pricing.implied.smiles import Smiles
from wmlmc.process.program import SAME_TIME

LARGE_MISS = 0.015
"""In volatility at the money: too much for the noise of a market, and so worth a warning."""
MOST_OUTSIDE = 0.25
"""Likewise, as a share of the quotes that have spreads."""
SAME_FIT = 1e-6
"""Nodes that are fitted to the same quotes under two BLAS libraries differ by a smaller share."""
SAME_SURFACE = 0.001
"""In volatility: fits to one surface at different expiries and strikes differ by less."""


@dataclass(frozen=True, eq=False, repr=False)
class SurfaceFit(Fit):
    calibration: Calibration
    given_noise: float | None
    table: tuple[FloatArray, FloatArray, FloatArray]
    """The surface, as the `times`, `spots` and `vols` of a `LocalVol`."""

    @property
    def noise(self) -> float:
        """The standard error of a typical quote, as given or as judged from the quotes."""
        return self.calibration.noise

    @property
    def shapes(self) -> list[FloatArray]:
        """By expiry, the splines of the log volatility, `(splines, spots)`."""
        splines, spots = self.calibration.splines, self.table[1]
        if np.array_equal(spots, splines.spots):
            return splines.shapes
        # The table is a checkpoint's.
        return [np.array([np.interp(spots, splines.spots, x) for x in y]) for y in splines.shapes]

    @lazy
    def slopes(self) -> FloatArray:
        """Of the splines' coefficients, in the fitted quotes as they are ordered in `quotes`."""
        return self.calibration.slopes()[:, np.argsort(self.smiles.places)]

    def change(self, quote: int) -> FloatArray:
        """Of the log volatility with one of those quotes, `(expiries, spots)`."""
        moves = self.slopes[:, quote].reshape(len(self.shapes), -1)
        return np.asarray(np.einsum("ek,eks->es", moves, self.shapes))

    def _implied(self, options: Smiles) -> FloatArray:
        return self.calibration.implied(options)

    def checkpoint_arguments(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return the nodes and the quotes, as `saved` has them if only the last digits differ."""
        own: dict[str, Any] = dict(zip(("times", "spots", "vols"), self.table, strict=True))
        if "quotes" in saved or not saved:  # files of release 0.2 have none
            columns = [getattr(self.smiles, x) for x in ("times", "vols", "bid", "ask", "places")]
            noise = -1.0 if self.given_noise is None else self.given_noise
            quotes = np.append([*columns, np.exp(self.smiles.moneyness)], noise)
            own = {"quotes": np.nan_to_num(quotes), **own}
        for name in own.keys() & saved.keys():
            then, now = np.array(saved[name]), own[name]
            if then.shape == now.shape and np.allclose(then, now, rtol=SAME_FIT, atol=0):
                own[name] = saved[name]
        return own

    def explains(self, times: FloatArray, spots: FloatArray, vols: FloatArray) -> bool:
        """Return whether another table looks like a least-squares fit to these quotes.

        Such a fit has a row for each expiry, and its misses there are as often up as down.
        """
        smiles = self.smiles[self.smiles.depths < 4]
        if not np.isin(self.smiles.expiries, times[::2]).all():
            return False
        misses = (
            Dupire(self.market, times[::2], spots, smiles).implied(list(vols[::2])) - smiles.vols
        )
        size = float(np.sqrt(np.mean(misses**2)))
        bias = max(abs(misses[own].mean()) for own in smiles.slices)
        return bool(size < LARGE_MISS and bias < 1e-4 + size / 4)

    def resembles(self, times: FloatArray, spots: FloatArray, vols: FloatArray) -> bool:
        """Return whether another table gives this fit's smiles near the money, at its expiries."""
        expiries = np.unique(np.minimum(times[::2], self.smiles.expiries[-1]))[:, None]
        options = Smiles.of(expiries, np.sqrt(expiries) * [-0.05, 0.0, 0.05], 0.2)
        theirs = Dupire(self.market, times[::2], spots, options).implied(list(vols[::2]))
        return bool(abs(theirs - self._implied(options)).max() < SAME_SURFACE)

    def warn_if_poor(self) -> None:
        smiles, spreads = self.smiles, self.smiles.has_spread
        misses = (abs(self.vols - smiles.vols) * smiles.vegas)[~spreads]
        large = misses.max(initial=0.0) > max(LARGE_MISS, 4 * (self.given_noise or 0))
        if self.converged and (large or self.outside.sum() > MOST_OUTSIDE * spreads.sum()):
            warn(
                InputWarning(f"no smooth surface that is free of arbitrage fits these vols: {self}")
            )
        self.warn_of_doubts()


def fit_surface(selection: Selection, noise: Any, tame: bool = True) -> SurfaceFit:
    noise = None if noise is None else _checks.real("noise", noise, at_least=0, at_most=1)
    expiries = selection.smiles.expiries
    found = calibrate(selection.market, selection.smiles, noise, tame)
    # The surface jumps at each expiry, between two times that a grid takes for one.
    jumps = np.outer(expiries, [1, 1 + SAME_TIME / 100]).ravel()[:-1]
    table = jumps, found.splines.spots, np.array(found.surface).repeat(2, axis=0)[1:]
    own = {"calibration": found, "given_noise": noise, "table": table}
    return SurfaceFit(**vars(selection), vols=found.fitted, converged=found.converged, **own)


def fit_quotes(
    s0: Any, quotes: Any, rate: Any, dividend: Any, noise: Any, tolerance: Any
) -> SurfaceFit:
    """Check the arguments of `LocalVol.from_quotes`, and fit them."""
    fit = fit_surface(select_quotes(s0, quotes, rate, dividend, tolerance), noise)
    fit.warn_if_poor()
    return fit


def fit_grid(
    s0: Any,
    times: Any,
    strikes: Any,
    vols: Any,
    rate: Any,
    dividend: Any,
    noise: Any,
    tolerance: Any,
) -> SurfaceFit:
    """Check the arguments of `LocalVol.from_implied`, and fit them."""
    market, tolerance = (
        Market.checked(s0, rate, dividend),
        _checks.real("tolerance", tolerance, at_least=0),
    )
    fit = fit_surface(select(Grid.checked(market, times, strikes, vols), market, tolerance), noise)
    fit.warn_if_poor()
    return fit
