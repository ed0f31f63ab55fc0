"""Early exercise against quadrature, QuantLib and closed forms."""

import json
import math

import numpy as np
import pytest
import QuantLib as ql
from oracles import assert_within_error, call
from population.spec import Spec
from population.truths import exercise, truth
from scipy.special import ndtr

import wmlmc
from wmlmc import GBM, American, Bermudan, CashDividends, European

BASE = GBM(100, 0.2, rate=0.05)


def dates(count, maturity=1.0):
    return np.linspace(0, maturity, count + 1)[1:]


def put(strike=100):
    return European(strike, kind="put")


def by_quadrature(count, s0=100, sigma=0.2, rate=0.05):
    model = Spec("GBM", s0=s0, sigma=sigma, rate=rate)
    return exercise.bermudan(model, Spec("European", strike=100, kind="put"), dates(count)).value


def check(model, right, exact, rmse, maturity=1.0, **options):
    result = wmlmc.price(model, right, maturity=maturity, rmse=rmse, rng=1, **options)
    assert result.converged
    assert_within_error(result, exact, rmse)
    low, high = result.bounds
    assert low - 4 * result.standard_error <= exact * (1 + 1e-12)
    assert exact * (1 - 1e-12) <= high + 4 * result.standard_error
    assert low <= result.value <= high <= low + 2 * result.bias * (1 + 1e-6) + 1e-12 * high
    return result


def one_touch(level):
    distance, drift, speed = math.log(level / 100), 0.03, 0.07
    return sum(
        math.exp(distance * (drift + root) / 0.04) * ndtr((-distance - root) / 0.2)
        for root in (speed, -speed)
    )


NEGATIVE = GBM(100, 0.1, rate=-0.03)
ON_THE_EVE = GBM(100, 0.25, rate=0.03, dividend=CashDividends([359 / 360], [5]))
TRAPS = {
    "seldom in the money": (BASE, Bermudan(put(60), dates(36)), 0.011571, 2e-4),
    "tiny": (GBM(1e-4, 0.2, rate=0.05), Bermudan(put(6e-5), dates(36)), 1.1571e-8, 3e-10),
    "huge": (GBM(1e8, 0.2, rate=0.05), Bermudan(put(6e7), dates(36)), 11571, 300),
    "at the money": (BASE, Bermudan(put(), dates(36)), 6.07414, 2e-3),
    "a call is never exercised": (BASE, Bermudan(European(100), dates(36)), call(), 3e-3),
    "negative rate": (NEGATIVE, Bermudan(European(90), dates(24, 2)), 10.01216, 2e-3, 2.0),
    "negative rate, American": (NEGATIVE, American(European(90)), 10.078, 1e-2, 2.0),
    "below intrinsic": (GBM(60, 0.2, rate=0.05), Bermudan(put(), dates(4)), 38.75787, 1e-3),
    "exercised now": (GBM(60, 0.2, rate=0.05), American(put()), 40.0, 1e-2),
    "date 0": (BASE, Bermudan(put(130), [0, 0.5]), 30.0, 1e-3),
    "dividend on the eve": (ON_THE_EVE, American(European(95)), 13.9442, 5e-3),
    "one date": (BASE, Bermudan(European(100), [1.0]), call(), 3e-3),
    "ends before maturity": (BASE, Bermudan(European(100), [0.5, 1.0]), call(), 3e-3, 5.0),
    "no noise": (GBM(100, 0, rate=0.05), Bermudan(put(110), dates(4)), 8.6335581, 1e-3),
    "expired": (BASE, American(put(110)), 10.0, 1e-3, 0.0),
    "a payoff that jumps": (BASE, American(wmlmc.Digital(110)), one_touch(110), 2e-2),
    "short": (BASE, -2 * Bermudan(European(100), dates(3)), -2 * call(), 1e-2),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap(name):
    model, right, exact, rmse, *maturity = TRAPS[name]
    if name in ("expired", "short"):  # no bounds, and negative ones
        result = wmlmc.price(model, right, maturity=[*maturity, 1.0][0], rmse=rmse, rng=1)
        assert_within_error(result, exact, rmse)
    else:
        check(model, right, exact, rmse, *maturity)


def test_two_unequal_assets():
    fields = {"s0": [95, 110], "sigma": [0.35, 0.15], "corr": -0.4, "rate": 0.06}
    fields["dividend"] = [0.0, 0.04]
    worst = {"strike": 100, "kind": "put"}
    exact = exercise.bermudan(Spec("MultiGBM", **fields), Spec("WorstOf", **worst), dates(4)).value
    check(wmlmc.MultiGBM(**fields), Bermudan(wmlmc.WorstOf(**worst), dates(4)), exact, 1e-2)


def test_a_geometric_mean_of_twenty_is_one_asset():
    variance = 0.09 * (0.4 + 0.6 / 20)
    one = Spec("GBM", s0=100, sigma=variance**0.5, rate=0.05, dividend=(0.09 - variance) / 2)
    exact = exercise.bermudan(one, Spec("European", strike=100, kind="put"), dates(4)).value
    right = Bermudan(lambda s: np.maximum(100 - np.exp(np.log(s).mean(axis=1)), 0), dates(4))
    check(wmlmc.MultiGBM([100] * 20, 0.3, 0.4, rate=0.05), right, exact, 3e-2)


def by_finite_differences(engine, jumps=()):
    today, basis = ql.Date(1, 1, 2025), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, basis)) for x in (0.06, 0))
    market = rate, none, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 2.0, 0.05, 0.3, -0.6
    model = (
        ql.BatesModel(ql.BatesProcess(*market, *jumps))
        if jumps
        else ql.HestonModel(ql.HestonProcess(*market))
    )
    quarters = ql.BermudanExercise([today + 90 * k for k in range(1, 5)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), quarters)
    option.setPricingEngine(engine(model, 40, 120, 30))
    return option.NPV()


