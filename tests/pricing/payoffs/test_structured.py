"""Live trades and structured products, against formulas, quadrature and plain NumPy."""

import math

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_error, built, call
from population.spec import Spec
from population.truths import structured as truths

import wmlmc
from wmlmc import Asian, Autocallable, Cliquet, DoubleBarrier, ForwardStart, VarianceSwap

BASE = Spec("GBM", s0=100.0, sigma=0.2, rate=0.05)
GBM = wmlmc.GBM(100, 0.2, rate=0.05)
HESTON = Spec("Heston", s0=100.0, v0=0.05, kappa=3.0, theta=0.04, xi=0.35, rho=-0.4, rate=0.02)
QUARTERS = [0.25, 0.5, 0.75, 1.0]
NOTE = Spec(
    "Autocallable",
    dates=QUARTERS,
    call_level=1.02,
    coupon=0.02,
    coupon_level=0.9,
    memory=True,
    knock_in=0.8,
)


def price(model, payoff, rmse, maturity=1.0, **options):
    return wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=5, threads=1, **options)


def corridor(**fields):
    terms = {"strike": 100.0, "lower": 80.0, "upper": 130.0, "knock": "out", "kind": "call"}
    return Spec("DoubleBarrier", **terms | fields)


def seasoned(**fields):
    terms = {"strike": 100.0, "fixings": QUARTERS, "past": [90.0, 104.0], "kind": "call"}
    return Spec("Asian", **terms | fields)


@pytest.mark.parametrize(
    ("model", "payoff", "truth", "rmse"),
    [
        (BASE, seasoned(average="geometric", kind="put"), truths.seasoned_asian, 1e-3),
        (BASE, seasoned(average="arithmetic", kind="put"), truths.seasoned_asian, 1e-4),
        (BASE, corridor(knock="in", kind="put"), truths.double_barrier, 1e-3),
        # So narrow that two one-sided bridges would give several times the price.
        (BASE, corridor(lower=90.0, upper=112.0), truths.double_barrier, 1e-5),
        (BASE, corridor(monitoring=QUARTERS), truths.double_barrier, 5e-3),
        (HESTON, Spec("VarianceSwap", strike=0.03, fixings=QUARTERS), truths.variance_swap, 1e-4),
        (BASE, NOTE, truths.autocallable, 5e-3),
        (BASE, NOTE.but(memory=False, monitoring=QUARTERS, strike=0.9), truths.autocallable, 5e-3),
        (BASE, NOTE.but(coupon_level=1.02, initial=110.0, unpaid=0.04), truths.autocallable, 5e-3),
    ],
)
def test_against_independent_truths(model, payoff, truth, rmse):
    exact = truth(model, payoff, 1.0)
    assert_within_error(
        price(built(model), built(payoff), rmse), exact.value, rmse, exact.precision
    )


def test_known_prices():
    asian = Asian(100, fixings=[0.25, 0.5], past=[90, 95])
    assert_within_error(price(GBM, asian, 1e-5, 0.5), 1.169863, 1e-5, 1e-6)
    for steps in (1, 7):
        result = price(GBM, DoubleBarrier(100, 80, 130), 3e-4, base_steps=steps)
        assert_within_error(result, 3.247568, 3e-4)
        assert len(result.levels) == 1


def test_a_note_keeps_its_initial_fixing_under_a_bump():
    note = Autocallable([0.5, 1], coupon=0.04, memory=True, knock_in=0.7)
    targets = {"value": 5e-3, "delta": 2e-3}
    result = price(wmlmc.GBM(100, 0.25, rate=0.03), note, targets, greeks=["delta"])
    assert_within_error(result, 98.00959, 5e-3)
    assert_within_error(result.greeks["delta"], 0.314654, 2e-3)


def test_an_asian_whose_past_decides_it():
    discount, forward = math.exp(-0.05), 100 * math.exp(0.05)
    sure = price(GBM, Asian(50, fixings=[1], past=[120, 130]), 1e-6)
    assert sure.value == pytest.approx(discount * ((250 + forward) / 3 - 50))
    for average, mean in (("arithmetic", 125), ("geometric", 120)):
        fixed = price(GBM, Asian(100, average, [], past=[90, 160]), 1e-6)
        assert fixed.value == pytest.approx(discount * (mean - 100))


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (HESTON, "call"),
        (HESTON.but(dividend=wmlmc.CashDividends([0.2, 0.7], [3, 3])), "put"),
        (Spec("Bates", **HESTON.fields, intensity=1, log_jump_mean=-0.1, log_jump_std=0.1), "put"),
    ],
)
def test_a_smoothed_forward_start_agrees_with_the_plain_one(model, kind):
    book = [ForwardStart(start, 1.05, kind) for start in (0, 0.4, 1)]
    book.append(wmlmc.European(105, kind))
    smooth, plain = (price(built(model), book, 0.01, smoothing=on) for on in (True, False))
    assert_within_error(smooth, plain.value, 0.01, 0.02)
    assert smooth.value[0] == pytest.approx(smooth.value[3], abs=0.01)


