"""Bates, SABR and MultiAsset, against transforms, quadrature and the models that they contain."""

import math
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_price
from population.spec import Spec
from population.truths import truth

import wmlmc
from wmlmc import GBM, SABR, European, MultiAsset

HESTON = {"s0": 100, "v0": 0.05, "kappa": 2, "theta": 0.06, "xi": 0.4, "rho": -0.6, "rate": 0.03}


def call(name, fields, strike, maturity=1.0):
    return truth(Spec(name, **fields), Spec("European", strike=strike, kind="call"), maturity).value


def test_bates():
    fields = HESTON | {"intensity": 0.7, "log_jump_mean": -0.2, "log_jump_std": 0.25}
    assert_price(wmlmc.Bates(**fields), European(110), call("Bates", fields, 110), 4e-3)


@pytest.mark.parametrize(
    ("fields", "rmse"),
    [((0.05, 0.4, 0.3, 0.6), 1e-4), ((1, 0.5, 0, 0.4), 4e-4)],
    ids=["cai", "normal"],
)
def test_sabr_with_much_absorption(fields, rmse):
    fields = dict(zip(("s0", "alpha", "beta", "nu"), fields, strict=True), rho=0.0, rate=0.05)
    strike = 1.1 * fields["s0"]
    assert_price(SABR(**fields), European(strike), call("SABR", fields, strike), rmse)


def test_the_sabr_truth_matches_a_published_value():
    """Cai, Song and Chen's case III.C, which they give to 1e-5."""
    fields = {"s0": 0.05, "alpha": 0.4, "beta": 0.3, "nu": 0.6, "rho": 0.0}
    assert call("SABR", fields, 0.05) == pytest.approx(0.039418, abs=1e-5)


@pytest.mark.parametrize("beta", [0.0, 0.5, 0.9, 1.0])
def test_one_sabr_step_keeps_the_mean(beta):
    model = SABR(1, 0.9, beta, 0, 0.5)
    assert_price(model, European(0), 1.0, 1e-4, base_steps=1, levels=0, techniques=False)


def test_sabr_with_correlation_is_the_users_sde():
    def diffusion(x, t):
        return x[1] * x[0], 0.5 * x[1]

    sde = wmlmc.SDE([1, 0.2], lambda x, t: (0.0, 0.0), diffusion, corr=-0.7)
    put = European(0.8, "put")
    plain = wmlmc.price(sde, put, maturity=1, rmse=5e-5, rng=1)
    assert_price(SABR(1, 0.2, 1.0, 0.5, -0.7), put, plain.value, 5e-5)


@pytest.mark.parametrize(
    "asset",
    [
        lambda s0, vol: GBM(s0, vol, 0.03),
        lambda s0, vol: wmlmc.LocalVol(s0, [0], [s0], [[vol]], 0.03),
        lambda s0, vol: wmlmc.Heston(s0, vol**2, s0 / 100, vol**2, 0, -vol * 2, 0.03),
    ],
    ids=["gbm", "local", "heston"],
)
def test_corr_is_that_of_the_prices(asset):
    model = MultiAsset([asset(100, 0.2), asset(90, 0.35)], 0.7)
    deviation = math.sqrt(0.2**2 + 0.35**2 - 2 * 0.7 * 0.2 * 0.35)
    margrabe = call("GBM", {"s0": 100, "sigma": deviation}, 90)
    assert_price(model, wmlmc.Basket(0, [1, -1]), margrabe, 5e-3)


def test_each_asset_keeps_its_own_law_and_greeks():
    other = HESTON | {"s0": 80, "kappa": 0.7, "xi": 0.3, "rho": 0.3, "dividend": 0.04}
    model = MultiAsset([wmlmc.Heston(**HESTON), wmlmc.Heston(**other)], -0.5)
    book = [wmlmc.Basket(100, [1, 0]), wmlmc.Basket(85, [0, 1])]
    assert_price(model, book, [call("Heston", HESTON, 100), call("Heston", other, 85)], 0.02)
    rmse = {"value": 0.1, "delta": 2e-3}
    delta = wmlmc.price(model, book[1], maturity=1, rmse=rmse, greeks="delta", rng=1).greeks[
        "delta"
    ]
    up, down = (call("Heston", other | {"s0": s0}, 85) for s0 in (80.1, 79.9))
    assert delta.value == pytest.approx([0, (up - down) / 0.2], abs=8e-3)


