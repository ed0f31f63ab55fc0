"""Quanto assets, against closed forms and a plain simulation."""

import math
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import wmlmc
from wmlmc import GBM, European, Quanto

CURVE = wmlmc.Curve.from_zero_rates([0.3, 0.8, 2.0], [0.0, 0.08, 0.02])


def black(forward, strike, deviation, discount):
    depth = math.log(forward / strike) / deviation + deviation / 2
    return discount * (forward * norm.cdf(depth) - strike * norm.cdf(depth - deviation))


def call(sigma=0.3, foreign=0.05, dividend=0.01, rate=0.02, fx_vol=0.12, rho=0.5, s0=100):
    forward = s0 * math.exp(2 * (foreign - dividend - rho * fx_vol * sigma))
    return black(forward, 100, sigma * math.sqrt(2), math.exp(-2 * rate))


def assert_near(estimate, truth, most, slack=0.0):
    assert abs(estimate.value - truth) < 4 * estimate.rmse + slack
    assert estimate.rmse <= most


@pytest.mark.parametrize("scheme", GBM.schemes)
def test_a_lognormal_call(scheme):
    model = Quanto(GBM(100, 0.25, 0.01, 0.02), 0.04, 0.12, -0.4)
    result = wmlmc.price(model, European(105), maturity=2, rmse=5e-3, scheme=scheme, rng=1)
    assert_near(result, 11.285276, 5e-3)


def test_the_shift_follows_the_paths_own_volatility():
    """A constant shift would give 6.1918."""
    model = Quanto(wmlmc.CEV(100, 2, 0.5, 0.01, 0.02), 0.04, 0.12, -0.4)
    result = wmlmc.price(model, European(90, kind="put"), maturity=2, rmse=3e-3, rng=1)
    assert_near(result, 6.14992, 3e-3)
    spots = np.geomspace(5, 600, 120)
    surface = wmlmc.LocalVol(100, [0], spots, [0.2 * np.sqrt(100 / spots)], 0.01, 0.02)
    model = Quanto(surface, 0.04, 0.12, -0.4)
    result = wmlmc.price(model, European(90, kind="put"), maturity=2, rmse=3e-3, rng=1)
    assert_near(result, 6.14992, 3e-3, slack=1e-3)


FLAT = {
    "GBM": lambda: GBM(100, 0.3, 0.05, 0.01),
    "CEV": lambda: wmlmc.CEV(100, 0.3, 1.0, 0.05, 0.01),
    "LocalVol": lambda: wmlmc.LocalVol(100, [0], [100], [[0.3]], 0.05, 0.01),
}


@pytest.mark.parametrize("way", ["adjoint", "bumps"])
@pytest.mark.parametrize("kind", FLAT)
def test_every_risk_of_a_call(kind, way):
    model = Quanto(FLAT[kind](), 0.02, 0.12, 0.5)
    names = {"s0": 100, "dividend": 0.01, "rate": 0.02, "fx_vol": 0.12, "rho": 0.5}
    options = {"greeks": ["vega", "rho"], "sensitivities": [*names, "model.rate"]}
    options |= {"rmse": {"value": 0.02, "vega": 0.1, "rho": 0.1}, "differentiation": way}
    result = wmlmc.price(model, European(100), maturity=2, rng=1, **options)

    def slope(name, at):
        return (call(**{name: at + 1e-5}) - call(**{name: at - 1e-5})) / 2e-5

    assert_near(result, 18.752166, 0.02)
    assert_near(result.greeks["vega"], 46.372, 0.1, slack=1e-3)
    assert_near(result.greeks["rho"], slope("rate", 0.02), 0.1)
    assert_near(result.sensitivities["model.rate"], slope("foreign", 0.05), 0.5)
    for name, at in names.items():
        assert_near(result.sensitivities[name], slope(name, at), 0.01 * abs(slope(name, at)))


