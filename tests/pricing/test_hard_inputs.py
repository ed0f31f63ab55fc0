"""Inputs on which Monte Carlo libraries are known to go wrong."""

import math

import numpy as np
import pytest
from oracles import assert_within_error, black_scholes, call, cir_bond

import wmlmc

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
CALL = wmlmc.European(100)
WAYS = [{}, {"scheme": "euler", "sampling": "random"}, {"scheme": "milstein"}]


def price(model=BASE, payoff=CALL, maturity=1.0, rng=1, **options):
    return wmlmc.price(model, payoff, maturity=maturity, rng=rng, **options)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_correction_that_changes_sign_does_not_end_the_run(sampling):
    result = price(payoff=wmlmc.European(93.73), scheme="euler", rmse=0.005, sampling=sampling)
    assert len(result.levels) > 4
    assert_within_error(result, 14.155884, 0.005)


@pytest.mark.parametrize(
    ("strike", "rmse", "options"),
    [(250, 1e-5, WAYS[0]), (205, 4e-4, WAYS[1]), (205, 4e-4, WAYS[2])],
)
def test_a_far_strike_is_found(strike, rmse, options):
    result = price(payoff=wmlmc.European(strike), rmse=rmse, **options)
    assert result.standard_error > 0
    assert_within_error(result, call(strike=strike), rmse)


@pytest.mark.parametrize("options", WAYS)
def test_a_strike_that_no_path_reaches_still_has_an_error_bar(options):
    result = price(payoff=wmlmc.European(400), rmse=1e-2, **options)
    assert result.value == 0
    assert call(strike=400) < result.standard_error <= 1e-2


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize(
    ("model", "payoff", "maturity", "exact"),
    [
        (wmlmc.GBM(100, 0, rate=0.05), CALL, 1, 4.877058),
        (wmlmc.GBM(100, 0, rate=0.05), wmlmc.Barrier(100, 90), 1, 4.877058),
        (wmlmc.GBM(100, 0, rate=0.05), wmlmc.Digital(101), 1, math.exp(-0.05)),
        (wmlmc.GBM(110, 0.2, rate=0.05), CALL, 0, 10),
        (wmlmc.GBM(110, 0.2, rate=0.05), wmlmc.Asian(100), 0, 10),
        (wmlmc.GBM(110, 0.2, rate=0.05), wmlmc.Lookback(extremum=95), 0, 15),
        (wmlmc.GBM(110, 0.2, rate=0.05), wmlmc.Digital(100), 0, 1),
        (wmlmc.GBM(90, 0.2, rate=0.05), wmlmc.Barrier(100, 95), 1, 0),
        (wmlmc.GBM(90, 0.2, rate=0.05), wmlmc.Barrier(100, 95, rebate=3), 1, 3),
    ],
)
def test_problems_with_no_randomness(model, payoff, maturity, exact, options):
    result = price(model, payoff, maturity, rmse=1e-4, **options)
    assert result.standard_error == 0
    assert_within_error(result, exact, 1e-4)


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize(
    ("model", "payoff", "maturity", "exact"),
    [
        (BASE, wmlmc.European(0), 1, 100),
        (BASE, wmlmc.Digital(0), 1, math.exp(-0.05)),
        (wmlmc.GBM(90, 0.2, rate=0.05), wmlmc.Barrier(100, 95, "down-in"), 1, 5.091222),
        (wmlmc.GBM(50, 0.3, rate=0.01), wmlmc.Barrier(50, 65, "up-out"), 1, 0.731529),
        (BASE, wmlmc.Asian(100, fixings=[1]), 2, 9.940903),
        (wmlmc.GBM(36, 0.2, rate=-0.012), wmlmc.European(40, "put"), 1, 5.795076),
        (wmlmc.MultiGBM([100, 100], 0.2, 1, rate=0.05), wmlmc.Basket(100, [0.5] * 2), 1, 10.450584),
    ],
)
def test_awkward_contracts(model, payoff, maturity, exact, options):
    assert_within_error(price(model, payoff, maturity, rmse=8e-3, **options), exact, 8e-3)


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_scale_changes_nothing(scale, options):
    usual = price(rmse=0.02, **options)
    model, payoff = wmlmc.GBM(100 * scale, 0.2, rate=0.05), wmlmc.European(100 * scale)
    scaled = price(model, payoff, rmse=0.02 * scale, **options)
    assert scaled.value / scale == pytest.approx(usual.value, abs=1e-3)
    assert scaled.cost == pytest.approx(usual.cost, rel=0.01)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_an_antithetic_pair_is_one_sample_and_seeds_are_independent(sampling):
    payoff = wmlmc.European(1)
    results = [price(payoff=payoff, rmse=0.02, rng=seed, sampling=sampling) for seed in range(200)]
    values = np.array([result.value for result in results])
    reported = math.sqrt(np.mean([result.standard_error**2 for result in results]))
    assert values.std() == pytest.approx(reported, rel=0.22)
    assert len(set(values)) == 200
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.3