@pytest.mark.parametrize(
    ("payoff", "control"),
    [
        (ForwardStart(0.4, 1.05, "put"), "ratio of two prices"),
        (Asian(98, "geometric", QUARTERS, past=[90, 95]), "geometric average"),
    ],
)
def test_controls_under_heston_agree_with_plain_simulation(payoff, control):
    controlled = price(built(HESTON), payoff, 5e-4)
    assert any(control in each.name for each in controlled.techniques)
    assert_within_error(
        price(built(HESTON), payoff, 3e-3, techniques=False), controlled.value, 3e-3
    )


def test_a_long_run_preintegrates_a_note():
    result = price(GBM, built(NOTE), 1e-3)
    assert "preintegration" in [each.name for each in result.techniques]
    assert_within_error(result, truths.autocallable(BASE, NOTE, 1.0).value, 1e-3)


def test_a_forward_start_is_linear_in_the_spot():
    exact = np.array([call(100, strike, maturity=0.75) for strike in (95, 110)])
    result = price(GBM, ForwardStart(0.25, [0.95, 1.1]), 1e-3, greeks=["delta"])
    assert_within_error(result, exact, 1e-3)
    np.testing.assert_allclose(result.greeks["delta"].value, result.value / 100, atol=1e-4)


def test_a_double_barrier_has_a_delta_beside_either_level():
    for spot in (80.01, 129.99):
        model = BASE.but(s0=spot)
        up, down = (
            truths.double_barrier(model.but(s0=spot + step), corridor(), 1.0).value
            for step in (5e-3, -5e-3)
        )
        result = price(built(model), built(corridor()), 1e-3, greeks=["delta"])
        assert_within_error(result.greeks["delta"], (up - down) / 1e-2, 1e-3)
    assert price(GBM, DoubleBarrier(100, 100, 130), 1e-3).value == 0
    assert_within_error(price(GBM, DoubleBarrier(100, 70, 95, "in"), 1e-3), call(), 1e-3)


def cliquet_by_numpy(prices):
    prices = np.concatenate([0 * prices[:, :1] + 90, 0 * prices[:, :1] + 103, prices], axis=1)
    return 7 * np.clip(np.clip(prices[:, 1:] / prices[:, :-1] - 1, -0.05, 0.08).sum(axis=1), 0, 0.2)


def swap_by_numpy(prices):
    logs = np.log(prices)
    squares = ((logs[:, 1:] - logs[:, :-1]) ** 2).sum(axis=1) + (logs[:, 0] - math.log(103)) ** 2
    return np.minimum((squares + math.log(103 / 90) ** 2) / 1.25, 0.06) - 0.04


def note_by_numpy(prices):
    worst = (prices / np.array([105.0, 45.0])).min(axis=2)
    flows, alive, owed = np.zeros_like(worst), np.ones_like(worst[:, 0]), 0.01
    for k, level in enumerate([9, 1.0, 0.95, 0.9]):
        owed = owed + 0.01 * (k + 1)
        flows[:, k] = alive * (owed * (worst[:, k] >= 0.85) + (worst[:, k] >= level))
        owed, alive = owed * (worst[:, k] < 0.85), alive * (worst[:, k] < level)
    flows[:, -1] += alive * np.where(worst[:, :3].min(axis=1) <= 0.75, worst[:, -1], 1.0)
    return 1000 * flows


WORST_OF = Autocallable(
    QUARTERS,
    [None, 1.0, 0.95, 0.9],
    [0.01, 0.02, 0.03, 0.04],
    coupon_level=0.85,
    memory=True,
    knock_in=0.75,
    monitoring=QUARTERS[:3],
    notional=1000,
    initial=pd.Series({"B": 45.0, "A": 105.0}),
    unpaid=0.01,
)
PAIR = wmlmc.MultiGBM(pd.Series({"A": 100.0, "B": 50.0}), [0.3, 0.25], 0.4, rate=0.03)


