"""Reads real quotes that are kept outside the project, since their licences are not ours to give.

`WMLMC_MARKET` names their folder. By default it is benchmarks/output/market.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

import wmlmc

FOLDER = Path(os.environ.get("WMLMC_MARKET", Path(__file__).parent / "output" / "market"))
SPX_SPOT, SPX_RATE = 6939.03, 0.038


def read(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def spx():
    """The raw chain of 30 January 2026, and the model that is fitted to it."""
    chain = pd.read_csv(FOLDER / "spx_chain.csv", parse_dates=["expiration"])
    chain = chain.rename(columns={"option_type": "kind"})
    chain["time"] = (chain.expiration - pd.Timestamp("2026-01-30")).dt.days / 365
    columns = chain.time, chain.strike, chain.kind, chain.bid, chain.ask
    quotes = wmlmc.Quotes.from_prices(*columns, rate=SPX_RATE)
    return chain, wmlmc.LocalVol.from_quotes(SPX_SPOT, quotes, rate=SPX_RATE)


def table_model(name):
    table = read("tables")[name]
    carry = {key: table.get(key, 0.0) for key in ("rate", "dividend")}
    carry = {k: wmlmc.Curve.from_zero_rates(*x) if np.ndim(x) else x for k, x in carry.items()}
    columns = (table[key] for key in ("spot", "times", "strikes", "vols"))
    return wmlmc.LocalVol.from_implied(*columns, **carry)


def currency_model(name, strangle):
    pair = {key: np.array(value) for key, value in read("fx")[name].items()}
    quotes = wmlmc.Quotes.from_deltas(
        pair["spot"],
        pair["times"],
        pair["atm"] / 100,
        np.column_stack([pair["rr25"], pair["rr10"]]) / 100,
        np.column_stack([pair["bf25"], pair["bf10"]]) / 100,
        deltas=[0.25, 0.1],
        rate=pair["rd"],
        foreign_rate=pair["rf"],
        strangle=strangle,
        premium_adjusted=bool(pair["adjusted"]),
    )
    return wmlmc.LocalVol.from_quotes(pair["spot"], quotes, rate=pair["rd"])
