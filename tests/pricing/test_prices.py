"""Every model and payoff against an independent price."""

import math

import numpy as np
import pytest
from oracles import Market, assert_within_error, black_scholes, call, cir_bond, merton, value
from scipy import integrate, stats

import wmlmc
from wmlmc.problems.paper import CASES

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
PAYING = wmlmc.GBM(100, 0.25, rate=0.08, dividend=0.03)
HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.05, 0.5, -0.6, rate=0.03, dividend=0.01)
KINDS = ["call", "put"]


def check(model, payoff, exact, rmse, maturity=1.0, precision=0.0, **options):
    result = wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=7, **options)
    assert result.converged
    assert_within_error(result, exact, rmse, precision)
    return result


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("method", ["wmlmc", "mlmc", "mc"])
@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name, method, sampling):
    case = CASES[name]
    rmse = case.exact_price * (6e-3 if method == "mc" else 2e-3)
    result = wmlmc.estimate(case.hierarchy(), rmse=rmse, method=method, sampling=sampling, rng=3)
    assert_within_error(result, case.exact_price, rmse)


@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases_by_default_schemes(name):
    case = CASES[name]
    check(case.model, case.payoff, case.exact_price, 5e-5 * case.exact_price)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_numpy_engine(sampling):
    case = CASES["igbm"]
    check(case.model, case.payoff, case.exact_price, 0.02, engine="numpy", sampling=sampling)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("knock", ["down-out", "down-in", "up-out", "up-in"])
def test_barriers_with_rebates(knock, kind, scheme):
    payoff = wmlmc.Barrier(100, 88 if "down" in knock else 121, knock, rebate=4, kind=kind)
    exact = Market(100, 0.25, 0.08, 0.03).barrier(payoff, 2.0)
    result = check(PAYING, payoff, exact, 3e-4 if scheme == "exact" else 8e-3, 2.0, scheme=scheme)
    assert (len(result.levels) == 1) == (scheme == "exact")


@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_barrier_on_dates(scheme):
    """Watched once before maturity, the price is a one-dimensional integral."""

    def integrand(z):
        spot = 100 * math.exp(0.03 * 0.3 + 0.2 * math.sqrt(0.3) * z)
        return stats.norm.pdf(z) * (call(spot, maturity=0.7) if spot > 95 else 2.0)

    edge = (math.log(0.95) - 0.03 * 0.3) / (0.2 * math.sqrt(0.3))
    exact = math.exp(-0.05 * 0.3) * integrate.quad(integrand, -9, 9, points=[edge])[0]
    check(BASE, wmlmc.Barrier(100, 95, rebate=2, monitoring=[0.3]), exact, 1e-2, scheme=scheme)


def test_barrier_unsmoothed_has_half_order():
    payoff = wmlmc.Barrier(100, 80)
    check(BASE, payoff, Market().barrier(payoff, 1.0), 0.02, smoothing=False)


def test_heston_barrier():
    market, payoff = Market(100, 0.2, 0.03, 0.01), wmlmc.Barrier(100, 85)
    engine = market.ql.FdHestonBarrierEngine(market.heston(HESTON), 60, 160, 40)
    check(HESTON, payoff, market.barrier(payoff, 1.0, engine), 0.02, precision=0.02)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
@pytest.mark.parametrize("seasoning", [0, 10])
@pytest.mark.parametrize("strike", [None, 103.0])
@pytest.mark.parametrize("kind", KINDS)
def test_lookbacks(kind, strike, seasoning, scheme):
    market = Market(100, 0.25, 0.08, 0.03)
    ql, exercise = market.ql, market.exercise(1.0)
    extremum = 100 + (seasoning if (kind == "call") == bool(strike) else -seasoning)
    if strike:
        option = ql.ContinuousFixedLookbackOption(extremum, market.vanilla(strike, kind), exercise)
        engine = ql.AnalyticContinuousFixedLookbackEngine
    else:
        floating = ql.FloatingTypePayoff(market.side(kind))
        option = ql.ContinuousFloatingLookbackOption(extremum, floating, exercise)
        engine = ql.AnalyticContinuousFloatingLookbackEngine
    payoff = wmlmc.Lookback(strike, extremum if seasoning else None, kind=kind)
    rmse = 1e-3 if scheme == "exact" else 2e-2
    check(PAYING, payoff, value(option, engine(market.process)), rmse, scheme=scheme)


