"""Payoffs on some of a model's assets."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from oracles import assert_price, assert_within_error, black_scholes, built, call
from population.spec import Spec
from population.truths import truth

import wmlmc
from wmlmc import GBM, Barrier, Basket, Bermudan, Digital, European, Lookback, PathPayoff
from wmlmc.pricing.path import Path, Setting
from wmlmc.pricing.payoff import payments_of

OWN = Spec("GBM", s0=100.0, sigma=0.2, rate=0.05)
SKEW = Spec("LocalVol", s0=100.0, times=[0], spots=[60, 150], vols=[[0.4, 0.15]], rate=0.05)
HESTON = Spec("Heston", s0=100.0, v0=0.05, kappa=2, theta=0.06, xi=0.4, rho=-0.6, rate=0.05)
CEV = Spec("CEV", s0=100.0, sigma=2.0, beta=0.5, rate=0.05)
MERTON = Spec("Merton", **OWN.fields, intensity=1, log_jump_mean=-0.1, log_jump_std=0.15)
THREE = wmlmc.MultiGBM(pd.Series({"A": 7.0, "B": 90.0, "C": 100.0}), [0.5, 0.3, 0.2], 0.4, 0.05)
BARRIER = Spec("Barrier", strike=100, barrier=90, knock="down-out", rebate=0.0, kind="call")
DIGITAL = Spec("Digital", strike=105, cash=10.0, kind="call")
ASIAN = Spec("Asian", strike=100, average="arithmetic", kind="call")
PUT = European(100, kind="put")
BERMUDAN_PUT = 5.9566
"""On `OWN`, with quarterly exercise, by QuantLib's finite differences."""


def among_others(own):
    return wmlmc.MultiAsset({"A": GBM(7, 0.5, 0.05), "B": GBM(90, 0.3, 0.05), "C": own}, -0.3)


def price(model, payoff, rmse=0.02, **options):
    return wmlmc.price(model, payoff, maturity=1, rmse=rmse, rng=1, threads=1, **options)


@pytest.mark.parametrize(
    ("own", "payoff"),
    [
        (OWN, BARRIER.but(rebate=3.0)),
        (OWN, Spec("Lookback", strike=None, kind="put")),
        (OWN, Spec("Asian", strike=100, average="geometric", kind="call")),
        (OWN, ASIAN),
        (SKEW, BARRIER),
        (SKEW, DIGITAL),
        (HESTON, BARRIER),
        (CEV, DIGITAL),
    ],
)
def test_the_last_asset_is_priced_as_on_its_own_model(own, payoff):
    exact = truth(own, payoff, 1.0).value
    result = assert_price(among_others(built(own)), built(payoff).on("C"), exact, 0.02)
    assert result.cost < 10 * price(built(own), built(payoff)).cost


@pytest.mark.parametrize("payoff", [built(BARRIER), built(DIGITAL), Lookback(), wmlmc.Asian(100)])
@pytest.mark.parametrize("position", [0, 1])
def test_levels_are_as_closely_coupled_as_on_the_asset_s_own_model(payoff, position):
    def variance(model, trade):
        hierarchy = wmlmc.PathHierarchy(model, trade, maturity=1, scheme="milstein")
        cov = wmlmc.sample_level(hierarchy, 4, 8192, rng=1, threads=1).cov
        return cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]

    own = GBM(100, 0.3)
    pair = wmlmc.MultiAsset([own, own], 0.0)
    assert variance(pair, payoff.on(position)) == pytest.approx(variance(own, payoff), rel=0.4)


def test_a_book_on_different_subsets_is_one_run_with_each_asset_s_risks():
    exchange = black_scholes(100, 90, 0.04 + 0.09 - 2 * 0.4 * 0.06, 1.0, 1.0)
    other = OWN.but(s0=90.0, sigma=0.3)
    book = {
        "exchange": (Basket(0, (1, -1)).on("C", "B"), exchange),
        "keyed": (Basket(0, {"B": -1, "C": 1}).on(["C", "B"]), exchange),
        "worst": (wmlmc.WorstOf(0).on(np.array([1, 2])), 100 - exchange),
        "barrier": (built(BARRIER).on("C"), truth(OWN, BARRIER, 1.0).value),
        "lower": (Barrier(100, 80).on("B"), truth(other, BARRIER.but(barrier=80), 1.0).value),
        "digitals": (
            (built(DIGITAL).on(0) - built(DIGITAL).on(1) + 1).on("C", "B"),
            truth(OWN, DIGITAL, 1.0).value - truth(other, DIGITAL, 1.0).value + math.exp(-0.05),
        ),
    }
    trades, exact = zip(*book.values(), strict=True)
    targets = {"value": 0.01, "delta": 1e-3, "gamma": 2e-4}
    result = price(THREE, dict(zip(book, trades, strict=True)), targets, greeks=["delta", "gamma"])
    assert len(result.levels) == 1
    assert_within_error(result, exact, 0.01)
    for name, greek in result.greeks.items():
        expected = [0, 0, truth(OWN, BARRIER, 1.0, name).value]
        assert greek.value[:, 3] == pytest.approx(expected, abs=4 * targets[name])
        assert greek.rmse.max() <= targets[name]


