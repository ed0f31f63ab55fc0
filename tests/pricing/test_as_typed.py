"""Inputs as users type them: calendars, percent, rounded correlations and late fixings."""

import datetime
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_within_error, call

import wmlmc
from wmlmc import InputWarning, PiecewiseConstant

pd = pytest.importorskip("pandas")

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
CALL = wmlmc.European(100)
MINUTE = 1 / (365 * 24 * 60)
CALENDAR = [
    np.timedelta64(6, "M"),
    np.timedelta64(1, "ns"),
    np.array(np.timedelta64(1, "ns")),
    np.datetime64(1, "ns"),
    datetime.timedelta(days=182),
    datetime.date(2030, 1, 1),
    pd.Timedelta(days=182),
    pd.Timestamp("2030-01-01", tz="UTC"),
]
TAKES_TIMES = {
    "fixings": lambda times: wmlmc.Asian(100, fixings=times),
    "monitoring": lambda times: wmlmc.Barrier(100, 90, monitoring=times),
    "dates": lambda times: wmlmc.PathPayoff(np.sum, times),
    "times": lambda times: PiecewiseConstant(times, [0.1, 0.2]),
}


def price(model=BASE, payoff=CALL, maturity=1.0, **options):
    return wmlmc.price(model, payoff, maturity=maturity, **{"rng": 1, "rmse": 2e-3} | options)


@pytest.mark.parametrize("time", CALENDAR, ids=repr)
def test_a_date_or_duration_is_told_to_be_years(time):
    with pytest.raises(TypeError, match=r"maturity must be.*years.*/ 365"):
        price(maturity=time)
    for times in ([time], [0.5, time], pd.Series([0.5, time])):
        for name, build in TAKES_TIMES.items():
            with pytest.raises(TypeError, match=rf"(?s){name} must be.*years"):
                build(times)
    with pytest.raises(TypeError, match=r"times must be.*years"):
        wmlmc.LocalVol(100, [time], [100], [[0.2]])


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_an_index_of_dates_is_told_to_be_years(zone):
    dates = pd.date_range("2030-01-01", periods=2, tz=zone)
    for times in (dates, pd.Series(dates), dates - dates[0]):
        with pytest.raises(TypeError, match=r"(?s)fixings must be.*years"):
            wmlmc.Asian(100, fixings=times)


@pytest.mark.parametrize("name", ["rmse", "base_steps", "levels", "threads", "rng", "max_cost"])
def test_no_other_number_is_a_duration(name):
    with pytest.raises(TypeError, match=f"{name} must be"):
        price(**{name: np.timedelta64(2, "ns")})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: wmlmc.GBM(100, 20), "sigma = 20 .*percent"),
        (lambda: wmlmc.GBM(100, 0.2, rate=5), "rate = 5 .*percent"),
        (lambda: wmlmc.GBM(100, 0.2, rate=-1), "rate = -1 .*percent"),
        (lambda: wmlmc.GBM(100, 0.2, dividend=5), "dividend = 5 .*percent or cash"),
        (lambda: replace(BASE, sigma=PiecewiseConstant([1], [0.2, 25])), r"sigma.values\[1\] = 25"),
        (lambda: wmlmc.Merton(100, 20, 1, 0, 0.1), "sigma = 20"),
        (lambda: wmlmc.Merton(100, 0.2, 1, 0, 10), "log_jump_std = 10"),
        (lambda: wmlmc.MultiGBM([1, 1], [0.2, 30], 0), r"sigma\[1\] = 30"),
        (lambda: wmlmc.MultiGBM([1, 1], 0.2, 0, dividend=2), r"dividend\[0\] = 2"),
        (lambda: wmlmc.Heston(100, 4, 1, 0.04, 0.3, 0), "v0 = 4 .*variance"),
        (lambda: wmlmc.Heston(100, 0.04, 1, 20, 0.3, 0), "theta = 20 .*variance"),
        (lambda: wmlmc.LocalVol(100, [0], [90, 110], [[20, 25]]), r"vols\[0\]\[0\] = 20"),
        (lambda: wmlmc.IGBM(100, 2, 100, 20), "sigma = 20"),
        (lambda: wmlmc.CEV(100, 20, 1), "sigma = 20 .*relative"),
        (lambda: wmlmc.CIR(0.04, 1, 0.04, 10), "sigma = 10 .*relative"),
        (lambda: wmlmc.SDE(100, lambda x, t: x, lambda x, t: x, rate=5), "rate = 5"),
    ],
)
def test_percent_or_cash_is_questioned_once_at_the_users_line(build, message):
    with pytest.warns(InputWarning, match=message) as caught:
        model = build()
    assert [warning.filename for warning in caught] == [__file__]
    # Any further warning is an error here.
    bumped = model.with_assets({0: model.assets[0].changed("s0", lambda s0: s0 + 1)})
    assert bumped.initial_prices[0] == model.initial_prices[0] + 1
    if not isinstance(model, wmlmc.SDE):
        payoff = wmlmc.BestOf(1) if model.several else CALL
        hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=0.01, greeks=["vega", "rho"])
        assert pickle.loads(pickle.dumps(hierarchy)).model == model


