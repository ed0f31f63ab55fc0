"""Trades with many risks."""

from typing import NamedTuple

import numpy as np
from desk_trades import HESTON, SKEW, every

import wmlmc


class Trade(NamedTuple):
    model: object
    payoff: object
    arguments: tuple[str, ...]
    level: int = 0
    """At which the adjoint's cost is timed."""

    def hierarchy(self, with_risks=True, **options):
        asked = self.arguments if with_risks else None
        return wmlmc.PathHierarchy(
            self.model, self.payoff, maturity=1, sensitivities=asked, **options
        )

    def risks(self, **options):
        """An array for each argument."""
        result = wmlmc.estimate(self.hierarchy(), threads=1, **options)
        return [result.sensitivities[name].value for name in self.arguments]


def basket(assets):
    spots, vols = np.linspace(80, 120, assets), np.linspace(0.15, 0.4, assets)
    model = wmlmc.MultiGBM(spots, vols, 0.4, rate=0.03)
    return Trade(model, wmlmc.Basket(100, [1 / assets] * assets), ("s0", "sigma"))


def _fine_skew():
    times, spots = np.linspace(0, 1, 20), np.geomspace(50, 160, 30)
    first, last = (np.interp(spots, SKEW.spots, row) for row in SKEW.vols)
    return wmlmc.LocalVol(100, times, spots, first + np.outer(times, last - first), rate=0.03)


BASKET = basket(60)
SURFACE = Trade(_fine_skew(), wmlmc.Asian(100, fixings=every(252)), ("vols",))
HESTON_CALL = Trade(
    HESTON, wmlmc.European(100), ("s0", "v0", "kappa", "theta", "xi", "rho", "rate"), level=3
)