@pytest.mark.parametrize("differentiation", ["adjoint", "bumps"])
def test_greeks_of_bridges_on_assets_of_different_kinds(differentiation):
    model = wmlmc.MultiAsset([built(SKEW), built(OWN), built(SKEW)], 0.5)
    book = [built(BARRIER).on(k) for k in range(3)]
    options = {"greeks": ["delta", "vega"], "differentiation": differentiation}
    targets = {"value": 0.05, "delta": 0.01, "vega": 0.5}
    for name, risk in price(model, book, targets, **options).greeks.items():
        exact = [truth(each, BARRIER, 1.0, name).value for each in (SKEW, OWN, SKEW)]
        assert_within_error(risk, np.diag(exact), targets[name])


def test_a_kink_in_one_asset_leaves_the_bumps_of_another_alone():
    pair = wmlmc.MultiGBM([100, 100], 0.2, 0.3, 0.05)
    book = [Lookback(extremum=100).on(0), Lookback(extremum=100, kind="put").on(1)]
    result = price(pair, book, greeks="delta")
    assert result.greeks["delta"].value == pytest.approx(np.diag(result.value / 100), abs=2e-3)


@dataclass(frozen=True)
class Forward(wmlmc.Payoff):
    """It reads its spot from the model."""

    def value(self, path):
        return (path.price() - path.model.s0) * path.discount()


def last_call(prices):
    return np.maximum(prices[:, -1] - 100, 0)


@pytest.mark.parametrize(
    ("payoff", "exact"),
    [
        (Forward(), 100 - 100 * math.exp(-0.05)),
        (PathPayoff(last_call, [0.5, 1]), call()),
        (PathPayoff(last_call, [0.5, 1], jit=False), call()),
        (European([90, 110]), [call(strike=90), call(strike=110)]),
        (wmlmc.Autocallable([1], None, knocked_in=True, initial={"C": 100}), 100 - call()),
        (wmlmc.ForwardStart(0.4, 1), call(maturity=0.6)),
        (wmlmc.Cliquet([0, 1], 0, None, None, None, 100), call()),
    ],
)
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_every_kind_of_payoff_sees_the_asset_as_its_own_model(payoff, exact, engine):
    assert_price(THREE, payoff.on("C"), exact, 0.05, engine=engine)


def test_a_quanto_asset_with_cash_and_a_borrow_fee():
    cash = Spec("CashDividends", times=[0.5], amounts=[3.0], continuous_yield=0.03)
    foreign = built(OWN.but(rate=0.01, dividend=cash))
    model = among_others(wmlmc.Quanto(foreign, 0.05, fx_vol=0.1, rho=-0.5))
    shifted = cash.but(continuous_yield=0.03 + (0.05 - 0.01) - 0.5 * 0.1 * 0.2)

    def exact(fee):
        paid = shifted.but(continuous_yield=shifted.continuous_yield + fee)
        return truth(OWN.but(dividend=paid), DIGITAL, 1.0).value

    result = assert_price(model, built(DIGITAL).on("C"), exact(0), 3e-3, sensitivities="dividend")
    to_fee = (exact(1e-4) - exact(-1e-4)) / 2e-4
    assert_within_error(result.sensitivities["dividend.yield"], [0, 0, to_fee], 0.05)


def test_the_components_of_an_sde():
    sde = wmlmc.SDE([5, 100], lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05)
    assert_price(sde, European(100).on(1), call(), 0.02)
    assert_price(sde, built(BARRIER).on(1), truth(OWN, BARRIER, 1.0).value, 0.2)


@pytest.mark.parametrize(
    "make",
    [
        lambda dates: Bermudan(PUT, dates).on("C"),
        lambda dates: Bermudan(PUT.on("C"), dates),
        lambda dates: Bermudan(lambda s: np.maximum(100 - s, 0), dates, [PUT]).on("C"),
        lambda dates: Bermudan(PathPayoff(lambda s: 100 - s[:, 0], [9]).on(0), dates).on("C", "A"),
        lambda dates: (Bermudan(PUT, dates) + European(0) - 100 * math.exp(0.05)).on("C"),
    ],
)
def test_early_exercise_looks_at_its_own_asset(make):
    result = assert_price(THREE, make([0.25, 0.5, 0.75, 1]), BERMUDAN_PUT, 0.02)
    assert result.boundary[:, 1] == pytest.approx(89, abs=5)


