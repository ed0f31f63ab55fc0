"""Sensitivities, theta and cross gammas, against differences of independent prices."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import black_scholes, built, call, merton
from population.spec import Spec
from population.truths import risks, truth
from scipy import stats
from toy_simulators import judged

import wmlmc

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
CALL = wmlmc.European(100)
CALL_SPEC = Spec("European", strike=100, kind="call")
SKEW = {
    "times": [0.0, 1.0],
    "spots": [80.0, 100.0, 125.0],
    "vols": [[0.3, 0.2, 0.17], [0.26, 0.22, 0.2]],
}


def price(model, payoff=CALL, **options):
    return wmlmc.price(model, payoff, **{"maturity": 1.0, "rng": 3, **options})


def slope(function, x, step=1e-5):
    """Of a function of a number or an array, in each entry."""
    x = np.array(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + d) - function(x - d)) / (2 * step) for d in moves], x.shape)


def assert_risk(estimate, exact, accuracy):
    """Bounds the error by the error bar, and the error bar by a share of the largest entry."""
    size = np.abs(exact).max()
    assert np.shape(estimate.value) == np.shape(exact)
    np.testing.assert_array_less(estimate.rmse, accuracy * size)
    np.testing.assert_array_less(abs(estimate.value - exact), 4.5 * estimate.rmse + 1e-5 * size)


@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_every_argument_of_heston(sampling):
    numbers = {"v0": 0.05, "kappa": 2.0, "theta": 0.04, "xi": 0.4, "rho": -0.6}
    model = Spec("Heston", s0=100.0, **numbers, rate=0.03, dividend=0.01)
    result = price(built(model), sensitivities="all", rmse=4e-3, sampling=sampling)
    assert list(result.sensitivities) == list(model.fields)
    assert not result.notes
    for name, estimate in result.sensitivities.items():
        exact = risks.sensitivity(model, CALL_SPEC, 1.0, name).value
        assert_risk(estimate, exact, 0.15 if name in ("kappa", "rho") else 0.04)


@pytest.mark.parametrize(("intensity", "strike", "rmse"), [(1.5, 100, 2e-3), (0.02, 250, 2e-5)])
def test_the_intensity_of_jumps_has_a_likelihood_ratio(intensity, strike, rmse):
    """The second is so rare that the run shifts the jumps."""
    numbers = np.array([0.2, intensity, 0.1, 0.3])
    names = ("sigma", "intensity", "log_jump_mean", "log_jump_std")
    model = wmlmc.Merton(100, *numbers, rate=0.05)
    result = price(model, wmlmc.European(strike), sensitivities=names, rmse=rmse)
    assert ("importance" in str(result)) == (strike > 100)
    exact = slope(lambda x: merton(100, strike, *x, 0.05, 1.0), numbers)
    for name, each in zip(names, exact, strict=True):
        assert_risk(result.sensitivities[name], each, 0.05)


def test_spots_volatilities_and_correlation_keep_their_labels():
    names, spots, vols = ["A", "B"], [100.0, 90.0], [0.3, 0.2]
    model = wmlmc.MultiGBM(pd.Series(spots, names), pd.Series(vols, names)[::-1], 0.5)

    def exchange(s0=spots, sigma=vols, corr=0.5):
        variance = sigma[0] ** 2 + sigma[1] ** 2 - 2 * corr * sigma[0] * sigma[1]
        return black_scholes(*s0, variance, 1, 1)

    book = {"spread": wmlmc.Basket(0, [1, -1])}
    result = price(model, book, sensitivities="all", greeks="delta", rmse=1e-3)
    found = result.sensitivities
    assert_risk(found["s0"], slope(lambda x: exchange(s0=x), spots)[:, None], 1e-3)
    assert_risk(found["sigma"], slope(lambda x: exchange(sigma=x), vols)[:, None], 1e-3)
    assert_risk(
        found["corr"], (slope(lambda x: exchange(corr=x), 0.5) * (1 - np.eye(2)))[..., None], 1e-2
    )
    data = json.loads(json.dumps(result.to_dict()))
    assert data["sensitivities"]["corr"]["labels"] == [names, names, ["spread"]]
    assert data["greeks"]["delta"]["labels"] == [names, ["spread"]]
    assert "corr[A, B, spread]" in str(result)


@pytest.mark.parametrize("scheme", ["matched", "milstein"])
def test_each_node_of_a_surface(scheme):
    model = Spec("LocalVol", s0=100.0, **SKEW, rate=0.03)
    exact = slope(lambda x: truth(model.but(vols=x), CALL_SPEC, 1.0).value, SKEW["vols"], 2e-3)
    result = price(built(model), sensitivities="vols", rmse=3e-3, scheme=scheme)
    assert_risk(result.sensitivities["vols"], exact, 0.03)
    assert result.to_dict()["sensitivities"]["vols"]["labels"] == [SKEW["times"], SKEW["spots"]]


def test_a_fitted_surface_has_the_vegas_of_its_quotes():
    """A quoted option is hedged by itself, and by no other expiry's."""
    times, strikes = [0.5, 1.0, 2.0], np.arange(70.0, 141, 10)
    vols = 0.2 - 0.1 * np.log(strikes / 100) + np.array([[0.0], [0.01], [0.015]])
    vols[0, 0] = np.nan
    model = wmlmc.LocalVol.from_implied(100, times, strikes, vols, rate=0.03)
    found = price(model, sensitivities="vols", rmse=2e-3).sensitivities["vols"]
    vega = slope(lambda x: call(sigma=x, rate=0.03), 0.21)
    assert found.value.shape == (3, 8)
    assert found.value[0, 0] == found.rmse[0, 0] == 0
    errors = np.hypot.reduce(found.standard_error, axis=1)
    assert (abs(found.value.sum(axis=1) - [0, vega, 0]) < 3 * errors + 1e-9).all()
    assert errors.max() < 0.2 * vega
    # The fit's smoothing gives its neighbours the rest.
    assert found.value[1, 3] + 2 * found.standard_error[1, 3] > 0.8 * vega