def test_lookback_on_one_date_is_a_european():
    check(BASE, wmlmc.Lookback(110, monitoring=[1.0]), call(strike=110), 1e-3)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
@pytest.mark.parametrize("fixings", [None, (0, 0.1, 0.45, 0.45, 0.8)])
@pytest.mark.parametrize("kind", KINDS)
def test_geometric_asians(kind, fixings, scheme):
    times = np.array(fixings or ())
    mean_time = times.mean() if fixings else 1 / 2
    variance = 0.25**2 * (np.minimum.outer(times, times).mean() if fixings else 1 / 3)
    growth = math.exp((0.05 - 0.25**2 / 2) * mean_time + variance / 2)
    exact = black_scholes(100, 98, variance, math.exp(-0.08), growth, kind)
    check(PAYING, wmlmc.Asian(98, "geometric", fixings, kind=kind), exact, 2e-3, scheme=scheme)


@pytest.mark.parametrize("rule", ["bridge", "trapezoid", "right"])
def test_every_averaging_rule_has_the_same_limit(rule):
    check(BASE, wmlmc.Asian(100, rule=rule), CASES["asian"].exact_price, 2e-3)


@pytest.mark.parametrize("scheme", ["exact", "milstein", "euler"])
@pytest.mark.parametrize("kind", KINDS)
def test_digitals(kind, scheme):
    sign, d1 = 1 if kind == "call" else -1, (math.log(100 / 105) + 0.05 + 0.25**2 / 2) / 0.25
    cash = 3 * math.exp(-0.08) * stats.norm.cdf(sign * (d1 - 0.25))
    asset = 100 * math.exp(-0.03) * stats.norm.cdf(sign * d1)
    check(PAYING, wmlmc.Digital(105, 3, kind=kind), cash, 1e-3, scheme=scheme)
    check(PAYING, wmlmc.AssetOrNothing(105, kind), asset, 3e-2, scheme=scheme)


@pytest.mark.parametrize("smoothing", [True, False])
@pytest.mark.parametrize("coupling", ["standard", "swap"])
@pytest.mark.parametrize("scheme", wmlmc.Heston.schemes)
def test_heston(scheme, coupling, smoothing):
    market = Market(100, 0.2, 0.03, 0.01)
    option = market.ql.VanillaOption(market.vanilla(105, "put"), market.exercise(1.0))
    exact = value(option, market.ql.AnalyticHestonEngine(market.heston(HESTON)))
    options = {"scheme": scheme, "coupling": coupling, "smoothing": smoothing}
    check(HESTON, wmlmc.European(105, "put"), exact, 0.015, **options)


def test_heston_without_vol_of_vol_is_black_scholes():
    variance = 0.04 + 0.05 * -math.expm1(-2) / 2
    exact = black_scholes(100, 100, variance, 1, 1)
    check(wmlmc.Heston(100, 0.09, 2, 0.04, 0, -0.7), wmlmc.European(100), exact, 3e-3)


@pytest.mark.parametrize("scheme", wmlmc.CEV.schemes)
@pytest.mark.parametrize(
    ("beta", "vol"), [(0.0, 0.6), (0.3, 0.5), (0.5, 0.6), (0.8, 0.3), (1.4, 0.3)]
)
def test_cev(beta, vol, scheme):
    market, sigma = Market(rate=0.0), vol * 100 ** (1 - beta)
    option = market.ql.VanillaOption(market.vanilla(95, "put"), market.exercise(1.0))
    exact = value(option, market.ql.AnalyticCEVEngine(100, sigma, beta, market.rate))
    check(wmlmc.CEV(100, sigma, beta), wmlmc.European(95, "put"), exact, 0.03, scheme=scheme)


def test_local_volatility_matches_the_cev_model_that_it_tabulates():
    market, spots = Market(rate=0.0), np.geomspace(10, 400, 150)
    option = market.ql.VanillaOption(market.vanilla(110, "call"), market.exercise(1.0))
    exact = value(option, market.ql.AnalyticCEVEngine(100, 2.5, 0.5, market.rate))
    model = wmlmc.LocalVol(100, [0.0], spots, [2.5 / np.sqrt(spots)])
    check(model, wmlmc.European(110), exact, 3e-3, precision=1e-3)


