"""Rights together with other trades, risks, techniques and statistics."""

import math

import numpy as np
import pytest
from oracles import assert_within_error, call
from population.spec import Spec
from population.truths import exercise
from scipy.optimize import brentq
from scipy.special import ndtr

import wmlmc
from wmlmc import GBM, American, Bermudan, European
from wmlmc.multilevel.recipe import Needs
from wmlmc.pricing.exercise.engine import _sum

BASE, PUT = GBM(100, 0.2, rate=0.05), European(100, "put")
QUARTERS = (0.25, 0.5, 0.75, 1.0)
QUARTERLY, TWICE = Bermudan(PUT, QUARTERS), Bermudan(PUT, [0.5, 1])


def bermudan(dates=QUARTERS, strike=100, **changes):
    model = Spec("GBM", **{"s0": 100, "sigma": 0.2, "rate": 0.05} | changes)
    return exercise.bermudan(model, Spec("European", strike=strike, kind="put"), dates).value


def european(s0=100, maturity=1.0, strike=100):
    return call(s0=s0, maturity=maturity, strike=strike) - s0 + strike * math.exp(-0.05 * maturity)


def priced(payoff, rmse, model=BASE, **options):
    result = wmlmc.price(model, payoff, rmse=rmse, **{"maturity": 1, "rng": 1} | options)
    assert result.converged
    return result


def assert_all_within_error(estimate, exact, rmse):
    reach = 4 * estimate.standard_error + estimate.bias + 1e-12
    assert (abs(estimate.value - np.array(exact)) < reach).all()
    assert (estimate.rmse <= rmse).all()


def test_a_hierarchy_of_rights_is_of_the_class_that_was_called():
    class Own(wmlmc.PathHierarchy):
        pass

    assert type(wmlmc.PathHierarchy(BASE, QUARTERLY, maturity=1)) is wmlmc.PathHierarchy
    result = wmlmc.estimate(Own(BASE, QUARTERLY, maturity=1), rmse=1e-2, rng=1)
    assert_within_error(result, bermudan(), 1e-2)


def test_a_book_holds_rights_sums_and_other_trades():
    book = {
        "American": American(PUT),
        "premium": QUARTERLY - PUT,
        "two rights": 2 * QUARTERLY - 3 * TWICE + 1.0,
        "short-lived": American(European(100)),
        "expired": American(European(110, "put")),
        "call": European(100),
    }
    two = 2 * bermudan() - 3 * bermudan([0.5, 1]) + math.exp(-0.05)
    fields = {"s0": 100, "sigma": 0.2, "rate": 0.05}
    american = exercise.american(Spec("GBM", **fields), Spec("European", strike=100, kind="put"), 1)
    exact = [american.value, bermudan() - european(), two, call(maturity=0.3), 10, call()]
    result = priced(book, 2e-2, maturity=[1, 1, 1, 0.3, 0, 1])
    assert_all_within_error(result, exact, 2e-2)
    assert (result.bounds[0] <= result.value).all()
    assert (result.value <= result.bounds[1]).all()


def test_a_right_joins_each_strike_of_a_sum():
    result = priced(Bermudan(European([95, 105], "put"), QUARTERS) - TWICE, 5e-3)
    exact = np.array([bermudan(strike=95), bermudan(strike=105)]) - bermudan([0.5, 1])
    assert_all_within_error(result, exact, 5e-3)


def test_the_gaps_of_opposite_rights_add_up():
    """Both rights are the same, so the samples cancel. The error of the rules must not."""
    model = wmlmc.MultiGBM([100] * 3, 0.2, 0.0, rate=0.05, dividend=0.1)
    right = Bermudan(wmlmc.BestOf(100), [1, 2, 3])
    result = priced([right, 2 * right - right], 1.0, model, maturity=3)
    assert result.value[1] == pytest.approx(result.value[0])
    assert result.bias[1] == pytest.approx(3 * result.bias[0])
    assert result.bias[0] > 1e-3


def test_the_interval_of_a_sum_covers_its_price():
    exact = bermudan() - bermudan([0.5, 1]) - 0.1 * european()
    results = [priced(QUARTERLY - TWICE - 0.1 * PUT, 2e-3, rng=seed) for seed in range(30)]
    low, high = np.transpose([each.confidence_interval() for each in results])
    assert ((low < exact) & (exact < high)).sum() >= 25
    achieved = np.sqrt(np.mean([(each.value - exact) ** 2 for each in results]))
    assert 0.3 < achieved / np.sqrt(np.mean([each.rmse**2 for each in results])) < 1.4


@pytest.mark.parametrize("s0", [70, 100])
def test_a_sum_may_exercise_a_right_at_once(s0):
    def exact(spot):
        return max(100 - spot, bermudan([0.5, 1], s0=spot)) - european(spot)

    trade, rmse = Bermudan(PUT, [0, 0.5, 1]) - PUT, {"value": 5e-3, "delta": 2e-3}
    result = priced(trade, rmse, GBM(s0, 0.2, rate=0.05), greeks=["delta"])
    assert_within_error(result, exact(s0), 5e-3)
    assert_within_error(result.greeks["delta"], exact(s0 + 0.5) - exact(s0 - 0.5), 2e-3)


SHARED_PATHS = {
    "jumps": wmlmc.Bates(100, 0.04, 2, 0.05, 0.3, -0.6, 2.0, -0.1, 0.1, rate=0.05),
    "cash": GBM(100, 0.2, rate=0.05, dividend=wmlmc.CashDividends([0.5], [5])),
    "short rate": GBM(100, 0.2, rate=wmlmc.HullWhite(0.05, 0.1, 0.02, rho=0.5)),
    "own": wmlmc.SDE(100, lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05),
}