def test_percent_in_a_payoff_is_questioned():
    with pytest.warns(InputWarning, match=r"moneyness\[1\] = 100"):
        wmlmc.ForwardStart(0.5, [1, 100])
    with pytest.warns(InputWarning, match="strike = 20 .*It is a variance"):
        wmlmc.VarianceSwap(20, [0, 1])


@pytest.mark.filterwarnings("error")
def test_wild_markets_and_scaled_sigmas_are_not_questioned():
    models = [
        wmlmc.GBM(100, 3, rate=0.6, dividend=0.3),
        wmlmc.Heston(100, 2, 20, 1, 8, 0),
        wmlmc.CEV(10_000, 2000, 0),
        wmlmc.CIR(1000, 7, 1000, 30),
        wmlmc.CIR(1e-4, 1, 1e-4, 0.5),
        wmlmc.IGBM(100, 50, 100, 2),
    ]
    assert all(model.volatility() > 0 for model in models)


def three(ab, ac, bc):
    return wmlmc.MultiGBM([100] * 3, 0.2, [[1, ab, ac], [ab, 1, bc], [ac, bc, 1]], rate=0.05)


def test_rounded_correlations_are_repaired():
    with pytest.warns(InputWarning, match="rounding explains") as caught:
        model = three(0.9, 0.8, 0.45)
    assert [warning.filename for warning in caught] == [__file__]
    result = price(model, wmlmc.Basket(100, [1 / 3] * 3))
    assert result.value == pytest.approx(9.70, abs=0.015)


@pytest.mark.parametrize(("assets", "decimals"), [(5, 2), (8, 4), (60, 2), (60, 3)])
def test_any_rounded_matrix_of_few_factors_is_repaired(assets, decimals):
    true = np.corrcoef(np.random.default_rng(assets).normal(size=(assets, 3)))
    with pytest.warns(InputWarning, match="rounding explains"):
        model = wmlmc.MultiGBM([100] * assets, 0.2, true.round(decimals).astype(np.float32))
    assert np.linalg.norm(model.corr - true) <= np.linalg.norm(true.round(decimals) - true)
    assert np.linalg.eigvalsh(model.corr)[0] > -1e-8
    assert replace(model, rate=0.01).corr == model.corr


@pytest.mark.parametrize("pairs", [(0.9, 0.8, 0.4), (-0.51,) * 3, (0.9001, 0.8001, 0.4501)])
def test_a_gap_beyond_rounding_is_refused(pairs):
    with pytest.raises(ValueError, match="semidefinite"):
        three(*pairs)