@pytest.mark.parametrize("made", ["from_zero_rates", "from_discount_factors"])
def test_pillars_of_a_curve_under_a_continuous_average(made):
    """The average feels each pillar within the one step that the price needs."""
    times, rates = np.array([0.3, 0.6, 1.5, 3.0]), np.full(4, 0.04)
    given = rates if made == "from_zero_rates" else np.exp(-rates * times)

    def exact(numbers):
        curve = getattr(wmlmc.Curve, made)(times, numbers)
        growth = curve.integral((np.arange(3000) + 0.5) / 3000).mean() - 0.2**2 / 12
        return black_scholes(100, 100, 0.2**2 / 3, curve.discount(1.0), math.exp(growth))

    model = wmlmc.GBM(100, 0.2, getattr(wmlmc.Curve, made)(times, given))
    found = price(model, wmlmc.Asian(100, "geometric"), sensitivities="rate", rmse=1e-3)
    assert_risk(found.sensitivities["rate"], slope(exact, given), 2e-3)
    assert found.sensitivities["rate"].rmse[3] == 0  # it is past the maturity


def test_cash_dividends_and_a_short_rate():
    cash = Spec("CashDividends", times=[0.4, 0.8], amounts=[4.0, 3.0])
    model = Spec("GBM", s0=100.0, sigma=0.25, rate=0.03, dividend=cash)

    def paying(amounts):
        return truth(model.but(dividend=cash.but(amounts=amounts.tolist())), CALL_SPEC, 1.0).value

    found = price(built(model), sensitivities="dividend", rmse=1e-3).sensitivities
    assert_risk(found["dividend"], slope(paying, cash.amounts, 1e-3), 1e-3)

    rate = Spec("HullWhite", curve=0.03, a=0.2, sigma=0.03, rho=0.4)
    model = model.but(rate=rate, dividend=0.0)
    found = price(built(model), maturity=5, sensitivities="rate", rmse=5e-3).sensitivities
    for key, field in zip(found, rate.fields, strict=True):
        exact = slope(
            lambda x, field=field: (
                truth(model.but(rate=rate.but(**{field: x})), CALL_SPEC, 5.0).value
            ),
            rate.fields[field],
        )
        assert_risk(found[key], exact, 0.02)
    assert list(found) == ["rate", "rate.a", "rate.sigma", "rate.rho"]


def note(prices):
    early, late = prices.T
    redeemed = np.where(late >= 100, 108, np.where(late >= 70, 100, late))
    return np.stack([104.0 * (early >= 100), (early < 100) * redeemed], axis=1)


@pytest.mark.parametrize(
    ("options", "jit", "said", "accuracy"),
    [
        ({}, None, "", 1e-3),
        ({"techniques": False}, None, "its comparisons fell back to bumps", 0.02),
        ({"techniques": False, "differentiation": "bumps"}, None, "fell back to wide bumps", 0.02),
    ],
)
def test_a_false_promise_of_continuity(options, jit, said, accuracy):
    payoff = wmlmc.PathPayoff(note, [0.5, 1.0], continuous=True, jit=jit)
    result = price(
        wmlmc.GBM(100, 0.25, rate=0.03), payoff, sensitivities="s0", rmse=2e-3, **options
    )
    assert_risk(result.sensitivities["s0"], 0.314654, accuracy)
    assert said in str(result)
    assert bool(result.notes) == bool(said)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("rebate", [0.0, 3.0])
