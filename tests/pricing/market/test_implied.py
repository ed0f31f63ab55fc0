"""Local volatility from quotes: the round trip, noise, gaps and arbitrage."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_error
from population.spec import Spec
from population.truths import fourier, market
from scipy.optimize import brentq

import wmlmc
from wmlmc import LocalVol
from wmlmc.pricing.implied.cholesky import Cholesky

HESTON = Spec(
    "Heston", s0=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7, rate=0.03, dividend=0.01
)
TIMES, STRIKES = [1 / 12, 0.25, 0.5, 1.0, 3.0], np.arange(80.0, 121.0, 5.0)
CARRY = {"rate": 0.03, "dividend": 0.01}


def implied(price, forward, strike, time, side):
    """From an undiscounted price."""
    return brentq(lambda vol: market.black(forward, vol**2 * time, strike, side) - price, 0.01, 2)


@pytest.fixture(scope="module")
def quotes():
    rows = []
    for time in TIMES:
        calls = fourier.heston(HESTON, Spec("European", strike=STRIKES, kind="call"), time).value
        forward, grown = market.forward(HESTON, time), calls * math.exp(0.03 * time)
        rows.append([implied(c, forward, k, time, 1) for c, k in zip(grown, STRIKES, strict=True)])
    return np.array(rows)


@pytest.fixture(scope="module")
def fitted(quotes):
    return LocalVol.from_implied(100, TIMES, STRIKES, quotes, **CARRY)


def assert_repriced(model, time, strike, vol, forward, discount):
    """To 10 basis points of volatility, four standard errors included."""
    kind, side = ("call", 1) if strike > forward else ("put", -1)
    exact, above = (
        discount * market.black(forward, each**2 * time, strike, side) for each in (vol, vol + 1e-3)
    )
    rmse = (above - exact) / 4.5
    option = wmlmc.European(strike, kind)
    assert_within_error(wmlmc.price(model, option, maturity=time, rmse=rmse, rng=2), exact, rmse)


@pytest.mark.parametrize(("row", "column"), [(0, 2), (0, 5), (1, 0), (3, 4), (4, 0), (4, 8)])
def test_quotes_come_back_from_the_simulation(quotes, fitted, row, column):
    time = TIMES[row]
    forward, discount = market.forward(HESTON, time), math.exp(-0.03 * time)
    assert_repriced(fitted, time, STRIKES[column], quotes[row, column], forward, discount)


def test_the_report_and_the_surface(fitted):
    assert fitted.fit.rms_error <= fitted.fit.max_error < 2e-4
    report = str(pickle.loads(pickle.dumps(fitted)).fit)
    assert report.startswith("44 quotes fitted")
    assert report.endswith("left out: 1 worth too little")
    far = fitted.at([0, 2, 50], [1e-3, 30, 300, 1e6])
    assert 0.05 < far.min() < far.max() < 0.8
    hierarchy = wmlmc.PathHierarchy(fitted, wmlmc.European(100), maturity=3)
    assert hierarchy.program.times.tolist() == [0, *TIMES]
    assert hierarchy.min_level <= 3


def test_noise_is_smoothed(quotes, fitted):
    noisy = quotes + 0.003 * np.random.default_rng(0).normal(size=quotes.shape)
    model = LocalVol.from_implied(100, TIMES, STRIKES, noisy, **CARRY)
    assert 0.0015 < model.fit.noise < 0.005
    assert np.std(model.fit.fitted - quotes) < np.std(noisy - quotes)
    np.testing.assert_allclose(model.at(TIMES, STRIKES), fitted.at(TIMES, STRIKES), rtol=0.3)


def test_gaps_and_pandas_tables(quotes):
    table = pd.DataFrame(quotes, TIMES, [f"{strike:g}" for strike in STRIKES])
    table.iloc[1], table.iloc[3, 3], table.iloc[0, :2] = np.nan, np.nan, np.nan
    model = LocalVol.from_implied(100, table.index, table.columns, table[::-1].T, **CARRY)
    assert model.fit.max_error < 2e-4
    np.testing.assert_array_equal(np.isnan(model.fit.errors), table.isna())
    forward = market.forward(HESTON, 1.0)
    assert_repriced(model, 1.0, STRIKES[3], quotes[3, 3], forward, math.exp(-0.03))


@pytest.mark.parametrize("strikes", [[100], [80, 100, 120]])
def test_forward_variance_belongs_between_two_expiries(strikes):
    vols = np.outer([0.3, 0.22], np.ones(len(strikes)))
    model = LocalVol.from_implied(100, [0.5, 1], strikes, vols, rate=0.03)
    expected = np.outer([0.3, math.sqrt(2 * 0.22**2 - 0.3**2)], np.ones(3))
    np.testing.assert_allclose(model.at([0.49, 0.51], [70, 100, 140]), expected, atol=2e-3)
    result = wmlmc.price(model, wmlmc.European(100), maturity=1, rmse=1e-3, rng=1)
    assert_within_error(result, 10.187131, 1e-3)


@pytest.mark.parametrize("borrow", [0.0, 0.02])
def test_a_curve_and_cash_dividends(quotes, borrow):
    curve = wmlmc.Curve.from_zero_rates([0.3, 0.7, 2], [0.01, 0.05, 0.03])
    dates, amounts = np.array([0.2, 0.5, 0.8]), np.array([2.0, 3.0, 2.5])
    dividend = wmlmc.CashDividends(dates, amounts) + borrow
    model = LocalVol.from_implied(
        100, TIMES[:4], STRIKES, quotes[:4], rate=curve, dividend=dividend
    )
    for row, column in ((2, 4), (3, 1)):
        time, discount = TIMES[row], curve.discount(TIMES[row])
        paid = amounts * curve.discount(dates) * np.exp(borrow * dates)
        forward = (100 - paid[dates <= time].sum()) / discount * math.exp(-borrow * time)
        assert_repriced(model, time, STRIKES[column], quotes[row, column], forward, discount)


@pytest.mark.parametrize(
    ("times", "strikes", "vols", "message"),
    [
        ([0.5, 1], [100], [[0.3], [0.2]], r"calendar.*vols\[0\]\[0\] = 0.3.*vols\[1\]\[0\] = 0.2"),
        ([0.5], [95, 100, 105], [[0.2, 0.23, 0.2]], r"butterfly.*\[0\]\[1\].*K = 95.*K = 105"),
        ([1], [100, 101], [[0.2, 0.25]], r"a spread.*vols\[0\]\[1\].*vols\[0\]\[0\]"),
        ([1, 0.5], [100], [[0.2], [0.2]], r"times\[1\]"),
        ([1], [100, 100], [[0.2, 0.2]], r"strikes\[1\]"),
        ([1], [90, 100], [[0.2, -0.2]], r"vols\[0\]\[1\]"),
        ([1], [90, 100], [[0.2]], "shape"),
        ([1], [90, 100], [[22, 20]], "percent"),
        ([1], [0.9, 1.0], [[0.2, 0.2]], "units of s0"),
        ([1], [100], [[None]], "must hold a quote"),
    ],
)
def test_refusals(times, strikes, vols, message):
    with pytest.raises(ValueError, match=message):
        LocalVol.from_implied(100, times, strikes, vols)


def test_quotes_that_no_surface_fits_are_questioned():
    with pytest.warns(wmlmc.InputWarning, match=r"no smooth surface.*vols\["):
        LocalVol.from_implied(100, [0.5, 1], [100], [[0.3], [0.12]], tolerance=0.1)


def test_plots(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    assert fitted.plot().axes[0].get_title().startswith("Quotes")
    assert LocalVol(100, [0], [100], [[0.2]]).plot().axes[0].get_xlabel() == "spot"
    pyplot.close("all")


SMALL = [0.5, 1.0], [90, 100, 110], [[0.23, 0.2, np.nan], [0.22, 0.2, 0.19]]


def test_replace_keeps_a_fit_that_holds_and_says_when_it_drops_one():
    model = LocalVol.from_implied(100, *SMALL, rate=0.03)
    assert replace(pickle.loads(pickle.dumps(model)), s0=100.0, rate=0.03).fit.max_error < 1e-3
    for name, new in {
        "s0": 101,
        "rate": 0,
        "dividend": 0.1,
        "vols": np.add(model.vols, 0.01),
    }.items():
        change = {name: new}
        with pytest.warns(wmlmc.InputWarning, match=f'another {name} .*"vols" are to its'):
            assert replace(model, **change).fit is None
        assert replace(model, **change, fit=None).fit is None


def test_each_expiry_may_have_its_own_strikes(quotes, fitted):
    columns = [slice(2, 7), slice(1, 8), slice(9), slice(9), slice(None, None, -1)]
    strikes = [STRIKES[own] for own in columns]
    vols = [row[own] for row, own in zip(quotes, columns, strict=True)]
    fit = LocalVol.from_implied(100, TIMES, strikes, vols, **CARRY).fit
    assert fit.used.sum(axis=1).tolist() == [5, 7, 9, 9, 9]
    np.testing.assert_allclose(fit.fitted[4], quotes[4, ::-1], atol=2e-4)
    np.testing.assert_allclose(fit.implied(0.5, STRIKES), fitted.fit.fitted[2], atol=1e-4)
    frames = [
        pd.DataFrame(x, TIMES, list("abcdefghi")) for x in (fit.quotes.strikes, fit.quotes.vols)
    ]
    shuffled = LocalVol.from_implied(100, TIMES, frames[0][::-1], frames[1].iloc[:, ::-1], **CARRY)
    np.testing.assert_array_equal(shuffled.fit.fitted, fit.fitted)
    with pytest.raises(ValueError, match="rows as long as strikes"):
        LocalVol.from_implied(100, TIMES, strikes, quotes)


def test_implied_volatilities_between_and_beyond_the_expiries(fitted):
    times, strikes = np.array([[0.01], [0.7], [4.0]]), np.array([97.0, 102.0])
    vols = fitted.fit.implied(times, strikes)
    assert vols.shape == (3, 2)
    assert fitted.fit.implied(0.7, 102) == pytest.approx(vols[1, 1], abs=2e-5)
    for time, vol in zip(times.ravel(), vols[:, 0], strict=True):
        assert_repriced(fitted, time, 97, vol, market.forward(HESTON, time), math.exp(-0.03 * time))
    with pytest.raises(ValueError, match="times must hold numbers > 0"):
        fitted.fit.implied(0, 100)


def test_a_quote_that_is_worth_nothing_neither_refuses_nor_bends(quotes, fitted):
    wider = np.pad(quotes, ((0, 0), (0, 2)), constant_values=np.nan)
    wider[0, -2:] = 0.16, 0.27  # the farther call is the dearer, and is worth 2e-7 of the spot
    model = LocalVol.from_implied(100, TIMES, [*STRIKES, 125, 142], wider, **CARRY)
    assert model.fit.left_out == {"worth too little": 3}
    assert model.vols == fitted.vols


def test_a_refusal_names_every_quote_concerned():
    vols, spikes = np.full((6, 9), 0.2), [(row, 2 + row % 4) for row in range(6)]
    vols[tuple(zip(*spikes, strict=True))] = 0.25
    with pytest.raises(ValueError, match="butterfly") as refusal:
        LocalVol.from_implied(100, [0.25, 0.5, 1, 2, 4, 8], STRIKES, vols)
    assert all(f"vols[{i}][{j}] = 0.25" in str(refusal.value) for i, j in spikes)


@pytest.mark.parametrize(("s0", "scale"), [(100, 100), (150, 100), (1.08, 1), (0.62, 1)])
def test_deltas_that_are_typed_as_strikes_are_questioned(s0, scale):
    strikes, vols = scale * np.array([0.1, 0.25, 0.5, 0.75, 0.9]), np.full((3, 5), 0.12)
    with pytest.warns(wmlmc.InputWarning, match="no quote is near the forward"):
        LocalVol.from_implied(s0, [0.5, 1, 2], strikes, vols)


@pytest.mark.parametrize("size", [0, 1, 48, 49, 200])
def test_the_factorisation_agrees_with_lapack(size):
    rows = np.random.default_rng(size).normal(size=(size, size + 5))
    matrix, factor = rows @ rows.T, Cholesky(np.tril(rows @ rows.T))
    np.testing.assert_allclose(factor.lower, np.linalg.cholesky(matrix), atol=1e-10)
    for right in (rows, rows[:, 0]):
        np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-9)


def test_a_fit_that_stops_early_says_so(quotes, monkeypatch):
    monkeypatch.setattr("wmlmc.pricing.implied.search.MOST_ROUNDS", 1)
    with pytest.warns(wmlmc.ConvergenceWarning, match="still improving.*not converged"):
        assert not LocalVol.from_implied(100, TIMES, STRIKES, quotes, **CARRY).fit.converged


@pytest.mark.parametrize(("crash", "highest", "miss"), [(2e-4, 3.5, 0.1), (2e-3, 11, 0.02)])
def test_wings_are_as_tame_as_the_quotes_that_matter_allow(crash, highest, miss):
    """Puts that pay if the price may fall to 0 ask for any volatility at all."""
    strikes = np.array([50, 60, 70, 80, 90, 100, 110])
    puts = [market.black(100, 0.04 / 12, strike, -1) + crash * strike for strike in strikes]
    vols = [implied(put, 100, k, 1 / 12, -1) for put, k in zip(puts, strikes, strict=True)]
    model = LocalVol.from_implied(100, [1 / 12], strikes, [vols])
    assert np.max(model.vols) < highest
    assert model.fit.max_error < miss
    assert abs(model.fit.errors[0, -2]) < 0.01
