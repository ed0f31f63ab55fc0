"""QuantLib's processes, against its own engines. Each term structure has its own day counter."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from oracles import assert_within_error, value

import wmlmc
from wmlmc.pricing.market.curves import integral_of
from wmlmc.pricing.market.horizon import check_maturity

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


ACTUAL = ql.Actual365Fixed()
COUNTERS = {
    "actual/365": ACTUAL,
    "actual/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "business/252": ql.Business252(ql.TARGET()),
}
EXPIRIES = [TODAY + days for days in (7, 30, 91, 365, 1826)]
STRIKES = [50.0, 70.0, 85.0, 100.0, 115.0, 130.0, 170.0]
DAYS = (1, 3, 7, 18, 44, 200, 500, 1100, 1820, 2501, 7301, 10950, 18002, 25001)
"""All are business days, and none is the 1st or the 31st, which share a time under 30/360."""


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ACTUAL))


def process_of(volatility=None, rates=None, dividends=None, *local):
    black = ql.BlackVolTermStructureHandle(
        volatility or ql.BlackConstantVol(TODAY, ql.TARGET(), 0.2, ACTUAL)
    )
    rates, dividends = (
        flat(usual) if given is None else ql.YieldTermStructureHandle(given)
        for given, usual in ((rates, 0.03), (dividends, 0.01))
    )
    return ql.GeneralizedBlackScholesProcess(SPOT, dividends, rates, black, *local)


def extrapolating(structure):
    structure.enableExtrapolation()
    return structure


def quantlib_put(process, date, strike):
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(date))
    return value(put, ql.AnalyticEuropeanEngine(process))


def own_puts(model, time, strikes):
    """By Black's formula, on the variance that the model's own forward equation gives."""
    check_maturity(model, time)
    discount, kept = (math.exp(-integral_of(x, time)) for x in (model.rate, model.dividend))
    if isinstance(model, wmlmc.LocalVol):
        deviations = model.fit.implied(time, strikes) * math.sqrt(time)
    else:
        deviations = [model.spread(time)] * len(strikes)
    return [
        ql.blackFormula(ql.Option.Put, strike, 100 * kept / discount, deviation, discount)
        for strike, deviation in zip(strikes, deviations, strict=True)
    ]


def assert_reprices(process, tolerance, at_least):
    """Each date is repriced or refused, and refused if QuantLib refuses it."""
    model = wmlmc.from_quantlib(process)
    for days in DAYS:
        date = TODAY + days
        time = process.riskFreeRate().timeFromReference(date)
        strikes = 100 * np.exp(np.array([-1.3, -0.4, 0, 0.7]) * min(0.3, 0.2 * math.sqrt(time)))
        try:
            expected = [quantlib_put(process, date, strike) for strike in strikes]
        except RuntimeError:
            with pytest.raises(ValueError, match="maturity must be at most"):
                wmlmc.price(model, wmlmc.European(100), maturity=time, rmse=1)
            continue
        try:
            found = own_puts(model, time, strikes)
        except ValueError:
            if days <= at_least:
                raise
        else:
            assert found == pytest.approx(expected, abs=tolerance * expected[2]), days


def zero_curve(counter=ACTUAL, kind=ql.ZeroCurve):
    return kind([TODAY, *EXPIRIES], [0.01, 0.01, 0.015, 0.02, 0.03, 0.035], counter)


def spreaded():
    spreads = [ql.QuoteHandle(ql.SimpleQuote(x)) for x in (0.0, 0.02)]
    base = ql.YieldTermStructureHandle(extrapolating(zero_curve()))
    dates = [TODAY + 365, TODAY + 5000]
    return extrapolating(ql.SpreadedLinearZeroInterpolatedTermStructure(base, spreads, dates))


def nelson_siegel():
    fitted = ql.NelsonSiegelFitting(), ql.Array([0.04, -0.03, 0.01, 0.2])
    return extrapolating(ql.FittedBondDiscountCurve(TODAY, *fitted, TODAY + 730, ACTUAL))


def variance_curve(counter=ACTUAL, beyond="FlatVolatility"):
    vols, beyond = [0.3, 0.25, 0.22, 0.2, 0.24], getattr(ql.BlackVolTimeExtrapolation, beyond)
    return ql.BlackVarianceCurve(TODAY, EXPIRIES, vols, counter, True, beyond)


CURVES = {
    **{f"rates, {name}": lambda x=x: {"rates": zero_curve(x)} for name, x in COUNTERS.items()},
    **{
        f"variance, {name}": lambda x=x: {"volatility": extrapolating(variance_curve(x))}
        for name, x in COUNTERS.items()
    },
    **{
        name: lambda x=name: {"volatility": extrapolating(variance_curve(beyond=x))}
        for name in ("UseInterpolator", "LinearVariance")
    },
    "a variance curve that ends": lambda: {"volatility": variance_curve()},
    "dividends that end": lambda: {"dividends": zero_curve(kind=ql.CubicZeroCurve)},
    "extrapolated zeros": lambda: {"rates": extrapolating(zero_curve())},
    "spreaded": lambda: {"rates": spreaded()},
    "fitted": lambda: {"rates": nelson_siegel()},
    "earlier dividends": lambda: {"dividends": ql.FlatForward(TODAY - 30, 0.04, ACTUAL)},
    "earlier rates": lambda: {"rates": ql.FlatForward(TODAY - 30, 0.04, ACTUAL)},
}


@pytest.mark.parametrize("name", CURVES)
def test_curves_are_repriced_or_refused_as_quantlib_refuses(name):
    assert_reprices(process_of(**CURVES[name]()), 1e-6, at_least=18002)


def smile(date, strike):
    time, x = (date - TODAY) / 365, math.log(strike / 100)
    return 0.21 + 0.07 * math.exp(-12 * time) - (0.11 * x - 0.04 * x * x) / (1 + time) ** 0.5


def surface(counter=ACTUAL, interpolation="bilinear", dates=EXPIRIES, vol=smile):
    vols = ql.Matrix([[vol(date, strike) for date in dates] for strike in STRIKES])
    made = ql.BlackVarianceSurface(TODAY, ql.TARGET(), dates, STRIKES, vols, counter)
    made.setInterpolation(interpolation)
    return made


def heston_surface():
    process = ql.HestonProcess(flat(0.03), flat(0.01), SPOT, 0.05, 2.0, 0.04, 0.4, -0.6)
    return ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(process)))


def andreasen_huge():
    quotes = ql.CalibrationSet()
    for date in EXPIRIES[2:]:
        for strike in STRIKES[1:-1]:
            payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(date))
            quotes.push_back((option, ql.SimpleQuote(smile(date, strike))))
    fitted = ql.AndreasenHugeVolatilityInterpl(quotes, SPOT, flat(0.03), flat(0.01))
    return ql.AndreasenHugeVolatilityAdapter(fitted)


def piecewise():
    sections = []
    for date in EXPIRIES:
        time = (date - TODAY) / 365
        deviations = [smile(date, strike) * math.sqrt(time) for strike in STRIKES]
        sections.append(ql.LinearInterpolatedSmileSection(time, STRIKES, deviations, 100.0))
    return ql.PiecewiseBlackVarianceSurface(TODAY, EXPIRIES, sections, ACTUAL)


def by_delta():
    vols = [[smile(date, 100) + x for x in (0.018, 0.007, 0, -0.001, 0.003)] for date in EXPIRIES]
    quotes = [-0.1, -0.25], [0.25, 0.1], True, ql.Matrix(vols)
    return ql.BlackVolatilitySurfaceDelta(
        TODAY, EXPIRIES, *quotes, ACTUAL, ql.TARGET(), SPOT, flat(0.03), flat(0.01)
    )


SURFACES = {
    "thirty years": (lambda: surface(dates=[*EXPIRIES, TODAY + 10957]), 10950),
    "bicubic": (lambda: surface(interpolation="bicubic"), 1820),
    "extrapolated": (lambda: extrapolating(surface()), 2501),
    "30/360": (lambda: surface(COUNTERS["30/360"]), 1820),
    "business/252": (lambda: surface(COUNTERS["business/252"], dates=EXPIRIES[:3]), 44),
    "heston": (heston_surface, 18002),
    "andreasen-huge": (andreasen_huge, 1820),
    "piecewise": (piecewise, 1820),
    "delta": (by_delta, 2501),
}


@pytest.mark.parametrize("name", SURFACES)
def test_surfaces_are_repriced_or_refused_as_quantlib_refuses(name):
    make, at_least = SURFACES[name]
    assert_reprices(process_of(make()), 0.01, at_least)


@pytest.mark.parametrize(("name", "days"), [("bicubic", 7), ("thirty years", 7301)])
def test_simulated_prices_agree_at_both_ends(name, days):
    process = process_of(SURFACES[name][0]())
    expected = quantlib_put(process, TODAY + days, 100)
    put, rmse = wmlmc.European(100, "put"), 1e-3 * expected
    result = wmlmc.price(wmlmc.from_quantlib(process), put, maturity=days / 365, rmse=rmse, rng=1)
    assert result.value == pytest.approx(expected, rel=6e-3)


@pytest.mark.parametrize("part", ["rates", "dividends", "volatility", "surface"])
def test_the_last_date_travels_with_the_model(part):
    given = {"volatility": variance_curve(), "surface": surface()}.get(part, zero_curve())
    model = wmlmc.from_quantlib(process_of(**{part.replace("surface", "volatility"): given}))
    moved = dataclasses.replace(model, s0=90, **({"fit": None} if part == "surface" else {}))
    for each in (pickle.loads(pickle.dumps(moved)), wmlmc.MultiAsset([model, moved], 0.5)):
        payoff = wmlmc.BestOf(100) if each.several else wmlmc.European(100)
        wmlmc.PathHierarchy(each, payoff, maturity=1826 / 365)
        with pytest.raises(ValueError, match=r"does not extrapolate.*2029-01-14"):
            wmlmc.price(each, [payoff] * 2, maturity=[1, 5.01], rmse=1)
    if part == "rates":
        with pytest.raises(ValueError, match="time must be at most"):
            (model.rate + 0.01).discount([1, 6])


def test_an_external_local_volatility_is_refused_unless_it_is_the_black_one():
    def local(vol):
        return ql.LocalVolTermStructureHandle(ql.LocalConstantVol(TODAY, vol, ACTUAL))

    assert wmlmc.from_quantlib(process_of(None, None, None, local(0.2))).sigma == pytest.approx(0.2)
    with pytest.raises(ValueError, match=r"external local volatility.*0\.4 beside 0\.2"):
        wmlmc.from_quantlib(process_of(None, None, None, local(0.4)))


def test_what_cannot_be_repriced_is_reported():
    def spiked(date, strike):
        return 0.2 + 0.25 * (strike == 100)

    def kinked(date, strike):
        return 0.2 + 0.002 * abs(strike - 100)

    short = EXPIRIES[:4]
    with pytest.raises(ValueError, match=r"misses the option of 20.* struck at"):
        wmlmc.from_quantlib(
            process_of(surface(interpolation="bicubic", dates=short[:3], vol=spiked))
        )
    with pytest.raises(ValueError, match="butterfly"):
        wmlmc.from_quantlib(process_of(surface(dates=short, vol=spiked)))
    with pytest.warns(wmlmc.InputWarning, match="straight lines.*misses the option"):
        wmlmc.from_quantlib(process_of(surface(dates=short, vol=kinked)))
    with pytest.warns(wmlmc.InputWarning, match="at these expiries.*misses the option of 2024-01"):
        wmlmc.from_quantlib(process_of(surface()), expiries=EXPIRIES[2:])
