"""The population study's truths, against QuantLib and each other, and its bookkeeping."""

import math
from dataclasses import replace

import numpy as np
import oracles
import population
import pytest
from population import Outcome, Run, simulators
from population.spec import EvenDates, Spec
from population.truths import cache, fourier, truth

import wmlmc

BASE = Spec("GBM", s0=100.0, sigma=0.3, rate=0.05, dividend=0.02)
FLAT = Spec(
    "LocalVol", s0=100.0, times=[0], spots=[80, 120], vols=[[0.3, 0.3]], rate=0.05, dividend=0.02
)
HESTON = Spec("Heston", s0=100.0, v0=0.03, kappa=0.8, theta=0.06, xi=0.9, rho=-0.55, rate=0.02)
BOND = Spec("ZeroCouponBond")
KINDS = ("call", "put")
KNOCKS = ("down-out", "down-in", "up-out", "up-in")
GREEKS = ("delta", "gamma", "vega", "rho")


@pytest.fixture(autouse=True)
def _private_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)


@pytest.fixture
def market():
    return oracles.Market(100.0, 0.3, 0.05, 0.02)


def option(strike, kind="call", name="European", **fields):
    return Spec(name, strike=strike, kind=kind, **fields)


def barrier(knock, kind, **fields):
    level = 90.0 if knock.startswith("down") else 125.0
    return option(102.0, kind, "Barrier", barrier=level, knock=knock, **fields)


def tent(peak):
    vols = [[0.2, peak, 0.2]]
    return Spec("LocalVol", s0=100.0, times=[0], spots=[109, 110, 111], vols=vols, rate=0.03)


def assert_agrees(found, expected, slack=1e-9):
    """The stated precision must cover the error, and be small enough to mean something."""
    assert abs(found.value - expected) <= found.precision + slack
    assert found.precision <= 1e-4 * abs(expected) + 1e-7


@pytest.mark.parametrize(
    ("model", "payoff", "maturity", "expected", "slack"),
    [
        (Spec("IGBM", s0=74.84, kappa=2.962, theta=100, sigma=0.1727), option(107.3), 3.77,
         0.64101, 5e-6),
        (Spec("IGBM", s0=67.056, kappa=7.3142, theta=100, sigma=0.44105, rate=0.03),
         option(108.16), 1.737, 1.72516, 5e-6),
        (Spec("CIR", s0=26.174, kappa=7.3142, theta=50, sigma=3.3667, rate=0.03), option(54.604),
         1.737, 0.840770, 5e-7),
        (Spec("CIR", s0=0.1, kappa=0.1, theta=0.1, sigma=0.5), BOND, 10, 0.640150, 5e-7),
        (tent(0.05), option(100), 1, 9.042, 5e-4),
        (tent(0.25), option(100), 1, 9.4438, 5e-5),
        (tent(0.4), option(100), 1, 9.4911, 5e-5),
        (Spec("Merton", s0=100, sigma=0.2, intensity=0.01, log_jump_mean=-5, log_jump_std=0,
              rate=0.05), option(100, "put"), 1 / 365, 0.412159, 5e-7),
        (Spec("Heston", s0=659.37, v0=0.01, kappa=0.2, theta=0.02, xi=0.5, rho=-0.75, rate=0.01),
         option(659.37), 5, 57.7687, 5e-5),
        (HESTON, option(90, "put", "Asian", average="geometric", fixings=EvenDates(3, 36)), 3,
         3.1726927, 1e-7),
        (BASE.but(rate=0.1, dividend=0), option(100, name="Barrier", barrier=95, knock="down-out",
         monitoring=EvenDates(0.2, 50)), 0.2, 4.90678904, 1e-7),
        (BASE.but(rate=0.1, dividend=0), Spec("Lookback", kind="put",
         monitoring=EvenDates(0.5, 40)), 0.5, 13.23941968, 1e-7),
        (Spec("GBM", s0=60, sigma=0.3, rate=0.08, dividend=0.04),
         option(1.1, name="ForwardStart", start=0.25), 1, 4.4064543394, 1e-9),
        # Linetsky's cases 5 and 7 of the continuous arithmetic Asian
        (Spec("GBM", s0=2, sigma=0.5, rate=0.05), option(2, name="Asian"), 1, 0.246416, 5e-7),
        (Spec("GBM", s0=2, sigma=0.5, rate=0.05), option(2, name="Asian"), 2, 0.350095, 5e-7),
    ],
)  # fmt: skip
def test_known_values(model, payoff, maturity, expected, slack):
    assert_agrees(truth(model, payoff, maturity), expected, slack)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("knock", KNOCKS)
