"""From quoted volatilities, a discount curve and dividends to the price of a worst-of note."""

import numpy as np

import wmlmc

EXPIRIES = [0.25, 0.5, 1.0, 2.0, 3.0]
MONEYNESS = np.array([0.6, 0.8, 0.9, 1.0, 1.1, 1.2])
CURVE = wmlmc.Curve.from_discount_factors([0.5, 1, 2, 3], [0.9845, 0.9705, 0.9440, 0.9170])

INDEX_QUOTES = [  # in percent, with a row an expiry
    [np.nan, 26.4, 22.0, 17.6, 14.9, np.nan],
    [32.0, 25.0, 21.3, 17.7, 15.1, 14.3],
    [29.1, 23.4, 20.6, 18.0, 15.9, 14.7],
    [26.2, 22.0, 20.1, 18.4, 17.0, 15.8],
    [24.8, 21.5, 20.1, 18.8, 17.7, 16.7],
]
SHARE_QUOTES = [
    [np.nan, 34.5, 31.0, 28.3, 26.8, 26.5],
    [39.5, 32.8, 30.1, 28.0, 26.7, 26.1],
    [36.2, 31.2, 29.3, 27.8, 26.7, 26.0],
    [33.5, 30.0, 28.7, 27.7, 26.9, 26.3],
    [32.3, 29.6, 28.6, 27.8, 27.1, 26.6],
]


def surface(spot, quotes, dividend):
    vols = np.array(quotes) / 100
    return wmlmc.LocalVol.from_implied(
        spot, EXPIRIES, spot * MONEYNESS, vols, rate=CURVE, dividend=dividend
    )


index = surface(5200.0, INDEX_QUOTES, dividend=0.025)
share = surface(64.0, SHARE_QUOTES, wmlmc.CashDividends([0.4, 1.4, 2.4], [1.8, 1.9, 2.0]))
print(f"Index: {index.fit}\nShare: {share.fit}\n")

# Callable each quarter after the first half year, with 2% a quarter above 70% and a put at 60%.
note = wmlmc.Autocallable(
    dates=np.arange(1, 13) / 4,
    call_level=[None] + [1.0] * 11,
    coupon=0.02,
    coupon_level=0.7,
    memory=True,
    knock_in=0.6,
)
print(wmlmc.price(wmlmc.MultiAsset([index, share], corr=0.55), note, maturity=3, rmse=0.03, rng=1))

try:
    index.plot().savefig("index_surface.png")
    print("\nThe index's quotes and surface are drawn in index_surface.png.")
except ImportError as error:
    print(f"\n{error}")
