"""`SDE` and `PathPayoff` against built-in models and closed forms, however they are run."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from user_cases import BASE, CALL, RATE, final_call, growth, level, own_gbm, proportional

import wmlmc
from wmlmc import SDE, PathPayoff

DATES = [0.25, 0.5, 1.0]
WAYS = {
    "traced": (True, "compiled"),
    "callback": (False, "compiled"),
    "numpy": (False, "numpy"),
}
each_way = pytest.mark.parametrize(("jit", "engine"), WAYS.values(), ids=WAYS)
each_jit = pytest.mark.parametrize("jit", [True, False])


def black(forward, strike, deviation):
    d = math.log(forward / strike) / deviation + 0.5 * deviation
    return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)


def assert_priced(model, payoff, truth, rmse, maturity=1.0, **options):
    result = wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=3, **options)
    assert result.converged
    assert result.rmse <= rmse
    assert abs(result.value - truth) < 4 * rmse


@each_way
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    "payoff",
    [CALL, wmlmc.Digital(100), wmlmc.Asian(100), wmlmc.Barrier(100, 90), wmlmc.Lookback()],
    ids=lambda payoff: type(payoff).__name__,
)
def test_own_igbm_takes_the_built_in_paths(jit, engine, scheme, payoff):
    own = SDE(100, lambda x, t: 2 * (100 - x), proportional, rate=RATE, jit=jit)
    built_in = wmlmc.IGBM(100, 2, 100, 0.2, rate=RATE)
    options = {"scheme": scheme, "engine": engine, "count": 64}
    expected = level(built_in, payoff, **options)
    assert_allclose(level(own, payoff, **options), expected, rtol=1e-9, atol=1e-15)


@each_way
@pytest.mark.parametrize(
    "model", [BASE, wmlmc.Heston(100, 0.04, 2, 0.04, 0.3, -0.7), wmlmc.Merton(100, 0.2, 1, 0, 0.1)]
)
def test_own_asian_takes_the_built_in_paths(jit, engine, model):
    own = PathPayoff(lambda s: np.maximum(s.mean(axis=1) - 100, 0), DATES, continuous=True, jit=jit)
    # Not delta, whose bumps differ in size and so can straddle the strike on different paths.
    options = {"engine": engine, "count": 64, "greeks": ["vega", "rho"], "smoothing": False}
    options["differentiation"] = "bumps"  # which is all that an untraced function has
    built_in = level(model, wmlmc.Asian(100, fixings=DATES), **options)
    assert_allclose(level(model, own, **options), built_in, rtol=1e-7)


@each_way
def test_prices_have_an_axis_of_assets(jit, engine):
    model = wmlmc.MultiGBM([100, 90, 80], 0.3, 0.4, rate=RATE)
    own = PathPayoff(lambda s: np.maximum(s[:, -1] @ [1, -1, 0.5] - 50, 0), [0.5, 1], jit=jit)
    built_in = level(model, wmlmc.Basket(50, [1, -1, 0.5]), engine=engine, count=64)
    assert_allclose(level(model, own, engine=engine, count=64), built_in, rtol=1e-9)


@each_way
def test_cash_flows_are_discounted_from_their_dates(jit, engine):
    def value(function):
        payoff = PathPayoff(function, [0, 0.5, 1], jit=jit)
        return level(BASE, payoff, index=0, maturity=2.0, engine=engine)[0]

    coupons = np.array([1.0, 2.0, 4.0])
    assert value(lambda s: 0 * s + coupons) == pytest.approx(coupons @ np.exp([0, -0.025, -0.05]))
    assert value(lambda s: s[:, 0]) == pytest.approx(100 * math.exp(-0.1))


@each_way
def test_time_reaches_the_functions(jit, engine):
    model = own_gbm(diffusion=lambda x, t: (0.1 if t < 0.5 else 0.3) * x, jit=jit)
    truth = math.exp(-RATE) * black(100 * math.exp(RATE), 100, math.sqrt(0.05))
    assert_priced(model, CALL, truth, 0.05, base_steps=2, engine=engine)


@each_jit
def test_time_may_come_first(jit):
    swapped = own_gbm(lambda t, s: RATE * s + t, lambda _, x: 0.2 * x, jit=jit)
    assert_allclose(level(swapped), level(own_gbm(lambda x, t: RATE * x + t, jit=jit)))


def test_vasicek_bond():
    kappa, theta, sigma, maturity = 0.5, 0.04, 0.03, 5.0
    b = -math.expm1(-kappa * maturity) / kappa
    a = (theta - sigma**2 / (2 * kappa**2)) * (b - maturity) - sigma**2 * b**2 / (4 * kappa)
    model = SDE(0.0, lambda r, t: kappa * (theta - r), lambda r, t: sigma)
    assert_priced(model, wmlmc.ZeroCouponBond(), math.exp(a), 1e-4, maturity)


def lower_triangle(x, t):
    return [[0.2 * x[0], 0], [0.15 * x[1], 0.3 * math.sqrt(0.75) * x[1]]]


@each_jit
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    ("diffusion", "noise"),
    [
        (lambda x, t: np.array([0.2 * x[0], 0.3 * x[1]]), {"corr": 0.5}),
        (lower_triangle, {"factors": 2}),
    ],
    ids=["diagonal", "matrix"],
)
def test_exchange_option(jit, scheme, diffusion, noise):
    model = own_gbm(diffusion=diffusion, s0=[100, 90], jit=jit, **noise)
    margrabe = black(100, 90, math.sqrt(0.2**2 + 0.3**2 - 0.2 * 0.3))
    assert_priced(model, wmlmc.Basket(0, [1, -1]), margrabe, 0.03, scheme=scheme)


@pytest.mark.parametrize(
    ("diffusion", "noise"), [(proportional, {"corr": 0.5}), (lower_triangle, {"factors": 2})]
)
def test_milstein_has_strong_order_one_where_the_noise_commutes(diffusion, noise):
    def decay(scheme):
        model = own_gbm(diffusion=diffusion, s0=[100, 90], **noise)
        hierarchy = wmlmc.PathHierarchy(model, wmlmc.BestOf(100), maturity=1.0, scheme=scheme)
        variances = [
            np.array([1, -1]) @ wmlmc.sample_level(hierarchy, k, 20_000, rng=k).cov @ [1, -1]
            for k in (3, 6)
        ]
        return math.log2(variances[0] / variances[1]) / 3

    assert decay("milstein") == pytest.approx(2, abs=0.2)
    assert decay("euler") == pytest.approx(1, abs=0.2)


def heston(jit):
    def diffusion(x, t):
        root = np.sqrt(np.maximum(x[1], 0))
        return root * x[0], 0.61 * root

    def drift(x, t):
        return 0.0319 * x[0], 6.21 * (0.019 - x[1])

    return SDE([100, 0.010201], drift, diffusion, corr=-0.7, rate=0.0319, jit=jit)


def test_heston_call_reads_the_first_component():
    assert_priced(heston(True), CALL, 6.8061, 0.02)  # Broadie and Kaya's first case


@pytest.mark.parametrize("payoff", [wmlmc.Digital(100), wmlmc.Barrier(100, 90)])
def test_traced_code_takes_pythons_paths_in_two_dimensions(payoff):
    compiled, python = (level(heston(jit), payoff, count=64) for jit in (True, False))
    assert_allclose(compiled, python, rtol=1e-9)


@each_jit
def test_smoothing_sees_the_whole_of_a_rows_noise(jit):
    model = SDE([0, 0], lambda x, t: 0, lambda x, t: [[3, 4], [0, 1]], factors=2, jit=jit)
    assert_priced(model, wmlmc.Digital(5), norm.cdf(-1), 1e-3)


def test_perfect_correlation():
    assert_priced(own_gbm(s0=[100, 100], corr=1), wmlmc.WorstOf(100), 10.450584, 0.01)


@pytest.mark.parametrize(
    ("model", "payoff", "rmse", "truths"),
    [
        (own_gbm(), CALL, 0.01, {"delta": 0.636831, "gamma": 0.018762}),
        (own_gbm(jit=False), CALL, 0.01, {"delta": 0.636831, "gamma": 0.018762}),
        (own_gbm(), wmlmc.Digital(100), 5e-4, {"delta": 0.018762}),
        (BASE, PathPayoff(lambda s: s[:, 0] > 100, [1]), 1e-4, {"delta": 0.018762}),
        (BASE, PathPayoff(final_call, [1]), 1e-3, {"vega": 37.524, "gamma": 0.018762}),
    ],
)
def test_greeks(model, payoff, rmse, truths):
    result = wmlmc.price(model, payoff, maturity=1.0, rmse=rmse, greeks=list(truths), rng=5)
    for name, truth in truths.items():
        greek = result.greeks[name]
        assert greek.value == pytest.approx(truth, abs=4 * greek.standard_error + 0.01 * truth)
        assert 0 < greek.standard_error < 0.025 * truth


@pytest.mark.parametrize("jits", [(True, True), (True, False), (False, True), (False, False)])
def test_own_model_and_payoff_together(jits):
    model, payoff = own_gbm(jit=jits[0]), PathPayoff(final_call, [0.5, 1], jit=jits[1])
    assert wmlmc.PathHierarchy(model, payoff, maturity=1.0).threaded == all(jits)
    assert_priced(model, payoff, 10.450584, 0.02)
    one, two = (level(model, payoff, count=70_000, threads=n) for n in (1, 2))
    assert np.array_equal(one, two)


@each_way
def test_functions_may_write_to_their_arguments(jit, engine):
    def scaling(x, t):
        x *= 0.2
        return x

    def clipping(prices):
        prices[prices < 100] = 100
        return prices[:, 0] - 100

    own = level(
        own_gbm(diffusion=scaling, jit=jit), PathPayoff(clipping, [1], jit=jit), engine=engine
    )
    assert_allclose(own, level(BASE, scheme="milstein", engine=engine), rtol=1e-9)


def test_a_stiff_drift_gets_a_stable_grid():
    model = SDE(0.0, lambda x, t: 60 * (1 - x), lambda x, t: 0.1)
    assert_priced(model, wmlmc.European(0), 1.0, 1e-3)


def test_no_time_and_no_noise():
    at_once = wmlmc.price(own_gbm(s0=110), PathPayoff(final_call, [0]), maturity=0, rmse=1e-6)
    assert at_once.value == pytest.approx(10)
    assert_priced(own_gbm(growth, lambda x, t: 0), CALL, 4.877058, 0.01)


def test_scale_bounds_an_outcome_that_is_never_seen():
    payoff = PathPayoff(lambda s: s[:, 0] > 1000, [1], scale=1)
    result = wmlmc.price(BASE, payoff, maturity=1.0, rmse=1e-3, rng=1)
    assert result.value == 0
    assert 0 < result.rmse <= 1e-3


def test_a_rare_jump_that_pays_far_more_than_the_stated_scale_is_allowed_for():
    model = wmlmc.Merton(100, 0.1, 0.01, 0.8, 0.2, rate=0.03)
    call = wmlmc.PathPayoff(lambda s: np.maximum(s[:, 0] - 104, 0), [0.03], scale=2.0)
    truth = wmlmc.price(model, wmlmc.European(104), maturity=0.03, rmse=2e-4, rng=0).value
    errors = [
        wmlmc.price(model, call, maturity=0.03, rmse=4e-3, sampling="random", rng=seed).value
        - truth
        for seed in range(12)
    ]
    assert 1e-3 < np.sqrt(np.mean(np.square(errors))) < 6e-3