def test_heston_keeps_the_law_of_its_variance():
    """The oracle is Euler's scheme, on which the Feller condition holds."""
    rng, (x, v), steps, paths = np.random.default_rng(5), (0.0, 0.09), 100, 100_000
    for z in rng.standard_normal((steps, 2, paths // 2), np.float32):
        (shock, own), root, h = np.hstack([z, -z]), np.sqrt(np.maximum(v, 0)), 1 / steps
        x += (0.03 - 0.6 * 0.4 * root - v / 2) * h + root * h**0.5 * (-0.6 * shock + 0.8 * own)
        v += 2 * (0.09 - v) * h + 0.4 * root * h**0.5 * shock
    paid = math.exp(-0.01) * np.maximum(100 - 100 * np.exp(x), 0)
    model = Quanto(wmlmc.Heston(100, 0.09, 2, 0.09, 0.4, -0.6, 0.03), 0.01, 0.4, 0.6)
    result = wmlmc.price(model, European(100, kind="put"), maturity=1, rmse=0.01, rng=1)
    assert_near(result, paid.mean(), 0.01, slack=4 * paid.std() / math.sqrt(paths))


def test_two_curves_and_a_changing_fx_vol_under_a_continuous_average():
    fx_vol = wmlmc.PiecewiseConstant([0.4], [0.1, 0.3])
    model = Quanto(GBM(100, 0.3, CURVE), CURVE + 0.02, fx_vol, 0.7)
    times = np.linspace(0, 1, 20_001)
    shifted = 0.7 * 0.3 * (0.1 * times + 0.2 * np.maximum(times - 0.4, 0))
    forwards = 100 * np.exp(CURVE.integral(times) - shifted)
    assert np.allclose(model.forwards(times[::5000]), forwards[::5000])
    truth = (forwards[1:] + forwards[:-1]).mean() / 2 * math.exp(-CURVE.integral(1.0) - 0.02)
    assert_near(wmlmc.price(model, wmlmc.Asian(0), maturity=1, rmse=2e-3, rng=1), truth, 2e-3)


def test_the_forward_of_an_asset_that_jumps_often():
    model = Quanto(wmlmc.Merton(100, 0.2, 50, 0.0, 0.01, rate=0.03), 0.01, 0.1, 0.5)
    assert model.forwards(np.array([10.0])) == pytest.approx(100 * math.exp(0.3 - 0.1))


def test_a_foreign_asset_does_not_grow_at_a_domestic_short_rate():
    rate = wmlmc.HullWhite(0.02, 0.1, 0.02, rho=0.0)
    model = Quanto(FLAT["GBM"](), rate, 0.12, 0.5)
    assert_near(wmlmc.price(model, European(100), maturity=2, rmse=0.02, rng=1), call(), 0.02)


def test_an_exchange_of_a_foreign_asset_for_a_domestic_one_takes_techniques():
    foreign, domestic = Quanto(FLAT["GBM"](), 0.02, 0.12, 0.5), GBM(100, 0.2, 0.02)
    model = pickle.loads(pickle.dumps(wmlmc.MultiAsset([foreign, domestic], 0.4)))
    forwards = 100 * math.exp(2 * (0.04 - 0.5 * 0.12 * 0.3)), 100 * math.exp(0.04)
    truth = black(*forwards, math.sqrt(2 * (0.09 + 0.04 - 2 * 0.4 * 0.06)), math.exp(-0.04))
    result = wmlmc.price(model, wmlmc.Basket(0, [1, -1]), maturity=2, rmse=1e-4, rng=1)
    assert_near(result, truth, 1e-4)
    assert result.techniques


def test_early_exercise_sees_the_shifted_drift():
    put, options = (
        wmlmc.Bermudan(European(100, kind="put"), [0.5, 1]),
        {"maturity": 1, "rmse": 0.01},
    )
    alike = wmlmc.price(GBM(100, 0.3, 0.02, -0.002), put, rng=1, **options)
    result = wmlmc.price(Quanto(FLAT["CEV"](), 0.02, 0.12, 0.5), put, rng=2, **options)
    assert_near(result, alike.value, 0.01, slack=4 * alike.rmse)


def test_a_users_sde():
    sde = wmlmc.SDE(100.0, lambda x, t: 0.04 * x, lambda x, t: 0.3 * x)
    options = {"maturity": 2, "rmse": 0.02, "rng": 1, "sensitivities": "all"}
    result = wmlmc.price(Quanto(sde, 0.02, 0.12, 0.5), European(100), **options)
    assert_near(result, call(), 0.02)
    assert_near(result.sensitivities["rho"], (call(rho=0.51) - call(rho=0.49)) / 0.02, 0.05)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((wmlmc.MultiGBM([1, 1], 0.2, 0), 0, 0.1, 0), TypeError, "a Quanto for each"),
        ((GBM(1, 0.2, wmlmc.HullWhite(0.01, 0.1, 0.01)), 0, 0.1, 0), ValueError, "model.rate"),
        ((GBM(1, 0.2), 0, -0.1, 0), ValueError, "fx_vol .*-0.1"),
        ((GBM(1, 0.2), 0, 0.1, 1.5), ValueError, "rho .*1.5"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        Quanto(*arguments)
