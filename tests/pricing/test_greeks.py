"""Greeks against finite differences of independent prices."""

import math

import numpy as np
import pytest
from oracles import Market, black_scholes, call, value
from scipy import stats

import wmlmc

ALL = ("delta", "gamma", "vega", "rho")
BASE = wmlmc.GBM(100, 0.2, rate=0.05)


def differences(price):
    """Of `price(s0, sigma, rate)` at the base case."""
    return {
        "value": price(100, 0.2, 0.05),
        "delta": (price(100.01, 0.2, 0.05) - price(99.99, 0.2, 0.05)) / 0.02,
        "gamma": sum(w * price(100 + x, 0.2, 0.05) for w, x in [(1, -0.01), (-2, 0), (1, 0.01)])
        / 1e-4,
        "vega": (price(100, 0.2001, 0.05) - price(100, 0.1999, 0.05)) / 2e-4,
        "rho": (price(100, 0.2, 0.0501) - price(100, 0.2, 0.0499)) / 2e-4,
    }


def check(model, payoff, exact, accuracy, **options):
    rmse = {name: accuracy * abs(size) for name, size in exact.items()}
    greeks = [name for name in exact if name != "value"]
    result = wmlmc.price(model, payoff, maturity=1, greeks=greeks, rmse=rmse, rng=11, **options)
    for name, estimate in {"value": result, **result.greeks}.items():
        assert estimate.standard_error > 0, name
        assert estimate.rmse <= rmse[name], name
        assert abs(estimate.value - exact[name]) < 4.5 * rmse[name], name


def digital(s0, sigma, rate):
    return math.exp(-rate) * stats.norm.cdf((math.log(s0 / 110) + rate) / sigma - sigma / 2)


@pytest.mark.parametrize(
    ("accuracy", "options"),
    [(1e-4, {}), (3e-3, {"scheme": "milstein"}), (1e-3, {"smoothing": False})],
)
def test_european(accuracy, options):
    exact = differences(lambda s0, sigma, rate: call(s0, 100, sigma, rate))
    check(BASE, wmlmc.European(100), exact, accuracy, **options)


@pytest.mark.parametrize(
    ("accuracy", "options"),
    [(1e-3, {}), (3e-2, {"scheme": "milstein"}), (2e-2, {"smoothing": False})],
)
def test_digital(accuracy, options):
    check(BASE, wmlmc.Digital(110), differences(digital), accuracy, **options)


@pytest.mark.parametrize(
    "payoff",
    [
        wmlmc.Barrier(100, 90, rebate=1),
        wmlmc.Barrier(90, 125, "up-out"),
        wmlmc.Barrier(105, 85, "down-in", kind="put"),
        wmlmc.Barrier(100, 99.5),
    ],
    ids=["rebate", "up-out", "knock-in", "next to the barrier"],
)
def test_barriers(payoff):
    exact = differences(lambda *market: Market(*market).barrier(payoff, 1.0))
    check(BASE, payoff, exact, 5e-3)


def test_geometric_asian():
    def price(s0, sigma, rate):
        growth = math.exp(rate / 2 - sigma**2 / 12)
        return black_scholes(s0, 100, sigma**2 / 3, math.exp(-rate), growth)

    check(BASE, wmlmc.Asian(100, "geometric"), differences(price), 2e-3)


def test_heston():
    def model(s0, sigma, rate):
        return wmlmc.Heston(s0, sigma**2, 2, 0.05, 0.4, -0.5, rate=rate)

    def price(*parameters):
        market = Market(*parameters)
        option = market.ql.VanillaOption(market.vanilla(100, "call"), market.exercise(1.0))
        return value(option, market.ql.AnalyticHestonEngine(market.heston(model(*parameters))))

    check(model(100, 0.2, 0.05), wmlmc.European(100), differences(price), 5e-3)


def test_flat_local_volatility():
    model = wmlmc.LocalVol(100, [0, 1], [80, 120], np.full((2, 2), 0.2), rate=0.05)
    exact = differences(lambda s0, sigma, rate: call(s0, 100, sigma, rate))
    check(model, wmlmc.European(100), exact, 2e-3)


def test_several_assets_have_a_delta_each():
    model = wmlmc.MultiGBM([100, 90], [0.3, 0.2], 0.5, rate=0.05)
    payoff = wmlmc.Basket([0, 5, 10], [1, -1])
    result = wmlmc.price(model, payoff, maturity=1, greeks=["delta", "rho"], rmse=1e-2, rng=1)
    delta, deviation = result.greeks["delta"], math.sqrt(0.07)
    d1 = math.log(100 / 90) / deviation + deviation / 2
    exact = stats.norm.cdf(d1), -stats.norm.cdf(d1 - deviation)
    assert (delta.value.shape, result.greeks["rho"].value.shape) == ((2, 3), (3,))
    assert (abs(delta.value[:, 0] - exact) < 5 * delta.standard_error[:, 0]).all()
    assert (delta.standard_error < 1e-3).all()


def test_greeks_come_from_the_prices_paths():
    plain, bumped = (
        wmlmc.PathHierarchy(BASE, wmlmc.Asian(100), maturity=1, greeks=greeks)
        for greeks in ((), ALL)
    )
    alone, together = (wmlmc.sample_level(h, 3, 10_000, rng=2).mean for h in (plain, bumped))
    np.testing.assert_allclose(together[:, 0], alone, rtol=1e-13)


def test_each_greek_has_its_own_weights():
    hierarchy = wmlmc.PathHierarchy(
        BASE, wmlmc.Digital(100), maturity=1, greeks=ALL, scheme="euler"
    )
    estimator = wmlmc.Estimator(hierarchy, levels=3, rng=1)
    estimator.run(rmse=1e-2)
    outputs = estimator._assessor.assess(estimator._state.sampled())
    assert len({output.coefficients[1][0] for output in outputs}) == 5


def test_vega_at_zero_volatility_is_one_sided():
    model, payoff = wmlmc.GBM(100, 0.0), wmlmc.European(100)
    vega = wmlmc.price(model, payoff, maturity=1, greeks="vega", rmse=1e-2, rng=1).greeks["vega"]
    assert vega.value == pytest.approx(100 / math.sqrt(2 * math.pi), abs=0.05)