@pytest.mark.parametrize(
    ("model", "payoff", "function"),
    [
        (GBM, Cliquet(QUARTERS, -0.05, 0.08, 0, 0.2, 7, past=[90, 103]), cliquet_by_numpy),
        (GBM, VarianceSwap(0.04, QUARTERS, cap=0.06, past=[90, 103], elapsed=0.25), swap_by_numpy),
        (PAIR, WORST_OF, note_by_numpy),
    ],
)
def test_live_trades_pay_the_same_as_their_term_sheets(model, payoff, function):
    book = wmlmc.PathHierarchy(model, [payoff, wmlmc.PathPayoff(function, QUARTERS)], maturity=1)
    moments = wmlmc.sample_level(book, 0, 4096, rng=1)
    assert moments.mean[0, 0] == pytest.approx(moments.mean[0, 1], rel=1e-11)
    assert moments.cov[0, 0, 0] == pytest.approx(moments.cov[0, 0, 1], rel=1e-9)
    assert moments.cov[0, 0, 0] > 0


def test_a_note_that_is_never_called_is_a_bond_less_a_put():
    put = wmlmc.Barrier(100, 80, "down-in", kind="put")
    note = Autocallable([1], None, knock_in=0.8, monitoring="continuous")
    knocked = Autocallable([1], None, knocked_in=True) + wmlmc.European(100, "put")
    assert price(GBM, [note + put, knocked], 1e-6).value == pytest.approx(100 * math.exp(-0.05))
    late = price(GBM, Autocallable([1], 0, 0.1, payments=[1.5]), 1e-3, 1.5)
    assert late.value == pytest.approx(110 * math.exp(-0.075))


def test_thousands_of_fixings_take_two_rows():
    swap = VarianceSwap(0.0, np.linspace(0, 10, 2521))
    assert wmlmc.PathHierarchy(GBM, swap, maturity=10).program.code.rows < 10
    exact = math.exp(-0.5) * (0.04 + 0.03**2 / 252)
    assert_within_error(price(GBM, swap, 3e-5, 10), exact, 3e-5)


def test_a_ruined_price_has_no_realised_variance():
    ruined, dates = wmlmc.CEV(1, 0.8, 0.5), [0, *QUARTERS]
    with pytest.raises(wmlmc.SamplingError, match="not finite"):
        price(ruined, VarianceSwap(0, dates), 1e-2)
    assert 0.3 < price(ruined, VarianceSwap(0, dates, cap=1), 1e-2).value < 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Asian(100, past=[90]), "past needs fixings"),
        (lambda: Asian(100, fixings=[]), "fixings must be a non-empty"),
        (lambda: Asian(100, "geometric", [1], past=[90, 0]), r"past\[1\]"),
        (lambda: DoubleBarrier(100, 120, 80), "upper must be finite and > 120"),
        (lambda: price(GBM, ForwardStart(2, 1), 1), "at most maturity"),
        (lambda: Cliquet([0, 1, 0.5], 0, 1, 0, 1), r"resets\[2\]"),
        (lambda: Cliquet([1], 0, 1, 0, 1), "resets must hold the start"),
        (lambda: Cliquet([0, 1], 0.1, 0.05, 0, 1), "local_cap"),
        (lambda: VarianceSwap(0.04, [0.5, 1], past=[100]), "elapsed"),
        (lambda: price(PAIR, VarianceSwap(0, [0, 1]), 1), "one asset"),
        (lambda: Autocallable([1, 2], [1, 1, 1]), "call_level must number 2"),
        (lambda: Autocallable([1, 2], [1, 95]), r"call_level\[1\] must be a share"),
        (lambda: Autocallable([1, 2], coupon=2), "coupon must be a share"),
        (lambda: Autocallable([1], unpaid=0.02), "memory"),
        (lambda: Autocallable([1, 2], payments=[1, 1.9]), r"payments\[1\]"),
        (lambda: price(PAIR, Autocallable([1], initial=100), 1), "initial must number 2"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_vast_variance_under_heston_is_not_taken_for_ruin():
    model, swap = wmlmc.Heston(100, 3.9, 0.0, 0.0, 0.01, 0.0), wmlmc.VarianceSwap(0.0, [0, 60])
    result = wmlmc.price(model, swap, maturity=60, rmse=0.1, rng=1)
    assert result.value == pytest.approx(3.9 + 3.9**2 * 60 / 4, rel=0.01)


def test_a_note_watched_continuously_may_pay_after_its_last_date():
    terms = {"knock_in": 0.8, "monitoring": "continuous", "coupon": 0.02}
    prompt = price(GBM, Autocallable([0.5, 1.0], **terms), 0.02)
    late = price(GBM, Autocallable([0.5, 1.0], payments=[1.0, 1.5], **terms), 0.02, maturity=1.5)
    assert abs(late.value - math.exp(-0.025) * prompt.value) < 0.1