def test_a_dated_barrier(flat, rebate):
    """Preintegrated, or under a flat local volatility by its comparisons."""
    model, dates = Spec("GBM", s0=100.0, sigma=0.2, rate=0.03), (np.arange(1, 7) / 6).tolist()
    payoff = Spec(
        "Barrier", strike=100, barrier=120, knock="up-out", rebate=rebate, monitoring=dates
    )
    simulated = wmlmc.LocalVol(100, [0], [100], [[0.2]], 0.03) if flat else built(model)
    result = price(simulated, built(payoff), sensitivities="all", rmse=4e-3)
    exact = risks.sensitivity(model, payoff.but(kind="call"), 1.0, "sigma").value
    assert_risk(
        result.sensitivities["vols" if flat else "sigma"], [[exact]] if flat else exact, 0.03
    )
    assert bool(result.notes) == (flat or rebate > 0)


def test_a_jump_in_an_sde_falls_back_to_bumps():
    """Its drift is 0 below 1000, which no path reaches, so the value is Black's."""
    model = wmlmc.SDE(100, lambda x, t: np.where(x > 1000, 1.0, 0.0), lambda x, t: 0.2 * x)
    result = price(model, sensitivities="s0", rmse=1e-2)
    assert "the SDE's functions jump" in result.notes[0]
    assert_risk(result.sensitivities["s0"], stats.norm.cdf(0.1), 0.02)


def test_a_risk_that_no_path_saw_is_not_zero_without_error():
    found = price(BASE, wmlmc.European(400), sensitivities="all", rmse=0.1).sensitivities
    assert all(each.value == 0 < each.standard_error for each in found.values())


def test_the_edge_of_a_range():
    twins = wmlmc.MultiGBM([100, 100], 0.2, 1.0, rate=0.05)
    result = price(twins, wmlmc.BestOf(100), sensitivities=("s0", "corr"), rmse=1e-2)
    assert np.isnan(result.sensitivities["corr"].value[0, 1])
    assert "corr are NaN" in str(result)
    assert_risk(result.sensitivities["s0"], [0.636831 / 2] * 2, 1e-2)

    model = Spec("Heston", s0=100.0, v0=0.04, kappa=1.0, theta=0.04, xi=0.3, rho=-1.0)
    result = price(built(model), sensitivities="rho", rmse=3e-3)
    near, far = (truth(model.but(rho=x), CALL_SPEC, 1.0).value for x in (-0.98, -0.96))
    assert result.notes == ("Sensitivities to rho fell back to bumps.",)
    assert result.sensitivities["rho"].value == pytest.approx((far - near) / 0.02, abs=0.25)


def test_theta_lets_time_pass():
    assert_risk(price(BASE, greeks="theta", rmse=1e-3).greeks["theta"], -6.414028, 2e-4)
    dates = np.array([0.25, 0.5, 0.75])

    def later(passed):
        payoff = Spec("Barrier", strike=100, barrier=120, knock="up-out", kind="call")
        model = Spec("GBM", s0=100.0, sigma=0.2, rate=0.05)
        return truth(model, payoff.but(monitoring=(dates - passed).tolist()), 0.75 - passed).value

    payoff = wmlmc.Barrier(100, 120, "up-out", monitoring=dates)
    found = price(BASE, payoff, maturity=0.75, greeks="theta", rmse=5e-3).greeks["theta"]
    assert_risk(found, slope(later, 0.0, 1e-3), 1e-2)
    with pytest.raises(ValueError, match="'theta', which is undefined"):
        price(BASE, maturity=0, greeks="theta", rmse=1)


def test_theta_of_an_average_obeys_the_pricing_equation():
    """It does so only if the average accrues at the spot while the time passes."""
    rmse = {"value": 1e-2, "theta": 3e-2, "delta": 1e-3, "gamma": 2e-4}
    result = price(BASE, wmlmc.Asian(100), greeks=("theta", "delta", "gamma"), rmse=rmse)
    theta, delta, gamma = (each.value for each in result.greeks.values())
    assert theta + 5 * delta + 200 * gamma == pytest.approx(0.05 * result.value, abs=0.2)


