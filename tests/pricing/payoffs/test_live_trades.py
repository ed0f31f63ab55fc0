"""Term sheets as desks write them: dates that have passed, schedules of levels, and mappings."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import assert_price, assert_within_error, call
from scipy.stats import multivariate_normal, norm

import wmlmc
from wmlmc import GBM, Autocallable, Barrier, CashDividends, European, VarianceSwap

MODEL = GBM(100, 0.2, rate=0.05)
PAIR = wmlmc.MultiAsset({"A": MODEL, "B": GBM(50, 0.3, rate=0.05)}, 0.5)
DAILY = np.linspace(0, 1, 253)
SEEN, PAID = -2 / 365, 3 / 365


def price(model, payoff, maturity=1.0, rmse=0.02, **options):
    return wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=1, threads=1, **options)


def test_a_variance_swap_counts_cash_dividends_unless_it_adjusts_for_them():
    model = GBM(100, 0.2, rate=0.03, dividend=CashDividends([0.3, 0.8], [4, 4]))
    assert_price(model, VarianceSwap(0.04, DAILY), 0.00348, 2e-5)
    assert_price(model, VarianceSwap(0.04, DAILY, adjust_for_dividends=True), 0.0, 2e-5)
    assert "adjust" not in repr(VarianceSwap(0.04, [0, 1]))


@pytest.mark.parametrize("differentiation", ["adjoint", "bumps"])
def test_adjusted_returns_and_their_risks_on_a_path_that_is_almost_certain(differentiation):
    def exact(first, second):
        middle = 100 * math.exp(0.02) - first  # on the ex-date, which is also a fixing
        last = (middle * math.exp(0.02) - second) * math.exp(0.04)
        ratios = 90 / 95, middle / (90 - first), last / (middle - second)
        return math.exp(-0.08) * sum(math.log(each) ** 2 for each in ratios) / 1.5

    model = GBM(100, 1e-6, rate=0.08, dividend=CashDividends([0.25, 0.5, 2], [4, 7, 9]))
    swap = VarianceSwap(0, [-0.5, -0.1, 0.25, 1], past=[95, 90], adjust_for_dividends=True)
    result = price(model, swap, sensitivities="dividend", differentiation=differentiation)
    assert result.value == pytest.approx(exact(4, 7), rel=1e-6)
    slopes = [(exact(4 + a, 7 + b) - exact(4 - a, 7 - b)) / 2e-4 for a, b in np.eye(2) * 1e-4]
    assert result.sensitivities["dividend"].value == pytest.approx([*slopes, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("observed", "cash", "lives"), [(101, 104, False), (80, 4, True), (60, 0, True)]
)
def test_a_note_pays_what_it_has_observed(observed, cash, lives):
    terms = {"coupon": 0.02, "coupon_level": 0.7, "memory": True, "knock_in": 0.7, "initial": 100}
    dates, payments = [-0.5, SEEN, 1], [-0.49, PAID, 1]
    note = Autocallable(dates, payments=payments, past=[65, observed], **terms)
    rest = price(MODEL, Autocallable([1], unpaid=0.0 if cash else 0.04, **terms), rmse=1e-3)
    assert_price(MODEL, note, cash * math.exp(-0.05 * PAID) + lives * rest.value, 2e-3)


@pytest.mark.parametrize("monitoring", ["maturity", "continuous", [-0.3, SEEN]])
@pytest.mark.parametrize(
    "past", [[{"B": 30, "A": 90}], [[90, 30]], pd.DataFrame({"B": [30], "A": [90]})]
)
def test_a_note_whose_last_date_has_passed_repays_its_worst_performance(monitoring, past):
    terms = {"knock_in": 0.7, "initial": {"B": 50, "A": 100}, "monitoring": monitoring}
    result = price(PAIR, Autocallable([SEEN], payments=[PAID], past=past, **terms), PAID)
    assert result.value == pytest.approx(60 * math.exp(-0.05 * PAID))


@pytest.mark.parametrize(
    "make",
    [
        lambda dates: Barrier(100, 90, rebate=2, monitoring=dates),
        lambda dates: wmlmc.DoubleBarrier(100, 90, 130, monitoring=dates),
        lambda dates: wmlmc.Lookback(100, extremum=105, monitoring=dates),
        lambda dates: wmlmc.Asian(100, fixings=dates, past=[90, 95]),
        lambda dates: wmlmc.Cliquet(dates, 0, 0.1, None, None, past=[90, 95]),
        lambda dates: wmlmc.Bermudan(European(100, kind="put"), dates),
        lambda dates: Autocallable([1], knock_in=0.9, monitoring=dates),
    ],
)
def test_dates_that_have_passed_may_stay_in_a_schedule(make):
    whole, rest = (price(MODEL, make(dates)) for dates in ([-0.5, SEEN, 0.5, 1], [0.5, 1]))
    assert whole.value == rest.value


def test_a_barrier_or_a_lookback_whose_dates_have_all_passed():
    assert_price(MODEL, Barrier(100, 120, rebate=3, monitoring=[SEEN]), call(), 0.01)
    assert_price(MODEL, Barrier(100, 120, "down-in", 3, [SEEN]), 3 * math.exp(-0.05), 1e-6)
    assert_price(MODEL, wmlmc.Lookback(extremum=90, monitoring=[SEEN]), call(strike=90), 0.01)


@pytest.mark.parametrize(
    "terms",
    [
        {"knock_in": [0.95, 0.8]},
        {"knock_in": [0.8, None, 0.95], "monitoring": [1, 0.7, 0.5]},
        {"knock_in": [0.95, 0.8], "monitoring": [-0.1, 0.5, 1]},
    ],
)
def test_a_knock_in_level_for_each_date(terms):
    times, correlation = np.array([0.5, 1]), [[1, 0.5**0.5], [0.5**0.5, 1]]

    def lost(drift):
        """The chance of ending below 100 after a knock-in."""
        first, last, strike = (drift * times[[0, 1, 1]] - np.log([0.95, 0.8, 1])) / (
            0.2 * np.sqrt(times[[0, 1, 1]])
        )
        safe = multivariate_normal(cov=correlation).cdf([[first, last], [first, strike]])
        return norm.cdf(-strike) - (safe[0] - safe[1])

    exact = 100 * (math.exp(-0.05) * (1 - lost(0.03)) + lost(0.07))
    assert_price(MODEL, Autocallable(times, None, **terms), exact, 0.005)


def test_mappings_are_read_by_key():
    note = Autocallable([0.5], knock_in=0.9, initial={"B": 55, "A": 95})
    book = {"note": note, "spread": wmlmc.Basket(0, {"B": -2, "A": 1})}
    listed = [replace(note, initial=[95, 55]), wmlmc.Basket(0, [1, -2])]
    expected = price(PAIR, listed, [0.5, 1]).value
    np.testing.assert_array_equal(price(PAIR, book, {"spread": 1, "note": 0.5}).value, expected)
    by_position = price(MODEL, [European(100)] * 2, {1: 2, 0: 1})
    assert_within_error(by_position, [call(), call(maturity=2)], 0.02)


NAMED = Autocallable([1], initial={"A": 100, "C": 50})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Autocallable([SEEN, 1], initial=100), "past must hold the prices on the 1 of"),
        (lambda: Autocallable([1], past=[90], initial=100), "on the 0 of dates"),
        (lambda: Autocallable([SEEN, 1], past=[90]), "initial must be given"),
        (lambda: Autocallable([SEEN], past=[90], initial=100), "payments must hold a time from 0"),
        (lambda: price(PAIR, Autocallable([SEEN, 1], past=[9], initial=[9, 9])), "must number 2"),
        (lambda: Autocallable([1, 2], knock_in=[0.7] * 3), "knock_in must number 2"),
        (lambda: Autocallable([1], knock_in=[0.7], monitoring="maturity"), "monitoring must be"),
        (lambda: price(PAIR, NAMED), r"initial must have a key .* \['A', 'B'\].* \['A', 'C'\]"),
        (lambda: price(wmlmc.MultiGBM([1, 2], 0.2, 0), NAMED), r"assets, \[0, 1\]"),
        (lambda: price(MODEL, {"a": European(1)}, {"b": 1}), "maturity must have a key for each"),
        (lambda: wmlmc.Asian(100, fixings=[SEEN, 1]), "past has a price for each of the 1"),
        (lambda: wmlmc.Bermudan(European(1), [SEEN]), "exercise must hold a time from 0 on"),
        (lambda: wmlmc.Lookback(monitoring=[SEEN, 1]), "extremum must be given"),
        (lambda: VarianceSwap(0, [SEEN, 1], past=[9], elapsed=1), "elapsed must be None"),
    ],
)
def test_terms_that_are_missing_or_contradict_each_other_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
