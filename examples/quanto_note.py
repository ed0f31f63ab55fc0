"""From a chain of option prices to a worst-of note in euros, on a dollar index and a euro share.

The market is made up. Like a real one, its chain has a stale row and a missing bid.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import wmlmc

DOLLAR_RATE = 0.043
EURO_CURVE = wmlmc.Curve.from_discount_factors([0.5, 1, 2, 3], [0.9885, 0.9780, 0.9570, 0.9360])

# The index is fitted in its own currency, on the forwards that its calls and puts imply.
chain = pd.read_csv(Path(__file__).with_name("index_chain.csv"))
quotes = wmlmc.Quotes.from_prices(
    chain.days / 365, chain.strike, chain.kind, chain.bid, chain.ask, rate=DOLLAR_RATE
)
index = wmlmc.LocalVol.from_quotes(5200.0, quotes, rate=DOLLAR_RATE)

# The share comes as a table of volatilities, with cash dividends and a borrow fee.
share = wmlmc.LocalVol.from_implied(
    64.0,
    times=[0.5, 1.0, 2.0, 3.0],
    strikes=[38.0, 51.0, 58.0, 64.0, 70.0, 77.0],
    vols=[
        [0.395, 0.328, 0.299, 0.280, 0.268, 0.261],
        [0.362, 0.312, 0.291, 0.278, 0.268, 0.260],
        [0.335, 0.300, 0.286, 0.277, 0.270, 0.263],
        [0.323, 0.296, 0.285, 0.278, 0.272, 0.266],
    ],
    rate=EURO_CURVE,
    dividend=wmlmc.CashDividends([0.4, 1.4, 2.4], [1.8, 1.9, 2.0]) + 0.004,
)
print(f"Index: {index.fit}\nShare: {share.fit}\n")

in_euros = wmlmc.Quanto(index, rate=EURO_CURVE, fx_vol=0.08, rho=-0.25)
market = wmlmc.MultiAsset({"index": in_euros, "share": share}, corr=0.55)

# It is callable each quarter after the first, pays 2% a quarter above 70%, and has a put at 60%.
note = wmlmc.Autocallable(
    dates=np.arange(1, 13) / 4,
    call_level=[None] + [1.0] * 11,
    coupon=0.02,
    coupon_level=0.7,
    memory=True,
    knock_in=0.6,
)
book = {"worst-of": note.on("index", "share"), "index alone": note.on("index")}
result = wmlmc.price(market, book, maturity=3, rmse=0.05, rng=1)
print(result.to_frame())

try:
    index.plot().savefig("index_surface.png")
    print("\nThe index's quotes and surface are drawn in index_surface.png.")
except ImportError as error:
    print(f"\n{error}")
