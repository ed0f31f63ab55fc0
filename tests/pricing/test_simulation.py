"""`simulate` against the laws that its paths must have."""

import math

import numpy as np
import pytest
from scipy import stats

import wmlmc
from wmlmc import GBM, simulate

BASE = GBM(100, 0.2, rate=0.05, dividend=0.01)
HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)


def assert_mean(samples, exact, widest):
    error = samples.std() / math.sqrt(len(samples))
    assert abs(samples.mean() - exact) < 4 * error < 4 * widest


def test_lognormal_returns_are_independent_normals():
    dates = np.array([0, 0.1, 0.5, 2.0])
    steps = np.diff(dates)
    returns = np.diff(np.log(simulate(BASE, dates, 5000, rng=1)))
    normals = (returns - 0.02 * steps) / (0.2 * np.sqrt(steps))
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    between_paths = np.corrcoef(normals[:-1, 0], normals[1:, 0])[0, 1]
    assert np.corrcoef(normals.T) == pytest.approx(np.eye(3), abs=0.06)
    assert abs(between_paths) < 0.06


def test_several_assets_have_an_axis_and_their_correlation():
    model = wmlmc.MultiGBM([100, 50], [0.2, 0.4], -0.6)
    prices = simulate(model, [0, 1], 20000, rng=2)
    assert prices.shape == (20000, 2, 2)
    assert (prices[:, 0] == [100, 50]).all()
    logs = np.log(prices[:, 1])
    assert logs.std(axis=0) == pytest.approx([0.2, 0.4], rel=0.02)
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(-0.6, abs=0.02)
    assert simulate(wmlmc.MultiGBM([100], 0.2, 0.0), [1], 3).shape == (3, 1, 1)


MODELS = {
    "heston": HESTON,
    "merton": wmlmc.Merton(100, 0.15, 0.5, -0.2, 0.2, rate=0.03),
    "skew": wmlmc.LocalVol(100, [0], [60, 100, 140], [[0.35, 0.2, 0.15]], rate=0.03),
    "cash": GBM(100, 0.2, rate=0.03, dividend=wmlmc.CashDividends([0.3, 1.0], [4, 6])),
    "python": wmlmc.SDE(100, lambda x, t: 0.03 * x, lambda x, t: 0.2 * x, rate=0.03, jit=False),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_default_steps_reprice_a_put(name):
    model, put = MODELS[name], wmlmc.European(95, "put")
    exact = wmlmc.price(model, put, maturity=1, rmse=0.01, rng=1).value
    paid = np.maximum(95 - simulate(model, [0.5, 1], 1 << 15, rng=3)[:, 1], 0)
    assert_mean(math.exp(-0.03) * paid, exact, 0.08)


@pytest.mark.parametrize("steps", [1, 4, 10])
def test_the_scheme_and_the_steps_are_the_users(steps):
    prices = simulate(GBM(100, 0.0, rate=0.5), [1], 2, scheme="euler", steps=steps)
    assert prices == pytest.approx(100 * (1 + 0.5 / steps) ** steps)


def test_a_seed_fixes_the_paths_whatever_their_number_order_or_threads():
    dates = np.linspace(0, 1, 201)
    many = simulate(BASE, dates, 1500, rng=4, threads=1)
    assert (simulate(BASE, dates, 1500, rng=4, threads=3) == many).all()
    assert (simulate(BASE, dates, 7, rng=4) == many[:7]).all()
    shuffled = [*np.random.default_rng(0).permutation(201), 5]
    assert (simulate(BASE, dates[shuffled], 7, rng=4) == many[:7, shuffled]).all()
    assert len(np.unique(many[:, -1])) == 1500
    assert (simulate(BASE, dates, 7, rng=5)[:, 1:] != many[:7, 1:]).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("GBM", [1], 5), {}, "model must be"),
        ((BASE, [], 5), {}, "dates"),
        ((BASE, [-1, 1], 5), {}, "dates"),
        ((BASE, [np.nan], 5), {}, "dates"),
        ((BASE, [1], 0), {}, "n must be"),
        ((BASE, [1], 2.5), {}, "n must be"),
        ((BASE, [1], 1 << 40), {}, "n times dates times assets"),
        ((BASE, [1], 5), {"steps": 0}, "^steps must be"),
        ((BASE, [1], 5), {"scheme": "qe"}, "scheme for GBM"),
        ((BASE, [1], 5), {"rng": "one"}, "rng must be"),
        ((BASE, [1], 5), {"threads": 0}, "threads must be"),
        ((BASE, [1], 5), {"seed": 1}, "takes the options rng"),
    ],
)
def test_a_bad_argument_is_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(*arguments, **options)


def test_a_path_that_overflows_is_an_error():
    with pytest.raises(wmlmc.SamplingError, match="not finite"):
        simulate(wmlmc.SDE(100, lambda x, t: x * x, lambda x, t: 0.2 * x), [1], 5, rng=1)