def test_continuous_barriers(market, knock, kind):
    payoff = barrier(knock, kind, rebate=3.0)
    assert_agrees(truth(BASE, payoff, 2), market.barrier(payoff, 2))
    payoff = payoff.but(rebate=3.0 * knock.endswith("out"))
    found = truth(FLAT, payoff, 2)
    assert abs(found.value - market.barrier(payoff, 2)) <= found.precision < 1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("knock", KNOCKS)
@pytest.mark.parametrize("dates", [[0.3, 0.4, 1.0], [0.3, 0.4]])
def test_dated_barriers_against_sampling(knock, kind, dates):
    times = np.array([0.3, 0.4, 1.0])
    normals = np.random.default_rng(0).standard_normal((3, 50_000))
    motion = np.cumsum(np.sqrt(np.diff(times, prepend=0))[:, None] * normals, axis=0)
    prices = 100 * np.exp(-0.015 * times[:, None] + 0.3 * motion)
    hits = (prices <= 90 if knock.startswith("down") else prices >= 125)[: len(dates)]
    paid = np.maximum((prices[-1] - 102) * (1 if kind == "call" else -1), 0) * math.exp(-0.05)
    if knock.endswith("out"):
        paid = np.where(hits.any(axis=0), 3 * np.exp(-0.05 * times[hits.argmax(axis=0)]), paid)
    else:
        paid = np.where(hits.any(axis=0), paid, 3 * math.exp(-0.05))
    found = truth(BASE, barrier(knock, kind, rebate=3.0, monitoring=dates), 1.0)
    assert_agrees(found, paid.mean(), 4 * paid.std() / math.sqrt(paid.size))