@pytest.mark.parametrize("options", WAYS)
def test_an_absurd_target_is_refused_after_the_pilot(options):
    with pytest.raises(wmlmc.BudgetError, match=r"rmse=1e-12.*projected cost") as caught:
        price(rmse=1e-12, **options)
    assert caught.value.result.cost < 1e6


def test_cir_bond_where_feller_fails():
    result = price(wmlmc.CIR(0.1, 0.1, 0.1, 0.5), wmlmc.ZeroCouponBond(), 10, rmse=5e-4)
    assert_within_error(result, 0.640150, 5e-4)


@pytest.mark.parametrize("scheme", wmlmc.CIR.schemes)
def test_variance_starting_at_zero(scheme):
    bond = price(wmlmc.CIR(0, 1, 0.05, 0.2), wmlmc.ZeroCouponBond(), 2, rmse=1e-4, scheme=scheme)
    assert_within_error(bond, cir_bond(0, 1, 0.05, 0.2, 2), 1e-4)
    heston = price(wmlmc.Heston(100, 0, 2, 0.04, 1e-3, -0.5), rmse=0.01, scheme=scheme)
    variance = 0.04 * (1 + math.expm1(-2) / 2)
    assert_within_error(heston, black_scholes(100, 100, variance, 1, 1), 0.01)


@pytest.mark.parametrize("scheme", wmlmc.GBM.schemes)
def test_geometric_asian_on_a_step_that_goes_negative(scheme):
    model, payoff = wmlmc.GBM(100, 1.0, rate=0.05), wmlmc.Asian(100, "geometric")
    exact = black_scholes(100, 100, 5 / 3, math.exp(-0.25), math.exp(0.125 - 5 / 12))
    assert_within_error(price(model, payoff, 5, rmse=0.3, scheme=scheme, base_steps=1), exact, 0.3)


@pytest.mark.parametrize(
    ("model", "payoff", "greek", "exact"),
    [
        (BASE, CALL, "gamma", 0.018762),
        (BASE, wmlmc.Digital(100), "delta", 0.018762),
        (wmlmc.GBM(0.005, 0.2, rate=0.05), wmlmc.European(0.005), "delta", 0.636831),
    ],
)
def test_greeks_that_bumping_gets_wrong(model, payoff, greek, exact):
    estimate = price(model, payoff, greeks=[greek], rmse=1e-4).greeks[greek]
    assert estimate.standard_error > 0
    assert_within_error(estimate, exact, 1e-4)


def test_local_volatility_is_flat_outside_its_grid():
    model = wmlmc.LocalVol(100, [0.25, 0.5], [80, 100, 120], np.full((2, 3), 0.2), rate=0.05)
    assert_within_error(price(model, rmse=2e-3), 10.450584, 2e-3)


def test_numbers_of_any_type_give_the_same_bits():
    series = pytest.importorskip("pandas").Series
    clean = price(
        wmlmc.GBM(100.0, 0.25, rate=0.0), wmlmc.Asian((90.0, 100.0), fixings=(0.5, 1.0)), rmse=0.125
    )
    for sequence in (list, np.float32, lambda values: series(values, index=[7, 3])):
        model = wmlmc.GBM(np.int64(100), np.float32(0.25), rate=0)
        payoff = wmlmc.Asian(sequence([90, 100]), "Arithmetic", sequence([1, 0.5]), kind="Call")
        other = price(model, payoff, 1, np.int32(1), rmse=np.float32(0.125), method="WMLMC")
        assert other.value.tolist() == clean.value.tolist()


def test_a_date_that_single_precision_rounds_past_maturity():
    payoff = wmlmc.Asian(100, fixings=np.float32([0.3]))
    assert_within_error(price(payoff=payoff, maturity=0.3, rmse=1e-3), call(maturity=0.3), 1e-3)


