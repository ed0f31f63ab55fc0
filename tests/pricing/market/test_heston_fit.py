"""Heston's model from quotes, against an independent Fourier price."""

import pickle
from dataclasses import replace

import chains
import numpy as np
import pytest
from oracles import assert_within_error
from population.spec import Spec
from population.truths import fourier
from scipy.optimize import brentq

import wmlmc
from wmlmc import Heston, Quotes

NAMES = "v0", "kappa", "theta", "xi", "rho"


def parameters(model):
    return [getattr(model, name) for name in NAMES]


def quotes_from(truth, times):
    spec = Spec("Heston", s0=100.0, rate=0.0, dividend=0.0, **dict(zip(NAMES, truth, strict=True)))
    rows = []
    for time in times:
        strikes = 100 * np.exp(np.sqrt(truth[0] * time) * np.linspace(-2, 1.5, 8))
        calls = fourier.heston(spec, Spec("European", strike=strikes, kind="call"), time).value
        for strike, call in zip(strikes, calls, strict=True):
            found = brentq(lambda x, k=strike, c=call: chains.black(100, k, x, 1) - c, 1e-4, 9)
            rows.append([time, strike, found / time**0.5])
    return Quotes(*np.transpose(rows))


def test_least_squares_in_volatility():
    model = Heston.from_quotes(100, chains.power_law_quotes(), rate=0.03, dividend=0.01)
    assert parameters(model) == pytest.approx(
        [0.052578, 1.5155, 0.067013, 0.9161, -0.77903], rel=1e-4
    )
    assert model.fit.rms_error == pytest.approx(53.4e-4, abs=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).fit.errors, model.fit.errors)
    assert replace(model, v0=0.04).fit is None


@pytest.mark.parametrize(
    ("truth", "times"),
    [
        ((0.04, 1.5, 0.04, 0.6, -0.7), (0.1, 0.5, 2, 10)),
        ((0.02, 0.4, 0.09, 1.0, -0.85), (0.25, 1, 5)),
        ((0.01, 3.0, 0.015, 0.15, 0.3), (0.02, 0.25, 1)),
        ((0.5, 12.0, 0.7, 5.0, 0.1), (0.001, 0.01, 0.1, 0.8)),
    ],
)
def test_a_heston_market_comes_back(truth, times):
    model = Heston.from_quotes(100, quotes_from(truth, times), rate=0.0)
    assert parameters(model) == pytest.approx(truth, rel=1e-3)
    others = quotes_from(truth, [times[0] / 2, 1.3 * times[-1]])
    np.testing.assert_allclose(
        model.fit.implied(others.times, others.strikes), others.vols, atol=1e-5
    )


def test_a_fitted_model_prices_what_its_fit_says(tmp_path):
    model = Heston.from_quotes(100, chains.power_law_quotes(), rate=0.03, dividend=0.01)
    exact = np.exp(-0.03) * chains.black(100 * np.exp(0.02), 95, model.fit.implied(1, 95), 1)
    options = {"maturity": 1, "rmse": 0.02, "rng": 1, "threads": 1, "checkpoint": tmp_path / "run"}
    for each in (model, replace(model)):
        result = wmlmc.price(each, wmlmc.European(95), sensitivities="all", **options)
        assert_within_error(result, exact, 0.02)


def test_stale_and_wide_quotes_hardly_matter():
    truth = 0.04, 1.5, 0.04, 0.6, -0.7
    quotes = quotes_from(truth, (0.1, 0.5, 1, 3))
    vols, halves = quotes.vols.copy(), np.full(len(quotes), 0.001)
    vols[[4, 20]], halves[4] = vols[[4, 20]] + [0.05, 0.02], 0.08
    noisy = Quotes(quotes.times, quotes.strikes, bid=vols - halves, ask=vols + halves)
    fit = Heston.from_quotes(100, noisy, rate=0.0).fit
    np.testing.assert_allclose(fit.fitted, quotes.vols, atol=3e-4)
    assert np.flatnonzero(fit.outside).tolist() == [20]


def test_a_flat_market_and_a_single_quote():
    for times, strikes in (([0.5, 0.5, 2, 2], [90, 110, 80, 120]), (1, 100)):
        assert Heston.from_quotes(100, Quotes(times, strikes, 0.2), rate=0.0).fit.max_error < 1e-4


def test_what_is_refused(monkeypatch):
    quotes = chains.power_law_quotes()
    with pytest.raises(TypeError, match="dividend must be a yield or None, got CashDividends"):
        Heston.from_quotes(100, quotes, rate=0.03, dividend=wmlmc.CashDividends([0.5], [1]))
    with pytest.raises(TypeError, match="got a HullWhite"):
        Heston.from_quotes(100, quotes, rate=wmlmc.HullWhite(0.03, 0.1, 0.01))
    with pytest.raises(TypeError, match=r"quotes must be a wmlmc\.Quotes, got list"):
        Heston.from_quotes(100, [0.2], rate=0.03)
    with pytest.raises(ValueError, match="has quotes to plot"):
        Heston(100, 0.04, 1, 0.04, 0.5, -0.5).plot()
    monkeypatch.setattr("wmlmc.pricing.implied.heston.MOST_ROUNDS", 2)
    with pytest.warns(wmlmc.ConvergenceWarning, match="not converged"):
        Heston.from_quotes(100, quotes, rate=0.03)