def test_heston_and_bates():
    right, heston, jumps = (
        Bermudan(put(), dates(4)),
        (100, 0.04, 2, 0.05, 0.3, -0.6),
        (0.1, -0.2, 0.1),
    )
    exact = by_finite_differences(ql.FdHestonVanillaEngine)
    check(wmlmc.Heston(*heston, rate=0.06), right, exact, 2e-2)
    exact = by_finite_differences(ql.FdBatesVanillaEngine, jumps)
    check(wmlmc.Bates(*heston, *jumps, rate=0.06), right, exact, 2e-2)


OTHER_MODELS = {
    "merton": wmlmc.Merton(100, 0.15, 0.1, -0.9, 0.45, rate=0.05),
    "hull-white": GBM(100, 0.2, rate=wmlmc.HullWhite(0.08, 0.1, 0.03, rho=0.5)),
    "sabr": wmlmc.SABR(100, 2.0, 0.5, 0.4, -0.3),
    "skew": wmlmc.LocalVol(100, [0], [60, 100, 140], [[0.35, 0.2, 0.15]], rate=0.04),
    "curve": GBM(100, 0.2, rate=wmlmc.Curve.from_zero_rates([0.3, 1.0], [0.01, 0.06])),
}


@pytest.mark.parametrize("name", OTHER_MODELS)
def test_a_call_on_a_share_that_pays_nothing_is_european(name):
    model, payoff = OTHER_MODELS[name], European(105)
    european = wmlmc.price(model, payoff, maturity=1, rmse=4e-3, rng=2).value
    check(model, Bermudan(payoff, dates(4)), european, 2e-2)


def test_a_call_on_one_of_several_kinds_of_jumping_asset_is_european():
    first = wmlmc.Merton(100, 0.15, 0.5, -0.3, 0.2, rate=0.05)
    second = wmlmc.Merton(50, 0.2, 0.2, 0.3, 0.1, rate=0.05)
    model = wmlmc.MultiAsset([wmlmc.CEV(80, 2.0, 0.5, rate=0.05), second, first], 0.3)
    european = wmlmc.price(first, European(105), maturity=1, rmse=2e-3, rng=2).value
    check(model, Bermudan(lambda s: s[:, 2] - 105, [0.5, 1]), european, 5e-2)


