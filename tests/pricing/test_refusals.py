"""Bad arguments are refused by name, with the allowed values and the value received."""

import math

import pytest
from hypothesis import given, settings, strategies as st

import wmlmc
from wmlmc.pricing.grid import base_grid

BASE = wmlmc.GBM(100, 0.2)
CALL = wmlmc.European(100)
PAIR = wmlmc.MultiGBM([100, 100], 0.2, 0.5)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: wmlmc.GBM(-1, 0.2), ValueError, r"s0 must be finite and > 0, got -1"),
        (lambda: wmlmc.GBM(100, -0.2), ValueError, r"sigma .*>= 0, got -0.2"),
        (lambda: wmlmc.GBM(100, "0.2"), TypeError, r"sigma .*PiecewiseConstant, got '0.2'"),
        (lambda: wmlmc.GBM(100, 0.2, rate=math.nan), ValueError, r"rate .*got nan"),
        (lambda: wmlmc.IGBM(100, -2, 100, 0.2), ValueError, r"kappa .*got -2"),
        (lambda: wmlmc.Heston(100, 0.04, 1, 0.04, 1, -1.1), ValueError, r"rho .*got -1.1"),
        (lambda: wmlmc.MultiGBM([1, 1, 1], 0.2, -0.6), ValueError, r"corr .*semidefinite.*-0.6"),
        (
            lambda: wmlmc.MultiGBM([1, 1], 0.2, [[1, 0.5], [0.4, 1]]),
            ValueError,
            r"corr .*symmetric",
        ),
        (lambda: wmlmc.MultiGBM([1, 1], [0.2] * 3, 0), ValueError, r"sigma must be one value or 2"),
        (lambda: wmlmc.LocalVol(1, [0], [1, 2], [[0.2]]), ValueError, r"vols must have shape"),
        (lambda: wmlmc.LocalVol(1, [0], [2, 1], [[0.2] * 2]), ValueError, r"spots .*increasing"),
        (lambda: wmlmc.PiecewiseConstant([1], [1, 2, 3]), ValueError, r"values must number 1 or 2"),
        (lambda: wmlmc.European(100, "straddle"), ValueError, r"kind .*'call', 'put'.*'straddle'"),
        (lambda: wmlmc.European([]), ValueError, r"strike must be a non-empty"),
        (lambda: wmlmc.European(None), TypeError, r"strike .*got None"),
        (lambda: wmlmc.Asian(100, fixings=[]), ValueError, r"fixings must be a non-empty"),
        (lambda: wmlmc.Asian(100, fixings=12), ValueError, r"fixings .*got 12"),
        (lambda: wmlmc.Asian(100, fixings=[-1]), ValueError, r"fixings\[0\] .*got -1"),
        (lambda: wmlmc.Barrier(100, 90, "out"), ValueError, r"knock .*'up-in', got 'out'"),
    ],
)
def test_models_and_payoffs(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rmse": 0}, ValueError, r"rmse must be finite and > 0, got 0"),
        ({"rmse": -1}, ValueError, r"rmse .*got -1"),
        ({"rmse": math.nan}, ValueError, r"rmse .*got nan"),
        ({"rmse": None}, ValueError, r"exactly one of rmse and budget"),
        ({"budget": 1e6}, ValueError, r"exactly one of rmse and budget"),
        ({"rmse": {"delta": 1}}, ValueError, r"rmse must have the keys \['value'\]"),
        ({"rmse": [0.1, 0.2]}, ValueError, r"rmse must be a number or fit"),
        ({"maturity": -1}, ValueError, r"maturity .*got -1"),
        ({"scheme": "qe"}, ValueError, r"scheme for GBM .*'euler', got 'qe'"),
        ({"refinement": 1}, ValueError, r"refinement .*from 2 to 1024, got 1"),
        ({"base_steps": 2.5}, ValueError, r"base_steps .*got 2.5"),
        ({"antithetic": "no"}, TypeError, r"antithetic must be True or False, got 'no'"),
        ({"greeks": ["vanna"]}, ValueError, r"greeks .*'cross_gamma', got 'vanna'"),
        ({"greeks": ["cross_gamma"]}, ValueError, r"greeks .*'theta'\) for GBM, got 'cross_gamma'"),
        ({"sensitivities": ["vols"]}, ValueError, r"sensitivities .*'sigma'.*'all', got 'vols'"),
        ({"sensitivities": 1}, TypeError, r"sensitivities must be 'all' or some of s0, .*got 1"),
        ({"risk_of": "book"}, ValueError, r"risk_of .*'total', got 'book'"),
        ({"differentiation": "aad"}, ValueError, r"differentiation .*'bumps', got 'aad'"),
        ({"engine": "gpu"}, ValueError, r"engine .*'numpy', got 'gpu'"),
        ({"backend": "mmx"}, ValueError, r"backend .*'baseline'.*got 'mmx'"),
        ({"method": "qmc"}, ValueError, r"method .*'mc', got 'qmc'"),
        ({"sampling": "halton"}, ValueError, r"sampling .*'sobol', got 'halton'"),
        ({"levels": -1}, ValueError, r"levels .*got -1"),
        ({"levels": (1, 1)}, ValueError, r"levels .*dims=1"),
        ({"threads": 0}, ValueError, r"threads .*got 0"),
        ({"rng": "seed"}, TypeError, r"rng .*got 'seed'"),
        ({"tolerance": 1}, TypeError, r"rmse, budget.*got 'tolerance'"),
        ({"payoff": "call"}, TypeError, r"payoff .*got 'call'"),
        ({"payoff": wmlmc.Asian(100, fixings=[2])}, ValueError, r"at most maturity = 1, got 2"),
        ({"payoff": wmlmc.Lookback(extremum=120)}, ValueError, r"extremum .*minimum, got 120"),
        ({"payoff": wmlmc.BestOf(100)}, ValueError, r"BestOf cannot be priced under GBM"),
        ({"payoff": wmlmc.Basket(1, [1, 1])}, ValueError, r"Basket cannot be priced under GBM"),
        ({"payoff": wmlmc.ZeroCouponBond()}, ValueError, r"ZeroCouponBond cannot .* under GBM"),
        ({"model": PAIR}, ValueError, r"European cannot be priced under MultiGBM"),
    ],
)
def test_options(options, error, message):
    arguments = {"model": BASE, "payoff": CALL, "maturity": 1, "rmse": 0.1} | options
    with pytest.raises(error, match=message):
        wmlmc.price(**arguments)


def test_an_unstable_scheme_is_an_error_and_not_a_price():
    model = wmlmc.IGBM(100, 1e8, 90, 0.2)
    with pytest.raises(wmlmc.SamplingError, match=r"level 0 .*base_steps"):
        wmlmc.price(model, CALL, maturity=1, rmse=0.1, scheme="euler", base_steps=64)


@settings(derandomize=True, deadline=None)
@given(st.floats(0.01, 50), st.integers(1, 40), st.lists(st.floats(0, 1), max_size=12))
def test_every_date_lies_on_the_grid(maturity, steps, shares):
    dates = sorted(share * maturity for share in shares)
    times = base_grid(maturity, steps, dates)
    gaps = times[1:] - times[:-1]
    assert (times[0], times[-1]) == (0, maturity)
    assert 0 < gaps.min() <= gaps.max() <= maturity / steps * (1 + 1e-5)
    placed = [times[abs(times - date).argmin()] for date in dates]
    assert list(placed) == pytest.approx(dates, abs=1e-8 * maturity)