def test_a_spike_in_local_volatility_is_not_stepped_over():
    model = wmlmc.LocalVol(100, [0, 0.1, 0.11, 0.12, 1], [100], [[0.2], [0.2], [0.8], [0.2], [0.2]])
    variance = 0.98 * 0.04 + 0.02 * (0.04 + 0.16 + 0.64) / 3
    assert_within_error(price(model, rmse=0.01), black_scholes(100, 100, variance, 1, 1), 0.01)


def test_milstein_survives_a_cliff_in_local_volatility():
    model = wmlmc.LocalVol(100, [0], [50, 130, 135, 140, 200], [[0.2, 0.2, 1, 0.2, 0.2]])
    forward = price(model, wmlmc.European(0), rmse=0.05)
    assert_within_error(forward, 100, 0.05)


def test_a_mean_that_lies_in_a_far_tail_is_found_or_refused():
    wide = price(wmlmc.GBM(100, 1.0, rate=0.05), maturity=8, rmse=2)
    assert_within_error(wide, call(sigma=1.0, maturity=8), 2)
    wider = {"model": wmlmc.GBM(100, 3.0), "maturity": 10, "rmse": 0.5}
    assert_within_error(price(**wider), call(sigma=3.0, rate=0.0, maturity=10), 0.5)
    with pytest.raises(wmlmc.BudgetError):
        price(**wider, techniques=False)


def test_a_greeks_bump_ignores_volatility_after_maturity():
    model = wmlmc.GBM(100, wmlmc.PiecewiseConstant([1], [0.01, 1.0]))
    gamma = price(model, greeks="gamma", smoothing=False, rmse=1e-3).greeks["gamma"]
    assert_within_error(gamma, 0.398937, 1e-3)


@pytest.mark.parametrize("spot", [50, 100])
def test_an_expired_digital_at_its_strike_pays_nothing(spot):
    assert price(wmlmc.GBM(spot, 0.2), wmlmc.Digital(spot), 0, rmse=1e-3).value == 0


def test_a_call_allows_for_the_volatility_in_its_upper_tail():
    rising = wmlmc.LocalVol(100, [0], [100, 300], [[0.3, 0.8]])
    falling = wmlmc.LocalVol(100, [0], [100, 300], [[0.3, 0.1]])
    assert falling.tail_spread(4) == pytest.approx(0.6)
    assert 1.0 < rising.tail_spread(4) <= 1.6
    options = {"maturity": 6, "rmse": 2, "sampling": "random"}
    errors = [price(rising, wmlmc.European(0), rng=k, **options).value - 100 for k in range(12)]
    assert 0.3 < math.sqrt(np.mean(np.square(errors))) < 3


def test_eulers_heston_steps_resolve_the_variance_near_zero():
    model = wmlmc.Heston(100, 0.01, 0.08, 0.03, 1.0, -0.7)
    clipped, matched = (
        wmlmc.PathHierarchy(model, CALL, maturity=30, scheme=scheme) for scheme in ("euler", "tq")
    )
    assert 30 / clipped.cost((clipped.min_level - 2,)) <= 2 * 0.03
    assert matched.min_level < clipped.min_level


def test_a_gap_far_below_the_error_is_no_broken_coupling():
    model = wmlmc.SDE(100, lambda x, t: 0.03 * x, lambda x, t: 0.42 * x, rate=0.075)
    options = {"maturity": 9.5, "scheme": "euler", "sampling": "random", "rmse": 0.12}
    result = price(model, wmlmc.AssetOrNothing(12_400), **options)
    d1 = (math.log(100 / 12_400) + (0.03 + 0.42**2 / 2) * 9.5) / (0.42 * math.sqrt(9.5))
    assert result.converged
    assert_within_error(result, 50 * math.exp(-0.045 * 9.5) * math.erfc(-d1 / math.sqrt(2)), 0.12)


@pytest.mark.parametrize("method", ["wmlmc", "mlmc"])
def test_a_worthless_trade_on_many_dates_is_cheap(method):
    """Its level 0 is fine already, and a level's own samples rule out what sparser ones missed."""
    asian = wmlmc.Asian(40, "geometric", np.arange(1, 65) / 64, kind="put")
    options = {"scheme": "euler", "method": method, "max_cost": 2e7, "rng": 1}
    result = wmlmc.price(wmlmc.GBM(100, 0.2), asian, maturity=1, rmse=3e-3, **options)
    assert result.converged
    assert result.value < 1e-6
