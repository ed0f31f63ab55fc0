"""The calls that wrote the checkpoints in tests/data. They rely on defaults."""

import numpy as np

import wmlmc


def reversion(x, t):
    return 2 * (100 - x)


def proportional(x, t):
    return 0.2 * x


def geometric_call(prices):
    return np.maximum(np.sqrt(prices[:, 0] * prices[:, 1]) - 100, 0)


BASE = wmlmc.GBM(100, 0.2, rate=0.05)
CALLS = {
    "stiff-igbm": (
        wmlmc.IGBM(67.056, 7.3142, 100, 0.44105, rate=0.03),
        wmlmc.European(108.16),
        {"maturity": 1.737},
    ),
    "heston-asian": (
        wmlmc.Heston(120, 0.09, 11.35, 0.022, 0.618, -0.5, rate=0.05),
        wmlmc.Asian(100, fixings=np.linspace(0, 1, 13)[1:]),
        {"maturity": 1.0},
    ),
    "dated-barrier": (
        BASE,
        wmlmc.Barrier(100, 125, "up-out", monitoring=[0.5, 1.0]),
        {"maturity": 1.0},
    ),
    "local-vol-digital": (
        wmlmc.LocalVol(100, [0], [60, 100, 150], [[0.35, 0.22, 0.18]], rate=0.03),
        wmlmc.Digital(105),
        {"maturity": 1.0},
    ),
    "basket-greeks": (
        wmlmc.MultiGBM([100, 95], [0.2, 0.3], 0.4, rate=0.05),
        wmlmc.Basket(0, [1, -1]),
        {"maturity": 1.0, "greeks": ("delta", "vega")},
    ),
    "heston-call": (
        wmlmc.Heston(659.37, 0.01, 0.2, 0.02, 0.5, -0.75, rate=0.01),
        wmlmc.European(659.37),
        {"maturity": 5.0},
    ),
    "rare-jump": (
        wmlmc.Merton(100, 0.2, 0.01, -5, 0, rate=0.05),
        wmlmc.European(100, kind="put"),
        {"maturity": 1 / 365},
    ),
    "long-call": (wmlmc.GBM(100, 0.3, rate=0.05), wmlmc.European(100), {"maturity": 30.0}),
    "controlled-asian": (BASE, wmlmc.Asian(100), {"maturity": 1.0}),
    "user-sde": (
        wmlmc.SDE(100, reversion, proportional, rate=0.05),
        wmlmc.European(100),
        {"maturity": 1.0},
    ),
    "user-payoff": (BASE, wmlmc.PathPayoff(geometric_call, [0.5, 1.0]), {"maturity": 1.0}),
}

DAYS = np.arange(1, 253) / 252
RECIPE_CALLS = {
    "preintegration": (
        BASE,
        wmlmc.Barrier(100, 125, "up-out", monitoring=[0.5, 1.0]),
        {"maturity": 1.0},
    ),
    "controls": CALLS["heston-asian"],
    "importance": (BASE, wmlmc.European(300), {"maturity": 1.0}),
    "skipping": (BASE, wmlmc.Asian(100, "geometric", DAYS), {"maturity": 1.0}),
}
"""Those of version 2, by the technique that the file's recipe holds."""


def own_put(prices):
    return np.maximum(100 - prices, 0)


def fitted():
    vols = [[0.26, 0.23, 0.2, 0.18, np.nan], [0.245, 0.22, 0.2, 0.185, 0.175]]
    return wmlmc.LocalVol.from_implied(100, [0.5, 1], [80, 90, 100, 110, 120], vols, rate=0.03)


def quantlib_model(ql, level=None):
    """Release 0.2 read the curve only to its last pillar, and a surface only at its last date.

    With a `level` at the money the volatility is a surface, and otherwise the curve extrapolates.
    """
    today, counter, calendar = ql.Date(15, 1, 2025), ql.Actual365Fixed(), ql.NullCalendar()
    rates = ql.ZeroCurve([today, today + 40, today + 400], [0.03, 0.03, 0.035], counter)
    black = ql.BlackConstantVol(today, calendar, 0.2, counter)
    if level:
        strikes, dates = [70, 85, 100, 115, 130], [today + days for days in (90, 180, 270, 365)]
        vols = ql.Matrix([[level - 0.06 * np.log(strike / 100)] * 4 for strike in strikes])
        black = ql.BlackVarianceSurface(today, calendar, dates, strikes, vols, counter)
        black.setInterpolation("bicubic")
        rates = ql.FlatForward(today, 0.03, counter)
    rates.enableExtrapolation()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, counter)),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(black),
    )
    return wmlmc.from_quantlib(process)