def in_python(prices):
    return np.array([max(100 - float(each), 0.0) for each in prices])


def drift(x, t):
    return 0.05 * x


def diffusion(x, t):
    return 0.2 * x


@pytest.mark.parametrize(
    ("model", "payoff", "features"),
    [
        (BASE, lambda s: np.where(s < 100, 100 - s, 0), ()),
        (BASE, wmlmc.PathPayoff(lambda s: 100 - s[:, 0], [1.0]), ()),
        (BASE, wmlmc.PathPayoff(lambda s: in_python(s[:, 0]), [1.0], jit=False), ()),
        (BASE, put(), [European(90), np.sqrt]),
        (wmlmc.SDE(100, drift, diffusion, rate=0.05), put(), ()),
    ],
)
def test_the_users_own_functions(model, payoff, features):
    check(model, Bermudan(payoff, dates(3), features), by_quadrature(3), 2e-2)


def test_greeks_match_differences_of_the_quadrature():
    def slope(name, base, step):
        up, down = (by_quadrature(6, **{name: base + side * step}) for side in (1, -1))
        return (up - down) / (2 * step), (up + down - 2 * by_quadrature(6)) / step**2

    delta, gamma = slope("s0", 100, 1.0)
    exact = {"delta": delta, "gamma": gamma}
    exact |= {"vega": slope("sigma", 0.2, 2e-3)[0], "rho": slope("rate", 0.05, 1e-3)[0]}
    rmse = {"value": 5e-3, "delta": 1e-3, "gamma": 3e-4, "vega": 0.05, "rho": 0.1}
    right = Bermudan(put(), dates(6))
    result = wmlmc.price(BASE, right, maturity=1, rmse=rmse, greeks=list(exact), rng=1)
    assert result.converged
    for name, value in exact.items():
        assert_within_error(result.greeks[name], value, rmse[name])


def test_a_put_that_is_exercised_now_has_the_greeks_of_its_payoff():
    options = {"maturity": 1, "rmse": 0.1, "greeks": ["delta", "vega"], "rng": 1}
    greeks = wmlmc.price(GBM(60, 0.2, rate=0.05), American(put()), **options).greeks
    assert greeks["delta"].value == pytest.approx(-1, abs=1e-2)
    assert greeks["vega"].value == pytest.approx(0, abs=0.1)


def test_a_book_and_a_list_of_strikes():
    book = {"put": Bermudan(put(), dates(3)), "call": 3 * American(European(100))}
    result = wmlmc.price(BASE, book, maturity=[1.0, 0.5], rmse=[1e-2, 3e-2], rng=1)
    assert result.labels == ("put", "call")
    assert (abs(result.value - [by_quadrature(3), 3 * call(maturity=0.5)]) < [4e-2, 0.12]).all()
    assert (result.rmse <= [1e-2, 3e-2]).all()
    listed = wmlmc.price(
        BASE, Bermudan(European([90, 110]), dates(3)), maturity=1, rmse=1e-2, rng=1
    )
    assert listed.value == pytest.approx([call(strike=90), call(strike=110)], abs=4e-2)
    assert np.shape(json.loads(json.dumps(listed.to_dict()))["bounds"]) == (2, 2)


def test_the_interval_covers_the_price_and_is_not_idle():
    exact, right = by_quadrature(4), Bermudan(put(), dates(4))
    results = [wmlmc.price(BASE, right, maturity=1, rmse=1e-3, rng=seed) for seed in range(30)]
    intervals = np.array([each.confidence_interval() for each in results])
    assert ((intervals[:, 0] < exact) & (exact < intervals[:, 1])).sum() >= 25
    achieved = np.sqrt(np.mean([(each.value - exact) ** 2 for each in results]))
    assert 0.3 < achieved / np.sqrt(np.mean([each.rmse**2 for each in results])) < 1.4


