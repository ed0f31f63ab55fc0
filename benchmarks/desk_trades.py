"""The desk suite: trades that have no formula, with the accuracy that a desk would ask for."""

from typing import NamedTuple

import numpy as np

import wmlmc


class Trade(NamedTuple):
    model: object
    payoff: object
    rmse: float
    maturity: float = 1.0

    def price(self, **options):
        options = {"rmse": self.rmse, "threads": 1} | options
        return wmlmc.price(self.model, self.payoff, maturity=self.maturity, **options)


def every(count, maturity=1.0):
    return np.linspace(0, maturity, count + 1)[1:]


def autocallable(prices):
    """Called at par plus 2 a quarter once the worst is at its start; below 70% it loses alike."""
    worst = prices.min(axis=2) / 100
    flows = np.zeros_like(worst)
    alive = np.ones_like(worst[:, 0])
    for quarter in range(worst.shape[1]):
        called = worst[:, quarter] >= 1
        flows[:, quarter] = alive * called * (100 + 2 * (quarter + 1))
        alive = alive * ~called
    flows[:, -1] += alive * np.where(worst[:, -1] >= 0.7, 100, 100 * worst[:, -1])
    return flows


HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)
SKEW = wmlmc.LocalVol(
    100,
    times=[0, 1],
    spots=[50, 70, 85, 100, 115, 130, 160],
    vols=[[0.42, 0.32, 0.25, 0.2, 0.17, 0.16, 0.17], [0.36, 0.29, 0.24, 0.21, 0.19, 0.18, 0.18]],
    rate=0.03,
)
TWENTY = wmlmc.MultiGBM(np.linspace(80, 120, 20), np.linspace(0.15, 0.4, 20), 0.4, rate=0.03)
THREE = wmlmc.MultiGBM([100] * 3, [0.2, 0.25, 0.3], 0.5, rate=0.03)
DAILY_BARRIER = wmlmc.Barrier(100, 125, "up-out", monitoring=every(252))

SUITE = {
    "Heston Asian, 252 fixings": Trade(HESTON, wmlmc.Asian(100, fixings=every(252)), 2e-3),
    "Heston Asian, 12 fixings": Trade(HESTON, wmlmc.Asian(100, fixings=every(12)), 1e-3),
    "Heston up-and-out, daily": Trade(HESTON, DAILY_BARRIER, 5e-3),
    "Heston up-and-out, continuous": Trade(HESTON, wmlmc.Barrier(100, 125, "up-out"), 5e-3),
    "Heston floating lookback": Trade(HESTON, wmlmc.Lookback(), 1e-2),
    "Heston call at 200": Trade(HESTON, wmlmc.European(200), 1e-6),
    "GBM up-and-out, daily": Trade(wmlmc.GBM(100, 0.2, rate=0.03), DAILY_BARRIER, 2e-3),
    "Local volatility Asian, 252 fixings": Trade(SKEW, wmlmc.Asian(100, fixings=every(252)), 1e-3),
    "Basket of 20": Trade(TWENTY, wmlmc.Basket(100, [0.05] * 20), 3e-4),
    "Worst-of autocallable": Trade(THREE, wmlmc.PathPayoff(autocallable, every(12, 3)), 3e-3, 3),
}


def newer_trades():
    """Those that release 0.1 cannot express. A function, so that it can still import this file."""
    quarters = every(12, 3)
    assets = [
        wmlmc.LocalVol(100, SKEW.times, SKEW.spots, scale * np.array(SKEW.vols), 0.03, dividend)
        for scale, dividend in ((1.0, 0.0), (1.2, 0.02), (1.45, 0.03))
    ]
    note = wmlmc.Autocallable(quarters, 1.0, 0.02, coupon_level=0.7, memory=True, knock_in=0.6)
    return {
        "Worst-of autocallable, local volatilities": Trade(
            wmlmc.MultiAsset(assets, 0.5), note, 1e-2, 3
        )
    }
