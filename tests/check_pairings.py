"""Runs every valid pairing of model, scheme, market and risk for a few paths.

`make checked` runs this on kernels that have bounds checks and AddressSanitizer, where a read past
an array ends the process. An ordinary build could read there and pass, so `make test` omits it.
"""

from dataclasses import fields, replace
from itertools import product

import numpy as np
import pytest
from catalogue import CASH, CURVE, DATES, MATURITY, MODELS, RATES, SHORT_RATE, payoffs

import wmlmc
from wmlmc.multilevel.hierarchy import Task

pytestmark = pytest.mark.filterwarnings("ignore::wmlmc.InputWarning")

ONE_ASSET = ["gbm", "igbm", "cir", "cev", "cev-steep", "cev-convex", "local-vol", "heston"]
ONE_ASSET += ["merton", "bates-cash", "sabr"]
MARKETS = {
    "flat": {"rate": 0.03, "dividend": 0.01},
    "piecewise": {"rate": RATES, "dividend": RATES},
    "curves": {"rate": CURVE, "dividend": CURVE + 0.01},
    "cash": {"rate": CURVE, "dividend": CASH},
    "short rate": {"rate": SHORT_RATE, "dividend": CASH},
}
RISKS = {
    "price": {},
    "adjoint": {"sensitivities": "all", "differentiation": "adjoint", "risk_of": "total"},
    "bumps": {"sensitivities": ["s0", "rate"], "differentiation": "bumps"},
}
BOOK = ["call", "digital", "asian", "asian-fixings", "down-out-rebate-put", "double-out"]
BOOK += ["up-out-dates", "lookback", "variance-swap", "basket", "worst-of-put", "autocallable"]
SDE = wmlmc.SDE(
    [100, 0.04], lambda x, t: [0, 0.04 - x[1]], lambda x, t: [0.2 * x[0], 0.1], corr=0.3
)


class LastAsset(wmlmc.Payoff):
    def value(self, path):
        last, spot = path.assets - 1, path.model.initial_prices[-1]
        return path.average(asset=last) + path.maximum(asset=last) + path.price(0.7, last) / spot


def placed(model, market):
    """The model in that market, or None if it takes no such rate."""
    names = {each.name for each in fields(model)}
    if market["rate"] is SHORT_RATE and "dividend" not in names:
        return None
    return replace(model, **{name: value for name, value in market.items() if name in names})


def models():
    for place, market in MARKETS.items():
        named = {name: placed(MODELS[name], market) for name in [*ONE_ASSET, "three-assets"]}
        named = {name: x for name, x in (named | {"sde": placed(SDE, market)}).items() if x}
        traded = {name: x for name, x in named.items() if x.traded and not x.several}
        named |= {f"two {name}": wmlmc.MultiAsset([x, x], 0.3) for name, x in traded.items()}
        for name in ("gbm", "cev", "local-vol", "heston"):
            traded[f"quanto {name}"] = wmlmc.Quanto(MODELS[name], market["rate"], 0.1, 0.3)
        named |= traded
        named["every kind"] = wmlmc.MultiAsset(list(traded.values()), 0.3)
        for name, model in named.items():
            for scheme in model.schemes:
                yield pytest.param(model, scheme, id=f"{name}, {scheme}, {place}")


def assert_finite(hierarchy, level):
    # An odd count leaves a tile with padding.
    moments = hierarchy.sample(Task((1, 2), (level,), 0, 41), 1)
    assert np.isfinite(moments.basis_mean).all()


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize(("model", "scheme"), list(models()))
def test_a_book(model, scheme, risk):
    fitting = payoffs(model)
    book = [fitting[name] for name in BOOK if name in fitting] + [LastAsset()]
    options = {"maturity": MATURITY, "scheme": scheme, "base_steps": 2, **RISKS[risk]}
    hierarchy = wmlmc.PathHierarchy(model, book, techniques=False, **options)
    for level in (0, 1):
        assert_finite(hierarchy, level)


@pytest.mark.filterwarnings("ignore::wmlmc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "place"), list(product(["gbm", "bates-cash", "local-vol"], ["cash", "short rate"]))
)
def test_a_right_to_exercise(name, place):
    model = wmlmc.MultiAsset([placed(MODELS[name], MARKETS[place])] * 2, 0.3)
    right = wmlmc.Bermudan(wmlmc.WorstOf(100, kind="put"), DATES)
    result = wmlmc.price(model, right, maturity=MATURITY, rmse=2.0, rng=1, threads=1)
    assert 0 < result.value < 100