@pytest.mark.parametrize("differentiation", ["adjoint", "bumps"])
def test_cross_gammas(differentiation):
    """Of a call on a geometric mean, which is lognormal."""
    spots, vols = np.array([100.0, 95, 110]), np.array([0.2, 0.3, 0.25])
    variance = vols @ (0.4 + 0.6 * np.eye(3)) @ vols / 9
    growth = math.exp(variance / 2 - (vols**2).mean() / 2)

    def exact(x):
        return black_scholes(x.prod() ** (1 / 3), 100, variance, 1, growth)

    gammas = [slope(lambda x, k=k: slope(exact, x, 0.05)[k], spots, 0.05) for k in range(3)]
    payoff = wmlmc.PathPayoff(lambda s: np.maximum(s[:, 0].prod(axis=1) ** (1 / 3) - 100, 0), [1])
    options = {"differentiation": differentiation, "techniques": False}
    rmse = {"value": 1.0, "cross_gamma": 4e-5}
    result = price(
        wmlmc.MultiGBM(spots, vols, 0.4), payoff, greeks="cross_gamma", rmse=rmse, **options
    )
    assert_risk(result.greeks["cross_gamma"], gammas, 0.03)


def test_the_total_of_a_book():
    book, options = [CALL, -2 * wmlmc.Digital(105)], {"maturity": [1, 0.5], "levels": 0}
    options |= {"greeks": ("delta", "gamma"), "sensitivities": "sigma", "budget": 1e5}
    each, total = (price(BASE, book, risk_of=x, **options) for x in ("trades", "total"))
    for name, risk in (total.greeks | total.sensitivities).items():
        assert risk.value == pytest.approx(
            (each.greeks | each.sensitivities)[name].value.sum(), 1e-7
        )
    assert total.value.shape == (2,)


def test_a_rough_trade_leaves_the_bumps_of_the_others_alone():
    """The second asset is never the best, but a wide bump would make it so."""
    model = wmlmc.MultiGBM([100, 99.5], 0.2, 1.0, rate=0.05)
    rough = wmlmc.PathPayoff(lambda s: s[:, 0].sum(axis=1) > 200, [1.0], scale=1.0)
    for way in ("auto", "bumps"):
        options = {"greeks": "vega", "techniques": False, "differentiation": way}
        vega = price(model, [wmlmc.BestOf(100), rough], rmse=0.05, **options).greeks["vega"]
        assert vega.value[:, 0] == pytest.approx([37.524, 0], abs=0.2)
        assert vega.value[1, 0] == 0


def test_two_hundred_deltas_print_in_a_few_rows():
    model, payoff = (
        wmlmc.MultiGBM([100] * 200, 0.2, 0.3, rate=0.05),
        wmlmc.Basket(100, [0.005] * 200),
    )
    result = price(model, payoff, greeks="delta", rmse={"value": 0.1, "delta": 1e-4})
    assert_risk(result.greeks["delta"], [0.003468] * 200, 0.03)
    assert result.greeks["delta"].value.mean() == pytest.approx(0.003468, abs=1e-5)
    assert "and 195 smaller" in str(result)


def test_skipped_dates_carry_the_vegas_too():
    model = wmlmc.LocalVol(100, **SKEW, rate=0.03)
    daily = wmlmc.Asian(100, fixings=np.arange(1, 253) / 252)
    fast, plain = (
        price(model, daily, sensitivities="vols", rmse=rmse, techniques=techniques)
        for rmse, techniques in ((2e-3, "skipping"), (1e-2, False))
    )
    assert "skipped dates" in str(fast)
    a, b = fast.sensitivities["vols"], plain.sensitivities["vols"]
    assert_risk(replace(a, standard_error=np.hypot(a.rmse, b.rmse), bias=0), b.value, 0.06)


def test_a_run_resumes_and_travels(tmp_path):
    model, file = wmlmc.LocalVol(100, **SKEW), tmp_path / "run"
    hierarchy = wmlmc.PathHierarchy(model, CALL, maturity=1, sensitivities="all", greeks="theta")
    straight, saved = (wmlmc.Estimator(hierarchy, rng=1) for _ in range(2))
    for each in (straight, saved):
        each.run(rmse=0.2)
    saved.save(file)
    resumed = wmlmc.Estimator.load(file, pickle.loads(pickle.dumps(hierarchy)))
    first, second = (x.run(rmse=0.05).to_dict()["sensitivities"] for x in (straight, resumed))
    assert first == second
    with pytest.raises(wmlmc.CheckpointError, match="sensitivities"):
        wmlmc.Estimator.load(file, wmlmc.PathHierarchy(model, CALL, maturity=1, greeks="theta"))


def test_the_numpy_engine_bumps():
    result = price(BASE, sensitivities=("sigma", "dividend"), engine="numpy", rmse=0.03)
    assert_risk(result.sensitivities["sigma"], 37.524035, 0.02)
    assert_risk(result.sensitivities["dividend"], -63.683065, 0.02)
    assert "NumPy" in result.notes[0]