@pytest.mark.parametrize("kind", KINDS)
def test_seasoned_lookbacks(market, kind):
    ql, side, exercise = market.ql, market.side(kind), market.exercise(2)
    near, far = (92.0, 110.0) if kind == "call" else (110.0, 92.0)
    floating = ql.ContinuousFloatingLookbackOption(near, ql.FloatingTypePayoff(side), exercise)
    expected = oracles.value(floating, ql.AnalyticContinuousFloatingLookbackEngine(market.process))
    assert_agrees(truth(BASE, Spec("Lookback", kind=kind, extremum=near), 2), expected)
    fixed = ql.ContinuousFixedLookbackOption(far, market.vanilla(105, kind), exercise)
    expected = oracles.value(fixed, ql.AnalyticContinuousFixedLookbackEngine(market.process))
    assert_agrees(truth(BASE, option(105, kind, "Lookback", extremum=far), 2), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_asians(market, kind):
    ql, vanilla, exercise = market.ql, market.vanilla(105, kind), market.exercise(2)
    payoff = option(105, kind, "Asian", average="geometric")
    continuous = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, vanilla, exercise)
    engine = ql.AnalyticContinuousGeometricAveragePriceAsianEngine(market.process)
    assert_agrees(truth(BASE, payoff, 2), oracles.value(continuous, engine))

    payoff = payoff.but(fixings=[0.25, 1.0, 1.5])
    dates = [market.date(time) for time in payoff.fixings]
    geometric = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, dates, vanilla, exercise)
    engine = ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(market.process)
    assert_agrees(truth(BASE, payoff, 2), oracles.value(geometric, engine))

    # With a fixing at the start and one other, the average is half a European.
    european = truth(BASE, option(110, kind), 2).value
    assert_agrees(truth(BASE, payoff.but(average="arithmetic", fixings=[0, 2]), 2), european / 2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("corr", [-0.9, 0.6])
def test_two_assets(market, kind, corr):
    ql, other = market.ql, oracles.Market(90.0, 0.5, 0.05, 0.0)
    model = Spec(
        "MultiGBM", s0=[100, 90], sigma=[0.3, 0.5], corr=corr, rate=0.05, dividend=[0.02, 0]
    )
    # Stulz's engine is as precise as its bivariate normal.
    for name, ranked in (("BestOf", ql.MaxBasketPayoff), ("WorstOf", ql.MinBasketPayoff)):
        contract = ql.BasketOption(ranked(market.vanilla(95, kind)), market.exercise(2))
        expected = oracles.value(contract, ql.StulzEngine(market.process, other.process, corr))
        assert_agrees(truth(model, option(95, kind, name), 2), expected, 1e-6)
    variance = 2 * (0.3**2 + 0.5**2 - 2 * corr * 0.3 * 0.5)
    margrabe = oracles.black_scholes(100 * math.exp(-0.04), 90, variance, 1, 1, kind)
    assert_agrees(truth(model, option(0.0, kind, "Basket", weights=[1, -1]), 2), margrabe)
    swapped = model.but(s0=[90, 100], sigma=[0.5, 0.3], dividend=[0, 0.02])
    expected = truth(swapped, option(95, kind, "Basket", weights=[0.7, 0.3]), 2).value
    assert_agrees(truth(model, option(95, kind, "Basket", weights=[0.3, 0.7]), 2), expected, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rho", "maturity"), [(-0.9, 1 / 360), (-0.55, 30), (0.6, 1)])
def test_heston(kind, rho, maturity):
    model, market = HESTON.but(rho=rho), oracles.Market(rate=0.02)
    contract = market.ql.VanillaOption(market.vanilla(101, kind), market.exercise(maturity))
    engine = market.ql.AnalyticHestonEngine(market.heston(model), 1e-11, 100_000)
    assert_agrees(truth(model, option(101, kind), maturity), oracles.value(contract, engine), 1e-7)


@pytest.mark.parametrize(
    ("level", "knock", "kind"), [(90, "down-in", "call"), (115, "up-out", "put")]
)
def test_heston_barrier(level, knock, kind):
    """Without correlation or carry, a knock-in is a vanilla of the other kind, reflected."""
    model = HESTON.but(rho=0.0, dividend=HESTON.rate)
    found = truth(model, Spec("Barrier", strike=100, barrier=level, knock=knock, kind=kind), 1.0)
    other = Spec("European", strike=level**2 / 100, kind="put" if kind == "call" else "call")
    exact = 100 / level * truth(model, other, 1.0).value
    if knock.endswith("out"):
        exact = truth(model, other.but(strike=100, kind=kind), 1.0).value - exact
    assert abs(found.value - exact) < found.precision < 2e-3


def test_hestons_variance_explodes_at_its_lifetime():
    model = HESTON.but(rho=0.6)
    dates = np.array([0.999 * fourier.second_moment_lifetime(model)])
    assert fourier.log_moment(model, dates, 2.0).real > 20
    assert fourier.second_moment_lifetime(HESTON) == math.inf


@pytest.mark.parametrize(
    ("beta", "kind"), [(-0.5, "call"), (0.3, "put"), (0.8, "call"), (1.4, "put")]
)
def test_cev(market, beta, kind):
    model = Spec(
        "CEV", s0=100.0, sigma=0.3 * 100 ** (1 - beta), beta=beta, rate=0.05, dividend=0.05
    )
    contract = market.ql.VanillaOption(market.vanilla(105, kind), market.exercise(3))
    engine = market.ql.AnalyticCEVEngine(100.0, model.sigma, beta, market.rate)
    assert_agrees(truth(model, option(105, kind), 3), oracles.value(contract, engine), 1e-8)
    # With a drift, against the same volatility as a fine surface.
    spots = np.geomspace(40, 250, 120)
    surface = FLAT.but(spots=spots, vols=[model.sigma * spots ** (beta - 1)])
    expected = truth(surface, option(105, kind), 0.25).value
    assert_agrees(truth(model.but(dividend=0.02), option(105, kind), 0.25), expected, 5e-4)


@pytest.mark.parametrize("greek", [None, *GREEKS])
@pytest.mark.parametrize(
    "payoff", [option(110), option(95, "put", "Digital"), barrier("up-out", "put")]
)
def test_the_solver_and_the_formulas_agree(payoff, greek):
    expected, found = truth(BASE, payoff, 2, greek), truth(FLAT, payoff, 2, greek)
    assert_agrees(found, expected.value, expected.precision)


def test_greeks(market):
    contract = market.ql.VanillaOption(market.vanilla(110, "call"), market.exercise(2))
    oracles.value(contract, market.ql.AnalyticEuropeanEngine(market.process))
    for greek in GREEKS:
        assert_agrees(truth(BASE, option(110), 2, greek), getattr(contract, greek)())


def test_a_surface_that_moves_with_time():
    surface = FLAT.but(times=[0, 1], vols=[[0.2, 0.2], [0.5, 0.5]])
    sigma = math.sqrt((0.13 + 0.25) / 2)  # the mean square is 0.13 on the ramp
    assert_agrees(
        truth(surface, option(110), 2), truth(BASE.but(sigma=sigma), option(110), 2).value
    )


def test_piecewise_parameters():
    sigma = Spec("PiecewiseConstant", times=[0.5, 3], values=[0.6, 0.2, 0.9])
    rate = Spec("PiecewiseConstant", times=[1.0], values=[0.02, 0.08])
    expected = oracles.call(sigma=math.sqrt(0.12), maturity=2)
    assert_agrees(truth(Spec("GBM", s0=100, sigma=sigma, rate=rate), option(100), 2), expected)


def test_bonds(market):
    fields = {"s0": 0.02, "kappa": 0.4, "theta": 0.06}
    vasicek = market.ql.Vasicek(0.02, 0.4, 0.06, 0.02).discountBond(0, 10, 0.02)
    assert_agrees(truth(Spec("OrnsteinUhlenbeck", **fields, sigma=0.02), BOND, 10), vasicek)
    # At its mean and with little noise, IGBM is nearly Gaussian.
    fields["s0"] = 0.06
    gaussian = truth(Spec("OrnsteinUhlenbeck", **fields, sigma=0.003), BOND, 10).value
    assert_agrees(truth(Spec("IGBM", **fields, sigma=0.05), BOND, 10), gaussian, 1e-6)


def test_a_synthetic_simulator_has_its_stated_mean():
    hierarchy = simulators.product(3.0, [(0.5, 0.2, -0.4, 1, 0.3, 0.5, 1)], 1.0, False, True)
    moments = wmlmc.sample_level(hierarchy, 2, 100_000, rng=1)
    np.testing.assert_allclose(moments.mean, [3 * 1.025, 3.0], atol=0.02)


@pytest.mark.parametrize("number", range(len(population.FAMILIES)))
def test_a_draw_is_repeatable_and_its_truth_is_precise(number):
    trade = population.draw(0, number)
    assert trade == population.draw(0, number)  # the second is read from the cache
    assert trade.family == list(population.FAMILIES)[number]
    assert np.all(np.array(trade.precision) <= 0.05 * np.array(trade.target))


def test_a_run_records_errors_and_giving_up():
    trade = replace(population.draw(0, 0), options={"maturity": 1.0, "sampling": "random"})
    arguments = f"{BASE}, {option(100)}"
    trade = replace(trade, arguments=arguments, truth=truth(BASE, option(100), 1).value)
    outcome = population.run(replace(trade, target=0.1, precision=0.0), 3)
    assert [abs(run.error[0]) < 4 and run.converged for run in outcome.runs] == [True] * 3
    outcome = population.run(replace(trade, target=1e-5, precision=0.0), max_cost=1e6)
    assert (len(outcome.runs), outcome.stopped) == (2, "gave up")
    assert "max_cost" in outcome.runs[0].message


@pytest.mark.parametrize(
    ("changes", "count", "complaint"),
    [
        ({}, 0, None),
        ({"error": [2.1]}, 1, "converged with an RMSE of 2.1"),
        ({"error": [math.nan]}, 1, "converged with an RMSE of inf"),
        ({"error": [1.1]}, 100, "RMSE is 1.1"),
        ({"covered": [False]}, 8, "coverage is 92.0%"),
        ({"converged": False, "message": "raise max_cost"}, 1, None),
        ({"converged": False, "message": "raise max_cost"}, 3, "3.0% of the trades gave up"),
        ({"converged": False}, 1, "without saying what to change"),
        ({"converged": False, "crashed": True}, 1, "raised"),
        ({"error": [0.6]}, 60, "the median RMSE is 0.6"),
        ({"error": [0.6], "cost": 7.0}, 60, None),
    ],
)
def test_each_limit(changes, count, complaint):
    trade = population.draw(0, 0)
    good = Run(0, 0.01, True, "", cost=8.0, error=[0.9], covered=[True])
    runs = [replace(good, **changes)] * count + [good] * (100 - count)
    found = population.failures([Outcome(trade, 1.0, [run] * 16, "") for run in runs])
    assert any(complaint in text for text in found) if complaint else not found