@pytest.mark.parametrize("maturity", [1 / 365, 1.0])
def test_a_last_fixing_minutes_late_is_at_maturity(maturity):
    def asian(*lateness):
        fixings = [maturity / 2, *(maturity + minutes * MINUTE for minutes in lateness)]
        return price(payoff=wmlmc.Asian(100, fixings=fixings), maturity=maturity).value

    assert asian(5) == pytest.approx(asian(0), rel=1e-12)
    for lateness in ([60], [2, 4]):
        with pytest.raises(ValueError, match="dates must be at most maturity"):
            asian(*lateness)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: wmlmc.LocalVol(1, [0], [1, 2], [[0.2, math.nan]]), r"nan at vols\[0\]\[1\]"),
        (lambda: wmlmc.LocalVol(1, [0, 1], [1], [[0.2], [-0.1]]), r"-0.1 at vols\[1\]\[0\]"),
        (lambda: wmlmc.LocalVol(1, [0], [1, 3, 2], [[0.2] * 3]), r"2.0 at spots\[2\]"),
        (lambda: wmlmc.Asian(100, fixings=[0.5, math.nan]), r"nan at fixings\[1\]"),
        (lambda: PiecewiseConstant([1], [0.1, None]), r"nan at values\[1\]"),
        (lambda: three(0.5, math.nan, 0.5), r"nan at corr\[0\]\[2\]"),
        (lambda: three(0.5, 0.5, 50), r"50.0 at corr\[1\]\[2\]"),
    ],
)
def test_a_bad_entry_is_located(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_the_spot_is_no_fixing_of_a_seasoned_lookback(engine):
    def lookback(strike, extremum, dates, **terms):
        payoff = wmlmc.Lookback(strike, extremum, monitoring=dates, **terms)
        return price(BASE, payoff, 0.5, engine=engine, sampling="sobol", rmse=5e-3)

    assert_within_error(lookback(100, 95, [0.25, 0.5]), 8.108524, 5e-3)
    discount = math.exp(-0.025)
    assert_within_error(lookback(90, 95, [0.5]), call(strike=95, maturity=0.5) + 5 * discount, 5e-3)
    put = call(strike=105, maturity=0.5) - 100 + 105 * discount
    assert_within_error(lookback(110, 105, [0.5], kind="put"), put + 5 * discount, 5e-3)
    for extremum, dates in ((95, [0, 0.5]), (None, [0.5])):
        counted = call(maturity=0.5) + 10 * discount
        assert_within_error(lookback(90, extremum, dates), counted, 5e-3)


def test_the_delta_of_a_seasoned_lookback_just_past_its_extremum():
    payoff = wmlmc.Lookback(90, 99.99, monitoring=[0, 0.5])
    delta = price(BASE, payoff, 0.5, greeks=["delta", "gamma"]).greeks["delta"]
    assert_within_error(delta, call(maturity=0.5) / 100 + math.exp(-0.025), 2e-3)


def test_one_sample_has_no_covariance():
    hierarchy = wmlmc.PathHierarchy(BASE, wmlmc.European([10, 20]), maturity=1, scheme="euler")
    first, second = (wmlmc.sample_level(hierarchy, 1, 1, rng=seed) for seed in (1, 2))
    assert first.cov.shape == (2, 2, 2)
    assert np.isnan(first.cov).all()
    assert np.isnan(first.kurtosis).all()
    assert (first + second).cov[0, 0] == pytest.approx((first.mean - second.mean)[0] ** 2 / 2)


def test_a_name_of_two_words_may_be_spelled_loosely():
    pair, best = wmlmc.MultiGBM([100, 100], 0.2, 0.5), wmlmc.BestOf(100)
    for name in ("Cross_Gamma", "cross gamma"):
        assert wmlmc.PathHierarchy(pair, best, maturity=1, greeks=name).greeks == ("cross_gamma",)


def test_an_array_with_no_axes_is_a_number():
    assert wmlmc.ForwardStart(0.5, np.array(1.0)) == wmlmc.ForwardStart(0.5, 1.0)