@pytest.mark.parametrize("differentiation", ["auto", "adjoint"])
def test_greeks_a_hair_from_a_barrier(differentiation):
    targets = {"value": 1e-3, "delta": 2e-3, "gamma": 1e-3}
    model, barrier = replace(BASE, s0=90.001), wmlmc.Barrier(100, 90)
    options = {"greeks": ["delta", "gamma"], "rmse": targets, "differentiation": differentiation}
    greeks = price(model, barrier, **options).greeks
    assert_risk(greeks["delta"], 0.94449, 3e-3)
    assert_risk(greeks["gamma"], -0.02623, 0.04)


def test_derivatives_that_explode_near_zero_variance_are_bumped():
    model = Spec("Heston", s0=100, v0=0.08, kappa=0.12, theta=0.035, xi=1.4, rho=-0.5, rate=0.06)
    put = Spec("European", strike=1700, kind="put")
    result = price(
        built(model), built(put), maturity=34, scheme="euler", sensitivities="xi", rmse=10
    )
    assert "fell back to bumps" in result.notes[0]
    xi = result.sensitivities["xi"]
    assert abs(xi.value - risks.sensitivity(model, put, 34, "xi").value) < 4 * xi.rmse
    assert xi.standard_error < 100  # the adjoint's overflows


def test_a_jump_that_few_paths_come_near_is_in_the_error_bar():
    model = Spec("GBM", s0=100, sigma=0.1, rate=0.016, dividend=0.024)
    fields = {"knock": "down-out", "kind": "call", "rebate": 0.035, "monitoring": [0.0095, 0.014]}
    barrier = Spec("Barrier", strike=94.6, barrier=96, **fields)
    options = {"maturity": 0.027, "sensitivities": "sigma", "rmse": 0.1}
    runs = [price(built(model), built(barrier), rng=seed, **options) for seed in range(40)]
    exact = risks.sensitivity(model, barrier, 0.027, "sigma").value
    ratio, coverage = judged([each.sensitivities["sigma"] for each in runs], exact)
    assert 0.2 < ratio < 1.3
    assert coverage >= 0.9


def test_paths_that_are_absorbed_take_wide_bumps():
    model = Spec("CEV", s0=100, sigma=1931, beta=-0.75, rate=0.015)
    put = Spec("European", strike=190, kind="put")
    options = {"maturity": 2.5, "greeks": "rho", "rmse": {"value": 1.0, "rho": 8}, "max_cost": 1e7}
    assert_risk(
        price(built(model), built(put), **options).greeks["rho"],
        truth(model, put, 2.5, "rho").value,
        0.02,
    )


@pytest.mark.parametrize("name", ["European", "Digital"])
def test_theta_counts_the_jumps_that_passing_time_removes(name):
    fields = {"intensity": 0.005, "log_jump_mean": 0.55, "log_jump_std": 0.1, "rate": 0.03}
    model, payoff = Spec("Merton", s0=100, sigma=0.1, **fields), Spec(name, strike=120, kind="call")
    exact = risks.theta(model, payoff, 1.0).value
    rmse = {"value": 1.0, "theta": 0.004 * abs(exact)}
    assert_risk(
        price(built(model), built(payoff), greeks="theta", rmse=rmse).greeks["theta"], exact, 0.0041
    )


def test_a_rare_payment_does_not_freeze_the_counts_that_a_bump_moves():
    fields = {"intensity": 0.02, "log_jump_mean": 0.1, "log_jump_std": 0.3, "rate": 0.05}
    model, far = Spec("Merton", s0=100, sigma=0.2, **fields), CALL_SPEC.but(strike=250)
    options = {"greeks": "theta", "sensitivities": "intensity", "differentiation": "bumps"}
    result = price(built(model), built(far), rmse={"value": 4e-5, "theta": 1.0}, **options)
    assert_risk(result.greeks["theta"], risks.theta(model, far, 1.0).value, 0.15)
    exact = risks.sensitivity(model, far, 1.0, "intensity").value
    assert_risk(result.sensitivities["intensity"], exact, 0.2)


def test_a_budget_is_not_spent_on_a_control_that_serves_the_price_alone():
    model, basket = wmlmc.MultiGBM([100] * 12, 0.2, 0.4), wmlmc.Basket(100, [1 / 12] * 12)
    assert price(model, basket, budget=3e5).techniques
    assert price(model, basket, sensitivities="sigma", rmse=1e-4).techniques
    assert not price(model, basket, sensitivities="sigma", budget=3e5).techniques
