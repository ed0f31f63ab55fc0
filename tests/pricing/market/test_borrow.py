"""Cash dividends beside a yield or a borrow fee."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_price, assert_within_error, black_scholes
from scipy.integrate import quad
from scipy.stats import norm

import wmlmc
from wmlmc import GBM, CashDividends, Curve, European, PiecewiseConstant
from wmlmc.pricing.market.curves import integral_of

CASH = CashDividends([0.3, 0.8], [2, 2])
STEPS = PiecewiseConstant([0.4, 0.9], [0.01, 0.08, 0.02])
CURVE = Curve.from_zero_rates([0.5, 0.7, 2], [0.05, 0.01, 0.03])


def test_the_term_sheet():
    assert_price(GBM(100, 0.3, 0.04, CASH + 0.03), European(100), 10.1480, 1e-3)


def test_dividends_add_in_any_order():
    special = CashDividends([0.1, 0.8], [5, 1])
    total = CashDividends([0.1, 0.3, 0.8], [5, 2, 3], 0.03)
    assert CASH + 0.01 + special + 0.02 == np.float64(0.01) + special + (0.02 + CASH) == total
    assert CashDividends([0.3, 0.8, 0.8], [2, 0.5, 1.5]) == CASH
    assert repr(CASH) == "CashDividends(times=(0.3, 0.8), amounts=(2.0, 2.0))"
    assert eval(repr(total)) == pickle.loads(pickle.dumps(total)) == total
    with pytest.raises(TypeError, match="unsupported operand"):
        CASH + wmlmc.HullWhite(0.03, 0.1, 0.01)
    with pytest.raises(ValueError, match="the dividend yield must be"):
        CASH + math.nan
    with pytest.warns(wmlmc.InputWarning, match="the dividend yield = 3 is very large"):
        CASH + 3


@pytest.mark.parametrize("first", [0.02, STEPS, CURVE])
@pytest.mark.parametrize("second", [-0.01, PiecewiseConstant([0.6], [0.0, 0.1]), CURVE + 0.01])
def test_two_yields_add_at_every_time(first, second):
    times = np.linspace(0, 5, 51)
    total = integral_of((first + CASH + second).continuous_yield, times)
    assert total == pytest.approx(integral_of(first, times) + integral_of(second, times))


@pytest.mark.parametrize("fee", [0.03, STEPS, CURVE])
@pytest.mark.parametrize(
    "model",
    [
        GBM(100, 0.2),
        wmlmc.Merton(100, 0.2, 1, -0.1, 0.1),
        wmlmc.Heston(100, 0.04, 2, 0.04, 0.3, -0.5),
        wmlmc.Bates(100, 0.04, 2, 0.04, 0.3, -0.5, 1, -0.1, 0.1),
        wmlmc.CEV(100, 2, 0.5),
        wmlmc.LocalVol(100, [0], [60, 100, 150], [[0.3, 0.2, 0.15]]),
    ],
)
def test_every_model_has_the_forward(model, fee):
    times = np.array([0.3, 0.8, 1])
    growth = np.exp(0.04 * times - integral_of(fee, times))
    forward = growth[-1] * (100 - np.sum(2 / growth[:2]))
    model = replace(model, rate=0.04, dividend=CASH + fee)
    assert_price(model, European(0), math.exp(-0.04) * forward, 0.02)


def test_a_fee_s_curve_is_followed_between_the_dates():
    fee = Curve([0.1, 0.3], np.exp([-0.05, 0.0]))
    times = np.linspace(0, 1, 10_001)
    growth = np.exp(-fee.integral(times))
    average = np.mean(growth * (100 - 2 * (times > 0.3) - 2 / growth[8000] * (times > 0.8)))
    assert_price(GBM(100, 0.1, dividend=fee + CASH), wmlmc.Asian(0), average, 0.01)


def _call(cash, fee, exercisable=False):
    """With one dividend at 0.5, just before which the holder may exercise."""

    def then(z):
        spot = 100 * math.exp((0.04 - fee - 0.045) * 0.5 + 0.3 * math.sqrt(0.5) * z)
        held = black_scholes(spot - cash, 100, 0.045, math.exp(-0.02), math.exp(0.02 - fee / 2))
        return norm.pdf(z) * max(held, (spot - 100) * exercisable)

    return math.exp(-0.02) * quad(then, -8, 8, epsabs=1e-10, limit=200)[0]


@pytest.mark.parametrize("differentiation", ["adjoint", "bumps"])
def test_sensitivities_to_the_cash_and_to_the_fee(differentiation):
    def risks(model, payoff):
        options = {"sensitivities": "dividend", "differentiation": differentiation}
        return wmlmc.price(model, payoff, maturity=1, rmse=2e-3, rng=1, **options).sensitivities

    cash = CashDividends([0.5], [6])
    to_cash = (_call(6.01, 0.03) - _call(5.99, 0.03)) / 0.02
    to_fee = (_call(6, 0.031) - _call(6, 0.029)) / 0.002
    flat = risks(GBM(100, 0.3, 0.04, cash + 0.03), European(100))
    assert_within_error(flat["dividend"], to_cash, 3e-4)
    assert_within_error(flat["dividend.yield"], to_fee, 0.03)
    fee = Curve.from_zero_rates([0.5, 1], [0.03, 0.03])
    pair = wmlmc.MultiGBM([50, 100], 0.3, 0.5, 0.04, [0.01, cash + fee])
    by_pillar = risks(pair, wmlmc.Basket(100, [0, 1]))["dividend.yield[1]"]
    assert abs(by_pillar.value.sum() - to_fee) < 0.1 > by_pillar.rmse.max()


def test_early_exercise():
    model = GBM(100, 0.3, 0.04, CashDividends([0.5], [6]) + 0.03)
    assert_price(model, wmlmc.Bermudan(European(100), [0.5, 1]), _call(6, 0.03, True), 0.02)


def test_a_fitted_surface_reprices_its_quotes():
    market = {"rate": 0.04, "dividend": CASH + 0.03}
    strikes = [80, 90, 100, 110, 120]
    model = wmlmc.LocalVol.from_implied(100, [0.5, 1], strikes, np.full((2, 5), 0.3), **market)
    growth = (100 - 2 * math.exp(-0.003) - 2 * math.exp(-0.008)) * math.exp(0.01) / 100
    assert_price(model, European(100), black_scholes(100, 100, 0.09, math.exp(-0.04), growth), 0.01)