def test_a_gap_that_cannot_be_closed_gives_honest_bounds():
    model = wmlmc.MultiGBM([100] * 5, 0.2, 0.0, rate=0.05, dividend=0.1)
    right = Bermudan(wmlmc.BestOf(100), dates(9, 3))
    with pytest.warns(wmlmc.ConvergenceWarning, match="best rule.*Loosen rmse"):
        result = wmlmc.price(model, right, maturity=3, rmse=1e-3, max_cost=1e7, rng=1)
    assert not result.converged
    assert result.cost <= 1e7
    assert 1e-3 < result.bias < 0.3
    low, high = result.confidence_interval(0.999)
    assert low < 26.153 < high


def test_the_boundary_is_where_holding_on_is_worth_the_payoff():
    result = wmlmc.price(BASE, Bermudan(put(), [0.5, 1.0]), maturity=1, rmse=1e-3, rng=1)
    ((time, price),) = result.boundary
    held = call(s0=price, maturity=0.5) - price + 100 * math.exp(-0.025)
    # The price loses only at second order: an error of 0.1 here costs it 4e-4.
    assert (time, held) == pytest.approx((0.5, 100 - price), abs=0.1)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    figure = result.plot()
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[time, price]]
    pyplot.close(figure)


@pytest.mark.parametrize(("strike", "rmse"), [(108, 0.03), (111, 0.03), (108, 0.01)])
def test_extrapolation_allows_for_a_spot_next_to_the_boundary(strike, rmse):
    fields = {"s0": 100, "sigma": 0.15, "rate": 0.08}
    exact = exercise.american(Spec("GBM", **fields), Spec("European", strike=strike, kind="put"), 5)
    result = wmlmc.price(GBM(**fields), American(put(strike)), maturity=5, rmse=rmse, rng=1)
    assert result.rmse <= rmse
    assert (
        abs(result.value - exact.value) < result.bias + 3 * result.standard_error + exact.precision
    )


def test_a_digital_at_its_strike_pays_nothing_now():
    exact = math.exp(-0.05) * ndtr(0.15)
    check(BASE, Bermudan(wmlmc.Digital(100), [0, 1]), exact, 2e-3)


def test_a_spot_of_zero_is_bumped_upward():
    model, options = wmlmc.CIR(0, 1, 0.04, 0.2), {"maturity": 1, "rmse": 1e-2, "rng": 1}
    result = wmlmc.price(model, American(European(0.04, "put")), greeks=["delta"], **options)
    assert result.greeks["delta"].value == pytest.approx(-1, abs=0.04)  # it is exercised at once


@pytest.mark.parametrize("seed", range(3))
def test_an_american_spread_is_exercised_at_its_cap(seed):
    """So it is a knock-out with a rebate, and missing the moment costs the root of a step."""
    capped = Spec("Barrier", strike=100, barrier=110, knock="up-out", rebate=10, kind="call")
    exact = truth(Spec("GBM", s0=100, sigma=0.2, rate=0.05), capped, 1.0).value
    result = wmlmc.price(
        BASE, American(European(100) - European(110)), maturity=1, rmse=0.1, rng=seed
    )
    low, high = result.confidence_interval()
    assert low < exact < high < low + 0.5


@pytest.mark.parametrize(
    ("payoff", "order"),
    [
        (European(100), 1),
        (European(90, "put"), 1),
        (European(90, "put") + European(110), 1),
        (wmlmc.Digital(110), 0.5),
        (European(100, "put") - European(90, "put"), 0.5),
    ],
)
def test_only_a_peak_halves_an_americans_order(payoff, order):
    assert wmlmc.PathHierarchy(BASE, American(payoff), maturity=1).bias_decay == (2**order,)


def test_a_book_of_expired_rights_pays_what_exercise_would():
    book = [American(European(110, "put")), American(European(90))]
    assert wmlmc.price(BASE, book, maturity=0, rmse=0.1).value == pytest.approx([10, 10])