def test_an_american():
    assert_price(THREE, wmlmc.American(PUT).on("C"), 6.0904, 0.02)


@pytest.mark.parametrize(
    ("technique", "own", "payoff", "rmse"),
    [
        ("forward", MERTON, DIGITAL, 1e-3),
        ("geometric", OWN, ASIAN, 2e-3),
        ("importance", OWN, DIGITAL.but(strike=250), 1e-6),
    ],
)
def test_techniques(technique, own, payoff, rmse):
    model = among_others(built(own))
    result = price(model, built(payoff).on("C"), rmse, sampling="random")
    assert_within_error(result, truth(own, payoff, 1.0).value, rmse)
    assert any(technique in each.name for each in result.techniques)


def test_a_statistic():
    median = 100 * math.exp(0.03 - 0.05)
    assert_price(THREE, European(0).on("C"), median, 0.05, statistic=wmlmc.Quantile(0.5))


def test_payments_keep_their_dates_and_name_the_whole_model_s_asset():
    path = Path(Setting(THREE, "exact", True, (), False), 1.0)
    _, rebate = payments_of(Barrier(100, 90, rebate=2).on("C"), path)
    assert rebate.paid == wmlmc.FirstTouch(90, "down", None, 2)
    coupons = PathPayoff(lambda s: s - 100, [0.5, 1], jit=False).on("C")
    assert [(x.paid, x.known) for x in payments_of(coupons, path)] == [(0.5, 0.5), (1, 1)]


def test_a_checkpoint_and_a_pickle_know_which_asset_a_label_meant(tmp_path):
    trade, file = Barrier(100, 90).on("C"), tmp_path / "run"
    assert repr(trade) == f"{Barrier(100, 90)!r}.on('C')"
    first = price(THREE, trade, checkpoint=file)
    assert price(THREE, trade, checkpoint=file) == first
    copy = pickle.loads(pickle.dumps(wmlmc.PathHierarchy(THREE, trade, maturity=1)))
    assert wmlmc.estimate(copy, rmse=0.02, rng=1, threads=1) == first
    spots = pd.Series(THREE.initial_prices, ["C", "B", "A"])
    relabelled = wmlmc.MultiGBM(spots, [0.5, 0.3, 0.2], 0.4, 0.05)
    for model, other in ((relabelled, trade), (THREE, Barrier(100, 90).on("B"))):
        with pytest.raises(wmlmc.CheckpointError, match="payoff"):
            price(model, other, checkpoint=file)


def labelled(*labels):
    return wmlmc.MultiGBM(pd.Series(100.0, list(labels)), 0.2, 0.0, 0.05)


def test_a_number_is_a_label_if_the_model_has_it():
    assert_price(labelled(7203, 6758), European(100).on(6758), call(), 0.02)


@pytest.mark.parametrize(
    ("model", "assets", "error", "message"),
    [
        (THREE, ["D"], ValueError, r"from 0 to 2 or by one of \['A', 'B', 'C'\], got 'D'"),
        (THREE, [3], ValueError, "from 0 to 2 .* got 3"),
        (THREE, [-1], ValueError, "from 0 to 2 .* got -1"),
        (THREE, ["A", 0], ValueError, "each asset once"),
        (THREE, ["A", "B"], ValueError, r"under MultiGBM: .* \.on\(asset\)"),
        (THREE, [], ValueError, "at least one asset"),
        (THREE, [True], TypeError, "labels or positions"),
        (THREE, [{"A", "B"}], TypeError, "labels or positions"),
        (GBM(100, 0.2), ["A"], ValueError, "the model has none, got 'A'"),
        (labelled("A", "A"), ["A"], ValueError, r"could be any of those at \[0, 1\]"),
        (labelled(1, 2), [1], ValueError, r"could be any of those at \[0, 1\]"),
    ],
)
def test_assets_that_are_unknown_repeated_or_ambiguous(model, assets, error, message):
    with pytest.raises(error, match=message):
        price(model, Digital(100).on(*assets))


def test_an_initial_fixing_of_another_asset_is_refused():
    with pytest.raises(ValueError, match=r"initial must have a key .*\['C'\].* got \['B'\]"):
        price(THREE, wmlmc.Autocallable([1], initial={"B": 90}).on("C"))
