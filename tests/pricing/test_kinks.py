"""With nothing random, a Greek at a kink is undefined, and one beside it is exact."""

import pytest
from user_cases import final_call

import wmlmc

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
STILL = wmlmc.GBM(100, 0.0)
PAIR = wmlmc.MultiGBM([100, 100], 0.2, 0.5)


def greeks(model, payoff, maturity, names):
    result = wmlmc.price(model, payoff, maturity=maturity, greeks=names, rmse=1e-2, rng=1)
    return [result.greeks[name].value for name in names]


@pytest.mark.parametrize("greek", ["delta", "gamma"])
@pytest.mark.parametrize(
    ("model", "payoff", "maturity"),
    [
        (BASE, wmlmc.European(100), 0),
        (BASE, wmlmc.Digital(100, kind="put"), 0),
        (BASE, wmlmc.Asian(100), 0),
        (BASE, wmlmc.Asian(100, fixings=[0]), 1),
        (BASE, wmlmc.Lookback(90, extremum=100), 0),
        (BASE, wmlmc.PathPayoff(final_call, [0], jit=False), 0),
        (wmlmc.Heston(100, 0.04, 1, 0.04, 0.3, 0), wmlmc.European(100), 0),
        (PAIR, wmlmc.Basket(0, [1, -1]), 0),
        (PAIR, wmlmc.BestOf(90), 0),
        (STILL, wmlmc.European(100), 1),
    ],
)
def test_a_greek_at_a_kink_is_undefined(model, payoff, maturity, greek):
    with pytest.raises(ValueError, match=f"'{greek}', which is undefined"):
        greeks(model, payoff, maturity, [greek])


def test_the_strike_at_fault_is_named():
    with pytest.raises(ValueError, match="undefined for strike 100"):
        greeks(BASE, wmlmc.European([90, 100, 110]), 0, ["gamma"])


def test_rho_and_vega_exist_at_expiry_but_rho_not_at_a_certain_forward():
    assert greeks(BASE, wmlmc.European(100), 0, ["vega", "rho"]) == [0, 0]
    with pytest.raises(ValueError, match="'rho', which is undefined"):
        greeks(STILL, wmlmc.European(100), 1, ["rho"])


@pytest.mark.parametrize(("model", "maturity"), [(BASE, 0), (STILL, 1)])
@pytest.mark.parametrize("gap", [-10, -4e-3, -1e-6, 1e-6, 7e-3, 10])
def test_greeks_beside_a_kink_are_exact(model, maturity, gap):
    both = ["delta", "gamma"]
    call, digital = wmlmc.European(100 - gap), wmlmc.Digital(100 - gap)
    assert greeks(model, call, maturity, both) == pytest.approx([float(gap > 0), 0], abs=1e-6)
    assert greeks(model, digital, maturity, both) == pytest.approx([0, 0], abs=1e-6)


def test_a_smooth_payoff_at_its_minimum_has_greeks():
    square = wmlmc.PathPayoff(lambda prices: (prices[:, 0] - 100) ** 2, [0], jit=False)
    assert greeks(BASE, square, 0, ["delta", "gamma"]) == pytest.approx([0, 2], abs=1e-6)


def test_a_lookbacks_delta_at_the_money_does_not_depend_on_the_other_greeks():
    lookback = wmlmc.Lookback(100, kind="put", monitoring=[0.25, 0.5, 0.75, 1])
    alone, among = (
        wmlmc.price(BASE, lookback, maturity=1, greeks=greeks, rmse=0.02, rng=1).greeks["delta"]
        for greeks in (["delta"], ["delta", "vega", "rho"])
    )
    assert abs(alone.value - among.value) < 0.01
