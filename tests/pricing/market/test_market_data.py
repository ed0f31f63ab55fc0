"""Curves, cash dividends and Hull-White rates, against formulas and quadrature."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_price
from population.spec import Spec
from population.truths import truth

import wmlmc
from wmlmc import GBM, Barrier, CashDividends, Curve, European, HullWhite, PiecewiseConstant
from wmlmc.multilevel.error.consistency import mismatches

STEPS = PiecewiseConstant([0.3, 0.55, 2.0], [-0.05, 0.3, 0.02])
CURVE = Curve(STEPS.times, np.exp(-np.cumsum([-0.05 * 0.3, 0.3 * 0.25, 0.02 * 1.45])))
HESTON = wmlmc.Heston(100, 0.05, 2, 0.06, 0.4, -0.6, rate=0.03)
SKEW = wmlmc.LocalVol(100, [0], [60, 100, 150], [[0.4, 0.25, 0.2]])


def test_a_curve_is_log_linear_with_a_flat_last_forward():
    curve = Curve.from_zero_rates([1, 2], [0.02, 0.03])
    assert curve.discount([0, 0.5, 1.5, 4]) == pytest.approx(np.exp([0, -0.01, -0.04, -0.14]))
    assert Curve([0, 1, 2], [1, *curve.factors]).forwards == pytest.approx((0.02, 0.04))
    assert (curve + 0.01).forwards == pytest.approx((0.03, 0.05))


def test_pillars_cost_no_steps_and_only_watching_costs_levels():
    times = np.linspace(0.002, 1, 500)
    model = GBM(100, 0.2, Curve.from_zero_rates(times, 0.03 + 0.02 * np.sin(9 * times)))
    dated, watched = (
        wmlmc.PathHierarchy(model, payoff, maturity=1) for payoff in (European(90), Barrier(90, 80))
    )
    assert dated.program.steps(0) == watched.program.steps(0) == 1
    assert (dated.exact, watched.exact) == (True, False)


def test_levels_do_not_stop_before_they_see_a_curve_that_zigzags():
    times = np.arange(1, 17) / 16
    curve = Curve(times, np.exp(-0.02 * (np.arange(1, 17) % 2)))  # flat on every 8th of the year
    hierarchy = wmlmc.PathHierarchy(GBM(100, 0.2, curve), Barrier(100, 95), maturity=1)
    assert hierarchy.min_level > 4


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (GBM(100, 0.2), Barrier(100, 93, rebate=10)),
        (GBM(100, 0.2), wmlmc.Asian(100)),
        (SKEW, European(100)),
        (wmlmc.IGBM(100, 1, 100, 0.3), Barrier(100, 90, rebate=10)),
    ],
)
def test_a_curve_prices_as_its_forwards_do_on_the_grid(model, payoff):
    on_grid = wmlmc.price(replace(model, rate=STEPS), payoff, maturity=1, rmse=7e-3, rng=1)
    assert_price(replace(model, rate=CURVE), payoff, on_grid.value, 0.012)


def test_negative_forwards_and_rho():
    curve = Curve([1, 2, 3], np.exp(-np.cumsum([-0.005, 0.025, -0.01])))
    put = European(100, "put")
    result = assert_price(GBM(100, 0.2, curve), put, 28.787381, 2e-3, 10, greeks="rho")
    flat = Spec("GBM", s0=100, sigma=0.2, rate=-0.006)
    rho = truth(flat, Spec("European", strike=100, kind="put"), 10, "rho").value
    assert result.greeks["rho"].value == pytest.approx(rho, rel=1e-3)


@pytest.mark.parametrize(
    ("time", "amount", "kind", "exact"),
    [
        (0.3, 5, "call", 10.955556),
        (359 / 360, 5, "call", 11.346965),
        (1.0, 5, "call", 11.348477),
        (0.5, 110, "put", 88.294764),
    ],
)
def test_one_cash_dividend(time, amount, kind, exact):
    market = {"rate": 0.03, "dividend": CashDividends([time], [amount])}
    for model in (
        GBM(100, 0.25, **market),
        wmlmc.CEV(100, 0.25 * 100**1e-6, 1 - 1e-6, **market),
        wmlmc.LocalVol(100, [0], [100], [[0.25]], **market),
        wmlmc.Heston(100, 0.0625, 1, 0.0625, 0, -0.5, **market),
    ):
        assert_price(model, European(95, kind), exact, 6e-3)


def test_who_sees_the_drop():
    model = GBM(100, 0, dividend=CashDividends([0.5, 1.0, 1.5], [10, 5, 50]))
    book = {
        wmlmc.Asian(0, fixings=[0.5]): 90,
        wmlmc.Asian(0): 95,
        wmlmc.Asian(0, "geometric"): math.sqrt(9000),
        wmlmc.Lookback(100, kind="put"): 15,
        Barrier(0, 95, rebate=3): 3,
        Barrier(0, 86): 0,
        Barrier(0, 84): 85,
        wmlmc.Digital(86): 0,
    }
    result = wmlmc.price(model, list(book), maturity=1, rmse=1e-6)
    assert result.value == pytest.approx(list(book.values()), abs=1e-9)


@pytest.mark.parametrize("time", [0.3, 1.0])
def test_a_digitals_delta_with_a_dividend(time):
    def exact(s0):  # a drop at expiry moves the strike
        cash = Spec("CashDividends", times=[time], amounts=[5]) if time < 1 else 0.0
        model = Spec("GBM", s0=s0, sigma=0.25, rate=0.03, dividend=cash)
        return truth(model, Spec("Digital", strike=95 + 5 * (time == 1), kind="call"), 1).value

    model, rmse = GBM(100, 0.25, 0.03, CashDividends([time], [5])), {"value": 1e-3, "delta": 3e-5}
    result = wmlmc.price(model, wmlmc.Digital(95), maturity=1, rmse=rmse, greeks="delta", rng=1)
    assert abs(result.greeks["delta"].value - (exact(100.05) - exact(99.95)) / 0.1) < 1.2e-4


@pytest.mark.parametrize("a", [0.1, 1e-8, 0, 30])
@pytest.mark.parametrize("model", [GBM(100, 0.2), SKEW, HESTON], ids=["gbm", "local", "heston"])
def test_the_bond_is_the_curves_on_every_level(model, a):
    hybrid = replace(model, rate=HullWhite(CURVE, a, 0.03, 0.4))
    hierarchy = wmlmc.PathHierarchy(hybrid, wmlmc.ZeroCouponBond(), maturity=4, base_steps=1)
    for level in (0, 2):
        moments = wmlmc.sample_level(hierarchy, level, 30_000, rng=2)
        error = np.sqrt(np.diag(moments.cov) / 30_000)
        assert error.max() < 1e-4
        assert (abs(moments.mean - CURVE.discount(4)) < 4.5 * error).all()


@pytest.mark.parametrize(("a", "rho"), [(0.0, 0.6), (0.15, -0.5), (2.0, 1.0)])
def test_a_call_with_a_correlated_short_rate(a, rho):
    rate = {"curve": 0.03, "a": a, "sigma": 0.03, "rho": rho}
    law = Spec("GBM", s0=100, sigma=0.2, rate=Spec("HullWhite", **rate))
    exact = truth(law, Spec("European", strike=110, kind="call"), 5).value
    for model in (
        GBM(100, 0.2, HullWhite(**rate)),
        wmlmc.LocalVol(100, [0], [100], [[0.2]], HullWhite(**rate)),
        wmlmc.Heston(100, 0.04, 0.1, 0.04, 0, -0.7 * (rho < 1), HullWhite(**rate)),
    ):
        assert_price(model, European(110), exact, 0.02, 5)


@pytest.mark.parametrize("jit", [None, False])
def test_cash_flows_are_discounted_along_the_path(jit):
    """Only then is the asset, paid on any date, worth its spot."""
    model = GBM(100, 0.3, HullWhite(CURVE, 0.05, 0.04, 0.8))
    assert_price(model, wmlmc.PathPayoff(lambda s: s / 2, [2, 4], jit=jit), 100, 0.03, 5)


def test_a_rebate_is_discounted_along_the_path():
    """The asset, sold at the first touch of a barrier, is worth its spot."""
    model = GBM(100, 0.2, HullWhite(CURVE, 0.05, 0.04, 0.8))
    assert_price(model, Barrier(0, 130, "up-out", rebate=130), 100, 0.04, 3)


@pytest.mark.parametrize(
    "payoff", [Barrier(100, 85, rebate=20), wmlmc.Asian(100), wmlmc.Digital(99)]
)
@pytest.mark.parametrize(
    "model",
    [
        wmlmc.CEV(100, 3, 0.5, CURVE, CashDividends([0.2], [8])),
        replace(HESTON, rate=HullWhite(CURVE, 0.1, 0.1, 0.5), dividend=CashDividends([0.2], [8])),
    ],
    ids=["cev", "hybrid"],
)
def test_the_sum_telescopes(model, payoff):
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, base_steps=1)
    nodes = {(level,): wmlmc.sample_level(hierarchy, level, 60_000, rng=4) for level in range(3)}
    assert max(mismatches(nodes).values()) < 4.7


def test_a_checkpoint_and_a_pickle_know_the_market(tmp_path):
    def run(amount, rmse):
        rate, cash = HullWhite(CURVE, 0.1, 0.01, 0.2), CashDividends([0.5], [amount])
        model = wmlmc.MultiAsset({"a": GBM(100, 0.2, rate, cash), "b": GBM(90, 0.3, rate)}, 0.5)
        model, file = pickle.loads(pickle.dumps(model)), tmp_path / "run"
        assert model.labels == ("a", "b")
        return wmlmc.price(model, wmlmc.BestOf(100), maturity=1, rmse=rmse, rng=1, checkpoint=file)

    assert run(2, 0.05).cost < run(2, 0.005).cost
    with pytest.raises(wmlmc.CheckpointError, match=r"models\[0\].dividend.amounts\[0\]"):
        run(3, 0.05)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Curve([1, 3, 2], [0.9] * 3), ValueError, r"2.0 at times\[2\]"),
        (lambda: Curve.from_zero_rates([1, 1], [0, 0]), ValueError, r"at times\[1\]"),
        (lambda: Curve([1, 2], [0.9, 0]), ValueError, r"factors\[1\] must be finite and > 0"),
        (lambda: Curve([0, 1], [0.99, 0.9]), ValueError, r"factors\[0\] must be 1"),
        (lambda: Curve([1, 2], [0.9]), ValueError, r"times\[1\] has no partner"),
        (lambda: CashDividends([1, 2], [1, -1]), ValueError, r"amounts\[1\]"),
        (lambda: CashDividends([0, 1], [1, 1]), ValueError, r"times\[0\] must be > 0"),
        (lambda: GBM(100, CURVE), TypeError, "sigma must be"),
        (lambda: GBM(100, 0.2, CashDividends([1], [1])), TypeError, "rate must be .* HullWhite"),
        (lambda: wmlmc.CIR(1, 1, 1, 1, HullWhite(0, 0, 0.01)), TypeError, "rate must be"),
        (lambda: replace(HESTON, rate=HullWhite(0, 0, 0.01, 0.9)), ValueError, "rate.rho must fit"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Curve.from_zero_rates([1, 2], [3, 3.5]),
        lambda: Curve.from_discount_factors([1, 2], [97.5, 93]),
        lambda: HullWhite(0.03, 0.1, 1.0),
        lambda: HullWhite(3, 0.1, 0.01),
    ],
)
def test_percent_is_queried(make):
    with pytest.warns(wmlmc.InputWarning, match="percent"):
        make()


def test_a_series_is_read_by_its_times():
    pd = pytest.importorskip("pandas")
    assert CashDividends([0.5, 1.5], pd.Series([2, 1], [1.5, 0.5])).amounts == (1, 2)
    assert Curve([0.5, 1.5], pd.Series([0.9, 0.95], [1.5, 0.5])).factors == (0.95, 0.9)