def test_local_volatility_in_time():
    model = wmlmc.LocalVol(100, [0, 0.5], [100], [[0.1], [0.3]])
    variance = 0.5 * (0.01 + 0.03 + 0.09) / 3 + 0.5 * 0.09
    check(model, wmlmc.European(100), black_scholes(100, 100, variance, 1, 1), 2e-3)


@pytest.mark.parametrize("intensity", [0.0, 0.7, 300.0])
def test_merton(intensity):
    size = 0.2 / math.sqrt(1 + intensity)
    model = wmlmc.Merton(100, 0.15, intensity, -size / 2, size, rate=0.04)
    exact = merton(100, 104, 0.15, intensity, -size / 2, size, 0.04, 1.5)
    assert len(check(model, wmlmc.European(104), exact, 1e-2, 1.5).levels) == 1


def test_merton_barrier_that_every_jump_hits():
    """Jumps take the price to nearly zero, so survival needs no jump and no diffusive hit."""
    model, payoff = wmlmc.Merton(100, 0.2, 0.3, -15, 0, rate=0.05), wmlmc.Barrier(100, 90)
    check(model, payoff, Market(100, 0.2, 0.35).barrier(payoff, 1.0), 2e-2)


def test_piecewise_constant_parameters():
    model = wmlmc.GBM(
        100,
        wmlmc.PiecewiseConstant([0.3, 5.0], [0.4, 0.1]),
        rate=wmlmc.PiecewiseConstant([0.5], [0.02, 0.1]),
        dividend=wmlmc.PiecewiseConstant([0.8], [0.05, 0.0]),
    )
    exact = black_scholes(100, 100, 0.3 * 0.16 + 0.7 * 0.01, math.exp(-0.06), math.exp(0.02))
    for scheme in model.schemes:
        check(model, wmlmc.European(100), exact, 4e-3, scheme=scheme)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["BestOf", "WorstOf"])
def test_best_and_worst(name, kind):
    first, second = Market(100, 0.2, 0.05, 0.01), Market(95, 0.3, 0.05, 0.03)
    ql = first.ql
    ranking = ql.MaxBasketPayoff if name == "BestOf" else ql.MinBasketPayoff
    option = ql.BasketOption(ranking(first.vanilla(97, kind)), first.exercise(1.0))
    exact = value(option, ql.StulzEngine(first.process, second.process, -0.4))
    model = wmlmc.MultiGBM([100, 95], [0.2, 0.3], -0.4, rate=0.05, dividend=[0.01, 0.03])
    check(model, getattr(wmlmc, name)(97, kind), exact, 1e-3)


def test_spread_with_no_strike_is_margrabes_exchange_option():
    model = wmlmc.MultiGBM([100, 90], [0.3, 0.2], 0.5, rate=0.05)
    exact = black_scholes(100, 90, 0.09 + 0.04 - 0.06, 1, 1)
    check(model, wmlmc.Basket(0, [1, -1]), exact, 1e-3)


@pytest.mark.parametrize("scheme", wmlmc.CIR.schemes)
def test_bond(scheme):
    parameters = 0.03, 0.5, 0.06, 0.15
    exact = 100 * cir_bond(*parameters, 5)
    check(wmlmc.CIR(*parameters), wmlmc.ZeroCouponBond(100), exact, 5e-3, 5, scheme=scheme)


def test_many_strikes_share_their_paths():
    strikes = np.linspace(60, 160, 11)
    result = check(BASE, wmlmc.European(strikes), call(strike=strikes), 1e-2, scheme="milstein")
    assert result.value.shape == result.standard_error.shape == (11,)
    together, alone = (
        wmlmc.sample_level(wmlmc.PathHierarchy(BASE, payoff, maturity=1), 2, 50_000, rng=1)
        for payoff in (wmlmc.Asian(strikes), wmlmc.Asian(strikes[4]))
    )
    np.testing.assert_allclose(together.mean[:, 4], alone.mean, rtol=1e-13)