def test_the_levels_of_correlated_hestons_go_past_their_largest_correction():
    """Near zero a step overstates how the prices move together, and at first ever more so."""
    model = MultiAsset([wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7)] * 2, 0.8)
    hierarchy = wmlmc.PathHierarchy(model, wmlmc.Basket(0, [1, -1]), maturity=1)
    last = hierarchy.min_level
    means = [wmlmc.sample_level(hierarchy, k, 30_000, rng=1).mean for k in (last - 2, last)]
    earlier, later = (float(np.ptp(each)) for each in means)
    assert 0.2 * earlier < later < 0.7 * earlier
    assert hierarchy.bias_decay[0] < 2


def test_each_asset_keeps_its_own_surface_and_dividends():
    first = wmlmc.LocalVol(100, [0], [60, 150], [[0.5, 0.2]], dividend=0.05)
    cash = wmlmc.CashDividends([0.4], [9])
    second = wmlmc.LocalVol(50, [0, 1], [30, 70], [[0.2, 0.3], [0.3, 0.4]], dividend=cash)
    alone = wmlmc.price(second, European(42), maturity=1, rmse=2e-3, rng=1).value
    assert_price(MultiAsset([first, second], 0.4), wmlmc.Basket(42, [0, 1]), alone, 4e-3)


def test_labels_order_the_correlations_and_weights():
    pd = pytest.importorskip("pandas")
    assets = {"a": GBM(100, 0.1, 0.05), "b": GBM(50, 0.3, 0.05), "c": GBM(20, 0.6, 0.05)}
    corr = pd.DataFrame([[1, -0.2, 0.1], [-0.2, 1, 0.8], [0.1, 0.8, 1]], [*"cba"], [*"cba"])
    basket = wmlmc.Basket(100, pd.Series({"b": 0.6, "c": 1, "a": 0.5}))
    for models in (assets, pd.Series(assets)):
        assert_price(MultiAsset(models, corr), basket, 9.42, 5e-3)


BASE = GBM(100, 0.2)
HYBRID = replace(BASE, rate=wmlmc.HullWhite(0.03, 0.1, 0.01, 0.8))


@pytest.mark.parametrize(
    ("models", "corr", "error", "message"),
    [
        (BASE, 0, TypeError, "models must be a sequence"),
        ([BASE, 0.2], 0, TypeError, r"models\[1\] must be a model of one traded asset"),
        ([BASE, GBM(100, 0.2, 0.01)], 0, ValueError, r"models\[1\].rate must equal"),
        ([BASE] * 3, -0.6, ValueError, "positive semidefinite"),
        ([HYBRID] * 2, 0, ValueError, "rate.rho must fit"),
    ],
)
def test_refusals(models, corr, error, message):
    with pytest.raises(error, match=message):
        MultiAsset(models, corr)


def test_more_factors_than_sobol_points_have_coordinates():
    model = MultiAsset([wmlmc.Heston(**HESTON)] * 513, corr=0.3)
    basket = wmlmc.Basket(0, [1 / 513] * 513)
    assert assert_price(model, basket, 100, 1.0, maturity=0.1).sampling == "random"


@pytest.mark.parametrize("assets", [2, 40])
def test_forwards_on_a_curve_do_not_grow(assets):
    curve = wmlmc.Curve.from_zero_rates([0.1, 0.45, 0.8, 1.1], [0.01, 0.06, 0.02, 0.05])
    model = wmlmc.MultiAsset([wmlmc.SABR(100, 2, 0.5, 0.4, -0.3, rate=curve)] * assets, 0.5)
    last = wmlmc.Basket(0, [0] * (assets - 1) + [1])
    result = wmlmc.price(model, last, maturity=1, rmse=0.1, techniques=False, rng=1)
    assert abs(result.value - 100 * np.exp(-curve.integral(1.0))) < 4 * result.rmse < 0.4