class Bridged(wmlmc.Payoff):
    """Adds a row of noise that no right reads."""

    def value(self, path):
        return path.integral(rule="bridge")


@pytest.mark.parametrize("name", SHARED_PATHS)
def test_a_statistic_sees_a_right_on_the_same_paths_as_the_other_trades(name):
    """A right with one date is its payoff, on the fine path and on the coarse one."""
    book = [Bermudan(PUT, [1]) - PUT, PUT, Bridged()]
    hierarchy = wmlmc.PathHierarchy(SHARED_PATHS[name], book, maturity=1, base_steps=2)
    plain = hierarchy.measuring({"kind": "plain"})
    for level in (0, 2):
        deviations = np.sqrt(wmlmc.sample_level(plain, level, 256, rng=1).cov[-1, -1])
        assert deviations[0] < 1e-9
        assert deviations[1] > 5


def test_a_trade_that_needs_finer_levels_leaves_a_right_as_it_was():
    model, barrier = SHARED_PATHS["own"], wmlmc.Barrier(100, 130, "up-out", rebate=1)
    exact = [bermudan(), priced(barrier, 2e-3).value]
    assert_all_within_error(priced([QUARTERLY, barrier], 3e-2, model), exact, 3e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_moments_of_a_split_sample_are_those_of_its_sum(seed):
    rng = np.random.default_rng(seed)
    own, others = rng.exponential(1, (1 << 16, 2, 2)), rng.exponential(3, (1 << 18, 2, 1))
    whole = own + np.pad(others.reshape(-1, 4, 2, 1).mean(axis=1), [(0, 0), (0, 0), (0, 1)])
    found = _sum(*map(wmlmc.Moments.from_values, (own, others)), copies=4)
    exact = wmlmc.Moments.from_values(whole)
    assert found.mean == pytest.approx(exact.mean)
    assert found.cov == pytest.approx(exact.cov, abs=0.08)
    assert found.kurtosis == pytest.approx(exact.kurtosis, rel=0.05)


def test_other_trades_keep_their_techniques():
    result = priced([QUARTERLY, European(220)], [1e-2, 2e-7])
    assert {each.name for each in result.techniques} > {"martingale"}
    assert_all_within_error(result, [bermudan(), call(strike=220)], [1e-2, 2e-7])


def slope(name, base, step):
    return (bermudan(**{name: base + step}) - bermudan(**{name: base - step})) / (2 * step)


def test_sensitivities_in_a_book_and_of_its_total():
    own = {"s0": slope("s0", 100, 0.5), "sigma": slope("sigma", 0.2, 2e-3)}
    own["dividend"] = slope("dividend", 0.0, 1e-3)
    of_call = {"s0": ndtr(0.35), "sigma": 100 * math.exp(-(0.35**2) / 2) / math.sqrt(2 * math.pi)}
    of_call["dividend"] = -100 * ndtr(0.35)
    book, options = [-2 * QUARTERLY, European(100)], {"sensitivities": list(own)}
    trades, total = (priced(book, 2e-3, risk_of=x, **options) for x in ("trades", "total"))
    assert list(trades.sensitivities) == list(own)
    for name, value in own.items():
        exact = np.array([-2 * value, of_call[name]])
        assert_all_within_error(trades.sensitivities[name], exact, 0.01 * abs(exact))
        assert_within_error(total.sensitivities[name], exact.sum(), 0.01 * abs(exact).sum())


def test_theta_brings_every_date_nearer():
    later, sooner = (bermudan(np.add(QUARTERS, shift)) for shift in (0.005, -0.005))
    result = priced(QUARTERLY, {"value": 1e-2, "theta": 2e-2}, greeks=["theta"])
    assert_within_error(result.greeks["theta"], (sooner - later) / 0.01, 2e-2)


def test_narrower_bumps_get_new_rules():
    hierarchy = wmlmc.PathHierarchy(BASE, TWICE, maturity=1, greeks=["vega"])
    needs = Needs((1, 2), (0,), [1e-2, 1e-1], math.inf, False, 1, {})
    rules = hierarchy.fit(needs).recipe
    assert hierarchy.under(rules).fit(needs) is None
    assert hierarchy.under(rules | {"halvings": 1}).fit(needs).afresh


def law_of_twice():
    """Return what the best rule is paid on a fine grid of two normals, and their weights."""
    z = np.linspace(-6, 6, 1501)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    growth = np.exp(0.015 + 0.2 * math.sqrt(0.5) * z)
    boundary = brentq(lambda s: european(s, 0.5) - (100 - s), 60, 100)
    half, end = 100 * growth[:, None], 100 * np.outer(growth, growth)
    early, late = math.exp(-0.025) * (100 - half), math.exp(-0.05) * np.maximum(100 - end, 0)
    return np.where(half < boundary, early, late), np.outer(weights, weights)


def test_a_statistic_is_of_what_the_rule_pays():
    paid, weights = law_of_twice()
    variance = (weights * paid**2).sum() - (weights * paid).sum() ** 2
    assert_within_error(priced(TWICE, 0.2, statistic=wmlmc.Variance()), variance, 0.2)
    result = priced(TWICE, 3e-3, statistic=wmlmc.CDF([0.0, 5.0, 15.0]))
    assert_all_within_error(result, [weights[paid <= x].sum() for x in (0, 5, 15)], 3e-3)
    assert "fitted rule" in result.notes[0]
    assert result.bounds is None
    assert result.boundary.shape == (1, 2)
