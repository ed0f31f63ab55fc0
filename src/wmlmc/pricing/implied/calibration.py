"""The local volatility that fits some smiles.

A first search finds it. Later ones tame its wings, and draw quotes that it just misses inside their
spreads.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.implied.dupire import FINE, MEDIUM, Dupire, Resolution
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.search import NOISES, Search, normal_matrix, solved
from wmlmc.pricing.implied.smiles import Flags, Smiles
from wmlmc.pricing.implied.splines import Splines

FEW, ROUGHEST = 7, 10.0
"""So few quotes an expiry cannot tell noise from shape, and are matched unless that is so rough."""
TAME_SHARE = 0.5
"""Of the upper bound on the volatility, to which it is lowered if the quotes allow."""
CONTRAST = 18.0
"""Of the highest volatility over the lowest. From 20, a matched step is less accurate."""


@dataclass(frozen=True, eq=False)
class Calibration:
    market: Market
    smiles: Smiles
    splines: Splines
    point: FloatArray
    fitted: FloatArray
    noise: float
    """The standard error of a typical quote."""
    converged: bool
    weights: FloatArray
    """Of each quote's squared miss, beside the squared roughness."""
    free: Flags
    """Whether each coefficient is within its bounds, and not held at one."""

    @lazy
    def surface(self) -> list[FloatArray]:
        return self.splines.surface(self.point)

    def implied(self, options: Smiles) -> FloatArray:
        return self._solver(options, FINE).implied(self.surface)

    def slopes(self) -> FloatArray:
        """Return the coefficients' derivatives in the quotes, with the weights held as they are."""
        splines = self.splines
        slopes = self._solver(self.smiles, MEDIUM).solve(self.surface, splines.shapes)[1]
        curvature = normal_matrix(self.smiles, slopes, self.weights) + splines.penalty()
        return solved(curvature, slopes.T * self.weights, self.free)

    def _solver(self, options: Smiles, resolution: Resolution) -> Dupire:
        return Dupire(self.market, self.smiles.expiries, self.splines.spots, options, resolution)


def calibrate(
    market: Market, smiles: Smiles, noise: float | None = None, tame: bool = True
) -> Calibration:
    """`noise` is the standard error of a typical quote. By default the quotes decide it.

    A surface that need not be `tame` may have spikes, on which paths need small steps.
    """
    if noise is None and len(smiles) <= FEW * len(smiles.expiries) and not smiles.has_spread.any():
        exact = calibrate(market, smiles, 0.0, tame)
        matched = (abs(exact.fitted - smiles.vols) < 4 * NOISES[0] * smiles.leeway).all()
        roughness = exact.point @ exact.splines.penalty() @ exact.point / len(smiles)
        if matched and roughness < ROUGHEST**2:
            return exact
    search = Search(market, smiles, noise, tame)
    search.run()
    if search.converged:
        search = _tamed(search) if tame else search
        search.tighten()
    found = search.point, search.fitted, search.noise, search.converged, search.weights, search.free
    return Calibration(market, smiles, search.splines, *found)


def _tamed(search: Search) -> Search:
    """Return a search whose wings are as mild as the quotes that matter allow."""
    quoted, (low, high) = search.splines.quoted(), search.bounds
    least, high = search.splines.lowest(search.point, quoted), high + math.log(TAME_SHARE)
    most, choices = least + math.log(CONTRAST), [(low, high)]
    middles = search.point.reshape(len(search.smiles.expiries), -1)[
        :, abs(search.splines.knots) < 1
    ]
    if middles.max() < most and np.ptp(search.point) > math.log(CONTRAST):
        raised = np.where(quoted, low, np.clip(least, low, high))
        choices.insert(0, (raised, np.clip(most, low, high)))
    near = search.weights * (search.smiles.leeway == 1)
    noise = np.count_nonzero(near) * (search.noise / search.ratio) ** 2
    for bounds in choices:
        other = search.within(bounds)
        before, after = (near @ (x.fitted - search.smiles.vols) ** 2 for x in (search, other))
        if other.converged and after < before + noise:
            return other
    return search
