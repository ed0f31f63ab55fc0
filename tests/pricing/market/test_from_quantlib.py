"""QuantLib's processes, against its own engines. Each term structure has its own day counter."""

import numpy as np
import pytest
from oracles import assert_within_error, value

import wmlmc

ql = pytest.importorskip("QuantLib")
TODAY = ql.Date(15, 1, 2024)
PILLARS = [TODAY + days for days in (91, 200, 400, 800)]
SPOT = ql.QuoteHandle(ql.SimpleQuote(100.0))


@pytest.fixture(autouse=True)
def evaluation_date():
    settings = ql.Settings.instance()
    earlier, settings.evaluationDate = settings.evaluationDate, TODAY
    yield
    settings.evaluationDate = earlier


def curves():
    rates = ql.DiscountCurve([TODAY, *PILLARS], [1, 0.995, 0.98, 0.95, 0.91], ql.Actual360())
    zeros, counter = [0.01, 0.01, 0.03, 0.02, 0.015], ql.Thirty360(ql.Thirty360.BondBasis)
    dividends = ql.ZeroCurve([TODAY, *PILLARS], zeros, counter)
    return ql.YieldTermStructureHandle(rates), ql.YieldTermStructureHandle(dividends)


def black_process(volatility):
    rates, dividends = curves()
    handle = ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(SPOT, dividends, rates, handle)


def assert_agrees(process, model, engine, date, strike, rmse):
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(date))
    maturity = process.riskFreeRate().timeFromReference(date)
    result = wmlmc.price(model, wmlmc.European(strike, "put"), maturity=maturity, rmse=rmse, rng=1)
    assert_within_error(result, value(put, engine), rmse)


def test_flat_term_structures_become_numbers():
    counter = ql.Actual365Fixed()
    rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.05, counter))
    flat = ql.BlackConstantVol(TODAY, ql.TARGET(), 0.2, ql.Actual360())
    model = wmlmc.from_quantlib(
        ql.BlackScholesProcess(SPOT, rates, ql.BlackVolTermStructureHandle(flat))
    )
    expected = 100, 0.2 * (365 / 360) ** 0.5, 0.05, 0
    assert (model.s0, model.sigma, model.rate, model.dividend) == pytest.approx(expected)


def test_a_variance_curve():
    curve = ql.BlackVarianceCurve(TODAY, PILLARS, [0.3, 0.25, 0.26, 0.22], ql.Actual365Fixed())
    model = wmlmc.from_quantlib(process := black_process(curve))
    assert len(model.sigma.times) == len(model.rate.times) == len(PILLARS)
    for days in (47, 555):
        assert_agrees(process, model, ql.AnalyticEuropeanEngine(process), TODAY + days, 105, 2e-4)


def test_a_variance_surface():
    strikes = [70.0, 87.3, 100.0, 111.0, 130.0]
    vols = 0.2 - np.outer(np.log(np.array(strikes) / 100), [0.2, 0.17, 0.14, 0.1])
    surface = ql.BlackVarianceSurface(
        TODAY, ql.TARGET(), PILLARS, strikes, ql.Matrix(vols.tolist()), ql.Actual365Fixed()
    )
    model = wmlmc.from_quantlib(process := black_process(surface))
    np.testing.assert_allclose(model.fit.quotes.strikes, strikes)
    np.testing.assert_allclose(model.fit.quotes.vols, vols.T * (360 / 365) ** 0.5)
    assert_agrees(process, model, ql.AnalyticEuropeanEngine(process), PILLARS[2], 87.3, 3e-3)
    surface.setInterpolation("bicubic")
    model = wmlmc.from_quantlib(process, expiries=PILLARS[1:3])
    assert_agrees(process, model, ql.AnalyticEuropeanEngine(process), PILLARS[2], 95, 3e-3)


def test_heston():
    process = ql.HestonProcess(*curves(), SPOT, 0.05, 2.0, 0.04, 0.3, -0.6)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process))
    assert_agrees(process, wmlmc.from_quantlib(process), engine, TODAY + 300, 95, 3e-3)


def test_other_processes_are_refused():
    jumpy = ql.BatesProcess(*curves(), SPOT, 0.05, 2.0, 0.04, 0.3, -0.6, 0.1, -0.1, 0.1)
    for process in (jumpy, ql.OrnsteinUhlenbeckProcess(1.0, 0.2), 0.2):
        with pytest.raises(TypeError, match=f"got {type(process).__name__}"):
            wmlmc.from_quantlib(process)


def test_a_rate_curve_may_start_after_the_volatility():
    today, counter = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today + 2, 0.05, counter))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.TARGET(), 0.2, counter))
    process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100)), rates, vol)
    time = rates.timeFromReference(today + 30)
    assert wmlmc.from_quantlib(process).spread(time) ** 2 == pytest.approx(0.04 * 30 / 365)
